"""What a predicate selects, measured by its length or area."""

import numpy as np
import pytest
import skfem
import sympy as sp

from femnbvp import (
    AccuracyWarning,
    BoxMesh,
    FunctionSpace,
    IntervalMesh,
    RectangleMesh,
    UnitSquareMesh,
)
from femnbvp._coefficients.regions import select_facets
from femnbvp._fem.facets import Surface
from femnbvp._fem.space import space_of

x, y = sp.symbols("x y")
close = np.isclose


def measure(mesh, where):
    space = space_of(FunctionSpace(mesh, "P", 1))
    return Surface(space, select_facets(space, where, interior="fallback")).weights.sum()


@pytest.mark.parametrize(
    ("where", "length"),
    [
        ((y >= 1) & (x >= 0.3) & (x <= 0.7), 0.4),
        ((y >= 1) & (x > 0.5) & (x < 0.6), 0.1),
        (lambda p: (p[1] == 1) & (abs(p[0] - 0.5) <= 0.2), 0.4),
        (lambda p: p[0] == 0.3, 1),  # inside, where the nodes are at 0.30000000000000004
        (lambda p: p[1] < 1, 3),
        (lambda p: (p[1] == 0) & ((p[0] <= 0.4) | (p[0] >= 0.5)), 0.9),
        (lambda p: close(np.maximum(abs(p[0] - 0.5), abs(p[1] - 0.5)), 0.2), 1.6),
    ],
)
def test_the_ends_of_a_patch_are_its_own(where, length):
    assert measure(UnitSquareMesh(10, 10), where) == pytest.approx(length)


def test_a_side_that_misses_its_place_by_rounding():
    assert measure(RectangleMesh((0, 0), (1, 0.7 - 0.4), 3, 3), y >= 0.3) == pytest.approx(1)


@pytest.mark.parametrize(("start", "size"), [(4e6, 100), (-4e6, 1), (0, 2e-8), (1, 1e-5)])
def test_isclose_takes_one_side_at_any_place_and_size(start, size):
    mesh = RectangleMesh((start, start), (start + size, start + size), 20, 20)
    assert measure(mesh, lambda p: close(p[1], start + size)) == pytest.approx(size, rel=1e-6)
    assert measure(
        IntervalMesh(50, start, start + size), lambda p: close(p[0], start)
    ) == pytest.approx(1)


def test_a_tolerance_that_is_given_is_kept():
    mesh = RectangleMesh((4e6, 4e6), (4e6 + 100, 4e6 + 100), 20, 20)
    assert measure(mesh, lambda p: close(p[1], 4e6, rtol=0, atol=10)) == pytest.approx(120)


def test_facets_between_two_faces_are_left_out():
    strip = RectangleMesh((0, 0), (1, 0.1), 10, 1)
    assert measure(strip, lambda p: close(p[1], 0) | close(p[1], 0.1)) == pytest.approx(2)
    box = BoxMesh((0, 0, 0), (1, 1, 1), 3, 3, 3)
    for a, b in (0, 0), (0, 1):
        assert measure(box, lambda p, a=a, b=b: close(p[0], a) | close(p[1], b)) == pytest.approx(2)


def test_chords_belong_to_their_curve():
    disc = skfem.MeshTri.init_circle(1)
    rim = 16 * np.sin(np.pi / 8)
    assert measure(disc, lambda p: close(np.hypot(p[0], p[1]), 1)) == pytest.approx(rim)
    coin = disc * skfem.MeshLine(np.array([0, 0.1]))

    def all_over(p):
        return close(np.hypot(p[0], p[1]), 1) | close(p[2], 0) | close(p[2], 0.1)

    assert measure(coin, all_over) == pytest.approx(measure(coin, None))


def test_a_curve_that_is_left_to_rounding_is_pointed_out():
    with pytest.warns(AccuracyWarning, match="by rounding alone.*np.isclose"):
        measure(skfem.MeshTri.init_circle(4), x**2 + y**2 >= 1)
