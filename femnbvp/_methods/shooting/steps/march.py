"""A cycle: one pass over [0, T] from a given state, with the value of the condition on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from ...._base.checks import Array
from ...._numerics.norms import Extent
from ..system import ShootingProblem, VaryingSystem
from .radau import tableau
from .record import SteppedCoefficients, StepRecorder
from .stages import StageSolver
from .stepper import Accuracy, Stepper

# Compressing the steps may cost this part of tol. It is small because no estimate sees that error.
RECORD_SHARE = 1e-3
# Two paths are compared at these points of each step: its start, and between the stages.
COMPARED_POINTS = np.array([0.0, 0.15, 0.55])


@dataclass(frozen=True, eq=False)
class Cycle:
    """The outcome of one pass over [0, T]."""

    start: Array
    end: Array  # for a period, the state after the jump at which it wraps round
    value: Array  # the left side of the condition in time
    path: SteppedCoefficients
    extent: Extent
    # If the errors of the steps were tracked, these are the largest of them, and that of the end.
    error: float
    end_error: Array

    @property
    def edges(self) -> Array:
        """The ends of the steps."""
        return self.path.knots


class Marcher:
    """Makes the cycles of one problem, and keeps factors from one to the next until it is closed.

    The order of its steps suits the tolerance `tol`. Steps end at every knot of the signal.
    """

    def __init__(self, problem: ShootingProblem, tol: float, *, real: bool) -> None:
        self.cycles = 0
        self._system = problem.system
        self._functional = problem.functional
        self._advance = problem.advance
        self._method = tableau(_stage_count(problem.system, tol))
        self._solver = StageSolver(problem.system, self._method, real)
        self._euler = StageSolver(problem.system, tableau(1), real)

        # The condition's factor at each time that it looks at. All of those times are knots.
        functional = problem.functional
        self._factors: dict[float, complex] = {}
        for time, factor in zip(functional.times.tolist(), functional.factors, strict=True):
            self._factors[time] = self._factors.get(time, 0) + factor

        # This Gauss rule is exact for the condition's weight times the polynomial of a step.
        degree = self._method.stages + (functional.weight.degree if functional.weight else 0)
        points, weights = legendre.leggauss(degree // 2 + 1)
        self._gauss_points = (points + 1) / 2
        self._gauss_weights = weights[:, None] / 2 * self._method.values(self._gauss_points)

    def close(self) -> None:
        """Free the factors. A later cycle makes new ones."""
        self._solver.release()
        self._euler.release()

    def cycle(
        self,
        start: Array,
        accuracy: Accuracy,
        edges: Array | None = None,
        guide: SteppedCoefficients | None = None,
        last_period: Cycle | None = None,
    ) -> Cycle:
        """March on the given `edges`, or choose them. The `guide` is an earlier cycle's path.

        A period may forget its start and run into the `last_period`, which must be as accurate.
        The rest of that one is then taken over.
        """
        norm = self._system.norm
        stepper = Stepper(self._solver, start, accuracy, guide, adaptive=edges is None)
        if not self._system.regular:
            stepper.make_consistent(0, self._euler, wraps=False)
            start = stepper.state
        # Without a Gram matrix the unknowns are those of a subspace, and so compressed already.
        recorder = StepRecorder(self._method, len(start), compress=norm.gram is not None)

        def record(_start: float, _end: float, values: Array) -> None:
            allowed = RECORD_SHARE * stepper.allowed_error(stepper.extent)
            recorder.add(values, allowed / norm.bound)

        value = self._march(stepper, edges, record, last_period)
        path = recorder.path(np.array(stepper.edges))
        error = stepper.largest_error if accuracy.tracked else np.inf
        if value is not None:
            return Cycle(start, stepper.state, value, path, stepper.extent, error, stepper.error)
        assert last_period is not None
        path = path.continued(last_period.path)
        extent = stepper.extent.including(norm, path.polynomial.coefficients[:, 0].T)
        end = last_period.end
        error = max(error, last_period.error)
        return Cycle(start, end, start - end, path, extent, error, last_period.end_error)

    def departure(self, cycle: Cycle, accuracy: Accuracy, edges: Array) -> tuple[Array, float]:
        """March from the start of a cycle on other edges, without storing the steps.

        Returns the value of the condition, and the largest distance from that cycle's path.
        """
        stepper = Stepper(self._solver, cycle.start, accuracy, cycle.path, adaptive=False)
        to_compared = self._method.values(COMPARED_POINTS).T
        distances = []

        def compare(start: float, end: float, values: Array) -> None:
            known = cycle.path(start + (end - start) * COMPARED_POINTS)
            distances.append(self._system.norm(values @ to_compared - known))

        value = self._march(stepper, edges, compare, None)
        assert value is not None
        return value, max(distances)

    def _march(
        self,
        stepper: Stepper,
        edges: Array | None,
        on_step: Callable[[float, float, Array], None],
        last_period: Cycle | None,
    ) -> Array | None:
        """The value of the condition, or None if the steps stop on joining the `last_period`."""
        self.cycles += 1
        functional = self._functional
        knots = self._system.signal.knots.tolist()
        value = self._factors.get(0.0, 0) * stepper.state
        integral = 0 * stepper.state
        piece = 0
        for left, right in pairwise(knots if edges is None else edges.tolist()):
            if left >= knots[piece + 1]:
                piece += 1
                stepper.enter(piece, self._euler)
                if last_period and self._has_joined(stepper, last_period.path):
                    return None
                if left in self._factors:
                    value = value + self._factors[left] * stepper.state
            for start, end, values in stepper.cross(piece, left, right):
                on_step(start, end, values)
                if functional.weight is not None:
                    width = end - start
                    weight = functional.weight(start + width * self._gauss_points)[:, 0]
                    integral = integral + values @ (width * weight @ self._gauss_weights)
                self._advance(1)
        if functional.periodic:
            stepper.enter(0, self._euler)
        return value + self._factors.get(functional.T, 0) * stepper.state + integral

    def _has_joined(self, stepper: Stepper, path: SteppedCoefficients) -> bool:
        """Whether the steps have run into an earlier path, early enough for that to save work."""
        time = stepper.edges[-1]
        if path.vectors is not None or time > self._functional.T / 2:
            return False
        gap = self._system.norm(stepper.state - path(np.array([time]))[:, 0])
        return gap <= stepper.newton_accuracy


def _stage_count(system: VaryingSystem, tol: float) -> int:
    """The number of stages, which is the degree of the polynomial in each step."""
    if system.has_kinks:
        # A high order is wasted on kinks. A third stage pays only while it is cheap.
        return 3 if system.size <= 300 else 2
    # Where factors are cheap, the overhead of a step counts, so fewer and longer steps pay sooner.
    if tol >= (1e-4 if system.pattern.uses_lapack else 1e-6):
        return 3
    return 5 if tol >= 1e-9 else 7
