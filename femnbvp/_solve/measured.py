"""A time average that was measured with noise."""

from collections.abc import Callable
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
from .._methods.tikhonov.fit import unseen_body
from .._results.solution import Solution, with_std
from .._time.functional import Functional
from .._time.piecewise import PiecewisePolynomial
from .._time.samples import Samples
from .inference.deviation import StateDeviation
from .inference.estimates import concluded
from .inference.inversion import MOST_ADJOINTS, Cause, Inversion
from .inference.priors import field_prior
from .inference.readings import Readings, sensor_matrix
from .inference.responses import Input, Responses
from .linear import trajectory_of
from .problem import Problem
from .result import solution_of
from .smoothing import Smoothed
from .smoothness import GradientForm

# Tuned: a misfit is suspect above this multiple of the noise, with an allowance for few data.
SUSPECT_MISFIT = 1.5
# A choice: up to this many sensors times dofs, an adjoint problem for each takes only seconds.
MOST_ADJOINT_VALUES = 6e6


def solve_measured(
    model: Model,
    condition: TimeCondition,
    method: Expansion | Krylov | None,
    request: Request,
    linear_solver: Any,
) -> Solution:
    """Sensors go to the inference of an initial value, and a whole field is smoothed."""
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
    std: Callable[[float], Array]
    with problem.pencil:
        if isinstance(data, Samples) and _suits_inference(problem, data, method):
            problem = problem.under(Functional(problem.T, np.zeros(1), np.ones(1)))
            nodal, weight, std = _inferred_start(problem, data, noise, linear_solver)
            factorizations = solves = 0
        else:
            fit = Smoothed(problem, observe, measured, noise, linear_solver)
            nodal, weight, std = fit.average, fit.weight, fit.std
            factorizations, solves = fit.own_work
        trajectory = trajectory_of(problem, nodal, nodal, method, request)
    solution = solution_of(problem, trajectory, request.progress)
    average = solution.mean().values if problem.functional.at_start else nodal
    misfits = measured - (average if observe is None else observe @ average)
    _check_misfits(problem, misfits, noise, nodal=observe is None)
    info = replace(
        trajectory.info,
        weight=weight,
        misfit=_root_mean_square(misfits),
        factorizations=trajectory.info.factorizations + factorizations,
        solves=trajectory.info.solves + solves,
    )
    return with_std(solution_of(problem, replace(trajectory, info=info), request.progress), std)


def _suits_inference(problem: Problem, samples: Samples, method: object) -> bool:
    """Whether u(0) is a real field from which no mode grows, and the sensors are not too many."""
    space, count = problem.model.space, len(samples.values)
    return bool(
        space
        and space.lagrange
        and problem.pencil.size
        and problem.discretisation.dissipative
        and not isinstance(method, Expansion)
        and np.result_type(problem.system(None).dtype, samples.values).kind != "c"
        and count <= min(MOST_ADJOINTS, MOST_ADJOINT_VALUES / space.size)
    )


def _inferred_start(
    problem: Problem, samples: Samples, noise: float, linear_solver: Any
) -> tuple[Array, float, StateDeviation]:
    """The dofs of u(0), the weight that its prior amounts to, and the deviation of u."""
    space, discrete = problem.model.space, problem.discretisation
    assert space is not None
    form = GradientForm.over(space, shape_batches(space, 0))
    boundary = discrete.signal(np.zeros(1))[0] @ discrete.lifts
    prior = field_prior(
        space, form, problem.constraints, linear_solver, has_level=True, boundary=boundary
    )
    nothing, count = sparse.csr_matrix((space.size, space.size)), len(samples.values)
    everywhere = sparse.identity(space.size, format="csr")
    start = Input(nothing, nothing, everywhere, PiecewisePolynomial.constant(problem.T))
    readings = Readings.of(samples, space, problem.functional)
    responses = Responses(problem.pencil, discrete, readings)
    data = samples.values - readings.of_problem(problem, prior.mean)
    inversion = Inversion(responses, [Cause(start, prior)], data, np.full(count, noise))
    fit = inversion.fit(inversion.data)
    (found,), (matern,) = concluded(inversion, fit).estimates, fit.priors
    if found.undetermined:
        raise unseen_body()
    weight = float(noise * fit.noise / matern.size) ** 2 / count if matern else 0.0
    return found.values, weight, StateDeviation(responses, [(start, found.directions)], found.std)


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
