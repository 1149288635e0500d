"""An equation and a condition, brought to the plain matrices that the methods take."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._base.checks import EPS, Array
from .._base.errors import format_point
from .._conditions import TimeCondition
from .._equations.base import Model
from .._equations.defect import Differentiated
from .._equations.diffusion import DiffusionModel
from .._linalg.matrices import is_hermitian
from .._linalg.pencil import Pencil
from .._methods.reduced.rounding import FITTED
from .._methods.system import Level, PowerSource, System
from .._methods.wellposedness import standing_mode
from .._time.functional import Functional
from .._time.piecewise import Interval, PiecewisePolynomial
from .balance import MeshBalance
from .pencils import pencil_for

# Data are fitted in time to this part of `tol`, since the solution may amplify their error. The
# exact methods measure that, and fit again if need be. Time steps cannot, and ask for more at once.
# Both are tuned on the surveys of accuracy.
DATA_ACCURACY = 1e-4
FORWARD_DATA_ACCURACY = 1e-3  # From an initial value, no condition amplifies the error.
VARYING_DATA_ACCURACY = 1e-6
FORWARD_VARYING_ACCURACY = 1e-5
BEST_VARYING_ACCURACY = 1e-13  # Steps amplify the noise of a fit that is closer than this.

# A steady state is kept as a solution on [0, 1] that keeps its initial value.
AT_START = Functional(1.0, np.zeros(1), np.ones(1))


@dataclass(frozen=True, eq=False)
class ConditionData:
    """The right side of a condition: a user's `value`, and its dofs."""

    value: Any
    nodal: Array
    name: str  # for messages

    def differentiated(self, functional: Functional) -> list[Differentiated]:
        """The data, if the solution differentiates them, with a profile whose functional is 1."""
        if functional.at_start:
            return []
        weight = functional.weight
        candidates = [PiecewisePolynomial.constant(functional.T)]
        if weight is not None and not gives_level(functional):
            candidates.insert(0, PiecewisePolynomial(weight.knots, weight.coefficients.conj()))
        for profile in candidates:
            scale = functional(profile)[0]
            if abs(scale) > 1e-6 * functional.size * np.abs(profile.coefficients).max():
                scaled = profile.combined(np.array([[1 / scale]]))
                return [Differentiated(self.value, self.nodal, scaled)]
        return []


def condition_data(model: Model, condition: TimeCondition) -> ConditionData | None:
    """The right side of a condition on the model's dofs, or None if it is periodicity."""
    functional = condition.functional
    if functional.periodic:
        return None
    dofs_of = model.initial if functional.at_start else model.nodal
    return ConditionData(condition.data, dofs_of(condition.data, condition.name), condition.name)


def gives_level(functional: Functional) -> bool:
    """Whether the weights are so far from cancelling that the data show the level of u."""
    return bool(abs(functional.of_constant) > 0.1 * functional.size)


