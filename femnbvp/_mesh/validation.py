"""Refuse meshes on which a solution would be meaningless."""

import reprlib
from typing import Any

import numpy as np
import skfem

from .._base.checks import Array
from .._base.errors import InputError, warn
from .groups import members
from .mapping import Geometry, determinant, place
from .notes import is_checked, mark_checked
from .reference import LAGRANGE
from .seams import unmatched_joint
from .sides import repeated_sides, side_vertices


def scrambled_groups(mesh: Any) -> str | None:
    """A warning, if the groups are as `refined()` leaves them on a plain mesh of scikit-fem."""
    kind = type(mesh)
    plain = kind is skfem.MeshLine1 or kind is skfem.MeshTet1  # our own classes compare equal
    if not (plain and (mesh.subdomains or mesh.boundaries)):
        return None
    if kind is skfem.MeshLine1 and mesh.subdomains and _repeat_in_halves(mesh):
        return (
            "The subdomains of this mesh repeat in its two halves, as they do when scikit-fem's "
            "refined() scrambles them on intervals. Use refine(mesh), which keeps them."
        )
    first, second = _bisected_intervals(mesh) if kind is skfem.MeshLine1 else _bisected_tets(mesh)
    if not len(first):
        return None
    covered = np.zeros(mesh.nelements, bool)
    for group in (mesh.subdomains or {}).values():
        covered[members(group)] = True
    stale = covered[first].any() and not covered[second].any()
    if kind is skfem.MeshTet1:
        inside = (mesh.f2t[1, members(group)] >= 0 for group in (mesh.boundaries or {}).values())
        stale = stale or any(facets.any() and not facets.all() for facets in inside)
    if not stale:
        return None
    return (
        "The groups of this mesh seem to date from before scikit-fem's refined(cells), which "
        "leaves them on the wrong cells and facets. Use refine(mesh, cells), which keeps them."
    )


def _repeat_in_halves(mesh: Any) -> bool:
    """It numbers the halves of cell i as 2i and 2i + 1, but puts i and i + n into subdomains."""
    half = mesh.nelements // 2
    middles = mesh.nvertices - half + np.arange(half)
    if half < 2 or not np.array_equal([mesh.t[1, : 2 * half : 2], mesh.t[0, 1::2]], [middles] * 2):
        return False
    masks = np.array([np.isin(np.arange(2 * half), members(g)) for g in mesh.subdomains.values()])
    return np.array_equal(masks[:, :half], masks[:, half:]) and bool((masks != masks[:, :1]).any())


def _bisected_intervals(mesh: Any) -> tuple[Array, Array]:
    """The first halves and then the second come last, and so do the vertices between them."""
    starts, ends = mesh.t
    last = np.flatnonzero(ends == starts[-1])
    count = mesh.nelements - 1 - last[0] if len(last) and starts[-1] == mesh.nvertices - 1 else 0
    second = np.arange(mesh.nelements - count, mesh.nelements)
    if 2 * count > mesh.nelements or not np.array_equal(ends[second - count], starts[second]):
        second = second[:0]
    return second - count, second


def _bisected_tets(mesh: Any) -> tuple[Array, Array]:
    """Pairs (d, a, c, m) and (c, b, d, m), with m between a and b, if the last cell is in one."""
    t, p = mesh.t, mesh.p
    if not (t[[0, 2, 3]] == t[[2, 0, 3], -1:]).all(axis=0).any():
        return np.zeros(0, int), np.zeros(0, int)
    faces = np.vstack([np.sort(t[[0, 2]], axis=0), t[3]])
    order = np.lexsort(faces)
    twins = (faces[:, order[1:]] == faces[:, order[:-1]]).all(axis=0)
    first, second = order[:-1][twins], order[1:][twins]
    halved = (p[:, t[3, first]] == 0.5 * (p[:, t[1, first]] + p[:, t[1, second]])).all(axis=0)
    halved &= t[0, first] == t[2, second]
    halved &= mesh.nelements - 1 in second[halved]
    return first[halved], second[halved]


# A cell is flat if its measure is below this share of the product of its edges. Derived: some
# fifty roundings.
FLAT = 1e-14
# The Jacobian is sampled this far from the centre to the nodes, at which a straight angle is
# harmless. Tuned (tests/io/test_read_mesh.py).
_TOWARD_NODES = 0.9
_CELLS_AT_ONCE = 1 << 13  # tuned: the Jacobians stay in the cache
_REMESH = "Remove repeated points, or mend the geometry there and mesh it again."


def check_mesh(mesh: Any) -> None:
    """Refuse `mesh` unless it has proper, disjoint cells, and warn of what is doubtful."""
    if is_checked(mesh):
        return
    check_cells(mesh)
    doubt = _doubt(mesh)
    if doubt:
        warn(doubt)
    else:
        mark_checked(mesh)


def _doubt(mesh: Any) -> str | None:
    if mesh.elem.nodal_dofs and (joint := unmatched_joint(mesh)):
        return (
            f"Cells touch or overlap near {joint}, but their nodes do not match there, or are not "
            "shared, so nothing flows between them. Give both parts the same nodes along the joint "
            "before joining them, or mesh them as one. For a crack, join them so and pass "
            "FunctionSpace(..., cut=where)."
        )
    return scrambled_groups(mesh)


