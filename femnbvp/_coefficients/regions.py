"""The facets that a `where` selects, and the cells that a dict's keys stand for."""

import reprlib
from collections.abc import Sequence, Set
from typing import Any, Literal

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError, warn
from .._fem.facets import corners, exterior_facets, from_indices
from .._fem.space import Space
from .._mesh.groups import describe_groups, find_group
from .._mesh.quadrature import Points
from .predicates import as_function, satisfying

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
        facets = np.zeros(0, int)
        if interior != "only":
            facets = _facets_satisfying(mesh, exterior_facets(space), where, False)
        if not len(facets):
            inner = from_indices(mesh, np.flatnonzero(mesh.f2t[1] >= 0))
            facets = _facets_satisfying(mesh, inner, where, True)
            if interior == "never" and len(facets):
                raise InputError(
                    f"where={reprlib.repr(where)} selects no facet of the boundary, but "
                    f"{len(facets):,} interior ones. If those are meant, name them: "
                    "`mesh.with_boundaries({name: predicate}, boundaries_only=False)`."
                )
    else:
        facets = from_indices(mesh, find_group(mesh, "boundaries", where))
    if not len(facets):
        advice = (
            "A predicate must hold at all vertices of a facet; compare coordinates with "
            "`np.isclose`. "
        )
        raise InputError(
            f"where={reprlib.repr(where)} selects no {'interior ' * (interior == 'only')}facet of "
            f"the mesh. {advice * _is_predicate(where)}{describe_groups(mesh, 'boundaries')}"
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
            f"{advice * _is_predicate(where)}{describe_groups(mesh, 'subdomains')}"
        )
    return np.unique(cells)


def _is_predicate(where: Any) -> bool:
    return callable(where) or hasattr(where, "free_symbols")


def _facets_satisfying(mesh: Any, facets: Array, predicate: Any, interior: bool) -> Array:
    return np.asarray(facets[satisfying(predicate, mesh, corners(mesh, facets), interior=interior)])


def subdomain_owners(mesh: Any, keys: Sequence[Any], name: str) -> Array:
    """For each cell, the position of the last key, a group or a tuple of them, that covers it."""
    owners = np.full(mesh.nelements, -1, dtype=np.int32)
    used = np.zeros(len(keys), bool)
    for position, key in enumerate(keys):
        for group in key if isinstance(key, tuple) else [key]:
            cells = find_group(mesh, "subdomains", group)
            owners[cells] = position
            used[position] |= len(cells) > 0
    if (left_out := owners < 0).any():
        groups = [str(g) for g, cells in (mesh.subdomains or {}).items() if left_out[cells].any()]
        remedy = f"Add a value for {', '.join(map(repr, groups))}." if groups else ""
        raise InputError(
            f"{name} must cover the mesh, but leaves out {left_out.sum():,} of {len(owners):,} "
            f"cells. {remedy or 'They are in no subdomain: use a callable of x, or add a group.'} "
            + describe_groups(mesh, "subdomains")
        )
    for hidden in np.flatnonzero(used & (np.bincount(owners, minlength=len(keys)) == 0)):
        raise InputError(
            f"{name}[{keys[int(hidden)]!r}] would have no effect: later entries cover all its "
            "cells. Where subdomains overlap the later entry wins: put the larger one first."
        )
    for empty in np.flatnonzero(~used):
        warn(
            f"{name}[{keys[int(empty)]!r}] has no effect: that subdomain has no cells. Refine the "
            "mesh there, or remove the entry."
        )
    return owners
