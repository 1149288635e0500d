"""Running a script as a user would: in a process and a folder of its own.

Importing the libraries takes longer than most scripts do. So this file also runs as a server,
which imports them once and forks for each script.
"""

import atexit
import functools
import gc
import importlib
import io
import json
import os
import runpy
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TIME_OUT = 600  # s: only a script that hangs gets there, and it fails
PRELOADED = """
    femnbvp matplotlib.pyplot meshio scipy.integrate scipy.interpolate scipy.optimize scipy.special
    scipy.stats skfem sympy
"""
PYTHON = [sys.executable, "-W", "error"]


def run_python(arguments, folder):
    """What a new interpreter prints for these arguments, with warnings as errors."""
    result = subprocess.run(
        [*PYTHON, *map(str, arguments)],
        cwd=folder,
        env=_environment(),
        capture_output=True,
        encoding="utf-8",
        timeout=TIME_OUT,
    )
    return _checked(result.returncode, result.stdout, result.stderr)


def run_script(arguments, folder):
    """Like `run_python` for a script and its options, but with the libraries already imported."""
    if sys.platform != "linux":  # elsewhere a fork is unsafe or missing
        return run_python(arguments, folder)
    with tempfile.TemporaryDirectory() as logs:
        outputs = [Path(logs, "stdout"), Path(logs, "stderr")]
        request = json.dumps([arguments, folder, outputs], default=str)
        print(request, file=_server().stdin, flush=True)
        status = int(_server().stdout.readline())
        return _checked(status, *(path.read_text(encoding="utf-8") for path in outputs))


def _environment():
    return {**os.environ, "MPLBACKEND": "Agg", "PYTHONUTF8": "1", "PYTHONOPTIMIZE": ""}


def _checked(status, stdout, stderr):
    assert status == 0, stdout + stderr
    # A warning in a thread or a destructor is printed, but does not change the exit status.
    assert "Warning:" not in stderr, stderr
    return stdout


@functools.cache
def _server():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    server = subprocess.Popen([*PYTHON, __file__], env=_environment(), text=True, **pipes)
    atexit.register(server.communicate)
    return server


def _serve():
    for module in PRELOADED.split():
        importlib.import_module(module)
    _warm_up()
    gc.freeze()
    for request in sys.stdin:
        if not (child := os.fork()):
            return _run(*json.loads(request))
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
    return None


def _warm_up():
    """The first figure loads fonts and a parser, and the first formula much of SymPy."""
    import sympy
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    figure.subplots().loglog([1e-16, 1e4], [1, 2])
    figure.savefig(io.BytesIO())
    x = sympy.Symbol("x")
    sympy.lambdify(x, (x + sympy.sin(x)).diff(x), ["scipy", "numpy"])


def _run(arguments, folder, outputs):
    for descriptor, path in enumerate([os.devnull, *outputs]):
        os.dup2(os.open(path, os.O_RDWR | os.O_CREAT), descriptor)
    os.chdir(folder)
    signal.alarm(TIME_OUT)
    sys.argv, sys.path[0] = arguments, os.path.dirname(arguments[0])
    runpy.run_path(arguments[0], run_name="__main__")


if __name__ == "__main__":
    _serve()
