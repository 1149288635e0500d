"""The data of a body and its solution at a few times, computed without femnbvp.

With X = T M⁻¹K and τ = t/T, the solution is ψ_τ(X) f, where ψ_τ(x) = x exp(−τx) / (1 − exp(−x)).
Each function of X is summed as a Chebyshev series in (X + s)⁻¹, whose coefficients are fixed
beforehand. At the start ψ₀(x) = x + ψ₁(x) and Xf = χ − f; early times follow from u(0) by exp(−τX).
"""

from functools import cache
from pathlib import Path

import numpy as np
import skfem
from numpy.polynomial import chebyshev
from scipy import linalg, sparse, special
from skfem.models import poisson

from benchmarks.problems import bodies, tools

EARLY = [1e-7, 1e-5, 1e-3, 1 / 99, 10 / 99]
LATE = [66 / 99, 1.0]
# Above this many dofs only the first early time is checked, and the series are cut sooner.
LARGE = 300_000
SHIFT = 15.0
CUT_OFF = 1e-11
LARGE_CUT_OFF = 1e-9
DEGREE = 80


def prepare(_, shape, size, early=EARLY):
    """Store the data, the mass matrix and the solution in the working directory.

    With no `early` times only the data are made, and u(0) − u(T) = χ − f as the solution.
    """
    M, K, free, basis = bodies.matrices(bodies.make_mesh(shape, size), box=shape in bodies.BOXES)
    chi = bodies.ball(basis.doflocs[:, free])
    dofs = basis.N
    moved = bodies.ball(basis.doflocs[:, free] * 1.3 + 0.2)  # for a second solve
    del basis
    operator = Operator(M, bodies.T * K, iterate=shape == "cube" and len(free) > 20_000)
    smoothed = operator.solver(1.0)
    average, other = np.zeros((2, dofs))
    average[free] = f = smoothed(M @ chi)
    other[free] = smoothed(M @ moved)
    del smoothed
    arrays = {"f": average, "other": other, "free": free, "exact": [chi - f]}
    if early:
        late = operator.apply([_psi(tau) for tau in LATE], f, SHIFT)
        start = chi - f + late[-1]
        taus = early[:1] if len(free) > LARGE else early
        exact = [start, *(operator.apply([_decay(t)], start, SHIFT / t)[0] for t in taus), *late]
        arrays |= {"times": bodies.T * np.array([0, *taus, *LATE]), "exact": exact}
    np.savez(_path(shape, size, "data"), **arrays)
    sparse.save_npz(_path(shape, size, "mass"), M, compressed=False)
    return {"dofs": len(free)}


@cache
def from_bubble(shape, size):
    """The solution at the 100 times for the average `bodies.bubble`, the mass matrix and the dofs.

    It is that for the Ritz projection of f, where −Δf is f times dim · π²/4, moved by a constant
    in time so that its average is the interpolant.
    """
    mesh = bodies.make_mesh(shape, size)
    basis = skfem.Basis(mesh, bodies.element(mesh), intorder=12)
    free = basis.complement_dofs(basis.get_dofs())
    M, K = (form.assemble(basis)[free][:, free] for form in (poisson.mass, poisson.laplace))
    load = skfem.LinearForm(lambda v, w: bodies.bubble(w.x) * v).assemble(basis)[free]
    rates, modes = linalg.eigh(K.toarray(), M.toarray())
    average = mesh.dim() * np.pi**2 / 4 * (load @ modes) / rates
    start = average / special.exprel(-rates * bodies.T)
    changes = (start * np.exp(-np.outer(bodies.TIMES, rates)) - average) @ modes.T
    return bodies.bubble(basis.doflocs[:, free]) + changes, M, free


def stored(shape, size, name):
    with np.load(_path(shape, size, "data")) as arrays:
        return arrays[name]


def error(shape, size, values, rows=slice(None)):
    """The error of `values` on the free dofs, at these `rows` of the stored times."""
    M = sparse.load_npz(_path(shape, size, "mass"))
    return tools.relative_error(values, stored(shape, size, "exact")[rows], M)


def on_grid(shape, size):
    """The stored times that are among the 100 equispaced ones: their places in both lists."""
    same = np.abs(stored(shape, size, "times")[:, None] - bodies.TIMES) < 1e-12 * bodies.T
    return np.nonzero(same)


class Operator:
    """Functions of M⁻¹K, for a positive definite K."""

    def __init__(self, M, K, iterate):
        self.M = M
        self.K = K
        self.iterate = iterate
        # On these elements M is at least a quarter of its diagonal.
        self.bound = 4 * (abs(K) @ np.ones(K.shape[0]) / M.diagonal()).max()

    def solver(self, shift):
        matrix = self.K + shift * self.M
        if self.bound < (1000 if self.iterate else 1) * shift:
            return tools.jacobi(matrix)
        return tools.multigrid(matrix) if self.iterate else tools.factorized(matrix)

    def apply(self, functions, vector, shift):
        lowest = shift / (shift + self.bound)
        centre = (1 + lowest) / 2
        radius = (1 - lowest) / 2
        series = np.array(
            [
                chebyshev.chebinterpolate(
                    lambda y, g=g: g(shift / (centre + radius * y) - shift), DEGREE
                )
                for g in functions
            ]
        ).T
        tails = np.abs(series).max(axis=1)[::-1].cumsum()[::-1]
        cut_off = LARGE_CUT_OFF if len(vector) > LARGE else CUT_OFF
        last = np.flatnonzero(tails > cut_off)[-1]
        if last == DEGREE:
            raise RuntimeError("The Chebyshev series of the reference did not converge.")
        solve = self.solver(shift)
        total = np.outer(series[0], vector)
        previous = None
        current = vector
        for coefficients, tail in zip(series[1 : last + 1], tails[1:], strict=False):
            # An inexact solve spoils only the terms from here on.
            solved = solve(self.M @ current, radius * min(cut_off / 10 / tail, 1e-3))
            image = (shift * solved - centre * current) / radius
            following = image if previous is None else 2 * image - previous
            previous = current
            current = following
            total += np.outer(coefficients, current)
        return total


def _psi(tau):
    return lambda x: np.exp(-tau * x) / special.exprel(-x)


def _decay(tau):
    return lambda x: np.exp(-tau * x)


def _path(shape, size, part):
    return Path(f"{shape}-{size}-{part}.npz")
