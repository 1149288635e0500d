"""What `import femnbvp` leaves until it is needed."""

import subprocess
import sys

SCRIPT = """
import sys
import skfem
before = set(sys.modules)
from femnbvp import *
print(*set(sys.modules) - before)
"""
SLOW = {"meshio", "sympy", "matplotlib", "pandas", "h5py", "pyamg", "pypardiso", "tqdm", "ufl"}
SLOW |= {"femnbvp._methods.shooting"}
SLOW |= {f"scipy.{name}" for name in ("spatial", "special", "optimize", "integrate", "interpolate")}


def test_slow_libraries_are_not_imported():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    loaded = set(done.stdout.split())
    assert "femnbvp" in loaded, done.stderr
    assert not loaded & SLOW
