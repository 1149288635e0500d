"""Nested dissection: a true dissection, about as sparse as minimum degree or else not used."""

import numpy as np
import pytest
import skfem
from pencils import cube, distance, noise
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu, spsolve
from scipy.spatial import Delaunay

from femnbvp import (
    ContactBC,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InitialValue,
    PeriodicBC,
    UnitSquareMesh,
    solve,
)
from femnbvp._linalg import fronts, make_pencil, ordering
from femnbvp._linalg.backends import choice
from femnbvp._linalg.backends.base import estimate_cost
from femnbvp._linalg.backends.multifrontal import Multifrontal
from femnbvp._linalg.backends.superlu import SuperLU
from femnbvp._linalg.dissection import MeshTopology, depth_of, dissect, postorder
from femnbvp._linalg.matrices import on_one_pattern


def mapped(cells, mapping):
    mesh = skfem.MeshTri.init_tensor(*(np.linspace(0, 1, n + 1) for n in cells))
    return skfem.MeshTri(np.array(mapping(*mesh.p)), mesh.t)


def scattered(count):
    points = np.random.default_rng(0).normal(size=(count, 2)) ** 3
    return skfem.MeshTri(points.T.copy(), Delaunay(points).simplices.T.copy())


def two_bodies():
    one = mapped((20, 20), lambda x, y: (x, y))
    return skfem.MeshTri(np.hstack([one.p, one.p + 2]), np.hstack([one.t, one.t + one.nvertices]))


MESHES = {
    "L-shape": lambda: skfem.MeshTri.init_lshaped().refined(4),
    "stretched and turned": lambda: mapped((30, 30), lambda x, y: (x + 3e-4 * y, x + 1e-3 * y)),
    "boundary layer": lambda: mapped(
        (50, 20), lambda x, y: (1 + y**5 + y / 1e3) * np.array([np.cos(5 * x), np.sin(5 * x)])
    ),
    "far away": lambda: mapped((30, 30), lambda x, y: (1e9 + x**3, y)),
    "two bodies": two_bodies,
}


def pattern_and_cells(mesh, element):
    dofs = skfem.assembly.Dofs(mesh, element).element_dofs
    cells = np.broadcast_to(np.arange(mesh.nelements), dofs.shape)
    incidence = sparse.csr_matrix((np.ones(dofs.size), (dofs.ravel(), cells.ravel())))
    pattern = incidence @ incidence.T + sparse.identity(dofs.max() + 1)
    return pattern.sorted_indices(), MeshTopology(mesh.p, mesh.t, dofs)


def fill(pattern, name):
    return splu(pattern.tocsc(), name, **ordering.ON_THE_DIAGONAL).nnz


@pytest.mark.slow
@pytest.mark.parametrize("name", MESHES)
def test_separators_separate_and_fill_like_minimum_degree(name):
    pattern, cells = pattern_and_cells(MESHES[name](), skfem.ElementTriP2())
    order = postorder(dissect(cells, pattern, ordering.LEAF_SIZE))
    assert fill(pattern[order][:, order], "NATURAL") < 1.25 * fill(pattern, "MMD_AT_PLUS_A")

    far = sparse.random(*pattern.shape, 1e-5, "csr", random_state=0)  # as a contact couples
    coupled = (pattern + far + far.T).tocoo()
    parts = dissect(cells, coupled.tocsr(), ordering.LEAF_SIZE)
    deep, high = np.sort([parts[coupled.row], parts[coupled.col]], axis=0)[::-1]
    assert np.array_equal(deep >> (depth_of(deep) - depth_of(high)), high)


def test_minimum_degree_stays_where_it_fills_less():
    pattern, cells = pattern_and_cells(scattered(4000), skfem.ElementTriP1())
    order = postorder(dissect(cells, pattern, ordering.LEAF_SIZE))
    assert fill(pattern[order][:, order], "NATURAL") > 1.3 * fill(pattern, "MMD_AT_PLUS_A")
    assert ordering.nested_dissection(pattern, cells, np.inf) is None


@pytest.mark.slow
def test_a_solid_is_dissected_from_its_matrix_alone():
    mass, stiffness = cube(19)
    block = noise(1, mass.shape[0])
    with make_pencil(mass, stiffness, "superlu") as pencil:
        matrices, found = pencil.backend.matrices, pencil.solve([5.0], [block])[0]
    assert fill(matrices.stiffness, "NATURAL") < 0.9 * fill(stiffness, "MMD_AT_PLUS_A")
    assert distance(found, spsolve(stiffness + 5 * mass, block[0])) < 1e-11


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize(("call", "most"), [(0, 2**20), (1e9, 2**20), (2e4, 2**10)])
def test_one_multifrontal_solve_is_exact_in_any_batches(monkeypatch, name, call, most):
    monkeypatch.setattr(fronts, "CALL_ENTRIES", call)
    monkeypatch.setattr(fronts, "BATCH_ENTRIES", most)
    pattern, cells = pattern_and_cells(MESHES[name](), skfem.ElementTriP1())
    edges = sparse.triu(pattern + sparse.random(*pattern.shape, 1e-5, random_state=0), 1)
    edges.data = 10 ** (2 * noise(edges.nnz))
    stiffness = laplacian(edges + edges.T).tocsr()
    given = on_one_pattern(sparse.identity(pattern.shape[0]), stiffness, True)
    parts = dissect(cells, given.stiffness, ordering.LEAF_SIZE)
    matrices = given.renumbered(postorder(parts), True)
    tree = fronts.assembly_tree(matrices.stiffness, parts[postorder(parts)])
    backend = Multifrontal(SuperLU(matrices, estimate_cost(matrices, 30, 2)), tree)
    for shift, count in (1e-3, 1), (2j, 3):
        loads = noise(count, matrices.size, dtype=type(shift))
        found = backend.factor(shift)(loads, 0.0)
        residuals = (loads - found @ matrices.shifted(shift)) / matrices.row_sizes(shift)
        assert np.abs(residuals).max() < 1e-13 * np.abs(found).max()


@pytest.mark.parametrize(
    ("solver", "velocity"), [("superlu", [1, 0]), (None, [1, 0]), (None, None)]
)
def test_a_cut_and_periodic_body_gives_the_same_in_either_order(monkeypatch, solver, velocity):
    def solved():
        V = FunctionSpace(UnitSquareMesh(12, 12), "P", 2, cut=lambda x: np.isclose(x[1], 0.5))
        bcs = [
            DirichletBC(V, 0, "bottom"),
            PeriodicBC(V, "left", "right"),
            ContactBC(V, 3.0, lambda x: np.isclose(x[1], 0.5)),
        ]
        body = DiffusionEquation(V, source=lambda x: x[0], velocity=velocity, bcs=bcs)
        return solve(body, InitialValue(0), 0.1, linear_solver=solver).values([0.01, 0.1])

    def recorded(*arguments):
        parts.append(ordering.nested_dissection(*arguments))
        return parts[-1]

    plain, parts = solved(), []
    monkeypatch.setattr(choice, "LEAST_OPERATIONS", 0)
    monkeypatch.setattr(choice, "FRONTAL_OPERATIONS", 0)
    monkeypatch.setattr(choice, "QUICK_SECONDS", 0)
    monkeypatch.setattr(choice, "nested_dissection", recorded)
    monkeypatch.setattr(ordering, "TRIAL_EXCESS", 2)
    assert distance(solved(), plain) < 1e-8
    assert parts[0].min() == 1 < parts[0].max()
