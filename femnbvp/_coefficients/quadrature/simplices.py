"""Simplices inside reference cells, as arrays of corners (count, k + 1, dim), and their points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations, permutations, product
from typing import Any

import numpy as np
from skfem.refdom import RefWedge

from ..._base.checks import Array
from ..._mesh.quadrature import Points, reference_table

# An interval is split in eight at once, since a level costs more than its samples there.
LINE_LEVELS = 3  # tuned


@dataclass(frozen=True, eq=False)
class Scattered(Points):
    """Points that differ from one row to the next: X has shape (dim, n, q). They only have `x`."""

    @classmethod
    def within(cls, mesh: Any, cells: Array, X: Array) -> Scattered:
        """From reference points of shape (n, q, dim)."""
        return cls(mesh, cells, X.transpose(2, 0, 1), np.zeros(X.shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cells), self.X.shape[2]

    def subset(self, chosen: Array) -> Points:
        return replace(self, cells=self.cells[chosen], X=self.X[:, chosen])

    @cached_property
    def x(self) -> Array:
        mesh = self.mesh
        if mesh.affine:
            nodes = mesh.doflocs[:, mesh.t[:, self.cells].T]
            axes = (nodes[..., 1:] - nodes[..., :1]).swapaxes(0, 1)
            return np.asarray(nodes[..., :1] + (axes @ self.X.swapaxes(0, 1)).swapaxes(0, 1))
        nodes = mesh.doflocs[:, mesh.dofs.element_dofs[:, self.cells]]
        element, X = mesh.elem(), self.X.reshape(len(self.X), -1)
        table = reference_table(element, X, nodes.shape[1])[0].reshape(-1, *self.shape)
        return np.asarray(
            nodes[:, 0, :, None] + np.einsum("din,inq->dnq", nodes - nodes[:, :1], table)
        )


def vertices(refdom: Any, side: int | None) -> Array:
    """Those of a reference cell or of one of its sides, of shape (count, dim)."""
    # A prism's ends repeat one.
    chosen = slice(None) if side is None else list(dict.fromkeys(refdom.facets[side]))
    return np.asarray(refdom.p.T[chosen], float)


@cache
def decomposition(refdom: Any, side: int | None) -> Array:
    """Simplices of equal size that fill a reference cell, or one of its sides."""
    corners, k = vertices(refdom, side), refdom.dim() - (side is not None)
    if len(corners) == k + 1:
        return corners[None]
    if refdom is RefWedge and side is None:
        triangle = np.eye(3)[:, 1:]
        return np.array([[[*triangle[i], j] for i, j in path] for path in _staircases(3, 2)])
    if side is None:
        return _kuhn(k)
    return np.asarray(corners[0] + _kuhn(k) @ (corners[[1, -1]] - corners[0]))


def subdivided(corners: Array) -> tuple[Array, Array, Array]:
    """The parent, the corners and the share in its parent of each of equal children."""
    children = _children(corners.shape[1] - 1)
    parents = np.arange(len(corners)).repeat(len(children))
    parts = (children @ corners[:, None]).reshape(-1, *corners.shape[1:])
    return parents, parts, np.full(len(parents), 1 / len(children))


def cut(corners: Array, above: Array, crossings: Array) -> tuple[Array, Array, Array]:
    """The same for the parts on both sides of a plane, which has some corners `above` it.

    `crossings[n, a, b]` is the fraction of the way from corner a to b at which it lies.
    """
    size = corners.shape[1]
    identity, patterns = np.eye(size), above @ (1 << np.arange(size))
    parents, weights = [], []
    for pattern in np.unique(patterns):
        some = np.flatnonzero(patterns == pattern)
        # Either side is the product of two simplices: its own corners, and where their edges end.
        for own in (above[some[0]], ~above[some[0]]):
            near, far = np.flatnonzero(own), np.flatnonzero(~own)
            for path in _staircases(len(near), len(far) + 1):
                starts = [near[i] for i, _ in path]
                ends = [far[j - 1] if j else near[i] for i, j in path]
                fractions = crossings[some][:, starts, ends, None]
                weights.append(identity[starts] + fractions * (identity[ends] - identity[starts]))
                parents.append(some)
    parent, barycentric = np.concatenate(parents), np.concatenate(weights)
    shares = np.abs(np.linalg.det(barycentric))
    kept = shares > 0
    return parent[kept], (barycentric @ corners[parent])[kept], shares[kept]


def shrunk(points: Array, centre: Array, margin: float | Array) -> Array:
    return np.asarray(points + margin * (centre - points))


@cache
def _kuhn(k: int) -> Array:
    """The k! simplices of the unit cube, each a path along its edges."""
    steps = [np.eye(k)[list(order)] for order in permutations(range(k))]
    return np.array([np.vstack([np.zeros(k), np.cumsum(s, axis=0)]) for s in steps])


@cache
def _children(k: int) -> Array:
    """The barycentric corners of Freudenthal's subdivision (Ann. of Math. 43, 1942)."""
    n = 2**LINE_LEVELS if k == 1 else 2
    grid = np.concatenate([(_kuhn(k) + offset) / n for offset in product(range(n), repeat=k)])
    barycentric = -np.diff(grid, prepend=1.0, append=0.0)
    inside = barycentric[(barycentric >= 0).all(axis=(1, 2))]
    return np.asarray(inside)


@cache
def _staircases(rows: int, columns: int) -> list[list[tuple[int, int]]]:
    """The monotone paths across a grid, which triangulate a product of two simplices."""
    steps = rows + columns - 2
    paths = []
    for down in combinations(range(steps), rows - 1):
        descents = [sum(step < done for step in down) for done in range(steps + 1)]
        paths.append([(i, done - i) for done, i in enumerate(descents)])
    return paths
