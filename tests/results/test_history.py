"""Histories against exact values: peaks, totals and harmonics that no sampling would find."""

import numpy as np
import pytest
import sympy as sp
from sample_meshes import unit_mesh
from scipy.optimize import fsolve

import femnbvp as fn

x, t = sp.symbols("x t")
ROD = fn.FunctionSpace(fn.UnitIntervalMesh(61), "P", 4)
POINT = fn.FunctionSpace(fn.UnitIntervalMesh(1), "P", 1)
# A triangular pulse of T/1000 heats three modes. The third is negative, and dies first.
T, START, WIDTH, DIFFUSION = 2.0, 0.7, 0.002, 0.5
MODES, AMOUNTS = np.array([1, 2, 3]), np.array([1.0, 0.3, -1.2])
RATES = DIFFUSION * (np.pi * MODES) ** 2
KINKS, BENDS = START + WIDTH * np.array([0, 0.5, 1]), np.array([1, -2, 1]) * 4 / WIDTH**2


def amplitudes(time, periodic, order=0):
    """Those of the modes, or their derivatives: the pulse is a sum of three ramps."""
    ages, z = np.maximum(time - KINKS, 0)[:, None], RATES
    ramps = -np.expm1(-z * ages) / z if order else (np.expm1(-z * ages) + z * ages) / z**2
    earlier = BENDS @ np.exp(-z * (time + T - KINKS[:, None])) / z**2 / -np.expm1(-z * T)
    return AMOUNTS * (BENDS @ ramps + periodic * (-z) ** order * earlier)


@pytest.fixture(scope="module", params=[False, True], ids=["from rest", "periodic"])
def pulsed(request):
    shape = sum(a * sp.sin(int(m) * sp.pi * x) for m, a in zip(MODES, AMOUNTS, strict=True))
    pulse = sp.Piecewise(
        (0, t < KINKS[0]),
        (BENDS[0] * (t - KINKS[0]), t < KINKS[1]),
        (BENDS[0] * (KINKS[2] - t), t < KINKS[2]),
        (0, True),
    )
    rod = fn.DiffusionEquation(
        ROD, diffusion=DIFFUSION, source=shape * pulse, bcs=[fn.DirichletBC(ROD, 0)]
    )
    condition = fn.TimePeriodic() if request.param else fn.InitialValue(0)
    return fn.solve(rod, condition, T, tol=1e-10), request.param


@pytest.mark.parametrize(
    ("read", "weights"),
    [
        (lambda history: history.at(0.2), np.sin(0.2 * np.pi * MODES)),
        (lambda history: history.average(), (1 - (-1) ** MODES) / (np.pi * MODES)),
    ],
    ids=["point", "average"],
)
def test_the_peak_after_a_short_pulse(pulsed, read, weights):
    u, periodic = pulsed
    (time,) = fsolve(lambda s: weights @ amplitudes(s[0], periodic, 1), START + 0.04, xtol=1e-11)
    history = read(u.history)
    assert time > KINKS[-1]
    assert history.max() == pytest.approx(weights @ amplitudes(time, periodic), rel=1e-8)
    assert history.argmax() == pytest.approx(time, abs=1e-7)


def test_the_peak_over_the_body_lies_between_nodes_and_knots(pulsed):
    u, periodic = pulsed

    def slopes(z):
        angles = np.pi * MODES * z[0]
        of_x = MODES * np.cos(angles) @ amplitudes(z[1], periodic)
        return [of_x, np.sin(angles) @ amplitudes(z[1], periodic, 1)]

    place, time = fsolve(slopes, [0.48, START + 0.98 * WIDTH], xtol=1e-11)
    peak, hottest = np.sin(np.pi * MODES * place) @ amplitudes(time, periodic), u.history.max()
    assert hottest.max() == pytest.approx(peak, rel=1e-8)
    assert hottest.argmax() == pytest.approx(time, abs=1e-6 * WIDTH)
    assert hottest(time) == pytest.approx(peak, rel=1e-8)
    assert u(time).values.max() < peak * (1 - 1e-7)


