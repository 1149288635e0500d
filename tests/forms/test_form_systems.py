"""Forms of several fields, against exact solutions and an independent integrator."""

import numpy as np
import pytest
import skfem
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from skfem.models import laplace, mass

import femnbvp as fn
from femnbvp.forms import (
    Dt,
    Expression,
    FacetNormal,
    SpatialCoordinate,
    TestFunctions,
    Time,
    TrialFunctions,
    as_vector,
    cos,
    diff,
    div,
    dot,
    ds,
    dx,
    grad,
    inner,
    pi,
    variable,
)

X, TIME = sp.symbols("x t")
A = 1 + sp.sin(sp.pi * X) * (1 + sp.sin(2 * sp.pi * TIME)) / 2
B = 2 + X * (1 - X) * sp.exp(X) * (2 + sp.cos(2 * sp.pi * TIME))


def manufactured(cells):
    """Two species that react, of which the second conducts better where the first is."""
    V = fn.FunctionSpace(fn.UnitIntervalMesh(cells), "P", 2)
    W = V * V
    (a, b), (p, q) = TrialFunctions(W), TestFunctions(W)
    f = Expression(A.diff(TIME) - A.diff(X, 2) / 10 + A * B, W)
    g = Expression(B.diff(TIME) - (A * B.diff(X)).diff(X) / 10 - A**2 + B, W)
    F = (Dt(a) + a * b - f) * p * dx + dot(grad(a), grad(p)) / 10 * dx
    F += (Dt(b) - a**2 + b - g) * q * dx + a * dot(grad(b), grad(q)) / 10 * dx
    return fn.WeakEquation(W, F, bcs=[fn.DirichletBC(W, [1, 2])])


@pytest.mark.slow
@pytest.mark.parametrize("condition", ["periodic", "average"])
def test_a_nonlinear_system_converges_at_full_order(condition):
    means = [A.subs(TIME, 0), B.subs(TIME, sp.Rational(1, 4))]
    condition = fn.TimePeriodic() if condition == "periodic" else fn.TimeAverage(means)
    errors = []
    for cells in 3, 6:
        found = fn.solve(manufactured(cells), condition, T=1, tol=1e-4)
        errors.append(
            [fn.errornorm(e.subs(TIME, 0.2), found.sub(i)(0.2)) for i, e in enumerate([A, B])]
        )
    assert np.log2(np.divide(*errors)).min() > 2.8
    assert max(errors[1]) < 2e-3


def test_a_nonlinear_steady_state_and_the_inflow_of_each_field():
    """A turns into B on the right face at the rate a², and B leaves by the left face."""
    V = fn.FunctionSpace(fn.UnitSquareMesh(2, 2), "P", 1)
    W = V * V
    (a, b), (p, q) = TrialFunctions(W), TestFunctions(W)
    F = (dot(grad(a), grad(p)) + 2 * dot(grad(b), grad(q))) * dx + a**2 * (p - 3 * q) * ds("right")
    found = fn.solve(fn.WeakEquation(W, F, bcs=[fn.DirichletBC(W, [2, 0], "left")]))
    assert found(1, 0.3) == pytest.approx([1, 1.5])
    fluxes = [found.sub(i).flux(side) for i in (0, 1) for side in ("left", "right")]
    assert fluxes == pytest.approx([1, -1, -3, 3])


def test_held_sides_share_the_inflow_at_their_corners():
    V = fn.FunctionSpace(fn.UnitSquareMesh(2, 2), "P", 1)
    W = V * fn.FunctionSpace(V.mesh, "P", 2)
    (a, b), (p, q) = TrialFunctions(W), TestFunctions(W)
    y = SpatialCoordinate(W)[1]
    F = dot(3 * grad(a) + grad(y), grad(p)) * dx + (dot(a * grad(b), grad(q)) + 2 * q) * dx
    found = fn.solve(fn.WeakEquation(W, F, bcs=[fn.DirichletBC(W, [1 + X, 2 * X])]))
    fluxes = [found.sub(i).flux(side) for i in (0, 1) for side in ("left", "right", "top")]
    assert fluxes == pytest.approx([-3, 3, 1, -2, 4, 0], abs=1e-6)


