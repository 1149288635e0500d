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
        pd.Index(list(HOURS.values.astype("M8[ns]")), dtype=object),
        pd.Index([np.timedelta64(h * 3600_000, "ms") for h in range(3)], dtype=object),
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


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("mark", [99.9, -99, 6999, -999.99, -32768, 65535, 1e20, -1e30])
def test_a_mark_is_known_by_its_digits_and_its_distance(mark, dtype):
    air = np.round(12 + 20 * np.sin(np.arange(50) / 5), 1).astype(dtype)
    TimeSeries(range(50), air)
    air[7:45] = mark
    with pytest.warns(AccuracyWarning, match="at t = 7,.*missing reading"):
        TimeSeries(range(50), air)


@pytest.mark.parametrize(
    "values",
    [
        [97.0, 98.5, 99.0, 99.9, 98.7, 97.2, 96.0, 95.1],
        [0, 0, 0.2, 0, 48.5, 1.5, 0, 0],
        [20, 20, 20, 99, 99, 20, 20, 20],
        [0, 0, 310, 720, 999, 650, 200, 0],
    ],
)
def test_true_extremes_are_no_marks(values):
    assert TimeSeries(range(8), values)(4) == values[4]


def summed(*records, T):
    source = [([1.0], TimeSeries(record, kind="step")) for record in records]
    return solve(MatrixEquation([[0.0]], source=source), InitialValue([0.0]), T=T)(T)[0]


def test_records_that_start_apart_are_named():
    power = pd.Series(1.0, pd.date_range("2024-05-01", periods=9, freq="60min", tz="UTC"))
    assert summed(power, power.tz_convert("Asia/Tokyo")[::2], T=7200) == pytest.approx(14400)
    with pytest.warns(AccuracyWarning, match="starts at 2024-05-01 02:00.*at 2024-05-01 00:00"):
        summed(power, power.iloc[2:], T=7200)


def test_a_typical_year_is_stamped_anew_and_not_sorted():
    days = pd.date_range("2001-01-01", periods=365)
    power = pd.Series(days.month, [day.replace(year=1990 + day.month * 5 % 12) for day in days])
    with pytest.raises(InputError, match=r"typical year.*periods=len\(series\), freq='86400s'"):
        TimeSeries(power)
    with pytest.warns(AccuracyWarning, match="gap of .* typical year"):
        summed(power.sort_index(), T=365 * 86400)
    power.index = pd.date_range("2001-01-01", periods=len(power), freq="86400s")
    assert summed(power, T=365 * 86400) == pytest.approx(86400 * power.sum())


def test_the_last_period_holds_to_its_end():
    months = pd.Series([1.0, 2.0], pd.period_range("2023-02", periods=2, freq="M"))
    assert summed(months, T=59 * 86400) == pytest.approx((28 + 2 * 31) * 86400)


def test_nanoseconds_may_span_centuries():
    stamps = pd.DatetimeIndex(np.array(["1800", "2200"], "M8[ns]"))
    assert TimeSeries(pd.Series([0, 146_097], stamps))(86400) == pytest.approx(1)


class Stored(list):
    """As an HDF5 dataset, it has attributes and a fill value of its own."""

    attrs = property(lambda self: {})
    fillvalue = 7


@pytest.mark.parametrize("values", [Stored([1, 7, 2]), Stored(np.int16([1, -32767, 2]))])
def test_fill_values_that_no_attribute_states_are_refused(values):
    with pytest.raises(InputError, match=r"fill values.* at \[1\]"):
        TimeSeries([0, 1, 2], values)


def test_a_masked_result_of_a_function_of_time_is_refused():
    rows = np.ma.masked_less([[1.0], [-5.0]], 0)
    equation = MatrixEquation([[0.0]], source=[([1.0], lambda t: rows[int(t > 0.7)])])
    with pytest.raises(InputError, match="masked"):
        solve(equation, InitialValue([0.0]), T=1)


def test_units_are_compared_with_the_si_in_any_registry():
    units = pytest.importorskip("pint").UnitRegistry(system="cgs")
    assert TimeSeries([0, 1], units.Quantity([1.0, 2.0], "W/m**2"))(1) == 2
    with pytest.warns(AccuracyWarning, match="gram"):
        TimeSeries([0, 1], units.Quantity([1.0, 2.0], "g"))
