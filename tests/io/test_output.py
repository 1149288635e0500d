import os
import re
import shutil
import subprocess
import sys
import tracemalloc
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import skfem
from sample_meshes import CELLS_AND_DEGREES, bend, bent_mesh, polynomial, unit_mesh

from femnbvp._base.errors import InputError
from femnbvp._fem.space import space_of
from femnbvp._mesh.constructors import UnitIntervalMesh, UnitSquareMesh
from femnbvp._results.function import Function
from femnbvp._results.output.files import write_series
from femnbvp._spaces import FunctionSpace

V = FunctionSpace(UnitSquareMesh(3, 3), "P", 2)
series_formats = pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])


def ramp(times):
    return np.add.outer(times, space_of(V).doflocs[0])


def read_series(path):
    """Each time's point data."""
    if path.suffix == ".pvd":
        return {
            float(entry.get("timestep")): meshio.read(path.parent / entry.get("file")).point_data
            for entry in ElementTree.parse(path).iter("DataSet")
        }
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        reader.read_points_cells()
        return dict(reader.read_data(step)[:2] for step in range(reader.num_steps))


def check_ramp(path, times, name="u"):
    series = read_series(path)
    assert list(series) == list(times)
    assert np.array_equal([fields[name] for fields in series.values()], ramp(np.array(times)))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
@pytest.mark.parametrize(("cell", "degree"), CELLS_AND_DEGREES)
def test_a_file_holds_every_dof(tmp_path, cell, degree, suffix):
    space = FunctionSpace(unit_mesh(cell, 2), "P", degree)
    w = Function(space, np.random.default_rng(0).normal(size=space_of(space).size))
    found = meshio.read(w.write(tmp_path / "new" / "folder" / f"w{suffix}"))
    assert np.array_equal(found.point_data["u"], w.values)
    assert np.array_equal(found.points.T[: space.mesh.dim()], space_of(space).doflocs)
    assert len(np.unique(found.cells[0].data)) == space_of(space).size


@pytest.mark.parametrize("cell", ["line", "tri", "quad", "tet"])
def test_degree_two_has_quadratic_cells(tmp_path, cell):
    space = FunctionSpace(unit_mesh(cell), "P", 2)
    found = meshio.read(Function(space, space_of(space).doflocs[0]).write(tmp_path / "w.vtu"))
    assert found.cells[0].type in ("line3", "triangle6", "quad9", "tetra10")


def test_a_linear_field_keeps_its_curved_cells(tmp_path):
    space = FunctionSpace(bent_mesh("tri"), "P", 1)
    found = meshio.read(Function(space, space_of(space).doflocs[0]).write(tmp_path / "w.vtu"))
    assert found.cells[0].type == "triangle6"
    assert np.allclose(found.point_data["u"], found.points[:, 0])
    assert np.isclose(found.points[:, :2], bend([0.25, 0])).all(axis=1).any()


@pytest.mark.parametrize(
    ("cell", "element", "degree"),
    [
        ("line", skfem.ElementLineHermite(), 3),
        ("line", skfem.ElementLinePp(6), 6),
        ("tri", skfem.ElementTriMorley(), 2),
        ("tri", skfem.ElementTriArgyris(), 5),
        ("tri", skfem.ElementTriMini(), 1),
        ("tri", skfem.ElementTriCR(), 1),
        ("quad", skfem.ElementQuadS2(), 1),
    ],
)
def test_other_elements_are_written_as_values(tmp_path, cell, element, degree):
    space = FunctionSpace(unit_mesh(cell, 2), element)
    w = Function(space, space.basis.project(lambda x: polynomial(x, degree)))
    found = meshio.read(w.write(tmp_path / "w.vtu"))
    assert np.allclose(found.point_data["u"], polynomial(found.points.T, degree), atol=1e-7)


def test_jumps_stay_sharp(tmp_path):
    space = FunctionSpace(UnitSquareMesh(1, 1), skfem.ElementTriP0())
    found = meshio.read(Function(space, [4, 9]).write(tmp_path / "w.vtu"))
    assert found.point_data["u"][found.cells[0].data].tolist() == [[4, 4, 4], [9, 9, 9]]


def test_a_periodic_mesh_is_written_unrolled(tmp_path):
    axis = np.linspace(0, 1, 4)
    space = FunctionSpace(skfem.MeshTri1DG.init_tensor(axis, axis, periodic=[0]), "P", 2)
    found = meshio.read(Function(space, space_of(space).doflocs[1]).write(tmp_path / "w.vtu"))
    assert np.allclose(np.ptp(found.points[found.cells[0].data], axis=1), [1 / 3, 1 / 3, 0])
    assert np.allclose(found.point_data["u"], found.points[:, 1])


