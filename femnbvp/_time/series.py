"""Values given at a list of times."""

from __future__ import annotations

import datetime
import reprlib
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import EPS, Array, finite_array
from .._base.errors import InputError, warn
from .._base.wrapped import without_units
from .exact import TIME_ROUNDING, PiecewiseValue
from .piecewise import Interval, PiecewisePolynomial
from .stamps import is_pandas, unpacked

if TYPE_CHECKING:
    from pandas import Series

KINDS = ("linear", "step")
# What loggers and weather files write for a missing reading. Tuned: it is taken for one among so
# many other readings, if it is so many times larger than them all.
MISSING_MARKS = (-99999, -9999.9, -9999, -999.9, -999, -99.9, 999.9, 9999, 9999.9, 99999)
FEWEST_READINGS, MARK_RATIO = 6, 3


class TimeSeries(PiecewiseValue):
    """A value of t that is known at a list of times, such as a measured record.

    It is integrated exactly, so its jumps and kinks cost no accuracy. It must cover [0, T], and may
    extend beyond it. In a periodic problem it may stop one step short, and then wraps round.

    Parameters
    ----------
    times : sequence of numbers, or pandas.Series
        Increasing times in the units of T. A Series brings its own values, and its index holds the
        times. Dates, with or without a time zone, and durations become seconds since the first, so
        the records of one equation should start together. Numbers stay as they are.
    values : sequence of numbers
        One for each time. Left out with a Series.
    kind : {"linear", "step"}, default "linear"
        Straight lines join the values, or each holds from its time to the next, and the last for
        one more step.

    Raises
    ------
    InputError
        If a time is missing, repeated or out of order, or a value is missing or not finite.

    Warns
    -----
    AccuracyWarning
        If a value such as −9999 looks like a mark for a missing reading.

    Examples
    --------
    >>> duty = TimeSeries([0, 2, 10], [40, 0, 0], kind="step")
    >>> print(duty([1, 3]))
    [40.  0.]
    >>> import pandas as pd
    >>> hours = pd.date_range("2024-01-01", periods=3, freq="60min", tz="UTC")
    >>> print(TimeSeries(pd.Series([4.0, 6.0, 5.0], hours))(1800))
    5.0
    """

    def __init__(
        self,
        times: ArrayLike | Series,
        values: ArrayLike | None = None,
        kind: Literal["linear", "step"] = "linear",
    ) -> None:
        if is_pandas(times) and isinstance(values, str):
            raise InputError(f"With a Series, give the kind by its name: kind={values!r}.")
        single = _is_single(getattr(times, "index", None) if values is None else times)
        if values is None:
            times, values = unpacked(times)
        if not isinstance(kind, str) or kind not in KINDS:
            raise InputError(f"kind must be 'linear' or 'step'; got {reprlib.repr(kind)}.")
        self._kind = kind
        self._times = _as_times(times, "times")
        self._values = finite_array(values, "values")
        if self._times.ndim != 1 or self._values.shape != self._times.shape:
            raise InputError(
                "A TimeSeries takes a flat list of times and one number for each; got times of "
                f"shape {self._times.shape} and values of shape {self._values.shape}."
            )
        if len(self._times) < 2:
            raise InputError(
                f"A TimeSeries needs at least two times; got {len(self._times)}. "
                "Give a constant as a plain number."
            )
        for i in np.flatnonzero(np.diff(self._times) <= 0)[:1]:
            before, after = self._times[i : i + 2].tolist()
            remedy = (
                "Drop the repeated time; for jumps, use kind='step'."
                if before == after
                else "Sort the times and values together."
            )
            raise InputError(
                f"The times of a TimeSeries must increase, but times[{i + 1}] = {after!r} "
                f"follows times[{i}] = {before!r}. {remedy}"
            )
        _warn_of_marks(self._times, self._values)
        rounding = 2 * float(np.finfo(np.float32).eps) if single else TIME_ROUNDING
        self._slack = min(rounding * np.abs(self._times).max(), np.diff(self._times).max() / 100)

    def __repr__(self) -> str:
        first, last = self._times[[0, -1]]
        return f"TimeSeries({len(self._times)} values, t = {first:g} to {last:g}, {self._kind})"

    def __call__(self, t: ArrayLike) -> Array:
        """The value at a time, or the values at an array of times.

        Parameters
        ----------
        t : number or array
            Within the series. At a jump, the value after it counts.

        Returns
        -------
        number or array
            Of the shape of `t`.

        Raises
        ------
        InputError
            If the series does not reach `t`.

        Examples
        --------
        >>> TimeSeries([0, 2], [10, 20])([0.5, 2])
        array([12.5, 20. ])
        """
        at = _as_times(t, "t")
        first, last = self._times[0], self._end
        for outside in at[(at < first - self._slack) | (at > last + self._slack)][:1]:
            raise InputError(
                f"The TimeSeries covers t = {first:.12g} to {last:.12g}; got t = {outside:.12g}. "
                "Add values that reach this time."
            )
        return self._between(self._times, self._values, at)[()]

    @property
    def _end(self) -> float:
        before, last = self._times[-2:]
        return float(2 * last - before if self._kind == "step" else last)

    def _between(self, times: Array, values: Array, at: Array) -> Array:
        if self._kind == "step":
            return np.asarray(values[np.searchsorted(times[1:], at, side="right")])
        return np.asarray(np.interp(at, times, values))

    def _signal(self, interval: Interval, name: str) -> PiecewisePolynomial:
        T = interval.T
        times, values = self._covering(interval, name)
        # A time that misses an end by rounding would leave a sliver of a piece there.
        inner = times[1:][(times[1:] > 4 * EPS * T) & (times[1:] < T * (1 - TIME_ROUNDING))]
        knots = np.concatenate([[0.0], inner, [T]])
        if interval.periodic and not len(inner) and (times > T).sum() > 1:
            warn(
                f"The TimeSeries for {name} runs to t = {times[-1]:g}, but the period T = {T:g} "
                "lies within one of its steps. Check that its times are in the units of T."
            )
        if self._kind == "step":
            levels = self._between(times, values, (knots[:-1] + knots[1:]) / 2)
            changes = np.concatenate([[True], levels[1:] != levels[:-1]])
            return PiecewisePolynomial(
                np.append(knots[:-1][changes], T), levels[changes, None, None]
            )
        levels = self._between(times, values, knots)
        if (levels == levels[0]).all():
            return PiecewisePolynomial.constant(T, levels[:1])
        return PiecewisePolynomial(
            knots, np.stack([levels[:-1], np.diff(levels)], axis=1)[:, :, None]
        )

    def _covering(self, interval: Interval, name: str) -> tuple[Array, Array]:
        """The times and values, wrapped round where a period needs it."""
        T, times, values = interval.T, self._times, self._values
        slack = min(self._slack, T / 1e6)
        late, short = times[0] > slack, self._end < T - slack
        if not (late or short):
            for end in (0.0, T):
                nearest = np.argmin(np.abs(times - end))
                if abs(times[nearest] - end) <= slack:
                    times = times.copy()
                    times[nearest] = end
            return times, values
        step = np.diff(times).max() + 2 * slack
        gap = times[0] + T - times[-1]
        if interval.periodic and slack < gap <= step and -step <= times[0] <= step:
            times = np.concatenate([times - T, times, times + T])
            return times, np.tile(values, 3)
        fault = (
            f"starts at times[0] = {times[0]:.12g}"
            if late
            else f"ends at times[{len(times) - 1}] = {times[-1]:.12g}"
        )
        wrap = " A periodic series may stop one step short, but no more." * interval.periodic
        if self._kind == "step" and short:
            wrap += " To hold the last value until T, repeat it at T."
        raise InputError(
            f"The TimeSeries for {name} must cover [0, T] = [0, {T:.12g}], but {fault}.{wrap} "
            "Add the missing values, and check that the times count from 0 in the units of T."
        )


