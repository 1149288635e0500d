"""A division of cells into smaller ones, and the mesh of those with the groups and the shape."""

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
from .reference import LAGRANGE

# The children that hold no vertex of their parent. A pair of its vertices stands for their middle.
_INNER = {
    RefTri: [[(0, 1), (1, 2), (0, 2)]],
    RefWedge: [
        [(0, 1), (1, 2), (0, 2), (0, 4), (1, 5), (0, 5)],
        [(0, 4), (1, 5), (0, 5), (3, 4), (4, 5), (3, 5)],
    ],
}
_DIAGONALS = [((0, 2), (1, 3)), ((1, 2), (0, 3)), ((0, 1), (2, 3))]


def halved(mesh: Any) -> ChildCells:
    """2, 4 or 8 children for each cell."""
    X, numbers = _halving_nodes(mesh)
    choices = [
        np.array(
            [(X[:, None] == child[..., None]).all(axis=0).argmax(axis=1) for child in children]
        )
        for children in _children(mesh.refdom)
    ]
    # For each child and corner, in each cell, the local node.
    local = np.stack(choices, axis=2)[..., _shortest_diagonals(mesh)]
    parents = np.broadcast_to(np.arange(mesh.nelements), local[:, 0].shape)
    order: Any = "F" if mesh.refdom is RefLine else "C"
    local = np.array([corner.ravel(order) for corner in local.swapaxes(0, 1)])
    parents = parents.ravel(order)
    subdivision = ChildCells(numbers[local, parents], parents, X[:, local])
    return subdivision.sorted() if mesh.refdom is RefTri else subdivision


def _halving_nodes(mesh: Any) -> tuple[Array, Array]:
    """The children's vertices in the reference cell `(dim, nodes)`, and their numbers in each."""
    reference = mesh.refdom
    kinds = [([[corner] for corner in range(reference.nnodes)], mesh.t)]
    if mesh.dim() == 3:
        kinds.append((reference.edges, mesh.t2e))
    split = [i for i, side in enumerate(reference.facets) if len(set(side)) in (2, 4)]
    if split:
        _, numbers = np.unique(mesh.t2f[split], return_inverse=True)
        kinds.append(([reference.facets[i] for i in split], numbers.reshape(len(split), -1)))
    if reference.nnodes == 2 ** mesh.dim():
        kinds.append(([list(range(reference.nnodes))], np.arange(mesh.nelements)[None]))
    starts = np.cumsum([0] + [numbers.max() + 1 for _, numbers in kinds])
    X = np.array([reference.p[:, corners].mean(axis=1) for local, _ in kinds for corners in local])
    return X.T, np.vstack([n + start for (_, n), start in zip(kinds, starts, strict=False)])


@cache
def _children(reference: Any) -> list[Array]:
    """For each way to divide the reference cell, the vertices `(children, dim, corners)`."""
    p = reference.p
    outer = [(p + p[:, [corner]]) / 2 for corner in range(reference.nnodes)]
    ways = [_INNER.get(reference, [])]
    if reference is RefTet:
        ways = [
            [[*axis, a, b] for a in _DIAGONALS[i - 1] for b in _DIAGONALS[i - 2]]
            for i, axis in enumerate(_DIAGONALS)
        ]
    return [np.array(outer + [p[:, child].mean(axis=2) for child in inner]) for inner in ways]


def _shortest_diagonals(mesh: Any) -> Array:
    if mesh.refdom is not RefTet:
        return np.zeros(mesh.nelements, int)
    nodes = Geometry(mesh).nodes()[:, :4]
    diagonals = (
        nodes[:, a] - nodes[:, c] + nodes[:, b] - nodes[:, d] for (a, b), (c, d) in _DIAGONALS
    )
    return np.asarray(np.argmin([(x**2).sum(axis=0) for x in diagonals], axis=0))


SMALLEST = 1e6 * EPS  # derived: of a cell's coordinates, which then give its shape to six digits


@dataclass(frozen=True, eq=False)
class ChildCells:
    """Children of a mesh's cells. The mesh's vertices keep their numbers."""

    cells: Array  # (corners, n): their vertices
    parents: Array  # (n,)
    X: Array  # (dim, corners, n): where their vertices are in the parent's reference cell

    def sorted(self) -> ChildCells:
        """The same simplices, with their vertices in ascending order."""
        return self.permuted(np.argsort(self.cells, axis=0))

    def permuted(self, corners: Array) -> ChildCells:
        return ChildCells(
            np.take_along_axis(self.cells, corners, axis=0),
            self.parents,
            np.take_along_axis(self.X, corners[None], axis=1),
        )


