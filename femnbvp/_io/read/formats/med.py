"""MED, the format of Salome and code_aster.

meshio fails on a name outside ASCII, on cells in no family, and on cells with centre nodes.
"""

import io
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import numpy as np

from ...._base.checks import Array
from ...._base.errors import InputError
from ...._base.extras import require_h5py
from ..contents import CellBlock, Contents, Group, block_of, by_label, damaged
from .text import check_size, decode_name

_NAME_LENGTH = 80  # the bytes that the format gives to the name of a group
# The shape of each type of cell, whose name ends in its number of nodes.
_SHAPES = {
    "PO1": "vertex",
    **dict.fromkeys(["SE2", "SE3"], "line"),
    **dict.fromkeys(["TR3", "TR6"], "triangle"),
    **dict.fromkeys(["QU4", "QU8", "QU9"], "quad"),
    **dict.fromkeys(["TE4", "T10"], "tetra"),
    **dict.fromkeys(["HE8", "H20", "H27"], "hexahedron"),
    **dict.fromkeys(["PY5", "P13"], "pyramid"),
    **dict.fromkeys(["PE6", "P15"], "wedge"),
}


def read(path: Path, data: bytes, with_fields: bool) -> Contents:
    h5py = require_h5py("Reading MED")
    with h5py.File(io.BytesIO(data), "r") as file:
        file.visititems(lambda _, item: check_size(item, len(data)))
        name, step = _only_mesh(file)
        contents = Contents(_table(step["NOE/COO"]), [])
        families = [_add_cells(contents, *entry) for entry in step.get("MAI", {}).items()]
        if with_fields:
            _add_fields(contents, file)
            return contents
        if "FAM" in step["NOE"] and all(block.dim <= 1 for block in contents.blocks):
            of_nodes = step["NOE/FAM"][()]  # in 1D, groups of nodes are the boundaries
            contents.add_block(CellBlock("vertex", np.flatnonzero(of_nodes)[:, None]))
            families.append(of_nodes[of_nodes != 0])
        names = _group_names(step["FAS"] if "FAS" in step else file.get(f"FAS/{name}", {}))

    # Each cell is in one family, and each family in any number of groups.
    members: dict[str, list[Array]] = {}
    for family, cells in by_label(np.concatenate([np.empty(0, int), *families])):
        for name in names.get(family, []):
            members.setdefault(name, []).append(cells)
    contents.groups = [Group(name, None, np.concatenate(parts)) for name, parts in members.items()]
    return contents


def _only_mesh(file: Any) -> tuple[str, Any]:
    """The name of the file's mesh, and the HDF5 group that holds its nodes and cells."""
    if len(file["ENS_MAA"]) != 1:
        raise InputError(f"it holds {len(file['ENS_MAA'])} meshes. Export one of them alone.")
    ((name, mesh),) = file["ENS_MAA"].items()
    if mesh.attrs.get("REP", 0):
        raise InputError("its coordinates are not Cartesian. Convert them, and export it again.")
    if "NOE" in mesh:
        return name, mesh
    if len(mesh) != 1:
        raise InputError(f"its mesh has {len(mesh)} time steps. Export one of them alone.")
    return name, next(iter(mesh.values()))


def _table(dataset: Any, rows: int | None = None) -> Array:
    """MED stores a table column by column."""
    return np.asarray(dataset[()]).reshape(-1, int(rows or dataset.attrs["NBR"])).T


def _add_cells(contents: Contents, kind: str, cells: Any) -> Array:
    """Add the cells of one type, and return the family of each."""
    if kind not in _SHAPES:
        raise InputError(
            f"it holds cells of the type {kind}, which are not supported. Export lines, "
            "triangles, quadrilaterals, tetrahedra or hexahedra, of first or second order."
        )
    nodes = _table(cells["NOD"]) - 1
    families: Array = cells["FAM"][()] if "FAM" in cells else np.zeros(len(nodes), int)
    node_count = int(kind.lstrip(ascii_uppercase))
    if nodes.shape != (len(families), node_count):
        raise damaged(f"the tables of its {kind} cells differ in size")
    contents.add_block(block_of(_SHAPES[kind], nodes))
    return families


def _group_names(folder: Any) -> dict[int, list[str]]:
    """The groups of each family."""
    groups = {}
    for kind in {"ELEME", "NOEUD"} & set(folder):
        for family in folder[kind].values():
            text = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
            names = [text[i : i + _NAME_LENGTH] for i in range(0, len(text), _NAME_LENGTH)]
            groups[int(family.attrs["NUM"])] = [
                decode_name(name.partition(b"\0")[0].strip()) for name in names
            ]
    return groups


def _add_fields(contents: Contents, file: Any) -> None:
    """Each step of a field with several is a field of its own, such as "T[1] - 0.5"."""
    for field, steps in file.get("CHA", {}).items():
        for i, step in enumerate(steps[key] for key in sorted(steps)):
            name = field if len(steps) == 1 else f"{field}[{i}] - {step.attrs['PDT']:g}"
            if "NOE" not in step:
                contents.cell_fields.append(name)
                continue
            profile = step["NOE"].attrs["PFL"]  # the nodes that have values
            nodes = np.arange(len(contents.points))
            if profile != b"MED_NO_PROFILE_INTERNAL":
                nodes = file["PROFILS"][profile]["PFL"][()] - 1
            values = _table(step["NOE"][profile]["CO"], len(nodes))
            contents.point_fields[name] = np.full((len(contents.points), values.shape[1]), np.nan)
            contents.point_fields[name][nodes] = values
