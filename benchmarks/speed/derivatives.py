"""The cost of `u.derivative` and of a fit of three numbers, in solves of the same equation.

python -m benchmarks speed/derivatives ["one wave" fit ...] [--cells 112]

A plate of two materials has about 50,000 dofs. A solve is timed with its declaration, as a
difference of solves would need that too. All times are processor times.
"""

import argparse
import time

import numpy as np
import sympy

import femnbvp as fn
from benchmarks.harness.report import figure, say, target, targets

x, y, t = sympy.symbols("x y t")
SPOT = sympy.exp(-30 * ((x - 0.3) ** 2 + (y - 0.6) ** 2))
# Each case has the source's course in time, and the further arguments of `solve`.
CASES = {
    "steady": (1, ()),
    "initial value": (1, (fn.InitialValue(20), 0.1)),
    "one wave": (1 + sympy.sin(2 * sympy.pi * t), (fn.TimePeriodic(), 1)),
    "pulses": (fn.TimeSeries([0, 0.3, 1], [1, 0, 0], kind="step"), (fn.TimePeriodic(), 1)),
}
LIMIT = 2
FIT_LIMIT = 30
TRUTH = {"k": 2, "c": 3, "h": 5}


def timed(work, *arguments):
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def solved(V, values, course, arguments):
    plate = declared(V, values, course)
    return plate, fn.solve(plate, *arguments, progress=False)


def declared(V, values, course):
    return fn.DiffusionEquation(
        V,
        diffusion={"insert": values["k"], "rest": 1},
        capacity={"insert": values["c"], "rest": 1},
        source=fn.Total(course, shape=SPOT),
        bcs=[fn.DirichletBC(V, 20, "left"), fn.RobinBC(V, values["h"], 10, "right")],
    )


def derivatives(V, case):
    constants = {name: fn.Constant(value) for name, value in TRUTH.items()}
    problem = CASES.get(case)
    if case == "time average":
        average = solved(V, constants, *CASES["initial value"])[1].mean()
        problem = 1, (fn.TimeAverage(average), 0.1)
    # The plate keeps the factors.
    (_plate, u), solve_seconds = timed(solved, V, constants, *problem)
    say(f"{case}: {figure(solve_seconds)} s, {u.info}")
    for name, constant in constants.items():
        slope, seconds = timed(u.derivative, constant)
        say(f"  by {name}: {figure(seconds)} s, {slope.info}")
        yield target(f"{case}: by {name}, in solves", seconds / solve_seconds, at_most=LIMIT)


def fit(V):
    """Six sensors are read 20 times under pulses. Each guess is off by a factor of two."""
    course, (condition, T) = CASES["pulses"]
    (_, u), solve_seconds = timed(solved, V, TRUTH, *CASES["pulses"])
    random = np.random.default_rng(0)
    sensors = random.random((2, 6))
    times = np.arange(20) * T / 20
    noise = 1e-3
    values = random.normal(np.concatenate([u.history.at(*p)(times) for p in sensors.T]), noise)
    samples = fn.Samples(sensors.repeat(20, axis=1), values, times=np.tile(times, 6))
    guesses = {"k": 1, "c": 6, "h": 10}
    unknowns = {name: fn.Unknown(guess=guess, positive=True) for name, guess in guesses.items()}
    found, seconds = timed(
        lambda: fn.infer(declared(V, unknowns, course), condition, samples, T, noise=noise)
    )
    say(f"fit: {figure(seconds)} s, and {figure(solve_seconds)} s for a solve: {found}")
    yield target("a fit of three numbers, in solves", seconds / solve_seconds, at_most=FIT_LIMIT)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=112)
    parser.add_argument("case", nargs="*", help="by default all")
    options = parser.parse_args()
    mesh = fn.UnitSquareMesh(options.cells, options.cells).with_subdomains(
        {"insert": lambda p: p[0] < 0.5, "rest": lambda p: p[0] > 0.5}
    )
    V = fn.FunctionSpace(mesh, "P", 2)
    # The first solve pays for imports, and for tables of the space.
    solved(V, TRUTH, *CASES["steady"])
    lines = []
    for case in options.case or [*CASES, "time average", "fit"]:
        lines += fit(V) if case == "fit" else derivatives(V, case)
    targets(lines)


if __name__ == "__main__":
    main()
