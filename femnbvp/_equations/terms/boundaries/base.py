"""What all boundary conditions share. Each kind has a file of its own, as `robin.py` shows."""

from __future__ import annotations

import inspect
import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...._base.checks import Array
from ...._base.declaration import Frozen
from ...._base.errors import InputError
from ...._coefficients.callables import warn_at_ends
from ...._coefficients.components import by_component
from ...._coefficients.fields import Field
from ...._coefficients.integration import surface_values
from ...._coefficients.loads import TermAssembler
from ...._coefficients.parse import is_by_cell, same_space
from ...._coefficients.regions import NOTHING, Region, facet_region, select_facets
from ...._fem.constraints import Constraints
from ...._fem.facets import Surface, on_axis, with_twins
from ...._fem.space import Space, Subspace, space_of
from ...._mesh.overlap import LEAST_EXPOSED
from ...._spaces import FunctionSpace
from ...inflow import Held
from ..cells.integral import CellIntegral
from ..term import Term
from ..values import Coefficient, parse_coefficient, parse_data
from .surfaces import SurfacePlace, SurfaceValue


class Exposure(NamedTuple):
    """The sorted outer `facets` that a contact joins, and the share of each that it leaves open."""

    facets: Array
    shares: Array

    @classmethod
    def of(cls, covered: Sequence[tuple[Array, Array]]) -> Exposure:
        """From facets, with the shares that each of several contacts covers."""
        facets, shares = map(np.concatenate, zip((NOTHING, NOTHING), *covered, strict=True))
        facets, numbers = np.unique(facets, return_inverse=True)
        shares = 1 - np.bincount(numbers, shares)
        return cls(facets, shares * (shares > LEAST_EXPOSED))

    def at(self, facets: Array) -> Array:
        """The open share of any facets."""
        places = np.searchsorted(self.facets, facets)
        return np.where(np.isin(facets, self.facets), np.append(self.shares, 1)[places], 1.0)


@dataclass(frozen=True, eq=False)
class Overlaps:
    """How the conditions of one equation share the dofs and facets on which they meet."""

    constraints: Constraints
    wins: dict[Boundary, Array]  # for each Dirichlet condition, which of its dofs take its value
    images: Array  # pairs (2, n) of a dof and the fixed periodic image whose value it takes
    # These lists have an entry for each component of u.
    fixed_facets: list[Array]  # those with a Dirichlet value, which overrides other conditions
    claimed_facets: list[Array]  # the fixed ones, and those on which a condition gives the inflow
    held: list[Held]  # The fixed and the periodic facets take whatever flows through.
    fluxes: list[list[CellIntegral]]  # the terms in the cells that make up its flux
    exposed: list[Exposure]

    def within(self, part: Subspace) -> Overlaps:
        """As a condition on that part needs them, but for the `constraints` and what is held."""
        numbers = np.full(part.whole.size, -1)
        numbers[part.dofs] = np.arange(part.space.size)
        images = numbers[self.images]
        return replace(
            self,
            images=images[:, images[0] >= 0],
            fixed_facets=[self.fixed_facets[component] for component in part.components],
            fluxes=[self.fluxes[component] for component in part.components],
            exposed=[self.exposed[component] for component in part.components],
        )


