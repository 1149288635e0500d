"""A time average that was measured with noise."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._base.errors import InputError, warn
from .._conditions import TimeCondition
from .._equations.base import Model
from .._fem.basis import shape_batches
from .._methods.expansion.method import Expansion
from .._methods.krylov.method import Krylov
from .._methods.system import Request
from .._results.solution import Solution, with_std
from .._solve.checks.check import check_resolution
from .._solve.linear import trajectory_of
from .._solve.problem import Problem
from .._solve.result import solution_of
from .._time.functional import Functional
from .._time.piecewise import PiecewisePolynomial
from .._time.samples import Samples
from .bayes.deviation import StateDeviation
from .bayes.estimates import concluded
from .bayes.inversion import MOST_ADJOINTS, Cause, Inversion
from .bayes.priors import field_prior
from .bayes.readings import Readings, sensor_matrix
from .bayes.responses import Input, ModalResponses
from .bayes.smoothness import GradientForm, plain_matrices
from .tikhonov.fit import unseen_body
from .tikhonov.smoothing import Fitted, smoothed

# Tuned: a misfit is suspect above this multiple of the noise, with an allowance for few data.
SUSPECT_MISFIT = 1.5
# A choice: up to this many sensors times dofs, an adjoint problem for each takes only seconds.
MOST_ROW_VALUES = 6e6
# Tuned on benchmarks/inference.py: above this ratio of diffusivities, the gradient penalty's weight
# is far from the best. Above this signal, in units of the noise, a few modes cannot fit a field.
STRONG_CONTRAST, MOST_SIGNAL = 30.0, 1e4


def solve_measured(
    model: Model,
    condition: TimeCondition,
    method: Expansion | Krylov | None,
    request: Request,
    linear_solver: Any,
) -> Solution:
    """Infer u(0) as `infer` would where that is the better way, and otherwise smooth the data."""
    problem = Problem(model, condition.functional, [], request.tol, linear_solver)
    data, noise, stiffness = (
        condition.data,
        float(condition.noise or 0),
        problem.discretisation.stiffness,
    )
    if not (sparse.issparse(stiffness) or isinstance(stiffness, np.ndarray)):
        raise InputError(
            "noise= needs NumPy or SciPy matrices; got distributed ones. Smooth the average "
            "beforehand, and leave noise out."
        )
    if isinstance(data, Samples):
        observe, measured = sensor_matrix(data, model.space), data.values
    else:
        observe, measured = None, model.nodal(data, "the time average")
    with problem.pencil:
        fit = None
        if not isinstance(method, Expansion) and _suits_inference(problem, observe, measured):
            fit = _inferred(problem, observe, measured, noise, linear_solver)
        fit = fit or smoothed(problem, observe, measured, noise, linear_solver)
        doubts = check_resolution(fit.problem, fit.data)
        trajectory = trajectory_of(fit.problem, fit.data, fit.data, method, request)
    average = fit.data
    if fit.problem.functional.at_start:
        average = solution_of(fit.problem, trajectory, False).mean().values
    misfits = measured - (average if observe is None else observe @ average)
    _check_misfits(problem, misfits, noise, nodal=observe is None)
    info = replace(
        trajectory.info,
        weight=fit.weight,
        misfit=_root_mean_square(misfits),
        factorizations=trajectory.info.factorizations + fit.factorizations,
        solves=trajectory.info.solves + fit.solves,
    )
    solution = solution_of(fit.problem, replace(trajectory, info=info), request.progress)
    return with_std(doubts.reviewed(solution), fit.std)


def _suits_inference(problem: Problem, observe: Any, measured: Array) -> bool:
    """It needs a real field of which no mode grows, and pays for few sensors or a contrast."""
    space = problem.model.space
    if not (space and space.lagrange and space.components == 1 and problem.pencil.size):
        return False
    real = np.result_type(problem.system(None).dtype, measured).kind != "c"
    if not (real and problem.discretisation.dissipative):
        return False
    if observe is not None and len(measured) <= min(MOST_ADJOINTS, MOST_ROW_VALUES / space.size):
        return True
    # The diffusivity near each dof, but for a constant factor.
    discrete, plain = problem.discretisation, plain_matrices(space, gradient=True)
    rates = discrete.stiffness.diagonal() / discrete.mass.diagonal()
    low, high = np.quantile(rates * plain[0].diagonal() / plain[1].diagonal(), [0.02, 0.98])
    return bool(high > STRONG_CONTRAST * low)


def _inferred(
    problem: Problem, observe: Any, measured: Array, noise: float, linear_solver: Any
) -> Fitted | None:
    """u(0) as an unknown field, or None if it has more detail than the modes of its prior hold."""
    space, discrete = problem.model.space, problem.discretisation
    assert space is not None
    problem = problem.under(Functional(problem.T, np.zeros(1), np.ones(1)))
    form = GradientForm.over(space, shape_batches(space, 0))
    boundary = discrete.signal(np.zeros(1))[0] @ discrete.lifts
    prior = field_prior(
        space, form, problem.constraints, linear_solver, has_level=True, boundary=boundary
    )
    everywhere, count = sparse.identity(space.size, format="csr"), len(measured)
    nothing = sparse.csr_matrix(everywhere.shape)
    start = Input(nothing, nothing, everywhere, PiecewisePolynomial.constant(problem.T))
    probe = everywhere if observe is None else observe
    readings = Readings.of_averages(measured, probe, problem.functional)
    responses = ModalResponses(problem.pencil, discrete, readings)
    data = measured - readings.of_problem(problem, prior.mean)
    if count > MOST_ADJOINTS and np.std(data) > MOST_SIGNAL * noise:
        return None
    inversion = Inversion(responses, [Cause(start, prior)], data, np.full(count, noise))
    conclusion = concluded(inversion, fit := inversion.fit(inversion.data))
    (found,), (matern,) = conclusion.estimates, fit.priors
    if found.undetermined:
        raise unseen_body()
    if conclusion.raised and count > MOST_ADJOINTS:
        return None
    weight = float(noise * fit.noise / matern.size) ** 2 / count if matern else 0.0
    std = StateDeviation(responses, [(start, found.directions)], found.std)
    return Fitted(problem, found.values, weight, std)


def _check_misfits(problem: Problem, misfits: Array, noise: float, *, nodal: bool) -> None:
    groups = {"the data": misfits}
    if nodal:
        groups["the data on the Dirichlet boundary"] = misfits[problem.constraints.fixed]
    for name, group in groups.items():
        misfit = _root_mean_square(group)
        if len(group) and misfit > noise * (SUSPECT_MISFIT + 3 / np.sqrt(len(group))):
            warn(
                f"The smoothed average has a misfit of {misfit:.3g} to {name}, far above "
                f"noise={noise:.3g}. Check that noise is a standard deviation in the data's units, "
                "that the equation and its boundary values fit the data, and that the mesh is fine "
                "enough."
            )
            return


def _root_mean_square(values: Array) -> float:
    return float(np.linalg.norm(values) / np.sqrt(max(len(values), 1)))
