"""Values given at a list of times."""

from __future__ import annotations

import datetime
import reprlib
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import EPS, Array, finite_array, positive_number
from .._base.errors import InputError, warn
from .._base.wrapped import without_units
from .clock import running_clock, shown_time
from .periods import warn_unless_repeats
from .piecewise import TIME_ROUNDING, Interval, PiecewisePolynomial, PiecewiseValue, on_interval
from .stamps import DURATIONS, Record, as_date, is_pandas, unpacked

if TYPE_CHECKING:
    from pandas import Series

KINDS = ("linear", "step")


class TimeSeries(PiecewiseValue):
    """A value of t that is known at a list of times, such as a measured record.

    It is integrated exactly, so its jumps and kinks cost no accuracy. It must cover [0, T], and may
    extend beyond it. In a periodic problem it may stop one step short, and then wraps round.

    Parameters
    ----------
    times : sequence of numbers, or pandas.Series
        Increasing times in the units of T. A Series brings its own values, and its index holds the
        times. Dates, with or without a time zone, and durations become seconds since the first. A
        solve whose T is a pair of dates places the record by its own dates, also where a callable
        reads it. A period, such as a month, stands at its start. Numbers stay as they are.
    values : sequence of numbers
        One for each time. Left out with a Series.
    kind : {"linear", "step"}, default "linear"
        Straight lines join the values, or each holds from its time to the next, and the last for
        one more step, or to the end of its period.
    period : number or duration, optional
        With it the record repeats for ever, in both directions. Its last sample leads to its
        first, one period later. Only one period is stored.

    Raises
    ------
    InputError
        If a time is missing, repeated or out of order, a value is missing or not finite, or the
        record is longer than its period.

    Warns
    -----
    AccuracyWarning
        If a value such as −9999 looks like a mark for a missing reading. In a solve, if
        dated records start apart and T has no dates, or if one has a long gap.

    Examples
    --------
    >>> duty = TimeSeries([0, 2, 10], [40, 0, 0], kind="step")
    >>> print(duty([1, 3]))
    [40.  0.]
    >>> print(TimeSeries([0, 2], [40, 0], kind="step", period=10)([1001, 1003]))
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
        *,
        period: float | datetime.timedelta | np.timedelta64 | None = None,
    ) -> None:
        if is_pandas(times) and isinstance(values, str):
            raise InputError(f"With a Series, give the kind by its name: kind={values!r}.")
        single_precision = _is_single_precision(
            getattr(times, "index", None) if values is None else times
        )
        record = unpacked(times) if values is None else None
        if not isinstance(kind, str) or kind not in KINDS:
            raise InputError(f"kind must be 'linear' or 'step'; got {reprlib.repr(kind)}.")
        self._kind = kind
        record = record or Record(_as_times(times, "times"), finite_array(values, "values"))
        self._times = record.times
        self._values = record.values
        self._start = record.start
        self._end_of_periods = record.end
        _check_record(self._times, self._values)
        _warn_of_marks(self._times, self._values)
        rounding = 2 * float(np.finfo(np.float32).eps) if single_precision else TIME_ROUNDING
        # A time may miss an end of the record by this much, and still count as that end.
        self._slack = min(rounding * np.abs(self._times).max(), np.diff(self._times).max() / 100)
        self._cycle = None if period is None else self._one_cycle(period)

    def _one_cycle(self, period: Any) -> PiecewisePolynomial:
        """The record over one period, from its first time."""
        if isinstance(period, DURATIONS):
            period = np.timedelta64(period) / np.timedelta64(1, "s")
        period = positive_number(period, "period")
        knots = self._times - self._times[0]
        values = self._values
        if knots[-1] > period + self._slack:
            raise InputError(
                f"The TimeSeries spans {knots[-1]:.12g}, which is longer than its period "
                f"{period:.12g}. Cut it to one period, and give that in the units of its times."
            )
        if knots[-1] < period - self._slack:
            knots = np.append(knots, period)
            values = np.append(values, values[0])
        knots[-1] = period
        if self._kind == "step":
            return PiecewisePolynomial(knots, values[:-1, None, None])
        return PiecewisePolynomial.polyline(knots, values[:, None])

    def __repr__(self) -> str:
        first, last = self._times[[0, -1]]
        kind = f"{self._kind}, period {self._cycle.T:g}" if self._cycle else self._kind
        return f"TimeSeries({len(self._times)} values, t = {first:g} to {last:g}, {kind})"

    def __call__(self, t: ArrayLike) -> Array:
        """The value at a time, or the values at an array of times.

        Parameters
        ----------
        t : number or array
            Within the series, unless it has a period. At a jump, the value after it counts.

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
        at = _as_times(t, "t") + self._lead()
        first = self._times[0]
        if self._cycle:
            # A time that misses a repeated jump by rounding counts as that jump.
            nudge = 4 * EPS * (np.abs(at) + abs(first)) * (self._kind == "step")
            phases = (at - first + nudge) % self._cycle.T
            return self._cycle(phases.ravel()).reshape(at.shape)[()]
        outside = at[(at < first - self._slack) | (at > self._end + self._slack)]
        if len(outside):
            raise InputError(
                f"The TimeSeries covers t = {first:.12g} to {self._end:.12g}; "
                f"got t = {outside[0]:.12g}. "
                "Add values that reach this time."
            )
        return self._interpolated(self._times, self._values, at)[()]

    def _lead(self) -> float:
        """The record's own time at t = 0, which differs only in a solve between dates."""
        clock = running_clock()
        return clock.lead_over(as_date(self._start)) if clock.date and self._start else 0.0

    def _elapsed(self, times: Any) -> Any:
        """The record's own times, as times since the start of the solve."""
        return running_clock().elapsed(times - self._lead())

    @property
    def _end(self) -> float:
        """The last time that is covered. The last value of steps holds for one more step."""
        before, last = self._times[-2:]
        return float(max(2 * last - before, self._end_of_periods) if self._kind == "step" else last)

    def _interpolated(self, times: Array, values: Array, at: Array) -> Array:
        if self._kind == "step":
            return values[np.searchsorted(times[1:], at, side="right")]
        return np.interp(at, times, values)

    def _signal(self, interval: Interval, name: str) -> PiecewisePolynomial:
        if self._cycle:
            begins = self._elapsed(self._times[0])
            signal = on_interval(self._cycle, interval, name, begins=begins, repeats=True)
            if interval.periodic:
                warn_unless_repeats(self._cycle, interval.T, name, "TimeSeries")
        else:
            signal = self._written_out(interval, name)
        if self._start is not None:
            self._warn_of_other_start(interval, name)
            self._warn_of_gap(interval.T, name)
        if signal.steady:
            return PiecewisePolynomial.constant(interval.T, signal.coefficients[0, 0])
        if self._kind == "linear":
            return signal
        levels = signal.coefficients.ravel()
        changes = np.concatenate([[True], levels[1:] != levels[:-1]])
        knots = np.append(signal.knots[:-1][changes], interval.T)
        return PiecewisePolynomial(knots, signal.coefficients[changes])

    def _written_out(self, interval: Interval, name: str) -> PiecewisePolynomial:
        """A record without a period, on [0, T]."""
        T = interval.T
        times, values = self._covering(interval, name)
        # A time that misses an end by rounding would leave a sliver of a piece there.
        inner = times[1:][(times[1:] > 4 * EPS * T) & (times[1:] < T * (1 - TIME_ROUNDING))]
        knots = np.concatenate([[0.0], inner, [T]])
        if interval.periodic and not len(inner) and (times > T).sum() > 1:
            warn(
                f"The TimeSeries for {name} runs to t = {shown_time(times[-1])}, but the period "
                f"T = {T:g} lies within one of its steps. Check that its times are in the units "
                "of T."
            )
        if self._kind == "step":
            levels = self._interpolated(times, values, (knots[:-1] + knots[1:]) / 2)
            return PiecewisePolynomial(knots, levels[:, None, None])
        levels = self._interpolated(times, values, knots)
        return PiecewisePolynomial.polyline(knots, levels[:, None])

    def _warn_of_other_start(self, interval: Interval, name: str) -> None:
        """Warn if t = 0 is another date for an earlier record, by over a tenth of a step."""
        start, other = next(iter(interval.starts.items()), (self._start, name))
        interval.starts.setdefault(self._start, name)
        dates = [start, self._start]
        if any(date.tzinfo is None for date in dates):
            dates = [date.replace(tzinfo=None) for date in dates]
        apart = abs(dates[1].timestamp() - dates[0].timestamp())
        if apart > np.median(np.diff(self._times)) / 10 and not running_clock().date:
            warn(
                f"The record for {name} starts at {self._start}, and that for {other} at {start}, "
                "but each counts t from its own start. Give T as (start, end) in dates, or cut "
                "both to begin with the same stamp. If the shift is meant, give the times as "
                "plain seconds."
            )

    def _warn_of_gap(self, T: float, name: str) -> None:
        """Warn if evenly spaced readings stop for over ten steps and a tenth of [0, T]."""
        steps = np.diff(self._times)
        usual = np.median(steps)
        times = self._elapsed(self._times)
        within_T = np.diff(times.clip(0, T))
        gap = within_T.argmax()
        even = np.mean(np.abs(steps - usual) < usual / 5) > 0.9
        if even and within_T[gap] > max(10 * usual, T / 10):
            warn(
                f"The record for {name} has a gap of {steps[gap]:g} s after t = "
                f"{shown_time(times[gap])}, which is bridged as if it were one step. Fill it in. "
                "If this is a typical year, keep its months in order and stamp them with one year."
            )

    def _covering(self, interval: Interval, name: str) -> tuple[Array, Array]:
        """Times and values that cover [0, T], wrapped round where a period needs it."""
        T = interval.T
        times = self._elapsed(self._times)
        slack = min(self._slack, T / 1e6)
        starts_late = times[0] > slack
        ends_early = self._elapsed(self._end) < T - slack
        if not (starts_late or ends_early):
            return _snapped_to_ends(times, T, slack), self._values
        step = np.diff(times).max() + 2 * slack
        gap = times[0] + T - times[-1]
        if interval.periodic and slack < gap <= step and -step <= times[0] <= step:
            return np.concatenate([times - T, times, times + T]), np.tile(self._values, 3)

        clock = running_clock()
        if clock.date and self._start:
            last = self._start + datetime.timedelta(seconds=self._end)
            raise InputError(
                f"The record for {name} runs from {self._start} to {last}, and does not cover the "
                f"{T:.12g} s from {clock.date}. Choose the dates of T within it, and check the "
                "time zones."
            )
        if starts_late:
            fault = f"starts at times[0] = {clock.shown(times[0], 12)}."
        else:
            fault = f"ends at times[{len(times) - 1}] = {clock.shown(times[-1], 12)}."
        if interval.periodic:
            fault += " A periodic series may stop one step short, but no more."
        if self._kind == "step" and ends_early:
            fault += " To hold the last value until T, repeat it at T."
        raise InputError(
            f"The TimeSeries for {name} must cover {clock.span(T, 12)}, but {fault} "
            "Add the missing values, and check that the times count from 0 in the units of T. "
            "For another start, give T=(start, end)."
        )


