"""The formats other than those of Gmsh and Abaqus."""

import sys

import meshio
import numpy as np
import pytest
from mesh_files import (
    FOLDER,
    HALVES,
    SQUARE,
    assert_measures,
    assert_truth,
    edited,
    measures,
    refusal,
    written,
)

from femnbvp import AccuracyWarning, read_mesh


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtu", {}),
        ("a.vtu", {"compression": "lzma"}),
        ("a.vtk", {}),
        ("a.xdmf", {}),
        ("a.xdmf", {"data_format": "XML"}),
        ("a.xdmf", {"data_format": "Binary"}),
    ],
)
@pytest.mark.parametrize("source", ["unnamed_v22.msh", "tri6_v22.msh"])
def test_files_converted_by_meshio(source, name, options, tmp_path):
    mesh = meshio.gmsh.read(FOLDER / source)
    mesh.field_data = {}
    mesh.write(tmp_path / name, **options)
    found, original = measures(read_mesh(tmp_path / name)), measures(read_mesh(FOLDER / source))
    assert found[0] == pytest.approx(original[0])
    for groups, expected in zip(found[1:], original[1:], strict=True):
        assert sorted(groups.values()) == pytest.approx(sorted(expected.values()))


def test_binary_medit(tmp_path):
    meshio.medit.read(FOLDER / "export.mesh").write(tmp_path / "a.meshb")
    assert_truth(read_mesh(tmp_path / "a.meshb"), "export.mesh")


@pytest.mark.parametrize("name", ["vtk_raw_zlib.vtu", "vtk_binary_v51.vtk", "export_quad9.med"])
def test_a_disc_in_a_square_as_vtk_and_gmsh_write_it(name):
    area, boundaries, subdomains = measures(read_mesh(FOLDER / name))
    assert area == pytest.approx(4)
    assert sorted(boundaries.values()) == pytest.approx([2, 2, 2, 2, np.pi], rel=1e-3)
    assert sorted(subdomains.values()) == pytest.approx([np.pi / 4, 4 - np.pi / 4], rel=1e-3)
    assert not name.endswith(".med") or "m1 ä" in subdomains


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("vtk_voxels.vtu", (8, {}, {})),
        ("vtk_lagrange_hex.vtu", (8, {}, {})),
        ("export_binary_line.vtk", (3, {"1": 1, "2": 1, "3": 1}, {"21": 1, "22": 2})),
        ("dolfinx.xdmf", (1, {"7": 1}, {"1": 2 / 18, "2": 1 / 18})),
    ],
)
def test_files_of_other_programs(name, expected):
    assert_measures(read_mesh(FOLDER / name), *expected)


@pytest.mark.parametrize(
    ("arrays", "subdomains"),
    [
        ({"MaterialIDs": [0, 1], "other": [5, 6]}, ["0", "1"]),
        ({"layer": [3, 4], "vtkOriginalCellIds": [0, 1], "density": [1.0, 2.0]}, ["3", "4"]),
        ({"region": [3.0, 4.0]}, ["3", "4"]),
        ({"material": [0, 0]}, []),
    ],
)
def test_the_array_of_group_numbers_is_found(arrays, subdomains, tmp_path):
    data = {name: [values] for name, values in arrays.items()}
    path = written(tmp_path, SQUARE, [("triangle", HALVES)], cell_data=data)
    assert list(read_mesh(path).subdomains) == subdomains


def test_no_guess_between_two_arrays(tmp_path):
    data = {"a": [[1, 2]], "b": [[1, 1]]}
    with pytest.warns(AccuracyWarning, match="'a', 'b' could hold the groups"):
        mesh = read_mesh(written(tmp_path, SQUARE, [("triangle", HALVES)], cell_data=data))
    assert not mesh.subdomains


def test_a_vtu_in_pieces_is_refused(tmp_path):
    path = written(tmp_path, SQUARE, [("triangle", HALVES)])
    text = path.read_text()
    piece = text[text.index("<Piece") : text.index("</UnstructuredGrid")]
    path.write_text(text.replace(piece, 2 * piece))
    assert "it is in 2 pieces" in refusal(path)


def test_triangle_strips_are_refused(tmp_path, capfd):
    (tmp_path / "a.vtk").write_text(
        "# vtk DataFile Version 5.1\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 float\n"
        "0 0 0 1 0 0 1 1 0 0 1 0\nCELLS 3 6\nOFFSETS int\n0 3 6\nCONNECTIVITY int\n"
        "0 1 2 0 2 3\nCELL_TYPES 2\n5 6\n"
    )
    assert "a type of cell that meshio cannot read" in refusal(tmp_path / "a.vtk")
    assert capfd.readouterr() == ("", "")


def test_medit_in_free_layout(tmp_path):
    (tmp_path / "a.mesh").write_text(
        "MeshVersionFormatted\n1 # A Comment\nDimension 2\nVertices 3 0 0 1 1E-1 0 1\n0 1 1\n"
        "RequiredEdges 1 1\nEdges 2 1 3 4 1 2 0\nQuadrilaterals 0\nTriangles 1 1 2 3 9\nEnd"
    )
    assert_measures(read_mesh(tmp_path / "a.mesh"), 0.05, {"4": 1}, {"9": 0.05})


def test_other_formats_under_the_suffix_of_medit(tmp_path):
    assert "Mesh.ElementOrder = 1" in refusal(
        edited(tmp_path, "export.mesh", (b"Edges", b"EdgesP2"))
    )
    (tmp_path / "a.mesh").write_text("MFEM mesh v1.0\n")
    assert "MFEM's own format" in refusal(tmp_path / "a.mesh")


def test_only_hdf5_data_need_h5py(tmp_path, monkeypatch):
    meshio.gmsh.read(FOLDER / "unnamed_v22.msh").write(tmp_path / "a.xdmf", data_format="XML")
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert_truth(read_mesh(tmp_path / "a.xdmf"), "unnamed_v22.msh")
    assert "pip install h5py" in refusal(FOLDER / "export.med")
    assert "pip install h5py" in refusal(FOLDER / "dolfinx.xdmf")


def test_a_broken_h5py_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    (tmp_path / "h5py.py").write_text("raise ValueError('numpy.dtype size changed')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "h5py", raising=False)
    assert "h5py, which could not be imported (numpy.dtype" in refusal(FOLDER / "dolfinx.xdmf")
