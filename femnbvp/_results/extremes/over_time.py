"""The highest or lowest value in a region, as a quantity over time."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._base.checks import Array
from ..._coefficients.regions import Region
from ..._numerics.sequences import spread_indices
from ..._time.chebyshev.fitting import fit_series, fixed_sizes
from ..._time.chebyshev.search import (
    above_ends,
    assess_scalar,
    ends_and_bulge,
    search,
    times_of_peak,
)
from ..._time.chebyshev.series import ChebyshevSeries
from ..quantities import NOISE, Quantity, outline_of
from ..separated import SeparatedSolution
from ..temporal import in_batches
from .envelope import Envelope


class Extreme(Quantity):
    """sign · max(sign · u) over a region, for each component."""

    def __init__(self, separated: SeparatedSolution, region: Region, sign: int) -> None:
        super().__init__(separated.T, separated.periodic, region.space.components)
        # Only these parts of `separated` are kept, as others may hold code that would not pickle.
        self._basis = separated.basis
        self._vectors = separated.vectors
        self._region = region
        self._sign = sign

    def _coefficients(self, times: Array) -> Array:
        return self._basis.values(times)[:, : len(self._vectors)]

    @cached_property
    def _principal(self) -> tuple[Array, Array]:
        """Matrices that take the coefficients and the vectors to the principal components of u.

        Those terms fall off quickly, which tightens all bounds. Any other basis would give the same
        result, so a sample of 400 pieces is enough to find them.
        """
        if not len(self._vectors):  # Then u is zero.
            return np.zeros((0, 1)), np.zeros((1, 0))
        knots = self._basis.series().knots
        pieces = spread_indices(len(knots) - 1, 400)
        times = np.linspace(knots[pieces], knots[pieces + 1], 3, endpoint=False).ravel()
        norms = np.where(self._basis.norms > 0, self._basis.norms, 1.0)
        samples = self._coefficients(times).real * norms
        samples = samples / (np.abs(samples).max() or 1.0)
        rotation = np.linalg.svd(samples, full_matrices=len(samples) < len(norms))[2]
        return norms[:, None] * rotation.T, rotation / norms

    @cached_property
    def _envelopes(self) -> list[Envelope]:
        vectors = (self._vectors.real.T @ (self._sign * self._principal[1].T)).T
        return [Envelope(self._region, component, vectors) for component in range(self.count)]

    @cached_property
    def _factors(self) -> ChebyshevSeries:
        """The functions of time that multiply the principal components."""
        return self._basis.series().combined(self._principal[0])

    @cached_property
    def _magnitudes(self) -> Array:
        """Bounds on the principal components in the region, for each component of u in a column."""
        return np.transpose([envelope.magnitudes for envelope in self._envelopes])

    @cached_property
    def _sizes(self) -> Array:
        """About the size of each component of u in the region."""
        return self._factors.typical_magnitudes @ self._magnitudes

    @cached_property
    def _swings(self) -> Array:
        """A bound on how much each component of u changes over time, anywhere in the region."""
        low, high = self._factors.bounds
        return (high - low) @ self._magnitudes

    def values(self, times: Array) -> Array:
        def evaluate(some: Array) -> Array:
            return self._extremes(self._coefficients(some) @ self._principal[0])

        return in_batches(evaluate, times, len(self._vectors))

    def _extremes(self, factors: Array) -> Array:
        maxima = [envelope.peaks(factors.real).values for envelope in self._envelopes]
        return self._sign * np.column_stack(maxima)

    @cached_property
    def series(self) -> ChebyshevSeries:
        def evaluate(times: Array) -> Array:
            return in_batches(
                lambda t: self._extremes(self._factors(t)), times, self._factors.count
            )

        # The quantity has a kink wherever its peak changes place, so the degree is low and the
        # splitting ends early. The integral over a kink then errs by about 4 to the power −depth.
        # tests/results/test_history.py checks the accuracy that results.
        accuracy = 1e-10
        sizes = fixed_sizes(self._swings + NOISE / accuracy * self._sizes)
        knots = self._factors.knots
        return fit_series(evaluate, knots, sizes, degree=12, tolerance=accuracy, depth=11)

    @property
    def real(self) -> bool:
        return True

    def outline(self) -> Array:
        # The bound on the swing is generous, so only a quarter of it is counted.
        return outline_of(self._factors, self._magnitudes, self._swings / 4)

    def time_of_extreme(self, sign: int, column: int) -> float:
        envelope = self._envelopes[column]
        tolerance = NOISE * self._sizes[column]
        direction = sign * self._sign

        def assess(table: Array, best: float) -> tuple[Array, Array]:
            if direction > 0:
                return _assess_highest(envelope, table.real, best, tolerance)
            return _assess_lowest(envelope, table.real, best)

        # More candidates than these remain only on a plateau, where any of them will do.
        piece, x = search(self._factors, assess, tolerance, most=1024)
        # The value at the place of the peak is smooth in time, so its slope refines the time.
        table = self._factors.table(np.array([piece]))[0].real
        at_peak = envelope.peaks(np.polynomial.chebyshev.chebval(x, table)[None]).vectors
        times = times_of_peak(self._factors.combined(direction * at_peak.T), piece, x)
        return self.best_of(times, sign, column, tolerance)


def _assess_lowest(envelope: Envelope, table: Array, best: float) -> tuple[Array, Array]:
    """The `Assess` of minus the maximum in space, for the time at which that maximum is least."""
    ends, _ = ends_and_bulge(table)
    peaks = envelope.peaks(np.concatenate(ends))
    # The maximum is at least the value at any fixed place, such as its place at either end.
    at_fixed_places = -table @ peaks.vectors.reshape(2, len(table), -1, 1)
    bounds = np.minimum(*(assess_scalar(series, best)[1] for series in at_fixed_places))
    return -peaks.values.reshape(2, -1), bounds


def _assess_highest(
    envelope: Envelope, table: Array, best: float, tolerance: float
) -> tuple[Array, Array]:
    """The `Assess` of the maximum in space. Three bounds follow, each tighter and more costly."""
    # The first bound adds the largest bulge of any place to the higher end.
    ends, bulge = ends_and_bulge(table)
    margins = bulge @ envelope.magnitudes
    both_ends = np.concatenate(ends)
    best = max(best, envelope.lower_bounds(both_ends).max())
    values = envelope.peaks(both_ends, np.tile(best - margins, 2)).values.reshape(2, -1)
    higher_end = values.max(axis=0)
    bounds = higher_end + margins
    level = max(best, values.max()) + tolerance

    # The second counts only the places that may reach the level, which may be far quieter.
    rows = np.flatnonzero(bounds > level)
    bulges, bends = envelope.bulges(table[rows], level)
    bounds[rows] = higher_end[rows] + bulges

    # The third sees that a piece which climbs steeply to one end, as at the end of a pulse, has its
    # maximum there. It needs upper bounds at both ends, also at one that lay below its floor above.
    still_open = bounds[rows] > level
    rows = rows[still_open]
    bends = bends[still_open]
    at_ends = values[:, rows]
    unsure = at_ends < (best - margins)[rows]
    floors = np.tile(level - 8 * bends, (2, 1))[unsure]
    at_ends[unsure] = np.maximum(envelope.peaks(ends[:, rows][unsure], floors).values, floors)
    bounds[rows] = np.minimum(bounds[rows], at_ends.max(axis=0) + above_ends(at_ends, bends))
    return values, bounds
