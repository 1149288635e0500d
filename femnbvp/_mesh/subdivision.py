"""Finer meshes, which keep the groups and the shape of the coarse one, and uniform refinement.

`halved` or `bisection.bisected` says how the cells are divided, and `subdivided` makes the mesh.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from skfem.generic_utils import OrientedBoundary
from skfem.refdom import RefLine, RefTet, RefTri, RefWedge

from .._base.checks import EPS, Array
from .groups import members
from .mapping import Geometry, reference_table
from .notes import is_checked, mark_checked
from .reference import LAGRANGE, side_offsets

# The children of a halved cell that hold none of its vertices. Each of their corners is given as
# the two vertices of the parent that it lies midway between.
_INNER_CHILDREN = {
    RefTri: [[(0, 1), (1, 2), (0, 2)]],
    RefWedge: [
        [(0, 1), (1, 2), (0, 2), (0, 4), (1, 5), (0, 5)],
        [(0, 4), (1, 5), (0, 5), (3, 4), (4, 5), (3, 5)],
    ],
}
# The diagonals of the octahedron inside a tetrahedron. Each joins the middles of opposite edges.
_DIAGONALS = [((0, 2), (1, 3)), ((1, 2), (0, 3)), ((0, 1), (2, 3))]


@dataclass(frozen=True, eq=False)
class ChildCells:
    """The cells into which those of a mesh are divided. The mesh's vertices keep their numbers."""

    cells: Array  # (corners, n): their vertices
    parents: Array  # (n,)
    X: Array  # (dim, corners, n): where their vertices are in the parent's reference cell

    def permuted(self, corners: Array) -> ChildCells:
        """The same cells, each with its corners in the order that `corners` gives for it."""
        return ChildCells(
            np.take_along_axis(self.cells, corners, axis=0),
            self.parents,
            np.take_along_axis(self.X, corners[None], axis=1),
        )


def subdivided(mesh: Any, children: ChildCells, kind: Any = None) -> Any:
    """The mesh of the children, of the class `kind` or else that of `mesh`.

    Its nodes lie where the parents' maps put them, so it fills the same body, curved or not.
    Triangles must list their vertices in ascending order, or scikit-fem would reorder them.
    """
    finer = (kind or type(mesh))(mesh.doflocs, children.cells)
    finer.doflocs = _node_positions(mesh, finer, children)
    if mesh.subdomains is not None:
        finer._subdomains = {
            name: _descendants(members(cells), children.parents, mesh.nelements)
            for name, cells in mesh.subdomains.items()
        }
    if mesh.boundaries is not None:
        finer._boundaries = _finer_boundaries(mesh, finer, children)
    # Cells of another kind still need their check, since they may cut a shared face in two ways.
    if kind is None and is_checked(mesh) and not near_rounding(finer).any():
        mark_checked(finer)
    return finer


def near_rounding(mesh: Any) -> Array:
    """Which cells are so small that their coordinates give their shape to under six digits."""
    nodes = Geometry(mesh).nodes()
    sizes = np.ptp(nodes, axis=1).max(axis=0)
    rounding = EPS * np.abs(nodes[:, 0]).max(axis=0)
    return sizes < 1e6 * rounding


def _node_positions(mesh: Any, finer: Any, children: ChildCells) -> Array:
    """The coordinates `(dim, nodes)` of the finer mesh's nodes, by the maps of their parents."""
    coarse = Geometry(mesh)
    fine = Geometry(finer)
    # Each node is placed through one child that has it, in which it has the number `local`.
    last_use = np.empty(fine.cells.max() + 1, int)
    last_use[fine.cells.ravel()] = np.arange(fine.cells.size)
    local, child = np.divmod(last_use, finer.nelements)

    linear = LAGRANGE[finer.refdom][0]()
    corner_weights, _ = reference_table(linear, fine.element.doflocs.T, finer.refdom.nnodes)
    X = (children.X[..., child] * corner_weights[:, local]).sum(axis=1)
    weights = np.array([coarse.element.lbasis(X, i)[0] for i in range(len(coarse.cells))])
    nodes = coarse.nodes(children.parents[child])
    # Measured from the nearest node, old nodes stay exactly, and so does a side such as x = 0.3.
    nearest = nodes[:, weights.argmax(axis=0), np.arange(len(child))]
    return np.ascontiguousarray(nearest + ((nodes - nearest[:, None]) * weights).sum(axis=1))


def _descendants(group: Array, parents: Array, parent_count: int) -> Array:
    """The indices of the `parents` that are in `group`."""
    in_group = np.zeros(parent_count, bool)
    in_group[group] = True
    return np.flatnonzero(in_group[parents]).astype(np.int32)


def _finer_boundaries(mesh: Any, finer: Any, children: ChildCells) -> dict[Any, Array]:
    groups = {name: members(facets) for name, facets in mesh.boundaries.items()}
    named = np.zeros(mesh.nfacets, bool)
    for group in groups.values():
        named[group] = True
    facets, parent_facets = _facets_within(named, mesh, finer, children)

    boundaries = {}
    for name, group in groups.items():
        chosen = _descendants(group, parent_facets, mesh.nfacets)
        pieces = facets[chosen].astype(np.int32)
        orientation = getattr(mesh.boundaries[name], "ori", None)
        if orientation is None:
            boundaries[name] = pieces
            continue
        # An oriented facet is seen from one of its cells, and its pieces from that cell's children.
        seen_from = np.empty(mesh.nfacets, int)
        seen_from[group] = mesh.f2t[orientation, group]
        from_second = children.parents[finer.f2t[0, pieces]] != seen_from[parent_facets[chosen]]
        boundaries[name] = OrientedBoundary(pieces, from_second)
    return boundaries


