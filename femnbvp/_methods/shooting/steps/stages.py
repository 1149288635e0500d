"""The stages of one Radau step by Newton's method, and estimates of that step's error.

For the simplified iteration and the estimate from the defect, see Hairer and Wanner, Solving
Ordinary Differential Equations II (1996), IV.8.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial

import numpy as np

from ...._base.checks import EPS, Array
from ...._base.errors import StateRefused
from ...._linalg.pattern import Factors
from ...._numerics.sequences import geometric_tail
from ...._semidiscrete import INSTANT, Linearisation, StageTimes
from ..system import VaryingSystem
from .radau import Tableau

# A Jacobian is renewed once an update is more than this part of the one before.
STALE_RATE = 0.3
# Updates that stop shrinking below this part of ‖u‖ are rounding, which a matrix with a
# condition number of up to a million has magnified.
STAGNATION = 1e6 * EPS
# The matrices whose factors are kept may have this many entries in all.
KEPT_ENTRIES = 4e6


class NewtonError(ArithmeticError):
    """Newton's method did not converge. A shorter step may succeed."""

    def __init__(self, unknown: int | None = None) -> None:
        self.unknown = unknown  # the one that was furthest from converging, if that is known


class StageSolver:
    """Solves for the stages of one step after another, and keeps factors between them.

    The simplified iteration comes first. It uses one Jacobian for all stages, and for many steps.
    Where that fails, or where a law has kinks, Newton's method takes the Jacobian at each stage.
    """

    def __init__(self, system: VaryingSystem, method: Tableau, real: bool) -> None:
        self.system = system
        self.method = method
        self.jacobians = 0  # how many of them Newton's method took in the last step
        self._real = real

        # For a real problem, one shift of a conjugate pair is enough, and counts twice.
        used = method.shifts.imag >= 0 if real else np.ones(method.stages, bool)
        multiplicities = 1 + real * (method.shifts.imag > 0)
        self._shifts = [z if z.imag else z.real for z in method.shifts[used].tolist()]
        self._to_modes = method.to_modes[used]
        self._from_modes = (method.modes * multiplicities)[:, used].T

        operator = system.operator
        self._coefficient_columns = np.union1d(
            operator.masses.columns, operator.stiffnesses.columns
        )
        self._kept: OrderedDict[Hashable, Factors] = OrderedDict()  # the most recently used last
        self._most_kept = max(int(KEPT_ENTRIES / system.pattern.count / len(self._shifts)), 2)
        self._coupled_factors: Factors | None = None
        # The inverse Jacobian that was used last. It maps residuals (size, s) to updates.
        self._inverse: Callable[[Array], Array] = np.zeros_like

        # Where the capacity depends on u, these are its least value so far for each unknown, and
        # the ratio of its present value to that. Where the capacity peaks, a small error in u is
        # a large one in the stored heat, so Newton's updates count that many times.
        self._least_capacity: Array | None = None
        self._capacity_ratios: Array | float = 1.0

    def release(self) -> None:
        """Free all factors."""
        while self._kept:
            self._release_oldest()
        if self._coupled_factors:
            self._coupled_factors.release()

    def solve(
        self, nodes: StageTimes, width: float, guess: Array, accuracy: float, size: float
    ) -> Array:
        """The values (unknowns, s + 1) at the nodes. The first column stays that of the `guess`.

        `accuracy` is absolute, and `size` is about the norm of the state.
        """
        accuracy = _attainable(accuracy, size)
        self.jacobians = 0
        if not self.system.has_kinks:
            try:
                return self._simplified_newton(nodes, width, guess.copy(), accuracy, size)
            except (NewtonError, StateRefused):
                # For a large linear system, a shorter step costs less than the coupled factors.
                if self.system.linear and not self.system.pattern.uses_lapack:
                    raise
        return self._full_newton(nodes, width, guess, accuracy, size)

    def _residual(self, nodes: StageTimes, values: Array) -> Array:
        """The residual at the stages, which leave out the start of the step."""
        return self.system.residual(nodes, values)[:, 1:]

    def _simplified_newton(
        self, nodes: StageTimes, width: float, values: Array, accuracy: float, size: float
    ) -> Array:
        middle = (self.method.stages + 1) // 2
        key = _sharing_key(width, nodes.signal[self._coefficient_columns, middle])
        renewed = False
        previous_length = np.inf
        for iteration in range(16):
            if key not in self._kept:
                parts = self.system.linearised(nodes, values, slice(middle, middle + 1))
                self._keep_factors(key, parts, width)
                renewed = True
                previous_length = np.inf
            self._kept.move_to_end(key)
            self._inverse = partial(self._solve_decoupled, self._kept[key])

            update = self._inverse(self._residual(nodes, values))
            length = self.system.norm(update)
            if not iteration:
                size = _size_after(size, length)
            rate = length / previous_length
            if rate < 1:
                values[:, 1:] -= update
            if _has_converged(length, rate, accuracy, size):
                return values
            # The comparisons are negated so that a rate of NaN counts as too slow.
            if renewed and not rate < 2 * STALE_RATE:
                break
            if not renewed and not rate < STALE_RATE:
                self._kept.pop(key).release()
            previous_length = length
        raise NewtonError

    def _keep_factors(self, key: Hashable, parts: Linearisation, width: float) -> None:
        while len(self._kept) >= self._most_kept:
            self._release_oldest()
        shifts = [shift / width for shift in self._shifts]
        mass = parts.mass[0] + parts.storage[0]
        self._note_capacity(parts)
        self._kept[key] = self.system.pattern.factor(mass, parts.stiffness[0], shifts)

    def _release_oldest(self) -> None:
        _, factors = self._kept.popitem(last=False)
        factors.release()

    def _solve_decoupled(self, factors: Factors, residual: Array) -> Array:
        """The update of all stages, from one solve for each shift."""
        modal = self._to_modes @ residual.T
        if self._real and self.method.stages % 2 and modal.dtype.kind == "c":
            # At the real shift the imaginary part is rounding, and would cost a second solve.
            modal.imag[np.isreal(self._shifts)] = 0
        update = factors.solve(modal).T @ self._from_modes
        return update.real if self._real else update

    def _full_newton(
        self, nodes: StageTimes, width: float, values: Array, accuracy: float, size: float
    ) -> Array:
        residual = self._residual(nodes, values)
        previous_length = np.inf
        stale = True
        for iteration in range(25):
            if not stale:
                update = self._inverse(residual)
                length = self.system.norm(self._capacity_ratios * update)
                stale = not (length <= accuracy or length < previous_length * STALE_RATE)
            if stale:
                self._factor_coupled(nodes, width, values)
                update = self._inverse(residual)
                length = self.system.norm(self._capacity_ratios * update)
            if not np.isfinite(length):
                break
            if not iteration:
                size = _size_after(size, length)
            # A fast rate is not trusted, since the next update may cross a kink.
            rate = max(length / previous_length, 0.5)
            if _has_converged(length, rate, accuracy, size):
                return _updated(values, update)
            # Only the first iterations stop at plateaus, since the stops might repeat for ever.
            values, residual, stale = self._line_search(
                nodes, values, residual, update, stop_at_plateaus=iteration < 8
            )
            previous_length = length
        raise NewtonError(int(np.abs(update).max(axis=1).argmax()))

    def _factor_coupled(self, nodes: StageTimes, width: float, values: Array) -> None:
        if self._coupled_factors:
            self._coupled_factors.release()
        parts = self.system.linearised(nodes, values, slice(1, None))
        blocks = self.method.stage_jacobian(parts, width)
        self._coupled_factors = self.system.pattern.factor_stages(blocks)
        self._inverse = self._coupled_factors.solve
        self.jacobians += 1
        self._note_capacity(parts)

    def _note_capacity(self, parts: Linearisation) -> None:
        if not parts.storage.any():
            return
        diagonal = self.system.pattern.diagonal
        fixed = parts.mass[:, diagonal]
        varying = parts.storage[:, diagonal]
        least = np.where(fixed > 0, fixed, varying).min(axis=0)
        if self._least_capacity is not None:
            least = np.minimum(self._least_capacity, least)
        # An unknown that stores nothing has no heat to get wrong.
        least = np.where(least > 0, least, np.inf)
        self._least_capacity = least
        self._capacity_ratios = np.maximum((fixed + varying).max(axis=0) / least, 1.0)[:, None]

    def _line_search(
        self,
        nodes: StageTimes,
        values: Array,
        residual: Array,
        update: Array,
        stop_at_plateaus: bool,
    ) -> tuple[Array, Array, bool]:
        """Go along the update as far as the residual points along it, as on a convex energy.

        The zero of that slope is bracketed by regula falsi. Returns the new values, their
        residual, and whether the update was cut short.
        """
        direction = update @ self.method.monotone_weights
        first_slope = np.vdot(direction, residual).real
        low = 0.0
        high = share = 1.0
        slope_at_low = first_slope
        slope_at_high = np.nan
        for trials_left in reversed(range(8)):
            trial = _updated(values, share * update)
            try:
                residual = self._residual(nodes, trial)
            except StateRefused:
                if not trials_left:
                    raise
                high = share = (low + share) / 2
                continue
            slope = np.vdot(direction, residual).real
            flat_enough = abs(slope) <= 0.25 * first_slope
            descends_to_the_end = slope > 0 and share == high
            if flat_enough or descends_to_the_end or not first_slope > 0:
                break
            if share == 1 and stop_at_plateaus:
                # No one share brings every stage of every unknown into a narrow melting range.
                stopped = self.system.stopped_at_plateaus(values, trial)
                if stopped is not None:
                    return stopped, self._residual(nodes, stopped), True
            if slope > 0:
                low = share
                slope_at_low = slope
                slope_at_high /= 2  # as in the Illinois method, so that this end moves too
            else:
                high = share
                slope_at_high = slope
            known = np.isfinite(slope_at_high)
            secant = slope_at_low / (slope_at_low - slope_at_high) if known else 0.0
            share = low + (high - low) * min(max(secant, 0.1), 0.9)
        return trial, residual, share < 1

    def local_errors(self, check_nodes: StageTimes, values: Array) -> tuple[Array, float]:
        """Estimates of the errors that the step solved last has made, at its stages and between.

        A Radau step is one of the discontinuous Galerkin method, with a rough quadrature. The
        first result is the response to the defect that a better quadrature shows.

        The second is how far u may be from its polynomial because the stored heat is not linear in
        u: on reaching a melting point, u has a kink and the heat has none. It is the lesser of the
        last term of u's polynomial, and of the misfit of the heat's over the least capacity.
        The factor of that is fitted to the true errors of freezing and thawing soil.
        """
        system = self.system
        method = self.method
        defects = system.residual(check_nodes, values @ method.to_check_points.T)
        errors = self._inverse(defects[:, 1:-1] @ method.to_sources)
        if self._least_capacity is None:
            return errors, 0.0
        misfits = np.abs(defects[:, 0]) + np.abs(defects[:, -1])
        of_heat = INSTANT * system.signal.T * misfits / self._least_capacity
        last_term = np.abs((values - values[:, :1]) @ method.to_last_term)
        return errors, 0.6 * system.norm(np.minimum(of_heat, last_term))

    def carried(self, nodes: StageTimes, values: Array, error: Array) -> Array:
        """What becomes of an error of the start, at the stages of the step that was solved last."""
        column = error[:, None]
        return column + self._inverse(self._residual(nodes, values - column))


def _sharing_key(width: float, coefficients: Array) -> Hashable:
    """Steps share factors if their widths agree to about 2%, and their coefficients to 19%."""
    octaves = np.log2(np.abs(coefficients) + 1e-300)
    return round(32 * math.log2(width)), np.rint(4 * octaves).tobytes()


def _attainable(accuracy: float, size: float) -> float:
    """The accuracy, or else a few roundings of a state of this size."""
    return max(accuracy, 8 * EPS * size)


def _size_after(size: float, first_update: float) -> float:
    """The size whose rounding limits the stages. A state near 0 gets it from its first update."""
    return max(size, first_update) if np.isfinite(first_update) else size


def _updated(values: Array, update: Array) -> Array:
    return np.concatenate([values[:, :1], values[:, 1:] - update], axis=1)


def _has_converged(length: float, rate: float, accuracy: float, size: float) -> bool:
    """Whether what is left after an update of this length is small enough, or only rounding."""
    if length <= _attainable(accuracy, size):
        return True
    if 0 < rate < 0.5:
        return geometric_tail(length, rate) <= accuracy
    return rate > 0.5 and length <= STAGNATION * size
