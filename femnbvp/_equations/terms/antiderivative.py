"""The integral over u of a coefficient that depends on u alone, however it jumps or peaks."""

from __future__ import annotations

import numpy as np

from ..._base.checks import Array
from ..._base.errors import StateRefused
from ..._coefficients.fields import Field
from ..._mesh.quadrature import Points

# Each interval has a quartic through the even ones of these points, which the odd ones check. The
# ends are among them, so that no jump goes unseen.
POINTS = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2
TO_POWERS = np.linalg.inv(np.vander(POINTS[::2], increasing=True))
AT_CHECKS = np.vander(POINTS[1::2], 5, increasing=True)
# All tuned, and held by tests/nonlinear.
INTERVALS = 1024  # of each new stretch, which is as long as all before it
FIRST_WIDTH = 1e-2  # of u itself
ACCURACY = 1e-11
NARROWEST = 1e-12  # of the stretch: a misfit that is left in so short an interval is a jump
JUMP = 1e-4  # of the largest value
MOST_INTERVALS = 20_000  # that are halved at once; more are noise


class Antiderivative:
    """Tabulated outward from the first states that it meets, as far as it is asked."""

    def __init__(self, field: Field, points: Points) -> None:
        self._field, self._points = field, points.subset(np.arange(1))
        self._edges, self._totals, self._powers = np.zeros(0), np.zeros(0), np.zeros((0, 5))
        self.has_kinks, self.least, self._refused = False, np.inf, False

    @property
    def doubtful(self) -> bool:
        """Whether the coefficient is not positive, or not defined, somewhere in the table."""
        return self._refused or self.least <= 0

    def __call__(self, u: Array) -> Array:
        interval, theta, width = self._located(u)
        means = _horner(self._means.take(interval, axis=1), theta)
        return np.asarray(self._totals[interval] + width * theta * means)

    def slope(self, u: Array) -> Array:
        interval, theta, _ = self._located(u)
        return _horner(self._slopes.take(interval, axis=1), theta)

    def _located(self, u: Array) -> tuple[Array, Array, Array]:
        self.cover(u)
        interval = np.searchsorted(self._edges[1:-1], u, side="right")
        start = self._edges[interval]
        width = self._edges[interval + 1] - start
        return interval, (u - start) / width, width

    def cover(self, u: Array) -> None:
        low, high = float(u.min()), float(u.max())
        if not np.isfinite(high - low):
            raise StateRefused(f"{self._field.name} is asked for at an infinite u.", infinite=True)
        if not len(self._edges):
            self._edges, self._totals = np.array([low]), np.zeros(1)
            high = max(high, low + 1e-9 * (abs(low) or 1e-3))
        while high > self._edges[-1]:
            self._extend(self._edges[-1], high)
        while low < self._edges[0]:
            self._extend(self._edges[0], low)

    def _extend(self, start: float, needed: float) -> None:
        reach = max(self._edges[-1] - self._edges[0], FIRST_WIDTH * (abs(start) or 0.1))
        end = start + np.sign(needed - start) * reach
        try:
            edges, powers = self._fitted(start, end, INTERVALS)
        except (ValueError, ArithmeticError):
            self._refused = True
            # The coefficient need not be defined beyond the states that occur.
            if (share := abs(needed - start) / reach) >= 1:
                raise
            edges, powers = self._fitted(start, needed, int(share * INTERVALS) + 1)
        totals = np.append(0, np.cumsum(np.diff(edges) * (powers @ (1 / np.arange(1, 6)))))
        if needed > start:
            parts = (self._edges, edges[1:]), (self._totals, self._totals[-1] + totals[1:])
            self._powers = np.vstack([self._powers, powers])
        else:
            below = self._totals[0] - totals[-1] + totals[:-1]
            parts = (edges[:-1], self._edges), (below, self._totals)
            self._powers = np.vstack([powers, self._powers])
        self._edges, self._totals = map(np.concatenate, parts)
        self._slopes = np.ascontiguousarray(self._powers.T)
        self._means = self._slopes / np.arange(1, 6)[:, None]

    def _fitted(self, start: float, end: float, count: int) -> tuple[Array, Array]:
        """The edges of intervals between two states, and the powers of θ on each."""
        low, high = sorted([start, end])
        edges = np.unique(np.linspace(low, high, count + 1))
        starts, ends, size, done = edges[:-1], edges[1:], 0.0, []
        narrowest = NARROWEST * max(high - low, abs(low), abs(high))
        while len(starts):
            values = self._values(starts[:, None] + (ends - starts)[:, None] * POINTS)
            size, self.least = max(size, np.abs(values).max()), min(self.least, values.min())
            powers = values[:, ::2] @ TO_POWERS.T
            misfits = np.abs(powers @ AT_CHECKS.T - values[:, 1::2]).max(axis=1)
            narrow = ends - starts <= narrowest
            self.has_kinks |= bool((misfits[narrow] > JUMP * size).any())
            split = (misfits > ACCURACY * size) & ~narrow
            split &= split.sum() <= MOST_INTERVALS
            done.append((starts[~split], powers[~split]))
            middles = (starts + ends)[split] / 2
            starts, ends = np.append(starts[split], middles), np.append(middles, ends[split])
        starts, powers = map(np.concatenate, zip(*done, strict=True))
        order = np.argsort(starts)
        return np.append(starts[order], high), powers[order]

    def _values(self, u: Array) -> Array:
        first = self._points
        points = Points.at(first.mesh, first.cells, first.X[:, :1].repeat(u.size, axis=1))
        values = self._field.at_state(points, None, u.reshape(1, -1))
        return np.broadcast_to(values.real, (1, u.size)).reshape(u.shape)


def _horner(powers: Array, theta: Array) -> Array:
    values = powers[-1]
    for row in powers[-2::-1]:
        values = values * theta + row
    return np.asarray(values)
