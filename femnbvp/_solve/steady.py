"""The steady state of a linear equation, and the form that every steady state is kept in."""

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError
from .._equations.base import Model
from .._methods.steady import singular, steady_state
from .._methods.system import Request, Trajectory
from .._results.solution import Solution
from .._results.steady import SteadyState
from .._time.functional import Functional
from .._time.piecewise import PiecewisePolynomial
from .._types import LinearSolver
from .checks.check import check_resolution
from .problem import Problem
from .result import solution_of

# A steady state is kept as a solution on [0, 1] that keeps its initial value.
AT_START = Functional(1.0, np.zeros(1), np.ones(1))


def check_steady(model: Model, method: object) -> None:
    if method is not None:
        raise InputError("A steady state takes no method. Leave it out, or give a condition and T.")
    if names := model.time_dependent_names():
        raise InputError(
            f"solve(equation) finds a steady state, but {names[0]} depends on time. Give a "
            "condition and T, as in solve(equation, TimePeriodic(), T=...), or a constant value."
        )


def solve_steady(model: Model, request: Request, linear_solver: LinearSolver) -> Solution:
    problem = Problem(model, AT_START, [], request.tol, linear_solver)
    if problem.has_floating_body():
        raise singular()
    with problem.pencil:
        state, info = steady_state(problem.pencil, problem.system(None).mean_load(), request.tol)
    trajectory = Trajectory(state[None], PiecewisePolynomial.constant(AT_START.T), info)
    solution = solution_of(problem, trajectory, request.progress)
    return check_resolution(problem, None, steady=True).reviewed(solution, steady=True)


def steady_result(model: Model, constant: Solution) -> SteadyState | Array:
    return SteadyState(constant) if model.space else constant.values([0.0])[0]
