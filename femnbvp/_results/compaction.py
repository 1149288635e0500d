"""An expansion with few vectors in place of its two for each term.

Its series in time needs pieces in proportion to the terms, and would otherwise hold every term on
every piece. The resolvents span a space of far lower dimension than their number.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._base.checks import EPS, Array
from .._methods.system import TemporalCoefficients
from .._numerics.low_rank import empirical_interpolation
from .._time.sampling import weyl_sequence
from .separated import FluxTable, SeparatedSolution
from .temporal import in_batches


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
    )
