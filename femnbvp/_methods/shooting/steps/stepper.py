"""The lengths of the steps in time, and the reason to give when no length will do."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...._base.checks import EPS, Array
from ...._base.errors import ConvergenceError, StateRefused
from ...._linalg.pencil import SingularShiftError
from ...._numerics.norms import Extent
from ...._semidiscrete import INSTANT, StageTimes
from ...._time.clock import shown_time
from .record import SteppedCoefficients
from .stages import NewtonError, StageSolver

# In a step shorter than this part of T, floating point could not tell the nodes apart.
SHORTEST = 256 * EPS
# This part of tol goes to the error within one step. Its estimate is less sure at a kink of a law.
LOCAL_SHARE = 0.5
LOCAL_SHARE_AT_KINKS = 0.25
# This part goes to solving for the stages. That error adds up over the steps, so it must be small
# unless it is tracked.
NEWTON_SHARE = 3e-3
TRACKED_NEWTON_SHARE = 0.05
# The steps are given up after so many failures of Newton's method at a value that u does not
# leave, if there would be forty times as many before T.
CHATTER = 16


@dataclass(frozen=True)
class Accuracy:
    """What is asked of one cycle."""

    tol: float
    scale: float = 0.0  # what tol is relative to, once an earlier cycle has shown it
    gain: float = 1.0  # how much the condition in time magnifies the errors of Newton's method
    tracked: bool = False  # whether the errors of the steps are carried along and summed


@dataclass
class _Chatter:
    """The failures of Newton's method since a `time`, from which on an unknown has kept a value."""

    unknown: int
    value: float
    near: float  # how far it may stray from that value
    time: float
    failures: int = 0


