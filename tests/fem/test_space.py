from dataclasses import replace

import numpy as np
import pytest
import skfem
from sample_meshes import CELLS_AND_DEGREES, HIGHEST, bent_mesh, polynomial, unit_mesh
from skfem.models import laplace

from femnbvp._base.errors import InputError
from femnbvp._fem.space import space_of
from femnbvp._mesh.constructors import UnitIntervalMesh, UnitSquareMesh
from femnbvp._spaces import FunctionSpace


@pytest.mark.parametrize(("cell", "degree"), CELLS_AND_DEGREES)
def test_the_basis_holds_polynomials_and_their_gradients(cell, degree):
    V = FunctionSpace(unit_mesh(cell, 2), "P", degree)
    field = V.basis.interpolate(polynomial(V.basis.doflocs, degree))
    x = np.asarray(V.basis.global_coordinates())
    assert space_of(V).lagrange
    assert space_of(V).degree == degree
    assert V.basis.dx.sum() == pytest.approx(1)
    assert np.allclose(field, polynomial(x, degree), rtol=0, atol=1e-12)
    assert np.allclose(field.grad[0], degree * polynomial(x, degree - 1), rtol=0, atol=1e-11)


@pytest.mark.parametrize("degree", [3, 4])
def test_high_degrees_are_continuous_on_unsorted_curved_cells(degree):
    mesh = bent_mesh("tri", 3).with_boundaries({"left": lambda x: x[0] == 0})
    cells = mesh.t.copy()
    V = FunctionSpace(mesh, "P", degree)
    values = np.random.default_rng(0).normal(size=V.basis.N)
    one, other = (
        skfem.InteriorFacetBasis(V.mesh, V.basis.elem, side=side).interpolate(values)
        for side in (0, 1)
    )
    assert np.allclose(one, other, rtol=0, atol=1e-10)
    assert V.basis.dx.sum() == pytest.approx(1)
    assert (V.basis.doflocs[0, V.basis.get_dofs("left")] == 0).all()
    assert np.array_equal(mesh.t, cells)


def test_a_periodic_mesh_keeps_its_shape_at_degree_three():
    axis = np.linspace(0, 1, 4)
    V = FunctionSpace(skfem.MeshTri1DG.init_tensor(axis, axis, periodic=[0]), "P", 3)
    y = V.basis.doflocs[1]
    assert y**3 @ laplace.assemble(V.basis) @ y**3 == pytest.approx(9 / 5)


def test_one_plate_element_serves_several_meshes():
    element = skfem.ElementTriMorley()
    skfem.Basis(UnitSquareMesh(1, 1), element)
    V = FunctionSpace(unit_mesh("tri"), element)
    one = np.zeros(V.basis.N)
    one[V.basis.nodal_dofs] = 1
    assert np.allclose(V.basis.interpolate(one), 1)


@pytest.mark.parametrize(
    ("element", "nodal"),
    [
        (skfem.ElementTriP0(), True),
        (skfem.ElementTriCR(), True),
        (skfem.ElementDG(skfem.ElementTriP2()), True),
        (skfem.ElementTriMini(), False),
        (skfem.ElementTriArgyris(), False),
        (skfem.ElementTriRT1(), False),
        (skfem.ElementVector(skfem.ElementTriP1()), False),
        (skfem.ElementTriP1() * skfem.ElementTriP1(), False),
    ],
)
def test_dofs_are_those_of_scikit_fem(element, nodal):
    mesh = UnitSquareMesh(2, 3)
    V, theirs = FunctionSpace(mesh, element), skfem.Basis(mesh, element)
    assert V.mesh is mesh
    assert space_of(V).lagrange == nodal
    assert np.array_equal(V.basis.element_dofs, theirs.element_dofs)
    assert np.allclose(V.basis.doflocs, theirs.doflocs, equal_nan=True)


@pytest.mark.parametrize(
    ("arguments", "wording"),
    [
        (("P", 5), "degree on triangles must be a whole number from 1 to 4; got 5"),
        (("P",), "degree on triangles must be .* got None"),
        (("Hermite", 3), "element must be 'P' .* got 'Hermite'"),
        ((skfem.ElementTriP1,), r"write ElementTriP1\(\)"),
        ((skfem.ElementTriP1(), 2), "has its own degree"),
        ((skfem.ElementQuad1(),), "is for quadrilaterals and the mesh has triangles"),
    ],
)
def test_bad_elements_are_named(arguments, wording):
    with pytest.raises(InputError, match=wording):
        FunctionSpace(UnitSquareMesh(1, 1), *arguments)


def test_a_hierarchical_element_is_refused_where_it_is_not_continuous():
    mesh = skfem.MeshQuad.init_tensor([0, 1, 2], [0, 1])
    assert FunctionSpace(mesh, skfem.ElementQuadP(3)).basis.N == 28
    turned = np.column_stack([mesh.t[:, 0], np.roll(mesh.t[:, 1], 2)])
    with pytest.raises(InputError, match="not continuous on this mesh"):
        FunctionSpace(replace(mesh, t=turned), skfem.ElementQuadP(3))


SQUARE = np.array([[0.0, 1, 1, 0], [0, 0, 1, 1]])


@pytest.mark.parametrize(
    ("mesh", "wording"),
    [
        ("part.msh", "must be a scikit-fem mesh.* got 'part.msh'"),
        (skfem.MeshLine(np.array([0, np.nan, 1])), "must be finite.* point 1"),
        (skfem.MeshLine(np.array([0, 1, 0.5])), "overlaps .* Sort the points"),
        (skfem.MeshLine(np.array([0, 1, 1, 2.0])), r"flat.* cell 1 with vertices \[1.0, 1.0\]"),
        (skfem.MeshTri(SQUARE, [[0], [1], [3]]), "1 are unused; the first is point 2"),
        (skfem.MeshTri(SQUARE, [[1], [2], [4]]), "from 0 to 3; got numbers from 1 to 4"),
        (skfem.MeshTri(np.eye(3), [[0], [1], [2]]), r"points of shape \(2, n\)"),
        (skfem.MeshTri([[0, 0.1, 0.3], [0, 0.2, 0.6]], [[0], [1], [2]]), "flat or folded"),
        (skfem.MeshQuad(SQUARE, [[0], [1], [3], [2]]), "flat or folded"),
    ],
)
def test_bad_meshes_are_named(mesh, wording):
    with pytest.raises(InputError, match=wording):
        FunctionSpace(mesh, "P", 1)


@pytest.mark.parametrize("cell", HIGHEST)
def test_a_repeated_cell_is_an_overlap(cell):
    mesh = unit_mesh(cell)
    with pytest.raises(InputError, match="must not overlap"):
        FunctionSpace(replace(mesh, t=np.hstack([mesh.t, mesh.t[:, :1]])), "P", 1)


def test_a_point_moved_past_its_neighbours_is_an_overlap():
    mesh = UnitSquareMesh(4, 4)
    points = mesh.p.copy()
    points[:, 12] += [0.3, 0.02]
    with pytest.raises(InputError, match="must not overlap"):
        FunctionSpace(replace(mesh, doflocs=points), "P", 1)


def test_a_space_describes_itself():
    V = FunctionSpace(UnitIntervalMesh(1000), "P", 2)
    assert repr(V) == "<FunctionSpace: ElementLineP2 on 1,000 intervals, 2,001 dofs>"
