"""Callables of time as piecewise polynomials."""

import math
import random

import numpy as np
import pytest

from femnbvp._base.errors import AccuracyWarning, InputError
from femnbvp._time.adaptive import fit
from femnbvp._time.piecewise import Interval

DAY = 86400.0
DAILY = 2 * math.pi / DAY


def fitted(g, T=1.0, accuracy=1e-10, breakpoints=()):
    return fit(g, Interval(T, accuracy), "the source", breakpoints)


def error(g, signal):
    """Relative to the largest value, at random times in every piece."""
    theta = np.random.default_rng(0).uniform(0.01, 0.99, (5, len(signal.widths)))
    times = np.append(
        signal.knots[:-1] + theta * signal.widths, np.linspace(0.0013, 0.9987, 500) * signal.T
    )
    times = times[signal.widths[signal.piece_of(times)] > 1e-12 * signal.T]
    exact = np.array([g(t) for t in times.tolist()]).reshape(len(times), -1) * 1.0
    return np.abs(signal(times) - exact).max() / np.abs(exact).max()


@pytest.mark.parametrize("degree", range(6))
def test_a_polynomial_is_one_piece_of_its_own_degree(degree):
    signal = fitted(lambda t: 3 * t**degree, T=2.0)
    assert signal.coefficients.shape == (1, degree + 1, 1)
    assert signal.integral() == pytest.approx(3 * 2 ** (degree + 1) / (degree + 1), rel=1e-13)


@pytest.mark.parametrize("accuracy", [1e-6, 1e-10, 1e-14])
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_sine_takes_a_few_equal_pieces_that_meet(accuracy, unit):
    def g(t):
        return math.sin(2 * math.pi * t / unit) / unit

    signal = fitted(g, unit, accuracy)
    assert error(g, signal) < accuracy
    assert len(signal.widths) <= 0.6 * accuracy ** (-1 / 9) + 1
    assert np.ptp(signal.widths) < 1e-14 * unit
    assert np.abs(signal.jumps()[1:]).max() * unit < 1e-14


@pytest.mark.parametrize(
    ("g", "T", "knots"),
    [
        (lambda t: 1 if t < 5 else 2, 10.0, [5]),
        (lambda t: t if t <= 3600 else 0, 1e4, [3600]),
        (lambda t: np.sign(math.sin(2 * math.pi * t / 0.7)), 0.7, [0.35]),
        (lambda t: abs(t - 0.3), 1.0, [0.3]),
        (lambda t: t % 1, 4.0, [1, 2, 3]),
        (lambda t: t > 0, 1.0, []),
        (lambda t: t >= 1e-7, 1.0, [1e-7]),
        (lambda t: 0.4 < t < 0.4005, 1.0, [0.4, 0.4005]),
    ],
)
def test_jumps_and_kinks_become_round_knots(g, T, knots):
    signal = fitted(g, T)
    assert signal.knots[1:-1].tolist() == knots
    assert error(g, signal) < 1e-14


@pytest.mark.parametrize("time", [1 / 3, math.pi / 7, 0.999999])
def test_the_value_at_a_jump_is_the_one_to_its_right(time):
    signal = fitted(lambda t: float(t >= time))
    assert signal(np.array([time * (1 - 1e-14), time]))[:, 0].tolist() == [0, 1]


@pytest.mark.parametrize(
    "g",
    [
        lambda t: math.sin(9 * t) + 1e-7 * (t > 0.37),
        lambda t: math.sin(9 * t) + 1e-4 * abs(t - 0.37),
        lambda t: max(0, t - 1 / 3) ** 2,
        lambda t: math.sqrt(t),
        lambda t: math.sqrt(1 - t),
        lambda t: abs(t - 0.3) ** 0.7,
        lambda t: math.sin(t) / t,
        lambda t: math.exp(-1e4 * t),
        lambda t: math.tanh((t - 0.4) / 1e-4),
        lambda t: math.exp(-(((t - 0.4) / 2e-4) ** 2)),
        lambda t: math.cos(2 * math.pi * 64 * t),
        lambda t: [t < 0.5, np.exp(5j * t)],
    ],
)
def test_awkward_functions_reach_the_accuracy(g):
    signal = fitted(g)
    assert error(g, signal) < 2e-10
    assert len(signal.widths) < 500


def test_a_thermostat_over_a_season():
    signal = fitted(lambda t: 20 if 6 <= t / 3600 % 24 < 22 else 16, 90 * DAY)
    switches = (DAY * np.arange(90)[:, None] + [6 * 3600, 22 * 3600]).ravel()
    assert signal.degree == 0
    assert np.array_equal(signal.knots[1:-1], switches)


def test_pulses_too_short_for_the_first_scan_are_all_found():
    signal = fitted(lambda t: 3600 < t % DAY < 3900, 60 * DAY)
    assert signal.integral() == pytest.approx(60 * 300, rel=1e-9)


def test_breakpoints_reveal_a_pulse_of_any_length():
    ends = [0.5, 0.5 + 2**-30]
    signal = fitted(lambda t: ends[0] <= t < ends[1], breakpoints=[-1, *ends, 1, 7])
    assert signal.integral() == pytest.approx(2**-30, rel=1e-12)


@pytest.mark.parametrize(("start", "days"), [(0, 20), (1.7e9, 2)])
def test_rounding_at_large_times_does_not_cause_splitting(start, days):
    def g(t):
        return math.sin(DAILY * (t + start))

    signal = fitted(g, days * DAY, accuracy=1e-14)
    assert len(signal.widths) <= 20 * days
    assert error(g, signal) < 50 * np.finfo(float).eps * DAILY * (start + days * DAY)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("g", "message"),
    [
        (lambda t: random.Random(t).random(), "is noisy"),
        (lambda t: np.float32(math.sin(t)), "is noisy"),
        (lambda t: random.Random(t).random() if 0.4 < t < 0.41 else 0, r"near t = 0\.4"),
        (lambda t: math.sin(1 / t), "oscillates too fast"),
        (lambda t: math.sin(1e5 * t), "oscillates too fast"),
        (lambda t: t**-0.5, "has a pole"),
        (lambda t: 1 / (t - 0.3 + 1e-30), r"has a pole .* near t = 0\.3"),
        (lambda t: abs(t - 0.5) < 1e-9, r"near t = 0\.5"),
    ],
)
def test_what_sampling_cannot_resolve_gives_a_warning(g, message):
    with pytest.warns(AccuracyWarning, match=f"the source .*{message}.* TimeSeries"):
        signal = fitted(g)
    assert np.isfinite(signal.coefficients).all()


def test_a_function_gets_floats_inside_the_interval_and_may_reuse_its_result():
    result = np.zeros(1)

    def g(t):
        assert type(t) is float
        assert 0 <= t <= 3
        result[0] = abs(t - 1)
        return result

    assert fitted(g, 3.0).integral() == pytest.approx(2.5, rel=1e-14)


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (lambda t: math.nan if t > 0.5 else 1, r"At t = 0\.500.*, the source is NaN"),
        (lambda t: 1 if t < 0.5 else None, "the source must hold numbers.*None"),
        (lambda t: "1", "must hold numbers"),
        (lambda t: [1] if t < 0.5 else [1, 2], "same number of values at all times"),
    ],
)
def test_bad_values_are_refused(g, message):
    with pytest.raises(InputError, match=message):
        fitted(g)


def test_the_exception_of_a_function_passes_through():
    with pytest.raises(KeyError):
        fitted(lambda t: {}[t])
