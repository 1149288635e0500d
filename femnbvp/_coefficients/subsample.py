"""A moving field at a few of the points where it is used, which shows its course in time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from .._base.checks import Array
from .._mesh.quadrature import POINTS_PER_BATCH, Points
from .._time.low_rank import Sketch, separate
from .._time.periods import warn_of_other_period
from .._time.piecewise import Interval, PiecewisePolynomial
from .._time.sampling import GOLDEN, weyl_sequence
from .fields import Field
from .quadrature.moving import SharedRule, WithRule

# Tuned: one point in so many is taken evenly, within limits, and as many where the field changes.
SPACING = 8
FEWEST_POINTS, MOST_POINTS = 128, 1024
WATCHED_POINTS = 4096  # tuned: or one in each cell, if that is more
WATCHED_TIMES = 1021  # derived: a prime, and enough to meet any pulse of T/1000
CHECKED_PEAKS = 8  # tuned: times at which the rule in space is checked afterwards


def separated(
    field: Field, apply: Callable[[Field, float], Array], interval: Interval
) -> tuple[Array, PiecewisePolynomial]:
    """Vectors and a signal, with apply(field, t) ≈ signal(t) @ vectors."""
    breakpoints = sorted([*field.breakpoints, *field.pulses(interval.T)])
    rule = SharedRule(field, breakpoints, interval.T)
    field = WithRule(field, rule)
    for last in False, True:
        view = subsample(field, apply, interval.T)
        sample = partial(apply, field)
        # Points along the path of a narrow spot have more shapes than the vector that they sum to.
        proxy = None if rule.moves else view
        vectors, signal = separate(sample, interval, field.name, breakpoints, proxy)
        if last or not signal.count or not rule.improved(_peaks(signal)):
            break
    if interval.periodic and view:
        warn_of_other_period(view, signal, field.name)
    return vectors, signal


def _peaks(signal: PiecewisePolynomial) -> Array:
    """Times at which the leading components are large."""
    middles = signal.knots[:-1] + signal.widths / 2
    return np.unique(middles[np.abs(signal(middles)[:, :CHECKED_PEAKS]).argmax(axis=0)])


def subsample(
    time_dependent: WithRule, apply: Callable[[Field, float], Array], T: float
) -> Sketch | None:
    """The field at some of the points where `apply` evaluates it; None if there are none."""
    spy = _Spy(time_dependent)
    apply(spy, GOLDEN * T)
    if not (batches := spy.batches):
        return None
    x = np.concatenate([points.x.reshape(len(points.x), -1) for points in batches], axis=1)
    cells = np.concatenate([points.cells.repeat(points.shape[1]) for points in batches])
    everywhere = _Loose(batches[0].mesh, cells, batches[0].X[:, :1], np.zeros(1), places=x)
    count = int(np.clip(len(cells) // SPACING, FEWEST_POINTS, MOST_POINTS))
    chosen = np.arange(len(cells))
    if len(cells) > 2 * count:
        random = np.random.default_rng(0)
        step = min(len(cells) // WATCHED_POINTS + 1, batches[0].shape[1])
        watched = np.arange(0, len(cells) - step + 1, step)
        watched += random.integers(step, size=len(watched))
        # A draw without replacement, with chances in proportion to the activity.
        lots = _activity(time_dependent, everywhere.subset(watched), T)
        lots /= random.exponential(size=len(lots))
        even = (weyl_sequence(0, count) * len(cells)).astype(int)
        chosen = np.union1d(even, watched[np.argsort(lots)[-count:]])
    return partial(time_dependent.over, everywhere.subset(chosen))


def _activity(time_dependent: Field, points: Points, T: float) -> Array:
    """Each point's largest share in a second difference over time, where a pulse stands out."""
    times = (np.arange(WATCHED_TIMES) + GOLDEN) * T / WATCHED_TIMES
    activity, step = np.zeros(len(points.cells)), POINTS_PER_BATCH // len(points.cells) + 1
    rows = time_dependent.over(points, times[:2])
    for start in range(2, len(times), step):
        rows = np.vstack([rows[-2:], time_dependent.over(points, times[start : start + step])])
        bends = np.abs(np.diff(rows, 2, axis=0))
        shares = bends / (bends.sum(axis=1, keepdims=True) + 1e-300)
        activity = np.maximum(activity, shares.max(axis=0))
    return activity


class _Spy(WithRule):
    """A field that notes where it is evaluated."""

    def __init__(self, inner: WithRule) -> None:
        super().__init__(inner, inner.rule)
        self.batches: list[Points] = []

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        if len(points.cells):
            self.batches.append(points)
        return super().at(points, t)


@dataclass(frozen=True, eq=False)
class _Loose(Points):
    """One point in each cell, at any place. Only steady parts of a field look at X."""

    places: Array = field(kw_only=True)  # (dim, n)

    @cached_property
    def x(self) -> Array:
        return self.places[:, :, None]

    def subset(self, chosen: Array) -> Points:
        return replace(self, cells=self.cells[chosen], places=self.places[:, chosen])
