"""A form in UFL, sorted into the terms that every equation has."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from ..._base.checks import Array
from ..._coefficients.expressions import without_impulses
from ..._coefficients.fields import Discrete, Field
from ..._fem.basis import ShapeFunctions, mass_order, shape_batches
from ..._fem.components import AllDerivatives, Slot
from ..._fem.elements import is_continuous
from ..._fem.facets import Surface
from ..._fem.function import DiscreteFunction
from ..._fem.space import Space
from ..._time.piecewise import Interval
from ..spatial import SpatialModel
from ..terms.boundaries.surfaces import SurfaceLoad, SurfaceValue, Transfer
from ..terms.cells.blocks import Block, ComponentSource, block
from ..terms.coupled import CoupledLaw, Densities
from ..terms.quadrature import Quadrature
from ..terms.slots import SlotPlace, SlotTables
from ..terms.term import Term
from ..terms.values import Coefficient
from .composed import PartialDerivative
from .held import HeldInflow
from .parts import linear_parts, nonlinear_parts
from .places import Place, read_form
from .symbols import Symbols


class FormModel(SpatialModel):
    kind = "WeakEquation"

    def __init__(self, space: Space, form: Any, bcs: Any) -> None:
        self.space = space
        self._symbols = Symbols(space)
        self._places = read_form(form, self._symbols)
        self.hidden_values = tuple(given.value for given in self._symbols.given)
        self.stationary = not (self._symbols.slots["r"] or self._symbols.stored)
        held = HeldInflow(self._places, self._symbols)
        super().__init__(space, [*self._terms(self._places), held], bcs)
        if space.components == 1 and space.lagrange:
            self.constant_one = np.ones(space.size)
            self.diffusion = self._diffusion()

    def _batches(self, extra_order: int) -> Iterator[ShapeFunctions]:
        for shapes in shape_batches(self.space, extra_order):
            yield AllDerivatives(self.space, shapes.points)

    def _highest_derivative(self) -> int:
        return max([1, *(term.trial for term in self.terms if isinstance(term, Block))])

    @property
    def norm_weight(self) -> Field:
        rates = [term for term in self.terms if term.of_rate]
        if len(rates) == 1 and isinstance(rates[0], Block) and rates[0].definite:
            return rates[0].coefficients[0].field
        return super().norm_weight

    def _diffusion(self) -> list[Coefficient]:
        """The entries of the conductivity, if one linear term alone has derivatives of v."""
        with_slopes = [term for term in self.terms if _has_slope_of_v(term)]
        if len(with_slopes) == 1 and isinstance(with_slopes[0], Block) and with_slopes[0].resists:
            return [entry for (entry,) in with_slopes[0].entries]
        return []

    def _terms(self, places: Sequence[Place]) -> list[Term]:
        """The blocks, in which the linear terms of all subdomains join, and all other terms."""
        symbols = self._symbols
        others: list[Term] = []
        entries: dict[Any, dict[tuple[Slot, Slot], Any]] = defaultdict(lambda: defaultdict(int))
        for place in places:
            others += self._laws(place)
            if place.surface:
                others += self._on_facets(place, place.surface)
                continue
            for test, trial, of_rate, factor in linear_parts(place.densities, self._symbols):
                confined = symbols.within(factor, place.region.indices)
                if trial is None:
                    value = symbols.coefficient(-confined, place.degree is not None)
                    others.append(ComponentSource(self.space, value, test, place.degree))
                else:
                    kind = test.component, test.order, trial.component, trial.order
                    entries[kind, of_rate, place.degree][test, trial] += confined
        blocks = []
        for (_, of_rate, degree), factors in entries.items():
            values = {f: symbols.coefficient(f, degree is not None) for f in set(factors.values())}
            by_slots = {slots: values[factor] for slots, factor in factors.items()}
            blocks.append(block(self.space, by_slots, of_rate, degree))
        # Without conduction between all cells, more than the constants may stand still.
        if not (is_continuous(self.space.element) and any(term.resists for term in blocks)):
            for term in [*blocks, *others]:
                term.dissipative = False
        # A bond reads the flux from the blocks, and must not take a part of it for the whole.
        if any(_has_slope_of_v(term) for term in others if not hasattr(term, "place")):
            for term in blocks:
                term.is_flux = False
        return [*blocks, *others]

    def _on_facets(self, place: Place, surface: Surface) -> Iterator[Term]:
        """The loads and the linear terms of a surface."""
        tables = SlotTables(self.space, surface)
        for test, trial, of_rate, factor in linear_parts(place.densities, self._symbols):
            value = self._symbols.coefficient(
                factor if trial else -factor, place.degree is not None
            )
            between = SlotPlace(tables, test, trial or test)
            if trial:
                yield Transfer(
                    between, SurfaceValue(value, surface, transfer=True), of_rate=of_rate
                )
            else:
                yield SurfaceLoad(between, SurfaceValue(value, surface))

    def _laws(self, place: Place) -> Iterator[Term]:
        """The nonlinear terms. As in a `DiffusionEquation`, those of values have a finer rule."""
        symbols = self._symbols
        by_rule: dict[int, Densities] = defaultdict(lambda: Densities({}, {}))
        has_choice = place.degree is None and not place.surface
        for test, density in place.densities.items():
            for kind, formula in enumerate(nonlinear_parts(density, symbols)):
                slots_of_u = symbols.slots["u"] | symbols.slots["r"]
                slopes = [symbol for symbol, slot in slots_of_u.items() if slot.axes]
                for part in sympy.Add.make_args(formula) if formula != 0 else ():
                    is_finer = has_choice and not (test.axes or part.has(*slopes))
                    sums = by_rule[2 * is_finer][kind]
                    sums[test] = sums.get(test, 0) + part
        for extra_order, densities in by_rule.items():
            if place.surface:
                quadrature = Quadrature.on(place.surface, place.surface.weights)
            else:
                if place.degree is not None:
                    extra_order = place.degree - mass_order(self.space)
                quadrature = Quadrature.in_cells(self.space, place.region.indices, extra_order)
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
            stored, rest = nonlinear_parts(density, symbols)
            slopes = {s: rest.diff(s) for s in symbols.slots["r"] if rest.has(s)}
            for symbol, slot in list(symbols.slots["u"].items()):
                rate = symbols.of_slot("r", slot)
                slopes[rate] = slopes.get(rate, 0) + stored.diff(symbol)
                if slot.axes or place.is_inner:
                    slopes[symbol] = rest.diff(symbol)
            frozen = (without_impulses(f).xreplace(at_state) * s for s, f in slopes.items())
            densities[test] = sympy.Add(*frozen)
        return replace(place, densities=densities)


def _has_slope_of_v(term: Term) -> bool:
    if isinstance(term, Block):
        return term.test > 0
    if isinstance(term, ComponentSource):
        return bool(term.slot.axes)
    if isinstance(term, CoupledLaw):
        return any(slot.axes for slot in term.tests)
    place = getattr(term, "place", None)
    return isinstance(place, SlotPlace) and bool(place.test.axes)
