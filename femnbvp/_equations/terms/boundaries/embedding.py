"""A condition on `W.sub(i)`: its terms are made for that part alone, and then placed within W."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, cast

from ...._base.checks import Array
from ...._coefficients.loads import SeparableTerm
from ...._fem.space import Subspace
from ...._semidiscrete import NonlinearTerm, Rows
from ...._time.piecewise import Interval, PiecewisePolynomial
from ...assembly import Assembly
from ...defect import DifferentiatedData
from ...inflow import FacetRows
from ..term import Term


def embedded(term: Term, part: Subspace) -> Term:
    """A term on the space of a part, as a term on the whole."""
    return term if part.space is part.whole else EmbeddedTerm(term, part)


class EmbeddedTerm(Term):
    """A term on a surface that sees one part of u, and enters the balance of that part."""

    def __init__(self, term: Term, part: Subspace) -> None:
        self._term = term
        self._part = part
        self.coefficients = term.coefficients
        self.data = term.data
        self.nonlinearity = term.nonlinearity
        self.couples_cells = term.couples_cells

    def add_to(self, assembly: Assembly) -> None:
        own = _PartAssembly(assembly, self._part)
        self._term.add_to(own)
        assembly.reviews += [partial(self._review, review) for review in own.reviews]

    def _review(self, review: Callable[[Array], None], states: Array) -> None:
        review(states[:, self._part.dofs])

    def surface_matrix(self) -> Any:
        matrix = self._term.surface_matrix()
        self.dissipative = self._term.dissipative
        restriction = self._part.restriction
        return None if matrix is None else (restriction.T @ matrix @ restriction).tocsr()

    def surface_action(
        self, data: DifferentiatedData, profile: PiecewisePolynomial, assembly: Assembly
    ) -> Array | float:
        part = self._part
        fields = {k: data.fields[c] for k, c in enumerate(part.components) if c in data.fields}
        own = DifferentiatedData(fields, data.nodal[part.dofs], part.space)
        action = self._term.surface_action(own, profile, _PartAssembly(assembly, part))
        return action if isinstance(action, float) else action @ part.restriction

    def frozen(self, interval: Interval, state: Array) -> Term | None:
        term = self._term.frozen(interval, state[self._part.dofs])
        return term and EmbeddedTerm(term, self._part)

    def samples(self) -> list[Array]:
        return self._term.samples()


class _PartAssembly(Assembly):
    """An assembly on the dofs of a part. It shares the signal of the whole, and adds to that."""

    def __init__(self, whole: Assembly, part: Subspace) -> None:
        vars(self).update(vars(whole))
        self._whole = whole
        self._part = part
        self.balance = _PartBalance(whole.balance, part)
        self.reviews = []

    def add_load(self, load: SeparableTerm) -> None:
        self._whole.add_load(load.with_vectors(load.vectors @ self._part.restriction))

    def add_lift(self, lift: SeparableTerm) -> None:
        self._whole.add_lift(lift.with_vectors(lift.vectors @ self._part.restriction))

    def on_facets(self, add: Callable[[FacetRows], None]) -> None:
        self._whole.on_facets(lambda rows: add(cast(FacetRows, _PartFacets(rows, self._part))))


class _PartColumns(Rows):
    """Passes terms that act on the dofs of a part on to rows that act on all dofs."""

    def __init__(self, rows: Rows, part: Subspace) -> None:
        self._rows = rows
        self._part = part

    def add_matrix(self, matrix: Any, column: int, of_rate: bool = False) -> None:
        self._rows.add_matrix(matrix @ self._part.restriction, column, of_rate)

    def add_loads(self, vectors: Array, first: int) -> None:
        self._rows.add_loads(vectors, first)

    def add_nonlinear(self, term: NonlinearTerm, on_dofs: bool = True) -> None:
        renumbered = copy(term)
        renumbered.dofs = self._part.dofs[term.dofs]
        self._rows.add_nonlinear(renumbered, on_dofs)


class _PartBalance(_PartColumns):
    """The balance of the dofs of a part."""

    def add_matrix(self, matrix: Any, column: int, of_rate: bool = False) -> None:
        super().add_matrix((self._part.restriction.T @ matrix).tocsr(), column, of_rate)

    def add_loads(self, vectors: Array, first: int) -> None:
        super().add_loads(vectors @ self._part.restriction, first)


class _PartFacets(_PartColumns):
    """The `FacetRows` of a part, whose components count from its first."""

    def __init__(self, rows: FacetRows, part: Subspace) -> None:
        super().__init__(rows, part)
        self._sums = rows.sums
        self.claimed = [rows.claimed[component] for component in part.components]

    def sums(self, facet_of_point: Array, component: int = 0) -> Any:
        return self._sums(facet_of_point, self._part.components[component])
