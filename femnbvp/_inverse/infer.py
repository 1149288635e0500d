"""Unknown values from readings: check, model the readings, fit, and solve for the estimates."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array
from .._base.errors import InputError
from .._base.unknown import Unknown, kind_of, occurrences
from .._coefficients.parse import time_signal
from .._conditions import Condition, condition_of
from .._equations.base import Equation, Model, model_of
from .._fem.space import Space
from .._methods.system import Request
from .._results.history import history_of
from .._results.solution import Solution, separated_of, with_std
from .._solve.backward import check_reach
from .._solve.inference.deviation import StateDeviation
from .._solve.inference.estimates import Estimate, concluded
from .._solve.inference.inversion import Cause, Inversion
from .._solve.inference.lognormal import likeliest_conclusion
from .._solve.inference.readings import Readings
from .._solve.inference.responses import Responses
from .._solve.problem import DATA_ACCURACY, Problem, differentiated
from .._solve.solve import LINEAR_TOL, solve
from .._solve.steady import AT_START, solve_steady
from .._time.piecewise import Interval, PiecewisePolynomial
from .._time.samples import Samples
from .._types import LinearSolver
from . import checks, diagnostics
from .causes import Slot, causes_of, initial_data, slots_of, with_values
from .estimated import EstimatedFunction, EstimatedState
from .leak import Leak, leak_input, locate
from .posterior import Marginal, Posterior


def infer(
    equation: Equation,
    condition: Condition | None,
    samples: Samples,
    T: float | None = None,
    *,
    noise: ArrayLike | None = None,
    linear_solver: LinearSolver = None,
) -> Posterior:
    """Find each `Unknown` of a linear equation and its condition from readings, with error bars.

    The noise is taken as independent and Gaussian. A number has no prior, so it is fitted by least
    squares. A field or a history has a Matérn prior, whose size, length and smoothness are those
    that make the readings likeliest. The place of a point source is equally likely anywhere.

    Parameters
    ----------
    equation : DiffusionEquation or WeakEquation
        For a real scalar field, with coefficients that depend on neither u nor t.
    condition : InitialValue, TimePeriodic, TimeAverage, NonlocalCondition or None
        None is the steady state.
    samples : Samples
        The readings, with their points and their times or windows.
    T : float, optional
        The end of the interval, or the period. Left out for the steady state.
    noise : float or array_like, optional
        The standard deviation of the readings in their units: one for all, or one for each. Left
        out, one for all is estimated.
    linear_solver : str or callable, optional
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
    checks.check_model(model)
    space = model.space
    assert space is not None
    every = slots_of([*occurrences(equation), *occurrences(condition)])
    problem, nodal = _known_problem(model, condition, T, every, linear_solver)
    readings = Readings.of(samples, space, None if condition is None else problem.functional)
    checks.check_slots(every, space, readings.schedule.condition, readings.probe.shape[0])
    checks.check_real(
        problem, problem.loads, problem.discretisation.signal.coefficients, nodal, samples.values
    )

    place = next((slot for slot in every if "point" in slot.parameters), None)
    power = checks.power_of(place) if place else None
    slots = [slot for slot in every if slot is not place and slot.unknown is not power]
    causes = causes_of(
        slots, equation, condition, problem, readings.schedule.windows, linear_solver
    )
    others = [leak_input(space, _profile(power, problem, condition))] if place else []
    with problem.pencil:
        if condition is None:
            steady = solve_steady(model, Request(LINEAR_TOL, None, False), linear_solver)
            known = readings.of_solution(separated_of(steady))
        else:
            known = readings.of_problem(
                problem,
                nodal + sum(c.prior.mean @ c.input.starts for c in causes if c.input.starts.nnz),
            )
        responses = Responses(problem.pencil, problem.discretisation, readings)
        inversion = Inversion(responses, causes, samples.values - known, stated, others)
    free_power, leak = isinstance(power, Unknown), None
    _check_enough(inversion, (space.mesh.dim() + free_power) * bool(place))
    if place:
        positive = isinstance(power, Unknown) and kind_of(power).positive
        leak, fit = locate(inversion, space, others[0], free_power, positive)
        conclusion = concluded(inversion, fit, leak.readings)
    else:
        conclusion = likeliest_conclusion(inversion)
    inversion, fit, found = conclusion.inversion, conclusion.fit, conclusion.estimates
    diagnostics.warn_of_misfit(inversion, fit, conclusion.misfits, samples.points)
    diagnostics.warn_of_unknowns(inversion, fit, slots, found)

    marginals = {
        slot.unknown: _marginal(slot, cause, estimate, space, samples)
        for slot, cause, estimate in zip(slots, causes, found, strict=True)
    }
    directions = [(cause.input, own.directions) for cause, own in zip(causes, found, strict=True)]
    if place and leak:
        diagnostics.warn_of_leak(leak, place)
        marginals |= _leak_marginals(leak, place, every, space, samples)
        directions.append(leak.directions)
    values = {unknown: marginal.estimate for unknown, marginal in marginals.items()}
    std = StateDeviation(responses, directions, _std_at_start(slots, causes, found, problem))
    solution = with_std(_solution(equation, condition, T, values, linear_solver), std)
    used = inversion.noise * fit.noise
    return Posterior(
        {slot.unknown: marginals[slot.unknown] for slot in every},
        EstimatedState(solution, samples.points) if condition is None else solution,
        used if noise is not None and np.ndim(noise) else float(used[0]),
        samples.values - readings.of_solution(separated_of(solution)),
    )


