"""From the misfit of the condition in time to a correction of u(0).

A fixed linear problem gives the first estimate. Its operator is the Jacobian's mean over a cycle,
which holds the slow modes that marching alone is slow to find. Anderson's acceleration then makes
up for what that operator misses (J. ACM 12, 1965; Walker and Ni, SIAM J. Numer. Anal. 49, 2011).
"""

from __future__ import annotations

import math
from collections import deque
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ..._base.checks import Array
from ..._base.errors import held_doubts
from ..._linalg.pattern import Factors
from ..._numerics.norms import Norm
from ..._semidiscrete import EDGE
from ..._time.functional import Functional
from ..._time.piecewise import PiecewisePolynomial
from ..choice import run
from ..system import Level, Request, System
from .steps.march import Cycle
from .surrogate import MeanOperator
from .system import VaryingSystem

# The approximation 1/(1 − exp(−z)) ≈ 1/z + 1 − (z + 6)/(z² + 4z + 12) matches three terms at 0
# and two at infinity, and is within 1% for z > 0. These are a pole and residue of its last term.
POLE = complex(-2, math.sqrt(8))
RESIDUE = (POLE + 6) / (2j * POLE.imag)


class PeriodicInverse:
    """The correction (1 − exp(−T M⁻¹K))⁻¹ misfit of a periodic state, from two factorizations.

    `gain` is about the most by which it magnifies a misfit. `singular` says that K has a rate
    that cannot be told from 0. With a `level`, the mode of that rate is left to `excess_level`.
    """

    def __init__(self, system: VaryingSystem, cycle: Cycle, level: Level | None = None) -> None:
        self.built_at = cycle.start
        self._system = system
        self._level = level
        self._mode: Array | None = None
        self._T = system.signal.T
        self._real = np.isrealobj(cycle.end)
        mean = MeanOperator.along(system, cycle.path)
        self._factors = self._factor(mean, mean.least_shift)

        if level:
            mode = self._most_magnified(mean, steps=4)
            self._mode = mode / (level.weights @ mode)
        self.gain = max(system.norm(self._most_magnified(mean, steps=2)), 1.0)
        # A rate of 0 would give the gain 1/(σT), where σ is the shift.
        self.singular = not self.gain * mean.least_shift * self._T < 0.1
        if self.singular:
            self.release()
            self._factors = self._factor(mean, 1 / self._T)
            self.gain = 1.0

    def __call__(self, start: Array, misfit: Array) -> Array:
        # M times the misfit would be far from the heat that a cycle gains if some of it is latent.
        heat = self._system.heat_between(start - misfit, start)
        return self._apply(misfit, heat)

    def excess_level(self, cycle: Cycle) -> Array | float:
        """The multiple of the free mode by which a cycle lies too high."""
        if self._level is None or self._mode is None:
            return 0.0
        path = cycle.path
        average = path.mean() if path.vectors is None else path.mean() @ path.vectors
        return (self._level.weights @ average - self._level.mean) * self._mode

    def _most_magnified(self, mean: MeanOperator, steps: int) -> Array:
        """The image of a unit vector, after some steps of the power method."""
        probe = mean.probe()
        for _ in range(steps):
            probe = probe / (self._system.norm(probe) or 1.0)
            probe = self._apply(probe, mean.mass_matrix @ probe)
        return probe

    def release(self) -> None:
        self._factors.release()

    def _factor(self, mean: MeanOperator, shift_near_zero: float) -> Factors:
        poles = [POLE] if self._real else [POLE, POLE.conjugate()]
        shifts = [shift_near_zero, *(-pole / self._T for pole in poles)]
        return mean.pattern.factor(mean.mass, mean.stiffness, shifts)

    def _apply(self, misfit: Array, heat: Array) -> Array:
        loads = np.tile(heat / self._T, (2 if self._real else 3, 1))
        at_zero, *at_poles = self._factors.solve(loads)
        if self._real:
            change = misfit + (at_zero - 2 * RESIDUE * at_poles[0]).real
        else:
            change = misfit + at_zero - RESIDUE * at_poles[0] - RESIDUE.conjugate() * at_poles[1]
        if self._level is None or self._mode is None:
            return change
        return change - (self._level.weights @ change) * self._mode


