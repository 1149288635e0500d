"""Files for ParaView, from plain arrays."""

import os
from collections.abc import Iterable
from pathlib import Path

from ..._base.checks import Array
from ..._base.errors import InputError
from .formats import Fields, Grid, write_pvd, write_vtus, write_xdmf
from .staging import staged

__all__ = ["Fields", "Grid", "output_path", "write_files"]


def output_path(path: object, suffixes: tuple[str, ...]) -> Path:
    """`path`, checked to name a file with one of `suffixes`."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise InputError(f"path must be a file name, such as 'out/u{suffixes[0]}'; got {path!r}.")
    checked = Path(os.path.expanduser(os.fsdecode(path)))
    if checked.suffix.lower() not in suffixes:
        raise InputError(
            f"The file name must end in {' or '.join(suffixes)}; got {str(checked)!r}."
        )
    if checked.is_dir():
        raise InputError(f"path must name a file, but {str(checked)!r} is a folder.")
    for parent in checked.parents:
        if parent.is_file():
            raise InputError(f"Cannot write into {str(parent)!r}, which is a file, not a folder.")
    return checked


def write_files(path: Path, grid: Grid, times: Array | None, steps: Iterable[Fields]) -> None:
    """Write one step for each of `times`, or a single step if `times` is None.

    Whatever was at `path` stays whole until the new files are complete.
    """
    suffix = path.suffix.lower()
    grid = grid.without_prisms()
    with staged(path) as stage:
        if suffix == ".vtu":
            write_vtus([stage.main], grid, steps)
        elif suffix == ".pvd":
            write_pvd(stage, grid, [0.0] if times is None else times.tolist(), steps)
        else:
            write_xdmf(stage, grid, None if times is None else times.tolist(), steps)
