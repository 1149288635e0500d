"""A table that stands in for the standard deviation, which only the equation can give."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._base.batches import batches
from ..._base.checks import Array
from ..._numerics.low_rank import empirical_interpolation
from ..._time.chebyshev.fitting import fit_series
from ..._time.chebyshev.series import NUMBERS_AT_ONCE
from ..separated import SeparatedSolution
from ..temporal import TabulatedCoefficients


@dataclass(frozen=True, eq=False)
class Deviation:
    """The root of a variance in separated form."""

    variance: SeparatedSolution

    def __call__(self, times: Array) -> Array:
        return np.sqrt(np.maximum(self.variance.values(times).real, 0))


def tabulated_deviation(separated: SeparatedSolution, std: Callable[[Array], Array]) -> Deviation:
    """Vectors that span the variance at some times, with factors that are fitted at their places.

    If the fit meets a time at which the vectors fall short, that time joins the others. `std` may
    be any callable. If it has `knots`, they are the times at which it is not smooth.
    """
    if isinstance(std, Deviation):
        return std
    T = separated.T
    breaks = np.union1d(getattr(std, "knots", ()), [0, T])
    # The variance changes fastest just after the start.
    times = np.union1d(breaks, T * np.append(np.geomspace(1e-6, 1, 40), np.linspace(0, 1, 21)))
    tolerance = 1e-11  # It is relative to the largest variance at the same time.
    missed: list[float] = []

    def variances(some: Array) -> Iterator[Array]:
        for batch in batches(len(some), NUMBERS_AT_ONCE // separated.vectors.shape[1]):
            yield from std(some[batch]) ** 2

    def factors(some: Array) -> Array:
        rows = []
        for t, variance in zip(some.tolist(), variances(some), strict=True):
            at_places = variance[basis.places]
            rows.append(at_places)
            if (
                np.abs(at_places @ basis.vectors - variance).max()
                > 100 * tolerance * variance.max()
            ):
                missed.append(t)
        return np.array(rows)

    def largest(magnitudes: Array) -> Array:
        return np.broadcast_to(magnitudes.max(axis=1, keepdims=True), magnitudes.shape)

    while True:
        basis = empirical_interpolation(variances(times), tolerance)
        series = fit_series(factors, breaks, largest, degree=20, tolerance=tolerance)
        new_times = np.setdiff1d(missed, times)
        if not len(new_times):
            break
        times = np.append(times, new_times)
    coefficients = TabulatedCoefficients(series, series.count)
    return Deviation(SeparatedSolution(None, T, separated.periodic, basis.vectors, coefficients))
