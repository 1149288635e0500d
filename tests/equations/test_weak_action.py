"""u(0) differentiates the average twice, and must still converge at full order."""

import numpy as np
import pytest
import sympy as sp
from discrete import components_in_use, discretised, moved, rate, sided_mesh
from sample_meshes import bent_mesh, unit_mesh

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    Krylov,
    NeumannBC,
    RobinBC,
    TimeAverage,
    errornorm,
    interpolate,
    solve,
)

x, y, t = sp.symbols("x y t")
T = 0.1


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("symbolic", [True, False])
def test_the_initial_state_converges_on_jittered_meshes(degree, symbolic):
    mode, decay = sp.sin(sp.pi * x) * sp.sin(sp.pi * y), 2 * np.pi**2 * T
    mean = -np.expm1(-decay) / decay
    f = mean * mode if symbolic else lambda x: mean * np.sin(np.pi * x).prod(axis=0)
    sizes, errors = [16, 32, 64], []
    for n in sizes:
        V = FunctionSpace(unit_mesh("tri", n, jitter=0.2), "P", degree)
        u = solve(DiffusionEquation(V, bcs=[DirichletBC(V, 0)]), TimeAverage(f), T, method=Krylov())
        errors.append(errornorm(mode, u(0)) / 0.5)
    assert rate(sizes, errors) == pytest.approx(degree + 1, abs=0.15)
    assert errors[-1] < (1e-3, 1e-5)[degree - 1]


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["tri", "quad"])
def test_every_term_takes_part(cell):
    exact = sp.exp(x) * sp.cos(y) * (1 + t) + t**2 * y
    D, capacity, velocity = sp.Matrix([[2 + x, y], [y, 3]]), 1 + y, sp.Matrix([y, -1])
    gradient = sp.Matrix([exact.diff(x), exact.diff(y)])
    flux = D * gradient
    change = capacity * (exact.diff(t) + velocity.dot(gradient))
    source = change - flux[0].diff(x) - flux[1].diff(y) + x * exact
    f = sp.integrate(exact, (t, 0, 1))
    sizes, errors = [4, 8, 16], []
    for n in sizes:
        V = FunctionSpace(sided_mesh(cell, n), "P", 2)
        bcs = [
            DirichletBC(V, exact, "rest"),
            NeumannBC(V, -flux[0], "left"),
            RobinBC(V, 5, exact + flux[0] / 5, "right"),
        ]
        equation = DiffusionEquation(
            V,
            diffusion=D,
            capacity=capacity,
            velocity=velocity,
            reaction=-x,
            source=source,
            bcs=bcs,
        )
        errors.append(errornorm(exact.subs(t, 0), solve(equation, TimeAverage(f), 1)(0)))
    assert rate(sizes, errors) > 2.8


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 1000)])
def test_a_callable_acts_as_its_expression_does(scale, offset):
    V = FunctionSpace(moved(bent_mesh("tri", 4), scale, offset), "P", 2)
    equation, u, v = DiffusionEquation(V), (x - offset) / scale, (y - offset) / scale
    f = sp.sin(3 * u) * sp.exp(v)
    symbolic = discretised(equation, f).loads

    def sample(p):
        return np.sin(3 * (p[0] - offset) / scale) * np.exp((p[1] - offset) / scale)

    sampled = discretised(equation, sample).loads
    assert abs(symbolic).max() > 1e-3
    assert sampled == pytest.approx(symbolic, abs=1e-9 if offset else 1e-11)


def test_nodal_data_are_taken_as_they_are():
    V = FunctionSpace(unit_mesh("tri"), "P", 1)
    w = interpolate(sp.exp(x * y), V)
    for f in w, w.values, w.values.tolist():
        assert components_in_use(discretised(DiffusionEquation(V), f)) == 0


@pytest.mark.parametrize(
    "f",
    [
        {"west": 0, "east": 1},
        lambda x: 1.0 * (x[0] > 0.5),
        lambda x: 1.0 * (x[0] > 0.43),
        sp.Heaviside(x - 0.43),
        abs(x - 0.43),
    ],
)
def test_jumps_and_kinks_are_not_overlooked(f):
    # Their gradient cannot be integrated, so they count as their interpolant does.
    V = FunctionSpace(sided_mesh("line", 10, jitter=0), "P", 1)
    assert abs(discretised(DiffusionEquation(V), f).loads).max(initial=0) < 1e-10


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.sin(np.pi * x[0]).astype(np.float32),
        lambda x: np.interp(x[0], np.linspace(0, 1, 999), np.sin(np.linspace(0, np.pi, 999))),
    ],
)
def test_a_callable_with_noise_gives_a_warning(f):
    V = FunctionSpace(unit_mesh("line", 300), "P", 2)
    with pytest.warns(AccuracyWarning, match="not smooth within most cells.*noise=") as caught:
        discretised(DiffusionEquation(V), f)
    assert len(caught) == 1


def test_a_kink_between_materials_keeps_the_order():
    # With capacity equal to diffusion, a mode is a sine in each half, with a continuous flux.
    mode = {"west": sp.sin(2 * sp.pi * x), "east": sp.sin(2 * sp.pi * x) / 10}
    decay, layers = 4 * np.pi**2 * T, {"west": 1, "east": 10}
    f = {half: -np.expm1(-decay) / decay * value for half, value in mode.items()}
    sizes, errors = [8, 16, 32], []
    for n in sizes:
        V = FunctionSpace(sided_mesh("line", n, jitter=0), "P", 2)
        equation = DiffusionEquation(V, diffusion=layers, capacity=layers, bcs=[DirichletBC(V, 0)])
        errors.append(errornorm(mode, solve(equation, TimeAverage(f), T)(0)))
    assert rate(sizes, errors) == pytest.approx(3, abs=0.1)
