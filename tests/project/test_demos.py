"""Every demo runs, prints its figures, checks a number and writes only under out/."""

import ast
import re

import pytest
from scripts import ROOT, run_python, run_script

MAIN = ROOT / "demos" / "part_with_hole.py"
UNDER_MPI = ROOT / "demos" / "dolfinx_mpi.py"  # .ci/mpi runs it
DEMOS = sorted(set((ROOT / "demos").rglob("[!_]*.py")) - {UNDER_MPI})

WITHOUT_EXTRAS = f"""
import runpy, sys
sys.modules.update(dict.fromkeys(["dask", "gmsh", "h5py", "matplotlib", "pyamg", "pypardiso"]))
sys.path.insert(0, {str(MAIN.parent)!r})
runpy.run_path({str(MAIN)!r}, run_name="__main__")
"""


@pytest.mark.slow
@pytest.mark.parametrize("demo", DEMOS, ids=lambda path: path.stem)
def test_a_demo_runs_and_checks_a_number(demo, tmp_path):
    tree = ast.parse(demo.read_text(encoding="utf-8"))
    assert ast.get_docstring(tree), "A demo opens by saying what it shows."
    assert any(isinstance(node, ast.Assert) for node in ast.walk(tree)), "It asserts nothing."

    options = ["--picture", "out/picture.png"] if demo == MAIN else []
    assert re.search(r"\d", run_script([demo, *options], tmp_path))
    assert {path.name for path in tmp_path.iterdir()} <= {"out"}
    assert not options or (tmp_path / options[1]).read_bytes().startswith(b"\x89PNG")


def test_every_demo_has_a_picture_for_the_gallery():
    pictures = {path.stem for path in (ROOT / "docs" / "images").glob("*.png")}
    assert {demo.stem for demo in [*DEMOS, UNDER_MPI]} - pictures == set()


@pytest.mark.slow
def test_the_main_demo_needs_no_extras(tmp_path):
    assert "relative error" in run_python(["-c", WITHOUT_EXTRAS], tmp_path)
    assert len(list((tmp_path / "out").glob("part_with_hole_*.vtu"))) == 51


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("assert 1 == 2", "AssertionError"),
        ("import warnings; warnings.warn('doubt')", "UserWarning: doubt"),
        ("open(__file__)", "ResourceWarning"),
        ("print('before'); raise SystemExit(3)", "before"),
    ],
)
def test_a_script_that_fails_or_warns_is_noticed(code, words, tmp_path):
    (tmp_path / "script.py").write_text(code)
    with pytest.raises(AssertionError, match=words):
        run_script([tmp_path / "script.py"], tmp_path)
