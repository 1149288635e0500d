"""Collects what the terms of an equation add on one interval, and gives the `SemiDiscrete`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.unknown import Unknown
from .._coefficients.loads import SeparableTerm, TermAssembler
from .._fem.constraints import Constraints
from .._linalg.differences import DifferenceForm
from .._semidiscrete import ONE, Rows, SemiDiscrete
from .._time.piecewise import Interval, PiecewisePolynomial
from .inflow import FacetInflow, FacetRows


@dataclass(frozen=True, eq=False)
class FixedMatrices:
    """The sums of the terms that depend on neither t nor u, assembled once for all solves."""

    mass: Any  # None for the identity
    stiffness: Any
    # The matrix in which errors are measured. That is `mass`, if it is fixed and `regular`.
    inner_product: Any
    # K again, where the dofs are values of a scalar, so that a constant has equal dofs.
    differences: DifferenceForm | None = None
    # Known from the coefficients: no mode grows or oscillates undamped, and the only modes that
    # stand still are constants on a body.
    dissipative: bool = False
    # Whether the whole mass, with what varies of it, is known to be Hermitian positive definite.
    regular: bool = True


@dataclass(eq=False)
class UnitResponse:
    """What an `Unknown` adds to the equation when its value is 1, on all dofs."""

    load: Array | float = 0.0
    lift: Array | float = 0.0
    # For each surface on which it acts, the matrix from its dofs as a field to the loads.
    surface_loads: list[Callable[[], Any]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Discretisation:
    """The balance of every dof, with u = s(t) @ lifts on the fixed dofs."""

    balance: SemiDiscrete
    fixed: FixedMatrices
    constraints: Constraints
    lifts: Array  # (count, dofs), zero but on the fixed dofs
    inflow: Callable[[], FacetInflow] | None  # for an equation on a mesh

    @property
    def signal(self) -> PiecewisePolynomial:
        return self.balance.signal

    @property
    def loads(self) -> Array:
        return self.balance.loads

    @property
    def mass(self) -> Any:
        """M of an equation whose operator does not vary."""
        return self.fixed.mass

    @property
    def stiffness(self) -> Any:
        """K of an equation whose operator does not vary."""
        return self.fixed.stiffness


class Assembly:
    """The summands of an equation on an interval. All their factors of time share one signal.

    A factor is known by its *column*, which is its component of that signal. `facet_rows` makes
    the rows for the inflow through the facets, if the equation has any.
    """

    def __init__(
        self,
        interval: Interval,
        size: int,
        fixed: FixedMatrices,
        constraints: Constraints,
        facet_rows: Callable[[], FacetRows] | None,
    ) -> None:
        self.interval = interval
        self._fixed = fixed
        self._constraints = constraints
        self._facet_rows = facet_rows
        self._signals = [PiecewisePolynomial.constant(interval.T)]
        self._separated: dict[TermAssembler, list[SeparableTerm]] = {}
        self._inflows: list[Callable[[FacetRows], None]] = []
        self._lifts = Rows(size, size)
        self.balance = Rows(size, size)
        self.balance.add_matrix(fixed.mass, ONE, of_rate=True)
        self.balance.add_matrix(fixed.stiffness, ONE)
        self.causes: dict[Unknown, UnitResponse] = defaultdict(UnitResponse)
        # Times at which a step must end, beside the knots of the signal.
        self.knots: list[Array] = []
        # Values of u that the data suggest, from which a nonlinear search may start.
        self.levels: list[Callable[[], float]] = []
        self.melting_points: list[float] = []
        # Each review gets the dofs of the solution, a row for each of some times, and may warn.
        self.reviews: list[Callable[[Array], None]] = []

    def separated(self, assembler: TermAssembler) -> list[SeparableTerm]:
        """A value as vectors times signals. It is fitted once, however many terms use it."""
        if assembler not in self._separated:
            self._separated[assembler] = assembler.separable_terms(self.interval)
        return self._separated[assembler]

    def column(self, signal: PiecewisePolynomial | None) -> int:
        """The column of the first component of a signal, where None stands for 1."""
        if signal is None:
            return ONE
        column = 0
        for known in self._signals:
            same_knots = np.array_equal(known.knots, signal.knots)
            if same_knots and np.array_equal(known.coefficients, signal.coefficients):
                return column
            column += known.count
        self._signals.append(signal)
        return column

    def placed(self, term: SeparableTerm) -> tuple[Array, int]:
        """The vectors of a term, and the column of the first. Steady ones share one column."""
        if term.signal is not None and term.signal.steady:
            return term.signal.coefficients[:1, 0] @ term.vectors, ONE
        return term.vectors, self.column(term.signal)

    def by_column(self, terms: list[SeparableTerm]) -> list[tuple[Array, int]]:
        """Each vector of some terms, with its column."""
        return [
            (vector, first + offset)
            for vectors, first in map(self.placed, terms)
            for offset, vector in enumerate(vectors)
        ]

    def add_load(self, load: SeparableTerm) -> None:
        """Add vectors on all dofs to the right side."""
        if load.cause is not None:
            self.causes[load.cause].load += load.vectors[0]
        elif load.vectors.any():
            self.balance.add_loads(*self.placed(load))

    def add_lift(self, lift: SeparableTerm) -> None:
        """Add vectors on all dofs to the Dirichlet values."""
        if lift.cause is not None:
            self.causes[lift.cause].lift += lift.vectors[0]
        elif lift.vectors.any():
            self._lifts.add_loads(*self.placed(lift))

    def on_facets(self, add: Callable[[FacetRows], None]) -> None:
        """Have `add` called if the inflow through the facets is ever asked for."""
        self._inflows.append(add)

    def signal(self) -> PiecewisePolynomial:
        """All factors of time so far."""
        stacked = PiecewisePolynomial.stack(self.interval.T, self._signals)
        if not self.knots:
            return stacked
        return stacked.refined(np.unique(np.concatenate([stacked.knots, *self.knots])))

    def finish(self) -> Discretisation:
        """The equation as it stands. More may be added afterwards, for another result."""
        gathered = cache(self._gathered_inflows)
        if self._facet_rows and not self.balance.fixed:
            gathered()  # The conduction on fixed facets may add columns to the signal.
        signal = self.signal()
        balance = self.balance.semidiscrete(signal)
        inflow = cache(lambda: gathered().inflow(balance)) if self._facet_rows else None
        lifts = self._lifts.summed_loads(signal.count)
        return Discretisation(balance, self._fixed, self._constraints, lifts, inflow)

    def _gathered_inflows(self) -> FacetRows:
        assert self._facet_rows is not None
        rows = self._facet_rows()
        for add in self._inflows:
            add(rows)
        return rows
