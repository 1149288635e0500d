"""New directions for a subspace, from the residual of the solution in it.

As in a rational Krylov method, the residual's leading shapes are solved for with a few fixed
shifts of the mean operator, which are factorized once.
"""

from __future__ import annotations

import numpy as np

from ..._base.checks import Array
from ..._semidiscrete import EDGE, StageTimes
from ..._time.functional import Functional
from ..._time.piecewise import PiecewisePolynomial
from ..system import TemporalCoefficients
from .mean import MeanOperator
from .system import VaryingSystem

# All tuned (benchmarks/varying.py), and held by the survey in tests/nonlinear.
SHIFT_RATIO = 25.0
LOWEST_SHIFT = 10.0  # times 1/T
EVEN_TIMES = 32
GRADED_KNOTS, GRADING = 4, 1.6
SHAPES, SHAPE_SHARE = 16, 0.005  # of the residual at one shift: how many, and down to what size
USEFUL_SHARE = 1e-3  # of the largest correction
SLOW_MODES = 3


def sample_times(
    signal: PiecewisePolynomial,
    fastest: float,
    even: int,
    knots: int,
    grading: float,
    seed: int = 0,
) -> Array:
    """Times all over [0, T], and ever closer after 0 and after the knots where most changes."""
    draw = np.random.default_rng(seed).uniform
    T, sizes = signal.T, np.abs(signal.coefficients).max(axis=(0, 1))
    bends = signal.derivative().jumps() * signal.widths[:, None]
    changes = (np.abs(signal.jumps()) + np.abs(bends) / 10) @ (1 / np.where(sizes, sizes, 1))
    changes[0] = np.inf
    # Of many equal jumps, rises and falls alike are to be among those chosen.
    order = np.argsort(-changes * draw(0.5, 1, len(changes)))[:knots]
    times = [(np.arange(even) + draw(size=even)) * T / even, np.array([0.0, T])]
    for piece in order[changes[order] > 1e-6]:
        width = signal.widths[piece]
        depth = np.log(np.clip(10 * fastest * width, 1, 1e10)) / np.log(grading)
        times.append(signal.knots[piece] + width * grading ** -np.arange(draw(0.1, 1), depth + 1))
    return np.unique(np.concatenate(times))


class ResidualEnrichment:
    def __init__(self, system: VaryingSystem, functional: Functional, state: Array) -> None:
        self._mean = mean = MeanOperator.at_rest(system, system.mean_nodes(), state)
        self.fastest, T = mean.fastest, functional.T
        low = LOWEST_SHIFT / T
        high = max(mean.fastest / 10, low)
        count = int(np.ceil(np.log(high / low) / np.log(SHIFT_RATIO))) + 1
        self._shifts = np.geomspace(low, high, count).tolist()
        # The mean residual shifts a periodic state by K⁻¹, and the start of an average by T M⁻¹.
        self._mean_shifts = {mean.slow_shift: 1.0} if functional.periodic else {}
        if not functional.at_start:
            self._mean_shifts = {100 * mean.fastest: 100 * mean.fastest * T}
        self._pencil = system.pattern.pencil(mean.mass, mean.stiffness)
        self._system, self._periodic, self._rounds = system, functional.periodic, 0

    def __enter__(self) -> ResidualEnrichment:
        self._pencil.__enter__()
        return self

    def __exit__(self, *exception: object) -> None:
        self._system.work.factorizations += self._pencil.factorizations
        self._system.work.solves += self._pencil.solves
        self._pencil.__exit__()

    def slow_modes(self) -> Array:
        """Modes that the data may not excite, but that decide a periodic state's stability."""
        if not self._periodic:
            return np.zeros((0, self._system.size))

        def solve(block: Array) -> Array:
            return self._pencil.solve([self._mean.slow_shift], [block])[0]

        return self._mean.slow_modes(solve, self._system.norm, SLOW_MODES)

    def corrections(
        self, system: VaryingSystem, basis: Array, solution: TemporalCoefficients
    ) -> tuple[Array, float]:
        """Rows to add to the basis, and the norm of the largest error that they correct."""
        T, norm = system.signal.T, system.norm
        # New times in each round, or the residual would vanish at those and not between them.
        self._rounds += 1
        times = sample_times(
            system.signal, self.fastest, EVEN_TIMES, GRADED_KNOTS, GRADING, self._rounds
        )
        residuals = self._residuals(system, basis, solution, times)
        spans = np.diff(np.concatenate([[0.0], (times[1:] + times[:-1]) / 2, [T]]))
        scaled = residuals / norm.weights[:, None]
        gram = scaled.conj().T @ scaled
        blocks = []
        for shift in self._shifts:
            # A residual that lasts less than 1/σ has that much less effect at the rate σ.
            lasting = np.minimum(shift * spans, 1.0)
            squares, mixtures = np.linalg.eigh(gram * np.outer(lasting, lasting))
            chosen = mixtures[:, squares >= SHAPE_SHARE**2 * squares[-1]][:, -SHAPES:]
            blocks.append((residuals @ (lasting[:, None] * chosen * np.abs(chosen).max(axis=0))).T)
        blocks += [gain * (residuals @ spans / T)[None] for gain in self._mean_shifts.values()]
        shifts = [*self._shifts, *self._mean_shifts]
        solved = self._pencil.solve(shifts, blocks, 1e-6)
        sizes = [np.sqrt(norm.squares(block.T)) for block in solved]
        largest = max(size.max() for size in sizes)
        useful = [b[size > USEFUL_SHARE * largest] for b, size in zip(solved, sizes, strict=True)]
        # A second solve is cheaper than a second round.
        again = self._pencil.solve(shifts, [self._pencil.mass(b[-1:]) for b in useful], 1e-6)
        return np.vstack([*useful, *again]), float(largest)

    def _residuals(
        self, system: VaryingSystem, basis: Array, solution: TemporalCoefficients, times: Array
    ) -> Array:
        """Columns, without the part in the subspace, which is the error of the steps in time."""
        signal, T = system.signal, system.signal.T
        nodes = StageTimes(np.clip(times, EDGE * T, (1 - EDGE) * T), signal(times).T)
        slopes = StageTimes(nodes.times, signal.derivative()(times).T)
        states = system.states(nodes, basis.T @ solution.values(times).T)
        rates = system.states(slopes, basis.T @ solution.derivatives(times).T)
        residuals = system.operator.residual(nodes, states, rates)
        return np.asarray(residuals - system.norm.weighted(basis.T @ (basis.conj() @ residuals)))
