"""`solve` for a time average that was measured with noise, and the choice of its estimator."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._base.errors import InputError, warn
from .._base.unknown import Unknown, occurrences
from .._conditions import InitialValue, TimeCondition, condition_of
from .._equations.base import Model
from .._fem.assembly import mass_matrix, stiffness_matrix
from .._fem.space import Space
from .._methods.expansion.method import Expansion
from .._methods.krylov.method import Krylov
from .._methods.system import Request
from .._results.solution import Solution, with_std
from .._solve.checks.base import Inspection
from .._solve.checks.resolution import MeshResolution
from .._solve.problem import ConditionData, Problem
from .._solve.result import solution_of
from .._solve.run import trajectory_of
from .._time.samples import Samples
from .bayes.estimates import summarise
from .bayes.inversion import MOST_ADJOINTS, Inversion
from .bayes.modal import ModalResponses
from .bayes.readings import Readings, sensor_matrix
from .bayes.responses import StateDeviation
from .causes import causes_of, uses_of
from .checks import MOST_READINGS
from .infer import predicted_readings
from .tikhonov.fit import unseen_body_error
from .tikhonov.smoothing import Denoised, smoothed


def solve_measured(
    model: Model,
    condition: TimeCondition,
    method: Expansion | Krylov | None,
    request: Request,
    linear_solver: Any,
) -> Solution:
    """Estimate exact data from the measurements, and solve for those."""
    model.require_fixed()
    problem = Problem(model, condition.functional, [], request.tol, linear_solver)
    noise = float(condition.noise or 0)
    stiffness = problem.discretisation.stiffness
    if not (sparse.issparse(stiffness) or isinstance(stiffness, np.ndarray)):
        raise InputError(
            "noise= needs NumPy or SciPy matrices; got distributed ones. Smooth the average "
            "beforehand, and leave noise out."
        )
    if isinstance(condition.data, Samples):
        probe = sensor_matrix(condition.data, model.space)
        measured = condition.data.values
    else:
        probe = None
        measured = model.nodal(condition.data, "the time average")

    with problem.pencil:
        fit = None
        if not isinstance(method, Expansion) and _prefers_bayes(problem, probe, measured):
            fit = _inferred_start(problem, probe, measured, noise, linear_solver)
        if fit is None:
            fit = smoothed(problem, probe, measured, noise, linear_solver)
        data = ConditionData(fit.data, fit.data, condition.name)
        with Inspection(fit.problem, data, [MeshResolution]) as inspection:
            trajectory = trajectory_of(fit.problem, data, method, request)

    average = fit.data
    if fit.problem.functional.at_start:
        average = solution_of(fit.problem, trajectory, False).mean().values
    misfits = measured - (average if probe is None else probe @ average)
    _warn_of_misfits(problem, misfits, noise, nodal=probe is None)
    info = replace(
        trajectory.info,
        estimator=fit.estimator,
        weight=fit.weight,
        misfit=_root_mean_square(misfits),
        factorizations=trajectory.info.factorizations + fit.factorizations,
        solves=trajectory.info.solves + fit.solves,
    )
    solution = solution_of(fit.problem, replace(trajectory, info=info), request.progress)
    inspection.review(solution)
    return with_std(solution, fit.std)


def _prefers_bayes(problem: Problem, probe: Any, measured: Array) -> bool:
    """Whether the Bayesian estimator applies, and is worth its cost.

    It needs a real scalar field of which no mode grows. From sensors it is the more accurate one,
    so it is used wherever it takes only seconds.
    """
    space = problem.model.space
    if not (space and space.lagrange and space.components == 1 and problem.pencil.size):
        return False
    real = np.result_type(problem.system(None).dtype, measured).kind != "c"
    if not (real and problem.model.fixed.dissipative):
        return False
    if probe is not None and len(measured) > MOST_READINGS:
        return False
    if probe is not None and _bayes_cost(len(measured), space.size) <= 6e6:
        return True
    return _has_strong_contrast(problem, space)


def _bayes_cost(sensors: int, dofs: int) -> int:
    """The size of the largest dense matrix of the Bayesian estimator, which its time follows.

    That matrix has a row for each solve, so its rows stop growing with the sensors once solving for
    the modes of the prior is cheaper. Its columns are the dofs or the readings.
    """
    return min(sensors, MOST_ADJOINTS) * max(dofs, sensors)


def _has_strong_contrast(problem: Problem, space: Space) -> bool:
    """Whether the diffusivity varies 30-fold, so that no one weight of a penalty suits it all."""
    discrete = problem.discretisation
    rates = discrete.stiffness.diagonal() / discrete.mass.diagonal()
    # Dividing by the rates of the plain Laplacian takes the sizes of the cells out.
    diffusivities = rates * mass_matrix(space).diagonal() / stiffness_matrix(space).diagonal()
    low, high = np.quantile(diffusivities, [0.02, 0.98])
    return bool(high > 30 * low)


def _inferred_start(
    problem: Problem, probe: Any, measured: Array, noise: float, linear_solver: Any
) -> Denoised | None:
    """u(0) as the unknown field of `infer`, or None if it has more detail than its prior holds."""
    start = InitialValue(Unknown("x"))
    problem = problem.under(condition_of(InitialValue(0), problem.T).functional)
    count = len(measured)
    if probe is None:
        probe = sparse.identity(count, format="csr")
    readings = Readings.of_averages(measured, probe, problem.functional)
    uses = uses_of(list(occurrences(start)))
    (cause,) = causes_of(uses, start, problem, readings.schedule.windows, linear_solver)
    data = measured - predicted_readings(readings, problem, cause.prior.mean)

    # With many sensors, only some hundred modes of the prior are solved for. They cannot fit a
    # field to four digits, and a misfit may mean that they are too few.
    few_modes = count > MOST_ADJOINTS
    if few_modes and np.std(data) > 1e4 * noise:
        return None
    responses = ModalResponses(problem, readings)
    inversion = Inversion(responses, [cause], data, np.full(count, noise))
    fit = inversion.fit(inversion.data)
    summary = summarise(inversion, fit)
    (estimate,) = summary.estimates
    if estimate.undetermined:
        raise unseen_body_error()
    if few_modes and summary.noise_raised:
        return None

    (prior,) = fit.priors
    weight = float(noise * fit.noise / prior.size) ** 2 / count if prior else 0.0
    std = StateDeviation(responses, [(cause.input, estimate.directions)], estimate.std)
    return Denoised(problem, estimate.values, weight, std, estimator="bayes")


def _warn_of_misfits(problem: Problem, misfits: Array, noise: float, *, nodal: bool) -> None:
    groups = {"the data": misfits}
    if nodal:
        groups["the data on the Dirichlet boundary"] = misfits[problem.constraints.fixed]
    for name, group in groups.items():
        misfit = _root_mean_square(group)
        # Half as much again as the noise is harmless. The misfit of n values scatters by 1/√(2n) of
        # itself, and the second term allows four times that.
        if len(group) and misfit > noise * (1.5 + 3 / np.sqrt(len(group))):
            warn(
                f"The smoothed average has a misfit of {misfit:.3g} to {name}, far above "
                f"noise={noise:.3g}. Check that noise is a standard deviation in the data's units, "
                "that the equation and its boundary values fit the data, and that the mesh is fine "
                "enough."
            )
            return


def _root_mean_square(values: Array) -> float:
    return float(np.linalg.norm(values) / np.sqrt(max(len(values), 1)))
