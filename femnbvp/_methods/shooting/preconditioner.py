"""The error of u(0) that a misfit of the condition stands for, by a fixed linear problem.

Its operator is the Jacobian's mean over a cycle, which holds the slow modes that marching is slow
to find. For a time average this is the function ψ₀ of that operator.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._base.checks import Array
from ..._semidiscrete import EDGE, StageTimes
from ..._time.functional import Functional
from ..._time.piecewise import PiecewisePolynomial
from ..choice import run
from ..system import Request, System
from .mean import MeanOperator, noise
from .steps.march import Cycle
from .system import VaryingSystem

# Derived: 1/(1 − exp(−z)) ≈ 1/z + 1 − (z + 6)/(z² + 4z + 12) matches three terms at 0 and two at
# infinity, and is within 1% for z > 0. This is the last fraction's pole, and its residue.
POLE = complex(-2, math.sqrt(8))
RESIDUE = (POLE + 6) / (2j * POLE.imag)
LINEAR_TOL = 1e-5  # tuned: far below the error of the linearisation


def _along(system: VaryingSystem, cycle: Cycle) -> MeanOperator:
    nodes = system.mean_nodes()
    return MeanOperator(system, nodes, cycle.path(nodes.times))


class PeriodicInverse:
    """(1 − exp(−T M⁻¹K))⁻¹, from two factorizations."""

    def __init__(self, system: VaryingSystem, cycle: Cycle) -> None:
        self._mean = mean = _along(system, cycle)
        self._system, self._T, self._real = system, system.signal.T, np.isrealobj(cycle.end)
        self._factor(mean.least_shift)
        probe = 1 + noise(system.size)
        for _ in range(2):
            probe = probe / system.norm(probe)
            probe = self._inverted(probe, mean.mass_matrix @ probe)
        self.gain = max(system.norm(probe), 1.0)
        self.singular = not self.gain * mean.least_shift * self._T < 0.1
        if self.singular:
            self.release()
            self._factor(1 / self._T)
            self.gain = 1.0

    def _factor(self, least: float) -> None:
        mean, poles = self._mean, [POLE] if self._real else [POLE, POLE.conjugate()]
        shifts = [least, *(-pole / self._T for pole in poles)]
        self._factors = mean.pattern.factor(mean.mass, mean.stiffness, shifts)

    def __call__(self, cycle: Cycle, misfit: Array) -> Array:
        # The heat that a cycle gains is far from linear in the misfit if some of it is latent.
        return self._inverted(misfit, self._system.stored(cycle.start - misfit, cycle.start))

    def _inverted(self, misfit: Array, heat: Array) -> Array:
        right = heat / self._T
        slow, *rest = self._factors.solve(np.tile(right, (2 if self._real else 3, 1)))
        if self._real:
            return np.asarray(misfit + (slow - 2 * RESIDUE * rest[0]).real)
        return np.asarray(misfit + slow - RESIDUE * rest[0] - RESIDUE.conjugate() * rest[1])

    def release(self) -> None:
        self._factors.release()


class ConditionInverse:
    """For any other condition: u(0) of the unforced linear problem whose data are the misfit."""

    singular = False

    def __init__(self, system: VaryingSystem, cycle: Cycle, functional: Functional) -> None:
        mean, T = _along(system, cycle), functional.T
        self.gain = 1.0
        if not functional.at_start:
            # Fast modes reach the condition only at the very start, under the operator there.
            times = np.array([EDGE * T])
            first = MeanOperator(
                system, StageTimes(times, system.signal(times).T), cycle.start[:, None]
            )
            if mean.fastest * T > 10:
                mean = first
            self.gain = (1 + mean.fastest * T) / functional.size
        self._pencil, self._work = system.pattern.pencil(mean.mass, mean.stiffness), system.work
        self._pencil.__enter__()
        self._norm = system.norm
        none = np.zeros((0, system.size))
        silence = PiecewisePolynomial.constant(T, ())
        self._problem = System(self._pencil, silence, none, none, functional, none)

    def __call__(self, cycle: Cycle, misfit: Array) -> Array:
        return self._inverted(misfit, self._problem.functional)

    def within(self, misfit: Array, reach: float) -> Array:
        """A correction of about this length at most, in which the slow modes are still whole.

        As in the method of Levenberg and Marquardt, the condition gets some weight at t = 0.
        """
        functional = self._problem.functional
        weight = self._norm(misfit) / reach * (np.sign(functional.of_constant) or 1.0)
        times, factors = np.append(0.0, functional.times), np.append(weight, functional.factors)
        return self._inverted(misfit, replace(functional, times=times, factors=factors))

    def _inverted(self, misfit: Array, functional: Functional) -> Array:
        if not misfit.any():
            return misfit
        problem = replace(self._problem, functional=functional, target=misfit)
        found = run(problem, None, Request(LINEAR_TOL, progress=False, quiet=True))
        start = found.coefficients.values(np.zeros(1))[0] @ found.vectors
        return np.asarray(start.real if np.isrealobj(misfit) else start)

    def release(self) -> None:
        self._work.factorizations += self._pencil.factorizations
        self._work.solves += self._pencil.solves
        self._pencil.__exit__()
