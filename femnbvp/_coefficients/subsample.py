"""A moving field at a few of the points where it is used, which shows its course in time."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from .._base.checks import Array
from .._mesh.quadrature import Points
from .._time.low_rank import SURVEY, Sketch, separate
from .._time.piecewise import Interval, PiecewisePolynomial
from .._time.sampling import weyl_sequence
from .fields import Field
from .quadrature.moving import SharedRule

# Tuned: one point in so many is taken evenly, within limits, and as many where the field changes.
SPACING = 8
FEWEST_POINTS, MOST_POINTS = 128, 1024
CHECKED_PEAKS = 8  # tuned: times at which the rule in space is checked afterwards


def separated(
    field: Field, apply: Callable[[Field, float], Array], interval: Interval
) -> tuple[Array, PiecewisePolynomial]:
    """Vectors and a signal, with apply(field, t) ≈ signal(t) @ vectors."""
    field = copy.copy(field)
    field.shared_rule = rule = SharedRule(field, interval.T)

    def attempt() -> tuple[Array, PiecewisePolynomial]:
        view = subsample(field, apply, interval.T)
        return separate(partial(apply, field), interval, field.name, field.breakpoints, view)

    vectors, signal = attempt()
    return attempt() if signal.count and rule.improved(_peaks(signal)) else (vectors, signal)


def _peaks(signal: PiecewisePolynomial) -> Array:
    """Times at which the leading components are large."""
    middles = signal.knots[:-1] + signal.widths / 2
    return np.unique(middles[np.abs(signal(middles)[:, :CHECKED_PEAKS]).argmax(axis=0)])


def subsample(
    time_dependent: Field, apply: Callable[[Field, float], Array], T: float
) -> Sketch | None:
    """The field at some of the points where `apply` evaluates it; None if there are none."""
    spy, times = _Spy(time_dependent), (SURVEY * T).tolist()
    apply(spy, times[0])
    if not (batches := spy.batches):
        return None
    x = np.concatenate([points.x.reshape(len(points.x), -1) for points in batches], axis=1)
    cells = np.concatenate([points.cells.repeat(points.shape[1]) for points in batches])
    count = int(np.clip(len(cells) // SPACING, FEWEST_POINTS, MOST_POINTS))
    chosen = np.arange(len(cells))
    if len(cells) > 2 * count:
        # A draw without replacement, with chances in proportion to the activity.
        lots = _activity(time_dependent, batches, times) / np.random.default_rng(0).exponential(
            size=len(cells)
        )
        even = (weyl_sequence(0, count) * len(cells)).astype(int)
        chosen = np.union1d(even, np.argpartition(lots, -count)[-count:])
    mesh, X = batches[0].mesh, batches[0].X[:, :1]
    return partial(
        time_dependent.over, _Loose(mesh, cells[chosen], X, np.zeros(1), places=x[:, chosen])
    )


def _activity(time_dependent: Field, batches: list[Points], times: list[float]) -> Array:
    """Each point's share in the change from one time to the next, summed over the times."""
    rows = (
        np.concatenate([np.broadcast_to(time_dependent.at(p, t), p.shape).ravel() for p in batches])
        for t in times
    )
    before = next(rows)
    activity = np.zeros(len(before))
    for row in rows:
        change, before = np.abs(row - before), row
        activity += change / (change.sum() or 1)
    return activity


class _Spy(Field):
    """A field that notes where it is evaluated."""

    def __init__(self, inner: Field) -> None:
        self._inner, self.name, self.time_dependent = inner, inner.name, inner.time_dependent
        self.shared_rule = inner.shared_rule
        self.batches: list[Points] = []

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        if len(points.cells):
            self.batches.append(points)
        return self._inner.at(points, t)

    def exact_derivative(self, points: Points, order: int, t: float | None) -> Array | None:
        return self._inner.exact_derivative(points, order, t)


@dataclass(frozen=True, eq=False)
class _Loose(Points):
    """One point in each cell, at any place. Only steady parts of a field look at X."""

    places: Array = field(kw_only=True)  # (dim, n)

    @cached_property
    def x(self) -> Array:
        return self.places[:, :, None]

    def subset(self, chosen: Array) -> Points:
        return replace(self, cells=self.cells[chosen], places=self.places[:, chosen])
