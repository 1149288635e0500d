"""The time to import femnbvp, in an interpreter that has not seen it."""

import os
import subprocess
import sys
from pathlib import Path

SCRIPT = """
import time
start = time.perf_counter()
from {} import *
print(time.perf_counter() - start)
"""


def importing(clock, package):
    """Byte code is kept in the working directory, so only the first run compiles."""
    env = {**os.environ, "PYTHONPYCACHEPREFIX": str(Path.cwd()), "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-c", SCRIPT.format(package)]
    with clock:
        printed = subprocess.run(command, env=env, capture_output=True, check=True).stdout
    clock.seconds = float(printed)
    return {}
