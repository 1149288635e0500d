"""MKL reads its settings once, so they are tried in a process of their own."""

import sys

import pytest
from scripts import run_script
from test_backends import PARDISO

SCRIPT = """
import os, resource
os.environ["MKL_INTERFACE_LAYER"] = "ILP64"
import numpy as np
from femnbvp import *

# Misread sizes must not fill the memory.
with open("/proc/self/statm") as status:
    cap = int(status.read().split()[0]) * resource.getpagesize() + (4 << 30)
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))

V = FunctionSpace(UnitSquareMesh(8, 8), "P", 2)
plate = DiffusionEquation(V, reaction=-1)
print(solve(plate, InitialValue(1), T=1, linear_solver={solver!r})(1)(0.5, 0.5) * np.e)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
@pytest.mark.parametrize("solver", [PARDISO])
def test_the_interface_with_64_bit_integers(solver, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT.format(solver=solver))
    assert float(run_script([tmp_path / "script.py"], tmp_path)) == pytest.approx(1, rel=1e-7)
