"""Operators that vary in time, against matrix exponentials, ODE solvers and exact solutions."""

import numpy as np
import pytest
import skfem
import sympy as sp
from discrete import sided_mesh
from scipy import linalg, sparse
from scipy.integrate import quad, solve_ivp
from skfem.models import laplace, mass, unit_load

from femnbvp import (
    ContactBC,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InitialValue,
    IntervalMesh,
    MatrixEquation,
    NeumannBC,
    NonlocalCondition,
    PeriodicBC,
    RectangleMesh,
    RobinBC,
    TimeAverage,
    TimePeriodic,
    TimeSeries,
    UnitIntervalMesh,
    WeakEquation,
    interpolate,
    solve,
)

x, t = sp.symbols("x t")
SWITCH = 0.3


def switched_exactly(mesh, times):
    """The periodic state for a unit source and h = 10, then 1, on the left, and its multiplier."""
    basis = skfem.Basis(mesh, mesh.elem())
    M, K, load = (form.assemble(basis) for form in (mass, laplace, unit_load))
    robin, M = mass.assemble(basis.boundary("left")), M.toarray()
    stiffnesses = [(K + h * robin).toarray() for h in (10, 1)]
    rests, rates = ([linalg.solve(A, b) for A in stiffnesses] for b in (load, M))
    on, off = (linalg.inv(rate) for rate in rates)
    first, second = linalg.expm(-SWITCH * on), linalg.expm((SWITCH - 1) * off)
    forced = rests[1] + second @ (rests[0] - first @ rests[0] - rests[1])
    start = linalg.solve(np.eye(len(M)) - second @ first, forced)
    middle = rests[0] + first @ (start - rests[0])
    states = [
        rests[0] + linalg.expm(-time * on) @ (start - rests[0])
        if time < SWITCH
        else rests[1] + linalg.expm((SWITCH - time) * off) @ (middle - rests[1])
        for time in times
    ]
    return np.array(states), np.abs(linalg.eigvals(second @ first)).max()


@pytest.mark.parametrize(
    ("cell", "n", "h"),
    [
        ("line", 30, lambda t: 10.0 if t < SWITCH else 1.0),
        ("tri", 4, sp.Piecewise((10, t < SWITCH), (1, True))),
        ("tri", 12, TimeSeries([0, SWITCH, 1], [10, 1, 1], kind="step")),
    ],
)
def test_a_switched_h_matches_matrix_exponentials(cell, n, h):
    mesh = sided_mesh(cell, n)
    V = FunctionSpace(mesh, "P", 1)
    equation = DiffusionEquation(V, source=1, bcs=[RobinBC(V, h, 293.15, "left")])
    u = solve(equation, TimePeriodic(), T=1)
    times = np.add.outer([0, SWITCH], [0, 1e-6, 1e-4, 1e-3, 1e-2, 0.2]).ravel()
    exact, multiplier = switched_exactly(mesh, times)
    assert np.abs(u.values(times) - 293.15 - exact).max() < 3e-8 * np.ptp(exact)
    assert u.info.multiplier == pytest.approx(multiplier, rel=1e-3)
    assert u.history.flux("left").mean() == pytest.approx(-1, rel=1e-7)
    assert u.flux("left", times=[0.5])[0] == pytest.approx(293.15 - u(0.5).average("left"))


A, B = np.array([[-1.0, 2], [0, -3]]), np.array([[0, 0], [-4, 0.5]])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["initial", "average", "weighted"])
@pytest.mark.parametrize(("convert", "factor"), [(np.array, 1), (sparse.csr_matrix, 1j)])
def test_matrices_that_do_not_commute_match_an_ode_solver(kind, convert, factor):
    M, start = np.array([[2.0, 1], [0, 1]]), np.array([1.0, -2])

    def rate(time, y):
        force = (A + factor * np.sin(5 * time) * B) @ y[:2] + [1, time]
        return np.concatenate([linalg.solve(M, force), y[:2], time * y[:2]])

    first = np.append(start, np.zeros(4)) * (1 + 0 * factor)
    exact = solve_ivp(rate, (0, 1), first, "DOP853", dense_output=True, rtol=1e-13, atol=1e-14).sol
    condition = {
        "initial": InitialValue(start),
        "average": TimeAverage(exact(1)[2:4]),
        "weighted": NonlocalCondition(exact(1)[4:] + exact(0.4)[:2], at={0.4: 1}, weight=t),
    }[kind]
    operator = [(convert(A), 1), (convert(B), factor * sp.sin(5 * t))]
    equation = MatrixEquation(operator, convert(M), source=[([1, 0], 1), ([0, 1], t)])
    times = np.linspace(0, 1, 23)
    assert np.abs(solve(equation, condition, 1).values(times) - exact(times)[:2].T).max() < 1e-7


