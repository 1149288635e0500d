import numpy as np
import pytest
import skfem
from mesh_files import FOLDER, HALVES, SQUARE, written
from sample_meshes import CELLS_AND_DEGREES, bent_mesh, unit_mesh

from femnbvp import (
    DiffusionEquation,
    Function,
    FunctionSpace,
    InitialValue,
    InputError,
    UnitSquareMesh,
    read_function,
    read_mesh,
    solve,
)


def noise(V, unit=1):
    return Function(V, unit * np.random.default_rng(0).normal(size=V.basis.N))


def assert_round_trip(w, path, name="u"):
    w.write(path, name)
    assert read_function(path, w.space, name).values == pytest.approx(w.values, abs=1e-12)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
@pytest.mark.parametrize(("cell", "degree"), CELLS_AND_DEGREES)
def test_our_own_output(cell, degree, suffix, tmp_path):
    w = noise(FunctionSpace(unit_mesh(cell), "P", degree))
    assert_round_trip(w, tmp_path / f"w{suffix}", 'T<0 & "ä"')


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["tri", "quad", "tet", "hex"])
def test_curved_cells(cell, degree, tmp_path):
    assert_round_trip(noise(FunctionSpace(bent_mesh(cell), "P", degree)), tmp_path / "w.pvd")


@pytest.mark.parametrize(
    "element",
    [
        skfem.ElementVector(skfem.ElementTriP2()),
        skfem.ElementTriP1() * skfem.ElementTriP1(),
        skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1(),
        skfem.ElementDG(skfem.ElementTriP1()),
        skfem.ElementDG(skfem.ElementTriP3()),
    ],
)
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_vector_complex_and_discontinuous_fields(element, unit, tmp_path):
    assert_round_trip(noise(FunctionSpace(unit_mesh("tri"), element), unit), tmp_path / "w.vtu")


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.xdmf", "a.med"])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-12, 0), (1, 1000)])
def test_another_node_order_plane_and_precision(name, scale, shift, tmp_path):
    mesh = unit_mesh("tri")
    order = np.random.default_rng(3).permutation(mesh.nvertices)
    x, z = mesh.p[:, order]
    points = (np.array([x, 0 * x + 5, z]).T * scale + shift).astype(np.float32)
    points, values = np.vstack([points, [9, 9, 9]]), np.append(x + 10 * z, np.nan)  # unused
    cells = [("triangle", np.argsort(order)[mesh.t.T])]
    path = written(tmp_path, points, cells, name, point_data={"T": values})
    V = FunctionSpace(mesh.scaled([scale] * 2).translated([shift] * 2), "P", 1)
    assert read_function(path, V, "T").values == pytest.approx(mesh.p[0] + 10 * mesh.p[1])


def test_gmsh_data_go_by_node_number(tmp_path):
    text = (FOLDER / "plain_v22.msh").read_text()
    nodes = [line.split() for line in text.split("$Nodes\n27\n")[1].splitlines()[:27]]
    rows = "".join(f"{number} {x}\n" for number, x, _, _ in reversed(nodes))
    data = f'$NodeData\n1\n"x"\n1\n0.0\n3\n0\n1\n27\n{rows}$EndNodeData\n'
    (tmp_path / "a.msh").write_text(text + data)
    V = FunctionSpace(read_mesh(FOLDER / "plain_v41.msh"), "P", 1)
    assert read_function(tmp_path / "a.msh", V, "x").values == pytest.approx(V.mesh.p[0])


def test_a_field_from_dolfinx():
    V = FunctionSpace(UnitSquareMesh(3, 3), "P", 1)
    assert read_function(FOLDER / "dolfinx.xdmf", V, "T").values == pytest.approx(V.mesh.p[0])


@pytest.mark.parametrize(
    ("mesh", "element", "words"),
    [
        (UnitSquareMesh(2, 2), skfem.ElementTriP1(), "not fit the degree 1 of V.*higher degree"),
        (UnitSquareMesh(2, 2), skfem.ElementTriP3(), "not fit the degree 3 of V"),
        (UnitSquareMesh(3, 3), skfem.ElementTriP2(), "another mesh"),
        (UnitSquareMesh(1, 1), skfem.ElementTriP1(), "another mesh"),
        (UnitSquareMesh(8, 8), skfem.ElementTriP1(), "another mesh than V, with no node at"),
        (UnitSquareMesh(2, 2).translated([1e-3, 0]), skfem.ElementTriP2(), "another mesh"),
        (unit_mesh("tet"), skfem.ElementTetP1(), "its mesh is 2D, and that of V is 3D"),
        (UnitSquareMesh(2, 2), skfem.ElementVector(skfem.ElementTriP2()), "and V has 2"),
        (UnitSquareMesh(2, 2), skfem.ElementTriMorley(), "must be values at points"),
    ],
)
def test_a_space_that_does_not_fit(mesh, element, words, tmp_path):
    noise(FunctionSpace(UnitSquareMesh(2, 2), "P", 2)).write(tmp_path / "w.vtu")
    with pytest.raises(InputError, match=words):
        read_function(tmp_path / "w.vtu", FunctionSpace(mesh, element), "u")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        (
            "Temp",
            r"a.vtu.*no point field 'Temp'. Did you mean 'temp'\? Its point fields are 'temp'",
        ),
        ("k", "on the cells: in ParaView, apply Cell Data to Point Data"),
        ("temp", r"NaN, infinite or missing at \(1, 1\)"),
        (None, "the name of a field"),
    ],
)
def test_a_field_that_does_not_fit(name, words, tmp_path):
    data = {"point_data": {"temp": [0, 1, np.nan, 3]}, "cell_data": {"k": [[0.5, 1.5]]}}
    path = written(tmp_path, SQUARE, [("triangle", HALVES)], "a.vtu", **data)
    with pytest.raises(InputError, match=words):
        read_function(path, FunctionSpace(read_mesh(path), "P", 1), name)


def test_a_jump_does_not_fit_a_continuous_space(tmp_path):
    mesh = unit_mesh("tri")
    noise(FunctionSpace(mesh, skfem.ElementDG(skfem.ElementTriP1()))).write(tmp_path / "w.vtu")
    with pytest.raises(InputError, match="has two values at"):
        read_function(tmp_path / "w.vtu", FunctionSpace(mesh, "P", 1), "u")


def test_a_series_gives_its_mesh_but_no_field(tmp_path):
    V = FunctionSpace(unit_mesh("tri"), "P", 1)
    u = solve(DiffusionEquation(V), InitialValue(1), T=1)
    for name in ["u.pvd", "u.xdmf"]:
        u.write(tmp_path / name, times=3)
        assert read_mesh(tmp_path / name).nelements == V.mesh.nelements
        with pytest.raises(InputError, match="it holds 3 time steps"):
            read_function(tmp_path / name, V, "u")