def test_cahn_hilliard_keeps_its_mass_and_agrees_with_radau():
    V = fn.FunctionSpace(fn.UnitIntervalMesh(16), "P", 1)
    W = V * V
    (c, mu), (p, q) = TrialFunctions(W), TestFunctions(W)
    level = variable(c)
    F = Dt(c) * p * dx + dot(grad(mu), grad(p)) * dx
    F += (mu - diff((1 - level**2) ** 2 / 4, level)) * q * dx - 0.02 * dot(grad(c), grad(q)) * dx
    start = fn.interpolate(lambda x: 0.1 + 0.2 * np.cos(np.pi * x[0]), V)
    found = fn.solve(fn.WeakEquation(W, F), fn.InitialValue([start, 0]), T=0.3, tol=1e-6).sub(0)

    basis = skfem.Basis(V.mesh, skfem.ElementLineP1(), intorder=4)
    K, M = (form.assemble(basis).toarray() for form in (laplace, mass))
    cubic = skfem.LinearForm(lambda v, w: (w.c**3 - w.c) * v)

    def rate(t, values):
        potential = np.linalg.solve(M, cubic.assemble(basis, c=values) + 0.02 * K @ values)
        return -np.linalg.solve(M, K @ potential)

    expected = solve_ivp(rate, (0, 0.3), start.values, "Radau", rtol=1e-7, atol=1e-8).y[:, -1]
    assert np.ptp(expected) > 1.5
    assert found(0.3).values == pytest.approx(expected, abs=1e-5)
    assert found(0.3).integral() == pytest.approx(start.integral(), abs=1e-9)


def rod_and_number(cells=16):
    mesh = fn.UnitIntervalMesh(cells)
    W = fn.FunctionSpace(mesh, "P", 2) * fn.FunctionSpace(mesh, "R", 0)
    return W, *TrialFunctions(W), *TestFunctions(W)


def test_a_rod_in_a_stirred_tank():
    """The slowest mode is cos(kx), with a tank that lags the rod's end."""
    W, u, tank, v, s = rod_and_number()
    h, capacity = 2.0, 3.0
    F = Dt(u) * v * dx + dot(grad(u), grad(v)) * dx
    F += (capacity * Dt(tank) * s + h * (u - tank) * (v - s)) * ds("right")
    k = brentq(lambda k: k * np.sin(k) - h * (np.cos(k) + np.sin(k) / (capacity * k)), 0.5, 2)
    lag = -np.sin(k) / (capacity * k)
    start = fn.InitialValue([5 + sp.cos(k * X), 5 + lag])
    found = fn.solve(fn.WeakEquation(W, F), start, T=1)
    assert found(1)(0) == pytest.approx(5 + np.exp(-(k**2)) * np.array([1, lag]), abs=1e-6)


def test_a_rod_whose_integral_is_prescribed():
    """A multiplier is the unknown flux at x = 0, of the solution u = exp(−t) cos(1 − x)."""
    W, u, inflow, v, s = rod_and_number()
    content = Expression(sp.exp(-TIME) * sp.sin(1), W)
    F = Dt(u) * v * dx + dot(grad(u), grad(v)) * dx - inflow * v * ds("left")
    F += (u - content) * s * dx
    found = fn.solve(fn.WeakEquation(W, F), fn.InitialValue([sp.cos(1 - X), 0]), T=1, tol=1e-6)
    assert found(0.5)(1) == pytest.approx(np.exp(-0.5) * np.array([1, -np.sin(1)]), abs=1e-5)


