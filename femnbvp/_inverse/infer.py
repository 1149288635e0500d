"""Unknown values from readings: check, model the readings, fit, and solve for the estimates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._base.checks import Array
from .._base.declaration import recipe_of, values_of
from .._base.errors import InputError
from .._base.parameters import Values
from .._base.unknown import Unknown, kind_of
from .._coefficients.parse import time_signal
from .._conditions import Condition, condition_of
from .._equations.base import Equation, model_of
from .._fem.space import Space
from .._methods.choice import run
from .._methods.krylov.method import Krylov
from .._methods.system import Request
from .._results.history import history_of
from .._results.solution import on_running_clock, separated_of, with_std
from .._solve.checks.backward import check_reach
from .._solve.problem import AT_START, DATA_ACCURACY, Problem, condition_data
from .._solve.result import solution_of
from .._solve.run import solve_model
from .._solve.tolerance import LINEAR_TOL
from .._time.clock import clocked
from .._time.piecewise import Interval
from .._time.samples import Samples
from .._types import LinearSolver, Span
from . import checks, diagnostics
from .bayes.estimates import PosteriorSummary, summarise
from .bayes.inversion import Inversion
from .bayes.lognormal import likeliest_summary
from .bayes.modal import ModalResponses
from .bayes.readings import Readings
from .bayes.responses import Input, StateDeviation
from .bayes.serial import with_likeliest_errors
from .calibration.model import ReadingsModel
from .calibration.search import GaussNewton
from .causes import UnknownUses, cause_of, uses_of, with_regular_mass
from .forward import ForwardProblem
from .point_source import PointSourceEstimate, PointSourceSearch
from .posterior import EstimatedFunction, EstimatedState, Marginal, Posterior


@clocked
def infer(
    equation: Equation,
    condition: Condition | None,
    samples: Samples,
    T: Span | None = None,
    *,
    noise: ArrayLike | None = None,
    tol: float | None = None,
    linear_solver: LinearSolver = None,
    progress: bool | None = None,
) -> Posterior:
    """Find each `Unknown` of an equation and its condition from readings, with error bars.

    The noise is taken as Gaussian. A number has no prior, so it is fitted by least
    squares. A field or a history has a Matérn prior, whose size, length and smoothness are those
    that make the readings likeliest; if it is positive, its logarithm may have that prior
    instead. The place of a point source is equally likely anywhere.

    Unknowns that enter nonlinearly, such as coefficients, are found by Gauss–Newton from their
    guesses. The bands are then those of the equation linearised at the estimates.

    Parameters
    ----------
    equation : DiffusionEquation or WeakEquation
        A real one. Unknown numbers may stand in any. Fields, histories and places need one that
        is linear and scalar, with coefficients that do not depend on t.
    condition : InitialValue, TimePeriodic, TimeAverage, NonlocalCondition or None
        None is the steady state.
    samples : Samples
        The readings, with their points and their times or windows.
    T : float or (start, end), optional
        The end of the interval, the period, or both ends as for `solve`. Left
        out for the steady state.
    noise : float or array_like, optional
        The standard deviation of the readings in their units: one for all, or one for each. A
        matrix is the covariance of their errors. Left out, one deviation for all is estimated,
        and so is the correlation in time of each sensor's errors.
    tol : float, optional
        As for `solve`. The error of a solve should be well below the noise.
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
        readings, an `Unknown` stands where it cannot, or a guess is missing or breaks the equation.
    IllPosedError
        If the problem would have no unique solution with every value known.

    Warns
    -----
    AccuracyWarning
        If readings cannot be fitted at the stated noise, their errors are more correlated than
        stated, no reading sees an unknown, two unknowns cannot be told apart, the fit ends on
        a bound or does not converge, or a band is too wide for the linearisation.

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
    model = model_of(equation)
    stated_noise = checks.checked_noise(noise, samples)
    space = checks.checked_space(model)
    forward = ForwardProblem(equation, condition, T, tol, linear_solver, progress)
    functional = checks.checked_functional(model, condition, T)
    all_unknowns = uses_of(equation, condition)
    readings = Readings.of(samples, space, functional)
    checks.check_unknowns(all_unknowns, model, functional, readings.sensor_count)
    checks.check_size(all_unknowns, readings)
    checks.check_guesses(all_unknowns, forward)

    # The place of a point source has a search of its own.
    source = _UnplacedSource.among(all_unknowns)
    linear = [uses for uses in all_unknowns if not (source and source.includes(uses))]
    has_modes = not checks.obstacle_to_modes(model, steady=condition is None)
    search = located = None
    if has_modes and all(uses.is_plain_load for uses in all_unknowns):
        summary, located = _linear_fit(forward, space, linear, source, readings, stated_noise)
    else:
        search = GaussNewton(ReadingsModel(forward, space, linear, readings, stated_noise))
        search.review()
        summary = search.summary()
    inversion = summary.inversion
    diagnostics.warn_of_misfit(summary, samples.points)
    diagnostics.warn_of_inexact_responses(summary)
    diagnostics.warn_of_unknowns(summary, linear)

    marginals = _marginals(linear, summary, space, samples.points)
    pairs = zip(inversion.blocks, summary.estimates, strict=True)
    directions = [(block.cause.input, estimate.directions) for block, estimate in pairs]
    if source and located:
        diagnostics.warn_of_place(located, source.place)
        marginals |= source.marginals(located, space, samples.points)
        directions.append(located.directions)

    estimates = {unknown: marginal.estimate for unknown, marginal in marginals.items()}
    std = StateDeviation(inversion.responses, directions, _initial_std(linear, summary))
    solution = search.trial.solution if search else forward.solve(estimates)
    solution = on_running_clock(with_std(solution, std))
    used_noise = inversion.noise * summary.fit.noise
    if stated_noise is not None and stated_noise.ndim == 2:
        used_noise = stated_noise * summary.fit.noise**2
    return Posterior(
        {uses.unknown: marginals[uses.unknown] for uses in all_unknowns},
        EstimatedState(solution, samples.points) if condition is None else solution,
        used_noise if noise is not None and np.ndim(noise) else float(used_noise[0]),
        samples.values - readings.of_solution(separated_of(solution)),
    )


