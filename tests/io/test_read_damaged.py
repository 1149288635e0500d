"""Damaged files are refused: no exit, hang, print or foreign exception."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from mesh_files import FOLDER, edited, refusal

HUGE = b"9000000000000"


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("plain_v41.msh", b"$Nodes\n15 27", b"$Nodes\n15 " + HUGE, "nodes, but holds 27"),
        ("plain_v40.msh", b"$Nodes\n15 27", b"$Nodes\n15 28", "28 nodes, but holds 27"),
        ("plain_v22.msh", b"$Nodes\n27", b"$Nodes\n" + HUGE, "nodes, but holds 27"),
        ("binary_v22.msh", b"$Nodes\n27", b"$Nodes\n" + HUGE, "nodes, but holds 27"),
        ("plain_v22.msh", b"$Elements\n52", b"$Elements\n" + HUGE, "far more than it holds"),
        ("plain_v22.msh", b"$Elements\n52", b"$Elements\n51", "holds more than it declares"),
        ("plain_v41.msh", b"$Elements\n8 52", b"$Elements\n7 52", "holds more than it declares"),
        ("plain_v41.msh", b"$Elements\n8 52", b"$Elements\n8 53", "53 elements, but holds 52"),
        ("plain_v41.msh", b"$Entities\n6", b"$Entities\n" + HUGE, "declares more than it holds"),
        ("plain_v41.msh", b"0 1 0 1\n1\n", b"0 1 0 1\n" + HUGE + b"\n", "Mesh.Renumber = 1"),
        ("plain_v41.msh", b"0 1 0 1\n1\n", b"0 1 0 1\n2\n", "defines node 2 twice"),
        ("plain_v41.msh", b"\n1 1 7 \n", b"\n1 0 7 \n", "a node that is not defined"),
        ("plain_v22.msh", b"1 1 2 13 1 1 7\n", b"1 1 2 13 1 7\n", "too few or too many numbers"),
        ("plain_v41.msh", b"4.1 0 8", b"3 0 8", "-format msh41"),
        ("export.mesh", b"Vertices\n 27", b"Vertices\n " + HUGE, "Vertices, but holds 27"),
        ("export.vtk", b"POINTS 27", b"POINTS " + HUGE, "damaged"),
        ("export.vtk", b"CELLS 52", b"CELLS 53", "53 cells, but holds 52"),
        ("export.vtk", b"UNSTRUCTURED_GRID", b"X\nDIMENSIONS 900 900 900", "more than 10,000,000"),
    ],
)
def test_a_count_that_does_not_fit(name, old, new, words, tmp_path):
    assert words in refusal(edited(tmp_path, name, (old, new)))


@pytest.mark.parametrize(
    "name",
    ["plain_v22.msh", "binary_v41.msh", "export.med", "vtk_raw_zlib.vtu", "vtk_binary_v51.vtk"],
)
@pytest.mark.parametrize("share", [0.3, 0.6, 0.9])
def test_a_file_that_is_cut_off(name, share, tmp_path):
    data = (FOLDER / name).read_bytes()
    (tmp_path / name).write_bytes(data[: int(share * len(data))])
    assert "cut off" in refusal(tmp_path / name)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the cap on memory needs Unix")
def test_random_damage():
    script = Path(__file__).parents[1].joinpath("support", "mutate_meshes.py")
    run = subprocess.run([sys.executable, script, "300"], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert re.fullmatch(r"[1-9]\d* read, [1-9]\d* refused\n", run.stdout)
