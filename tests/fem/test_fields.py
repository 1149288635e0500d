"""Products, vectors, discontinuous spaces and numbers for the whole body."""

import numpy as np
import pytest
import skfem

from femnbvp import (
    FunctionSpace,
    InputError,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    interpolate,
)
from femnbvp._fem.assembly import mass_matrix
from femnbvp._fem.space import space_of

MESHES = {
    "line": lambda: UnitIntervalMesh(4),
    "triangles": lambda: UnitSquareMesh(2, 2),
    "quadrilaterals": lambda: skfem.MeshQuad().refined(),
    "tetrahedra": lambda: UnitCubeMesh(2, 1, 1),
    "hexahedra": lambda: skfem.MeshHex().refined(),
}


def middle(x):
    return np.isclose(x[0], 0.5)


@pytest.mark.parametrize("cut", [None, middle])
@pytest.mark.parametrize("kind", MESHES)
def test_each_field_of_a_product_has_its_own_dofs(kind, cut):
    mesh = MESHES[kind]()
    V = VectorFunctionSpace(mesh, "P", 2, dim=2, cut=cut)
    W = (
        V
        * FunctionSpace(mesh, "R", 0)
        * (FunctionSpace(mesh, "DG", 1) * FunctionSpace(mesh, "DG", 0))
    )
    values = [lambda x: x[0] ** 2, 3, lambda x: x[0] ** 2, lambda x: 1 - x[0], 7]
    w = interpolate(values, W)
    assert w(*[0.3] * mesh.dim()) == pytest.approx([0.09, 3, 1 / 3, 0.7, 7])

    fields = space_of(W).fields
    assert [field.shape for field in fields] == [(2,), (), (), ()]
    assert [list(field.components) for field in fields] == [[0, 1], [2], [3], [4]]
    assert sorted(np.concatenate([field.dofs for field in fields])) == list(range(len(w.values)))
    assert w.values[fields[0].dofs] == pytest.approx(interpolate(values[:2], V).values)
    assert w.values[fields[0].sub(1).dofs] == pytest.approx(3)
    assert mass_matrix(space_of(W)).diagonal()[fields[1].dofs] == pytest.approx([1])


def test_a_product_takes_the_cut_to_the_mesh_that_its_cubic_field_needs():
    mesh = UnitSquareMesh(2, 2)
    mesh = skfem.MeshTri(mesh.p, mesh.t[[2, 0, 1]], sort_t=False)
    mesh = mesh.with_subdomains({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})
    V, Q = (FunctionSpace(mesh, "P", p, cut=middle, axisymmetric=True) for p in (1, 3))
    W = V * Q * FunctionSpace(mesh, "R", 0)
    w = interpolate([{"a": 1, "b": 2}, lambda x: x[1] ** 3, lambda x: x[0]], W)
    assert w([0.49, 0.51], 0.3) == pytest.approx(np.array([[1, 2], [0.027] * 2, [2 / 3] * 2]))


def test_constants_on_prisms():
    mesh = skfem.MeshTri() * skfem.MeshLine()
    W = FunctionSpace(mesh, "DG", 0) * FunctionSpace(mesh, "R", 0)
    assert mass_matrix(space_of(W)).sum() == pytest.approx(2)


def test_refusals():
    mesh = UnitSquareMesh(2, 2)
    V = FunctionSpace(mesh, "P", 1)
    refusals = {
        "share one mesh": lambda: V * FunctionSpace(UnitSquareMesh(3, 2), "P", 1),
        "same cut": lambda: V * FunctionSpace(mesh, "P", 1, cut=middle),
        "all be axisymmetric": lambda: V * FunctionSpace(mesh, "P", 1, axisymmetric=True),
        "of degree 0": lambda: FunctionSpace(mesh, "R", 1),
        "dim must": lambda: VectorFunctionSpace(mesh, "P", 1, dim=0),
        "Leave sub out": lambda: V.sub(0),
        "index of sub": lambda: (V * V).sub(2),
    }
    for message, call in refusals.items():
        with pytest.raises(InputError, match=message):
            call()
