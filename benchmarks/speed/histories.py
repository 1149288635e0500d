"""What reading a solution costs, beside the solve that found it."""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

import femnbvp as fn
from benchmarks.harness.report import figure, say, target, targets

SPOT = 0.3, 0.4


def pulsed_plate(mesh):
    """A spot is heated for a thousandth of each period, and the edges are cooled."""

    def spot(x):
        return np.exp(-((x[0] - SPOT[0]) ** 2 + (x[1] - SPOT[1]) ** 2) / 0.01)

    V = fn.FunctionSpace(mesh, "P", 2)
    duty = fn.TimeSeries([0, 1e-3, 1], [1e3, 0, 0], kind="step")
    plate = fn.DiffusionEquation(V, source=fn.Total(duty, shape=spot), bcs=[fn.RobinBC(V, 5, 293)])
    return fn.solve(plate, fn.TimePeriodic(), 1, progress=False)


def one_run(cells, path):
    """The seconds of each step. The first reading pays for the series in time that all share."""
    seconds = {}

    def timed(name, call, *arguments):
        start = time.perf_counter()
        result = call(*arguments)
        seconds[name] = time.perf_counter() - start
        return result

    u = timed("`solve`", pulsed_plate, fn.UnitSquareMesh(cells, cells))
    hottest = u.history.max()
    peak = timed("`u.history.max().max()`", hottest.max)
    timed("`u.history.min().min()`", lambda: u.history.min().min())
    timed("`u.history.at(x, y).max()`", lambda: u.history.at(*SPOT).max())
    timed("`u.history.flux().max()`", lambda: u.history.flux().max())
    timed("`u.values(100)`", u.values, 100)
    timed("`u.probe(x, y, times=100_000)`", lambda: u.probe(*SPOT, times=100_000))
    timed("`u.save(path)`", u.save, path)
    timed("`read_solution(path)`", fn.read_solution, path)
    # The maximum principle puts the peak at the end of the pulse.
    return seconds, {"error": abs(peak - u(1e-3).max()) / (peak - 293)}, u


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=158, help="along each side")
    parser.add_argument("--runs", type=int, default=3, help="of which the median counts")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "u.npz")
        one_run(8, path)  # for the imports
        runs = []
        for _ in range(options.runs):
            seconds, check, u = one_run(options.cells, path)
            runs.append(seconds)
        say(f"{u.space.basis.N:,} dofs; the file has {path.stat().st_size / 1e6:.0f} MB.\n")
    medians = {name: statistics.median(run[name] for run in runs) for name in seconds}
    ratios = {name: median / medians["`solve`"] for name, median in medians.items()}
    say("| Call | Time, s | Ratio |\n|---|--:|--:|")
    for name, median in medians.items():
        say(f"| {name} | {figure(median)} | {figure(ratios[name])} |")
    ratio = ratios["`u.history.max().max()`"]
    targets([target("The body's peak, to the solve", ratio, check, at_most=1, error=1e-9)])


if __name__ == "__main__":
    main()
