"""The one verb: check the arguments, and pass them to the solver for their kind of problem."""

from __future__ import annotations

import reprlib
from concurrent.futures import Executor
from typing import Any, overload

from ._base.checks import Array
from ._base.errors import InputError
from ._base.unknown import refuse_unknowns
from ._conditions import Condition, condition_of
from ._equations.base import Equation, model_of
from ._equations.diffusion import DiffusionEquation
from ._equations.matrix import MatrixEquation
from ._equations.weak import WeakEquation
from ._inverse.noise import solve_measured
from ._methods.expansion.method import Expansion
from ._methods.krylov.method import Krylov
from ._methods.system import Request
from ._results.solution import Solution, on_running_clock
from ._results.steady import SteadyState
from ._solve.checks.observers import note_model
from ._solve.run import solve_model, steady_result
from ._solve.tolerance import tol_for
from ._time.clock import clocked
from ._types import LinearSolver, Span, Value


@overload
def solve(
    equation: Equation,
    condition: Condition,
    T: Span,
    *,
    method: Expansion | Krylov | None = ...,
    tol: float | None = ...,
    guess: Value | None = ...,
    linear_solver: LinearSolver = ...,
    executor: Executor | None = ...,
    progress: bool | None = ...,
) -> Solution: ...
@overload
def solve(
    equation: MatrixEquation,
    *,
    tol: float | None = ...,
    guess: Value | None = ...,
    linear_solver: LinearSolver = ...,
    progress: bool | None = ...,
) -> Array: ...
@overload
def solve(
    equation: DiffusionEquation | WeakEquation,
    *,
    tol: float | None = ...,
    guess: Value | None = ...,
    linear_solver: LinearSolver = ...,
    progress: bool | None = ...,
) -> SteadyState: ...
@clocked
def solve(
    equation: Equation,
    condition: Condition | None = None,
    T: Span | None = None,
    *,
    method: Expansion | Krylov | None = None,
    tol: float | None = None,
    guess: Value | None = None,
    linear_solver: LinearSolver = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Solution | SteadyState | Array:
    """Solve an equation on [0, T] under a condition in time, or find its steady state.

    Parameters
    ----------
    equation : DiffusionEquation, WeakEquation or MatrixEquation
        The equation, with its boundary conditions.
    condition : TimeAverage, TimePeriodic, InitialValue or NonlocalCondition, optional
        Left out, with `T`, for the steady state.
    T : float or (start, end), optional
        The end of the interval, or the period. With two numbers, values, conditions and results
        all count t from `start` to `end`. With two dates, t is the seconds since `start`, and each
        dated record is placed by its own dates.
    method : Expansion or Krylov, optional
        By default the expansion where the data admit it and it is cheap, and Krylov otherwise.
        Coefficients that depend on t or u have a method of their own, and take neither.
    tol : float, optional
        The largest error over [0, T] in the mass norm, relative to the largest norm of u less its
        best constant, against the solution that is exact in time on the same space. From 1e-14 to
        below 1. By default 1e-8, or 1e-5 for a nonlinear problem, and 1e-3 with a `PhaseChange`.
        For the error of the mesh, see `adapt`.
    guess : value of x, optional
        Where a nonlinear problem starts to iterate. A linear one needs none.
    linear_solver : str or callable, optional
        ``"superlu"``, ``"pardiso"``, ``"amg"``, or a function that takes a sparse matrix and
        returns its solver. By default the quickest that is installed.
    executor : concurrent.futures.Executor, optional
        Runs the expansion's independent solves.
    progress : bool, optional
        Whether to show a bar. By default only work of over two seconds in a terminal or notebook.

    Returns
    -------
    Solution
        u on all of [0, T].
    SteadyState or ndarray
        Without a condition; the array for a `MatrixEquation`.

    Raises
    ------
    InputError
        If an argument is not usable, or the data contradict a boundary value.
    IllPosedError
        If there is no unique solution, or rounding would change it by more than 2%.
    ConvergenceError
        If `tol` was not reached within a limit of the method.

    Warns
    -----
    AccuracyWarning
        If the result may miss `tol`, or the mesh or the data look unfit.

    References
    ----------
    The expansion is that of Boito, Eidelman and Gemignani: see `Expansion`.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(20), "P", 2)
    >>> rod = DiffusionEquation(V, diffusion=1 / np.pi**2, bcs=[DirichletBC(V, 0)])
    >>> u = solve(rod, TimeAverage(lambda x: np.sin(np.pi * x[0])), T=1)
    >>> print(u(0)(0.5).round(4))  # 1 / (1 − 1/e)
    1.582
    >>> print(solve(MatrixEquation([[-2.0]], source=[6.0])))
    [3.]
    """
    refuse_unknowns(equation, condition)
    model = model_of(equation)
    note_model(model)
    _check_options(method, executor)
    request = Request(tol_for(model, tol), executor, progress)
    in_time = None if condition is None and T is None else condition_of(condition, T)
    if in_time and in_time.noise is not None:
        return on_running_clock(solve_measured(model, in_time, method, request, linear_solver))
    declared = equation, condition, T
    solution = solve_model(model, in_time, request, method, guess, linear_solver, declared)
    return on_running_clock(solution) if in_time else steady_result(model, solution)


def _check_options(method: Any, executor: Any) -> None:
    if not isinstance(method, Expansion | Krylov | None):
        raise InputError(
            f"method must be Expansion(...), Krylov() or None; got {reprlib.repr(method)}."
        )
    if not (executor is None or hasattr(executor, "submit")):
        raise InputError(
            f"executor must be a concurrent.futures executor; got {reprlib.repr(executor)}."
        )
