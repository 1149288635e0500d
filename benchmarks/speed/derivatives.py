"""The cost of `u.derivative`, in solves of the same equation.

python -m benchmarks speed/derivatives ["one wave" ...] [--cells 112]

A plate of two materials has about 50,000 dofs. A solve is timed with its declaration, as a
difference of solves would need that too. All times are processor times.
"""

import argparse
import time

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


def timed(work, *arguments):
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=112)
    parser.add_argument("case", nargs="*", help="by default all")
    options = parser.parse_args()
    cells = options.cells
    mesh = fn.UnitSquareMesh(cells, cells).with_subdomains(
        {"insert": lambda p: p[0] < 0.5, "rest": lambda p: p[0] > 0.5}
    )
    V = fn.FunctionSpace(mesh, "P", 2)
    constants = {"k": fn.Constant(2), "c": fn.Constant(3), "h": fn.Constant(5)}
    k, c, h = constants.values()

    def solved(course, arguments):
        plate = fn.DiffusionEquation(
            V,
            diffusion={"insert": k, "rest": 1},
            capacity={"insert": c, "rest": 1},
            source=fn.Total(course, shape=SPOT),
            bcs=[fn.DirichletBC(V, 20, "left"), fn.RobinBC(V, h, 10, "right")],
        )
        return plate, fn.solve(plate, *arguments, progress=False)

    solved(*CASES["steady"])  # The first solve pays for imports, and for tables of the space.
    lines = []
    average = solved(*CASES["initial value"])[1].mean()
    cases = CASES | {"time average": (1, (fn.TimeAverage(average), 0.1))}
    for case in options.case or cases:
        (_plate, u), solve_seconds = timed(solved, *cases[case])  # The plate keeps the factors.
        say(f"{case}: {figure(solve_seconds)} s, {u.info}")
        for name, constant in constants.items():
            slope, seconds = timed(u.derivative, constant)
            say(f"  by {name}: {figure(seconds)} s, {slope.info}")
            ratio = seconds / solve_seconds
            lines.append(target(f"{case}: by {name}, in solves", ratio, at_most=LIMIT))
    targets(lines)


if __name__ == "__main__":
    main()
