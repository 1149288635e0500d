"""Checks that the cells of a mesh fill a body once: none flat or folded, no seam left open."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from skfem.quadrature import get_quadrature

from .._base.checks import EPS, Array
from .._base.errors import InputError

# A gap narrower than this share of a cell's thickness counts as contact.
CONTACT_GAP = 1e-5
_CELLS_TRIED = 8
_CHUNK = 20_000
_REMESH = "Mend the geometry there, and mesh it again."


class Geometry:
    """The centres of a mesh's cells and the planes of its facets, in units of its size."""

    def __init__(self, mesh: Any) -> None:
        self._mesh = mesh
        self._corner = mesh.doflocs.min(axis=1)
        self._size = np.ptp(mesh.doflocs, axis=1).max() or 1.0
        self._points = (mesh.doflocs.T - self._corner) / self._size
        self._centres: Array = self._points[mesh.t].mean(axis=0)
        corners = self._points[mesh.facets]
        self._facet_centres: Array = corners.mean(axis=0)
        self._normals = _normals(corners)
        # How far each cell's centre lies behind each of its facets, along that facet's normal.
        self._depths = np.array([self._behind(facets, self._centres) for facets in mesh.t2f])
        self._cells_at = np.bincount(mesh.t2f.ravel())

    def check_cells(self) -> None:
        flat, twisted = self._bad_cells()
        self._refuse(self._centres[flat], "a cell has no length, area or volume", _REMESH)
        self._refuse(
            self._centres[twisted],
            "a cell is twisted or turned inside out",
            "Refine the mesh there; for curved cells, set Mesh.HighOrderOptimize = 1 in Gmsh.",
        )
        sides = np.bincount(self._mesh.t2f.ravel(), np.sign(self._depths).ravel())
        folded = (self._cells_at > 2) | (np.abs(sides) > 1)
        self._refuse(self._facet_centres[folded], "cells overlap", _REMESH)

    def open_seam(self) -> str | None:
        """A place where the boundary has a cell on its outer side as well, if there is one."""
        side, owners = np.nonzero(self._cells_at[self._mesh.t2f] == 1)
        facets = self._mesh.t2f[side, owners]
        step = CONTACT_GAP * self._depths[side, owners]
        outside = self._facet_centres[facets] + step[:, None] * self._normals[facets]
        for probes, cells in self._searches(owners):
            tree = cKDTree(self._centres[cells], balanced_tree=False, compact_nodes=False)
            ranks = range(1, min(_CELLS_TRIED, len(cells)) + 1)
            for start in range(0, len(probes), _CHUNK):
                points = outside[probes[start : start + _CHUNK]]
                near = cells[tree.query(points, ranks)[1]].ravel()
                points = np.repeat(points, len(ranks), axis=0)
                for facets, depths in zip(self._mesh.t2f, self._depths, strict=True):
                    within = self._behind(facets[near], points) * depths[near] >= 0
                    points, near = points[within], near[within]
                if len(points):
                    return self._place(points[0])
        return None

    def _searches(self, owners: Array) -> Iterator[tuple[Array, Array]]:
        """Boundary facets, and the cells among which to look for their neighbours."""
        yield np.arange(len(owners)), np.unique(owners)
        # A fine body's own cells would hide a coarse neighbour, so set bodies against each other.
        # Any two differ in some bit of their labels.
        t = self._mesh.t
        links = (np.ones(t[1:].size, bool), (np.tile(t[0], len(t) - 1), t[1:].ravel()))
        count, labels = connected_components(coo_matrix(links, (t.max() + 1,) * 2), directed=False)
        for bit in range(int(count - 1).bit_length()):
            chosen = (labels[t[0]] >> bit) % 2 == 1
            yield np.flatnonzero(chosen[owners]), np.flatnonzero(~chosen)
            yield np.flatnonzero(~chosen[owners]), np.flatnonzero(chosen)

    def _behind(self, facets: Array, points: Array) -> Array:
        offsets = self._facet_centres[facets] - points
        distances: Array = np.einsum("ij,ij->i", offsets, self._normals[facets])
        return distances

    def _bad_cells(self) -> tuple[Array, Array]:
        """The cells whose Jacobian vanishes, and those in which it changes sign."""
        mesh, element = self._mesh, self._mesh.elem()
        nodes = mesh.t if len(element.doflocs) == len(mesh.t) else mesh.dofs.element_dofs
        samples = get_quadrature(mesh.refdom, 4)[0][:, : 1 if mesh.affine else None]
        gradients = np.array([element.lbasis(samples, i)[1] for i in range(len(nodes))])
        flat, twisted = [], []
        for start in range(0, nodes.shape[1], _CHUNK):
            x = self._points[nodes[:, start : start + _CHUNK]]
            x = x - x[0]
            x /= np.abs(x).max(axis=(0, 2))[:, None]
            jacobians = _determinant(np.einsum("ncx,nrq->xrqc", x, gradients, optimize=True))
            flat.append(~(np.abs(jacobians).max(axis=0) > 16 * EPS))
            twisted.append(jacobians.min(axis=0) * jacobians.max(axis=0) <= 0)
        repeats = (np.diff(np.sort(mesh.t, axis=0), axis=0) == 0).any(axis=0)
        flat_cells = np.concatenate(flat)
        self._refuse(
            self._centres[repeats & ~flat_cells],
            "a cell is collapsed, with one vertex in two corners",
            "Mesh it with triangles or tetrahedra.",
        )
        return flat_cells, np.concatenate(twisted)

    def _refuse(self, places: Array, fault: str, remedy: str) -> None:
        if len(places):
            others = f" and in {len(places) - 1:,} more places" if len(places) > 1 else ""
            raise InputError(f"{fault}, near {self._place(places[0])}{others}. {remedy}")

    def _place(self, point: Array) -> str:
        return f"({', '.join(f'{x:.5g}' for x in self._corner + self._size * point)})"


def _normals(corners: Array) -> Array:
    if len(corners) == 1:
        return np.ones(corners.shape[1:])
    if len(corners) == 2:
        normals = (corners[1] - corners[0])[:, ::-1] * [1, -1]
    else:
        normals = np.cross(corners[2] - corners[0], corners[-1] - corners[1])
    unit: Array = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    return unit


def _determinant(a: Array) -> Array:
    """Over the first two axes, by cofactors: far faster than LAPACK on many small matrices."""
    if len(a) == 1:
        return np.asarray(a[0, 0])
    minors = (_determinant(np.delete(a[1:], j, axis=1)) for j in range(len(a)))
    return np.asarray(sum((-1) ** j * a[0, j] * minor for j, minor in enumerate(minors)))
