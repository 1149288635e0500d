"""The user's clock, against the time that has elapsed in a solve.

All methods work on [0, T]. While a solve runs, its clock turns their times into the t at which
values are read and that messages show. A result keeps the clock, and turns the user's t back.
"""

from __future__ import annotations

import datetime
import functools
import inspect
import math
import reprlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .._base.checks import Array, finite_array
from .._base.errors import InputError
from .stamps import DATES, as_date, seconds_between

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Clock:
    """t runs from `start` to `end`. With a `date`, it is the seconds since that."""

    start: float = 0.0
    end: float = math.inf
    date: datetime.datetime | None = None
    # The first dates of the records that have been placed by the `date`.
    placed: set[datetime.datetime] = field(default_factory=set, compare=False)

    def elapsed(self, t: Any) -> Any:
        """The times since the start."""
        return np.subtract(t, self.start)

    def reading(self, elapsed: Any) -> Any:
        """The t at some elapsed times. Rounding never carries a time forward across a jump."""
        if not self.start or elapsed is None:
            return elapsed
        t = self.start + elapsed
        t = np.where(t - self.start > elapsed, np.nextafter(t, -np.inf), t)
        t = np.where(elapsed == self.end - self.start, self.end, t)
        return t if t.ndim else float(t)

    def numbers(self, times: Any, name: str) -> Array:
        """A user's times as values of t. A clock with a date takes dates too."""
        if self.date:
            given = np.asarray(times)
            if given.size and isinstance(given.flat[0], DATES | str):
                seconds = [seconds_between(self.date, as_date(date)) for date in given.flat]
                return np.reshape(seconds, given.shape)
        return finite_array(times, name, real=True)

    def lead_over(self, date: datetime.datetime | None) -> float:
        """What to add to t for the time of a record that counts from `date`, if both have one."""
        if self.date is None or date is None:
            return 0.0
        self.placed.add(date)
        return seconds_between(date, self.date)

    def start_of(self, other: Clock) -> float:
        """The elapsed time at which another clock starts."""
        return other.start - self.lead_over(other.date) - self.start

    def shown(self, elapsed: float, digits: int = 6) -> str:
        """A time for messages. After a late start it needs more digits."""
        return f"{self.reading(elapsed):.{max(digits, 12) if self.start else digits}g}"

    def span(self, T: float, digits: int = 6) -> str:
        """The interval for messages."""
        ends = f"[{self.shown(0.0, digits)}, {self.shown(T, digits)}]"
        return f"T = {ends}" if self.start else f"[0, T] = {ends}"

    def require_dated_record(self) -> None:
        if self.date and not self.placed:
            raise InputError(
                "T has dates, but no value is a dated record, so they would place nothing. Give T "
                "as numbers, or a record as TimeSeries(series) with dates as the index."
            )

    @contextmanager
    def running(self) -> Iterator[None]:
        """Make this the clock of values and messages. It also serves as a decorator."""
        token = _running.set(self)
        try:
            yield
        finally:
            _running.reset(token)


FROM_ZERO = Clock()
_running: ContextVar[Clock] = ContextVar("the clock of the solve", default=FROM_ZERO)


def running_clock() -> Clock:
    """The clock of the solve that is under way in this thread."""
    return _running.get()


def shown_time(elapsed: float, digits: int = 6) -> str:
    """A time of the solve that is under way, for messages."""
    return running_clock().shown(elapsed, digits)


def clocked(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let the argument T be (start, end). The function gets the length, and runs on that clock."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def on_clock(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            call = signature.bind(*args, **kwargs)
        except TypeError:  # Python's own message names the function.
            return function(*args, **kwargs)
        T = call.arguments.get("T")
        clock = FROM_ZERO
        if isinstance(T, tuple | list) or getattr(T, "shape", None) == (2,):
            clock = _clock_of(T)
            call.arguments["T"] = clock.end - clock.start
        with clock.running():
            return function(*call.args, **call.kwargs)

    return on_clock


def _clock_of(ends: Any) -> Clock:
    ends = list(ends)
    dated = [isinstance(end, DATES | str) for end in ends]
    if len(ends) != 2 or dated[0] != dated[1] or any(map(np.ndim, ends)):
        raise InputError(
            f"T must be a number, or (start, end) as two numbers or two dates; got "
            f"{reprlib.repr(tuple(ends))}."
        )
    if all(dated):
        first, last = map(as_date, ends)
        clock = Clock(0.0, seconds_between(first, last), first)
    else:
        start, end = finite_array(ends, "T", real=True).tolist()
        clock = Clock(float(start), float(end))
    if clock.end <= clock.start:
        raise InputError(
            f"T = (start, end) must end after it starts; got ({ends[0]}, {ends[1]}). The second "
            "entry is the last time, and not the duration."
        )
    return clock
