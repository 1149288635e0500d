"""The u(0) whose cycle meets the condition, and an estimate of the error in time.

The preconditioned misfit is driven to zero with Anderson's acceleration (J. ACM 12, 1965; Walker
and Ni, SIAM J. Numer. Anal. 49, 2011). The steps stay frozen meanwhile, so that the misfit is a
smooth function of u(0).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._base.checks import EPS, Array
from ..._base.errors import ConvergenceError, StateRefused
from ..._numerics.norms import RESOLUTION
from ..._time.functional import Functional
from .. import wellposedness
from .floquet import floquet
from .preconditioner import ConditionInverse, PeriodicInverse
from .steps.march import Accuracy, Cycle, Marcher
from .steps.record import COMPARED, SteppedCoefficients
from .system import VaryingSystem

# All tuned, and held by the survey in tests/nonlinear.
MOST_CYCLES = 80  # on one set of steps
MEMORY = 20  # of Anderson's method
SHORT_MEMORY = 4  # far from the solution
PATIENCE = 8  # cycles without progress, after which it starts afresh
MOST_RETREATS = 12
START_SHARE = 0.2  # of tol, for the error of u(0)
NEAR = 0.1  # of the scale: a smaller correction leaves the steps as they are
FAR = 0.5  # of the scale: a longer move calls for a new preconditioner
LONGEST_MOVE = 3.0  # times the size of a nonlinear solution
TRUSTED_MOVE = 0.5  # of the scale, under a condition that does not see u(0)
VANISHED = 1e-4  # of the largest size so far
ROUNDINGS = 200  # that a cycle's misfit may hold
STANDING = 1e-6  # a multiplier this near 1, of a singular mean operator, is 1
MOST_HALVINGS = 6
SMALL_ROUGH = 300  # unknowns, up to which a third stage costs less than it saves
LARGE_PATH = 5e7  # bytes
COARSE_ERROR = 4 / 3  # derived: over the change from halving, at any order from 2 up
COMPARED_ENTRIES = 1 << 20


@dataclass(frozen=True, eq=False)
class ShootingProblem:
    """A condition functional(y) = target on a system."""

    system: VaryingSystem
    functional: Functional
    target: Array
    advance: Callable[[int], object]

    @property
    def explicit(self) -> bool:
        """Whether the condition is an initial value."""
        return self.functional.latest == 0

    @property
    def dtype(self) -> np.dtype[np.generic]:
        functional = self.functional
        weight = functional.weight.coefficients if functional.weight else 0.0
        return np.result_type(self.system.dtype, self.target, functional.factors, weight)


def stages_for(system: VaryingSystem, tol: float) -> int:
    """Kinks waste a high order. Otherwise the polynomial's degree is what limits the steps."""
    if system.has_kinks:
        return 3 if system.size <= SMALL_ROUGH else 2
    return 3 if tol >= (1e-4 if system.pattern.quick else 1e-6) else 5 if tol >= 1e-9 else 7


def _halved(edges: Array) -> Array:
    return np.union1d(edges, (edges[:-1] + edges[1:]) / 2)


