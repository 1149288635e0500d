"""Cells or facets, split into simplices until a field is resolved on each.

The splitting is globally adaptive, as in Genz and Cools, ACM Trans. Math. Software 29 (2003)
297–308, but takes all the worst simplices at once, and cuts along jumps that are flat.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._mesh.quadrature import POINTS_PER_BATCH
from ..fields import Field
from .estimate import QuadratureError, monomials, real_proxy, simplex_rule
from .jumps import Planes, jump_planes, two_valued, zero_planes
from .simplices import LINE_LEVELS, Scattered, cut, subdivided

# What a value may raise when it is probed nearer to a singularity or to the boundary than a rule's
# points go. What has been found until then stands.
PROBING_ERRORS = ValueError, ArithmeticError, IndexError
DEEPEST = 30  # derived: after so many halvings a probe is one rounding away from its corner
# All tuned; tests/coefficients/test_adaptive_quadrature.py holds them.
CONFIRMED_DEPTH = 2  # down to here, a rough simplex may hide a thin layer in any of its children
WORST_SHARE = 1e-3  # of the largest error: simplices with more are split together
SPOT_ROOTS, SPOT_MARKS, SPOT_LEVELS = 64, 128, 9  # limits on the search around small spots
FUTILE_SEARCHES = 64  # after so many without a flat jump, the jump is curved


class Leaves(NamedTuple):
    """Simplices, each in one of the cells or facets, its root."""

    root: Array
    corners: Array
    share: Array  # of its root's volume
    depth: Array
    samples: Array  # at the points of the rule, and then at the probes
    error: Array  # of the mean value
    low: Array
    high: Array
    rough: Array
    lost: Array  # a sample of an ancestor saw something that no later one has

    def take(self, chosen: Array) -> Leaves:
        return Leaves(*(array[chosen] for array in self))


class Subdivision:
    """A composite rule for one field, on roots in the given `cells`.

    `simplices` has the root, the corners and the share of the first simplices, and `seen` what
    was found of each root before. `volumes` weigh the errors of the roots.
    """

    level = 0.0  # from which magnitudes count

    def __init__(
        self,
        field: Field,
        mesh: Any,
        cells: Array,
        volumes: Array,
        simplices: tuple[Array, Array, Array],
        seen: QuadratureError,
        order: int,
    ) -> None:
        self._field, self._mesh, self.cells, self.volumes = field, mesh, cells, volumes
        self._size = simplices[1].shape[1]
        self._points, self._weights, self._null = simplex_rule(self._size - 1, order)
        self.cost = self._futile = 0
        self.has_jump = np.zeros(len(cells), bool)
        roots, nothing = np.arange(len(cells)), np.zeros(len(cells), int)
        whole = Leaves(roots, nothing, nothing + 1.0, nothing, nothing, *seen, nothing > 0)
        self.leaves = self._children(whole, *simplices, np.zeros(len(simplices[0]), int), True)

    @property
    def errors(self) -> Array:
        leaves = self.leaves
        return np.asarray(leaves.error * leaves.share * self.volumes[leaves.root])

    @property
    def magnitude(self) -> float:
        """∫ |f| over the roots."""
        means = np.abs(self.values - self.level) @ self._weights
        return float(means @ (self.leaves.share * self.volumes[self.leaves.root]))

    @property
    def values(self) -> Array:
        return self.leaves.samples[:, : len(self._weights)]

    def means(self, values: Array) -> Array:
        """Over each root, for values at the points of the rule."""
        parts = values @ self._weights * self.leaves.share
        total = np.zeros(len(self.cells), parts.dtype)
        np.add.at(total, self.leaves.root, parts)
        return total

    def extremes(self) -> tuple[Array, Array]:
        """The least and the largest sample in each root."""
        return _extremes(self.leaves.root, self.leaves.low, self.leaves.high, len(self.cells))

    def likely_errors(self) -> Array:
        """For each leaf. A probe beside a singularity says little of how much lies there."""
        leaves, values = self.leaves, real_proxy(self.values)
        seen = np.minimum(leaves.error, np.ptp(values, axis=1))
        error = np.where(leaves.rough & ~leaves.lost, seen, leaves.error)
        return np.asarray(error * leaves.share * self.volumes[leaves.root])

    def refine(self, tolerance: float, budget: int, outside: float | None = None) -> bool:
        """Whether the error falls to the tolerance before `budget` samples have been taken.

        It is relative to ∫ |f|, of which `outside` lies beyond the roots, or else absolute.
        """
        per_split = len(self._points) * 2 ** (LINE_LEVELS if self._size == 2 else self._size - 1)
        with contextlib.suppress(*PROBING_ERRORS), np.errstate(all="ignore"):
            while True:
                errors = self.errors * (self.leaves.depth < DEEPEST)
                allowed = tolerance * (1 if outside is None else outside + self.magnitude)
                if not errors.sum() > allowed:
                    return True
                if (room := (budget - self.cost) // per_split) <= 0:
                    return False
                least = max(allowed / len(errors), WORST_SHARE * errors.max())
                count = min(int((errors >= least).sum()), max(room // 2, min(room, 16)))
                self._split(np.argpartition(errors, -count)[-count:])
        return True

    def surround(self) -> bool:
        """Split flat simplices beside a small spot, of which they may hold a part between samples.

        Whether that has shown anything new.
        """
        found = False
        with contextlib.suppress(*PROBING_ERRORS), np.errstate(all="ignore"):
            for _ in range(0 if self._field.bounded else SPOT_LEVELS):
                if not len(chosen := self._beside_spots()):
                    break
                kept = len(self.leaves.root) - len(chosen)
                self._split(chosen)
                found |= bool(self.leaves.rough[kept:].any())
        return found

    def _beside_spots(self) -> Array:
        leaves = self.leaves
        rough = np.flatnonzero(leaves.rough)
        if not 0 < len(np.unique(leaves.root[rough])) <= SPOT_ROOTS:
            return rough[:0]
        flat = np.flatnonzero((leaves.low == leaves.high) & (leaves.depth < SPOT_LEVELS))
        rough = rough[:: len(rough) // SPOT_MARKS + 1]
        x, marks = (
            Scattered.within(self._mesh, self.cells[leaves.root[some]], leaves.corners[some]).x
            for some in (flat, rough)
        )
        centres, marks = x.mean(axis=2), marks.mean(axis=2)
        radii = np.linalg.norm(x - centres[..., None], axis=0).max(axis=1, initial=0)
        offsets = marks[:, None] - centres[..., None]
        distances = np.linalg.norm(offsets, axis=0)
        # The spot's size is the spread of what is rough within a root's width.
        near = distances < (radii * leaves.share[flat] ** (-1 / (self._size - 1)))[:, None]
        weights = near / np.maximum(near.sum(axis=1, keepdims=True), 1)
        spread = (weights * distances**2).sum(axis=1) - ((weights * offsets).sum(axis=2) ** 2).sum(
            0
        )
        return np.asarray(flat[(distances.min(axis=1) < 1.1 * radii) & (4 * radii**2 > spread)])

    def rule(self) -> Scattered:
        """The points of the composite rule, a row for each leaf."""
        X = self._points[: len(self._weights)] @ self.leaves.corners
        return Scattered.within(self._mesh, self.cells[self.leaves.root], X)

    def kernels(self, powers: Array) -> Iterator[tuple[slice, Array]]:
        """Batches of leaves, with weights (n, q, count) for their roots' means of f · monomial."""
        step = POINTS_PER_BATCH // len(self._weights) // 4
        for start in range(0, len(self.leaves.root), step):
            some = slice(start, start + step)
            X = self._points[: len(self._weights)] @ self.leaves.corners[some]
            weights = self.leaves.share[some, None] * self._weights
            yield some, monomials(X, powers) * weights[..., None]

    def moments(self, values: Array, kernels: Any) -> Array:
        """Those means, of shape (roots, count), for values at the points of the rule."""
        parts = np.concatenate([(values[some, None] @ kernel)[:, 0] for some, kernel in kernels])
        total = np.zeros((len(self.cells), parts.shape[1]), parts.dtype)
        np.add.at(total, self.leaves.root, parts)
        return total

    def _split(self, chosen: Array) -> None:
        parents = self.leaves.take(chosen)
        pending, parts = np.ones(len(chosen), bool), []
        for planes in self._planes(parents, pending):
            if len(planes.chosen):
                pending[planes.chosen] = False
                parent, *rest = cut(parents.corners[planes.chosen], planes.above, planes.crossings)
                parts.append((planes.chosen[parent], *rest, np.ones(len(parent), int)))
        self.has_jump[parents.root[~pending]] = True
        parent, *rest = subdivided(parents.corners[pending])
        levels = np.full(len(parent), LINE_LEVELS if self._size == 2 else 1)
        parts.append((np.flatnonzero(pending)[parent], *rest, levels))
        parent, corners, share, levels = map(np.concatenate, zip(*parts, strict=True))
        children = self._children(parents, parent, corners, share, levels, pending[parent])
        kept = np.ones(len(self.leaves.root), bool)
        kept[chosen] = False
        pairs = zip(self.leaves, children, strict=True)
        self.leaves = Leaves(*(np.concatenate([old[kept], new]) for old, new in pairs))

    def _planes(self, parents: Leaves, pending: Array) -> Iterator[Planes]:
        """Flat jumps in the simplices that are still `pending`: from a formula, or by search."""
        cells = self.cells[parents.root]

        def evaluate(field: Field, some: Array, X: Array) -> Array:
            return real_proxy(self._sampled(field, Scattered.within(self._mesh, cells[some], X)))

        for switch in self._field.switches:
            if pending.any():
                candidates = np.flatnonzero(pending)
                yield zero_planes(partial(evaluate, switch), candidates, parents.corners)
        samples, q = real_proxy(parents.samples), len(self._weights)
        candidates = np.flatnonzero(pending & parents.rough & two_valued(samples, q, self._size))
        if len(candidates) and self._futile < FUTILE_SEARCHES:
            values = samples[candidates, q : q + self._size]
            found = jump_planes(partial(evaluate, self._field), candidates, parents.corners, values)
            self._futile = 0 if len(found.chosen) else self._futile + len(candidates)
            yield found

    def _sampled(self, field: Field, points: Scattered) -> Array:
        self.cost += points.shape[0] * points.shape[1]
        return np.broadcast_to(field.at(points), points.shape)

    def _children(
        self,
        parents: Leaves,
        parent: Array,
        corners: Array,
        share: Array,
        levels: Array,
        uncut: Array | bool,
    ) -> Leaves:
        root, depth = parents.root[parent], parents.depth[parent] + levels
        points = Scattered.within(self._mesh, self.cells[root], self._points @ corners)
        samples = self._sampled(self._field, points)
        error, low, high, rough = self._null(samples, self._field.excursion(points))
        lowest, highest = _extremes(parent, low, high, len(parents.root))
        lost = (parents.rough | parents.lost) & (
            highest - lowest < (parents.high - parents.low) / 2
        )
        lost = lost[parent] & (not self._field.bounded)
        doubted = parents.rough[parent] & uncut & (depth <= CONFIRMED_DEPTH)
        doubted = lost | (doubted & (not self._field.bounded))
        error = np.where(doubted, np.maximum(error, parents.error[parent] * share), error)
        low, high = (
            np.where(lost, old[parent], new)
            for old, new in ((parents.low, low), (parents.high, high))
        )
        share = share * parents.share[parent]
        return Leaves(root, corners, share, depth, samples, error, low, high, rough, lost)


def _extremes(group: Array, low: Array, high: Array, count: int) -> tuple[Array, Array]:
    lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(lowest, group, low)
    np.maximum.at(highest, group, high)
    return lowest, highest
