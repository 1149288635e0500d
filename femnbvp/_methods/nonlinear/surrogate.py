"""A short stand-in for a long record, on which the early work is done."""

import numpy as np

from ..._base.checks import Array
from ..._time.piecewise import PiecewisePolynomial
from .system import VaryingSystem

# All tuned (the hourly year of benchmarks/nonlinear.py).
MANY_PIECES = 300
GROUPS = 48
WINDOWS, WINDOW_PIECES = 4, 12


def surrogate(system: VaryingSystem, kept: Array | None = None) -> VaryingSystem | None:
    """The system with its signal averaged over long steps, but for a few windows of short ones.

    The long steps excite the slow modes as the record does, and the windows the fast ones. The
    `kept` knots stay. A short record needs no stand-in, and gets None.
    """
    signal = system.signal
    knots, pieces = signal.knots, len(signal.widths)
    if pieces <= MANY_PIECES:
        return None
    even = np.searchsorted(knots, np.linspace(0, signal.T, GROUPS + 1)[1:-1])
    windows = np.arange(WINDOWS)[:, None] * (pieces // WINDOWS) + np.arange(WINDOW_PIECES)
    marks = np.searchsorted(knots, [signal.T] if kept is None else [*kept, signal.T])
    ends = np.unique(np.concatenate([even, windows.ravel(), marks]))
    means = np.einsum("ikj,k->ij", signal.coefficients, 1 / np.arange(1, signal.degree + 2))
    # Differences from the first piece, so that a constant component stays exactly that.
    sums = np.add.reduceat((means - means[0]) * signal.widths[:, None], ends[:-1])
    levels = means[0] + sums / np.diff(knots[ends])[:, None]
    return system.under(PiecewisePolynomial(knots[ends], levels[:, None]))
