"""Jobs run in fresh processes, which share a folder for data and references."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import ROOT

MOST_SECONDS = 600


def measure(folder, job, *, cores=0, runs=1, checkout=None, **arguments):
    """The result of `job`, named as module.function, or a dict with its `failure`.

    `cores` restricts the process to so many; 0 leaves it all. The time is the median of at least
    so many `runs`. A `checkout` is a folder with another version of femnbvp.
    """
    with tempfile.TemporaryDirectory() as scratch:
        answer = Path(scratch, "answer.json")
        settings = json.dumps(arguments), str(cores), str(runs), str(checkout or "")
        command = [sys.executable, "-m", "benchmarks.harness.clock", job, *settings, answer]
        env = {**os.environ, "PYTHONPATH": str(ROOT)}
        try:
            done = subprocess.run(
                command, cwd=folder, env=env, capture_output=True, text=True, timeout=MOST_SECONDS
            )
        except subprocess.TimeoutExpired:
            return {"failure": f"stopped after {MOST_SECONDS} s"}
        if done.returncode:
            print(done.stderr, file=sys.stderr)
            lines = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
            return {"failure": lines[-1][:200]}
        return json.loads(answer.read_text())
