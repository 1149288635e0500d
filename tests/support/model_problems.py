"""The two model problems of the paper, with their exact solutions."""

import numpy as np
import sympy as sp

import femnbvp as fn

x = sp.Symbol("x")
T = 2 * np.pi
TIMES = np.concatenate([[1e-9, 1e-6, 1e-3, T - 1e-6], np.linspace(0, T, 101)])


class Model:
    """u = Σ a exp(λt) sin(kπx) on a rod with zero ends."""

    def __init__(self, amplitudes, diffusion, reaction=0, cells=200, degree=2):
        self.V = fn.FunctionSpace(fn.UnitIntervalMesh(cells), "P", degree)
        bcs = [fn.DirichletBC(self.V, 0)]
        self.equation = fn.DiffusionEquation(
            self.V, diffusion=diffusion, reaction=reaction, bcs=bcs
        )
        self.modes = [
            (a, k, reaction - diffusion * (k * sp.pi) ** 2) for k, a in amplitudes.items()
        ]
        self.f = sum(
            a * (sp.exp(2 * sp.pi * rate) - 1) / (2 * sp.pi * rate) * sp.sin(k * sp.pi * x)
            for a, k, rate in self.modes
        )

    def solve(self, method=None, **options):
        return fn.solve(self.equation, fn.TimeAverage(self.f), T, method=method, **options)

    def error(self, u):
        """The largest nodal error over the peak of u."""
        nodes = self.V.basis.doflocs[0]
        exact = sum(
            a * np.outer(np.exp(float(r) * TIMES), np.sin(k * np.pi * nodes))
            for a, k, r in self.modes
        )
        return np.abs(u.values(TIMES) - exact).max() / np.abs(exact).max()


def first_model(sigma, **mesh):
    return Model({3: 12, 2: -7}, sigma, **mesh)


def second_model(**mesh):
    return Model({2: 1}, 1, 4 * sp.pi**2 - 1, **mesh)