def test_each_field_of_a_complex_system_has_its_name(tmp_path):
    element = skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1()
    space = FunctionSpace(UnitSquareMesh(2, 2), element)
    w = Function(space, np.random.default_rng(0).normal(size=(space_of(space).size, 2)) @ [1, 1j])
    found = meshio.read(w.write(tmp_path / "w.vtu", name="c"))
    data, expected = found.point_data, w(*found.points.T[:2])
    assert list(data) == ["c_0_real", "c_0_imag", "c_1_real", "c_1_imag"]
    assert np.allclose((data["c_0_real"] + 1j * data["c_0_imag"]).T[:2], expected[:2])
    assert np.allclose(data["c_1_real"] + 1j * data["c_1_imag"], expected[2])


def test_cells_carry_their_smallest_subdomain(tmp_path):
    groups = {"5": np.array([1]), "bar": np.array([0, 1, 2])}
    space = FunctionSpace(UnitIntervalMesh(4).with_subdomains(groups), "P", 1)
    found = meshio.read(Function(space, np.zeros(5)).write(tmp_path / "w.vtu"))
    assert found.cell_data["subdomain"][0].tolist() == [1, 5, 1, 0]


@series_formats
@pytest.mark.parametrize("text", ['a&b <c> "d"', "--> %s {0} x:y", "温度 é", "long" * 60])
def test_names_stay_text(tmp_path, suffix, text):
    stem = text if os.name == "posix" else re.sub('[<>":]', "", text)
    check_ramp(
        write_series(space_of(V), tmp_path / (stem + suffix), [0, 1], ramp, text), [0, 1], text
    )


@series_formats
def test_times_are_exact_sorted_and_written_once(tmp_path, suffix):
    times = [0.1 + 0.2, 1e-300, 0.3, 0.3]
    check_ramp(
        write_series(space_of(V), tmp_path / f"u{suffix}", times, ramp, "u"),
        [1e-300, 0.3, 0.1 + 0.2],
    )


def test_without_h5py_the_arrays_are_text(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    check_ramp(write_series(space_of(V), tmp_path / "u.xdmf", [0, 1 / 3], ramp, "u"), [0, 1 / 3])
    large = FunctionSpace(UnitIntervalMesh(200_000), "P", 1)
    with pytest.raises(InputError, match=r"of this size .* needs h5py.*\[hdf5\]"):
        Function(large, large.mesh.p[0]).write(tmp_path / "large.xdmf")
    assert list(contents(tmp_path)) == ["u.xdmf"]


@series_formats
def test_a_run_repeats_exactly(tmp_path, suffix):
    for folder in "ab":
        write_series(space_of(V), tmp_path / folder / f"u{suffix}", [0, 1], ramp, "u")
    assert contents(tmp_path / "a") == contents(tmp_path / "b")


@series_formats
def test_rewriting_leaves_nothing_stale(tmp_path, suffix):
    for count in (5, 3, 2):
        check_ramp(
            write_series(space_of(V), tmp_path / f"u{suffix}", range(count), ramp, "u"),
            range(count),
        )
        assert len(contents(tmp_path)) == 1 + (count if suffix == ".pvd" else 1)


def test_other_peoples_files_are_left_alone(tmp_path):
    theirs = {"u_000001.vtu": b"theirs", "u.h5": b"theirs", "notes.vtu": b"theirs"}
    for name, content in theirs.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "u.pvd").write_text('<DataSet timestep="0" file="notes.vtu"/>')
    for suffix in (".pvd", ".xdmf"):
        write_series(space_of(V), tmp_path / f"u{suffix}", range(3), ramp, "u")
    (replaced,) = tmp_path.glob("u*2.vtu")
    replaced.write_bytes(theirs.setdefault(replaced.name, b"replaced"))
    for suffix in (".pvd", ".xdmf"):
        check_ramp(
            write_series(space_of(V), tmp_path / f"u{suffix}", range(2), ramp, "u"), range(2)
        )
    assert theirs.items() <= contents(tmp_path).items()


@series_formats
def test_overwriting_a_copy_spares_the_original(tmp_path, suffix):
    original = write_series(space_of(V), tmp_path / f"a b{suffix}", range(3), ramp, "u")
    write_series(space_of(V), shutil.copy(original, tmp_path / f"a_b{suffix}"), range(2), ramp, "u")
    check_ramp(original, range(3))


