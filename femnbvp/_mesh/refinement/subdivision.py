"""A division of cells into smaller ones, and the mesh of those with the groups and the shape."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from skfem.generic_utils import OrientedBoundary

from ..._base.checks import EPS, Array
from ..checked import is_checked, mark_checked
from ..groups import members
from ..mapping import Geometry, reference_table
from ..reference import LAGRANGE

SMALLEST = 1e6 * EPS  # derived: of a cell's coordinates, which then give its shape to six digits


@dataclass(frozen=True, eq=False)
class Subdivision:
    """Children of a mesh's cells. The mesh's vertices keep their numbers."""

    cells: Array  # (corners, n): their vertices
    parents: Array  # (n,)
    X: Array  # (dim, corners, n): where their vertices are in the parent's reference cell

    def sorted(self) -> "Subdivision":
        """The same simplices, with their vertices in ascending order."""
        return self.permuted(np.argsort(self.cells, axis=0))

    def permuted(self, corners: Array) -> "Subdivision":
        return Subdivision(
            np.take_along_axis(self.cells, corners, axis=0),
            self.parents,
            np.take_along_axis(self.X, corners[None], axis=1),
        )


def subdivided(mesh: Any, subdivision: Subdivision, kind: Any = None) -> Any:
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


def _nodes(mesh: Any, finer: Any, subdivision: Subdivision) -> Array:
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


def _boundaries(mesh: Any, finer: Any, subdivision: Subdivision) -> dict[Any, Array]:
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