@dataclass(frozen=True, eq=False)
class _UnplacedSource:
    """A `PointSource` whose place is unknown."""

    place: UnknownUses
    unknown_power: UnknownUses | None

    @classmethod
    def among(cls, unknowns: list[UnknownUses]) -> _UnplacedSource | None:
        for place in unknowns:
            if checks.is_place(place):
                power = checks.power_of(place)
                return cls(place, next((uses for uses in unknowns if uses.unknown is power), None))
        return None

    @property
    def positive(self) -> bool:
        """Whether the power is unknown, and cannot be negative."""
        return self.unknown_power is not None and kind_of(self.unknown_power.unknown).positive

    def includes(self, uses: UnknownUses) -> bool:
        return uses is self.place or uses is self.unknown_power

    def input(self, space: Space, problem: Problem, *, steady: bool) -> Input:
        """A source at each dof, so that the sensitivity is a function of the place."""
        power = 1.0 if self.unknown_power else checks.power_of(self.place)
        interval = Interval(problem.T, DATA_ACCURACY * LINEAR_TOL, problem.functional.periodic)
        name = "the power of a PointSource"
        profile = time_signal(power, interval, name)
        checks.check_real(profile.coefficients)
        if steady and not profile.steady:
            raise InputError(
                f"The steady state has no time, but {name} depends on it. Give a number."
            )
        return Input.of_loads(sparse.identity(space.size, format="csr"), profile)

    def marginals(
        self, found: PointSourceEstimate, space: Space, sensors: Array
    ) -> dict[Unknown, Marginal]:
        """What `Posterior` gives for the place, and for the power if that is unknown."""
        density = EstimatedFunction(space.public, found.density, sensors)
        place = Marginal(self.place.name, found.place, found.place_std, density)
        if self.unknown_power is None:
            return {self.place.unknown: place}
        power_std = found.power_std if found.seen else np.inf
        power = Marginal(self.unknown_power.name, found.power, power_std, factor=found.power_factor)
        return {self.place.unknown: place, self.unknown_power.unknown: power}


def _linear_fit(
    forward: ForwardProblem,
    space: Space,
    unknowns: list[UnknownUses],
    source: _UnplacedSource | None,
    readings: Readings,
    noise: Array | None,
) -> tuple[PosteriorSummary, PointSourceEstimate | None]:
    """The posterior where the readings are linear in all but the place of the `source`."""
    inversion, source_input = _inversion_by_modes(forward, space, unknowns, source, readings, noise)

    def estimate(inversion: Inversion) -> tuple[PosteriorSummary, PointSourceEstimate | None]:
        if not (source and source_input):
            checks.check_enough_readings(inversion)
            return likeliest_summary(inversion), None
        free_power = source.unknown_power is not None
        checks.check_enough_readings(inversion, space.mesh.dim() + free_power)
        search = PointSourceSearch(inversion, space, source_input, free_power, source.positive)
        located, fit = search.run()
        return summarise(inversion, fit, located.readings), located

    return with_likeliest_errors(inversion, estimate)


