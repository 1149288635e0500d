"""One step of a Radau IIA method, for the conservative form d/dt H(u) + F(t, u) = 0.

The polynomial through the start and the stages of a step, of u and of H alike, meets the equation
at the stages. See Hairer and Wanner, Solving Ordinary Differential Equations II (1996), IV.5 and
IV.8, also for the simplified Newton iteration that decouples the stages.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ...._base.checks import EPS, Array
from ...._base.errors import StateRefused
from ...._linalg.pattern import Factors
from ...._semidiscrete import INSTANT, Linearisation, StageTimes
from ..system import VaryingSystem

# All tuned, and held by tests/nonlinear and benchmarks/varying.py.
STALE_RATE = 0.3  # a simplified iteration slower than this gets a new Jacobian
SIMPLIFIED_ITERATIONS = 16
NEWTON_ITERATIONS = 25
LINE_SEARCHES = 8
STOPS = 8  # iterations in which unknowns are stopped at the melting range
OVERSHOOT = 0.25  # of the slope at the start, which is accepted with the other sign at the end
SIZES_PER_OCTAVE = 32  # steps that agree this closely share their factors
LEVELS_PER_OCTAVE = 4  # and so do coefficients
KEPT_ENTRIES = 4e6  # of the matrices whose factors are kept
STAGNATION = 1e6 * EPS  # updates this small against u that stop shrinking are rounding


class NoConvergenceError(ArithmeticError):
    """Newton's method failed in one step. A shorter one may do."""


class Tableau:
    """The nodes 0, c₁ … cₛ = 1 of a step, and operations on the polynomial through them."""

    def __init__(self, stages: int) -> None:
        self.stages = stages
        roots = legendre.legroots([0] * (stages - 1) + [-1, 1])
        self.nodes = nodes = np.concatenate([[0.0], (np.sort(roots.real)[:-1] + 1) / 2, [1.0]])
        self._to_legendre = np.linalg.inv(legendre.legvander(2 * nodes - 1, stages))
        self.to_powers = np.linalg.inv(np.vander(nodes, increasing=True))
        self.derivative = self.slopes(nodes)
        # The inverse of Butcher's matrix A.
        self.inverse = self.derivative[1:, 1:]
        butcher = np.linalg.inv(self.inverse)
        # Weighted by this, the residual is a monotone function of the stages.
        self.monotone = butcher[-1][:, None] * butcher
        self.shifts, self.modes = np.linalg.eig(self.inverse)
        self.to_modes = np.linalg.inv(self.modes)
        # The defect is looked at in the widest gap between two nodes.
        gap = np.diff(nodes).argmax()
        self.checked = np.append(nodes, nodes[gap : gap + 2].mean())
        self.checked_values = self.values(self.checked)
        # The misfit there of anything that is interpolated, and the polynomial's last term.
        self.gap = np.append(-self.checked_values[-1], 1.0)
        self.tail = self._to_legendre[-1]
        self.checked_slopes = np.pad(self.slopes(self.checked), ((0, 0), (0, 1)))

    def values(self, theta: Array) -> Array:
        """The matrix from values at the nodes to values at `theta`."""
        return np.asarray(legendre.legvander(2 * theta - 1, self.stages) @ self._to_legendre)

    def slopes(self, theta: Array) -> Array:
        series = 2 * legendre.legder(self._to_legendre)
        return np.asarray(legendre.legvander(2 * theta - 1, self.stages - 1) @ series)

    def coupled(self, parts: Linearisation, width: float) -> Array:
        """The blocks (s, s, values) of the derivative of the stages' residuals."""
        blocks = (self.inverse / width)[:, :, None] * (parts.mass[:, None] + parts.storage)
        blocks = blocks.astype(np.result_type(blocks, parts.stiffness), copy=False)
        blocks[range(self.stages), range(self.stages)] += parts.stiffness
        return np.asarray(blocks)


tableau = cache(Tableau)


def differentiation(slopes: Array, width: float) -> Callable[[Array], Array]:
    """The derivative at a step's nodes. Differences keep a large offset from being rounded in."""
    matrix = slopes.T / width
    return lambda values: (values - values[:, :1]) @ matrix


