from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import skfem
import sympy
from sample_meshes import CURVED, HIGHEST, bend, bent_mesh, group_measures, unit_mesh, with_groups

from femnbvp import (
    BoxMesh,
    FunctionSpace,
    InputError,
    RectangleMesh,
    UnitCubeMesh,
    UnitSquareMesh,
    refine,
)
from femnbvp._mesh.groups import find_group, numbered_name

SIMPLICES = ["line", "tri", "tet"]


def nearest(mesh, point, count=2):
    centres = mesh.p[:, mesh.t].mean(axis=1)
    return np.argsort(np.linalg.norm(centres.T - np.array(point)[: mesh.dim()], axis=1))[:count]


def volumes(mesh):
    return skfem.Basis(mesh, mesh.elem()).dx.sum(axis=1)


def assert_same_body(coarse, fine):
    """The measure of the exterior would grow with a hanging node."""
    assert group_measures(fine) == pytest.approx(group_measures(coarse), rel=1e-6)
    assert np.array_equal(fine.p[:, : coarse.nvertices], coarse.p[:, : coarse.nvertices])
    FunctionSpace(fine, "P", 1)


@pytest.mark.parametrize("cell", HIGHEST)
def test_uniform_refinement_keeps_every_group(cell):
    mesh = with_groups(unit_mesh(cell, 2))
    fine = refine(mesh)
    assert fine.nelements == mesh.nelements * 2 ** mesh.dim()
    assert_same_body(mesh, fine)


@pytest.mark.parametrize("cell", SIMPLICES)
def test_local_refinement_keeps_every_group(cell):
    fine = mesh = with_groups(unit_mesh(cell, 3))
    rng = np.random.default_rng(0)
    for _ in range(3):
        fine = refine(fine, rng.integers(fine.nelements, size=3))
    assert mesh.nelements < fine.nelements
    assert_same_body(mesh, fine)


@pytest.mark.parametrize(
    ("cell", "cells"), [*((cell, None) for cell in CURVED), ("tri", [0, 3]), ("tet", [0, 3])]
)
def test_curved_cells_keep_their_shape(cell, cells):
    mesh = with_groups(bent_mesh(cell))
    fine = refine(mesh, cells)
    assert_same_body(mesh, fine)
    # Bent back, every node is where a straight mesh has it.
    flat = 2 * fine.p - bend(fine.p)
    straight = type(unit_mesh(cell))(flat[:, : fine.nvertices], fine.t, sort_t=False)
    assert np.allclose(flat, CURVED[cell].from_mesh(straight).p, rtol=0, atol=1e-14)


@pytest.mark.parametrize("kind", [skfem.MeshLine1, skfem.MeshTri1, skfem.MeshQuad1, skfem.MeshHex1])
def test_cells_are_numbered_as_by_scikit_fem(kind):
    mesh = kind().refined()
    ours, theirs = refine(mesh), mesh.refined()
    assert np.array_equal(ours.p, theirs.p)
    assert np.array_equal(np.sort(ours.t, axis=0), np.sort(theirs.t, axis=0))


def quality(mesh):
    """The least measure of a cell, over the longest edge to the power dim."""
    x = mesh.p[:, mesh.t]
    edges = [
        np.linalg.norm(x[:, i] - x[:, j], axis=0) for i, j in combinations(range(len(x) + 1), 2)
    ]
    return (volumes(mesh) / np.max(edges, axis=0) ** len(x)).min()


@pytest.mark.parametrize("cell", ["tri", "tet"])
def test_shapes_stay_bounded_and_refinement_local(cell):
    fine = mesh = unit_mesh(cell, 2, jitter=0.25)
    for _ in range(12):
        fine = refine(fine, nearest(fine, [0.3, 0.4, 0.55]))
    assert volumes(fine).min() < 0.5 ** (10 * mesh.dim())
    assert quality(fine) > quality(mesh) / 4
    assert fine.nelements < 12 * {"tri": 40, "tet": 900}[cell]


def test_tetrahedra_that_are_long_in_z_do_not_degenerate():
    mesh = refine(
        replace(skfem.MeshTet.init_refdom(), doflocs=np.eye(4)[1:] + [[0], [0], [1]] * np.arange(4))
    )
    assert quality(refine(refine(mesh))) >= 0.99 * quality(mesh)


def facets_on(mesh, facets, move=lambda x: x):
    corners = move(mesh.p)[:, mesh.facets[:, facets]].T.round(7) + 0.0
    return {frozenset(map(tuple, facet)) for facet in corners}


