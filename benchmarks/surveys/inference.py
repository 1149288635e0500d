"""The errors, the bands and the cost of `infer`, as Markdown tables.

`cost` is timed. `sensors` compares 600 with 900 on a mesh where they are pooled.
`accuracy` and `bands` give means over draws of the sensors and the noise.
"""

import argparse
import sys
import time
import warnings
from functools import partial

import band_problems
import inverse_problems as problems
import numpy as np
from inverse_problems import T, scores

import femnbvp as fn

STARTS = {
    "two spots": lambda x: sum(
        a * np.exp(-((x[0] - b) ** 2 + (x[1] - c) ** 2) / 0.02)
        for a, b, c in [(1, 0.35, 0.6), (0.6, 0.7, 0.35)]
    ),
    "a disc with a jump": lambda x: 1.0 * (np.hypot(x[0] - 0.4, x[1] - 0.55) < 0.25),
}


def cost(_, quick):
    cells, sensors = (24, 20) if quick else (224, 100)
    mesh = fn.UnitSquareMesh(cells, cells)
    samples, noise = problems.doses(sensors, 0)

    def plate(source=0):
        V = fn.FunctionSpace(mesh, "P", 1)
        return fn.DiffusionEquation(V, source=source, bcs=[fn.DirichletBC(V, 0)])

    def clean():
        fn.solve(plate(), fn.TimeAverage(problems.modes(mesh.p, T)), T).values(100)

    def inferred(start, source):
        found = fn.infer(plate(source), fn.InitialValue(start), samples, T, noise=noise)
        return found.std(start or source)

    field = fn.Unknown("x")
    print(f"| {mesh.nvertices:,} dofs, {sensors} sensors | Seconds | Clean solves | Peak, GB |")
    print("|---|---|---|---|")
    base = np.median([_seconds(clean) for _ in range(3)])
    _row("a solve from an exact average", f"{base:.2f}", 1, _peak())
    for name, values in [("initial state", (field, 0)), ("source", (0, field))]:
        seconds = _seconds(inferred, *values)
        _row(f"an unknown {name}, with `std`", f"{seconds:.1f}", f"{seconds / base:.0f}", _peak())


def accuracy(seeds, quick):
    print("| Unknown | Readings | Error | Truth in the band | Band over error |")
    print("|---|---|---|---|---|")
    cells = 8 if quick else 32
    start = fn.Unknown("x")
    (V, plate) = problems.plate(cells)
    fine = problems.plate(3 * cells)[1]
    averages = {"three modes": lambda *x: problems.modes(x, T)}
    for name, state in STARTS.items():
        averages[name] = fn.solve(fine, fn.InitialValue(state), T, tol=1e-5).mean()
    for name, average in averages.items():
        exact = STARTS.get(name, problems.modes)(V.mesh.p)
        for count, margin in [(30, 0.0), (30, 0.1), (300, 0.0)][: 1 if quick else 3]:
            found = []
            for random in map(np.random.default_rng, seeds):
                points = random.uniform(margin, 1 - margin, (2, count))
                values = average(*points)
                noise = 0.01 * np.abs(values).max()
                samples = fn.Samples(points, random.normal(values, noise))
                own = fn.infer(plate, fn.InitialValue(start), samples, T, noise=noise, tol=1e-2)
                found.append(scores(own[start].values, own.std(start).values, exact))
            _means(f"u(0), {name}", f"{count} sensors" + ", off the edge" * bool(margin), found)
    for positive in False, True:
        fluxes = [problems.beck(seed, positive) for seed in seeds]
        for end in 1.44, 1.56:
            t = np.linspace(0, end, 200)
            found = [scores(own[q](t), own.std(q)(t), problems.triangle(t)) for own, q in fluxes]
            _means(f"Beck's flux{', positive' * positive}, to t = {end}", 26, found)
    for west, east in [(1, 1e6), (1e3, 1e-3), (1, 1e-6)][: 1 if quick else 3]:
        found = np.array(list(problems.two_materials(west, east, seeds, 6 if quick else 20)))
        name = f"u(0), diffusion {west:g} and {east:g} (best weight: {found[:, 3].mean():.3f})"
        _means(name, "every node", found[:, :3])


def bands(seeds, quick):
    print("| Unknown | Draws | Truth in the band | Band over error |")
    print("|---|---|---|---|")
    drifting = band_problems.drifting_sensor
    # Cheap problems with one or two numbers take several draws for each seed.
    rows = [
        ("a number, from 6 readings", band_problems.six_readings, 20),
        ("two numbers, from 200 with independent errors", partial(drifting, correlation=0), 5),
        ("those with a correlation of 0.9", drifting, 5),
        ("those with 30% of the variance independent", partial(drifting, white=0.3), 3),
        ("two numbers, from 50 with a correlation of 0.9", partial(drifting, count=50), 3),
        ("a history, from 3 × 60 with a correlation of 0.9", band_problems.drifting_history, 1),
        ("u(0) in soil under a daily wave", band_problems.soil, 1),
        ("u(0) beside a cut", band_problems.beside_a_cut, 1),
    ]
    for name, problem, repeats in rows:
        draws = seeds[:1] if quick else range(repeats * seeds.start, repeats * seeds.stop)
        errors, stds = np.swapaxes([problem(seed) for seed in draws], 0, 1)
        held = np.mean(np.abs(errors) <= 2 * stds)
        width = 2 * np.linalg.norm(stds) / np.linalg.norm(errors)
        _row(name, len(draws), f"{held:.0%}", f"{width:.1f}")

    for correlation in 0, 0.9:
        draws = seeds[:1] if quick else range(5 * seeds.start, 5 * seeds.stop)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for random in map(np.random.default_rng, draws):
                errors, _ = band_problems.correlated_errors(random, 200, correlation)
                band_problems.warming(errors, noise=1)
        print(
            f"Stated as independent, correlation {correlation}: {len(caught)} of {len(draws)} warn"
        )


def sensors(seeds, quick):
    print("| Sensors | Estimator | Error |")
    print("|---|---|---|")
    V, plate = problems.plate(8 if quick else 104)
    exact = problems.modes(V.mesh.p)
    for seed in seeds:
        samples, noise = problems.doses(900, seed)
        for count in 600, 900:
            first = fn.Samples(samples.points[:, :count], samples.values[:count])
            u = fn.solve(plate, fn.TimeAverage(first, noise=noise), T, tol=1e-3)
            error = np.linalg.norm(u(0).values - exact) / np.linalg.norm(exact)
            _row(count, u.info.estimator, f"{error:.4f}")


def _means(name, readings, found):
    error, held, width = np.mean(found, axis=0)
    _row(name, readings, f"{error:.3f}", f"{held:.0%}", f"{width:.1f}")


def _row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _seconds(job, *arguments):
    start = time.perf_counter()
    job(*arguments)
    return time.perf_counter() - start


def _peak():
    import resource  # Only Unix has this module.

    unit = 1 if sys.platform == "darwin" else 1024
    return f"{unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9:.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["cost", "accuracy", "bands", "sensors"])
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--seed", type=int, default=2000, help="that of the first draw")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the benchmark")
    options = parser.parse_args()
    first = options.seed
    {"cost": cost, "accuracy": accuracy, "bands": bands, "sensors": sensors}[options.table](
        range(first, first + options.draws), options.quick
    )
