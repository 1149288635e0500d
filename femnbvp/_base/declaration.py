"""Objects that are checked and assembled when they are declared, and fixed from then on."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from .errors import warn
from .unknown import check_places

Declared = TypeVar("Declared", bound="Declaration")


class Declaration:
    """Keeps its arguments, so that it can be declared again with others."""

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls: type[Declared], *args: Any, **kwargs: Any) -> Declared:
        declared = super().__new__(cls)
        declared._arguments = args, kwargs
        check_places(declared)
        return declared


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


def redeclared(value: Any, substitute: Callable[[Any], Any]) -> Any:
    """`value` declared anew, with `substitute` applied to every argument, however deep."""
    if isinstance(value, Declaration):
        args, kwargs = redeclared(value._arguments, substitute)
        return substitute(type(value)(*args, **kwargs))
    if type(value) in (list, tuple):
        return type(value)(redeclared(item, substitute) for item in value)
    if type(value) is dict:
        return {key: redeclared(item, substitute) for key, item in value.items()}
    return substitute(value)