@pytest.mark.parametrize(
    "mesh",
    [
        UnitSquareMesh(3, 2),
        UnitCubeMesh(2, 2, 2),
        BoxMesh((0.1, 0.2, 0.3), (1.1, 0.5, 0.4), 3, 1, 1),
        skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 3)] * 3),
    ],
)
def test_opposite_sides_still_match(mesh):
    start = mesh.nelements
    for _ in range(4):
        mesh = refine(mesh, nearest(mesh, [0, 0.3, 0]))
    assert mesh.nelements > start
    for axis, x in enumerate(mesh.p):
        low, high = (np.flatnonzero((x[mesh.facets] == e).all(axis=0)) for e in (x.min(), x.max()))
        shift = np.ptp(x) * np.eye(mesh.dim())[:, [axis]]
        assert facets_on(mesh, low, lambda x, shift=shift: x + shift) == facets_on(mesh, high)


def test_the_sides_of_a_sector_still_match():
    mesh = BoxMesh((1, 0, 0), (2, 0.7, 1), 2, 3, 2)
    r, angle, z = mesh.p
    mesh = replace(mesh, doflocs=np.array([r * np.cos(angle), r * np.sin(angle), z]))
    for _ in range(4):
        mesh = refine(mesh, nearest(mesh, [1.2, 0, 0.5]))
    turn = np.array([[np.cos(0.7), -np.sin(0.7), 0], [np.sin(0.7), np.cos(0.7), 0], [0, 0, 1]])
    front, back = mesh.boundaries["front"], mesh.boundaries["back"]
    assert len(back) > 20
    assert facets_on(mesh, front, lambda x: turn @ x) == facets_on(mesh, back)


def test_the_sides_to_keep_alike_can_be_chosen():
    mesh = UnitSquareMesh(8, 8)

    def counts(periodic):
        fine = refine(mesh, lambda x: (x[0] < 0.1) & (abs(x[1] - 0.5) < 0.1), periodic=periodic)
        return [len(fine.boundaries[name]) for name in ("left", "right", "bottom")]

    assert counts(None) == [10, 10, 8]
    assert counts([]) == [10, 8, 8]
    assert counts([("left", "bottom")]) == [10, 8, 10]


@pytest.mark.parametrize("cells", [None, [0, 7]])
def test_a_periodic_mesh_of_scikit_fem_stays_periodic(cells):
    axis = np.linspace(0, 1, 5)
    fine = refine(skfem.MeshTri1DG.init_tensor(axis, axis, periodic=[0, 1]), cells)
    assert fine.nelements > 32
    assert volumes(fine).sum() == pytest.approx(1)
    assert not len(fine.boundary_facets())


def test_cells_are_chosen_in_many_ways():
    mesh = RectangleMesh((0, 0), (4, 1), 8, 2)
    mesh = mesh.with_subdomains({numbered_name("steel", 7): lambda x: x[0] < 1})
    indices = mesh.subdomains["steel"]
    expected = refine(mesh, indices)
    assert volumes(expected)[find_group(expected, "subdomains", 7)].max() == pytest.approx(1 / 32)
    assert volumes(expected).max() == pytest.approx(1 / 8)
    mask = np.isin(np.arange(mesh.nelements), indices)
    predicates = [lambda x: x[0] < 1, sympy.Symbol("x") < 1]
    for cells in ["steel", 7, ["steel"], mask, indices.tolist(), set(indices), *predicates]:
        assert np.array_equal(refine(mesh, cells).t, expected.t)
    assert refine(mesh, []).nelements == mesh.nelements


def test_an_oriented_interface_keeps_its_side():
    mesh = UnitSquareMesh(4, 4).with_subdomains({"a": lambda x: x[0] + 2 * x[1] < 1})
    fine = refine(mesh.with_boundaries({"around": mesh.facets_around("a")}), np.arange(9))
    around = fine.boundaries["around"]
    assert np.isin(fine.f2t[around.ori, around], fine.subdomains["a"]).all()


@pytest.mark.parametrize(
    ("mesh", "cells", "options", "wording"),
    [
        ("part.msh", None, {}, "must be a scikit-fem mesh"),
        (unit_mesh("quad"), [0], {}, r"quadrilaterals. Split them with mesh.to_meshtri\(\), or"),
        (unit_mesh("hex"), [0], {}, r"to_meshtet\(\), or refine everywhere"),
        (UnitSquareMesh(1, 1), [2], {}, "indices from 0 to 1"),
        (UnitSquareMesh(1, 1), [0.5], {}, "indices from 0 to 1"),
        (UnitSquareMesh(1, 1), [True], {}, "True or False for each of the 2 cells"),
        (UnitSquareMesh(1, 1), "left", {}, "is a boundary, not a subdomain"),
        (UnitSquareMesh(1, 1), lambda x: x[0] > 2, {}, "selects no cell"),
        (UnitSquareMesh(1, 2), [0], {"periodic": [("left", "top")]}, "must match"),
        (UnitSquareMesh(1, 2), [0], {"periodic": ("left", "right")}, "list of pairs"),
    ],
)
def test_bad_arguments_are_named(mesh, cells, options, wording):
    with pytest.raises(InputError, match=wording):
        refine(mesh, cells, **options)
