"""The symbols in the formulas of a form, and the values that they stand for."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from ..._base.checks import Array
from ..._base.declaration import resolved
from ..._base.errors import InputError
from ..._base.unknown import Unknown
from ..._coefficients import expressions
from ..._coefficients.components import components
from ..._coefficients.expressions import SPACE, TIME, without_impulses
from ..._coefficients.fields import Discrete, Field, Sampled, Symbolic
from ..._coefficients.parse import ValueTerm, is_symbolic, steady_field
from ..._fem.components import Slot
from ..._fem.elements import is_continuous
from ..._fem.interfaces import Interface
from ..._fem.space import Space, space_of
from ..terms.cells.integral import restricted
from ..terms.values import Coefficient, parse_data
from .composed import Composed, ComposedSignal, PartialDerivative, RateOfChange, SecondSide

# In what `affine_parts` returns, the keys of the part without a variable, and of the nonlinear one.
FREE = sympy.S.One
NONLINEAR = None


@dataclass(frozen=True, eq=False)
class GivenValue:
    """A user's value in an `Expression`. It is read when the equation is declared."""

    value: Any
    shape: tuple[int, ...]
    name: str

    def coefficients(self, mesh: Any) -> list[Coefficient]:
        """Its components. In a square tensor, a scalar stands for a multiple of the identity."""
        value = resolved(self.value)
        parts = [(value, self.name)]
        if self.shape:
            is_square = len(self.shape) == 2 and self.shape[0] == self.shape[1]
            fill = np.eye(self.shape[0]) if is_square else np.zeros(self.shape)
            parts = components(value, fill, mesh, self.name, steady=False)
        return [parse_data(part, mesh, name) for part, name in parts]


