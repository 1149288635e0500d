"""A field of x and t that is no product, as a sum of vectors times functions of time.

Its course in time is found from a few of the points where it is used. One composite rule serves
all times, since a load would not be smooth in t otherwise.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._base.batches import batches
from .._base.checks import Array
from .._mesh.quadrature import POINTS_PER_BATCH, Points
from .._time.periods import warn_of_other_period
from .._time.piecewise import Interval, PiecewisePolynomial
from .._time.sampling import GOLDEN, weyl_sequence
from .._time.separation import Sketch, separate
from .fields import Field, summed_excursion
from .quadrature.survey import CompositeRule, QuadratureEffort, ResolutionScan

# The rule is applied hundreds of times, so it is sought with less effort than for a steady field.
_EFFORT = QuadratureEffort(trigger=1e-3, tolerance=1e-6, samples=60_000, thorough=False)
_FIRST_TIMES = 12  # The rule is first made for so many times.


def separated(
    field: Field, apply: Callable[[Field, float], Array], interval: Interval
) -> tuple[Array, PiecewisePolynomial]:
    """Vectors and a signal, with apply(field, t) ≈ signal(t) @ vectors."""
    breakpoints = sorted([*field.knots(), *field.pulses(interval.T)])
    rule = SharedRule(field, breakpoints, interval.T)
    with_rule = WithRule(field, rule)
    vector = partial(apply, with_rule)
    # The signal may show pulses that the rule was not made for. Then both are found once more.
    for last in False, True:
        subsample = None if field.polynomial else _subsample(with_rule, apply, interval.T)
        # Points along the path of a narrow spot have more shapes than the vector that they sum to.
        proxy = None if rule.moves else subsample
        vectors, signal = separate(vector, interval, field.name, breakpoints, proxy)
        if last or not signal.count or not rule.extend_to(_peaks(signal)):
            break
    if interval.periodic and subsample:
        warn_of_other_period(subsample, signal, field.name)
    return vectors, signal


def _peaks(signal: PiecewisePolynomial) -> Array:
    """The times at which the eight leading components are largest."""
    middles = signal.knots[:-1] + signal.widths / 2
    return np.unique(middles[np.abs(signal(middles)[:, :8]).argmax(axis=0)])


class WithRule(Field):
    """A time-dependent field, and the rule by which it is to be integrated at every time."""

    time_dependent = True

    def __init__(self, field: Field, rule: SharedRule) -> None:
        self._field = field
        self.rule = rule
        self.polynomial = field.polynomial
        self.name = field.name
        self.uniform = field.uniform

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        return self._field.at(points, t, u)

    def over(self, points: Points, times: Array) -> Array:
        return self._field.over(points, times)

    def exact_derivative(self, points: Points, order: int, t: float | None) -> Array | None:
        return self._field.exact_derivative(points, order, t)


class SharedRule:
    """The composite rule that serves one time-dependent field, in one place, over [0, T]."""

    def __init__(self, field: Field, breakpoints: list[float], T: float) -> None:
        self._field = field
        self._T = T
        self._times = (T * weyl_sequence(0, _FIRST_TIMES)).tolist()
        edges = np.unique(np.clip([0, *breakpoints, T], 0, T))
        if len(edges) > 2:
            middles = (edges[:-1] + edges[1:]) / 2
            self._times += middles[:: len(middles) // _FIRST_TIMES + 1].tolist()
        self._scanned: Callable[[Field], ResolutionScan] | None = None
        self._rule: CompositeRule | None = None
        self.moves = False  # Whether the field has a narrow feature that travels.

    def composite_rule(self, scanned: Callable[[Field], ResolutionScan]) -> CompositeRule | None:
        """The rule, which the first call makes. `scanned` scans a steady field over the place."""
        if self._scanned is None:
            self._scanned = scanned
            self._build()
        return self._rule

    def extend_to(self, times: Array) -> bool:
        """Make the rule serve these times too, and say whether it had to change for that."""
        if self._scanned is None or self.moves or self._error_at(times.tolist()) <= 1e-3:
            return False
        self._times += times.tolist()
        self._build()
        return True

    def _made_for(self, times: list[float], effort: QuadratureEffort) -> CompositeRule | None:
        assert self._scanned is not None
        return self._scanned(_SumOverTimes(self._field, times)).composite_rule(effort)

    def _build(self) -> None:
        self._rule = self._made_for(self._times, _EFFORT)
        if self._rule is None:
            return
        points = self._rule.subdivision.rule()
        rows = [np.broadcast_to(self._field.at(points, t), points.shape) for t in self._times]
        singular = np.linalg.svd(np.reshape(rows, (len(rows), -1)), compute_uv=False)
        # A feature that stays in its place has few shapes.
        shapes = (singular > 1e-4 * singular[0]).sum()
        self.moves = bool(shapes > 6)
        if self.moves:
            self._build_along_path()
        else:
            self._rule.warn_if_doubtful(self._field.name)

    def _build_along_path(self) -> None:
        """Make a coarser rule for all the places that a feature visits, and test it at 3 times."""
        instants = [(t, self._made_for([t], _EFFORT)) for t in self._times[:3]]
        smooth = all(
            rule.likely_error() < 2e-5 and not rule.subdivision.has_jump.any()
            for _, rule in instants
            if rule
        )
        # A moving edge would jump in t at every point of a finer rule, and so keeps the plain one.
        self._rule = None
        if smooth:
            path = self._T * weyl_sequence(_FIRST_TIMES, _FIRST_TIMES + 256)
            effort = replace(_EFFORT, tolerance=1e-3, samples=200_000)
            self._rule = self._made_for(path.tolist(), effort)
        for t, rule in instants:
            if rule and self._error_at([t]) > 0.02:
                rule.warn_unresolved(self._field.name)
                break

    def _error_at(self, times: list[float]) -> float:
        """The relative error of the present rule, against one that is made for these times."""
        exact = self._made_for(times, _EFFORT)
        if exact is None:
            return 0.0
        field = _SumOverTimes(self._field, times)
        corrected = {}
        if self._rule:
            corrected = {g.batch: (g.rows, values) for g, values in self._rule.values(field)}
        error = 0.0
        for group, exact_values in exact.values():
            values = field.at(group.points) + np.zeros_like(exact_values)
            if group.batch in corrected:
                rows, better = corrected[group.batch]
                _, here, there = np.intersect1d(group.rows, rows, return_indices=True)
                values[here] = better[there]
            error += np.abs(((values - exact_values) * group.points.dx).sum(axis=1)).sum()
        return float(error / (exact.magnitude + 1e-300))


class _SumOverTimes(Field):
    """A steady field that is rough wherever another is at any of some times.

    The weights of the sum are uneven, so that its terms do not cancel.
    """

    def __init__(self, field: Field, times: Iterable[float]) -> None:
        self._field = field
        self.name = field.name
        self.bounded = field.bounded
        times = list(times)
        self._terms = list(zip(1 + weyl_sequence(0, len(times)) ** 2, times, strict=True))

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        return np.asarray(sum(weight * self._field.at(points, t) for weight, t in self._terms))

    def excursion(
        self, points: Points, t: float | None = None, u: float | Array | None = None
    ) -> Array | None:
        return summed_excursion((a, self._field.excursion(points, t)) for a, t in self._terms)


def _subsample(field: WithRule, apply: Callable[[Field, float], Array], T: float) -> Sketch | None:
    """The field over time at some of the points where `apply` evaluates it; None if at none."""
    recorder = _PointRecorder(field)
    apply(recorder, GOLDEN * T)
    used = recorder.batches
    if not used:
        return None
    x = np.concatenate([points.x.reshape(len(points.x), -1) for points in used], axis=1)
    cells = np.concatenate([points.cells.repeat(points.shape[1]) for points in used])
    everywhere = _LoosePoints(used[0].mesh, cells, used[0].X[:, :1], np.zeros(1), places=x)
    # One point in eight is taken evenly, within limits, and as many where the field changes.
    count = int(np.clip(len(cells) // 8, 128, 1024))
    chosen = np.arange(len(cells))
    if len(cells) > 2 * count:
        even = (weyl_sequence(0, count) * len(cells)).astype(int)
        active = _active_points(field, everywhere, count, used[0].shape[1], T)
        chosen = np.union1d(even, active)
    return partial(field.over, everywhere.subset(chosen))


def _active_points(field: Field, points: Points, count: int, per_cell: int, T: float) -> Array:
    """A seeded draw of `count` points, with chances in proportion to their activity."""
    random = np.random.default_rng(0)
    total = len(points.cells)
    # About 4,096 points are watched, or one in each cell if that is more.
    step = min(total // 4096 + 1, per_cell)
    watched = np.arange(0, total - step + 1, step)
    watched += random.integers(step, size=len(watched))
    # The largest ratios to exponential variates are a weighted draw without replacement.
    lots = _activity(field, points.subset(watched), T) / random.exponential(size=len(watched))
    return watched[np.argsort(lots)[-count:]]


def _activity(field: Field, points: Points, T: float) -> Array:
    """Each point's largest share in a second difference over time, where a pulse stands out."""
    count = 1021  # This is a prime, and enough times to meet any pulse of T/1000.
    times = (np.arange(count) + GOLDEN) * T / count
    activity = np.zeros(len(points.cells))
    rows = field.over(points, times[:2])
    for some in batches(count - 2, POINTS_PER_BATCH // len(points.cells) + 1):
        rows = np.vstack([rows[-2:], field.over(points, times[2:][some])])
        bends = np.abs(np.diff(rows, 2, axis=0))
        shares = bends / (bends.sum(axis=1, keepdims=True) + 1e-300)
        activity = np.maximum(activity, shares.max(axis=0))
    return activity


class _PointRecorder(WithRule):
    """A field that notes where it is evaluated."""

    def __init__(self, field: WithRule) -> None:
        super().__init__(field, field.rule)
        self.batches: list[Points] = []

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        if len(points.cells):
            self.batches.append(points)
        return super().at(points, t)


@dataclass(frozen=True, eq=False)
class _LoosePoints(Points):
    """One point to a row, at given `places`. Only the steady parts of a field look at X."""

    places: Array = dataclasses.field(kw_only=True)  # (dim, n)

    @cached_property
    def x(self) -> Array:
        return self.places[:, :, None]

    def subset(self, chosen: Array) -> Points:
        return replace(self, cells=self.cells[chosen], places=self.places[:, chosen])
