"""A table that stands in for the standard deviation, which only the equation can give."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._base.checks import Array
from ..._numerics.low_rank import empirical_interpolation
from ..._time.chebyshev.fitting import fit_series
from ..separated import SeparatedSolution
from ..temporal import TabulatedCoefficients

# Tuned, held by tests/results/test_saving.py: relative to the largest variance at the same time.
TOLERANCE, CHECK_TOLERANCE = 1e-11, 1e-9
DEGREE = 20
VALUES_AT_ONCE = 1 << 21  # bounds the temporary arrays


@dataclass(frozen=True, eq=False)
class Deviation:
    """The root of a variance in separated form."""

    variance: SeparatedSolution

    def __call__(self, times: Array) -> Array:
        return np.asarray(np.sqrt(np.maximum(self.variance.values(times).real, 0)))


def tabulated_deviation(separated: SeparatedSolution, std: Callable[[Array], Array]) -> Deviation:
    """Vectors that span the variance at some times, with factors that are fitted at their places.

    If the fit meets a time at which they fall short, that time joins the others. `std` may say
    in an attribute `knots` where it is not smooth.
    """
    if isinstance(std, Deviation):
        return std
    T, step = separated.T, max(VALUES_AT_ONCE // separated.vectors.shape[1], 1)
    breaks = np.union1d(getattr(std, "knots", ()), [0, T])
    times = np.union1d(breaks, T * np.append(np.geomspace(1e-6, 1, 40), np.linspace(0, 1, 21)))
    missed: list[float] = []

    def variances(some: Array) -> Iterator[Array]:
        for first in range(0, len(some), step):
            yield from std(some[first : first + step]) ** 2

    def factors(some: Array) -> Array:
        rows = []
        for t, variance in zip(some.tolist(), variances(some), strict=True):
            rows.append(variance[places])
            if np.abs(rows[-1] @ vectors - variance).max() > CHECK_TOLERANCE * variance.max():
                missed.append(t)
        return np.array(rows)

    while True:
        vectors, places, _ = empirical_interpolation(variances(times), TOLERANCE)
        series = fit_series(factors, breaks, _largest, degree=DEGREE, tolerance=TOLERANCE)
        if np.isin(missed, times).all():
            coefficients = TabulatedCoefficients(series, series.count)
            return Deviation(SeparatedSolution(None, T, separated.periodic, vectors, coefficients))
        times = np.append(times, np.setdiff1d(missed, times))


def _largest(magnitudes: Array) -> Array:
    return np.broadcast_to(magnitudes.max(axis=1, keepdims=True), magnitudes.shape)
