"""Fields that keep their present values, whatever becomes of what a user's callable reads.

A result evaluates its diffusion long after the solve, when a sweep may have moved on. A table of it
would cost as much as a small solve. So the callable is copied, with the data that it reads, and a
few of its values are kept to show whether the copy was complete.
"""

from __future__ import annotations

import copy
import inspect
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._base.errors import held_doubts, warn
from ..._coefficients.closures import Bound, Overlay, names_in
from ..._coefficients.fields import Field
from ..._mesh.quadrature import Points, rule
from ..._numerics.sequences import spread_indices
from ..._time.stamps import is_pandas

# The values in so many cells stand for the whole field.
WITNESS_CELLS = 200
# A larger array is not copied, since every result would keep its own.
MOST_COPIED_BYTES = 10**8


def preserved(field: Field, mesh: Any, t: float = 0.0, state: Field | None = None) -> Field:
    """The field as it is at present. `t` and `state` are a time and a u at which it is defined."""
    holds_no_code = field.bounded or field.expression is not None
    if holds_no_code or isinstance(field, PreservedField):
        return field
    cells = spread_indices(mesh.nelements, WITNESS_CELLS)
    points = Points(mesh, cells, *rule(mesh.refdom, 2))
    u = state.at(points) if state and field.state_dependent else None
    return PreservedField(field, partial(_witness, points, t, u))


def _witness(points: Points, t: float, u: Array | None, field: Field) -> bytes | None:
    with suppress(Exception), held_doubts(), np.errstate(all="ignore"):
        return field.at(points, t, u).tobytes()
    return None


class PreservedField(Field):
    """A copy of a field, or the field itself if the copy gives other values."""

    def __init__(self, field: Field, witness: Callable[[Field], bytes | None]) -> None:
        self.name = field.name
        self.time_dependent = field.time_dependent
        self.state_dependent = field.state_dependent
        self.uniform = field.uniform
        self._witness = witness
        self._values = witness(field)
        twin = _Copier()(field)
        self._field: Field = twin if witness(twin) == self._values else field

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        return self._field.at(points, t, u)

    def knots(self) -> list[float]:
        return self._field.knots()

    def warn_if_changed(self) -> None:
        if self._witness(self._field) != self._values:
            warn(
                f"{self.name} gives other values than it did in the solve, so the flux density is "
                "not that of the solution. It reads something that has changed and could not be "
                "copied. Ask for the flux density, or save the solution, before that change."
            )


class _Copier:
    """Copies a callable and the data that it names. Libraries and their other objects are shared.

    `copy.deepcopy` would not do: it shares functions with their variables, and copies all else.
    """

    def __init__(self) -> None:
        # Each original is kept beside its copy, so that its identity is not used again.
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._names = {"__call__"}  # the variables and attributes that the code so far mentions

    def __call__(self, value: Any) -> Any:
        if isinstance(value, int | float | complex | str | None):
            return value
        if id(value) not in self._copies:
            self._noted(value, value)
            with suppress(Exception):  # What refuses to be copied is shared.
                self._noted(value, self._copied(value))
        return self._copies[id(value)][1]

    def _noted(self, value: Any, twin: Any) -> Any:
        self._copies[id(value)] = value, twin
        return twin

    def _copied(self, value: Any) -> Any:
        if isinstance(value, np.ndarray) or is_pandas(value):
            return copy.deepcopy(value) if 8 * value.size <= MOST_COPIED_BYTES else value
        if type(value) in (list, tuple):
            return type(value)(map(self, value))
        if isinstance(value, dict) and "__builtins__" not in value:
            twin = copy.copy(value)
            twin.update({key: self(item) for key, item in value.items()})
            return twin
        if isinstance(value, Bound):
            return self(value.present_function)
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__), self(value.__self__))
        if isinstance(value, partial):
            return partial(self(value.func), *self(value.args), **self(value.keywords))
        if isinstance(value, ModuleType | type):
            return value if _of_library(value) else self._filled(_StandIn(value), value)
        is_data = isinstance(value, Field | Namespace | SimpleNamespace)
        is_wanted = is_data or callable(value) or not _of_library(type(value))
        # An object with a finalizer may close a file that its original still needs.
        twin = copy.copy(value) if is_wanted and not hasattr(value, "__del__") else value
        return value if twin is value else self._filled(twin, value)

    def _function(self, function: FunctionType) -> FunctionType:
        code = function.__code__
        names = set() if _of_library(function) else names_in(code)
        self._names |= names
        module = function.__globals__
        scope = Overlay(module, {}) if names else module
        cells = tuple(CellType() for _ in code.co_freevars)
        twin: FunctionType = self._noted(function, FunctionType(code, scope, closure=cells))
        twin.__defaults__ = self(function.__defaults__)
        twin.__kwdefaults__ = self(function.__kwdefaults__)
        for name, own, cell in zip(
            code.co_freevars, cells, function.__closure__ or (), strict=True
        ):
            with suppress(ValueError):  # The variable may have no value yet.
                is_class = name == "__class__"  # `super` needs the class itself.
                own.cell_contents = cell.cell_contents if is_class else self(cell.cell_contents)
        for name in names:
            with suppress(KeyError):  # The name may be that of an attribute.
                scope[name] = self(module[name])
        return twin

    def _filled(self, twin: Any, value: Any) -> Any:
        """Give a shallow copy its own attributes. A user's object gets those that are mentioned."""
        self._noted(value, twin)
        is_users = isinstance(twin, _StandIn) or not _of_library(type(value))
        slots = (name for kind in type(value).__mro__ for name in getattr(kind, "__slots__", ()))
        left = set(dir(value)) if is_users else {*getattr(value, "__dict__", ()), *slots}
        # A method that is copied may mention further attributes.
        while due := left & self._names if is_users else set(left):
            left -= due
            for name in due:
                member = inspect.getattr_static(value, name, None)
                if isinstance(member, property):
                    self(member.fget)
                    continue
                with suppress(AttributeError, TypeError):
                    object.__setattr__(twin, name, self(getattr(value, name)))
        return twin


class _StandIn:
    """A user's module or class, in a form whose attributes can be replaced."""

    def __init__(self, original: Any) -> None:
        self.__wrapped__ = original

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "__wrapped__"), name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)


def _of_library(value: ModuleType | type | FunctionType) -> bool:
    """Whether it belongs to Python, to this package or to one that is installed."""
    name = value.__name__ if isinstance(value, ModuleType) else value.__module__ or ""
    package = name.partition(".")[0]
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    is_installed = "-packages" in path and name != "__main__"
    return is_installed or package == "femnbvp" or package in sys.stdlib_module_names
