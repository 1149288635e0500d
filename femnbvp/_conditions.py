"""The conditions in time that stand in for an initial value."""

from __future__ import annotations

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._base.checks import EPS, finite_array, positive_number
from ._base.declaration import Declaration, refresh
from ._base.errors import IllPosedError, InputError
from ._coefficients.parse import time_signal
from ._time.clock import running_clock
from ._time.functional import Functional
from ._time.piecewise import Interval, PiecewisePolynomial
from ._time.samples import Samples, is_timed
from ._types import TimeValue, Value


@dataclass(frozen=True, eq=False)
class TimeCondition:
    """The internal interface of a condition: functional(u) = data."""

    functional: Functional
    data: Any  # a user's value, or None for zero
    name: str  # of the data, for messages
    noise: float | None = None
    mean: float | None = None  # the level of a periodic state, where that is free


class Condition(Declaration, ABC):
    """The base of the conditions: a functional of u over [0, T] equals `_data`."""

    _data: Any = None
    _data_name = "f"
    _noise: float | None = None
    _mean: float | None = None

    @abstractmethod
    def _functional(self, T: float) -> Functional: ...


class TimeAverage(Condition):
    """The condition (1/T) ∫ u dt = f, over [0, T].

    Parameters
    ----------
    f : value or Samples
        The average: a number, SymPy expression, callable, dict of subdomains, `Function` or array
        of dofs. With `noise`, it may be `Samples` without times or windows.
    noise : float, optional
        The standard deviation of measured values, in their units. The solution then fits them
        only that closely, and has a standard deviation, ``u.std(t)``.

    Raises
    ------
    InputError
        If `Samples` come without `noise`, or with times or windows, which `infer` takes.

    Examples
    --------
    >>> u = solve(MatrixEquation([[-1.0]]), TimeAverage([1.0]), T=1)
    >>> u(0).round(4)  # 1 / (1 - exp(-1))
    array([1.582])
    """

    _data_name = "the time average"

    def __init__(self, f: Value | Samples, *, noise: float | None = None) -> None:
        if isinstance(f, Samples) and noise is None:
            raise InputError(
                "Samples do not fix the average between the points. Give their standard "
                "deviation too: TimeAverage(Samples(points, values), noise=...)."
            )
        if isinstance(f, Samples) and is_timed(f):
            raise InputError(
                "TimeAverage takes averages over all of [0, T]. For Samples with times or windows, "
                'use infer(equation, InitialValue(Unknown("x")), samples, T, noise=...).'
            )
        self._data = f
        self._noise = None if noise is None else positive_number(noise, "noise")

    def _functional(self, T: float) -> Functional:
        return Functional(T, weight=PiecewisePolynomial.constant(T, [1 / T]))


class TimePeriodic(Condition):
    """The condition u(0) = u(T).

    It gives the state that repeats when sources and boundary values have the period T.

    Parameters
    ----------
    mean : float, optional
        The average of a scalar u over the body and the period, or that of all entries for a
        `MatrixEquation`. It fixes a level that the equation leaves free, as in an insulated body.

    Raises
    ------
    IllPosedError
        In a solve with `mean`, if the level is not free, or the inflow does not balance.

    Examples
    --------
    >>> forced = MatrixEquation([[-1.0]], source=[([1.0], lambda t: np.cos(t))])
    >>> solve(forced, TimePeriodic(), T=2 * np.pi)(0).round(4)  # (cos t + sin t) / 2
    array([0.5])
    >>> insulated = MatrixEquation([[0.0]], source=[([1.0], lambda t: np.cos(t))])
    >>> solve(insulated, TimePeriodic(mean=20), T=2 * np.pi)(np.pi / 2).round(4)  # 20 + sin t
    array([21.])
    """

    def __init__(self, *, mean: float | None = None) -> None:
        if mean is not None:
            level = finite_array(mean, "mean", real=True)
            if level.ndim:
                raise InputError(f"mean must be one number; got {reprlib.repr(mean)}.")
            self._mean = float(level)

    def _functional(self, T: float) -> Functional:
        return Functional(T, np.array([0.0, T]), np.array([1.0, -1.0]), periodic=True)