def _is_single(times: Any) -> bool:
    first = times[0] if isinstance(times, list | tuple) and times else times
    return str(getattr(first, "dtype", "")).lower() == "float32"


def _warn_of_marks(times: Array, values: Array) -> None:
    marked = np.isin(values.real.round(2), MISSING_MARKS)
    readings = np.abs(values[~marked])
    idle = 2 * np.count_nonzero(readings) < len(readings)  # as between the pulses of a heater
    if not marked.any() or len(readings) < max(FEWEST_READINGS, marked.sum()) or idle:
        return
    first = marked.argmax()
    if abs(values[first]) > MARK_RATIO * readings.max():
        warn(
            f"The TimeSeries has the value {values[first]:g} at t = {times[first]:g}, far beyond "
            "the others, which looks like a fill value for a missing reading. Leave such times out."
        )


def _as_times(times: Any, name: str) -> Array:
    times = without_units(times, name)
    try:
        given = np.asarray(times)
    except (TypeError, ValueError):
        given = np.empty(0)
    dates = datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64
    if given.size and isinstance(given.flat[0], dates):
        raise InputError(
            f"{name} must be plain numbers in the units of T; got dates or durations, such as "
            f"{given.flat[0]}. Declare a record as TimeSeries(pandas.Series(values, times)). For "
            "seconds from the start, pass "
            "(times - times[0]) / np.timedelta64(1, 's'), with times as a datetime64 array."
        )
    return finite_array(times, name, real=True)
