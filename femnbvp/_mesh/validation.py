"""Refuse meshes on which a solution would be meaningless, and warn of doubtful ones."""

import reprlib
from typing import Any

import numpy as np
import skfem

from .._base.batches import batches
from .._base.checks import Array
from .._base.errors import InputError, format_point, warn
from .groups import members
from .mapping import Geometry, determinant
from .notes import is_checked, mark_checked
from .reference import LAGRANGE
from .seams import is_periodic
from .sides import repeated_sides, side_vertices

_REMESH = "Remove repeated points, or mend the geometry there and mesh it again."


def check_mesh(mesh: Any) -> None:
    """Refuse `mesh` unless it has proper, disjoint cells, and warn of what is doubtful."""
    if is_checked(mesh):
        return
    check_cells(mesh)
    doubt = scrambled_groups(mesh)
    if doubt:
        warn(doubt)
    else:
        mark_checked(mesh)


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
    # In a periodic mesh, different facets may have the same vertices.
    if not is_periodic(mesh):
        _check_overlap(mesh, geometry, most > 0)


def _check_arrays(mesh: Any) -> None:
    points = mesh.doflocs
    cells = mesh.t
    dim = mesh.dim()
    corners = mesh.refdom.nnodes
    if points.shape[:-1] != (dim,) or cells.shape[:-1] != (corners,) or not cells.size:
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
    # The samples stop short of the nodes, where a straight angle makes the Jacobian vanish without
    # doing harm.
    samples = geometry.centre + 0.9 * (geometry.element.doflocs.T - geometry.centre)
    extent = np.ptp(geometry.points, axis=1)
    unit = np.where(extent > 0, extent, 1.0)[:, None, None, None]
    cell_count = geometry.cells.shape[1]
    least = np.empty(cell_count)
    most = np.empty(cell_count)
    for batch in batches(cell_count, 2**13):
        jacobians = geometry.jacobians(batch, samples) / unit
        determinants = determinant(jacobians)
        # A determinant counts as zero within some fifty roundings of the product of the edges.
        rounding = 1e-14 * np.abs(jacobians).max(axis=0).prod(axis=0)
        signs = np.sign(determinants) * (np.abs(determinants) > rounding)
        least[batch] = signs.min(axis=1)
        most[batch] = signs.max(axis=1)
    return least, most


def _refuse(geometry: Geometry, bad: Array, fault: str, remedy: str) -> None:
    """Raise an `InputError` that describes the first of the `bad` cells, if there is any."""
    if not bad.any():
        return
    cell = int(bad.argmax())
    centre = format_point(_vertices(geometry, cell).mean(axis=1), 5)
    others = f", and {bad.sum() - 1:,} more" if bad.sum() > 1 else ""
    raise InputError(
        f"Cells must not be flat or folded, but a cell {fault}, near {centre}: "
        f"{_describe(geometry, cell)}{others}. {remedy}"
    )


def _check_overlap(mesh: Any, geometry: Geometry, positive: Array) -> None:
    """Refuse two cells that lie on the same side of a facet that they share."""
    for sides in repeated_sides(mesh, positive):
        one, other = map(set, side_vertices(mesh, sides).T)
        if one != other:  # only their hashes are equal
            continue
        first, second = (_describe(geometry, side % mesh.nelements) for side in sides)
        centre = format_point(mesh.doflocs[:, list(one)].mean(axis=1), 5)
        remedy = "Remove repeated cells, or move the points less."
        if geometry.dim == 1:
            remedy = "Sort the points given to MeshLine."
        raise InputError(
            f"A mesh must not overlap itself, but two cells overlap, near {centre}: {first} "
            f"overlaps {second}. {remedy}"
        )


def _vertices(geometry: Geometry, cell: int) -> Array:
    return geometry.nodes(np.array([cell]))[:, : geometry.vertices.shape[1], 0]


def _describe(geometry: Geometry, cell: int) -> str:
    return f"cell {cell} with vertices {_vertices(geometry, cell).T.squeeze().tolist()}"


