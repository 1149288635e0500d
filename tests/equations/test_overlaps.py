"""Boundary conditions that share facets with periodic sides."""

import pytest

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    FunctionSpace,
    PeriodicBC,
    RobinBC,
    UnitSquareMesh,
    solve,
)


def test_cooling_without_a_place_is_said_to_take_the_periodic_sides_too():
    V = FunctionSpace(UnitSquareMesh(2, 2), "P", 2)
    sides = PeriodicBC(V, "left", "right")
    with pytest.warns(AccuracyWarning, match="also acts on the periodic sides"):
        DiffusionEquation(V, source=1, bcs=[RobinBC(V, 1, 0), sides])
    slab = DiffusionEquation(V, source=1, bcs=[RobinBC(V, 1, 0, ["top", "bottom"]), sides])
    assert solve(slab)(0, 0.5) == pytest.approx(1 / 2 + 1 / 8)
