"""Quantities over time: what stands behind a `History`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._base.checks import EPS, Array
from .._time.chebyshev.fitting import fit_series
from .._time.chebyshev.search import assess_scalar, ends_and_bulge, search, times_of_peak
from .._time.chebyshev.series import ChebyshevSeries
from .._time.piecewise import PiecewisePolynomial
from .temporal import TimeBasis, in_batches

NOISE = 64 * EPS  # tuned: of the terms of a sum: values that differ by less are equal
DATA_DEGREE = 8  # a choice: as other data are fitted
OUTLINE_ERROR = 1e-3  # a choice: of the swing: under a pixel
OUTLINE_TIMES = 201  # a choice: the evenly spaced ones


class Quantity(ABC):
    """`count` functions on [0, T]."""

    def __init__(self, T: float, periodic: bool, count: int) -> None:
        self.T, self.periodic, self.count = T, periodic, count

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
        return np.asarray(NOISE * self.series.magnitudes)

    def integral(self, start: float, end: float) -> Array:
        times, amounts = self.impulses
        return np.asarray(
            self.series.integral(start, end) + ((start < times) & (times <= end)) @ amounts
        )

    def fourier(self, k: int) -> Array:
        """∫ exp(−2πikt/T) times the functions."""
        times, amounts = self.impulses
        return np.asarray(
            self.series.fourier(k) + np.exp(-2j * np.pi * k * times / self.T) @ amounts
        )

    def time_of_extreme(self, sign: int, column: int) -> float:
        """When sign times one function is largest."""
        scalar = self.series.combined(sign * np.eye(self.count, 1, -column))
        piece, x = search(scalar, assess_scalar, EPS * scalar.magnitudes[0])
        return self.best_of(times_of_peak(scalar, piece, x), sign, column, self.noise[column])

    def best_of(self, times: Array, sign: int, column: int, noise: float) -> float:
        """The first of some times whose value is as good as any."""
        values = sign * self.values(times)[:, column].real
        time = float(times[np.argmax(values >= values.max() - noise)])
        return 0.0 if self.periodic and time == self.T else time

    def signal(self, accuracy: float) -> PiecewisePolynomial:
        """The functions as data for another solve, within `accuracy` of their size."""
        series = self.series
        sizes = series.magnitudes + self.noise / accuracy
        return fit_series(
            series,
            series.knots,
            lambda magnitudes: np.broadcast_to(sizes, magnitudes.shape),
            degree=DATA_DEGREE,
            tolerance=accuracy,
        ).in_powers()

    def outline(self) -> Array:
        """Times between which straight lines follow the functions closely."""
        low, high = self.series.bounds
        return outline_of(self.series, None, high - low + self.noise / OUTLINE_ERROR)


def outline_of(series: ChebyshevSeries, weights: Array | None, swings: Array) -> Array:
    """The outline of functions that change by no more than the series does, times `weights`."""

    def relative(changes: Array) -> Array:
        changes = changes if weights is None else changes @ weights
        allowed = np.maximum(OUTLINE_ERROR * swings, np.finfo(float).tiny / EPS)
        return np.asarray((changes / allowed).max(axis=1))

    bulges = [relative(ends_and_bulge(series.table(some))[1]) for some in series.batches()]
    # The times crowd to the ends of a piece, which makes the middle steps π/2 times as long.
    counts = np.ceil(np.pi / 2 * np.sqrt(2 * np.concatenate(bulges)))
    counts = counts.clip(1, 4 * series.orders).astype(int)
    piece = np.arange(len(counts)).repeat(counts)
    share = (np.arange(len(piece)) - (counts.cumsum() - counts)[piece]) / counts[piece]
    inside = series.knots[piece] + series.widths[piece] * np.sin(np.pi / 2 * share) ** 2
    starts, ends = series.at_ends()
    jumps = series.knots[1:][relative(np.abs(np.roll(starts, -1, axis=0) - ends)) > 1]
    evenly = np.linspace(0, series.T, OUTLINE_TIMES)
    return np.unique(np.concatenate([inside, np.nextafter(jumps, 0.0), evenly]))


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
        self._basis, self._of_values = basis, of_values
        self._of_rates = of_rates if of_rates is not None and of_rates.any() else None
        self._lag = None if self._of_rates is None else lag

    def _sum(self, values: Array) -> Array:
        return np.asarray(values[:, : len(self._of_values)] @ self._of_values)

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
        magnitudes = self._basis.series(self._lag).magnitudes[: len(self._matrix)]
        return np.asarray(NOISE * magnitudes @ np.abs(self._matrix))

    @cached_property
    def impulses(self) -> tuple[Array, Array]:
        if self._of_rates is None:
            return np.zeros(0), np.zeros((0, self.count))
        stored = self._basis.series(self._lag).combined(self._of_rates)
        starts, ends = stored.at_ends()
        kept = slice(None if self.periodic else -1)
        return stored.knots[1:][kept], (np.roll(starts, -1, axis=0) - ends)[kept]

    def integral(self, start: float, end: float) -> Array:
        if (start, end) != (0, self.T):
            return super().integral(start, end)
        # The method knows its means, so no series is needed.
        total = self.T * self._sum(self._basis.coefficients.mean()[None])[0]
        if self._of_rates is not None:
            first, last = self._basis.values(np.array([start, end]))
            total = total + (last - first) @ self._of_rates
        return np.asarray(total)


class Polynomial(Quantity):
    """A piecewise polynomial, as it is."""

    def __init__(self, signal: PiecewisePolynomial) -> None:
        super().__init__(signal.T, False, signal.count)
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
        self._whole, self._columns = whole, columns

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
        self._terms, self._constant = terms, constant

    def values(self, times: Array) -> Array:
        return np.asarray(sum(a * q.values(times) for a, q in self._terms) + self._constant)

    @cached_property
    def series(self) -> ChebyshevSeries:
        parts = [(factor, quantity.series) for factor, quantity in self._terms]
        return fit_series(
            lambda t: np.asarray(sum(a * series(t) for a, series in parts) + self._constant),
            np.unique(np.concatenate([series.knots for _, series in parts])),
            degree=max(max(series.orders for _, series in parts) - 1, 1),
            depth=0,
        )

    @cached_property
    def impulses(self) -> tuple[Array, Array]:
        parts = [(q.impulses[0], factor * q.impulses[1]) for factor, q in self._terms]
        times, amounts = map(np.concatenate, zip(*parts, strict=True))
        return times, amounts

    @property
    def noise(self) -> Array:
        return np.asarray(
            sum(abs(a) * q.noise for a, q in self._terms) + NOISE * abs(self._constant)
        )

    def integral(self, start: float, end: float) -> Array:
        parts = (factor * quantity.integral(start, end) for factor, quantity in self._terms)
        return np.asarray(sum(parts) + self._constant * (end - start))

    @property
    def real(self) -> bool:
        return not self._constant.imag and all(q.real and not a.imag for a, q in self._terms)

    def outline(self) -> Array:
        return self._terms[0][1].outline() if len(self._terms) == 1 else super().outline()

    def time_of_extreme(self, sign: int, column: int) -> float:
        if len(self._terms) > 1:
            return super().time_of_extreme(sign, column)
        factor, quantity = self._terms[0]
        return quantity.time_of_extreme(sign if factor.real >= 0 else -sign, column)
