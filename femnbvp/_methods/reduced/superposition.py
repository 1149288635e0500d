"""Many modes driven by many long records, at a cost that is not the product of the two.

The response of a mode to an input is the input's convolution with exp(gτ). Over any range of
rates g that kernel has a rank of about 50 (Beckermann and Townsend, SIAM Rev. 61, 2019). Only that
many modes, the skeleton, are marched through the pieces. The others are mixtures of them.
"""

from math import factorial

import numpy as np

from ..._base.batches import batches
from ..._base.checks import EPS, Array
from ..._numerics.low_rank import pivoted_qr
from ..._time.piecewise import PiecewisePolynomial
from .phi import DiagonalPhi
from .propagator import Propagator

# The skeleton's state is kept at every so many knots, which trades memory against the time to
# evaluate it in between.
STRIDE = 128


def superposition_pays(rates: Array, signal: PiecewisePolynomial) -> bool:
    """Whether `SuperposedPropagator` applies to these modes, and is the quicker way.

    The sizes from which it is quicker are measured by benchmarks/speed/many_records.py.
    """
    many_modes = len(rates) >= 150
    long_records = signal.count > 0 and len(signal.widths) >= max(500, 20 * signal.count)
    if not (many_modes and long_records and rates.dtype.kind == "f"):
        return False
    return bool(np.isfinite(rates).all() and rates.max() * signal.T <= 1)


def _skeleton(rates: Array, T: float) -> tuple[Array, Array]:
    """A few of the rates, and the matrix C with exp(rates τ) = exp(few τ) @ C for τ in [0, T]."""
    speeds = np.abs(rates) + 1 / T
    # The lags reach three decades below the fastest mode, and crowd in again towards T. With so
    # many in a decade, tests/methods/test_propagator.py finds the mixtures right to 1e-13.
    per_decade = 16
    decades = np.log10(speeds.max() * T) + 3
    short_lags = T * np.logspace(-decades, 0, int(per_decade * decades))
    long_lags = T * np.sin(np.linspace(0.1, 1.55, per_decade))
    lags = np.append(short_lags, long_lags)[:, None]
    # With the weight speed · lag, each kernel is right relative to its own integral.
    factors = pivoted_qr(speeds * lags * np.exp(rates * lags))
    rank = factors.rank(2 * EPS)
    chosen = factors.order[:rank]
    return rates[chosen], speeds[chosen, None] * factors.interpolation(rank) / speeds


class SuperposedPropagator(Propagator):
    """The propagator of a real diagonal G, forward over all of [0, T].

    Its states are the start vectors alone. The values at a knot are made when they are asked for.
    """

    phi: DiagonalPhi

    def __init__(self, phi: DiagonalPhi, signal: PiecewisePolynomial, inputs: Array) -> None:
        self._set_route(phi, signal, inputs, 0.0, signal.T)
        self.knots = signal.knots
        self.widths = signal.widths
        self.coefficients = signal.coefficients
        self._rates, self._mixtures = _skeleton(phi.rates, signal.T)
        phis = DiagonalPhi(self._rates).functions(self.widths, signal.degree + 2)[1:]
        # The kernel is the response of each skeleton mode, at the end of each piece, to θᵏ on it.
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
        return decays[0] * responses + inputs.T @ kernel

    def _mixed(self, responses: Array) -> Array:
        """The forced part of x, from responses of the shape (times, inputs, skeleton)."""
        size = len(self.phi.rates)
        total = np.zeros((len(responses), size), np.result_type(responses, self.inputs))
        # The weights are made 512 rows at a time, since all of them would take much memory.
        for some in batches(len(self.inputs), 512 // len(self._rates)):
            weights = (self.inputs[some, None] * self._mixtures).reshape(-1, size)
            total += responses[:, some].reshape(-1, len(weights)) @ weights
        return total

    def states(self, starts: Array) -> Array:
        return starts

    def at_knots(self, states: Array, indices: Array) -> Array:
        wanted, places = np.unique(indices, return_inverse=True)
        response = self._kept[0]
        responses = np.empty((len(wanted), *response.shape), response.dtype)
        reached = 0
        for row, knot in enumerate(wanted.tolist()):
            last_kept = knot - knot % STRIDE
            if reached < last_kept:
                reached = last_kept
                response = self._kept[knot // STRIDE]
            response = self._advanced(response, reached, knot)
            responses[row] = response
            reached = knot
        free = np.exp(self.knots[wanted, None, None] * self.phi.rates) * states
        return (free + self._mixed(responses)[:, None])[places]

    def integral(self, states: Array, weight: PiecewisePolynomial) -> Array:
        """The forced part is ∫ s ψ dt, for the adjoint −ψ' = Gψ + weight with ψ(T) = 0."""
        no_signal = PiecewisePolynomial.constant(self.end, ()).refined(weight.knots)
        unforced = Propagator(self.phi, no_signal, self.inputs[:0], 0.0, self.end)
        free = unforced.integral(unforced.states(states), weight)

        ones = np.ones((1, len(self._rates)))
        skeleton = DiagonalPhi(self._rates)
        adjoint = Propagator(skeleton, weight.refined(self.knots), -ones, self.end, 0.0)
        psi = adjoint.states(0 * ones)
        shares = []
        for k, monomial in enumerate(np.eye(self.signal.degree + 1)):
            moments = adjoint.piece_integrals(psi, monomial[None, : k + 1])[::-1, 0]
            shares.append(self.coefficients[:, k].T @ moments)
        return free + self._mixed(np.sum(shares, axis=0)[None])
