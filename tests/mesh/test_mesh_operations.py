"""scikit-fem's own methods on the meshes that femnbvp makes, and their faults on others."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import skfem
from sample_meshes import CURVED, bent_mesh, group_measures, unit_mesh, with_groups
from skfem.io.meshio import to_meshio

from femnbvp import (
    AccuracyWarning,
    BoxMesh,
    DiffusionEquation,
    FunctionSpace,
    RectangleMesh,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
)
from femnbvp._mesh.group_methods import with_group_methods


def assert_same_groups(mesh, other):
    assert group_measures(other) == pytest.approx(group_measures(mesh), rel=1e-6)


@pytest.mark.parametrize(
    "mesh",
    [
        UnitIntervalMesh(5),
        UnitSquareMesh(2, 3),
        UnitCubeMesh(2, 1, 1),
        with_group_methods(bent_mesh("tri")),
    ],
)
def test_refined_keeps_groups_after_other_methods_and_pickling(mesh):
    mesh = pickle.loads(
        pickle.dumps(with_groups(mesh.scaled(2.0).translated([1, 1, 1][: mesh.dim()])))
    )
    assert isinstance(mesh, skfem.Mesh)
    assert mesh.refined(2).nelements == mesh.nelements * 4 ** mesh.dim()
    assert_same_groups(mesh, mesh.refined(2))
    assert_same_groups(mesh, copy.deepcopy(mesh).refined(np.array([0, 3])))


def test_scikit_fem_still_writes_them_and_is_not_changed(tmp_path):
    mesh = UnitCubeMesh(1, 1, 2)
    assert to_meshio(mesh).cells[0].type == "tetra"
    mesh.save(tmp_path / "cube.vtk")
    assert skfem.Mesh.load(tmp_path / "cube.vtk").nelements == 12
    assert skfem.MeshTet1.refined is skfem.Mesh.refined
    assert np.array_equal(mesh.facets, skfem.MeshTet1(mesh.p, mesh.t).facets)


@pytest.mark.parametrize("cell", CURVED)
def test_curved_cells_survive_the_removal_of_nodes_and_cells(cell):
    mesh = with_group_methods(with_groups(bent_mesh(cell)))
    assert_same_groups(mesh, mesh.remove_unused_nodes())
    assert_same_groups(mesh, mesh.remove_duplicate_nodes())
    part, rest = mesh.restrict("some"), mesh.remove_elements("some")
    assert group_measures(part)["body"] == pytest.approx(group_measures(mesh)["some"])
    assert group_measures(part + rest) == pytest.approx(
        group_measures(mesh) | {"inner": group_measures(part + rest)["inner"]}
    )


@pytest.mark.parametrize(
    "split",
    [
        lambda: (bent_mesh("quad"), lambda mesh: mesh.to_meshtri()),
        lambda: (unit_mesh("quad"), lambda mesh: mesh.to_meshtri(style="x")),
        lambda: (skfem.MeshHex().refined(), lambda mesh: mesh.to_meshtet()),
    ],
)
def test_a_split_into_simplices_keeps_groups(split):
    mesh, method = split()
    mesh = with_group_methods(with_groups(mesh))
    simplices = method(mesh)
    assert len(simplices.t) == mesh.dim() + 1
    assert_same_groups(mesh, simplices)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e7])
def test_a_join_keeps_groups_in_any_unit(unit):
    def block(start, end, name):
        mesh = RectangleMesh((start * unit, 0), (end * unit, unit), 3, 4)
        return mesh.with_subdomains({name: np.arange(mesh.nelements)})

    brick, wool = block(0, 0.3, "brick"), block(0.1 + 0.2, 1, "wool")
    wall = brick.with_boundaries({"joint": brick.boundaries["right"]}) + wool
    assert wall.nvertices == 35
    for name, x in {"left": 0, "joint": 0.3, "right": 1}.items():
        assert wall.p[0, wall.facets[:, wall.boundaries[name]]] / unit == pytest.approx(
            np.full((2, 4), x)
        )
    assert len(wall.boundaries["top"]) == 6
    assert wall.p[0, wall.t[:, wall.subdomains["wool"]]].min() == pytest.approx(0.3 * unit)


def test_a_join_with_a_plain_mesh_is_numbered_as_by_scikit_fem():
    plain, ours = skfem.MeshTri().translated((1, 0)), UnitSquareMesh(2, 1)
    theirs = plain + skfem.MeshTri(ours.p, ours.t)
    assert np.array_equal((plain + ours).t, theirs.t)
    assert len((plain + ours).boundaries["top"]) == 2
    with pytest.raises(TypeError, match="same type"):
        ours + skfem.MeshQuad()


def test_default_sides_far_from_the_origin():
    mesh = RectangleMesh((1e6, 0), (1e6 + 1, 1), 4, 3).with_defaults()
    assert [len(mesh.boundaries[name]) for name in ("left", "right", "top")] == [3, 3, 4]


def equation_on(mesh):
    return DiffusionEquation(FunctionSpace(mesh, "P", 1))


def side_by_side(kind, first, second, gap=0.0):
    dim = kind().dim()
    axes = ([np.linspace(0, 1, n + 1)] * dim for n in (first, second))
    one, other = (kind.init_tensor(*axis) for axis in axes)
    return one + other.translated([1 + gap, 0, 0][:dim])


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex])
def test_a_joint_whose_nodes_do_not_match_warns(kind):
    for counts, gap in [((2, 3), 0), ((2, 4), 0), ((2, 2), -0.2), ((2, 2), 1e-7)]:
        with pytest.warns(AccuracyWarning, match="nodes do not match"):
            equation_on(side_by_side(kind, *counts, gap))
    equation_on(side_by_side(kind, 2, 2))
    equation_on(side_by_side(kind, 2, 3, 1e-3))


def test_faces_with_crossed_diagonals_warn():
    box = BoxMesh((0, 0, 0), (1, 1, 1), 2, 2, 2)
    other = box.mirrored((0, 1, 0), (0, 0.5, 0)).translated((1, 0, 0))
    with pytest.warns(AccuracyWarning, match=r"near \(1, "):
        equation_on(box + other)


def test_a_slit_is_meant():
    mesh = RectangleMesh((1, 0), (2, 2 * np.pi), 2, 12)
    r, angle = mesh.p
    slit = replace(mesh, doflocs=r * np.array([np.cos(angle), np.sin(angle)]))
    finer = slit.refined(np.array([0, 1]))
    equation_on(finer)
    assert finer.nelements > 48


def test_subdomains_that_a_plain_interval_mesh_has_scrambled_warn():
    layers = {"brick": lambda x: x[0] < 0.3, "wool": lambda x: x[0] > 0.3}
    mesh = skfem.MeshLine(np.linspace(0, 1, 11))
    k = {"brick": 1, "wool": 0.1}
    DiffusionEquation(FunctionSpace(mesh.refined(2).with_subdomains(layers), "P", 1), diffusion=k)
    with pytest.warns(AccuracyWarning, match=r"scrambles .* refine\(mesh\)"):
        FunctionSpace(mesh.with_subdomains(layers).refined(2), "P", 1)
