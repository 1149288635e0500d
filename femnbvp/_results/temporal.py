"""The coefficients cⱼ(t) of a result, as a method gives them and as a Chebyshev series."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np
from numpy.typing import ArrayLike

from .._base.batches import batches
from .._base.checks import EPS, Array, whole_number
from .._base.errors import InputError
from .._methods.reduced.ode import ReducedSolution
from .._methods.system import Stacked, TemporalCoefficients
from .._time.chebyshev.fitting import fit_series
from .._time.chebyshev.repeating import Functions, fit_repeating
from .._time.chebyshev.series import ChebyshevSeries
from .._time.clock import Clock
from .._time.piecewise import TIME_ROUNDING, PiecewisePolynomial

# These limits turn a slip of the user's into a message, before it exhausts the memory.
MOST_TIMES = 10_000_000
MOST_BYTES = 16e9


@dataclass(frozen=True, eq=False)
class TabulatedCoefficients:
    """Coefficients from a series, which may hold their derivatives after them."""

    series: ChebyshevSeries
    count: int

    @property
    def knots(self) -> Array:
        return self.series.knots

    @property
    def degree(self) -> int:
        return self.series.orders - 1

    def values(self, times: Array) -> Array:
        return self.series(times)[:, : self.count]

    def derivatives(self, times: Array) -> Array:
        if self.series.count == self.count:
            return self.series.derivative()(times)
        return self.series(times)[:, self.count :]

    def mean(self) -> Array:
        return self.series.integral(0.0, self.series.T)[: self.count] / self.series.T


@dataclass(frozen=True, eq=False)
class _Pieces:
    """Coefficients that on each piece follow from their first values and from the data there."""

    solution: ReducedSolution
    signals: list[PiecewisePolynomial]  # the solution's own, and those that are stacked after it

    @classmethod
    def of(cls, source: TemporalCoefficients, breaks: Array) -> _Pieces | None:
        stacked: list[PiecewisePolynomial] = []
        while isinstance(source, Stacked):
            stacked.insert(0, source.second)
            source = source.first
        if not (isinstance(source, ReducedSolution) and source.runs_forward):
            return None
        return cls(source, [signal.refined(breaks) for signal in (source.system.signal, *stacked)])

    @cached_property
    def _starts(self) -> Array:
        knots = self.signals[0].knots[:-1]
        return in_batches(self.solution.values, knots, len(self.solution.system.target))

    def causes(self, norms_by_field: Array) -> Array:
        """A row of first values and data for each piece, each relative to its largest effect."""
        starts = self._starts
        sizes = _sizes(norms_by_field[:, : starts.shape[1]], np.abs(starts).max(axis=0)[None])
        columns = [starts / np.where(sizes > 0, sizes, 1.0)]
        for signal in self.signals:
            relative = signal.coefficients / np.where(signal.peaks > 0, signal.peaks, 1.0)
            columns.append(relative.reshape(len(starts), -1))
        return np.hstack(columns)

    def alone(self, piece: int) -> TemporalCoefficients:
        """The coefficients on one piece, as functions of the time since its start."""
        knots = np.array([0.0, self.signals[0].widths[piece]])
        own, *stacked = (PiecewisePolynomial(knots, s.coefficients[[piece]]) for s in self.signals)
        restarted: TemporalCoefficients = self.solution.restarted(own, self._starts[piece])
        return reduce(Stacked, stacked, restarted)


class TimeBasis:
    """Coefficients on [0, T]. The first of them multiply `vectors`, which set their accuracy.

    That accuracy holds for each of the `fields`, which index the entries of a vector, unless a
    field drowns in the rounding of the others. Where the vectors are a part of longer ones,
    `whole_norms` are the `norms` of those.
    """

    def __init__(
        self,
        coefficients: TemporalCoefficients,
        T: float,
        periodic: bool,
        vectors: Array,
        fields: Sequence[Array | slice] = (slice(None),),
        whole_norms: Array | None = None,
    ) -> None:
        self.coefficients = coefficients
        self.T = T
        self.periodic = periodic
        self._vectors = vectors
        self._fields = fields
        self._whole_norms = whole_norms
        self._series: ChebyshevSeries | None = None
        self._has_derivatives = False
        if isinstance(coefficients, TabulatedCoefficients):
            # A saved series holds the derivatives whenever the fluxes need them.
            self._series = coefficients.series
            self._has_derivatives = True

    def values(self, times: Array) -> Array:
        return self.coefficients.values(self.wrapped(times))

    def derivatives(self, times: Array) -> Array:
        return self.coefficients.derivatives(self.wrapped(times))

    def wrapped(self, times: Array) -> Array:
        """In a periodic state T is 0, which matters where the data jump there."""
        return np.where(times == self.T, 0.0, times) if self.periodic else times

    @cached_property
    def norms(self) -> Array:
        """The largest magnitude in each vector."""
        return self._field_norms.max(axis=0)

    @cached_property
    def _field_norms(self) -> Array:
        return np.array(
            [[np.abs(w[field]).max(initial=0.0) for w in self._vectors] for field in self._fields]
        )

    def series(self, lag: float | None = None) -> ChebyshevSeries:
        """The coefficients as a series that is exact to rounding. It is fitted on first use.

        With a `lag`, the derivatives follow as further functions. Their error, times the lag, is
        within that of the coefficients.
        """
        if self._series is None or (lag and not self._has_derivatives):
            self._series = self._fitted(lag)
            self._has_derivatives = bool(lag)
        return self._series

    def _fitted(self, lag: float | None) -> ChebyshevSeries:
        if len(self._fields) > 1 or self._whole_norms is not None:
            # The fit would split its pieces for ever to follow a field that is mostly rounding.
            most_samples = 100_000 + 4000 * len(self.coefficients.knots)
            with suppress(_TooRough):
                return self._fitted_to(self._field_norms, lag, most_samples)
        norms = self.norms if self._whole_norms is None else self._whole_norms
        return self._fitted_to(norms[None], lag, np.inf)

    def _fitted_to(self, norms: Array, lag: float | None, most_samples: float) -> ChebyshevSeries:
        source = self.coefficients
        breaks = np.union1d(source.knots, [0.0, self.T])

        def functions(of: TemporalCoefficients) -> Functions:
            def with_rates(times: Array) -> Array:
                return np.hstack([of.values(times), of.derivatives(times)])

            evaluate = with_rates if lag else of.values
            return _limited(evaluate, most_samples) if of.degree is None else evaluate

        def sizes(magnitudes: Array) -> Array:
            if not lag:
                return _sizes(norms, magnitudes)
            of_values, of_rates = (_sizes(norms, half) for half in np.hsplit(magnitudes, 2))
            return np.hstack([of_values, np.maximum(of_rates, of_values / lag)])

        if source.degree is not None:
            # Polynomials are reproduced exactly, with no splitting.
            degree = max(source.degree, 1)
            return fit_series(functions(source), breaks, sizes, degree=degree, depth=0)
        series = None
        if pieces := _Pieces.of(source, breaks):
            causes = partial(pieces.causes, norms)
            series = fit_repeating(breaks, causes, lambda i: functions(pieces.alone(i)), sizes)
        return series or fit_series(functions(source), breaks, sizes)


def _sizes(norms_by_field: Array, magnitudes: Array) -> Array:
    """How large each coefficient would have to be to make up the largest term of a field."""
    sizes = np.full(magnitudes.shape, np.inf)
    for norms in norms_by_field:
        used = np.flatnonzero(norms)
        largest = (magnitudes[:, used] * norms[used]).max(axis=1, keepdims=True, initial=0.0)
        sizes[:, used] = np.minimum(sizes[:, used], largest / norms[used])
    return np.where(np.isinf(sizes), magnitudes, sizes)


class _TooRough(Exception):
    """A fit has asked for more samples than it may."""


def _limited(evaluate: Callable[[Array], Array], most_samples: float) -> Callable[[Array], Array]:
    def counted(times: Array) -> Array:
        nonlocal most_samples
        most_samples -= len(times)
        if most_samples < 0:
            raise _TooRough
        return evaluate(times)

    return counted


def in_batches(evaluate: Callable[[Array], Array], times: Array, count: int) -> Array:
    """`evaluate` over the times, a few at once, so that only the result takes memory.

    `count` is the number of coefficients behind it. A method's temporary arrays hold about a
    hundred more numbers for each time, and are kept to some 4 MB.
    """
    width = max(2**19 // (count + 100), 1)
    if len(times) <= width:
        return evaluate(times)
    first, *others = batches(len(times), width)
    values = evaluate(times[first])
    result = np.empty((len(times), *values.shape[1:]), values.dtype)
    result[first] = values
    for some in others:
        result[some] = evaluate(times[some])
    return result


def listed_times(times: ArrayLike, T: float, clock: Clock, width: int = 0) -> Array:
    """A user's count or sequence of times, as elapsed ones. Each will get `width` numbers."""
    if isinstance(times, numbers.Integral):
        array = np.linspace(0, T, whole_number(times, "times, as a count,", 1, MOST_TIMES))
    else:
        array = clock.elapsed(clock.numbers(times, "times"))
    if array.ndim != 1:
        raise InputError(
            f"times must be a count or a flat sequence; got the shape {array.shape}. For one "
            f"time t, pass [t]."
        )
    if len(array) * width * array.itemsize > MOST_BYTES:
        raise InputError(
            f"{len(array):,} times of {width:,} values exceed the limit of "
            f"{MOST_BYTES / 1e9:g} GB. Ask for fewer at once, or use u.probe or u.write."
        )
    return within(array, T, clock)


def one_time(t: float, T: float, clock: Clock, call: str, remedy: str = "") -> Array:
    """A user's single time, as an elapsed one in an array of length one."""
    time = clock.elapsed(clock.numbers(t, "t"))
    if time.ndim:
        raise InputError(f"{call} takes one time; got {time.size}.{remedy}")
    return within(time[None], T, clock)


def within(times: Array, T: float, clock: Clock) -> Array:
    """Elapsed times, checked to lie in [0, T] but for rounding."""
    outside = np.abs(times - T / 2) > T * (0.5 + TIME_ROUNDING) + 4 * EPS * abs(clock.start)
    if outside.any():
        raise InputError(
            f"The time {clock.shown(times[outside][0], 15)} is outside {clock.span(T, 15)}. Solve "
            f"with a larger T or, for a time-periodic state, pass t % T."
        )
    return np.clip(times, 0.0, T) + 0.0  # Adding zero turns −0.0 into 0.0.