def _facets_within(named: Array, mesh: Any, finer: Any, children: ChildCells) -> tuple[Array, ...]:
    """Finer facets that lie within coarse ones, and those. All of the `named` ones are covered."""
    near = np.flatnonzero(named[mesh.t2f].any(axis=0)[children.parents])
    # Reference coordinates are dyadic fractions, so this comparison is exact.
    heights = np.tensordot(mesh.refdom.normals, children.X[..., near], 1)
    corner_on_side = heights == side_offsets(mesh.refdom)[..., None]
    side_on_side = corner_on_side[:, np.array(finer.refdom.facets)].all(axis=2)
    parent_side, child_side, index = np.nonzero(side_on_side)
    child = near[index]
    facets, first = np.unique(finer.t2f[child_side, child], return_index=True)
    return facets, mesh.t2f[parent_side, children.parents[child]][first]


def halved(mesh: Any) -> ChildCells:
    """Every cell halved along each of its edges, into 2, 4 or 8 children.

    Intervals, triangles, quadrilaterals and hexahedra get the cells and numbers that scikit-fem
    gives them. In a tetrahedron, the inner octahedron is cut along its shortest diagonal, which
    keeps the shapes bounded (Zhang, Houston J. Math. 21, 1995); scikit-fem leaves z out of that
    length.
    """
    X, numbers = _halving_nodes(mesh)

    def local_nodes(child: Array) -> Array:
        """The columns of X at the corners `(dim, corners)` of a child."""
        return (X[:, None] == child[..., None]).all(axis=0).argmax(axis=1)

    by_pattern = [[local_nodes(child) for child in pattern] for pattern in _patterns(mesh.refdom)]
    local = np.stack(by_pattern, axis=2)[..., _pattern_of_cells(mesh)]  # (children, corners, cells)
    parents = np.broadcast_to(np.arange(mesh.nelements), local[:, 0].shape)
    # scikit-fem lists an interval's two children together, and others by their place in the parent.
    order: Any = "F" if mesh.refdom is RefLine else "C"
    local = np.array([corner.ravel(order) for corner in local.swapaxes(0, 1)])
    parents = parents.ravel(order)
    children = ChildCells(numbers[local, parents], parents, X[:, local])
    if mesh.refdom is RefTri:
        return children.permuted(np.argsort(children.cells, axis=0))
    return children


def _halving_nodes(mesh: Any) -> tuple[Array, Array]:
    """The children's vertices: `(dim, nodes)` in the reference cell, and numbers `(nodes, cells)`.

    They are the cell's own vertices, and the centres of its edges, of its quadrilateral faces, and
    of the cell itself if that is an interval, a quadrilateral or a hexahedron.
    """
    refdom = mesh.refdom
    # Each entry gives the corners of some parts of the reference cell, and their numbers by cell.
    entities = [([[corner] for corner in range(refdom.nnodes)], mesh.t)]
    if mesh.dim() == 3:
        entities.append((refdom.edges, mesh.t2e))
    centred = [i for i, side in enumerate(refdom.facets) if len(set(side)) in (2, 4)]
    if centred:
        _, ranks = np.unique(mesh.t2f[centred], return_inverse=True)
        entities.append(([refdom.facets[i] for i in centred], ranks.reshape(len(centred), -1)))
    if refdom.nnodes == 2 ** mesh.dim():
        entities.append(([list(range(refdom.nnodes))], np.arange(mesh.nelements)[None]))

    centres = []
    numbers = []
    first_number = np.int64(0)
    for corner_sets, own_numbers in entities:
        centres += [refdom.p[:, corners].mean(axis=1) for corners in corner_sets]
        numbers.append(own_numbers + first_number)
        first_number += own_numbers.max() + 1
    return np.array(centres).T, np.vstack(numbers)


@cache
def _patterns(refdom: Any) -> list[Array]:
    """For each way to halve the reference cell, the vertices `(children, dim, corners)`."""
    p = refdom.p
    outer = [(p + p[:, [corner]]) / 2 for corner in range(refdom.nnodes)]
    ways = [_INNER_CHILDREN.get(refdom, [])]
    if refdom is RefTet:
        # Four children surround the chosen diagonal, each with one end of both other diagonals.
        ways = [
            [[*diagonal, a, b] for a in _DIAGONALS[i - 1] for b in _DIAGONALS[i - 2]]
            for i, diagonal in enumerate(_DIAGONALS)
        ]
    return [np.array(outer + [p[:, child].mean(axis=2) for child in inner]) for inner in ways]


def _pattern_of_cells(mesh: Any) -> Array:
    """Which of the `_patterns` each cell takes: a tetrahedron that of its shortest diagonal."""
    if mesh.refdom is not RefTet:
        return np.zeros(mesh.nelements, int)
    x = Geometry(mesh).nodes()[:, :4]
    diagonals = (x[:, a] - x[:, c] + x[:, b] - x[:, d] for (a, b), (c, d) in _DIAGONALS)
    return np.argmin([(diagonal**2).sum(axis=0) for diagonal in diagonals], axis=0)
