import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import skfem
from sample_meshes import (
    CELLS_AND_DEGREES,
    CURVED,
    HIGHEST,
    bend,
    bent_mesh,
    polynomial,
    unit_mesh,
    unit_points,
)

from femnbvp._base.errors import InputError
from femnbvp._fem.space import space_of
from femnbvp._mesh.constructors import IntervalMesh, RectangleMesh, UnitIntervalMesh, UnitSquareMesh
from femnbvp._mesh.locate import BoxTree
from femnbvp._results.function import Function
from femnbvp._spaces import FunctionSpace


def nodal(mesh, degree, field):
    V = FunctionSpace(mesh, "P", degree)
    return Function(V, field(space_of(V).doflocs))


def check_against_quadrature(V):
    """Rough values, evaluated at the quadrature points, are those that scikit-fem has there."""
    values = np.random.default_rng(0).normal(size=V.basis.N)
    x = np.asarray(V.basis.global_coordinates())
    fields = V.basis.interpolate(values)
    fields = fields if isinstance(fields, tuple) else (fields,)
    expected = np.concatenate([np.reshape(np.asarray(f), (-1, *x.shape[1:])) for f in fields])
    found = Function(V, values)(*x)
    assert found.shape == (expected.shape if len(expected) > 1 else x.shape[1:])
    assert np.allclose(found, expected, rtol=0, atol=1e-9 * abs(expected).max())


@pytest.mark.parametrize(("cell", "degree"), CELLS_AND_DEGREES)
def test_polynomials_are_exact_inside_and_on_the_boundary(cell, degree):
    w = nodal(unit_mesh(cell), degree, lambda x: polynomial(x, degree))
    x = unit_points(w.space.mesh.dim())
    assert np.allclose(w(*x), polynomial(x, degree), rtol=0, atol=1e-12)


@pytest.mark.parametrize("cell", CURVED)
def test_points_in_curved_cells(cell):
    w = nodal(bent_mesh(cell), 2, lambda x: polynomial(x, 1))
    x = bend(unit_points(w.space.mesh.dim()))
    assert np.allclose(w(*x), polynomial(x, 1), rtol=0, atol=1e-12)
    # Within the straight cell, but under the curved side.
    with pytest.raises(InputError, match="outside the mesh"):
        w(*[0.25, 0.14, 0.5][: len(x)])
    check_against_quadrature(FunctionSpace(bent_mesh(cell), "P", 1))


def test_the_true_circle_counts_as_the_boundary_of_a_curved_mesh():
    w = nodal(skfem.MeshTri2.init_circle(2), 2, lambda x: 1 - x[0] ** 2 - x[1] ** 2)
    angles = np.linspace(0, 7, 100)
    assert abs(w(np.cos(angles), np.sin(angles))).max() < 1e-12
    with pytest.raises(InputError, match="100 of 100 points are outside"):
        w(1.01 * np.cos(angles), 1.01 * np.sin(angles))


@pytest.mark.parametrize("cell", HIGHEST)
@pytest.mark.parametrize(
    ("offset", "scales"),
    [(1e8, [1, 1, 1]), (0, [1e-12] * 3), (1e12, [1e12] * 3), (0, [1, 1e-9, 1e6])],
)
def test_any_place_and_scale(cell, offset, scales):
    mesh = unit_mesh(cell)
    scales = np.array(scales)[: mesh.dim(), None]
    V = FunctionSpace(replace(mesh, doflocs=offset + scales * mesh.p), "P", 1)
    w, x = Function(V, polynomial(mesh.p, 1)), unit_points(mesh.dim())
    assert np.allclose(w(*offset + scales * x), polynomial(x, 1), rtol=0, atol=1e-7)
    with pytest.raises(InputError, match="outside"):
        w(*offset + scales * np.full_like(scales, 1.0001, dtype=float))


def boundary_layer(kind, n):
    """Cells along an arc that are up to a million times longer than thick."""
    mesh = kind.init_tensor(np.linspace(0, 5, n), 1 + 1e-3 * np.linspace(0, 1, n) ** 2)
    angle, radius = mesh.p
    return replace(mesh, doflocs=radius * np.array([np.cos(angle), np.sin(angle)]))


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad])
def test_a_graded_boundary_layer(kind):
    V = FunctionSpace(boundary_layer(kind, 20), "P", 1)
    values = np.random.default_rng(0).normal(size=V.basis.N)
    x = np.asarray(V.basis.global_coordinates())
    assert np.allclose(Function(V, values)(*x), V.basis.interpolate(values), rtol=0, atol=1e-8)
    assert np.allclose(Function(V, values)(*V.mesh.p), values, rtol=0, atol=1e-8)


@pytest.mark.parametrize("n", [30, 120])
def test_each_point_tries_few_cells_however_thin_they_are(n):
    axis = np.linspace(0, 1, n)
    for mesh in boundary_layer(skfem.MeshTri, n), skfem.MeshTri.init_tensor(axis**5, 1e-6 * axis):
        vertices = mesh.p[:, mesh.t]
        centres = vertices.mean(axis=1)
        batches = BoxTree(vertices, np.zeros(mesh.nelements)).search(centres, 0 * centres)
        points, cells = np.hstack(list(batches))
        assert (points == cells).sum() == mesh.nelements
        assert len(cells) < 4 * mesh.nelements


