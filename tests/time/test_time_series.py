"""Values at a list of times, and the signal that they become."""

import datetime

import numpy as np
import pytest

from femnbvp._base.errors import AccuracyWarning, InputError
from femnbvp._time.piecewise import Interval
from femnbvp._time.series import TimeSeries

HOURS = np.arange(24)


def signal(series, T, periodic=False):
    return series._signal(Interval(T, 1e-10, periodic), "the source")


def at(signal, *times):
    return signal(np.array(times, float))[:, 0]


def test_a_series_is_called_like_a_function():
    linear, step = (TimeSeries([0, 1, 3], [2, 4, 0], kind) for kind in ("linear", "step"))
    assert linear(0.5) == 3
    assert linear([[2, 3]]).tolist() == [[2, 0]]
    assert step([0, 0.99, 1, 2.99, 3, 5]).tolist() == [2, 2, 4, 4, 0, 0]
    with pytest.raises(InputError, match=r"covers t = 0 to 3; got t = 3\.5"):
        linear([1, 3.5])


def test_a_period_in_other_units_than_the_times_is_pointed_out():
    with pytest.warns(AccuracyWarning, match="T = 24 lies within one of its steps"):
        signal(TimeSeries(3600 * HOURS, np.sin(HOURS)), 24, periodic=True)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_longer_series_is_cut_to_the_interval(unit):
    times, values = unit * np.array([-1, 1, 2, 6]), [0, 2j, 1, 5]
    linear = signal(TimeSeries(times, values), 3 * unit)
    assert at(linear, 0, unit, 3 * unit) == pytest.approx([1j, 2j, 2])
    step = signal(TimeSeries(times, values, "step"), 3 * unit)
    assert step.integral() / unit == pytest.approx(1 + 2j)
    assert at(step, unit) == 2j


@pytest.mark.parametrize("kind", ["linear", "step"])
@pytest.mark.parametrize("miss", [-1e-13, 1e-13])
@pytest.mark.parametrize("dtype", [float, np.float32])
def test_ends_that_miss_by_rounding_leave_no_sliver(kind, miss, dtype):
    times = (np.linspace(0, 0.7, 8) + miss).astype(dtype)
    assert signal(TimeSeries(times, np.arange(8), kind), 0.7).widths == pytest.approx(
        np.full(7, 0.1), rel=1e-5
    )


def test_the_last_step_holds_for_one_more():
    series = TimeSeries(HOURS, HOURS, "step")
    assert signal(series, 24).integral() == pytest.approx(HOURS.sum())
    with pytest.raises(InputError, match=r"ends at times\[23\] = 23"):
        signal(series, 24.5)


@pytest.mark.parametrize("kind", ["linear", "step"])
@pytest.mark.parametrize("first", [0, 0.5, 1])
def test_a_periodic_series_wraps_round(kind, first):
    values = np.cos(HOURS) + HOURS
    day = signal(TimeSeries(HOURS + first, values, kind), 24, periodic=True)
    assert day.integral() == pytest.approx(values.sum())
    times = np.linspace(0.01, 23.99, 97)
    if kind == "linear":
        expected = np.interp(times, HOURS + first, values, period=24)
    else:
        expected = values[np.floor(times - first).astype(int)]
    assert at(day, *times) == pytest.approx(expected)


def test_a_constant_series_is_steady():
    assert signal(TimeSeries(HOURS, np.full(24, 7)), 23).steady


@pytest.mark.parametrize(
    ("times", "periodic", "message"),
    [
        (HOURS, False, r"for the source must cover \[0, T\] = \[0, 24\], but ends at times\[23\]"),
        (HOURS + 1, False, r"starts at times\[0\] = 1"),
        (HOURS[:-1], True, r"times\[22\] = 22. A periodic series may stop one step short"),
        (HOURS + 100, True, r"starts at times\[0\] = 100"),
    ],
)
def test_a_series_must_cover_the_interval(times, periodic, message):
    with pytest.raises(InputError, match=message):
        signal(TimeSeries(times, times), 24, periodic)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], [1, 2, 3]), r"times\[2\] = 1.0 follows times\[1\] = 2.0. Sort"),
        (([0, 1, 1], [1, 2, 3]), r"times\[2\] = 1.0 follows .* repeated"),
        (([0, 1, 2], [1, np.nan, 3]), r"values\[1\] is NaN"),
        (([0, np.nan], [1, 2]), r"times\[1\] is NaN"),
        (([0, 1, 2], [1, 2]), r"shape \(3,\) and values of shape \(2,\)"),
        (([0], [1]), "at least two times"),
        (([0, 1], [1, 2], "cubic"), "'linear' or 'step'; got 'cubic'"),
        ((np.array(["2020-01-01", "2020-01-02"], "M8[ns]"), [1, 2]), r"times - times\[0\]"),
        (([datetime.date(2020, 1, d) for d in (1, 2)], [1, 2]), "dates or durations"),
        ((np.array([0, 1], "m8[h]"), [1, 2]), "dates or durations"),
    ],
)
def test_bad_series_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        TimeSeries(*arguments)


def test_a_series_keeps_its_own_copy():
    values = np.array([1.0, 2.0])
    series = TimeSeries([0, 1], values)
    values[:] = 0
    assert series(1) == 2
