"""Integrals over the cells that are linear in a derivative of u, for any coefficients.

Fixed coefficients give cell matrices. Those of t give matrices times functions of time. Those of u
are integrated anew for each state, on the subdomains where they are. All use the same rule.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ...._base.checks import Array
from ...._coefficients.fields import BySubdomain, Field
from ...._coefficients.loads import SeparableTerm, TermAssembler
from ...._fem.assembly import assemble_matrix
from ...._fem.basis import ShapeFunctions, mass_order, transformed
from ...._fem.components import ComponentFunctions
from ...._fem.space import Space
from ...._mesh.quadrature import Points, rule
from ...._semidiscrete import NonlinearTerm, StageTimes
from ...._time.piecewise import Interval
from ...assembly import Assembly
from ..laws import Law, ValueLaw, with_sign
from ..nonlinear import Integral
from ..quadrature import Quadrature
from ..signs import Sign, require_sign
from ..term import Term
from ..unresolved import MissedPart, Resolve, missed_part
from ..values import Coefficient, is_plain, state_field

#: The row and the column of an entry of the matrix A.
Index = tuple[int, int]


class CellIntegral(Term):
    """∫ ∇ᵃv · A ∇ᵇu, where a and b are `test` and `trial`, for one component of each.

    `entries` holds the rows of A one after another, each entry as the factors of a product. Between
    two gradients, a single entry stands for a multiple of the identity.
    """

    test = 0
    trial = 0
    components = 0, 0  # of v and of u
    degree: int | None = None  # of the rule, if that is not the mass matrix's
    factor = 1.0  # −1 for a term that stands on the right side
    sign: Sign | None = None  # what the entries on the diagonal must do
    is_flux = False  # whether −factor A ∇ᵇu is a flux, which passes from cell to cell
    resists = False  # whether layers of the coefficient act as resistances in series

    def __init__(self, space: Space, entries: Sequence[Sequence[Coefficient]]) -> None:
        self.space = space
        self.entries = entries
        rows = int(space.mesh.dim()) ** self.test if len(entries) > 1 else 1
        self.shape = rows, len(entries) // rows

    @property
    def coefficients(self) -> list[Coefficient]:  # type: ignore[override]
        return list(dict.fromkeys(value for factors in self.entries for value in factors))

    @property
    def acts_in_cells(self) -> bool:
        return not (self.of_rate or self.varies)

    def cells(self) -> Array:
        """Which cells it acts in."""
        return np.ones(self.space.mesh.nelements, bool)

    def check(self, points: Points, values: Array) -> None:
        """Refuse meaningless values of a fixed A, and note whether it is `dissipative`."""
        self.dissipative = False

    def nonlinear(
        self, law: Law, factors: Sequence[Coefficient], index: Index, quadrature: Quadrature
    ) -> NonlinearTerm:
        """The integral of one entry, where that is the `law`."""
        row, column = index if len(self.entries) > 1 or self.test != self.trial else (None, None)
        test = quadrature.derivative(self.test, row)
        if self.trial == 0 and not self.of_rate:
            return Integral(quadrature, lambda nodes, u: self.factor * law(nodes, u) * u, test)
        trial = quadrature.derivative(self.trial, column)
        return Integral(quadrature, law, test, trial, of_rate=self.of_rate)

    def cell_matrices(self, shapes: ShapeFunctions) -> Array | None:
        points = shapes.points
        if self.degree is not None:
            X, weights = rule(self.space.mesh.refdom, self.degree)
            points = replace(points, X=X, weights=weights)
        values = self._fixed_values(points)
        self.check(points, values)
        return self._matrices(points, self.factor * values)

    def _matrices(self, points: Points, values: Array) -> Array:
        """The cell matrices of all components, for the values of A at the points."""
        tests, trials = (ComponentFunctions(self.space, points, c) for c in self.components)
        own = tests.element_matrices(values, self.test, self.trial, trials)
        if self.space.components == 1:
            return own
        local = len(self.space.dofs.element_dofs)
        matrices = np.zeros((len(own), local, local), own.dtype)
        matrices[:, tests.local[:, None], trials.local] = own
        return matrices

    def cell_action(self, shapes: ShapeFunctions, derivatives: list[Array], nodal: Array) -> Array:
        values = self.factor * self._fixed_values(shapes.points)
        tried = derivatives[self.trial][self.components[1]]
        density = transformed(values, tried) if self.test else (values[0] * tried).sum(axis=0)[None]
        tests = ComponentFunctions(self.space, shapes.points, self.components[0])
        own = tests.element_vectors(density, self.test)
        vectors = np.zeros(shapes.dofs.shape, own.dtype)
        vectors[:, tests.local] = own
        return vectors

    def _fixed_values(self, points: Points) -> Array:
        products = (
            reduce(np.multiply, [value.field.at(points) for value in factors])
            for factors in self.entries
        )
        values = once_a_cell(np.array(np.broadcast_arrays(*products)))
        return values.reshape(*self.shape, *values.shape[1:])

    def add_to(self, assembly: Assembly) -> None:
        if not self.varies:
            return
        count = self.space.mesh.nelements
        extra = 0 if self.degree is None else self.degree - mass_order(self.space)
        of_values = self.degree is None and self.test == self.trial == 0
        for index, factors in zip(np.ndindex(self.shape), self.entries, strict=True):
            linear = self.cells().copy()
            for cells, own in _regions(factors, count):
                linear[cells] = False
                # Between two values, the mass matrix's rule has no degree to spare for a law of u.
                # A law that depends on x too keeps the rule that a fixed value of x gets.
                uniform = all(term.field.uniform for value in own for term in value.terms)
                order = 2 if of_values and uniform else extra
                quadrature = Quadrature.in_cells(self.space, cells, order)
                self._add_law(assembly, own, index, quadrature)
            if linear.any():
                quadrature = Quadrature.in_cells(self.space, np.flatnonzero(linear), extra)
                own = [value.without_state for value in factors]
                self._add_matrices(assembly, own, index, quadrature)

    def _add_law(
        self, assembly: Assembly, factors: Sequence[Coefficient], index: Any, quadrature: Quadrature
    ) -> None:
        laws: list[Law] = [
            coefficient_law(value, quadrature, assembly, self.resists) for value in factors
        ]

        def product(nodes: StageTimes, u: Array) -> Array:
            return reduce(np.multiply, [law(nodes, u) for law in laws])

        law = product if len(laws) > 1 else laws[0]
        if self.sign and index[0] == index[1]:
            law = with_sign(law, self.sign, factors[0].name, quadrature)
        assembly.balance.add_nonlinear(self.nonlinear(law, factors, index, quadrature))

    def _add_matrices(
        self, assembly: Assembly, factors: Sequence[Coefficient], index: Any, quadrature: Quadrature
    ) -> None:
        product, *others = (self._separated(v, quadrature, assembly) for v in factors)
        for other in others:
            product = [part for one in product for two in other for part in one.times(two)]
        if self.sign and index[0] == index[1]:
            require_sign(product, self.sign, factors[0].name, assembly.interval, quadrature.place)
        (shapes,) = quadrature.shapes
        pick = np.zeros((*self.shape, 1, 1))
        pick[index] = self.factor
        for values, column in assembly.by_column(product):
            values = once_a_cell(values.reshape(shapes.points.shape))
            matrices = self._matrices(shapes.points, pick * values)
            matrix = assemble_matrix(self.space, [(shapes.dofs, matrices)])
            assembly.balance.add_matrix(matrix, column, self.of_rate)

    def _separated(
        self, value: Coefficient, quadrature: Quadrature, assembly: Assembly
    ) -> list[SeparableTerm]:
        """A factor that does not depend on u, as values at the points times signals."""
        known = sampled_terms(value, quadrature, assembly)
        # The averages of products are exact, but those of resistances do not add up.
        moving = any(term.field.time_dependent for term in value.terms)
        if value.average and (moving or (self.resists and len(value.terms) > 1)):
            law = ValueLaw(value, known, quadrature, _resolver(value, quadrature), assembly)
            law.review_later(assembly, self.resists)
        return known

    def frozen(self, interval: Interval, state: Array) -> Term:
        if not self.varies:
            return self
        u = state_field(self.space, state)

        def mean(value: Coefficient) -> Coefficient:
            field = value.mean(interval, u)
            plain = all(is_plain(term.field) for term in value.terms)
            if value.varies and value.average and not plain:
                field = value.average(field)
            return Coefficient.of_field(field)

        other = copy(self)
        other.entries = [[mean(value) for value in factors] for factors in self.entries]
        return other

    def samples(self) -> list[Array]:
        fields = [] if self.varies else [value.field for value in self.coefficients]
        return sampled_in_cells(self.space, fields)


def coefficient_law(
    value: Coefficient, quadrature: Quadrature, assembly: Assembly, resists: bool = False
) -> ValueLaw:
    """A value that multiplies u, at the points of a quadrature in cells."""
    known = sampled_terms(value.without_state, quadrature, assembly)
    law = ValueLaw(value, known, quadrature, _resolver(value, quadrature), assembly)
    if value.varies and value.average:
        law.review_later(assembly, resists)
    return law


def sampled_terms(
    value: Coefficient, quadrature: Quadrature, assembly: Assembly
) -> list[SeparableTerm]:
    """A value of x and t at the points, with what the rule misses of the terms that move."""
    separated = []
    for term in value.terms:
        missed = None
        if term.field.time_dependent:
            resolve = _resolver(value, quadrature)
            missed = missed_part(term.field, quadrature, resolve, assembly.interval.T)
        sample = partial(_with_missed, quadrature, missed)
        separated += TermAssembler([term], sample).separable_terms(assembly.interval)
    return separated


def _with_missed(
    quadrature: Quadrature, missed: MissedPart | None, field: Field, t: float | None
) -> Array:
    values = quadrature.sampled(field, t)
    if missed:
        values = values.copy()
        values[missed.points] += missed.at(t)
    return values


def _resolver(value: Coefficient, quadrature: Quadrature) -> Resolve:
    def resolve(field: Field) -> Array:
        if value.average:
            field = value.average(restricted(field, quadrature.space, quadrature.batches[0].cells))
        return quadrature.sampled(field)

    return resolve


def _regions(
    factors: Sequence[Coefficient], count: int
) -> Iterator[tuple[Array, Sequence[Coefficient]]]:
    """The sets of cells in which a product depends on u, with its factors there."""
    of_state = [value for value in factors if value.state_dependent]
    if not all(value.terms for value in factors):
        return
    if len(of_state) > 1:
        yield np.arange(count), factors
    elif of_state:
        for cells, part in of_state[0].regions(count):
            yield cells, [part if value is of_state[0] else value for value in factors]


def once_a_cell(values: Array) -> Array:
    """Values (..., n, q), with one for each cell if they are constant there, which is cheaper."""
    return values[..., :1] if (values == values[..., :1]).all() else values


def restricted(field: Field, space: Space, cells: Array) -> Field:
    """A field that is zero outside some cells."""
    if len(cells) == space.mesh.nelements:
        return field
    owners = np.zeros(space.mesh.nelements, int)
    owners[cells] = 1
    return BySubdomain(owners, {1: field}, field.name)


def sampled_in_cells(space: Space, fields: Sequence[Field]) -> list[Array]:
    """The steady fields that are not constant, in a thousand cells at most."""
    fields = [field for field in fields if field.constant is None and not field.time_dependent]
    if not fields:
        return []
    mesh = space.mesh
    cells = np.arange(0, mesh.nelements, mesh.nelements // 1000 + 1)
    points = Points(mesh, cells, *rule(mesh.refdom, mass_order(space)))
    return [field.at(points).ravel() for field in fields]
