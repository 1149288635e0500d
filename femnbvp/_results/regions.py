"""The part of a mesh that a result is asked about: cells, or facets."""

from __future__ import annotations

import reprlib
from collections.abc import Iterator, Mapping, Set
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError
from .._coefficients.regions import select_cells, select_facets
from .._fem.facets import by_side, exterior_facets, other_sides
from .._fem.space import Space
from .._mesh.groups import Kind, describe_groups, find_group

KINDS: dict[str, Kind] = {"subdomain": "subdomains", "boundary": "boundaries"}


@dataclass(frozen=True, eq=False)
class Region:
    """Sorted cells, or sorted facets in the numbering of `_fem.facets`."""

    space: Space
    indices: Array
    of_facets: bool

    def parts(self) -> Iterator[tuple[int | None, Array, float]]:
        """A side of the reference cell or None for all of it, the cells, and their share.

        A function may jump across an interior facet, so each of its two cells counts half.
        """
        if not self.of_facets:
            yield None, self.indices, 1.0
            return
        mesh, outer = self.space.mesh, np.isin(self.indices, exterior_facets(self.space))
        inner = self.indices[~outer]
        both = np.append(inner, other_sides(mesh, inner))
        for facets, share in ((self.indices[outer], 1.0), (both, 0.5)):
            yield from ((side, cells, share) for side, cells in by_side(mesh, facets))


def select_region(space: Space, where: Any) -> Region:
    """The body, or subdomains or boundaries by their groups or by a predicate."""
    if isinstance(where, Mapping) and len(where) == 1 and set(where) <= set(KINDS):
        ((kind, inner),) = where.items()
        return _of_kind(space, inner, KINDS[kind])
    if isinstance(where, list | tuple | Set) and where:
        parts = [select_region(space, part) for part in where]
        if len({part.of_facets for part in parts}) > 1:
            raise InputError(
                f"where={reprlib.repr(where)} mixes subdomains and boundaries, whose measures do "
                "not add. Ask for each kind by itself."
            )
        indices = np.unique(np.concatenate([part.indices for part in parts]))
        return Region(space, indices, parts[0].of_facets)
    if callable(where) or hasattr(where, "free_symbols"):
        with suppress(InputError):  # a fault of the predicate itself shows again on the facets
            return _of_kind(space, where, "subdomains")
        return _of_kind(space, where, "boundaries")
    return _of_kind(space, where, "subdomains" if where is None else _kind_of(space, where))


def _of_kind(space: Space, where: Any, kind: Kind) -> Region:
    if kind == "subdomains":
        return Region(space, select_cells(space, where), False)
    return Region(space, select_facets(space, where, interior="fallback"), True)


def _kind_of(space: Space, key: Any) -> Kind:
    found = []
    for kind in KINDS.values():
        with suppress(InputError):
            find_group(space.mesh, kind, key)
            found.append(kind)
    if not found:
        raise InputError(
            f"The mesh has no subdomain or boundary {reprlib.repr(key)}. {_groups(space)}"
        )
    if len(found) > 1:
        raise InputError(
            f"{key!r} is both a subdomain and a boundary of the mesh. Say which, with "
            f"where={{'subdomain': {key!r}}} or where={{'boundary': {key!r}}}."
        )
    return found[0]


def _groups(space: Space) -> str:
    kinds = [kind for kind in KINDS.values() if getattr(space.mesh, kind)] or KINDS.values()
    return " ".join(describe_groups(space.mesh, kind) for kind in kinds)
