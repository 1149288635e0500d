"""What every kind of equation gives to `solve`."""

from __future__ import annotations

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

from .._base.checks import Array
from .._base.declaration import Frozen
from .._base.errors import InputError
from .._coefficients.fields import ConstantField
from .._coefficients.interpolation import holds_dofs
from .._coefficients.parse import steady_field
from .._coefficients.quadrature.initial import conserving
from .._fem.constraints import Constraints
from .._fem.facets import Surface
from .._fem.space import Space
from .._linalg import memory
from .._linalg.differences import DifferenceForm
from .._time.piecewise import Interval, PiecewisePolynomial
from .changes import Snapshot
from .coefficients import Coefficients
from .terms.parts import Parts
from .terms.values import Variation


@dataclass(frozen=True, eq=False)
class Inflows:
    """The inflow through each facet, as of_values @ u(t) + of_rates @ u'(t) + of_signal @ s(t)."""

    facets: Array  # sorted: the whole boundary, and the interior facets that have a condition
    of_values: Any  # sparse, (facets, dofs)
    of_rates: Any  # sparse, (facets, dofs)
    of_signal: Array  # (facets, count)
    shares: Any  # sparse, (facets, dofs): what each facet takes of the balance of a fixed dof
    # Given the facet of each of some points, the sparse matrix that adds them up by facet.
    sums: Callable[[Array], Any]
    # The same for a contact, which counts only where no other condition does.
    unclaimed: Callable[[Array], Any]
    # The fixed facets, and the matrix that takes n · diffusion ∇u at their points to inflows.
    conduction: tuple[Surface, Any] | None


@dataclass(frozen=True, eq=False)
class Discretisation:
    """M u' + K u = s(t) @ loads for the unknowns, and u = s(t) @ lifts on the fixed dofs."""

    mass: Any  # (dofs, dofs), or None for the identity
    stiffness: Any  # (dofs, dofs)
    constraints: Constraints
    signal: PiecewisePolynomial
    loads: Array  # (count, dofs)
    lifts: Array  # (count, dofs), zero but on the fixed dofs
    inflows: Callable[[], Inflows] | None = None  # for a scalar unknown on a mesh
    # Known from the coefficients: no mode grows or oscillates undamped, and the only modes that
    # stand still are constants on a body.
    dissipative: bool = False
    # The function 1, where testing with it gives the balance of heat.
    unit: Array | None = None
    # K again, where the dofs are values of a scalar, so that a constant has equal dofs.
    differences: DifferenceForm | None = None


@dataclass(frozen=True, eq=False)
class Differentiated:
    """Data f that the solution differentiates, so that a(f, ·) must come from f itself.

    The defect K nodal − a(f, ·) joins the loads, times the one-component `profile`.
    """

    value: Any
    nodal: Array
    profile: PiecewisePolynomial


class Model(ABC):
    """The internal interface of an equation."""

    space: Space | None
    coefficients: Coefficients | None = None  # those of a diffusion equation
    variation = Variation()

    @abstractmethod
    def nodal(self, value: Any, name: str) -> Array:
        """The dofs of a user's data, which may not depend on time. `name` is for messages."""

    def initial(self, value: Any, name: str) -> Array:
        """The dofs of data that the solution does not differentiate, such as u(0)."""
        space, nodal = self.space, self.nodal(value, name)
        if space is None or not space.lagrange or holds_dofs(value, space):
            return nodal
        capacity = (
            self.coefficients.capacity if self.coefficients else ConstantField(1.0, "capacity")
        )
        return conserving(nodal, steady_field(value, space.mesh, name), space, capacity)

    def discretise(
        self, interval: Interval, *data: Differentiated, load: Array | None = None
    ) -> Discretisation:
        """The matrices, assembled once, and the loads on `interval` with one more steady `load`."""
        if self.variation:
            raise InputError(
                "Inferring causes, as infer, recover_source and noise= do, needs a linear equation "
                f"with fixed coefficients, but {self.variation.names[0]} varies with t or u. Put a "
                "typical value in its place, or call solve from scipy.optimize.least_squares."
            )
        return self._fixed_part(interval, data, load)

    @abstractmethod
    def _fixed_part(
        self, interval: Interval, data: Sequence[Differentiated], load: Array | None
    ) -> Discretisation:
        """The same, without the terms that vary."""

    def parts(self, interval: Interval) -> Parts:
        """The fixed part, and the terms that vary with t or u."""
        parts = Parts(self._fixed_part(interval, (), None), interval)
        self._add_varying(parts)
        return parts

    @abstractmethod
    def _add_varying(self, parts: Parts) -> None: ...

    def frozen(self, interval: Interval, state: Array) -> Model:
        """A linear model whose coefficients in the cells are their means at the dofs `state`."""
        other = copy(self)
        other.variation = Variation()
        return other

    def defect(self, data: Differentiated) -> Array | None:
        """K nodal − a(f, ·), or None if the dofs are all that is known of f."""
        return None

    def time_dependent_names(self) -> list[str]:
        """The values that depend on time, by their names in messages."""
        return list(self.variation.of_time)

    def probe(self) -> bytes:
        """A few results of the callables that were assembled, which show whether one changed."""
        return b""

    def moments(self, value: Any) -> Iterator[Array] | None:
        """m(gⱼ, ·) for g₁ = Af + source, g₂ = Ag₁, …, or None if f has no symbolic powers.

        It yields gⱼ only if f, g₁ … gⱼ₋₁ meet the boundary conditions, and otherwise raises an
        `InputError` that says which does not, or that the expressions grew too large.
        """
        return None


class Equation(Frozen):
    """The base of the three kinds of equation that users declare."""

    _snapshot: Snapshot

    @property
    def _model(self) -> Model:
        return self._assembled

    @_model.setter
    def _model(self, model: Model) -> None:
        self._assembled, self._snapshot = model, Snapshot(self._arguments, model.probe)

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
    equation._snapshot.check()
    return equation._model
