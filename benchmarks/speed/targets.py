"""The project's speed targets: medians of at least five runs, each with its true error."""

import argparse
import math
import sys
import tempfile
import time
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path

from benchmarks.harness.measure import measure
from benchmarks.harness.report import ratio, row, table, target, targets
from benchmarks.problems import bodies
from benchmarks.speed._body_sections import ACCURATE, prepare
from benchmarks.speed.comparisons import introduce

RUNS = 5
# Fewer than in comparisons.py, to save time: t/T = 1e-5 and 1/99, besides 0, 2/3 and 1.
EARLY = 1e-5, 1 / 99
ALONE = {"extras": False}


def lshape(run, options):
    """195,585 dofs, and a second solve"""
    return _against_steady(run, "L-shape", 3 if options.quick else 7, 0.7, 0.55, second=0.6)


def cube(run, options):
    """32,768 dofs"""
    return _against_steady(run, "cube", 9 if options.quick else 33, 0.5, 0.15)


def _against_steady(run, shape, size, alone, extras, second=None):
    body, name, _ = prepare(run, shape, size, early=EARLY)
    steady = row(name, "steady solve", run("rivals.steady", **body, runs=RUNS))
    lines = []
    for label, solver, limit in (("SciPy alone", ALONE, alone), ("with extras", {}, extras)):
        ours = run("ours.time_average", **body, **solver, again=bool(second), runs=RUNS)
        row(name, f"femnbvp, {label}", ours, steady)
        what = f"{name}, {label}: steady solves"
        lines.append(target(what, ratio(ours, steady), ours, at_most=limit, error=ACCURATE))
        if second:
            share = ours.get("again", math.nan) / ours.get("seconds", 1)
            lines.append(target("the same: second solve over first", share, at_most=second))
    return lines


def small(run, options):
    """99 and 961 dofs, with the average as a callable"""
    lines = []
    for shape, size, dofs, limit in (("rod", 50, 99, 4), ("square", 16, 961, 2.5)):
        body = {"shape": shape, "size": size, "runs": RUNS}
        name = f"{shape}, {dofs} dofs"
        steady = row(name, "steady solve", run("rivals.steady", **body))
        ours = row(name, "femnbvp", run("ours.callable_average", **body), steady)
        what = f"{name}: steady solves"
        lines.append(target(what, ratio(ours, steady), ours, at_most=limit, error=ACCURATE))
    return lines


def imports(run, options):
    """the time to import, against scikit-fem's and that of the checkout given by --before"""
    job = partial(run, "start.importing", runs=2 * RUNS + 1)
    base = row("import", "scikit-fem", job(package="skfem"))
    if options.before:
        row("import", "femnbvp before", job(package="femnbvp", checkout=options.before), base)
    row("import", "femnbvp", job(package="femnbvp"), base)
    return []


def ngsolve(run, options):
    """its steady solve, shooting, and femnbvp's method written on it"""
    if not find_spec("ngsolve"):
        return [target("NGSolve, which is not installed", math.nan, at_least=2)]
    body, name, _ = prepare(run, "L-shape", 3 if options.quick else 6, early=EARLY)
    ours = row(name, "femnbvp", run("ours.time_average", **body, runs=RUNS))
    row(name, "NGSolve, steady solve", run("peer.steady", **body, runs=RUNS), ours)
    peer = run("peer.fewest_vectors", **body, error=ours.get("error", 1e-8))
    if "failure" not in peer:
        peer = run("peer.krylov", **body, vectors=peer["vectors"], runs=RUNS)
    row(name, "NGSolve, rational Krylov", peer, ours)
    what = f"{name}: rational Krylov on NGSolve over femnbvp"
    lines = [target(what, ratio(peer, ours), ours, peer, at_least=2, error=ACCURATE)]

    # Stepping takes too long for that size and error, or to be repeated.
    body, name, _ = prepare(run, "L-shape", 2 if options.quick else 4, early=EARLY)
    ours = row(name, "femnbvp, tol = 1e-6", run("ours.time_average", **body, tol=1e-6, runs=RUNS))
    peer = run("rivals.fewest_substeps", **body, tol=1e-6)
    if "failure" not in peer:
        peer = run("peer.shooting", **body, substeps=peer["substeps"], tol=1e-6)
    row(name, "NGSolve, shooting", peer, ours)
    what = f"{name}: shooting on NGSolve over femnbvp"
    return [*lines, target(what, ratio(peer, ours), ours, peer, at_least=2, error=1e-6)]


def uneven(run, options):
    """graded and stretched meshes, against the checkout given by --before"""
    lines = []
    for shape in bodies.UNEVEN:
        size = (1 if options.quick else 4) if shape == "graded" else (15 if options.quick else 90)
        body, name, _ = prepare(run, shape, size, early=EARLY[1:])
        job = partial(run, "ours.time_average", **body, **ALONE, runs=RUNS)
        before = row(name, "before", job(checkout=options.before)) if options.before else {}
        ours = row(name, "femnbvp, SciPy alone", job(), before)
        what = f"{name}: over the time before"
        lines.append(target(what, ratio(ours, before), ours, at_most=1, error=ACCURATE))
    return lines


def million(run, options):
    """the memory for a million dofs in 2D, run once; the error is that of u(0) − u(T)"""
    body, name, _ = prepare(run, "square", 30 if options.quick else 502, early=())
    ours = row(name, "femnbvp, SciPy alone", run("ours.time_average", **body, **ALONE, ends=True))
    peak = ours.get("peak", math.nan) / 1e9
    return [target(f"{name}, SciPy alone: GB", peak, ours, at_most=5, error=ACCURATE)]


PARTS = lshape, cube, small, imports, ngsolve, uneven, million


def main():
    parser = argparse.ArgumentParser(description=f"{__doc__} By default all parts run.")
    for part in PARTS:
        parser.add_argument(f"--{part.__name__}", action="store_true", help=part.__doc__)
    parser.add_argument(
        "--before", type=lambda path: Path(path).resolve(), help="a checkout of an older femnbvp"
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the benchmark")
    options = parser.parse_args()
    introduce(options.quick)
    table("Targets", "The error is max ‖error‖ / max ‖u‖ in the mass norm, and tol = 1e-8.")
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        run = cache(partial(measure, folder))
        for part in [part for part in PARTS if getattr(options, part.__name__)] or PARTS:
            start = time.perf_counter()
            lines += part(run, options)
            print(f"[{part.__name__}: {time.perf_counter() - start:.0f} s]", file=sys.stderr)
    targets(lines)


if __name__ == "__main__":
    main()