class Symbols:
    """The leaves of one form: the slots of u, u' and v, and known fields and values of t."""

    def __init__(self, space: Space) -> None:
        self.space = space
        # For the letters "u", "r" (the rate of u) and "v", the slot of each symbol.
        self.slots: dict[str, dict[Any, Slot]] = {"u": {}, "r": {}, "v": {}}
        self.stored: dict[Any, Any] = {}  # each symbol is the time derivative of its formula
        self.given: dict[GivenValue, list[Coefficient]] = {}
        self._fields: dict[Any, Field] = {}
        self._times: dict[Any, Any] = {}
        self._values: dict[Any, Any] = {}  # each symbol is a user's value, and has its formula
        self._names: dict[Any, str] = {}
        self._plain: set[Any] = set()  # fields that exist only at the points of a rule
        self._known: dict[Hashable, Any] = {}

    @property
    def unknowns(self) -> set[Any]:
        """All symbols that depend on u."""
        return {*self.slots["u"], *self.slots["r"], *self.stored}

    @staticmethod
    def number(value: complex) -> Any:
        """A number, which is exact if it is whole, so that u² stays a polynomial."""
        is_whole = not value.imag and abs(value) < 2**53 and value.real == int(value.real)
        return sympy.Integer(int(value.real)) if is_whole else sympy.sympify(value)

    def of_slot(self, letter: str, slot: Slot) -> Any:
        name = f"{letter}{slot.component}_{''.join(map(str, slot.axes))}_{slot.side}"
        symbol = sympy.Symbol(name, real=True)
        self.slots[letter][symbol] = slot
        return symbol

    def of_field(self, field: Field, key: Hashable = None, plain: bool = False) -> Any:
        """A formula for a field. Fields with the same `key` are taken to be the same."""
        if field.constant is not None:
            return self.number(field.constant)
        if field.expression is not None:
            return field.expression
        symbol = self._known.setdefault(key or field, sympy.Symbol(f"f{len(self._fields)}"))
        self._fields.setdefault(symbol, field)
        self._names[symbol] = field.name
        if plain:
            self._plain.add(symbol)
        return symbol

    def of_time(self, time: Any, name: str) -> Any:
        """A formula for a checked value of t, where None stands for 1."""
        if time is None or is_symbolic(time):
            return sympy.S.One if time is None else time
        if isinstance(time, Unknown):
            return sympy.S.One  # `infer` declares the form anew with each value that it tries.
        symbol = self._known.setdefault(id(time), sympy.Symbol(f"s{len(self._times)}"))
        self._times[symbol] = time
        self._names[symbol] = name
        return symbol

    def of_value(self, given: GivenValue, component: int, axes: tuple[int, ...]) -> Any:
        """A symbol for one component of a user's value, or for a derivative of that."""
        if given not in self.given:
            self.given[given] = given.coefficients(self.space.mesh)
        key = given, component, axes
        if key not in self._known:
            value = self.given[given][component]
            formula = sympy.Add(
                *(
                    self._slope(t.field, axes) * self.of_time(t.time, value.name)
                    for t in value.terms
                )
            )
            self._known[key] = symbol = sympy.Symbol(f"e{len(self._values)}")
            self._values[symbol] = formula
            self._names[symbol] = value.name
        return self._known[key]

    def _slope(self, field: Field, axes: tuple[int, ...]) -> Any:
        if not axes:
            return self.of_field(field)
        if field.constant is not None or field.expression is not None:
            return without_impulses(self.of_field(field).diff(*(SPACE[axis] for axis in axes)))
        return self.of_field(PartialDerivative(field, axes), key=(field, axes), plain=True)

    def expanded(self, formula: Any) -> Any:
        """A formula with the fields and the values of t in place of the user's values."""
        return formula.xreplace(self._values)

    def conjugate(self, formula: Any) -> Any:
        expanded = self.expanded(formula)
        leaves = expanded.free_symbols & {*self._fields, *self._times}
        return expanded.xreplace({sympy.I: -sympy.I} | {s: sympy.conjugate(s) for s in leaves})

    def is_continuous(self, formula: Any) -> bool:
        """Whether a known value is the same on both sides of a facet, as far as can be told."""
        symbols = self.expanded(formula).free_symbols
        for field in (self._fields[symbol] for symbol in symbols & set(self._fields)):
            if isinstance(field, Discrete):
                space = space_of(field.function.space)
                if len(space.cut) or not is_continuous(space.element):
                    return False
            elif not isinstance(field, Sampled):
                return False
        return True

    def on_side(self, formula: Any, side: int) -> Any:
        """A known value in the first cell of a facet, or in the second."""
        if not side:
            return formula
        interface = Interface(self.space, np.zeros(0, int))
        expanded = self.expanded(formula)
        beyond = {
            symbol: self.of_field(SecondSide(field, interface), key=(symbol, side), plain=True)
            for symbol, field in list(self._fields.items())
            if expanded.has(symbol)
        }
        return expanded.xreplace(beyond)

    def within(self, formula: Any, cells: Array) -> Any:
        """A known value that is zero outside some cells, and is not evaluated there."""
        if len(cells) == self.space.mesh.nelements:
            return formula
        key = formula, cells.tobytes()
        if key not in self._known:
            plain = bool(self.expanded(formula).free_symbols & self._plain)
            self._known[key] = sympy.S.Zero
            for term in self.coefficient(formula).terms:
                part = self.of_field(restricted(term.field, self.space, cells), plain=plain)
                self._known[key] += part * self.of_time(term.time, term.field.name)
        return self._known[key]

    def rate(self, formula: Any) -> Any:
        """The time derivative of a formula. A nonlinear part of it becomes a `stored` symbol."""
        if formula.has(*self.slots["r"], *self.stored):
            raise InputError(
                "The form has a second time derivative, and femnbvp takes the first only. Add a "
                "field w with the equation Dt(u) = w, and write Dt(w) for it."
            )
        if formula.has(*self.slots["v"]):
            raise InputError("A test function stands under Dt. Write Dt(u) * v, not Dt(u * v).")
        total = rest = sympy.S.Zero
        for key, factor in affine_parts(formula, self.slots["u"]).items():
            change = None if key is NONLINEAR else self.known_rate(factor)
            if change is None:
                rest += factor if key is NONLINEAR else factor * key
            elif key is FREE:
                total += change
            else:
                total += change * key + factor * self.of_slot("r", self.slots["u"][key])
        if rest != 0:
            symbol = sympy.Symbol(f"d{len(self.stored)}", real=True)
            self.stored[symbol] = rest
            total += symbol
        return total

    def known_rate(self, formula: Any) -> Any:
        """The time derivative of a known value, or None if it is no sum of products X(x) S(t)."""
        total = sympy.S.Zero
        value = self.coefficient(formula)
        for term in value.terms:
            if term.field.time_dependent:
                return None
            if is_symbolic(term.time) and not expressions.switches(term.time):
                total += self.of_field(term.field) * term.time.diff(TIME)
            elif term.time is not None:
                change = self.of_time(RateOfChange(term.time), value.name)
                total += self.of_field(term.field) * change
        return total

    def coefficient(self, formula: Any, plain: bool = False) -> Coefficient:
        """A known value as a sum of products. A `plain` one is taken at a rule's points alone."""
        names = {self._names[s] for s in formula.free_symbols if s in self._names}
        name = " with ".join(sorted(names)) or f"the factor {expressions.shown(formula)} of F"
        formula = self.expanded(formula)
        mesh = self.space.mesh
        # As functions of t, or of x and t, the leaves are told apart like the parts of any formula.
        moving = [s for s, field in self._fields.items() if field.time_dependent]
        calls = {s: sympy.Function(s.name)(TIME) for s in self._times}
        calls |= {s: sympy.Function(s.name)(SPACE[0], TIME) for s in moving}
        leaves = {call: symbol for symbol, call in calls.items()}
        separated, rest = expressions.products(formula.xreplace(calls))
        found = []
        for in_time, in_space in [*separated.items(), (FREE, rest.xreplace(leaves))]:
            in_time = in_time.xreplace(leaves)
            time = None if in_time == 1 else self._times.get(in_time, in_time)
            if in_time.has(*self._times) and in_time not in self._times:
                time = ComposedSignal(in_time, self._times)
            symbols = in_space.free_symbols
            if in_space in self._fields and not plain:
                field = self._fields[in_space]
            elif symbols <= {*SPACE, TIME} and not (plain and symbols):
                field = Symbolic(in_space, name) if symbols else steady_field(in_space, mesh, name)
            else:
                at_rule = plain or bool(symbols & self._plain)
                field = Composed(in_space, self._fields, self._times, name, at_rule)
            if field.constant != 0:
                found.append(ValueTerm(field, time))
        return Coefficient(found, name)


