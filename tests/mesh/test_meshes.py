import numpy as np
import pytest
import skfem

from femnbvp import FunctionSpace, InputError
from femnbvp._mesh.constructors import (
    BoxMesh,
    IntervalMesh,
    RectangleMesh,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
)


def test_counts_are_cells():
    assert UnitIntervalMesh(5).nelements == 5
    assert UnitSquareMesh(2, 3).nelements == 12
    assert UnitCubeMesh(2, 3, 4).nelements == 144
    assert skfem.Basis(UnitCubeMesh(1, 1, 1), skfem.ElementTetP1()).dx.sum() == pytest.approx(1)


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1e9, 1), (0, 1e-12), (-3e12, 1e12)])
def test_sides_are_named_at_any_place_and_scale(offset, scale):
    p, q = offset + np.zeros(3), offset + scale * np.array([0.3, 0.7, 1.1])
    cases = [
        (IntervalMesh(3, p[0], q[0]), [("left", "right", 1)]),
        (RectangleMesh(p[:2], q[:2], 3, 1), [("left", "right", 1), ("bottom", "top", 3)]),
        (
            BoxMesh(p, q, 3, 1, 2),
            [("left", "right", 4), ("front", "back", 12), ("bottom", "top", 6)],
        ),
    ]
    for mesh, sides in cases:
        assert len(mesh.boundaries) == 2 * len(sides)
        for axis, (low, high, count) in enumerate(sides):
            for name, end in ((low, p[axis]), (high, q[axis])):
                assert len(mesh.boundaries[name]) == count
                assert (mesh.p[axis, mesh.facets[:, mesh.boundaries[name]]] == end).all()


def test_corners_may_come_in_any_order():
    assert np.array_equal(
        RectangleMesh([2, 0], [0, 1], 2, 2).p, UnitSquareMesh(2, 2).p * [[2], [1]]
    )


@pytest.mark.parametrize(
    ("make", "wording"),
    [
        (lambda: UnitIntervalMesh(0), "n must be a whole number of at least 1; got 0"),
        (lambda: UnitSquareMesh(4, 2.5), "ny must be a whole number"),
        (lambda: IntervalMesh(4, 1, 1), "must differ in every coordinate; both have x = 1"),
        (lambda: IntervalMesh(4, 0, np.nan), "b is NaN"),
        (lambda: IntervalMesh(100, 1e16, 1e16 + 4), "cannot tell 100 cells apart"),
        (lambda: RectangleMesh((0, 0, 0), (1, 1), 2, 2), "p must be a point with 2 coordinates"),
        (lambda: UnitCubeMesh(1000, 1000, 1000), "at most 100,000,000 cells"),
    ],
)
def test_bad_arguments_are_named(make, wording):
    with pytest.raises(InputError, match=wording):
        make()


def test_a_mesh_that_is_changed_in_place_is_checked_again():
    mesh = UnitSquareMesh(4, 4)
    FunctionSpace(mesh, "P", 1)
    mesh.p[0, 12] += 0.3
    with pytest.raises(InputError, match="must not overlap"):
        FunctionSpace(mesh, "P", 1)
