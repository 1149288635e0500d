"""Partitions, periodic links and reversed groups, in files that Gmsh 4.15 wrote."""

import shutil
import struct

import pytest
from mesh_files import FOLDER, assert_measures, refusal

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    NeumannBC,
    PeriodicBC,
    read_mesh,
)
from femnbvp._mesh.groups import find_group

GMSH = FOLDER / "gmsh"  # each is the rectangle [0, 2] × [0, 1]


@pytest.mark.parametrize("name", ["ghosts_binary_v22.msh", "renumbered_v41.msh"])
def test_a_whole_partitioned_mesh_has_its_original_groups(name):
    mesh = read_mesh(GMSH / name)
    assert len(mesh.subdomains["body"]) == mesh.nelements
    assert not mesh.p[0, mesh.facets[:, mesh.boundaries["left"]]].any()


def test_one_partition_of_msh_4_is_refused():
    assert "it holds one of 3 partitions" in refusal(GMSH / "piece_v41.msh")


def test_one_partition_of_msh_2_warns():
    with pytest.warns(AccuracyWarning, match="all cells are in partition 1"):
        read_mesh(GMSH / "piece_binary_v22.msh")


def square_of_records(path, *records):
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    nodes = b"".join(struct.pack("=i3d", i, x, y, 0) for i, (x, y) in enumerate(corners, 1))
    cells = b"".join(struct.pack(f"={len(record)}i", *record) for record in records)
    path.write_bytes(
        b"$MeshFormat\n2.2 1 8\n%s\n$EndMeshFormat\n$Nodes\n4\n%s\n$EndNodes\n"
        b"$Elements\n2\n%s\n$EndElements\n" % (struct.pack("=i", 1), nodes, cells)
    )
    return path


def test_binary_records_of_any_length(tmp_path):
    apart = [2, 1, 0, 1, 1, 2, 3], [2, 1, 5, 2, 21, 1, 2, 2, -1, 1, 3, 4]
    assert_measures(read_mesh(square_of_records(tmp_path / "a.msh", *apart)), 1, {}, {"21": 0.5})


def test_a_single_partition_is_whole_unless_another_lies_beside_it(tmp_path):
    together = [2, 2, 4], [1, 21, 1, 1, 1, 1, 2, 3], [2, 21, 1, 1, 1, 1, 3, 4]
    path = square_of_records(tmp_path / "a_1.msh", *together)
    assert_measures(read_mesh(path), 1, {}, {"21": 1})
    shutil.copy(path, tmp_path / "a_2.msh")
    with pytest.warns(AccuracyWarning, match="one piece of a mesh"):
        read_mesh(path)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("periodic_v22.msh", r"PeriodicBC\(V, 'right', '2'\)"),
        ("periodic_binary_v41.msh", r"PeriodicBC\(V, 'right', '2'\)"),
        ("periodic_unnamed_v41.msh", r"PeriodicBC.* around \(2, 0.5\) and \(0, 0.5\)"),
    ],
)
def test_periodic_sides_without_a_condition_warn(name, call):
    V = FunctionSpace(read_mesh(GMSH / name), "P", 1)
    with pytest.warns(AccuracyWarning, match=call):
        DiffusionEquation(V, bcs=[DirichletBC(V, 0, lambda x: x[1] == 0)])
    DiffusionEquation(V, bcs=[DirichletBC(V, 0)])
    DiffusionEquation(V, bcs=[NeumannBC(V, 0, lambda x: x[0] == 0)])
    DiffusionEquation(V, bcs=[PeriodicBC(V, lambda x: x[0] == 0, lambda x: x[0] == 2)])


def test_periodic_links_outlast_scaling_and_refinement():
    V = FunctionSpace(read_mesh(GMSH / "periodic_v22.msh").scaled([1e-3] * 2).refined(), "P", 1)
    with pytest.warns(AccuracyWarning, match="periodic links"):
        DiffusionEquation(V)


@pytest.mark.parametrize("number", [1, 11])
def test_reversed_members_of_a_group_in_vtk(number):
    assert_measures(read_mesh(GMSH / f"half_reversed_{number}.vtk"), 2, {str(number): 4}, {"21": 2})


def test_a_wholly_reversed_group_answers_to_both_signs():
    mesh = read_mesh(GMSH / "reversed_save_all.vtk")
    assert_measures(mesh, 2, {"11": 4}, {"21": 2})
    assert (find_group(mesh, "boundaries", 11) == find_group(mesh, "boundaries", -11)).all()
