"""The cells or facets that a `where` selects, and the cells that a dict's keys stand for."""

from __future__ import annotations

import reprlib
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError, warn
from .._fem.facets import by_side, corners, exterior_facets, other_sides
from .._fem.space import Space
from .._mesh.groups import Kind, describe_groups, find_group
from .._mesh.quadrature import Points
from .._mesh.sides import sides_of
from .predicates import as_function, satisfying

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
        mesh = self.space.mesh
        outer = np.isin(self.indices, exterior_facets(self.space))
        inner = self.indices[~outer]
        both = np.append(inner, other_sides(mesh, inner))
        for facets, share in ((self.indices[outer], 1.0), (both, 0.5)):
            for side, cells in by_side(mesh, facets):
                yield side, cells, share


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
    if _is_predicate(where):
        with suppress(InputError):  # A fault of the predicate itself shows again on the facets.
            return _of_kind(space, where, "subdomains")
        return _of_kind(space, where, "boundaries")
    return _of_kind(space, where, "subdomains" if where is None else _kind_of(space, where))


def _of_kind(space: Space, where: Any, kind: Kind) -> Region:
    if kind == "subdomains":
        return Region(space, select_cells(space, where), False)
    return Region(space, select_facets(space, where, interior="fallback"), True)


def _kind_of(space: Space, key: Any) -> Kind:
    """Whether a group's name or number is that of a subdomain or of a boundary."""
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


Interior = Literal["never", "fallback", "only"]


def select_facets(space: Space, where: Any, *, interior: Interior = "never") -> Array:
    """The sorted facets of a group, a list of groups or a predicate; None is the whole boundary.

    A group is taken as it is. A predicate is tried on the boundary, on the interior facets
    ("only"), or on those if it selects nothing of the boundary ("fallback").
    """
    mesh = space.mesh
    if where is None:
        return exterior_facets(space)
    if isinstance(where, list | tuple | Set):
        parts = (select_facets(space, key, interior=interior) for key in where)
        facets = np.concatenate([np.zeros(0, int), *parts])
    elif _is_predicate(where):
        facets = _facets_by_predicate(space, where, interior)
    else:
        facets = sides_of(mesh, find_group(mesh, "boundaries", where))
    if not len(facets):
        kind = "interior facet" if interior == "only" else "facet"
        advice = (
            "A predicate must hold at all vertices of a facet; compare coordinates with "
            "`np.isclose`. "
        )
        raise InputError(
            f"where={reprlib.repr(where)} selects no {kind} of the mesh. "
            f"{advice if _is_predicate(where) else ''}{describe_groups(mesh, 'boundaries')}"
        )
    return np.unique(facets)


def select_cells(space: Space, where: Any) -> Array:
    """The sorted cells of a subdomain, a list, or a predicate of their centres; None is all."""
    mesh = space.mesh
    cells = np.arange(mesh.nelements)
    if where is None:
        return cells
    if isinstance(where, list | tuple | Set):
        cells = np.concatenate([np.zeros(0, int), *(select_cells(space, key) for key in where)])
    elif _is_predicate(where):
        centres = Points.at(mesh, cells, mesh.refdom.p.mean(axis=1, keepdims=True))
        cells = cells[as_function(where, mesh.dim())(centres.x[..., 0])]
    else:
        cells = find_group(mesh, "subdomains", where)
    if not len(cells):
        advice = "A predicate is tried at the centre of each cell: refine the mesh there. "
        raise InputError(
            f"where={reprlib.repr(where)} selects no cell of the mesh. "
            f"{advice if _is_predicate(where) else ''}{describe_groups(mesh, 'subdomains')}"
        )
    return np.unique(cells)


def _is_predicate(where: Any) -> bool:
    return callable(where) or hasattr(where, "free_symbols")


def _facets_by_predicate(space: Space, where: Any, interior: Interior) -> Array:
    mesh = space.mesh
    if interior != "only":
        outer = exterior_facets(space)
        outer = outer[satisfying(where, mesh, corners(mesh, outer), interior=False)]
        if len(outer):
            return outer
    inner = sides_of(mesh, np.flatnonzero(mesh.f2t[1] >= 0))
    inner = inner[satisfying(where, mesh, corners(mesh, inner), interior=True)]
    if interior == "never" and len(inner):
        raise InputError(
            f"where={reprlib.repr(where)} selects no facet of the boundary, but {len(inner):,} "
            "interior ones. If those are meant, name them: "
            "`mesh.with_boundaries({name: predicate}, boundaries_only=False)`."
        )
    return inner


def subdomain_owners(mesh: Any, keys: Sequence[Any], name: str) -> Array:
    """For each cell, the position of the last key, a group or a tuple of them, that covers it."""
    owners = np.full(mesh.nelements, -1, dtype=np.int32)
    used = np.zeros(len(keys), bool)
    for position, key in enumerate(keys):
        for group in key if isinstance(key, tuple) else [key]:
            cells = find_group(mesh, "subdomains", group)
            owners[cells] = position
            used[position] |= len(cells) > 0
    left_out = owners < 0
    if left_out.any():
        groups = [str(g) for g, cells in (mesh.subdomains or {}).items() if left_out[cells].any()]
        remedy = f"Add a value for {', '.join(map(repr, groups))}." if groups else ""
        raise InputError(
            f"{name} must cover the mesh, but leaves out {left_out.sum():,} of {len(owners):,} "
            f"cells. {remedy or 'They are in no subdomain: use a callable of x, or add a group.'} "
            + describe_groups(mesh, "subdomains")
        )
    hidden = used & (np.bincount(owners, minlength=len(keys)) == 0)
    if hidden.any():
        key = keys[int(hidden.argmax())]
        raise InputError(
            f"{name}[{key!r}] would have no effect: later entries cover all its cells. "
            "Where subdomains overlap the later entry wins: put the larger one first."
        )
    for empty in np.flatnonzero(~used):
        warn(
            f"{name}[{keys[int(empty)]!r}] has no effect: that subdomain has no cells. Refine the "
            "mesh there, or remove the entry."
        )
    return owners
