"""Values that repeat with another period than the T of a periodic problem.

A ramp or a pulse may well be one period of a sawtooth or a train. So only what goes on oscillating
long after T, with a steady range, is taken to have a period of its own.
"""

import warnings
from collections.abc import Callable

import numpy as np

from .._base.checks import Array
from .._base.errors import warn
from .piecewise import PiecewisePolynomial
from .sampling import weyl_sequence

# All tuned; tests/time/test_periods.py holds them.
MISMATCH = 0.02  # of the swing: a year of 365 days passes for one of 365.25
WINDOWS = 10.0 ** np.arange(1, 11, 1.5)  # times T, up to a year in seconds against one in years
PLACES = (1 + np.sqrt(weyl_sequence(0, 24))) / 2  # in a window


def warn_of_other_period(
    function: Callable[[Array], Array], signal: PiecewisePolynomial, name: str
) -> None:
    """`function` gives the values (times, count) of which the signal is a fit on [0, T]."""
    if signal.steady or _closes(signal):
        return
    T = signal.T
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            mismatched = _oscillates_otherwise(function, T)
    except Exception:  # it need not be defined after T
        return
    if mismatched:
        warn(
            f"{name} goes on oscillating after t = T = {T:g}, but does not have the period T. The "
            "periodic state is that for its part on [0, T], repeated. Check that T is its period, "
            f"in the same unit of time; if that part is meant, write t % {T:g} for t."
        )


def _closes(signal: PiecewisePolynomial) -> bool:
    """Whether the ends meet smoothly, or as those of a rectified wave do."""
    values = signal(np.linspace(0, signal.T, 65))
    swing, rise = np.abs(values - values[0]).max(), np.abs(values[-1] - values[0]).max()
    if rise > MISMATCH * swing:
        return False
    slopes = signal.derivative()(np.array([0, signal.T])) * signal.T
    arch = (values - values[0]).real[:, np.abs(values - values[0]).max(axis=0).argmax()]
    one_sided = min(arch.max(), -arch.min()) <= MISMATCH * swing
    return bool(one_sided or np.abs(slopes[1] - slopes[0]).max() <= 10 * MISMATCH * swing)


def _oscillates_otherwise(function: Callable[[Array], Array], T: float) -> bool:
    def spread(values: Array) -> float:
        return float(np.abs(values - values.mean(axis=0)).max())

    before = function(T * weyl_sequence(0, 24))
    swing = spread(before)
    for window in WINDOWS:
        values = function(T * window * PLACES)
        if (
            not np.abs(function(T * (window * PLACES + 1)) - values).mean(axis=0).max()
            > MISMATCH * swing
        ):
            return False
        size, drift = spread(values), np.abs(values.mean(axis=0) - before.mean(axis=0)).max()
        if window > WINDOWS[0] and drift < size < 2 * spread(before) < 4 * size:
            return True
        before = values
    return False
