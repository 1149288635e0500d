"""An equation and a condition, brought to the plain matrices that the methods take."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._base.checks import EPS, Array
from .._base.errors import InputError
from .._equations.base import Differentiated, Model
from .._methods.reduced.rounding import FITTED
from .._methods.system import PowerSource, System
from .._methods.wellposedness import standing_mode
from .._time.functional import Functional
from .._time.piecewise import Interval, PiecewisePolynomial
from .balance import MeshBalance
from .pencils import pencil_for

# Tuned, and held by the surveys in benchmarks/: data must be this much more accurate than the
# solution, which may amplify their error.
DATA_ACCURACY = 1e-4
VALUE_GAP = 1e-6  # tuned: data may miss a constraint by this part of their size
CANCELLED = 1e-12  # tuned: weights that sum to this part of their size sum to zero


class Problem:
    """The discrete equation on the free dofs, with the Dirichlet values moved to the right side."""

    def __init__(
        self,
        model: Model,
        functional: Functional,
        data: Sequence[Differentiated],
        tol: float,
        linear_solver: Any,
    ) -> None:
        self.model, self.functional, self.T, self.tol = model, functional, functional.T, tol
        self._data, self._accuracy = data, max(DATA_ACCURACY * tol, FITTED)
        self._discretise(None)
        self.pencil, self._stiffness = pencil_for(model, self.discretisation, linear_solver)
        if self.data_error and model.space:
            self.refit(self._likely_sensitivity())

    def _likely_sensitivity(self) -> float:
        """What an offset and differentiation do to the error of a fit, to spare a second run."""
        signal = self.discretisation.signal
        samples = signal(self.T * np.linspace(0, 1, 64) ** 2)[:, signal.time_dependent]
        swing = np.abs(samples - samples[0]).max(initial=0.0)
        offset = np.abs(samples).max() / swing if swing else 1.0
        if len(self.functional.times) or not self.rate_loads.any():
            return float(offset)
        diagonal, row_sizes = self.pencil.row_scales()
        return float(offset * (self.pencil.largest((row_sizes / diagonal).max()) * self.T) ** 0.75)

    def _discretise(self, load: Array | None) -> None:
        interval = Interval(self.T, self._accuracy, self.functional.periodic)
        self.discretisation = discrete = self.model.discretise(interval, *self._data, load=load)
        # The relative error of the values that were fitted in time.
        self.data_error = self._accuracy if interval.fitted else 0.0
        self.constraints = discrete.constraints
        restrict = self.constraints.restrict_loads
        self.loads = restrict(discrete.loads)
        self.rate_loads = np.zeros(self.loads.shape)
        if discrete.lifts.any():
            self.loads = self.loads - restrict((discrete.stiffness @ discrete.lifts.T).T)
            through_mass = restrict((discrete.mass @ discrete.lifts.T).T)
            self.rate_loads = -through_mass * discrete.signal.time_dependent[:, None]

    def refit(self, sensitivity: float) -> bool:
        """Fit the values to rounding, if a solution this sensitive shows their error."""
        if self.data_error <= FITTED or self.data_error * sensitivity <= self.tol / 3:
            return False
        self._accuracy = FITTED
        self._discretise(None)
        return True

    def under(self, functional: Functional, load: Array | None = None) -> "Problem":
        """The same matrices and factors for another condition, and perhaps one more load."""
        other = copy(self)
        other.functional = functional
        if load is not None:
            other._discretise(load)
        return other

    @property
    def mean_lift(self) -> Array:
        """The mean Dirichlet values, on all dofs."""
        return np.asarray(
            self.discretisation.signal.integral() @ self.discretisation.lifts / self.T
        )

    def system(self, nodal: Array | None, powers: PowerSource | None = None) -> System:
        """The system whose condition has the right side `nodal`, on all dofs, or zero."""
        discrete, functional = self.discretisation, self.functional
        if abs(functional.of_constant) < CANCELLED * functional.size and self.has_floating_body():
            raise standing_mode()
        stiffness = self._stiffness
        has_matrix = sparse.issparse(stiffness) or isinstance(stiffness, np.ndarray)
        return System(
            self.pencil,
            discrete.signal,
            self.loads,
            self.rate_loads,
            functional,
            np.zeros(self.loads.shape[1]) if nodal is None else self.constraints.restrict(nodal),
            discrete.dissipative,
            None if discrete.unit is None else self.constraints.restrict(discrete.unit),
            (lambda: (stiffness - stiffness.conj().T) / 2) if has_matrix else None,
            powers,
            self._balance(nodal),
            self._is_contractive(),
        )

    def _is_contractive(self) -> bool:
        """Beside conduction, K + Kᴴ acts as a reaction, which its row sums show."""
        discrete = self.discretisation
        if discrete.dissipative or not (self.model.coefficients and discrete.differences):
            return discrete.dissipative
        ones, restrict = np.ones(discrete.mass.shape[0]), self.constraints.restrict_loads
        decay = restrict((discrete.stiffness @ ones + ones @ discrete.stiffness).real) / 2
        return bool((-decay * self.T <= restrict(discrete.mass.diagonal())).all())

    def _balance(self, nodal: Array | None) -> MeshBalance | None:
        discrete, functional = self.discretisation, self.functional
        if discrete.differences is None:
            return None
        data = None if len(functional.times) else nodal
        errors = (4 * EPS + self.data_error) * functional.size * discrete.signal.peaks
        return MeshBalance(self.loads, discrete, discrete.differences, data, errors)

    def has_floating_body(self) -> bool:
        """Whether a constant on some body is known to stand still."""
        if not (self.discretisation.dissipative and self.pencil.size):
            return False
        stiffness, ones = self._stiffness, np.ones(self.pencil.size)
        bodies, body = connected_components(stiffness != 0, directed=False)
        held = np.abs(stiffness @ ones) > 100 * EPS * (abs(stiffness) @ ones)
        return bool(len(np.unique(body[held])) < bodies)

    def check_boundary(self, nodal: Array, name: str) -> None:
        """Without a weight on u(0) nothing changes suddenly, so f must meet the constraints."""
        discrete, constraints, functional = self.discretisation, self.constraints, self.functional
        if constraints.numbers is None or functional.at_start:
            return
        expected = functional(discrete.signal) @ discrete.lifts + constraints.prolong(
            constraints.restrict(nodal)
        )
        gap = np.abs(nodal - expected)
        allowed = max(VALUE_GAP, self.tol)
        if gap.max() <= allowed * np.abs(nodal).max():
            return
        peaks = np.abs(discrete.signal(np.linspace(0, self.T, 257))).max(axis=0)
        if gap.max() <= allowed * functional.size * (peaks @ np.abs(discrete.lifts)).max():
            return
        dof = int(gap.argmax())
        found = f"at {self.place(dof)} it is {nodal[dof]:.7g}, where"
        conflict = (
            f"the Dirichlet values: {found} the DirichletBC gives {expected[dof]:.7g}"
            if constraints.numbers[dof] < 0
            else f"the PeriodicBC: {found} the mean of both sides is {expected[dof]:.7g}"
        )
        raise InputError(
            f"{name[0].upper()}{name[1:]} contradicts {conflict}. Correct one of them or, if the "
            "data are measured, pass TimeAverage(f, noise=...)."
        )

    def place(self, dof: int) -> str:
        space = self.model.space
        return f"({', '.join(f'{x:g}' for x in space.doflocs[:, dof]) if space else dof})"


def differentiated(functional: Functional, value: Any, nodal: Array) -> list[Differentiated]:
    """The data, if the solution differentiates them, with a profile whose functional is 1."""
    if functional.at_start:
        return []
    candidates = [PiecewisePolynomial.constant(functional.T)]
    if functional.weight is not None and abs(functional.of_constant) < 0.1 * functional.size:
        candidates.insert(
            0, PiecewisePolynomial(functional.weight.knots, functional.weight.coefficients.conj())
        )
    for profile in candidates:
        scale = functional(profile)[0]
        if abs(scale) > 1e-6 * functional.size * np.abs(profile.coefficients).max():
            return [Differentiated(value, nodal, profile.combined(np.array([[1 / scale]])))]
    return []