def test_stokes_flow_under_a_square_wave_has_womersleys_velocity():
    mesh = fn.RectangleMesh((0, -1), (2, 1), 2, 16)
    W = fn.VectorFunctionSpace(mesh, "P", 2) * fn.FunctionSpace(mesh, "P", 1)
    (w, p), (z, q) = TrialFunctions(W), TestFunctions(W)
    head = Expression(fn.TimeSeries([0, 1, 2], [2, -2, -2], kind="step"), W)
    F = (dot(Dt(w), z) + inner(grad(w), grad(z)) - p * div(z) - q * div(w)) * dx
    F += head * dot(FacetNormal(W), z) * ds("left")
    bcs = [fn.DirichletBC(W.sub(0).sub(1), 0), fn.DirichletBC(W.sub(0), 0, ["bottom", "top"])]
    found = fn.solve(fn.WeakEquation(W, F, bcs=bcs), fn.TimePeriodic(), T=2, tol=1e-6)

    omega = np.pi * np.arange(1, 4000, 2)
    profiles = (
        1 - 2 * np.exp(-np.sqrt(1j * omega)) / (1 + np.exp(-2 * np.sqrt(1j * omega)))
    ) / omega
    exact = (4 / omega * profiles / 1j * np.exp(0.6j * omega)).imag.sum()
    assert found(0.6)(0.7, 0) == pytest.approx([exact, 0, 1.3], abs=2e-4)


def test_terzaghis_column():
    mesh = fn.UnitIntervalMesh(24)
    W = fn.VectorFunctionSpace(mesh, "P", 2) * fn.FunctionSpace(mesh, "P", 1)
    (w, p), (z, q) = TrialFunctions(W), TestFunctions(W)
    F = (div(w) - p) * div(z) * dx + dot(FacetNormal(W), z) * ds("left")
    F += Dt(div(w)) * q * dx + dot(grad(p), grad(q)) * dx
    bcs = [fn.DirichletBC(W.sub(1), 0, "left"), fn.DirichletBC(W.sub(0), 0, "right")]
    found = fn.solve(fn.WeakEquation(W, F, bcs=bcs), fn.InitialValue(0), T=0.2, tol=1e-6)
    k = np.pi * (np.arange(50) + 0.5)
    decay = np.exp(-(k**2) * 0.2)
    assert found.sub(1)(0)(1) == pytest.approx(1, abs=1e-5)
    assert found.sub(1)(0.2)(1) == pytest.approx(2 * (np.sin(k) / k) @ decay, abs=1e-3)
    assert found(0.2)(0)[0] == pytest.approx(1 - 2 * k**-2 @ decay, abs=1e-3)


def test_a_coupling_that_changes_in_time():
    """The two fields turn into each other, by the angle sin(πt) / π in all."""
    V = fn.FunctionSpace(fn.UnitIntervalMesh(3), "P", 1)
    W = V * fn.FunctionSpace(V.mesh, "P", 2)
    (a, b), (p, q) = TrialFunctions(W), TestFunctions(W)
    F = (Dt(a) * p + Dt(b) * q + cos(pi * Time(W)) * (b * p - a * q)) * dx
    found = fn.solve(fn.WeakEquation(W, F), fn.InitialValue([1 + X, 0]), T=0.5)
    assert found(0.5)(0.5) == pytest.approx(1.5 * np.array([np.cos(1 / pi), np.sin(1 / pi)]))


def test_values_of_every_shape():
    mesh = fn.UnitSquareMesh(2, 2).with_subdomains({"all": lambda x: x[0] > -1})
    V = fn.VectorFunctionSpace(mesh, "P", 1)
    field = Expression(fn.interpolate(lambda x: [x[1], 2 * x[0]], V), V)
    tensor = Expression(lambda x: [[1 + 0 * x[0], 2], [0, 1]], mesh)
    by_part = Expression({"all": [1, X]}, V) + Expression(np.array([1.0, -1.0]), V)
    u = as_vector(TrialFunctions(V))
    exact = tensor * field + by_part + grad(field) * SpatialCoordinate(V)
    F = sum((u - exact)[i] * v * dx for i, v in enumerate(TestFunctions(V)))
    assert fn.solve(fn.WeakEquation(V, F))(0.5, 0.25) == pytest.approx([4.5, 1.5])
