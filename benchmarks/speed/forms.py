"""UFL forms: a linear one against its DiffusionEquation, and a periodic system against marching.

python -m benchmarks speed/forms [--quick] [linear] [marching]

Times are processor times, and include the space, the form and the assembly.
"""

import argparse

import numpy as np

import femnbvp as fn
from benchmarks.harness.clock import best_of
from benchmarks.harness.report import figure, say, target, targets
from femnbvp import forms
from femnbvp.forms import Dt, dot, ds, dx, grad

TOL = 1e-4  # of the periodic state and of the marching
CYCLES = 100


def heater(x):
    return np.exp(-20 * ((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2))


def as_diffusion(V):
    bcs = [fn.DirichletBC(V, 0, "left"), fn.RobinBC(V, 5, 1, "right")]
    return fn.DiffusionEquation(V, diffusion=lambda x: 1 + x[0], source=heater, bcs=bcs)


def as_form(V):
    u = forms.TrialFunction(V)
    v = forms.TestFunction(V)
    conductivity = 1 + forms.SpatialCoordinate(V)[0]
    F = (Dt(u) * v + conductivity * dot(grad(u), grad(v)) - forms.Expression(heater, V) * v) * dx
    F += 5 * (u - 1) * v * ds("right")
    return fn.WeakEquation(V, F, bcs=[fn.DirichletBC(V, 0, "left")])


def linear(quick):
    cells = 8 if quick else 63
    mesh = fn.UnitSquareMesh(cells, cells)

    def solved(equation):
        V = fn.FunctionSpace(mesh, "P", 2)
        return fn.solve(equation(V), fn.InitialValue(0), T=1, progress=False).values(100)

    expected, plain = best_of(3, solved, as_diffusion)
    values, seconds = best_of(3, solved, as_form)
    result = {"error": np.abs(values - expected).max() / np.abs(expected).max()}
    say(f"{values.shape[1]:,} dofs: DiffusionEquation {figure(plain)} s, form {figure(seconds)} s.")
    say(f"The two differ by {result['error']:.0e}.")
    return target("form over DiffusionEquation", seconds / plain, result, at_most=1.3, error=1e-6)


def reactor(cells):
    """Two species that consume each other. Their difference decays by only 9% in a cycle."""
    V = fn.FunctionSpace(fn.UnitIntervalMesh(cells), "P", 2)
    W = V * V
    a, b = forms.TrialFunctions(W)
    v, q = forms.TestFunctions(W)
    feed = (1 + forms.sin(2 * np.pi * forms.Time(W))) * 2 * forms.SpatialCoordinate(W)[0]
    F = (Dt(a) * v + 0.1 * dot(grad(a), grad(v)) + (a * b + 0.09 * a - feed) * v) * dx
    F += (Dt(b) * q + 0.05 * dot(grad(b), grad(q)) + (a * b + 0.09 * b - 0.9) * q) * dx
    return fn.WeakEquation(W, F)


def marching(quick):
    cycles = 2 if quick else CYCLES

    def solved(condition, T):
        return fn.solve(reactor(4 if quick else 50), condition, T, tol=TOL, progress=False)

    periodic, seconds = best_of(2, solved, fn.TimePeriodic(), 1)
    marched, rival = best_of(1, solved, fn.InitialValue(0), cycles)
    say(f"Periodic state: {figure(seconds)} s, in {periodic.info.cycles} passes over the period.")
    say(f"Marching through {cycles} cycles: {figure(rival)} s.")
    state = periodic.values([0])
    for cycle in (cycles // 2, 3 * cycles // 4, cycles):
        gap = np.abs(marched.values([cycle]) - state).max() / np.abs(state).max()
        say(f"After {cycle} cycles the two differ by {gap:.1e}.")
    what = "marching over the periodic solve"
    return target(what, rival / seconds, {"error": gap}, at_least=5, error=2 * TOL)


PARTS = {part.__name__: part for part in (linear, marching)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="*", help="by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the benchmark")
    options = parser.parse_args()
    targets([PARTS[name](options.quick) for name in options.part or PARTS])
