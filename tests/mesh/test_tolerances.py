"""Each geometric tolerance admits rounding, and refuses a distance that a user could mean."""

import numpy as np
import pytest
import skfem

from femnbvp import FunctionSpace, InputError, UnitSquareMesh, interpolate
from femnbvp._io.read.build import spanned_axes
from femnbvp._mesh.periodic import congruence
from femnbvp._mesh.seams import open_seam
from femnbvp._mesh.sides import sides_of


def test_a_point_just_outside_a_cell_is_on_its_boundary():
    w = interpolate(lambda x: x[0], FunctionSpace(UnitSquareMesh(1, 1), "P", 1))
    assert w(1 + 2e-7, 0.5) == pytest.approx(1, abs=1e-12)
    with pytest.raises(InputError, match="outside the mesh"):
        w(1 + 5e-6, 0.5)


def test_a_mesh_may_miss_the_axis_slightly():
    def space(offset):
        return FunctionSpace(
            UnitSquareMesh(2, 2).translated((offset, 0)), "P", 1, axisymmetric=True
        )

    assert interpolate(1, space(-2e-10)).integral() == pytest.approx(np.pi)
    with pytest.raises(InputError, match="cannot be negative"):
        space(-5e-9)


def test_a_file_is_flat_within_the_rounding_of_single_precision():
    def square(height):
        return np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, height]])

    assert spanned_axes(square(2e-7), 2).tolist() == [0, 1]
    with pytest.raises(InputError, match="curved surface"):
        spanned_axes(square(2e-5), 2)


@pytest.mark.parametrize(("gap", "vertices"), [(2e-5, 6), (5e-4, 8)])
def test_a_join_merges_only_vertices_that_nearly_coincide(gap, vertices):
    joined = UnitSquareMesh(1, 1) + skfem.MeshTri().translated((1 + gap, 0))
    assert joined.nvertices == vertices


@pytest.mark.parametrize(("shift", "match"), [(2e-3, True), (5e-2, False)])
def test_periodic_sides_match_within_a_small_share_of_an_edge(shift, match):
    mesh = UnitSquareMesh(4, 4)
    left, right = (sides_of(mesh, mesh.boundaries[name]) for name in ("left", "right"))
    middle_of_right = (mesh.p == [[1], [0.5]]).all(axis=0)
    mesh.doflocs[1, middle_of_right] += shift / 4
    assert (congruence(mesh, left, right) is not None) == match


@pytest.mark.parametrize(("gap", "touch"), [(1e-6, True), (5e-5, False)])
def test_bodies_touch_across_a_gap_that_rounding_could_leave(gap, touch):
    square = skfem.MeshTri()
    points = np.hstack([square.p, square.p + np.array([[1 + gap], [0]])])
    mesh = skfem.MeshTri(points, np.hstack([square.t, square.t + 4]))
    assert (open_seam(mesh) is not None) == touch