def test_memory_does_not_grow_as_points_times_cells():
    w = nodal(UnitSquareMesh(160, 160), 1, lambda x: x[0])
    x = unit_points(2, 50_000)
    tracemalloc.start()
    found = w(*x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.allclose(found, x[0])
    assert peak < 1000 * len(found)


P1, P2 = skfem.ElementTriP1(), skfem.ElementTriP2()


@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("line", skfem.ElementLineHermite()),
        ("line", skfem.ElementLinePp(5)),
        ("line", skfem.ElementLineP2() * skfem.ElementLineP1()),
        ("tri", skfem.ElementTriMorley()),
        ("tri", skfem.ElementTriArgyris()),
        ("tri", skfem.ElementTriP0()),
        ("tri", skfem.ElementTriRT1()),
        ("tri", skfem.ElementTriN1()),
        ("tri", skfem.ElementTriHHJ1()),
        ("tri", skfem.ElementVector(P2)),
        ("tri", skfem.ElementVector(skfem.ElementVector(P1))),
        ("tri", skfem.ElementVector(P2) * skfem.ElementDG(P1)),
        ("quad", skfem.ElementQuadS2()),
        ("quad", skfem.ElementQuadRT1()),
        ("tet", skfem.ElementVector(skfem.ElementTetP1())),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_any_element(cell, element):
    check_against_quadrature(FunctionSpace(unit_mesh(cell, 2), element))


def test_a_hermite_cubic_is_exact_far_from_the_origin():
    V = FunctionSpace(IntervalMesh(64, 1e5, 1e5 + 1), skfem.ElementLineHermite())
    s, x = V.mesh.p[0] - 1e5, np.linspace(0, 1, 37)
    w = Function(V, np.column_stack([s**3, 3 * s**2]).ravel())
    assert np.allclose(w(1e5 + x), x**3, rtol=0, atol=1e-9)


@pytest.mark.parametrize("element", [skfem.ElementTriArgyris(), skfem.ElementTriMorley()])
def test_a_plate_element_is_exact_far_from_the_origin(element):
    V = FunctionSpace(RectangleMesh((1e3, 1e3), (1e3 + 1, 1e3 + 1), 4, 4), element)
    w = Function(V, V.basis.project(lambda x: polynomial(x - 1e3, 2)))
    x = unit_points(2)
    assert np.allclose(w(*1e3 + x), polynomial(x, 2), rtol=0, atol=1e-9)


def test_shapes_and_types_of_points():
    w = nodal(RectangleMesh((0, 0), (2, 0.1), 1, 1), 1, lambda x: x[0] + 1j * x[1])
    assert isinstance(w(1, 0), complex)
    assert np.allclose(w([0, 1, 2], 0), [0, 1, 2])
    assert np.allclose(w([[0], [2]], [0, 0.1]), [[0, 0.1j], [2, 2 + 0.1j]])
    assert w([], []).shape == (0,)
    far = nodal(IntervalMesh(1000, 1000, 1000.7), 1, lambda x: x[0])
    assert far(np.float32(1000.7)) == pytest.approx(1000.7)


def test_points_outside_are_named():
    w = nodal(skfem.MeshTri.init_lshaped(), 1, lambda x: x[0])
    with pytest.raises(InputError) as error:
        w([0, 0.5, -0.5, 1e300], [0, 0.25, 0, 0])
    assert str(error.value).startswith(
        "2 of 4 points are outside the mesh: (0.5, 0.25) at index 1, (1e+300, 0.0) at index 3. "
        "The mesh lies within [-1, 1] × [-1, 1]."
    )


@pytest.mark.parametrize(
    ("coordinates", "wording"),
    [
        (([0.5, 0.5],), r"given as \(x, y\).* got 1"),
        (([0, 1], [0, 1, 0]), r"broadcast together; got \(2,\), \(3,\)"),
        ((0, [0, np.nan]), r"y\[1\] is NaN"),
        (("0.5", 0), "x must hold numbers"),
    ],
)
def test_bad_points_are_named(coordinates, wording):
    with pytest.raises(InputError, match=wording):
        nodal(UnitSquareMesh(1, 1), 1, lambda x: x[0])(*coordinates)


def test_values_are_copied_checked_and_may_be_changed():
    V, given = FunctionSpace(UnitIntervalMesh(2), "P", 1), np.array([0, 1, 4])
    w = Function(V, given)
    w.values[1] = 0.5
    assert w(0.25) == 0.25
    assert given[1] == 1
    assert pickle.loads(pickle.dumps(w))(1) == 4
    with pytest.raises(InputError, match=r"shape \(3,\).* got shape \(2,\)"):
        w.values = [1, 2]
    with pytest.raises(InputError, match=r"use interpolate\(value, V\)"):
        Function(V, np.sin)
    with pytest.raises(InputError, match="V must be a FunctionSpace"):
        Function(V.mesh, given)
