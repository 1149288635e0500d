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

FEWEST_WAVES = 16  # tuned: below this there is nothing to gain
WAVES_ON_A_PIECE = 2  # derived: a Chebyshev series of degree 32 holds so many to rounding
TOLERANCE = 32 * EPS  # tuned: of each term, or of their mean, so of the sum of all in the end
SAMPLES = 32  # times, for the sizes of the coefficients


@dataclass(frozen=True, eq=False)
class Mixed:
    """The coefficients `source(t) @ matrix`."""

    source: TemporalCoefficients
    matrix: Array
    knots: Array

    @property
    def degree(self) -> int | None:
        return self.source.degree

    def values(self, times: Array) -> Array:
        return in_batches(lambda t: self._of(self.source.values(t)), times, len(self.matrix))

    def derivatives(self, times: Array) -> Array:
        return in_batches(lambda t: self._of(self.source.derivatives(t)), times, len(self.matrix))

    def mean(self) -> Array:
        return self._of(self.source.mean())

    def _of(self, factors: Array) -> Array:
        return np.asarray(factors[..., : len(self.matrix)] @ self.matrix)


def compacted(separated: SeparatedSolution) -> SeparatedSolution:
    """The same solution to rounding."""
    if separated.waves < FEWEST_WAVES:
        return separated
    source, T = separated.coefficients, separated.T
    even = np.linspace(0, T, separated.waves // WAVES_ON_A_PIECE + 1)
    knots = np.union1d(source.knots, even)
    times = np.append(0.0, T * weyl_sequence(0, SAMPLES))
    sizes = np.abs(source.values(times)).max(axis=0)

    def reduced(rows: Array, weights: Array) -> tuple[Array, Mixed]:
        size = float(np.mean(weights[: len(rows)] * [np.abs(row).max() for row in rows]))
        family = (weight * row for weight, row in zip(weights, rows, strict=False))
        vectors, places, _ = empirical_interpolation(family, TOLERANCE, size=size)
        return vectors, Mixed(source, rows[:, places], knots)

    def fluxes() -> FluxTable:
        table, lag = separated.fluxes, separated.flux_lag or T
        assert table is not None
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
