"""A state at rest, by a damped Newton method with pseudo-transient continuation behind it.

The damping is by Deuflhard's natural monotonicity test (Newton Methods for Nonlinear Problems,
2004). For the continuation see Kelley and Keyes, SIAM J. Numer. Anal. 35 (1998).
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..._base.checks import Array
from ..._base.errors import ConvergenceError, StateRefused
from ..._linalg.pattern import Factors
from ..._linalg.pencil import SingularShiftError
from ..._numerics.norms import Extent
from ..._semidiscrete import StageTimes
from ..steady import singular
from .steps.stages import STAGNATION, NewtonError
from .surrogate import ZERO_RATE, MeanOperator
from .system import VaryingSystem, at_rest, relative

# The continuation gives up after this many steps in pseudo-time.
PSEUDO_STEPS = 120


class SteadyNewton:
    """Solves F(y) = 0, where F is the mean of the residual over some `nodes`."""

    def __init__(
        self,
        system: VaryingSystem,
        nodes: StageTimes,
        advance: Callable[[int], object] = lambda steps: None,
    ) -> None:
        self._system = system
        self._nodes = nodes
        self._advance = advance
        self._refusal: StateRefused | None = None  # from the last line search

    def residual(self, state: Array) -> Array:
        """F(y)."""
        return self._system.residual(self._nodes, at_rest(state, self._nodes)).mean(axis=1)

    def solve_quickly(self, start: Array, tol: float) -> Array:
        """The state by Newton's method alone, without a check that it is unique."""
        try:
            return self._newton_to_rest(start, tol)[0]
        except NewtonError:
            raise ConvergenceError("Newton's method found no steady state.") from None

    def solve(self, start: Array, tol: float) -> tuple[Array, float]:
        """The state, and its relative error."""
        state = change = start
        # The shift is 1 over the step in pseudo-time. The first step damps only the fast modes.
        shift = 1e-3 * (self._linearised(start).fastest_rate + 1 / self._system.signal.T)
        for step in range(PSEUDO_STEPS):
            if step % 10 == 0:
                with suppress(NewtonError):
                    state, error = self._newton_to_rest(state, tol)
                    self._refuse_floating(state)
                    return state, self._relative_error(state, error, tol)
            try:
                # The way to the steady state need not be accurate.
                later, _ = self._newton(state, shift, tol=1e-2, iterations=8)
            except NewtonError:
                shift *= 4
            else:
                change = later - state
                state = later
                shift /= 3
        self._refuse_floating(state)
        raise self._refusal or ConvergenceError(
            f"No steady state was found: Newton's method failed, and after {PSEUDO_STEPS} steps in "
            f"pseudo-time u still moves, most at {self._system.locate(change)}, and has reached "
            f"{np.abs(state).max():.3g}. There may be none, if the body cannot lose what it gains "
            "or a reaction runs away. Otherwise give solve a guess near it."
        )

    def _linearised(self, state: Array) -> MeanOperator:
        return MeanOperator.at_rest(self._system, self._nodes, state)

    def _extent(self, state: Array) -> Extent:
        return Extent().including(self._system.norm, state[:, None])

    def _relative_error(self, state: Array, error: float, tol: float) -> float:
        extent = self._extent(state)
        scale = extent.scale(tol)
        # An error that rounding forces counts against u itself, as it does for a linear equation.
        return relative(error, scale if error <= tol * scale else extent.size)

    def _refuse_floating(self, state: Array) -> None:
        """Raise if the total balance is blind to u, at this state and at a level well above it."""
        one = self._system.norm.unit
        assert one is not None
        for offset in (0.0, 1 + np.abs(state).max() / 8):
            try:
                mean = self._linearised(state + offset * one)
            except StateRefused:
                return
            stiffness = mean.pattern.matrix(mean.stiffness)
            rounding = ZERO_RATE * (np.abs(one) @ abs(stiffness))
            if not (np.abs(one @ stiffness) <= rounding).all():
                return
        raise singular()

    def _is_zero_at_rest(self, state: Array) -> bool:
        try:
            return not self.residual(0 * state).any()
        except StateRefused:
            return False

    def _newton_to_rest(self, start: Array, tol: float) -> tuple[Array, float]:
        # Two more digits than tol cost about one more iteration.
        return self._newton(start, 0.0, tol=1e-2 * tol, iterations=50)

    def _newton(
        self, start: Array, shift: float, tol: float, iterations: int
    ) -> tuple[Array, float]:
        """Solve F(y) + shift · M (y − start) = 0. Returns y, and the norm of the last update."""
        norm = self._system.norm
        state = start
        residual = self.residual(start)
        if not residual.any():
            return state, 0.0
        mean = self._linearised(start)
        mass = mean.mass_matrix

        def shifted_residual(trial: Array) -> Array:
            return self.residual(trial) + shift * (mass @ (trial - start))

        # A step in pseudo-time is better shortened than damped heavily.
        least_damping = 1e-3 if shift else 1e-14
        previous_length = np.inf
        for iteration in range(iterations):
            self._advance(1)
            if iteration:
                mean = self._linearised(state)
            try:
                factors = mean.pattern.factor(mean.mass, mean.stiffness, [shift])
                update = factors.solve(residual[None])[0]
            except SingularShiftError:
                raise NewtonError from None
            try:
                length = norm(update)
                extent = self._extent(state - update)
                stagnates = previous_length / 2 < length <= STAGNATION * extent.size
                if length <= tol * extent.scale(tol) or stagnates:
                    return state - update, length
                state, residual = self._damped_step(
                    shifted_residual, factors, state, update, least_damping
                )
            finally:
                factors.release()
            previous_length = length
            # No relative tolerance is ever met on the way to u = 0, so that state is tried itself.
            if not shift and norm(state) < 1e-6 * norm(start) and self._is_zero_at_rest(state):
                return 0 * state, 0.0
        raise NewtonError

    def _damped_step(
        self,
        residual_at: Callable[[Array], Array],
        factors: Factors,
        state: Array,
        update: Array,
        least_damping: float,
    ) -> tuple[Array, Array]:
        """A state along the update from which the next update is shorter, and its residual."""
        norm = self._system.norm
        length = norm(update)
        rounding = STAGNATION * norm(state)
        self._refusal = None
        damping = 1.0
        while damping > least_damping:
            trial = state - damping * update
            try:
                residual = residual_at(trial)
            except StateRefused as refusal:
                self._refusal = refusal
            else:
                next_length = norm(factors.solve(residual[None])[0])
                if next_length <= max((1 - damping / 4) * length, rounding):
                    return trial, residual
            # An update that is a hundred times too long may be far more so, as under exp(u).
            damping /= 2 if damping > 0.01 else 8
        raise NewtonError
