"""Every condition in time as one small linear equation, solved exactly."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._base.checks import Array
from ..._time.functional import Functional
from ..._time.piecewise import PiecewisePolynomial
from .dichotomy import InvariantSubspace, dichotomy, graded_eigh
from .phi import DensePhi, DiagonalPhi
from .propagator import ConstantPropagator, PhiFunctions, Propagator
from .superposition import SuperposedPropagator, is_worthwhile

LARGE = 400  # tuned: from this size a product with a dense identity is worth avoiding
SHORTNESS = 4.0  # a choice: the span of a condition over τ, which only has to be of order 1


@dataclass(frozen=True, eq=False)
class ReducedSystem:
    """y' + H y = s(t) @ loads + s'(t) @ rate_loads, with functional(y) = target."""

    matrix: Array  # H, or its diagonal
    hermitian: bool
    signal: PiecewisePolynomial  # its knots include those of the functional
    loads: Array
    rate_loads: Array
    functional: Functional
    target: Array

    @cached_property
    def eigenpairs(self) -> tuple[Array, Array]:
        """Those of the Hermitian part of H."""
        if self.matrix.ndim == 1:
            size = len(self.matrix)
            return self.matrix, np.eye(size) if size < LARGE else sparse.identity(
                size, format="csc"
            )
        return graded_eigh((self.matrix + self.matrix.conj().T) / 2)

    def with_data(self, signal: PiecewisePolynomial, target: Array) -> ReducedSystem:
        """The same matrix, with what is known of it."""
        other = replace(self, signal=with_knots_of(self.functional, signal), target=target)
        vars(other)["eigenpairs"] = self.eigenpairs
        return other


def with_knots_of(functional: Functional, signal: PiecewisePolynomial) -> PiecewisePolynomial:
    """The same signal, cut wherever the functional looks or changes."""
    inner = functional.inner_knots
    return signal.refined(np.union1d(signal.knots, inner)) if len(inner) else signal


def propagator_for(
    phi: PhiFunctions, signal: PiecewisePolynomial, inputs: Array, start: float, end: float
) -> Propagator:
    """The quickest propagator that applies."""
    if isinstance(phi, DiagonalPhi) and start != end:
        if signal.coefficients.shape[:2] == (1, 1):
            return ConstantPropagator(phi, signal, inputs, start, end)
        decaying = (start, end) == (0, signal.T) and phi.rates.real.max() * end <= 1
        if decaying and is_worthwhile(phi.rates, signal):
            return SuperposedPropagator(phi, signal, inputs)
    return Propagator(phi, signal, inputs, start, end)


class ReducedSolution:
    """The coefficients that solve a reduced system. They are not finite if it has no solution.

    The unknown is z = y − s @ rate_loads, which stays continuous when s jumps. Decaying modes run
    forward from 0. Growing ones run out from the condition's last time, so that none overflows
    unless the solution does.
    """

    def __init__(self, system: ReducedSystem) -> None:
        self.system = system
        self._ones = 0  # further coefficients that are 1 at all times
        self.propagators: list[tuple[Propagator, Array, Array]] = []
        functional, target = system.functional, system.target
        if not functional.periodic and system.rate_loads.any():
            target = target - functional(system.signal) @ system.rate_loads
        if len(target):
            rates, modes = system.eigenpairs
            for part in dichotomy(
                -system.matrix, system.hermitian, -rates, modes, functional.latest
            ):
                self._solve(part, target @ part.left_basis)

    def followed_by_one(self) -> ReducedSolution:
        """The same coefficients and then the constant 1, for a steady vector."""
        longer = copy(self)
        longer._ones += 1
        return longer

    def _padded(self, rows: Array, fill: float) -> Array:
        return (
            np.hstack([rows, np.full((*rows.shape[:-1], self._ones), fill)]) if self._ones else rows
        )

    def _phi(self, generator: Array, span: float) -> PhiFunctions:
        if generator.ndim == 1:
            return DiagonalPhi(generator)
        weight = self.system.functional.weight
        return DensePhi(
            generator, span, self.system.signal.degree + 3 + (weight.degree if weight else 0)
        )

    def _solve(self, part: InvariantSubspace, target: Array) -> None:
        system, functional = self.system, self.system.functional
        T, latest = functional.T, functional.latest
        if part.growing:
            routes = [(latest, 0.0), (latest, T)] if latest < T else [(T, 0.0)]
        else:
            routes = [(0.0, T)]
        propagators = []
        for start, end in routes:
            direction = np.sign(end - start)
            phi = self._phi(direction * part.generator, abs(end - start))
            lifted = direction * phi.generator(system.rate_loads @ part.left_basis)
            inputs = system.loads @ part.left_basis + lifted
            propagators.append(propagator_for(phi, system.signal, inputs, start, end))
        first = propagators[0]
        if part.generator.ndim == 2 and not (part.growing or len(functional.times)):
            functional, target = self._preconditioned(first, target)
        forced = first.apply(functional, np.zeros_like(target[None]))[0]
        anchor = first.phi.solve(_responses(first, functional), target - forced)
        self.propagators += [
            (propagator, propagator.states(anchor[None]), part.right_basis)
            for propagator in propagators
        ]

    def _preconditioned(self, propagator: Propagator, target: Array) -> tuple[Functional, Array]:
        """An integral condition times 1 − τG, which integration by parts applies exactly.

        The integral damps a fast mode by its rate. Dense φ functions err by the rounding of the
        slow modes, which that rate would then amplify.
        """
        system, functional = self.system, self.system.functional
        # So short that 1 − τG is far from singular, by the numerical range of G.
        span = 1 / (SHORTNESS / functional.latest + 2 * max(-system.eigenpairs[0].min(), 0.0))
        rate = propagator.phi.generator(target) + functional(system.signal) @ propagator.inputs
        return functional.less_its_rate(span), target - span * rate

    def _assembled(self, times: Array, rates: bool) -> Array:
        system = self.system
        signal = system.signal(times)
        total = (system.signal.slopes(times) if rates else signal) @ system.rate_loads
        total = total.astype(np.result_type(total, system.matrix, system.target))
        for propagator, states, right_basis in self.propagators:
            low, high = sorted([propagator.start, propagator.end])
            rows = ((times > low) | (low == 0)) & (times <= high)
            part = propagator.at(states, times[rows])[:, 0]
            if rates:
                part = propagator.direction * (
                    propagator.phi.generator(part) + signal[rows] @ propagator.inputs
                )
            total[rows] += part @ right_basis
        return np.asarray(total)

    @property
    def knots(self) -> Array:
        return self.system.signal.knots

    @property
    def degree(self) -> None:
        return None

    def values(self, times: Array) -> Array:
        return self._padded(self._assembled(times, rates=False), 1.0)

    def derivatives(self, times: Array) -> Array:
        return self._padded(self._assembled(times, rates=True), 0.0)

    def mean(self) -> Array:
        signal, T = self.system.signal, self.system.functional.T
        total = signal.integral() @ self.system.rate_loads
        for propagator, states, right_basis in self.propagators:
            total = (
                total
                + propagator.integral(states, PiecewisePolynomial.constant(T))[0] @ right_basis
            )
        return self._padded(total / T, 1.0)


def _responses(propagator: Propagator, functional: Functional) -> Array:
    """The functional of the unforced solutions."""
    phi = propagator.phi
    if functional.periodic and propagator.direction > 0:
        # 1 − exp(TG) as −φ₁(TG) TG, which does not cancel for modes far slower than T.
        terms = np.stack([0 * phi.starts, -functional.T * phi.generator(phi.starts)], axis=1)
        return phi.step(np.full(len(terms), functional.T), terms)
    silence = with_knots_of(functional, PiecewisePolynomial.constant(functional.T, ()))
    route = propagator.start, propagator.end
    unforced = propagator_for(phi, silence, propagator.inputs[:0], *route)
    return unforced.apply(functional, phi.starts)
