"""`solve` for a time average that was measured with noise, and the choice of its estimator."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._base.errors import InputError, warn
from .._base.unknown import Unknown
from .._conditions import InitialValue, TimeCondition, condition_of
from .._equations.base import Model
from .._fem.assembly import mass_matrix, stiffness_matrix
from .._fem.space import Space
from .._methods.choice import run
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
from .bayes.estimates import PosteriorSummary, UncertainReadings, summarise
from .bayes.inversion import MOST_ADJOINTS, Inversion
from .bayes.modal import ModalResponses
from .bayes.readings import Readings, sensor_matrix
from .bayes.responses import StateDeviation
from .causes import cause_of, uses_of
from .infer import predicted_readings
from .pools import pooling_matrix
from .tikhonov.fit import unseen_body_error
from .tikhonov.smoothing import Denoised, smoothed

# On this many dofs the modes of the Bayesian prior take about 4 GB.
MOST_DOFS = 200_000
# Sensors are pooled at first if their adjoint fields would have more entries, and take seconds.
AFFORDABLE_ENTRIES = 6_000_000
# Sensors beyond this many are always pooled.
MOST_POOLS = 10_000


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
            points = None if probe is None else condition.data.points
            fit = _StartSearch(problem, probe, measured, noise).run(points)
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

    It needs a real scalar field of which no mode grows. From sensors it is the more accurate one.
    Their number has no part in the choice, since one more might then give a worse answer.
    """
    space = problem.model.space
    if not (space and space.lagrange and space.components == 1 and problem.pencil.size):
        return False
    real = np.result_type(problem.system(None).dtype, measured).kind != "c"
    if not (real and problem.model.fixed.dissipative):
        return False
    return (probe is not None and space.size <= MOST_DOFS) or _has_strong_contrast(problem, space)


def _has_strong_contrast(problem: Problem, space: Space) -> bool:
    """Whether the diffusivity varies 30-fold, so that no one weight of a penalty suits it all."""
    discrete = problem.discretisation
    rates = discrete.stiffness.diagonal() / discrete.mass.diagonal()
    # Dividing by the rates of the plain Laplacian takes the sizes of the cells out.
    diffusivities = rates * mass_matrix(space).diagonal() / stiffness_matrix(space).diagonal()
    low, high = np.quantile(diffusivities, [0.02, 0.98])
    return bool(high > 30 * low)


class _StartSearch:
    """u(0) as the unknown field of `infer`, from as few pools of the sensors as do them justice."""

    def __init__(self, problem: Problem, probe: Any, measured: Array, noise: float) -> None:
        start = InitialValue(Unknown("x"))
        self._problem = problem = problem.under(condition_of(InitialValue(0), problem.T).functional)
        self._noise = noise
        if probe is None:
            probe = sparse.identity(len(measured), format="csr")
        self._readings = Readings.of_averages(measured, probe, problem.functional)
        uses = uses_of(start)
        self._cause = cause_of(uses[0], uses, start, problem, self._readings.schedule)
        self._data = self._misfits(self._cause.prior.mean)

    def run(self, points: Array | None) -> Denoised | None:
        """The estimate, or None if u(0) has more detail than the prior holds."""
        count = len(self._data)
        best = None
        for pools in [count] if points is None else self._pool_counts():
            # With many pools, only some hundred modes of the prior are solved for. They cannot fit
            # a field to four digits, and a misfit may mean that they are too few.
            few_modes = pools > MOST_ADJOINTS
            if few_modes and np.std(self._data) > 1e4 * self._noise:
                break
            summary = self._summary(points, pools)
            if few_modes and summary.noise_raised:
                break
            best = summary
            if few_modes or pools == count or self._explains_all(summary):
                return self._denoised(summary)
        # Tikhonov's method needs several times the sensors to make up for its poorer prior.
        if points is None or count > 8 * MOST_ADJOINTS:
            return None
        return self._denoised(best or self._summary(points, MOST_ADJOINTS))

    def _pool_counts(self) -> list[int]:
        """The numbers of pools to try. Each takes one solve, up to `MOST_ADJOINTS`."""
        most = min(len(self._data), MOST_POOLS)
        affordable = max(AFFORDABLE_ENTRIES // self._problem.model.size, 100)
        if affordable >= min(most, MOST_ADJOINTS):
            return [most]
        counts = [min(affordable * 2**k, MOST_ADJOINTS, most) for k in range(4)]
        return sorted({*counts, most})

    def _summary(self, points: Array | None, pools: int) -> PosteriorSummary:
        pooling = sparse.identity(pools, format="csr")
        if points is not None and pools < len(self._data):
            pooling = pooling_matrix(points, pools)
        data = pooling @ self._data
        probe = pooling @ self._readings.probe
        readings = Readings.of_averages(data, probe, self._problem.functional)
        responses = ModalResponses(self._problem, readings)
        inversion = Inversion(responses, [self._cause], data, np.full(len(data), self._noise))
        summary = summarise(inversion, inversion.fit(inversion.data))
        space = self._problem.model.space
        if not (space and space.degree == 1 and _has_strong_contrast(self._problem, space)):
            return summary
        errors = probe @ self._mesh_error(summary.estimates[0].values)[:, None] / self._noise
        uncertain = UncertainReadings(np.zeros(len(data)), errors, errors, errors[:, :0])
        return summarise(inversion, summary.fit, uncertain)

    def _mesh_error(self, start: Array) -> Array:
        """About the error of linear elements in the average f, which is h² f″ / 12 at a node.

        A poor conductor follows a good one in a layer that few meshes resolve. The prior would take
        the error there for a feature of u(0), and carry it into the good conductor.
        """
        problem = self._problem
        trajectory = run(problem.system(start), Krylov(), Request(1e-3, progress=False))
        first, last = solution_of(problem, trajectory, False).values(np.array([0, problem.T]))
        mass = problem.discretisation.mass / problem.T
        # The change of u is what diffusion makes of f, and so gives f″ without any boundary flux.
        diagonal = np.maximum(problem.discretisation.stiffness.diagonal(), mass.diagonal())
        errors = mass @ (first - last) / diagonal / 6
        return problem.constraints.prolong(problem.constraints.restrict(errors))

    def _explains_all(self, summary: PosteriorSummary) -> bool:
        """Whether smaller pools would show no more: these are not used up, and each sensor fits."""
        if summary.fit.gaussian.degrees_of_freedom > len(summary.misfits) / 2:
            return False
        scores = self._misfits(summary.estimates[0].values) / (self._noise * summary.fit.noise)
        # A sum of n squares scatters by √(2n).
        return bool(scores @ scores < len(scores) + 3 * np.sqrt(2 * len(scores)))

    def _misfits(self, start: Array) -> Array:
        return self._readings.values - predicted_readings(self._readings, self._problem, start)

    def _denoised(self, summary: PosteriorSummary) -> Denoised:
        (estimate,) = summary.estimates
        if estimate.undetermined:
            raise unseen_body_error()
        (prior,) = summary.fit.priors
        noise = self._noise * summary.fit.noise
        weight = float(noise / prior.size) ** 2 / len(self._data) if prior else 0.0
        directions = [(self._cause.input, estimate.directions)]
        std = StateDeviation(summary.inversion.responses, directions, estimate.std)
        return Denoised(self._problem, estimate.values, weight, std, estimator="bayes")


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
