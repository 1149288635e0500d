"""Functions and histories as files and figures."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._base.checks import Array, finite_array
from .._base.errors import InputError
from .._base.progress import progress_bar
from .._fem.space import Space
from .._io import plot
from .._io.write import Fields, output_path, write_files
from .output_grid import OutputGrid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_TIMES = 1_000_000
MAX_BYTES = 200 * 10**9

_VALUES_AT_ONCE = 1 << 20
_TIMES_AT_ONCE = 16
_SNAPSHOTS = 6
_PICTURE_TIMES = 201
_PICTURE_POINTS = 1000
_MOST_CURVES = 10
_NOT_IN_XML = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")

ValuesAt = Callable[[Array], Array]


def write_function(V: Space, path: object, values: Array, name: str) -> Path:
    """Write one function as `.vtu`, `.pvd` or `.xdmf`."""
    target = output_path(path, (".vtu", ".pvd", ".xdmf"))
    _check_name(name)
    view = OutputGrid(V)
    write_files(target, view.grid(), None, [view.fields(values, name)])
    return target


def write_series(
    V: Space,
    path: object,
    times: Array,
    values_at: ValuesAt,
    name: str,
    progress: bool | None = None,
) -> Path:
    """Write `values_at(times)`, `(len(times), dofs)`, as `.pvd` or `.xdmf`, a few times at once.

    Viewers need increasing times, so they are sorted and each is written once.
    """
    target = output_path(path, (".pvd", ".xdmf"))
    _check_name(name)
    times = np.unique(finite_array(times, "times", real=True))
    if not 1 <= len(times) <= MAX_TIMES:
        raise InputError(f"A series must have from 1 to {MAX_TIMES:,} times; got {len(times):,}.")
    view = OutputGrid(V)
    grid = view.grid()
    step_bytes = sum(field.nbytes for field in view.fields(values_at(times[:1])[0], name).values())
    if target.suffix.lower() == ".pvd":  # the mesh at every time, in base64
        step_bytes = (step_bytes + grid.points.nbytes + grid.cells.nbytes) * 4 // 3
    if step_bytes * len(times) > MAX_BYTES:
        raise InputError(
            f"A series may take at most {MAX_BYTES / 1e9:g} GB, and these {len(times):,} times "
            f"would take up to {step_bytes * len(times) / 1e9:,.0f} GB. Write fewer times; "
            ".xdmf is smaller than .pvd, and `probe` gives histories at points."
        )

    def steps(advance: Callable[[int], object]) -> Iterator[Fields]:
        for values in _rows(values_at, times, V.size):
            yield view.fields(values, name)
            advance(1)

    with progress_bar(progress, f"Writing {target.name}", "times", len(times)) as advance:
        write_files(target, grid, times, steps(advance))
    return target


def plot_function(V: Space, values: Array) -> Figure:
    """One panel for each real field of a function."""
    view = OutputGrid(V)
    fields = _scalars(view.fields(values, "u"))
    if len(view.points) == 1:
        line = _along_line(view)
        curves = {name: field[line] for name, field in fields.items()}
        return plot.curves(view.points[0, line], curves, "x")
    rows = {name: [field] for name, field in fields.items()}
    return plot.colour_maps(view.points, view.simplices(), rows, [""])


def plot_history(V: Space | None, T: float, values_at: ValuesAt) -> Figure:
    """An x–t picture in 1D, and snapshots in 2D and 3D. `V` is None for a matrix equation."""
    if V is None:
        return _plot_entries(T, values_at)
    view = OutputGrid(V)
    in_1d = len(view.points) == 1
    times = np.linspace(0, T, _PICTURE_TIMES if in_1d else _SNAPSHOTS)
    shown = _thinned(_along_line(view)) if in_1d else np.arange(view.points.shape[1])
    history: dict[str, list[Array]] = {}
    for values in _rows(values_at, times, V.size):
        for name, field in _scalars(view.fields(values, "u")).items():
            history.setdefault(name, []).append(field[shown])
    if in_1d:
        return plot.histories(view.points[0, shown], times, history, "x")
    return plot.colour_maps(view.points, view.simplices(), history, [f"t = {t:.4g}" for t in times])


def _plot_entries(T: float, values_at: ValuesAt) -> Figure:
    times = np.linspace(0, T, _PICTURE_TIMES)
    size = values_at(times[:1]).shape[1]
    shown = _thinned(np.arange(size))
    table = np.array([values[shown] for values in _rows(values_at, times, size)])
    parts = {"u_real": table.real, "u_imag": table.imag} if np.iscomplexobj(table) else {"u": table}
    if size > _MOST_CURVES:
        return plot.histories(shown, times, parts, "index")
    curves = {f"{name}[{i}]": part[:, i] for name, part in parts.items() for i in shown}
    return plot.curves(times, curves, "t")


def _check_name(name: object) -> None:
    if not isinstance(name, str) or not name.strip() or _NOT_IN_XML.search(name):
        raise InputError(
            "name must be a non-empty string without control characters, such as 'u'; "
            f"got {reprlib.repr(name)}."
        )


def _rows(values_at: ValuesAt, times: Array, size: int) -> Iterator[Array]:
    count = int(np.clip(_VALUES_AT_ONCE // size, 1, _TIMES_AT_ONCE))
    for start in range(0, len(times), count):
        yield from values_at(times[start : start + count])


def _scalars(fields: Fields) -> Fields:
    """The fields, with each vector's length in its place."""
    return {
        name if field.ndim == 1 else f"|{name}|": (
            field if field.ndim == 1 else np.linalg.norm(field, axis=1)
        )
        for name, field in fields.items()
    }


def _along_line(view: OutputGrid) -> Array:
    """The points of a 1D view from left to right, with both sides of a jump in order."""
    segments = view.simplices()
    ends = segments[np.argsort(view.points[0, segments].sum(axis=1))].ravel()
    return np.asarray(ends[np.diff(ends, prepend=-1) != 0])


def _thinned(indices: Array) -> Array:
    """No more of `indices` than a picture has pixels for, the first and last among them."""
    count = min(len(indices), _PICTURE_POINTS)
    return np.asarray(indices[np.linspace(0, len(indices) - 1, count).round().astype(int)])
