"""Which variables a callable takes, known from its parameters' names."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np

from ..._base.errors import InputError
from .ambiguity import warn_of_name
from .closures import Bound, bound
from .pointwise import Pointwise


@dataclass(frozen=True)
class Call:
    """A callable as `call(x, t, u=None)`, and which of the three it uses."""

    call: Callable[..., Any]
    of_x: bool
    of_t: bool
    of_u: bool = False


def state_refusal(name: str, got: str) -> InputError:
    return InputError(
        f"{name} cannot depend on the solution u; got {got}. Only the coefficients and the source "
        "of a DiffusionEquation, h and a boundary flux may. If the point is meant, name it x; if "
        "the time, t."
    )


def _parameters(function: Any) -> list[inspect.Parameter]:
    """Those of a plain function are remembered, as a small solve would ask for them often."""
    inner = function.__wrapped__ if isinstance(function, Bound) else function
    if not isinstance(inner, FunctionType) or vars(inner) or inner.__kwdefaults__:
        return list(inspect.signature(inner).parameters.values())
    return _parameters_of(inner.__code__, len(inner.__defaults__ or ()))


@functools.lru_cache(maxsize=256)
def _parameters_of(code: CodeType, defaults: int) -> list[inspect.Parameter]:
    closure = tuple(CellType() for _ in code.co_freevars)
    bare = FunctionType(code, {}, None, (None,) * defaults, closure)
    return list(inspect.signature(bare).parameters.values())


def parse_callable(function: Any, name: str, *, steady: bool, state: bool = False) -> Call:
    """A callable of x, t and, if `state` allows it, u, in any order.

    A default for u is left alone, and so is one for t where the value must be `steady`.
    """
    if isinstance(function, type):
        raise InputError(
            f"{name} is the class {function.__name__}, and not a value. For a SymPy function, "
            "apply it to a symbol, as in sympy.sin(x)."
        )
    function = bound(function)
    inner = function.pyfunc if isinstance(function, np.vectorize) else function
    try:
        parameters = _parameters(inner)
    except (TypeError, ValueError):  # compiled functions
        return Call(Pointwise(lambda x, t, u=None: function(x), name), True, False)
    given = function.keywords if isinstance(function, functools.partial) else {}
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    time = next((p for p in named if p.name == "t" and "t" not in given), None)
    if time and steady and time.default is not time.empty and time is not named[0]:
        time = None
    solution = next((p for p in named if p.name == "u" and p.default is p.empty), None)
    needed = [p for p in named if p.default is p.empty and p is not time and p is not solution]
    listed = ", ".join(p.name for p in named)
    if name == "where" and len(needed) > 1 and "on_boundary" in listed:
        raise InputError(
            f"{name} is a callable of ({listed}), but takes x alone, and is only tried on the "
            "boundary: write `lambda x: np.isclose(x[0], 1)`. Leave it out for the whole boundary."
        )
    if solution and not state:
        raise state_refusal(name, f"a callable of ({listed})")
    if any(p.name == "T" for p in needed):
        raise InputError(
            f"{name} is a callable of ({listed}), and T could be the temperature or the time. "
            "To depend on the solution, name the parameter u; name the time t, and the point x."
        )
    if len(needed) > 1 or any(p.name in ("time", "tau") for p in needed):
        raise InputError(
            f"{name} is a callable of ({listed}), but must be g(x), g(t) or g(x, t), with the time "
            f"named t{' and the solution u' * state}. The one argument x holds all coordinates: "
            "write `lambda x: x[0] * x[1]`."
        )
    if not (needed or time or solution):
        if not parameters:
            raise InputError(
                f"{name} is a callable without parameters, but must be g(x), g(t) or g(x, t). "
                "For a constant, give the number itself."
            )
        return Call(Pointwise(lambda x, t, u=None: function(x), name), True, False)

    for parameter in needed:
        warn_of_name(parameter.name, name)
    used = [p for p in named if p is time or p is solution or p in needed]
    positional = used == named[: len(used)] and all(p.kind is not p.KEYWORD_ONLY for p in used)
    slots = {p.name: 1 if p is time else 2 if p is solution else 0 for p in used}

    def call(x: Any, t: Any, u: Any = None) -> Any:
        values = x, t, u
        if positional:
            return function(*[values[slot] for slot in slots.values()])
        return function(**{key: values[slot] for key, slot in slots.items()})

    checked = Pointwise(call, name) if needed or solution else call
    return Call(checked, bool(needed), time is not None, solution is not None)
