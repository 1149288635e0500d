import numpy as np
import pytest
import sympy as sp
from discrete import rate, sided_mesh
from scipy import linalg

import femnbvp as fn

x, y, t = sp.symbols("x y t")


@pytest.mark.parametrize("growth", [0, 12])
def test_a_matrix_equation(growth):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((5, 5)) + np.diag([-50, -9, -3, 0, growth])
    source, known, initial = rng.standard_normal((3, 5))

    def exact(time):
        """With the source `known · t` as well, through an augmented matrix."""
        augmented = np.zeros((7, 7))
        augmented[:5], augmented[5, 6] = np.column_stack([A, known, source]), 1
        return (linalg.expm(time * augmented) @ np.append(initial, [0, 1]))[:5]

    found, u = fn.recover_source(
        fn.MatrixEquation(A, source=[(known, t)]), initial, exact(0.5), 0.5
    )
    assert found == pytest.approx(source, abs=1e-7)
    assert u(0.2) == pytest.approx(exact(0.2), abs=1e-7)


@pytest.mark.parametrize("degree", [1, 2])
def test_symbolic_snapshots_converge(degree):
    mode = sp.sin(sp.pi * x) * sp.sin(sp.pi * y)
    exact, source = mode * (1 + sp.exp(-2 * sp.pi**2 * t)), 6 * sp.pi**2 * mode
    sizes, errors = [8, 24], []
    for n in sizes:
        V = fn.FunctionSpace(sided_mesh("tri", n), "P", degree)
        equation = fn.DiffusionEquation(V, diffusion=3, capacity=3, bcs=[fn.DirichletBC(V, 0)])
        found, u = fn.recover_source(equation, exact.subs(t, 0), exact.subs(t, 0.1), 0.1)
        errors.append([fn.errornorm(source, found), fn.errornorm(exact.subs(t, 0.03), u(0.03))])
    source_rate, solution_rate = rate(sizes, errors)
    assert source_rate > degree + 0.75
    assert solution_rate > degree + 0.75


def test_a_constant_source_is_found_up_to_a_boundary_that_jumps():
    V = fn.FunctionSpace(sided_mesh("tri", 6), "P", 2)
    wall = fn.TimeSeries([0, 0.04, 0.1], [0, 1, 1], kind="step")
    bcs = [fn.DirichletBC(V, wall, "left"), fn.DirichletBC(V, sp.sin(30 * t), "right")]
    forward = fn.solve(
        fn.DiffusionEquation(V, source=7, bcs=bcs), fn.InitialValue(0), 0.1, tol=1e-12
    )
    found, u = fn.recover_source(fn.DiffusionEquation(V, bcs=bcs), 0, forward(0.1), 0.1)
    assert found.values == pytest.approx(7, abs=1e-4)
    assert u.flux("left", 9) == pytest.approx(forward.flux("left", 9), abs=1e-5)
    with pytest.raises(fn.InputError, match="final snapshot contradicts"):
        fn.recover_source(fn.DiffusionEquation(V, bcs=bcs), 0, 5, 0.1)


def test_a_noisy_snapshot_is_noticed_and_a_computed_one_is_not():
    V = fn.FunctionSpace(sided_mesh("tri", 20), "P", 1)
    bcs, heater = [fn.DirichletBC(V, 0)], lambda x: 30.0 * (np.hypot(*(x - 0.4)) < 0.2)
    final = fn.solve(fn.DiffusionEquation(V, source=heater, bcs=bcs), fn.InitialValue(0), 0.1)(0.1)
    plate = fn.DiffusionEquation(V, bcs=bcs)
    fn.recover_source(plate, 0, final, 0.1)
    with pytest.warns(fn.AccuracyWarning, match="final snapshot is rough from node to node"):
        fn.recover_source(plate, 0, final.values.round(2), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("sensors", [0, 60])
def test_a_measured_snapshot_gives_a_source_with_its_deviation(sensors):
    V, random = fn.FunctionSpace(sided_mesh("tri", 13), "P", 2), np.random.default_rng(0)
    plate = fn.DiffusionEquation(V, source=1, bcs=[fn.DirichletBC(V, 0)])
    mode = fn.interpolate(sp.sin(sp.pi * x) * sp.sin(2 * sp.pi * y), V)
    points = random.random((2, sensors)) if sensors else V.basis.doflocs
    exact = -np.expm1(-0.5 * np.pi**2) * np.sin(np.pi * points[0]) * np.sin(2 * np.pi * points[1])
    values = random.normal(exact, 0.01)
    final = fn.Samples(points, values) if sensors else values
    found, u = fn.recover_source(plate, 0, final, 0.1, noise=0.01)
    source = 5 * np.pi**2 * mode - 1
    assert fn.errornorm(source, found) < 0.15 * fn.errornorm(0, source)
    assert np.mean(abs(found - source).values < 2 * found.std().values) > 0.85
    assert 0 < u.std(0.1)(0.5, 0.5) < 0.01
