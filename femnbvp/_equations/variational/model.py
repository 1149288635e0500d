"""A form in UFL, sorted into the terms that every equation has."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
import ufl

from ..._base.checks import Array
from ..._base.errors import InputError, warn
from ..._coefficients.composed import PartialDerivative
from ..._coefficients.fields import Discrete, Field
from ..._coefficients.regions import select_cells, select_facets
from ..._fem.basis import ShapeFunctions, mass_order, shape_batches
from ..._fem.components import AllDerivatives, Slot
from ..._fem.elements import is_continuous
from ..._fem.facets import Surface, exterior_facets, on_axis, with_twins
from ..._fem.function import DiscreteFunction
from ..._fem.interfaces import Interface
from ..._fem.space import Space
from ..._mesh.sides import sides_of
from ..._time.piecewise import Interval
from ..spatial import SpatialModel
from ..terms.boundaries.surfaces import SurfaceLoad, SurfaceValue, Transfer
from ..terms.cells.blocks import Block, ComponentSource, block
from ..terms.coupled import CoupledLaw, Densities
from ..terms.quadrature import Quadrature
from ..terms.slots import SlotPlace, SlotTables
from ..terms.term import Term
from .notation import not_linear_in_test
from .symbols import FREE, NONLINEAR, Symbols, affine_parts, without_impulses
from .translation import Translation


@dataclass(eq=False)
class Place:
    """Cells or a surface, with the degree of the rule if that is given, and all that acts there."""

    cells: Array | None
    surface: Surface | None
    degree: int | None
    # The factor of each slot of the test function.
    densities: dict[Slot, Any] = field(default_factory=lambda: defaultdict(lambda: sympy.S.Zero))


class FormModel(SpatialModel):
    kind = "WeakEquation"

    def __init__(self, space: Space, form: Any, bcs: Any) -> None:
        self.space = space
        self._symbols = Symbols(space)
        self._places = self._read(form)
        self._require_every_field()
        self.stationary = not (self._symbols.slots["r"] or self._symbols.stored)
        terms = self._terms(self._places)
        self._capacities = [term for term in terms if isinstance(term, Block) and term.of_rate]
        super().__init__(space, terms, bcs)
        if space.components == 1 and space.lagrange:
            self.constant_one = np.ones(space.size)

    def _batches(self, extra_order: int) -> Iterator[ShapeFunctions]:
        return (
            AllDerivatives(self.space, s.points) for s in shape_batches(self.space, extra_order)
        )

    def _highest_derivative(self) -> int:
        return max([1, *(term.trial for term in self.terms if isinstance(term, Block))])

    @cached_property
    def norm_weight(self) -> Field:
        if self.space.components == 1 and len(self._capacities) == 1:
            (storage,) = self._capacities
            if storage.dissipative and not storage.varies:
                return storage.coefficients[0].field
        return super().norm_weight

    def _read(self, form: Any) -> list[Place]:
        """The densities of the form, summed over the integrals that share a place and a rule."""
        places: dict[Any, Place] = {}
        for integral in _residual(form).integrals():
            kind = integral.integral_type()
            number = integral.subdomain_id()
            where = integral.metadata().get("where", None if number == "everywhere" else number)
            degree = integral.metadata().get("quadrature_degree")
            indices = _select(self.space, kind, where)
            key = kind, indices.tobytes(), degree
            if key not in places and kind == "cell":
                places[key] = Place(indices, None, degree)
            elif key not in places:
                rule = Interface if kind == "interior_facet" else Surface
                places[key] = Place(None, rule(self.space, indices, degree), degree)
            formula = Translation(self._symbols, kind).formula(integral.integrand())
            tests = self._symbols.slots["v"]
            for symbol, density in affine_parts(formula, tests).items():
                if symbol not in tests:
                    raise not_linear_in_test()
                if len(indices):
                    places[key].densities[tests[symbol]] += density
        return list(places.values())

    def _require_every_field(self) -> None:
        """Refuse a component that lacks an equation or a value, and doubt one that lacks a link."""
        slots = self._symbols.slots
        tested = [slot for place in self._places for slot in place.densities]
        tried = [*slots["u"].values(), *slots["r"].values()]
        links = [place for place in self._places if isinstance(place.surface, Interface)]
        for number, part in enumerate(self.space.fields):
            name = "the unknown" if len(self.space.fields) == 1 else f"field {number}"
            for found, what in (tested, "test"), (tried, "trial"):
                if not any(slot.component in part.components for slot in found):
                    raise InputError(
                        f"The form lacks the {what} function of {name}, which is therefore "
                        "undetermined. Add the terms of its equation, or take it out of the space."
                    )
            in_cells = [s for place in self._places if not place.surface for s in place.densities]
            conducts = any(slot.axes and slot.component in part.components for slot in in_cells)
            apart = part.space.dofs.interior_dofs.size == part.space.size > 1
            if conducts and apart and not links and self.space.mesh.nelements > 1:
                warn(
                    f"The form takes a derivative of {name}, which is discontinuous, but has no "
                    "integral with dS, so nothing couples a cell to its neighbours. Add the terms "
                    "on the inner facets, or use a continuous element."
                )

    def _terms(self, places: Sequence[Place]) -> list[Term]:
        """Loads, linear terms and laws. The linear terms of all subdomains join into blocks."""
        symbols = self._symbols
        terms: list[Term] = []
        blocks: dict[Any, dict[tuple[Slot, Slot], Any]] = defaultdict(lambda: defaultdict(int))
        for place in places:
            plain = place.degree is not None
            tables = place.surface and SlotTables(self.space, place.surface)
            for test, density in place.densities.items():
                for key, factor in affine_parts(density, symbols.unknowns).items():
                    of_rate = key in symbols.slots["r"]
                    trial = symbols.slots["r" if of_rate else "u"].get(key)
                    if key is not FREE and trial is None:
                        continue
                    factor = -factor if trial is None else factor
                    if tables:
                        value = symbols.coefficient(factor, plain)
                        terms += [_on_facets(tables, test, trial, value, of_rate)] * bool(
                            value.terms
                        )
                        continue
                    assert place.cells is not None
                    factor = symbols.within(factor, place.cells)
                    if trial is None:
                        value = symbols.coefficient(factor, plain)
                        terms.append(ComponentSource(self.space, value, test, place.degree))
                    else:
                        kind = test.component, test.order, trial.component, trial.order
                        blocks[kind, of_rate, place.degree][test, trial] += factor
            terms += self._laws(place)
        cell_terms = []
        for (_, of_rate, degree), entries in blocks.items():
            values = {f: symbols.coefficient(f, degree is not None) for f in set(entries.values())}
            by_slots = {slots: values[factor] for slots, factor in entries.items()}
            cell_terms.append(block(self.space, by_slots, of_rate, degree))
        # Without conduction between all cells, more than the constants may stand still.
        if not (is_continuous(self.space.element) and any(term.resists for term in cell_terms)):
            for term in cell_terms:
                term.dissipative = False
        return [*cell_terms, *terms]

    def _nonlinear(self, density: Any) -> tuple[Any, Any]:
        """What is not linear in a density: the part that is stored, and the rest."""
        symbols = self._symbols
        parts = affine_parts(density, symbols.unknowns)
        stored = sympy.S.Zero
        rest = parts.get(NONLINEAR, sympy.S.Zero)
        for symbol, amount in symbols.stored.items():
            factor = parts.get(symbol, sympy.S.Zero)
            if symbols.coefficient(factor).varies:
                rest += factor * symbol
            else:
                stored += factor * amount
        # Beside a factor that varies, nothing is conserved, and the chain rule applies.
        rates = {s: self._chain_rule(e) for s, e in symbols.stored.items() if rest.has(s)}
        return stored, rest.xreplace(rates)

    def _chain_rule(self, amount: Any) -> Any:
        symbols = self._symbols
        total = sympy.S.Zero
        for symbol in amount.free_symbols:
            slot = symbols.slots["u"].get(symbol)
            rate = symbols.of_slot("r", slot) if slot else symbols.known_rate(symbol)
            if rate is None:
                raise InputError(
                    f"{symbols.coefficient(symbol).name} moves, and stands under a Dt that has a "
                    "varying factor. Write that time derivative out, with Dt(u) alone."
                )
            total += without_impulses(amount.diff(symbol)) * rate
        return total

    def _laws(self, place: Place) -> Iterator[Term]:
        """The nonlinear terms. As in a `DiffusionEquation`, sources have a finer rule."""
        symbols = self._symbols
        by_rule: dict[int, Densities] = defaultdict(lambda: Densities({}, {}))
        slopes = {s for s, slot in symbols.slots["u"].items() if slot.axes}
        for test, density in place.densities.items():
            stored, rest = self._nonlinear(density)
            if stored != 0:
                by_rule[0].stored[test] = stored
            for part in sympy.Add.make_args(rest) if rest != 0 else ():
                is_source = not (test.axes or part.has(*slopes, *symbols.slots["r"]))
                own_rule = is_source and place.degree is None and not place.surface
                flowing = by_rule[2 * own_rule].flowing
                flowing[test] = flowing.get(test, 0) + part
        for extra_order, densities in by_rule.items():
            if place.surface:
                quadrature = Quadrature.on(place.surface, place.surface.weights)
            else:
                assert place.cells is not None
                if place.degree is not None:
                    extra_order = place.degree - mass_order(self.space)
                quadrature = Quadrature.in_cells(self.space, place.cells, extra_order)
            slots = symbols.slots["u"], symbols.slots["r"]
            yield CoupledLaw(quadrature, place.surface, densities, *slots, symbols.coefficient)

    def frozen(self, interval: Interval, state: Array) -> FormModel:
        other = copy(self)
        principal = self._terms([self._principal_part(place, state) for place in self._places])
        other.terms = [*principal, *self.terms]
        return SpatialModel.frozen(other, interval, state)

    def _principal_part(self, place: Place, state: Array) -> Place:
        """The nonlinear terms of a place, linearised at `state` in the derivatives of u alone."""
        symbols = self._symbols
        function = DiscreteFunction(self.space.public, state)
        at_state = dict.fromkeys(symbols.slots["r"], sympy.S.Zero)
        for symbol, slot in symbols.slots["u"].items():
            value: Field = Discrete(function, slot.component, "u")
            if slot.axes:
                value = PartialDerivative(value, slot.axes)
            at_state[symbol] = symbols.on_side(symbols.of_field(value, plain=True), slot.side)
        densities = {}
        for test, density in place.densities.items():
            stored, rest = self._nonlinear(density)
            slopes = {s: rest.diff(s) for s in symbols.slots["r"] if rest.has(s)}
            for symbol, slot in list(symbols.slots["u"].items()):
                rate = symbols.of_slot("r", slot)
                slopes[rate] = slopes.get(rate, 0) + stored.diff(symbol)
                if slot.axes or isinstance(place.surface, Interface):
                    slopes[symbol] = rest.diff(symbol)
            frozen = (without_impulses(f).xreplace(at_state) * s for s, f in slopes.items())
            densities[test] = sympy.Add(*frozen)
        return replace(place, densities=densities)


def _on_facets(
    tables: SlotTables, test: Slot, trial: Slot | None, value: Any, of_rate: bool
) -> Term:
    place = SlotPlace(tables, test, trial or test)
    if trial is None:
        return SurfaceLoad(place, SurfaceValue(value, place.surface))
    return Transfer(place, SurfaceValue(value, place.surface, transfer=True), of_rate=of_rate)


def _residual(form: Any) -> Any:
    """F, from itself, from F == 0 or from a == L."""
    if isinstance(form, ufl.equation.Equation):
        if isinstance(form.rhs, ufl.Form):
            return _residual(form.lhs - form.rhs)
        if form.rhs == 0:
            return _residual(form.lhs)
        form = form.rhs
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"F must be a form, or a == L with a form on each side; got {type(form).__name__}. "
            "Multiply each term by the test function, and by dx, ds or dS."
        )
    return form


def _select(space: Space, kind: str, where: Any) -> Array:
    """The cells or the facets of an integral. A cut has two outer faces, and is an inner facet."""
    if kind == "cell":
        return select_cells(space, where)
    if kind not in ("exterior_facet", "interior_facet"):
        raise InputError(f"A form takes the measures dx, ds and dS; got one of the type {kind!r}.")
    outer = exterior_facets(space)
    if kind == "exterior_facet" and where is None:
        return outer[~on_axis(space, outer)]
    if where is None:
        return np.sort(sides_of(space.mesh, np.flatnonzero(space.mesh.f2t[1] >= 0)))
    if kind == "exterior_facet":
        facets = select_facets(space, where, interior="fallback")
        facets = with_twins(space, np.intersect1d(facets, np.append(outer, space.cut)))
    else:
        facets = np.setdiff1d(select_facets(space, where, interior="only"), outer)
    if not len(facets):
        used, other, lies = ("ds", "dS", "inside") if kind[0] == "e" else ("dS", "ds", "around")
        raise InputError(
            f"{used}({where!r}) is empty, since those facets lie {lies} the mesh. Integrate over "
            f"them with {other}."
        )
    return facets
