"""Users' callables: which variables they take, known from their parameters' names."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.errors import InputError


@dataclass(frozen=True)
class Call:
    """A callable as `call(x, t)`, and which of the two it uses."""

    call: Callable[[Any, Any], Any]
    of_x: bool
    of_t: bool


def parse_callable(function: Any, name: str, *, steady: bool) -> Call:
    """g(x), g(t) or g(x, t). Where a value must be `steady`, a default for t is left alone."""
    if isinstance(function, type):
        raise InputError(
            f"{name} is the class {function.__name__}, and not a value. For a SymPy function, "
            "apply it to a symbol, as in sympy.sin(x)."
        )
    inner = function.pyfunc if isinstance(function, np.vectorize) else function
    try:
        parameters = list(inspect.signature(inner).parameters.values())
    except (TypeError, ValueError):  # compiled functions
        return Call(lambda x, t: function(x), True, False)
    bound = function.keywords if isinstance(function, functools.partial) else {}
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    time = next((p for p in named if p.name == "t" and "t" not in bound), None)
    if time and steady and time.default is not time.empty and time is not named[0]:
        time = None
    needed = [p for p in named if p.default is p.empty and p is not time]
    listed = ", ".join(p.name for p in named)
    if name == "where" and len(needed) > 1 and "on_boundary" in listed:
        raise InputError(
            f"{name} is a callable of ({listed}), but takes x alone, and is only tried on the "
            "boundary: write `lambda x: np.isclose(x[0], 1)`. Leave it out for the whole boundary."
        )
    if [p.name for p in needed] in (["u"], ["T"]):
        raise InputError(
            f"{name} is a callable of ({listed}), but values cannot depend on the solution: "
            "problems are linear. If the argument is the point, name it x; if the time, t."
        )
    if len(needed) > 1 or any(p.name in ("time", "tau") for p in needed):
        raise InputError(
            f"{name} is a callable of ({listed}), but must be g(x), g(t) or g(x, t), with the time "
            "named t. The one argument x holds all coordinates: write `lambda x: x[0] * x[1]`."
        )
    if not needed and time is None:
        if not parameters:
            raise InputError(
                f"{name} is a callable without parameters, but must be g(x), g(t) or g(x, t). "
                "For a constant, give the number itself."
            )
        return Call(lambda x, t: function(x), True, False)

    used = [p for p in named if p is time or p in needed]
    positional = used == named[: len(used)] and all(p.kind is not p.KEYWORD_ONLY for p in used)

    def call(x: Any, t: Any) -> Any:
        arguments = {p.name: t if p is time else x for p in used}
        return function(*arguments.values()) if positional else function(**arguments)

    return Call(call, bool(needed), time is not None)
