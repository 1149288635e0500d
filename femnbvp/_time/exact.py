"""Values of t that know their own piecewise-polynomial form, and need no fit."""

from abc import ABC, abstractmethod

import numpy as np

from .._base.errors import InputError
from .piecewise import Interval, PiecewisePolynomial

# Tuned: times summed step by step, or printed with ten digits, miss their mark by this much.
TIME_ROUNDING = 1e-9


class PiecewiseValue(ABC):
    """The base of `TimeSeries` and `History`. It is accepted wherever a value of t is."""

    @abstractmethod
    def _signal(self, interval: Interval, name: str) -> PiecewisePolynomial:
        """The value on [0, T], with one component. `name` is for messages."""


def signal_of(value: PiecewiseValue, interval: Interval, name: str) -> PiecewisePolynomial:
    return value._signal(interval, name)


def on_interval(
    signal: PiecewisePolynomial, interval: Interval, name: str, *, repeats: bool = False
) -> PiecewisePolynomial:
    """A signal on [0, signal.T], cut to the interval. One that `repeats` is continued first."""
    T, knots, coefficients = interval.T, signal.knots, signal.coefficients
    copies = int(np.ceil(T / signal.T * (1 - TIME_ROUNDING)))
    if copies > 1:
        if not repeats:
            raise InputError(
                f"{name} must cover [0, T] = [0, {T:.12g}], but ends at t = {signal.T:.12g}. "
                "Solve for it over a longer time, or shorten T."
            )
        starts = signal.T * np.arange(copies)[:, None] + knots[:-1]
        knots = np.append(starts.ravel(), copies * signal.T)
        coefficients = np.tile(coefficients, (copies, 1, 1))
    # A knot that misses T by rounding would leave a sliver of a piece there.
    count = int(np.searchsorted(knots, T * (1 - TIME_ROUNDING)))
    share = (T - knots[count - 1]) / (knots[count] - knots[count - 1])
    coefficients = coefficients[:count].copy()
    coefficients[-1] *= share ** np.arange(signal.degree + 1)[:, None]
    return PiecewisePolynomial(np.append(knots[:count], T), coefficients)
