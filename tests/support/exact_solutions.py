"""Problems whose PDE has a known solution, each on a mesh that is far too coarse for it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import skfem
from scipy.optimize import brentq
from scipy.special import erfc, expit, jv, y0

import femnbvp as fn

DAY = 86400.0


@dataclass(frozen=True)
class Case:
    mesh: skfem.Mesh
    run: Callable
    exact: Callable  # of x and t
    capacity: Callable = lambda x: 1.0

    def error(self, u):
        """The largest mass norm of the error, over that of the exact u less its best constant."""
        steady = isinstance(u, fn.Function)
        times = [0.0] if steady else u.T * np.append(np.linspace(0, 1, 8), [1e-3, 2e-2])
        basis = u.space.basis
        x = np.asarray(basis.global_coordinates())
        weights = basis.dx * self.capacity(x)
        exact = np.array([self.exact(x, t) for t in times])
        states = [u.values] if steady else u.values(times)
        errors = exact - [np.asarray(basis.interpolate(state)) for state in states]
        means = (exact * weights).sum(axis=(1, 2)) / weights.sum()

        def largest(values):
            return np.sqrt((np.abs(values) ** 2 * weights).sum(axis=(1, 2)).max())

        levels = np.linspace(means.min(), means.max(), 9)
        return largest(errors) / min(largest(exact - level) for level in levels)


def _held_at(exact, mesh, condition, T, degree, tol=1e-6, **coefficients):
    """The case in which the whole boundary is held at the exact values."""

    def run(mesh):
        V = fn.FunctionSpace(mesh, "P", degree)
        value = exact if T else lambda x: exact(x, 0.0)
        equation = fn.DiffusionEquation(V, bcs=[fn.DirichletBC(V, value)], **coefficients)
        return fn.solve(equation, condition, T, tol=tol)

    return Case(mesh, run, exact)


def _corner_mode(x):
    angle = (np.arctan2(x[1], x[0]) - np.pi / 4) % (2 * np.pi) - np.pi / 4
    return jv(2 / 3, np.hypot(x[0], x[1])) * np.sin(2 / 3 * angle)


def corner(degree=2, average=False):
    """The L-shape, with u ~ r^(2/3) at its re-entrant corner."""
    mean = fn.TimeAverage(lambda x: -np.expm1(-1) * _corner_mode(x))
    condition = mean if average else fn.InitialValue(_corner_mode)
    mesh = skfem.MeshTri.init_lshaped()
    return _held_at(lambda x, t: np.exp(-t) * _corner_mode(x), mesh, condition, 1, degree, 1e-7)


def corner_from_average(degree=2):
    return corner(degree, average=True)


def edge(degree=2, T=1):
    """The L-shape drawn out into a prism, whose re-entrant edge is singular."""
    box = fn.BoxMesh((-1, -1, 0), (1, 1, 1), 2, 2, 1)
    mesh = box.restrict(box.elements_satisfying(lambda x: (x[0] < 0) | (x[1] < 0)))
    mesh = mesh.with_subdomains({"wing": lambda x: x[0] > 0})

    def exact(x, t):
        return np.exp(-2 * t) * _corner_mode(x) * np.cos(x[2])

    start = T and fn.InitialValue(lambda x: exact(x, 0))
    return _held_at(exact, mesh, start, T, degree, 1e-5, reaction=0 if T else 2)


def soil(degree=2, mesh=None):
    """A daily wave in kelvin, which reaches 12 cm into 20 m."""
    diffusion, capacity, omega = 1.0, 2e6, 2 * np.pi / DAY
    depth = np.sqrt(2 * diffusion / (capacity * omega))

    def run(mesh):
        V = fn.FunctionSpace(mesh, "P", degree)
        surface = fn.DirichletBC(V, lambda t: 283.15 + 7 * np.cos(omega * t), "left")
        ground = fn.DiffusionEquation(V, diffusion=diffusion, capacity=capacity, bcs=[surface])
        return fn.solve(ground, fn.TimePeriodic(), DAY)

    def exact(x, t):
        return 283.15 + 7 * np.exp(-x[0] / depth) * np.cos(omega * t - x[0] / depth)

    return Case(mesh or fn.IntervalMesh(4, 0, 20), run, exact)


def soil_strip(degree=2):
    return soil(degree, fn.RectangleMesh((0, 0), (4, 1), 4, 1))


def checkerboard(degree=2, exponent=0.4, T=1):
    """Two materials that meet in a point, where u ~ r^exponent. Their contrast is 9.5 at 0.4."""
    contrast = np.tan(np.pi * exponent / 4) ** -2

    def material(x):
        return np.where(x[0] * x[1] > 0, contrast, 1.0)

    def exact(x, t):
        # Even about the diagonal of the better conductor, and odd about that of the other.
        angle = np.abs(np.arctan2(x[1] - x[0], x[1] + x[0]))
        sign, angle = np.sign(np.pi / 2 - angle), np.minimum(angle, np.pi - angle)
        across = np.sin(exponent * (np.pi / 2 - angle)) * np.sqrt(contrast)
        shape = sign * np.where(angle < np.pi / 4, np.cos(exponent * angle), across)
        radius = np.hypot(x[0], x[1])
        return shape * (np.exp(-t) * jv(exponent, radius) if T else radius**exponent)

    mesh = fn.RectangleMesh((-1, -1), (1, 1), 2, 2).with_subdomains(
        {"metal": lambda x: x[0] * x[1] > 0, "resin": lambda x: x[0] * x[1] < 0}
    )
    values = {"metal": contrast, "resin": 1.0}
    start = T and fn.InitialValue(lambda x: exact(x, 0))
    case = _held_at(exact, mesh, start, T, degree, diffusion=values, capacity=values)
    return replace(case, capacity=material)


def spot(degree=2):
    """A Gaussian between the nodes, which spreads to three times its width."""
    mesh, centre, width = fn.UnitSquareMesh(2, 2), (0.37, 0.61), 0.02

    def exact(x, t):
        age = width**2 / 2 + t
        squares = sum((x[i] - c) ** 2 for i, c in enumerate(centre))
        return np.exp(-squares / (4 * age)) / age ** (len(centre) / 2)

    return _held_at(exact, mesh, fn.InitialValue(lambda x: exact(x, 0)), 4 * width**2, degree)


def curved(degree=2):
    """A second-order mesh from Gmsh, with a pole just inside the curved edge of its hole."""

    def exact(x, t):
        return np.exp(-t) * y0(np.hypot(x[0] - 0.37, x[1] - 0.26))

    mesh = fn.read_mesh(Path(__file__).parents[1] / "meshes" / "tri6_v41.msh")
    return _held_at(exact, mesh, fn.InitialValue(lambda x: exact(x, 0)), 1, degree)


def outflow(degree=2):
    """A steady flow against a held wall, at a Péclet number of 1,000."""

    def exact(x, t):
        return np.expm1(-1e3 * x[0]) / np.expm1(-1e3)

    return _held_at(exact, fn.UnitIntervalMesh(3), None, None, degree, velocity=[-1e3])


def front(degree=2):
    """A smooth front that is carried across a square while it widens."""

    def exact(x, t):
        return erfc((0.8 * x[0] + 0.6 * x[1] - 0.3 - t) / np.sqrt(0.04 * (t + 0.1)))

    start, mesh = fn.InitialValue(lambda x: exact(x, 0)), fn.UnitSquareMesh(2, 2)
    return _held_at(exact, mesh, start, 0.5, degree, diffusion=0.01, velocity=[0.8, 0.6])


def slit(degree=2):
    """A steady state with u ~ √r, where a held boundary goes over into an insulated one."""

    def exact(x, t):
        return np.sqrt(x[0] + 1j * np.abs(x[1])).imag

    def run(mesh):
        V = fn.FunctionSpace(mesh, "P", degree)
        held = fn.DirichletBC(V, lambda x: exact(x, 0), "held")
        return fn.solve(fn.DiffusionEquation(V, bcs=[held]))

    mesh = fn.RectangleMesh((-1, 0), (1, 1), 2, 1)
    return Case(mesh.with_boundaries({"held": lambda x: (x[1] > 0) | (x[0] > 0)}), run, exact)


def hot_corner(degree=2):
    """A steady L-shape with the conductivity exp(u), so that exp(u) is harmonic."""

    def exact(x, t):
        angle = (np.arctan2(x[1], x[0]) - np.pi / 4) % (2 * np.pi) - np.pi / 4
        return np.log1p(3 * np.hypot(x[0], x[1]) ** (2 / 3) * np.sin(2 / 3 * angle))

    mesh = skfem.MeshTri.init_lshaped()
    return _held_at(exact, mesh, None, None, degree, diffusion=lambda u: np.exp(u))


def reaction_front(degree=2):
    """The travelling wave of Nagumo's equation, u_t = u_xx + u (1 − u)(u − 1/4)."""

    def exact(x, t):
        return expit(t / 4 - x[0] / np.sqrt(2))

    start, mesh = fn.InitialValue(lambda x: exact(x, 0)), fn.IntervalMesh(3, -60, 90)
    return _held_at(exact, mesh, start, 20, degree, source=lambda u: u * (1 - u) * (u - 0.25))


