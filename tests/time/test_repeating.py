"""Records with a period."""

import datetime
import pickle

import numpy as np
import pytest

from femnbvp import (
    AccuracyWarning,
    InitialValue,
    InputError,
    MatrixEquation,
    TimePeriodic,
    TimeSeries,
    solve,
)


def body(record, rate=0.0):
    return MatrixEquation([[-rate]], source=[([1.0], record)])


def test_the_last_sample_leads_to_the_first():
    record = TimeSeries([1, 2], [0, 6], period=datetime.timedelta(seconds=4))
    assert record([1.5, 3, 5, 402, -1]) == pytest.approx([3, 4, 0, 6, 4])
    sawtooth = TimeSeries([0, 1], [0, 1], period=1)
    assert sawtooth([7.25, 8]) == pytest.approx([0.25, 0])
    assert TimeSeries([0, 0.05], [1, 0], "step", period=0.1)(0.3) == 1


def test_five_thousand_pulses_put_in_their_heat():
    pulses = TimeSeries([0, 1e-4], [30, 0], "step", period=0.1)
    size = len(pickle.dumps(pulses))
    u = solve(body(pulses), InitialValue([0.0]), T=500)
    assert u(500)[0] == pytest.approx(5000 * 30e-4, rel=1e-9)
    assert len(pickle.dumps(pulses)) == size


def test_a_record_that_starts_late_is_continued_backward():
    triangle = TimeSeries([10.5, 11.5], [0, 2], period=2)
    u = solve(body(triangle), InitialValue([0.0]), T=4.5)
    assert u.values([0.5, 4.5])[:, 0] == pytest.approx([0.25, 4.25])


@pytest.mark.parametrize("cycles", [1, 3])
def test_a_periodic_state_under_pulses(cycles):
    feed = TimeSeries([0, 1], [1, 0], kind="step", period=5)
    u = solve(body(feed, 1.0), TimePeriodic(), T=5 * cycles)
    assert u(1)[0] == pytest.approx(np.expm1(-1) / np.expm1(-5))


def test_periods_that_do_not_fit():
    with pytest.raises(InputError, match="spans 6, which is longer than its period 5"):
        TimeSeries([0, 6], [1, 0], period=5)
    with pytest.raises(InputError, match="period"):
        TimeSeries([0, 6], [1, 0], period=-7)
    with pytest.warns(AccuracyWarning, match="TimeSeries with the period 5"):
        solve(body(TimeSeries([0, 1], [1, 0], period=5), 1.0), TimePeriodic(), T=7)
