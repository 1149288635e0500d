"""The cells or facets that a `where` selects, and the cells that a dict's keys stand for."""

from __future__ import annotations

import reprlib
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, Literal

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError, warn
from .._fem.facets import Surface, by_side, exterior_facets, other_sides
from .._fem.space import Space
from .._mesh.groups import Kind, describe_groups, find_group
from .._mesh.quadrature import Points
from .._mesh.sides import side_corners, sides_of
from .fields import BySubdomain, ConstantField, Field
from .integration import of_one_sign
from .predicates import as_function, satisfying
from .quadrature.edges import Indicator, Masked, projected, split_cells, split_facets

KINDS: dict[str, Kind] = {"subdomain": "subdomains", "boundary": "boundaries"}
NOTHING: Array = np.zeros(0, int)
ONE = ConstantField(1.0, "where")
# Where only whole facets can be taken, they may miss this share of a place without a warning.
MISSED = 0.01
SLIVER = 0.1  # So little of each facet is the margin with which x < 0.51 names a node at 0.5.


@dataclass(frozen=True, eq=False)
class Region:
    """Sorted cells, or sorted facets in the numbering of `_fem.facets`.

    The edge of a predicate runs through those that are `split`, and the `indicator` tells where.
    `whole` are those that come nearest to the place if none may be split.
    """

    space: Space
    whole: Array
    of_facets: bool
    split: Array = field(default_factory=NOTHING.copy)
    indicator: Indicator | None = None

    @cached_property
    def indices(self) -> Array:
        return np.union1d(self.whole, self.split) if len(self.split) else self.whole

    @property
    def nearest(self) -> Region:
        """The place in whole cells or facets, which are the split ones if there are no others."""
        return Region(self.space, self.whole if len(self.whole) else self.split, self.of_facets)

    def covered(self, points: Points, density: Field = ONE) -> Array:
        """The factors by which a rule integrates a steady density over the place alone.

        The rule must be two degrees above the mass matrix's.
        """
        values = np.array(np.broadcast_to(density.at(points), points.shape))
        rows = self.is_split(points)
        if self.indicator and rows.any():
            masked = Masked(density, self.indicator)
            values[rows] = projected(masked, points.subset(rows), self.space.degree + 1)
        return values

    def limited(self, covered: Array, points: Points) -> Array:
        """Positive factors with the same integrals as those `covered`, which keep a sink a sink."""
        limited = of_one_sign(covered, points)
        # A floor keeps a flux that is divided by these factors of a moderate size.
        positive = limited + 0.05 * limited.max(axis=1, keepdims=True)
        area = (covered * points.dx).sum(axis=1).clip(0)
        scale = area / ((positive * points.dx).sum(axis=1) + 1e-300)
        return np.where(self.is_split(points)[:, None], positive * scale[:, None], 1.0)

    def is_split(self, points: Points) -> Array:
        """Which rows of points lie in a split cell, or on either face of a split facet."""
        if points.side is None or not len(self.split):
            return np.isin(points.cells, self.split)
        numbers = self.space.mesh.t2f
        return np.isin(numbers[points.side, points.cells], numbers.ravel()[self.split])

    def areas(self) -> tuple[Array, Array]:
        """The area of each facet, and of its part in the place."""
        surface = Surface(self.space, self.indices)
        inside = surface.joined([self.covered(points) for points in surface.batches])
        return surface.facet_integrals(1.0), surface.facet_integrals(inside)

    def restricted(self, density: Field) -> Field:
        """A steady field in the cells, made zero outside the place."""
        owners = np.zeros(self.space.mesh.nelements, int)
        owners[self.whole] = 1
        owners[self.split] = 2
        parts = {1: density}
        if self.indicator and len(self.split):
            parts[2] = Masked(density, self.indicator)
        return density if (owners == 1).all() else BySubdomain(owners, parts, density.name)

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
        return _union(parts)
    if not is_predicate(where):
        return _of_kind(space, where, "subdomains" if where is None else _kind_of(space, where))
    # Whole cells come first, then whole facets, then parts of cells, and then parts of facets.
    cells = facets = None
    with suppress(InputError):  # A fault of the predicate itself shows again on the facets.
        cells = cell_region(space, where)
    if cells is None:
        return facet_region(space, where, interior="fallback")
    if not len(cells.whole):
        with suppress(InputError):
            facets = facet_region(space, where, interior="fallback")
    return facets if facets and len(facets.whole) else cells


def _of_kind(space: Space, where: Any, kind: Kind) -> Region:
    if kind == "subdomains":
        return cell_region(space, where)
    return facet_region(space, where, interior="fallback")


def _union(parts: Sequence[Region]) -> Region:
    first = parts[0]
    whole = np.unique(np.concatenate([part.whole for part in parts]))
    split = np.concatenate([part.split for part in parts])
    if not len(split):
        return Region(first.space, whole, first.of_facets)
    filled = np.concatenate([np.setdiff1d(part.whole, part.split) for part in parts])
    predicates = [one for part in parts if part.indicator for one in part.indicator.predicates]
    indicator = Indicator(predicates, first.space.mesh, first.of_facets)
    return Region(first.space, whole, first.of_facets, np.setdiff1d(split, filled), indicator)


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


