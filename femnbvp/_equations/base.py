"""What every kind of equation gives to `solve`: a list of terms."""

from __future__ import annotations

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .._base.checks import Array
from .._base.declaration import Frozen, refresh
from .._base.errors import InputError, held_doubts
from .._coefficients.loads import SeparableTerm
from .._fem.constraints import Constraints
from .._fem.space import Space
from .._linalg import memory
from .._time.piecewise import Interval
from .assembly import Assembly, Discretisation, FixedMatrices
from .changes import Snapshot
from .defect import Differentiated
from .inflow import FacetRows
from .terms.term import Term, Variation

SameModel = TypeVar("SameModel", bound="Model")


class Model(ABC):
    """The internal interface of an equation."""

    space: Space | None
    size: int  # the number of dofs that this process holds
    terms: list[Term]
    constraints: Constraints
    # The function 1, where testing with it gives the balance of heat.
    constant_one: Array | None = None
    hidden_values: tuple[Any, ...] = ()  # the user's values within a form in UFL
    stationary = False  # whether it was declared without any time derivative
    # Whether a user's callable is among the values, which may give other results after a solve.
    holds_code = False
    # Makes the rows of the inflow through the facets, for an equation on a mesh.
    _facet_rows: Callable[[], FacetRows] | None = None

    @cached_property
    def variation(self) -> Variation:
        """What makes the operator vary with t or u."""
        return Variation.of(self.terms)

    def time_dependent_names(self) -> list[str]:
        """The values that depend on time, by their names in messages."""
        names = (name for term in self.terms for name in term.time_dependent_names())
        return [*self.variation.of_time, *names]

    @cached_property
    def fixed(self) -> FixedMatrices:
        """The sums of the terms that do not vary."""
        return self._assemble_fixed()

    @abstractmethod
    def _assemble_fixed(self) -> FixedMatrices: ...

    @abstractmethod
    def nodal(self, value: Any, name: str) -> Array:
        """The dofs of a user's data, which may not depend on time. `name` is for messages."""

    def initial(self, value: Any, name: str) -> Array:
        """The dofs of data that the solution does not differentiate, such as u(0)."""
        return self.nodal(value, name)

    def assemble(
        self, interval: Interval, *data: Differentiated, load: Array | None = None
    ) -> Assembly:
        """Every term on `interval`, with the defects of the `data` and one more steady `load`."""
        assembly = self.without_terms(interval)
        for term in self.terms:
            term.add_to(assembly)
        for differentiated in data:
            self.add_defect(assembly, differentiated)
        if load is not None:
            assembly.add_load(SeparableTerm(load[None]))
        return assembly

    def without_terms(self, interval: Interval) -> Assembly:
        """An assembly that has only the fixed matrices."""
        return Assembly(interval, self.size, self.fixed, self.constraints, self._facet_rows)

    def discretise(self, interval: Interval, *data: Differentiated) -> Discretisation:
        return self.assemble(interval, *data).finish()

    def add_defect(self, assembly: Assembly, data: Differentiated) -> None:
        """Add K nodal − a(f, ·) to the loads, if more is known of f than its dofs."""
        return

    def frozen(self: SameModel, interval: Interval, state: Array) -> SameModel:
        """A linear model whose coefficients are their means over time, at the dofs `state`."""
        other = copy(self)
        with held_doubts():  # The model itself warns of its coefficients.
            frozen = (term.frozen(interval, state) for term in self.terms)
            other.terms = [term for term in frozen if term is not None]
        other.variation = Variation()
        other.fixed = other._assemble_fixed()
        return other

    def probe(self) -> bytes:
        """A few results of the callables that were assembled, which show whether one changed."""
        return b"".join(values.tobytes() for term in self.terms for values in term.samples())

    def moments(self, value: Any) -> Iterator[Array] | None:
        """m(gⱼ, ·) for g₁ = Af + source, g₂ = Ag₁, …, or None if f has no symbolic powers.

        It yields gⱼ only if f, g₁ … gⱼ₋₁ meet the boundary conditions, and otherwise raises an
        `InputError` that says which does not, or that the expressions grew too large.
        """
        return None

    def fields(self) -> list[Array] | None:
        """The unknowns of each field, if there are several."""
        if self.space is None or len(self.space.fields) < 2:
            return None
        numbers = self.constraints.numbers
        if numbers is None:
            numbers = np.arange(self.size)
        found = (np.unique(numbers[field.dofs]) for field in self.space.fields)
        return [own[own >= 0] for own in found if own[-1] >= 0]

    def require_fixed(self) -> None:
        """Refuse to infer causes where the operator varies, or the mass is not regular."""
        if not self.fixed.regular:
            raise InputError(
                "recover_source and noise= need a time derivative of every unknown, with a "
                "symmetric mass. Give each part a capacity, however small."
            )
        if self.variation:
            raise InputError(
                "Inferring causes, as recover_source and noise= do, needs a linear equation "
                f"with fixed coefficients, but {self.variation.names[0]} varies with t or u. Put a "
                "typical value in its place, or describe the cause by a few numbers, each an "
                "Unknown(), and call infer."
            )


class Equation(Frozen):
    """The base of the three kinds of equation that users declare."""

    _snapshot: Snapshot

    @property
    def _model(self) -> Model:
        return self._assembled

    @_model.setter
    def _model(self, model: Model) -> None:
        memory.forget(vars(self).get("_assembled"))
        self._assembled = model
        self._snapshot = Snapshot((self._arguments, model.hidden_values), model.probe)
        model.holds_code = self._snapshot.holds_code

    def __del__(self, forget: Callable[[object], None] = memory.forget) -> None:
        forget(vars(self).get("_assembled"))  # a solution may keep the model, but not its factors

    def __repr__(self) -> str:
        return repr(self._model)


def model_of(equation: object) -> Model:
    """The internal interface of a user's equation."""
    if not isinstance(equation, Equation):
        raise InputError(
            "equation must be a DiffusionEquation, WeakEquation or MatrixEquation; got "
            f"{reprlib.repr(equation)}."
        )
    refresh(equation)
    equation._snapshot.check()
    return equation._model
