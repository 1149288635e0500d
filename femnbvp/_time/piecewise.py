"""The one form that every function of time takes: a piecewise polynomial on [0, T]."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._base.checks import Array


@dataclass(frozen=True)
class Interval:
    """The times [0, T] of a solve, and the relative error that fitted data may have on them."""

    T: float
    accuracy: float
    periodic: bool = False
    fitted: set[str] = field(default_factory=set)  # the names of the values fitted so far


@dataclass(frozen=True, eq=False)
class PiecewisePolynomial:
    """Scalar functions s_j(t) = Σ_k coefficients[i, k, j] θᵏ, where θ runs from 0 to 1 on piece i.

    At a knot the piece to the right counts, and at T the last one.
    """

    knots: Array  # (pieces + 1,), increasing from 0 to T
    coefficients: Array  # (pieces, degree + 1, count)

    @classmethod
    def constant(cls, T: float, values: Sequence[complex] | Array = (1.0,)) -> PiecewisePolynomial:
        return cls(np.array([0.0, T]), np.asarray(values).reshape(1, 1, -1) * 1.0)

    @classmethod
    def stack(cls, T: float, signals: Sequence[PiecewisePolynomial]) -> PiecewisePolynomial:
        """All components of `signals` in order, on the union of their knots."""
        knots = np.unique(np.concatenate([[0.0, T], *(s.knots for s in signals)]))
        orders = max((s.degree for s in signals), default=0) + 1
        parts = [np.zeros((len(knots) - 1, orders, 0))]
        for signal in signals:
            padding = (0, 0), (0, orders - signal.degree - 1), (0, 0)
            parts.append(np.pad(signal.refined(knots).coefficients, padding))
        return cls(knots, np.concatenate(parts, axis=2))

    @property
    def T(self) -> float:
        return float(self.knots[-1])

    @property
    def degree(self) -> int:
        return int(self.coefficients.shape[1]) - 1

    @property
    def count(self) -> int:
        return int(self.coefficients.shape[2])

    @property
    def widths(self) -> Array:
        return np.diff(self.knots)

    @property
    def time_dependent(self) -> Array:
        """Which components are not constant."""
        first = self.coefficients[:, 0]
        return np.asarray(
            self.coefficients[:, 1:].any(axis=(0, 1)) | (first != first[0]).any(axis=0)
        )

    @cached_property
    def active(self) -> int:
        """How many components are not zero."""
        return int(self.coefficients.any(axis=(0, 1)).sum())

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

    def derivative(self) -> PiecewisePolynomial:
        """The derivative between the knots."""
        if self.degree == 0:
            return PiecewisePolynomial(self.knots, np.zeros_like(self.coefficients))
        factors = np.arange(1, self.degree + 1) / self.widths[:, None]
        return PiecewisePolynomial(self.knots, self.coefficients[:, 1:] * factors[:, :, None])

    def jumps(self) -> Array:
        """s(t+) − s(t−) at the start of each piece; at 0, against the value at T."""
        ends = self.coefficients.sum(axis=1)
        return np.asarray(self.coefficients[:, 0] - np.roll(ends, 1, axis=0))

    def integral(self, weight: PiecewisePolynomial | None = None) -> Array:
        """∫ weight · s dt over [0, T], of shape (count,). The weight has one component."""
        both = PiecewisePolynomial.stack(
            self.T, [weight or PiecewisePolynomial.constant(self.T), self]
        )
        orders = np.arange(both.degree + 1)
        moments = both.coefficients[:, :, 0] @ (1 / (orders[:, None] + orders + 1))
        moments = moments * both.widths[:, None]
        return np.asarray(np.einsum("ik,ikj->j", moments, both.coefficients[:, :, 1:]))

    def centred(self) -> PiecewisePolynomial:
        """The signal less its mean. A constant component becomes exactly zero."""
        coefficients = self.coefficients * self.time_dependent
        coefficients[:, 0] -= self.integral() / self.T * self.time_dependent
        return PiecewisePolynomial(self.knots, coefficients)

    def combined(self, matrix: Array) -> PiecewisePolynomial:
        """The signal s(t) @ matrix."""
        pieces, orders, count = self.coefficients.shape
        product = self.coefficients.reshape(pieces * orders, count) @ matrix
        return PiecewisePolynomial(self.knots, product.reshape(pieces, orders, matrix.shape[1]))

    def refined(self, knots: Array) -> PiecewisePolynomial:
        """The same functions on `knots`, which include the present ones."""
        if len(knots) == len(self.knots):
            return self
        piece = self.piece_of(knots[:-1])
        widths = self.widths[piece]
        start, length = (knots[:-1] - self.knots[piece]) / widths, np.diff(knots) / widths
        return PiecewisePolynomial(knots, _substituted(self.coefficients[piece], start, length))

    def reversed_pieces(self) -> Array:
        """The coefficients of each piece in 1 − θ, which runs back from its end."""
        ones = np.ones(len(self.coefficients))
        return _substituted(self.coefficients, ones, -ones)


def _substituted(coefficients: Array, start: Array, length: Array) -> Array:
    """The coefficients in θ of p(start + length · θ), piece by piece."""
    result = np.zeros_like(coefficients)
    for old in range(coefficients.shape[1]):
        for new in range(old + 1):
            factor = math.comb(old, new) * start ** (old - new) * length**new
            result[:, new] += factor[:, None] * coefficients[:, old]
    return result
