"""The equation and the condition of `infer`, declared and solved for values of the unknowns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._base.declaration import recipe_of, values_of
from .._base.unknown import Unknown
from .._conditions import Condition, condition_of
from .._equations.base import Equation, model_of
from .._methods.system import Request
from .._results.solution import Solution
from .._solve.run import solve_model
from .._solve.tolerance import tol_for
from .._types import LinearSolver


@dataclass(frozen=True, eq=False)
class ForwardProblem:
    """The equation and the condition as they were declared, and the options of their solves."""

    equation: Equation
    condition: Condition | None
    T: Any
    tol: float | None
    linear_solver: LinearSolver
    progress: bool | None

    def equation_at(self, values: Mapping[Any, Any]) -> Equation:
        """The equation for values of the unknowns. One that is its own value stays unknown."""
        held = [key for key in values_of(self.equation) if isinstance(key, Unknown)]
        return recipe_of(self.equation)(values) if held else self.equation

    def solve(self, values: Mapping[Any, Any]) -> Solution:
        """The solution for values of the unknowns. A steady state is a constant solution."""
        equation = self.equation_at(values)
        condition = recipe_of(self.condition)(values)
        model = model_of(equation)
        return solve_model(
            model,
            condition and condition_of(condition, self.T),
            Request(tol_for(model, self.tol), None, self.progress),
            linear_solver=self.linear_solver,
            declared=(equation, condition, self.T),
        )