class Problem:
    """An equation on the interval of a condition, with the defects of the `data` among its loads.

    The `pencil`, the `loads` on the unknowns and the `system` exist if the operator does not vary.
    """

    def __init__(
        self,
        model: Model,
        functional: Functional,
        data: Sequence[Differentiated],
        tol: float,
        linear_solver: Any,
    ) -> None:
        self.model = model
        self.constraints = model.constraints
        self.functional = functional
        self.T = functional.T
        self._periodic = functional.periodic  # The values stay so `under` another functional.
        self.level: Level | None = None
        self.tol = tol
        self.linear_solver = linear_solver
        self._data = data
        if model.variation:
            share = VARYING_DATA_ACCURACY if functional.latest else FORWARD_VARYING_ACCURACY
            self._assemble(max(share * tol, BEST_VARYING_ACCURACY))
            return
        share = DATA_ACCURACY if functional.latest else FORWARD_DATA_ACCURACY
        self._assemble(max(share * tol, FITTED))
        self.pencil: Pencil
        self.pencil, self._stiffness = pencil_for(model, self.discretisation, linear_solver)
        if self.data_error and model.space:
            self.refit(self._likely_sensitivity())

    def _assemble(self, accuracy: float, load: Array | None = None) -> None:
        self.interval = Interval(self.T, accuracy, self._periodic)
        self.assembly = self.model.assemble(self.interval, *self._data, load=load)
        if self.model.variation:
            self.assembly.knots.append(self.condition_knots)
        self.finish()

    def finish(self) -> None:
        """Take in all that the `assembly` holds."""
        self.discretisation = self.assembly.finish()
        vars(self).pop("_free_loads", None)

    @property
    def data_error(self) -> float:
        """The relative error of the values that were fitted in time."""
        return self.interval.accuracy if self.interval.fitted else 0.0

    @property
    def condition_knots(self) -> Array:
        """The times at which the condition looks at u, or its weight changes."""
        weight = self.functional.weight
        return np.append(self.functional.times, weight.knots if weight else ())

    @cached_property
    def _free_loads(self) -> tuple[Array, Array]:
        discrete = self.discretisation
        restrict = self.constraints.restrict_loads
        loads = restrict(discrete.loads)
        if not discrete.lifts.any():
            return loads, np.zeros(loads.shape)
        through_stiffness = restrict((discrete.stiffness @ discrete.lifts.T).T)
        through_mass = restrict((discrete.mass @ discrete.lifts.T).T)
        return loads - through_stiffness, -through_mass * discrete.signal.time_dependent[:, None]

    @property
    def loads(self) -> Array:
        """The factors of the signal on the unknowns, with those that the Dirichlet values make."""
        return self._free_loads[0]

    @property
    def rate_loads(self) -> Array:
        """The factors of the signal's derivative on the unknowns."""
        return self._free_loads[1]

    def _likely_sensitivity(self) -> float:
        """What an offset and differentiation do to the error of a fit, to spare a second run."""
        signal = self.discretisation.signal
        samples = signal(self.T * np.linspace(0, 1, 64) ** 2)[:, signal.time_dependent]
        swing = np.abs(samples - samples[0]).max(initial=0.0)
        offset = np.abs(samples).max() / swing if swing else 1.0
        if len(self.functional.times) or not self.rate_loads.any():
            return float(offset)
        diagonal, row_sizes = self.pencil.row_scales()
        fastest_rate = self.pencil.largest((row_sizes / diagonal).max())
        return float(offset * (fastest_rate * self.T) ** 0.75)

    def refit(self, sensitivity: float) -> bool:
        """Fit the values far more closely, if a solution this sensitive shows their error."""
        if self.data_error <= FITTED or self.data_error * sensitivity <= self.tol / 3:
            return False
        self._assemble(max(DATA_ACCURACY * self.tol / sensitivity, FITTED))
        return True

    def under(self, functional: Functional, load: Array | None = None) -> Problem:
        """The same matrices and factors for another condition, and perhaps one more load."""
        other = copy(self)
        other.functional = functional
        if load is not None:
            other._assemble(self.interval.accuracy, load)
        return other

    def for_model(
        self, model: Model, functional: Functional, data: Sequence[Differentiated]
    ) -> Problem:
        """Another model with the same constraints, assembled as accurately. It has no pencil."""
        other = copy(self)
        vars(other).pop("pencil", None)
        other.model = model
        other.functional = functional
        other._data = data
        other._assemble(self.interval.accuracy)
        return other

    @property
    def lifted(self) -> Array:
        """The components of the signal that carry Dirichlet values."""
        return np.flatnonzero(self.discretisation.lifts.any(axis=1))

    @property
    def mean_lift(self) -> Array:
        """The mean Dirichlet values, on all dofs."""
        return self.discretisation.signal.integral() @ self.discretisation.lifts / self.T

    @property
    def constant_one(self) -> Array | None:
        """The unknowns of the function 1, where testing with it gives the balance of heat."""
        one = self.model.constant_one
        return None if one is None else self.constraints.restrict(one)

    def typical_state(self) -> Array:
        """Unknowns at a level that the boundary conditions, or else the melting points, suggest."""
        suggested = [level() for level in self.assembly.levels]
        space = self.model.space
        state = np.zeros(self.model.size)
        for dofs in [field.dofs for field in space.fields] if space else [np.arange(len(state))]:
            fixed = dofs[np.isin(dofs, self.constraints.fixed)]
            held = [float(self.mean_lift[fixed].real.mean())] if len(fixed) else []
            # Of several fields, each takes the level of its own Dirichlet values if it has any.
            levels = held if held and len(dofs) < len(state) else [*suggested, *held]
            state[dofs] = np.mean(levels or self.assembly.melting_points or [0.0])
        one = self.model.constant_one
        return self.constraints.restrict(state if one is None else state * one)

    def system(self, nodal: Array | None, powers: PowerSource | None = None) -> System:
        """The system whose condition has the right side `nodal`, on all dofs, or zero."""
        functional = self.functional
        # Weights that cancel but for rounding cannot see a mode that stands still.
        if abs(functional.of_constant) < 1e-12 * functional.size and self.has_floating_body():
            raise standing_mode()
        stiffness = self._stiffness
        has_matrix = sparse.issparse(stiffness) or isinstance(stiffness, np.ndarray)
        return System(
            self.pencil,
            self.discretisation.signal,
            self.loads,
            self.rate_loads,
            functional,
            np.zeros(self.loads.shape[1]) if nodal is None else self.constraints.restrict(nodal),
            self.model.fixed.dissipative,
            self.constant_one,
            (lambda: (stiffness - stiffness.conj().T) / 2) if has_matrix else None,
            powers,
            self._balance(nodal),
            self.grows_at_most(1 / self.T),
            self.model.fields(),
            self.initial_impulse(nodal),
        )

    def initial_impulse(self, nodal: Array | None) -> Array | None:
        """What M u lacks on the unknowns once Dirichlet values replace those of an initial value.

        It counts where M stores a constraint, as it does the volume of a porous solid.
        """
        mass = self.model.fixed.mass
        if nodal is None or self.functional.latest or self.model.fixed.regular:
            return None
        fixed = self.constraints.fixed
        if not len(fixed) or is_hermitian(mass) or mass.diagonal().all():
            return None
        discrete = self.discretisation
        replaced = -discrete.signal(np.zeros(1))[0] @ discrete.lifts
        replaced[fixed] += nodal[fixed] / self.functional.of_constant
        return self.constraints.restrict_loads(mass @ replaced)

    def grows_at_most(self, rate: float) -> bool:
        """Whether the coefficients show that no unforced solution outgrows exp(rate · t).

        Beside conduction, K + Kᴴ acts as a reaction, which its row sums show.
        """
        fixed = self.model.fixed
        if fixed.dissipative or not (
            fixed.regular and isinstance(self.model, DiffusionModel) and fixed.differences
        ):
            return fixed.dissipative
        ones = np.ones(self.model.size)
        restrict = self.constraints.restrict_loads
        decay = restrict((fixed.stiffness @ ones + ones @ fixed.stiffness).real) / 2
        rounding = 100 * EPS * restrict(abs(fixed.stiffness) @ ones)
        return bool((-decay <= rate * restrict(fixed.mass.diagonal()) + rounding).all())

    def _balance(self, nodal: Array | None) -> MeshBalance | None:
        differences = self.model.fixed.differences
        if differences is None:
            return None
        discrete = self.discretisation
        data = None if len(self.functional.times) else nodal
        errors = (4 * EPS + self.data_error) * self.functional.size * discrete.signal.peaks
        return MeshBalance(self.loads, discrete, differences, data, errors)

    def has_floating_body(self) -> bool:
        """Whether a constant on some body is known to stand still."""
        if not (self.model.fixed.dissipative and self.pencil.size):
            return False
        stiffness = self._stiffness
        ones = np.ones(self.pencil.size)
        bodies, body = connected_components(stiffness != 0, directed=False)
        held = np.abs(stiffness @ ones) > 100 * EPS * (abs(stiffness) @ ones)
        return bool(len(np.unique(body[held])) < bodies)

    def place(self, dof: int) -> str:
        """Where a dof is, for messages."""
        space = self.model.space
        return format_point(space.doflocs[:, dof]) if space else f"({dof})"
