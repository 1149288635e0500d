"""Objects that are checked and assembled when they are declared, and fixed from then on."""

import inspect
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, wraps
from typing import Any, TypeVar

from .errors import InputError, warn
from .parameters import (
    Parameter,
    Parametric,
    Product,
    Reading,
    Values,
    has_changed,
    parametrics_in,
    reading,
)
from .unknown import blame_guesses, check_places

Declared = TypeVar("Declared", bound="Declaration")


class Declaration:
    """Keeps its arguments, so that it can be declared again with others.

    Its `__init__` gets the values of any parameters among them, and so never sees a `Constant`.
    """

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]
    _reading = Reading({})
    _read_within: Sequence[Parameter] = ()

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            cls.__init__ = _with_values(cls.__init__)  # type: ignore[method-assign]

    def __new__(cls: type[Declared], *args: Any, **kwargs: Any) -> Declared:
        declared = super().__new__(cls)
        bcs = kwargs.get("bcs")
        if isinstance(bcs, Iterable) and not isinstance(bcs, list | tuple | str | Mapping):
            kwargs["bcs"] = list(bcs)  # An iterator could be read only once.
        declared._arguments = args, kwargs
        check_places(declared)
        return declared


def _with_values(initialise: Callable[..., None]) -> Callable[..., None]:
    @wraps(initialise)
    def declare(self: Declaration, *args: Any, **kwargs: Any) -> None:
        if isinstance(kwargs.get("bcs"), Iterable):
            kwargs["bcs"] = self._arguments[1].get("bcs", kwargs["bcs"])
        with reading() as read:
            args, kwargs = resolved((args, kwargs))
            try:
                with reading() as within:
                    initialise(self, *args, **kwargs)
                read.values.update(within.values)
            except InputError as error:
                read.values.update(within.values)
                blame_guesses(error, read)
                raise
        self._reading = read
        self._read_within = list(within.values)

    return declare


class Frozen(Declaration):
    """A declaration that says so when an argument is assigned to it, which has no effect."""

    def __setattr__(self, name: str, value: object) -> None:
        if name[0] != "_" and name in inspect.signature(type(self).__init__).parameters:
            kind = type(self).__name__
            warn(
                f"Assigning to {name} has no effect: a {kind} is assembled when it is declared. "
                f"Declare another, with {name}=... among its arguments."
            )
        super().__setattr__(name, value)


def resolved(value: Any) -> Any:
    """`value` with the values of its parameters, however deep, or itself if it has none."""
    if isinstance(value, Parametric):
        return value._read() if isinstance(value, Parameter) else resolved(value._number())
    if isinstance(value, Product):
        return Product(resolved(value.first), resolved(value.second))
    if isinstance(value, Declaration):
        args, kwargs = value._arguments
        return type(value)(*args, **kwargs) if has_changed(values_of(value)) else value
    if isinstance(value, Mapping | list | tuple):
        old = list(value.values() if isinstance(value, Mapping) else value)
        new = [item if type(item) in (float, int) else resolved(item) for item in old]
        if all(map(operator.is_, old, new)):
            return value
        if isinstance(value, Mapping):
            return dict(zip(value, new, strict=True))
        return new if isinstance(value, list) else tuple(new)
    if symbols := parametrics_in(value):
        import sympy

        numbers = {symbol: sympy.sympify(own._number()) for symbol, own in symbols.items()}
        formula = value.xreplace(numbers)
        if not getattr(formula, "is_number", False):
            return formula
        return float(formula) if formula.is_real else complex(formula)
    return value


def values_of(*declarations: Any) -> dict[Parameter, Any]:
    """The parameters that some declarations hold, with the values that they were declared with."""
    readings = (d._reading for d in declarations if isinstance(d, Declaration))
    return {parameter: value for read in readings for parameter, value in read.values.items()}


def read_within(*declarations: Any) -> list[Parameter]:
    """The parameters that some declarations hold in a form, and not as arguments."""
    return [p for d in declarations if isinstance(d, Declaration) for p in d._read_within]


def refresh(declaration: Declaration) -> None:
    """Declare it again in place, if a `Constant` of it has been assigned another value."""
    args, kwargs = declaration._arguments
    with reading(declaration._reading.given):
        if has_changed(values_of(declaration)):
            type(declaration).__init__(declaration, *args, **kwargs)


def recipe_of(declaration: Any) -> Callable[[Values], Any]:
    """From values for some parameters to a new declaration, which keeps them. None stays None."""
    if declaration is None:
        return lambda values: None
    args, kwargs = declaration._arguments
    kind: Callable[..., Any] = type(declaration)
    declare = partial(kind, *args, **kwargs)
    given = declaration._reading.given

    def at(values: Values) -> Any:
        with reading({**given, **values}):
            return declare()

    return at
