"""The integral over u of a coefficient that depends on u alone, however it jumps or peaks."""

from __future__ import annotations

import numpy as np

from ..._base.checks import Array
from ..._base.errors import StateRefused
from ..._coefficients.fields import Field
from ..._coefficients.quadrature.estimate import hides_feature
from ..._mesh.quadrature import Points
from ..._time.chebyshev.basis import chebyshev_points
from .domain import Poles, last_accepted
from .quadrature import Quadrature

# The coefficient is a quartic on each interval of the table, which keeps it quick to evaluate.
ORDERS = 5
# The quartic goes through the even ones of these points, and the odd ones check it. The ends of
# the interval are among them, so that no jump goes unseen.
POINTS = chebyshev_points(2 * ORDERS - 2)
TO_POWERS = np.linalg.inv(np.vander(POINTS[::2], increasing=True))
AT_CHECKS = np.vander(POINTS[1::2], ORDERS, increasing=True)
# Each new stretch of the table starts with so many intervals, so that a narrow peak is seen.
INTERVALS = 1024
# A coefficient without known bounds is searched for a narrower peak at so many states.
SCANNED = 2**15


class Antiderivative:
    """A table that grows outward from the first states that it meets, as far as it is asked."""

    def __init__(self, field: Field, quadrature: Quadrature) -> None:
        self._field = field
        self._points = quadrature.batches[0].subset(np.arange(1))
        self.poles = Poles(field, quadrature)
        self._edges = np.zeros(0)  # the states between the intervals
        self._totals = np.zeros(0)  # the antiderivative at the edges
        self._powers = np.zeros((ORDERS, 0))  # the coefficient on each interval, in powers of θ
        self._refused = False
        self._ends = [-np.inf, np.inf]  # beyond these, the coefficient keeps its last value
        self.has_kinks = False  # whether the coefficient jumps somewhere in the table
        self.has_peak = False  # whether it changes by half within one interval
        self.least = np.inf  # the smallest value of the coefficient in the table

    @property
    def doubtful(self) -> bool:
        """Whether the coefficient is not positive, or not defined, somewhere in the table."""
        return self._refused or self.least <= 0

    def __call__(self, u: Array) -> Array:
        interval, theta, offset = self._located(u)
        means = _horner(self._powers_of_mean, interval, theta)
        return self._totals.take(interval) + offset * means

    def slope(self, u: Array) -> Array:
        """The coefficient itself, as the table has it."""
        interval, theta, _ = self._located(u)
        return _horner(self._powers, interval, theta)

    def _located(self, u: Array) -> tuple[Array, Array, Array]:
        """The interval of each state, its θ in [0, 1] there, and its distance from the start."""
        self.cover(u)
        interval = np.searchsorted(self._edges[1:-1], u, side="right")
        offset = u - self._edges.take(interval)
        return interval, offset / self._widths.take(interval), offset

    def cover(self, u: Array) -> None:
        """Extend the table until it holds the states `u`."""
        low = float(u.min())
        high = float(u.max())
        if not np.isfinite(high - low):
            raise StateRefused(f"{self._field.name} is asked for at an infinite u.", infinite=True)
        if not len(self._edges):
            # The extremes may be undershoots, at which the coefficient is not defined.
            middle = (low + high) / 2
            self._edges = np.array([middle])
            self._totals = np.zeros(1)
            high = max(high, middle + 1e-9 * (abs(middle) or 1e-3))
        while high > self._edges[-1]:
            self._extend(self._edges[-1], high)
        while low < self._edges[0]:
            self._extend(self._edges[0], low)

    def _extend(self, start: float, needed: float) -> None:
        """Add a stretch from an end of the table towards `needed`, as long as all before it."""
        reach = max(self._edges[-1] - self._edges[0], 0.01 * (abs(start) or 0.1))
        end = start + np.sign(needed - start) * reach
        pole = self.poles.around(min(start, end), max(start, end))[int(end > start)]
        if abs(pole - start) <= abs(needed - start):
            raise StateRefused(f"{self._field.name} has a pole at u = {pole:.6g}.", infinite=True)
        if abs(pole - start) < 2 * reach:
            reach = min(reach, abs((needed + pole) / 2 - start))
            end = start + np.sign(needed - start) * reach
        try:
            edges, powers = self._fitted(start, end, INTERVALS)
        except (ValueError, ArithmeticError):
            self._refused = True
            # The coefficient need not be defined beyond the states that occur.
            share = abs(needed - start) / reach
            if share < 1:
                end = needed
            if not self._accepts(end) and self._accepts(start):
                # Whether u may go so far beyond the end is for the law to say.
                self._ends[int(end > start)] = last_accepted(self._accepts, start, end)
            edges, powers = self._fitted(start, end, int(min(share, 1) * INTERVALS) + 1)
        edges, powers = self._joined(edges, powers)
        means_of_powers = 1 / np.arange(1, ORDERS + 1)
        totals = np.append(0, np.cumsum(np.diff(edges) * (means_of_powers @ powers)))
        if needed > start:
            self._edges = np.append(self._edges, edges[1:])
            self._totals = np.append(self._totals, self._totals[-1] + totals[1:])
            self._powers = np.hstack([self._powers, powers])
        else:
            self._edges = np.append(edges[:-1], self._edges)
            self._totals = np.append(self._totals[0] - totals[-1] + totals[:-1], self._totals)
            self._powers = np.hstack([powers, self._powers])
        self._powers = np.ascontiguousarray(self._powers)
        self._widths = np.diff(self._edges)
        self._powers_of_mean = self._powers * means_of_powers[:, None]

    def _fitted(self, start: float, end: float, count: int) -> tuple[Array, Array]:
        """The edges of intervals between two states, and the powers of θ, (ORDERS, intervals).

        Intervals are halved until their quartics fit to 1e-11. `fit_series` can do the same, but
        takes four times as long, which a small solve would notice.
        """
        low, high = sorted([start, end])
        edges = np.unique(np.linspace(low, high, count + 1))
        if count == INTERVALS and not self._field.bounded:
            edges = np.union1d(edges, self._spikes(low, high))
        starts = edges[:-1]
        ends = edges[1:]
        # A misfit that remains in an interval of some thousand roundings of u is a jump.
        narrowest = 1e-12 * max(high - low, abs(low), abs(high))
        largest = 0.0
        done = []
        while len(starts):
            states = starts[:, None] + (ends - starts)[:, None] * POINTS
            values = self._values(states)
            largest = max(largest, np.abs(values).max())
            self.least = min(self.least, values.min())
            powers = values[:, ::2] @ TO_POWERS.T
            misfits = np.abs(powers @ AT_CHECKS.T - values[:, 1::2]).max(axis=1)
            narrow = ends - starts <= narrowest
            self.has_kinks |= bool((misfits[narrow] > 1e-4 * largest).any())
            self.has_peak |= bool((values.max(axis=1) > 1.5 * values.min(axis=1)).any())
            split = misfits > 1e-11 * largest
            bounds = self._field.excursion(
                self._points, None, np.clip(states, self._ends[0], self._ends[1])
            )
            if bounds is not None:
                split |= hides_feature(bounds, np.ptp(values, axis=1), 1e-6 * largest)
            split &= ~narrow
            split &= split.sum() <= 20_000  # More misfits at once can only mean noise.
            done.append((starts[~split], powers[~split]))
            middles = (starts + ends)[split] / 2
            starts = np.append(starts[split], middles)
            ends = np.append(middles, ends[split])
        starts, powers = map(np.concatenate, zip(*done, strict=True))
        order = np.argsort(starts)
        return np.append(starts[order], high), powers[order].T

    def _joined(self, edges: Array, powers: Array) -> tuple[Array, Array]:
        """A stretch as one interval, if one quartic fits it. A short table is searched sooner."""
        length = edges[-1] - edges[0]
        whole = TO_POWERS @ self._values(edges[0] + length * POINTS[::2])
        theta = (edges[:-1] - edges[0] + np.diff(edges) * POINTS[1::2, None]) / length
        values = AT_CHECKS @ powers
        misfit = np.abs(np.polyval(whole[::-1], theta) - values).max()
        if misfit > 1e-11 * np.abs(values).max():
            return edges, powers
        return edges[[0, -1]], whole[:, None]

    def _spikes(self, low: float, high: float) -> Array:
        """The states of a fine scan at which the coefficient stands out from its neighbours."""
        states = np.linspace(low, high, SCANNED)
        values = self._values(states)
        bends = np.abs(np.diff(values, 2))
        return states[1:-1][bends > 1e-4 * np.abs(values[1:-1])][:INTERVALS]

    def _accepts(self, u: float) -> bool:
        try:
            self._values(np.array([u]))
        except StateRefused as refusal:
            if refusal.infinite:
                raise
            return False
        return True

    def _values(self, u: Array) -> Array:
        u = np.clip(u, self._ends[0], self._ends[1])
        first = self._points
        points = Points.at(first.mesh, first.cells, first.X[:, :1].repeat(u.size, axis=1))
        values = self._field.at_state(points, None, u.reshape(1, -1))
        return np.broadcast_to(values.real, (1, u.size)).reshape(u.shape)


def _horner(powers: Array, interval: Array, theta: Array) -> Array:
    values = powers[-1].take(interval)
    for row in powers[-2::-1]:
        values *= theta
        values += row.take(interval)
    return values