def _inversion_by_modes(
    forward: ForwardProblem,
    space: Space,
    unknowns: list[UnknownUses],
    source: _UnplacedSource | None,
    readings: Readings,
    noise: Array | None,
) -> tuple[Inversion, Input | None]:
    """The linear model where the coefficients are fixed, and the input of the `source`."""
    # An unknown with a guess was declared at that, and has to be left open instead.
    guessed = {
        key: key
        for key in values_of(forward.equation)
        if isinstance(key, Unknown) and kind_of(key).guess is not None
    }
    model = with_regular_mass(
        model_of(forward.equation_at(guessed) if guessed else forward.equation)
    )
    condition = forward.condition
    linear_solver = forward.linear_solver
    functional = readings.schedule.condition or AT_START

    # Pose the problem in which every unknown is zero.
    data = None
    if condition is not None:
        zeros: Values = {uses.unknown: 0.0 for uses in unknowns}
        data = condition_data(model, condition_of(recipe_of(condition)(zeros), functional.T))
    nodal = data.nodal if data else np.zeros(space.size)
    defects = data.differentiated(functional) if data else []
    problem = Problem(model, functional, defects, LINEAR_TOL, linear_solver)
    check_reach(problem)
    checks.check_real(np.zeros(0, problem.system(nodal).dtype), readings.values)

    causes = [cause_of(uses, unknowns, condition, problem, readings.schedule) for uses in unknowns]
    source_input = source.input(space, problem, steady=condition is None) if source else None
    with problem.pencil:
        if condition is None:
            request = Request(LINEAR_TOL, progress=False)
            steady = solve_model(model, None, request, linear_solver=linear_solver)
            expected = readings.of_solution(separated_of(steady))
        else:
            # Only an unknown initial state has a prior mean other than zero.
            means = [c.prior.mean @ c.input.starts for c in causes if c.input.starts.nnz]
            expected = predicted_readings(readings, problem, nodal + sum(means))
        responses = ModalResponses(problem, readings)
        inversion = Inversion(responses, causes, readings.values - expected, noise, source_input)
    return inversion, source_input


def predicted_readings(readings: Readings, problem: Problem, nodal: Array) -> Array:
    """The readings of the problem's solution, for the data `nodal` of its condition."""
    trajectory = run(problem.system(nodal), Krylov(), Request(problem.tol, progress=False))
    return readings.of_solution(separated_of(solution_of(problem, trajectory, False)))


def _marginals(
    unknowns: list[UnknownUses], summary: PosteriorSummary, space: Space, sensors: Array
) -> dict[Unknown, Marginal]:
    """The estimate and the deviation of each unknown, as a `Function`, a `History` or a number."""
    marginals = {}
    for uses, block, found in zip(
        unknowns, summary.inversion.blocks, summary.estimates, strict=True
    ):
        if uses.varies == "x":
            field = EstimatedFunction(space.public, found.values, sensors, found.std)
            marginal = Marginal(uses.name, field, field.std())
        elif uses.varies == "t":
            name = uses.occurrences[0].parameter if uses.occurrences else "value"
            profiles = block.cause.input.profiles
            std = profiles.combined(found.std[:, None])
            history = history_of(profiles.combined(found.values[:, None]), std, name)
            marginal = Marginal(uses.name, history, history_of(std, None, f"std of {name}"))
        else:
            deviation = np.inf if found.undetermined else float(found.std[0])
            marginal = Marginal(uses.name, float(found.values[0]), deviation, factor=found.factor)
        marginals[uses.unknown] = marginal
    return marginals


def _initial_std(unknowns: list[UnknownUses], summary: PosteriorSummary) -> Array | None:
    """The standard deviation of u(0), if that depends on one unknown initial value alone."""
    responses = summary.inversion.responses
    in_start = [k for k, uses in enumerate(unknowns) if uses.parameters & {"u0", "value"}]
    if len(in_start) != 1 or not isinstance(responses, ModalResponses):
        return None
    (k,) = in_start
    if unknowns[k].parameters != {"u0"}:
        return None
    std = summary.estimates[k].std @ summary.inversion.blocks[k].cause.input.starts
    # The Dirichlet values are known, so their deviation is set to zero.
    return responses.constraints.prolong(responses.constraints.restrict(std))
