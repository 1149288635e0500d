"""Cheap models of a varying system: its mean linear operator, and a long record in few pieces."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..._base.checks import EPS, Array
from ..._numerics.norms import Norm
from ..._numerics.sequences import fixed_noise
from ..._semidiscrete import StageTimes
from ..._time.piecewise import PiecewisePolynomial
from .system import VaryingSystem, at_rest

# A row of K sums up to a hundred rounded entries. So a rate below this part of the fastest one
# cannot be told from 0.
ZERO_RATE = 100 * EPS
# A long record is averaged over this many equal spans: about a week each, for a year of weather.
SPANS = 48


class MeanOperator:
    """M and K as values on the pattern, averaged over the linearisations at some states."""

    def __init__(self, system: VaryingSystem, nodes: StageTimes, states: Array) -> None:
        self.pattern = system.pattern
        parts = system.linearised(nodes, states)
        self.stiffness = parts.stiffness.mean(axis=0)
        masses = parts.mass + parts.storage
        self.mass = masses.mean(axis=0)
        if parts.storage.any():
            # Heat decays at the mean of the rates, so a brief peak of capacity counts for little.
            # The diagonal is therefore scaled from its arithmetic mean to its harmonic mean.
            diagonals = masses[:, self.pattern.diagonal]
            ratios = 1 / (diagonals.mean(axis=0) * (1 / diagonals).mean(axis=0))
            self.mass = self.pattern.scaled(self.mass, np.sqrt(np.where(ratios > 0, ratios, 1.0)))
        self.mass_matrix = self.pattern.matrix(self.mass)

        # Gershgorin's circles estimate the fastest rate of decay. Each entry is replaced by its
        # geometric mean with its mirror image, so that the units of the fields do not count.
        roots = self.pattern.matrix(np.sqrt(np.abs(self.stiffness)))
        means = roots.multiply(roots.T) if sparse.issparse(roots) else roots * roots.T
        row_sums = np.asarray(means.sum(axis=1)).ravel()
        masses = np.abs(self.mass_matrix.diagonal())
        self.fastest_rate = float((row_sums[masses > 0] / masses[masses > 0]).max(initial=0.0))
        # The least shift σ changes K + σM only where K is singular. The slow one still singles
        # out the slowest modes, and leaves four more digits in a solve.
        self.least_shift = ZERO_RATE * (self.fastest_rate + 1 / system.signal.T)
        self.slow_shift = 1e4 * self.least_shift

    @classmethod
    def at_rest(cls, system: VaryingSystem, nodes: StageTimes, state: Array) -> MeanOperator:
        """The mean over some nodes, with the same state at all of them."""
        return cls(system, nodes, at_rest(state, nodes))

    @classmethod
    def along(cls, system: VaryingSystem, path: Callable[[Array], Array]) -> MeanOperator:
        """The mean over a path, which maps times to columns of unknowns."""
        nodes = system.mean_nodes()
        return cls(system, nodes, path(nodes.times))

    def probe(self) -> Array:
        """A fixed vector that has a share of every mode, and a large one of the constant."""
        return 1 + fixed_noise(self.pattern.size)

    def slow_modes(self, solve: Callable[[Array], Array], norm: Norm, count: int) -> Array:
        """An orthonormal Krylov basis of (K + σM)⁻¹M, where `solve` is that of the slow shift."""

        def iterate(vector: Array) -> Array:
            return solve((self.mass_matrix @ vector)[None])[0]

        # Two iterations first damp the fast modes of the probe.
        vector = iterate(iterate(self.probe()))
        basis = np.zeros((0, len(vector)))
        for _ in range(count):
            basis = norm.extended(basis, iterate(vector)[None])
            vector = basis[-1]
        return basis


def windowed_surrogate(
    system: VaryingSystem, kept_knots: Array | None = None
) -> VaryingSystem | None:
    """The system with its signal averaged over long spans, but for a few windows of the record.

    The long spans excite the slow modes as the record does, and the windows excite the fast ones.
    So this surrogate needs the same subspace. The result is None for a record that is not several
    times as long as its surrogate.
    """
    pieces = len(system.signal.widths)
    if pieces <= 300:
        return None
    # Four windows of twelve knots each are spread evenly over the record.
    window_starts = np.arange(4) * (pieces // 4)
    windows = np.add.outer(window_starts, np.arange(12)).ravel()
    return system.with_signal(_averaged(system.signal, kept_knots, windows))


def smooth_surrogate(system: VaryingSystem, kept_knots: Array) -> VaryingSystem | None:
    """The system with a continuous signal that follows the record's averages over long spans.

    This surrogate has about the same u(0), and has no jumps, which would only cost steps. The
    result is None for a short record.
    """
    if len(system.signal.widths) <= 2 * SPANS:
        return None
    steps = _averaged(system.signal, kept_knots, np.zeros(0, int))
    levels = steps.coefficients[:, 0]
    widths = steps.widths[:, None]
    # With these values at the inner knots, the broken line has the integral of the steps.
    inner = levels[:-1] + np.diff(levels, axis=0) * widths[1:] / (widths[1:] + widths[:-1])
    values = np.vstack([levels[0], inner, levels[-1]])
    lines = np.stack([values[:-1], np.diff(values, axis=0)], axis=1)
    return system.with_signal(PiecewisePolynomial(steps.knots, lines))


def piece_means(signal: PiecewisePolynomial) -> Array:
    """The mean of each component over each piece, of shape (pieces, count)."""
    means_of_powers = 1 / np.arange(1, signal.degree + 2)
    return means_of_powers @ signal.coefficients


def _averaged(
    signal: PiecewisePolynomial, kept_knots: Array | None, kept_indices: Array
) -> PiecewisePolynomial:
    """The signal's means between a few of its knots. Some are given, as times or by their index."""
    times = np.linspace(0, signal.T, SPANS + 1)
    if kept_knots is not None:
        times = np.append(times, kept_knots)
    indices = np.union1d(np.searchsorted(signal.knots, times), kept_indices)
    knots = signal.knots[indices]
    means = piece_means(signal)
    # Differences from the first piece are summed, so that a constant component stays exact.
    integrals = np.add.reduceat((means - means[0]) * signal.widths[:, None], indices[:-1])
    levels = means[0] + integrals / np.diff(knots)[:, None]
    return PiecewisePolynomial(knots, levels[:, None])
