"""A measured average, smoothed by as much as its noise calls for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._linalg.pencil import Pencil
from ..._methods.choice import run
from ..._methods.krylov.method import Krylov
from ..._methods.system import Request, Trajectory
from ..._solve.pencils import pencil_on
from ..._solve.problem import Problem
from ..bayes.smoothness import gradient_form, gradient_noise
from .fit import Averaging, Penalty, TikhonovFit, gradient_penalty, operator_penalty


@dataclass(frozen=True, eq=False)
class Denoised:
    """A problem with exact data, which takes the place of one with measurements."""

    problem: Problem
    data: Array
    weight: float
    std: Callable[[Array], Array]  # from times to rows of dofs
    estimator: str = "tikhonov"
    # This is the work on matrices other than the problem's own.
    factorizations: int = 0
    solves: int = 0


def smoothed(
    problem: Problem, probe: Any, measured: Array, noise: float, linear_solver: Any
) -> Denoised:
    """The average f with a smooth history for which measured ≈ probe @ f within the noise.

    Without a probe, every dof is measured.
    """
    lift = problem.mean_lift
    constraints = problem.constraints
    if not problem.pencil.size:
        return Denoised(problem, lift, 0.0, lambda times: np.zeros((len(times), len(lift))))
    if probe is None:
        data = constraints.restrict(measured)
    else:
        data = measured - probe @ lift
        probe = constraints.restrict_columns(probe)
    mean_load = problem.system(None).mean_load()
    averaging = Averaging(problem.pencil, problem.T, mean_load, problem.model.fixed.dissipative)
    pencil, make_penalty = _penalty(problem, averaging, linear_solver)
    with pencil:
        fit = TikhonovFit(averaging, make_penalty(), probe, data, noise)
    average = lift + constraints.prolong(fit.average)
    denoised = Denoised(problem, average, fit.weight, _SampledDeviation(problem, pencil, fit))
    if pencil is problem.pencil:
        return denoised
    return replace(denoised, factorizations=pencil.factorizations, solves=pencil.solves)


def _penalty(
    problem: Problem, averaging: Averaging, linear_solver: Any
) -> tuple[Pencil, Callable[[], Penalty]]:
    """The pencil that the penalty solves with, and what makes the penalty while that is open."""
    space = problem.model.space
    constraints = problem.constraints
    form = None if space is None else gradient_form(space)
    bodies = None if form is None else form.bodies(constraints)
    if space is None or form is None or bodies is None:
        return problem.pencil, partial(operator_penalty, averaging)

    ones, held = bodies
    levels = ones[~held]
    mass = constraints.restrict_matrix(form.mass)
    matrix = constraints.restrict_matrix(form.definite_matrix(levels))
    pencil = pencil_on(space, constraints, mass, matrix, linear_solver)

    # These are the Dirichlet values of w = u(0) + f − u(T).
    discrete = problem.discretisation
    first, last = discrete.signal(np.array([0.0, problem.T]))
    boundary = problem.mean_lift + (first - last) @ discrete.lifts
    load = -constraints.restrict_loads(form.matrix @ boundary)

    def loads(count: int, random: np.random.Generator) -> Array:
        return constraints.restrict_loads(form.scale**0.5 * gradient_noise(space, count, random))

    return pencil, partial(gradient_penalty, pencil, load, constraints.restrict(levels), loads)


@dataclass(frozen=True, eq=False)
class _SampledDeviation:
    """The standard deviation of u, as a function from times to rows of dofs.

    The first call solves for draws of the error in the average, and later calls reuse them.
    """

    problem: Problem
    penalty_pencil: Pencil
    fit: TikhonovFit

    @cached_property
    def _errors(self) -> list[Trajectory]:
        system = self.problem.system(None)
        system = replace(system, loads=0 * system.loads, rate_loads=0 * system.rate_loads)
        # From n draws a deviation is right to 1/√(2n): to 9% on small meshes, and 14% on large.
        count = int(np.clip(50_000 // system.pencil.size, 24, 64))
        # The tolerance is relative to the error at t = 0, which is far above that at later times.
        request = Request(1e-4, progress=False)
        with system.pencil, self.penalty_pencil:
            targets = self.fit.errors(count)
            return [run(replace(system, target=target), Krylov(), request) for target in targets]

    def __call__(self, times: Array) -> Array:
        errors = (error.coefficients.values(times) @ error.vectors for error in self._errors)
        variances = sum(np.abs(error) ** 2 for error in errors) / len(self._errors)
        return self.problem.constraints.prolong(np.sqrt(variances))
