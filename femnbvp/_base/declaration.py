"""Objects that are checked and assembled when they are declared, and fixed from then on."""

from collections.abc import Callable
from typing import Any, TypeVar

Declared = TypeVar("Declared", bound="Declaration")


class Declaration:
    """Keeps its arguments, and refuses new values for them, which would have no effect."""

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls: type[Declared], *args: Any, **kwargs: Any) -> Declared:
        declared = super().__new__(cls)
        declared._arguments = args, kwargs
        return declared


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
