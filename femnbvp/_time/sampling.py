"""Calls to a user's function of time: checked, counted, and spread without a pattern."""

import math
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.checks import EPS, Array, finite_array
from .._base.errors import InputError
from .._base.wrapped import has_units
from .clock import shown_time
from .piecewise import Interval

# Multiples of this number spread most evenly (Knuth, The Art of Computer Programming 3, 6.4).
GOLDEN = (math.sqrt(5) - 1) / 2


class UnresolvedError(Exception):
    """Fitting cannot succeed within its limits. The argument completes 'The function ...'."""


class Sampler:
    """A function from times to a result for each, and what is known of its size and noise."""

    def __init__(
        self, g: Callable[[Array], Any], interval: Interval, name: str, most_calls: int
    ) -> None:
        self._function = g
        self.name = name
        self.T = interval.T
        self.accuracy = interval.accuracy
        self.most_calls = most_calls
        self.calls = 0
        self.largest = 0.0  # the largest magnitude so far
        self.peak_time = 0.0  # the time of that magnitude
        self.noise = 0.0
        self.size: int | None = None  # the number of values at each time

    @property
    def rounding(self) -> float:
        """Differences in value up to this size mean nothing."""
        return max(8 * EPS * self.largest, self.noise, float(np.finfo(float).tiny))

    @property
    def tolerance(self) -> float:
        """Half the accuracy, since an error is seen only where it is sampled."""
        return max(self.accuracy * self.largest / 2, self.rounding)

    def __call__(self, times: Array) -> Array:
        """The values, of shape (len(times), size)."""
        self.calls += len(times)
        if self.calls > self.most_calls:
            raise UnresolvedError(f"changes too often to follow with {self.most_calls:,} samples")
        results = self._function(times)
        values = self._as_plain_array(results, len(times))
        if values is None:
            values = np.array([self._checked(*pair) for pair in zip(times, results, strict=True)])
        values = values.astype(complex if values.dtype.kind == "c" else float, copy=False)
        self.size = values.shape[1]
        magnitudes = np.abs(values)
        if magnitudes.max() > self.largest:
            self.largest = float(magnitudes.max())
            self.peak_time = float(times[magnitudes.argmax() // self.size])
        return values

    def _as_plain_array(self, results: Any, count: int) -> Array | None:
        """All results at once, or None if they need to be converted and checked one by one."""
        try:
            kinds = set(map(type, results)) if isinstance(results, list) else {type(results)}
            if has_units(results[0]) or any(issubclass(k, np.ma.MaskedArray) for k in kinds):
                return None
            values = np.array(results).reshape(count, self.size or -1)
        except (TypeError, ValueError):
            return None
        return values if values.dtype.kind in "fc" and np.isfinite(values).all() else None

    def _checked(self, t: float, result: Any) -> Array:
        values = checked_sample(result, t, self.name, self.size)
        self.size = len(values)
        return values


def checked_sample(result: Any, t: float, name: str, size: int | None) -> Array:
    """What a function returned at time t, as a flat array of `size` finite numbers."""
    try:
        values = finite_array(result, name).ravel()
    except InputError as error:
        raise InputError(f"At t = {shown_time(t, 12)}, {error}") from None
    if size is not None and len(values) != size:
        raise InputError(
            f"{name} must return the same number of values at all times, but gave {size} at first "
            f"and {len(values)} at t = {shown_time(t, 12)}: {reprlib.repr(result)}."
        )
    return values


def one_by_one(g: Callable[[float], Any]) -> Callable[[Array], list[Any]]:
    """A function of one time as a function of many."""
    return lambda times: [_kept(g(t)) for t in times.tolist()]


def _kept(result: Any) -> Any:
    """The result in a form that a later call cannot overwrite."""
    if isinstance(result, int):
        return float(result)
    return result.copy() if isinstance(result, np.ndarray | list) else result


def weyl_sequence(start: int, stop: int) -> Array:
    """Part of a sequence in (0, 1) whose first n points leave no gap of 2/n, and have no period."""
    return (np.arange(start, stop) + 0.5) * GOLDEN % 1
