"""The tables on symbolic data, weather and noise. Each section returns its targets."""

from benchmarks.harness.report import ratio, row, table, target

ACCURATE = 1e-7
SETTLED = 1e-4


def paper(run, quick):
    table(
        "Against the paper's route",
        "femnbvp has P2 on 200 cells. `solve_bvp` has the real form, exact Jacobians, and the "
        "fewest terms and loosest tolerance that reach 1e-7. Both times include the symbolic work, "
        "from an empty SymPy cache. The error is against the exact solution, over its peak.",
    )
    lines = []
    for model in ["model 2"] if quick else ["model 1", "model 2"]:
        ours = row(model, "femnbvp", run("symbolic.model_problem", model=model))
        krylov = run("symbolic.model_problem", model=model, krylov=True)
        row(model, "femnbvp, `Krylov()`", krylov, ours)
        rival = run("symbolic.cheapest_collocation", model=model, error=ACCURATE)
        if "failure" not in rival:
            rival = run("symbolic.collocation", model=model, **rival["options"])
        row(model, "`solve_bvp`", rival, ours)
        what = f"`solve_bvp` over femnbvp, {model}"
        lines.append(target(what, ratio(rival, ours), ours, rival, at_least=2, error=ACCURATE))
    return lines


def cores(run, quick):
    table(
        "The expansion on one core and on two",
        "u(0) = sin πx sin πy with P2. The error is the largest at a node against the exact "
        "solution, and so is mostly that of the mesh.",
    )
    cells, terms = (12, 16) if quick else (64, 96)
    name = f"square, {(2 * cells - 1) ** 2:,} dofs"
    job = "symbolic.smooth_square"
    two = row(name, "expansion, two cores", run(job, cells=cells, terms=terms, cores=2))
    one = row(name, "expansion, one core", run(job, cells=cells, terms=terms, cores=1), two)
    row(name, "`Krylov()`, two cores", run(job, cells=cells, cores=2), two)
    return [target("The expansion on one core over two", ratio(one, two), at_least=1.6)]


def hourly(run, quick):
    table(
        "Long records",
        "The periodic state of the ground under a house, with tol = 1e-8. The error is in the mass "
        "norm at ten times, against an expansion in the eigenvectors of each axis.",
    )
    cells = 16 if quick else 224
    name = f"ground, {(cells + 1) ** 2:,} dofs"
    job = "ground.long_record"
    wave = row(name, "one sinusoid", run(job, cells=cells))
    year = row(name, "8,760 hourly values", run(job, cells=cells, years=1), wave)
    ten = row(name, "87,600 hourly values", run(job, cells=cells, years=10), wave)
    return [
        target(
            "An hourly year over a sinusoid", ratio(year, wave), year, at_most=4, error=ACCURATE
        ),
        target("Ten hourly years over one", ratio(ten, year), ten, at_most=10, error=ACCURATE),
    ]


def slab(run, quick):
    table(
        "Against stepping until the years repeat",
        "A floor slab on 20 m of soil, to an error of 1e-4 in the mass norm against the harmonic "
        "solution. Stepping has an L-stable SDIRK method of order 4, the fewest steps that serve, "
        "and the steady state under the mean weather to start from. It is told when to stop.",
    )
    options = {"cells": 16 if quick else 224, "tol": SETTLED}
    name = f"slab, {(options['cells'] + 1) ** 2:,} dofs"
    ours = row(name, "femnbvp, tol = 1e-4", run("slab.direct", **options))
    rival = run("slab.fewest_steps", **options)
    if "failure" not in rival:
        rival = run("slab.stepping", steps=rival["steps"], **options)
    row(name, "stepping", rival, ours)
    what = "Stepping periods over femnbvp"
    return [target(what, ratio(rival, ours), ours, rival, at_least=20, error=SETTLED)]


def noise(run, quick):
    table(
        "Noisy data",
        "Three modes on the unit square with P1. The noise is a part of the peak of the average, "
        "and the error is that of u(0) against the exact one, as a root mean square at the nodes.",
    )
    cells, sensors = (32, 100) if quick else (224, 1000)
    name = f"square, {(cells - 1) ** 2:,} dofs"
    job = "noise.recover"
    clean = row(name, "no noise", run(job, cells=cells))
    lines = []
    for level in [0.01] if quick else [0.01, 0.001]:
        for count, where in ((0, "every node"), (sensors, f"{sensors:,} sensors")):
            label = f"{100 * level:g}% noise at {where}"
            noisy = row(name, label, run(job, cells=cells, noise=level, sensors=count), clean)
            lines.append(target(f"{label} over none", ratio(noisy, clean), at_most=30))
    return lines
