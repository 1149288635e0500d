"""ParaView itself opens what is written, after the folder has moved."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import skfem
from sample_meshes import CELLS_AND_DEGREES, CURVED, bent_mesh, unit_mesh

from femnbvp._fem.space import space_of
from femnbvp._mesh.constructors import UnitSquareMesh
from femnbvp._results.output.files import write_series
from femnbvp._spaces import FunctionSpace

TIMES = np.array([0, 1 / 3, 2.5])
AWKWARD = "Wärme <T> & \"q\": 'температура'"

pytestmark = pytest.mark.parametrize("reader", ["pvd", "xdmf2", "xdmf3"])


def write_all(folder):
    def write(stem, V, dofs=None, name="u", times=TIMES):
        dofs = 1 + space_of(V).doflocs[0] if dofs is None else dofs
        for suffix in (".pvd", ".xdmf"):
            write_series(
                space_of(V), folder / (stem + suffix), times, lambda t: np.outer(1 + t, dofs), name
            )

    for cell, degree in CELLS_AND_DEGREES:
        # ParaView integrates hexahedra and prisms as flat-sided tetrahedra.
        mesh = unit_mesh(cell, jitter=0 if cell in ("hex", "prism") else 0.15)
        write(f"{cell}{degree}", FunctionSpace(mesh, "P", degree))
    for cell in CURVED:
        write(f"bent {cell}", FunctionSpace(bent_mesh(cell), "P", 2))

    square = UnitSquareMesh(4, 4).with_subdomains(
        {"3": lambda x: x[0] < 0.25, "7": lambda x: x[0] > 0.25}
    )
    V = FunctionSpace(square, "P", 3)
    write("subdomains", V)
    write("brief", V, times=1e-12 * TIMES)
    write("awkward " + (AWKWARD if os.name == "posix" else "ä &"), V, name=AWKWARD)
    cut = FunctionSpace(square, "P", 2, cut=lambda x: np.isclose(x[0], 0.25))
    sides = np.zeros(space_of(cut).size)
    sides[cut.basis.element_dofs[:, square.subdomains["7"]]] = 1
    write("cut", cut, sides * space_of(cut).doflocs[1])
    vectors = FunctionSpace(square, skfem.ElementVector(skfem.ElementTriP2()))
    write("vector", vectors, np.resize([1 + 2j, 3 + 4j], space_of(vectors).size))
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "h5py", None)
        write("text", V)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    pvpython = shutil.which("pvpython")
    if pvpython is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("pvpython is not installed")
    root = tmp_path_factory.mktemp("paraview")
    write_all(root / "written")
    folder = (root / "written").rename(root / "moved")
    # pvpython looks for its standard library beside the first python3 on the path.
    path = os.pathsep.join([str(Path(pvpython).parent), os.defpath])
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTHON")}
    run = subprocess.run(
        [pvpython, Path(__file__).parents[1].joinpath("support", "paraview_report.py"), folder],
        env=environment | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0, run.stderr
    assert "ERR|" not in run.stderr, run.stderr
    assert "WARN|" not in run.stderr, run.stderr
    return json.loads((folder / "report.json").read_text())


def check_series(found, name="u"):
    """The mesh has the measure 1, and the field (1 + t)(1 + x) the mean 1.5 (1 + t)."""
    assert found["times"] == pytest.approx(TIMES, abs=1e-15)
    for time, integrals in zip(TIMES, found["integrals"], strict=True):
        (measure,) = (integrals[key] for key in ("Length", "Area", "Volume") if key in integrals)
        assert measure == pytest.approx([1])
        assert integrals[name] == pytest.approx([1.5 * (1 + time)])


def test_every_cell_type_and_degree(report, reader):
    for cell, degree in CELLS_AND_DEGREES:
        check_series(report[f"{cell}{degree} {reader}"])
    assert report[f"tri2 {reader}"]["cells"] == 18
    assert report[f"tri3 {reader}"]["cells"] == 18 * 9


def test_curved_cells(report, reader):
    for cell in CURVED:
        check_series(report[f"bent {cell} {reader}"])


def test_subdomain_numbers(report, reader):
    for integrals in report[f"subdomains {reader}"]["integrals"]:
        assert integrals["subdomain"] == pytest.approx([3 * 0.25 + 7 * 0.75])


def test_the_jump_at_a_cut(report, reader):
    """u is 0 on a quarter of the square, and y on the rest. A ramp would add to the integral."""
    assert report[f"cut {reader}"]["integrals"][0]["u"] == pytest.approx([0.75 / 2])


def test_a_complex_vector(report, reader):
    integrals = report[f"vector {reader}"]["integrals"][0]
    assert integrals["u_real"] == pytest.approx([1, 3, 0])
    assert integrals["u_imag"] == pytest.approx([2, 4, 0])


def test_picoseconds(report, reader):
    assert report[f"brief {reader}"]["times"] == pytest.approx(1e-12 * TIMES, abs=1e-27)


def test_names_stay_text(report, reader):
    (key,) = (key for key in report if key.startswith("awkward") and key.endswith(reader))
    check_series(report[key], AWKWARD)


def test_without_h5py(report, reader):
    check_series(report[f"text {reader}"])
