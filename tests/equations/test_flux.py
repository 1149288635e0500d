"""Inflows: exact values, additivity and the balance of heat."""

import numpy as np
import pytest
import skfem
import sympy as sp
from discrete import discretised, rate, sided_mesh, steady_state
from skfem.models import laplace

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InitialValue,
    InputError,
    MatrixEquation,
    NeumannBC,
    RobinBC,
    TimeAverage,
    UnitSquareMesh,
    WeakEquation,
    solve,
)
from femnbvp._coefficients.regions import facet_region
from femnbvp._equations.base import model_of

x, y, z, t = sp.symbols("x y z t")


def steady_flux(equation, where):
    inflows = discretised(equation).inflow()
    chosen = np.isin(inflows.facets, facet_region(model_of(equation).space, where).whole)
    (of_values,) = inflows.rows.stiffnesses.matrices
    return chosen @ (of_values @ steady_state(equation) - inflows.rows.loads.sum(axis=0))


@pytest.mark.parametrize("cell", ["line", "tri", "quad", "tet", "hex"])
@pytest.mark.parametrize("degree", [1, 2])
def test_sides_that_share_dofs_each_get_their_own_flux(cell, degree):
    V = FunctionSpace(sided_mesh(cell, 2), "P", degree)
    equation = DiffusionEquation(V, diffusion=3, bcs=[DirichletBC(V, 2 * x)])
    found = [steady_flux(equation, where) for where in ("left", "right", None)]
    assert found == pytest.approx([-6, 6, 0], abs=1e-11)


def test_the_flux_through_a_part_converges_and_parts_add_up():
    sizes, errors = [4, 8, 16], []
    for n in sizes:
        V = FunctionSpace(sided_mesh("tri", n), "P", 1)
        equation = DiffusionEquation(
            V, source=1, bcs=[DirichletBC(V, sp.exp(x) * sp.cos(y) - y**2 / 2)]
        )
        parts = [steady_flux(equation, where) for where in ("left", "right", "rest")]
        assert sum(parts) == pytest.approx(-1, abs=1e-12)
        errors.append(abs(parts[1] - np.e * np.sin(1)))
    assert rate(sizes, errors) > 1.7


def test_each_kind_of_boundary():
    V = FunctionSpace(UnitSquareMesh(4, 4), "P", 1)
    bcs = [NeumannBC(V, 3, "left"), RobinBC(V, 2, 10, "right")]
    for equation in DiffusionEquation(V, bcs=bcs), WeakEquation(V, laplace, bcs=bcs):
        lower_left = lambda x: (x[0] == 0) & (x[1] < 0.3)  # noqa: E731
        found = [steady_flux(equation, where) for where in ("left", "right", "top", lower_left)]
        assert found == pytest.approx([3, -3, 0, 0.75], abs=1e-12)


def test_a_dirichlet_condition_overrides_the_others():
    V = FunctionSpace(UnitSquareMesh(3, 3), "P", 2)
    bcs = [DirichletBC(V, x, ["left", "right"]), RobinBC(V, 50, x), NeumannBC(V, 9, "left")]
    with pytest.warns(AccuracyWarning, match="a DirichletBC covers all its facets"):
        equation = DiffusionEquation(V, bcs=bcs)
    assert steady_flux(equation, "left") == pytest.approx(-1)


def test_interfaces():
    mesh = UnitSquareMesh(4, 2).with_boundaries({"mid": lambda x: x[0] == 0.5}, False)
    V = FunctionSpace(mesh, "P", 2)
    tent = DirichletBC(V, 1 - abs(2 * x - 1), ["left", "right", "top", "mid"])
    equation = DiffusionEquation(V, bcs=[tent])
    found = [steady_flux(equation, where) for where in ("mid", "top", None)]
    assert found == pytest.approx([4, 0, -4], abs=1e-12)
    slope = DiffusionEquation(V, diffusion=3, bcs=[DirichletBC(V, 1 - x)])
    assert solve(slope).flux("mid") == pytest.approx(3)


@pytest.mark.filterwarnings("ignore:The time average contradicts")  # the balance holds even so
@pytest.mark.parametrize("averaged", [False, True])
def test_fluxes_and_sources_balance_the_stored_heat(averaged):
    V = FunctionSpace(sided_mesh("tri", 5), "P", 1)
    bcs = [DirichletBC(V, 2 * t * y**2, "left"), RobinBC(V, 4, sp.cos(t), "right")]
    equation = DiffusionEquation(V, capacity=1 + x, source=6 * x * t, bcs=bcs)
    f = y**2 * sp.cos(x)
    u = solve(equation, TimeAverage(f) if averaged else InitialValue(f), 1, tol=1e-10)
    nodes, weights = np.polynomial.legendre.leggauss(30)
    times = 0.7 + 0.3 * nodes
    inflow = u.flux("left", times) + u.flux("right", times) + u.flux("rest", times)
    heat = skfem.LinearForm(lambda v, w: (1 + w.x[0]) * v).assemble(V.basis)
    stored = heat @ (u(1).values - u(0.4).values)
    assert 0.3 * weights @ (inflow + 3 * times) == pytest.approx(stored, abs=1e-8)


def test_equations_without_a_flux():
    with pytest.raises(InputError, match="no boundaries"):
        solve(MatrixEquation([[-1]]), InitialValue(0), 1).flux(None)
    V = FunctionSpace(UnitSquareMesh(1, 1), skfem.ElementTriRT0())
    with pytest.raises(InputError, match="a balance for each component"):
        solve(WeakEquation(V, lambda u, v, w: u[0] * v[0]), InitialValue(0), 1).flux(None)
