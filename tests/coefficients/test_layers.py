"""Coefficients that jump inside cells, against resistances in series and heat balances."""

import numpy as np
import pytest
import sympy as sp

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InitialValue,
    UnitIntervalMesh,
    UnitSquareMesh,
    solve,
)

x = sp.Symbol("x")


def layer(value, width, symbolic, centre=0.437):
    if symbolic:
        return sp.Piecewise((value, abs(x - centre) < width / 2), (1, True))
    return lambda p: np.where(abs(p[0] - centre) < width / 2, value, 1)


def wall(mesh, diffusion):
    V = FunctionSpace(mesh, "P", 2)
    bcs = [DirichletBC(V, 1, "left"), DirichletBC(V, 0, "right")]
    return DiffusionEquation(V, diffusion=diffusion, bcs=bcs)


@pytest.mark.parametrize(("width", "symbolic"), [(1e-6, True), (2e-3, False), (0.33, False)])
def test_a_layer_in_a_rod_has_its_resistance(width, symbolic):
    u = solve(wall(UnitIntervalMesh(10), layer(width, width, symbolic)))
    assert u.flux("left") == pytest.approx(1 / (2 - width), rel=1e-5)


@pytest.mark.parametrize("symbolic", [False, True])
def test_a_layer_in_a_plate_has_its_capacity(symbolic):
    V = FunctionSpace(UnitSquareMesh(5, 5), "P", 1)
    plate = DiffusionEquation(V, diffusion=1e6, capacity=layer(51, 0.02, symbolic), source=2)
    assert solve(plate, InitialValue(0), 1, tol=1e-6)(1).average() == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("value", [1e-3, 0, 1e3])
@pytest.mark.parametrize("symbolic", [False, True])
def test_a_thin_layer_in_a_plate_is_pointed_out(value, symbolic):
    with pytest.warns(AccuracyWarning, match=r"diffusion has a layer.*x = \(0\.[345].*ContactBC"):
        wall(UnitSquareMesh(10, 10), layer(value, 0.01, symbolic))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diffusion", "resistance", "factor"),
    [
        (lambda x, t: layer(1e-3, 0.004, False)(x) * (1 + t), 4.996, 2),
        (layer(1e-3, 1e-4, True) * (1 + sp.Symbol("t")), 1.0999, 2),
        # By Kirchhoff's transformation, a factor of u counts with its mean from 0 to 1.
        (lambda x, u: layer(1e-3, 0.004, False)(x) * (1 + u**2), 4.996, 4 / 3),
        (layer(1e-6, 1e-7, True) * (1 + sp.Symbol("u") ** 2), 1.1, 4 / 3),
    ],
)
def test_a_thin_layer_that_varies_has_its_resistance(diffusion, resistance, factor):
    V = FunctionSpace(UnitIntervalMesh(10), "P", 1)
    bcs = [DirichletBC(V, 1, "left"), DirichletBC(V, 0, "right")]
    quick = DiffusionEquation(V, diffusion=diffusion, capacity=1e-5, bcs=bcs)
    u = solve(quick, InitialValue(1 - x), T=1, tol=1e-4)
    assert u.flux("left", [1.0])[0] == pytest.approx(factor / resistance, rel=1e-3)


def test_a_thin_layer_that_varies_by_itself_is_pointed_out():
    def diffusion(x, t):
        return layer(1e-3 * (1 + 9 * t), 0.004, False)(x)

    with pytest.warns(AccuracyWarning, match=r"diffusion .* changes within the cells near x"):
        solve(wall(UnitIntervalMesh(10), diffusion), InitialValue(0.5), T=1, tol=1e-2)


@pytest.mark.parametrize(
    "diffusion",
    [
        layer(1e-3, 0.35, False),
        lambda p: np.where(np.hypot(p[0] - 0.5, p[1] - 0.5) < 0.27, 100, 1),
        lambda p: np.sqrt(p[0]),
        sp.exp(12 * x),
        lambda x, u: layer(0.1, 0.35, False)(x) * (1 + u**2),
    ],
)
def test_what_fills_whole_cells_gets_no_warning(diffusion):
    assert solve(wall(UnitSquareMesh(10, 10), diffusion)).flux("left") > 0
