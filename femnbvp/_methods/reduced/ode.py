"""Every condition in time as one small linear equation, solved exactly."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._base.checks import Array
from ..._time.functional import Functional
from ..._time.piecewise import PiecewisePolynomial
from .dichotomy import InvariantSubspace, dichotomy, graded_eigh
from .phi import DensePhi, DiagonalPhi
from .propagator import ConstantPropagator, PhiFunctions, Propagator
from .superposition import SuperposedPropagator, superposition_pays


@dataclass(frozen=True, eq=False)
class ReducedSystem:
    """y' + H y = s(t) @ loads + s'(t) @ rate_loads, with functional(y) = target."""

    matrix: Array  # H, or its diagonal.
    hermitian: bool
    signal: PiecewisePolynomial  # The knots of the signal must include those of the functional.
    loads: Array
    rate_loads: Array
    functional: Functional
    target: Array

    @cached_property
    def eigenpairs(self) -> tuple[Array, Array]:
        """The eigenvalues of the Hermitian part of H, and its eigenvectors as columns."""
        if self.matrix.ndim == 2:
            return graded_eigh((self.matrix + self.matrix.conj().T) / 2)
        size = len(self.matrix)
        # From this size on, products with a dense identity cost more than sparse bookkeeping.
        identity = np.eye(size) if size < 400 else sparse.identity(size, format="csc")
        return self.matrix, identity

    def with_data(self, signal: PiecewisePolynomial, target: Array) -> ReducedSystem:
        """The system for another signal and target, which shares the eigenpairs of this one."""
        other = replace(self, signal=with_knots_of(self.functional, signal), target=target)
        vars(other)["eigenpairs"] = self.eigenpairs
        return other


def with_knots_of(functional: Functional, signal: PiecewisePolynomial) -> PiecewisePolynomial:
    """The signal, with further knots wherever the functional looks or its weight changes."""
    inner = functional.inner_knots
    return signal.refined(np.union1d(signal.knots, inner)) if len(inner) else signal


def empty_signal(functional: Functional) -> PiecewisePolynomial:
    """A signal without components, on the knots of the functional, for unforced solutions."""
    return with_knots_of(functional, PiecewisePolynomial.constant(functional.T, ()))


def propagator_for(
    phi: PhiFunctions, signal: PiecewisePolynomial, inputs: Array, start: float, end: float
) -> Propagator:
    """The quickest propagator that applies."""
    if isinstance(phi, DiagonalPhi) and start != end:
        if signal.coefficients.shape[:2] == (1, 1):
            return ConstantPropagator(phi, signal, inputs, start, end)
        forward_throughout = start == 0 and end == signal.T
        if forward_throughout and superposition_pays(phi.rates, signal):
            return SuperposedPropagator(phi, signal, inputs)
    return Propagator(phi, signal, inputs, start, end)


class _Branch(NamedTuple):
    """One group of modes over one stretch of time, and the basis that takes it back to y."""

    propagator: Propagator
    states: Array
    right_basis: Array


class ReducedSolution:
    """The coefficients that solve a reduced system. They are not finite if it has no solution.

    The unknown is z = y − s @ rate_loads, which stays continuous when s jumps. Decaying modes run
    forward from 0. Growing ones run out from the condition's last time, so that none overflows
    unless the solution does.
    """

    def __init__(self, system: ReducedSystem) -> None:
        self.system = system
        self._ones = 0  # The number of further coefficients that are 1 at all times.
        self._branches: list[_Branch] = []
        functional = system.functional
        target = system.target
        if not len(target):
            return
        if not functional.periodic and system.rate_loads.any():
            target = target - functional(system.signal) @ system.rate_loads
        rates, modes = system.eigenpairs
        for part in dichotomy(-system.matrix, system.hermitian, -rates, modes, functional.latest):
            self._branches += self._solve(part, target @ part.left_basis)

    @property
    def knots(self) -> Array:
        return self.system.signal.knots

    @property
    def degree(self) -> None:
        return None

    def values(self, times: Array) -> Array:
        return self._padded(self._evaluate(times, derivative=False), 1.0)

    def derivatives(self, times: Array) -> Array:
        return self._padded(self._evaluate(times, derivative=True), 0.0)

    def mean(self) -> Array:
        T = self.system.functional.T
        one = PiecewisePolynomial.constant(T)
        total = self.system.signal.integral() @ self.system.rate_loads
        for propagator, states, right_basis in self._branches:
            total = total + propagator.integral(states, one)[0] @ right_basis
        return self._padded(total / T, 1.0)

    def followed_by_one(self) -> ReducedSolution:
        """These coefficients and then the constant 1, which is that of a steady vector."""
        longer = copy(self)
        longer._ones += 1
        return longer

    @property
    def runs_forward(self) -> bool:
        """Whether no mode grows, so that a later state follows stably from an earlier one."""
        return len(self._branches) == 1 and self._branches[0].propagator.start == 0

    def restarted(self, signal: PiecewisePolynomial, values: Array) -> ReducedSolution:
        """The solution of the same equation under another signal, from `values` at t = 0."""
        at_start = Functional(signal.T, np.zeros(1), np.ones(1))
        state = values[: len(self.system.target)]
        system = replace(self.system, signal=signal, functional=at_start, target=state)
        vars(system)["eigenpairs"] = self.system.eigenpairs
        solution = ReducedSolution(system)
        solution._ones = self._ones
        return solution

    def _padded(self, rows: Array, fill: float) -> Array:
        if not self._ones:
            return rows
        return np.hstack([rows, np.full((*rows.shape[:-1], self._ones), fill)])

    def _evaluate(self, times: Array, derivative: bool) -> Array:
        system = self.system
        signal = system.signal(times)
        total = (system.signal.derivatives(times) if derivative else signal) @ system.rate_loads
        total = total.astype(np.result_type(total, system.matrix, system.target))
        for propagator, states, right_basis in self._branches:
            # A time at which two stretches meet belongs to the earlier one.
            low, high = sorted([propagator.start, propagator.end])
            rows = ((times > low) | (low == 0)) & (times <= high)
            part = propagator.at(states, times[rows])[:, 0]
            if derivative:
                along_travel = propagator.phi.generator(part) + signal[rows] @ propagator.inputs
                part = propagator.direction * along_travel
            total[rows] += part @ right_basis
        return total

    def _solve(self, part: InvariantSubspace, target: Array) -> list[_Branch]:
        """Find the state from which a group of modes must start in order to meet its target."""
        functional = self.system.functional
        T = functional.T
        latest = functional.latest
        if not part.growing:
            routes = [(0.0, T)]
        elif latest < T:
            routes = [(latest, 0.0), (latest, T)]
        else:
            routes = [(T, 0.0)]
        propagators = [self._propagator(part, start, end) for start, end in routes]
        # The first route covers all the times that the condition looks at.
        first = propagators[0]
        is_integral = not len(functional.times)
        if is_integral and part.generator.ndim == 2 and not part.growing:
            functional, target = self._preconditioned(first, target)
        forced = first.apply(functional, np.zeros_like(target[None]))[0]
        start = first.phi.solve(_unforced_responses(first, functional), target - forced)
        return [_Branch(each, each.states(start[None]), part.right_basis) for each in propagators]

    def _propagator(self, part: InvariantSubspace, start: float, end: float) -> Propagator:
        system = self.system
        direction = np.sign(end - start)
        generator = direction * part.generator
        phi: PhiFunctions
        if generator.ndim == 1:
            phi = DiagonalPhi(generator)
        else:
            # A step needs φ₀ to φ of the signal's degree + 1. An integral raises these orders by
            # the weight's degree + 1.
            weight = system.functional.weight
            orders = system.signal.degree + 3 + (weight.degree if weight else 0)
            phi = DensePhi(generator, abs(end - start), orders)
        # In the equation for z, the generator turns the loads on s' into loads on s.
        from_rate_loads = direction * phi.generator(system.rate_loads @ part.left_basis)
        inputs = system.loads @ part.left_basis + from_rate_loads
        return propagator_for(phi, system.signal, inputs, start, end)

    def _preconditioned(self, propagator: Propagator, target: Array) -> tuple[Functional, Array]:
        """An integral condition times 1 − τG, which integration by parts applies exactly.

        The integral divides a fast mode by its rate. Dense φ functions err by the rounding of the
        slow modes, and undoing that division would amplify this error.
        """
        system = self.system
        functional = system.functional
        rates, _ = system.eigenpairs
        growth_rate = max(-rates.min(), 0.0)
        # Any τ of the order of the condition's span will do. With τ at most half the time of
        # growth, the numerical range of 1 − τG stays far from 0.
        tau = 1 / (4 / functional.latest + 2 * growth_rate)
        rate = propagator.phi.generator(target) + functional(system.signal) @ propagator.inputs
        return functional.less_its_rate(tau), target - tau * rate


def _unforced_responses(propagator: Propagator, functional: Functional) -> Array:
    """The functional of the unforced solution from each of `phi.starts`."""
    phi = propagator.phi
    if functional.periodic and propagator.direction > 0:
        # 1 − exp(TG) is taken as −φ₁(TG) TG, which does not cancel for modes far slower than T.
        terms = np.stack([0 * phi.starts, -functional.T * phi.generator(phi.starts)], axis=1)
        return phi.step(np.full(len(terms), functional.T), terms)
    no_inputs = propagator.inputs[:0]
    signal = empty_signal(functional)
    unforced = propagator_for(phi, signal, no_inputs, propagator.start, propagator.end)
    return unforced.apply(functional, phi.starts)
