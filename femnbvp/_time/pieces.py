"""One piece of a fit to a callable: its polynomial, and the jump or kink that may spoil it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .._base.checks import EPS, Array
from .chebyshev.basis import chebyshev_points, conversion
from .clock import running_clock
from .piecewise import FITTED_DEGREE as DEGREE
from .sampling import Sampler, weyl_sequence

# The nodes include both ends, so neighbouring pieces meet without a jump.
NODES = chebyshev_points(DEGREE)
# One check lies near the middle of each gap, where the error peaks. The irregular offsets keep a
# periodic function from falling in step with the checks.
_PLACES = np.arange(DEGREE) + 0.4 + 0.2 * weyl_sequence(0, DEGREE)
CHECKS = (1 - np.cos(np.pi * _PLACES / DEGREE)) / 2
POINTS = np.concatenate([NODES, CHECKS])


class Knot(NamedTuple):
    """The end of a piece. The two sides of a jump are sampled just `before` and `after` it."""

    time: float
    before: float
    after: float
    edge: bool = False  # whether the function has a jump or a kink here

    @classmethod
    def smooth(cls, time: float) -> Knot:
        return cls(time, time, time)

    @classmethod
    def given(cls, time: float, T: float) -> Knot:
        """A knot where the function may jump, give or take the rounding of its own comparison."""
        # The margin stays positive at t = 0, which `t > 0` and sin(t)/t need.
        margin = max(2 * EPS * (time + abs(running_clock().start)), 1e-40 * T)
        return cls(time, time - margin, time + margin, edge=True)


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

    @property
    def widest(self) -> float:
        """The width at which the error would reach the tolerance."""
        return self.span.width * self.room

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
    # The sampled times are rounded, so the basis is evaluated at them and not at the exact nodes.
    basis = np.cos(np.arccos(2 * theta[: DEGREE + 1, None] - 1) * np.arange(DEGREE + 1))
    series = np.linalg.solve(basis, at_nodes - at_nodes[0])

    # Rounding t moves the value along its slope. The median keeps a jump from counting as a slope.
    slopes = _steps(at_nodes) / np.diff(times[: DEGREE + 1])
    largest_time = span.end.time + abs(running_clock().start)
    rounding = g.rounding + 4 * EPS * largest_time * np.sort(slopes)[DEGREE // 2]
    tolerance = max(g.tolerance, rounding)
    tails = np.cumsum(np.abs(series[::-1]), axis=0)[::-1].max(axis=1)
    # A constant cannot meet both its neighbours, so it is kept for what is constant to rounding.
    lowest = 0 if tails[1] <= g.rounding else max(1, int((tails[1:] > tolerance / 4).sum()))
    for degree in sorted({lowest, DEGREE}):
        coefficients = conversion(Chebyshev, Polynomial, degree + 1) @ _truncated(series, degree)
        coefficients[0] = at_nodes[0] + (coefficients[0] if degree else 0)
        errors = np.abs(_evaluate(coefficients, theta) - span.values).max(axis=1)
        if errors.max() <= tolerance:
            break
    exact = degree < DEGREE or errors.max() <= rounding / 4
    room = np.inf if exact else (tolerance / errors.max()) ** (1 / (DEGREE + 1))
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
    return np.vander(theta, len(coefficients), increasing=True) @ coefficients


def find_edge(g: Sampler, piece: Piece) -> Knot | None:
    """A jump or kink where `piece` fails to fit, found by closing in on the roughest place.

    Each round halves the spacing of five samples, and keeps the five of the nine whose fourth
    difference is largest.
    """
    times = np.linspace(piece.span.start.after, piece.span.end.before, 5)
    values = g(times)
    roughness: list[float] = []
    may_jump = True
    while times[-1] - times[0] > 16 * EPS * max(times[-1], g.T / 16):
        middles = (times[:-1] + times[1:]) / 2
        times = _interleaved(times, middles)
        values = _interleaved(values, g(middles))
        steps = _steps(values)
        steepest = int(steps.argmax())
        if may_jump and _has_lone_step(g, steps):
            pair = slice(steepest, steepest + 2)
            jump = _find_jump(g, times[pair], values[pair])
            if jump:
                return jump
            may_jump = False

        # Without the trend, a small edge shows beside a large smooth change. After twelve halvings
        # the trend hides nothing any more, while the rounding of subtracting it would.
        residuals = values - piece(times) if len(roughness) < 12 else values
        differences = np.abs(_FOURTH_DIFFERENCES @ residuals).max(axis=1)
        roughest = int(differences.argmax())
        roughness.append(differences[roughest])
        # Three halvings divide a fourth difference by 16³ = 4096 where the function is smooth, by
        # 8 at a kink, and by 1 at a jump.
        if len(roughness) > 3 and roughness[-4] > 1500 * roughness[-1]:
            return None
        slope = steps[steepest] / (times[1] - times[0])
        lost_in_rounding = roughness[-1] <= 2 * g.rounding + 8 * EPS * times[-1] * slope
        if lost_in_rounding and len(roughness) <= 3:
            return None
        if lost_in_rounding:
            break
        times = times[roughest : roughest + 5]
        values = values[roughest : roughest + 5]

    first, last = times[[0, -1]].tolist()
    time = _roundest(first, last, g.T, otherwise=(first + last) / 2)
    if _has_lone_step(g, _steps(values)):
        return Knot(time, first, last, edge=True)
    return Knot(time, time, time, edge=True)


_FOURTH_DIFFERENCES = np.diff(np.eye(9), 4, axis=0)


def _steps(values: Array) -> Array:
    """The size of the change from each sample to the next."""
    return np.abs(np.diff(values, axis=0)).max(axis=1)


def _has_lone_step(g: Sampler, steps: Array) -> bool:
    """Whether one step is far larger than all others, as at a jump."""
    return bool(steps.max() > max(8 * np.sort(steps)[-2], g.tolerance))


def _find_jump(g: Sampler, times: Array, values: Array) -> Knot | None:
    """Bisect a step in value down to rounding. A mere steep slope loses its height on the way."""
    before, after = times.tolist()
    left, right = values
    height = np.abs(right - left).max()
    while after - before > 2 * EPS * max(after, EPS * g.T):
        middle = (before + after) / 2
        value = g(np.array([middle]))[0]
        left_step = np.abs(value - left).max()
        right_step = np.abs(right - value).max()
        if max(left_step, right_step) < height / 2:
            return None
        if left_step > right_step:
            after = middle
            right = value
        else:
            before = middle
            left = value
    margin = 4 * EPS * after
    time = _roundest(before - margin, after + margin, g.T, otherwise=before)
    return Knot(time, min(before, time), max(after, time), edge=True)


def _roundest(first: float, last: float, T: float, otherwise: float) -> float:
    """The time in [first, last] with the fewest digits, as it stands or as a part of T."""
    middle = (first + last) / 2
    for digits in range(12):
        for time in sorted(float(f"{middle / unit:.{digits}e}") * unit for unit in (1.0, T)):
            if first <= time <= last:
                return time
    return otherwise


def _interleaved(outer: Array, inner: Array) -> Array:
    result = np.empty((2 * len(outer) - 1, *outer.shape[1:]), np.result_type(outer, inner))
    result[::2] = outer
    result[1::2] = inner
    return result
