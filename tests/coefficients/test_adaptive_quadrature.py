"""Data that a cell's rule does not resolve. An insulated body keeps exactly what is put in."""

import numpy as np
import pytest
import skfem
import sympy as sp

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    FunctionSpace,
    InitialValue,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    solve,
)
from femnbvp._coefficients.integration import load_vector
from femnbvp._coefficients.parse import steady_field
from femnbvp._fem.space import space_of

x, y, z, t = sp.symbols("x y z t")


def moments(value, mesh, degree=1, **options):
    """∫ value, and ∫ value · x."""
    space = space_of(FunctionSpace(mesh, "P", degree, **options))
    load = load_vector(space, steady_field(value, mesh, "source"))
    return load.sum(), load @ space.doflocs[0]


def gaussian(centre, width, symbolic):
    scale = (2 * np.pi * width**2) ** (len(centre) / 2)
    if symbolic:
        square = sum((a - c) ** 2 for a, c in zip((x, y, z), centre, strict=False))
        return sp.exp(-square / (2 * width**2)) / scale
    return lambda p: np.exp(-((p.T - centre) ** 2).sum(axis=1) / (2 * width**2)) / scale


def jittered(n):
    mesh = UnitSquareMesh(n, n)
    inside = ((mesh.p > 0) & (mesh.p < 1)).all(axis=0)
    shifts = np.random.default_rng(3).uniform(-0.25, 0.25, mesh.p.shape) / n
    return skfem.MeshTri(mesh.p + inside * shifts, mesh.t)


@pytest.mark.parametrize(
    ("mesh", "centre", "width", "symbolic", "tolerance"),
    [
        (UnitIntervalMesh(10), [0.437], 1e-6, True, 1e-8),
        (UnitIntervalMesh(10), [0.437], 3e-4, False, 1e-8),
        (jittered(8), [0.437, 0.61], 1e-5, True, 1e-7),
        (jittered(8), [0.437, 0.61], 3e-3, False, 1e-7),
        (skfem.MeshQuad().refined(3), [0.5, 0.5], 3e-3, False, 1e-7),
        (UnitCubeMesh(3, 3, 3), [0.437, 0.61, 0.5], 1e-2, True, 1e-4),
    ],
)
def test_a_spot_keeps_its_power_and_place(mesh, centre, width, symbolic, tolerance):
    found = moments(gaussian(centre, width, symbolic), mesh)
    assert found == pytest.approx((1, centre[0]), rel=tolerance)


@pytest.mark.parametrize(
    ("value", "area", "centre", "tolerance"),
    [
        (lambda p: 1.0 * (p[0] < 0.31), 0.31, 0.155, 1e-8),
        (lambda p: 1.0 * (abs(p[0] - 0.43) < 0.002), 0.004, 0.43, 1e-3),
        (sp.Piecewise((1, abs(x - 0.43) < 1e-4), (0, True)), 2e-4, 0.43, 1e-7),
        (
            sp.Piecewise((1, (x > 0.41) & (x < 0.42) & (y > 0.3) & (y < 0.31)), (0, True)),
            1e-4,
            0.415,
            1e-8,
        ),
        (lambda p: 1.0 * (np.hypot(p[0] - 0.4, p[1] - 0.5) < 0.05), np.pi / 400, 0.4, 1e-4),
        (lambda p: p[0] ** -0.25, 4 / 3, 3 / 7, 1e-3),
    ],
)
def test_patches_and_layers_end_inside_cells(value, area, centre, tolerance):
    assert moments(value, jittered(8), 2) == pytest.approx((area, area * centre), rel=tolerance)


def test_a_ring_in_a_body_of_revolution():
    power, _ = moments(gaussian([0.437, 0.61], 1e-3, True), jittered(4), axisymmetric=True)
    assert power == pytest.approx(2 * np.pi * 0.437, rel=1e-7)


def heat(equation, T=1):
    return solve(equation, InitialValue(0), T, tol=1e-6)(T).integral()


def test_a_narrow_spot_that_is_switched_keeps_its_power():
    spot = gaussian([0.437, 0.61], 5e-3, False)
    V = FunctionSpace(jittered(6), "P", 1)
    source = DiffusionEquation(V, source=lambda p, t: spot(p) * (0.3 < t < 0.55))
    assert heat(source) == pytest.approx(0.25, rel=1e-4)


def test_a_narrow_spot_that_moves_keeps_its_power():
    V = FunctionSpace(UnitIntervalMesh(10), "P", 1)
    spot = sp.exp(-((x - 0.3 - 0.4 * t) ** 2) / 2e-5) / np.sqrt(2e-5 * np.pi)
    u = solve(DiffusionEquation(V, source=spot), InitialValue(0), 1, tol=1e-5)
    assert u.history.integral()([0.13, 0.5, 1]) == pytest.approx([0.13, 0.5, 1], rel=1e-4)


def test_a_value_at_a_single_node_is_pointed_out():
    V = FunctionSpace(UnitSquareMesh(4, 4), "P", 1)
    with pytest.warns(AccuracyWarning, match="PointSource"):
        DiffusionEquation(V, source=lambda p: 5.0 * (np.isclose(p[0], 0.5) & np.isclose(p[1], 0.5)))