def _known_problem(
    model: Model, condition: Any, T: Any, slots: list[Slot], linear_solver: LinearSolver
) -> tuple[Problem, Array]:
    """The problem with every unknown at zero, and the dofs of its condition's data."""
    assert model.space is not None
    nodal = np.zeros(model.space.size)
    if condition is None:
        if T is not None:
            raise InputError(
                f"The condition None is the steady state, which has no T; got T={T!r}. Leave it "
                "out, or give a condition such as InitialValue(0)."
            )
        if names := model.time_dependent_names():
            raise InputError(
                f"The condition None is the steady state, but {names[0]} depends on time. Give a "
                "condition and T, or a constant value."
            )
        return Problem(model, AT_START, [], LINEAR_TOL, linear_solver), nodal
    if T is None:
        raise InputError(
            "A condition in time needs T, the end of the interval or the period. For the steady "
            "state, the condition is None."
        )
    in_time = condition_of(condition, T)
    if in_time.noise is not None:
        raise InputError(
            "infer takes the data of a condition as exact, but this one has noise. Put the "
            'averages among the Samples, and give the condition InitialValue(Unknown("x")).'
        )
    functional, data = in_time.functional, []
    if not functional.periodic:
        value = initial_data(condition, T, {slot.unknown: 0.0 for slot in slots})
        nodal = model.nodal(value, in_time.name)
        data = differentiated(functional, value, nodal)
    problem = Problem(model, functional, data, LINEAR_TOL, linear_solver)
    check_reach(problem)
    return problem, nodal


def _profile(power: Any, problem: Problem, condition: Condition | None) -> PiecewisePolynomial:
    """The power of a source at an unknown place, over time."""
    interval = Interval(problem.T, DATA_ACCURACY * LINEAR_TOL, problem.functional.periodic)
    name = "the power of a PointSource"
    profile = time_signal(1.0 if isinstance(power, Unknown) else power, interval, name)
    checks.check_real(problem, profile.coefficients)
    if condition is None and not profile.steady:
        raise InputError(f"The steady state has no time, but {name} depends on it. Give a number.")
    return profile


def _check_enough(inversion: Inversion, for_place: int) -> None:
    count = len(inversion.data)
    numbers = for_place + sum(int((~b.cause.prior.doubtful).sum()) for b in inversion.blocks)
    if not inversion.stated and count <= numbers:
        raise InputError(
            f"The noise cannot be estimated from {count} readings of {numbers} unknown numbers, "
            "which they fit exactly. Give noise=..., or add readings."
        )


def _marginal(
    slot: Slot, cause: Cause, found: Estimate, space: Space, samples: Samples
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
    leak: Leak, place: Slot, slots: list[Slot], space: Space, samples: Samples
) -> dict[Unknown, Marginal]:
    density = EstimatedFunction(space.public, leak.density, samples.points)
    marginals = {place.unknown: Marginal(place.name, leak.place, leak.place_std, density)}
    for slot in slots:
        if slot.unknown is checks.power_of(place):
            std = leak.power_std if leak.seen else np.inf
            marginals[slot.unknown] = Marginal(slot.name, leak.power, std)
    return marginals


def _std_at_start(
    slots: list[Slot], causes: list[Cause], found: list[Estimate], problem: Problem
) -> Array | None:
    """That of u(0), if it is one unknown's own."""
    starting = [k for k, slot in enumerate(slots) if slot.parameters & {"u0", "value"}]
    if len(starting) != 1 or slots[starting[0]].parameters != {"u0"}:
        return None
    std = found[starting[0]].std @ causes[starting[0]].input.starts
    return problem.constraints.prolong(problem.constraints.restrict(std))


def _solution(
    equation: Equation,
    condition: Condition | None,
    T: Any,
    values: dict[Unknown, Any],
    linear_solver: LinearSolver,
) -> Solution:
    """That for the estimates. The steady state is one that stays as it is."""
    if any(occurrences(equation)):
        equation = with_values(equation, values)
    if condition is None:
        return solve_steady(model_of(equation), Request(LINEAR_TOL), linear_solver)
    return solve(equation, with_values(condition, values), T, linear_solver=linear_solver)
