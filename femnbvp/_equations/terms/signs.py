"""The extremes of values that vary, and refusals of those with the wrong sign."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError, StateRefused
from ..._coefficients.loads import SeparableTerm
from ..._time.clock import shown_time
from ..._time.piecewise import Interval, PiecewisePolynomial

# A sum of several products is searched at the extremes of each, and at so many other points.
OTHER_POINTS = 64


class Sign(Enum):
    """What a coefficient must do, in the words of a message."""

    POSITIVE = "stay positive"
    NOT_NEGATIVE = "not be negative"


class Extremes(NamedTuple):
    """Real `values` (times, points), among which are the least and the greatest of a value."""

    times: Array
    points: Array
    values: Array

    @classmethod
    def of(cls, value: Sequence[SeparableTerm], T: float) -> Extremes:
        signals = [term.signal or PiecewisePolynomial.constant(T) for term in value]
        signal = PiecewisePolynomial.stack(T, signals)
        vectors = np.vstack([term.vectors for term in value])
        shares = np.linspace(0, 1 - 1e-9, 2 if signal.degree < 2 else 33)
        times = (signal.knots[:-1, None] + signal.widths[:, None] * shares).ravel()
        points = np.concatenate([vectors.real.argmin(axis=1), vectors.real.argmax(axis=1)])
        if len(vectors) > 1:
            others = np.linspace(0, vectors.shape[1] - 1, OTHER_POINTS).astype(int)
            points = np.append(points, others)
        return cls(times, points, (signal(times) @ vectors[:, points]).real)

    def describe(self, flat_index: int, place: Callable[[int], str]) -> str:
        """When and where one of the values is taken."""
        row, column = np.unravel_index(flat_index, self.values.shape)
        return f"at t = {shown_time(self.times[row])} and {place(int(self.points[column]))}"


def rounding_of_fits(interval: Interval) -> float:
    """The part of a value's size by which its fit in time may stray below zero."""
    return 100 * interval.accuracy


def require_sign(
    value: Sequence[SeparableTerm],
    sign: Sign,
    name: str,
    interval: Interval,
    place: Callable[[int], str],
) -> None:
    """Refuse a value of x and t that has the wrong sign somewhere."""
    if not value:
        if sign is Sign.POSITIVE:
            raise InputError(f"{name} must be positive; got 0 at {place(0)}.")
        return
    extremes = Extremes.of(value, interval.T)
    values = extremes.values
    if sign is Sign.POSITIVE:
        bad = values <= 0
    else:
        bad = values < -rounding_of_fits(interval) * np.abs(values).max(axis=0)
    if bad.any():
        worst = int(np.where(bad, values, np.inf).argmin())
        raise InputError(
            f"{name} must {sign.value}, but is {values.flat[worst]:.3g} "
            f"{extremes.describe(worst, place)}. Check its sign over all of [0, T]."
        )


def require_sign_at_states(
    values: Array, times: Array, u: Array, sign: Sign, name: str, place: Callable[[int], str]
) -> None:
    """Refuse the states (points, times) at which a law has the wrong sign."""
    least = values.min()
    if least > 0 or (sign is Sign.NOT_NEGATIVE and least >= -1e-12 * values.max()):
        return
    point, column = np.unravel_index(values.argmin(), values.shape)
    raise StateRefused(
        f"{name} must {sign.value}, but is {least:.3g}{when(times[column])} and "
        f"{place(int(point))}, where u = {u[point, column]:.6g}. Check its formula at such values, "
        "or bound it with np.maximum."
    )


def when(time: float) -> str:
    """A steady state has no time, and says so with NaN."""
    return " in the search for a steady state" if np.isnan(time) else f" at t = {shown_time(time)}"
