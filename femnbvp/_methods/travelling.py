"""Steps in time for a fixed operator, where the solution travels and so has a high rank.

The steps are those of Radau IIA, whose stages decouple into solves with K + σM. Their widths are
halves of each other, so that a few factors serve all. The same factors solve the equation of the
error, whose load is the residual of the steps (Zadunaisky, Numer. Math. 27 (1976) 21–39).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse.linalg import LinearOperator

from .._base.checks import EPS, Array
from .._base.progress import progress_bar
from .._numerics.norms import Extent, Norm
from .shooting.steps.radau import tableau
from .shooting.steps.record import StepRecorder
from .system import Info, Request, System, Trajectory

# These parts of tol go to the steps and to their compression. The rest is left to fitted data.
STEP_SHARE = 0.6
RECORD_SHARE = 0.01
# The equation of the error sees only half of the residual within a step.
ERROR_FACTOR = 2.0
# The factors for one more width cost as much as about so many steps.
STEPS_PER_WIDTH = 16
# Beyond so much work, a subspace is likely to be cheaper after all.
MOST_STEPS = 4000
MOST_FACTORIZATIONS = 60


def in_steps(system: System, request: Request, rank: float, breaks: Array) -> Trajectory | None:
    """The solution from an initial value, or None if steps do not reach `tol` at a fair cost.

    The system must be real and contractive. `rank` is the number of shapes to expect of the
    solution, and the signal is smooth between the `breaks`.
    """
    with progress_bar(request.progress, "Solving", "steps") as advance:
        # A solution that builds up mostly ends several times larger than its best single step.
        # If it does not, its error may exceed tol, and a second pass counts on no more growth.
        for growth in 3.0, 1.0:
            march = _March(system, request.tol, rank, growth, advance)
            if not all(march.cross(start, end) for start, end in pairwise(breaks.tolist())):
                break
            if found := march.trajectory():
                return found
    return None


class LinearSteps:
    """Single steps of a real system. Values have a row for each node, the start included."""

    def __init__(self, system: System, stages: int) -> None:
        self.method = tableau(stages)
        self._system = system
        self._pencil = system.pencil
        self._loads = system.loads
        if system.rate_loads.any():
            self._loads = np.vstack([system.loads, system.rate_loads])
        # An even number of stages has conjugate pairs of shifts, and one of each pair suffices.
        upper = self.method.shifts.imag > 0
        self._shifts = self.method.shifts[upper]
        self._to_modes = self.method.to_modes[upper]
        self._from_modes = 2 * self.method.modes[:, upper]
        self._legendre_at_nodes = legendre.legvander(2 * self.method.nodes - 1, stages)
        self.to_legendre = np.linalg.inv(self._legendre_at_nodes)
        self._gauss = legendre.leggauss((system.signal.degree + stages + 1) // 2)

    def solution(self, state: Array, start: float, end: float) -> Array:
        """The values of u in a step from this state."""
        return self.step(state, end - start, self._collocated(start, end) @ self._loads)

    def error(self, error: Array, start: float, end: float, last_term: Array) -> Array:
        """The values of the error, in a step whose u has this last Legendre coefficient.

        The residual vanishes at the stages. Its projection on polynomials of a lower degree than
        u's does not, and gives the error at the end of the step to leading order.
        """
        missed = (self._projected(start, end) - self._collocated(start, end)) @ self._loads
        missed += self._legendre_at_nodes[1:, -1:] * self._pencil.stiffness(last_term[None])
        return self.step(error, end - start, missed)

    def step(self, state: Array, width: float, loads: Array) -> Array:
        """The values in a step from this state, under a row of `loads` at each stage."""
        # Widths that differ by rounding must find the same factors.
        shifts = self._shifts / float(f"{width:.11e}")
        residuals = self._to_modes @ (loads - self._pencil.stiffness(state[None]))
        modes = self._pencil.solve(shifts.tolist(), list(residuals[:, None]))
        return np.vstack([state, state + (self._from_modes @ np.vstack(modes)).real])

    def _collocated(self, start: float, end: float) -> Array:
        """The factors of the loads at the stages, from the step's own side of a jump at its end."""
        times = start + (end - start) * self.method.nodes
        times[-1] = np.nextafter(end, start)
        inputs = self._system.signal(times)
        rates = self.method.derivative @ (inputs - inputs[0]) / (end - start)
        return np.hstack([inputs, rates])[1:, : len(self._loads)]

    def _projected(self, start: float, end: float) -> Array:
        """The factors' projections at the stages. Every piece counts, so no pulse is missed."""
        signal = self._system.signal
        inner = signal.knots[(start < signal.knots) & (signal.knots < end)]
        edges = (np.concatenate([[start], inner, [end]]) - start) / (end - start)
        points, weights = self._gauss
        halves = np.diff(edges)[:, None] / 2
        theta = (edges[:-1, None] + halves * (points + 1)).ravel()
        times = start + (end - start) * theta
        inputs = np.hstack([signal(times), signal.derivatives(times)])[:, : len(self._loads)]
        orders = np.arange(self.method.stages)
        tests = legendre.legvander(2 * theta - 1, orders[-1]) * (2 * orders + 1)
        series = (tests.T * (halves * weights).ravel()) @ inputs
        return self._legendre_at_nodes[1:, :-1] @ series


