"""A mesh, its groups and a space on it, as arrays."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np
import skfem
from skfem.generic_utils import OrientedBoundary

from ..._base.checks import Array
from ..._base.errors import InputError
from ..._fem.space import Space
from ..._mesh.group_methods import with_group_methods
from ..._mesh.groups import NumberedName, members, numbered_name
from ..._mesh.mapping import Geometry
from ..._mesh.sides import sides_of
from ..._spaces import space_from
from .container import Archive, Damage
from .elements import described, element_from

MESHES = {
    name: getattr(skfem, f"Mesh{name}")
    for name in (
        *("Line1", "Tri1", "Quad1", "Tet1", "Hex1", "Wedge1"),
        *("Tri2", "Quad2", "Tet2", "Hex2"),
        *("Line1DG", "Tri1DG", "Quad1DG", "Hex1DG"),
    )
}
# The mesh elements whose only nodes are the vertices.
_LINEAR = {kind.elem for name, kind in MESHES.items() if name.endswith("1")}


def space_arrays(space: Space) -> dict[str, Any]:
    mesh = space.mesh
    kind = next((name for name, kind in MESHES.items() if kind.elem is mesh.elem), None)
    if kind is None:
        raise InputError(
            f"A file can hold scikit-fem's meshes, and {type(mesh).__name__} has cells of its own. "
            "Pickle the solution, or use u.write."
        )
    arrays = {"mesh.kind": kind, "mesh.points": mesh.doflocs, "mesh.cells": mesh.t}
    if mesh.elem not in _LINEAR:
        arrays["mesh.nodes"] = Geometry(mesh).cells
    arrays |= _group_arrays(mesh, "subdomains") | _group_arrays(mesh, "boundaries")
    return arrays | {
        "space.element": json.dumps(described(space.element)),
        "space.dofs": space.dofs.element_dofs,
        "space.cut": space.cut,
        "space.axisymmetric": space.axisymmetric,
    }


def _group_arrays(mesh: Any, kind: str) -> dict[str, Any]:
    """The labels of all subdomains or boundaries, and an array with the members of each."""
    labels = []
    arrays = {}
    for index, (key, group) in enumerate((getattr(mesh, kind) or {}).items()):
        number = int(key.number) if isinstance(key, NumberedName) else None
        label = {"name": str(key), "number": number}
        if isinstance(group, OrientedBoundary):
            label["oriented"] = True
        labels.append(label)
        indices = members(group)
        if kind == "boundaries":
            indices = _seen_from(mesh, indices, getattr(group, "ori", None))
        arrays[f"mesh.{kind}.{index}"] = indices
    return {f"mesh.{kind}": json.dumps(labels), **arrays}


def read_space(archive: Archive) -> tuple[Space, Array]:
    """The space, and for each of its dofs the number that it has in the file."""
    mesh = _read_mesh(archive)
    numbers = archive.array("space.dofs", "i", (None, mesh.nelements))
    element = element_from(archive.text("space.element"), mesh.refdom, len(numbers))
    cut = archive.indices("space.cut", (None,), facet_count(mesh))
    try:
        space = space_from(mesh, element, cut, bool(archive.array("space.axisymmetric", "b")))
    except (InputError, IndexError) as error:
        raise Damage(f"its mesh is not usable ({str(error).split('. ')[0]})") from None
    order = np.zeros(space.size, int)
    order[space.dofs.element_dofs] = numbers
    same = np.array_equal(order[space.dofs.element_dofs], numbers)
    if not same or not np.array_equal(np.sort(order), np.arange(space.size)):
        raise Damage("its dofs do not fit its mesh and element")
    return space, order


def facet_count(mesh: Any) -> int:
    """The end of the numbers that facets have."""
    return int(mesh.refdom.nfacets * mesh.nelements)


def _seen_from(mesh: Any, facets: Array, neighbours: Array | None) -> Array:
    """scikit-fem's facets as sides of cells, each in the cell that orients it."""
    first = sides_of(mesh, facets)
    if neighbours is None:
        return first
    from_second = (neighbours > 0) & (mesh.f2t[1, facets] >= 0)
    return np.where(from_second, sides_of(mesh, facets, 1), first)


def _read_mesh(archive: Archive) -> Any:
    name = archive.text("mesh.kind")
    kind = MESHES.get(name)
    if kind is None:
        raise Damage(f"the kind of mesh {name[:40]!r} is unknown")
    refdom = kind.elem.refdom
    points = archive.array("mesh.points", "f", (refdom.dim(), None))
    cells = archive.indices("mesh.cells", (refdom.nnodes, None), points.shape[1])
    if not cells.size:
        raise Damage("its mesh has no cells")
    mesh = with_group_methods(
        kind(np.ascontiguousarray(points), np.ascontiguousarray(cells), sort_t=False)
    )
    if kind.elem not in _LINEAR:
        own = mesh.dofs.element_dofs
        nodes = archive.indices("mesh.nodes", own.shape, points.shape[1])
        mesh.doflocs = np.zeros((len(points), mesh.dofs.N))
        mesh.doflocs[:, own] = points[:, nodes]
    subdomains = {
        key: indices for key, indices, _ in _groups(archive, "subdomains", mesh.nelements)
    }
    boundaries = {}
    for key, facets, oriented in _groups(archive, "boundaries", facet_count(mesh)):
        indices = mesh.t2f.ravel()[facets]
        second = (mesh.f2t[0, indices] != facets % mesh.nelements).astype(np.int32)
        boundaries[key] = OrientedBoundary(indices, second) if oriented else indices
    return replace(mesh, _subdomains=subdomains or None, _boundaries=boundaries or None)


def _groups(archive: Archive, group: str, end: int) -> list[tuple[str, Array, bool]]:
    """For each subdomain or boundary: its name, its members, and whether it is oriented."""
    try:
        labels = [
            (str(label["name"]), label["number"] and int(label["number"]), "oriented" in label)
            for label in json.loads(archive.text(f"mesh.{group}"))
        ]
    except (LookupError, RecursionError, TypeError, ValueError, OverflowError):
        raise Damage(f"its list of {group} cannot be read") from None
    groups = []
    for index, (name, number, oriented) in enumerate(labels):
        key = name if number is None else numbered_name(name, number)
        groups.append((key, archive.indices(f"mesh.{group}.{index}", (None,), end), oriented))
    return groups
