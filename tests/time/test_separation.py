"""Functions of x and t as a few vectors times functions of time."""

import math

import numpy as np
import pytest
import sympy as sp
from skfem.models import mass

import femnbvp as fn
from femnbvp._base.errors import AccuracyWarning, InputError
from femnbvp._time import separation
from femnbvp._time.piecewise import Interval
from femnbvp._time.separation import separate

UNIT = Interval(1.0, 1e-10)


@pytest.fixture(autouse=True)
def short_scans_and_sketches(monkeypatch):
    monkeypatch.setattr(separation, "COSTLY_SCAN", 128)
    monkeypatch.setattr(separation, "WIDE", 256)


@pytest.fixture(params=[50, 300], ids=["whole", "sketched"])
def x(request):
    return np.random.default_rng(0).random(request.param)


def error(sample, vectors, signal):
    times = np.random.default_rng(1).random(200)
    exact = np.array([sample(t) for t in times])
    errors = signal(times) @ vectors - exact
    return np.linalg.norm(errors, axis=1).max() / np.linalg.norm(exact, axis=1).max()


@pytest.mark.parametrize(
    ("g", "rank"),
    [
        (lambda x, t: 1e-12 * np.sin(x) * math.cos(7 * t), 1),
        (lambda x, t: np.exp(5j * (x - t)), 1),
        (lambda x, t: 1e12 * np.sin(5 * (x - t)), 2),
        (lambda x, t: x if t < 0.3 else 1j * t * x**2, 2),
        (lambda x, t: t * (x == x.max()) + t**2 * (x == x.min()) + 1e-6 * x, 3),
    ],
)
def test_the_rank_is_the_lowest(x, g, rank):
    vectors, signal = separate(lambda t: g(x, t), UNIT, "the source")
    assert len(vectors) == signal.count == rank
    assert error(lambda t: g(x, t), vectors, signal) < 1e-10


def test_zero_has_no_vectors(x):
    vectors, signal = separate(lambda t: 0 * x, UNIT, "the source")
    assert vectors.shape == (0, len(x))
    assert signal.count == 0


def test_a_moving_spot_that_is_switched_off(x):
    def spot(t):
        return np.exp(-(((x - t) / 0.1) ** 2)) * (t < 0.8)

    vectors, signal = separate(spot, UNIT, "the source")
    assert error(spot, vectors, signal) < 1e-10
    assert 0.8 in signal.knots
    sizes = np.linalg.svd([spot(t) for t in np.linspace(0, 0.8, 200)], compute_uv=False)
    assert len(vectors) <= (sizes > 1e-12 * sizes[0]).sum()


def test_a_moving_sharp_edge_gives_a_warning(monkeypatch):
    monkeypatch.setattr(separation, "FITTED_VALUES", 2**20)
    x = np.linspace(0, 1, 1001)
    with pytest.warns(AccuracyWarning, match="the source changes too often.* Smooth the edge"):
        vectors, signal = separate(lambda t: abs(x - t) < 0.1, UNIT, "the source")
    assert signal.integral() @ vectors[:, 500] == pytest.approx(0.2, rel=0.05)


def test_the_limit_on_the_rank_gives_a_warning(monkeypatch):
    monkeypatch.setattr(separation, "MOST_VECTORS", 5)
    x = np.linspace(0, 1, 50)
    with pytest.warns(AccuracyWarning, match="needs more than 5 fixed shapes"):
        vectors, _ = separate(lambda t: np.exp(-(((x - t) / 0.2) ** 2)), UNIT, "the source")
    assert len(vectors) == 5


def test_nan_is_refused_with_its_time(x):
    with pytest.raises(InputError, match=r"At t = 0\.9.*the source\[0\] is NaN"):
        separate(lambda t: x * (math.nan if t > 0.9 else 1), UNIT, "the source")


def test_a_subsample_spares_full_samples_and_shows_a_short_pulse(x):
    calls = []

    def g(x, t):
        return np.sin(5 * (x - t)) + x * (t > 0.4) * (t < 0.401)

    def sample(t):
        calls.append(t)
        return g(x, t)

    vectors, signal = separate(sample, UNIT, "g", subsample=lambda times: g(x[:9], times[:, None]))
    assert len(calls) < 200
    assert error(sample, vectors, signal) < 1e-10
    assert signal(np.array([0.4005]))[0] @ vectors == pytest.approx(g(x, 0.4005), abs=1e-9)


@pytest.mark.parametrize("background", [0, 1])
def test_a_spot_that_the_subsample_misses_is_found(x, background):
    def g(x, t):
        return background * np.cos(x * t) + 1e-6 * (x == spot) * (t > 0.7)

    spot = x[-1]
    found = separate(lambda t: g(x, t), UNIT, "g", subsample=lambda times: g(x[:9], times[:, None]))
    assert error(lambda t: g(x, t), *found) < 1e-10


def heat(source, mesh):
    """What an insulated body holds at t = 1, which is the integral of the source."""
    V = fn.FunctionSpace(mesh, "P", 1)
    u = fn.solve(fn.DiffusionEquation(V, source=source), fn.InitialValue(0), 1)
    return (mass.assemble(V.basis) @ u(1).values).sum()


def test_a_short_pulse_in_a_source_is_found_however_few_full_samples_are_affordable():
    found = heat(lambda x, t: x[0] * (0.4 < t < 0.401), fn.UnitSquareMesh(12, 12))
    assert found == pytest.approx(0.001 / 2, rel=1e-7)


def test_a_short_pulse_on_one_subdomain_beside_a_steady_function():
    mesh = fn.UnitIntervalMesh(200).with_subdomains(
        {"left": lambda x: x[0] < 0.5, "right": lambda x: x[0] > 0.5}
    )
    steady = fn.interpolate(lambda x: x[0], fn.FunctionSpace(mesh, "P", 1))
    source = {"left": lambda x, t: 1e3 * x[0] * (0.4 < t < 0.401), "right": steady}
    assert heat(source, mesh) == pytest.approx(1 / 2, rel=1e-7)


def test_a_short_pulse_in_an_expression():
    x, t = sp.symbols("x t")
    source = sp.exp(-(((t - 0.4 - x / 1000) / 0.001) ** 2))
    assert heat(source, fn.UnitIntervalMesh(8)) == pytest.approx(math.pi**0.5 / 1000, rel=1e-7)


@pytest.mark.slow
def test_many_equal_pulses_are_one_shape():
    x, switches = np.linspace(0, 1, 50), np.arange(1, 700)
    vectors, signal = separate(
        lambda t: np.exp(-x) * (t % 2 < 1), Interval(700.0, 1e-14), "g", switches
    )
    assert len(vectors) == 1
    assert signal.integral() @ vectors == pytest.approx(350 * np.exp(-x), rel=1e-12)
