"""The times at which to measure the error. Evenly spaced ones would miss the layer after a jump.

The numbers of times are tuned on benchmarks/surveys/linear.py, which measures the true error.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._base.checks import Array
from ..._time.piecewise import PiecewisePolynomial
from ..._time.sampling import GOLDEN


@dataclass(frozen=True, eq=False)
class ErrorGrid:
    """Times in [0, T], and the time scale of the solution at each."""

    times: Array
    ages: Array  # How long after the last knot of the signal each time is.

    @classmethod
    def of(cls, signal: PiecewisePolynomial, strengths: Array, spectral_radius: float) -> ErrorGrid:
        """The grid for a signal, whose components `strengths` weighs against each other."""
        T = signal.T
        knots = signal.knots
        # A layer is followed down to the fastest mode, at three times a decade.
        shortest = min(0.3 / spectral_radius, 1e-2 * T) if spectral_radius else 1e-2 * T
        ages = np.geomspace(shortest, T / 4, int(3 * np.log10(T / shortest)) + 1)
        parts = [np.array([0.0, T]), ages, T - ages[-9:], _scattered_times(signal)]
        for knot in _abrupt_knots(signal, strengths):
            parts += [knots[knot : knot + 2], knots[knot] + ages[::2]]
        times = np.unique(np.concatenate(parts))
        times = times[times <= T]
        return cls(times, np.maximum(times - knots[signal.piece_of(times)], shortest))


def _scattered_times(signal: PiecewisePolynomial) -> Array:
    """Times spread over [0, T], and the start and one inner time of some of the pieces."""
    spread_count = 48 + 3 * signal.count
    most_pieces = 200
    # An irrational stride cannot fall in step with a periodic signal.
    shares = np.arange(1, most_pieces + spread_count + 1) * GOLDEN % 1
    piece_count = len(signal.widths)
    pieces = (shares[: min(most_pieces, 2 * piece_count)] * piece_count).astype(int)
    starts = signal.knots[pieces]
    inside = starts + signal.widths[pieces] * shares[::-1][: len(pieces)]
    return np.concatenate([signal.T * shares[:spread_count], starts, inside])


def _abrupt_knots(signal: PiecewisePolynomial, strengths: Array) -> list[int]:
    """The knots with the six largest jumps, and those with the six largest kinks."""
    # Smaller jumps and kinks than this are the error of a fit to a smooth function.
    fit_error = 1e-7 * np.abs(signal.coefficients[:, 0]).max(axis=0)
    knots = []
    for changes in signal.jumps_and_kinks():
        sizes = (changes * (changes > fit_error)) @ strengths
        largest = np.argsort(-sizes, kind="stable")[:6]
        knots += [knot for knot in largest if sizes[knot] > 1e-6 * sizes.max()]
    return knots
