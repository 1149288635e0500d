"""What the package raises and warns."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal

# The causes of a doubt that the package itself needs to tell apart.
Cause = Literal["coarse mesh", "rounding"]


class InputError(ValueError):
    """An argument or a file is not usable. The message names the cause and the remedy."""


class StateRefused(InputError):
    """A law of u has no usable value at a state. A solver may try another state instead.

    `original` is the exception that the user's own function raised, if it did. `infinite` says
    that the state or the law's value overflowed.
    """

    def __init__(
        self, message: str, *, original: ValueError | None = None, infinite: bool = False
    ) -> None:
        super().__init__(message)
        self.original = original
        self.infinite = infinite
        self.final = infinite  # whether it is known that no mere undershoot is the cause

    def for_user(self) -> ValueError:
        """The exception to raise once no other state is left to try."""
        if self.original is None:
            return InputError(str(self))
        add_note(self.original, str(self).removeprefix(str(self.original)).strip())
        return self.original


def add_note(error: BaseException, note: str) -> None:
    """Say more of an error that a user's own function has raised, and keep its type."""
    if hasattr(error, "add_note"):  # from Python 3.11
        error.add_note(note)
    else:
        error.args = (f"{error}\n{note}",)


class IllPosedError(ArithmeticError):
    """The problem has no unique solution, or none that floating point can hold."""


class ConvergenceError(RuntimeError):
    """The tolerance was not reached within the limits of the method."""


class AccuracyWarning(UserWarning):
    """A result is returned, but is doubtful."""


def format_point(point: Iterable[float], digits: int = 6) -> str:
    """The coordinates of a point as messages show them, such as "(0.5, 1)"."""
    # Adding zero turns -0 into 0.
    return f"({', '.join(f'{x + 0.0:.{digits}g}' for x in point)})"


@dataclass(frozen=True)
class Doubt:
    """An `AccuracyWarning` that was held back, with the user's line that led to it."""

    message: str
    cause: Cause | None
    filename: str
    line: int

    def issue(self) -> None:
        """Give the warning after all, or pass it to an enclosing `held_doubts`."""
        if not _hold(self):
            warnings.warn_explicit(self.message, AccuracyWarning, self.filename, self.line)


@dataclass(frozen=True)
class _Holder:
    """The doubts of one `held_doubts` block, and the warning filters at its start."""

    doubts: list[Doubt]
    filters: list[Any]


_holder: ContextVar[_Holder | None] = ContextVar("holder of doubts", default=None)


def warn(message: str, cause: Cause | None = None) -> None:
    """Issue an `AccuracyWarning` that points at the user's own line."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "femnbvp":
        frame = frame.f_back
        level += 1
    filename = frame.f_code.co_filename if frame else "<unknown>"
    line = frame.f_lineno if frame else 0
    if not _hold(Doubt(message, cause, filename, line)):
        warnings.warn(message, AccuracyWarning, stacklevel=level)


@contextmanager
def held_doubts() -> Iterator[list[Doubt]]:
    """Collect what `warn` is given in this thread, instead of issuing it.

    Unlike `warnings.catch_warnings`, this changes nothing for other threads.
    """
    holder = _Holder([], list(warnings.filters))
    token = _holder.set(holder)
    try:
        yield holder.doubts
    finally:
        _holder.reset(token)


def _hold(doubt: Doubt) -> bool:
    """Hand the doubt to the innermost `held_doubts`, and return whether that took it."""
    holder = _holder.get()
    if holder is None:
        return False
    # A filter that the user sets inside the block may be gone at its end, so it acts at once.
    for entry in warnings.filters:
        _, pattern, category, _, _ = entry
        is_new = not any(entry is earlier for earlier in holder.filters)
        matches = pattern is None or pattern.match(doubt.message)
        if is_new and matches and issubclass(AccuracyWarning, category):
            return False
    holder.doubts.append(doubt)
    return True
