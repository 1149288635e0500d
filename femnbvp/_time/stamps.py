"""A pandas Series as plain times and values. Its dates and durations become seconds."""

import datetime
import reprlib
import sys
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array, finite_array
from .._base.errors import InputError

YEAR = 365.25 * 86400
DATES = datetime.date | np.datetime64
DURATIONS = datetime.timedelta | np.timedelta64


class Record(NamedTuple):
    """Increasing times and finite values, and what their stamps say besides."""

    times: Array
    values: Array
    start: Any = None  # the first date as a pandas Timestamp, if the stamps are dates
    end: float = -np.inf  # the time at which the last stamp ends, if they are periods


def as_date(value: Any) -> datetime.datetime:
    """A date of Python, NumPy or pandas, or one in ISO 8601, to the microsecond."""
    date = value
    if isinstance(date, np.datetime64):
        date = date.astype("M8[us]").item()
    try:
        # The text keeps the offset from UTC. Within a named zone, Python would subtract wall times.
        if isinstance(date, datetime.datetime):
            date = date.isoformat(timespec="microseconds")
        return datetime.datetime.fromisoformat(str(date).replace("Z", "+00:00"))
    except ValueError:
        raise InputError(
            f"{reprlib.repr(value)} is not a date. Give a datetime, a pandas Timestamp, or a text "
            "such as '2024-03-01 06:00+01:00'."
        ) from None


def seconds_between(first: datetime.datetime, second: datetime.datetime) -> float:
    """The seconds from one result of `as_date` to another."""
    if (first.tzinfo is None) != (second.tzinfo is None):
        raise InputError(
            f"Only one of the dates {first} and {second} has a time zone. Give T and all records "
            "one, as with series.tz_localize(zone), or none of them."
        )
    return (second - first).total_seconds()


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def unpacked(series: Any) -> Record:
    """The record in a Series, or of a frame with one column."""
    if not is_pandas(series):
        raise InputError(
            "A TimeSeries takes times and values, or one pandas Series; got only "
            f"{reprlib.repr(series)}."
        )
    if series.ndim == 2:
        if series.shape[1] != 1:
            raise InputError(
                f"A TimeSeries takes one column; got a DataFrame with "
                f"{reprlib.repr(list(series.columns))}. Pass frame[name], with the times as its "
                "index."
            )
        series = series.iloc[:, 0]
    stamps = series.index
    if stamps.nlevels > 1:
        raise InputError(
            f"The index of the Series must hold one time for each value; got {stamps.nlevels} "
            "levels. Join them into one, as `pandas.to_datetime` does."
        )
    if stamps.isna().any():
        position = stamps.isna().argmax()
        raise InputError(
            f"The stamp at position {position} of the Series is missing ({stamps[position]}). "
            "Correct it, or drop such rows: series[series.index.notna()]."
        )
    times, start = _seconds(stamps) if len(stamps) else (np.zeros(0), None)
    _check_increasing(times, stamps, dated=start is not None)
    missing = np.flatnonzero(series.isna())
    if len(missing):
        raise InputError(
            f"The Series is missing {len(missing):,} of its values (NaN), the first at "
            f"{stamps[missing[0]]}. Bridge the gaps with series.dropna(), or fill them in."
        )
    record = Record(times, finite_array(series, "the values of the Series"), start)
    if start is not None and isinstance(stamps, sys.modules["pandas"].PeriodIndex):
        last_period = (stamps[-1] + 1).start_time - stamps[-1].start_time
        return record._replace(end=times[-1] + last_period.total_seconds())
    return record


def _check_increasing(times: Array, stamps: Any, dated: bool) -> None:
    backward = np.diff(times) <= 0
    if not backward.any():
        return
    position = backward.argmax() + 1
    step = np.median(np.abs(np.diff(times)))
    if dated and 0 < step * len(times) < 1.01 * YEAR < np.ptp(times):
        remedy = (
            "They span several years, but fill at most one. If this is a typical year (TMY), whose "
            "months come from different years, keep the order and stamp it anew: series.index = "
            f"pandas.date_range('2001-01-01', periods=len(series), freq='{step:.0f}s'). "
            "Otherwise put the rows in the order of time."
        )
    elif times[position] in times[:position]:
        remedy = (
            "Drop or average the repeated stamps. If the clocks went back there, give the time "
            "zone: series.tz_localize(zone, ambiguous='infer')."
        )
    else:
        remedy = (
            "Sort them with series.sort_index(), and check that day and month were read in "
            "the right order."
        )
    raise InputError(
        f"The stamps of the Series must increase, but {stamps[position]} at position {position} "
        f"follows {stamps[position - 1]}. {remedy}"
    )


def _seconds(stamps: Any) -> tuple[Array, Any]:
    """Numbers as they are, and anything else in seconds since the first; and the first date."""
    pandas = sys.modules["pandas"]
    if isinstance(stamps, pandas.CategoricalIndex):
        stamps = stamps.astype(stamps.categories.dtype)
    if isinstance(stamps, pandas.PeriodIndex):
        stamps = stamps.to_timestamp()
    first = stamps[0]
    if isinstance(first, str | bytes):
        raise InputError(
            f"The index of the Series holds text, such as {first!r}. Convert it: "
            "series.index = pandas.to_datetime(series.index)."
        )
    if not isinstance(first, datetime.time | DURATIONS | DATES):
        return finite_array(stamps, "the index of the Series", real=True), None
    try:
        stamps = _of_one_kind(stamps)
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"The stamps of the Series must all be of one kind ({error}). Convert them with "
            "`pandas.to_datetime` or `pandas.to_timedelta`."
        ) from None
    # Differences are taken in UTC, and in the index's own resolution, so that none is rounded.
    ticks = (stamps.tz_convert(None) if getattr(stamps, "tz", None) else stamps).to_numpy()
    exact = (ticks - ticks[0]) / np.timedelta64(1, "s")
    # Nanoseconds wrap round after 292 years, so longer spans are counted in whole seconds.
    whole = ticks.astype(f"{ticks.dtype.kind}8[s]").astype(float)
    rounded = whole - whole[0]
    seconds = np.where(np.abs(exact - rounded) < YEAR, exact, rounded)
    return seconds, pandas.Timestamp(first) if isinstance(first, DATES) else None


def _of_one_kind(stamps: Any) -> Any:
    """Times of day, durations or dates as a `TimedeltaIndex` or a `DatetimeIndex`."""
    pandas = sys.modules["pandas"]
    if isinstance(stamps[0], datetime.time):
        return pandas.to_timedelta([stamp.isoformat() for stamp in stamps])
    if isinstance(stamps[0], DURATIONS):
        return pandas.to_timedelta(stamps)
    if isinstance(stamps, pandas.DatetimeIndex):
        return stamps
    # Dates whose offset from UTC changes in summer come as an index of objects.
    if len({getattr(stamp, "tzinfo", None) is None for stamp in stamps}) > 1:
        raise ValueError("only some have a time zone")
    return pandas.to_datetime(stamps, utc=True)
