"""Inverse problems whose readings come from formulas, for the tests and the benchmark."""

import numpy as np
import skfem
from scipy import linalg
from scipy.special import exprel
from skfem.helpers import dot
from skfem.models import laplace, mass

import femnbvp as fn

T = 0.05
MODES = [(1, 1, 1.0), (2, 1, 0.5), (2, 3, 0.3)]
BECK_TIMES, BECK_NOISE = 0.06 * np.arange(1, 27), 0.0017


def modes(x, span=0.0):
    """Three modes of the unit square, averaged over [0, span]."""
    return sum(
        a
        * exprel(-(np.pi**2) * (m * m + n * n) * span)
        * np.sin(m * np.pi * x[0])
        * np.sin(n * np.pi * x[1])
        for m, n, a in MODES
    )


def plate(cells):
    V = fn.FunctionSpace(fn.UnitSquareMesh(cells, cells), "P", 1)
    return V, fn.DiffusionEquation(V, bcs=[fn.DirichletBC(V, 0)])


def doses(sensors, seed, share=0.01):
    """Averages of the modes at random points, and their noise: a share of the largest."""
    random = np.random.default_rng(seed)
    points = random.random((2, sensors))
    exact = modes(points, T)
    noise = share * np.abs(exact).max()
    return fn.Samples(points, random.normal(exact, noise)), noise


def scores(estimate, std, exact):
    """The relative error, the share within two deviations, and that band over the error."""
    errors = np.abs(estimate - exact)
    size = np.linalg.norm(errors)
    held = np.mean(errors[std > 0] <= 2 * std[std > 0])
    return size / np.linalg.norm(exact), held, 2 * np.linalg.norm(std) / size


def triangle(t):
    return np.interp(t, [0, 0.6, 1.2], [0, 0.6, 0])


def behind_the_slab(t):
    """The far side of a unit slab under `triangle`, as a sum of three responses to a ramp."""
    n = np.arange(1, 2000)[:, None]

    def ramp(t):
        t = np.maximum(t, 0)
        series = (-1.0) ** n * np.exp(-((n * np.pi) ** 2) * t) / (n * np.pi) ** 4
        return t**2 / 2 - t / 6 + 7 / 360 + 2 * series.sum(axis=0)

    return ramp(t) - 2 * ramp(t - 0.6) + ramp(t - 1.2)


def beck(seed, positive=False, noise=BECK_NOISE):
    """The posterior of Beck's flux, and its unknown."""
    V = fn.FunctionSpace(fn.UnitIntervalMesh(16), "P", 2)
    flux = fn.Unknown("t", positive=positive)
    slab = fn.DiffusionEquation(V, bcs=[fn.NeumannBC(V, flux, "left")])
    values = np.random.default_rng(seed).normal(behind_the_slab(BECK_TIMES), BECK_NOISE)
    samples = fn.Samples([1.0], values, times=BECK_TIMES)
    return fn.infer(slab, fn.InitialValue(0), samples, BECK_TIMES[-1], noise=noise), flux


def green(x, source):
    """That of −Δ on the unit square with a zero boundary, by images of the strip's."""
    total = 0.0
    for image in range(-3, 4):
        for sign in (1, -1):
            along = np.cosh(np.pi * (x[1] - sign * source[1] - 2 * image))
            far, near = (along - np.cos(np.pi * (x[0] + s * source[0])) for s in (1, -1))
            total = total + sign * np.log(far / near) / (4 * np.pi)
    return total


def two_materials(west, east, seeds, cells=10, noise=0.01):
    """For averages at every node: `scores`, and the least error of any gradient penalty."""

    def declared(mesh, degree):
        V = fn.FunctionSpace(mesh, "P", degree)
        diffusion = np.where(mesh.p[0, mesh.t].mean(axis=0) < 0.5, west, east)
        return fn.DiffusionEquation(V, diffusion=diffusion, bcs=[fn.DirichletBC(V, 0)])

    # The cells hold the layer in which a slow east follows the west.
    even = np.linspace(0, 1, cells + 1)
    mesh = skfem.MeshTri.init_tensor(np.union1d(even, 0.5 + 0.003 * 2.0 ** np.arange(4)), even)
    exact = fn.solve(declared(mesh.refined(), 2), fn.InitialValue(modes), T, tol=1e-4).mean()
    wall, start, free = declared(mesh, 1), modes(mesh.p), mesh.interior_nodes()

    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    stiffness = skfem.BilinearForm(
        lambda u, v, w: np.where(w.x[0] < 0.5, west, east) * dot(u.grad, v.grad)
    )
    M, L, K = (form.assemble(basis).toarray()[free][:, free] for form in (mass, laplace, stiffness))
    rates, vectors = linalg.eigh(K, M)
    averaging = vectors * exprel(-T * rates) @ vectors.T @ M
    gains, shapes = linalg.eigh(averaging.T @ averaging, L)
    for seed in seeds:
        values = np.random.default_rng(seed).normal(exact(*mesh.p), noise)
        u = fn.solve(wall, fn.TimeAverage(values, noise=noise), T, tol=1e-4)
        fits = values[free] @ averaging @ shapes / (gains + np.logspace(-9, 1, 41)[:, None])
        best = np.linalg.norm(fits @ shapes.T - start[free], axis=1).min() / np.linalg.norm(start)
        yield *scores(u(0).values, u.std(0).values, start), best
