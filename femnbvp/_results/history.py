"""One quantity over time, free of any sampling."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array, finite_array, whole_number
from .._base.errors import InputError, warn
from .._base.extras import require
from .._time.chebyshev.roots import sign_changes
from .._time.clock import FROM_ZERO, Clock, running_clock, shown_time
from .._time.periods import warn_unless_repeats
from .._time.piecewise import Interval, PiecewisePolynomial, PiecewiseValue, on_interval
from .operations import as_number, require_real
from .quantities import Combination, Polynomial, Quantity, Selection
from .temporal import listed_times, one_time, within

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame, Series


class History(PiecewiseValue):
    """A quantity over [0, T], such as ``u.history.at(x, y)``, with exact extremes and integrals.

    It is a value of t, so it can drive another solve; a periodic one repeats there. Histories add
    and subtract, with each other and with numbers, and numbers multiply and divide them.

    The history of several points or components gives an array wherever that of one gives a
    number, and can be indexed.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
    >>> pulse = TimeSeries([0, 0.3, 0.301, 1], [0, 1000, 0, 0], kind="step")
    >>> u = solve(DiffusionEquation(V, reaction=-1000, source=pulse), InitialValue(0), T=1)
    >>> h = u.history.average()
    >>> print(f"{h.max():.6f} at t = {h.argmax():g}")  # 1 − 1/e
    0.632121 at t = 0.301
    """

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the work to this class

    def __init__(
        self,
        quantity: Quantity,
        shape: tuple[int, ...] = (),
        name: str = "u",
        std: Quantity | None = None,
        clock: Clock = FROM_ZERO,
    ) -> None:
        self._clock = clock
        self._quantity = quantity
        self._shape = shape
        self._name = name
        self._std = std
        self._extreme_times: dict[int, Array] = {}  # by sign: 1 for maxima, −1 for minima

    def __repr__(self) -> str:
        shape = f", of shape {self._shape}" if self._shape else ""
        first, last = map(self._clock.shown, (0.0, self._quantity.T))
        return f"<History of {self._name} on [{first}, {last}]{shape}>"

    def __call__(self, t: ArrayLike) -> Array:
        """The value at a time, or the values at an array of times.

        Parameters
        ----------
        t : number or array
            In [0, T]. At a jump, the value after it counts.

        Returns
        -------
        number or array
            Of the shape of `t`, followed by that of the history.

        Examples
        --------
        >>> h = solve(MatrixEquation([[-1.0]]), InitialValue([1.0]), T=2).history.at(0)
        >>> h([0, 1]).round(4)
        array([1.    , 0.3679])
        """
        clock = self._clock
        elapsed = clock.elapsed(clock.numbers(t, "t") + running_clock().lead_over(clock.date))
        times = within(elapsed, self._quantity.T, clock)
        values: Array = self._quantity.values(times.ravel()).reshape(times.shape + self._shape)[()]
        return values

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> History:
        """The history of some of the points or components.

        Parameters
        ----------
        index : int, slice or tuple
            As for an array of the history's shape.

        Examples
        --------
        >>> u = solve(MatrixEquation(-np.eye(2)), InitialValue([1.0, 5.0]), T=2)
        >>> print(f"{u.history.at([0, 1])[1].max():g}")
        5
        """
        columns = np.arange(self._quantity.count).reshape(self._shape)[index]
        selection = Selection(self._quantity, columns.ravel())
        return History(selection, columns.shape, self._name, clock=self._clock)

    def max(self) -> float | Array:
        """The largest value, however short the peak.

        Raises
        ------
        InputError
            If the history is complex.

        Examples
        --------
        >>> u = solve(MatrixEquation([[-1, 0], [1, -1]]), InitialValue([1, 0]), T=5)
        >>> print(f"{u.history.at(1).max():.6f}")  # t exp(−t)
        0.367879
        """
        return self._shaped(self._at_extremes(1))

    def min(self) -> float | Array:
        """The smallest value, however short the dip.

        Raises
        ------
        InputError
            If the history is complex.

        Examples
        --------
        >>> u = solve(MatrixEquation([[0, 1], [-1, 0]]), InitialValue([1, 0]), T=5)
        >>> print(f"{u.history.at(0).min():.6f}")  # cos t
        -1.000000
        """
        return self._shaped(self._at_extremes(-1))

    def argmax(self) -> float | Array:
        """A time of the largest value. If a jump ends it, that is the last time before the jump.

        Examples
        --------
        >>> u = solve(MatrixEquation([[-1, 0], [1, -1]]), InitialValue([1, 0]), T=5)
        >>> print(f"{u.history.at(1).argmax():.6f}")
        1.000000
        """
        return self._shaped(self._clock.reading(self._times_of_extremes(1)))

    def argmin(self) -> float | Array:
        """A time of the smallest value. If a jump ends it, that is the last time before the jump.

        Examples
        --------
        >>> u = solve(MatrixEquation([[0, 1], [-1, 0]]), InitialValue([1, 0]), T=5)
        >>> print(f"{u.history.at(0).argmin():.6f}")
        3.141593
        """
        return self._shaped(self._clock.reading(self._times_of_extremes(-1)))

    def crossings(self, level: float) -> Array:
        """The times at which the quantity passes a level, however briefly, or jumps across it.

        A mere touch does not count, and a stay at the level counts when it ends.

        Parameters
        ----------
        level : float
            The value to be passed.

        Returns
        -------
        array
            The times in order, upward and downward in turn. It may be empty.

        Raises
        ------
        InputError
            If the history is complex, or has several points or components.

        Examples
        --------
        >>> u = solve(MatrixEquation([[0, 1], [-1, 0]]), InitialValue([1, 0]), T=6)
        >>> u.history.at(0).crossings(0.5).round(4)  # cos t
        array([1.0472, 5.236 ])
        """
        quantity = self._quantity
        levels = finite_array(level, "level", real=True)
        if quantity.count != 1 or levels.size != 1:
            raise InputError(
                f"crossings takes one level and the History of one quantity; got {level!r} and "
                f"{self}. Pick one quantity with h[i]."
            )
        require_real(quantity.real, "A crossing", "Sample h(t), and take its modulus.")
        times = sign_changes(quantity.series, levels.item(), quantity.noise[0], quantity.periodic)
        return self._clock.reading(times)

    def mean(self) -> float | complex | Array:
        """The integral over [0, T], divided by T.

        Examples
        --------
        >>> h = solve(MatrixEquation([[-1.0]]), InitialValue([1.0]), T=2).history.at(0)
        >>> print(f"{h.mean():.6f}")
        0.432332
        """
        return self.integral() / self._quantity.T

    def integral(
        self, start: float | None = None, end: float | None = None
    ) -> float | complex | Array:
        """The integral over time.

        The integral of a flux includes what enters in the instant that a Dirichlet value jumps,
        if the jump is after `start` and no later than `end`.

        Parameters
        ----------
        start, end : float
            Times in [0, T]; by default its two ends.

        Returns
        -------
        number or array

        Examples
        --------
        >>> h = solve(MatrixEquation([[-1.0]]), InitialValue([1.0]), T=2).history.at(0)
        >>> print(f"{h.integral(0, 1):.6f}")
        0.632121
        """
        T = self._quantity.T
        first = 0.0 if start is None else one_time(start, T, self._clock, "Each limit")[0]
        last = T if end is None else one_time(end, T, self._clock, "Each limit")[0]
        amount = self._quantity.integral(min(first, last), max(first, last))
        return self._shaped(amount if first <= last else -amount)

    def harmonic(self, k: int = 1) -> complex | Array:
        """The complex amplitude H in h ≈ mean + Σₖ Re(H exp(2πikt/T)).

        Parameters
        ----------
        k : int
            The number of periods in T, from 1.

        Returns
        -------
        complex or array
            (2/T) ∫ h exp(−2πikt/T) dt. Its modulus is the amplitude, and minus its angle the lag.

        Examples
        --------
        >>> u = solve(MatrixEquation([[0, 1], [-1, 0]]), InitialValue([3, 4]), T=2 * np.pi)
        >>> print(f"{u.history.at(0).harmonic():.3f}")  # 3 cos t + 4 sin t
        3.000-4.000j
        """
        k = harmonic_number(k)
        factor = harmonic_factor(k, self._quantity.T, self._clock)
        return self._shaped(factor * self._quantity.fourier(k))

    def to_pandas(self, times: ArrayLike | None = None) -> Series | DataFrame:
        """The values as a pandas Series, or a DataFrame for several points or components.

        Parameters
        ----------
        times : int or sequence, optional
            A count of equispaced times, or the times. By default they are so chosen that straight
            lines follow the history to about 1e-3 of its swing, and they hold its extremes.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Indexed by the time ``t``.

        Examples
        --------
        >>> h = solve(MatrixEquation([[-1.0]]), InitialValue([1.0]), T=2).history.at(0)
        >>> h.to_pandas(3).round(3).to_dict()
        {0.0: 1.0, 1.0: 0.368, 2.0: 0.135}
        """
        pandas = require("pandas", "pandas", "to_pandas")
        T = self._quantity.T
        chosen = self._outline() if times is None else listed_times(times, T, self._clock)
        index = pandas.Index(self._clock.reading(chosen), name="t")
        values = self._quantity.values(chosen)
        if self._shape:
            return pandas.DataFrame(values, index, self._labels())
        return pandas.Series(values[:, 0], index, name=self._name)

    def plot(self, ax: Axes | None = None, **options: object) -> Figure:
        """Draw the curve, with every peak. An estimate has a band of two standard deviations.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure.
        **options
            As for `Function.plot`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the curve.

        Examples
        --------
        >>> h = solve(MatrixEquation([[-1.0]]), InitialValue([1.0]), T=2).history.at(0)
        >>> h.plot(color="red", xlabel="seconds").axes[0].get_xlabel()
        'seconds'
        """
        from .output.pictures import plot_curves

        times = self._outline()
        curves = dict(zip(self._labels(), self._quantity.values(times).T, strict=True))
        std = self._std.values(times)[:, 0] if self._std else None
        return plot_curves(self._clock.reading(times), curves, std, ax, options)

    def __add__(self, other: History | complex) -> History:
        if not isinstance(other, History):
            number = as_number(other, "the number")
            return NotImplemented if number is None else self._mapped(1, number)
        if other._extent != self._extent:
            raise InputError(
                f"Histories must have the same T and shape to be added; got {self} and {other}."
            )
        terms = [(1, self._quantity), (1, other._quantity)]
        return History(Combination(terms, 0), self._shape, self._name, clock=self._clock)

    def __mul__(self, other: complex) -> History:
        factor = as_number(other, "the factor")
        return NotImplemented if factor is None else self._mapped(factor, 0)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> History:
        return self * -1

    def __sub__(self, other: History | complex) -> History:
        return self + -other

    def __rsub__(self, other: complex) -> History:
        return -self + other

    def __truediv__(self, other: complex) -> History:
        return self * (1 / other)

    @property
    def _extent(self) -> tuple[object, ...]:
        return self._clock.start, self._clock.date, self._quantity.T, self._shape

    def _mapped(self, factor: complex, constant: complex) -> History:
        """The history of factor · h + constant."""
        quantity = Combination([(factor, self._quantity)], constant)
        std = Combination([(abs(factor), self._std)], 0) if self._std else None
        return History(quantity, self._shape, self._name, std, self._clock)

    def _signal(self, interval: Interval, name: str) -> PiecewisePolynomial:
        if self._quantity.count != 1:
            raise InputError(
                f"{name} must be the History of one quantity; got {self}. Pick one with h[i]."
            )
        signal = self._quantity.signal(interval.accuracy)
        begins = running_clock().start_of(self._clock)
        continued = on_interval(
            signal, interval, name, begins=begins, repeats=self._quantity.periodic
        )
        if interval.periodic and self._quantity.periodic:
            warn_unless_repeats(signal, interval.T, name, "History")
        self._warn_of_impulses(signal, begins, interval.T, name)
        return continued

    def _warn_of_impulses(
        self, signal: PiecewisePolynomial, begins: float, T: float, name: str
    ) -> None:
        """Warn if an amount that passes in an instant by T is missing from the `signal`."""
        times, amounts = self._quantity.impulses
        times = times + begins
        times = times % signal.T if self._quantity.periodic and begins else times
        sudden = np.abs(amounts[:, 0]) * (times > 0) * (times <= T)
        gradual = signal.widths @ np.abs(signal(signal.knots[:-1] + signal.widths / 2)[:, 0])
        if sudden.sum() > 1e-6 * gradual + signal.T * self._quantity.noise[0]:
            warn(
                f"{name} is a flux that passes {sudden.max():.3g} in the instant "
                f"t = {shown_time(times[sudden.argmax()])}, when a Dirichlet value jumps. A value "
                "of t cannot hold that amount, so it is left out. Give the jump a short ramp."
            )

    def _times_of_extremes(self, sign: int) -> Array:
        if sign not in self._extreme_times:
            quantity = self._quantity
            require_real(quantity.real, "An extreme", "Sample h(t), and take its modulus.")
            times = [quantity.time_of_extreme(sign, column) for column in range(quantity.count)]
            self._extreme_times[sign] = np.array(times)
        return self._extreme_times[sign].copy()

    def _at_extremes(self, sign: int) -> Array:
        return np.diagonal(self._quantity.values(self._times_of_extremes(sign)).real).copy()

    def _outline(self) -> Array:
        """The times of a curve that is drawn with straight lines, its extremes among them."""
        quantity = self._quantity
        if self._shape or not quantity.real:
            return quantity.outline()
        return np.union1d(quantity.outline(), [*map(self._times_of_extremes, (1, -1))])

    def _labels(self) -> list[str]:
        return [self._name + (str(list(i)) if i else "") for i in np.ndindex(self._shape)]

    def _shaped(self, values: Array) -> float | Array:
        return values.reshape(self._shape) if self._shape else values.item()


def history_of(
    signal: PiecewisePolynomial, std: PiecewisePolynomial | None = None, name: str = "u"
) -> History:
    """The history that is a piecewise polynomial of one component, and perhaps its deviation."""
    deviation = Polynomial(std) if std else None
    return History(Polynomial(signal), (), name, deviation, running_clock())


def harmonic_factor(k: int, T: float, clock: Clock) -> complex:
    """What makes an amplitude of an integral over the elapsed time. Phases count from t = 0."""
    return 2 / T * np.exp(-2j * np.pi * k * (clock.start % T) / T)


def harmonic_number(k: object) -> int:
    """A user's k. At the limit, the rounding of t turns the phase by 1e-6."""
    return whole_number(k, "k, the number of periods in T,", 1, 10**9)