def affine_parts(formula: Any, variables: Collection[Any]) -> dict[Any, Any]:
    """The factor of each variable, the part that is FREE of them, and the NONLINEAR rest."""
    if formula.free_symbols.isdisjoint(variables):
        return {} if formula == 0 else {FREE: formula}
    if formula.is_Symbol:
        return {formula: sympy.S.One}
    if formula.is_Add:
        summands: dict[Any, list[Any]] = {}
        for summand in formula.args:
            for key, factor in affine_parts(summand, variables).items():
                summands.setdefault(key, []).append(factor)
        sums = {key: sympy.Add(*factors) for key, factors in summands.items()}
        return {key: factor for key, factor in sums.items() if factor != 0}
    if formula.is_Mul:
        dependent = [part for part in formula.args if not part.free_symbols.isdisjoint(variables)]
        if len(dependent) == 1:
            known = sympy.Mul(*(part for part in formula.args if part is not dependent[0]))
            parts = affine_parts(dependent[0], variables)
            return {key: known * part for key, part in parts.items()}
    if formula.is_Piecewise and all(c.free_symbols.isdisjoint(variables) for _, c in formula.args):
        branches = [(affine_parts(value, variables), when) for value, when in formula.args]
        return {
            key: sympy.Piecewise(*((parts.get(key, 0), when) for parts, when in branches))
            for key in dict.fromkeys(key for parts, _ in branches for key in parts)
        }
    return {NONLINEAR: formula}
