"""The steady source that carries one snapshot to another."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array, positive_number
from .._base.errors import InputError
from .._base.unknown import Unknown, arguments_of, refuse_unknowns
from .._conditions import InitialValue, TimeAverage, condition_of
from .._equations.base import Differentiated, Equation, model_of
from .._equations.diffusion import DiffusionEquation
from .._methods.choice import run
from .._methods.krylov.method import Krylov, project
from .._methods.system import Request
from .._results.solution import Solution, State
from .._solve.checks.roughness import warn_if_rough
from .._solve.powers import is_nodal
from .._solve.problem import Problem
from .._solve.result import solution_of
from .._solve.tolerance import checked_tol
from .._time.functional import Functional
from .._time.piecewise import PiecewisePolynomial
from .._time.samples import Samples, is_timed
from .._types import LinearSolver, Value
from .infer import infer
from .riesz import riesz_representer

# u(0) + FINAL_SHARE · u(T) is given for the solution, since u(0) alone would let modes grow.
FINAL_SHARE = 0.7  # a choice
NOISY_SNAPSHOT = "That is amplified in the source. If the values are measured, give their noise."


def recover_source(
    equation: Equation,
    initial: Value,
    final: Value | Samples,
    T: float,
    *,
    noise: ArrayLike | None = None,
    tol: float = 1e-8,
    linear_solver: LinearSolver = None,
    progress: bool | None = None,
) -> tuple[State, Solution]:
    """The steady source that carries `initial` to `final` in the time T, and the solution.

    Without `noise` the snapshots are differentiated twice, so they must be exact.

    Parameters
    ----------
    equation : DiffusionEquation, WeakEquation or MatrixEquation
        The source that is found adds to any that it has.
    initial, final : value of x, or vector
        u(0) and u(T). With `noise`, `final` may be `Samples`.
    T : float
        The time between them.
    noise : float or array_like, optional
        The standard deviation of the values in `final`, for a scalar `DiffusionEquation`. The
        source is then the unknown field of `infer`. It has ``source.std()``, and the solution has
        ``u.std(t)``. Noise in `initial` fades with time, and is not counted.
    tol : float, default 1e-8
        As for `solve`.
    linear_solver : str or callable, optional
        As for `solve`.
    progress : bool, optional
        As for `solve`.

    Returns
    -------
    source : Function or ndarray
        The array for a `MatrixEquation`.
    solution : Solution
        u on all of [0, T], under that source.

    Raises
    ------
    InputError
        If an argument is not usable, or `final` contradicts a boundary value.

    Warns
    -----
    AccuracyWarning
        If `final` is given at the nodes and looks noisy.

    Examples
    --------
    >>> source, u = recover_source(MatrixEquation([[-1.0]]), [0], [3 * (1 - np.exp(-2))], T=2)
    >>> source.round(6)
    array([3.])
    """
    if noise is not None or isinstance(final, Samples):
        options: dict[str, Any] = {"tol": tol, "linear_solver": linear_solver, "progress": progress}
        return _from_measured(equation, initial, final, T, noise, options)
    refuse_unknowns(equation)
    model = model_of(equation)
    T, request = positive_number(T, "T"), Request(checked_tol(tol), None, progress)
    first, last = model.nodal(initial, "initial"), model.nodal(final, "final")
    falling, rising = (
        PiecewisePolynomial(np.array([0.0, T]), np.reshape(line, (1, 2, 1)))
        for line in ([1.0, -1.0], [0.0, 1.0])
    )
    data = [Differentiated(initial, first, falling), Differentiated(final, last, rising)]
    known = Problem(
        model, Functional(T, np.array([T]), np.ones(1)), data, request.tol, linear_solver
    )
    known.check_boundary(last, "the final snapshot")
    with known.pencil:
        if is_nodal(final, model):
            warn_if_rough(known, last, "The final snapshot", NOISY_SNAPSHOT)
        source: Any
        source = load = _missing_load(
            known, known.constraints.restrict(first), known.constraints.restrict(last), request
        )
        if model.space:
            source, load = riesz_representer(
                model.space,
                load,
                None if known.constraints.numbers is None else np.asarray(known.constraints.free),
            )
        both_ends = Functional(T, np.array([0.0, T]), np.array([1.0, FINAL_SHARE]))
        whole = known.under(both_ends, load)
        trajectory = run(whole.system(first + FINAL_SHARE * last), Krylov(), request)
    return source, solution_of(whole, trajectory, progress)


def _from_measured(
    equation: Equation, initial: Value, final: Any, T: float, noise: Any, options: dict[str, Any]
) -> tuple[State, Solution]:
    refuse_unknowns(equation)
    model, T = model_of(equation), positive_number(T, "T")
    space = model.space
    if not (isinstance(equation, DiffusionEquation) and space and space.components == 1):
        raise InputError(
            f"recover_source takes noise for a scalar DiffusionEquation only; got {equation!r}. "
            "Smooth the snapshot beforehand, and leave noise out."
        )
    if not isinstance(final, Samples):
        # On a cut two dofs share a place, and a sensor there would be on neither side.
        _, place, counts = np.unique(space.doflocs, False, True, True, axis=1)
        alone = counts[place.ravel()] == 1
        noise = np.asarray(noise)[alone] if np.shape(noise) == alone.shape else noise
        final = Samples(space.doflocs[:, alone], model.nodal(final, "final")[alone])
    if not is_timed(final):
        final = Samples(final.points, final.values, times=T)
    given, source = arguments_of(equation), Unknown("x")
    known = given.get("source", [])
    given["source"] = [*(known if isinstance(known, list | tuple) else [known]), source]
    found = infer(
        DiffusionEquation(**given), InitialValue(initial), final, T, noise=noise, **options
    )
    return found[source], found.solution


def _missing_load(problem: Problem, first: Array, last: Array, request: Request) -> Array:
    """The unknown source drops out of the equation for u', whose time average is known.

    Where Dirichlet values jump, u' does not exist. So differentiate z = u − M⁻¹ (s @ rate_loads)
    instead, which is continuous.
    """
    pencil, signal, T = problem.pencil, problem.discretisation.signal, problem.T
    if not pencil.size:
        return first
    shadows = (
        pencil.solve_mass(problem.rate_loads) if problem.rate_loads.any() else problem.rate_loads
    )
    loads = problem.loads - pencil.stiffness(shadows)
    start, end = signal(np.array([0.0, T]))
    jumps = signal.jumps()
    jumps[0] = 0
    changes = PiecewisePolynomial.stack(
        T,
        [signal.derivative(), PiecewisePolynomial(signal.knots, np.cumsum(jumps, axis=0)[:, None])],
    )
    used = np.flatnonzero(changes.coefficients.any(axis=(0, 1)))
    system = replace(
        problem.under(condition_of(TimeAverage(0), T).functional).system(None),
        signal=changes.combined(np.eye(changes.count)[:, used]),
        loads=np.vstack([loads, 0 * loads])[used],
        rate_loads=np.vstack([0 * loads, loads])[used],
        target=(last - first - (end - start) @ shadows) / T,
    )
    rate = project(Krylov(), system, request)
    rate_at_start = rate.coefficients.values(np.zeros(1)) @ rate.vectors
    return np.asarray(
        pencil.mass(rate_at_start)[0] + pencil.stiffness(first[None])[0] - start @ problem.loads
    )