class _March:
    """Carries u and its error forward from t = 0, and records the steps."""

    def __init__(
        self,
        system: System,
        tol: float,
        rank: float,
        growth: float,
        advance: Callable[[int], object],
    ) -> None:
        pencil = system.pencil
        self._system = system
        self._tol = tol
        self._growth = growth
        self._advance = advance
        self._steps = LinearSteps(system, 4 if tol >= 1e-5 else 6)
        self._stages = self._steps.method.stages
        self._recorder = StepRecorder(self._steps.method, pencil.size, compress=True)

        def weighted(columns: Array) -> Array:
            return pencil.inner_product(np.atleast_2d(columns.T)).T

        gram = LinearOperator((pencil.size,) * 2, weighted, matmat=weighted, dtype=float)
        self._norm = Norm(gram, system.unit)
        # The norm of a vector is at most about this times its Euclidean norm.
        self._norm_bound = 2 * math.sqrt(pencil.row_scales()[0].max())

        self._state = system.target / system.functional.of_constant
        self._error = 0 * self._state
        self._largest_error = 0.0
        self._edges = [0.0]
        self._extent = Extent().including(self._norm, self._state[:, None])
        # The first width is a guess, which is tuned on benchmarks/speed/loops.py.
        nodes = 1.4 * rank * (1e-3 / tol) ** (1 / (self._stages + 3))
        self._width = system.T / max(nodes / self._stages, 8)
        self._boldness = 1.0
        self._expected_swing = 0.0

    def cross(self, start: float, end: float) -> bool:
        """Step from one break to the next. Returns whether that succeeded."""
        system = self._system
        # The steps have the width (end − start) / count, and `done` of them lie behind.
        count = _divisible((end - start) / self._width)
        done = 0
        if start == 0:
            self._expected_swing = self._response_to_peak((end - start) / count)
        else:
            jump = system.signal.jumps()[system.signal.piece_of(np.array([start]))]
            if (jump @ system.rate_loads).any():
                self._state = self._state + system.pencil.solve_mass(jump @ system.rate_loads)[0]
        while done < count:
            if self._is_hopeless():
                return False
            time = end if done + 1 == count else start + (end - start) * (done + 1) / count
            factor = self._attempt(time)
            if factor < 1:
                # Only the first step of a stretch is free to take a width that is not a half.
                count = 2 * count if done else _divisible(count / factor)
                done *= 2
                continue
            done += 1
            saves_work = count - done > 2 * STEPS_PER_WIDTH
            if factor > 1 and saves_work and not (done % 2 or count % 2):
                count //= 2
                done //= 2
        self._width = (end - start) / count
        return True

    def _response_to_peak(self, width: float) -> float:
        """The swing to expect, from one step at the time when the loads have changed most.

        Without it, a solution that starts at rest would be held to its own tiny first values.
        """
        signal = self._system.signal
        starts = np.minimum(signal.knots[:-1], signal.T - width)
        changes = np.abs(signal(starts + width / 2) - signal.coefficients[0, 0])
        start = starts[np.argmax(changes @ self._system.strengths)]
        values = self._steps.solution(self._state, start, start + width)
        gained = self._extent.including(self._norm, values.T).swing - self._extent.swing
        return self._extent.swing + self._growth * gained

    def _allowed(self, extent: Extent) -> float:
        return self._tol * max(extent.scale(self._tol), self._expected_swing)

    @property
    def _rounding(self) -> float:
        return EPS * self._extent.size * (1 + self._system.spectral_radius * self._system.T)

    def _is_hopeless(self) -> bool:
        return (
            len(self._edges) > MOST_STEPS
            or self._system.pencil.factorizations > MOST_FACTORIZATIONS
            or not self._rounding < self._allowed(self._extent) / 20
        )

    def _attempt(self, end: float) -> float:
        """Try a step. Returns the factor by which to change the width, below 1 if it failed."""
        start = self._edges[-1]
        values = self._steps.solution(self._state, start, end)
        terms = self._steps.to_legendre[-2:] @ (values - values[0])
        errors = self._steps.error(self._error, start, end, terms[-1])
        error = ERROR_FACTOR * self._norm(errors[1:].T)
        extent = self._extent.including(self._norm, values[-1:].T)
        # Errors add up, so half of what is allowed is held back at first and given out over time.
        allowed = STEP_SHARE * self._allowed(extent) * (1 + end / self._system.T) / 2
        if not error <= allowed:
            self._boldness /= 2 if start else 1
            return max(1 / 8, 0.8 * (allowed / error) ** (1 / (self._stages + 1)))

        self._recorder.add(values.T, RECORD_SHARE * self._allowed(extent) / self._norm_bound)
        self._state = values[-1]
        self._error = errors[-1]
        self._largest_error = max(self._largest_error, error)
        self._extent = extent
        self._edges.append(end)
        self._advance(1)
        # The decay of the Legendre series shows the error of this step alone, as its next term.
        before_last, last = np.sqrt(self._norm.squares(terms.T))
        next_term = last * last / (before_last + last or 1.0)
        return 2 if next_term * 2 ** (self._stages + 3) < self._boldness * allowed else 1

    def trajectory(self) -> Trajectory | None:
        """The steps as a sum of vectors, if their error is within `tol` of the final swing."""
        system = self._system
        divisor = self._extent.divisor(self._tol)
        error = (self._largest_error + self._rounding) / divisor + RECORD_SHARE * self._tol
        if not error <= self._tol:
            return None
        path = self._recorder.path(np.array(self._edges))
        vectors = np.eye(system.pencil.size) if path.vectors is None else path.vectors
        pencil = system.pencil
        info = Info("steps", float(error), pencil.factorizations, pencil.solves, terms=len(vectors))
        sensitivity = max(self._extent.size, self._response_to_fit()) / divisor
        return Trajectory(vectors, path.polynomial, info, sensitivity=sensitivity)

    def _response_to_fit(self) -> float:
        """About how far u moves if each fitted input errs by its own size for all of [0, T]."""
        system = self._system
        if system.signal.degree < 2:
            return 0.0  # Constant and linear pieces are the data themselves, and no fit.
        width = self._edges[-1] - self._edges[-2]
        load = system.signal.scattered_peaks() @ system.loads
        response = self._steps.step(0 * load, width, np.tile(load, (self._stages, 1)))[-1]
        # The response to a steady load grows no faster than in its first step.
        return self._norm(response) * system.T / width


def _divisible(count: float) -> int:
    """The next number of steps that can be halved until fewer than 32 are left."""
    unit = 2 ** max(math.floor(math.log2(count)) - 4, 0)
    return unit * max(math.ceil(count / unit - 1e-6), 1)
