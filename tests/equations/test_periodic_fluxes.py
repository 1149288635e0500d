"""Periodic sides where they meet held and cut ones: fluxes balance, and conflicts are named."""

import numpy as np
import pytest

from femnbvp import (
    AccuracyWarning,
    ContactBC,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InitialValue,
    PeriodicBC,
    PointSource,
    UnitCubeMesh,
    UnitSquareMesh,
    solve,
)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cut", [None, lambda x: np.isclose(x[0], 0.5)])
@pytest.mark.parametrize("held", ["left", lambda x: np.isclose(x[0], 0) & (x[1] <= 0.25)])
@pytest.mark.parametrize("diffusion", [2, lambda u: 1 + u**2])
def test_all_heat_leaves_by_the_held_side(degree, cut, held, diffusion):
    V = FunctionSpace(UnitSquareMesh(4, 4), "P", degree, cut=cut)
    bcs = [PeriodicBC(V, "top", "bottom"), DirichletBC(V, 0, held)]
    bcs += [ContactBC(V, 3)] if cut else []
    source = PointSource((0.6, 0.85), 3)
    u = solve(DiffusionEquation(V, diffusion=diffusion, source=source, bcs=bcs))
    assert u.flux(held) == pytest.approx(-3)
    assert u.flux("top") == pytest.approx(-u.flux("bottom"))
    assert u.flux() == pytest.approx(-3)
    if cut:
        assert u.flux(cut) == pytest.approx(-3)


def test_each_pair_of_sides_cancels_where_periodic_sides_meet():
    V = FunctionSpace(UnitCubeMesh(2, 2, 2), "P", 2)
    pairs = [("left", "right"), ("bottom", "top"), ("front", "back")]
    cell = DiffusionEquation(
        V, source=PointSource((0.1, 0.2, 0.15), 1), bcs=[PeriodicBC(V, *pair) for pair in pairs]
    )
    u = solve(cell, InitialValue(0), T=1)
    for one, other in pairs:
        assert abs(u.history.flux(one)(1)) > 0.05
        assert u.history.flux([one, other])(1) == pytest.approx(0, abs=1e-10)


def test_a_body_of_revolution_repeats_only_along_its_axis():
    V = FunctionSpace(UnitSquareMesh(2, 2).translated((1, 0)), "P", 1, axisymmetric=True)
    PeriodicBC(V, "bottom", "top")
    with pytest.warns(AccuracyWarning, match="differ in their radius"):
        PeriodicBC(V, "left", "right")


def test_fixed_values_must_repeat():
    V = FunctionSpace(UnitSquareMesh(2, 2), "P", 2)

    def run(*held):
        equation = DiffusionEquation(V, bcs=[PeriodicBC(V, "left", "right"), *held])
        return solve(equation, InitialValue(300), T=1)

    run(DirichletBC(V, lambda x: 300 + np.sin(2 * np.pi * x[0]), "top"))
    with pytest.warns(AccuracyWarning, match="hold them at 300 and 301"):
        run(DirichletBC(V, 300, "top"), DirichletBC(V, 301, lambda x: (x[0] == 1) & (x[1] >= 0.5)))
    with pytest.warns(AccuracyWarning, match=r"joins x = \(0, 1\) to \(1, 1\)"):
        run(DirichletBC(V, lambda x, t: 300 + t * x[0], "top"))
