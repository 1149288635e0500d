"""From a path to a file's contents, whatever its format, with every failure an `InputError`."""

import os
import reprlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..._base.errors import InputError
from .contents import Contents
from .formats import abaqus, gmsh, med, medit, xdmf
from .formats.text import file_bytes, without_mark
from .formats.vtk import legacy, xml

# A reader takes the file's path, its bytes, and whether fields are wanted in place of groups.
Reader = Callable[[Path, bytes, bool], Contents]

READERS: dict[str, Reader] = {
    ".msh": gmsh.read,
    ".vtu": xml.read,
    ".pvtu": xml.read,
    ".vtk": legacy.read,
    ".pvd": xml.read_series,
    ".xdmf": xdmf.read,
    ".xmf": xdmf.read,
    ".mesh": medit.read_text,
    ".meshb": medit.read_binary,
    ".med": med.read,
    ".inp": abaqus.read,
}


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Put the file's name before the cause in each `InputError`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file; got {reprlib.repr(path)}.")
    name = os.fsdecode(path)
    try:
        with np.errstate(all="ignore"):
            yield Path(os.path.expanduser(name))
    except InputError as error:
        raise type(error)(f"Cannot read '{name}': {error}") from error.__cause__


def read_contents(path: Path, *, with_fields: bool = False) -> Contents:
    """The points and cells of a file, with either its groups or its point fields."""
    data = file_bytes(path)
    if not data or data.isspace():
        raise InputError("it is empty. Export the mesh again.")
    try:
        data = without_mark(data)
        read = _reader(path, data)
        contents = read(path, data, with_fields)
        contents.drop_hidden()
        return contents
    except InputError:
        raise
    except Exception as error:  # parsers meet bad input with every kind of exception
        detail = f"{type(error).__name__}: {str(error)[:200]}".rstrip(": ")
        raise InputError(
            f"it cannot be parsed ({detail}). It is damaged or cut off, or uses a rare part of "
            "its format: export it again, if possible as MSH 4.1 or VTU."
        ) from error


def _reader(path: Path, data: bytes) -> Reader:
    suffix = path.suffix.lower()
    if b"$MeshFormat" in data[:65536]:
        return gmsh.read
    if suffix in (".msh", ".geo"):
        raise InputError(
            "it is not a Gmsh mesh, as it has no $MeshFormat. If it is a geometry script, mesh it "
            "with `gmsh -2` or `gmsh -3`; if it is in another format, export MSH 4.1."
        )
    if suffix not in READERS:
        raise InputError(
            f"the format {suffix!r} is unknown. The known ones are {', '.join(READERS)}: "
            "export one of those, or convert the file with Gmsh or `meshio convert`."
        )
    return READERS[suffix]
