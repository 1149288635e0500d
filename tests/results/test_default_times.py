"""The default times of output follow short pulses, and nothing else."""

import numpy as np
import pytest

import femnbvp as fn

V = fn.FunctionSpace(fn.UnitIntervalMesh(1), "P", 1)


def lumped(source, condition=None):
    body = fn.DiffusionEquation(V, reaction=-300, source=source)
    return fn.solve(body, condition or fn.InitialValue(0), 1)


@pytest.mark.parametrize("start", [0, 0.013, 0.999])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_step_of_a_thousandth(start, sign):
    times = np.unique([0, start, start + 1e-3, 1])
    u = lumped(fn.TimeSeries(times, sign * 300 * (times == start), kind="step"), fn.TimePeriodic())
    assert (sign * u.probe(0.5)).max() == pytest.approx(-np.expm1(-0.3), rel=0.02)
    assert len(u.times) < 100


def test_a_smooth_pulse_from_a_callable():
    u = lumped(lambda t: np.exp(-(((t - 0.41) / 5e-4) ** 2)))
    assert u.probe(0.5).max() == pytest.approx(u.history.at(0.5).max(), rel=0.02)


def test_waves_and_noisy_records_keep_the_even_times():
    record = fn.TimeSeries(np.linspace(0, 1, 400), np.random.default_rng(0).normal(size=400))
    for source in record, lambda t: np.sin(9 * t):
        assert lumped(source).times == pytest.approx(np.linspace(0, 1, 50))
