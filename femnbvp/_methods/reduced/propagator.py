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
        self._set_route(phi, signal, inputs, start, end)
        first, last = np.searchsorted(signal.knots, sorted([start, end]))
        self.pieces = np.arange(first, last)[:: self.direction]
        self.knots = signal.knots[first : last + 1][:: self.direction]
        self.widths = signal.widths[self.pieces]
        orders = signal.degree + 1 if signal.count else 0
        self.coefficients = self._along(signal, self.direction)[:, :orders]
        at_rest = np.zeros((len(self.pieces), 1, inputs.shape[1]))
        forcing = self._terms(slice(None), self.widths, at_rest)
        # These are the states at the ends of the pieces, if each piece starts from x = 0.
        self._forced_ends = self._step(self.widths, forcing)

    def _set_route(
        self,
        phi: PhiFunctions,
        signal: PiecewisePolynomial,
        inputs: Array,
        start: float,
        end: float,
    ) -> None:
        """Set what every kind of propagator has. The inputs change sign on a route back in time."""
        self.phi = phi
        self.signal = signal
        self.start = start
        self.end = end
        self.direction = 1 if end >= start else -1
        self.inputs = self.direction * inputs

    def _along(self, signal: PiecewisePolynomial, direction: int) -> Array:
        """The coefficients on the route's pieces, in a variable that runs in this direction."""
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
        terms[:, :, 0] = states
        terms[:, :, 1:] = forcing.reshape(count, 1, orders, size)
        return terms

    def _step(self, lengths: Array, terms: Array) -> Array:
        """A φ step of each length, for all runs."""
        count, runs, orders, size = terms.shape
        flat = terms.reshape(count * runs, orders, size)
        return self.phi.step(np.repeat(lengths, runs), flat).reshape(count, runs, size)

    def states(self, starts: Array) -> Array:
        """x at every knot, from each of the start vectors."""
        forced = np.broadcast_to(self._forced_ends, (len(self._forced_ends), *starts.shape))
        return self._scan(np.append(0.0, self.widths), np.concatenate([starts[None], forced]))

    def _scan(self, lengths: Array, forced: Array) -> Array:
        """Solve xᵢ = exp(lengths[i] G) xᵢ₋₁ + forced[i] as a prefix sum (Blelloch, 1990).

        Joining neighbouring steps halves the problem, and gives the states of odd number. One
        more step from each of those gives the states of even number.
        """
        if len(forced) == 1:
            return forced
        even = slice(0, len(forced) - 1, 2)
        joined = self._step(lengths[1::2], forced[even, :, None]) + forced[1::2]
        odd_states = self._scan(lengths[even] + lengths[1::2], joined)
        states = forced.astype(odd_states.dtype)
        states[1::2] = odd_states
        states[2::2] += self._step(lengths[2::2], odd_states[: (len(forced) - 1) // 2, :, None])
        return states

    def at_knots(self, states: Array, indices: Array) -> Array:
        """x at the knots of these numbers."""
        return states[indices]

    def at(self, states: Array, times: Array) -> Array:
        """x at times between `start` and `end`."""
        inner = self.direction * self.knots[1:-1]
        piece = np.searchsorted(inner, self.direction * times, side="right")
        lengths = np.abs(times - self.knots[piece])
        return self._step(lengths, self._terms(piece, lengths, self.at_knots(states, piece)))

    def integral(self, states: Array, weight: PiecewisePolynomial) -> Array:
        """∫ weight · x dt between `start` and `end`."""
        from_end = self._along(weight.refined(self.signal.knots), -self.direction)[:, :, 0]
        return self.piece_integrals(states, from_end).sum(axis=0)

    def piece_integrals(self, states: Array, weight: Array) -> Array:
        """∫ Σₖ weight[piece, k] (1 − θ)ᵏ x dt on each piece, over which θ runs from 0 to 1.

        Integrating against (1 − θ)ᵏ raises the order of each φ function by k + 1.
        """
        terms = self._terms(slice(None), self.widths, states[:-1])
        count, runs, orders, size = terms.shape
        shape = count, runs, orders + weight.shape[1], size
        raised = np.zeros(shape, np.result_type(terms, weight))
        for k in range(weight.shape[1]):
            factors = factorial(k) * self.widths * weight[:, k]
            raised[:, :, k + 1 : k + 1 + orders] += factors[:, None, None, None] * terms
        return self._step(self.widths, raised)

    def apply(self, functional: Functional, starts: Array) -> Array:
        """The functional, which must look only at the route, of the solution from each start."""
        states = self.states(starts)
        knots = np.searchsorted(self.direction * self.knots, self.direction * functional.times)
        value = (functional.factors[:, None, None] * self.at_knots(states, knots)).sum(axis=0)
        if functional.weight is not None:
            value = value + self.integral(states, functional.weight)
        return value


class ConstantPropagator(Propagator):
    """The propagator of a diagonal G under a constant forcing b, over all of [0, T].

    The solution is x = φ₀(τG) x(0) + τ φ₁(τG) b. In this commonest case, a small solve would
    otherwise spend half its time on the bookkeeping of pieces.
    """

    phi: DiagonalPhi

    def __init__(
        self, phi: DiagonalPhi, signal: PiecewisePolynomial, inputs: Array, start: float, end: float
    ) -> None:
        self._set_route(phi, signal, inputs, start, end)
        self.knots = signal.knots[:: self.direction]
        self._forcing = signal.coefficients[0, 0] @ self.inputs
        self._forced = bool(self._forcing.any())

    def _response(self, starts: Array, lengths: Array | float, phis: list[Array]) -> Array:
        free = phis[0] * starts
        return free + lengths * phis[1] * self._forcing if self._forced else free

    def states(self, starts: Array) -> Array:
        T = self.signal.T
        return np.array([starts, self._response(starts, T, self.phi.table(T, 2))])

    def at(self, states: Array, times: Array) -> Array:
        lengths = np.abs(times - self.start)
        phis = [phi[:, None] for phi in self.phi.functions(lengths, 1 + self._forced)]
        return self._response(states[0], lengths[:, None, None], phis)

    def integral(self, states: Array, weight: PiecewisePolynomial) -> Array:
        T = self.signal.T
        from_end = weight.coefficients
        if weight.degree and self.direction > 0:
            from_end = weight.reversed_pieces()
        phis = self.phi.table(T, weight.degree + 2 + self._forced)
        terms = [
            factorial(k) * T * factor * self._response(states[0], T, phis[k + 1 :])
            for k, factor in enumerate(from_end[0, :, 0])
        ]
        return sum(terms[1:], terms[0])
