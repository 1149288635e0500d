"""Unknown values from readings: check, model the readings, fit, and solve for the estimates."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array
from .._base.errors import InputError
from .._base.unknown import Unknown, kind_of, occurrences
from .._coefficients.parse import time_signal
from .._conditions import Condition, condition_of
from .._equations.base import Equation, model_of
from .._fem.space import Space
from .._methods.system import Request
from .._results.history import history_of
from .._results.solution import Solution, separated_of, with_std
from .._solve.checks.backward import check_reach
from .._solve.problem import DATA_ACCURACY, Problem, differentiated
from .._solve.run import solve_model
from .._solve.steady import AT_START, solve_steady
from .._solve.tolerance import LINEAR_TOL, checked_tol
from .._time.piecewise import Interval, PiecewisePolynomial
from .._time.samples import Samples
from .._types import LinearSolver
from . import checks, diagnostics
from .bayes.deviation import StateDeviation
from .bayes.estimates import CauseEstimate, concluded
from .bayes.inversion import Cause, Inversion
from .bayes.lognormal import likeliest_conclusion
from .bayes.readings import Readings
from .bayes.responses import Input, ModalResponses, Responses
from .causes import UnknownUses, causes_of, initial_data, slots_of, with_values
from .estimated import EstimatedFunction, EstimatedState
from .leak import PointSourceEstimate, leak_input, locate
from .posterior import Marginal, Posterior
from .superposition import Superposition


def infer(
    equation: Equation,
    condition: Condition | None,
    samples: Samples,
    T: float | None = None,
    *,
    noise: ArrayLike | None = None,
    tol: float = LINEAR_TOL,
    linear_solver: LinearSolver = None,
    progress: bool | None = None,
) -> Posterior:
    """Find each `Unknown` of a linear equation and its condition from readings, with error bars.

    The noise is taken as independent and Gaussian. A number has no prior, so it is fitted by least
    squares. A field or a history has a Matérn prior, whose size, length and smoothness are those
    that make the readings likeliest; if it is positive, its logarithm may have that prior
    instead. The place of a point source is equally likely anywhere.

    Parameters
    ----------
    equation : DiffusionEquation or WeakEquation
        For a real scalar field, and linear. If a coefficient depends on t, the unknowns must be
        numbers.
    condition : InitialValue, TimePeriodic, TimeAverage, NonlocalCondition or None
        None is the steady state.
    samples : Samples
        The readings, with their points and their times or windows.
    T : float, optional
        The end of the interval, or the period. Left out for the steady state.
    noise : float or array_like, optional
        The standard deviation of the readings in their units: one for all, or one for each. Left
        out, one for all is estimated.
    tol : float, default 1e-8
        As for `solve`, of the solution for the estimates.
    linear_solver : str or callable, optional
        As for `solve`.
    progress : bool, optional
        As for `solve`.

    Returns
    -------
    Posterior
        The estimates and their standard deviations, the residuals, and the solution.

    Raises
    ------
    InputError
        If a sensor is outside the mesh, a time is outside [0, T], `noise` does not fit the
        readings, the equation is not linear, or an `Unknown` stands where it cannot.
    IllPosedError
        If the problem would have no unique solution with every value known.

    Warns
    -----
    AccuracyWarning
        If readings cannot be fitted at the stated noise, no reading sees an unknown, or two
        unknowns cannot be told apart.

    References
    ----------
    F. Lindgren, H. Rue and J. Lindström, An explicit link between Gaussian fields and Gaussian
    Markov random fields, J. R. Stat. Soc. B 73 (2011) 423–498.

    C. E. Rasmussen and C. K. I. Williams, Gaussian Processes for Machine Learning (2006).

    Examples
    --------
    The start of a rod, from nine samplers that were exposed from t = 0.02 on:

    >>> V = FunctionSpace(UnitIntervalMesh(20), "P", 2)
    >>> rod, start = DiffusionEquation(V, bcs=[DirichletBC(V, 0)]), Unknown("x")
    >>> x = np.linspace(0.1, 0.9, 9)
    >>> doses = Samples(x, 0.5676 * np.sin(np.pi * x), windows=(0.02, 0.1))
    >>> found = infer(rod, InitialValue(start), doses, T=0.1, noise=0.001)
    >>> print(found[start](0.5).round(2), found.std(start)(0.5) < 0.02)
    1.0 True
    """
    model, stated = model_of(equation), checks.checked_noise(noise, samples)
    space, request = checks.checked_space(model), Request(checked_tol(tol), None, progress)
    functional = checks.checked_functional(model, condition, T)
    every = slots_of([*occurrences(equation), *occurrences(condition)])
    readings = Readings.of(samples, space, functional)
    checks.check_slots(every, model, functional, readings.probe.shape[0])
    solved = partial(_solution, equation, condition, T, linear_solver)

    place = next((slot for slot in every if "point" in slot.parameters), None)
    power = checks.power_of(place) if place else None
    slots = [slot for slot in every if slot is not place and slot.unknown is not power]
    if model.variation:
        inversion, leak_at = _by_superposition(solved, slots, readings, stated), None
    else:
        inversion, leak_at = _by_modes(
            equation, condition, slots, power, readings, stated, linear_solver
        )
    causes, leak = [block.cause for block in inversion.blocks], None
    free_power = isinstance(power, Unknown)
    checks.check_enough(inversion, (space.mesh.dim() + free_power) * bool(place))
    if leak_at:
        positive = isinstance(power, Unknown) and kind_of(power).positive
        leak, fit = locate(inversion, space, leak_at, free_power, positive)
        conclusion = concluded(inversion, fit, leak.readings)
    else:
        conclusion = likeliest_conclusion(inversion)
    diagnostics.warn_of_misfit(conclusion, samples.points)
    diagnostics.warn_of_unknowns(conclusion, slots)

    found = list(zip(slots, causes, conclusion.estimates, strict=True))
    marginals = {
        slot.unknown: _marginal(slot, cause, own, space, samples) for slot, cause, own in found
    }
    directions = [(cause.input, own.directions) for _, cause, own in found]
    if place and leak:
        diagnostics.warn_of_leak(leak, place)
        marginals |= _leak_marginals(leak, place, every, space, samples)
        directions.append(leak.directions)
    std = StateDeviation(inversion.responses, directions, _std_at_start(found, inversion.responses))
    solution = with_std(solved(request, {u: own.estimate for u, own in marginals.items()}), std)
    used = inversion.noise * conclusion.fit.noise
    return Posterior(
        {slot.unknown: marginals[slot.unknown] for slot in every},
        EstimatedState(solution, samples.points) if condition is None else solution,
        used if noise is not None and np.ndim(noise) else float(used[0]),
        samples.values - readings.of_solution(separated_of(solution)),
    )


def _by_superposition(
    solved: Callable[..., Solution],
    slots: list[UnknownUses],
    readings: Readings,
    noise: Array | None,
) -> Inversion:
    quiet, unknowns = Request(LINEAR_TOL, None, False), [slot.unknown for slot in slots]
    found = Superposition(lambda values: separated_of(solved(quiet, values)), unknowns, readings)
    checks.check_real(found.known, readings.values)
    return Inversion(found, found.causes, readings.values - found.known, noise)


def _by_modes(
    equation: Equation,
    condition: Condition | None,
    slots: list[UnknownUses],
    power: Any,
    readings: Readings,
    noise: Array | None,
    linear_solver: LinearSolver,
) -> tuple[Inversion, Input | None]:
    """The linear model, and the input of a source of that `power` at an unknown place."""
    model, functional = model_of(equation), readings.schedule.condition or AT_START
    assert model.space is not None
    nodal, data = np.zeros(model.space.size), []
    if condition is not None and not functional.periodic:
        value = initial_data(condition, functional.T, {slot.unknown: 0.0 for slot in slots})
        dofs_of = model.initial if functional.at_start else model.nodal
        nodal = dofs_of(value, condition_of(condition, functional.T).name)
        data = differentiated(functional, value, nodal)
    problem = Problem(model, functional, data, LINEAR_TOL, linear_solver)
    check_reach(problem)
    checks.check_real(np.zeros(0, problem.system(nodal).dtype), readings.values)
    causes = causes_of(
        slots, equation, condition, problem, readings.schedule.windows, linear_solver
    )
    leaks = [] if power is None else [leak_input(model.space, _profile(power, problem, condition))]
    with problem.pencil:
        if condition is None:
            steady = solve_steady(model, Request(LINEAR_TOL, None, False), linear_solver)
            known = readings.of_solution(separated_of(steady))
        else:
            starts = [c.prior.mean @ c.input.starts for c in causes if c.input.starts.nnz]
            known = readings.of_problem(problem, nodal + sum(starts))
        responses = ModalResponses(problem.pencil, problem.discretisation, readings)
        inversion = Inversion(responses, causes, readings.values - known, noise, leaks)
    return inversion, leaks[0] if leaks else None


def _profile(power: Any, problem: Problem, condition: Condition | None) -> PiecewisePolynomial:
    """The power of a source at an unknown place, over time."""
    interval = Interval(problem.T, DATA_ACCURACY * LINEAR_TOL, problem.functional.periodic)
    name = "the power of a PointSource"
    profile = time_signal(1.0 if isinstance(power, Unknown) else power, interval, name)
    checks.check_real(profile.coefficients)
    if condition is None and not profile.steady:
        raise InputError(f"The steady state has no time, but {name} depends on it. Give a number.")
    return profile


def _marginal(
    slot: UnknownUses, cause: Cause, found: CauseEstimate, space: Space, samples: Samples
) -> Marginal:
    if slot.varies == "x":
        field = EstimatedFunction(space.public, found.values, samples.points, found.std)
        return Marginal(slot.name, field, field.std())
    if slot.varies == "t":
        name = slot.occurrences[0].parameter
        values, std = (cause.input.profiles.combined(v[:, None]) for v in (found.values, found.std))
        return Marginal(
            slot.name, history_of(values, std, name), history_of(std, None, f"std of {name}")
        )
    return Marginal(
        slot.name, float(found.values[0]), np.inf if found.undetermined else float(found.std[0])
    )


def _leak_marginals(
    leak: PointSourceEstimate,
    place: UnknownUses,
    slots: list[UnknownUses],
    space: Space,
    samples: Samples,
) -> dict[Unknown, Marginal]:
    density = EstimatedFunction(space.public, leak.density, samples.points)
    marginals = {place.unknown: Marginal(place.name, leak.place, leak.place_std, density)}
    for slot in slots:
        if slot.unknown is checks.power_of(place):
            std = leak.power_std if leak.seen else np.inf
            marginals[slot.unknown] = Marginal(slot.name, leak.power, std)
    return marginals


def _std_at_start(
    found: list[tuple[UnknownUses, Cause, CauseEstimate]], responses: Responses
) -> Array | None:
    """That of u(0), if it is one unknown field's own."""
    starting = [own for own in found if own[0].parameters & {"u0", "value"}]
    if len(starting) != 1 or not isinstance(responses, ModalResponses):
        return None
    ((slot, cause, estimate),), constraints = starting, responses.constraints
    if slot.parameters != {"u0"}:
        return None
    return constraints.prolong(constraints.restrict(estimate.std @ cause.input.starts))


def _solution(
    equation: Equation,
    condition: Condition | None,
    T: Any,
    linear_solver: LinearSolver,
    request: Request,
    values: dict[Unknown, Any],
) -> Solution:
    """That for values of the unknowns. The steady state is one that stays as it is."""
    if any(occurrences(equation)):
        equation = with_values(equation, values)
    if condition is None:
        return solve_steady(model_of(equation), request, linear_solver)
    in_time = condition_of(with_values(condition, values), T)
    solution = solve_model(model_of(equation), in_time, request, linear_solver=linear_solver)
    assert isinstance(solution, Solution)
    return solution
