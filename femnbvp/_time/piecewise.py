"""The one form that every function of time takes: a piecewise polynomial on [0, T]."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._base.checks import EPS, Array
from .._base.errors import InputError
from .clock import running_clock

# Times summed step by step, or printed with ten digits, miss their mark by this part of T.
TIME_ROUNDING = 1e-9
# The degree of fitted data. Beyond it, the powers of θ lose more digits than the fit gains.
FITTED_DEGREE = 8
# This limit turns a slip in the unit of T into a message, before it exhausts the memory.
MOST_REPEATED_PIECES = 5_000_000


@dataclass(frozen=True)
class Interval:
    """The times [0, T] of a solve, and the relative error that fitted data may have on them."""

    T: float
    accuracy: float
    periodic: bool = False
    fitted: set[str] = field(default_factory=set)  # the names of the values fitted so far
    starts: dict[Any, str] = field(default_factory=dict)  # the dated records so far, by first date


@dataclass(frozen=True, eq=False)
class PiecewisePolynomial:
    """Scalar functions s_j(t) = Σ_k coefficients[i, k, j] θᵏ, where θ runs from 0 to 1 on piece i.

    At a knot the piece to the right counts, and at T the last one. The data of an equation, in
    this form, are called its signal, and each function is a component.
    """

    knots: Array  # (pieces + 1,), increasing from 0 to T
    coefficients: Array  # (pieces, degree + 1, count)

    @classmethod
    def constant(cls, T: float, values: Sequence[complex] | Array = (1.0,)) -> PiecewisePolynomial:
        return cls(np.array([0.0, T]), np.asarray(values).reshape(1, 1, -1) * 1.0)

    @classmethod
    def polyline(cls, knots: Array, levels: Array) -> PiecewisePolynomial:
        """Straight lines through the `levels`, of shape (len(knots), count)."""
        return cls(knots, np.stack([levels[:-1], np.diff(levels, axis=0)], axis=1))

    @classmethod
    def stack(cls, T: float, signals: Sequence[PiecewisePolynomial]) -> PiecewisePolynomial:
        """All components of `signals` in order, on the union of their knots."""
        knots = np.unique(np.concatenate([[0.0, T], *(s.knots for s in signals)]))
        orders = max((s.degree for s in signals), default=0) + 1
        dtype = np.result_type(float, *{s.coefficients.dtype for s in signals})
        coefficients = np.zeros((len(knots) - 1, orders, sum(s.count for s in signals)), dtype)
        start = 0
        for signal in signals:
            own = coefficients[:, : signal.degree + 1, start : start + signal.count]
            own[:] = signal.refined(knots).coefficients
            start += signal.count
        return cls(knots, coefficients)

    @property
    def T(self) -> float:
        return float(self.knots[-1])

    @property
    def degree(self) -> int:
        return int(self.coefficients.shape[1]) - 1

    @property
    def count(self) -> int:
        return int(self.coefficients.shape[2])

    @cached_property
    def widths(self) -> Array:
        return self.knots[1:] - self.knots[:-1]

    @cached_property
    def time_dependent(self) -> Array:
        """Which components are not constant."""
        first = self.coefficients[:, 0]
        varies_within_pieces = self.coefficients[:, 1:].any(axis=(0, 1))
        return varies_within_pieces | (first != first[0]).any(axis=0)

    @cached_property
    def peaks(self) -> Array:
        """About the largest size of each component, from the ends and the middle of each piece."""
        samples = np.array([[0.0], [0.5], [1.0]]) ** np.arange(self.degree + 1)
        peaks = [np.abs(row @ self.coefficients).max(axis=0) for row in samples]
        return np.max(peaks, axis=0)

    @property
    def mean_rounding(self) -> Array:
        """The relative error of each component's mean.

        A component of degree 2 or more is a fit to a formula, whose mean is off by some roundings.
        """
        fitted = self.coefficients[:, 2:].any(axis=(0, 1))
        return np.where(fitted, 3e-15, EPS)

    def scattered_peaks(self) -> Array:
        """The peaks of the components that vary, each times its own irregular factor near 1.

        They model errors in the data. With equal factors, the loads of two components could cancel.
        """
        factors = 0.5 + np.arange(1, self.count + 1) * (5**0.5 - 1) / 2 % 1
        return self.peaks * self.time_dependent * factors

    @property
    def steady(self) -> bool:
        return not self.time_dependent.any()

    def piece_of(self, times: Array) -> Array:
        """The index of the piece that holds each time."""
        return np.searchsorted(self.knots[1:-1], times, side="right")

    def __call__(self, times: Array) -> Array:
        """The values, of shape (len(times), count)."""
        piece = self.piece_of(times)
        theta = ((times - self.knots[piece]) / self.widths[piece])[:, None]
        values: Array = self.coefficients[piece, -1]
        for order in reversed(range(self.degree)):
            values = values * theta + self.coefficients[piece, order]
        return values

    values = __call__

    def derivatives(self, times: Array) -> Array:
        """The values of the derivative, of shape (len(times), count)."""
        piece = self.piece_of(times)
        widths = self.widths[piece, None]
        theta = (times - self.knots[piece])[:, None] / widths
        values: Array = self.degree * self.coefficients[piece, -1]
        for order in reversed(range(1, self.degree)):
            values = values * theta + order * self.coefficients[piece, order]
        return values / widths

    def mean(self) -> Array:
        """The averages over [0, T], of shape (count,)."""
        return self.integral() / self.T

    def derivative(self) -> PiecewisePolynomial:
        """The derivative between the knots."""
        if self.degree == 0:
            return PiecewisePolynomial(self.knots, np.zeros_like(self.coefficients))
        factors = np.arange(1, self.degree + 1) / self.widths[:, None]
        return PiecewisePolynomial(self.knots, self.coefficients[:, 1:] * factors[:, :, None])

    def jumps(self) -> Array:
        """s(t+) − s(t−) at the start of each piece; at 0, against the value at T."""
        ends = self.coefficients.sum(axis=1)
        return self.coefficients[:, 0] - np.roll(ends, 1, axis=0)

    def jumps_and_kinks(self) -> tuple[Array, Array]:
        """The sizes of the jump and of the kink at the start of each piece, each (pieces, count).

        A kink is the change of slope times the width of the narrower piece beside it, so that
        it has the units of a jump. At t = 0 both are taken against the values at T.
        """
        narrower = np.minimum(self.widths, np.roll(self.widths, 1))
        kinks = np.abs(self.derivative().jumps()) * narrower[:, None]
        return np.abs(self.jumps()), kinks

    def suddenness(self) -> Array:
        """How abruptly the signal changes at the start of each piece, to rank the knots by.

        A jump over the whole range of a component counts as about 1, in any units. A kink
        counts a tenth as much, because the layer that it leaves in the solution is milder.
        """
        jumps, kinks = self.jumps_and_kinks()
        starts = self.coefficients[:, 0]
        between_pieces = np.abs(starts - starts[0]).max(axis=0)
        within_pieces = np.abs(self.coefficients[:, 1:]).max(axis=(0, 1), initial=0.0)
        ranges = np.maximum(between_pieces, within_pieces)
        shares = (jumps + 0.1 * kinks) / np.where(ranges > 0, ranges, np.inf)
        return shares.max(axis=1, initial=0.0)

    def integral(self, weight: PiecewisePolynomial | None = None) -> Array:
        """∫ weight · s dt over [0, T], of shape (count,). The weight has one component."""
        weight = weight or PiecewisePolynomial.constant(self.T)
        signal = self
        if len(weight.knots) > 2:
            signal = self.refined(np.union1d(self.knots, weight.knots))
        # The integral of θⁱ θᵏ over a piece is its width times 1 / (i + k + 1).
        hilbert = 1 / (np.arange(weight.degree + 1)[:, None] + np.arange(1, self.degree + 2))
        moments = weight.refined(signal.knots).coefficients[:, :, 0] @ hilbert
        moments *= signal.widths[:, None]
        return moments.ravel() @ signal.coefficients.reshape(moments.size, self.count)

    def combined(self, matrix: Array) -> PiecewisePolynomial:
        """The signal s(t) @ matrix."""
        pieces, orders, count = self.coefficients.shape
        product = self.coefficients.reshape(pieces * orders, count) @ matrix
        return PiecewisePolynomial(self.knots, product.reshape(pieces, orders, matrix.shape[1]))

    def times(self, factor: PiecewisePolynomial) -> PiecewisePolynomial:
        """The product of each component with a `factor` of one component."""
        knots = np.union1d(self.knots, factor.knots)
        own = self.refined(knots).coefficients
        other = factor.refined(knots).coefficients
        shape = len(own), self.degree + factor.degree + 1, self.count
        product = np.zeros(shape, np.result_type(own, other))
        for order in range(factor.degree + 1):
            product[:, order : order + self.degree + 1] += own * other[:, order, None]
        return PiecewisePolynomial(knots, product)

    def refined(self, knots: Array) -> PiecewisePolynomial:
        """The same functions on `knots`, which include the present ones."""
        if len(knots) == len(self.knots):
            return self
        piece = self.piece_of(knots[:-1])
        widths = self.widths[piece]
        start = (knots[:-1] - self.knots[piece]) / widths
        length = np.diff(knots) / widths
        return PiecewisePolynomial(knots, _substituted(self.coefficients[piece], start, length))

    def reversed_pieces(self) -> Array:
        """The coefficients of each piece in 1 − θ, which runs back from its end."""
        ones = np.ones(len(self.coefficients))
        return _substituted(self.coefficients, ones, -ones)


def graded_times(starts: Array | float, longest: float, shortest: float, ratio: float) -> Array:
    """Times that crowd in after each of the `starts`, to resolve the layer that a jump leaves.

    Their distances from a start fall from `longest` by the factor `ratio`, down to the first
    that is at most `shortest`. The result is flat, and each start's times ascend.
    """
    steps = math.ceil(math.log(max(longest / shortest, 1.0), ratio))
    distances = longest * float(ratio) ** np.arange(-steps, 1)
    return np.add.outer(starts, distances).ravel()


def _substituted(coefficients: Array, start: Array, length: Array) -> Array:
    """The coefficients in θ of p(start + length · θ), piece by piece."""
    result = np.zeros_like(coefficients)
    for old in range(coefficients.shape[1]):
        for new in range(old + 1):
            factor = math.comb(old, new) * start ** (old - new) * length**new
            result[:, new] += factor[:, None] * coefficients[:, old]
    return result


class PiecewiseValue(ABC):
    """The base of `TimeSeries` and `History`. It is accepted wherever a value of t is."""

    @abstractmethod
    def _signal(self, interval: Interval, name: str) -> PiecewisePolynomial:
        """The value on [0, T], with one component. `name` is for messages."""


def signal_of(value: PiecewiseValue, interval: Interval, name: str) -> PiecewisePolynomial:
    """The value on [0, T]. The method behind it is private, to keep it out of users' sight."""
    return value._signal(interval, name)


