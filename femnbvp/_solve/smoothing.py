"""A measured average, smoothed by as much as its noise calls for, with no matrix of the data."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.checks import Array
from .._methods.choice import run
from .._methods.krylov.method import Krylov
from .._methods.system import Request, Trajectory
from .._methods.tikhonov.fit import (
    Averaging,
    Penalty,
    Regularised,
    gradient_penalty,
    operator_penalty,
)
from .pencils import pencil_on
from .problem import Problem
from .smoothness import gradient_form, gradient_noise

# Tuned (tests/solve/test_measured.py): a standard deviation comes from as many draws as make this
# many values, within these limits. From n draws it is right to 1/√(2n), so to 9 to 14%.
DRAWN_VALUES, DRAWS = 50_000, (24, 64)
DRAW_TOL = 1e-4  # of the error at t = 0, which is far above that at later times


class Smoothed:
    """The average that is within the noise of `measured` ≈ observe @ f, and has a smooth history.

    None observes every dof.
    """

    def __init__(
        self, problem: Problem, observe: Any, measured: Array, noise: float, linear_solver: Any
    ) -> None:
        self._problem, self._linear_solver = problem, linear_solver
        self._pencils = [problem.pencil]
        self._fit: Regularised | None = None
        self.average, self.weight, constraints = problem.mean_lift, 0.0, problem.constraints
        if not problem.pencil.size:
            return
        if observe is None:
            seen, data = None, constraints.restrict(measured)
        else:
            seen, data = constraints.restrict_columns(observe), measured - observe @ self.average
        with ExitStack() as pencils:
            load, dissipative = problem.system(None).mean_load(), problem.discretisation.dissipative
            averaging = Averaging(problem.pencil, problem.T, load, dissipative)
            penalty = self._gradient_penalty(pencils) or operator_penalty(averaging)
            self._fit = Regularised(averaging, penalty, seen, data, noise)
        self.average = self.average + constraints.prolong(self._fit.average)
        self.weight = self._fit.weight

    @property
    def own_work(self) -> tuple[int, int]:
        """The factorizations and the solves that were not the problem's."""
        own = self._pencils[1:]
        return sum(p.factorizations for p in own), sum(p.solves for p in own)

    def std(self, time: float) -> Array:
        """That of the dofs. The first call solves for each draw, and later ones do not."""
        squares = np.zeros(self._problem.pencil.size)
        for error in self._errors:
            squares += np.abs(error.coefficients.values(np.array([time]))[0] @ error.vectors) ** 2
        return self._problem.constraints.prolong(np.sqrt(squares / max(len(self._errors), 1)))

    @cached_property
    def _errors(self) -> list[Trajectory]:
        if self._fit is None:
            return []
        system = self._problem.system(None)
        system = replace(system, loads=0 * system.loads, rate_loads=0 * system.rate_loads)
        with ExitStack() as pencils:
            for pencil in self._pencils:
                pencils.enter_context(pencil)
            errors = self._fit.errors(int(np.clip(DRAWN_VALUES // system.pencil.size, *DRAWS)))
            request = Request(DRAW_TOL, progress=False)
            return [run(replace(system, target=error), Krylov(), request) for error in errors]

    def _gradient_penalty(self, pencils: ExitStack) -> Penalty | None:
        problem = self._problem
        space, discrete, constraints = (
            problem.model.space,
            problem.discretisation,
            problem.constraints,
        )
        form = None if space is None else gradient_form(space)
        if space is None or form is None or (found := form.bodies(constraints)) is None:
            return None
        first, last = discrete.signal(np.array([0.0, problem.T]))
        boundary = problem.mean_lift + (first - last) @ discrete.lifts
        levels = found[0][~found[1]]
        mass, matrix = map(constraints.restrict_matrix, (form.mass, form.regular(levels)))
        self._pencils.append(pencil_on(space, constraints, mass, matrix, self._linear_solver))

        def loads(count: int, random: np.random.Generator) -> Array:
            return constraints.restrict_loads(
                form.scale**0.5 * gradient_noise(space, count, random)
            )

        return gradient_penalty(
            pencils.enter_context(self._pencils[-1]),
            -constraints.restrict_loads(form.matrix @ boundary),
            constraints.restrict(levels),
            loads,
        )
