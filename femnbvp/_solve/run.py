"""One solve with exact data: pose the problem, check it, run its method, and check the result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.declaration import values_of
from .._base.errors import InputError
from .._conditions import TimeCondition
from .._equations.base import Model
from .._methods.choice import run
from .._methods.expansion.method import Expansion
from .._methods.krylov.method import Krylov
from .._methods.steady import singular, steady_state
from .._methods.system import Request, Trajectory
from .._results.solution import Solution, with_derivatives
from .._results.steady import SteadyState
from .._time.clock import running_clock
from .._time.piecewise import PiecewisePolynomial
from .._types import LinearSolver
from .checks.backward import BackwardReach
from .checks.base import Check, Inspection, TermReviews
from .checks.contradiction import BoundarySlopes, BoundaryValues
from .checks.resolution import MeshResolution
from .checks.roughness import RoughAverage
from .checks.stability import Stability
from .level import FreeLevel
from .powers import power_source
from .problem import AT_START, ConditionData, Problem, condition_data
from .result import solution_of

#: Every solve makes these checks in this order, before its method runs and after.
CHECKS: tuple[type[Check], ...] = (
    BackwardReach,
    RoughAverage,
    BoundaryValues,
    BoundarySlopes,
    Stability,
    TermReviews,
    MeshResolution,
)


def solve_model(
    model: Model,
    condition: TimeCondition | None,
    request: Request,
    method: Expansion | Krylov | None = None,
    guess: Any = None,
    linear_solver: LinearSolver = None,
    declared: tuple[Any, Any, Any] = (None, None, None),
) -> Solution:
    """The solution under a condition. Without one, the steady state, as a solution that stays.

    With the user's equation, condition and T as `declared`, it has derivatives by their parameters.
    """
    _check_method(model, condition, method)
    steady = condition is None
    functional = condition.functional if condition else AT_START
    data = condition_data(model, condition) if condition else None
    # Time steps take the defect of differentiated data in another way: see `_solve/shooting.py`.
    defects = data.differentiated(functional) if data and not model.variation else []
    problem = Problem(model, functional, defects, request.tol, linear_solver)
    running_clock().require_dated_record()
    start = model.nodal(guess, "guess") if guess is not None and model.variation.of_state else None
    if start is None and condition and condition.mean is not None:
        start = np.full(model.size, condition.mean)

    with Inspection(problem, data, CHECKS, start, steady) as inspection:
        offset = free = None
        if condition and condition.mean is not None:
            free = FreeLevel(inspection, condition.mean)
            problem.level = free.level
        if model.variation:
            from .shooting import shoot  # That is slow to import, and fixed problems do without.

            trajectory, offset = shoot(inspection, start, request)
            inspection.growth_rate = trajectory.growth_rate
        elif free:
            regular, mean_state = free.regular_problem()
            trajectory = trajectory_of(regular, mean_state, method, request, linear_solver is None)
            problem = regular.under(functional)
        elif steady:
            trajectory = steady_trajectory(problem)
        else:
            trajectory = trajectory_of(problem, data, method, request, linear_solver is None)
        solution = solution_of(problem, trajectory, request.progress, offset)
        inspection.review(solution)
    if not values_of(*declared):
        return solution
    from .derivative import Differentiator  # That stands on this module.

    differentiator = Differentiator(declared, (problem, data, offset), solution, request)
    return with_derivatives(solution, differentiator)


def steady_result(model: Model, constant: Solution) -> SteadyState | Array:
    """A steady state as users get it."""
    return SteadyState(constant) if model.space else constant.values([0.0])[0]


def _check_method(model: Model, condition: TimeCondition | None, method: object) -> None:
    if condition is None and method is not None:
        raise InputError("A steady state takes no method. Leave it out, or give a condition and T.")
    if condition is None and (names := model.time_dependent_names()):
        raise InputError(
            f"solve(equation) finds a steady state, but {names[0]} depends on time. Give a "
            "condition and T, as in solve(equation, TimePeriodic(), T=...), or a constant value."
        )
    if condition is not None and model.stationary:
        raise InputError(
            "The form has no Dt, and so takes no condition in time. Call solve(equation) for its "
            "steady state, or add a term such as Dt(u) * v * dx."
        )
    if model.variation and method is not None:
        raise InputError(
            f"{type(method).__name__} needs fixed coefficients, but {model.variation.names[0]} "
            "varies with t or u. Leave method out."
        )


def steady_trajectory(problem: Problem) -> Trajectory:
    """The steady state of a fixed equation, with the pencil open."""
    if problem.has_floating_body():
        raise singular()
    state, info = steady_state(problem.pencil, problem.system(None).mean_load(), problem.tol)
    return Trajectory(state[None], PiecewisePolynomial.constant(problem.T), info)


def trajectory_of(
    problem: Problem,
    data: ConditionData | None,
    method: Expansion | Krylov | None,
    request: Request,
    dense: bool = False,
) -> Trajectory:
    """Run an exact method, with the pencil open. `dense` allows it to take eigenvectors."""
    expansion = method if isinstance(method, Expansion) else None
    space = problem.model.space
    dimension = space.mesh.dim() if space else 0
    while True:
        powers = power_source(problem, data.value if data else None, expansion)
        system = problem.system(data.nodal if data else None, powers)
        trajectory = run(system, method, request, dense, dimension)
        if not problem.refit(trajectory.sensitivity):
            break
    from_data = min(problem.data_error * trajectory.sensitivity, request.tol / 3)
    error = max(trajectory.info.error_estimate, from_data)
    return replace(trajectory, info=replace(trajectory.info, error_estimate=error))
