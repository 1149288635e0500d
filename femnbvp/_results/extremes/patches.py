"""A region as polynomial patches, and the matrices from dofs to their Bernstein coefficients."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.refdom import RefHex, RefLine, RefQuad, RefTet, RefTri, RefWedge

from ..._base.checks import EPS, Array
from ..._coefficients.regions import Region
from ..._fem.elements import degree_of, parts
from ..._fem.evaluation import sampling_matrix
from ..._fem.space import Space
from ..._mesh.mapping import Geometry
from ..._mesh.reference import LAGRANGE, side_corners
from .bernstein import Bernstein, bernstein

# Each cell, and each facet by its number of corners, as a product of simplices.
CELLS = {
    RefLine: (1,),
    RefTri: (2,),
    RefTet: (3,),
    RefQuad: (1, 1),
    RefWedge: (2, 1),
    RefHex: (1, 1, 1),
}
FACETS = {1: (), 2: (1,), 3: (2,), 4: (1, 1)}


@dataclass(frozen=True, eq=False)
class Patches:
    """Polynomials of one kind. The matrix takes dofs to their coefficients, patch after patch."""

    basis: Bernstein
    matrix: Any


def patches_of(region: Region, component: int, *, clustered: bool) -> Iterator[Patches]:
    """The patches of one component. If `clustered`, runs of them lie close together."""
    space = region.space
    mesh = space.mesh
    degree = _degree(space)
    for side, cells, _ in region.parts():
        if type(space.element) is LAGRANGE[mesh.refdom][0]:
            yield _vertex_patches(space, side, cells, clustered)
            continue
        basis, X = _reference(mesh.refdom, side, degree)
        if clustered:
            cells = cells[_clusters(Geometry(mesh).nodes(cells).mean(axis=1))]
        yield Patches(basis, _coefficient_matrix(space, component, cells, basis, X))


def _vertex_patches(space: Space, side: int | None, cells: Array, clustered: bool) -> Patches:
    """One point for each dof, since a function of degree 1 has its extremes at vertices."""
    local = slice(None) if side is None else space.mesh.refdom.facets[side]
    dofs = np.flatnonzero(np.bincount(space.dofs.element_dofs[local][:, cells].ravel()))
    if clustered:
        dofs = dofs[_clusters(space.doflocs[:, dofs])]
    entries = (np.ones(len(dofs)), dofs, np.arange(len(dofs) + 1))
    return Patches(bernstein((), 1), sparse.csr_matrix(entries, (len(dofs), space.size)))


def _coefficient_matrix(
    space: Space, component: int, cells: Array, basis: Bernstein, X: Array
) -> Any:
    """The matrix from dofs to the coefficients on the cells. `X` are the points of the basis."""
    count = len(cells) * basis.size
    if type(space.element).gbasis is not skfem.ElementH1.gbasis:
        values = sampling_matrix(space.dofs, cells.repeat(basis.size), np.tile(X, len(cells)))
        change = sparse.kron(sparse.identity(len(cells)), basis.from_values, format="csr")
        return change @ values[component * count : (component + 1) * count]
    # For an element that is mapped plainly, one small matrix serves every cell.
    dofs = space.dofs.element_dofs[:, cells].T
    table = [space.element.lbasis(X, i)[0] + np.zeros(basis.size) for i in range(dofs.shape[1])]
    local = basis.from_values @ np.transpose(table)
    rows, columns = np.nonzero(np.abs(local) > 1e3 * EPS)  # The other entries are rounding.
    row_lengths = np.tile(np.bincount(rows, minlength=basis.size), len(cells))
    row_starts = np.append(0, row_lengths.cumsum())
    entries = (np.tile(local[rows, columns], len(cells)), dofs[:, columns].ravel(), row_starts)
    return sparse.csr_matrix(entries, (count, space.size))


def _degree(space: Space) -> int:
    """A degree in each factor of the cell that holds the element's functions."""
    refdom = space.mesh.refdom
    # The total degree that other elements declare may all lie in one direction.
    degrees = [
        degree_of(part) if type(part) in LAGRANGE[refdom] else getattr(part, "p", part.maxdeg)
        for part in parts(space.element)
    ]
    return min(int(max(1, *degrees)), space.degree + 3)


def _reference(refdom: Any, side: int | None, degree: int) -> tuple[Bernstein, Array]:
    """The basis on a cell or on one of its sides, and its points in the reference cell."""
    if side is None:
        basis = bernstein(CELLS[refdom], degree)
        return basis, basis.points.T
    corners = side_corners(refdom, side)
    basis = bernstein(FACETS[corners.shape[1]], degree)
    # The edges from the first corner to its two neighbours span the side.
    spanning = corners[:, [1, -1][: basis.dim]] - corners[:, :1]
    return basis, corners[:, :1] + spanning @ basis.points.T


def _clusters(points: Array) -> Array:
    """An order of points (dim, n) in which neighbours are close."""
    from scipy.spatial import cKDTree

    return cKDTree(points.T, balanced_tree=False).indices
