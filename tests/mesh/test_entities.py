"""Facets and edges get scikit-fem's numbers, on which the order of the dofs rests."""

import numpy as np
import pytest
import skfem
from skfem.assembly import Dofs

from femnbvp import FunctionSpace
from femnbvp._mesh.sides import build_entities

KINDS = [skfem.MeshLine, skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex]


def shuffled(kind):
    mesh = kind().refined(2)
    order = np.random.default_rng(0).permutation(mesh.nvertices)
    return type(mesh)(mesh.p[:, np.argsort(order)], order[mesh.t])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sort", [True, False])
def test_entities_are_those_of_scikit_fem(kind, sort):
    mesh = shuffled(kind)
    for corners in mesh.refdom.facets, mesh.refdom.edges:
        ours, theirs = (f(mesh.t, corners, sort) for f in (build_entities, mesh.build_entities))
        assert all(map(np.array_equal, ours, theirs))


@pytest.mark.parametrize("kind", KINDS)
def test_dofs_are_those_of_scikit_fem_and_the_mesh_keeps_its_methods(kind):
    V = FunctionSpace(shuffled(kind), "P", 2)
    assert np.array_equal(V.basis.element_dofs, Dofs(shuffled(kind), V.basis.elem).element_dofs)
    assert "build_entities" not in vars(V.mesh)
