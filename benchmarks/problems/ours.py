"""femnbvp on the bodies, and what all its jobs share."""

import importlib
import sys
from importlib.util import find_spec

import numpy as np

import femnbvp as fn
from benchmarks.problems import bodies, reference, tools


def load_extras(wanted=True):
    """femnbvp imports these on use, which would put the imports on the clock."""
    if not wanted:
        sys.modules.update(pyamg=None, pypardiso=None)  # as if they were not installed
    for name in ("threadpoolctl", "pyamg", "pypardiso"):
        if find_spec(name):
            importlib.import_module(name)


def work(u):
    info = u.info
    if info.method == "expansion":
        return f"expansion, n = {info.n}, {info.terms} terms"
    return f"{info.terms} vectors, {info.factorizations} factorizations"


def time_average(clock, shape, size, extras=True, again=False, ends=False, **options):
    """With `again`, other data follow on the same equation. `ends` checks only u(0) − u(T)."""
    load_extras(extras)
    mesh = bodies.make_mesh(shape, size)
    f = reference.stored(shape, size, "f")

    def solved(values):
        average = fn.TimeAverage(fn.Function(V, values))
        u = fn.solve(body, average, bodies.T, **options)
        u.values(bodies.TIMES)
        return u

    with clock:
        V = fn.FunctionSpace(mesh, bodies.element(mesh))
        diffusion = {"left": 1, "right": 10}
        body = fn.DiffusionEquation(V, diffusion=diffusion, bcs=[fn.DirichletBC(V, 0)])
        u = solved(f)
    if again:
        other = reference.stored(shape, size, "other")
        with clock.again:
            solved(other)
    if ends:
        values = -np.diff(u.values([0, bodies.T]), axis=0)
    else:
        values = u.values(reference.stored(shape, size, "times"))
    error = reference.error(shape, size, values[:, reference.stored(shape, size, "free")])
    return {"error": error, "note": work(u)}


def callable_average(clock, shape, size):
    """A smooth average on a body of one material, checked against dense eigenvectors."""
    load_extras()
    mesh = bodies.make_mesh(shape, size)
    with clock:
        V = fn.FunctionSpace(mesh, bodies.element(mesh))
        body = fn.DiffusionEquation(V, bcs=[fn.DirichletBC(V, 0)])
        u = fn.solve(body, fn.TimeAverage(bodies.bubble), bodies.T)
        values = u.values(bodies.TIMES)
    exact, M, free = reference.from_bubble(shape, size)
    return {"error": tools.relative_error(values[:, free], exact, M), "note": work(u)}
