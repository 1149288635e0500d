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
    NeumannBC,
    RobinBC,
    Total,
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
        (lambda p: 1.0 * (abs(p[0] - 0.43) < 0.01), 0.02, 0.43, 1e-4),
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


@pytest.mark.parametrize("centre", [(0.437, 0.61), (0.501, 0.249)])
def test_a_small_spot_with_a_sharp_edge_is_found_whole(centre):
    def spot(p):
        return (np.hypot(p[0] - centre[0], p[1] - centre[1]) < 0.004) / (np.pi * 0.004**2)

    assert moments(spot, UnitSquareMesh(8, 8)) == pytest.approx((1, centre[0]), rel=1e-3)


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


@pytest.mark.slow
def test_a_narrow_spot_that_moves_keeps_its_power():
    V = FunctionSpace(UnitIntervalMesh(10), "P", 1)
    spot = sp.exp(-((x - 0.3 - 0.1 * t) ** 2) / 1e-4) / np.sqrt(1e-4 * np.pi)
    u = solve(DiffusionEquation(V, source=spot), InitialValue(0), 1, tol=1e-5)
    assert u.history.integral()([0.13, 0.5, 1]) == pytest.approx([0.13, 0.5, 1], rel=1e-4)


@pytest.mark.parametrize(
    "flux",
    [
        gaussian([0.437], 1e-4, True),
        lambda p: (abs(p[0] - 0.437) < 0.01) / 0.02,
        lambda p, t: 2 * t * gaussian([0.437], 2e-3, False)(p[:1]),
        Total(1, shape=gaussian([0.437], 1e-5, True)),
    ],
)
def test_a_narrow_flux_keeps_its_power(flux):
    V = FunctionSpace(UnitSquareMesh(4, 4), "P", 2)
    assert heat(DiffusionEquation(V, bcs=[NeumannBC(V, flux, "top")])) == pytest.approx(1, rel=1e-5)


def test_a_cooled_patch_has_its_own_area():
    V = FunctionSpace(UnitSquareMesh(4, 4), "P", 2)
    patch = RobinBC(V, lambda p: 50.0 * (abs(p[0] - 0.437) < 0.01), 0, "top")
    u = solve(DiffusionEquation(V, diffusion=1e7, source=3, bcs=[patch]), tol=1e-6)
    assert u.average() == pytest.approx(3 / (50 * 0.02), rel=1e-6)


@pytest.mark.parametrize(
    ("value", "integral"),
    [
        (gaussian([0.437, 0.61], 3e-3, True), 1),
        (gaussian([0.5, 0.5], 1e-2, False), 1),
        (lambda p: 1.0 * (p[0] < 0.5), 0.5),
        (lambda p: 1.0 * (np.hypot(p[0] - 0.4, p[1] - 0.5) < 0.2), 0.04 * np.pi),
    ],
)
@pytest.mark.parametrize("degree", [1, 2])
def test_a_rough_initial_value_keeps_its_heat_and_its_bounds(value, integral, degree):
    V = FunctionSpace(UnitSquareMesh(6, 6), "P", degree)
    kelvin = (lambda p: 293.15 + value(p)) if not hasattr(value, "subs") else 293.15 + value
    start = solve(DiffusionEquation(V), InitialValue(kelvin), 1e-3, tol=1e-4)(0) - 293.15
    assert start.integral() == pytest.approx(integral, rel=1e-4)
    assert start.values.min() > -1e-9
    assert integral == 1 or start.values.max() < 1 + 1e-9


def test_a_step_inside_a_cell_spreads_from_its_own_place():
    V = FunctionSpace(UnitIntervalMesh(20), "P", 2)
    u = solve(DiffusionEquation(V), InitialValue(lambda p: 1.0 * (p[0] < 0.487)), 0.01)
    assert u(0.01)(0.487) == pytest.approx(0.5, abs=1e-3)


def test_random_initial_values_stay_at_the_dofs():
    V, random = FunctionSpace(UnitIntervalMesh(20), "P", 1), np.random.default_rng(0)
    noise = InitialValue(lambda p: random.choice([-1.0, 1.0], p.shape[1]))
    assert abs(solve(DiffusionEquation(V), noise, 1e-3)(0).values) == pytest.approx(1, abs=1e-6)


def test_a_smooth_initial_value_is_interpolated_on_the_coarsest_mesh():
    V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
    u = solve(DiffusionEquation(V), InitialValue(sp.cos(3 * sp.pi * x)), 1)
    assert u(0).values == pytest.approx(np.cos(3 * np.pi * np.linspace(0, 1, 5)), abs=1e-9)


def test_a_value_at_a_single_node_is_pointed_out():
    V = FunctionSpace(UnitSquareMesh(4, 4), "P", 1)
    with pytest.warns(AccuracyWarning, match="PointSource"):
        DiffusionEquation(V, source=lambda p: 5.0 * (np.isclose(p[0], 0.5) & np.isclose(p[1], 0.5)))