class Shooting:
    """Holds the last `cycle`, and what has been learnt about the map from u(0) to the misfit."""

    def __init__(self, task: ShootingProblem, start: Array, tol: float, scale: float = 0.0) -> None:
        self.task, self.norm, self.scale = task, task.system.norm, scale
        self._start = start.astype(task.dtype)
        stages, real = stages_for(task.system, tol), task.dtype.kind != "c"
        self.marcher = Marcher(task.system, task.functional, stages, real, task.advance)
        self._inverse: PeriodicInverse | ConditionInverse | None = None
        self._built_at = self._start
        self._secants: list[tuple[Array, Array]] = []
        self._guide: SteppedCoefficients | None = None
        self._stand_in: tuple[Shooting, Array, float] | None = None
        # Absolute: the error of u(0), and how much of that rounding would not let go.
        self.error = self.rounding = 0.0

    def __enter__(self) -> Shooting:
        return self

    def __exit__(self, *exception: object) -> None:
        self.marcher.close()
        if self._stand_in:
            self._stand_in[0].__exit__()
        self._forget()

    def _forget(self) -> None:
        if self._inverse:
            self._inverse.release()
        self._inverse, self._secants = None, []

    def continue_from(self, other: Shooting, cycle: Cycle, tol: float) -> None:
        """Take over what was learnt on a stand-in, whose last `cycle` was held to `tol`."""
        self._start, self.scale, self._built_at = other._start, other.scale, other._built_at
        self.marcher.cycles = other.marcher.cycles
        if other.task.system.has_kinks:
            self._stand_in = other, cycle.edges, tol
        else:
            self._inverse, self._secants, other._inverse = other._inverse, other._secants, None

    def _by_stand_in(self, start: Array, misfit: Array, tol: float) -> Array | None:
        """The correction by which the stand-in's misfit changes as much: a defect correction.

        Near a melting point no linear problem is as good a model. None once that has failed.
        """
        if self._stand_in is None:
            return None
        other, edges, loose = self._stand_in
        accuracy = Accuracy(loose, other.scale, loose / tol)
        try:
            value = other.marcher.cycle(start, accuracy, edges, other._guide).value
            other.task, other._start = replace(other.task, target=value - misfit), start
            goal = max(tol / 2, self.norm(misfit) / self.scale / 4)
            self._stand_in = other, other.settle(loose, edges, loose / tol, goal).edges, loose
        except (StateRefused, ConvergenceError):
            self._stand_in, self._secants = None, []
            return None
        return np.asarray(start - other._start)

    def settle(
        self, tol: float, edges: Array | None = None, strictness: float = 1.0, goal: float = 0.0
    ) -> Cycle:
        """Meet the condition to `tol` or to another `goal`, on the given steps or on new ones."""
        wanted = START_SHARE * (goal or tol)
        adapt, start = edges is None, self._start
        before: tuple[Array, Array] | None = None
        visited: list[tuple[Array, Array]] = []
        largest, last = 0.0, None
        good, best, least, waited, retreats = start, start, np.inf, 0, 0
        for _ in range(MOST_CYCLES):
            gain = strictness * (self._inverse.gain if self._inverse else 1.0)
            try:
                cycle = self.marcher.cycle(
                    start, Accuracy(tol, self.scale, gain), edges, self._guide, last
                )
            except (StateRefused, ConvergenceError):
                retreats += 1
                if least == np.inf or retreats > MOST_RETREATS:
                    raise
                start = (start + 3 * good) / 4
                continue
            self.scale, self._guide, good = cycle.extent.scale(tol), cycle.path, start
            last = cycle if self.task.functional.periodic else None
            if self.task.explicit:
                return cycle
            misfit = cycle.value - self.task.target
            if not (misfit.any() or self.task.system.linear):
                return cycle
            if not self.task.functional.at_start and self._is_uniform(cycle, misfit):
                return cycle
            largest = max(largest, cycle.extent.size)
            if 0 < cycle.extent.size < VANISHED * largest and self.task.functional.periodic:
                # No relative tolerance is ever met on the way to u = 0, so try that itself.
                start, largest, before, self.scale = 0 * start, 0.0, None, 0.0
                continue
            if self._outdated(start):
                self._precondition(cycle)
                before = None
            assert self._inverse is not None
            correction = self._by_stand_in(start, misfit, tol)
            correction = self._inverse(cycle, misfit) if correction is None else correction
            visited = [*visited[-SHORT_MEMORY:], (start, misfit)]
            if self._too_far(correction):
                least = min(least, self.norm(correction))
                start, edges = start - self._cautious(visited, cycle), None if adapt else edges
                before, self._secants = None, []
                continue
            if before:
                self._secants.append((start - before[0], correction - before[1]))
            before, move = (start, correction), self._accelerated(correction)
            plain = self.norm(misfit) / self.task.functional.size
            error = max(self.norm(correction), self.norm(move), plain)
            waited = 0 if error < 0.9 * least else waited + 1
            best, least = (start, error) if error < least else (best, least)
            floor = ROUNDINGS * EPS * cycle.extent.size * self._inverse.gain
            if error <= wanted * self.scale or (error <= floor and waited):
                self._start, self.error = start - move, error
                self.rounding = error if error > wanted * self.scale else 0.0
                return cycle
            edges = None if adapt and error > NEAR * self.scale else cycle.edges
            start = start - move * self._damping(move, cycle)
            if waited >= PATIENCE and not self.task.system.linear:
                self._forget()
                start, waited = cycle.end if self.task.functional.periodic else best, 0
        raise self._no_convergence(least, tol)

    def _is_uniform(self, cycle: Cycle, misfit: Array) -> bool:
        """Whether one constant meets the condition, so that a correction would be only rounding."""
        rounding = RESOLUTION * cycle.extent.size
        return (
            max(cycle.extent.scale(1.0) / 10, self.norm(misfit) / self.task.functional.size)
            <= rounding
        )

    def _too_far(self, correction: Array) -> bool:
        """Whether a correction that differentiates the misfit leaves the linearisation behind."""
        exposed = not (self.task.system.linear or self.task.functional.at_start)
        return exposed and self.norm(correction) > TRUSTED_MOVE * self.scale

    def _cautious(self, visited: list[tuple[Array, Array]], cycle: Cycle) -> Array:
        """A move that mends the slow modes, whose error is at first most of the stiff ones' misfit.

        The last starts are mixed for the least misfit, and what is left gets a bounded correction.
        """
        assert isinstance(self._inverse, ConditionInverse)
        moves, changes = (np.diff(np.array(part).T) for part in zip(*visited, strict=True))
        misfit = visited[-1][1]
        mixture = self._mixture(changes, misfit)
        rest = self._inverse.within(misfit - changes @ mixture, TRUSTED_MOVE * self.scale)
        move = moves @ mixture + rest
        return np.asarray(move * self._damping(move, cycle))

    def _outdated(self, start: Array) -> bool:
        if self._inverse is None or self.task.system.linear:
            return self._inverse is None
        return self.norm(start - self._built_at) > FAR * self.scale

    def _precondition(self, cycle: Cycle) -> None:
        system, functional = self.task.system, self.task.functional
        self._forget()
        if functional.periodic:
            self._inverse = PeriodicInverse(system, cycle)
        else:
            self._inverse = ConditionInverse(system, cycle, functional)
        self._built_at = cycle.start
        if self._inverse.singular:
            multipliers = floquet(system, cycle.path, cycle.edges)[0]
            if np.abs(multipliers - 1).min() < STANDING:
                raise wellposedness.standing_mode()

    def _accelerated(self, correction: Array) -> Array:
        """The move of u(0) that the secants so far suggest."""
        del self._secants[:-MEMORY]
        if not self._secants:
            return correction
        moves, changes = (np.array(part).T for part in zip(*self._secants, strict=True))
        return np.asarray(correction + (moves - changes) @ self._mixture(changes, correction))

    def _mixture(self, columns: Array, vector: Array) -> Array:
        """The combination of columns that comes nearest to a vector."""
        weights = self.norm.weights
        sizes = np.linalg.norm(weights[:, None] * columns, axis=0) + 1e-300
        scaled = weights[:, None] * columns / sizes
        return np.asarray(np.linalg.lstsq(scaled, weights * vector, 1e-8)[0] / sizes)

    def _damping(self, move: Array, cycle: Cycle) -> float:
        if self.task.system.linear:
            return 1.0
        seen = self.task.functional.at_start
        longest = LONGEST_MOVE * cycle.extent.size if seen else TRUSTED_MOVE * self.scale
        return min(1.0, longest / self.norm(move)) or 1.0

    def _no_convergence(self, least: float, tol: float) -> ConvergenceError:
        advice = (
            "The condition may not fix the solution: check that the body loses heat, or change T."
            if self.task.system.linear
            else "There may be no such solution, or several. Give solve a guess near the one you "
            "expect, such as the end of a run from an InitialValue, or raise tol."
        )
        return ConvergenceError(
            f"The condition in time was not met after {self.marcher.cycles} cycles: u(0) is still "
            f"uncertain by {least / (self.scale or 1):.0e} of the solution's variation, where "
            f"{tol:.0e} was sought. {advice}"
        )

    def verified(self, cycle: Cycle, tol: float) -> tuple[Cycle, float]:
        """Halve all steps until that changes little. Returns the finest cycle, and its error."""
        large = (
            cycle.path.polynomial.coefficients.nbytes > LARGE_PATH
            and not self.task.system.has_kinks
        )
        if large and (error := self._own_error(cycle, tol)) <= tol:
            return cycle, error
        change = np.inf
        for halving in range(1, MOST_HALVINGS + 1):
            edges = _halved(cycle.edges)
            coarse, rounding, before = cycle.path, self.rounding, change
            cycle = self.settle(tol, edges, strictness=3.0**halving)
            change = self._distance(coarse, cycle.path)
            # What halving leaves is at most what it changed, at any order from 1 up.
            error = max(change, self.error) / (self.scale or 1.0)
            if error <= tol or change <= 10 * max(rounding, self.rounding):
                return cycle, error
            if change > before and halving > 2:
                break
        raise ConvergenceError(
            f"Halving all steps in time, to {len(edges) - 1:,}, still changes the solution by "
            f"{error:.0e} of its variation, above tol = {tol:g}. It is very sensitive, or a "
            "coefficient jumps with u. Spread the jump over a range of u, shorten T, or raise tol."
        )

    def _own_error(self, cycle: Cycle, tol: float) -> float:
        """That of a cycle whose halved steps would take too much memory to keep."""
        gain = 3 * (self._inverse.gain if self._inverse else 1.0)
        accuracy = Accuracy(tol, self.scale, gain)
        finer, change = self.marcher.departure(cycle, accuracy, _halved(cycle.edges))
        if self._inverse:
            change += self.norm(self._inverse(finer, finer.value - self.task.target))
        return COARSE_ERROR * change / (self.scale or 1.0)

    def _distance(self, coarse: SteppedCoefficients, fine: SteppedCoefficients) -> float:
        knots, widths = fine.polynomial.knots[:-1], fine.polynomial.widths
        times = (knots[:, None] + widths[:, None] * COMPARED).ravel()
        times = np.append(times, fine.polynomial.T)
        parts = np.array_split(times, len(times) * self.task.system.size // COMPARED_ENTRIES + 1)
        return max(self.norm(coarse(part) - fine(part)) for part in parts if len(part))
