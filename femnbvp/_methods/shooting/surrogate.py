"""A short stand-in for a long record, on which the early work is done."""

import numpy as np

from ..._base.checks import Array
from ..._time.piecewise import PiecewisePolynomial
from .system import VaryingSystem

# All tuned (the hourly year of benchmarks/varying.py).
MANY_PIECES = 300
GROUPS = 48
WINDOWS, WINDOW_PIECES = 4, 12


def surrogate(system: VaryingSystem, kept: Array | None = None) -> VaryingSystem | None:
    """The system with its signal averaged over long steps, but for a few windows of short ones.

    The long steps excite the slow modes as the record does, and the windows the fast ones. The
    `kept` knots stay. A short record needs no stand-in, and gets None.
    """
    pieces = len(system.signal.widths)
    if pieces <= MANY_PIECES:
        return None
    windows = np.arange(WINDOWS)[:, None] * (pieces // WINDOWS) + np.arange(WINDOW_PIECES)
    return system.under(_averaged(system.signal, kept, windows.ravel()))


def smoothed(system: VaryingSystem, kept: Array) -> VaryingSystem | None:
    """The same without windows or jumps, which would only cost steps on the way to a start."""
    if len(system.signal.widths) <= 2 * GROUPS:
        return None
    steps = _averaged(system.signal, kept, np.zeros(0, int))
    levels, widths = steps.coefficients[:, 0], steps.widths[:, None]
    # These values at the knots keep the integral of each component.
    inner = levels[:-1] + np.diff(levels, axis=0) * widths[1:] / (widths[1:] + widths[:-1])
    values = np.vstack([levels[0], inner, levels[-1]])
    lines = np.stack([values[:-1], np.diff(values, axis=0)], axis=1)
    return system.under(PiecewisePolynomial(steps.knots, lines))


def piece_means(signal: PiecewisePolynomial) -> Array:
    return np.asarray((1 / np.arange(1, signal.degree + 2)) @ signal.coefficients)


def _averaged(signal: PiecewisePolynomial, kept: Array | None, more: Array) -> PiecewisePolynomial:
    knots = signal.knots
    marks = [*np.linspace(0, signal.T, GROUPS + 1), *(() if kept is None else kept)]
    ends = np.union1d(np.searchsorted(knots, marks), more)
    means = piece_means(signal)
    # Differences from the first piece, so that a constant component stays exactly that.
    sums = np.add.reduceat((means - means[0]) * signal.widths[:, None], ends[:-1])
    levels = means[0] + sums / np.diff(knots[ends])[:, None]
    return PiecewisePolynomial(knots[ends], levels[:, None])