class Boundary:
    """The internal interface of a boundary condition."""

    kind: str  # its public name
    gives_inflow = False  # whether it says what flows in
    sets_level = False  # whether its `drive` is a value of u, and not a flux
    # The value through which it drives the body, for each component.
    drive: Sequence[TermAssembler] = ()
    # The outer facets that it joins to others, and the share of each.
    covered: tuple[Array, Array] = NOTHING, NOTHING

    def __init__(self, space: Space, where: Any) -> None:
        self.space = space
        self._where = where
        self.facets = self._select(where)

    def _select(self, where: Any) -> Array:
        return self._completed(select_facets(self.space, where, interior="fallback"))

    def _completed(self, facets: Array) -> Array:
        if self.everywhere:
            # The axis of a body of revolution is inside it, and so no part of its boundary.
            facets = facets[~on_axis(self.space, facets)]
        return with_twins(self.space, facets)

    def terms(self, overlaps: Overlaps) -> list[Term]:
        """Its terms in one equation."""
        return []

    @property
    def acts(self) -> bool:
        """Whether it does anything on its facets that insulation would not."""
        return False

    @property
    def everywhere(self) -> bool:
        return self._where is None or isinstance(self._where, Region)

    def _parsed(self, value: Any, name: str, of_u: bool = False) -> list[Coefficient]:
        """Each component of a boundary value. Only that of a scalar unknown may depend on u."""
        mesh = self.space.mesh
        scalar = self.space.components == 1
        warn_at_ends(value, mesh, name, len(self.facets))
        if scalar and is_by_cell(value, mesh):
            raise InputError(
                f"{name} must be a scalar value; got {reprlib.repr(value)}. Wrap values over time "
                "in `TimeSeries(times, values)`, and values at the dofs in `Function(V, values)`."
            )
        parts = by_component(value, self.space, name, steady=False)
        return [parse_data(part, mesh, label, of_u=of_u and scalar) for part, label in parts]

    def __repr__(self) -> str:
        place = "the whole boundary" if self.everywhere else reprlib.repr(self._where)
        return f"<{self.kind} on {place}>"


class InflowBoundary(Boundary):
    """A condition that says what flows in. A subclass reads its values and gives its terms."""

    gives_inflow = True
    gives_flux = False  # whether its `drive` is the inflow itself

    def __init__(self, space: Space, where: Any) -> None:
        super().__init__(space, where)
        self.surface = Surface(space, self.facets)
        self._traces = [self.surface.trace(component) for component in range(space.components)]
        self._values: list[SurfaceValue] = []
        self.areas = self.surface.weights
        if len(self._region.split):
            self.areas = self.areas * self._inside
        if len(space.cut):  # The two faces of a cut share what one facet would get.
            twice = np.isin(self.surface.facet_of_point, with_twins(space, space.cut))
            self.areas = np.where(twice, self.areas / 2, self.areas)

    def _select(self, where: Any) -> Array:
        self._region = facet_region(self.space, where, interior="fallback")
        return self._completed(self._region.indices)

    @cached_property
    def _covered(self) -> list[Array]:
        """The factors that confine the rule of each batch to the place. Some may be negative."""
        return [self._region.covered(points) for points in self.surface.batches]

    @cached_property
    def _inside(self) -> Array:
        pairs = zip(self._covered, self.surface.batches, strict=True)
        return self.surface.joined([self._region.limited(*pair) for pair in pairs])

    def _flux_values(self, field: Field, t: float | None = None) -> Array:
        """The values of a flux. A load may have either sign, so these undo the limiter."""
        surface = self.surface
        loads = surface_values(surface, field, t) * surface.joined(self._covered)
        if not (field.polynomial or field.time_dependent):
            split = surface.joined([self._region.is_split(p)[:, None] for p in surface.batches])
            product = surface.joined([self._region.covered(p, field) for p in surface.batches])
            loads = np.where(split, product, loads)
        return loads / np.where(self._inside > 0, self._inside, np.inf)

    def data(self, value: Any, name: str, of_u: bool = False) -> list[SurfaceValue]:
        """Read the value that drives the body, such as an ambient, for each component of u."""
        parts = self._parsed(value, name, of_u)
        is_load = self.gives_flux and not any(part.state_dependent for part in parts)
        sample = self._flux_values if is_load and len(self._region.split) else None
        values = [SurfaceValue(part, self.surface, sample=sample) for part in parts]
        self._values += values
        self.drive = [value.assembler for value in values]
        return values

    def coefficient(self, value: Any, name: str) -> list[SurfaceValue]:
        """Read a value that multiplies u, such as h, for each component of u."""
        values = surface_coefficient(value, name, self.surface, of_u=self.space.components == 1)
        self._values += values
        return values

    def places(self, overlaps: Overlaps) -> list[SurfacePlace]:
        """Where it acts on each component of u, which is where no Dirichlet value holds."""
        active = [~np.isin(self.surface.facet_of_point, fixed) for fixed in overlaps.fixed_facets]
        for component, exposed in enumerate(overlaps.exposed):
            shares = exposed.at(self.surface.facet_of_point)
            # The surroundings do not reach into a joint, but a heater may be put there by name.
            if shares.any() and (self.sets_level or self.everywhere):
                active[component] = active[component] * shares
        return [
            SurfacePlace(self.surface, trace, self.areas * active[component], component)
            for component, trace in enumerate(self._traces)
        ]

    @property
    def acts(self) -> bool:
        return any(value.value.terms for value in self._values)


