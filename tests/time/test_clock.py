"""Solves that start at another time than 0, or at a date."""

import datetime
import pickle

import numpy as np
import pytest
import sympy

import femnbvp as fb
from femnbvp import DiffusionEquation, InitialValue, InputError, TimeSeries, solve

x, t = sympy.symbols("x t")
V = fb.FunctionSpace(fb.UnitIntervalMesh(4), "P", 2)
HOUR = 3600.0


def tank(inflow, rate=0.0):
    return fb.MatrixEquation([[-rate]], source=[([1.0], inflow)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "amount"),
    [
        (t**2, 39.0),
        (lambda t: 1 / t, np.log(2.5)),
        (sympy.Heaviside(t - 3.3), 1.7),
        (lambda t: float(t > 3.3), 1.7),
        (sympy.exp(-(((t - 4.1) / 1e-6) ** 2)) * 1e6, np.sqrt(np.pi)),
        (TimeSeries([1, 3, 5], [0, 2, 0]), 3.5),
        (TimeSeries([0, 0.3], [1, 0], "step", period=1.9), 0.5),
        (lambda x, t: 2 * x[0] * t, 10.5),
        ((x + t) ** 2, 50.5),
    ],
)
def test_values_are_read_on_the_clock(source, amount):
    u = solve(DiffusionEquation(V, source=source), InitialValue(0), T=(2, 5))
    assert u(5).integral() == pytest.approx(amount, rel=1e-7)


@pytest.mark.parametrize("start", [-7.3, 1e5])
def test_starts_before_zero_and_far_after(start):
    u = solve(tank(lambda t: np.cos(t - start)), InitialValue([0.0]), T=(start, start + 10))
    assert u(start + 10)[0] == pytest.approx(np.sin(10), abs=1e-8)
    assert u.times[[0, -1]].tolist() == list(u.interval) == [start, start + 10]


@pytest.mark.slow
@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_restarted_run_equals_the_whole(nonlinear):
    duty = TimeSeries([0, 0.2], [3, 0], "step", period=0.5)
    law = (lambda t, u: 1 + t * u**2 / 4) if nonlinear else 1
    bcs = [fb.DirichletBC(V, sympy.sin(3 * t), "left"), fb.NeumannBC(V, duty, "right")]
    rod = DiffusionEquation(V, diffusion=law, bcs=bcs)
    tol = 1e-4 if nonlinear else 1e-8
    whole = solve(rod, InitialValue(0), T=1, tol=tol)
    rest = solve(rod, InitialValue(whole(0.37)), T=(0.37, 1), tol=tol)
    times = [0.37, 0.5, 0.66, 1]
    assert rest.values(times) == pytest.approx(whole.values(times), abs=3 * tol)
    assert rest.flux("right", [0.45, 0.55]) == pytest.approx([0, 3])
    assert rest.flux("left", [0.9]) == pytest.approx(whole.flux("left", [0.9]), abs=100 * tol)


def test_conditions_use_the_clock():
    decay = fb.MatrixEquation([[-1.0]])
    u = solve(decay, fb.NonlocalCondition([1.0], at={2: 1, 3: 1}, weight=t), T=(2, 3))
    assert u(2)[0] == pytest.approx(1 / (4 - 3 / np.e))
    with pytest.raises(InputError, match=r"time 0, outside T = \[2, 3\]"):
        solve(decay, fb.NonlocalCondition([1.0], at={0: 1}), T=(2, 3))


def test_results_use_the_clock(tmp_path):
    body = DiffusionEquation(V, reaction=-1, source=sympy.cos(t))
    solved = solve(body, fb.TimePeriodic(), T=(10, 10 + 2 * np.pi))
    path = solved.save(tmp_path / "u")
    assert np.load(path)["version"] == 2
    for u in solved, fb.read_solution(path), pickle.loads(pickle.dumps(solved)):
        h = 2 * u.history.at(0.5)  # cos t + sin t
        assert u(11)(0.5) == pytest.approx((np.cos(11) + np.sin(11)) / 2)
        assert h.argmax() == pytest.approx(4.25 * np.pi)
        assert h.harmonic() == pytest.approx(1 - 1j)
        assert u.harmonic()(0.5) == pytest.approx(0.5 - 0.5j)
        assert h.integral(4 * np.pi, 5 * np.pi) == pytest.approx(2)
        assert u.probe(0.5, times=2)[0] == pytest.approx(h(10) / 2)
    assert 'timestep="10' in u.write(tmp_path / "u.pvd", times=2).read_text()
    assert h.plot().axes[0].lines[0].get_xdata()[0] == 10
    assert u.plot().axes
    with pytest.raises(InputError, match=r"time 1 is outside T = \[10, 16.28"):
        u(1)
    # A periodic history drives a solve at any other time.
    driven = solve(tank(h), InitialValue([0.0]), T=(0, np.pi))
    assert driven(np.pi)[0] == pytest.approx(2)


def test_a_diffusion_is_read_on_the_clock_after_the_solve(tmp_path):
    bcs = [fb.DirichletBC(V, x)]
    rod = DiffusionEquation(V, diffusion=lambda x, t: t + 0 * x[0], bcs=bcs)
    solved = solve(rod, InitialValue(x), T=(2, 3))
    for u in solved, fb.read_solution(solved.save(tmp_path / "u")):
        assert u.flux_density(2.5)(0.3) == pytest.approx(-2.5)
        assert u.flux("right", [2.5]) == pytest.approx(2.5)


