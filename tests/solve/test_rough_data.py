"""Which nodal averages get the warning about noise. Any other warning fails a test."""

import numpy as np
import pytest
import skfem
from sample_meshes import unit_mesh
from scipy.sparse.linalg import spsolve
from skfem.helpers import ddot, dot, grad
from skfem.models import mass

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    DirichletBC,
    Function,
    FunctionSpace,
    InitialValue,
    TimeAverage,
    WeakEquation,
    interpolate,
    solve,
)

T = 0.05
SPACES = [("line", 100, 1), ("tri", 16, 1), ("tri", 10, 2), ("quad", 20, 1), ("tet", 11, 1)]


def wave(x):
    return np.prod(np.sin(np.pi * x), axis=0)


def spot(x):
    return 1.0 * (((x - 0.4) ** 2).sum(axis=0) < 0.1)


def two_materials(x):
    return 1 + 99.0 * (x[0] > 0.5)


def white_noise(V):
    return np.random.default_rng(3).standard_normal(V.basis.N)


def solve_average(equation, f, T=T):
    return solve(equation, TimeAverage(f), T, tol=1e-3)


@pytest.mark.parametrize(("cell", "cells", "degree"), SPACES)
@pytest.mark.parametrize(("unit", "offset"), [(1e-12, 0), (1, 293)])
def test_noise_is_noticed(cell, cells, degree, unit, offset):
    V = FunctionSpace(unit_mesh(cell, cells), "P", degree)
    f = offset + unit * (interpolate(wave, V).values + 0.03 * white_noise(V))
    with pytest.warns(AccuracyWarning, match=r"rough from node to node.*noise=\.\.\."):
        solve_average(DiffusionEquation(V), Function(V, f))


@pytest.mark.parametrize(("cell", "cells"), [("line", 40), ("tri", 12)])
def test_one_percent_of_noise_is_noticed_on_a_coarse_mesh(cell, cells):
    V = FunctionSpace(unit_mesh(cell, cells), "P", 1)
    f = interpolate(wave, V).values
    f = f + 0.01 * white_noise(V) * (f > 1e-9)
    with pytest.warns(AccuracyWarning, match="rough from node to node"):
        solve_average(DiffusionEquation(V, bcs=[DirichletBC(V, 0)]), f)


def test_noise_is_noticed_in_a_vector_field_and_before_the_boundary_is_checked():
    V = FunctionSpace(unit_mesh("tri", 20), skfem.ElementVector(skfem.ElementTriP1()))
    form = skfem.BilinearForm(lambda u, v, _: ddot(grad(u), grad(v)))
    equation = WeakEquation(V, form, bcs=[DirichletBC(V, 0)])
    f = interpolate(lambda x: [wave(x), wave(x)], V).values + 0.01 * white_noise(V)
    with (
        pytest.warns(AccuracyWarning, match="noise="),
        pytest.raises(ValueError, match="Dirichlet"),
    ):
        solve_average(equation, f)


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "cells", "degree"), SPACES[:4])
@pytest.mark.parametrize("diffusion", [1, two_materials])
def test_the_mean_of_an_earlier_solve_is_not_noise(cell, cells, degree, diffusion):
    V = FunctionSpace(unit_mesh(cell, cells), "P", degree)
    equation = DiffusionEquation(V, diffusion=diffusion, source=1)
    for start in (spot(V.basis.doflocs), white_noise(V)):
        f = solve(equation, InitialValue(start), T, tol=1e-10).mean()
        assert solve_average(equation, f)(0).values == pytest.approx(start, abs=0.05)


@pytest.mark.parametrize(("cell", "cells", "degree"), [("line", 50, 2), ("tri", 16, 1)])
def test_chance_does_not_make_a_white_start_look_like_noise(cell, cells, degree):
    V = FunctionSpace(unit_mesh(cell, cells), "P", degree)
    equation = DiffusionEquation(V, bcs=[DirichletBC(V, 0)])
    for start in np.random.default_rng(4).standard_normal((4, V.basis.N)):
        f = solve(equation, InitialValue(start), T, tol=1e-6).mean()
        assert solve_average(equation, f).mean().values == pytest.approx(f.values, abs=1e-3)


def test_an_implicit_step_from_a_jump_is_not_noise():
    V = FunctionSpace(unit_mesh("tri", 16), "P", 2)
    form = skfem.BilinearForm(lambda u, v, w: two_materials(w.x) * dot(grad(u), grad(v)))
    M, K = mass.assemble(V.basis), form.assemble(V.basis)
    f = spsolve(M + T * K, M @ spot(V.basis.doflocs))
    u = solve_average(DiffusionEquation(V, diffusion=two_materials), Function(V, f))
    assert u.mean().values == pytest.approx(f, abs=1e-3)


@pytest.mark.filterwarnings("ignore:The time average contradicts")  # they slope at insulated sides
@pytest.mark.parametrize(("cell", "cells", "degree"), [*SPACES, ("tri", 6, 1), ("tri", 32, 1)])
@pytest.mark.parametrize("g", [wave, lambda x: np.exp(x[0]) * np.sin(x[-1]), 293])
def test_a_smooth_function_on_an_irregular_mesh_is_not_noise(cell, cells, degree, g):
    V = FunctionSpace(unit_mesh(cell, cells, jitter=0.15 if cell == "tet" else 0.3), "P", degree)
    f = interpolate(g, V)
    u = solve_average(DiffusionEquation(V), f, T=1)
    assert u.mean().values == pytest.approx(f.values, abs=0.01)