def surface_coefficient(value: Any, name: str, surface: Surface, of_u: bool) -> list[SurfaceValue]:
    """A value that multiplies u on a surface, for each component of u."""
    count = surface.space.components
    fill = np.ones(count) if count > 1 else None
    entries = parse_coefficient(value, surface.space.mesh, name, fill=fill, of_u=of_u)
    return [SurfaceValue(entry, surface, transfer=True) for entry in entries]


class BoundaryCondition(Frozen):
    """The base of the boundary conditions."""

    _boundary: Boundary

    def _checked_space(self, V: FunctionSpace, value: Any) -> Space:
        kind = type(self).__name__
        space = space_of(V, kind)
        if isinstance(value, str) and value in (V.mesh.boundaries or ()):
            names = [
                name
                for name, parameter in inspect.signature(type(self).__init__).parameters.items()
                if name != "self" and parameter.kind != parameter.KEYWORD_ONLY
            ]
            raise InputError(
                f"The boundary {value!r} stands where a value belongs. The order is "
                f"{kind}({', '.join(names)})."
            )
        return space

    def __repr__(self) -> str:
        return repr(self._boundary)


def boundaries_of(bcs: Any, space: Space) -> list[tuple[Boundary, Subspace]]:
    """The internal interface of each of a user's `bcs`, and the part of `space` that it is on."""
    single = isinstance(bcs, str) or not isinstance(bcs, Iterable)
    conditions = [] if bcs is None else [bcs] if single else list(bcs)
    for bc in conditions:
        if not isinstance(bc, BoundaryCondition):
            raise InputError(
                f"bcs must be a list of DirichletBC, NeumannBC, RobinBC and the like; got "
                f"{reprlib.repr(bc)}."
            )
    found = [(bc._boundary, _part_of(bc, space)) for bc in conditions]
    for number, (boundary, part) in enumerate(found):
        # A Dirichlet condition takes whole facets, and so only those that are mostly open.
        least = 0 if boundary.gives_inflow else 0.5
        exposed = exposure(found, part.components[0]).at(boundary.facets) > least
        if boundary.everywhere and not (exposed.all() or len(boundary.covered[0])):
            found[number] = _confined(conditions[number], boundary.facets[exposed]), part
    return found


def exposure(conditions: Sequence[tuple[Boundary, Subspace]], component: int) -> Exposure:
    """What the contacts leave open of the boundary, for one component of u."""
    return Exposure.of([bc.covered for bc, part in conditions if component in part.components])


def _confined(bc: BoundaryCondition, facets: Array) -> Boundary:
    """A condition on the whole boundary, declared again without the faces that are joined."""
    args, keywords = bc._arguments
    given = inspect.signature(type(bc).__init__).bind(None, *args, **keywords).arguments
    del given["self"]
    given["where"] = Region(bc._boundary.space, facets, True)
    return type(bc)(**given)._boundary


def _part_of(bc: BoundaryCondition, space: Space) -> Subspace:
    args, keywords = bc._arguments
    part: Subspace | None = (args[0] if args else keywords["V"])._within
    if part and same_space(part.whole, space):
        return part
    other = bc._boundary.space
    if same_space(other, space):
        return space.itself
    remedy = ", or the condition a part of it, V.sub(i)" if space.parts else ""
    raise InputError(
        f"{bc!r} belongs to another space or mesh than the equation: "
        f"{part.whole if part else other!r}, against {space!r}. Give both the same V{remedy}."
    )
