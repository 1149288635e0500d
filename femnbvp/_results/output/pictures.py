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
from .sections import PlaneSection
from .snapshots import snapshot_times

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The eye takes in no more than these.
PICTURE_TIMES = 201
PICTURE_POINTS = 1000
MOST_CURVES = 10
# Snapshots are compared at so many points, when their times are chosen.
COMPARED_POINTS = 20_000
# These limits turn a slip of the user's into a message, before it exhausts the memory.
MOST_PANELS = 300
MOST_PICTURE_TIMES = 1_000_000
# The band around an estimate reaches this many standard deviations to each side.
BAND = 2


class Scene:
    """What a picture shows of a space: all of it, or a plane section."""

    def __init__(self, V: Space, plane: Any) -> None:
        self._grid = OutputGrid(V)
        self._section = None
        self.points = self._grid.points
        self.simplices = self._grid.simplices()
        self.labels = ["x", "y"]
        if plane is not None:
            self._section = PlaneSection(self.points, self.simplices, plane)
            self.points = self._section.points
            self.simplices = self._section.triangles
            self.labels = self._section.labels

    def fields(self, dofs: Array) -> Fields:
        """The real fields of one function at the points, with a vector's length in its place."""
        scalars = {}
        for name, field in self._grid.fields(dofs, "u").items():
            shown = field.T if self._section is None else self._section.restricted(field.T)
            if field.ndim == 1:
                scalars[name] = shown
            else:
                scalars[f"|{name}|"] = np.linalg.norm(shown, axis=0)
        return scalars


def plot_function(
    V: Space, values: Array, ax: Any, options: Mapping[str, Any], plane: Any = None
) -> Figure:
    """One panel for each real field of a function."""
    scene = Scene(V, plane)
    style = plot.Style(ax, options)
    fields = scene.fields(values)
    if len(scene.points) == 1:
        line = _along_line(scene)
        curves = {name: field[line] for name, field in fields.items()}
        return plot.curves(scene.points[0, line], curves, "x", style)
    rows = {name: [field] for name, field in fields.items()}
    return plot.colour_maps(scene.points, scene.simplices, rows, [""], scene.labels, style)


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
    V: Space | None,
    times: Array,
    values_at: ValuesAt,
    ax: Any,
    options: Mapping[str, Any],
    plane: Any = None,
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
        if plane is not None:
            raise InputError("plane= cuts a solid, but a MatrixEquation has no mesh. Leave it out.")
        return _plot_entries(times, values_at, style)
    scene = Scene(V, plane)
    in_1d = len(scene.points) == 1
    shown = _thinned(_along_line(scene)) if in_1d else np.arange(scene.points.shape[1])
    history: dict[str, list[Array]] = {}
    for values in rows_of(values_at, times, V.size):
        for name, field in scene.fields(values).items():
            history.setdefault(name, []).append(field[shown])
    if in_1d and len(times) == 1:
        return plot_function(V, values, ax, options)
    if in_1d:
        return plot.histories(scene.points[0, shown], times, history, "x", style)
    titles = _titles(times)
    return plot.colour_maps(scene.points, scene.simplices, history, titles, scene.labels, style)


def picture_times(
    V: Space | None, T: float, around_pulses: Array, values_at: ValuesAt, plane: Any = None
) -> Array:
    """Even times and those around pulses, or for snapshots the times that show the change."""
    if V is None or V.mesh.dim() == 1:
        return np.union1d(np.linspace(0, T, PICTURE_TIMES), around_pulses)
    scene = Scene(V, plane)
    compared = _thinned(np.arange(scene.points.shape[1]), COMPARED_POINTS)

    def frames_at(times: Array) -> Array:
        rows = rows_of(values_at, times, V.size)
        return np.array([[field[compared] for field in scene.fields(row).values()] for row in rows])

    return snapshot_times(T, around_pulses, frames_at)


def _titles(times: Array) -> list[str]:
    """The times in four digits, or in more where they lie close together, far from 0."""
    gaps = np.diff(times, prepend=-np.inf, append=np.inf)
    to_nearest = np.minimum(gaps[:-1], gaps[1:])
    digits = 3 + np.log10(np.maximum(np.abs(times) / to_nearest, 10)).astype(int)
    return [f"t = {t:.{count}g}" for t, count in zip(times, digits, strict=True)]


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


def _along_line(scene: Scene) -> Array:
    """The points of a 1D grid from left to right, with both sides of a jump in order."""
    segments = scene.simplices
    ends = segments[np.argsort(scene.points[0, segments].sum(axis=1))].ravel()
    return ends[np.diff(ends, prepend=-1) != 0]


def _thinned(indices: Array, most: int = PICTURE_POINTS) -> Array:
    """At `most` so many of `indices`, evenly spread, with the first and last among them."""
    count = min(len(indices), most)
    return indices[np.linspace(0, len(indices) - 1, count).round().astype(int)]
