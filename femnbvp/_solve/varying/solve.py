"""Check the data of a problem whose operator varies, and run its method."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError
from ..._conditions import TimeCondition
from ..._equations.base import Model
from ..._methods.shooting.method import solve_in_time, solve_rest
from ..._methods.system import Request
from ..._results.solution import Solution
from ..checks.backward import check_reach
from ..checks.check import check_varying_resolution
from ..checks.roughness import warn_if_rough
from ..linear import NOISY_AVERAGE
from ..powers import is_nodal
from ..problem import Problem, differentiated
from ..steady import AT_START
from .problem import VaryingProblem
from .result import solution_of

RITZ_SHIFT = 10.0  # tuned, times 1/T: makes the operator regular, and is small against stiff modes
LEVELLED = 0.1  # tuned: weights whose sum is this part of their size give the level of u


def solve_varying(
    model: Model,
    condition: TimeCondition,
    method: object,
    guess: Any,
    request: Request,
    linear_solver: Any,
) -> Solution:
    if method is not None:
        raise InputError(
            f"{type(method).__name__} needs fixed coefficients, but {model.variation.names[0]} "
            "varies with t or u. Leave method out."
        )
    functional = condition.functional
    dofs_of = model.initial if functional.at_start else model.nodal
    nodal = None if functional.periodic else dofs_of(condition.data, condition.name)
    problem = VaryingProblem(model, functional, request.tol, linear_solver)
    start, typical = _guessed(problem, guess), problem.typical()
    target, offset = np.zeros(problem.system.size), None
    if nodal is not None:
        problem.require_real(np.result_type(nodal, functional.of_constant))
        target = problem.constraints.restrict(nodal)
    if nodal is not None and not functional.at_start:
        levelled = abs(functional.of_constant) > LEVELLED * functional.size
        rest = problem.constraints.prolong(typical if start is None else start)
        frozen = model.frozen(
            problem.interval, nodal / functional.of_constant if levelled else rest
        )
        linear = Problem(frozen, functional, [], request.tol, linear_solver)
        if (gap := _checked_ritz_gap(linear, condition, nodal)) is not None:
            target, offset = target - gap, gap / functional.of_constant if levelled else None
    doubts = check_varying_resolution(problem, nodal, typical if start is None else start)
    trajectory = solve_in_time(problem.system, functional, target, start, typical, request)
    return doubts.reviewed(solution_of(problem, trajectory, request.progress, offset))


def _checked_ritz_gap(linear: Problem, condition: TimeCondition, nodal: Array) -> Array | None:
    """The interpolant of data that the solution differentiates, less their Ritz projection.

    The discrete solution is near the Ritz projection of the true one at all times. Its condition
    therefore gets the projection of the data, as the stiff modes would magnify any other choice.
    """
    check_reach(linear)
    with linear.pencil as pencil:
        if condition.functional.is_average and is_nodal(condition.data, linear.model):
            warn_if_rough(linear, nodal, "The time average", NOISY_AVERAGE)
        linear.check_boundary(nodal, condition.name)
        for data in differentiated(condition.functional, condition.data, nodal):
            if pencil.size and (defect := linear.model.defect(data)) is not None:
                load = linear.constraints.restrict_loads(defect)
                return np.asarray(pencil.solve([RITZ_SHIFT / linear.T], [load[None]])[0][0])
    return None


def solve_at_rest(model: Model, guess: Any, request: Request, linear_solver: Any) -> Solution:
    """The steady state, as a solution that keeps its value."""
    problem = VaryingProblem(model, AT_START, request.tol, linear_solver)
    start = _guessed(problem, guess)
    start = problem.typical() if start is None else start
    doubts = check_varying_resolution(problem, None, start)
    trajectory = solve_rest(problem.system, start, request)
    return doubts.reviewed(solution_of(problem, trajectory, request.progress, None), steady=True)


def _guessed(problem: VaryingProblem, guess: Any) -> Array | None:
    if guess is None or not problem.model.variation.of_state:
        return None
    nodal = problem.model.nodal(guess, "guess")
    problem.require_real(nodal.dtype)
    return problem.constraints.restrict(nodal)
