"""The faults of scikit-fem that the package works around.

Each test shows one fault beside the package's right answer. When a new scikit-fem fails the first
half of a test, the workaround that its docstring names can go.
"""

import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import skfem
from skfem.io.meshio import to_meshio
from skfem.quadrature import get_quadrature
from skfem.refdom import RefWedge

from femnbvp import FunctionSpace, UnitSquareMesh
from femnbvp._fem.elements import repaired
from femnbvp._mesh.group_methods import with_group_methods
from femnbvp._mesh.quadrature import rule


def error_of_morley_basis(mesh, element):
    """The functions of the vertex dofs sum to 1, which has no normal derivative."""
    basis = skfem.Basis(mesh, element)
    dofs = np.zeros(basis.N)
    dofs[basis.nodal_dofs] = 1
    vertices = skfem.Basis(mesh, element, quadrature=(mesh.refdom.p, np.ones(3)))
    first_function = np.asarray(vertices.basis[0][0])
    return max(
        np.abs(np.asarray(basis.interpolate(dofs)) - 1).max(),
        np.abs(first_function - [1, 0, 0]).max(),
    )


def test_the_writers_refuse_a_subclass_of_a_mesh():
    """`EqualToPlainClass`."""

    class Subclass(skfem.MeshTri1):
        pass

    with pytest.raises(KeyError):
        to_meshio(Subclass())
    assert len(to_meshio(with_group_methods(skfem.MeshTri1())).points) == 4


def test_the_hierarchical_line_element_returns_its_last_values():
    """`ElementLinePp`."""

    def second_value(element):
        element.lbasis(np.array([[0.25]]), 1)
        return element.lbasis(np.array([[0.75]]), 1)[0]

    assert second_value(skfem.ElementLinePp(3)) == pytest.approx([0.25])
    assert second_value(repaired(skfem.ElementLinePp(3))) == pytest.approx([0.75])


def test_a_global_element_loses_digits_far_from_the_origin():
    """`_Centred`."""
    mesh = skfem.MeshTri().refined(2).translated((1e5 + 0.1, 1e5 + 0.3))
    assert error_of_morley_basis(mesh, skfem.ElementTriMorley()) > 1e-6
    assert error_of_morley_basis(mesh, repaired(skfem.ElementTriMorley())) < 1e-8


def test_a_global_element_keeps_the_basis_of_its_first_mesh():
    """The reset of the cache in `mend_element`."""
    element = skfem.ElementTriMorley()
    skfem.Basis(skfem.MeshTri(), element)
    other = skfem.MeshTri().scaled(3.0).translated((1, 2))
    assert error_of_morley_basis(other, element) > 0.1
    assert error_of_morley_basis(other, repaired(element)) < 1e-12


def test_cubic_triangles_are_discontinuous_unless_their_vertices_ascend():
    """`with_matching_edges`."""
    square = skfem.MeshTri()
    cells = square.t.copy()
    cells[:, 1] = cells[::-1, 1]
    mesh = skfem.MeshTri1(square.p, cells, sort_t=False)

    def largest_jump(mesh):
        sides = [skfem.InteriorFacetBasis(mesh, skfem.ElementTriP3(), side=i) for i in (0, 1)]
        one, other = (np.asarray(side.interpolate(np.arange(side.N))) for side in sides)
        return np.abs(one - other).max()

    assert largest_jump(mesh) > 0.1
    assert largest_jump(FunctionSpace(mesh, "P", 3).mesh) < 1e-12


def test_the_rule_on_prisms_is_wrong():
    """The choice of rule in `Space.quadrature`. The integral of z² over the prism is 1/6."""

    def integral(X, weights):
        return weights @ X[2] ** 2

    assert integral(*get_quadrature(RefWedge, 4)) != pytest.approx(1 / 6)
    assert integral(*rule(RefWedge, 4)) == pytest.approx(1 / 6)


def test_refinement_drops_the_boundaries_of_tetrahedra():
    """The method `refined` of `with_group_methods`."""
    mesh = skfem.MeshTet().with_boundaries({"left": lambda x: x[0] == 0})
    assert not mesh.refined().boundaries
    assert len(with_group_methods(mesh).refined().boundaries["left"]) == 8


def test_a_space_leaves_one_record_of_its_own_on_a_mesh():
    mesh = skfem.MeshTet().refined()
    FunctionSpace(mesh, "P", 2)
    untouched = skfem.MeshTet().refined()
    skfem.Basis(untouched, skfem.ElementTetP2())
    scikit_fem_names = {*vars(untouched), "_facets", "_t2f", "_f2t", "_dofs"}
    assert set(vars(mesh)) - scikit_fem_names == {"_femnbvp_notes"}


def test_threads_may_make_spaces_on_one_mesh():
    plain = UnitSquareMesh(12, 12)
    mesh = skfem.MeshTri1(plain.p, plain.t)
    expected = skfem.Basis(copy.deepcopy(mesh), skfem.ElementTriP2()).element_dofs
    with ThreadPoolExecutor(4) as pool:
        spaces = list(pool.map(lambda _: FunctionSpace(mesh, "P", 2), range(8)))
    assert all(np.array_equal(V.basis.element_dofs, expected) for V in spaces)
