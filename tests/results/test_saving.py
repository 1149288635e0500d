"""Solutions come back whole from files and pickles, and broken files are named as such."""

import copy
import io
import os
import pickle
import tracemalloc
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import stored
import sympy as sp
from scripts import ROOT, run_script

import femnbvp as fn
from femnbvp._coefficients.fields import Symbolic
from femnbvp._results.archive.tables import tabulated_conduction
from femnbvp._results.flux_density import FluxDensity
from femnbvp._results.solution import separated_of

# A release wrote these files, and these readings of what it saved. Neither may ever be made anew.
VERSION_1 = ROOT / "tests" / "solutions" / "version_1"
SAMPLE = VERSION_1 / "contact.npz"
# Lambdas, an element whose class is made at run time, closures, and a steady state.
PICKLED = "contact", "nonlinear", "hermite", "expansion", "inferred_steady"


def assert_same(found, expected):
    for name, value in expected.items():
        if name.startswith("info"):
            assert np.array_equal(found[name], value), name
        else:
            # The table of a variance stops short of rounding, and its root is steep near zero.
            limit = (1e-8 if name == "std" else 1e-11) * np.abs(value).max() + 1e-13
            assert found[name].shape == value.shape, name
            assert np.abs(found[name] - value).max() <= limit, name


@pytest.mark.slow
def test_every_kind_comes_back_equal_in_a_new_process(tmp_path):
    expected = {}
    for kind, make in stored.KINDS.items():
        u, pickled = make(), tmp_path / f"{kind}.pickle"
        expected[u.save(tmp_path / kind)] = stored.readings(u)
        if kind in PICKLED:
            pickled.write_bytes(pickle.dumps(u))
            expected[pickled] = expected[tmp_path / f"{kind}.npz"]
    run_script([stored.__file__, *expected], tmp_path)
    for path, readings in expected.items():
        with np.load(f"{path}.readings.npz") as found:
            assert_same(found, readings)
    answered = {name for readings in expected.values() for name in readings}
    assert answered > {"std", "fluxes", "flux density", "info multiplier", "info mesh_error"}


@pytest.mark.parametrize("path", sorted(VERSION_1.glob("*.npz")), ids=lambda path: path.stem)
def test_files_of_version_1_open_whole(path):
    with np.load(VERSION_1.with_name("version_1_readings.npz")) as every:
        names = [name for name in every if name.startswith(f"{path.stem}: ")]
        expected = {name.split(": ")[1]: every[name] for name in names}
    assert len(expected) > 5
    assert_same(stored.readings(fn.read_solution(path)), expected)


def test_what_was_read_serves_as_any_solution(tmp_path):
    u = fn.read_solution(fn.read_solution(SAMPLE).save(tmp_path / "new" / "again.v2"))
    assert os.listdir(tmp_path / "new") == ["again.v2.npz"]
    assert u.history.flux("Außenseite").mean() == pytest.approx(-1)  # the pulse's joule
    assert repr(u.space).endswith("cut, axisymmetric>")
    assert (u(0.5) - fn.read_solution(SAMPLE)(0.5)).max() < 1e-12
    later = fn.solve(fn.DiffusionEquation(u.space), fn.InitialValue(u(0.5)), 1)
    assert later(1).integral("core") == pytest.approx(u(0.5).integral("core"))
    assert u.write(tmp_path / "u.pvd", times=2).is_file()


def test_histories_pickle_without_the_equation():
    history = stored.contact().history
    for h in history.max("core"), 2 * history.flux():
        assert pickle.loads(pickle.dumps(h))(0.4) == pytest.approx(h(0.4), rel=1e-13)


def test_a_diffusion_of_high_rank_is_kept_or_named():
    """A moving bump, and a moving jump. The tables are made without a solve for them."""
    V = fn.FunctionSpace(fn.UnitIntervalMesh(150), "P", 1)
    separated = separated_of(fn.solve(fn.DiffusionEquation(V), fn.InitialValue(1), 1))

    def table_of(diffusion):
        field = Symbolic(diffusion, "diffusion")
        return tabulated_conduction(separated, FluxDensity(separated.space, [field]))

    x, t = sp.symbols("x t", real=True)
    table = table_of(1 + sp.exp(-400 * (x - t) ** 2))
    assert len(table.diffusion[0].vectors) > 60
    flux = fn.Function(table.target.public, table(0.437, V.basis.doflocs[0]))
    assert flux.integral() == pytest.approx(-1 - np.sqrt(np.pi) / 20, rel=1e-9)

    lost = replace(separated, conduction=table_of(sp.Piecewise((1, x < t), (2, True))))
    with pytest.raises(fn.InputError, match="without its diffusion"):
        fn.Solution(lost, None).flux_density(0)