def _snapped_to_ends(times: Array, T: float, slack: float) -> Array:
    """The times, with one that misses 0 or T by at most `slack` moved there."""
    times = times.copy()
    for end in (0.0, T):
        nearest = np.argmin(np.abs(times - end))
        if abs(times[nearest] - end) <= slack:
            times[nearest] = end
    return times


def _check_record(times: Array, values: Array) -> None:
    if times.ndim != 1 or values.shape != times.shape:
        raise InputError(
            "A TimeSeries takes a flat list of times and one number for each; got times of "
            f"shape {times.shape} and values of shape {values.shape}."
        )
    if len(times) < 2:
        raise InputError(
            f"A TimeSeries needs at least two times; got {len(times)}. "
            "Give a constant as a plain number."
        )
    backward = np.diff(times) <= 0
    if backward.any():
        i = backward.argmax()
        before, after = times[i : i + 2].tolist()
        if before == after:
            remedy = "Drop the repeated time; for jumps, use kind='step'."
        else:
            remedy = "Sort the times and values together."
        raise InputError(
            f"The times of a TimeSeries must increase, but times[{i + 1}] = {after!r} "
            f"follows times[{i}] = {before!r}. {remedy}"
        )


def _is_single_precision(times: Any) -> bool:
    first = times[0] if isinstance(times, list | tuple) and times else times
    return str(getattr(first, "dtype", "")).lower() in ("float32", "float[pyarrow]")