@series_formats
def test_an_interrupt_while_computing_changes_nothing(tmp_path, suffix):
    def interrupted(times):
        if times[-1] > 20:
            raise KeyboardInterrupt
        return -ramp(times)

    path = write_series(space_of(V), tmp_path / f"u{suffix}", range(3), ramp, "u")
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        write_series(space_of(V), path, range(40), interrupted, "u")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("renames", [1, 2, 3])
def test_an_interrupt_after_any_rename_leaves_one_whole_series(tmp_path, monkeypatch, renames):
    def replace_and_stop(source, target):
        os.rename(source, target)
        done.append(target)
        if len(done) == renames:
            raise KeyboardInterrupt

    done, path = [], write_series(space_of(V), tmp_path / "u.pvd", [0, 1], ramp, "u")
    monkeypatch.setattr(os, "replace", replace_and_stop)
    with pytest.raises(KeyboardInterrupt):
        write_series(space_of(V), path, [5, 6], ramp, "u")
    check_ramp(path, [5, 6] if path in done else [0, 1])
    assert len(contents(tmp_path)) == 3


NO_ROOM = """
import errno, resource, sys
import h5py, meshio, numpy as np
from femnbvp._mesh.constructors import UnitSquareMesh
from femnbvp._results.output.files import write_series
from femnbvp._spaces import FunctionSpace
from femnbvp._fem.space import space_of

V = space_of(FunctionSpace(UnitSquareMesh(20, 20), "P", 2))
for limit in (25_000, 15_000, 1000, 10):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    for path in sys.argv[1:]:
        try:
            write_series(V, path, range(9), lambda t: np.ones((len(t), V.size)), "u")
        except OSError as error:
            print(errno.errorcode[error.errno])
"""


@pytest.mark.slow
def test_running_out_of_room_changes_nothing(tmp_path):
    pytest.importorskip("resource")
    paths = [
        write_series(space_of(V), tmp_path / name, range(3), ramp, "u")
        for name in ("u.pvd", "u.xdmf")
    ]
    before = contents(tmp_path)
    run = subprocess.run([sys.executable, "-B", "-c", NO_ROOM, *paths], capture_output=True)
    assert (run.returncode, run.stdout.split(), run.stderr) == (0, [b"EFBIG"] * 8, b"")
    assert contents(tmp_path) == before


@series_formats
def test_memory_does_not_grow_with_the_times(tmp_path, suffix):
    space = FunctionSpace(UnitIntervalMesh(5000), "P", 1)

    def peak(count):
        tracemalloc.start()
        path = tmp_path / f"{count}{suffix}"
        write_series(space_of(space), path, range(count), lambda t: np.ones((len(t), 5001)), "u")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    # Each twice, since Python may enlarge one of its own tables during a run.
    few, many = (min(peak(count), peak(count)) for count in (40, 160))
    assert many < 1.2 * few


def test_progress_shows_only_when_asked_for(tmp_path, capfd):
    write_series(space_of(V), tmp_path / "u.pvd", range(3), ramp, "u")
    assert capfd.readouterr() == ("", "")
    write_series(space_of(V), tmp_path / "u.pvd", range(3), ramp, "u", progress=True)
    assert "3/3" in capfd.readouterr().err


def test_bad_requests_are_refused_before_anything_is_written(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "folder.pvd").mkdir()
    good = tmp_path / "new" / "u.pvd"
    for path, times, name, wording in [
        (good.with_suffix(".vtu"), [0], "u", "must end in .pvd or .xdmf"),
        (None, [0], "u", "path must be a file name"),
        (tmp_path / "folder.pvd", [0], "u", "is a folder"),
        (tmp_path / "file" / "u.pvd", [0], "u", "is a file, not a folder"),
        (good, [0], "", "name must be a non-empty string"),
        (good, [0], "a\0b", "without control characters"),
        (good, [], "u", "from 1 to 1,000,000 times; got 0"),
    ]:
        with pytest.raises(InputError, match=wording):
            write_series(space_of(V), path, times, ramp, name)
    large = FunctionSpace(UnitIntervalMesh(100_000), "P", 1)
    with pytest.raises(InputError, match=r"at most 200 GB.* would take up to 533 GB"):
        write_series(
            space_of(large), good, np.arange(10**5), lambda t: np.ones((len(t), 100_001)), "u"
        )
    assert not good.parent.exists()


def test_the_name_of_an_hdf5_file_begins_in_ascii(tmp_path):
    pytest.importorskip("h5py")
    for _ in range(2):
        Function(V, ramp(0)).write(tmp_path / "Été.xdmf")
    (data,) = tmp_path.glob("*.h5")
    assert data.name[0].isascii()
    assert np.array_equal(meshio.read(tmp_path / "Été.xdmf").point_data["u"], ramp(0))


def test_a_file_that_is_held_open_is_named_and_stays_whole(tmp_path, monkeypatch):
    def refuse(source, target):
        raise PermissionError(13, "Access is denied")

    Function(V, ramp(0)).write(tmp_path / "held.vtu")
    before = contents(tmp_path)
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(PermissionError, match=r"Close it.*held\.vtu"):
        Function(V, ramp(1)).write(tmp_path / "held.vtu")
    assert contents(tmp_path) == before
