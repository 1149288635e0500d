"""What is assumed of the errors of the readings: their sizes, and how they go together.

A correlation R = L Lᵀ is removed by L⁻¹, after which the errors are independent again. So the rest
of the estimator knows only of standard normal noise.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from ..._base.checks import Array


class Correlation(Protocol):
    """The matrix R = L Lᵀ. Its methods take a vector of readings, or columns of them."""

    def removed(self, columns: Array) -> Array:
        """L⁻¹ times the columns."""

    def restored(self, columns: Array) -> Array:
        """L times the columns."""


@dataclass(frozen=True, eq=False)
class DenseCorrelation:
    """Any correlation, by its lower Cholesky factor."""

    factor: Array

    def removed(self, columns: Array) -> Array:
        return linalg.solve_triangular(self.factor, columns, lower=True)

    def restored(self, columns: Array) -> Array:
        return self.factor @ columns


class SerialCorrelation:
    """Errors of which the part `white` is independent, while the rest decays as exp(−Δt / time).

    `order` sorts the readings into series, and `gaps` holds the Δt before each in that order, which
    is infinite where a series begins. Let A take from each error what is left of the one before.
    Then A R Aᵀ is tridiagonal, so that the work is linear in the number of readings.
    """

    def __init__(self, order: Array, gaps: Array, time: float, white: float) -> None:
        self._order = order
        left = np.exp(-gaps / time)
        diagonal = white * (1 + left**2) + (1 - white) * (1 - left**2)
        below = np.append(-left[1:], 0.0)
        # Both matrices are lower bidiagonal, and are held as their two diagonals.
        self._differences = np.array([np.ones(len(gaps)), below])
        self._factor = linalg.cholesky_banded([diagonal, white * below], lower=True)
        self.log_determinant = 2 * float(np.log(self._factor[0]).sum())

    def removed(self, columns: Array) -> Array:
        return self._quotient(self._differences, self._factor, columns)

    def restored(self, columns: Array) -> Array:
        return self._quotient(self._factor, self._differences, columns)

    def _quotient(self, numerator: Array, denominator: Array, columns: Array) -> Array:
        """Multiply by one bidiagonal matrix, and solve with the other."""
        if not columns.size:
            return columns
        series = columns.reshape(len(columns), -1)[self._order]
        product = numerator[0, :, None] * series
        product[1:] += numerator[1, :-1, None] * series[:-1]
        series[self._order] = linalg.lapack.dtbtrs(denominator, product, uplo="L")[0]
        return series.reshape(columns.shape)


@dataclass(frozen=True, eq=False)
class ReadingErrors:
    """The covariance of the errors. If it is not `stated`, a common factor is yet to be fitted."""

    deviations: Array
    stated: bool
    correlation: Correlation | None = None
    doubt: float = 1.0  # the factor on the bands for a correlation that is only estimated

    @classmethod
    def of(cls, noise: Array | None, data: Array) -> ReadingErrors:
        """From deviations or a covariance matrix. Without either, the largest datum is the unit."""
        if noise is None:
            return cls(np.full(len(data), np.abs(data).max() or 1.0), stated=False)
        if noise.ndim == 1:
            return cls(noise, stated=True)
        deviations = np.sqrt(noise.diagonal())
        factor = np.linalg.cholesky(noise / np.outer(deviations, deviations))
        return cls(deviations, True, DenseCorrelation(factor))

    def whitened(self, columns: Array) -> Array:
        """Readings, or columns of them, in units in which the errors are standard normal."""
        scaled = (columns.T / self.deviations).T
        return self.correlation.removed(scaled) if self.correlation else scaled

    def widening(self, spare_readings: int) -> float:
        """The factor by which two deviations hold as much of Student's t as of a normal density.

        That t is the error of an estimate, if so many readings are left to measure the noise.
        """
        from scipy.special import ndtr, stdtrit

        if self.stated:
            return 1.0
        return self.doubt * float(stdtrit(max(spare_readings, 1), ndtr(2.0))) / 2
