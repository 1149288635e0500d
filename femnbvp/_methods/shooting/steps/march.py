"""One pass over [0, T] from a given state: a cycle."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from ...._base.checks import EPS, Array
from ...._base.errors import ConvergenceError, StateRefused
from ...._linalg.pencil import SingularShiftError
from ...._numerics.norms import Extent
from ...._semidiscrete import EDGE, INSTANT, StageTimes
from ...._time.functional import Functional
from ...._time.piecewise import PiecewisePolynomial
from ..system import VaryingSystem
from .radau import NoConvergenceError, StageSolver, Tableau, differentiation, tableau
from .record import Comparison, SteppedCoefficients, StepRecorder

SHORTEST = 256 * EPS  # derived: of T: the nodes of a shorter step could not be told apart
# The rest is tuned, and held by the survey in tests/nonlinear.
FEWEST_STEPS = 8
MOST_STEPS_PER_PIECE, SPARE_STEPS = 200, 50_000
LOCAL_SHARE = 0.5  # of tol, for the error within one step
PESSIMISM = 4.0  # of the estimate from the defect, unless a law has kinks
NEWTON_SHARE = 3e-3  # of tol, for the stages of one step
RECORD_SHARE = 1e-3  # of tol, for what compression drops
# Errors made while u is small may grow with it, so they count against its size so far, down to
# this part of its final scale.
EARLY_SCALE = 1e-3
MOST_FAILURES, CRAWL = 10, 1e-4  # so many, within this part of the time since the last knot
RUNAWAY = 1e6  # u changing this many times faster than by its scale in T


@dataclass(frozen=True, eq=False)
class Cycle:
    start: Array
    end: Array  # after the jump at which a period wraps round
    value: Array  # of the condition's functional
    path: SteppedCoefficients
    extent: Extent

    @property
    def edges(self) -> Array:
        return self.path.polynomial.knots


@dataclass(frozen=True)
class Accuracy:
    """What is asked of one cycle."""

    tol: float
    scale: float = 0.0  # that of the solution, once it is known
    gain: float = 1.0  # how much the condition magnifies the errors of Newton's method


def step_nodes(
    signal: PiecewisePolynomial,
    method: Tableau,
    piece: int,
    start: float,
    end: float,
    checked: bool = False,
) -> StageTimes:
    """The nodes of a step, with the signal of its own piece even at the ends."""
    first, last = signal.knots[piece : piece + 2].tolist()
    offsets = (start - first) + (end - start) * (method.checked if checked else method.nodes)
    powers = (offsets / (last - first)) ** np.arange(signal.degree + 1)[:, None]
    margin = min(EDGE * signal.T, (last - first) / 2)
    return StageTimes(
        np.minimum(np.maximum(first + offsets, first + margin), last - margin),
        signal.coefficients[piece].T @ powers,
        differentiation(method.checked_slopes if checked else method.derivative, end - start),
    )


class Marcher:
    """Steps end at every knot of the signal, and are halves of halves of its pieces."""

    def __init__(
        self,
        system: VaryingSystem,
        functional: Functional,
        stages: int,
        real: bool,
        advance: Callable[[int], object],
    ) -> None:
        self.system, self.functional, self.method = system, functional, tableau(stages)
        self.solver = StageSolver(system, self.method, real)
        self._jumper = StageSolver(system, tableau(1), real)
        self.advance, self.cycles = advance, 0
        self.comparison: Comparison | None = None  # which takes the steps, if they are not kept
        self.knots = system.signal.knots.tolist()
        count = (stages + (functional.weight.degree if functional.weight else 0)) // 2 + 1
        points, weights = legendre.leggauss(count)
        self._points = (points + 1) / 2
        self._weights = weights[:, None] / 2 * self.method.values(self._points)

    def close(self) -> None:
        self.solver.release()
        self._jumper.release()

    def cycle(
        self,
        start: Array,
        accuracy: Accuracy,
        edges: Array | None,
        guide: SteppedCoefficients | None,
        last: Cycle | None = None,
    ) -> Cycle:
        """March on the given `edges`, or choose them. The `guide` is an earlier cycle's path.

        Even given steps are halved where Newton's method fails, and where a kink in a law has
        moved into one that is too long for it. Once a period has forgotten its start and joined the
        `last` one, which is as accurate, the rest of that is taken over.
        """
        self.cycles += 1
        run = _Pass(self, start, accuracy, edges is None, guide)
        functional, T = self.functional, self.functional.T
        factors: dict[float, complex] = {}
        for time, factor in zip(functional.times.tolist(), functional.factors, strict=True):
            factors[time] = factors.get(time, 0) + factor
        value, piece = factors.get(0.0, 0) * start, 0
        for first, until in pairwise(self.knots if edges is None else edges.tolist()):
            if first >= self.knots[piece + 1]:
                piece += 1
                run.enter(piece)
                if last and run.has_joined(last.path):
                    path = run.record.path(np.array(run.edges)).continued(last.path)
                    return Cycle(start, last.end, start - last.end, path, run.extent_with(path))
                if first in factors:
                    value = value + factors[first] * run.state
            run.cross(piece, first, until)
        if functional.periodic:
            run.enter(0)
        value = value + factors.get(T, 0) * run.state + run.integral
        path = guide if self.comparison and guide else run.record.path(np.array(run.edges))
        return Cycle(start, run.state, value, path, run.extent)

    def departure(self, cycle: Cycle, accuracy: Accuracy, edges: Array) -> tuple[Cycle, float]:
        """March from the same start on other edges, and keep only how far that strays from it."""
        self.comparison = Comparison(cycle.path, self.method, self.system.norm)
        try:
            return self.cycle(cycle.start, accuracy, edges, cycle.path), self.comparison.distance
        finally:
            self.comparison = None

    def after_jump(self, piece: int, state: Array, accuracy: float, size: float) -> Array:
        """The state that holds the same heat once the Dirichlet values have jumped."""
        if not self.system.lifts_jump[piece]:
            return state
        coefficients, T = self.system.signal.coefficients, self.functional.T
        sides = np.stack([coefficients[piece - 1].sum(axis=0), coefficients[piece, 0]], axis=1)
        nodes = StageTimes.instant(self.knots[piece], sides, T)
        guess = np.stack([state, state], axis=1)
        return self._jumper.solve(nodes, INSTANT * T, guess, accuracy, size)[:, 1]

    def weights(self, start: float, end: float) -> Array | None:
        """What the values at the nodes of a step add to the condition's integral."""
        weight, width = self.functional.weight, end - start
        if weight is None:
            return None
        return np.asarray(width * weight(start + width * self._points)[:, 0] @ self._weights)


