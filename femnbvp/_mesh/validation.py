"""Refuse meshes on which a solution would be meaningless."""

import reprlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import skfem

from .._base.checks import Array
from .._base.errors import InputError
from .mapping import Geometry, determinant
from .reference import LAGRANGE

# A cell is flat if its measure is below this fraction of the product of its edges.
FLAT = 1e-14
_CELLS_AT_ONCE = 1 << 14


def check_mesh(mesh: Any) -> None:
    """Raise an `InputError` unless `mesh` is a scikit-fem mesh of proper, disjoint cells."""
    if not isinstance(mesh, skfem.Mesh) or mesh.refdom not in LAGRANGE:
        raise InputError(
            "mesh must be a scikit-fem mesh, such as UnitSquareMesh(8, 8) or "
            f"read_mesh('part.msh') returns; got {reprlib.repr(mesh)}."
        )
    _check_arrays(mesh)
    geometry = Geometry(mesh)
    signs = _orientations(geometry)
    if not signs.all():
        bad = np.flatnonzero(signs == 0)
        raise InputError(
            f"Cells must not be flat or folded, but {len(bad):,} of {len(signs):,} are. The first "
            f"is {_describe(geometry, bad[0])}. Remove repeated points, or mesh that place again."
        )
    if overlap := _overlap(mesh, signs):
        first, second = (_describe(geometry, cell) for cell in overlap)
        remedy = (
            "Sort the points given to MeshLine."
            if geometry.dim == 1
            else "Remove repeated cells, or move the points less."
        )
        raise InputError(f"Cells must not overlap, but {first} overlaps {second}. {remedy}")


def _describe(geometry: Geometry, cell: int) -> str:
    vertices = geometry.nodes(np.array([cell]))[:, : geometry.vertices.shape[1], 0]
    return f"cell {cell} with vertices {vertices.T.squeeze().tolist()}"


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


def _orientations(geometry: Geometry) -> Array:
    """The sign of each cell's Jacobian, or 0 where it vanishes or changes."""
    # Short of the nodes themselves, where a straight angle is harmless.
    inner = geometry.centre + 0.8 * (geometry.element.doflocs.T - geometry.centre)
    samples = geometry.centre if geometry.affine else inner
    extent = np.ptp(geometry.points, axis=1)
    unit = np.where(extent > 0, extent, 1.0)[:, None, None]
    signs = []
    for start in range(0, geometry.cells.shape[1], _CELLS_AT_ONCE):
        nodes = geometry.nodes(slice(start, start + _CELLS_AT_ONCE))
        votes = np.zeros(nodes.shape[2])
        for X in samples.T:
            jacobian = geometry.linearised(nodes, X[:, None])[1] / unit
            measure = determinant(jacobian)
            edges = np.abs(jacobian).max(axis=0).prod(axis=0)
            votes += np.sign(measure) * (np.abs(measure) > FLAT * edges)
        signs.append(np.trunc(votes / samples.shape[1]))
    return np.concatenate(signs)


def _overlap(mesh: Any, signs: Array) -> tuple[int, int] | None:
    """Two cells that lie on the same side of a facet that they share."""
    if mesh.elem.nodal_dofs == 0:  # periodic: different facets may have the same vertices
        return None
    keys = np.concatenate(list(_side_keys(mesh, signs > 0)))
    ordered = np.sort(keys)
    for key in ordered[1:][ordered[1:] == ordered[:-1]]:
        facets, cells = np.divmod(np.flatnonzero(keys == key)[:2], len(signs))
        first, second = (
            set(mesh.t[mesh.refdom.facets[facet], cell])
            for facet, cell in zip(facets, cells, strict=True)
        )
        if first == second:
            return int(cells[0]), int(cells[1])
    return None


def _side_keys(mesh: Any, positive: Array) -> Iterator[Array]:
    """For each local facet, a hash of its vertices whose sign tells the side the cell is on.

    Sorting these takes a small part of the time that scikit-fem needs to list the facets.
    """
    reference, dim = mesh.refdom, mesh.dim()
    labels = np.random.default_rng(0).integers(-(2**63), 2**63, (2, mesh.nvertices))
    a, b = labels.take(mesh.t, axis=1)
    for facet, normal in zip(reference.facets, reference.normals, strict=True):
        if dim == 1:
            key = a[facet[0]]
        else:
            edges = zip(facet, np.roll(facet, -1), strict=True) if dim == 3 else [facet]
            key = sum(a[i] * b[j] - a[j] * b[i] for i, j in edges)
        tangents = reference.p[:, facet[1:dim]] - reference.p[:, facet[:1]]
        outward = np.linalg.det(np.column_stack([normal, tangents])) > 0
        yield np.where(positive == outward, key, -key)
