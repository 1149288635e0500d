"""The one form of every result: u(t) = Σ cⱼ(t) wⱼ."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.checks import Array
from .._fem.space import Space
from .._methods.system import TemporalCoefficients
from .._time.piecewise import PiecewisePolynomial


@dataclass(frozen=True, eq=False)
class FluxTable:
    """The inflow through each facet, as of_values @ c(t) + of_rates @ c'(t)."""

    facets: Array  # sorted
    of_values: Array  # (facets, coefficients)
    of_rates: Array  # (facets, coefficients)


@dataclass(frozen=True, eq=False)
class Stacked:
    """A method's coefficients, followed by the components of a piecewise polynomial."""

    first: TemporalCoefficients
    second: PiecewisePolynomial

    def values(self, times: Array) -> Array:
        return np.hstack([self.first.values(times), self.second(times)])

    def derivatives(self, times: Array) -> Array:
        return np.hstack([self.first.derivatives(times), self.second.derivative()(times)])

    def mean(self) -> Array:
        return np.concatenate([self.first.mean(), self.second.integral() / self.second.T])


@dataclass(frozen=True, eq=False)
class Separated:
    """Vectors wⱼ and coefficients cⱼ. Those beyond the last vector serve the fluxes alone."""

    space: Space | None
    T: float
    periodic: bool
    vectors: Array  # (count, dofs)
    coefficients: TemporalCoefficients
    make_fluxes: Callable[[], FluxTable] | None = None  # for a scalar unknown on a mesh

    @cached_property
    def fluxes(self) -> FluxTable | None:
        return self.make_fluxes() if self.make_fluxes else None