class _Pass:
    """The state of a cycle that is under way."""

    def __init__(
        self,
        marcher: Marcher,
        start: Array,
        accuracy: Accuracy,
        adapt: bool,
        guide: SteppedCoefficients | None,
    ) -> None:
        self.marcher, self.accuracy, self.adapt, self.guide = marcher, accuracy, adapt, guide
        self.system, self.T = marcher.system, marcher.functional.T
        self.state, self.slope, self.integral = start, 0 * start, 0 * start
        self.edges, self.change = [0.0], start  # that of the last step
        self.extent = Extent().including(self.system.norm, start[:, None])
        self.record = StepRecorder(marcher.method, len(start), self.system.norm.gram is not None)
        self.longest = self.T / FEWEST_STEPS if adapt else np.inf
        self.wanted = self.longest
        self.attempts = SPARE_STEPS + MOST_STEPS_PER_PIECE * len(self.system.signal.knots)
        self.refusal: StateRefused | None = None
        self.failures: deque[float] = deque(maxlen=MOST_FAILURES)  # when Newton's method failed

    def _allowed(self, extent: Extent) -> float:
        """The error that tol allows at this point."""
        tol, known = self.accuracy.tol, self.accuracy.scale
        early = min(known, max(extent.size, EARLY_SCALE * known))
        return tol * max(extent.scale(tol), early)

    @property
    def _newton_accuracy(self) -> float:
        return NEWTON_SHARE * self._allowed(self.extent) / self.accuracy.gain

    def has_joined(self, path: SteppedCoefficients) -> bool:
        if path.vectors is not None or self.edges[-1] > self.T / 2:
            return False
        gap = self.system.norm(self.state - path(np.array(self.edges[-1:]))[:, 0])
        return gap <= self._newton_accuracy

    def extent_with(self, path: SteppedCoefficients) -> Extent:
        return self.extent.including(self.system.norm, path.polynomial.coefficients[:, 0].T)

    def enter(self, piece: int) -> None:
        try:
            after = self.marcher.after_jump(
                piece, self.state, self._newton_accuracy, self.extent.size
            )
        except (NoConvergenceError, SingularShiftError):
            raise self._failure() from None
        self.state, self.slope = after, 0 * after

    def cross(self, piece: int, start: float, last: float) -> None:
        ends = [last]
        while ends:
            while ends[-1] - start > 1.01 * max(self.wanted, SHORTEST * self.T):
                ends.append((start + ends[-1]) / 2)
            if self._step(piece, start, ends[-1]):
                start = ends.pop()

    def _step(self, piece: int, start: float, end: float) -> bool:
        """Try one step, and say how long the next should be."""
        marcher, width, error = self.marcher, end - start, 0.0
        step = self.system.signal, marcher.method, piece, start, end
        shortest = width <= 1.01 * SHORTEST * self.T
        self.attempts -= 1
        if (self.attempts < 0 and self.adapt) or self._crawls(piece, start):
            raise self._failure()
        try:
            values = self._stages(step_nodes(*step), start, end)
            extent = self.extent.including(self.system.norm, values)
            # A step that Newton's method finds at once is much like that of the last cycle.
            if self.adapt or (self.system.has_kinks and marcher.solver.jacobians > 1):
                checked = step_nodes(*step, checked=True)
                error = self.system.norm(marcher.solver.error(checked, values))
                allowed = LOCAL_SHARE * self._allowed(extent) + 1e-300
                error /= 1.0 if self.system.has_kinks else PESSIMISM
                error = max(error, marcher.solver.storage_error(checked, values, allowed)) / allowed
            if not np.isfinite(error + extent.size):
                raise NoConvergenceError
        except (NoConvergenceError, SingularShiftError, StateRefused) as failure:
            self.failures.extend({start}.difference(self.failures))
            self.refusal = failure if isinstance(failure, StateRefused) else self.refusal
            if shortest:
                raise self._failure() from None
            self.wanted, self.slope = width / 2, 0 * self.slope
            return False
        factor = 0.9 * max(error, 1e-12) ** (-1 / (marcher.method.stages + 1))
        # Just after a jump, modes faster than any step may be left to die unresolved.
        if error > 1 and not (shortest and start - marcher.knots[piece] < 16 * width):
            if shortest:
                raise self._failure()
            # There the error falls far more slowly than the order of the method says.
            fresh = start == marcher.knots[piece]
            self.wanted = width * (max(1 / error, 1 / 64) / 2 if fresh else min(factor, 0.5))
            return False
        grown = max(width * min(factor, 4.0), self.wanted if factor >= 4 else 0.0)
        self.wanted = min(grown, self.longest) if self.adapt else np.inf
        self._accept(values, start, end, extent)
        return True

    def _crawls(self, piece: int, time: float) -> bool:
        """Whether Newton's method keeps failing while the time hardly moves."""
        since = self.failures[0] if len(self.failures) == MOST_FAILURES else -np.inf
        return bool(time - since < CRAWL * (time - self.marcher.knots[piece]))

    def _stages(self, nodes: StageTimes, start: float, end: float) -> Array:
        theta, width = self.marcher.method.nodes, end - start
        changes = self.guide.changes(start, end, theta) if self.guide else None
        if changes is None:
            changes = self.slope[:, None] * (width * theta)
        guess = self.state[:, None] + changes
        solve, accuracy, size = self.marcher.solver.solve, self._newton_accuracy, self.extent.size
        if not accuracy:
            # Nothing is known of the solution's size before its first change.
            size = self.system.norm(solve(nodes, width, guess, np.inf, 0.0))
            accuracy = NEWTON_SHARE * self.accuracy.tol * size / self.accuracy.gain
        try:
            return solve(nodes, width, guess, accuracy, size)
        except StateRefused:
            if not changes.any():
                raise
        return solve(nodes, width, self.state[:, None] + 0 * changes, accuracy, size)

    def _accept(self, values: Array, start: float, end: float, extent: Extent) -> None:
        if self.marcher.comparison:
            self.marcher.comparison.add(values, start, end)
        else:
            self.record.add(values, RECORD_SHARE * self._allowed(extent) / self.system.norm.bound)
        self.change = values[:, -1] - self.state
        if (weights := self.marcher.weights(start, end)) is not None:
            self.integral = self.integral + values @ weights
        self.slope = (values[:, -1] - self.state) / (end - start)
        self.state, self.extent = values[:, -1], extent
        self.edges.append(end)
        if end - start > 1e6 * SHORTEST * self.T:
            self.refusal = None
        self.marcher.advance(1)

    def _failure(self) -> Exception:
        """Why the steps cannot go on."""
        system, time, norm = self.system, self.edges[-1], self.system.norm
        change, rate = self.change, norm(self.change) / (time - self.edges[-2]) if time else 0.0
        where = f"t = {time:.6g}, of T = {self.T:g}, at {system.locate(change)}"
        racing = rate * self.T > RUNAWAY * self.extent.scale(self.accuracy.tol)
        overflow = self.extent.size > 1e100
        if self.refusal and not overflow and not (racing and self.refusal.infinite):
            return self.refusal
        if overflow or (racing and norm(self.state) > norm(self.state - change)):
            return ConvergenceError(
                f"The solution blows up near {where}. Check the signs of the reaction and the "
                "source, and that no capacity falls to zero, or shorten T."
            )
        return ConvergenceError(
            f"The steps in time became too short to get past {where}, after "
            f"{len(self.edges) - 1:,} of them. A coefficient or source that jumps with u, or a "
            "capacity near zero, does that: spread the jump over a range of u, or raise tol."
        )
