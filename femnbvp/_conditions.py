"""The conditions in time that stand in for an initial value."""

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._base.checks import EPS, finite_array, positive_number
from ._base.errors import IllPosedError, InputError
from ._coefficients.parse import time_signal
from ._time.functional import Functional
from ._time.piecewise import Interval, PiecewisePolynomial

WEIGHT_ACCURACY = 1e-14


class Samples:
    """Measured `values`, of shape (n,), at scattered `points`, of shape (dim, n)."""

    def __init__(self, points: ArrayLike, values: ArrayLike) -> None:
        self.points = np.atleast_2d(finite_array(points, "points", real=True))
        self.values = finite_array(values, "values")
        if (
            self.points.ndim != 2
            or self.values.shape != self.points.shape[1:]
            or not self.values.size
        ):
            raise InputError(
                f"Samples takes points of shape (dim, n) and values of shape (n,), with n ≥ 1; "
                f"got {self.points.shape} and {self.values.shape}. Transpose points that come one "
                f"to a row."
            )


@dataclass(frozen=True, eq=False)
class TimeCondition:
    """The internal interface of a condition: functional(u) = data."""

    functional: Functional
    data: Any  # a user's value, or None for zero
    name: str  # of the data, for messages
    noise: float | None = None


class Condition(ABC):
    """The base of the conditions: a functional of u over [0, T] equals `_data`."""

    _data: Any = None
    _data_name = "f"
    _noise: float | None = None

    @abstractmethod
    def _functional(self, T: float) -> Functional: ...


class TimeAverage(Condition):
    """(1/T) ∫ u dt = f.

    `noise` is the standard deviation of measured values, in their units; with it, `f` is smoothed
    first. `f` may then be `Samples`.
    """

    _data_name = "the time average"

    def __init__(self, f: Any, *, noise: float | None = None) -> None:
        if isinstance(f, Samples) and noise is None:
            raise InputError(
                "Samples do not fix the average between the points. Give their standard "
                "deviation too: TimeAverage(Samples(points, values), noise=...)."
            )
        self._data = f
        self._noise = None if noise is None else positive_number(noise, "noise")

    def _functional(self, T: float) -> Functional:
        return Functional(T, weight=PiecewisePolynomial.constant(T, [1 / T]))


class TimePeriodic(Condition):
    """u(0) = u(T): the state that repeats when sources and boundary values have the period T."""

    def _functional(self, T: float) -> Functional:
        return Functional(T, np.array([0.0, T]), np.array([1.0, -1.0]), periodic=True)


class InitialValue(Condition):
    """u(0) = u0. Where it differs from a Dirichlet value, the boundary changes suddenly."""

    _data_name = "the initial value"

    def __init__(self, u0: Any) -> None:
        self._data = u0

    def _functional(self, T: float) -> Functional:
        return Functional(T, np.zeros(1), np.ones(1))


class NonlocalCondition(Condition):
    """Σ at[tᵢ] · u(tᵢ) + ∫ weight(t) u dt = f, over [0, T].

    `at` maps times to factors. `weight` is a number or a function of t alone.
    """

    _data_name = "f of the condition"

    def __init__(
        self, f: Any, *, at: Mapping[float, complex] | None = None, weight: Any = None
    ) -> None:
        if at is not None and not isinstance(at, Mapping):
            raise InputError(f"at must be a dict {{time: factor}}; got {reprlib.repr(at)}.")
        if not at and weight is None:
            raise InputError("NonlocalCondition needs at={time: factor}, weight=..., or both.")
        self._data, self._weight = f, weight
        self._times = finite_array(list(at or {}), "the times in at", real=True)
        self._factors = finite_array(list((at or {}).values()), "the factors in at")
        if self._times.ndim != 1 or self._factors.ndim != 1:
            raise InputError(f"at must map each time to one number; got {reprlib.repr(at)}.")

    def _functional(self, T: float) -> Functional:
        times, factors = self._times[self._factors != 0], self._factors[self._factors != 0]
        outside = (times < 0) | (times > T * (1 + 8 * EPS))
        if outside.any():
            raise InputError(
                f"at holds the time {times[outside][0]:g}, outside [0, T] = [0, {T:g}]. Change "
                f"that time, or raise T."
            )
        weight = None
        if self._weight is not None:
            weight = time_signal(self._weight, Interval(T, WEIGHT_ACCURACY), "weight")
            weight = weight if weight.coefficients.any() else None
        if weight is None and not len(times):
            raise IllPosedError(
                "The problem has no unique solution: all weights of the condition are zero. Give "
                "at or weight a value that is not."
            )
        return Functional(T, np.minimum(times, T), factors, weight)


def condition_of(condition: object, T: Any) -> TimeCondition:
    """The internal interface of a user's condition on [0, T]."""
    if not isinstance(condition, Condition):
        raise InputError(
            "condition must be TimeAverage(f), TimePeriodic(), InitialValue(u0) or "
            f"NonlocalCondition(f, ...); got {reprlib.repr(condition)}."
        )
    if isinstance(condition._data, Samples) and condition._noise is None:
        raise InputError(
            "Samples can only be a time average: TimeAverage(Samples(...), noise=...)."
        )
    functional = condition._functional(positive_number(T, "T"))
    return TimeCondition(functional, condition._data, condition._data_name, condition._noise)
