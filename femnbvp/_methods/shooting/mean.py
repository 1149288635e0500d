"""The linear operator that a varying one is on average."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._base.checks import EPS, Array
from ..._numerics.norms import Norm
from ..._semidiscrete import StageTimes
from .system import VaryingSystem

ZERO_RATE = 100 * EPS  # derived: this part of the fastest rate cannot be told from 0


def noise(size: int) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, size)


class MeanOperator:
    """M and K, averaged over the linearisations at some states, as values on the pattern."""

    def __init__(self, system: VaryingSystem, nodes: StageTimes, states: Array) -> None:
        parts = system.linearised(nodes, states)
        self.stiffness, self.pattern = parts.stiffness.mean(axis=0), system.pattern
        masses = parts.mass + parts.storage
        self.mass = masses.mean(axis=0)
        if parts.storage.any():
            # Stored heat decays at a mean of rates, so a brief peak of capacity counts for little.
            diagonals = masses[:, self.pattern.diagonal]
            shares = 1 / (diagonals.mean(axis=0) * (1 / diagonals).mean(axis=0))
            self.mass = self.pattern.scaled(self.mass, np.sqrt(shares))
        self.mass_matrix = self.pattern.matrix(self.mass)
        sums = np.asarray(abs(self.pattern.matrix(self.stiffness)).sum(axis=1)).ravel()
        self.fastest = float((sums / np.abs(self.mass_matrix.diagonal())).max())
        # A shift that changes nothing but a singular K, and one that is also safe to solve with.
        self.least_shift = ZERO_RATE * (self.fastest + 1 / system.signal.T)
        self.slow_shift = 1e4 * self.least_shift

    @classmethod
    def at_rest(cls, system: VaryingSystem, nodes: StageTimes, state: Array) -> MeanOperator:
        return cls(system, nodes, state[:, None].repeat(len(nodes.times), axis=1))

    def slow_modes(self, solve: Callable[[Array], Array], norm: Norm, count: int) -> Array:
        """An orthonormal Krylov basis of (K + σM)⁻¹M, given the solver at one small shift."""
        vector = 1 + noise(self.pattern.size)
        basis = np.zeros((0, len(vector)))
        for step in range(count + 2):
            vector = solve((self.mass_matrix @ vector)[None])[0]
            if step >= 2:  # the first two only smooth the noise
                basis = norm.extended(basis, vector[None])
                vector = basis[-1]
        return basis
