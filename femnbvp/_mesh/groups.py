"""A mesh's boundaries and subdomains, looked up by name or by number."""

import difflib
import itertools
import numbers
import reprlib
from typing import Any, Literal

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError

Kind = Literal["boundaries", "subdomains"]

_SINGULAR = {"boundaries": "boundary", "subdomains": "subdomain"}


class NumberedName(str):
    """A group's name that remembers its number in the file.

    scikit-fem carries the keys of its groups through every operation, so the number goes along.
    """

    number: int


def numbered_name(name: str, number: int) -> str:
    """The key of a group that answers to both `name` and `number`."""
    key = NumberedName(name)
    key.number = number
    return key


def find_group(mesh: Any, kind: Kind, key: str | int) -> Array:
    """The indices of the facets or cells in the group with the name or number `key`."""
    if isinstance(key, bool) or not isinstance(key, str | numbers.Integral):
        raise InputError(
            f"A {_SINGULAR[kind]} is given by its name or its number; got {reprlib.repr(key)}. "
            + describe_groups(mesh, kind)
        )
    key = str(key) if isinstance(key, str) else int(key)
    groups = getattr(mesh, kind) or {}
    name = _match(groups, key)
    if name is None:
        raise InputError(
            f"The mesh has no {_SINGULAR[kind]} {key!r}.{_hint(mesh, kind, key)} "
            + describe_groups(mesh, kind)
        )
    return members(groups[name])


def _hint(mesh: Any, kind: Kind, key: str | int) -> str:
    """A sentence on what the user may have meant by a key that no group has, or nothing."""
    other: Kind = "subdomains" if kind == "boundaries" else "boundaries"
    if _match(getattr(mesh, other) or {}, key) is not None:
        return f" {key!r} is a {_SINGULAR[other]}, not a {_SINGULAR[kind]}."
    if key == "on_boundary":
        return " For the whole boundary, leave `where` out."
    if isinstance(key, str):
        by_lower_case = {str(name).lower(): str(name) for name in getattr(mesh, kind) or {}}
        close = difflib.get_close_matches(key.lower(), by_lower_case, n=1)
        if close:
            return f" Did you mean {by_lower_case[close[0]]!r}?"
    return ""


def members(group: Any) -> Array:
    """The indices in a group, which may also be a list or a mask."""
    indices = np.asarray(group)
    return np.flatnonzero(indices) if indices.dtype == bool else indices.astype(int)


def group_numbers(mesh: Any, kind: Kind) -> dict[str, int]:
    """Each group's number: the file's where there is one, else a positive one not in use."""
    given = {str(name): _number(name) for name in getattr(mesh, kind) or {}}
    taken = set(given.values())
    free = (number for number in itertools.count(1) if number not in taken)
    return {name: next(free) if number is None else number for name, number in given.items()}


def describe_groups(mesh: Any, kind: Kind) -> str:
    """A sentence that lists the groups, for error messages."""
    labels = [
        f"{str(name)!r} ({name.number})" if isinstance(name, NumberedName) else repr(str(name))
        for name in getattr(mesh, kind) or {}
    ]
    if not labels:
        return (
            f"It has no named {kind}: define groups in the mesh generator, "
            f"or add them with `mesh.with_{kind}`. If scikit-fem's `refined()` has dropped them, "
            "use `refine(mesh)` in its place."
        )
    most_listed = 40
    if len(labels) > most_listed:
        labels[most_listed:] = [f"and {len(labels) - most_listed} more"]
    return f"Its {kind} are {', '.join(labels)}."


def _number(name: object) -> int | None:
    """The number that a name remembers or spells, if any."""
    if isinstance(name, NumberedName):
        return name.number
    text = str(name)
    return int(text) if text.removeprefix("-").isdecimal() else None


def _match(groups: dict[Any, Any], key: str | int) -> Any:
    """The name of the group that `key` stands for, or None.

    A string is tried as a name first, and an integer as a number first.
    """
    named = [name for name in groups if str(name) == str(key)]
    number = _number(key)
    numbered = [name for name in groups if number is not None and _number(name) == number]
    # A number from the file goes before a name that only spells it.
    numbered.sort(key=lambda name: not isinstance(name, NumberedName))
    matches = named + numbered if isinstance(key, str) else numbered + named
    return matches[0] if matches else None
