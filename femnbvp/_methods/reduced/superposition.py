"""Many modes driven by many long records, at a cost that is not the product of the two.

The response of a mode to an input is the input's convolution with exp(gτ). Over any range of
rates g that kernel has a rank of about 50 (Beckermann and Townsend, SIAM Rev. 61, 2019), so only
that many modes are marched through the pieces. The others are mixtures of them.
"""

from math import factorial

import numpy as np
from scipy import linalg

from ..._base.checks import EPS, Array
from ..._time.piecewise import PiecewisePolynomial
from .phi import DiagonalPhi
from .propagator import Propagator

# Tuned, and held by tests/methods/test_propagator.py and benchmarks/many_records.py.
FEWEST_MODES, FEWEST_PIECES = 150, 500
LAGS_PER_DECADE = 16
STRIDE = 128  # pieces between the states that are kept
ROWS_AT_ONCE = 512


def is_worthwhile(rates: Array, signal: PiecewisePolynomial) -> bool:
    many = len(rates) >= FEWEST_MODES and len(signal.widths) >= max(
        FEWEST_PIECES, 20 * signal.count
    )
    return bool(many and signal.count and rates.dtype.kind == "f" and np.isfinite(rates).all())


def skeleton(rates: Array, T: float) -> tuple[Array, Array]:
    """A few of the rates, and the matrix C with exp(rates τ) = exp(few τ) @ C for τ in [0, T].

    It is an interpolative decomposition (Cheng, Gimbutas, Martinsson and Rokhlin, SIAM J. Sci.
    Comput. 26, 2005), weighted so that each kernel is right relative to its own integral.
    """
    speeds = np.abs(rates) + 1 / T
    decades = np.log10(speeds.max() * T) + 3
    lags = np.append(
        T * np.logspace(-decades, 0, int(LAGS_PER_DECADE * decades)),
        T * np.sin(np.linspace(0.1, 1.55, LAGS_PER_DECADE)),
    )[:, None]
    triangle, order = linalg.qr(speeds * lags * np.exp(rates * lags), mode="r", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    rank = int((pivots > 2 * EPS * pivots[0]).sum())
    mixtures = np.empty((rank, len(rates)))
    mixtures[:, order] = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
    return rates[order[:rank]], speeds[order[:rank], None] * mixtures / speeds


class SuperposedPropagator(Propagator):
    """For a real diagonal G, forward over all of [0, T]. Its states are those at 0 alone."""

    phi: DiagonalPhi

    def __init__(self, phi: DiagonalPhi, signal: PiecewisePolynomial, inputs: Array) -> None:
        self.phi, self.signal, self.inputs = phi, signal, inputs
        self.start, self.end, self.direction = 0.0, signal.T, 1
        self.knots, self.widths, self.coefficients = (
            signal.knots,
            signal.widths,
            signal.coefficients,
        )
        self._rates, self._mixtures = skeleton(phi.rates, signal.T)
        phis = DiagonalPhi(self._rates).functions(self.widths, signal.degree + 2)[1:]
        # The response of each mode of the skeleton, at the end of each piece, to θᵏ on it.
        self._kernel = np.stack([factorial(k) * part for k, part in enumerate(phis)], axis=1)
        self._kernel *= self.widths[:, None, None]
        self._kept = [np.zeros((signal.count, len(self._rates)), signal.coefficients.dtype)]
        for last in range(STRIDE, len(self.knots), STRIDE):
            self._kept.append(self._advanced(self._kept[-1], last - STRIDE, last))

    def _advanced(self, responses: Array, first: int, last: int) -> Array:
        """The skeleton's response to each input at the knot `last`, from that at `first`."""
        decays = np.exp((self.knots[last] - self.knots[first : last + 1, None]) * self._rates)
        kernel = (self._kernel[first:last] * decays[1:, None]).reshape(-1, len(self._rates))
        inputs = self.coefficients[first:last].reshape(len(kernel), len(responses))
        return np.asarray(decays[0] * responses + inputs.T @ kernel)

    def _mixed(self, responses: Array) -> Array:
        """The forced part of x, from responses of the shape (times, inputs, skeleton)."""
        size = len(self.phi.rates)
        total = np.zeros((len(responses), size), np.result_type(responses, self.inputs))
        step = max(ROWS_AT_ONCE // len(self._rates), 1)
        for part in (slice(i, i + step) for i in range(0, len(self.inputs), step)):
            weights = (self.inputs[part, None] * self._mixtures).reshape(-1, size)
            total += responses[:, part].reshape(-1, len(weights)) @ weights
        return total

    def states(self, starts: Array) -> Array:
        return starts

    def at_knots(self, states: Array, indices: Array) -> Array:
        wanted, places = np.unique(indices, return_inverse=True)
        responses = np.empty((len(wanted), *self._kept[0].shape), self._kept[0].dtype)
        known, latest = 0, self._kept[0]
        for row, knot in enumerate(wanted.tolist()):
            if known < knot - knot % STRIDE:
                known, latest = knot - knot % STRIDE, self._kept[knot // STRIDE]
            responses[row] = latest = self._advanced(latest, known, knot)
            known = knot
        free = np.exp(self.knots[wanted, None, None] * self.phi.rates) * states
        return np.asarray(free + self._mixed(responses)[:, None])[places]

    def integral(self, states: Array, weight: PiecewisePolynomial) -> Array:
        """The forced part is ∫ s ψ dt, for the adjoint −ψ' = Gψ + weight with ψ(T) = 0."""
        silence = PiecewisePolynomial.constant(self.end, ()).refined(weight.knots)
        free = Propagator(self.phi, silence, self.inputs[:0], 0.0, self.end)
        ones = np.ones((1, len(self._rates)))
        adjoint = Propagator(
            DiagonalPhi(self._rates), weight.refined(self.knots), -ones, self.end, 0.0
        )
        psi, powers = adjoint.states(0 * ones), np.eye(self.signal.degree + 1)
        forced = sum(
            self.coefficients[:, k].T @ adjoint.piece_integrals(psi, power[None, : k + 1])[::-1, 0]
            for k, power in enumerate(powers)
        )
        return free.integral(free.states(states), weight) + self._mixed(np.asarray(forced)[None])
