"""The fluxes balance where periodic, held and cut sides meet."""

import numpy as np
import pytest

from femnbvp import (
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
