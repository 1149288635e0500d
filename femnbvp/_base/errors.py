"""What the package raises and warns."""

import inspect
import warnings
from collections.abc import Iterable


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

    def for_user(self) -> ValueError:
        """The exception to raise once no other state is left to try."""
        return self.original or InputError(str(self))


class IllPosedError(ArithmeticError):
    """The problem has no unique solution, or none that floating point can hold."""


class ConvergenceError(RuntimeError):
    """The tolerance was not reached within the limits of the method."""


class AccuracyWarning(UserWarning):
    """A result is returned, but is doubtful."""


def format_point(point: Iterable[float], digits: int = 6) -> str:
    """The coordinates of a point as messages show them, such as "(0.5, 1)"."""
    return f"({', '.join(f'{coordinate:.{digits}g}' for coordinate in point)})"


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "femnbvp":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
