"""One measurement, in the process that `measure.py` starts for it.

A job is a function of a `Clock` and of keyword arguments. It times its work under `with clock:`,
and returns a dict that may hold an `error` and a `note`.
"""

import gc
import importlib
import json
import math
import os
import statistics
import sys
import time
import warnings
from functools import cached_property
from pathlib import Path

MOST_REPEATS = 25
REPEAT_WITHIN_SECONDS = 2


class Clock:
    """Adds up the time spent inside it, and notes the peak memory before any checking begins."""

    def __init__(self):
        self.seconds = 0.0
        self.peak = 0

    @cached_property
    def again(self):
        """A clock for a second solve."""
        return Clock()

    def __enter__(self):
        self._start = time.perf_counter()

    def __exit__(self, *_):
        self.seconds += time.perf_counter() - self._start
        self.peak = peak_memory()


def peak_memory():
    """The most bytes that this process has held so far, or NaN where the system does not say."""
    try:
        import resource
    except ImportError:  # Only Unix has this module.
        return math.nan
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return bytes_per_unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def median_of_a_few(job, arguments, runs):
    """The result of a job, with the median times and the first run's peak memory.

    There are at least so many `runs`, and more of a short job.
    """
    clocks = []
    while True:
        gc.collect()
        clocks.append(Clock())
        result = job(clocks[-1], **arguments)
        spent = sum(clock.seconds for clock in clocks)
        enough = len(clocks) >= MOST_REPEATS or spent > REPEAT_WITHIN_SECONDS
        if not spent or (enough and len(clocks) >= runs):
            seconds = statistics.median(clock.seconds for clock in clocks)
            again = statistics.median(clock.again.seconds for clock in clocks)
            return {**result, "seconds": seconds, "again": again, "peak": clocks[0].peak}


def find_job(name):
    """The function that "module.function" names, among the modules of problems/."""
    module, function = name.split(".")
    return getattr(importlib.import_module(f"benchmarks.problems.{module}"), function)


def main(name, arguments, cores, runs, checkout, answer):
    if checkout:
        # The job, and any process that it starts, must import femnbvp from the other checkout.
        sys.path.insert(0, checkout)
        os.environ["PYTHONPATH"] = checkout
    if int(cores):
        # Before NumPy loads, so that BLAS sizes its threads to the cores.
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(cores)])
    job = find_job(name)
    with warnings.catch_warnings(record=True) as caught:
        result = median_of_a_few(job, json.loads(arguments), int(runs))
    result["warnings"] = sorted({warning.category.__name__ for warning in caught})
    Path(answer).write_text(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])


def best_of(runs, work, *arguments):
    """The result of some work, and the least processor time that it took."""
    seconds = float("inf")
    for _ in range(runs):
        start = time.process_time()
        result = work(*arguments)
        seconds = min(seconds, time.process_time() - start)
    return result, seconds
