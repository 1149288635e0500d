"""Nonlinear problems, against exact and published values."""

import pickle

import numpy as np
import pytest
import sympy as sp
from discrete import sided_mesh
from scipy.integrate import quad, solve_ivp
from scipy.interpolate import interp1d
from scipy.optimize import brentq
from scipy.special import erf, i0

from femnbvp import (
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InitialValue,
    IntervalMesh,
    NeumannBC,
    PhaseChange,
    PointSource,
    RadiationBC,
    RectangleMesh,
    RobinBC,
    TimeAverage,
    TimePeriodic,
    TimeSeries,
    Total,
    UnitIntervalMesh,
    adapt,
    read_solution,
    solve,
)

x, t, state = sp.symbols("x t u")
SIGMA = 5.670374419e-8


def test_nafems_t2():
    V = FunctionSpace(IntervalMesh(4, 0, 0.1), "P", 1)
    bcs = [DirichletBC(V, 1000, "left"), RadiationBC(V, 0.98, 300, "right")]
    w = solve(DiffusionEquation(V, diffusion=55.6, bcs=bcs))
    end = brentq(lambda u: 556 * (1000 - u) - 0.98 * SIGMA * (u**4 - 300**4), 300, 1000)
    assert w(0.1) == pytest.approx(927, abs=0.01)
    assert [w.flux("left"), -w.flux("right")] == pytest.approx([556 * (1000 - end)] * 2, 1e-8)


@pytest.mark.parametrize(
    ("k", "integral"),
    [
        (lambda u: np.exp(8 * u), (np.exp(8) - 1) / 8),
        (state**3, 1 / 4),
        (lambda u: np.where(u < 0.3, 20.0, 1.0), 6.7),
        (lambda u: np.interp(u, [0, 0.5, 1], [1, 3, 2]), 2.25),
    ],
)
def test_a_steady_flux_is_the_integral_of_the_conductivity(k, integral):
    V = FunctionSpace(sided_mesh("line", 40), "P", 1)
    bcs = [DirichletBC(V, 1, "left"), DirichletBC(V, 0, "right")]
    w = solve(DiffusionEquation(V, diffusion=k, bcs=bcs))
    assert [w.flux("left"), -w.flux("right")] == pytest.approx([integral] * 2, rel=2e-3)


@pytest.mark.parametrize("power", [3, 1e3, 1e8])
def test_a_cylinder_that_radiates_to_space_needs_no_guess(power):
    V = FunctionSpace(RectangleMesh((0, 0), (0.1, 1), 4, 2), "P", 2, axisymmetric=True)
    rod = DiffusionEquation(
        V, diffusion=50, source=Total(power), bcs=[RadiationBC(V, 1, 0, "right")]
    )
    expected = (power / (0.2 * np.pi * SIGMA)) ** 0.25
    assert solve(rod, tol=1e-6)(0.1, 0.5) == pytest.approx(expected, rel=1e-7)


def test_the_guess_picks_between_the_two_states_of_bratu():
    V = FunctionSpace(UnitIntervalMesh(20), "P", 2)
    bratu = DiffusionEquation(V, source=sp.exp(state), bcs=[DirichletBC(V, 0)])
    for guess, bracket in [(None, (0, 4)), (16 * x * (1 - x), (4, 20))]:
        theta = brentq(lambda s: s - np.sqrt(2) * np.cosh(s / 4), *bracket)
        assert solve(bratu, guess=guess)(0.5) == pytest.approx(2 * np.log(np.cosh(theta / 4)), 1e-4)


def test_a_flux_and_an_h_of_u_beside_a_point_source():
    V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
    natural = RobinBC(V, lambda u: 2 * np.abs(u - 20) ** 0.25, 20, "left")
    for bc in (natural, NeumannBC(V, lambda u: -2 * np.abs(u - 20) ** 0.25 * (u - 20), "left")):
        w = solve(DiffusionEquation(V, source=[PointSource(0.5, 60), 4], bcs=[bc]))
        assert (w(0), w.flux("left")) == pytest.approx((36, -64))


def test_kirchhoffs_mean():
    V = FunctionSpace(IntervalMesh(20, 0, 12), "P", 2)
    bcs = [DirichletBC(V, sp.sin(t), "left")]
    u = solve(DiffusionEquation(V, diffusion=sp.exp(2 * state), bcs=bcs), TimePeriodic(), 2 * np.pi)
    assert u.mean()(12) == pytest.approx(np.log(i0(2)) / 2, abs=1e-4)
    assert u.info.cycles <= 40


