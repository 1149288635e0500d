"""Matrix problems u' = Au on [0, 2π] whose solution is known from a unitary diagonalisation.

The matrices are those of P. Boito, Y. Eidelman and L. Gemignani, "Numerical Solution of
Nonclassical Boundary Value Problems". The paper leaves f open: here it is uniform in [0, 1].
"""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, linalg, sparse, stats

from femnbvp import AccuracyWarning, MatrixEquation, TimeAverage, solve

T = 2 * np.pi


def fine_grid(coarse):
    """The paper's times for measuring errors, for a stopping test on `coarse` times."""
    return np.linspace(0, T, (coarse - 1) ** 2 + 1)


def relative_errors(values, exact):
    """The paper's measure: at each time, the largest error over the largest value."""
    return np.abs(values - exact).max(axis=1) / np.abs(exact).max(axis=1)


def solve_noting_doubts(equation, f, method=None, tol=1e-12):
    """The solution with the average f, and its accuracy warnings as a list of texts."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        u = solve(equation, TimeAverage(f), T, method=method, tol=tol)
    return u, [str(warning.message) for warning in caught]


def stepped(A, starts, times):
    """A history for each row of `starts`, by repeated multiplication with expm(AΔt)."""
    step = linalg.expm(times[1] * (A.toarray() if sparse.issparse(A) else A))
    states = [starts]
    for _ in times[1:]:
        states.append(states[-1] @ step.T)
    return np.stack(states, axis=1)


@dataclass
class Problem:
    A: object
    eigenvalues: np.ndarray
    to_modes: object  # both transforms act along the last axis
    from_modes: object

    @cached_property
    def f(self):
        return np.random.default_rng(0).random(len(self.eigenvalues))

    def solve(self, method=None, tol=1e-12):
        return solve_noting_doubts(MatrixEquation(self.A), self.f, method, tol)

    def exact(self, times):
        z = self.eigenvalues
        gains = T * z / np.expm1(T * z) * np.exp(np.outer(times, z))
        return self.from_modes(gains * self.to_modes(self.f))

    def errors(self, u, times):
        return relative_errors(u.values(times), self.exact(times))

    def errors_over_peak(self, u, times):
        """The measure that `tol` refers to."""
        exact = self.exact(times)
        return linalg.norm(u.values(times) - exact, axis=1) / linalg.norm(exact, axis=1).max()


def unitary_hessenberg(N):
    """Eigenvalues uniform on the unit circle, and eigenvectors from the Haar measure."""
    random = np.random.default_rng(1)
    eigenvalues = np.exp(2j * np.pi * random.random(N))
    Q = stats.unitary_group.rvs(N, random_state=random)
    H, P = linalg.hessenberg((Q * eigenvalues) @ Q.conj().T, calc_q=True)
    modes = P.conj().T @ Q
    return Problem(H, eigenvalues, lambda v: v @ modes.conj(), lambda c: c @ modes.T)


def circulant(N, a2=1.0):
    """The first column is 1, 1, a₂, 0, …, 0."""
    C = sparse.diags([1, 1, a2, 1, a2], [0, -1, -2, N - 1, N - 2], (N, N), "csr", float)
    # 1 + z + a₂z², arranged to keep the distance from the pole at z = i.
    angles = -2 * np.pi * fft.fftfreq(N)
    eigenvalues = np.exp(1j * angles) * (1 + 2 * np.cos(angles)) + (a2 - 1) * np.exp(2j * angles)
    return Problem(C, eigenvalues, fft.fft, lambda c: fft.ifft(c).real)


def laplacian(N, sigma=1.0, gamma=0.0):
    """σ tridiag(1, −2, 1) − γ I."""
    A = sparse.diags([sigma, -2 * sigma - gamma, sigma], [-1, 0, 1], (N, N), "csr", float)
    eigenvalues = -4 * sigma * np.sin(np.pi / 2 * np.arange(1, N + 1) / (N + 1)) ** 2 - gamma

    def sine_transform(v):
        return fft.dst(v, type=1, norm="ortho")

    return Problem(A, eigenvalues, sine_transform, sine_transform)


class Lines:
    """u_t = σ u_xx with zero ends, by central differences on N inner points.

    The exact solution is u = 12 exp(−9π²σt) sin 3πx − 7 exp(−4π²σt) sin 2πx.
    """

    times = np.linspace(0, T, 397)

    def __init__(self, sigma, N=1000):
        self.differences = laplacian(N, sigma * (N + 1) ** 2)
        waves = np.pi * np.array([3, 2])
        self.rates = -sigma * waves**2
        self.modes = [[12], [-7]] * np.sin(np.outer(waves, np.arange(1, N + 1) / (N + 1)))
        self.differences.f = self.power(0)

    def power(self, j):
        """σʲ d²ʲf/dx²ʲ at the grid points."""
        return (self.rates**j * np.expm1(T * self.rates) / (T * self.rates)) @ self.modes

    def solve(self, method=None, tol=1e-7):
        return self.differences.solve(method, tol)

    def errors(self, values):
        return relative_errors(values, np.exp(np.outer(self.times, self.rates)) @ self.modes)
