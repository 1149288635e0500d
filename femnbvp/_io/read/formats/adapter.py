"""Calling meshio's readers quietly, and taking over what they return."""

import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...._base.checks import Array
from ...._base.errors import InputError
from ..contents import Block, Contents, block_of
from .labels import add_labelled_groups

# Entries that meshio's tables lack or have wrong. They hold only while a file is parsed.
_VTK_TYPES = {
    "char": "int8",
    "short": "int16",
    "int": "int32",
    "long": "int64",
    "signed_char": "int8",
    "unsigned_char": "uint8",
    "unsigned_short": "uint16",
    "unsigned_int": "uint32",
    "unsigned_long": "uint64",
    "vtkidtype": "int32",
    "vtktypeint64": "int64",
    "vtktypeuint64": "uint64",
}
MORE_MED_CELLS = {"QU9": "quad9", "H27": "hexahedron27"}
_CORRECTIONS: dict[str, dict[Any, Any]] = {
    "meshio.vtk._vtk_42.vtk_to_numpy_dtype_name": _VTK_TYPES,
    "meshio.vtk._vtk_51.vtk_to_numpy_dtype_name": _VTK_TYPES,
    "meshio._vtk_common.vtk_to_meshio_type": {11: "voxel"},
    "meshio._common.num_nodes_per_cell": {"pixel": 4, "voxel": 8},
    "meshio._mesh.topological_dimension": {"pixel": 2, "voxel": 3},
    "meshio.med._med.med_to_meshio_type": MORE_MED_CELLS,
}
_meshio_lock = threading.Lock()


@contextmanager
def as_file(data: bytes, name: str) -> Iterator[Path]:
    """A temporary file that holds `data`, since most of meshio parses real files only."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        path.write_bytes(data)
        yield path


def parse(reader: Callable[[Path], Any], data: bytes, suffix: str) -> Any:
    """Run one of meshio's readers. It prints where it drops cells; that is an error here."""
    from unittest.mock import patch

    with as_file(data, "mesh" + suffix) as path, _meshio_lock, ExitStack() as patches:
        console = patches.enter_context(patch("meshio._common.Console"))
        for table, entries in _CORRECTIONS.items():
            patches.enter_context(patch.dict(table, entries))
        mesh = reader(path)
    for call in console.return_value.print.call_args_list:
        if "cannot handle" in call.args[0]:
            raise InputError(
                "it holds a type of cell that meshio cannot read. Export lines, triangles, "
                "quadrilaterals, tetrahedra or hexahedra (in ParaView, apply Tetrahedralize)."
            )
        if "End-of-file" in call.args[0]:
            raise InputError("it is cut off before its end mark. Export or copy it again.")
    return mesh


def blocks_of(mesh: Any) -> list[Block]:
    if any(cells.type.startswith("polyhedron") for cells in mesh.cells):
        return [Block("polyhedron", np.zeros((1, 1), int))]
    return [block_of(cells.type, cells.data) for cells in mesh.cells]


def contents_of(mesh: Any, with_fields: bool) -> Contents:
    """The contents of a meshio mesh whose groups are numbers in an array on the cells."""
    contents = Contents(mesh.points, blocks_of(mesh))
    arrays: dict[str, Array] = {
        name: np.concatenate(parts) for name, parts in mesh.cell_data.items() if parts
    }
    if with_fields:
        contents.point_fields, contents.cell_fields = mesh.point_data, list(arrays)
    else:
        add_labelled_groups(contents, arrays)
    return contents
