"""The times at which to measure the error. Evenly spaced ones hide the layers after a jump."""

from dataclasses import dataclass

import numpy as np

from ..._base.checks import Array
from ..._time.piecewise import PiecewisePolynomial

# Tuned, and held by benchmarks/survey.py.
SPREAD_TIMES = 48
CHECKED_KNOTS = 6
PIECES = 200
PER_DECADE = 3

GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class ErrorGrid:
    times: Array
    ages: Array  # how long after the last knot each time is: the time scale there

    @classmethod
    def of(
        cls, signal: PiecewisePolynomial, strengths: Array, spectral_radius: float
    ) -> "ErrorGrid":
        """`strengths` weighs the components of the signal against each other."""
        T, knots, widths = signal.T, signal.knots, signal.widths
        shortest = min(0.3 / spectral_radius, 1e-2 * T) if spectral_radius else 1e-2 * T
        ages = np.geomspace(shortest, T / 4, int(PER_DECADE * np.log10(T / shortest)) + 1)
        spread = SPREAD_TIMES + 3 * signal.count
        # An irrational stride cannot fall in step with a periodic signal.
        weyl_sequence = np.arange(1, PIECES + spread + 1) * GOLDEN_RATIO % 1
        piece = (weyl_sequence[: min(PIECES, 2 * len(widths))] * len(widths)).astype(int)
        times: list[Array] = [
            np.array([0.0, T]),
            ages,
            T - ages[-3 * PER_DECADE :],
            T * weyl_sequence[:spread],
        ]
        times += [knots[piece], knots[piece] + widths[piece] * weyl_sequence[::-1][: len(piece)]]
        for size in _abruptness(signal):
            weighed = size @ strengths
            for index in np.argsort(-weighed, kind="stable")[:CHECKED_KNOTS]:
                if weighed[index] > 1e-6 * weighed.max():
                    times += [knots[index : index + 2], knots[index] + ages[:: PER_DECADE - 1]]
        checked = np.unique(np.concatenate(times))
        checked = checked[checked <= T]
        return cls(checked, np.maximum(checked - knots[signal.piece_of(checked)], shortest))


def _abruptness(signal: PiecewisePolynomial) -> list[Array]:
    """The jumps and the kinks at the start of each piece, where they are more than rounding."""
    sizes = []
    for part in (signal, signal.derivative()):
        jumps = np.abs(part.jumps())
        sizes.append(jumps * (jumps > 1e-7 * np.abs(part.coefficients[:, 0]).max(axis=0)))
    return sizes
