"""A time average that was measured with noise."""

from dataclasses import replace
from typing import Any

from .._conditions import TimeCondition
from .._equations.base import Model
from .._methods.expansion.method import Expansion
from .._methods.krylov.method import Krylov
from .._methods.system import Request
from .._results.solution import Solution
from .linear import trajectory_of
from .problem import Problem
from .result import solution_of
from .smoothing import smooth_average


def solve_measured(
    model: Model,
    condition: TimeCondition,
    method: Expansion | Krylov | None,
    request: Request,
    linear_solver: Any,
) -> Solution:
    problem = Problem(model, condition.functional, [], request.tol, linear_solver)
    with problem.pencil:
        fit = smooth_average(problem, condition, linear_solver)
        trajectory = trajectory_of(problem, fit.average, fit.average, method, request)
    info = replace(
        trajectory.info,
        weight=fit.weight,
        misfit=fit.misfit,
        factorizations=trajectory.info.factorizations + fit.factorizations,
        solves=trajectory.info.solves + fit.solves,
    )
    return solution_of(problem, replace(trajectory, info=info), request.progress)