def test_default_times_and_tables_hold_the_pulse(pulsed):
    u, _ = pulsed
    history = u.history.at(0.5)
    assert u.probe(0.5).max() > 0.98 * history.max()
    table = history.to_pandas()
    assert table.max() == pytest.approx(history.max(), rel=1e-14)
    times = START + WIDTH * np.linspace(-1, 30, 500)
    gaps = np.interp(times, table.index, table) - history(times)
    assert np.abs(gaps).max() < 2e-3 * history.max()


@pytest.mark.parametrize(("cell", "radial"), [("tri", False), ("quad", True), ("tet", False)])
def test_heat_in_equals_heat_out_over_a_period(cell, radial):
    V = fn.FunctionSpace(unit_mesh(cell, 2), "P", 2, axisymmetric=radial)
    top, side = (lambda x: np.isclose(x[1], 1)), (lambda x: np.isclose(x[0], 1))
    duty = fn.TimeSeries([0, 0.3, 0.301, 1], [0, 4e4, 0, 0], kind="step")
    wall = fn.TimeSeries([0, 0.6, 1], [293, 320, 293], kind="step")
    bcs = [fn.DirichletBC(V, wall, top), fn.RobinBC(V, 5, 280, side)]
    body = fn.DiffusionEquation(V, capacity=3, source=fn.Total(duty, shape=1 + x), bcs=bcs)
    u = fn.solve(body, fn.TimePeriodic(), 1)
    out = u.history.flux(top) + u.history.flux(side)
    assert out.mean() == pytest.approx(-40, rel=1e-7)
    assert out.integral(0, 0.45) + out.integral(0.45) == pytest.approx(-40, rel=1e-7)
    # What enters in the instant that the wall's temperature jumps counts too.
    stored = 3 * u.history.integral()
    assert out.integral(0.1, 0.7) + 40 == pytest.approx(stored(0.7) - stored(0.1), rel=1e-7)


def test_harmonics_of_a_damped_wave():
    wave = 300 + 2 * sp.cos(2 * sp.pi * t) + sp.sin(6 * sp.pi * t)
    rod = fn.DiffusionEquation(ROD, bcs=[fn.DirichletBC(ROD, wave, "left")])
    u = fn.solve(rod, fn.TimePeriodic(), 1, tol=1e-10)
    for k, amplitude in (1, 2), (2, 0), (3, -1j):
        q = np.sqrt(2j * np.pi * k)
        exact = amplitude * np.cosh(0.7 * q) / np.cosh(q)
        assert u.harmonic(k)(0.3) == pytest.approx(exact, abs=1e-7)
        assert u.history.at(0.3).harmonic(k) == pytest.approx(exact, abs=1e-7)
        inflow = amplitude * q * np.tanh(q)
        assert u.history.flux("left").harmonic(k) == pytest.approx(inflow, abs=1e-6)


def test_the_extremes_of_a_travelling_profile():
    """u = 1 + sin 2πt − (x − t)²: the hottest place moves, and the coldest changes ends."""
    exact = 1 + sp.sin(2 * sp.pi * t) - (x - t) ** 2
    V = fn.FunctionSpace(unit_mesh("line"), "P", 2)
    rod = fn.DiffusionEquation(V, source=exact.diff(t) + 2, bcs=[fn.DirichletBC(V, exact)])
    u = fn.solve(rod, fn.InitialValue(exact.subs(t, 0)), 1, tol=1e-10)
    hottest, coldest = u.history.max(), u.history.min()
    assert [hottest.max(), hottest.argmax()] == pytest.approx([2, 0.25], abs=1e-8)
    assert [hottest.min(), hottest.argmin()] == pytest.approx([0, 0.75], abs=1e-8)
    assert [hottest.mean(), coldest.mean()] == pytest.approx([1, 1 - 7 / 12], abs=1e-8)
    (time,) = fsolve(lambda s: np.pi * np.cos(2 * np.pi * s) - s, 0.8)
    assert coldest.argmin() == pytest.approx(time, abs=1e-8)
    assert u.history.max(lambda x: np.isclose(x[0], 1))(0.25) == pytest.approx(2 - 0.75**2)


