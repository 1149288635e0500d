"""The correlation in time of the errors of each sensor, from what a fit leaves of the readings.

Each candidate is scored by its restricted likelihood, in which the unknowns are integrated out
(Patterson and Thompson, Biometrika 58, 1971). The residuals alone would understate the correlation,
since a fit takes up the slowest part of the errors.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..._base.checks import Array
from .estimates import PosteriorSummary
from .gaussian import UNSEEN, FreeColumns, triangular
from .inversion import Inversion
from .reading_errors import SerialCorrelation
from .readings import Readings

# Independent errors are given up for this much less deviance, which chance gives about once in a
# hundred times. A wrong choice only costs a wider band.
LIKELY_GAIN = 6.0
# Candidates this far above the least deviance have no weight.
NEGLIGIBLE_GAIN = 12.0
# The parts of the variance that may be independent. The least keeps repeated readings apart.
WHITE_PARTS = 1e-3, 0.05, 0.2, 0.5, 0.8

Other = TypeVar("Other")


@dataclass(frozen=True, eq=False)
class SerialFit:
    """A correlation in time, and what the readings say of it."""

    time: float
    white: float
    deviance: float  # less that of independent errors
    deviations: Array  # of the best-seen parameters, for the likeliest level of the noise
    doubt: float = 1.0  # how much the other plausible correlations widen the bands


def with_likeliest_errors(
    inversion: Inversion, estimate: Callable[[Inversion], tuple[PosteriorSummary, Other]]
) -> tuple[PosteriorSummary, Other]:
    """The result of `estimate`, with the errors correlated in time if the readings say so.

    Stated errors are kept. Otherwise the correlation and the priors are fitted in turn.
    """
    summary, other = estimate(inversion)
    previous = None
    for _ in range(0 if inversion.noise_stated else 3):
        found = likeliest_correlation(summary)
        if not found or found.deviance > -LIKELY_GAIN or (found.time, found.white) == previous:
            break
        previous = found.time, found.white
        correlation = SerialCorrelation(*_series(inversion.responses.readings), *previous)
        summary, other = estimate(inversion.correlated(correlation, found.doubt))
    return summary, other


def likeliest_correlation(summary: PosteriorSummary) -> SerialFit | None:
    """The likeliest correlation beyond a stated one, or None if there is no series in time."""
    order, gaps = _series(summary.inversion.responses.readings)
    steps = gaps[np.isfinite(gaps) & (gaps > 0)]
    # A few readings cannot show a correlation, and exact ones have no errors to show it in.
    if len(steps) < summary.fit.free.rank + 8 or not summary.misfits.any():
        return None
    likelihood = _RestrictedLikelihood(summary, order, gaps)

    # The times run from a third of a step to twice the length of a series.
    shortest = np.median(steps) / 3
    longest = 2 * steps.sum() / np.isinf(gaps).sum()
    times = shortest * 1.5 ** np.arange(max(np.log(longest / shortest) / np.log(1.5), 1))
    found = []
    for white in WHITE_PARTS:
        least = np.inf
        for time in times:
            found.append(likelihood.fit(time, white))
            least = min(least, found[-1].deviance)
            if found[-1].deviance > least + NEGLIGIBLE_GAIN:
                break

    # The readings cannot rule out a time as long as the record, so a prior has to. This one is
    # about uniform in the correlation of one reading with the next.
    deviances = np.array([each.deviance + 2 * np.log(shortest + each.time / 3) for each in found])
    best = found[deviances.argmin()]
    weights = np.exp((deviances.min() - deviances) / 2)
    deviations = np.average([each.deviations for each in found], axis=0, weights=weights)
    doubt = (deviations / best.deviations).max(initial=1.0)
    independent = likelihood.fit(shortest, white=1.0)
    return replace(best, deviance=best.deviance - independent.deviance, doubt=float(doubt))


def _series(readings: Readings) -> tuple[Array, Array]:
    """The order by sensor and time, and the time since the sensor's last reading in that order."""
    times = readings.schedule.windows.mean(axis=1)[readings.window]
    # Readings that share neither a place nor a time are taken to come from one moving sensor.
    moving = readings.sensor_count == len(readings.schedule.windows) == len(times)
    sensors = 0 * readings.sensor if moving else readings.sensor
    order = np.lexsort([times, sensors])
    begins = np.diff(sensors[order], prepend=-1) != 0
    return order, np.where(begins, np.inf, np.diff(times[order], prepend=0.0))


class _RestrictedLikelihood:
    """The likelihood of a correlation, for priors of the shape that a summary has found."""

    def __init__(self, summary: PosteriorSummary, order: Array, gaps: Array) -> None:
        fit = summary.fit
        free = np.hstack([fit.columns, summary.other_columns])
        columns = np.column_stack([free, fit.features / fit.noise, summary.without_levels])
        errors = summary.inversion.errors
        if errors.correlation and not errors.stated:
            columns = errors.correlation.restored(columns)

        # The first readings stand for all, so that a candidate takes at most about 1e9 operations.
        chosen = order[: int(np.clip(5e8 / columns.shape[1] ** 2, 2000, 100_000))]
        self._gaps = gaps[: len(chosen)]
        free, features, data = np.hsplit(columns[chosen], [free.shape[1], -1])
        levels = FreeColumns(free)
        # Mixtures of the modes whose readings are far below the noise are left out.
        left, sizes, _ = np.linalg.svd(levels.unexplained(features), full_matrices=False)
        self._sizes = sizes[sizes > 0.1]
        self._rank = levels.rank
        self._columns = np.hstack([levels.range, left[:, sizes > 0.1], levels.unexplained(data)])

    def fit(self, time: float, white: float) -> SerialFit:
        """Score one correlation, with the likeliest sizes of the noise and of the priors."""
        count, width = self._columns.shape
        rank = self._rank
        correlation = SerialCorrelation(np.arange(count), self._gaps, time, white)
        triangle = triangular(correlation.removed(self._columns))
        pivots = np.abs(triangle.diagonal())
        left, sizes, _ = np.linalg.svd(triangle[rank:, rank:-1] * self._sizes)
        shares = triangle[rank:, -1] @ left

        # A correlated noise may be far larger than the one that the priors are measured in.
        ratios = np.logspace(-4, 1, 41)
        variances = 1 + np.outer(ratios, np.pad(sizes, (0, len(shares) - len(sizes))) ** 2)
        noises = np.maximum((1 / variances) @ shares**2 / (count - rank), UNSEEN**6)
        deviances = (count - rank) * np.log(noises) + np.log(variances).sum(axis=1)
        best = deviances.argmin()
        deviance = deviances[best] + correlation.log_determinant + 2 * np.log(pivots[:rank]).sum()
        best_seen = pivots[: min(rank + 3, width - 1)]
        return SerialFit(time, white, deviance, np.sqrt(noises[best]) / best_seen)
