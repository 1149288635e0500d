"""Readings of a solution, as users give them."""

import datetime
import reprlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array, finite_array
from .._base.errors import InputError
from .clock import Clock, running_clock
from .piecewise import TIME_ROUNDING
from .stamps import DATES, DURATIONS, as_date


class Samples:
    """Readings of u at scattered points, each at a time or averaged over a window of time.

    Parameters
    ----------
    points : array_like, shape (dim, n)
        Where each reading was taken. One point serves for all readings.
    values : array_like, shape (n,)
        The readings.
    times : array_like, shape (n,), optional
        Reading i is u at ``times[i]``. One time serves for all. If T has dates, so may `times` and
        `windows`.
    windows : array_like, shape (n, 2), optional
        Reading i is the average of u over ``windows[i] = (start, end)``. One pair serves for all,
        and a window of no length is an instant. Without `times` or `windows`, every reading is an
        average over [0, T], or a value of the steady state.
    component : int or array_like of int, shape (n,), optional
        Which component of u each reading is of, counted from 0, if the space has several.

    Raises
    ------
    InputError
        If the shapes do not agree, a number is not finite, or a window ends before it starts.

    Examples
    --------
    Two samplers, of which the second was exposed for the second half of the time only:

    >>> doses = Samples([[0.2, 0.7], [0.5, 0.5]], [3.1, 4.6], windows=[(0, 10), (5, 10)])

    One thermocouple at x = 1, read three times:

    >>> Samples([1.0], [20.0, 20.4, 21.3], times=[0, 5, 10]).points
    array([[1., 1., 1.]])
    """

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        *,
        times: ArrayLike | None = None,
        windows: ArrayLike | None = None,
        component: ArrayLike | None = None,
    ) -> None:
        self.points = np.atleast_2d(finite_array(points, "points", real=True))
        self.values = finite_array(values, "values")
        count = self.values.size
        timed = times is not None or windows is not None
        if timed and self.points.ndim == 2 and self.points.shape[1] == 1:
            self.points = self.points.repeat(count, axis=1)
        if self.points.ndim != 2 or self.values.shape != self.points.shape[1:] or not count:
            raise InputError(
                f"Samples takes points of shape (dim, n) and values of shape (n,), with n ≥ 1; "
                f"got {self.points.shape} and {self.values.shape}. Transpose points that come one "
                f"to a row."
            )
        self._name = "windows" if times is None else "times"
        self._date = _first_date(windows if times is None else times)
        self._windows = _windows(times, windows, count, self._date) if timed else None
        self._components = None if component is None else np.asarray(component)
        given = self._components
        if given is not None and (
            given.dtype.kind not in "iu" or given.shape not in ((), (count,))
        ):
            raise InputError(
                f"component must be one whole number, or one for each of the {count} readings; got "
                f"{reprlib.repr(component)}."
            )

    def __repr__(self) -> str:
        return f"<Samples: {len(self.values):,} readings>"


def _first_date(times: Any) -> datetime.datetime | None:
    first = _first_entry(times)
    return as_date(first) if isinstance(first, DATES | str) else None


def _first_entry(times: Any) -> Any:
    try:
        return next(np.asarray(times).flat, None)
    except ValueError:  # The check of the numbers reports an irregular shape.
        return None


def _windows(times: Any, windows: Any, count: int, date: datetime.datetime | None) -> Array:
    """The checked (start, end) of each of `count` readings. Dates become seconds since `date`."""
    if times is not None and windows is not None:
        raise InputError(
            "Samples takes times or windows, not both. For readings of both kinds, give windows, "
            "with (t, t) for an instant."
        )
    name = "windows" if times is None else "times"
    argument = windows if times is None else times
    shape_of_one = (2,) if times is None else ()
    first = _first_entry(argument)
    if isinstance(first, DURATIONS):
        raise InputError(
            f"{name} must be dates, or plain numbers in the units of T; got the duration {first}. "
            "For seconds, divide by np.timedelta64(1, 's')."
        )
    given = Clock(date=date).numbers(argument, name)
    if given.shape not in (shape_of_one, (count, *shape_of_one)):
        raise InputError(
            f"{name} must have the shape {(count, *shape_of_one)}, with "
            f"{'a (start, end)' if shape_of_one else 'a time'} for each reading; got {given.shape}."
        )
    pairs = np.broadcast_to(given if shape_of_one else given[..., None], (count, 2))
    backward = pairs[:, 1] < pairs[:, 0]
    if backward.any():
        i = backward.argmax()
        raise InputError(
            f"windows[{i}] = ({pairs[i, 0]:g}, {pairs[i, 1]:g}) ends before it starts. Give each "
            "as (start, end)."
        )
    return pairs


def is_timed(samples: Samples) -> bool:
    return samples._windows is not None


def components_of(samples: Samples, count: int) -> Array:
    """The component of each reading, in a space that has `count`."""
    given = samples._components
    if count > 1 if given is None else not ((given >= 0) & (given < count)).all():
        raise InputError(
            f"The space has {count} components, so infer needs Samples(..., component=...) with "
            f"numbers from 0 to {count - 1}; got {given if given is None else np.unique(given)}."
        )
    return np.broadcast_to(0 if given is None else given, samples.values.shape)


def windows_of(samples: Samples, T: float | None) -> Array:
    """The (start, end) of each reading, since the start. T is None for the steady state."""
    windows = samples._windows
    name = samples._name
    if windows is None:
        return np.tile([0.0, T or 0.0], (len(samples.values), 1))
    if T is None:
        raise InputError(
            f"The Samples have {name}, but the steady state has no time. Leave them out, or give "
            "a condition such as InitialValue(u0), and T."
        )
    clock = running_clock()
    if samples._date and not clock.date:
        raise InputError(
            f"The {name} of the Samples are dates, but T has none. Give T=(start, end) as dates, "
            f"or the {name} as plain numbers in the units of T."
        )
    given = windows - clock.lead_over(samples._date)
    windows = clock.elapsed(given)
    outside = (np.abs(windows / T - 0.5) > 0.5 + TIME_ROUNDING).any(axis=1)
    if outside.any():
        i = outside.argmax()
        start, end = given[i]
        shown = f"{start:g}" if name == "times" else f"({start:g}, {end:g})"
        raise InputError(
            f"{name}[{i}] = {shown} is outside {clock.span(T)}. Count times from 0 in the "
            "units of T, and raise T to the last of them, or give T=(start, end)."
        )
    windows = windows.clip(0, T)
    # A window that is no longer than the rounding of its ends is an instant.
    return np.where(np.diff(windows) > TIME_ROUNDING * T, windows, windows[:, :1])
