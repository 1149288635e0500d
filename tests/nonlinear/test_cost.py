"""A loose tolerance takes little work, and is still met."""

import numpy as np
import pytest
import sympy as sp
from scipy.linalg import expm

from femnbvp import (
    DiffusionEquation,
    FunctionSpace,
    InitialValue,
    MatrixEquation,
    PhaseChange,
    UnitIntervalMesh,
    solve,
)


@pytest.mark.parametrize("tol", [1e-2, 1e-3])
def test_errors_that_grow_with_the_solution_are_counted(tol):
    V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
    logistic = DiffusionEquation(V, source=lambda u: u * (1 - u))
    u = solve(logistic, InitialValue(1e-5), 20, tol=tol)
    times = np.linspace(0, 20, 201)
    exact = 1 / (1 + (1e5 - 1) * np.exp(-times))
    error = np.abs(u.values(201)[:, 0] - exact).max() / 0.5
    assert error <= u.info.error_estimate <= tol


def test_a_body_that_freezes_takes_one_pass():
    V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
    water = PhaseChange(1, latent=4, melting=0, width=0.2)
    u = solve(DiffusionEquation(V, capacity=water, source=-7), InitialValue(1.3), 1, tol=1e-3)
    heat = 1.3 + 4 - 7 * np.linspace(0, 1, 401)
    exact = np.interp(heat, [-9, -0.1, 4.1, 13], [-9, -0.1, 0.1, 9])
    assert np.abs(u.values(401)[:, 0] - exact).max() <= 1e-3 * np.ptp(exact) / 2
    assert u.info.cycles == 1


def test_a_solution_that_travels_leaves_the_subspace_soon():
    size = 120
    shift = np.roll(np.eye(size), 1, axis=0)
    carried = (shift - shift.T) / 2 + 0.02 * (shift + shift.T - 2 * np.eye(size))
    start = np.exp(-(((np.arange(size) - 30) / 4) ** 2))
    ring = MatrixEquation([(carried, 1 + sp.Symbol("t") / 100)])
    u = solve(ring, InitialValue(start), 100, tol=1e-3)
    exact = expm(150 * carried) @ start
    assert np.linalg.norm(u.values(2)[-1] - exact) <= 1e-3 * np.linalg.norm(start)
    assert u.info.method == "shooting"
    assert u.info.cycles <= 8
