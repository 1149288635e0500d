"""Laws of several fields, of their derivatives and of their rates, given as formulas.

Imported only for forms. The Jacobian comes from SymPy's derivatives of the formulas.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import sparse

from ..._base.checks import Array
from ..._base.errors import StateRefused
from ..._coefficients.expressions import evaluator, without_impulses
from ..._coefficients.loads import TermAssembler
from ..._coefficients.parse import time_signal
from ..._fem.components import Slot
from ..._fem.facets import Surface
from ..._semidiscrete import StageTimes
from ..assembly import Assembly
from ..inflow import FacetRows
from ..variational.composed import RateOfChange
from .laws import Law, ValueLaw
from .quadrature import Quadrature, Table
from .signs import when
from .slots import SlotTables
from .term import Term
from .values import Coefficient

KINKS = sympy.Abs, sympy.Max, sympy.Min, sympy.Piecewise, sympy.sign


class Densities(NamedTuple):
    """For slots of the test function, the formulas in ∫ (d/dt stored + flowing) · slot."""

    stored: dict[Slot, Any]
    flowing: dict[Slot, Any]


class CoupledLaw(Term):
    """Densities whose symbols are slots of u (`trials`), slots of u' (`rates`), or known values.

    `coefficient` reads a formula of known values.
    """

    nonlinearity = "F"
    dissipative = False

    def __init__(
        self,
        quadrature: Quadrature,
        surface: Surface | None,
        densities: Densities,
        trials: Mapping[Any, Slot],
        rates: Mapping[Any, Slot],
        coefficient: Callable[[Any], Coefficient],
    ) -> None:
        self._quadrature = quadrature
        known: dict[Any, Any] = {}
        stored, flowing = (
            {test: _with_known_parts(f, {*trials, *rates}, known) for test, f in part.items()}
            for part in densities
        )
        self._values = {symbol.name: coefficient(formula) for formula, symbol in known.items()}
        self.coefficients = list(self._values.values())
        self._under_rate = {s.name for formula in stored.values() for s in formula.free_symbols}
        self._tables = SlotTables(quadrature.space, surface, quadrature.batches)
        self._integral = CoupledIntegral(quadrature, self._tables, stored, flowing, trials, rates)
        self.tests = self._integral.tests
        self.other_fluxes = [test.component for test in self.tests if test.axes and not surface]
        sample = quadrature.sampled
        self._assemblers = {
            k: TermAssembler(list(v.terms), sample) for k, v in self._values.items()
        }

    def add_to(self, assembly: Assembly) -> None:
        integral = self.integral(assembly)
        assembly.balance.add_nonlinear(integral)
        for test in filter(self._tables.carries_inflow, self.tests):

            def add_inflow(facets: FacetRows, test: Slot = test) -> None:
                rows = self._tables.inflow_rows(test, facets)
                facets.add_nonlinear(integral.summed_by(rows, test), on_dofs=False)

            assembly.on_facets(add_inflow)

    def integral(self, assembly: Assembly) -> CoupledIntegral:
        """The integral, with the known values on the interval of an assembly."""
        integral = copy(self._integral)
        integral.known = {key: self._law(key, assembly) for key in self._values}
        return integral

    def _law(self, key: str, assembly: Assembly) -> Law:
        value = self._values[key]
        assembler = self._assemblers[key]
        if not value.varies:
            vectors = [vector for vector in assembler.vectors if vector is not None]
            steady = sum(vectors, np.zeros(1))[:, None]
            return lambda nodes, u: steady
        for term in value.terms if key in self._under_rate else ():
            # No step spans a jump, so what is stored would not be conserved there. This refuses it.
            time_signal(RateOfChange(term.time or 1.0), assembly.interval, value.name)
        quadrature = self._quadrature
        return ValueLaw(
            value, assembly.separated(assembler), quadrature, quadrature.sampled, assembly
        )


def _with_known_parts(formula: Any, unknowns: set[Any], known: dict[Any, Any]) -> Any:
    """The formula with a symbol, noted in `known`, for each largest part without unknowns."""
    if not formula.free_symbols or formula in unknowns:
        return formula
    if formula.free_symbols.isdisjoint(unknowns) and isinstance(formula, sympy.Expr):
        return known.setdefault(formula, sympy.Symbol(f"k{len(known)}", real=True))
    if formula.free_symbols.isdisjoint(unknowns) and not isinstance(formula, sympy.Tuple):
        holds = sympy.Piecewise((1, formula), (0, True))
        return _with_known_parts(holds, unknowns, known) > 0.5
    return formula.func(*(_with_known_parts(part, unknowns, known) for part in formula.args))


class Formulas:
    """Several formulas that are evaluated together, so that they share their common parts."""

    def __init__(self, formulas: Mapping[Any, Any]) -> None:
        formulas = {key: formula for key, formula in formulas.items() if formula != 0}
        steps, results = sympy.cse(
            list(formulas.values()), sympy.numbered_symbols("c"), order="none"
        )
        self._steps = [(symbol.name, evaluator(formula)) for symbol, formula in steps]
        self._results = dict(zip(formulas, map(evaluator, results), strict=True))

    def __call__(self, variables: dict[str, Any]) -> dict[Any, Array]:
        with np.errstate(all="ignore"):
            for name, evaluate in self._steps:
                variables[name] = evaluate(variables)
            return {key: evaluate(variables) for key, evaluate in self._results.items()}


class CoupledIntegral:
    """The `NonlinearTerm` of a `CoupledLaw`. `known` has the laws of its known values."""

    plateau: tuple[float, float] | None = None
    known: dict[str, Law]

    def __init__(
        self,
        quadrature: Quadrature,
        tables: SlotTables,
        stored: dict[Slot, Any],
        flowing: dict[Slot, Any],
        trials: Mapping[Any, Slot],
        rates: Mapping[Any, Slot],
    ) -> None:
        formulas = [*stored.values(), *flowing.values()]
        used = set().union(*(formula.free_symbols for formula in formulas))
        self._trials = {symbol: slot for symbol, slot in trials.items() if symbol in used}
        self._rates = {symbol: slot for symbol, slot in rates.items() if symbol in used}
        self.tests = sorted({*stored, *flowing})
        self.of_rate = bool(stored or self._rates)
        self.has_kinks = any(formula.has(*KINKS) for formula in formulas)
        self._quadrature = quadrature
        self._weights = quadrature.weights.reshape(-1, 1)
        self._number(tables, {*self.tests, *self._trials.values(), *self._rates.values()})
        self._rows = {test: self._weighted(self._tables[test].transpose) for test in self.tests}

        self._stored = Formulas(stored)
        self._flowing = Formulas(flowing)
        # The keys are the part of a `Linearisation`, the slot of the test function, and that of u.
        parts = (flowing, self._rates), (stored, self._trials), (flowing, self._trials)
        slopes = {
            (part, test, slot): without_impulses(formula.diff(symbol))
            for part, (densities, symbols) in enumerate(parts)
            for test, formula in densities.items()
            for symbol, slot in symbols.items()
            if formula.has(symbol)
        }
        self._slopes = Formulas(slopes)
        self._capacities = Formulas({key: slope for key, slope in slopes.items() if key[0] == 1})

    def _number(self, tables: SlotTables, slots: set[Slot]) -> None:
        """Give each group of points the dofs of all the components and sides that it sees."""
        kinds = sorted({slot._replace(axes=()) for slot in slots})
        blocks = [tables.dofs(kind) for kind in kinds]
        self.dofs, numbers = np.unique(np.hstack(blocks), return_inverse=True)
        self.cells = numbers.reshape(len(blocks[0]), -1)
        ends = np.cumsum([0, *(block.shape[1] for block in blocks)]).tolist()
        ranges = dict(zip(kinds, map(slice, ends, ends[1:]), strict=True))
        self._local = {slot: ranges[slot._replace(axes=())] for slot in slots}
        self._tables = {
            slot: Table(tables.values(slot)[:, None], self.cells[:, local], len(self.dofs))
            for slot, local in self._local.items()
        }

    def _weighted(self, rows: Any) -> Any:
        return sparse.csr_matrix(rows @ sparse.diags(self._weights.ravel()))

    def summed_by(self, rows: Any, test: Slot) -> CoupledIntegral:
        """The density of one slot alone, with a matrix on the points in place of the tests."""
        other = copy(self)
        other._rows = {test: self._weighted(rows)}
        return other

    def _variables(self, nodes: StageTimes, states: Array, rates: Array) -> dict[str, Any]:
        variables = {s.name: self._tables[slot].matrix @ states for s, slot in self._trials.items()}
        variables |= {s.name: self._tables[slot].matrix @ rates for s, slot in self._rates.items()}
        unused = np.zeros((1, states.shape[1]))
        return variables | {key: law(nodes, unused) for key, law in self.known.items()}

    def forces(self, nodes: StageTimes, states: Array, rates: Array) -> Array:
        variables = self._variables(nodes, states, rates)
        densities = list(self._flowing(variables).items())
        shape = len(self._weights), states.shape[1]
        if nodes.differentiate:
            for test, amount in self._stored(variables).items():
                with np.errstate(all="ignore"):
                    densities.append((test, nodes.differentiate(np.broadcast_to(amount, shape))))
        elif self.of_rate and rates.any():
            for (_, test, slot), capacity in self._capacities(variables).items():
                densities.append((test, capacity * (self._tables[slot].matrix @ rates)))
        total = np.zeros((next(iter(self._rows.values())).shape[0], shape[1]))
        for test, density in densities:
            if test in self._rows:
                total = total + self._rows[test] @ np.broadcast_to(density, shape)
        if not np.isfinite(total).all():
            raise self._refusal(nodes, variables, np.zeros(shape) + sum(d for _, d in densities))
        return total

    def _refusal(self, nodes: StageTimes, variables: dict[str, Any], values: Array) -> StateRefused:
        point, column = np.unravel_index(np.isfinite(values).argmin(), values.shape)
        is_nan = bool(np.isnan(values[point, column]))
        states = sorted((slot, s.name) for s, slot in self._trials.items() if not slot.axes)
        shown = [f"u[{s.component}] = {variables[name][point, column]:.6g}" for s, name in states]
        return StateRefused(
            f"F is {'NaN' if is_nan else 'infinite'}{when(nodes.times[column])} and "
            f"{', '.join([self._quadrature.place(int(point)), *shown])}. Define it for such "
            "values, as with max_value or conditional, or give solve a guess that avoids them.",
            infinite=not is_nan,
        )

    def derivatives(self, nodes: StageTimes, states: Array, rates: Array) -> Sequence[Array | None]:
        groups, local = self.cells.shape
        count = states.shape[1]
        parts: list[Any] = [None, None, None]
        for (part, test, slot), slope in self._slopes(
            self._variables(nodes, states, rates)
        ).items():
            # A law such as |∇u| ∇u has a derivative of the form 0 / 0 where its gradient vanishes.
            finite = np.where(np.isfinite(slope), slope, 0.0)
            weighted = np.broadcast_to(finite * self._weights, (len(self._weights), count))
            left = weighted.T.reshape(count, groups, -1, 1) * self._tables[test].array[:, 0]
            if parts[part] is None:
                parts[part] = np.zeros((count, groups, local, local))
            block = left.swapaxes(2, 3) @ self._tables[slot].array[:, 0]
            parts[part][:, :, self._local[test], self._local[slot]] += block
        return parts
