"""Cells or facets, split into simplices until a field is resolved on each.

The splitting is globally adaptive, as in Genz and Cools, ACM Trans. Math. Software 29 (2003)
297–308, but takes all the worst simplices at once, and cuts along jumps that are flat. The cells
or facets are the roots of trees, whose leaves are the simplices of the composite rule.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base.batches import batches
from ..._base.checks import Array
from ..._mesh.quadrature import POINTS_PER_BATCH
from ..fields import Field
from .estimate import QuadratureError, monomials, real_proxy, simplex_rule
from .simplices import (
    ChildSimplices,
    Planes,
    Scattered,
    cut,
    halvings_per_split,
    jump_planes,
    subdivided,
    two_valued,
    zero_planes,
)

# A value may raise these when it is probed nearer to a singularity or to the boundary than a
# rule's points go.
PROBING_ERRORS = ValueError, ArithmeticError, IndexError
# After so many halvings a probe is one rounding away from its corner: 2⁻³⁰ PROBE_MARGIN ≈ 1e-15.
_DEEPEST = 30


@contextlib.contextmanager
def probing() -> Iterator[None]:
    """A block that ends quietly if a value cannot be probed. What it found until then stands."""
    with contextlib.suppress(*PROBING_ERRORS), np.errstate(all="ignore"):
        yield


class Leaves(NamedTuple):
    """Simplices, each in one of the cells or facets, its root."""

    root: Array
    corners: Array
    share: Array  # of its root's volume
    depth: Array  # in halvings
    samples: Array  # at the points of the rule, and then at the probes
    # These four are those of a `QuadratureError`.
    error: Array
    low: Array
    high: Array
    rough: Array
    lost: Array  # whether a sample of an ancestor saw something that no later one has

    def take(self, chosen: Array) -> Leaves:
        return Leaves(*(array[chosen] for array in self))


class Subdivision:
    """A composite rule of at least an `order` for one field, on roots in the given `cells`.

    `first` are the simplices that fill the roots, and `seen` is what was found of each root
    before. `volumes` weigh the errors of the roots.
    """

    level = 0.0  # Magnitudes are those of the field less this level.

    def __init__(
        self,
        field: Field,
        mesh: Any,
        cells: Array,
        volumes: Array,
        first: ChildSimplices,
        seen: QuadratureError,
        order: int,
    ) -> None:
        self._field = field
        self._mesh = mesh
        self.cells = cells
        self.volumes = volumes
        self._dim = first.corners.shape[1] - 1
        self._points, self._weights, self._null_rules = simplex_rule(self._dim, order)
        self.cost = 0  # in samples
        self._futile_searches = 0
        self.has_jump = np.zeros(len(cells), bool)
        zeros = np.zeros(len(cells), int)
        roots = Leaves(
            root=np.arange(len(cells)),
            corners=zeros,
            share=np.ones(len(cells)),
            depth=zeros,
            samples=zeros,
            lost=np.zeros(len(cells), bool),
            **seen._asdict(),
        )
        self.leaves = self._sampled_children(roots, first, halvings=0, uncut=True)

    @property
    def magnitude(self) -> float:
        """∫ |f| over the roots."""
        means = np.abs(self.values - self.level) @ self._weights
        return float(means @ (self.leaves.share * self.volumes[self.leaves.root]))

    @property
    def values(self) -> Array:
        """The field at the points of the rule, a row for each leaf."""
        return self.leaves.samples[:, : len(self._weights)]

    def rule(self) -> Scattered:
        """The points of the composite rule, a row for each leaf."""
        X = self._points[: len(self._weights)] @ self.leaves.corners
        return Scattered.within(self._mesh, self.cells[self.leaves.root], X)

    def means(self, values: Array) -> Array:
        """The mean over each root of values at the points of the rule."""
        return self._summed_by_root(values @ self._weights * self.leaves.share)

    def kernels(self, powers: Array) -> Iterator[tuple[slice, Array]]:
        """Batches of leaves, with weights (n, q, count) for their roots' means of f · monomial."""
        for some in batches(len(self.leaves.root), POINTS_PER_BATCH // len(self._weights) // 4):
            X = self._points[: len(self._weights)] @ self.leaves.corners[some]
            weights = self.leaves.share[some, None] * self._weights
            yield some, monomials(X, powers) * weights[..., None]

    def moments(self, values: Array, kernels: Iterable[tuple[slice, Array]]) -> Array:
        """The means (roots, count) of f · monomial, from values at the points of the rule."""
        parts = [(values[some, None] @ kernel)[:, 0] for some, kernel in kernels]
        return self._summed_by_root(np.concatenate(parts))

    def extremes(self) -> tuple[Array, Array]:
        """The least and the largest sample in each root."""
        return extremes_by_group(
            self.leaves.root, self.leaves.low, self.leaves.high, len(self.cells)
        )

    def likely_errors(self) -> Array:
        """The error of each leaf's integral, judged without the probes where the field is rough.

        A probe beside a singularity says little of how much lies there. But a singularity has a
        tail, so the probes do count where they alone see a value that dwarfs all others.
        """
        leaves = self.leaves
        inner_error = np.minimum(leaves.error, np.ptp(real_proxy(self.values), axis=1))
        inner_size = np.abs(self.values - self.level).max(axis=1)
        mean_size = self.magnitude / self.volumes.sum()
        dwarfs = leaves.error > 1e3 * np.maximum(inner_size, mean_size)
        has_tail = inner_size > np.maximum(10 * mean_size, 1e-12 * leaves.error)
        unseen = leaves.lost | (dwarfs & ~has_tail)
        return self._integrated(np.where(leaves.rough & ~unseen, inner_error, leaves.error))

    def refine(self, tolerance: float, budget: int, outside: float | None = None) -> bool:
        """Split leaves, and say whether the error fell to the tolerance within `budget` samples.

        The tolerance is absolute, or relative to ∫ |f| if the part of that which lies `outside`
        the roots is given.
        """
        samples_per_split = len(self._points) * 2 ** (halvings_per_split(self._dim) * self._dim)
        with probing():
            while True:
                errors = self._integrated(self.leaves.error) * (self.leaves.depth < _DEEPEST)
                allowed = tolerance * (1 if outside is None else outside + self.magnitude)
                if not errors.sum() > allowed:
                    return True
                splits_left = (budget - self.cost) // samples_per_split
                if splits_left <= 0:
                    return False
                # All leaves near the worst are split together, with up to half of what is left.
                worth_splitting = errors >= max(allowed / len(errors), 1e-3 * errors.max())
                affordable = max(splits_left // 2, min(splits_left, 16))
                count = min(int(worth_splitting.sum()), affordable)
                self._split(np.argpartition(errors, -count)[-count:])
        return True

    def search_beside_spots(self) -> bool:
        """Split the flat leaves beside small spots, and say whether that showed anything new.

        Such a leaf may hold a part of the spot between its samples.
        """
        if self._field.bounded:
            return False
        deepest = 9
        found = False
        with probing():
            for _ in range(deepest):
                chosen = self._beside_spots(deepest)
                if not len(chosen):
                    break
                unsplit = len(self.leaves.root) - len(chosen)
                self._split(chosen)
                found |= bool(self.leaves.rough[unsplit:].any())
        return found

    def _beside_spots(self, deepest: int) -> Array:
        """The flat leaves that touch a rough spot which is smaller than they are."""
        leaves = self.leaves
        rough = np.flatnonzero(leaves.rough)
        # What is rough in many roots is no small spot.
        if not 0 < len(np.unique(leaves.root[rough])) <= 64:
            return rough[:0]
        flat = np.flatnonzero((leaves.low == leaves.high) & (leaves.depth < deepest))
        corners = self._corners_in_space(flat)
        centres = corners.mean(axis=2)
        radii = np.linalg.norm(corners - centres[..., None], axis=0).max(axis=1, initial=0)
        # Up to 128 of the rough leaves mark the spots.
        marks = self._corners_in_space(rough[:: len(rough) // 128 + 1]).mean(axis=2)
        offsets = marks[:, None] - centres[..., None]
        distances = np.linalg.norm(offsets, axis=0)
        # A spot's size is measured by the variance of the marks within a root's radius.
        root_radii = radii * leaves.share[flat] ** (-1 / self._dim)
        near = distances < root_radii[:, None]
        weights = near / np.maximum(near.sum(axis=1, keepdims=True), 1)
        mean_offsets = (weights * offsets).sum(axis=2)
        variance = (weights * distances**2).sum(axis=1) - (mean_offsets**2).sum(axis=0)
        touches = distances.min(axis=1) < 1.1 * radii
        return flat[touches & (4 * radii**2 > variance)]

    def _corners_in_space(self, chosen: Array) -> Array:
        cells = self.cells[self.leaves.root[chosen]]
        return Scattered.within(self._mesh, cells, self.leaves.corners[chosen]).x

    def _integrated(self, means: Array) -> Array:
        return means * self.leaves.share * self.volumes[self.leaves.root]

    def _summed_by_root(self, parts: Array) -> Array:
        total = np.zeros((len(self.cells), *parts.shape[1:]), parts.dtype)
        np.add.at(total, self.leaves.root, parts)
        return total

    def _split(self, chosen: Array) -> None:
        """Cut the chosen leaves along their flat jumps, or else into equal parts."""
        parents = self.leaves.take(chosen)
        uncut = np.ones(len(chosen), bool)
        parts = []
        for planes in self._planes(parents, uncut):
            if len(planes.chosen):
                uncut[planes.chosen] = False
                parts.append(cut(parents.corners, planes))
        self.has_jump[parents.root[~uncut]] = True
        equal = subdivided(parents.corners[uncut])
        parts.append(equal._replace(parent=np.flatnonzero(uncut)[equal.parent]))

        children = ChildSimplices(*map(np.concatenate, zip(*parts, strict=True)))
        of_uncut = uncut[children.parent]
        halvings = np.where(of_uncut, halvings_per_split(self._dim), 1)
        new_leaves = self._sampled_children(parents, children, halvings, of_uncut)
        kept = np.ones(len(self.leaves.root), bool)
        kept[chosen] = False
        pairs = zip(self.leaves, new_leaves, strict=True)
        self.leaves = Leaves(*(np.concatenate([old[kept], new]) for old, new in pairs))

    def _planes(self, parents: Leaves, uncut: Array) -> Iterator[Planes]:
        """Flat jumps, from a formula and then by search. The caller updates `uncut` in between."""
        cells = self.cells[parents.root]

        def evaluate(field: Field, some: Array, X: Array) -> Array:
            return real_proxy(self._sample(field, Scattered.within(self._mesh, cells[some], X)))

        for switch in self._field.switches:
            if uncut.any():
                yield zero_planes(partial(evaluate, switch), np.flatnonzero(uncut), parents.corners)
        samples = real_proxy(parents.samples)
        rule_size = len(self._weights)
        corner_count = self._dim + 1
        may_jump = parents.rough & two_valued(samples, rule_size, corner_count)
        candidates = np.flatnonzero(uncut & may_jump)
        # After many searches in a row that found no flat jump, the jump is taken to be curved.
        if len(candidates) and self._futile_searches < 64:
            at_corners = samples[candidates, rule_size : rule_size + corner_count]
            field = partial(evaluate, self._field)
            found = jump_planes(field, candidates, parents.corners, at_corners)
            if len(found.chosen):
                self._futile_searches = 0
            else:
                self._futile_searches += len(candidates)
            yield found

    def _sample(self, field: Field, points: Scattered) -> Array:
        self.cost += points.shape[0] * points.shape[1]
        return np.broadcast_to(field.at(points), points.shape)

    def _sampled_children(
        self, parents: Leaves, children: ChildSimplices, halvings: Array | int, uncut: Array | bool
    ) -> Leaves:
        """The children as leaves. `uncut` marks those that no cut along a jump has made."""
        parent, corners, share = children
        root = parents.root[parent]
        depth = parents.depth[parent] + halvings
        points = Scattered.within(self._mesh, self.cells[root], self._points @ corners)
        samples = self._sample(self._field, points)
        error, low, high, rough = self._null_rules(samples, self._field.excursion(points))
        lost = np.zeros(len(parent), bool)
        if not self._field.bounded:
            # Children that together see under half of their parent's range have lost a feature.
            lowest, highest = extremes_by_group(parent, low, high, len(parents.root))
            narrower = highest - lowest < (parents.high - parents.low) / 2
            lost = ((parents.rough | parents.lost) & narrower)[parent]
            # In the first two halvings, a rough simplex may hide a thin layer in any child.
            doubted = lost | (parents.rough[parent] & uncut & (depth <= 2))
            error = np.where(doubted, np.maximum(error, parents.error[parent] * share), error)
            low = np.where(lost, parents.low[parent], low)
            high = np.where(lost, parents.high[parent], high)
        share_of_root = share * parents.share[parent]
        return Leaves(root, corners, share_of_root, depth, samples, error, low, high, rough, lost)


def extremes_by_group(group: Array, low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """The least of `low` and the largest of `high` in each group. An empty one has ∞ and −∞."""
    lowest = np.full(count, np.inf)
    highest = np.full(count, -np.inf)
    np.minimum.at(lowest, group, low)
    np.maximum.at(highest, group, high)
    return lowest, highest
