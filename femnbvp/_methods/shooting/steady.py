"""A state at rest, by a damped Newton method with pseudo-transient continuation behind it.

The damping is by Deuflhard's natural monotonicity test (Newton Methods for Nonlinear Problems,
2004). For the continuation see Kelley and Keyes, SIAM J. Numer. Anal. 35 (1998).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._base.checks import Array
from ..._base.errors import ConvergenceError, StateRefused
from ..._linalg.pencil import SingularShiftError
from ..._numerics.norms import Extent
from ..._semidiscrete import StageTimes
from ..steady import singular
from .mean import ZERO_RATE, MeanOperator
from .steps.radau import STAGNATION, NoConvergenceError
from .system import VaryingSystem

# All tuned, and held by tests/nonlinear.
ITERATIONS = 50
LEAST_DAMPING = 1e-14
PSEUDO_STEPS, PSEUDO_ITERATIONS, PSEUDO_TOL = 120, 8, 1e-2
VANISHED = 1e-6  # of the start
SHARE = 1e-2  # of tol: an iteration more is cheap


class SteadyNewton:
    """Solves F(y) = 0, with F the mean of the residual over some `nodes`."""

    def __init__(
        self, system: VaryingSystem, nodes: StageTimes, advance: Callable[[int], object] = int
    ) -> None:
        self.system, self.nodes, self._advance = system, nodes, advance
        self._refusal: StateRefused | None = None

    def force(self, state: Array) -> Array:
        states = state[:, None].repeat(len(self.nodes.times), axis=1)
        return np.asarray(self.system.residual(self.nodes, states).mean(axis=1))

    def solve(self, start: Array, tol: float, patient: bool = True) -> tuple[Array, float]:
        """The state, and its relative error. Only a `patient` search goes on to continuation."""
        first = MeanOperator.at_rest(self.system, self.nodes, start)
        state, shift, change = start, 1e-3 * (first.fastest + 1 / self.system.signal.T), start
        for step in range(PSEUDO_STEPS if patient else 1):
            if step % 10 == 0:
                try:
                    state, error = self._newton(state, 0.0, SHARE * tol, ITERATIONS)
                except NoConvergenceError:
                    pass
                else:
                    if patient and self._floats(state):
                        raise singular()
                    extent = Extent().including(self.system.norm, state[:, None])
                    # What rounding leaves counts against u itself, as it does for a linear state.
                    scale = extent.scale(tol) if error <= tol * extent.scale(tol) else extent.size
                    return state, error / (scale or 1.0)
            if patient:
                try:
                    later = self._newton(state, shift, PSEUDO_TOL, PSEUDO_ITERATIONS)[0]
                    state, shift, change = later, shift / 3, later - state
                except NoConvergenceError:
                    shift *= 4
        if patient and self._floats(state):
            raise singular()
        raise self._refusal or ConvergenceError(
            f"No steady state was found: Newton's method failed, and after {step + 1} steps in "
            f"pseudo-time u still moves, most at {self.system.locate(change)}, and has reached "
            f"{np.abs(state).max():.3g}. There may be none, if the body cannot lose what it gains "
            "or a reaction runs away. Otherwise give solve a guess near it."
        )

    def _floats(self, state: Array) -> bool:
        """Whether the total balance is blind to u, at this state and at a level well above it."""
        unit = self.system.norm.unit
        assert unit is not None
        for shift in (0.0, 1 + np.abs(state).max() / 8):
            try:
                mean = MeanOperator.at_rest(self.system, self.nodes, state + shift * unit)
            except StateRefused:
                return False
            matrix = mean.pattern.matrix(mean.stiffness)
            if not (np.abs(unit @ matrix) <= ZERO_RATE * (np.abs(unit) @ abs(matrix))).all():
                return False
        return True

    def _rests_at_zero(self, state: Array) -> bool:
        try:
            return not self.force(0 * state).any()
        except StateRefused:
            return False

    def _newton(self, start: Array, shift: float, tol: float, most: int) -> tuple[Array, float]:
        """Solve F(y) + shift · M (y − start) = 0. Returns y, and the norm of the last update."""
        norm, state, force, before = self.system.norm, start, self.force(start), np.inf
        if not force.any():
            return state, 0.0
        mass = None
        for _ in range(most):
            self._advance(1)
            mean = MeanOperator.at_rest(self.system, self.nodes, state)
            mass = mean.mass_matrix if mass is None else mass
            try:
                factors = mean.pattern.factor(mean.mass, mean.stiffness, [shift])
                update = factors.solve(force[None])[0]
            except SingularShiftError:
                raise NoConvergenceError from None
            extent = Extent().including(norm, (state - update)[:, None])
            length, scale = norm(update), extent.scale(tol)
            if length <= tol * scale or before / 2 < length <= STAGNATION * extent.size:
                factors.release()
                return state - update, length
            damping, before, self._refusal = 1.0, length, None
            while True:
                trial = state - damping * update
                try:
                    force = self.force(trial) + shift * (mass @ (trial - start))
                    left = norm(factors.solve(force[None])[0])
                    if left <= max((1 - damping / 4) * length, STAGNATION * norm(state)):
                        break
                except StateRefused as refusal:
                    self._refusal = refusal
                damping /= 2 if damping > 0.01 else 8
                if not damping > (1e-3 if shift else LEAST_DAMPING):
                    factors.release()
                    raise NoConvergenceError
            factors.release()
            state = trial
            # No relative tolerance is ever met on the way to u = 0.
            if not shift and norm(state) < VANISHED * norm(start) and self._rests_at_zero(state):
                return 0 * state, 0.0
        raise NoConvergenceError
