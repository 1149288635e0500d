"""Values that repeat with another period than the T of a periodic problem.

A ramp or a pulse may well be one period of a sawtooth or a train. So only what goes on oscillating
long after T, with a steady range, is taken to have a period of its own.
"""

from collections.abc import Callable

import numpy as np

from .._base.checks import Array
from .._base.errors import held_doubts, warn
from .piecewise import PiecewisePolynomial
from .sampling import weyl_sequence

# Values count as equal within this part of the swing, so that a year of 365 days passes for one of
# 365.25. tests/time/test_periods.py has that case.
MISMATCH = 0.02


def warn_of_other_period(
    function: Callable[[Array], Array], signal: PiecewisePolynomial, name: str
) -> None:
    """`function` gives the values (times, count) of which the signal is a fit on [0, T]."""
    if signal.steady or _closes(signal):
        return
    T = signal.T
    try:
        with np.errstate(all="ignore"), held_doubts():
            mismatched = _oscillates_otherwise(function, T)
    except Exception:  # The user's function need not be defined after T.
        return
    if mismatched:
        warn(
            f"{name} goes on oscillating after t = T = {T:g}, but does not have the period T. The "
            "periodic state is that for its part on [0, T], repeated. Check that T is its period, "
            f"in the same unit of time; if that part is meant, write t % {T:g} for t."
        )


def warn_unless_repeats(cycle: PiecewisePolynomial, T: float, name: str, kind: str) -> None:
    """Warn if a value that has the period `cycle.T` does not also have the period T."""
    times = cycle.T * weyl_sequence(0, 1024)
    values = cycle(times)
    change = np.abs(cycle((times + T) % cycle.T) - values).mean()
    swing = np.abs(values - values.mean()).mean()
    # A history that stands still has a swing from the error of its solve.
    if change > MISMATCH * swing + 1e-6 * np.abs(values).max():
        warn(
            f"{name} is a {kind} with the period {cycle.T:g}, and does not have the period "
            f"T = {T:g}. The periodic state is that for its part on [0, T], repeated. Make T a "
            "whole multiple of its period."
        )


def _closes(signal: PiecewisePolynomial) -> bool:
    """Whether the ends meet smoothly, or as those of a rectified wave do."""
    values = signal(np.linspace(0, signal.T, 65))
    changes = values - values[0]
    swing = np.abs(changes).max()
    if np.abs(changes[-1]).max() > MISMATCH * swing:
        return False
    liveliest = changes.real[:, np.abs(changes).max(axis=0).argmax()]
    is_one_arch = min(liveliest.max(), -liveliest.min()) <= MISMATCH * swing
    first_slope, last_slope = signal.derivatives(np.array([0, signal.T])) * signal.T
    return bool(is_one_arch or np.abs(last_slope - first_slope).max() <= 10 * MISMATCH * swing)


def _oscillates_otherwise(function: Callable[[Array], Array], T: float) -> bool:
    """Whether the function keeps its range long after T, and yet differs from itself T later."""
    scattered = weyl_sequence(0, 24)
    later_half = (1 + np.sqrt(scattered)) / 2
    earlier = function(T * scattered)
    swing = _spread(earlier)
    # The windows grow to 1e10 T, which holds a period in seconds when T was given in years.
    for number, window in enumerate(10.0 ** np.arange(1, 11, 1.5)):
        values = function(T * window * later_half)
        shifted = function(T * (window * later_half + 1))
        differs = np.abs(shifted - values).mean(axis=0).max() > MISMATCH * swing
        if not differs:  # This is also the case where the values are NaN.
            return False
        spread = _spread(values)
        drift = np.abs(values.mean(axis=0) - earlier.mean(axis=0)).max()
        keeps_range = drift < spread and _spread(earlier) / 2 < spread < 2 * _spread(earlier)
        if number > 0 and keeps_range:
            return True
        earlier = values
    return False


def _spread(values: Array) -> float:
    return float(np.abs(values - values.mean(axis=0)).max())
