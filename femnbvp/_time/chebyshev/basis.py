"""One polynomial piece: interpolation at Chebyshev points, checked against all other samples."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ..._base.checks import EPS, Array
from ..sampling import Sampler, weyl_sequence

DEGREE = 8  # tuned: beyond it, the powers of θ lose more digits than the fit gains
ORDERS = np.arange(DEGREE + 1)
# The nodes include both ends, so neighbouring pieces meet without a jump.
NODES = (1 - np.cos(np.pi * ORDERS / DEGREE)) / 2
CHECKS = (1 - np.cos(np.pi * (ORDERS[:-1] + 0.4 + 0.2 * weyl_sequence(0, DEGREE)) / DEGREE)) / 2
POINTS = np.concatenate([NODES, CHECKS])


def _powers_of_chebyshev() -> Array:
    matrix = np.zeros((DEGREE + 1, DEGREE + 1))
    for k in range(DEGREE + 1):
        matrix[: k + 1, k] = Chebyshev.basis(k, domain=[0, 1]).convert(kind=Polynomial).coef
    return matrix


TO_POWERS = _powers_of_chebyshev()


class Knot(NamedTuple):
    """The end of a piece. The two sides of a jump are sampled just before and after it."""

    time: float
    before: float
    after: float
    edge: bool = False  # the function is not smooth here

    @classmethod
    def smooth(cls, time: float) -> Knot:
        return cls(time, time, time)


@dataclass(frozen=True, eq=False)
class Span:
    """The time between two knots, and every sample taken there."""

    start: Knot
    end: Knot
    times: Array
    values: Array

    @property
    def width(self) -> float:
        return self.end.time - self.start.time

    def theta(self, times: Array) -> Array:
        return (times - self.start.time) / self.width

    def part(self, start: Knot, end: Knot) -> Span:
        inside = (self.times >= start.after) & (self.times <= end.before)
        return Span(start, end, self.times[inside], self.values[inside])

    def with_samples(self, times: Array, values: Array) -> Span:
        return replace(
            self,
            times=np.concatenate([times, self.times]),
            values=np.concatenate([values, self.values]),
        )


@dataclass(frozen=True, eq=False)
class Piece:
    """A polynomial on a span, and its errors at the span's samples, in units of the tolerance."""

    span: Span
    coefficients: Array  # (degree + 1, size), of the powers of θ
    errors: Array
    room: float  # the factor by which the piece could be wider, if the function is smooth

    @property
    def fits(self) -> bool:
        return bool(self.errors.max() <= 1)

    def __call__(self, times: Array) -> Array:
        return _evaluate(self.coefficients, self.span.theta(times))


def interpolate(g: Sampler, span: Span) -> Piece:
    """The polynomial of lowest degree that fits the span, or else the one of full degree."""
    times = np.clip(span.start.time + span.width * POINTS, span.start.after, span.end.before)
    times[DEGREE] = span.end.before
    values = g(times)
    span = span.with_samples(times, values)
    theta = span.theta(span.times)
    at_nodes = values[: DEGREE + 1]
    chebyshev = np.cos(np.arccos(2 * theta[: DEGREE + 1, None] - 1) * ORDERS)
    series = np.linalg.solve(chebyshev, at_nodes - at_nodes[0])

    # Rounding t moves the value along its slope. The median keeps a jump from counting as one.
    slopes = np.abs(np.diff(at_nodes, axis=0)).max(axis=1) / np.diff(times[: DEGREE + 1])
    rounding = g.rounding + 4 * EPS * span.end.time * np.sort(slopes)[DEGREE // 2]
    tolerance = max(g.tolerance, rounding)
    tails = np.cumsum(np.abs(series[::-1]), axis=0)[::-1].max(axis=1)
    # A constant cannot meet both its neighbours, so it is kept for what is constant to rounding.
    lowest = 0 if tails[1] <= g.rounding else max(1, int((tails[1:] > tolerance / 4).sum()))
    for degree in sorted({lowest, DEGREE}):
        coefficients = TO_POWERS[: degree + 1, : degree + 1] @ _truncated(series, degree)
        coefficients[0] = coefficients[0] * (degree > 0) + at_nodes[0]
        errors = np.abs(_evaluate(coefficients, theta) - span.values).max(axis=1)
        if errors.max() <= tolerance:
            break
    smooth = degree < DEGREE or errors.max() <= rounding / 4
    room = np.inf if smooth else (tolerance / errors.max()) ** (1 / (DEGREE + 1))
    return Piece(span, coefficients, errors / tolerance, room)


def chord(g: Sampler, span: Span) -> Piece:
    """The straight line across a span that is too narrow to hold the nodes."""
    first, last = g(np.array([span.start.after, span.end.before]))
    return Piece(span, np.array([first, last - first]), np.zeros(1), 1.0)


def _truncated(series: Array, degree: int) -> Array:
    """A shorter Chebyshev series with the same values at both ends."""
    short = series[: degree + 1].copy()
    if 0 < degree < DEGREE:
        short[degree - 1] += series[degree + 1 :: 2].sum(axis=0)
        short[degree] += series[degree + 2 :: 2].sum(axis=0)
    return short


def _evaluate(coefficients: Array, theta: Array) -> Array:
    return np.asarray(np.vander(theta, len(coefficients), increasing=True) @ coefficients)
