"""A state at rest, by a damped Newton method with pseudo-transient continuation behind it.

The damping is by Deuflhard's natural monotonicity test (Newton Methods for Nonlinear Problems,
2004). For the continuation see Kelley and Keyes, SIAM J. Numer. Anal. 35 (1998).
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache

import numpy as np

from ..._base.checks import Array
from ..._base.errors import ConvergenceError, IllPosedError, StateRefused
from ..._linalg.pattern import Factors
from ..._linalg.pencil import SingularShiftError
from ..._numerics.norms import Extent
from ..._semidiscrete import StageTimes
from ..stability import Growth, fastest_growth
from ..steady import singular
from .steps.stages import STAGNATION, NewtonError
from .surrogate import ZERO_RATE, MeanOperator
from .system import VaryingSystem, at_rest, relative

# The continuation gives up after this many steps in pseudo-time.
PSEUDO_STEPS = 120
# The forces along a move are looked at after these shares of it.
SHARES = (1e-3, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8)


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
        self._has_constraints = False  # rows without a time derivative, which are no forces

    def residual(self, state: Array) -> Array:
        """F(y)."""
        return self._system.residual(self._nodes, at_rest(state, self._nodes)).mean(axis=1)

    def solve_quickly(self, start: Array, tol: float) -> Array:
        """The state by Newton's method alone, without a check that it is unique."""
        try:
            return self._newton_to_rest(start, tol)[0]
        except NewtonError:
            raise ConvergenceError("Newton's method found no steady state.") from None

    def solve(self, guess: Array | None, typical: Array, tol: float) -> tuple[Array, float, float]:
        """The state, its relative error, and the rate at which it is left if nobody asked for it.

        Newton's method finds any root. One that the system would not move to from the start, or
        would not stay at, gives way to the end of a march, if there is one.
        """
        norm = self._system.norm
        start = typical if guess is None else guess
        state, error = self._search(start, tol)
        growth = self._growth(state)
        # A guess asks for an unstable state if it lies most of the way to that.
        if growth and guess is not None and norm(guess - state) <= 0.3 * norm(typical - state):
            return state, error, 0.0
        if growth or not self._is_driven(start, state):
            if growth and norm(state - start) <= 1e-3 * norm(state):
                start = state + 1e3 * nudge(self._system, state, growth.mode)
            runaway = 1e9 * max(norm(start), norm(state))
            with suppress(ConvergenceError, StateRefused, IllPosedError):
                return *self._search(start, tol, runaway), 0.0
        return state, error, growth.rate if growth else 0.0

    def _search(self, start: Array, tol: float, runaway: float = 0.0) -> tuple[Array, float]:
        """A state and its relative error.

        Given the norm at which u has run away, this is a march, whose moves all follow the forces.
        """
        marching = runaway > 0
        state = change = start
        mean = self._linearised(start)
        self._has_constraints = not mean.mass_matrix.diagonal().all()
        # The shift is 1 over the step in pseudo-time. The first step damps only the fast modes.
        shift = 1e-3 * (mean.fastest_rate + 1 / self._system.signal.T)
        stuck = 1e8 * shift  # Steps that must be so much shorter lead nowhere.
        for step in range(PSEUDO_STEPS):
            if step % 10 == 0 and (step or not marching):
                with suppress(NewtonError):
                    root, error = self._newton_to_rest(state, tol)
                    if not marching or (self._is_driven(state, root) and not self._growth(root)):
                        self._refuse_floating(root)
                        return root, self._relative_error(root, error, tol)
            try:
                # The way to the steady state need not be accurate.
                later, _ = self._newton(state, shift, tol=1e-2, iterations=8)
                if marching and not self._is_driven(state, later):
                    raise NewtonError
            except NewtonError:
                shift *= 4
                if shift > stuck:
                    break
                continue
            change = later - state
            state = later
            shift /= 3
            if marching and self._system.norm(state) > runaway:
                break
        self._refuse_floating(state)
        raise self._refusal or ConvergenceError(
            f"No steady state was found: Newton's method failed, and after {step + 1} steps in "
            f"pseudo-time u still moves, most at {self._system.locate(change)}, where u = "
            f"{state[np.abs(change).argmax()]:.4g}. There may be none, if the body cannot lose "
            "what it gains, a reaction runs away or a value jumps with u. Otherwise give solve a "
            "guess near it."
        )

    def _is_driven(self, start: Array, end: Array) -> bool:
        """Whether the forces drive u all along a line, so that no state of rest lies within it."""
        move = end - start
        if self._system.norm(move) <= 1e-6 * self._system.norm(end) or self._has_constraints:
            return True
        try:
            return all(move @ self.residual(start + share * move) < 0 for share in SHARES)
        except StateRefused:
            return False

    def _growth(self, state: Array) -> Growth | None:
        """A disturbance of a state that grows, if there is one."""
        mean = self._linearised(state)
        with ExitStack() as stack:

            @cache
            def factors(shift: float) -> Factors:
                made = mean.pattern.factor(mean.mass, mean.stiffness, [shift])
                stack.callback(made.release)
                return made

            return fastest_growth(
                lambda shift, vector: factors(shift).solve((mean.mass_matrix @ vector)[None])[0],
                lambda rows, vector: rows @ self._system.norm.weighted(vector),
                mean.probe(),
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
                if damping < 1e-3 and not refusal.infinite:
                    break  # The state is at the end of a law, and the update points beyond it.
            else:
                next_length = norm(factors.solve(residual[None])[0])
                if next_length <= max((1 - damping / 4) * length, rounding):
                    return trial, residual
            # An update that is a hundred times too long may be far more so, as under exp(u).
            damping /= 2 if damping > 0.01 else 8
        raise NewtonError


def nudge(system: VaryingSystem, state: Array, mode: Array) -> Array:
    """A tiny real disturbance along a mode. It is mostly positive, as a population must be."""
    direction = (mode / mode[np.abs(mode).argmax()]).real
    if direction.sum() < 0:
        direction = -direction
    return 1e-6 * (system.norm(state) or 1.0) * direction / system.norm(direction)