class ConditionInverse:
    """The correction under any other condition, by a solve with the mean operator.

    It is the u(0) of the unforced linear problem whose data are the misfit. `gain` is about the
    most by which it magnifies a misfit.
    """

    singular = False

    def __init__(self, system: VaryingSystem, cycle: Cycle, functional: Functional) -> None:
        self.built_at = cycle.start
        self._norm = system.norm
        T = functional.T
        mean = MeanOperator.along(system, cycle.path)
        self.gain = 1.0
        if not functional.at_start:
            if mean.fastest_rate * T > 10:
                # Fast modes reach the condition only at the very start, under the operator there.
                mean = MeanOperator.at_rest(
                    system, system.nodes_at(np.array([EDGE * T])), cycle.start
                )
            self.gain = (1 + mean.fastest_rate * T) / functional.size

        self._resources = ExitStack()
        opened = system.pattern.open_pencil(mean.mass, mean.stiffness)
        pencil = self._resources.enter_context(opened)
        no_signal = PiecewisePolynomial.constant(T, ())
        no_rows = np.zeros((0, system.size))
        self._problem = System(pencil, no_signal, no_rows, no_rows, functional, no_rows)

    def __call__(self, start: Array, misfit: Array) -> Array:
        return self._apply(misfit, self._problem.functional)

    def attainable(self, misfit: Array) -> Array:
        """The part of a misfit that lies in the modes. The rest is of unknowns that only follow."""
        pencil = self._problem.pencil
        if pencil.regular:
            return misfit
        shift = 1e9 / self._problem.T  # That is far beyond the rate of any mode that matters.
        for _ in range(2):  # The first solve leaves an impulse in any multiplier.
            misfit = pencil.solve([shift], [shift * pencil.mass(misfit[None])])[0][0]
        return misfit

    def within(self, misfit: Array, reach: float) -> Array:
        """A correction that is at most about `reach` long, but still mends the slow modes in full.

        As in the method of Levenberg and Marquardt, the condition gets some weight at t = 0.
        """
        functional = self._problem.functional
        weight = self._norm(misfit) / reach * (np.sign(functional.of_constant) or 1.0)
        times = np.append(0.0, functional.times)
        factors = np.append(weight, functional.factors)
        return self._apply(misfit, replace(functional, times=times, factors=factors))

    def release(self) -> None:
        self._resources.close()

    def _apply(self, misfit: Array, functional: Functional) -> Array:
        if not misfit.any():
            return misfit
        problem = replace(self._problem, functional=functional, target=misfit)
        # This tolerance lies far below the error of taking the mean operator for the true one.
        request = Request(1e-5, progress=False)
        # Doubts about this auxiliary problem would mean nothing to the user, and are dropped.
        with held_doubts():
            found = run(problem, None, request)
        start = found.coefficients.values(np.zeros(1))[0] @ found.vectors
        return start.real if np.isrealobj(misfit) else start


class Anderson:
    """Learns from successive starts and their corrections how far to move the next start."""

    def __init__(self, norm: Norm) -> None:
        self._norm = norm
        self._previous: tuple[Array, Array] | None = None
        # A secant is a change of the start, with the change of the correction that it caused.
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=20)

    def move(self, start: Array, correction: Array) -> Array:
        """What to subtract from this start, in view of its correction and of the earlier ones."""
        if self._previous:
            previous_start, previous_correction = self._previous
            self._secants.append((start - previous_start, correction - previous_correction))
        self._previous = (start, correction)
        if not self._secants:
            return correction
        moves = np.array([move for move, _ in self._secants]).T
        changes = np.array([change for _, change in self._secants]).T
        return correction + (moves - changes) @ best_mixture(self._norm, changes, correction)

    def interrupt(self) -> None:
        """Draw no secant to the next start, whose correction is not comparable with the last."""
        self._previous = None

    def restart(self) -> None:
        """Forget everything."""
        self._previous = None
        self._secants.clear()


def best_mixture(norm: Norm, columns: Array, vector: Array) -> Array:
    """The factors with which the sum of some columns comes nearest to a vector."""
    weighted = norm.weights[:, None] * columns
    lengths = np.linalg.norm(weighted, axis=0) + 1e-300
    # Columns that are dependent to within about √ε would only magnify the noise in them.
    factors = np.linalg.lstsq(weighted / lengths, norm.weights * vector, rcond=1e-8)[0]
    return factors / lengths