class Stepper:
    """Carries a state forward from t = 0.

    A stepper that is not `adaptive` splits a step that it is asked to cross only if that fails, or
    is found to be too long. The `guide` is the path of an earlier cycle, from which the stages are
    guessed.
    """

    def __init__(
        self,
        solver: StageSolver,
        start: Array,
        accuracy: Accuracy,
        guide: SteppedCoefficients | None,
        adaptive: bool,
    ) -> None:
        self._solver = solver
        self._system = solver.system
        self._accuracy = accuracy
        self._guide = guide
        self._adaptive = adaptive
        self._T = self._system.signal.T
        self._knots = self._system.signal.knots
        self._jumps = self._system.data_jump

        self.state = start
        self.edges = [0.0]  # the ends of the steps so far
        self.extent = Extent().including(self._system.norm, start[:, None])
        # If they are tracked, these are the error of the state, and the largest error so far.
        self.error = 0 * start
        self.largest_error = 0.0
        self._scale = accuracy.scale
        self._newton_share = TRACKED_NEWTON_SHARE if accuracy.tracked else NEWTON_SHARE
        self._last_change = start
        self._slope = 0 * start

        # A cycle has at least four steps, so that none is accepted merely by a lucky estimate.
        self._longest = self._T / 4 if adaptive else np.inf
        self._next_width = self._longest
        self._rejected = False  # whether the last attempt was
        self._attempts_left = 50_000 + 200 * len(self._knots)
        self._failure_times: deque[float] = deque(maxlen=10)
        self._refusal: StateRefused | None = None
        self._chatter: _Chatter | None = None

    def allowed_error(self, extent: Extent) -> float:
        """The absolute error that tol allows once the states have reached this extent."""
        tol = self._accuracy.tol
        final_scale = self._scale
        # Errors made while u is small may grow with it. So they count against its size so far,
        # down to a thousandth of its final scale.
        early_scale = min(final_scale, max(extent.size, 1e-3 * final_scale))
        return tol * max(extent.scale(tol), early_scale)

    @property
    def newton_accuracy(self) -> float:
        """The absolute accuracy to which the stages are solved for."""
        return self._newton_share * self.allowed_error(self.extent) / self._accuracy.gain

    def enter(self, piece: int, euler: StageSolver) -> None:
        """Pass the knot at which a piece of the signal starts.

        If Dirichlet values jump there, the state jumps too, so that it holds the same heat. One
        step of the implicit Euler method gives that state, if it is too short for any heat to flow.
        """
        if not self._system.regular:
            self.make_consistent(piece, euler, wraps=True)
        elif self._system.lifts_jump[piece]:
            coefficients = self._system.signal.coefficients
            sides = np.stack([coefficients[piece - 1].sum(axis=0), coefficients[piece, 0]], axis=1)
            nodes = StageTimes.instant(self._knots[piece], sides, self._T)
            guess = np.stack([self.state, self.state], axis=1)
            width = INSTANT * self._T
            try:
                values = euler.solve(nodes, width, guess, self.newton_accuracy, self.extent.size)
            except (NewtonError, SingularShiftError):
                raise self._diagnosis() from None
            self.state = values[:, 1]
        self._slope = 0 * self.state

    def make_consistent(self, piece: int, euler: StageSolver, wraps: bool) -> None:
        """Let the unknowns without a time derivative follow the data at the start of a piece.

        That takes two very short steps of the implicit Euler method. In the first, the state meets
        the constraints, with an impulse in their multipliers. The second gives those their values.
        With `wraps`, the Dirichlet values jump from the end of the piece before.
        """
        settled = None
        with suppress(NewtonError, SingularShiftError):
            first, settled = self._two_short_steps(piece, euler, wraps, SHORTEST, 0.0)
            if self._system.norm(
                settled - first
            ) > NEWTON_SHARE * self._accuracy.tol * self._system.norm(settled):
                settled = None
        if settled is None:
            # A multiplier is a difference quotient, whose rounding must stay well below tol.
            share = min(300 * EPS / self._accuracy.tol, 1e-7)
            try:
                _, settled = self._two_short_steps(piece, euler, wraps, share, 30 * EPS / share)
            except (NewtonError, SingularShiftError):
                raise self._diagnosis() from None
        self.state = settled
        if len(self.edges) == 1:
            self.extent = Extent().including(self._system.norm, self.state[:, None])

    def _two_short_steps(
        self, piece: int, euler: StageSolver, wraps: bool, share: float, rounding: float
    ) -> list[Array]:
        """The states after two steps of this `share` of the piece, with that `rounding`."""
        signal = self._system.signal
        width = max(share * signal.widths[piece], SHORTEST * self._T)
        states = [self.state]
        for step in range(2):
            # The steps end at the knot, so they continue the piece's data a little backward.
            start = self._knots[piece] + (step - 2) * width
            nodes = euler.method.step_nodes(signal, piece, start, start + width)
            if wraps and not step:
                nodes.signal[:, 0] = signal.coefficients[piece - 1].sum(axis=0)
            guess = np.stack([states[-1], states[-1]], axis=1)
            size = self.extent.size
            accuracy = max(self.newton_accuracy, rounding * size)
            states.append(euler.solve(nodes, width, guess, accuracy, size)[:, 1])
        return states[1:]

    def cross(self, piece: int, start: float, end: float) -> Iterator[tuple[float, float, Array]]:
        """Step through part of a piece. Yields each step's ends and its values at the nodes."""
        # Halves of halves have widths that recur in other pieces, where their factors serve again.
        # In the first piece, and where kinks call for new factors anyway, any width will do.
        by_halves = not self._system.has_kinks and (piece > 0 or not self._adaptive)
        ends = [end]
        while ends:
            longest = max(self._next_width, SHORTEST * self._T)
            if not by_halves:
                count = math.ceil((end - start) / longest - 0.01)
                ends = [end, start + (end - start) / count] if count > 1 else [end]
            while by_halves and _exceeds(ends[-1] - start, longest):
                ends.append((start + ends[-1]) / 2)
            values = self._attempt(piece, start, ends[-1])
            if values is not None:
                yield start, ends[-1], values
                start = ends.pop()

    def _attempt(self, piece: int, start: float, end: float) -> Array | None:
        """Try one step and choose the next width. Returns the values, unless they are rejected."""
        width = end - start
        since_knot = start - self._knots[piece]
        is_shortest = not _exceeds(width, SHORTEST * self._T)
        self._attempts_left -= 1
        if (self._adaptive and self._attempts_left < 0) or self._is_stuck(start, since_knot):
            raise self._diagnosis()

        try:
            nodes = self._solver.method.step_nodes(self._system.signal, piece, start, end)
            values = self._solve_stages(nodes, start, end)
            extent = self.extent.including(self._system.norm, values)
            at_stages, between = self._local_errors(piece, start, end, values)
            share = LOCAL_SHARE_AT_KINKS if self._system.has_kinks else LOCAL_SHARE
            allowed = share * self.allowed_error(extent) + 1e-300
            error = max(self._system.norm(at_stages), between) / allowed
            if not np.isfinite(error + extent.size):
                raise NewtonError
        except (NewtonError, SingularShiftError, StateRefused) as failure:
            self._note_failure(failure, start)
            if is_shortest:
                raise self._diagnosis() from None
            self._next_width = width / 2
            self._slope = 0 * self._slope
            return None

        if error > 1 and not is_shortest:
            if not self._accuracy.scale and error * allowed < 0.1 * extent.swing:
                # Though rejected, the step has shown how far u is going to move.
                self._scale = max(self._scale, extent.scale(self._accuracy.tol))
            self._next_width = self._shrunk(piece, width, since_knot, error)
            self._rejected = True
            return None
        # Only just after a jump may modes that are faster than any step die out unresolved.
        if error > 1 and since_knot >= 16 * width:
            raise self._diagnosis()
        self._next_width = self._grown(piece, width, since_knot, error)
        self._rejected = False
        if self._accuracy.tracked:
            self._track(nodes, values, at_stages, between)
        self._accept(values, start, end, extent)
        return values

    def _factor(self, error: float) -> float:
        """The standard controller, for an error that falls as the power s + 1 of the width."""
        return 0.9 * max(error, 1e-12) ** (-1 / (self._solver.method.stages + 1))

    def _shrunk(self, piece: int, width: float, since_knot: float, error: float) -> float:
        """The width that follows a rejected step."""
        if since_knot == 0 and (self._jumps[piece] or self._rejected):
            # Right after a jump, the error falls about as the power 0.8 of the width.
            return width * max(error**-1.25, 1 / 512) / 2
        return width * min(self._factor(error), 0.5)

    def _grown(self, piece: int, width: float, since_knot: float, error: float) -> float:
        """The width that follows an accepted step: at most four times as much."""
        if not self._adaptive:
            return np.inf
        factor = self._factor(error)
        if not self._system.has_kinks:
            if self._jumps[piece]:
                # In the layer after a jump, the error depends on the width over the time since.
                factor *= 1 + width / max(since_knot, width / 2)
            if 1 <= factor < 2:
                return width  # So small a gain is not worth new factors.
        if factor < 4:
            return min(factor * width, self._longest)
        # An easy step that a knot has cut short is no reason to shorten the next.
        return min(max(4 * width, self._next_width), self._longest)

    def _solve_stages(self, nodes: StageTimes, start: float, end: float) -> Array:
        method = self._solver.method
        width = end - start
        changes = self._guide.changes(start, end, method.nodes) if self._guide else None
        if changes is None:
            changes = self._slope[:, None] * (width * method.nodes)
        guess = self.state[:, None] + changes

        accuracy = self.newton_accuracy
        size = self.extent.size
        if not accuracy:
            # The state has been 0 so far, so one rough iteration must tell the size to expect.
            size = self._system.norm(self._solver.solve(nodes, width, guess, np.inf, 0.0))
            accuracy = NEWTON_SHARE * self._accuracy.tol * size / self._accuracy.gain
        try:
            return self._solver.solve(nodes, width, guess, accuracy, size)
        except StateRefused:
            if not changes.any():
                raise
        # The guess itself may have left the range of a law, which the present state has not.
        unchanged = self.state[:, None] + 0 * changes
        return self._solver.solve(nodes, width, unchanged, accuracy, size)

    def _local_errors(
        self, piece: int, start: float, end: float, values: Array
    ) -> tuple[Array, float]:
        """The errors of the step that was just solved: at its stages, and a norm between them."""
        solver = self._solver
        # A given step was checked in an earlier cycle. It needs a new check only if Newton's method
        # had trouble with it, which shows that a kink has moved.
        kink_has_moved = self._system.has_kinks and solver.jacobians > 1
        if not (self._adaptive or self._accuracy.tracked or kink_has_moved):
            return 0 * values[:, 1:], 0.0
        nodes = solver.method.check_nodes(self._system.signal, piece, start, end)
        return solver.local_errors(nodes, values)

    def _track(self, nodes: StageTimes, values: Array, at_stages: Array, between: float) -> None:
        """Carry the error through a step, and add the step's own."""
        try:
            errors = self._solver.carried(nodes, values, self.error) + at_stages
        except StateRefused:
            self.largest_error = np.inf
            return
        self.error = errors[:, -1]
        self.largest_error = max(math.hypot(self._system.norm(errors), between), self.largest_error)

    def _accept(self, values: Array, start: float, end: float, extent: Extent) -> None:
        self._last_change = values[:, -1] - self.state
        self._slope = self._last_change / (end - start)
        self.state = values[:, -1]
        self.extent = extent
        self.edges.append(end)
        chatter = self._chatter
        if chatter and abs(self.state[chatter.unknown] - chatter.value) > chatter.near:
            self._chatter = None
        if end - start > 1e6 * SHORTEST * self._T:
            # After a step of a fair length, an earlier refusal explains no later failure.
            self._refusal = None

    def _note_failure(self, failure: Exception, time: float) -> None:
        if time not in self._failure_times:
            self._failure_times.append(time)
            if isinstance(failure, NewtonError) and failure.unknown is not None:
                self._note_chatter(failure.unknown, time)
        if isinstance(failure, StateRefused):
            self._refusal = failure

    def _note_chatter(self, unknown: int, time: float) -> None:
        """Raise if a law that jumps holds u at the jump, as an ideal thermostat does."""
        if self._system.has_kinks:  # At a melting point u dwells too, and rightly.
            return
        if not self._chatter:
            near = 1e-2 * self.extent.swing / self._system.norm(np.ones(len(self.state)))
            self._chatter = _Chatter(unknown, self.state[unknown], near, time)
        chatter = self._chatter
        chatter.failures += 1
        pace = (time - chatter.time) / chatter.failures
        if chatter.failures >= CHATTER and 40 * CHATTER * pace < self._T - time:
            raise self._diagnosis(chatter.unknown) from None

    def _is_stuck(self, time: float, since_knot: float) -> bool:
        """Whether Newton's method keeps failing while the time hardly moves."""
        times = self._failure_times
        return len(times) == times.maxlen and time - times[0] < 1e-4 * since_knot

    def _diagnosis(self, unknown: int | None = None) -> Exception:
        """The exception that says why the steps cannot go on."""
        norm = self._system.norm
        time = self.edges[-1]
        change = self._last_change
        rate = norm(change) / (time - self.edges[-2]) if time else 0.0
        # At such a rate, u would change by a million times its scale within T.
        racing = rate * self._T > 1e6 * self.extent.scale(self._accuracy.tol)
        overflow = self.extent.size > 1e100

        # A law that overflows while u races is a symptom of a blow-up, and not the cause.
        refusal = self._refusal
        if refusal and not overflow and not (racing and refusal.infinite):
            return refusal
        if unknown is None:
            unknown = int(np.abs(change).argmax())
        place = self._system.locate(1.0 * (np.arange(len(change)) == unknown))
        value = self.state[unknown]
        where = f"t = {shown_time(time)}, of T = {self._T:g}, at {place}, where u = {value:.4g}"
        if overflow or (racing and norm(self.state) > norm(self.state - change)):
            return ConvergenceError(
                f"The solution blows up near {where}. Check the signs of the reaction and the "
                "source, and that no capacity falls to zero, or shorten T."
            )
        return ConvergenceError(
            f"The steps in time became too short to get past {where}, after "
            f"{len(self.edges) - 1:,} of them. A coefficient or source that jumps with u, or a "
            "capacity near zero, does that: spread the jump over a range of u, as np.interp "
            "or np.tanh does."
        )


def _exceeds(width: float, limit: float) -> bool:
    """Whether a width is above a limit by more than the rounding of its two ends can explain."""
    return width > 1.01 * limit
