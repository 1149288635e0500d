"""The interface of a term of an equation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ..._base.checks import Array
from ..._fem.basis import ShapeFunctions
from ..._time.piecewise import Interval, PiecewisePolynomial
from ..assembly import Assembly
from ..defect import DifferentiatedData
from .values import Coefficient


class Term(ABC):
    """One summand of the weak form, for fixed and varying values alike.

    A matrix that depends on neither t nor u is asked for once, when the equation is declared, by
    `cell_matrices` or `surface_matrix`. Everything else is added by `add_to`, for each solve.
    """

    # The values that multiply u, and those that make a load. Each has the name of its argument.
    coefficients: Sequence[Coefficient] = ()
    data: Sequence[Coefficient] = ()
    # The name of a term that is nonlinear by its own form, whatever its coefficients are.
    nonlinearity: str | None = None
    of_rate = False  # whether it acts on u' rather than on u
    couples_cells = False  # whether its matrix joins dofs that share no cell
    # The components of v on whose gradient it acts, other than as a `CellIntegral` does.
    other_fluxes: Sequence[int] = ()
    has_plateau = False  # whether it makes u dwell at some value, as latent heat does
    # Whether it is known to be symmetric and to let no mode grow, once its matrix was asked for.
    dissipative = True
    # For a term `of_rate`, whether it is positive definite by itself. None if that is not known.
    definite: bool | None = None

    @property
    def varies(self) -> bool:
        """Whether it makes the operator depend on t or u."""
        return (
            self.nonlinearity is not None
            or any(value.varies for value in self.coefficients)
            or any(value.state_dependent for value in self.data)
        )

    @property
    def acts_in_cells(self) -> bool:
        """Whether it has a `cell_action`."""
        return False

    @abstractmethod
    def add_to(self, assembly: Assembly) -> None:
        """Add the loads, what varies of the operator, and the inflow through the facets."""

    def cell_matrices(self, shapes: ShapeFunctions) -> Array | None:
        """The fixed matrices (n, local, local) of some cells, if it has any."""
        return None

    def surface_matrix(self) -> Any:
        """The fixed sparse matrix of a term on a surface, or None."""
        return None

    def cell_action(self, shapes: ShapeFunctions, derivatives: list[Array], nodal: Array) -> Array:
        """Its part of a(f, ·) in some cells, from the derivatives of f of each order there."""
        raise NotImplementedError

    def surface_action(
        self, data: DifferentiatedData, profile: PiecewisePolynomial, assembly: Assembly
    ) -> Array | float:
        """Its part of a(f, ·) on a surface."""
        return 0.0

    def frozen(self, interval: Interval, state: Array) -> Term | None:
        """A term that does not vary, with means over time at the dofs `state`, or None for none."""
        return None if self.varies else self

    def samples(self) -> list[Array]:
        """A few results of the callables that were read when the term was declared."""
        return []

    def time_dependent_names(self) -> list[str]:
        """The parts of its data that depend on time, by their names in messages."""
        return [t.field.name for value in self.data for t in value.terms if t.time_dependent]


@dataclass(frozen=True)
class Variation:
    """The names of what makes an operator vary. It is false if there is nothing."""

    of_time: Sequence[str] = ()
    of_state: Sequence[str] = ()
    has_plateau: bool = False  # whether u dwells at a melting point

    @classmethod
    def of(cls, terms: Iterable[Term]) -> Variation:
        varying = [term for term in terms if term.varies]
        values = [value for term in varying for value in term.coefficients]
        values += [value for term in varying for value in term.data if value.state_dependent]
        of_state = [value.name for value in values if value.state_dependent]
        of_state += [term.nonlinearity for term in varying if term.nonlinearity]
        of_time = [value.name for value in values if value.time_dependent]
        return cls(of_time, of_state, any(term.has_plateau for term in varying))

    @property
    def names(self) -> list[str]:
        return [*self.of_state, *self.of_time]

    def __bool__(self) -> bool:
        return bool(self.of_time or self.of_state)
