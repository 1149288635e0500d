"""Coefficients that depend on t or u: against fixed ones, against marching, and for a year.

python -m benchmarks speed/varying [--quick] [switched] [marching] [year]
"""

import argparse
import math
import tempfile
from functools import cache, partial

from benchmarks.harness.measure import measure
from benchmarks.harness.report import ratio, row, table, target, targets
from benchmarks.speed.comparisons import introduce

ERROR = 1e-5  # at which marching is compared


def switched(run, cells, quick):
    name = f"block, {(cells + 1) ** 2:,} dofs"
    job = partial(run, "block.periodic", cells=cells, tol=1e-8, runs=5, checked=False)
    fixed = row(name, "fixed h, switched ambient", job(cooling="fixed"))
    ours = row(name, "switched h", job(cooling="switched"), fixed)
    return [target("switched h over fixed h", ratio(ours, fixed), at_most=8)]


def marching(run, cells, quick):
    lines = []
    for cooling in ("switched", "radiating"):
        name = f"block, {cooling}"
        case = {"cells": cells, "cooling": cooling, "tol": ERROR}
        ours = row(name, "femnbvp", run("block.periodic", **case, runs=3))
        steps = run("block.fewest_steps", **case).get("steps", 0)
        rival = row(name, "marching", run("block.marched", **case, steps=steps), ours)
        what = f"{name}: marching over femnbvp"
        lines.append(target(what, ratio(rival, ours), ours, rival, at_least=10, error=ERROR))
    return lines


def year(run, cells, quick):
    hours = 400 if quick else 8760
    lines = []
    for kind, tol in (("step", 1e-8), ("linear", 1e-6)):
        name = f"block, {hours:,} values of h, {kind}"
        ours = run("block.year", cells=cells, hours=hours, kind=kind, tol=tol)
        peak = row(name, f"femnbvp, tol = {tol:g}", ours).get("peak", math.nan)
        lines.append(target(f"{name}: GB", peak / 1e9, at_most=1))
    return lines


PARTS = {part.__name__: part for part in (switched, marching, year)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="*", help="by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the benchmark")
    options = parser.parse_args()
    introduce(options.quick)
    table("Varying coefficients", "The error is relative to the swing, as `tol` is.")
    with tempfile.TemporaryDirectory() as folder:
        run = cache(partial(measure, folder))
        cells = 11 if options.quick else 99
        chosen = [PARTS[name] for name in options.part or PARTS]
        targets([line for part in chosen for line in part(run, cells, options.quick)])