def point_source(degree=2):
    """A steady source at a point that no refinement makes a node, where u is unbounded."""
    point = 0.3, 0.4

    def exact(x, t):
        radius = np.sqrt(sum((x[i] - c) ** 2 for i, c in enumerate(point)))
        return -np.log(radius) / (2 * np.pi)

    mesh = fn.UnitSquareMesh(2, 2)
    return _held_at(exact, mesh, None, None, degree, source=fn.PointSource(point, 1))


def steel_stud(degree=2):
    """The steady corner of a conductor that is 100 times better than what surrounds it."""
    contrast = 100.0
    exponent = brentq(
        lambda a: contrast * np.tan(a * np.pi / 4) + np.tan(3 * a * np.pi / 4), 2 / 3 + 1e-9, 1
    )

    def exact(x, t):
        angle = np.abs(np.arctan2(x[1] - x[0], x[1] + x[0]))
        ratio = np.cos(exponent * np.pi / 4) / np.cos(3 * exponent * np.pi / 4)
        outside = ratio * np.cos(exponent * (np.pi - angle))
        shape = np.where(angle < np.pi / 4, np.cos(exponent * angle), outside)
        return np.hypot(x[0], x[1]) ** exponent * shape

    mesh = fn.RectangleMesh((-1, -1), (1, 1), 2, 2).with_subdomains(
        {"steel": lambda x: x.min(axis=0) > 0, "foam": lambda x: x.min(axis=0) < 0}
    )
    return _held_at(exact, mesh, None, None, degree, diffusion={"steel": contrast, "foam": 1})


def inclusion(degree=2):
    """A steady rod whose conductivity jumps at a point that no refinement makes a node."""
    joint = 1 / np.e

    def exact(x, t):
        return np.minimum(x[0], joint) + np.maximum(x[0] - joint, 0) / 10

    mesh, diffusion = fn.UnitIntervalMesh(2), lambda x: np.where(x[0] < joint, 1.0, 10.0)
    return _held_at(exact, mesh, None, None, degree, diffusion=diffusion)
