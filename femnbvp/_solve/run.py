"""One solve with exact data: from an equation and a condition to the result."""

from typing import Any

from .._base.checks import Array
from .._conditions import TimeCondition
from .._equations.base import Model
from .._methods.expansion.method import Expansion
from .._methods.krylov.method import Krylov
from .._methods.system import Request
from .._results.solution import Solution
from .._results.steady import SteadyState
from .._types import LinearSolver
from .linear import solve_linear
from .steady import check_steady, solve_steady, steady_result


def solve_model(
    model: Model,
    condition: TimeCondition | None,
    request: Request,
    method: Expansion | Krylov | None = None,
    guess: Any = None,
    linear_solver: LinearSolver = None,
) -> Solution | SteadyState | Array:
    """The solution under a condition, or the steady state if there is none."""
    if condition is None:
        check_steady(model, method)
        if model.variation:
            from .varying.solve import solve_at_rest

            return steady_result(model, solve_at_rest(model, guess, request, linear_solver))
        return steady_result(model, solve_steady(model, request, linear_solver))
    if model.variation:
        from .varying.solve import solve_varying

        return solve_varying(model, condition, method, guess, request, linear_solver)
    return solve_linear(model, condition, method, request, linear_solver)
