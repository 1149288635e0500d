"""One result of each kind that a file must hold, and all that can be read from a result.

As a script, it reads the files that it is given, and leaves their readings beside them.
"""

import pickle
import sys
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np
import skfem
import sympy as sp
from sample_meshes import bent_mesh
from skfem.helpers import ddot, dot, grad

import femnbvp as fn
from femnbvp._mesh.groups import numbered_name

x, y, t = sp.symbols("x y t")
SHARES = np.array([0, 1e-6, 0.013, 0.3, 0.3005, 0.77, 1])  # of T
# None lies on a facet, where the flux density jumps.
POINTS = np.array([[0.11, 0.43, 0.79], [0.31, 0.93, 0.55], [0.17, 0.71, 0.37]])
PULSE = fn.TimeSeries([0, 0.3, 0.301, 1], [0, 1e3, 0, 0], kind="step")


def rod(cells=3, degree=2):
    return fn.FunctionSpace(fn.UnitIntervalMesh(cells), "P", degree)


def contact():
    """A curved body of revolution with groups, a cut and a pulse, in kelvin."""
    mesh = bent_mesh("tri").with_subdomains(
        {"core": lambda x: x[0] < 0.5, "7": lambda x: x[0] > 0.5}
    )
    sides = {"gap": lambda x: np.isclose(x[0], 0.5), "Außenseite": lambda x: np.isclose(x[0], 1)}
    mesh = mesh.with_boundaries(sides, boundaries_only=False)
    V = fn.FunctionSpace(mesh, "P", 1, cut="gap", axisymmetric=True)
    wall = fn.DirichletBC(V, fn.TimeSeries([0, 0.6, 1], [293, 300, 293], kind="step"), "Außenseite")
    body = fn.DiffusionEquation(
        V,
        diffusion={"core": lambda x: 1 + x[1], 7: [[2, 0.5], [0.5, 1]]},
        source=fn.Total(PULSE, "core"),
        bcs=[fn.ContactBC(V, 5, "gap"), wall],
    )
    return fn.solve(body, fn.TimePeriodic(), 1)


def periodic():
    """Complex, on quadrilaterals with periodic sides."""
    V = fn.FunctionSpace(
        skfem.MeshQuad.init_tensor(np.linspace(0, 1, 4), [0, 1]).with_defaults(), "P", 1
    )
    wave = sp.exp(2 * sp.pi * sp.I * (x - t))
    bcs = [fn.PeriodicBC(V, "left", "right"), fn.RobinBC(V, 1, 1, "top")]
    return fn.solve(fn.DiffusionEquation(V, source=wave, bcs=bcs), fn.TimePeriodic(), 1)


def record():
    """Many pieces of one width, on scikit-fem's periodic kind of mesh."""
    V = fn.FunctionSpace(skfem.MeshLine1DG.init_tensor(np.linspace(0, 1, 4), periodic=[0]), "P", 1)
    weather = fn.TimeSeries(np.arange(121), np.sin(np.arange(121) ** 2))
    return fn.solve(
        fn.DiffusionEquation(V, diffusion=0.01, source=weather), fn.InitialValue(1), 120
    )


def solid():
    """Steady, on tetrahedra whose groups have numbers, and one an orientation."""
    mesh = fn.UnitCubeMesh(2, 1, 1)
    inside = mesh.facets_around(mesh.elements_satisfying(lambda x: x[0] < 0.5))
    groups = {numbered_name("base", 12): mesh.boundaries["left"], "shell": inside}
    V = fn.FunctionSpace(replace(mesh, _boundaries=groups), "P", 2)
    return fn.solve(fn.DiffusionEquation(V, source=1 + y, bcs=[fn.DirichletBC(V, 0, 12)]))


def mixed():
    @skfem.BilinearForm
    def form(u, p, v, q, _):
        return ddot(grad(u), grad(v)) + dot(grad(p), grad(q)) + u[0] * q

    element = skfem.ElementVector(skfem.ElementTriP1()) * skfem.ElementTriMini()
    V = fn.FunctionSpace(fn.UnitSquareMesh(1, 1), element)
    return fn.solve(fn.WeakEquation(V, form), fn.InitialValue([x, y, x - y]), 0.05)


def hermite():
    V = fn.FunctionSpace(fn.UnitIntervalMesh(2), skfem.ElementLineHermite())
    return fn.solve(fn.DiffusionEquation(V), fn.InitialValue(x**3), 0.1)


class Cubic(skfem.ElementLineP2):
    """A user's own element, with a bubble that is not scikit-fem's."""

    maxdeg = 3

    def lbasis(self, X, i):
        s = X[0]
        return super().lbasis(X, i) if i < 2 else (s - s**3, np.array([1 - 3 * s**2]))


def own_element():
    V = fn.FunctionSpace(fn.UnitIntervalMesh(2), Cubic())
    heated = fn.DiffusionEquation(V, source=1, bcs=[fn.RobinBC(V, 2, 0, "left")])
    return fn.solve(heated, fn.TimePeriodic(), 1)