def check_cells(mesh: Any, *, allow_collapsed: bool = True) -> None:
    """Raise an `InputError` unless `mesh` is a scikit-fem mesh of proper, disjoint cells.

    A collapsed cell has one vertex in several corners.
    """
    if not isinstance(mesh, skfem.Mesh) or mesh.refdom not in LAGRANGE:
        raise InputError(
            "mesh must be a scikit-fem mesh, such as UnitSquareMesh(8, 8) or "
            f"read_mesh('part.msh') returns; got {reprlib.repr(mesh)}."
        )
    _check_arrays(mesh)
    geometry = Geometry(mesh)
    least, most = _jacobian_signs(geometry)
    _refuse(geometry, (least == 0) & (most == 0), "has no length, area or volume", _REMESH)
    if not allow_collapsed:
        _refuse(
            geometry,
            (np.diff(np.sort(mesh.t, axis=0), axis=0) == 0).any(axis=0),
            "is collapsed, with one vertex in two corners",
            "Mesh it with triangles or tetrahedra.",
        )
    _refuse(
        geometry,
        least != most,
        "is twisted or turned inside out",
        "Refine the mesh there; for curved cells, set Mesh.HighOrderOptimize = 1 in Gmsh.",
    )
    if mesh.elem.nodal_dofs:  # else it is periodic, and different facets may have the same vertices
        _check_overlap(mesh, geometry, most > 0)


def _check_arrays(mesh: Any) -> None:
    points, cells, dim, corners = mesh.doflocs, mesh.t, mesh.dim(), mesh.refdom.nnodes
    if (points.shape[:-1], cells.shape[:-1]) != ((dim,), (corners,)) or not cells.size:
        raise InputError(
            f"A {type(mesh).__name__} needs points of shape ({dim}, n) and cells of shape "
            f"({corners}, m), with m > 0; got {points.shape} and {cells.shape}. "
            "Transpose the arrays, or drop a coordinate that is constant."
        )
    if cells.min() < 0 or cells.max() >= points.shape[1]:
        raise InputError(
            f"Cells must number their points from 0 to {points.shape[1] - 1}; got numbers from "
            f"{cells.min()} to {cells.max()}."
        )
    if not np.isfinite(points).all():
        point = np.isfinite(points).all(axis=0).argmin()
        raise InputError(
            f"The points of a mesh must be finite, not NaN or inf; point {point} is "
            f"{points[:, point].tolist()}."
        )
    # Points after the last used one get no dofs, and do no harm.
    unused = np.flatnonzero(np.bincount(cells.ravel()) == 0)
    if unused.size:
        raise InputError(
            f"Every point of a mesh must belong to a cell, but {len(unused):,} are unused; the "
            f"first is point {unused[0]} at {points[:, unused[0]].tolist()}. "
            "Load the file with read_mesh, or call mesh.remove_unused_nodes()."
        )


def _jacobian_signs(geometry: Geometry) -> tuple[Array, Array]:
    """The least and the greatest sign of the Jacobian in each cell."""
    samples = geometry.centre + _TOWARD_NODES * (geometry.element.doflocs.T - geometry.centre)
    extent = np.ptp(geometry.points, axis=1)
    unit = np.where(extent > 0, extent, 1.0)[:, None, None, None]
    least, most = np.empty((2, geometry.cells.shape[1]))
    for start in range(0, len(least), _CELLS_AT_ONCE):
        some = slice(start, start + _CELLS_AT_ONCE)
        jacobians = geometry.jacobians(some, samples) / unit
        measures, edges = determinant(jacobians), np.abs(jacobians).max(axis=0).prod(axis=0)
        signs = np.sign(measures) * (np.abs(measures) > FLAT * edges)
        least[some], most[some] = signs.min(axis=1), signs.max(axis=1)
    return least, most


def _refuse(geometry: Geometry, bad: Array, fault: str, remedy: str) -> None:
    if bad.any():
        cell, others = int(bad.argmax()), bad.sum() - 1
        raise InputError(
            f"Cells must not be flat or folded, but a cell {fault}, near "
            f"{place(_vertices(geometry, cell).mean(axis=1))}: {_describe(geometry, cell)}"
            f"{f', and {others:,} more' if others else ''}. {remedy}"
        )


def _check_overlap(mesh: Any, geometry: Geometry, positive: Array) -> None:
    """Refuse two cells that lie on the same side of a facet that they share."""
    for sides in repeated_sides(mesh, positive):
        one, other = map(set, side_vertices(mesh, sides).T)
        if one == other:
            first, second = (_describe(geometry, s % mesh.nelements) for s in sides)
            remedy = (
                "Sort the points given to MeshLine."
                if geometry.dim == 1
                else "Remove repeated cells, or move the points less."
            )
            raise InputError(
                "A mesh must not overlap itself, but two cells overlap, near "
                f"{place(mesh.doflocs[:, list(one)].mean(axis=1))}: {first} overlaps {second}. "
                + remedy
            )


def _vertices(geometry: Geometry, cell: int) -> Array:
    return geometry.nodes(np.array([cell]))[:, : geometry.vertices.shape[1], 0]


def _describe(geometry: Geometry, cell: int) -> str:
    return f"cell {cell} with vertices {_vertices(geometry, cell).T.squeeze().tolist()}"