def test_only_a_live_expansion_extends():
    u = stored.expansion()
    assert copy.deepcopy(u).extend(30).info.terms == 30
    with pytest.raises(fn.InputError, match="saved or pickled no longer has its equation"):
        pickle.loads(pickle.dumps(u)).extend(30)


def test_a_file_grows_no_faster_than_the_terms(tmp_path):
    method = fn.Expansion(n=0, terms=200)
    u = fn.solve(fn.MatrixEquation([[0, 1], [-1, 0]]), fn.TimeAverage([1, 2]), 3, method=method)
    assert u.save(tmp_path / "u").stat().st_size < 200 * 500


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    u, path = fn.read_solution(SAMPLE), tmp_path / "u.npz"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        u.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"old"


def altered(compression=zipfile.ZIP_STORED, **changes):
    """The sample with other arrays. Bytes stand for a member as it is, and None for none."""
    stream = io.BytesIO()
    with np.load(SAMPLE) as arrays, zipfile.ZipFile(stream, "w", compression) as file:
        for name, value in {**arrays, **changes}.items():
            if value is not None:
                file.writestr(f"{name}.npy", value if isinstance(value, bytes) else npy(value))
    return stream.getvalue()


def npy(value):
    np.save(stream := io.BytesIO(), value)
    return stream.getvalue()


def claiming(shape, held=0):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    return stream.getvalue() + bytes(held)


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


BROKEN = {
    "empty": (lambda: b"", "cut short"),
    "half": (lambda: SAMPLE.read_bytes()[:5000], "cut short: it ends after 5,000 bytes"),
    "all but a byte": (lambda: SAMPLE.read_bytes()[:-1], "cut short"),
    "text": (lambda: b"t,u\n0,1\n", "not a femnbvp solution"),
    "one array": (lambda: npy(np.eye(3)), "not a femnbvp solution"),
    "another format": (lambda: altered(format="weights"), "not a femnbvp solution"),
    "newer": (lambda: altered(version=3, vectors=None), "version 3 .* newer .* Upgrade"),
    "a wrong bit": (lambda: flipped(SAMPLE.read_bytes()), "damaged"),
    "a wrong name": (lambda: b"ratez".join(SAMPLE.read_bytes().rsplit(b"rates", 1)), "its index"),
    "no vectors": (lambda: altered(vectors=None), "damaged: the array 'vectors' is missing"),
    "objects": (lambda: altered(times=np.array([0, None])), "damaged: the array 'times'"),
    "NaN": (lambda: altered(T=np.nan), "not finite"),
    "other dofs": (lambda: altered(vectors=np.ones((2, 3))), r"shape \(2, 3\)"),
    "a cell astray": (lambda: altered(**{"mesh.cells": np.full((3, 8), 99)}), "outside 0 to"),
    "no element": (lambda: altered(**{"space.element": '{"name": "solve"}'}), "element"),
    "terabytes": (lambda: altered(vectors=claiming((10**6, 10**6))), "far too small"),
    "empty but long": (lambda: altered(vectors=claiming((10**12, 0))), "far too small"),
    "packed zeros": (
        lambda: altered(zipfile.ZIP_DEFLATED, times=claiming((3 * 10**6,), 24 * 10**6)),
        "far too small",
    ),
}


@pytest.fixture(scope="module")
def u():
    return fn.read_solution(SAMPLE)


@pytest.mark.usefixtures("u")  # for the imports, which take memory too
@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_file_is_named_before_memory_is_spent(fault, tmp_path):
    make, words = BROKEN[fault]
    (path := tmp_path / "u.npz").write_bytes(make())
    tracemalloc.start()
    try:
        with pytest.raises(fn.InputError, match=words):
            fn.read_solution(path)
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


def test_a_file_that_was_packed_or_gained_arrays_still_opens(tmp_path):
    (path := tmp_path / "u").write_bytes(altered(zipfile.ZIP_DEFLATED, note="mine"))
    assert np.array_equal(fn.read_solution(path).values(3), fn.read_solution(SAMPLE).values(3))


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda u, folder: fn.read_solution(folder / "absent"), "no file"),
        (lambda u, folder: fn.read_solution(folder), "is a folder"),
        (lambda u, folder: u.save(3), "must be a file name"),
        (lambda u, folder: u.save(folder / "u.pvd"), "For ParaView, use u.write"),
    ],
)
def test_mistakes(u, mistake, words, tmp_path):
    with pytest.raises(fn.InputError, match=words):
        mistake(u, tmp_path)
