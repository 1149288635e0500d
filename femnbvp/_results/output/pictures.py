"""Functions, solutions and histories as figures."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError
from ..._fem.space import Space
from ..._io import plot
from ..._io.write import Fields
from .files import ValuesAt, rows_of
from .grid import OutputGrid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The eye takes in no more than these.
SNAPSHOTS = 6
PICTURE_TIMES = 201
PICTURE_POINTS = 1000
MOST_CURVES = 10
# These limits turn a slip of the user's into a message, before it exhausts the memory.
MOST_PANELS = 300
MOST_PICTURE_TIMES = 1_000_000
# The band around an estimate reaches this many standard deviations to each side.
BAND = 2


def plot_function(V: Space, values: Array, ax: Any, options: Mapping[str, Any]) -> Figure:
    """One panel for each real field of a function."""
    grid = OutputGrid(V)
    style = plot.Style(ax, options)
    fields = _scalars(grid.fields(values, "u"))
    if len(grid.points) == 1:
        line = _along_line(grid)
        curves = {name: field[line] for name, field in fields.items()}
        return plot.curves(grid.points[0, line], curves, "x", style)
    rows = {name: [field] for name, field in fields.items()}
    return plot.colour_maps(grid.points, grid.simplices(), rows, [""], style)


def plot_curves(
    times: Array,
    curves: Mapping[str, Array],
    std: Array | None,
    ax: Any,
    options: Mapping[str, Any],
) -> Figure:
    """Curves over time, with a band if their standard deviation is known."""
    parts = {label: part for name, curve in curves.items() for label, part in _parts(name, curve)}
    band = None if std is None else BAND * std
    return plot.curves(times, parts, "t", plot.Style(ax, options), band)


def plot_solution(
    V: Space | None, times: Array, values_at: ValuesAt, ax: Any, options: Mapping[str, Any]
) -> Figure:
    """An x–t picture in 1D, and snapshots in 2D and 3D. `V` is None for a matrix equation."""
    most = MOST_PANELS if V is not None and V.mesh.dim() > 1 else MOST_PICTURE_TIMES
    if len(times) > most:
        raise InputError(
            f"This picture can show at most {most:,} times; got {len(times):,}. Give fewer, or "
            "write the series for ParaView with u.write."
        )
    style = plot.Style(ax, options)
    if V is None:
        return _plot_entries(times, values_at, style)
    grid = OutputGrid(V)
    in_1d = len(grid.points) == 1
    shown = _thinned(_along_line(grid)) if in_1d else np.arange(grid.points.shape[1])
    history: dict[str, list[Array]] = {}
    for values in rows_of(values_at, times, V.size):
        for name, field in _scalars(grid.fields(values, "u")).items():
            history.setdefault(name, []).append(field[shown])
    if in_1d and len(times) == 1:
        return plot_function(V, values, ax, options)
    if in_1d:
        return plot.histories(grid.points[0, shown], times, history, "x", style)
    # Times that lie close together, far from 0, need more digits to differ.
    digits = 4 + int(np.log10(max(np.abs(times).max() / (np.ptp(times) or np.inf), 1.0)))
    titles = [f"t = {t:.{digits}g}" for t in times]
    return plot.colour_maps(grid.points, grid.simplices(), history, titles, style)


def picture_times(V: Space | None, T: float, around_pulses: Array, values_at: ValuesAt) -> Array:
    """Even times, and those around pulses. Snapshots give one of theirs to the strongest pulse."""
    if V is None or V.mesh.dim() == 1:
        return np.union1d(np.linspace(0, T, PICTURE_TIMES), around_pulses)
    times = np.linspace(0, T, SNAPSHOTS)
    if len(around_pulses):
        usual = values_at(times)
        low = usual.real.min(axis=0)
        high = usual.real.max(axis=0)
        rows = rows_of(values_at, around_pulses, V.size)
        beyond = [np.maximum(row.real - high, low - row.real).max() for row in rows]
        peak = around_pulses[np.argmax(beyond)]
        nearest_inner = np.abs(times - peak).argmin().clip(1, SNAPSHOTS - 2)
        times[nearest_inner] = peak
    return np.sort(times)


def _plot_entries(times: Array, values_at: ValuesAt, style: plot.Style) -> Figure:
    """The unknowns of a matrix equation: a curve for each, or a picture if they are many."""
    size = values_at(times[:1]).shape[1]
    shown = _thinned(np.arange(size))
    table = np.array([row[shown] for row in rows_of(values_at, times, size)])
    parts = dict(_parts("u", table))
    if size > MOST_CURVES:
        return plot.histories(shown, times, parts, "index", style)
    curves = {f"{name}[{i}]": part[:, i] for name, part in parts.items() for i in shown}
    return plot.curves(times, curves, "t", style)


def _parts(name: str, values: Array) -> list[tuple[str, Array]]:
    """Real arrays to draw, with their labels."""
    if np.iscomplexobj(values):
        return [(f"{name}_real", values.real), (f"{name}_imag", values.imag)]
    return [(name, values)]


def _scalars(fields: Fields) -> Fields:
    """The fields, with each vector's length in its place."""
    scalars = {}
    for name, field in fields.items():
        if field.ndim == 1:
            scalars[name] = field
        else:
            scalars[f"|{name}|"] = np.linalg.norm(field, axis=1)
    return scalars


def _along_line(grid: OutputGrid) -> Array:
    """The points of a 1D grid from left to right, with both sides of a jump in order."""
    segments = grid.simplices()
    ends = segments[np.argsort(grid.points[0, segments].sum(axis=1))].ravel()
    return ends[np.diff(ends, prepend=-1) != 0]


def _thinned(indices: Array) -> Array:
    """No more of `indices` than a picture has pixels for, the first and last among them."""
    count = min(len(indices), PICTURE_POINTS)
    return indices[np.linspace(0, len(indices) - 1, count).round().astype(int)]
