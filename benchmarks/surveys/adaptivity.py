"""`adapt` against exact solutions: the true error, the estimate, the dofs and the cost.

    python -m benchmarks surveys/adaptivity            # the six problems of the manual, timed
    python -m benchmarks surveys/adaptivity --survey   # other degrees, tolerances and meshes

The cost is the processor time of the whole call over that of `run` on its last mesh, each the
median of --repeats runs. Run it with OMP_NUM_THREADS=1.
"""

import argparse
import time
import warnings
from dataclasses import replace

import exact_solutions as cases
import numpy as np

import femnbvp as fn

TIMED = [
    ("L-shape, from u(0)", cases.corner, 1e-5),
    ("L-shape, from its time average", cases.corner_from_average, 1e-4),
    ("daily wave in soil, from 4 cells", cases.soil, 1e-4),
    ("two materials that meet in a point", cases.checkerboard, 1e-3),
    ("re-entrant edge in 3D", cases.edge, 1e-3),
    ("curved mesh from Gmsh", cases.curved, 1e-3),
]
SURVEYED = [
    *(cases.corner, cases.corner_from_average, cases.soil, cases.soil_strip, cases.checkerboard),
    *(cases.slit, cases.spot, cases.curved, cases.outflow, cases.front, cases.point_source),
    *(cases.hot_corner, cases.reaction_front, cases.inclusion, cases.steel_stud, cases.edge),
]
# The range of −log10(tol) for each degree.
DIGITS = {1: (1.5, 2.7), 2: (2, 4), 3: (2.5, 4.5)}


def seconds(function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    return time.process_time() - start, result


def timed(repeats):
    print("| Problem | `tol` | Dofs | True error | Estimate | Seconds | Cost |")
    print("|---|---|---|---|---|---|---|")
    for name, problem, tol in TIMED:
        case = problem()
        whole = []
        last = []
        case.run(case.mesh.refined(5 if case.mesh.dim() == 1 else 1))  # loads what a solve imports
        for _ in range(repeats):
            spent, u = seconds(fn.adapt, case.run, case.mesh, tol)
            whole.append(spent)
            last.append(seconds(case.run, u.space.mesh)[0])
        print(
            f"| {name} | {tol:.0e} | {u.space.basis.N:,} | {case.error(u):.1e} | "
            f"{u.info.mesh_error:.1e} | {np.median(whole):.2f} | "
            f"{np.median(whole) / np.median(last):.1f} |",
            flush=True,
        )


def irregular(mesh, random):
    """The mesh with a few cells bisected, and then the vertices inside one material moved."""
    if not mesh.affine:
        return fn.refine(mesh, random.integers(mesh.nelements, size=2))
    finer = fn.refine(mesh, random.integers(mesh.nelements, size=2), periodic=[])
    held = [finer.boundary_nodes(), np.arange(mesh.nvertices)]
    if mesh.subdomains:
        held.append(np.flatnonzero((finer.p == 0).any(axis=0)))
    free = np.setdiff1d(np.arange(finer.nvertices), np.concatenate(held))
    shortest = np.linalg.norm(finer.p[:, finer.t[0]] - finer.p[:, finer.t[1]], axis=0).min()
    points = finer.p.copy()
    points[:, free] += 0.1 * shortest * random.uniform(-1, 1, points[:, free].shape)
    return replace(finer, doflocs=points)


def survey(seed, count):
    random = np.random.default_rng(seed)
    met = []
    for number in range(count):
        problem = SURVEYED[number % len(SURVEYED)]
        degree = 2 if problem is cases.edge else int(random.integers(1, 4))
        case = problem(degree)
        tol = 10 ** -random.uniform(*DIGITS[degree - (problem is cases.edge)])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            u = fn.adapt(case.run, irregular(case.mesh, random), tol, max_dofs=100_000)
        error = case.error(u)
        print(
            f"{problem.__name__:20} P{degree} tol {tol:.1e}: {u.space.basis.N:6} dofs, error / tol "
            f"{error / tol:.2f}, estimate / error {u.info.mesh_error / error:.2f}",
            *(warning.message for warning in caught),
            flush=True,
        )
        met += [] if caught else [(error / tol, u.info.mesh_error / error)]
    errors, estimates = np.transpose(met)
    print(
        f"{len(met)} of {count} ended without a warning. Their error is at most {errors.max():.2f} "
        f"tol, and the estimate {estimates.min():.2f} to {estimates.max():.2f} times the error."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--survey", type=int, nargs="?", const=64, metavar="DRAWS")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    if options.survey:
        survey(options.seed, options.survey)
    else:
        timed(options.repeats)
