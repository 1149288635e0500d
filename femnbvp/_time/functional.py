"""Linear functionals of functions of time."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._base.checks import Array
from .piecewise import PiecewisePolynomial


@dataclass(frozen=True, eq=False)
class Functional:
    """The left side of a condition in time: Σ factors[i] · u(times[i]) + ∫ weight · u dt."""

    T: float
    times: Array = field(default_factory=lambda: np.zeros(0))
    factors: Array = field(default_factory=lambda: np.zeros(0))
    weight: PiecewisePolynomial | None = None
    # Time wraps round, so that a boundary value may jump at 0 as it does elsewhere.
    periodic: bool = False

    @cached_property
    def at_start(self) -> complex:
        """The factor of u(0). Without one, the solution differentiates its data."""
        return complex(self.factors[self.times == 0].sum())

    @cached_property
    def is_average(self) -> bool:
        return not len(self.times) and self.weight is not None and self.weight.steady

    @property
    def earliest(self) -> float:
        """The first time that the condition looks at."""
        return float(self._support.min())

    @cached_property
    def latest(self) -> float:
        """The last time that the condition looks at."""
        return float(self._support.max())

    @cached_property
    def inner_knots(self) -> Array:
        """The times strictly inside (0, T) at which u is read or the weight changes."""
        knots = self.times if self.weight is None else np.append(self.times, self.weight.knots)
        return knots[(knots > 0) & (knots < self.T)]

    @cached_property
    def _support(self) -> Array:
        if self.weight is None:
            return self.times
        knots = self.weight.knots
        used = self.weight.coefficients.any(axis=(1, 2))
        return np.concatenate([self.times, knots[:-1][used], knots[1:][used]])

    @cached_property
    def of_constant(self) -> Any:
        """The value of the functional for u = 1."""
        return self(PiecewisePolynomial.constant(self.T))[0]

    @cached_property
    def size(self) -> float:
        """A bound on the value of the functional for |u| ≤ 1."""
        size = np.abs(self.factors).sum()
        if self.weight is not None:
            size += np.abs(self.weight.coefficients).sum(axis=(1, 2)) @ self.weight.widths
        return float(size)

    def less_its_rate(self, span: float) -> "Functional":
        """u ↦ F(u − span · u') for an integral F and a continuous u, by integration by parts."""
        weight = self.weight
        assert weight is not None and not len(self.times)
        # By parts, −∫ w u' dt is ∫ w' u dt plus each jump of w times u there, also at 0 and T.
        rates = weight.derivative().coefficients
        coefficients = weight.coefficients.copy()
        coefficients[:, : rates.shape[1]] += span * rates
        at_starts = weight.coefficients[:, 0, 0]
        at_ends = weight.coefficients[:, :, 0].sum(axis=1)
        jumps = np.append(at_starts, 0) - np.append(0, at_ends)
        new_weight = PiecewisePolynomial(weight.knots, coefficients)
        return Functional(self.T, weight.knots, span * jumps, new_weight)

    def __call__(self, signal: PiecewisePolynomial) -> Array:
        value: Array = self.factors @ signal(self.times)
        return value if self.weight is None else value + signal.integral(self.weight)