def facet_region(space: Space, where: Any, *, interior: Interior = "never") -> Region:
    """The facets of a group, a list or a predicate; None is the whole boundary.

    A group is taken as it is. A predicate is tried on the boundary, on the interior facets
    ("only"), or on those if it selects no whole facet of the boundary ("fallback").
    """
    mesh = space.mesh
    if where is None:
        return Region(space, exterior_facets(space), True)
    if isinstance(where, Region):
        return where
    if isinstance(where, list | tuple | Set):
        parts = [facet_region(space, key, interior=interior) for key in where]
        region = _union([Region(space, NOTHING, True), *parts])
    elif is_predicate(where):
        region = _facets_by_predicate(space, where, interior)
    else:
        facets = sides_of(mesh, find_group(mesh, "boundaries", where))
        region = Region(space, np.unique(facets), True)
    if not len(region.indices):
        kind = "interior facet" if interior == "only" else "facet"
        advice = (
            "Compare coordinates with `np.isclose`, and refine the mesh at a patch that is far "
            f"smaller than a facet. The mesh lies {extent(mesh.p)}. "
        )
        raise InputError(
            f"where={reprlib.repr(where)} selects no {kind} of the mesh. "
            f"{advice if is_predicate(where) else ''}{describe_groups(mesh, 'boundaries')}"
        )
    return region


def select_facets(space: Space, where: Any, *, interior: Interior = "never") -> Array:
    """The sorted facets of a place that cannot split any, with a warning of what that changes."""
    region = facet_region(space, where, interior=interior)
    if not len(region.split):
        return region.whole
    remedy = "Put vertices on its edge, or refine the mesh there."
    if not len(region.whole):
        raise InputError(
            f"where={reprlib.repr(where)} selects no facet of the mesh, but only parts of some, "
            f"and here it must hold at all vertices of a facet. {remedy}"
        )
    areas, inside = region.areas()
    taken = areas * np.isin(region.indices, region.whole)
    missed = np.abs(taken - inside)
    if missed.sum() > MISSED * inside.sum() and (missed > SLIVER * areas).any():
        warn(
            f"where={reprlib.repr(where)} ends inside facets, but a DirichletBC, a PeriodicBC, a "
            f"ContactBC or a cut takes whole ones. They measure {taken.sum():.4g}, and the place "
            f"that it describes {inside.sum():.4g}. {remedy}"
        )
    return region.whole


def is_subdomain(space: Space, where: Any) -> bool:
    """Whether a place is given by names of subdomains, which no boundary has too."""
    keys = list(where) if isinstance(where, list | tuple | Set) else [where]
    if not keys or not all(isinstance(key, str | int) for key in keys):
        return False
    found = []
    for kind, key in product(KINDS.values(), keys):
        with suppress(InputError):
            find_group(space.mesh, kind, key)
            found.append(kind)
    return found == ["subdomains"] * len(keys)


def sides_around(space: Space, where: Any) -> Array:
    """The sorted sides of the cells of subdomains that lie on their outline."""
    mesh = space.mesh
    cells = select_cells(space, where)
    sides = (np.arange(mesh.refdom.nfacets)[:, None] * mesh.nelements + cells).ravel()
    facets = mesh.t2f.ravel()[sides]
    return sides[np.bincount(facets)[facets] == 1]


def cell_region(space: Space, where: Any) -> Region:
    """The cells of a subdomain, a list or a predicate; None is all."""
    mesh = space.mesh
    cells = np.arange(mesh.nelements)
    if where is None:
        return Region(space, cells, False)
    if isinstance(where, list | tuple | Set):
        parts = [cell_region(space, key) for key in where]
        region = _union([Region(space, NOTHING, False), *parts])
    elif is_predicate(where):
        centres = Points.at(mesh, cells, mesh.refdom.p.mean(axis=1, keepdims=True))
        chosen = as_function(where, mesh.dim())(centres.x[..., 0])
        indicator = Indicator([where], mesh, on_facets=False)
        split = split_cells(indicator, mesh, chosen)
        region = Region(space, cells[chosen], False, cells[split], indicator)
    else:
        region = Region(space, np.unique(find_group(mesh, "subdomains", where)), False)
    if not len(region.indices):
        advice = (
            "Refine the mesh at a place that is far smaller than a cell. The mesh lies "
            f"{extent(mesh.p)}. "
        )
        raise InputError(
            f"where={reprlib.repr(where)} selects no cell of the mesh. "
            f"{advice if is_predicate(where) else ''}{describe_groups(mesh, 'subdomains')}"
        )
    return region


def select_cells(space: Space, where: Any) -> Array:
    """The sorted cells whose centres are in a place, or else those that hold a part of it."""
    return cell_region(space, where).nearest.whole


def extent(x: Array) -> str:
    """The box around some points, as a message names it."""
    spans = (f"[{along.min():.6g}, {along.max():.6g}]" for along in x)
    return f"within {' × '.join(spans)}"


def is_predicate(where: Any) -> bool:
    return callable(where) or hasattr(where, "free_symbols")


def _facets_by_predicate(space: Space, where: Any, interior: Interior) -> Region:
    mesh = space.mesh
    indicator = Indicator([where], mesh, on_facets=True)

    def among(facets: Array, chosen: Array, inner: bool) -> Region:
        split = split_facets(indicator, mesh, facets, chosen, inner)
        return Region(space, np.sort(facets[chosen]), True, np.sort(facets[split]), indicator)

    outer = NOTHING if interior == "only" else exterior_facets(space)
    on_outer = satisfying(where, mesh, side_corners(mesh, outer), interior=False)
    if on_outer.any():
        return among(outer, on_outer, False)
    inner = sides_of(mesh, np.flatnonzero(mesh.f2t[1] >= 0))
    on_inner = satisfying(where, mesh, side_corners(mesh, inner), interior=True)
    if not on_inner.any():
        return among(outer, on_outer, False)
    if interior == "never":
        raise InputError(
            f"where={reprlib.repr(where)} selects no facet of the boundary, but "
            f"{on_inner.sum():,} interior ones. Choose a side of the body, which lies "
            f"{extent(mesh.p)}."
        )
    return among(inner, on_inner, True)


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
