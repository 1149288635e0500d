"""A linear problem with fixed coefficients: discretise, make the system, run the method."""

from dataclasses import replace
from typing import Any

from .._base.checks import Array
from .._conditions import TimeCondition
from .._equations.base import Model
from .._methods.choice import run
from .._methods.expansion.method import Expansion
from .._methods.krylov.method import Krylov
from .._methods.system import Request, Trajectory
from .._results.solution import Solution
from .checks.backward import check_reach, warn_if_swamped
from .checks.check import check_resolution
from .checks.contradiction import warn_of_wrong_slope
from .checks.roughness import warn_if_rough
from .powers import is_nodal, power_source
from .problem import Problem, differentiated
from .result import solution_of

NOISY_AVERAGE = (
    "Taken as exact, that is amplified in u(0). If the values are measured or rounded, give their "
    "standard deviation: TimeAverage(f, noise=...)."
)


def solve_linear(
    model: Model,
    condition: TimeCondition,
    method: Expansion | Krylov | None,
    request: Request,
    linear_solver: Any,
) -> Solution:
    """A linear problem with fixed coefficients and exact data."""
    functional, value = condition.functional, condition.data
    dofs_of = model.initial if functional.at_start else model.nodal
    nodal = None if functional.periodic else dofs_of(value, condition.name)
    data = [] if nodal is None else differentiated(functional, value, nodal)
    problem = Problem(model, functional, data, request.tol, linear_solver)
    check_reach(problem)
    with problem.pencil:
        if nodal is not None:
            if functional.is_average and is_nodal(value, model):
                warn_if_rough(problem, nodal, "The time average", NOISY_AVERAGE)
            problem.check_boundary(nodal, condition.name)
            if functional.is_average:
                warn_of_wrong_slope(problem, nodal)
        doubts = check_resolution(problem, nodal)
        trajectory = trajectory_of(problem, nodal, value, method, request, linear_solver is None)
    return doubts.reviewed(solution_of(problem, trajectory, request.progress))


def trajectory_of(
    problem: Problem,
    nodal: Array | None,
    value: Any,
    method: Expansion | Krylov | None,
    request: Request,
    dense: bool = False,
) -> Trajectory:
    """Run the method for the data `value`, whose dofs are `nodal`. `dense` allows eigenvectors."""
    expansion = method if isinstance(method, Expansion) else None
    while True:
        trajectory = run(
            problem.system(nodal, power_source(problem, value, expansion)), method, request, dense
        )
        if not problem.refit(trajectory.sensitivity):
            break
    warn_if_swamped(problem, trajectory)
    from_data = min(problem.data_error * trajectory.sensitivity, request.tol / 3)
    error = max(trajectory.info.error_estimate, from_data)
    return replace(trajectory, info=replace(trajectory.info, error_estimate=error))