@pytest.mark.slow
@pytest.mark.parametrize(("stefan", "root"), [(0.1, 0.2200163), (1, 0.6200626)])
def test_neumanns_melting(stefan, root):
    V = FunctionSpace(IntervalMesh(30, 0, 2.5 * root), "P", 1)
    ice = PhaseChange(1, latent=1 / stefan, melting=0.002, width=0.004)
    slab = DiffusionEquation(V, capacity=ice, bcs=[DirichletBC(V, 1, "left")])
    u, points = solve(slab, InitialValue(0), 1, tol=5e-3), np.linspace(0, 1.6 * root, 9)
    assert np.abs(u(1)(points) - (1 - erf(points / 2) / erf(root))).max() < 1e-2
    heat = u.history.flux("left").integral(0.25, 1)
    assert heat == pytest.approx(1 / (np.sqrt(np.pi) * erf(root)), rel=1e-2)


@pytest.mark.parametrize(
    "capacity",
    [
        PhaseChange(1, latent=4, melting=0, width=1e-6),
        {"west": PhaseChange(1, latent=8, melting=0.5, width=0.1), "east": 1},
        lambda u: 1 + 400 * (np.abs(u) < 0.005),
        lambda u: 1 + 4 * np.exp(-((u / 0.01) ** 2)) / (0.01 * np.sqrt(np.pi)),
        lambda x, u: 1 + 12 * x[0] * u**2,
    ],
)
def test_stored_heat_is_conserved(capacity):
    """It takes 6 units to get from −1 to 1."""
    V = FunctionSpace(sided_mesh("line", 2, jitter=0), "P", 1)
    pulse = TimeSeries([0, 0.1, 1], [60, 0, 0], kind="step")
    body = DiffusionEquation(V, diffusion=1e3, capacity=capacity, source=pulse)
    assert solve(body, InitialValue(-1), 1, tol=1e-3)(1).values == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("cell", "degree", "axisymmetric"), [("tri", 2, False), ("quad", 1, True), ("tet", 1, False)]
)
def test_a_front_takes_up_all_the_latent_heat(cell, degree, axisymmetric):
    V = FunctionSpace(sided_mesh(cell, 2), "P", degree, axisymmetric=axisymmetric)
    pulse = TimeSeries([0, 0.5, 3], [12 * np.pi**axisymmetric, 0, 0], kind="step")
    ice = PhaseChange(1, latent=4, melting=0, width=0.05)
    body = DiffusionEquation(
        V, diffusion=10, capacity=ice, bcs=[NeumannBC(V, Total(pulse), "right")]
    )
    assert solve(body, InitialValue(-1), 3, tol=1e-2)(3).values == pytest.approx(1, abs=1e-3)


def test_a_table_that_refuses_the_states_that_are_only_tried():
    table = interp1d([-1, 0.5, 1.05], [0.1, 0.1, 11.1])
    V = FunctionSpace(UnitIntervalMesh(1), "P", 1)
    body = DiffusionEquation(V, source=10.1, reaction=lambda u: -table(u))
    assert solve(body)(0.5) == pytest.approx(1)


def test_a_capacity_of_t_and_u_multiplies_the_rate():
    V = FunctionSpace(UnitIntervalMesh(1), "P", 1)
    u = solve(DiffusionEquation(V, capacity=(1 + t) * state, source=1), InitialValue(1), 1)
    assert u(1)(0.5) == pytest.approx(np.sqrt(1 + 2 * np.log(2)), abs=1e-5)


def test_a_flow_carries_latent_heat():
    V = FunctionSpace(UnitIntervalMesh(40), "P", 1)
    ice = PhaseChange(1, latent=4, melting=0, width=1)
    bcs = [DirichletBC(V, -2, "left")]
    w = solve(DiffusionEquation(V, diffusion=0.05, capacity=ice, velocity=[1], source=8, bcs=bcs))
    assert w(1) == pytest.approx(2 + w.flux("left"), abs=1e-3)


def radiating_panel(V):
    """A wave through a panel, and surroundings that supply just its flux by radiation."""
    k, c, omega = 2.0, 2e6, 2 * np.pi / 5400
    wavenumber = np.sqrt(1j * omega * c / k)

    def exact(x, t):
        return 300 + (15 * np.cosh(wavenumber * x) * np.exp(1j * omega * t)).real

    def inflow(t):
        return (15 * k * wavenumber * np.sinh(0.005 * wavenumber) * np.exp(1j * omega * t)).real

    def sky(t):
        return (exact(0.005, t) ** 4 + inflow(t) / (0.9 * SIGMA)) ** 0.25

    bcs = [RadiationBC(V, 0.9, sky, "right")]
    return DiffusionEquation(V, diffusion=k, capacity=c, bcs=bcs), exact, inflow