def scrambled_groups(mesh: Any) -> str | None:
    """A warning, if scikit-fem's own `refined()` seems to have misplaced the groups.

    That method renumbers intervals and tetrahedra, but not their groups. Each of its ways to refine
    leaves a pattern in the numbers of the cells, and groups are doubted only where it is found.
    """
    # The package's own mesh classes compare equal to these two, so `is` must tell them apart.
    of_intervals = type(mesh) is skfem.MeshLine1
    of_tetrahedra = type(mesh) is skfem.MeshTet1
    if not (of_intervals or of_tetrahedra) or not (mesh.subdomains or mesh.boundaries):
        return None
    if of_intervals and mesh.subdomains and _subdomains_repeat_in_halves(mesh):
        return (
            "The subdomains of this mesh repeat in its two halves, as they do when scikit-fem's "
            "refined() scrambles them on intervals. Use refine(mesh), which keeps them."
        )
    first, second = _bisected_intervals(mesh) if of_intervals else _bisected_tetrahedra(mesh)
    if not len(first):
        return None
    covered = np.zeros(mesh.nelements, bool)
    for group in (mesh.subdomains or {}).values():
        covered[members(group)] = True
    # Second halves get new numbers, which no subdomain from before the refinement can hold.
    stale_subdomains = covered[first].any() and not covered[second].any()
    if stale_subdomains or (of_tetrahedra and _a_boundary_is_partly_inside(mesh)):
        return (
            "The groups of this mesh seem to date from before scikit-fem's refined(cells), which "
            "leaves them on the wrong cells and facets. Use refine(mesh, cells), which keeps them."
        )
    return None


def _a_boundary_is_partly_inside(mesh: Any) -> bool:
    interior = (mesh.f2t[1, members(group)] >= 0 for group in (mesh.boundaries or {}).values())
    return any(inside.any() and not inside.all() for inside in interior)


def _subdomains_repeat_in_halves(mesh: Any) -> bool:
    """Whether the intervals and subdomains are as scikit-fem's uniform refinement leaves them.

    That numbers the halves of cell i of n as 2i and 2i + 1, but puts i and i + n into subdomains.
    """
    n = mesh.nelements // 2
    middles = mesh.nvertices - n + np.arange(n)
    ends_of_even = mesh.t[1, : 2 * n : 2]
    starts_of_odd = mesh.t[0, 1::2]
    if n < 2 or (ends_of_even != middles).any() or (starts_of_odd != middles).any():
        return False
    cells = np.arange(2 * n)
    masks = np.array([np.isin(cells, members(group)) for group in mesh.subdomains.values()])
    some_are_partial = bool((masks != masks[:, :1]).any())
    return some_are_partial and np.array_equal(masks[:, :n], masks[:, n:])


def _bisected_intervals(mesh: Any) -> tuple[Array, Array]:
    """The first and the second halves of the intervals that scikit-fem seems to have bisected.

    scikit-fem appends all first halves, then all second halves, and the vertices between them.
    """
    starts, ends = mesh.t
    none = np.zeros(0, int)
    last_first_half = np.flatnonzero(ends == starts[-1])
    if not len(last_first_half) or starts[-1] != mesh.nvertices - 1:
        return none, none
    count = mesh.nelements - 1 - last_first_half[0]
    second = np.arange(mesh.nelements - count, mesh.nelements)
    first = second - count
    if 2 * count > mesh.nelements or not np.array_equal(ends[first], starts[second]):
        return none, none
    return first, second


def _bisected_tetrahedra(mesh: Any) -> tuple[Array, Array]:
    """The first and the second halves of the tetrahedra that scikit-fem seems to have bisected.

    Halves have the vertices (d, a, c, m) and (c, b, d, m), where m lies midway between a and b.
    scikit-fem appends the second halves, so the last cell must be one.
    """
    t = mesh.t
    last_has_twin = (t[[0, 2, 3]] == t[[2, 0, 3], -1:]).all(axis=0).any()
    if not last_has_twin:
        return np.zeros(0, int), np.zeros(0, int)
    faces = np.vstack([np.sort(t[[0, 2]], axis=0), t[3]])  # c, d and m
    order = np.lexsort(faces)
    share_face = (faces[:, order[1:]] == faces[:, order[:-1]]).all(axis=0)
    first = order[:-1][share_face]
    second = order[1:][share_face]
    middles = 0.5 * (mesh.p[:, t[1, first]] + mesh.p[:, t[1, second]])
    halves = (mesh.p[:, t[3, first]] == middles).all(axis=0)
    halves &= t[0, first] == t[2, second]
    halves &= mesh.nelements - 1 in second[halves]
    return first[halves], second[halves]
