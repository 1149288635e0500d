"""A periodic state whose level the equation leaves free, as in an insulated body."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base.checks import Array
from .._base.errors import IllPosedError, InputError
from .._linalg.petsc.matrices import DistributedCsr
from .._methods.system import Level
from .._numerics.sequences import fixed_noise
from .._results.operations import integrals
from .._time.piecewise import PiecewisePolynomial
from .checks.base import Inspection
from .problem import ConditionData, Problem

# Against the fastest rate, this shift is well above rounding and below any rate that is not 0.
LEAST_SHIFT = 1e-13


class FreeLevel:
    """The one mode of the operator, or of its mean, that stands still. Its average is 1.

    It is found by inverse iteration, since a drift or a partition makes it other than a constant.
    The constructor refuses a problem that has no such mode, or whose loads would drive it.
    """

    def __init__(self, inspection: Inspection, mean: complex) -> None:
        self._problem = problem = inspection.linear
        self._pencil = pencil = problem.pencil
        weights = _averaging_weights(problem)
        self.level = Level(
            problem.constraints.restrict_loads(weights), mean - weights @ problem.mean_lift
        )
        if not pencil.size:
            raise _not_free()
        diagonal, row_sizes = pencil.row_scales()
        self._shift = LEAST_SHIFT * max((row_sizes / diagonal).max(), 1 / problem.T)

        start = self._standing_part(1 + fixed_noise(pencil.size) / 4)
        mode = self._standing_part(start)
        size, later_size = pencil.norms(np.array([start, mode]))
        if not later_size > size / 2:
            raise _not_free()
        self._mode = mode / (self.level.weights @ mode)
        other = self._without_level(self._standing_part(fixed_noise(pencil.size, 7)))
        remainder = self._without_level(self._standing_part(other))
        if np.abs(remainder).max() > 1e-6:
            raise IllPosedError(
                "mean fixes one level, but the equation leaves several free, as bodies that do not "
                "touch do. Join them with a ContactBC, or solve for each by itself."
            )
        if inspection.problem.model.variation.of_state:
            self._require_free_of_laws(inspection.problem)
        self._require_balance()

    def _solve(self, load: Array) -> Array:
        solved = self._pencil.solve([self._shift], [load[None]])[0][0]
        return solved.real if np.isrealobj(load) and not solved.imag.any() else solved

    def _standing_part(self, state: Array) -> Array:
        return self._shift * self._solve(self._pencil.mass(state[None])[0])

    def _without_level(self, state: Array) -> Array:
        return state - (self.level.weights @ state) * self._mode

    def _rise(self, load: Array) -> complex:
        """By how much a steady load raises the level in each period."""
        rate = self._standing_part(self._standing_part(self._shift * self._solve(load)))
        return self._problem.T * (self.level.weights @ rate).item()

    def _require_free_of_laws(self, nonlinear: Problem) -> None:
        """The mean operator lacks some laws, such as radiation, whose inflow follows the level."""
        from .shooting import resting_residual

        residual = resting_residual(nonlinear)
        mean = self.level.mean
        step = 0.01 * (abs(mean) or 1.0)
        change = residual((mean + step) * self._mode) - residual(mean * self._mode)
        if abs(self._rise(change)) > self._shift * self._problem.T * step:
            raise _not_free()

    def _require_balance(self) -> None:
        problem = self._problem
        signal = problem.discretisation.signal
        net = self._rise(signal.mean() @ problem.loads)
        # The gross flow is what the loads would bring if all of them pointed inward.
        middles = signal(signal.knots[:-1] + signal.widths / 2)
        sizes = signal.widths @ np.abs(middles) / signal.T + 1e-6 * signal.peaks
        gross = abs(self._rise(sizes @ np.abs(problem.loads)))
        if abs(net) > max(problem.tol, 1e-12) * gross:
            raise IllPosedError(
                f"There is no periodic state, since the inflow does not balance: u changes by "
                f"{net:.3g} in each period, from {abs(net) / gross:.1e} of all that flows in and "
                "out. Make the sources and fluxes add up to zero over a period, or let the body "
                "lose heat, and leave mean out."
            )

    def mean_state(self) -> Array:
        """The time average of the periodic state, which balances the mean load."""
        load = self._problem.discretisation.signal.mean() @ self._problem.loads
        state = np.zeros_like(load)
        for _ in range(4):  # Each step of refinement removes what the shift has left.
            residual = load - self._pencil.stiffness(state[None])[0]
            state = self._without_level(state + self._solve(residual))
        return state + self.level.mean * self._mode

    def regular_problem(self) -> tuple[Problem, ConditionData]:
        """The same state under the condition u(0) − u(T) + average = `mean_state`.

        That condition sees every mode, and does not differentiate its data as an average would.
        """
        problem = self._problem
        average = PiecewisePolynomial.constant(problem.T, [1 / problem.T])
        functional = replace(problem.functional, weight=average, periodic=False)
        nodal = problem.constraints.prolong(self.mean_state()) + problem.mean_lift
        return problem.under(functional), ConditionData(nodal, nodal, "the mean")


def _averaging_weights(problem: Problem) -> Array:
    model = problem.model
    if isinstance(model.fixed.stiffness, DistributedCsr):
        raise InputError("mean takes NumPy or SciPy matrices, and these are PETSc's.")
    if model.space is None:
        return np.full(model.size, 1 / model.size)
    if model.space.components > 1:
        raise InputError(
            f"mean fixes the level of a scalar u, but this one has {model.space.components} "
            "components. Solve from an InitialValue that holds the right amounts."
        )
    return np.ravel(integrals(model.space, None, average=True))


def _not_free() -> IllPosedError:
    return IllPosedError(
        "mean fixes a level that the equation leaves free, as in an insulated body. Here a "
        "boundary condition, a reaction or a law of u fixes it already. Leave mean out."
    )
