"""Functions that were made in a loop, and would all read the last value of its variable.

Python looks a function's outer variables up when it is called, and a value of t is called in the
solve. So when the same `lambda` or `def` is declared again with other values, the earlier function
keeps those that it was declared with. A function without such a successor reads the present ones,
which is how a script may sweep over a parameter.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from types import CellType, CodeType, FunctionType
from typing import Any
from weakref import WeakValueDictionary

_latest: WeakValueDictionary[int, Bound] = WeakValueDictionary()  # by the identity of its code


class Bound:
    """A Python function, and what its outer variables were when it was declared."""

    def __init__(self, function: FunctionType) -> None:
        self.__wrapped__, self._declared = function, _variables(function)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def __reduce__(self) -> tuple[Any, ...]:
        return bound, (self.__wrapped__,)

    def restore(self) -> None:
        """Give the function its own copy of the variables that have been assigned to since."""
        old, now = self.__wrapped__, _variables(self.__wrapped__)
        changed = {k: v for k, v in self._declared.items() if now.get(k, self) is not v}
        if not changed:
            return
        code = old.__code__
        cells = zip(code.co_freevars, old.__closure__ or (), strict=True)
        closure = tuple(CellType(changed.pop(name)) if name in changed else c for name, c in cells)
        scope = {**old.__globals__, **changed} if changed else old.__globals__
        new = FunctionType(code, scope, old.__name__, old.__defaults__, closure)
        new.__kwdefaults__ = old.__kwdefaults__
        vars(new).update(vars(old))
        self.__wrapped__ = new


def bound(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, safe from a loop that goes on. Other callables stay as they are."""
    if not isinstance(function, FunctionType):
        return function
    if earlier := _latest.get(id(function.__code__)):
        if earlier.__wrapped__ is function:
            return earlier
        earlier.restore()
    _latest[id(function.__code__)] = latest = Bound(function)
    return latest


def _variables(function: FunctionType) -> dict[str, Any]:
    code, scope = function.__code__, function.__globals__
    found = {name: scope[name] for name in _names(code) if name in scope}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not assigned yet
            found[name] = cell.cell_contents
    return found


def _names(code: CodeType) -> set[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*inner)
