"""Which values a user's function takes for its outer variables.

A function of t or u is called in each solve, and reads its outer variables then, as Python always
does. That is how a script sweeps over a parameter. There is one exception, without which all the
functions that a loop makes would read the last value of its variable: when a `lambda` or `def` is
executed and declared again, the earlier function keeps the declared values of the variables that
have been assigned to in between.

Where a script could mean either value, the user is warned when the function is called.
"""

from __future__ import annotations

import contextlib
import dis
import inspect
import reprlib
import threading
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType
from typing import Any
from weakref import WeakValueDictionary

from .._base.errors import warn

# The functions that some declaration still holds, by the identities of a function and of its code.
_by_function: WeakValueDictionary[int, Bound] = WeakValueDictionary()
_latest_by_code: WeakValueDictionary[int, Bound] = WeakValueDictionary()
_lock = threading.RLock()
_UNASSIGNED = object()


def bound(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, safe from a loop that goes on. Other callables stay as they are."""
    if not isinstance(function, FunctionType):
        return function
    with _lock:
        known = _by_function.get(id(function))
        if known is not None:
            return known
        latest = Bound(function)
        earlier = _latest_by_code.get(id(function.__code__))
        if earlier is not None:
            earlier.give_way_to(latest)
        _by_function[id(function)] = _latest_by_code[id(function.__code__)] = latest
        return latest


class Bound:
    """A Python function, and what its outer variables were when it was declared."""

    def __init__(self, function: FunctionType, kept: dict[str, Any] | None = None) -> None:
        self.__wrapped__ = function
        code = function.__code__
        self._cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        names = names_in(code).union(self._cells)
        values = {name: self._present(name) for name in sorted(names)}
        self._declared = {name: v for name, v in values.items() if v is not _UNASSIGNED}
        # Each call looks for changes, but not of modules, which are all that most functions read.
        self._watched = [item for item in self._declared.items() if not inspect.ismodule(item[1])]
        self._callers = _callers_of_maker(code) if self._watched else []
        self._swept: set[str] = set()  # Variables that it has been called with other values of.
        self._doubtful: set[str] = set()  # Variables of which the script could mean either value.
        self._kept = kept or {}
        self._call = _with_values(function, kept) if kept else function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        for name, declared in self._watched:
            if self._present(name) is not declared:
                self._swept.add(name)
                if name in self._doubtful:
                    self._warn_of(name)
        return self._call(*args, **kwargs)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def __reduce__(self) -> tuple[Any, ...]:
        return Bound, (self.__wrapped__, self._kept)

    @property
    def present_function(self) -> Callable[..., Any]:
        """The plain function that a call runs."""
        return self._call

    def give_way_to(self, successor: Bound) -> None:
        """Keep the variables that have changed by the time that the same code is declared again."""
        changed = {name for name, v in self._declared.items() if self._present(name) is not v}
        self._doubtful = set()
        if not changed:
            return
        code = self.__wrapped__.__code__
        # A variable that the function assigns to, such as a counter, is shared on purpose.
        changed &= _names(code, "LOAD_GLOBAL").union(self._cells)
        changed -= _names(code, "STORE_GLOBAL", "STORE_DEREF")
        if not changed:
            return
        self._kept = {name: self._declared[name] for name in changed}
        self._call = _with_values(self.__wrapped__, self._kept)

        in_one_loop = self._callers == successor._callers
        shared = {name for name in changed if successor._present(name) is self._present(name)}
        loop_variables = shared - self._swept if in_one_loop else set()
        self._doubtful = changed - loop_variables
        # The last function of a loop has no successor, and so reads the present values. That is in
        # doubt if the loop's variable changes afterwards.
        successor._doubtful = loop_variables
        if not loop_variables:  # A new declaration of this function reads the present values.
            _by_function.pop(id(self.__wrapped__), None)

    def _present(self, name: str) -> Any:
        if name not in self._cells:
            return self.__wrapped__.__globals__.get(name, _UNASSIGNED)
        try:
            return self._cells[name].cell_contents
        except ValueError:
            return _UNASSIGNED

    def _warn_of(self, name: str) -> None:
        declared = self._declared[name]
        present = self._present(name)
        numbers = all(isinstance(value, int | float | complex) for value in (declared, present))
        if present is _UNASSIGNED or (numbers and declared == present):
            return
        self._doubtful.discard(name)
        if name in self._kept:
            reading = "It keeps the declared value, since the same code has been declared again"
        else:
            reading = "Unlike the others from its loop, it takes the present value"
        warn(
            f"The function {self.__wrapped__.__name__} of line "
            f"{self.__wrapped__.__code__.co_firstlineno} reads {name}, which was "
            f"{reprlib.repr(declared)} when it was declared and is {reprlib.repr(present)} now. "
            f"{reading}. Give it the value that is meant as a default, as in "
            f"`lambda t, {name}={name}: ...`."
        )


class Overlay(dict[str, Any]):
    """Global variables, of which some have values of their own and the others are the module's."""

    def __init__(self, module: dict[str, Any], own: dict[str, Any]) -> None:
        # The interpreter looks names such as __builtins__ up without `__missing__`.
        super().__init__({name: v for name, v in module.items() if name.startswith("__")}, **own)
        self._module = module

    def __missing__(self, name: str) -> Any:
        return self._module[name]


def _with_values(function: FunctionType, kept: dict[str, Any]) -> Callable[..., Any]:
    """A copy of the function that reads `kept`, and shares all other variables with it."""
    code = function.__code__
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    closure = tuple(CellType(kept[name]) if name in kept else cell for name, cell in cells)
    module = function.__globals__
    own = {name: value for name, value in kept.items() if name not in code.co_freevars}
    scope = Overlay(module, own) if own else module
    copy = FunctionType(code, scope, function.__name__, function.__defaults__, closure)
    copy.__kwdefaults__ = function.__kwdefaults__
    assigned = _names(code, "STORE_GLOBAL")
    if not (own and assigned):
        return copy

    def call_and_write_back(*args: Any, **kwargs: Any) -> Any:
        try:
            return copy(*args, **kwargs)
        finally:
            for name in assigned:
                with contextlib.suppress(KeyError):
                    module[name] = scope.pop(name)

    return call_and_write_back


def _callers_of_maker(code: CodeType) -> list[tuple[int, int]]:
    """The calls in progress that lead to the frame that made a function, or all if it has ended.

    Two functions have the same list if they were made in one loop.
    """
    callers = []
    frame = inspect.currentframe()
    while frame:
        callers.append((id(frame.f_code), frame.f_lineno))
        if code in frame.f_code.co_consts:
            callers.clear()
        frame = frame.f_back
    return callers


def _nested(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def names_in(code: CodeType) -> set[str]:
    """The global variables and the attributes that the code mentions."""
    return {name for part in _nested(code) for name in part.co_names}


def _names(code: CodeType, *operations: str) -> set[str]:
    """The variables to which the code applies one of the bytecode operations."""
    instructions = (step for part in _nested(code) for step in dis.get_instructions(part))
    return {step.argval for step in instructions if step.opname in operations}
