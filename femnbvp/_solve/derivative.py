"""The derivative of a solution by a parameter: one more solve, of the linearised equation."""

from __future__ import annotations

import operator
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.declaration import recipe_of, values_of
from .._base.errors import InputError, held_doubts, warn
from .._base.parameters import Formula, Parameter
from .._coefficients.loads import SeparableTerm
from .._conditions import condition_of
from .._equations.base import Model, model_of
from .._linalg.petsc.matrices import DistributedCsr
from .._methods.system import Request, Trajectory
from .._results.products import few_products
from .._results.separated import SeparatedSolution
from .._results.solution import Solution, not_held, separated_of
from .._time.piecewise import PiecewisePolynomial
from .._time.sampling import weyl_sequence
from .problem import ConditionData
from .result import solution_of
from .run import steady_trajectory, trajectory_of
from .tangent import TangentProblem
from .variants import Path, Quotient, Variant, quotient

# With latent heat, an error in u appears five to ten times as large in the derivative.
FRONT_SHARE = 0.03


class Differentiator:
    """Keeps what a solve was declared with, to differentiate its result later."""

    def __init__(
        self, declared: tuple[Any, Any, Any], posed: tuple[Any, ...], u: Solution, request: Request
    ) -> None:
        equation, condition, self._T = declared
        self._values = values_of(equation, condition)
        self._equation_at = recipe_of(equation)
        self._condition_at = recipe_of(condition)
        self._base = Variant(*posed)
        self._u = separated_of(u)
        self._request = request
        self._paths: dict[Variant, Path] = {}

    @property
    def model(self) -> Model:
        return self._base.problem.model

    def loosened(self, tol: float) -> Differentiator:
        """A copy whose derivatives need be no more accurate than `tol`."""
        other = copy(self)
        other._request = replace(self._request, tol=max(tol, self._request.tol))
        other._paths = {}
        return other

    def __call__(self, by: Any) -> Solution:
        parameter, direction = self._direction(by)
        if isinstance(self._base.problem.model.fixed.stiffness, DistributedCsr):
            raise InputError("u.derivative takes NumPy or SciPy matrices, and these are PETSc's.")
        if self._base.problem.level:
            raise InputError(
                "u.derivative does not take a state from TimePeriodic(mean=...). Solve from "
                "InitialValue(u(0)), or take the difference of two solves."
            )
        found = self._quotient(parameter, direction)
        u = self._path(found.base)
        problem = TangentProblem(found, u)
        trajectory = self._solve(problem, found.of(lambda variant: variant.shortfall(u)))
        info = replace(
            trajectory.info, error_estimate=max(trajectory.info.error_estimate, found.error)
        )
        gap = found.of(lambda variant: variant.gap)
        offset = found.base.offset and SeparableTerm(gap[None], found.base.offset.signal)
        trajectory = replace(trajectory, info=info, extend=None)
        return solution_of(problem, trajectory, self._request.progress, offset, conducts=False)

    def _direction(self, by: Any) -> tuple[Parameter, Any]:
        """The parameter, and its change for a unit change of `by`, which may be one entry."""
        is_entry = isinstance(by, Formula) and by.function is operator.getitem
        parameter, index = by.operands if is_entry else (by, ())
        if not (isinstance(parameter, Parameter) and parameter in self._values):
            raise not_held(by, list(self._values))
        direction = np.zeros(np.shape(self._values[parameter]))
        if direction[index].ndim:
            raise InputError(f"{by!r} has several entries. Differentiate by one, such as c[0].")
        direction[index] = 1
        return parameter, direction if direction.ndim else 1.0

    def _quotient(self, parameter: Parameter, direction: Any) -> Quotient:
        value = self._values[parameter]
        tol = self._request.tol
        base = self._base
        variation = base.problem.model.variation

        def at(change: float) -> Variant:
            values = {**self._values, parameter: value + change * direction}
            declared = self._condition_at(values)
            condition = declared and condition_of(declared, self._T)
            return base.redeclared(model_of(self._equation_at(values)), condition, variation)

        size = float(np.abs(value * direction).max())
        found = quotient(base, at, self._path(base), size, tol)
        if not variation and found.variants[0].problem.model.variation:
            # The equation is linear or fixed at this one value, as k (1 + slope · u) is at slope 0.
            variation = found.variants[0].problem.model.variation
            with held_doubts():
                base = at(0.0)
            found = quotient(base, at, self._path(base), size, tol)
        if found.error > tol:
            with held_doubts():
                _require_unchanged(base, at(0.0), self._path(base))
            warn(
                f"The equation does not depend smoothly on {parameter!r}, as where that moves a "
                f"jump, or rounding hides its effect. The derivative may be off by "
                f"{found.error:.0e} of its size. Replace a jump by a ramp, or raise tol."
            )
        return found

    def _path(self, base: Variant) -> Path:
        if base not in self._paths:
            # A condition without u(0) differentiates the load, and so magnifies its error.
            share = 0.3 if base.problem.functional.at_start else 1e-3
            accuracy = max(share * self._request.tol, 1e-13)
            self._paths[base] = path_of(self._sharp_enough(), base.offset, accuracy)
        return self._paths[base]

    def _sharp_enough(self) -> SeparatedSolution:
        """u, which is found again and more closely if an error in it would move a melting front."""
        base = self._base
        problem = base.problem
        if self._T is None or not problem.model.variation.has_plateau:
            return self._u
        from .shooting import solve_varying

        state = self._u.values(np.zeros(1))[0]
        start = problem.constraints.restrict(state)
        request = replace(self._request, tol=FRONT_SHARE * self._request.tol)
        trajectory = solve_varying(problem, base.target, start, start, state, request)
        return separated_of(solution_of(problem, trajectory, None, base.offset))

    def _solve(self, problem: TangentProblem, target: Array) -> Trajectory:
        request = self._request
        steady = self._T is None
        if problem.model.variation:
            from .shooting import solve_varying  # That is slow to import.

            rest = np.zeros(len(problem.constraints.restrict(target)))
            wanted = None if steady else target
            return solve_varying(problem, wanted, rest, rest, 0 * target, request)
        with problem.pencil:
            if steady:
                return steady_trajectory(problem)
            data = self._base.data and ConditionData(target, target, self._base.data.name)
            return trajectory_of(problem, data, None, request, problem.linear_solver is None)


def differentiator_of(solution: Solution) -> Differentiator:
    """What gives the derivatives of a solution that came from `solve_model` with parameters."""
    assert isinstance(solution._derive, Differentiator)
    return solution._derive


def _require_unchanged(base: Variant, again: Variant, u: Path) -> None:
    times = base.problem.T * weyl_sequence(1, 8)
    parts = zip(base.sampled(u, times), again.sampled(u, times), base.sizes(u), strict=True)
    if any(
        np.abs(old - new).max() > 1e-10 * (size + np.abs(old).max()) for old, new, size in parts
    ):
        raise InputError(
            "A value of the equation (an array, a list, or what a callable returns) has changed "
            "since it was declared. Ask for the derivative before that, or declare with a copy."
        )


def path_of(solution: SeparatedSolution, offset: SeparableTerm | None, accuracy: float) -> Path:
    """u less the offset, as its mean and few vectors times piecewise polynomials."""
    signal, vectors, scales = few_products(solution, accuracy)
    if offset and offset.signal:
        signal = PiecewisePolynomial.stack(signal.T, [signal, offset.signal])
        vectors = np.vstack([vectors, -offset.vectors])
    return Path(signal, vectors, scales)