class InitialValue(Condition):
    """The condition u(0) = u0.

    Parameters
    ----------
    u0 : value or Unknown
        The state at the start: a number, SymPy expression, callable, dict of subdomains, `Function`
        or array of dofs. Where it differs from a Dirichlet value, the boundary changes suddenly.

    Examples
    --------
    >>> u = solve(MatrixEquation([[-1.0]]), InitialValue([1.0]), T=1)
    >>> u(1).round(4)
    array([0.3679])
    """

    _data_name = "the initial value"

    def __init__(self, u0: Value) -> None:
        self._data = u0

    def _functional(self, T: float) -> Functional:
        return Functional(T, np.zeros(1), np.ones(1))


class NonlocalCondition(Condition):
    """The condition Σ at[tᵢ] · u(tᵢ) + ∫ weight(t) u dt = f, over [0, T].

    Parameters
    ----------
    f : value
        A number, SymPy expression, callable, dict of subdomains, `Function` or array of dofs.
    at : dict, optional
        The factor of u at each of some times in [0, T].
    weight : value of t, optional
        A number, SymPy expression, callable or `TimeSeries`.

    Raises
    ------
    InputError
        If neither `at` nor `weight` is given, or `at` does not map times to numbers.

    Examples
    --------
    >>> both_ends = NonlocalCondition([1.0], at={0: 1, 1: 1})
    >>> solve(MatrixEquation([[-1.0]]), both_ends, T=1)(0).round(4)  # 1 / (1 + exp(-1))
    array([0.7311])
    """

    _data_name = "f of the condition"

    def __init__(
        self,
        f: Value,
        *,
        at: Mapping[float, complex] | None = None,
        weight: TimeValue | None = None,
    ) -> None:
        if at is not None and not isinstance(at, Mapping):
            raise InputError(f"at must be a dict {{time: factor}}; got {reprlib.repr(at)}.")
        if not at and weight is None:
            raise InputError("NonlocalCondition needs at={time: factor}, weight=..., or both.")
        self._data = f
        self._weight = weight
        self._times = finite_array(list(at or {}), "the times in at", real=True)
        self._factors = finite_array(list((at or {}).values()), "the factors in at")
        if self._times.ndim != 1 or self._factors.ndim != 1:
            raise InputError(f"at must map each time to one number; got {reprlib.repr(at)}.")

    def _functional(self, T: float) -> Functional:
        used = self._factors != 0
        clock = running_clock()
        times = clock.elapsed(self._times[used])
        factors = self._factors[used]
        rounding = 8 * EPS * abs(clock.start)
        outside = (times < -rounding) | (times > T * (1 + 8 * EPS) + rounding)
        if outside.any():
            raise InputError(
                f"at holds the time {clock.shown(times[outside][0])}, outside {clock.span(T)}. "
                "Change that time, or raise T."
            )
        weight = None
        if self._weight is not None:
            # The weight is fitted to some fifty roundings, whatever the tolerance of the solve.
            weight = time_signal(self._weight, Interval(T, 1e-14), "weight")
            weight = weight if weight.coefficients.any() else None
        if weight is None and not len(times):
            raise IllPosedError(
                "The problem has no unique solution: all weights of the condition are zero. Give "
                "at or weight a value that is not."
            )
        return Functional(T, np.where(times > rounding, times, 0.0).clip(max=T), factors, weight)


def condition_of(condition: object, T: Any) -> TimeCondition:
    """The internal interface of a user's condition on [0, T]."""
    if not isinstance(condition, Condition):
        raise InputError(
            "condition must be TimeAverage(f), TimePeriodic(), InitialValue(u0) or "
            f"NonlocalCondition(f, ...); got {reprlib.repr(condition)}."
        )
    refresh(condition)
    if isinstance(condition._data, Samples) and condition._noise is None:
        raise InputError(
            "Samples can only be a time average: TimeAverage(Samples(...), noise=...). For other "
            "conditions, pass them to infer."
        )
    functional = condition._functional(positive_number(T, "T"))
    return TimeCondition(
        functional, condition._data, condition._data_name, condition._noise, condition._mean
    )
