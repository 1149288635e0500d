"""Symbolic data: the paper's model problems by femnbvp and by `solve_bvp`, and a smooth square."""

import math

import numpy as np
import sympy as sp
from scipy import special
from scipy.integrate import solve_bvp
from sympy.core.cache import clear_cache

import femnbvp as fn
from benchmarks.harness.clock import Clock
from benchmarks.problems import ours

x, y = sp.symbols("x y")
T = 2 * np.pi
TIMES = np.linspace(0, T, 100)
CELLS = 200
MOST_TERMS = 60
# Diffusion, reaction, and the amplitude of each sin kπx in u(0).
MODELS = {
    "model 1": (sp.Rational(1, 100), 0, {3: 12, 2: -7}),
    "model 2": (1, 4 * sp.pi**2 - 1, {2: 1}),
}


def model_problem(clock, model, krylov=False):
    ours.load_extras()
    diffusion, reaction, _ = MODELS[model]
    mesh = fn.UnitIntervalMesh(CELLS)
    f = _average(model)
    clear_cache()
    with clock:
        V = fn.FunctionSpace(mesh, "P", 2)
        bcs = [fn.DirichletBC(V, 0)]
        rod = fn.DiffusionEquation(V, diffusion=diffusion, reaction=reaction, bcs=bcs)
        u = fn.solve(rod, fn.TimeAverage(f), T, method=fn.Krylov() if krylov else None)
        values = u.values(TIMES)
    return {"error": _error(model, V.basis.doflocs[0], values), "note": ours.work(u)}


def collocation(clock, model, n, terms, tol):
    """The paper's route: symbolic powers gⱼ = Aʲf, and one boundary value problem a term."""
    diffusion, reaction, _ = MODELS[model]
    points = np.linspace(0, 1, 2 * CELLS + 1)
    powers = [_average(model)]
    clear_cache()
    with clock:
        # Floats keep the expressions from growing: SymPy merges their like terms at once.
        a = float(diffusion)
        c = float(reaction)
        powers = [powers[0].evalf()]
        for _ in range(2 * n + 2):
            powers.append((a * powers[-1].diff(x).diff(x) + c * powers[-1]).evalf())
        lower = sp.lambdify(x, powers[:-1])
        highest = sp.lambdify(x, powers[-1])
        values = sum(
            np.outer(T**j / math.factorial(j) * _bernoulli(j, TIMES / T), g)
            for j, g in enumerate(lower(points))
        )
        for omega in 2 * np.pi / T * np.arange(1, terms + 1):
            w = _shifted(a, c, omega, highest, omega ** -(2 * n + 1), tol)(points)
            wave = np.exp(1j * omega * TIMES) / 1j ** (2 * n + 1)
            values += 2 * np.outer(wave, w[0] + 1j * w[1]).real
    note = f"n = {n}, {terms} terms, tol = {tol:g}"
    return {"error": _error(model, points, values), "note": note}


def cheapest_collocation(_, model, error, n=4):
    """The fewest terms, and then the loosest tolerance, that reach `error`."""

    def reaches(terms, tol):
        return collocation(Clock(), model, n, terms, tol)["error"] <= error

    terms = next(k for k in range(1, MOST_TERMS) if reaches(k, error / 10))
    tol = next(error * 10.0**k for k in range(4, -2, -1) if reaches(terms, error * 10.0**k))
    return {"options": {"n": n, "terms": terms, "tol": tol}}


def smooth_square(clock, cells, terms=None):
    """u(0) = sin πx sin πy, by an expansion with so many `terms`, or else by Krylov."""
    ours.load_extras()
    rate = 2 * np.pi**2
    span = 0.5
    f = special.exprel(-rate * span) * sp.sin(sp.pi * x) * sp.sin(sp.pi * y)
    mesh = fn.UnitSquareMesh(cells, cells)
    times = np.linspace(0, span, 100)
    clear_cache()
    with clock:
        V = fn.FunctionSpace(mesh, "P", 2)
        plate = fn.DiffusionEquation(V, bcs=[fn.DirichletBC(V, 0)])
        method = fn.Expansion(2, terms) if terms else fn.Krylov()
        u = fn.solve(plate, fn.TimeAverage(f), span, method=method)
        values = u.values(times)
    exact = np.outer(np.exp(-rate * times), np.sin(np.pi * V.basis.doflocs).prod(axis=0))
    return {"error": float(np.abs(values - exact).max()), "note": ours.work(u)}


def _shifted(a, c, omega, g, scale, tol):
    """a w'' + (c − iω) w = scale · g with zero ends, for the unknowns Re w, Im w, Re w', Im w'."""
    matrix = np.eye(4, k=2)
    matrix[2:, :2] = np.array([[-c, -omega], [omega, -c]]) / a
    at_left, at_right = np.zeros((2, 4, 4))
    at_left[:2, :2] = at_right[2:, :2] = np.eye(2)

    def slope(points, w):
        rates = matrix @ w
        rates[2] += scale / a * g(points)
        return rates

    result = solve_bvp(
        slope,
        lambda left, right: np.concatenate([left[:2], right[:2]]),
        np.linspace(0, 1, 33),
        np.zeros((4, 33)),
        fun_jac=lambda points, _: np.repeat(matrix[:, :, None], len(points), axis=2),
        bc_jac=lambda *_: (at_left, at_right),
        tol=tol,
        max_nodes=100_000,
    )
    if not result.success:
        raise RuntimeError(result.message)
    return result.sol


def _bernoulli(j, tau):
    return np.polyval(special.bernoulli(j) * special.comb(j, np.arange(j + 1)), tau)


def _modes(model):
    diffusion, reaction, amplitudes = MODELS[model]
    return [(a, k, reaction - diffusion * (k * sp.pi) ** 2) for k, a in amplitudes.items()]


def _average(model):
    return sum(
        a * (sp.exp(2 * sp.pi * rate) - 1) / (2 * sp.pi * rate) * sp.sin(k * sp.pi * x)
        for a, k, rate in _modes(model)
    )


def _error(model, points, values):
    """The largest error at the points, over the peak of u."""
    exact = sum(
        a * np.outer(np.exp(float(rate) * TIMES), np.sin(k * np.pi * points))
        for a, k, rate in _modes(model)
    )
    return float(np.abs(values - exact).max() / np.abs(exact).max())
