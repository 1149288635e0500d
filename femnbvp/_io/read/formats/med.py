"""MED, the format of Salome and code_aster."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from ...._base.checks import Array
from ...._base.errors import InputError
from ...._base.extras import require
from ..contents import Block, Contents, Group, by_label, damaged
from .adapter import MORE_MED_CELLS, blocks_of, parse
from .hdf5 import check_size
from .text import decode_name

_NAME_LENGTH = 80


def read(path: Path, data: bytes, with_fields: bool) -> Contents:
    import meshio

    h5py = require("h5py", "hdf5", "Reading MED")
    copy = io.BytesIO(data)
    with h5py.File(copy, "r+") as file:
        file.visititems(lambda _, item: check_size(item, len(data)))
        families = _take_families(file)
        if not with_fields:
            file.pop("CHA", None)
    mesh = parse(meshio.med.read, copy.getvalue(), ".med")

    contents = Contents(mesh.points, blocks_of(mesh))
    node_families = mesh.point_data.pop("point_tags", None)
    cell_families = mesh.cell_data.pop("cell_tags", [])
    contents.point_fields, contents.cell_fields = mesh.point_data, list(mesh.cell_data)
    if node_families is not None and all(block.dim <= 1 for block in contents.blocks):
        marked = np.flatnonzero(node_families)  # in 1D, groups of nodes are the boundaries
        contents.add_block(Block("vertex", marked[:, None]))
        cell_families.append(node_families[marked])
    members: dict[str, list[Array]] = {}
    for family, cells in by_label(np.concatenate([np.empty(0, int), *cell_families])):
        for name in families.get(family, []):
            members.setdefault(name, []).append(cells)
    contents.groups = [Group(name, None, np.concatenate(parts)) for name, parts in members.items()]
    return contents


def _take_families(file: Any) -> dict[int, list[str]]:
    """The groups of each family, taken out of the file.

    meshio fails on a name outside ASCII, on a family in no group, and on cells in no family.
    """
    from meshio.med._med import med_to_meshio_type

    if len(file["ENS_MAA"]) != 1:
        raise InputError(f"it holds {len(file['ENS_MAA'])} meshes. Export one of them alone.")
    ((name, mesh),) = file["ENS_MAA"].items()
    step = mesh if "NOE" in mesh else next(iter(mesh.values()))
    for kind, cells in step.get("MAI", {}).items():
        if kind not in {*med_to_meshio_type, *MORE_MED_CELLS}:
            raise InputError(
                f"it holds cells of the type {kind}, which are not supported. Export lines, "
                "triangles, quadrilaterals, tetrahedra or hexahedra, of first or second order."
            )
        if "FAM" not in cells:
            count = int(cells["NOD"].attrs["NBR"])
            if count > cells["NOD"].size:
                raise damaged(f"it declares {count:,} cells, far more than it holds")
            cells["FAM"] = np.zeros(count, int)

    families = {}
    folder = step["FAS"] if "FAS" in step else file.require_group(f"FAS/{name}")
    for kind in {"ELEME", "NOEUD"} & set(folder):
        for family in folder[kind].values():
            text = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
            names = [text[i : i + _NAME_LENGTH] for i in range(0, len(text), _NAME_LENGTH)]
            families[int(family.attrs["NUM"])] = [
                decode_name(name.partition(b"\0")[0].strip()) for name in names
            ]
        del folder[kind]
    return families
