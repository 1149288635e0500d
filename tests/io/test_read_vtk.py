"""VTK's sections, ghost cells, and the arrays that hold groups."""

import numpy as np
import pytest
from mesh_files import FOLDER, HALVES, SQUARE, assert_measures, measures, written

from femnbvp import AccuracyWarning, FunctionSpace, read_function, read_mesh


@pytest.mark.parametrize(
    ("name", "degree", "measure"),
    [
        ("quads_binary_v42.vtk", 1, 6),
        ("quads_text_v51.vtk", 1, 6),
        ("quads_appended_base64.vtu", 1, 6),
        ("lagrange_text_v42.vtk", 2, 6),
        ("rectilinear.vtk", 1, 36),
        ("image_with_hidden_cell.vtk", 1, 5),
    ],
)
def test_files_with_every_kind_of_array(name, degree, measure):
    """VTK 9.7 wrote them, with ids, strings, bits, tensors, a lookup table and metadata.

    The material is an array of unsigned bytes, which the legacy writer stores as colours.
    """
    mesh = read_mesh(FOLDER / "vtk" / name)
    assert measures(mesh)[0] == pytest.approx(measure)
    assert list(mesh.subdomains) == ["3", "4"]
    V = FunctionSpace(mesh, "P", degree)
    x, y, *_ = V.basis.doflocs
    assert read_function(FOLDER / "vtk" / name, V, "T é x").values == pytest.approx(x + 2 * y)


def halves(folder, name="a.vtu", cells=HALVES, point_data=None, **arrays):
    data = {key: [np.array(values, np.uint8)] for key, values in arrays.items()}
    return written(
        folder, SQUARE, [("triangle", cells)], name, cell_data=data, point_data=point_data
    )


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.xdmf"])
@pytest.mark.parametrize("flag", [32, 8, 33])
def test_hidden_cells_are_left_out(flag, name, tmp_path):
    path = halves(tmp_path, name, vtkGhostType=[flag, 16], material=[1, 2])
    assert_measures(read_mesh(path), 0.5, {}, {"2": 0.5})


def test_a_hidden_point_hides_its_cells(tmp_path):
    path = halves(tmp_path, point_data={"vtkGhostType": np.array([0, 1, 0, 2], np.uint8)})
    assert_measures(read_mesh(path), 0.5, {}, {})


@pytest.mark.parametrize("array", ["vtkGhostType", "vtkGhostLevels", "avtGhostZones"])
def test_copies_from_another_piece_warn_if_that_is_missing(array, tmp_path):
    with pytest.warns(AccuracyWarning, match="one partition of a larger mesh"):
        assert_measures(read_mesh(halves(tmp_path, **{array: [0, 1]})), 0.5, {}, {})
    assert_measures(
        read_mesh(halves(tmp_path, cells=HALVES * 2, **{array: [0, 1, 1, 0]})), 1, {}, {}
    )


NAN = np.nan


@pytest.mark.parametrize(
    ("arrays", "boundaries"),
    [
        ({"Material ID": [1, 2, 0, 0], "Boundary ID": [0, 0, 3, 4], "Manifold ID": [-1] * 4}, "34"),
        ({"Material ID": [1, 2, 2, 1], "Boundary ID": [0, 0, 3, 4]}, "34"),
        ({"material": [1, 2, -1, -1], "bc": [-1, -1, 0, 4]}, "04"),
        ({"cell_tags": [1, 2, 0, 0], "facet_tags": [0, 0, 0, 4]}, "4"),
        ({"region": [1, 2, NAN, NAN], "boundary": [NAN, NAN, 3, 4]}, "34"),
        ({"a": [1, 2, 0, 0], "b": [0, 0, 3, 4]}, "34"),
        ({"material": [1, 2, 3, 4], "other": [5, 6, 7, 8]}, "34"),
        ({"material": [1, 2, 0, 0], "other": [5, 6, 7, 8]}, ""),
    ],
)
def test_boundaries_may_have_an_array_of_their_own(arrays, boundaries, tmp_path):
    data = {name: np.reshape(values, (2, 2)) for name, values in arrays.items()}
    cells = [("triangle", HALVES), ("line", [[0, 3], [1, 2]])]
    mesh = read_mesh(
        written(tmp_path, SQUARE, cells, cell_data={k: list(v) for k, v in data.items()})
    )
    assert_measures(mesh, 1, dict.fromkeys(boundaries, 1), {"1": 0.5, "2": 0.5})