def subdivided(mesh: Any, subdivision: ChildCells, kind: Any = None) -> Any:
    """The mesh of the children, of the class `kind` or else that of `mesh`.

    Its nodes lie where the parents' maps put them, so it fills the same body, curved or not.
    Triangles must be `sorted`.
    """
    finer = (kind or type(mesh))(mesh.doflocs, subdivision.cells)
    finer.doflocs = _nodes(mesh, finer, subdivision)
    if mesh.subdomains is not None:
        finer._subdomains = {
            name: _descendants(members(cells), subdivision.parents, mesh.nelements)
            for name, cells in mesh.subdomains.items()
        }
    if mesh.boundaries is not None:
        finer._boundaries = _boundaries(mesh, finer, subdivision)
    # Cells of another kind may cut a shared face in two ways.
    if kind is None and is_checked(mesh) and not near_rounding(finer).any():
        mark_checked(finer)
    return finer


def near_rounding(mesh: Any) -> Array:
    """The cells so small that the rounding of their coordinates begins to change their shapes."""
    nodes = Geometry(mesh).nodes()
    return np.asarray(
        np.ptp(nodes, axis=1).max(axis=0) < SMALLEST * np.abs(nodes[:, 0]).max(axis=0)
    )


def _nodes(mesh: Any, finer: Any, subdivision: ChildCells) -> Array:
    geometry, new = Geometry(mesh), Geometry(finer)
    uses = np.empty(new.cells.max() + 1, int)
    uses[new.cells.ravel()] = np.arange(new.cells.size)
    local, children = np.divmod(uses, finer.nelements)
    linear = LAGRANGE[finer.refdom][0]()
    shares, _ = reference_table(linear, new.element.doflocs.T, finer.refdom.nnodes)
    X = (subdivision.X[..., children] * shares[:, local]).sum(axis=1)
    weights = np.array([geometry.element.lbasis(X, i)[0] for i in range(len(geometry.cells))])
    nodes = geometry.nodes(subdivision.parents[children])
    # Measured from the nearest node, old nodes stay exactly, and so does a side such as x = 0.3.
    nearest = nodes[:, weights.argmax(axis=0), np.arange(len(uses))]
    return np.ascontiguousarray(nearest + ((nodes - nearest[:, None]) * weights).sum(axis=1))


def _descendants(group: Array, parents: Array, count: int) -> Array:
    chosen = np.zeros(count, bool)
    chosen[group] = True
    return np.flatnonzero(chosen[parents]).astype(np.int32)


def _boundaries(mesh: Any, finer: Any, subdivision: ChildCells) -> dict[Any, Array]:
    groups = {name: members(facets) for name, facets in mesh.boundaries.items()}
    named = np.zeros(mesh.nfacets, bool)
    named[np.concatenate([np.zeros(0, int), *groups.values()])] = True
    children = np.flatnonzero(named[mesh.t2f].any(axis=0)[subdivision.parents])
    # Reference coordinates are dyadic fractions, so these comparisons are exact.
    normals = mesh.refdom.normals
    offsets = (normals @ mesh.refdom.p).max(axis=1)
    on_side = np.tensordot(normals, subdivision.X[..., children], 1) == offsets[:, None, None]
    old, new, which = np.nonzero(on_side[:, np.array(finer.refdom.facets)].all(axis=2))
    facets, first = np.unique(finer.t2f[new, children[which]], return_index=True)
    origins = mesh.t2f[old, subdivision.parents[children[which]]][first]

    boundaries = {}
    for name, group in groups.items():
        pieces = _descendants(group, origins, mesh.nfacets)
        boundaries[name] = found = facets[pieces].astype(np.int32)
        if (orientation := getattr(mesh.boundaries[name], "ori", None)) is not None:
            inner = np.empty(mesh.nfacets, int)
            inner[group] = mesh.f2t[orientation, group]
            turned = subdivision.parents[finer.f2t[0, found]] != inner[origins[pieces]]
            boundaries[name] = OrientedBoundary(found, turned)
    return boundaries
