"""The highest or lowest value in a region, as a quantity over time."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._base.checks import Array
from ..._coefficients.regions import Region
from ..._time.chebyshev.fitting import fit_series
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

# Tuned, held by tests/results/test_history.py. The quantity has a kink wherever its peak changes
# place, so its series is of low degree and stops short: a kink's integral errs by 4^−DEPTH.
DEGREE, DEPTH, ACCURACY = 12, 11, 1e-10
SAMPLED_PIECES = 400  # for the principal components, which only speed up the search
MOST_CANDIDATES = 1024  # intervals that are followed at once; more are left only by a plateau


class Extreme(Quantity):
    """sign · max(sign · u) over a region, for each component."""

    def __init__(self, separated: SeparatedSolution, region: Region, sign: int) -> None:
        super().__init__(separated.T, separated.periodic, region.space.components)
        # The rest of `separated` may hold a user's code, which would not pickle.
        self._basis, self._vectors = separated.basis, separated.vectors
        self._region, self._sign = region, sign

    def _coefficients(self, times: Array) -> Array:
        return self._basis.values(times)[:, : len(self._vectors)]

    @cached_property
    def _principal(self) -> tuple[Array, Array]:
        """Matrices that turn coefficients and vectors so that the terms of u fall off quickly."""
        knots = self._basis.series().knots
        pieces = np.unique(np.linspace(0, len(knots) - 2, SAMPLED_PIECES).astype(int))
        times = np.linspace(knots[pieces], knots[pieces + 1], 3, endpoint=False).ravel()
        norms = np.where(self._basis.norms > 0, self._basis.norms, 1.0)
        samples = self._coefficients(times).real * norms
        samples = samples / (np.abs(samples).max(initial=0.0) or 1.0)
        rotation = np.linalg.svd(samples, full_matrices=len(samples) < len(norms))[2]
        if not len(norms):  # u is zero
            return np.zeros((0, 1)), np.zeros((1, 0))
        return norms[:, None] * rotation.T, rotation / norms

    @cached_property
    def _envelopes(self) -> list[Envelope]:
        vectors = (self._vectors.real.T @ (self._sign * self._principal[1].T)).T
        return [Envelope(self._region, component, vectors) for component in range(self.count)]

    @cached_property
    def _factors(self) -> ChebyshevSeries:
        return self._basis.series().combined(self._principal[0])

    @cached_property
    def _ranges(self) -> tuple[Array, Array]:
        """Bounds on the size and on the swing of each component of u in the region."""
        low, high = self._factors.bounds
        magnitudes = np.transpose([envelope.magnitudes for envelope in self._envelopes])
        return np.maximum(high, -low) @ magnitudes, (high - low) @ magnitudes

    def values(self, times: Array) -> Array:
        def evaluate(t: Array) -> Array:
            return self._of(self._coefficients(t) @ self._principal[0])

        return in_batches(evaluate, times, len(self._vectors))

    def _of(self, factors: Array) -> Array:
        return np.column_stack([self._sign * e.peaks(factors.real)[0] for e in self._envelopes])

    @cached_property
    def series(self) -> ChebyshevSeries:
        size, swing = self._ranges
        allowed = swing + NOISE / ACCURACY * size
        return fit_series(
            lambda t: in_batches(lambda s: self._of(self._factors(s)), t, self._factors.count),
            self._factors.knots,
            lambda magnitudes: np.broadcast_to(allowed, magnitudes.shape),
            degree=DEGREE,
            tolerance=ACCURACY,
            depth=DEPTH,
        )

    @property
    def real(self) -> bool:
        return True

    def outline(self) -> Array:
        weights = np.transpose([envelope.magnitudes for envelope in self._envelopes])
        return outline_of(self._factors, weights, self._ranges[1] / 4)

    def time_of_extreme(self, sign: int, column: int) -> float:
        envelope, tolerance = self._envelopes[column], NOISE * self._ranges[0][column]

        def highest(table: Array, best: float) -> tuple[Array, Array]:
            return _assess_peaks(envelope, table.real, best, tolerance)

        def lowest(table: Array, best: float) -> tuple[Array, Array]:
            # The maximum is at least the value at any fixed place, such as its place at an end.
            values, places = envelope.peaks(np.concatenate(ends_and_bulge(table.real)[0]))
            fixed = -table.real @ places.reshape(2, len(table), -1, 1)
            bounds = np.minimum(*(assess_scalar(series, best)[1] for series in fixed))
            return -values.reshape(2, -1), bounds

        direction = sign * self._sign
        assess = highest if direction > 0 else lowest
        piece, x = search(self._factors, assess, tolerance, MOST_CANDIDATES)
        table = self._factors.table(np.array([piece]))[0].real
        place = envelope.peaks(np.polynomial.chebyshev.chebval(x, table)[None])[1]
        times = times_of_peak(self._factors.combined(direction * place.T), piece, x)
        return self.best_of(times, sign, column, tolerance)


def _assess_peaks(
    envelope: Envelope, table: Array, best: float, tolerance: float
) -> tuple[Array, Array]:
    """The maximum at the ends of pieces, and a bound between them. Each stage is tighter."""
    ends, bulge = ends_and_bulge(table)
    margins = bulge @ envelope.magnitudes
    best = max(best, envelope.lower_bounds(np.concatenate(ends)).max())
    values = envelope.peaks(np.concatenate(ends), np.tile(best - margins, 2))[0].reshape(2, -1)
    bounds, level = values.max(axis=0) + margins, max(best, values.max()) + tolerance
    # The margin is that of the liveliest place, while the peak may lie in a quiet one.
    rows = np.flatnonzero(bounds > level)
    bulges, bends = envelope.bulges(table[rows], level)
    bounds[rows] = values.max(axis=0)[rows] + bulges
    # A piece that climbs steeply to one end, as at the end of a pulse, has its maximum there.
    rows, bends = rows[bounds[rows] > level], bends[bounds[rows] > level]
    upper, floors = values[:, rows], np.tile(level - 8 * bends, (2, 1))
    unsure = upper < (best - margins)[rows]
    found = envelope.peaks(ends[:, rows][unsure], floors[unsure])[0]
    upper[unsure] = np.maximum(found, floors[unsure])
    bounds[rows] = np.minimum(bounds[rows], upper.max(axis=0) + above_ends(upper, bends))
    return values, bounds
