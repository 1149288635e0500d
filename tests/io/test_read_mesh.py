"""Gmsh files, and what is done with the cells of any format."""

import codecs
from dataclasses import replace

import numpy as np
import pytest
import skfem
from mesh_files import (
    FOLDER,
    HALVES,
    SQUARE,
    TRUTH,
    assert_measures,
    assert_truth,
    edited,
    refusal,
    written,
)
from sample_meshes import bent_mesh, unit_mesh
from skfem.io.meshio import to_meshio

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    FunctionSpace,
    InputError,
    TimeAverage,
    read_function,
    read_mesh,
    solve,
)

REFUSED = {
    "no_surface_group_v41.msh": "add a Physical Surface",
    "truncated_v41.msh": "$Elements has no $EndElements",
    "empty.msh": "it is empty",
    "geo_script.msh": "If it is a geometry script, mesh it",
    "saveall_v22.msh": "Mesh.SaveAll = 0",
    "parametric_v41.msh": "Mesh.SaveParametric = 0",
    "tilted_v41.msh": "parallel to a coordinate plane",
    "wedge_v41.msh": "it holds prisms",
}
DOUBTFUL = {
    "unglued_v41.msh": r"touch or overlap near \(1, .*BooleanFragments",
    "stray_curve_v41.msh": "'wire' are not sides of any cell",
}
GOOD = sorted(set(TRUTH) - set(REFUSED) - set(DOUBTFUL))


@pytest.mark.parametrize("name", GOOD)
def test_a_file_matches_its_truth(name, capfd):
    mesh = read_mesh(FOLDER / name)
    assert_truth(mesh, name)
    assert isinstance(mesh, skfem.Mesh)
    assert capfd.readouterr() == ("", "")
    fresh = getattr(skfem, type(mesh).__name__)(mesh.p[:, : mesh.nvertices], mesh.t)
    for table in ["facets", "t2f", "edges", "t2e"]:
        assert np.array_equal(getattr(mesh, table), getattr(fresh, table))


@pytest.mark.parametrize("name", GOOD)
def test_a_problem_is_solved_probed_and_written_on_each_mesh(name, tmp_path):
    V = FunctionSpace(read_mesh(FOLDER / name), "P", 1)
    u = solve(DiffusionEquation(V, reaction=-1), TimeAverage(1 - np.exp(-1)), T=1)
    centre = V.mesh.p[:, V.mesh.t[:, 0]].mean(axis=1)
    assert u.probe(*centre, times=[0, 1]) == pytest.approx(np.exp([0, -1]), rel=1e-6)
    u.write(tmp_path / "u.pvd", times=[1.0])
    assert read_function(tmp_path / "u.pvd", V, "u").values == pytest.approx(np.exp(-1), rel=1e-6)


@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_doubtful_file_warns(name):
    with pytest.warns(AccuracyWarning, match=DOUBTFUL[name]):
        assert_truth(read_mesh(FOLDER / name), name)


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_gives_the_cure(name):
    assert REFUSED[name] in refusal(FOLDER / name)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: b"\n" + text.replace("\n", " \n").rstrip().encode(),
    ],
)
@pytest.mark.parametrize(
    "name",
    ["odd_names_v41.msh", "plain_v40.msh", "tri6_v22.msh", "export.vtk", "export.mesh", "sets.inp"],
)
def test_the_way_text_is_saved_changes_nothing(name, save, tmp_path):
    path = tmp_path / f"Wärme 温度 {name.upper()}"
    path.write_bytes(save((FOLDER / name).read_text("utf-8")))
    assert_truth(read_mesh(str(path)), name)


def test_names_in_the_windows_code_page(tmp_path):
    path = edited(tmp_path, "plain_v41.msh", (b"steel", "Wärme".encode("cp1252")))
    assert list(read_mesh(path).subdomains) == ["Wärme", "copper"]


@pytest.mark.parametrize("numbers", [(70, 3, 0, 12), (2_000_000_000, 5, 6, 7)])
def test_nodes_numbered_at_will(numbers, tmp_path):
    a, b, c, d = numbers
    (tmp_path / "a.msh").write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n{a} 0 0 0\n{b} 2 0 0\n{c} 2 1 0\n"
        f"{d} 0 1 0\n$EndNodes\n$Elements\n3\n9 2 4 5 1 1 2 {a} {b} {c}\n4 1 2 -8 1 {b} {a}\n"
        f"7 2 0 {a} {c} {d}\n$EndElements\n$Periodic\n0\n$EndPeriodic\n"
    )
    assert_measures(read_mesh(tmp_path / "a.msh"), 2, {"8": 2}, {"5": 1})


@pytest.mark.parametrize("cell", ["tri", "quad", "tet", "hex"])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 1e7)])
def test_curved_cells_in_any_units(cell, scale, shift, tmp_path):
    mesh = bent_mesh(cell)
    mesh = replace(mesh, doflocs=mesh.doflocs * scale + shift)
    block = to_meshio(mesh).cells[0]
    points = np.pad(mesh.doflocs.T, [(0, 0), (0, 3 - mesh.dim())])
    found = read_mesh(written(tmp_path, points, [block]))
    assert isinstance(found, type(mesh))
    found = replace(found, doflocs=(found.doflocs - shift) / scale)
    assert_measures(found, 1, {}, {})


@pytest.mark.parametrize(
    ("cell", "kind", "count"), [("quad", "quad8", 8), ("hex", "hexahedron20", 20)]
)
def test_cells_without_centres_keep_their_shape(cell, kind, count, tmp_path):
    mesh = bent_mesh(cell)
    points = np.pad(mesh.doflocs.T, [(0, 0), (0, 3 - mesh.dim())])
    found = read_mesh(written(tmp_path, points, [(kind, to_meshio(mesh).cells[0].data[:, :count])]))
    assert found.doflocs == pytest.approx(mesh.doflocs)


