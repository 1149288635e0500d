"""Running a script as a user would: in a process and a folder of its own."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TIME_OUT = 600  # s: only a script that hangs gets there, and it fails


def run_python(arguments, folder):
    """What Python prints for these arguments, with warnings as errors."""
    result = subprocess.run(
        [sys.executable, "-W", "error", *map(str, arguments)],
        cwd=folder,
        env={**os.environ, "MPLBACKEND": "Agg", "PYTHONUTF8": "1", "PYTHONOPTIMIZE": ""},
        capture_output=True,
        encoding="utf-8",
        timeout=TIME_OUT,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    # A warning in a thread or a destructor is printed, but does not change the exit status.
    assert "Warning:" not in result.stderr, result.stderr
    return result.stdout
