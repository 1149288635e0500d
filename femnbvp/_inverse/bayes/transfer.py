"""What a reading sees of one mode y' + λ y = s(t), exactly, under any condition in time."""

from dataclasses import dataclass
from math import factorial

import numpy as np

from ..._base.checks import Array
from ..._methods.reduced.ode import with_knots_of
from ..._methods.reduced.phi import DiagonalPhi
from ..._time.functional import Functional
from ..._time.piecewise import PiecewisePolynomial

VALUES_AT_ONCE = 1 << 22  # tuned: tables of 32 MB
# Tuned on benchmarks/inference.py: the shift, times the lag, that resolves a decay over that lag
# in the fewest solves, and the ratio of lags that one shift serves.
SHIFT_TIMES_LAG = 5.3
SHIFT_RATIO = 30.0


@dataclass(frozen=True, eq=False)
class Schedule:
    """Averages over windows of time. A window of no length is an instant."""

    condition: Functional | None  # None is the steady state, which has one window
    windows: Array  # (count, 2)

    @property
    def sees_start(self) -> bool:
        """Whether a window is the instant 0, where even the fastest modes show."""
        return self.condition is not None and not self.windows[:, 1].all()

    def shifts(self, shortest: float) -> list[float]:
        """Shifts for lags from the last reading down to the first, or to `shortest`."""
        if self.condition is None:
            return [0.0]
        lags = self.windows[self.windows > 0]
        longest = lags.max() if len(lags) else self.condition.T
        ratio = longest / min(lags.min(initial=longest), shortest)
        count = round(np.log(ratio) / np.log(SHIFT_RATIO)) + 1
        return list(SHIFT_TIMES_LAG / longest * SHIFT_RATIO ** np.arange(count))

    def averages(self, signal: PiecewisePolynomial) -> Array:
        """The readings of the signal itself, of shape (windows, components)."""
        if self.condition is None:
            return signal(np.zeros(1))
        signal = signal.refined(np.union1d(signal.knots, self.windows))
        means = np.einsum("ikj,k->ij", signal.coefficients, 1 / np.arange(1, signal.degree + 2))
        return self._read(signal.knots, signal(signal.knots), means * signal.widths[:, None])

    def of_start(self, rates: Array) -> Array:
        """The readings for y(0) = 1 and no forcing, of shape (windows, rates)."""
        starts, ends = self.windows.T
        decays = np.outer(ends - starts, rates)
        means = np.divide(-np.expm1(-decays), decays, out=np.ones_like(decays), where=decays != 0)
        return np.asarray(np.exp(-np.outer(starts, rates)) * means)

    def of_forcing(self, rates: Array, signal: PiecewisePolynomial) -> Array:
        """The readings for each component as s, and zero data: (windows, components, rates)."""
        if self.condition is None:
            return np.asarray(signal(np.zeros(1))[:, :, None] / rates)
        signal = with_knots_of(self.condition, signal)
        signal = signal.refined(np.union1d(signal.knots, self.windows))
        parts = (
            1 + len(signal.knots) * (signal.count + signal.degree) * len(rates) // VALUES_AT_ONCE
        )
        chunks = np.array_split(rates, min(parts, len(rates)))
        return np.concatenate([self._forced(self.condition, c, signal) for c in chunks], axis=2)

    def _forced(self, condition: Functional, rates: Array, signal: PiecewisePolynomial) -> Array:
        """March from rest, with one more run from y(0) = 1, and mix them to meet the condition."""
        widths, orders = signal.widths, np.arange(signal.degree + 1)
        weight = condition.weight and condition.weight.refined(signal.knots)
        count = len(orders) + 2 + (weight.degree if weight else 0)
        phis = np.stack([_phi(widths, rates, order) for order in range(count)], axis=1)
        scales = np.outer(widths, [factorial(order) for order in orders])
        forcing = np.pad(signal.coefficients * scales[:, :, None], ((0, 0), (0, 0), (0, 1)))
        forcing = forcing.transpose(0, 2, 1)

        states = np.zeros((len(widths) + 1, signal.count + 1, len(rates)), phis.dtype)
        states[0, -1], states[1:] = 1, forcing @ phis[:, orders + 1]
        for piece, decay in enumerate(phis[:, 0]):
            states[piece + 1] += decay * states[piece]

        def moment(k: int) -> Array:
            """∫ (1 − θ)ᵏ y dt over each piece, which raises the order of each φ by k + 1."""
            raised = phis[:, k + 1, None] * states[:-1] + forcing @ phis[:, orders + k + 2]
            return np.asarray(factorial(k) * widths[:, None, None] * raised)

        at = np.searchsorted(signal.knots, condition.times)
        met = np.tensordot(condition.factors, states[at], 1)
        if weight:
            for k, factors in enumerate(weight.reversed_pieces()[:, :, 0].T):
                met = met + np.tensordot(factors, moment(k), 1)
        if condition.periodic:
            met[-1] = -np.expm1(-condition.T * rates)  # which does not cancel for slow modes
        from_rest = self._read(signal.knots, states[:, :-1], moment(0)[:, :-1])
        return np.asarray(from_rest - self.of_start(rates)[:, None] * (met[:-1] / met[-1]))

    def _read(self, knots: Array, values: Array, integrals: Array) -> Array:
        """From values at the knots and integrals between them."""
        first, last = np.searchsorted(knots, self.windows.T)
        sums = np.concatenate([0 * integrals[:1], np.cumsum(integrals, axis=0)])
        readings, spans = values[first], last > first
        lengths = np.diff(self.windows[spans]).reshape(-1, *[1] * (values.ndim - 1))
        readings[spans] = (sums[last[spans]] - sums[first[spans]]) / lengths
        return np.asarray(readings)


def _phi(lengths: Array, rates: Array, order: int) -> Array:
    """φ(−length · rate), of shape (lengths, rates)."""
    terms = np.broadcast_to(np.eye(order + 1)[order, :, None], (len(lengths), order + 1, 1))
    return DiagonalPhi(-rates).step(lengths, terms)
