"""Quantities over time: what stands behind a `History`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._base.checks import EPS, Array
from .._time.chebyshev.fitting import fit_series, fixed_sizes
from .._time.chebyshev.search import assess_scalar, ends_and_bulge, search, times_of_peak
from .._time.chebyshev.series import ChebyshevSeries
from .._time.piecewise import FITTED_DEGREE, PiecewisePolynomial
from .temporal import TimeBasis, in_batches

# The values of a sum count as equal if they differ by less than this part of its terms.
NOISE = 64 * EPS
# A curve that is drawn with straight lines may be off by this part of its swing, under a pixel.
OUTLINE_ERROR = 1e-3


class Quantity(ABC):
    """`count` functions on [0, T]."""

    def __init__(self, T: float, periodic: bool, count: int) -> None:
        self.T = T
        self.periodic = periodic
        self.count = count

    @abstractmethod
    def values(self, times: Array) -> Array:
        """Shape (len(times), count)."""

    @cached_property
    @abstractmethod
    def series(self) -> ChebyshevSeries:
        """The same functions, in the form that can be searched and integrated."""

    @cached_property
    def impulses(self) -> tuple[Array, Array]:
        """Times (n,) in (0, T], and amounts (n, count) that pass in those instants."""
        return np.zeros(0), np.zeros((0, self.count))

    @property
    def real(self) -> bool:
        return self.series.real

    @property
    def noise(self) -> Array:
        """The rounding error of each function."""
        return NOISE * self.series.magnitudes

    def integral(self, start: float, end: float) -> Array:
        times, amounts = self.impulses
        included = (start < times) & (times <= end)
        return self.series.integral(start, end) + included @ amounts

    def fourier(self, k: int) -> Array:
        """∫ exp(−2πikt/T) times the functions."""
        times, amounts = self.impulses
        return self.series.fourier(k) + np.exp(-2j * np.pi * k * times / self.T) @ amounts

    def time_of_extreme(self, sign: int, column: int) -> float:
        """The time of the maximum (sign 1) or of the minimum (sign −1) of one function."""
        scalar = self.series.combined(sign * np.eye(self.count, 1, -column))
        piece, x = search(scalar, assess_scalar, EPS * scalar.typical_magnitudes[0])
        return self.best_of(times_of_peak(scalar, piece, x), sign, column, self.noise[column])

    def best_of(self, times: Array, sign: int, column: int, noise: float) -> float:
        """The first of some times whose value is as good as any."""
        values = sign * self.values(times)[:, column].real
        time = float(times[np.argmax(values >= values.max() - noise)])
        return 0.0 if self.periodic and time == self.T else time

    def signal(self, accuracy: float) -> PiecewisePolynomial:
        """The functions as data for another solve, within `accuracy` of their size."""
        series = self.series
        sizes = fixed_sizes(series.magnitudes + self.noise / accuracy)
        fitted = fit_series(series, series.knots, sizes, degree=FITTED_DEGREE, tolerance=accuracy)
        return fitted.in_powers()

    def outline(self) -> Array:
        """Times between which straight lines follow the functions closely."""
        low, high = self.series.bounds
        return outline_of(self.series, None, high - low + self.noise / OUTLINE_ERROR)


def outline_of(series: ChebyshevSeries, weights: Array | None, swings: Array) -> Array:
    """Times between which straight lines follow some functions, relative to their `swings`.

    The functions are those of the series, or change by no more than those times `weights`.
    """
    allowed = np.maximum(OUTLINE_ERROR * swings, np.finfo(float).tiny / EPS)

    def relative(changes: Array) -> Array:
        changes = changes if weights is None else changes @ weights
        return (changes / allowed).max(axis=1)

    bulges = [relative(ends_and_bulge(series.table(some))[1]) for some in series.batches()]
    # The gap to a chord falls with the square of the step. The times crowd to the ends of a piece
    # as Chebyshev points do, which makes the middle steps π/2 times as long.
    counts = np.ceil(np.pi / 2 * np.sqrt(2 * np.concatenate(bulges)))
    counts = counts.clip(1, 4 * series.orders).astype(int)
    piece = np.arange(len(counts)).repeat(counts)
    number_in_piece = np.arange(len(piece)) - (counts.cumsum() - counts)[piece]
    theta = np.sin(np.pi / 2 * (number_in_piece / counts[piece])) ** 2
    inside = series.knots[piece] + series.widths[piece] * theta
    # A jump is drawn upright, by a time just before it.
    jump_times = series.knots[1:][relative(np.abs(series.jumps_at_ends())) > 1]
    evenly = np.linspace(0, series.T, 201)
    return np.unique(np.concatenate([inside, np.nextafter(jump_times, 0.0), evenly]))


class Linear(Quantity):
    """c(t) @ of_values + c'(t) @ of_rates: any linear functionals of a solution.

    `lag` is given with `of_rates`. Where c jumps, c' holds an impulse, which integrals count.
    """

    def __init__(
        self,
        basis: TimeBasis,
        of_values: Array,
        of_rates: Array | None = None,
        lag: float | None = None,
    ) -> None:
        super().__init__(basis.T, basis.periodic, of_values.shape[1])
        self._basis = basis
        self._of_values = of_values
        self._of_rates = of_rates if of_rates is not None and of_rates.any() else None
        self._lag = None if self._of_rates is None else lag

    def _sum(self, values: Array) -> Array:
        return values[:, : len(self._of_values)] @ self._of_values

    def values(self, times: Array) -> Array:
        def evaluate(t: Array) -> Array:
            total = self._sum(self._basis.values(t))
            if self._of_rates is not None:
                total = total + self._basis.derivatives(t) @ self._of_rates
            return total

        return in_batches(evaluate, times, len(self._of_values))

    @property
    def _matrix(self) -> Array:
        if self._of_rates is None:
            return self._of_values
        return np.vstack([self._of_values, self._of_rates])

    @cached_property
    def series(self) -> ChebyshevSeries:
        return self._basis.series(self._lag).combined(self._matrix)

    @property
    def noise(self) -> Array:
        magnitudes = self._basis.series(self._lag).typical_magnitudes[: len(self._matrix)]
        return NOISE * magnitudes @ np.abs(self._matrix)

    @cached_property
    def impulses(self) -> tuple[Array, Array]:
        if self._of_rates is None:
            return np.zeros(0), np.zeros((0, self.count))
        stored = self._basis.series(self._lag).combined(self._of_rates)
        # The jump from T back to 0 happens only in a periodic state.
        kept = slice(None if self.periodic else -1)
        return stored.knots[1:][kept], stored.jumps_at_ends()[kept]

    def integral(self, start: float, end: float) -> Array:
        if (start, end) != (0, self.T):
            return super().integral(start, end)
        # The method knows its means, so no series is needed.
        total = self.T * self._sum(self._basis.coefficients.mean()[None])[0]
        if self._of_rates is not None:
            first, last = self._basis.values(np.array([start, end]))
            total = total + (last - first) @ self._of_rates
        return total


class Polynomial(Quantity):
    """A piecewise polynomial, as it is."""

    def __init__(self, signal: PiecewisePolynomial, periodic: bool = False) -> None:
        super().__init__(signal.T, periodic, signal.count)
        self._signal = signal

    def values(self, times: Array) -> Array:
        return self._signal(times)

    @cached_property
    def series(self) -> ChebyshevSeries:
        return ChebyshevSeries.of(self._signal)

    def signal(self, accuracy: float) -> PiecewisePolynomial:
        return self._signal


class Selection(Quantity):
    """Some functions of a quantity."""

    def __init__(self, whole: Quantity, columns: Array) -> None:
        super().__init__(whole.T, whole.periodic, len(columns))
        self._whole = whole
        self._columns = columns

    def values(self, times: Array) -> Array:
        return self._whole.values(times)[:, self._columns]

    @cached_property
    def series(self) -> ChebyshevSeries:
        return self._whole.series.combined(np.arange(self._whole.count)[:, None] == self._columns)

    @cached_property
    def impulses(self) -> tuple[Array, Array]:
        times, amounts = self._whole.impulses
        return times, amounts[:, self._columns]

    @property
    def real(self) -> bool:
        return self._whole.real

    def time_of_extreme(self, sign: int, column: int) -> float:
        return self._whole.time_of_extreme(sign, self._columns[column])


class Combination(Quantity):
    """A number plus multiples of quantities."""

    def __init__(self, terms: Sequence[tuple[complex, Quantity]], constant: complex) -> None:
        first = terms[0][1]
        super().__init__(first.T, all(quantity.periodic for _, quantity in terms), first.count)
        self._terms = terms
        self._constant = constant

    def _sum(self, part: Callable[[Quantity], Array]) -> Any:
        """The sum over the terms of factor · part(quantity)."""
        return sum(factor * part(quantity) for factor, quantity in self._terms)

    def values(self, times: Array) -> Array:
        return self._sum(lambda quantity: quantity.values(times)) + self._constant

    @cached_property
    def series(self) -> ChebyshevSeries:
        def evaluate(times: Array) -> Array:
            return self._sum(lambda quantity: quantity.series(times)) + self._constant

        # Between the knots of all terms the sum is a polynomial, so no piece needs splitting.
        parts = [quantity.series for _, quantity in self._terms]
        knots = np.unique(np.concatenate([series.knots for series in parts]))
        degree = max(series.orders for series in parts) - 1
        return fit_series(evaluate, knots, degree=max(degree, 1), depth=0)

    @cached_property
    def impulses(self) -> tuple[Array, Array]:
        times = [quantity.impulses[0] for _, quantity in self._terms]
        amounts = [factor * quantity.impulses[1] for factor, quantity in self._terms]
        return np.concatenate(times), np.concatenate(amounts)

    @property
    def noise(self) -> Array:
        of_terms = [abs(factor) * quantity.noise for factor, quantity in self._terms]
        return np.sum(of_terms, axis=0) + NOISE * abs(self._constant)

    def integral(self, start: float, end: float) -> Array:
        of_terms = self._sum(lambda quantity: quantity.integral(start, end))
        return of_terms + self._constant * (end - start)

    @property
    def real(self) -> bool:
        if self._constant.imag:
            return False
        return all(quantity.real and not factor.imag for factor, quantity in self._terms)

    def outline(self) -> Array:
        return self._terms[0][1].outline() if len(self._terms) == 1 else super().outline()

    def time_of_extreme(self, sign: int, column: int) -> float:
        if len(self._terms) > 1:
            return super().time_of_extreme(sign, column)
        factor, quantity = self._terms[0]
        return quantity.time_of_extreme(sign if factor.real >= 0 else -sign, column)
