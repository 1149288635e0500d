"""Functions and solutions as files for ParaView."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ..._base.batches import batches
from ..._base.checks import Array, finite_array
from ..._base.errors import InputError
from ..._base.progress import progress_bar
from ..._fem.space import Space
from ..._io.write import Fields, output_path, write_files
from .grid import OutputGrid

# These limits turn a slip of the user's into a message, before it fills the disk.
MAX_TIMES = 1_000_000
MAX_BYTES = 200 * 10**9

_NOT_IN_XML = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")

ValuesAt = Callable[[Array], Array]


def write_function(V: Space, path: object, values: Array, name: str) -> Path:
    """Write one function as `.vtu`, `.pvd` or `.xdmf`."""
    target = output_path(path, (".vtu", ".pvd", ".xdmf"))
    _check_name(name)
    output = OutputGrid(V)
    write_files(target, output.grid(), None, [output.fields(values, name)])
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
    output = OutputGrid(V)
    grid = output.grid()
    first_fields = output.fields(values_at(times[:1])[0], name)
    step_bytes = sum(field.nbytes for field in first_fields.values())
    if target.suffix.lower() == ".pvd":  # Each time has its own copy of the mesh, all in base64.
        step_bytes = (step_bytes + grid.points.nbytes + grid.cells.nbytes) * 4 // 3
    if step_bytes * len(times) > MAX_BYTES:
        raise InputError(
            f"A series may take at most {MAX_BYTES / 1e9:g} GB, and these {len(times):,} times "
            f"would take up to {step_bytes * len(times) / 1e9:,.0f} GB. Write fewer times; "
            ".xdmf is smaller than .pvd, and `probe` gives histories at points."
        )

    def steps(advance: Callable[[int], object]) -> Iterator[Fields]:
        for values in rows_of(values_at, times, V.size):
            yield output.fields(values, name)
            advance(1)

    with progress_bar(progress, f"Writing {target.name}", "times", len(times)) as advance:
        write_files(target, grid, times, steps(advance))
    return target


def _check_name(name: object) -> None:
    if not isinstance(name, str) or not name.strip() or _NOT_IN_XML.search(name):
        raise InputError(
            "name must be a non-empty string without control characters, such as 'u'; "
            f"got {reprlib.repr(name)}."
        )


def rows_of(values_at: ValuesAt, times: Array, size: int) -> Iterator[Array]:
    """The dofs at one time after another. Up to 16 times, or 8 MB, are computed at once."""
    for some in batches(len(times), min(2**20 // size, 16)):
        yield from values_at(times[some])
