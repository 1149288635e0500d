"""The tables on the bodies of two materials. Each section returns its targets."""

import math

from benchmarks.harness.report import ratio, row, table, target

ACCURATE = 1e-7  # ten times the default tol
MOST_DENSE_DOFS = 3_000
MOST_DIRECT_DOFS_IN_3D = 40_000
MOST_FLOOR_DOFS = 300_000

ERRORS = (
    "The error is max ‖error‖ / max ‖u‖ in the mass norm, against a Chebyshev series in a "
    "resolvent of scikit-fem's matrices, at t/T = 0, 1e-7, 1e-5, 1e-3, 1/99, 10/99, 2/3 and 1"
)
FEWER_ERRORS = f"{ERRORS}; at a million dofs only at 0, 1e-7, 2/3 and 1, and to about 1e-9."
SHOOTING = (
    "Shooting takes equal steps of an L-stable SDIRK method of order 4 with one tuned "
    "factorization, and runs GMRES on u(0) − u(T) = T M⁻¹K f, which is close to the identity. Its "
    "error counts only at output times: before the first it is far larger."
)


def sizes(run, quick):
    table("From small to large", f"P2 in 1D and 2D, and P1 in 3D. {ERRORS}.")
    full = {"rod": [50, 500, 5000], "square": [16, 50], "cube": [11, 23, 47]}
    for shape, counts in ({"rod": [50], "cube": [6]} if quick else full).items():
        for size in counts:
            _compare(run, shape, size)
    return []


def million_2d(run, quick):
    table("A million dofs in 2D", FEWER_ERRORS)
    small, large = (_compare(run, "square", n) for n in ((16, 50) if quick else (158, 502)))
    growth = {name: ratio(large[name], small[name]) for name in ("steady", "alone", "extras")}
    lines = []
    for name, label in (("alone", "SciPy alone"), ("extras", "with extras")):
        what = f"2D, {label}: growth in time for ten times the dofs (wanted: the steady solve's)"
        lines += [
            _memory(f"A million dofs in 2D, {label}: GB", large[name], 5),
            target(what, growth[name], large[name], at_most=growth["steady"], error=ACCURATE),
        ]
    return lines


def million_3d(run, quick):
    table("A million dofs in 3D", f"The steady solve is out of reach. {FEWER_ERRORS}")
    body, name, _ = prepare(run, "cube", 13 if quick else 101)
    result = row(name, "femnbvp, multigrid", run("ours.time_average", **body, linear_solver="amg"))
    return [_memory("A million dofs in 3D, multigrid: GB", result, 8)]


def shooting(run, quick):
    table(
        "Against shooting, at an error of 1e-6",
        f"{SHOOTING} It gets the fewest steps that reach the error. The L-shape is smaller than in "
        "the comparison with the steady solve, where shooting would take too long.",
    )
    body, name, _ = prepare(run, "L-shape", 2 if quick else 5)
    ours = row(name, "femnbvp, tol = 1e-6", run("ours.time_average", **body, tol=1e-6))
    rival = run("rivals.fewest_substeps", **body, tol=1e-6)
    if "failure" not in rival:
        rival = run("rivals.shooting", **body, substeps=rival["substeps"], tol=1e-6)
    row(name, "shooting", rival, ours)
    what = "Shooting over femnbvp"
    return [target(what, ratio(rival, ours), ours, rival, at_least=100, error=1e-6)]


def precision(run, quick):
    table("Error against time", SHOOTING)
    name, curves = precision_curves(run, quick)
    for method, results in curves.items():
        for label, result in results.items():
            row(name, f"{method}{label}", result, curves["femnbvp"][", tol = 1e-08"])
    return []


def precision_curves(run, quick):
    """The name of the problem, and the results of each method by their settings."""
    body, name, _ = prepare(run, "L-shape", 2 if quick else 4)
    tols = [1e-4, 1e-8] if quick else [1e-2, 1e-4, 1e-6, 1e-8, 1e-10]
    settings = [(1, 1e-4), (2, 1e-5), (4, 1e-6), (8, 1e-7), (16, 1e-8)][: 2 if quick else None]
    return name, {
        "femnbvp": {
            f", tol = {tol:.0e}": run("ours.time_average", **body, tol=tol) for tol in tols
        },
        "shooting": {
            f", GMRES to {tol:.0e}": run("rivals.shooting", **body, substeps=substeps, tol=tol)
            for substeps, tol in settings
        },
        "dense eigendecomposition": {"": run("rivals.dense", **body)},
    }


def prepare(run, shape, size, **options):
    body = {"shape": shape, "size": size}
    result = run("reference.prepare", **body, **options)
    if "failure" in result:
        row(shape, "data and reference", result)
        return body, shape, math.inf
    return body, f"{shape}, {result['dofs']:,} dofs", result["dofs"]


def _compare(run, shape, size):
    """A row for every method that can take the body. The first is the baseline."""
    body, name, dofs = prepare(run, shape, size)
    direct = shape != "cube" or dofs <= MOST_DIRECT_DOFS_IN_3D
    methods = [
        ("steady", "steady solve", "rivals.steady", {}, direct),
        ("floor", "floor", "rivals.floor", {"multigrid": not direct}, dofs <= MOST_FLOOR_DOFS),
        ("alone", "femnbvp, SciPy alone", "ours.time_average", {"extras": False}, direct),
        ("extras", "femnbvp, with extras", "ours.time_average", {}, shape != "rod"),
        ("dense", "dense eigendecomposition", "rivals.dense", {}, dofs <= MOST_DENSE_DOFS),
    ]
    results = {}
    for key, label, job, options, feasible in methods:
        if feasible:
            baseline = next(iter(results.values()), None)
            results[key] = row(name, label, run(job, **body, **options), baseline)
    return {key: results.get(key, {}) for key, *_ in methods}


def _memory(what, result, limit):
    return target(what, result.get("peak", math.nan) / 1e9, result, at_most=limit, error=ACCURATE)
