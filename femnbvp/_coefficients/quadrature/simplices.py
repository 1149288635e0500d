"""Simplices inside reference cells: their points, and how they are split or cut along a jump.

A set of k-simplices is an array of corners, of shape (count, k + 1, dim).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations, permutations, product
from typing import Any, NamedTuple

import numpy as np
from skfem.refdom import RefWedge

from ..._base.checks import Array
from ..._mesh.mapping import reference_table
from ..._mesh.quadrature import Points
from ..._mesh.reference import side_corners

# Probes lie this fraction of the way from a corner to the centre. So a jump that is nearer than
# this to a facet counts as lying on it.
PROBE_MARGIN = 1e-6

# From the positions of some simplices, and reference points (n, q, dim) in them, to real values.
Evaluate = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Scattered(Points):
    """Points that differ from one row to the next: X has shape (dim, n, q). They only have `x`."""

    @classmethod
    def within(cls, mesh: Any, cells: Array, X: Array) -> Scattered:
        """The points with the reference coordinates X, of shape (n, q, dim), in n cells."""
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
            return nodes[..., :1] + (axes @ self.X.swapaxes(0, 1)).swapaxes(0, 1)
        nodes = mesh.doflocs[:, mesh.dofs.element_dofs[:, self.cells]]
        X = self.X.reshape(len(self.X), -1)
        table = reference_table(mesh.elem(), X, nodes.shape[1])[0].reshape(-1, *self.shape)
        return nodes[:, 0, :, None] + np.einsum("din,inq->dnq", nodes - nodes[:, :1], table)


class ChildSimplices(NamedTuple):
    """Simplices that fill some larger ones, their parents."""

    parent: Array
    corners: Array
    share: Array  # of the parent's volume


class Planes(NamedTuple):
    """A plane through each of the `chosen` simplices."""

    chosen: Array
    above: Array  # (n, corners): whether a corner lies above the plane
    crossings: Array  # [n, a, b]: the fraction of the way from corner a to b at which it lies


def shrunk(points: Array, centre: Array, margin: float | Array) -> Array:
    """The points, moved the fraction `margin` of the way to the centre."""
    return points + margin * (centre - points)


def vertices(refdom: Any, side: int | None) -> Array:
    """The corners of a reference cell or of one of its sides, of shape (count, dim)."""
    return np.asarray(side_corners(refdom, side).T, float)


@cache
def decomposition(refdom: Any, side: int | None) -> Array:
    """Simplices of equal size that fill a reference cell, or one of its sides."""
    corners = vertices(refdom, side)
    k = refdom.dim() - (side is not None)
    if len(corners) == k + 1:
        return corners[None]
    if refdom is RefWedge and side is None:
        triangle = np.eye(3)[:, 1:]
        return np.array([[[*triangle[i], j] for i, j in path] for path in _staircases(3, 2)])
    if side is None:
        return _kuhn(k)
    return corners[0] + _kuhn(k) @ (corners[[1, -1]] - corners[0])


def halvings_per_split(k: int) -> int:
    """An interval is split in eight at once, since there a split costs more than its samples."""
    return 3 if k == 1 else 1


def subdivided(corners: Array) -> ChildSimplices:
    """Each simplex split into equal parts."""
    barycentric = _freudenthal(corners.shape[1] - 1)
    parent = np.arange(len(corners)).repeat(len(barycentric))
    parts = (barycentric @ corners[:, None]).reshape(-1, *corners.shape[1:])
    return ChildSimplices(parent, parts, np.full(len(parent), 1 / len(barycentric)))


def cut(corners: Array, planes: Planes) -> ChildSimplices:
    """Simplices that fill both sides of the planes, in those of `corners` that have one."""
    size = corners.shape[1]
    identity = np.eye(size)
    patterns = planes.above @ (1 << np.arange(size))
    parents = []
    weights = []
    for pattern in np.unique(patterns):
        alike = np.flatnonzero(patterns == pattern)
        above = planes.above[alike[0]]
        # Either side is the product of two simplices: its own corners, and where their edges end.
        for own in above, ~above:
            near = np.flatnonzero(own)
            far = np.flatnonzero(~own)
            for path in _staircases(len(near), len(far) + 1):
                starts = [near[i] for i, _ in path]
                ends = [far[j - 1] if j else near[i] for i, j in path]
                fractions = planes.crossings[alike][:, starts, ends, None]
                weights.append(identity[starts] + fractions * (identity[ends] - identity[starts]))
                parents.append(planes.chosen[alike])
    parent = np.concatenate(parents)
    barycentric = np.concatenate(weights)
    shares = np.abs(np.linalg.det(barycentric))
    kept = shares > 0
    return ChildSimplices(parent[kept], (barycentric @ corners[parent])[kept], shares[kept])


def zero_planes(switch: Evaluate, candidates: Array, corners: Array) -> Planes:
    """The zeros of a function, in those candidates in which it is linear and changes its sign."""
    size = corners.shape[1]
    # Two inner points, off all planes of symmetry, show whether the function is linear.
    inside = np.arange(1, size + 1) / (size * (size + 1) / 2)
    weights = np.vstack([np.eye(size), inside, inside[::-1]])
    values = switch(candidates, weights @ corners[candidates])
    at_corners = values[:, :size]
    margin = PROBE_MARGIN / 10 * np.ptp(at_corners, axis=1)
    linear = np.abs(values - at_corners @ weights.T).max(axis=1) <= margin
    crossed = linear & (at_corners.min(axis=1) < -margin) & (at_corners.max(axis=1) > margin)
    at_corners = at_corners[crossed]
    drops = at_corners[:, :, None] - at_corners[:, None]
    crossings = at_corners[:, :, None] / np.where(drops, drops, 1)
    return Planes(candidates[crossed], at_corners > 0, crossings)


def two_valued(samples: Array, rule_size: int, corner_count: int) -> Array:
    """Which simplices have samples near two values only, both at corners and inside.

    A row of `samples` starts with those at the points of the rule, and then those at the corners.
    """
    low = samples.min(axis=1, keepdims=True)
    high = samples.max(axis=1, keepdims=True)
    above = samples > (low + high) / 2
    found = (np.minimum(samples - low, high - samples) < (high - low) / 4).all(axis=1)
    for part in above[:, :rule_size], above[:, rule_size : rule_size + corner_count]:
        found &= part.any(axis=1) & ~part.all(axis=1)
    return found


def jump_planes(evaluate: Evaluate, candidates: Array, corners: Array, values: Array) -> Planes:
    """The flat jumps between the corners of the candidates, at which a field has the `values`."""
    # The search runs far outside the probes, so that they miss a jump that has been cut along.
    corners = corners[candidates]
    corners = shrunk(corners, corners.mean(axis=1, keepdims=True), 1e-3 * PROBE_MARGIN)
    middle = (values.max(axis=1) + values.min(axis=1)) / 2
    height = np.ptp(values, axis=1)
    above = values > middle[:, None]

    # Each edge from an upper corner to a lower one is searched for the middle value.
    owner, upper, lower = np.nonzero(above[:, :, None] & ~above[:, None])
    start = corners[owner, upper]
    edge = corners[owner, lower] - start

    def along(fractions: Array) -> Array:
        return evaluate(candidates[owner], start[:, None] + fractions[..., None] * edge[:, None])

    fractions, width = _brackets(along, middle[owner], precision=1e-5 * PROBE_MARGIN)
    # At a jump, much of the height is lost within that bracket.
    drop = -np.diff(along(np.column_stack([fractions, fractions + width])))[:, 0]
    flat = np.bincount(owner, drop < height[owner] / 3, len(corners)) == 0
    if corners.shape[1] > 2:
        # The middle of the crossings lies on a flat jump, and beside a curved one.
        centre = np.zeros(corners[:, 0].shape)
        np.add.at(centre, owner, start + fractions[:, None] * edge)
        centre /= np.bincount(owner)[:, None]
        extremes = corners[np.arange(len(corners))[:, None], np.argsort(values)[:, [0, -1]]]
        sides = evaluate(candidates, shrunk(centre[:, None], extremes, PROBE_MARGIN))
        flat &= (sides[:, 0] <= middle) & (sides[:, 1] > middle)
    crossings = np.zeros((*above.shape, above.shape[1]))
    crossings[owner, upper, lower] = fractions
    crossings[owner, lower, upper] = 1 - fractions
    return Planes(candidates[flat], above[flat], crossings[flat])


def _brackets(
    along: Callable[[Array], Array], levels: Array, precision: float
) -> tuple[Array, float]:
    """The start and the width of a bracket in [0, 1] in which each function falls to its level."""
    # A call with fewer than about 2,000 samples costs no less, so few functions get many sections.
    sections = int(np.clip(2000 // len(levels), 2, 64))
    starts = np.zeros(len(levels))
    width = 1.0
    while width > precision:
        width /= sections
        higher = along(starts[:, None] + width * np.arange(1, sections)) > levels[:, None]
        starts += width * np.logical_and.accumulate(higher, axis=1).sum(axis=1)
    return starts, width


@cache
def _kuhn(k: int) -> Array:
    """The k! simplices of the unit cube, each a path along its edges."""
    steps = [np.eye(k)[list(order)] for order in permutations(range(k))]
    return np.array([np.vstack([np.zeros(k), np.cumsum(s, axis=0)]) for s in steps])


@cache
def _freudenthal(k: int) -> Array:
    """The barycentric corners of Freudenthal's subdivision (Ann. of Math. 43, 1942)."""
    n = 2 ** halvings_per_split(k)
    grid = np.concatenate([(_kuhn(k) + offset) / n for offset in product(range(n), repeat=k)])
    barycentric = -np.diff(grid, prepend=1.0, append=0.0)
    return barycentric[(barycentric >= 0).all(axis=(1, 2))]


@cache
def _staircases(rows: int, columns: int) -> list[list[tuple[int, int]]]:
    """The monotone paths across a grid, which triangulate a product of two simplices."""
    steps = rows + columns - 2
    paths = []
    for down in combinations(range(steps), rows - 1):
        descents = [sum(step < done for step in down) for done in range(steps + 1)]
        paths.append([(i, done - i) for done, i in enumerate(descents)])
    return paths
