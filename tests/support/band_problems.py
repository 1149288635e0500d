"""Problems that test whether two standard deviations hold the truth. Their readings are formulas.

Each takes a seed, and gives the errors of an estimate and their standard deviations.
"""

from functools import cache

import numpy as np

import femnbvp as fn


def correlated_errors(random, count, correlation, white=0.0):
    """Errors of variance 1, of which the part `white` is independent and the rest is AR(1)."""
    lags = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    covariance = white * np.eye(count) + (1 - white) * correlation**lags
    return np.linalg.cholesky(covariance) @ random.standard_normal(count), covariance


def six_readings(seed):
    """The heating 8 of a rod with cold ends, with the noise left to be estimated."""
    V = fn.FunctionSpace(fn.UnitIntervalMesh(2), "P", 2)
    heating, x = fn.Unknown(), np.linspace(0.1, 0.9, 6)
    rod = fn.DiffusionEquation(V, source=heating, bcs=[fn.DirichletBC(V, 0)])
    values = np.random.default_rng(seed).normal(4 * x * (1 - x), 0.02)
    found = fn.infer(rod, None, fn.Samples(x, values))
    return found[heating] - 8, found.std(heating)


def warming(errors, noise=None):
    """The posterior of an insulated rod with u = 5 + 3t, and its unknown start and heating."""
    V = fn.FunctionSpace(fn.UnitIntervalMesh(1), "P", 1)
    start, heating, t = fn.Unknown(), fn.Unknown(), np.linspace(0, 1, len(errors))
    samples = fn.Samples([0.5], 5 + 3 * t + errors, times=t)
    rod = fn.DiffusionEquation(V, source=heating)
    return fn.infer(rod, fn.InitialValue(start), samples, 1, noise=noise), start, heating


def drifting_sensor(seed, correlation=0.9, white=0.0, count=200):
    """Both numbers of `warming`, with the noise left to be estimated."""
    errors, _ = correlated_errors(np.random.default_rng(seed), count, correlation, white)
    found, start, heating = warming(0.1 * errors)
    return [found[start] - 5, found[heating] - 3], [found.std(start), found.std(heating)]


def drifting_history(seed):
    """The heating cos 3t of an insulated rod as a history, from three sensors that drift."""
    V = fn.FunctionSpace(fn.UnitIntervalMesh(1), "P", 1)
    heating, t = fn.Unknown("t"), np.linspace(0.01, 1, 60)
    random = np.random.default_rng(seed)
    errors = [0.01 * correlated_errors(random, len(t), 0.9)[0] for _ in range(3)]
    values = np.ravel(np.sin(3 * t) / 3 + errors)
    samples = fn.Samples(np.repeat([0.1, 0.5, 0.9], len(t)), values, times=np.tile(t, 3))
    found = fn.infer(fn.DiffusionEquation(V, source=heating), fn.InitialValue(0), samples, 1)
    return found[heating](t) - np.cos(3 * t), found.std(heating)(t)


def soil(seed):
    """u(0) at 10 cm under a yearly and a daily wave, from a week's averages at twelve depths."""
    random = np.random.default_rng(seed)
    diffusivity, day = 5e-7, 86400.0
    rates = 2 * np.pi / day / np.array([[365], [1]])
    amplitudes = np.array([[10], [7]]) * np.exp(2j * np.pi * random.random((2, 1)))

    def waves(z):
        return amplitudes * np.exp(-np.sqrt(1j * rates / diffusivity) * z)

    def exact(z, t):
        return 9 + (waves(z) * np.exp(1j * rates * t)).real.sum(axis=0).reshape(np.shape(t))

    V = fn.FunctionSpace(fn.IntervalMesh(40, 0.04, 2.04), "P", 2)
    top = fn.DirichletBC(V, lambda t: exact(0.04, t), "left")
    bottom = fn.DirichletBC(V, lambda t: exact(2.04, t), "right")
    depths, turns = np.geomspace(0.1, 1.9, 12), 7j * day * rates
    averages = 9 + (waves(depths) * np.expm1(turns) / turns).real.sum(axis=0)
    measured = fn.TimeAverage(fn.Samples(depths, random.normal(averages, 0.1)), noise=0.1)
    ground = fn.DiffusionEquation(V, diffusion=diffusivity, bcs=[top, bottom])
    u = fn.solve(ground, measured, 7 * day, tol=1e-2)
    return u(0)(0.1) - exact(0.1, 0.0), u.std(0)(0.1)


def beside_a_cut(seed):
    """u(0) on both faces of a contact across a plate, from 40 averages."""
    plate, start = _plate_with_contact(12, 1)
    random = np.random.default_rng(seed)
    points = random.random((2, 40))
    values = random.normal(_average_with_contact()(*points), 0.005)
    u = fn.solve(plate, fn.TimeAverage(fn.Samples(points, values), noise=0.005), 0.05, tol=1e-3)
    y = np.linspace(0.1, 0.9, 9)
    x = np.repeat([0.499, 0.501], len(y)), np.tile(y, 2)
    return u(0)(*x) - start(x), u.std(0)(*x)


def _plate_with_contact(cells, degree):
    def middle(x):
        return np.isclose(x[0], 0.5)

    def start(x):
        return np.sin(np.pi * x[1]) * (np.sin(np.pi * x[0]) + 0.7 * np.sin(2 * np.pi * x[0]))

    V = fn.FunctionSpace(fn.UnitSquareMesh(cells, cells), "P", degree, cut=middle)
    edge = fn.DirichletBC(V, 0, lambda x: np.isclose(np.abs(x - 0.5).max(axis=0), 0.5))
    return fn.DiffusionEquation(V, bcs=[edge, fn.ContactBC(V, 50, middle)]), start


@cache
def _average_with_contact():
    plate, start = _plate_with_contact(16, 2)
    return fn.solve(plate, fn.InitialValue(start), 0.05, tol=1e-5).mean()
