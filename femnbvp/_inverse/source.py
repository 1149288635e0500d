"""The steady source that carries one snapshot to another."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array, positive_number
from .._base.errors import InputError
from .._base.unknown import Unknown, arguments_of, refuse_unknowns
from .._conditions import InitialValue, TimeAverage, condition_of
from .._equations.base import Equation, model_of
from .._equations.defect import Differentiated
from .._equations.diffusion import DiffusionEquation
from .._fem.assembly import mass_matrix, stiffness_matrix
from .._fem.space import Space
from .._linalg import make_pencil
from .._methods.choice import run
from .._methods.krylov.method import Krylov, project
from .._methods.system import Request
from .._numerics.conjugate_gradients import conjugate_gradients
from .._results.function import Function
from .._results.solution import Solution, State
from .._solve.checks.contradiction import check_boundary_values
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
    refuse_unknowns(equation)
    if noise is not None or isinstance(final, Samples):
        options: dict[str, Any] = {"tol": tol, "linear_solver": linear_solver, "progress": progress}
        return _from_measured(equation, initial, final, T, noise, options)
    model = model_of(equation)
    model.require_fixed()
    T = positive_number(T, "T")
    request = Request(checked_tol(tol), None, progress)
    first = model.nodal(initial, "initial")
    last = model.nodal(final, "final")

    # Both snapshots are differentiated. The line between them tells the problem so.
    falling = PiecewisePolynomial(np.array([0.0, T]), np.reshape([1.0, -1.0], (1, 2, 1)))
    rising = PiecewisePolynomial(np.array([0.0, T]), np.reshape([0.0, 1.0], (1, 2, 1)))
    data = [Differentiated(initial, first, falling), Differentiated(final, last, rising)]
    at_end = Functional(T, np.array([T]), np.ones(1))
    problem = Problem(model, at_end, data, request.tol, linear_solver)
    check_boundary_values(problem, last, "the final snapshot")
    constraints = problem.constraints
    with problem.pencil:
        if is_nodal(final, model):
            advice = (
                "That is amplified in the source. If the values are measured, give their noise."
            )
            warn_if_rough(problem, last, "The final snapshot", advice)
        load = _missing_load(
            problem, constraints.restrict(first), constraints.restrict(last), request
        )
        source: Any = load
        if model.space:
            free = np.arange(model.space.size)[constraints.free]
            source, load = _source_of_load(model.space, load, free)
        # The solution is found from u(0) + 0.7 u(T), since from u(0) alone the errors in growing
        # modes would grow too. Any share of order 1 would do.
        share = 0.7
        both_ends = Functional(T, np.array([0.0, T]), np.array([1.0, share]))
        with_source = problem.under(both_ends, load)
        trajectory = run(with_source.system(first + share * last), Krylov(), request)
    return source, solution_of(with_source, trajectory, progress)


def _from_measured(
    equation: Equation, initial: Value, final: Any, T: float, noise: Any, options: dict[str, Any]
) -> tuple[State, Solution]:
    """Add an unknown field to the sources of the equation, and infer it from the final snapshot."""
    model = model_of(equation)
    model.require_fixed()
    T = positive_number(T, "T")
    space = model.space
    if not (isinstance(equation, DiffusionEquation) and space and space.components == 1):
        raise InputError(
            f"recover_source takes noise for a scalar DiffusionEquation only; got {equation!r}. "
            "Smooth the snapshot beforehand, and leave noise out."
        )
    if not isinstance(final, Samples):
        # On a cut two dofs share a place, and a sensor there would be on neither side.
        _, place, counts = np.unique(space.doflocs, return_inverse=True, return_counts=True, axis=1)
        alone = counts[place.ravel()] == 1
        if np.shape(noise) == alone.shape:
            noise = np.asarray(noise)[alone]
        final = Samples(space.doflocs[:, alone], model.nodal(final, "final")[alone])
    if not is_timed(final):
        final = Samples(final.points, final.values, times=T)

    source = Unknown("x")
    arguments = arguments_of(equation)
    known = arguments.get("source", [])
    arguments["source"] = [*known, source] if isinstance(known, list | tuple) else [known, source]
    with_source = DiffusionEquation(**arguments)
    found = infer(with_source, InitialValue(initial), final, T, noise=noise, **options)
    return found[source], found.solution


def _missing_load(problem: Problem, first: Array, last: Array, request: Request) -> Array:
    """The steady load on the free dofs that carries `first` to `last`.

    That load drops out of the equation for u', whose time average is (last − first) / T. So u'(0)
    can be solved for, and the equation at t = 0 then gives the load. Where Dirichlet values jump,
    u' does not exist. So the continuous z = u − M⁻¹ (s @ rate_loads) is differentiated instead.
    """
    pencil = problem.pencil
    signal = problem.discretisation.signal
    T = problem.T
    if not pencil.size:
        return first
    # Here z = u − s @ offsets, and its equation has loads but no rate loads.
    offsets = problem.rate_loads
    if offsets.any():
        offsets = pencil.solve_mass(offsets)
    loads = problem.loads - pencil.stiffness(offsets)

    # The derivative of s is smooth between the knots, with an impulse at each jump. An impulse
    # enters as the rate of a staircase.
    jumps = signal.jumps()
    jumps[0] = 0
    staircase = PiecewisePolynomial(signal.knots, np.cumsum(jumps, axis=0)[:, None])
    changes = PiecewisePolynomial.stack(T, [signal.derivative(), staircase])
    used = np.flatnonzero(changes.coefficients.any(axis=(0, 1)))
    start, end = signal(np.array([0.0, T]))
    system = replace(
        problem.under(condition_of(TimeAverage(0), T).functional).system(None),
        signal=changes.combined(np.eye(changes.count)[:, used]),
        loads=np.vstack([loads, 0 * loads])[used],
        rate_loads=np.vstack([0 * loads, loads])[used],
        target=(last - first - (end - start) @ offsets) / T,
    )
    rate = project(Krylov(), system, request)
    rate_at_start = rate.coefficients.values(np.zeros(1)) @ rate.vectors
    return pencil.mass(rate_at_start)[0] + pencil.stiffness(first[None])[0] - start @ problem.loads


def _source_of_load(space: Space, load: Array, free: Array) -> tuple[Function, Array]:
    """A function q with ∫ q v = load for the `free` test functions v, and its load on all dofs.

    That leaves q open on the Dirichlet dofs. They are zero, unless that makes q oscillate beside
    them. Then they take the values that give q the least gradient.
    """
    mass = mass_matrix(space)
    fixed = np.setdiff1d(np.arange(space.size), free)
    coupling = mass[free][:, fixed]
    free_mass = mass[free][:, free]
    pencil = make_pencil(free_mass, free_mass, None, space.mesh.dim())

    def completed(boundary_values: Array, load: Array | float) -> Array:
        q = np.zeros(space.size, boundary_values.dtype)
        q[fixed] = boundary_values
        q[free] = pencil.solve_mass((load - coupling @ boundary_values)[None])[0]
        return q

    def smoothest(q: Array, stiffness: Any) -> Array:
        """The function with the same load that has the least ∫ |∇q|²."""

        def derivative_by_boundary_values(w: Array) -> Array:
            by_dofs = stiffness @ w
            return by_dofs[fixed] - coupling.T @ pencil.solve_mass(by_dofs[None, free])[0]

        descent = -derivative_by_boundary_values(q)
        if not descent.any():
            return q
        diagonal = stiffness.diagonal()[fixed]
        steps = conjugate_gradients(
            lambda values: derivative_by_boundary_values(completed(values, 0.0)),
            descent,
            precondition=lambda residual: residual / diagonal,
        )
        # Any boundary values give the right load, so stopping short costs smoothness only.
        for step in islice(steps, 60):
            if np.linalg.norm(step.residual) <= 1e-10 * np.linalg.norm(descent):
                break
        return completed(step.solution, load)

    with pencil:
        q = completed(np.zeros(len(fixed), load.dtype), load)
        if len(fixed) and space.lagrange:
            stiffness = stiffness_matrix(space)
            smooth = smoothest(q, stiffness)
            roughness = np.vdot(q, stiffness @ q).real
            least_roughness = np.vdot(smooth, stiffness @ smooth).real
            # The zeros stand unless the cells beside them are ten times rougher than the rest.
            boundary_share = mass.diagonal()[fixed].sum() / mass.diagonal().sum()
            if roughness > least_roughness * (1 + 10 * boundary_share):
                q = smooth
    return Function(space.public, q), mass @ q
