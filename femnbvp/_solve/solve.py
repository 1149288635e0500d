"""The one verb: check, discretise, make the system, run the method, return the solution."""

import reprlib
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from .._base.checks import Array, positive_number
from .._base.errors import InputError
from .._conditions import Condition, TimeCondition, condition_of
from .._equations.base import Equation, Model, model_of
from .._methods.choice import run
from .._methods.expansion.method import Expansion
from .._methods.krylov.method import Krylov
from .._methods.system import Request, Trajectory
from .._results.solution import Solution
from .backward import check_reach, warn_if_swamped
from .powers import is_nodal, power_source
from .problem import Problem, differentiated
from .result import solution_of
from .roughness import warn_if_rough
from .smoothing import smooth_average

SMALLEST_TOL = 1e-14  # derived: some fifty roundings
NOISY_AVERAGE = (
    "Taken as exact, that is amplified in u(0). If the values are measured or rounded, give their "
    "standard deviation: TimeAverage(f, noise=...)."
)


def solve(
    equation: Equation,
    condition: Condition,
    T: float,
    *,
    method: Expansion | Krylov | None = None,
    tol: float = 1e-8,
    linear_solver: Any = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve `equation` on [0, T] under a `condition` in time.

    `tol` bounds max ‖error‖ / max ‖u‖ over [0, T] in the mass norm, against the solution that is
    exact in time on the same space. It says nothing about the mesh.

    With `method=None` the expansion is used where the data admit it and it is cheap, and Krylov
    otherwise. `linear_solver` is "superlu", "pardiso", "amg", or a callable that takes a matrix
    and returns its solver. `executor` runs the expansion's independent solves. `progress` shows a
    bar, by default for long work in a terminal or notebook.
    """
    model, in_time = model_of(equation), condition_of(condition, T)
    _check_options(method, executor)
    request = Request(checked_tol(tol), executor, progress)
    if in_time.noise is not None:
        return _solve_measured(model, in_time, method, request, linear_solver)
    return solve_linear(model, in_time, method, request, linear_solver)


def solve_linear(
    model: Model,
    condition: TimeCondition,
    method: Expansion | Krylov | None,
    request: Request,
    linear_solver: Any,
) -> Solution:
    """A linear problem with fixed coefficients and exact data."""
    functional, value = condition.functional, condition.data
    nodal = None if functional.periodic else model.nodal(value, condition.name)
    data = [] if nodal is None else differentiated(functional, value, nodal)
    problem = Problem(model, functional, data, request.tol, linear_solver)
    check_reach(problem)
    with problem.pencil:
        if nodal is not None:
            if functional.is_average and is_nodal(value, model):
                warn_if_rough(problem, nodal, "The time average", NOISY_AVERAGE)
            problem.check_boundary(nodal, condition.name)
        trajectory = trajectory_of(problem, nodal, value, method, request)
    return solution_of(problem, trajectory, request.progress)


def _solve_measured(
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


def trajectory_of(
    problem: Problem,
    nodal: Array | None,
    value: Any,
    method: Expansion | Krylov | None,
    request: Request,
) -> Trajectory:
    """Run the method for the data `value`, whose dofs are `nodal`."""
    given = method.powers if isinstance(method, Expansion) else None
    while True:
        trajectory = run(
            problem.system(nodal, power_source(problem, value, given)), method, request
        )
        if not problem.refit(trajectory.sensitivity):
            break
    warn_if_swamped(problem, trajectory)
    from_data = min(problem.data_error * trajectory.sensitivity, request.tol / 3)
    error = max(trajectory.info.error_estimate, from_data)
    return replace(trajectory, info=replace(trajectory.info, error_estimate=error))


def checked_tol(tol: float) -> float:
    if not SMALLEST_TOL <= (number := positive_number(tol, "tol")) < 1:
        raise InputError(
            f"tol is a relative error, from {SMALLEST_TOL:g} (rounding) to below 1; got {tol!r}."
        )
    return number


def _check_options(method: Any, executor: Any) -> None:
    if not isinstance(method, Expansion | Krylov | None):
        raise InputError(
            f"method must be Expansion(...), Krylov() or None; got {reprlib.repr(method)}."
        )
    if not (executor is None or hasattr(executor, "submit")):
        raise InputError(
            f"executor must be a concurrent.futures executor; got {reprlib.repr(executor)}."
        )