def _warn_of_marks(times: Array, values: Array) -> None:
    """Warn of a value that looks like the end of a range of numbers, far from all the others."""
    values = values.real
    suspect = _ends_a_range(values)
    readings = values[~suspect]
    # A handful of readings shows no usual size. Nor do the zeros between the pulses of a heater.
    if len(readings) < 6 or not readings.any():
        return
    distances = np.maximum(values - readings.max(), readings.min() - values)
    far = distances > max(2 * np.abs(np.diff(readings)).max(), np.abs(readings).max() / 2)
    if far.any():
        first = far.argmax()
        warn(
            f"The TimeSeries has the value {values[first]:g} at t = {times[first]:g}, far beyond "
            "the others, which looks like a fill value for a missing reading. Leave such times out."
        )


def _ends_a_range(values: Array) -> Array:
    """Which values end in nines, are at the limit of a type of integers, or are 1e20 and more."""
    sizes = np.abs(values).clip(max=1e20)
    found = sizes > 0.99e20
    for bits in 15, 16, 31, 32:
        found |= (sizes == 2**bits) | (sizes == 2**bits - 1)
    # A setting of 99 is common, so a positive mark needs three nines.
    modulus = np.where(values < 0, 100, 1000)
    for decimals in range(4):
        digits = sizes * 10**decimals
        whole = digits.round()
        # The margin allows for a record that was kept in single precision.
        found |= (np.abs(digits - whole) <= 1e-7 * whole) & ((whole + 1) % modulus == 0)
    return found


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
