"""The integrals of a form, gathered by the places over which they are taken."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl

from ..._base.errors import InputError, warn
from ..._coefficients.regions import Region, cell_region, facet_region
from ..._fem.basis import mass_order
from ..._fem.components import Slot
from ..._fem.facets import Surface, exterior_facets, on_axis, with_twins
from ..._fem.interfaces import Interface
from ..._fem.space import Space
from ..._mesh.sides import sides_of
from .composed import Coverage
from .notation import not_linear_in_test
from .symbols import Symbols, affine_parts
from .translation import Translation


@dataclass(frozen=True, eq=False)
class Place:
    """Cells, or the facets of a `surface`, with the degree of the rule if that is prescribed."""

    region: Region
    surface: Surface | None
    degree: int | None
    densities: dict[Slot, Any] = field(default_factory=dict)  # the factor of each slot of v

    @property
    def is_inner(self) -> bool:
        return isinstance(self.surface, Interface)


def read_form(form: Any, symbols: Symbols) -> list[Place]:
    """The densities of a form, summed over the integrals that share a place and a rule."""
    space = symbols.space
    tests = symbols.slots["v"]
    places: dict[Any, Place] = {}
    for integral in _residual(form).integrals():
        kind = integral.integral_type()
        number = integral.subdomain_id()
        where = integral.metadata().get("where", None if number == "everywhere" else number)
        degree = integral.metadata().get("quadrature_degree")
        region = _region(space, kind, where)
        formula = Translation(symbols, kind).formula(integral.integrand())
        if len(region.split):
            degree = mass_order(space) + 2
        key = kind, region.indices.tobytes(), degree, len(region.split) and repr(where)
        if key not in places:
            rule = Interface if kind == "interior_facet" else Surface
            surface = None if kind == "cell" else rule(space, region.indices, degree)
            places[key] = Place(region, surface, degree)
        densities = places[key].densities
        for symbol, density in affine_parts(formula, tests).items():
            if symbol not in tests:
                raise not_linear_in_test()
            densities[tests[symbol]] = densities.get(tests[symbol], 0) + density
    found = [_confined(place, symbols) for place in places.values() if len(place.region.indices)]
    _require_every_field(found, symbols)
    return found


def _confined(place: Place, symbols: Symbols) -> Place:
    """The place with a factor that follows the edge of its predicate within cells or facets."""
    if not len(place.region.split):
        return place
    # A term in u must keep its sign, and a load beside it must have the very same weights.
    positive = any(density.has(*symbols.unknowns) for density in place.densities.values())
    share = symbols.of_field(Coverage(place.region, positive), plain=True)
    return replace(place, densities={v: share * density for v, density in place.densities.items()})


def _residual(form: Any) -> Any:
    """F, from itself, from F == 0 or from a == L."""
    if isinstance(form, ufl.equation.Equation):
        if isinstance(form.rhs, ufl.Form):
            return _residual(form.lhs - form.rhs)
        form = form.lhs if form.rhs == 0 else form.rhs
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"F must be a form, or a == L with a form on each side; got {type(form).__name__}. "
            "Multiply each term by the test function, and by dx, ds or dS."
        )
    return form


def _region(space: Space, kind: str, where: Any) -> Region:
    """The cells or the facets of an integral. A cut is an inner facet with two outer faces."""
    if kind == "cell":
        return cell_region(space, where)
    if kind not in ("exterior_facet", "interior_facet"):
        raise InputError(f"A form takes the measures dx, ds and dS; got one of the type {kind!r}.")
    outer = exterior_facets(space)
    if where is None and kind == "exterior_facet":
        return Region(space, outer[~on_axis(space, outer)], True)
    if where is None:
        inner = sides_of(space.mesh, np.flatnonzero(space.mesh.f2t[1] >= 0))
        return Region(space, np.sort(inner), True)
    if kind == "exterior_facet":
        region = facet_region(space, where, interior="fallback")
        facets = with_twins(space, np.intersect1d(region.indices, np.append(outer, space.cut)))
        mistake = f"ds({where!r}) is empty, since those facets lie inside the mesh. Take dS"
    else:
        region = facet_region(space, where, interior="only")
        facets = np.setdiff1d(region.indices, outer)
        mistake = f"dS({where!r}) is empty, since those facets lie on the boundary. Take ds"
    if not len(facets):
        raise InputError(f"{mistake} for them.")
    return replace(region, whole=facets, split=np.intersect1d(region.split, facets))


def _require_every_field(places: list[Place], symbols: Symbols) -> None:
    """Refuse a field that lacks an equation or a value, and doubt one whose cells lack a link."""
    space = symbols.space
    tested = [slot for place in places for slot in place.densities]
    tried = [*symbols.slots["u"].values(), *symbols.slots["r"].values()]
    for number, part in enumerate(space.fields):
        name = "the unknown" if len(space.fields) == 1 else f"field {number}"
        for found, what in (tested, "test"), (tried, "trial"):
            if not any(slot.component in part.components for slot in found):
                raise InputError(
                    f"The form lacks the {what} function of {name}, which is therefore "
                    "undetermined. Add the terms of its equation, or take it out of the space."
                )
        conducts = any(slot.axes and slot.component in part.components for slot in tested)
        apart = part.space.dofs.interior_dofs.size == part.space.size > 1
        if conducts and apart and space.mesh.nelements > 1 and not any(p.is_inner for p in places):
            warn(
                f"The form takes a derivative of {name}, which is discontinuous, but has no "
                "integral with dS, so nothing couples a cell to its neighbours. Add the terms on "
                "the inner facets, or use a continuous element."
            )