class StageSolver:
    """Solves for the stages: with kept factors while they serve, else by Newton's method itself."""

    def __init__(self, system: VaryingSystem, method: Tableau, real: bool) -> None:
        self.system, self.method = system, method
        # For a real problem one shift of a conjugate pair is enough.
        used = method.shifts.imag >= 0 if real else np.ones(method.stages, bool)
        self._shifts = [z if z.imag else z.real for z in method.shifts[used].tolist()]
        self._to_modes = method.to_modes[used]
        self._modes = (method.modes * (1 + real * (method.shifts.imag > 0)))[:, used].T
        self._real = real
        self._kept: OrderedDict[Hashable, Factors] = OrderedDict()
        self._room = max(int(KEPT_ENTRIES / system.pattern.count / len(self._shifts)), 2)
        self._coupled: Factors | None = None
        # The least capacity of each unknown so far, and how many times that one has now.
        self._least: Array | float = np.inf
        self._peak = 1.0
        self.jacobians = 0  # that Newton's method took in the last step
        operator = system.operator
        self._columns = np.union1d(operator.masses.columns, operator.stiffnesses.columns)
        # The last inverse that was used, from residuals (size, s) to updates.
        self.inverse: Callable[[Array], Array] = np.zeros_like

    def release(self) -> None:
        for factors in filter(None, [*self._kept.values(), self._coupled]):
            factors.release()
        self._kept.clear()

    def solve(
        self, nodes: StageTimes, width: float, guess: Array, accuracy: float, size: float
    ) -> Array:
        """The values (size, s + 1) at the nodes, of which the first is that of the `guess`.

        `accuracy` is absolute, and `size` is about the norm of the state.
        """
        accuracy = max(accuracy, 8 * EPS * size)
        self.jacobians = 0
        if not self.system.has_kinks:
            try:
                return self._simplified(nodes, width, guess.copy(), accuracy, size)
            except (NoConvergenceError, StateRefused):
                if self.system.linear and not self.system.pattern.quick:
                    raise
        return self._newton(nodes, width, guess, accuracy, size)

    def _simplified(
        self, nodes: StageTimes, width: float, values: Array, accuracy: float, size: float
    ) -> Array:
        system, middle = self.system, (self.method.stages + 1) // 2
        levels = np.log2(np.abs(nodes.signal[self._columns, middle]) + 1e-300) * LEVELS_PER_OCTAVE
        key = round(math.log2(width) * SIZES_PER_OCTAVE), np.rint(levels).tobytes()
        fresh, before = False, np.inf
        for _ in range(SIMPLIFIED_ITERATIONS):
            if key not in self._kept:
                parts = system.linearised(nodes, values, slice(middle, middle + 1))
                self._keep(key, parts, width)
                fresh, before = True, np.inf
            self._kept.move_to_end(key)
            self.inverse = self._decoupled(self._kept[key])
            update = self.inverse(system.residual(nodes, values)[:, 1:])
            length = system.norm(update)
            rate = length / before
            if rate < 1:
                values[:, 1:] -= update
            if _settled(length, rate, accuracy, size):
                return values
            if not rate < STALE_RATE:
                if fresh and not rate < 2 * STALE_RATE:
                    break
                if not fresh:
                    self._kept.pop(key).release()
            before = length
        raise NoConvergenceError

    def _keep(self, key: Hashable, parts: Linearisation, width: float) -> None:
        while len(self._kept) >= self._room:
            self._kept.popitem(last=False)[1].release()
        shifts = [shift / width for shift in self._shifts]
        mass = parts.mass[0] + parts.storage[0]
        self._note_capacity(parts)
        self._kept[key] = self.system.pattern.factor(mass, parts.stiffness[0], shifts)

    def _decoupled(self, factors: Factors) -> Callable[[Array], Array]:
        def inverse(residual: Array) -> Array:
            modal = self._to_modes @ residual.T
            if self._real and self.method.stages % 2 and modal.dtype.kind == "c":
                modal.imag[np.isreal(self._shifts)] = 0
            update = factors.solve(modal).T @ self._modes
            return np.asarray(update.real if self._real else update)

        return inverse

    def _newton(
        self, nodes: StageTimes, width: float, values: Array, accuracy: float, size: float
    ) -> Array:
        system = self.system
        residual, before, stale = system.residual(nodes, values)[:, 1:], np.inf, True
        for iteration in range(NEWTON_ITERATIONS):
            if not stale:
                # The last factors tell whether new ones are needed.
                update = self.inverse(residual)
                length = system.norm(update)
                stale = not (
                    length <= self._accuracy(accuracy, size) or length < before * STALE_RATE / 10
                )
            if stale:
                self._factor_stages(nodes, width, values)
                update = self.inverse(residual)
                length = system.norm(update)
            if not np.isfinite(length):
                break
            # Beyond a kink the rate of the last updates says nothing.
            if _settled(length, max(length / before, 0.5), self._accuracy(accuracy, size), size):
                return _moved(values, update)
            values, residual, stale = self._line_search(
                nodes, values, residual, update, iteration < STOPS
            )
            before = length
        raise NoConvergenceError

    def _factor_stages(self, nodes: StageTimes, width: float, values: Array) -> None:
        if self._coupled:
            self._coupled.release()
        parts = self.system.linearised(nodes, values, slice(1, None))
        self._coupled = self.system.pattern.factor_stages(self.method.coupled(parts, width))
        self.inverse, self.jacobians = self._coupled.solve, self.jacobians + 1
        self._note_capacity(parts)

    def _note_capacity(self, parts: Linearisation) -> None:
        if parts.storage.any():
            fixed, own = (part[:, self.system.pattern.diagonal] for part in parts[:2])
            least = np.where(fixed > 0, fixed, own).min(axis=0)
            self._least = np.minimum(self._least, least)
            self._peak = float(((fixed + own) / self._least).max())

    def _accuracy(self, accuracy: float, size: float) -> float:
        """Where the capacity peaks, a small error in u is a large one in the stored heat."""
        return max(accuracy / self._peak, 8 * EPS * size)

    def _line_search(
        self, nodes: StageTimes, values: Array, residual: Array, update: Array, leaps: bool
    ) -> tuple[Array, Array, bool]:
        """Go as far as the residual points along the update, as on a convex energy.

        Returns the values, their residual, and whether the update was cut short.
        """
        direction = update @ self.method.monotone
        first = np.vdot(direction, residual).real
        (low, at_low), high, at_high, share = (0.0, first), 1.0, np.nan, 1.0
        for remaining in reversed(range(LINE_SEARCHES)):
            trial = _moved(values, share * update)
            try:
                residual = self.system.residual(nodes, trial)[:, 1:]
            except StateRefused:
                if not remaining:
                    raise
                high = share = (low + share) / 2
                continue
            slope = np.vdot(direction, residual).real
            if not first > 0 or abs(slope) <= OVERSHOOT * first or (slope > 0 and share == high):
                break
            if share == 1 and leaps and (stop := self.system.stopped(values, trial)) is not None:
                # No one share brings every stage of every unknown into a narrow melting range.
                return stop, self.system.residual(nodes, stop)[:, 1:], True
            if slope > 0:
                low, at_low, at_high = share, slope, at_high / 2
            else:
                high, at_high = share, slope
            secant = at_low / (at_low - at_high) if np.isfinite(at_high) else 0.0
            share = low + (high - low) * min(max(secant, 0.1), 0.9)
        return trial, residual, share < 1

    def error(self, nodes: StageTimes, values: Array) -> Array:
        """Columns that bound the error within the last step, given its `checked` nodes.

        They are the response to the defect at the start, as in Hairer and Wanner's estimate, and
        between two stages, which alone shows how badly stiff components are interpolated.
        """
        defects = self.system.residual(nodes, values @ self.method.checked_values.T)
        sources = np.zeros_like(values[:, 1:])
        sources[:, 0], sources[:, -1] = defects[:, 0], 2 * defects[:, -1]
        return self.inverse(sources)

    def storage_error(self, nodes: StageTimes, values: Array, allowed: float) -> float:
        """How far u may be from its polynomial because the stored heat is not linear in it.

        No defect shows that: on reaching a melting point, u has a kink while the heat has none.
        It is the lesser of two bounds, of which the first is used alone if it is `allowed`.
        """
        if np.isscalar(self._least):
            return 0.0
        system, method, instant = self.system, self.method, INSTANT * self.system.signal.T
        tail = system.norm((values - values[:, :1]) @ method.tail) / 2
        if tail <= allowed:
            return 0.0
        misfits = differentiation(np.tile(method.gap, (len(method.gap), 1)), instant)
        states = values @ method.checked_values.T
        heat = instant * system.residual(nodes._replace(differentiate=misfits), states)[:, -1]
        return min(tail, system.norm(heat / self._least) / 2)


def _moved(values: Array, update: Array) -> Array:
    return np.concatenate([values[:, :1], values[:, 1:] - update], axis=1)


def _settled(length: float, rate: float, accuracy: float, size: float) -> bool:
    """Whether what is left after an update of this length is small enough, or only rounding."""
    if length <= accuracy or (0 < rate < 0.5 and length * rate / (1 - rate) <= accuracy):
        return True
    return rate > 0.5 and length <= STAGNATION * size
