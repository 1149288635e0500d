"""The one form of every result: u(t) = Σ cⱼ(t) wⱼ."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError
from .._fem.space import Space
from .._methods.system import TemporalCoefficients
from .._time.piecewise import PiecewisePolynomial
from .flux_density import FluxDensity
from .temporal import Stacked, TimeBasis, in_batches


@dataclass(frozen=True, eq=False)
class FluxTable:
    """The inflow through each facet, as of_values @ c(t) + of_rates @ c'(t)."""

    facets: Array  # sorted
    of_values: Array  # (facets, coefficients)
    of_rates: Array  # (facets, coefficients)
    # The table has its own c where the inflow is not linear in the coefficients of the solution.
    coefficients: TemporalCoefficients | None = None


@dataclass(frozen=True, eq=False)
class SeparatedSolution:
    """Vectors wⱼ and coefficients cⱼ. Those beyond the last vector serve the fluxes alone."""

    space: Space | None
    T: float
    periodic: bool
    vectors: Array  # (count, dofs)
    coefficients: TemporalCoefficients
    make_fluxes: Callable[[], FluxTable] | FluxTable | None = None  # for a scalar on a mesh
    std: Callable[[Array], Array] | None = None  # from times to rows of the standard deviation
    conduction: FluxDensity | None = None  # for a DiffusionEquation
    # The default times also follow pulses in these data, such as a switched h, which c lacks.
    other_data: tuple[PiecewisePolynomial, ...] = ()
    given_times: Array | None = None  # the default times of a solution that was read
    waves: int = 0  # the harmonics among the coefficients of an expansion

    @cached_property
    def fluxes(self) -> FluxTable | None:
        return self.make_fluxes() if callable(self.make_fluxes) else self.make_fluxes

    @cached_property
    def basis(self) -> TimeBasis:
        return TimeBasis(self.coefficients, self.T, self.periodic, self.vectors)

    @cached_property
    def flux_basis(self) -> TimeBasis:
        """The functions of time that the flux table refers to."""
        table = self.fluxes
        if table is None or table.coefficients is None:
            return self.basis
        return TimeBasis(table.coefficients, self.T, self.periodic, table.of_values.T)

    @property
    def data(self) -> list[PiecewisePolynomial]:
        """The functions of time that drive the solution, as far as they are still known."""
        own = [self.coefficients.second] if isinstance(self.coefficients, Stacked) else []
        return [*self.other_data, *own]

    @property
    def flux_lag(self) -> float | None:
        """The ratio of the weights of c' and of c in the fluxes: a time, or None without c'."""
        if self.fluxes is None or not self.fluxes.of_rates.any():
            return None
        weight = np.abs(self.fluxes.of_values).max()
        return float(np.abs(self.fluxes.of_rates).max() / weight) if weight else self.T

    def factors(self, times: Array) -> Array:
        """The coefficients that have a vector, of shape (len(times), len(vectors))."""
        return self.basis.values(times)[:, : len(self.vectors)]

    def values(self, times: Array) -> Array:
        """The dofs, of shape (len(times), dofs)."""
        return in_batches(lambda t: self.factors(t) @ self.vectors, times, len(self.vectors))

    @property
    def real(self) -> bool:
        vectors = self.vectors
        if np.iscomplexobj(vectors) and vectors.imag.any():
            return False
        return np.isrealobj(self.factors(np.zeros(1))) or self.basis.series().real

    def mesh_space(self, call: str) -> Space:
        """The space, for a call that a `MatrixEquation` cannot answer."""
        if self.space is None:
            raise InputError(
                f"{call} needs a mesh, and a MatrixEquation has none. Use u.values, or "
                "u.history.at(index)."
            )
        return self.space
