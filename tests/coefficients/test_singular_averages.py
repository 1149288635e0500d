"""Time averages that are singular or have kinks, against exact solutions."""

import numpy as np
import pytest
import skfem
import sympy as sp
from scipy.special import jv

from femnbvp import (
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    TimeAverage,
    WeakEquation,
    errornorm,
    interpolate,
    solve,
)
from femnbvp._coefficients.fields import Symbolic
from femnbvp._coefficients.parse import steady_field
from femnbvp._coefficients.quadrature.gradients import projections
from femnbvp._mesh.quadrature import cell_batches


def corner_mode(x):
    """exp(−t) times this solves the heat equation on the L-shape."""
    angle = (np.arctan2(x[1], x[0]) - np.pi / 4) % (2 * np.pi) - np.pi / 4
    return jv(2 / 3, np.hypot(x[0], x[1])) * np.sin(2 / 3 * angle)


def initial_error(mesh, weak=False):
    V = FunctionSpace(mesh, "P", 2)
    bcs = [DirichletBC(V, lambda x, t: np.exp(-t) * corner_mode(x))]
    if weak:
        equation = WeakEquation(V, lambda u, v, w: (u.grad * v.grad).sum(axis=0), bcs=bcs)
    else:
        equation = DiffusionEquation(V, bcs=bcs)
    u = solve(equation, TimeAverage(lambda x: -np.expm1(-1) * corner_mode(x)), T=1, tol=1e-6)
    return errornorm(corner_mode, u(0)) / errornorm(corner_mode, interpolate(0, V))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("level", "ritz", "weak"), [(2, 4.0e-3, True), (3, 1.4e-3, False), (4, 5.4e-4, False)]
)
def test_the_initial_state_converges_at_a_corner(level, ritz, weak):
    assert initial_error(skfem.MeshTri.init_lshaped().refined(level), weak) < ritz


def test_grading_toward_the_corner_leaves_the_error_of_the_other_cells():
    mesh = skfem.MeshTri.init_lshaped().refined(3)
    for level in range(1, 11):
        distances = np.linalg.norm(mesh.p[:, mesh.t], axis=0).min(axis=0)
        mesh = mesh.refined(np.flatnonzero(distances < 0.25 / 2**level))
    assert initial_error(mesh) < 1e-4


@pytest.mark.parametrize(
    "kind", ["MeshLine", "MeshTri", "MeshQuad", "MeshTet", "MeshHex", "MeshWedge1"]
)
@pytest.mark.parametrize("symbolic", [False, True])
def test_the_gradient_of_a_kink_has_its_exact_moments(kind, symbolic):
    mesh = skfem.MeshLine(np.array([0, 1.0])) if kind == "MeshLine" else getattr(skfem, kind)()
    value = abs(sp.Symbol("x") - 0.3) if symbolic else lambda x: np.abs(x[0] - 0.3)
    field = steady_field(value, mesh, "f")
    assert isinstance(field, Symbolic) == symbolic
    (points,) = cell_batches(mesh, 4)
    found = projections(field, points, 2, np.ones(mesh.nelements))
    slope = (points.inverse[:, 0] * found.gradients).sum(axis=0)
    # ∫ x sign(x − 0.3) and ∫ |x − 0.3| over the unit box.
    tolerance = 1e-9 if symbolic else 2e-4 if mesh.dim() == 3 else 1e-6
    assert (slope * points.x[0] * points.dx).sum() == pytest.approx(0.41, abs=tolerance)
    assert (found.values * points.dx).sum() == pytest.approx(0.29, abs=tolerance)
