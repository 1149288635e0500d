"""The exact solution of a small system over a run of polynomial pieces, in one direction."""

from math import factorial

import numpy as np

from ..._base.checks import Array
from ..._time.functional import Functional
from ..._time.piecewise import PiecewisePolynomial
from .phi import DensePhi, DiagonalPhi

PhiFunctions = DiagonalPhi | DensePhi


class Propagator:
    """x' = G x + s(t) @ inputs, from the time `start` to the time `end`, which are knots of s.

    One that runs back in time has the flow of −G. States have the shape (knots, runs, size),
    for several start vectors at once, with the knots in the order of travel.
    """

    def __init__(
        self,
        phi: PhiFunctions,
        signal: PiecewisePolynomial,
        inputs: Array,
        start: float,
        end: float,
    ) -> None:
        self.phi, self.signal, self.start, self.end = phi, signal, start, end
        self.direction = 1 if end >= start else -1
        first, last = np.searchsorted(signal.knots, sorted([start, end]))
        self.pieces = np.arange(first, last)[:: self.direction]
        self.knots = signal.knots[first : last + 1][:: self.direction]
        self.widths = signal.widths[self.pieces]
        self.inputs = self.direction * inputs
        self.coefficients = self._along(signal, self.direction)[:, : signal.degree + 1]
        if not signal.count:
            self.coefficients = self.coefficients[:, :0]
        rest = np.zeros((len(self.pieces), 1, inputs.shape[1]))
        self.forced_responses = self._step(self.widths, self._terms(slice(None), self.widths, rest))

    def _along(self, signal: PiecewisePolynomial, direction: int) -> Array:
        return (signal.coefficients if direction > 0 else signal.reversed_pieces())[self.pieces]

    def _terms(self, pieces: Array | slice, lengths: Array, states: Array) -> Array:
        """The vectors vⱼ of a φ step, for steps from the start of some pieces."""
        coefficients = self.coefficients[pieces]
        count, orders, inputs = coefficients.shape
        scales = (lengths / self.widths[pieces])[:, None] ** np.arange(orders) * lengths[:, None]
        scales *= [factorial(j) for j in range(orders)]
        forcing = (coefficients * scales[:, :, None]).reshape(count * orders, inputs) @ self.inputs
        runs, size = states.shape[1:]
        terms = np.empty((count, runs, orders + 1, size), np.result_type(forcing, states))
        terms[:, :, 0], terms[:, :, 1:] = states, forcing.reshape(count, 1, orders, size)
        return terms

    def _step(self, lengths: Array, terms: Array) -> Array:
        count, runs, orders, size = terms.shape
        flat = terms.reshape(count * runs, orders, size)
        return self.phi.step(np.repeat(lengths, runs), flat).reshape(count, runs, size)

    def states(self, starts: Array) -> Array:
        """x at every knot, from each of the start vectors."""
        forced_responses = np.broadcast_to(
            self.forced_responses, (len(self.forced_responses), *starts.shape)
        )
        return self._scan(
            np.append(0.0, self.widths), np.concatenate([starts[None], forced_responses])
        )

    def _scan(self, lengths: Array, forced_responses: Array) -> Array:
        """xᵢ = exp(lengths[i] G) xᵢ₋₁ + forced_responses[i], as a prefix sum (Blelloch, 1990)."""
        if len(forced_responses) == 1:
            return forced_responses
        even = slice(0, len(forced_responses) - 1, 2)
        joined = self._step(lengths[1::2], forced_responses[even, :, None]) + forced_responses[1::2]
        odd = self._scan(lengths[even] + lengths[1::2], joined)
        states = forced_responses.astype(odd.dtype)
        states[1::2] = odd
        states[2::2] += self._step(lengths[2::2], odd[: (len(forced_responses) - 1) // 2, :, None])
        return states

    def at_knots(self, states: Array, indices: Array) -> Array:
        return np.asarray(states[indices])

    def at(self, states: Array, times: Array) -> Array:
        """x at times between `start` and `end`."""
        inner = self.direction * self.knots[1:-1]
        piece = np.searchsorted(inner, self.direction * times, side="right")
        lengths = np.abs(times - self.knots[piece])
        return self._step(lengths, self._terms(piece, lengths, self.at_knots(states, piece)))

    def integral(self, states: Array, weight: PiecewisePolynomial) -> Array:
        """∫ weight · x dt between `start` and `end`."""
        from_end = self._along(weight.refined(self.signal.knots), -self.direction)[:, :, 0]
        return np.asarray(self.piece_integrals(states, from_end).sum(axis=0))

    def piece_integrals(self, states: Array, weight: Array) -> Array:
        """∫ Σₖ weight[piece, k] (1 − θ)ᵏ x dt on each piece: that raises the order of each φ."""
        terms = self._terms(slice(None), self.widths, states[:-1])
        count, runs, orders, size = terms.shape
        shape = count, runs, orders + weight.shape[1], size
        raised = np.zeros(shape, np.result_type(terms, weight))
        for k in range(weight.shape[1]):
            factors = factorial(k) * self.widths * weight[:, k]
            raised[:, :, k + 1 : k + 1 + orders] += factors[:, None, None, None] * terms
        return self._step(self.widths, raised)

    def apply(self, functional: Functional, starts: Array) -> Array:
        """The functional of the solution from each start vector. It looks no further than `end`."""
        states = self.states(starts)
        knots = np.searchsorted(self.direction * self.knots, self.direction * functional.times)
        value = (functional.factors[:, None, None] * self.at_knots(states, knots)).sum(axis=0)
        if functional.weight is not None:
            value = value + self.integral(states, functional.weight)
        return np.asarray(value)


class ConstantPropagator(Propagator):
    """For a diagonal G and a constant s over all of [0, T]: x = φ₀(τG) x(0) + τ φ₁(τG) b.

    That is the commonest case, in which a small solve would spend half its time on the pieces.
    """

    phi: DiagonalPhi

    def __init__(
        self, phi: DiagonalPhi, signal: PiecewisePolynomial, inputs: Array, start: float, end: float
    ) -> None:
        self.phi, self.signal, self.start, self.end = phi, signal, start, end
        self.direction = 1 if end >= start else -1
        self.knots, self.inputs = signal.knots[:: self.direction], self.direction * inputs
        self._forcing = signal.coefficients[0, 0] @ self.inputs
        self._forced = bool(self._forcing.any())

    def _response(self, starts: Array, lengths: Array | float, phis: list[Array]) -> Array:
        free = phis[0] * starts
        return np.asarray(free + lengths * phis[1] * self._forcing if self._forced else free)

    def states(self, starts: Array) -> Array:
        T = self.signal.T
        return np.array([starts, self._response(starts, T, self.phi.table(T, 2))])

    def at(self, states: Array, times: Array) -> Array:
        lengths = np.abs(times - self.start)
        phis = [phi[:, None] for phi in self.phi.functions(lengths, 1 + self._forced)]
        return self._response(states[0], lengths[:, None, None], phis)

    def integral(self, states: Array, weight: PiecewisePolynomial) -> Array:
        T, from_end = self.signal.T, weight.coefficients
        if weight.degree and self.direction > 0:
            from_end = weight.reversed_pieces()
        phis = self.phi.table(T, weight.degree + 2 + self._forced)
        terms = (
            factorial(k) * T * factor * self._response(states[0], T, phis[k + 1 :])
            for k, factor in enumerate(from_end[0, :, 0])
        )
        return np.asarray(sum(terms))
