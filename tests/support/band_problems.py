"""Problems that test whether two standard deviations hold the truth. Their readings are formulas.

Each takes a seed, and gives the errors of an estimate and their standard deviations.
"""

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
