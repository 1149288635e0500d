"""New directions for a subspace, from the residual of the solution in it.

As in a rational Krylov method, the residual's leading shapes are solved for with a few fixed
shifts of the mean operator, which are factorized once.
"""

from __future__ import annotations

import numpy as np

from ..._base.checks import Array
from ..._linalg.pattern import CORRECTION_ACCURACY
from ..._linalg.pencil import Pencil
from ..._numerics.norms import Norm
from ..._semidiscrete import EDGE, StageTimes
from ..._time.functional import Functional
from ..._time.piecewise import PiecewisePolynomial, graded_times
from ..system import TemporalCoefficients
from .surrogate import MeanOperator
from .system import VaryingSystem


def sample_times(
    signal: PiecewisePolynomial,
    fastest_rate: float,
    *,
    even: int,
    knots: int,
    ratio: float,
    seed: int = 0,
) -> Array:
    """Times at which to look at a solution. Each `seed` gives others.

    `even` of them are spread over [0, T]. The rest crowd in by the factor `ratio` after some
    `knots`: after 0, and after those where the signal changes most suddenly.
    """
    draw = np.random.default_rng(seed).uniform
    suddenness = signal.suddenness()
    suddenness[0] = np.inf
    # The ranks are shuffled a little, so that rises and falls alike are among many equal jumps.
    chosen = np.argsort(-suddenness * draw(0.5, 1, len(suddenness)))[:knots]
    spread = (np.arange(even) + draw(size=even)) * signal.T / even
    times = [spread, np.array([0.0, signal.T])]
    for piece in chosen[suddenness[chosen] > 1e-6]:
        width = signal.widths[piece]
        longest = width * ratio ** -draw(0.1, 1)
        # Nothing happens in much less than the time that the fastest mode takes to decay.
        shortest = width / np.clip(10 * fastest_rate * width, 1, 1e10)
        times.append(graded_times(signal.knots[piece], longest, shortest, ratio))
    return np.unique(np.concatenate(times))


class ResidualEnrichment:
    """Turns residuals into corrections, by solves with the `pencil` of a `mean` operator."""

    def __init__(self, mean: MeanOperator, pencil: Pencil, functional: Functional) -> None:
        self.fastest_rate = mean.fastest_rate
        self._mean = mean
        self._pencil = pencil
        self._rounds = 0

        # A shift serves the rates within a factor of about five, so neighbours are 25 apart. Both
        # ends of the range from 1/T to the fastest rate are left to the nearest shift.
        T = functional.T
        lowest = 10 / T
        highest = max(mean.fastest_rate / 10, lowest)
        count = int(np.ceil(np.log(highest / lowest) / np.log(25.0))) + 1
        self._shifts = np.geomspace(lowest, highest, count).tolist()

        # The residual's mean over time moves u(0) too: by K⁻¹ times itself in a periodic state,
        # and by T M⁻¹ under an average. Either is a gain times the solve at one extreme shift.
        self._gain_at_shift: dict[float, float] = {}
        if not functional.at_start:
            huge_shift = 100 * mean.fastest_rate
            self._gain_at_shift[huge_shift] = huge_shift * T
        elif functional.periodic:
            self._gain_at_shift[mean.slow_shift] = 1.0

    def slow_modes(self, norm: Norm) -> Array:
        """Modes that the data may not excite, but that decide a periodic state's stability."""

        def solve(block: Array) -> Array:
            return self._pencil.solve([self._mean.slow_shift], [block])[0]

        return self._mean.slow_modes(solve, norm, count=3)

    def corrections(
        self, system: VaryingSystem, basis: Array, solution: TemporalCoefficients
    ) -> tuple[Array, float]:
        """Rows to add to the basis, and the norm of the largest error that they correct."""
        T = system.signal.T
        # Each round has new times, or the residual would vanish at those and not between them.
        self._rounds += 1
        times = sample_times(
            system.signal, self.fastest_rate, even=32, knots=4, ratio=1.6, seed=self._rounds
        )
        durations = np.diff(np.concatenate([[0.0], (times[1:] + times[:-1]) / 2, [T]]))
        residuals = _residuals(system, basis, solution, times)

        loads = self._leading_shapes(residuals, durations, system.norm)
        mean_residual = residuals @ durations / T
        loads += [gain * mean_residual[None] for gain in self._gain_at_shift.values()]
        shifts = [*self._shifts, *self._gain_at_shift]
        corrections = self._pencil.solve(shifts, loads, CORRECTION_ACCURACY)

        # Corrections far below the largest would enlarge the basis to no purpose.
        lengths = [np.sqrt(system.norm.squares(block.T)) for block in corrections]
        largest = max(length.max() for length in lengths)
        useful = [
            block[length > 1e-3 * largest]
            for block, length in zip(corrections, lengths, strict=True)
        ]
        # One more Krylov step from each leading correction is cheaper than another round.
        leading = [self._pencil.mass(block[-1:]) for block in useful]
        further = self._pencil.solve(shifts, leading, CORRECTION_ACCURACY)
        return np.vstack([*useful, *further]), float(largest)

    def _leading_shapes(self, residuals: Array, durations: Array, norm: Norm) -> list[Array]:
        """For each shift, rows that span the residuals which matter there. The largest is last."""
        scaled = residuals / norm.weights[:, None]
        gram = scaled.conj().T @ scaled
        shapes = []
        for shift in self._shifts:
            # A residual that lasts less than 1/σ has that much less effect at the rate σ.
            effects = np.minimum(shift * durations, 1.0)
            squares, mixtures = np.linalg.eigh(gram * np.outer(effects, effects))
            # One round takes up to 16 shapes, down to 0.5% of the largest.
            leading = mixtures[:, squares >= 0.005**2 * squares[-1]][:, -16:]
            # Times its largest coefficient, a shape has the size that it reaches at some time.
            peaks = np.abs(leading).max(axis=0)
            shapes.append((residuals @ (effects[:, None] * leading * peaks)).T)
        return shapes


def _residuals(
    system: VaryingSystem, basis: Array, solution: TemporalCoefficients, times: Array
) -> Array:
    """The full system's residuals at some times, as columns, for a solution on the basis."""
    signal = system.signal
    inner_times = np.clip(times, EDGE * signal.T, (1 - EDGE) * signal.T)
    nodes = StageTimes(inner_times, signal(times).T)
    slopes = StageTimes(inner_times, signal.derivatives(times).T)
    states = system.states(nodes, basis.T @ solution.values(times).T)
    rates = system.states(slopes, basis.T @ solution.derivatives(times).T)
    residuals = system.operator.residual(nodes, states, rates)
    # The part within the subspace is the error of the steps in time, which no new vector mends.
    return residuals - system.norm.weighted(basis.T @ (basis.conj() @ residuals))