def test_constant_factors_leave_the_problem_a_fixed_one():
    u = solve(MatrixEquation([(A, 2), (B, 0.5)]), InitialValue([1, 0]), 1)
    assert u.info.cycles is None
    assert u(1) == pytest.approx(linalg.expm(2 * A + B / 2)[:, 0], abs=1e-9)


@pytest.mark.parametrize("form", ["coefficient", "weak"])
def test_diffusion_in_time_is_recovered_from_its_average(form):
    V = FunctionSpace(sided_mesh("line", 30), "P", 4)
    k, bcs = (1 + t) / 10, [DirichletBC(V, 0)]
    if form == "weak":
        equation = WeakEquation(V, [(laplace, 0.1), (laplace, t / 10)], bcs=bcs)
    else:
        equation = DiffusionEquation(V, diffusion=k, bcs=bcs)
    mean = quad(lambda s: np.exp(-(np.pi**2) * (s + s * s / 2) / 10), 0, 1)[0]
    average = mean * sp.sin(sp.pi * x)
    u, points = solve(equation, TimeAverage(average), T=1), np.linspace(0, 1, 41)
    assert np.abs(u(0)(points) - np.sin(np.pi * points)).max() < 1e-6
    assert np.abs(u.mean().values - interpolate(average, V).values).max() < 1e-8
    if form == "coefficient":
        assert u.flux("left", times=[0.5])[0] == pytest.approx(-0.15 * np.pi * u(0.5)(0.5), 1e-5)


def test_every_coefficient_of_x_and_t_at_once():
    y = sp.Symbol("y")
    exact = (1 + x**2 + x * y) * sp.cos(t)
    c, r, v = 2 + x * t, -t, sp.Matrix([t, 1])
    k = sp.Matrix([[1 + t, t / 4], [t / 4, 1 + x * t]])
    gradient = sp.Matrix([exact.diff(x), exact.diff(y)])
    flow = k * gradient
    source = c * (exact.diff(t) + v.dot(gradient)) - flow[0].diff(x) - flow[1].diff(y) - r * exact
    V = FunctionSpace(sided_mesh("tri", 2), "P", 3)
    bcs = [DirichletBC(V, exact, ["left", "rest"]), NeumannBC(V, flow[0], "right")]
    equation = DiffusionEquation(
        V, diffusion=k, capacity=c, velocity=v, reaction=r, source=sp.expand(source), bcs=bcs
    )
    u = solve(equation, InitialValue(exact.subs(t, 0)), 1, tol=1e-7)
    assert np.abs(u(1).values - interpolate(exact.subs(t, 1), V).values).max() < 1e-6
    left = -sp.integrate(flow[0].subs({x: 0, t: 0.5}), (y, 0, 1))
    assert u.flux("left", times=[0.5])[0] == pytest.approx(float(left), abs=1e-5)


def test_a_dirichlet_value_that_jumps_under_a_constant_record_is_the_fixed_problem():
    V = FunctionSpace(sided_mesh("line", 8), "P", 2)
    wall = DirichletBC(V, TimeSeries([0, 0.4, 1], [1, 0, 0], kind="step"), "left")
    fixed, stepped, marched = (
        solve(DiffusionEquation(V, diffusion=k, bcs=[wall]), TimePeriodic(), 1, tol=1e-7)
        for k in (0.5, TimeSeries([0, 1], [0.5, 0.5]), lambda u: 0.5 + 0 * u)
    )
    times = [0, 1e-4, 0.2, 0.4, 0.401, 0.9]
    for u in (stepped, marched):
        assert np.abs(u.values(times) - fixed.values(times)).max() < 3e-7
        assert u.flux(times=[0.2, 0.9]) == pytest.approx(fixed.flux(times=[0.2, 0.9]), abs=1e-5)
        for span in ((0, 1), (0.2, 0.5)):
            heat = fixed.history.flux().integral(*span)
            assert u.history.flux().integral(*span) == pytest.approx(heat, abs=1e-6)


def test_a_good_conductor_under_a_short_gust():
    V = FunctionSpace(UnitIntervalMesh(10), "P", 2)
    gust = RobinBC(V, 1000 * sp.exp(-(((t - 0.37) / 5e-4) ** 2)), 0, "left")
    u = solve(DiffusionEquation(V, diffusion=1e6, bcs=[gust]), InitialValue(1), 1)
    assert u(1)(0.5) == pytest.approx(np.exp(-np.sqrt(np.pi) / 2), rel=1e-3)  # the Biot number


def test_a_contact_that_closes():
    V = FunctionSpace(UnitIntervalMesh(2), "P", 1, cut=lambda x: np.isclose(x[0], 0.5))
    pair = DiffusionEquation(V, diffusion=1e7, bcs=[ContactBC(V, lambda t: t)])
    u = solve(pair, InitialValue(lambda x: 1.0 * (x[0] < 0.25)), 1, tol=1e-6)
    # Two lumps of capacity 1/2, whose difference decays at the rate 4t.
    differences = [u(time)(0.2) - u(time)(0.8) for time in (0.5, 1)]
    assert differences[1] / differences[0] == pytest.approx(np.exp(-1.5), rel=1e-5)
    crossing = u.flux(lambda x: np.isclose(x[0], 0.5), times=[0.5])[0]
    assert crossing == pytest.approx(0.5 * differences[0], rel=1e-4)


