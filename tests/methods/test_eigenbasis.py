"""Very small problems by dense eigenvectors: as right as the iteration, and only where safe."""

import numpy as np
import pytest
import skfem

from femnbvp import (
    DiffusionEquation,
    DirichletBC,
    Function,
    FunctionSpace,
    InitialValue,
    Krylov,
    RobinBC,
    TimeAverage,
    solve,
)

CELLS, T = 40, 0.02
TIMES = T * np.array([0, 1e-6, 1e-3, 0.3, 1])


def rod(grading=1.0, level=0.0, **options):
    V = FunctionSpace(skfem.MeshLine(np.linspace(0, 1, CELLS + 1) ** grading), "P", 1)
    return V, DiffusionEquation(V, bcs=[DirichletBC(V, level)], **options)


@pytest.mark.parametrize(("level", "size"), [(0, 1), (293.15, 10), (0, 1e-200), (0, 1e200j)])
@pytest.mark.parametrize("condition", [InitialValue, TimeAverage])
def test_discrete_sines_decay_at_their_exact_rates(level, size, condition):
    V, body = rod(level=level)
    angles = np.pi * np.array([1, 2, 7]) / CELLS
    rates = 6 * CELLS**2 * (1 - np.cos(angles)) / (2 + np.cos(angles))
    modes = np.sin(np.outer(angles, np.arange(CELLS + 1)))
    modes[:, -1] = 0
    weights = -np.expm1(-rates * T) / (rates * T) if condition is TimeAverage else np.ones(3)
    u = solve(body, condition(Function(V, level + size * weights @ modes)), T)
    assert (u.info.terms, u.info.solves) == (CELLS - 1, 0)
    error = np.abs((u.values(TIMES) - level) / size - np.exp(-np.outer(TIMES, rates)) @ modes)
    assert error.max() < 3 * u.info.error_estimate < 1e-8


def test_it_agrees_with_the_iteration_under_loads_on_an_uneven_plate():
    axis = np.linspace(0, 1, 6) ** 1.5
    V = FunctionSpace(skfem.MeshTri.init_tensor(axis, axis), "P", 2)
    bcs = [RobinBC(V, 3.0, lambda x: 20 + x[0])]
    body = DiffusionEquation(V, diffusion=lambda x: 1 + 9 * x[1], source=50, bcs=bcs)
    dense, iterated = (
        solve(body, InitialValue(lambda x: 20 + x[0] * x[1]), T, method=method, tol=tol)
        for method, tol in ((None, 1e-8), (Krylov(), 1e-10))
    )
    assert dense.info.solves == 0 < iterated.info.solves
    assert np.abs(dense.values(TIMES) - iterated.values(TIMES)).max() < 1e-8
    assert dense.flux(None, [T]) == pytest.approx(iterated.flux(None, [T]), rel=1e-8)


@pytest.mark.parametrize(
    ("body", "options"),
    [
        ({"grading": 4}, {}),
        ({"velocity": 1}, {}),
        ({"reaction": 20}, {}),
        ({"source": lambda x, t: np.sin(t / T) + 0 * x[0]}, {}),
        ({}, {"tol": 1e-12}),
        ({}, {"linear_solver": "superlu"}),
    ],
)
def test_the_iteration_takes_what_is_stiff_or_of_another_kind(body, options):
    u = solve(rod(**body)[1], InitialValue(lambda x: x[0] * (1 - x[0])), T, **options)
    assert u.info.solves > 0
