"""Varying equations in which some unknowns have no time derivative, against exact solutions."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

from femnbvp import (
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InitialValue,
    MatrixEquation,
    NeumannBC,
    RobinBC,
    TimeAverage,
    TimePeriodic,
    TimeSeries,
    UnitIntervalMesh,
    WeakEquation,
    solve,
)
from femnbvp.forms import Dt, Expression, dx, grad, inner
from femnbvp.forms import TestFunctions as Tests
from femnbvp.forms import TrialFunctions as Trials

x, t, state = sp.symbols("x t u")
TIMES = np.array([0, 1e-3, 0.2, 0.55, 0.9])
WAVE = sp.sin(2 * sp.pi * t)


def exact_at(expression, place):
    return np.array([float(expression.subs({x: place, t: time})) for time in TIMES])


def condition_for(kind, fields):
    if kind == "periodic":
        return TimePeriodic()
    values = [f.subs(t, 0) if kind == "initial" else sp.integrate(f, (t, 0, 1)) for f in fields]
    data = values if len(values) > 1 else values[0]
    return InitialValue(data) if kind == "initial" else TimeAverage(data)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["initial", "periodic", "average"])
def test_a_conductivity_of_u_beside_a_part_without_capacity(kind):
    parts = {"solid": lambda p: p[0] < 0.5, "gas": lambda p: p[0] > 0.5}
    V = FunctionSpace(UnitIntervalMesh(6).with_subdomains(parts), "P", 2)
    exact = 1 + x * (2 + WAVE) / 4
    conduction = -sp.diff((1 + exact) * sp.diff(exact, x), x)
    equation = DiffusionEquation(
        V,
        diffusion=1 + state,
        capacity={"solid": 2, "gas": 0},
        source={"solid": 2 * sp.diff(exact, t) + conduction, "gas": conduction},
        bcs=[DirichletBC(V, exact)],
    )
    u = solve(equation, condition_for(kind, [exact]), 1, tol=1e-5)
    for place in 0.25, 0.75:
        assert u.history.at(place)(TIMES) == pytest.approx(exact_at(exact, place), abs=1e-5)


def test_a_part_without_capacity_follows_a_switch_at_once():
    parts = {"solid": lambda p: p[0] < 0.5, "gas": lambda p: p[0] > 0.5}
    V = FunctionSpace(UnitIntervalMesh(2).with_subdomains(parts), "P", 1)
    pulse = TimeSeries([0, 0.4, 1], [3, 0, 0], kind="step")
    bcs = [RobinBC(V, 1 + state**2, 0, "left"), NeumannBC(V, pulse, "right")]
    rod = DiffusionEquation(V, capacity={"solid": 1, "gas": 0}, bcs=bcs)
    u = solve(rod, InitialValue(0), 1)
    across = (u.history.at(1.0) - u.history.at(0.5))([0, 0.399, 0.4, 1])
    assert across == pytest.approx([1.5, 1.5, 0, 0], abs=1e-5)


@pytest.mark.parametrize("kind", ["initial", "periodic"])
def test_a_multiplier_under_a_coefficient_of_time(kind):
    # y' = −(2 + wave) y + z, and z' = −z + force, where the force holds z at the wave.
    M = np.diag([1.0, 1.0, 0.0])
    A = [([[-2, 1, 0], [0, -1, 1], [0, 1, 0]], 1), (np.diag([-1.0, 0, 0]), WAVE)]
    equation = MatrixEquation(A, M, source=[([0, 0, -1], WAVE)])
    condition = InitialValue([1, 5, 7]) if kind == "initial" else TimePeriodic()
    u = solve(equation, condition, 1, tol=1e-6)

    def rate(time, y):
        return np.sin(2 * np.pi * time) * (1 - y) - 2 * y

    times = TIMES + (0 if kind == "initial" else 12)
    y = solve_ivp(rate, (0, 13), [1], "DOP853", times, rtol=1e-10, atol=1e-12).y[0]
    expected = np.array([y, exact_at(WAVE, 0), exact_at(WAVE + sp.diff(WAVE, t), 0)]).T
    assert u.values(TIMES) == pytest.approx(expected, abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["initial", "periodic", "average"])
def test_an_algebraic_field_that_is_a_billion_times_smaller(kind):
    V = FunctionSpace(UnitIntervalMesh(4), "P", 2)
    W = V * V
    first = 300 + (1 + WAVE / 2) * x * (1 - x)
    second = 1e-9 * x * (1 - x) * sp.cos(6 * sp.pi * t)
    loads = [
        sp.diff(first, t) - sp.diff(first, x, 2) + 1e9 * second,
        -sp.diff(second, x, 2) + (first - 300) * second,
    ]
    (a, b), (p, q) = Trials(W), Tests(W)
    f, g = (Expression(load, V) for load in loads)
    F = (Dt(a) + 1e9 * b - f) * p * dx + inner(grad(a), grad(p)) * dx
    F += ((a - 300) * b - g) * q * dx(degree=6) + inner(grad(b), grad(q)) * dx
    equation = WeakEquation(W, F, bcs=[DirichletBC(W, [300, 0])])
    u = solve(equation, condition_for(kind, [first, second]), 1, tol=1e-4)
    assert u.sub(0).history.at(0.5)(TIMES) == pytest.approx(exact_at(first, 0.5), abs=1e-4)
    assert u.sub(1).history.at(0.5)(TIMES) == pytest.approx(exact_at(second, 0.5), abs=1e-13)