def test_a_flow_that_speeds_up_around_a_ring():
    V = FunctionSpace(IntervalMesh(24, 0, 2 * np.pi), "P", 4)
    ring = DiffusionEquation(
        V, diffusion=0.1, velocity=[2 * t], bcs=[PeriodicBC(V, "left", "right")]
    )
    u = solve(ring, InitialValue(sp.cos(x)), 1, tol=1e-7)
    assert u(1)(0.3) == pytest.approx(np.exp(-0.1) * np.cos(0.3 - 1), abs=1e-6)


def test_a_long_record_of_h():
    rng, V = np.random.default_rng(0), FunctionSpace(sided_mesh("line", 100), "P", 1)
    times, levels = np.linspace(0, 1, 321), rng.choice([1.0, 3.0, 9.0], 321)
    wind = RobinBC(V, TimeSeries(times, levels, kind="step"), 0, "left")
    u = solve(DiffusionEquation(V, source=1, bcs=[wind]), TimePeriodic(), 1, tol=1e-6)
    basis = skfem.Basis(V.mesh, V.mesh.elem())
    M, K, load = (form.assemble(basis) for form in (mass, laplace, unit_load))
    operators = {h: (K + h * mass.assemble(basis.boundary("left"))).toarray() for h in (1, 3, 9)}
    steps = {h: linalg.expm(-linalg.solve(M.toarray(), A) / 320) for h, A in operators.items()}
    rests = {h: linalg.solve(A, load) for h, A in operators.items()}
    states = [u(0).values]
    for h in levels[:-1]:
        states.append(rests[h] + steps[h] @ (states[-1] - rests[h]))
    assert np.abs(u.values(times) - states).max() < 1e-6 * np.ptp(states)


@pytest.mark.slow
def test_a_path_too_long_to_keep_twice_is_still_checked(monkeypatch):
    monkeypatch.setattr("femnbvp._methods.shooting.direct.LARGE_PATH", 0)
    times = np.linspace(0, 1, 41)
    rate = TimeSeries(times, 150 + 100 * np.cos(40 * np.pi * times))
    u = solve(MatrixEquation([([[-1.0]], rate)], source=[100.0]), TimePeriodic(), 1, tol=1e-5)
    # The rate has the period 1/20, and four of those wipe out the start.
    exact = solve_ivp(
        lambda s, y: 100 - rate(s) * y, (0, 0.25), [1.0], dense_output=True, rtol=1e-10, atol=1e-12
    ).sol
    times = np.linspace(0, 1, 777)
    expected = exact(0.2 + times % 0.05)[0]
    error = np.abs(u.values(times)[:, 0] - expected).max() / (np.ptp(expected) / 2)
    assert error < 3 * u.info.error_estimate <= 3e-5


@pytest.mark.parametrize(
    ("ntu", "ratio", "published"),
    [(1, 1, 0.466), (2, 1, 0.601), (5, 1, 0.738), (5, 2, 0.809), (5, 5, 0.829), (10, 1, 0.811)],
)
def test_the_regenerator_of_kays_and_london(ntu, ratio, published):
    cells = 64
    passed = np.exp(-2 * ntu / cells)  # of the difference between gas and matrix, across a cell
    inlet = (1 - passed) * passed ** np.arange(cells) * cells / ratio
    blow = linalg.toeplitz(np.append(-inlet[0], (1 - passed) * inlet[:-1]), np.zeros(cells))
    hot, cold = (TimeSeries([0, 1, 2], on, kind="step") for on in ([1, 0, 0], [0, 1, 1]))
    matrix = MatrixEquation([(blow, hot), (blow[::-1, ::-1], cold)], source=[(inlet, hot)])
    u = solve(matrix, TimePeriodic(), T=2, tol=1e-5)
    assert ratio * np.mean(u(1) - u(0)) == pytest.approx(published, abs=2e-3)


@pytest.mark.slow
def test_the_subspace_keeps_every_shape_of_the_layer_after_a_switch():
    V = FunctionSpace(RectangleMesh((0, 0), (0.1, 0.1), 99, 99), "P", 1)
    fan = TimeSeries([0, 100, 300], [200, 10, 10], kind="step")
    bcs = [NeumannBC(V, 5e3, "left"), RobinBC(V, fan, 293.15, "top")]
    block = DiffusionEquation(V, diffusion=40, capacity=3.6e6, bcs=bcs)
    u = solve(block, TimePeriodic(), 300, tol=1e-10)
    assert u.info.factorizations < 20  # the full size would take hundreds
    assert u.history.flux("top").mean() == pytest.approx(-500, rel=1e-8)
