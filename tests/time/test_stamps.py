"""Records from pandas, and arrays that carry units or marks for missing data."""

import datetime

import numpy as np
import pandas as pd
import pytest

from femnbvp import AccuracyWarning, InitialValue, InputError, MatrixEquation, TimeSeries, solve

VALUES = [1.0, 3.0, 2.0]
HOURS = pd.date_range("2024-03-31", periods=3, freq="60min")


def offset(hour, hours):
    zone = datetime.timezone(datetime.timedelta(hours=hours))
    return datetime.datetime(2024, 3, 31, hour, tzinfo=zone)


@pytest.mark.parametrize(
    "index",
    [
        HOURS,
        *(pd.DatetimeIndex(HOURS.values.astype(f"M8[{u}]")) for u in ("s", "ms", "us", "ns")),
        HOURS.tz_localize("UTC").tz_convert("Europe/Berlin"),  # 01:00, 03:00, 04:00
        pd.Index([offset(1, 1), offset(3, 2), offset(4, 2)], dtype=object),
        pd.PeriodIndex(HOURS),
        pd.CategoricalIndex(HOURS),
        pd.to_timedelta([5, 6, 7], unit="h"),
        [datetime.time(hour) for hour in (5, 6, 7)],
        [0, 3600, 7200],
    ],
)
def test_stamps_become_seconds_since_the_first(index):
    series = TimeSeries(pd.Series(VALUES, index))
    assert series([0, 1800, 3600, 7200]).tolist() == [1, 2, 3, 2]


def test_days_and_nanoseconds_are_exact():
    days = [datetime.date(2024, 2, 28), datetime.date(2024, 3, 1)]
    assert TimeSeries(pd.Series([0, 2], days))(86400) == 1
    ticks = pd.to_datetime(1_700_000_000 * 10**9 + np.array([1, 3]), unit="ns")
    assert TimeSeries(pd.Series([0, 2], ticks))(1e-9) == pytest.approx(1, rel=1e-14)


def test_numbers_in_the_index_stay_as_they_are():
    assert TimeSeries(pd.Series(VALUES, [-1, 1, 2]))(0) == 2


@pytest.mark.parametrize("dtype", [float, "Int64", "Float32", object])
def test_a_record_drives_a_solve(dtype):
    record = TimeSeries(pd.DataFrame({"power": VALUES}, HOURS).astype(dtype), kind="step")
    u = solve(MatrixEquation([[0.0]], source=[([1.0], record)]), InitialValue([0.0]), T=10800)
    assert u(10800)[0] == pytest.approx(6 * 3600)


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (pd.Series(VALUES, HOURS[[0, 2, 1]]), r"01:00:00 at position 2 follows.*sort_index"),
        (pd.Series(VALUES, HOURS[[0, 1, 1]]), "repeated stamps.*tz_localize"),
        (pd.Series(VALUES, pd.DatetimeIndex([HOURS[0], None, HOURS[2]])), "position 1.*missing"),
        (pd.Series(VALUES, [0, np.nan, 2]), "position 1.*missing"),
        (pd.Series([1, None, 2], HOURS, dtype="Float64"), "missing 1 .* 01:00:00.*dropna"),
        (pd.Series(VALUES, HOURS.astype(str)), "text.*to_datetime"),
        (pd.Series(VALUES, [HOURS[0], offset(5, 1), offset(6, 1)]), "only some have a time zone"),
        (pd.Series(VALUES, [[1, 1, 2], [1, 2, 1]]), "2 levels"),
        (pd.Series(["a", "b", "c"], HOURS), "must hold numbers"),
        (pd.Series([], dtype=float), "at least two"),
        (pd.DataFrame({"a": VALUES, "b": VALUES}), r"one column.*\['a', 'b'\]"),
        (VALUES, "times and values, or one pandas Series"),
    ],
)
def test_bad_records_name_the_cause_and_the_remedy(series, message):
    with pytest.raises(InputError, match=message):
        TimeSeries(series)


class Variable:
    """As a netCDF variable, it is no array, and turns into a masked one."""

    def __array__(self, dtype=None, copy=None):
        return np.ma.masked_equal([1, -5, 2], -5)


class Dataset(list):
    """As an HDF5 dataset, it only states its fill value."""

    attrs = property(lambda self: {"_FillValue": np.array([-5])})


@pytest.mark.parametrize(
    "values",
    [Variable(), Variable().__array__(), Dataset([1, -5, 2]), np.float32([1, 9.96921e36, 2])],
)
def test_missing_data_are_refused(values):
    with pytest.raises(InputError, match=r"masked entries or fill values.* at \[1\]"):
        TimeSeries([0, 1, 2], values)


def test_a_loggers_mark_is_pointed_out_but_not_a_pulse():
    with pytest.warns(AccuracyWarning, match="-9999 at t = 3.*missing reading"):
        TimeSeries(range(8), [280, 281, 283, -9999, 284, 283, 282, 280])
    assert TimeSeries(range(8), [0, 0, 0, 9999, 0, 0, 0, 0])(3) == 9999