def test_a_dart_and_a_collapsed_quadrilateral_become_triangles(tmp_path):
    points = [[0, 0, 0], [2, 0, 0], [0.5, 0.5, 0], [0, 2, 0], [2, 2, 0]]
    quads = [[1, 2, 3, 0], [2, 1, 4, 4], [2, 2, 4, 3]]
    path = written(tmp_path, points, [("quad", quads)], cell_data={"material": [[1, 2, 2]]})
    assert_measures(read_mesh(path), 4, {}, {"1": 1, "2": 3})


def test_one_cell(tmp_path):
    assert_measures(read_mesh(written(tmp_path, SQUARE, [("quad", [[3, 2, 1, 0]])])), 1, {}, {})


@pytest.mark.parametrize(
    ("points", "cells", "words"),
    [
        ([*SQUARE[:3], [0, 1, 1]], [("triangle", HALVES)], "only a curved surface"),
        (SQUARE, [("line", [[0, 1], [1, 2]])], "only lines, along a curve"),
        (SQUARE, [("line", [[0, 2]])], "parallel to a coordinate axis"),
        (SQUARE, [("vertex", [[0]])], "it holds no cells"),
        (
            [*SQUARE[:3], [2, 2, 0]],
            [("triangle", HALVES)],
            "no length, area or volume, near (1, 1)",
        ),
        ([*SQUARE[:3], [2, 1, 0]], [("triangle", HALVES)], "cells overlap, near (0.5, 0.5)"),
        ([*SQUARE[:3], [np.nan, 1, 0]], [("triangle", HALVES)], "NaN"),
        (SQUARE, [("quad", [[0, 1, 3, 2]])], "twisted"),
        (SQUARE, [("triangle", [[0, 1, 4]])], "a node that is not defined"),
        (SQUARE, [("triangle", [[0, 1, -1]])], "a node that is not defined"),
        (SQUARE, [("tetra", [[0, 1, 2, 3]])], "no length, area or volume"),
        (SQUARE, [("VTK_LAGRANGE_CURVE", [[0, 1, 2, 3]])], "Mesh.ElementOrder = 2"),
        (SQUARE, [("line", [[0, 1]]), ("line3", [[0, 1, 2]])], "first and second order"),
        (SQUARE, [("tetra", [[0] * 4]), ("hexahedron", [[0] * 8])], "mixes tetrahedra and hex"),
        (SQUARE, [("polygon", [[0, 1, 2, 3, 0]])], "it holds polygons"),
    ],
)
def test_cells_that_make_no_body_are_refused(points, cells, words, tmp_path):
    assert words in refusal(written(tmp_path, points, cells))


def two_bodies(folder, cell, scale, shift):
    first, second = to_meshio(unit_mesh(cell, 2)), to_meshio(unit_mesh(cell, 5))
    moved = second.points * scale + shift[: second.points.shape[1]]
    points = np.pad(np.vstack([first.points, moved]), [(0, 0), (0, 3 - moved.shape[1])])
    cells = np.vstack([first.cells[0].data, second.cells[0].data + len(first.points)])
    return written(folder, points, [(first.cells[0].type, cells)])


@pytest.mark.parametrize("cell", ["line", "tri", "quad", "tet", "hex"])
@pytest.mark.parametrize(
    ("scale", "shift"), [(1, [1, 0, 0]), (0.01, [1, 0.1, 0.2]), (0.1, [0.3] * 3)]
)
def test_bodies_that_touch_or_overlap_warn(cell, scale, shift, tmp_path):
    with pytest.warns(AccuracyWarning, match="share no nodes"):
        read_mesh(two_bodies(tmp_path, cell, scale, shift))


@pytest.mark.parametrize("cell", ["line", "tri", "quad", "tet", "hex"])
def test_bodies_with_a_narrow_gap_do_not_warn(cell, tmp_path):
    assert_measures(read_mesh(two_bodies(tmp_path, cell, 1, [1.001, 0, 0])), 2, {}, {})


def test_a_seam_within_one_body_warns(tmp_path):
    path = written(tmp_path, [*SQUARE, [1, 1, 0]], [("triangle", [[0, 1, 2], [0, 4, 3]])])
    with pytest.warns(AccuracyWarning, match=r"near \(0.5, 0.5\)"):
        read_mesh(path)


@pytest.mark.parametrize("cell", ["tri", "quad", "tet", "hex"])
@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_groups_saved_by_scikit_fem(cell, suffix, tmp_path):
    dim = unit_mesh(cell).dim()
    mesh = type(unit_mesh(cell)).init_tensor(*[np.linspace(0, 1, 3)] * dim)
    mesh = mesh.with_boundaries({"a:b": lambda x: x[0] == 0})
    mesh.with_subdomains({"half": lambda x: x[0] < 0.5}).save(tmp_path / f"mesh{suffix}")
    found = read_mesh(tmp_path / f"mesh{suffix}")
    assert_measures(found, 1, {"a:b": 1}, {"half": 0.5})
    assert not found.p[0, found.facets[:, found.boundaries["a:b"]]].any()


def test_paths_that_lead_to_no_mesh(tmp_path):
    assert "does not exist" in refusal(tmp_path / "absent.msh")
    assert "is not a file" in refusal(tmp_path)
    (tmp_path / "part.step").write_text("ISO-10303-21;")
    assert "'.step' is unknown. The known ones are .msh, .vtu" in refusal(tmp_path / "part.step")
    with pytest.raises(InputError, match="path must be the name of a file"):
        read_mesh(skfem.MeshTri())
