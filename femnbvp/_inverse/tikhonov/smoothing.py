"""A measured average, smoothed by as much as its noise calls for, with no matrix of the data."""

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
from .fit import Averaging, Penalty, Regularised, gradient_penalty, operator_penalty

# Tuned (tests/solve/test_measured.py): a standard deviation comes from as many draws as make this
# many values, within these limits. From n draws it is right to 1/√(2n), so to 9 to 14%.
DRAWN_VALUES, DRAWS = 50_000, (24, 64)
DRAW_TOL = 1e-4  # of the error at t = 0, which is far above that at later times


@dataclass(frozen=True, eq=False)
class Fitted:
    """Exact data for a problem in place of the measurements, and the work that was not its own."""

    problem: Problem
    data: Array
    weight: float
    std: Callable[[Array], Array]
    factorizations: int = 0
    solves: int = 0


def smoothed(
    problem: Problem, observe: Any, measured: Array, noise: float, linear_solver: Any
) -> Fitted:
    """The average that is within the noise of `measured` ≈ observe @ f, with a smooth history.

    None observes every dof.
    """
    lift, constraints = problem.mean_lift, problem.constraints
    if not problem.pencil.size:
        return Fitted(problem, lift, 0.0, lambda times: np.zeros((len(times), len(lift))))
    if observe is None:
        seen, data = None, constraints.restrict(measured)
    else:
        seen, data = constraints.restrict_columns(observe), measured - observe @ lift
    load, dissipative = problem.system(None).mean_load(), problem.discretisation.dissipative
    averaging = Averaging(problem.pencil, problem.T, load, dissipative)
    own, penalty = _penalty(problem, averaging, linear_solver)
    with own or problem.pencil:
        fit = Regularised(averaging, penalty(), seen, data, noise)
    work = (own.factorizations, own.solves) if own else (0, 0)
    std = _Deviation(problem, own or problem.pencil, fit)
    return Fitted(problem, lift + constraints.prolong(fit.average), fit.weight, std, *work)


@dataclass(frozen=True, eq=False)
class _Deviation:
    """From times to rows of dofs. The first call solves for each draw; later ones do not."""

    problem: Problem
    penalty_pencil: Pencil
    fit: Regularised

    @cached_property
    def _errors(self) -> list[Trajectory]:
        system, request = self.problem.system(None), Request(DRAW_TOL, progress=False)
        system = replace(system, loads=0 * system.loads, rate_loads=0 * system.rate_loads)
        with system.pencil, self.penalty_pencil:
            errors = self.fit.errors(int(np.clip(DRAWN_VALUES // system.pencil.size, *DRAWS)))
            return [run(replace(system, target=error), Krylov(), request) for error in errors]

    def __call__(self, times: Array) -> Array:
        squares = sum(np.abs(e.coefficients.values(times) @ e.vectors) ** 2 for e in self._errors)
        return self.problem.constraints.prolong(np.sqrt(squares / len(self._errors)))


def _penalty(
    problem: Problem, averaging: Averaging, linear_solver: Any
) -> tuple[Pencil | None, Callable[[], Penalty]]:
    """The pencil of the gradient if there is one, and what makes the penalty while it is open."""
    space, discrete, constraints = problem.model.space, problem.discretisation, problem.constraints
    form = None if space is None else gradient_form(space)
    if space is None or form is None or (found := form.bodies(constraints)) is None:
        return None, partial(operator_penalty, averaging)
    first, last = discrete.signal(np.array([0.0, problem.T]))
    boundary = problem.mean_lift + (first - last) @ discrete.lifts
    levels = found[0][~found[1]]
    mass, matrix = map(constraints.restrict_matrix, (form.mass, form.regular(levels)))
    pencil = pencil_on(space, constraints, mass, matrix, linear_solver)

    def loads(count: int, random: np.random.Generator) -> Array:
        return constraints.restrict_loads(form.scale**0.5 * gradient_noise(space, count, random))

    load = -constraints.restrict_loads(form.matrix @ boundary)
    return pencil, partial(gradient_penalty, pencil, load, constraints.restrict(levels), loads)