def on_interval(
    signal: PiecewisePolynomial,
    interval: Interval,
    name: str,
    *,
    begins: float = 0.0,
    repeats: bool = False,
) -> PiecewisePolynomial:
    """A signal that `begins` at some time, cut to the interval. One that `repeats` has no ends."""
    T = interval.T
    slack = TIME_ROUNDING * T
    knots = begins + signal.knots
    coefficients = signal.coefficients
    if repeats:
        first = math.floor(-begins / signal.T)
        last = math.ceil((T - slack - begins) / signal.T)
        if (last - first) * len(coefficients) > MOST_REPEATED_PIECES:
            raise InputError(
                f"{name} would repeat {last - first:,} times by T = {T:g}, with "
                f"{len(coefficients):,} pieces each, and the limit is {MOST_REPEATED_PIECES:,} "
                "pieces in all. Check the unit of T. For so short a period, give the mean instead."
            )
        starts = signal.T * np.arange(first, last)[:, None] + signal.knots[:-1]
        knots = begins + np.append(starts.ravel(), last * signal.T)
        coefficients = np.tile(coefficients, (last - first, 1, 1))
    elif knots[0] > slack or knots[-1] < T - slack:
        clock = running_clock()
        fault, time = ("starts", knots[0]) if knots[0] > slack else ("ends", knots[-1])
        raise InputError(
            f"{name} must cover {clock.span(T, 12)}, but {fault} at t = {clock.shown(time, 12)}. "
            "Solve for it over a longer time, or shorten T."
        )
    # A knot that misses an end by rounding would leave a sliver of a piece there.
    inner = knots[1:-1]
    inner = inner[(inner > 8 * EPS * abs(begins)) & (inner < T - slack)]
    cuts = np.unique(np.concatenate([[0.0], inner, [T]]))
    piece = np.searchsorted(knots[1:-1], (cuts[:-1] + cuts[1:]) / 2, side="right")
    widths = np.diff(knots)[piece]
    start = (cuts[:-1] - knots[piece]) / widths
    length = np.diff(cuts) / widths
    return PiecewisePolynomial(cuts, _substituted(coefficients[piece], start, length))
