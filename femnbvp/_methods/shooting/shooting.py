"""The search for the u(0) whose cycle meets the condition in time.

Each cycle gives a misfit, which a preconditioner turns into a correction of u(0). Near the
solution the steps in time stay frozen, so that the misfit is a smooth function of u(0).
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ..._base.checks import EPS, Array
from ..._base.errors import ConvergenceError, StateRefused
from ..._numerics.norms import RESOLUTION
from .. import wellposedness
from .floquet import floquet
from .preconditioner import Anderson, ConditionInverse, PeriodicInverse, best_mixture
from .steps.march import Cycle, Marcher
from .steps.record import SteppedCoefficients
from .steps.stepper import Accuracy
from .system import ShootingProblem, relative

# This part of tol goes to the error of u(0).
START_SHARE = 0.2
# A linearisation is trusted for moves of u(0) up to this part of the solution's scale.
TRUSTED_MOVE = 0.5


@dataclass(frozen=True, eq=False)
class WarmStart:
    """A first u(0), with whatever an earlier solve has learnt about the problem."""

    state: Array
    scale: float = 0.0
    cycles: int = 0
    inverse: PeriodicInverse | ConditionInverse | None = None
    anderson: Anderson | None = None
    defect_correction: DefectCorrection | None = None


class _Search:
    """The progress of one call of `Shooting.converge`."""

    def __init__(self, start: Array, edges: Array | None) -> None:
        self.start = start  # of the next cycle
        self.edges = edges  # of the next cycle, or None if it chooses its own
        self.adaptive = edges is None
        self.last_cycle: Cycle | None = None
        self.recent: deque[tuple[Array, Array]] = deque(maxlen=5)  # starts with their misfits
        self.largest_size = 0.0
        self.best_start = start
        self.least_error = np.inf
        self.stalled_cycles = 0
        self.retreats = 0

    def note(self, error: float) -> None:
        """Take note of the error of the present start."""
        self.stalled_cycles = 0 if error < 0.9 * self.least_error else self.stalled_cycles + 1
        if error < self.least_error:
            self.best_start = self.start
            self.least_error = error


class Shooting:
    """Seeks u(0), and keeps what it learns from one search to the next until it is closed.

    `scale` is what the tolerance is relative to. `error` is the absolute error of u(0) after the
    last search. `rounding` is the same if rounding kept it above its goal, and is 0 otherwise.
    """

    def __init__(self, problem: ShootingProblem, warm: WarmStart, tol: float) -> None:
        self.problem = problem
        self.start = warm.state.astype(problem.dtype)
        self.scale = warm.scale
        self.error = 0.0
        self.rounding = 0.0
        self.marcher = Marcher(problem, tol, real=problem.dtype.kind != "c")
        self.inverse = warm.inverse
        self.path: SteppedCoefficients | None = None  # of the last cycle, which guides the next
        self._norm = problem.system.norm
        self._tol = tol
        self._earlier_cycles = warm.cycles
        self._anderson = warm.anderson or Anderson(self._norm)
        self._defect_correction = warm.defect_correction

    @property
    def cycles(self) -> int:
        """The cycles so far, with those that the warm start took."""
        return self._earlier_cycles + self.marcher.cycles

    @property
    def gain(self) -> float:
        """About the most by which an error of the misfit is magnified in u(0)."""
        return self.inverse.gain if self.inverse else 1.0

    def close(self) -> None:
        """Free all factors. A later search makes new ones."""
        self.marcher.close()
        self._drop_preconditioner()

    def converge_as_surrogate(self, tol: float) -> WarmStart:
        """Solve this problem, which is a surrogate, and hand on what was learnt to the true one."""
        cycle = self.converge(tol)
        warm = WarmStart(self.start, self.scale, self.cycles)
        if self.problem.system.has_kinks:
            warm = replace(warm, defect_correction=DefectCorrection(self, cycle.edges, tol))
        else:
            warm = replace(warm, inverse=self.inverse, anderson=self._anderson)
            self.inverse = None
            self._anderson = Anderson(self._norm)
        self.close()
        return warm

    def retarget(self, target: Array, start: Array) -> None:
        """Change the right side of the condition, and the start of the next search."""
        self.problem = replace(self.problem, target=target)
        self.start = start

    def converge(
        self, tol: float, edges: Array | None = None, *, strictness: float = 1.0, goal: float = 0.0
    ) -> Cycle:
        """A cycle that meets the condition, on the given `edges` or on steps chosen for `tol`.

        The accuracy of u(0) follows `tol` too, unless it has a `goal` of its own. Newton's method
        within the steps is made more accurate by the factor `strictness`.
        """
        search = _Search(self.start, edges)
        self._anderson.interrupt()
        for _ in range(80):
            cycle = self._next_cycle(search, tol, strictness)
            if cycle is None:
                continue
            misfit = cycle.value - self.problem.target
            if self._needs_no_correction(cycle, misfit):
                return cycle
            if self._tries_zero(search, cycle):
                continue
            inverse = self._preconditioner(cycle)
            if isinstance(inverse, ConditionInverse):
                misfit = inverse.attainable(misfit)
            correction = self._correction(cycle, misfit, tol)
            if isinstance(inverse, PeriodicInverse):
                correction = correction + inverse.excess_level(cycle)
            search.recent.append((cycle.start, misfit))
            if self._is_too_long(correction):
                search.least_error = min(search.least_error, self._norm(correction))
                self._move_within_trust(search, cycle)
                continue
            move = self._anderson.move(cycle.start, correction)
            unmagnified = self._norm(misfit) / self.problem.functional.size
            error = max(self._norm(correction), self._norm(move), unmagnified)
            search.note(error)
            allowed = START_SHARE * (goal or tol) * self.scale
            # A misfit holds some hundred roundings of u, from all the steps of its cycle.
            rounding = 200 * EPS * cycle.extent.size * self.gain
            if error <= allowed or (error <= rounding and search.stalled_cycles):
                self.start = cycle.start - move
                self.error = error
                self.rounding = error if error > allowed else 0.0
                return cycle
            self._move(search, cycle, move, error)
        raise self._no_convergence(search.least_error, tol)

    def _next_cycle(self, search: _Search, tol: float, strictness: float) -> Cycle | None:
        """The cycle from the search's start. If it fails, the start retreats and there is none."""
        # Other conditions may magnify the errors of the fast modes, which tracking overrates.
        trackable = self.problem.is_initial_value or self.problem.functional.periodic
        tracked = trackable and tol <= self._tol and strictness == 1
        accuracy = Accuracy(tol, self.scale, strictness * self.gain, tracked)
        last = search.last_cycle
        last_period = last if self.problem.functional.periodic else None
        try:
            cycle = self.marcher.cycle(search.start, accuracy, search.edges, self.path, last_period)
        except (StateRefused, ConvergenceError):
            search.retreats += 1
            # Before any correction, it is the problem that fails, and not a move of the search.
            if last is None or search.least_error == np.inf or search.retreats > 12:
                raise
            search.start = (search.start + 3 * last.start) / 4
            return None
        search.last_cycle = cycle
        self.scale = cycle.extent.scale(tol)
        self.path = cycle.path
        return cycle

    def _needs_no_correction(self, cycle: Cycle, misfit: Array) -> bool:
        problem = self.problem
        if problem.is_initial_value:
            return True
        # A linear system goes on even without a misfit, since its preconditioner shows whether
        # the solution is unique.
        if not (misfit.any() or problem.system.linear or problem.level):
            return True
        if problem.functional.at_start:
            return False
        # If one constant meets the condition, a correction would only magnify rounding.
        variation = cycle.extent.scale(1.0) / 10
        unmagnified = self._norm(misfit) / problem.functional.size
        return max(variation, unmagnified) <= RESOLUTION * cycle.extent.size

    def _tries_zero(self, search: _Search, cycle: Cycle) -> bool:
        """Start from u = 0 if a periodic state fades, since it would never meet a relative tol."""
        search.largest_size = max(search.largest_size, cycle.extent.size)
        fading = 0 < cycle.extent.size < 1e-4 * search.largest_size
        if not (fading and self.problem.functional.periodic):
            return False
        search.start = 0 * search.start
        search.largest_size = 0.0
        self.scale = 0.0
        self.path = None  # As a guide, it would leave its rounding in a state of 0.
        self._anderson.interrupt()
        return True

    def _correction(self, cycle: Cycle, misfit: Array, tol: float) -> Array:
        """An estimate of the error of the cycle's start."""
        inverse = self._preconditioner(cycle)
        if self._defect_correction:
            # There is no use in solving the surrogate far more accurately than the present misfit.
            goal = max(tol / 2, relative(self._norm(misfit), self.scale) / 4)
            try:
                return self._defect_correction(cycle.start, misfit, tol, goal)
            except (StateRefused, ConvergenceError):
                self._defect_correction = None
                self._anderson.restart()
        return inverse(cycle.start, misfit)

    def _preconditioner(self, cycle: Cycle) -> PeriodicInverse | ConditionInverse:
        """The present preconditioner, or a new one if u(0) has left its linearisation behind."""
        system = self.problem.system
        functional = self.problem.functional
        if self.inverse:
            moved = self._norm(cycle.start - self.inverse.built_at)
            if system.linear or moved <= TRUSTED_MOVE * self.scale:
                return self.inverse
        self._drop_preconditioner()
        if functional.periodic:
            self.inverse = PeriodicInverse(system, cycle, self.problem.level)
        else:
            self.inverse = ConditionInverse(system, cycle, functional)
        if self.inverse.singular:
            multipliers = floquet(system, cycle.path, cycle.edges).multipliers
            if np.abs(multipliers - 1).min() < wellposedness.STANDING:
                raise wellposedness.standing_mode()
        return self.inverse

    def _drop_preconditioner(self) -> None:
        if self.inverse:
            self.inverse.release()
        self.inverse = None
        self._anderson.restart()

    def _is_too_long(self, correction: Array) -> bool:
        """Whether a correction that differentiates the misfit goes beyond the linearisation."""
        if self.problem.system.linear or self.problem.functional.at_start:
            return False
        return self._norm(correction) > TRUSTED_MOVE * self.scale

    def _move_within_trust(self, search: _Search, cycle: Cycle) -> None:
        """Mend the slow modes first, whose error causes most of the fast modes' misfit.

        The recent starts are mixed for the least misfit, and the rest gets a bounded correction.
        """
        assert isinstance(self.inverse, ConditionInverse)
        starts = np.array([start for start, _ in search.recent]).T
        misfits = np.array([misfit for _, misfit in search.recent]).T
        changes = np.diff(misfits)
        mixture = best_mixture(self._norm, changes, misfits[:, -1])
        remaining = misfits[:, -1] - changes @ mixture
        move = np.diff(starts) @ mixture + self.inverse.within(remaining, TRUSTED_MOVE * self.scale)
        search.start = cycle.start - self._damped(move, cycle)
        if search.adaptive:
            search.edges = None
        self._anderson.restart()

    def _move(self, search: _Search, cycle: Cycle, move: Array, error: float) -> None:
        """Choose the start and the steps of the next cycle."""
        # Within a tenth of the scale, the steps of this cycle suit the next one too.
        far = error > 0.1 * self.scale
        search.edges = None if search.adaptive and far else cycle.edges
        search.start = cycle.start - self._damped(move, cycle)
        if search.stalled_cycles >= 8 and not self.problem.system.linear:
            # Start afresh. Plain marching takes a periodic state toward a stable one.
            self._drop_preconditioner()
            search.start = cycle.end if self.problem.functional.periodic else search.best_start
            search.stalled_cycles = 0

    def _damped(self, move: Array, cycle: Cycle) -> Array:
        """The move, shortened where a nonlinear system might not bear it."""
        if self.problem.system.linear:
            return move
        if self.problem.functional.at_start:
            longest = 3 * cycle.extent.size
        else:
            longest = TRUSTED_MOVE * self.scale
        length = self._norm(move)
        return move * (longest / length) if 0 < longest < length else move

    def _no_convergence(self, least_error: float, tol: float) -> ConvergenceError:
        if self.problem.system.linear:
            advice = (
                "The condition may not fix the solution: check that the body loses heat, or "
                "change T."
            )
        else:
            advice = (
                "There may be no such solution, or several. Give solve a guess near the one you "
                "expect, such as the end of a run from an InitialValue, or raise tol."
            )
        return ConvergenceError(
            f"The condition in time was not met after {self.cycles} cycles: u(0) is still "
            f"uncertain by {relative(least_error, self.scale):.0e} of the solution's variation, "
            f"where {tol:.0e} was sought. {advice}"
        )


class DefectCorrection:
    """The correction of u(0) under which a surrogate's misfit changes as much as the true one must.

    Near a melting point, no linear problem is as good a model as the nonlinear surrogate. It was
    solved before, to the tolerance `loose` and on these `edges`.
    """

    def __init__(self, surrogate: Shooting, edges: Array, loose: float) -> None:
        self._surrogate = surrogate
        self._edges = edges
        self._loose = loose

    def __call__(self, start: Array, misfit: Array, tol: float, goal: float) -> Array:
        surrogate = self._surrogate
        # The error of the long steps cancels between two cycles, but that of Newton's method does
        # not. So it must meet the true problem's tolerance.
        strictness = self._loose / tol
        accuracy = Accuracy(self._loose, surrogate.scale, strictness)
        value = surrogate.marcher.cycle(start, accuracy, self._edges, surrogate.path).value
        surrogate.retarget(value - misfit, start)
        cycle = surrogate.converge(self._loose, self._edges, strictness=strictness, goal=goal)
        self._edges = cycle.edges
        return start - surrogate.start
