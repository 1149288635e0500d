"""The one form of every result: u(t) = Σ cⱼ(t) wⱼ."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.checks import EPS, Array
from .._base.errors import InputError
from .._fem.space import Space, Subspace
from .._methods.system import Stacked, TemporalCoefficients
from .._numerics.low_rank import empirical_interpolation
from .._time.clock import FROM_ZERO, Clock
from .._time.piecewise import PiecewisePolynomial
from .._time.sampling import weyl_sequence
from .flux_density import FluxDensity
from .temporal import TimeBasis, in_batches


@dataclass(frozen=True, eq=False)
class FluxTable:
    """The inflow through each facet, as of_values @ c(t) + of_rates @ c'(t)."""

    facets: Array  # sorted
    # These have a row for each facet of the first component of u, then of the second, and so on.
    of_values: Array  # (components · facets, coefficients)
    of_rates: Array  # (components · facets, coefficients)
    # The table has its own c where the inflow is not linear in the coefficients of the solution.
    coefficients: TemporalCoefficients | None = None

    def of_components(self, components: range) -> FluxTable:
        rows = slice(components.start * len(self.facets), components.stop * len(self.facets))
        return replace(self, of_values=self.of_values[rows], of_rates=self.of_rates[rows])


@dataclass(frozen=True, eq=False)
class SeparatedSolution:
    """Vectors wⱼ and coefficients cⱼ. Those beyond the last vector serve the fluxes alone."""

    space: Space | None
    T: float
    periodic: bool
    vectors: Array  # (count, dofs)
    coefficients: TemporalCoefficients
    make_fluxes: Callable[[], FluxTable] | FluxTable | None = None  # for an equation on a mesh
    std: Callable[[Array], Array] | None = None  # from times to rows of the standard deviation
    conduction: FluxDensity | None = None  # for a DiffusionEquation
    # The default times also follow pulses in these data, such as a switched h, which c lacks.
    other_data: tuple[PiecewisePolynomial, ...] = ()
    given_times: Array | None = None  # the default times of a solution that was read
    waves: int = 0  # the harmonics among the coefficients of an expansion
    whole_norms: Array | None = None  # for a part, the largest magnitude in each whole vector
    clock: Clock = FROM_ZERO  # the user's; all else here runs from 0 to T

    @cached_property
    def fluxes(self) -> FluxTable | None:
        return self.make_fluxes() if callable(self.make_fluxes) else self.make_fluxes

    @cached_property
    def basis(self) -> TimeBasis:
        fields = [field.dofs for field in self.space.fields] if self.space else [slice(None)]
        return TimeBasis(
            self.coefficients, self.T, self.periodic, self.vectors, fields, self.whole_norms
        )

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

    def restricted(self, part: Subspace) -> SeparatedSolution:
        """The solution for one part of its space."""

        def fluxes() -> FluxTable:
            assert self.fluxes is not None
            return self.fluxes.of_components(part.components)

        return replace(
            self,
            space=part.space,
            whole_norms=self.basis.norms if self.whole_norms is None else self.whole_norms,
            vectors=self.vectors[:, part.dofs],
            make_fluxes=fluxes if self.make_fluxes else None,
            std=self.std and _PartOfRows(self.std, part.dofs),
        )

    def mesh_space(self, call: str) -> Space:
        """The space, for a call that a `MatrixEquation` cannot answer."""
        if self.space is None:
            raise InputError(
                f"{call} needs a mesh, and a MatrixEquation has none. Use u.values, or "
                "u.history.at(index)."
            )
        return self.space


@dataclass(frozen=True, eq=False)
class _PartOfRows:
    """Some dofs of a map from times to rows."""

    rows: Callable[[Array], Array]
    dofs: Array

    @property
    def knots(self) -> Array:
        return np.asarray(getattr(self.rows, "knots", ()))

    def __call__(self, times: Array) -> Array:
        return self.rows(times)[:, self.dofs]


@dataclass(frozen=True, eq=False)
class _MixedCoefficients:
    """The coefficients `source(t) @ matrix`."""

    source: TemporalCoefficients
    matrix: Array
    knots: Array

    @property
    def degree(self) -> int | None:
        return self.source.degree

    def values(self, times: Array) -> Array:
        return in_batches(lambda t: self._mixed(self.source.values(t)), times, len(self.matrix))

    def derivatives(self, times: Array) -> Array:
        return in_batches(
            lambda t: self._mixed(self.source.derivatives(t)), times, len(self.matrix)
        )

    def mean(self) -> Array:
        return self._mixed(self.source.mean())

    def _mixed(self, factors: Array) -> Array:
        return factors[..., : len(self.matrix)] @ self.matrix


def compacted(separated: SeparatedSolution) -> SeparatedSolution:
    """The same solution to rounding, with few vectors in place of an expansion's two for each term.

    The series in time of an expansion needs pieces in proportion to its terms, and would hold every
    term on every piece. But the vectors span a space of far lower dimension than their number.
    """
    if separated.waves < 16:  # So short an expansion has nothing to gain.
        return separated
    source = separated.coefficients
    T = separated.T
    # A Chebyshev series of degree 32 holds two waves on a piece to rounding.
    knots = np.union1d(source.knots, np.linspace(0, T, separated.waves // 2 + 1))
    times = np.append(0.0, T * weyl_sequence(0, 32))
    sizes = np.abs(source.values(times)).max(axis=0)

    def reduced(rows: Array, weights: Array) -> tuple[Array, _MixedCoefficients]:
        # Each term is kept to the rounding of itself or of the mean term, and so is their sum.
        mean_size = float(np.mean(weights[: len(rows)] * [np.abs(row).max() for row in rows]))
        terms = (weight * row for weight, row in zip(weights, rows, strict=False))
        basis = empirical_interpolation(terms, 32 * EPS, size=mean_size)
        return basis.vectors, _MixedCoefficients(source, rows[:, basis.places], knots)

    def fluxes() -> FluxTable:
        table = separated.fluxes
        assert table is not None
        lag = separated.flux_lag or T
        rates = np.abs(source.derivatives(times)).max(axis=0)
        rows = np.hstack([table.of_values.T, table.of_rates.T / lag])
        vectors, coefficients = reduced(rows, np.maximum(sizes, lag * rates))
        of_values, of_rates = np.hsplit(vectors, 2)
        return FluxTable(table.facets, of_values.T, lag * of_rates.T, coefficients)

    vectors, coefficients = reduced(separated.vectors, sizes)
    return replace(
        separated,
        vectors=vectors,
        coefficients=coefficients,
        make_fluxes=fluxes if separated.make_fluxes else None,
        waves=0,
        whole_norms=None,
    )