def test_a_derivative_keeps_the_clock():
    rate = fb.Constant(1.0)
    u = solve(DiffusionEquation(V, source=rate * t), InitialValue(0), T=(2, 4))
    assert u.derivative(rate)(4)(0.5) == pytest.approx(6)


def test_the_time_of_a_form():
    forms = pytest.importorskip("femnbvp.forms")
    u, v, time = forms.TrialFunction(V), forms.TestFunction(V), forms.Time(V)
    ramp = forms.Expression(TimeSeries([1, 3], [1, 3]), V)
    F = (forms.Dt(u) - time * ramp) * v * forms.dx
    assert solve(fb.WeakEquation(V, F), InitialValue(0), T=(1, 2))(2)(0.5) == pytest.approx(7 / 3)


def test_infer_and_adapt():
    power = fb.Unknown()
    body = DiffusionEquation(V, source=power, bcs=[fb.NeumannBC(V, 0 * t)])
    readings = fb.Samples([0.5], [3.0, 6.0], times=[11, 12])
    found = fb.infer(body, InitialValue(0), readings, T=(10, 12), noise=1e-3)
    assert found[power] == pytest.approx(3)
    assert found.solution(11.5)(0.2) == pytest.approx(4.5)

    def run(mesh):
        W = fb.FunctionSpace(mesh, "P", 2)
        rod = DiffusionEquation(W, diffusion=0.1 / t, bcs=[fb.DirichletBC(W, 0)])
        return solve(rod, InitialValue(sympy.sin(np.pi * x)), T=(1, 2), tol=1e-4)

    u = fb.adapt(run, fb.UnitIntervalMesh(4), tol=3e-3)
    assert u(2)(0.5) == pytest.approx(2 ** (-(np.pi**2) / 10), abs=3e-3)


def test_dated_records_line_up(tmp_path):
    pd = pytest.importorskip("pandas")

    def hours_since_midnight(first, zone):
        stamps = pd.date_range(first, periods=30, freq="60min", tz="UTC")
        hours = (stamps - pd.Timestamp("2024-03-31", tz="UTC")).total_seconds() / HOUR
        return TimeSeries(pd.Series(hours, stamps.tz_convert(zone)))

    berlin = hours_since_midnight("2024-03-30 20:00", "Europe/Berlin")
    tokyo = hours_since_midnight("2024-03-30 11:30", "Asia/Tokyo")
    sources = [([1, 0, 0], berlin), ([0, 1, 0], tokyo), ([0, 0, 1], lambda t: tokyo(t))]
    tanks = fb.MatrixEquation(np.zeros((3, 3)), source=sources)
    # The clocks go forward in this night, so that four hours pass.
    night = [pd.Timestamp(f"2024-03-31 0{hour}:00", tz="Europe/Berlin") for hour in (1, 6)]
    u = fb.read_solution(solve(tanks, InitialValue(0), T=night).save(tmp_path / "u"))
    assert u.interval == (0, 4 * HOUR)
    assert u(night[1]) == pytest.approx([8 * HOUR] * 3)
    assert u("2024-03-31 04:00Z") == pytest.approx([8 * HOUR] * 3)

    later = solve(tank(u.history.at(0)), InitialValue(0), T=("2024-03-31 02:00Z", night[1]))
    assert later(2 * HOUR)[0] == pytest.approx((4**3 - 2**3) / 6 * HOUR**2)
    with pytest.raises(InputError, match=r"runs from 2024-03-30 21:00:00\+01:00 to .* not cover"):
        solve(tanks, InitialValue(0), T=("2024-03-29 00:00Z", night[1]))
    with pytest.raises(InputError, match=r"Only one of the dates .* has a time zone"):
        solve(tanks, InitialValue(0), T=(np.datetime64("2024-03-31"), "2024-03-31 03:00"))


@pytest.mark.parametrize(
    "when",
    [
        {"times": np.array(["2024-06-01T02", "2024-06-01T01"], "M8[ns]")},
        {"windows": [("2024-06-01 01:00", "2024-06-01 03:00"), ("2024-06-01", "2024-06-01 02:00")]},
    ],
)
def test_dated_readings_line_up(when):
    heating = fb.Unknown()
    readings = fb.Samples([0.5], [6 * HOUR, 3 * HOUR], **when)
    rod = DiffusionEquation(V, diffusion=1e-4, source=heating)
    found = fb.infer(rod, InitialValue(0), readings, T=("2024-06-01", "2024-06-02"), noise=1)
    assert found[heating] == pytest.approx(3)


@pytest.mark.parametrize(
    ("inflow", "T", "message"),
    [
        (1, (5, 3), "must end after it starts"),
        (1, (0, 1, 2), "two numbers or two dates"),
        (1, (datetime.date(2024, 1, 1), 5), "two numbers or two dates"),
        (1, ("today", "tomorrow"), "'today' is not a date"),
        (1, (datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)), "no value is a dated record"),
        (TimeSeries([0, 4], [0, 1]), (3, 5), r"cover T = \[3, 5\], but ends at times\[1\] = 4\."),
        (lambda t: np.nan if t > 4 else 0.0, (3, 5), r"At t = [45]"),
    ],
)
def test_errors(inflow, T, message):
    with pytest.raises(InputError, match=message):
        solve(tank(inflow), InitialValue([0.0]), T=T)