@pytest.mark.parametrize(
    "mesh", [IntervalMesh(4, 0, 0.005), RectangleMesh((0, 0), (0.005, 0.01), 10, 25)]
)
def test_a_radiating_periodic_panel(mesh, tmp_path):
    V = FunctionSpace(mesh, "P", 2)
    panel, exact, inflow = radiating_panel(V)
    u, times = solve(panel, TimePeriodic(), 5400), np.linspace(0, 5400, 28)
    depths, area = V.basis.doflocs[0], 0.01 ** (mesh.dim() - 1)
    assert np.abs(u.values(times) - exact(depths, times[:, None])).max() < 1e-4 * 30
    for copy in (u, read_solution(u.save(tmp_path / "panel.npz")), pickle.loads(pickle.dumps(u))):
        assert np.abs(copy.flux("right", times=times) / area - inflow(times)).max() < 0.05
        assert copy.history.max().max() == pytest.approx(exact(0.005, np.arange(5400)).max(), 1e-5)
        assert copy.info.cycles == u.info.cycles


def test_a_uniform_average_in_kelvin_stays_uniform():
    V = FunctionSpace(UnitIntervalMesh(120), "P", 1)
    u = solve(DiffusionEquation(V, bcs=[RadiationBC(V, 1, 300)]), TimeAverage(300), 1)
    assert u(0).values == pytest.approx(300, abs=1e-9)


@pytest.mark.slow
def test_a_manufactured_nonlinear_time_average():
    exact, k = sp.exp(-t) * sp.sin(sp.pi * x), 1 + state**2
    source = exact.diff(t) - (k.subs(state, exact) * exact.diff(x)).diff(x)
    V = FunctionSpace(sided_mesh("line", 16), "P", 4)
    rod = DiffusionEquation(V, diffusion=k, source=source, bcs=[DirichletBC(V, 0)])
    u = solve(rod, TimeAverage((1 - sp.exp(-1)) * sp.sin(sp.pi * x)), 1)
    points = np.linspace(0, 1, 33)
    assert np.abs(u(0)(points) - np.sin(np.pi * points)).max() < 1e-4
    slope = np.pi * np.cos(np.pi / 4)
    assert u.flux_density(0)(0.25) == pytest.approx(-1.5 * slope, rel=1e-3)


@pytest.mark.parametrize("guess", [None, 0.01, 5])
def test_logistic_growth_finds_its_stable_state(guess):
    V = FunctionSpace(UnitIntervalMesh(3), "P", 1)
    growth = DiffusionEquation(V, reaction=1 + 3 * sp.sin(2 * sp.pi * t) - state)
    u = solve(growth, TimePeriodic(), 1, guess=guess)
    # 1/u obeys a linear equation.
    integral = quad(lambda s: np.exp(s + 3 * (1 - np.cos(2 * np.pi * s)) / (2 * np.pi)), 0, 1)[0]
    assert u(0)(0.5) == pytest.approx((np.e - 1) / integral, rel=1e-5)
    assert u.info.multiplier == pytest.approx(np.exp(-1), rel=1e-3)


def test_a_short_pulse_in_a_law_of_t_and_u_is_not_missed():
    def source(t, u):
        return -u + 1000 * (0.6 < t < 0.602) * (2 - u)

    V = FunctionSpace(UnitIntervalMesh(1), "P", 1)
    u = solve(DiffusionEquation(V, source=source), InitialValue(0), 1)
    pulse = solve_ivp(lambda _, u: source(0.601, u), (0, 0.002), [0.0], rtol=1e-10, atol=1e-12)
    assert u(1)(0.5) == pytest.approx(pulse.y[0, -1] * np.exp(-0.398), rel=1e-5)


def test_adapt_refines_a_nonlinear_problem():
    def run(mesh):
        V = FunctionSpace(mesh, "P", 2)
        bcs = [DirichletBC(V, 1, "left"), DirichletBC(V, 0, "right")]
        return solve(DiffusionEquation(V, diffusion=sp.exp(4 * state), bcs=bcs))

    points = np.linspace(0, 1, 201)
    exact = np.log(1 + (np.exp(4) - 1) * (1 - points)) / 4
    error = adapt(run, UnitIntervalMesh(2), 1e-4)(points) - exact
    assert np.sqrt(np.mean(error**2)) < 1.5e-4 * exact.std()
