"""What the varying terms add to the fixed part of an equation, on one signal."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError
from ..._coefficients.fields import Field
from ..._coefficients.loads import TermAssembler
from ..._coefficients.parse import ValueTerm, time_signal
from ..._time.piecewise import Interval, PiecewisePolynomial

if TYPE_CHECKING:
    from ..base import Discretisation, Inflows
    from .latent import LatentStorage
    from .terms import PointTerm

#: Values at points, times a signal with one component, or times 1.
Separated = list[tuple[Array, PiecewisePolynomial | None]]
CHECKED_POINTS = 64  # tuned: beside the extremes of each term, for the sign of a sum of several


@dataclass
class Rows:
    """Σ s[column] · (mass u' + stiffness u − load) + the terms, for the dofs or for the facets."""

    masses: list[tuple[Any, int]] = field(default_factory=list)
    stiffnesses: list[tuple[Any, int]] = field(default_factory=list)
    loads: list[tuple[Array, int]] = field(default_factory=list)
    terms: list[PointTerm | LatentStorage] = field(default_factory=list)


class Parts:
    """The signal starts with that of the `fixed` discretisation."""

    def __init__(self, fixed: Discretisation, interval: Interval) -> None:
        self.fixed, self.interval = fixed, interval
        self._signals = [fixed.signal]
        self.one = self.column(None)
        self.balance = Rows()
        # The inflow through each facet, other than its share of the balance of fixed dofs.
        self.inflow = Rows()
        # Whether the capacity is among the terms, so that the fixed mass is only that of the norm.
        self.own_capacity = False
        self.knots: list[Array] = []  # at which steps must end, beside those of the signal
        self.levels: list[float] = []  # values of u that suit the laws, to start from
        self.melting_points: list[float] = []
        # Each looks at the dofs of the solution, a row for each of some times, and may warn.
        self.reviews: list[Callable[[Array], None]] = []

    @cached_property
    def inflows(self) -> Inflows | None:
        return self.fixed.inflows() if self.fixed.inflows else None

    def column(self, *factors: PiecewisePolynomial | None) -> int:
        """The component of the signal that is the product of these."""
        signals = [factor for factor in factors if factor is not None]
        signal = (
            reduce(_product, signals) if signals else PiecewisePolynomial.constant(self.interval.T)
        )
        column = self._signals[0].count
        for known in self._signals[1:]:
            if np.array_equal(known.knots, signal.knots) and np.array_equal(
                known.coefficients, signal.coefficients
            ):
                return column
            column += 1
        self._signals.append(signal)
        return column

    def add_product(self, matrix: Any, time: Any, name: str) -> None:
        """A matrix times a value of t, as a part of K."""
        signal = time_signal(time, self.interval, name)
        self.balance.stiffnesses.append((matrix, self.column(signal)))

    def separated(
        self, terms: Sequence[ValueTerm], sample: Callable[[Field, float | None], Array]
    ) -> Separated:
        """Terms that do not depend on u, where `sample` evaluates them."""
        found: Separated = []
        for part in TermAssembler(list(terms), sample).separable_terms(self.interval):
            if (signal := part.signal) is None:
                found.append((part.vectors[0], None))
            else:
                columns = np.eye(signal.count)[:, :, None]
                found += zip(part.vectors, map(signal.combined, columns), strict=True)
        return found

    def signal(self) -> PiecewisePolynomial:
        stacked = PiecewisePolynomial.stack(self.interval.T, self._signals)
        return stacked.refined(np.unique(np.concatenate([stacked.knots, *self.knots])))

    def extremes(self, value: Separated) -> tuple[Array, Array, Array]:
        """Times, points, and the real values there, among which are the least and the greatest."""
        T = self.interval.T
        signals = [signal or PiecewisePolynomial.constant(T) for _, signal in value]
        signal, rows = PiecewisePolynomial.stack(T, signals), np.array([v for v, _ in value])
        theta = np.linspace(0, 1 - 1e-9, 2 if signal.degree < 2 else 33)
        times = (signal.knots[:-1, None] + signal.widths[:, None] * theta).ravel()
        points = np.concatenate([rows.real.argmin(axis=1), rows.real.argmax(axis=1)])
        if len(rows) > 1:
            points = np.append(
                points, np.linspace(0, rows.shape[1] - 1, CHECKED_POINTS).astype(int)
            )
        return times, points, (signal(times) @ rows[:, points]).real

    def refuse_signs(
        self, value: Separated, name: str, place: Callable[[int], str], strictly: bool
    ) -> None:
        """Refuse values below zero, or `strictly` at zero too."""
        if not value:
            if strictly:
                raise InputError(f"{name} must be positive; got 0 at {place(0)}.")
            return
        times, points, values = self.extremes(value)
        margin = 100 * self.interval.accuracy * np.abs(values).max(axis=0)
        if (bad := values <= 0 if strictly else values < -margin).any():
            k, point = np.unravel_index(np.where(bad, values, np.inf).argmin(), bad.shape)
            raise InputError(
                f"{name} must {'stay positive' if strictly else 'not be negative'}, but is "
                f"{values[k, point]:.3g} at t = {times[k]:.6g} and {place(int(points[point]))}. "
                "Check its sign over all of [0, T]."
            )


def _product(one: PiecewisePolynomial, other: PiecewisePolynomial) -> PiecewisePolynomial:
    knots = np.union1d(one.knots, other.knots)
    left, right = one.refined(knots).coefficients, other.refined(knots).coefficients
    shape = len(left), one.degree + other.degree + 1, 1
    coefficients = np.zeros(shape, np.result_type(left, right))
    for order in range(one.degree + 1):
        coefficients[:, order : order + other.degree + 1] += left[:, order : order + 1] * right
    return PiecewisePolynomial(knots, coefficients)