def matrix():
    method = fn.Expansion(n=1, terms=40, stop="increment", grid=3)
    swing = fn.MatrixEquation([[0, 1], [-1, -0.1]])
    return fn.solve(swing, fn.TimeAverage([1, 2]), 3, method=method, tol=1e-4)


def expansion():
    V = rod()
    body = fn.DiffusionEquation(V, bcs=[fn.DirichletBC(V, 0)])
    return fn.solve(body, fn.TimeAverage(sp.sin(sp.pi * x)), 0.1, method=fn.Expansion(1, 20))


def switched():
    V, fan = rod(), fn.TimeSeries([0, 0.3, 1], [1, 20, 1], kind="step")
    bcs = [fn.RobinBC(V, fan, 1, "left"), fn.DirichletBC(V, 0, "right")]
    return fn.solve(fn.DiffusionEquation(V, diffusion=fan, source=5, bcs=bcs), fn.TimePeriodic(), 1)


def nonlinear():
    V = rod(2)
    body = fn.DiffusionEquation(
        V,
        diffusion=lambda x, t, u: np.sqrt(2 + x[0] * u / 300 + 0.1 * np.cos(2 * np.pi * t)),
        source=300 * sp.sin(sp.pi * t) ** 2,
        bcs=[fn.RadiationBC(V, 0.9, 300, "left")],
    )
    return fn.solve(body, fn.TimePeriodic(), 1, tol=1e-3)


def inferred(steady=False):
    V, places = rod(6, 1), np.linspace(0.1, 0.9, 5)
    readings = np.sin(np.pi * places) + 0.01 * np.array([1, -1, 0, 1, -1])
    body = partial(fn.DiffusionEquation, V, bcs=[fn.DirichletBC(V, 0)])
    samples, field = fn.Samples(places[None], readings), fn.Unknown("x")
    if steady:
        return fn.infer(body(source=field), None, samples, noise=0.01).solution
    return fn.infer(body(), fn.InitialValue(field), samples, 0.05, noise=0.01).solution


def adapted():
    def run(mesh):
        V = fn.FunctionSpace(mesh, "P", 2)
        frozen = lambda u: np.where(u < 0.1, 2.0, 1.9)  # noqa: E731
        bcs = [fn.DirichletBC(V, 0, "left")]
        return fn.solve(fn.DiffusionEquation(V, diffusion=frozen, source=x, bcs=bcs))

    return fn.adapt(run, fn.UnitIntervalMesh(2), 1e-2)


KINDS = {
    make.__name__: make
    for make in (
        *(contact, periodic, record, solid, mixed, hermite, own_element, matrix, expansion),
        *(switched, nonlinear, inferred, adapted),
    )
} | {"inferred_steady": partial(inferred, steady=True)}


def readings(u):
    """Arrays by name. None depends on the order of the dofs."""
    found = {}
    for name, read in _calls(u).items():
        with suppress(fn.InputError):  # a call that this kind of result does not answer
            found[name] = np.asarray(read())
    info = {f"info {key}": value for key, value in asdict(u.info).items() if value is not None}
    return found | {key: np.asarray(value) for key, value in info.items()}


def _calls(u):
    mesh = u.space.mesh if u.space else None
    boundaries, subdomains = (
        list(getattr(mesh, k, ()) or ()) for k in ("boundaries", "subdomains")
    )

    def at(w):
        return w(*POINTS[: mesh.dim()]) if mesh else w

    if not isinstance(u, fn.Solution):
        return {
            "values": lambda: at(u),
            "std": lambda: at(u.std()),
            "flux density": lambda: at(u.flux_density()),
            "fluxes": lambda: [u.flux(name) for name in boundaries if name != "shell"],
            "by number": lambda: u.flux(12),
            "orientations": lambda: [
                np.sum(getattr(mesh.boundaries[b], "ori", 0)) for b in boundaries
            ],
        }
    times = u.T * SHARES
    return {
        "times": lambda: u.times,
        "values": lambda: u.probe(*POINTS[: mesh.dim()], times=times) if mesh else u.values(times),
        "mean and harmonic": lambda: [at(u.mean()), at(u.harmonic(1))],
        "std": lambda: [at(u.std(time)) for time in times[::2]],
        "flux density": lambda: [at(u.flux_density(time)) for time in times[2::2]],
        "fluxes": lambda: [u.flux(name, times) for name in [None, *boundaries]],
        "heat": lambda: [u.history.flux(b).integral(0, 0.7 * u.T) for b in [None, *boundaries]],
        "integrals": lambda: [
            u.history.integral(g)(times) for g in [None, *boundaries, *subdomains]
        ],
        "peak": lambda: [u.history.at(*POINTS[: mesh.dim(), 0] if mesh else [0]).max()],
    }


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        u = fn.read_solution(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())
        np.savez(f"{path}.readings.npz", **readings(u))