def test_a_long_expansion_has_exact_extremes_and_fluxes():
    start = sp.sin(sp.pi * x) - sp.sin(3 * sp.pi * x)
    first, third = np.pi**2 * 0.1, 9 * np.pi**2 * 0.1
    mean = sum(
        sign * -np.expm1(-rate) / rate * sp.sin(m * sp.pi * x)
        for sign, rate, m in [(1, first, 1), (-1, third, 3)]
    )
    V = fn.FunctionSpace(fn.UnitIntervalMesh(40), "P", 4)
    rod = fn.DiffusionEquation(V, diffusion=0.1, bcs=[fn.DirichletBC(V, 0)])
    u = fn.solve(rod, fn.TimeAverage(mean), 1, method=fn.Expansion(n=2, terms=60))
    assert u.history.average().argmax() == pytest.approx(np.log(3) / (third - first), abs=1e-6)
    assert u.history.max().max() == pytest.approx(float(start.subs(x, 0.5)), abs=1e-6)
    outflow = 0.1 * np.pi * (np.exp(-0.2 * first) - 3 * np.exp(-0.2 * third))
    assert u.history.flux("left")(0.2) == pytest.approx(-outflow, abs=1e-6)


@pytest.mark.parametrize("role", ["source", "ambient", "value"])
def test_a_history_drives_another_solve(role):
    """The first body follows (cos t + sin t)/2, and the second lags behind that once more."""
    first = fn.DiffusionEquation(POINT, reaction=-1, source=sp.cos(t))
    history = fn.solve(first, fn.TimePeriodic(), 2 * np.pi).history.average()
    second = {
        "source": {"reaction": -1, "source": history},
        "ambient": {"capacity": 2, "bcs": [fn.RobinBC(POINT, 1, history)]},
        "value": {"bcs": [fn.DirichletBC(POINT, 2 * history - history)]},
    }[role]
    u = fn.solve(fn.DiffusionEquation(POINT, **second), fn.TimePeriodic(), 4 * np.pi)
    times = np.linspace(0, 4 * np.pi, 9)
    exact = (np.sin(times) + (role == "value") * np.cos(times)) / 2
    assert u.probe(0.5, times=times) == pytest.approx(exact, abs=1e-7)


def test_histories_of_several_points_and_their_arithmetic():
    u = fn.solve(fn.MatrixEquation([[0, 1], [-1, 0]]), fn.InitialValue([0, 2]), 5)
    both = u.history.at([0, 1])  # 2 sin t and 2 cos t
    assert both.argmin() == pytest.approx([1.5 * np.pi, np.pi])
    assert (both[0] - both[1]).max() == pytest.approx(2 * np.sqrt(2))
    assert (1 - both[0] / 2).argmax() == pytest.approx(1.5 * np.pi)
    assert both.integral(np.pi / 2, 0) == pytest.approx([-2, -2])
    assert both.to_pandas(3).shape == (3, 2)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda u: u.history.at(1.5), "outside"),
        (lambda u: u.history.at(0.5)(1.1), r"outside \[0, T\]"),
        (lambda u: u.history.at(0.5).integral(0, 2), r"outside \[0, T\]"),
        (lambda u: u.history.average("lft"), "no subdomain or boundary 'lft'.*'left'"),
        (lambda u: u.history.at(0.5).harmonic(0), "number of periods"),
        (lambda u: u.harmonic(1.5), "number of periods"),
        (lambda u: (1j * u.history.at(0.5)).max(), "complex"),
        (lambda u: u.history.at(0.5) + u.history.at([0, 1]), "same T and shape"),
        (lambda u: heated_by(u.history.at(0.5), 2), "must cover.*longer time"),
        (lambda u: heated_by(u.history.at([0, 1]), 1), r"one quantity.*h\[i\]"),
    ],
)
def test_mistakes(mistake, words):
    with pytest.raises(fn.InputError, match=words):
        mistake(heated_by(1, 1))


def heated_by(source, T):
    return fn.solve(fn.DiffusionEquation(POINT, source=source), fn.InitialValue(0), T)
