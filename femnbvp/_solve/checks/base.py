"""What a check is, and what it may look at."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property

import numpy as np

from ..._base.checks import Array
from ..._base.errors import held_doubts
from ..._results.solution import Solution
from ..problem import ConditionData, Problem, gives_level


class Check:
    """One check of one solve. It refuses or warns before the costly work, wherever it can."""

    def before(self, inspection: Inspection) -> None:
        """Look at the problem."""

    def after(self, inspection: Inspection, solution: Solution) -> None:
        """Look at the result."""


class Inspection:
    """A problem under its checks. Entering opens its pencil, and runs `before` of each.

    `data` are None for a periodic or a `steady` state. `guess` holds all dofs.
    """

    def __init__(
        self,
        problem: Problem,
        data: ConditionData | None,
        checks: Sequence[type[Check]],
        guess: Array | None = None,
        steady: bool = False,
    ) -> None:
        self.problem = problem
        self.data = data
        self.steady = steady
        self.growth_rate = 0.0  # of a disturbance, once a search has found that
        self._guess = guess
        self._checks = [check() for check in checks]
        self._pencils = ExitStack()

    def __enter__(self) -> Inspection:
        with ExitStack() as on_failure:
            on_failure.push(self._pencils)
            if not self.problem.model.variation:
                self._pencils.enter_context(self.problem.pencil)
            for check in self._checks:
                check.before(self)
            on_failure.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._pencils.close()

    def review(self, solution: Solution) -> None:
        for check in self._checks:
            check.after(self, solution)

    @cached_property
    def state(self) -> Array:
        """The dofs of a typical u, as far as that is known before the solve."""
        problem = self.problem
        if self.data and gives_level(problem.functional):
            return self.data.nodal / problem.functional.of_constant
        constraints = problem.constraints
        free = problem.typical_state() if self._guess is None else constraints.restrict(self._guess)
        return constraints.prolong(free) + problem.mean_lift

    @cached_property
    def linear(self) -> Problem:
        """The problem, or a surrogate whose coefficients are their means at the typical `state`."""
        problem = self.problem
        if not problem.model.variation:
            return problem
        with held_doubts():  # The problem itself has warned of its data.
            model = problem.model.frozen(problem.interval, self.state)
            linear = Problem(model, problem.functional, [], problem.tol, problem.linear_solver)
        self._pencils.enter_context(linear.pencil)
        return linear


class TermReviews(Check):
    """What the terms of the equation have asked to see of the solution."""

    def after(self, inspection: Inspection, solution: Solution) -> None:
        reviews = inspection.problem.assembly.reviews
        if reviews:
            # The reviews need only the level of u, which a few dozen times show.
            states = solution.values(np.linspace(0, solution.T, 33))
            for review in reviews:
                review(states)
