"""The readings as a function of the unknowns, and its linearisation at some values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.checks import Array
from ..._base.declaration import recipe_of
from ..._base.errors import ConvergenceError, Doubt, IllPosedError, InputError, held_doubts
from ..._base.unknown import Unknown, kind_of
from ..._equations.assembly import Discretisation
from ..._equations.base import Model, model_of
from ..._fem.space import Space
from ..._results.function import Function
from ..._results.history import history_of
from ..._results.separated import SeparatedSolution
from ..._results.solution import Solution, separated_of
from ..._solve.derivative import differentiator_of, path_of
from ..._solve.problem import AT_START, Problem
from ..._solve.tolerance import LINEAR_TOL, tol_for
from ..._time.piecewise import PiecewisePolynomial
from .. import checks
from ..bayes.inversion import Cause, Inversion
from ..bayes.modal import SHAPE_TOL, ModalResponses
from ..bayes.priors import number_prior
from ..bayes.readings import Readings
from ..bayes.responses import Input, SensitivityMatrix
from ..causes import UnknownUses, cause_of, history_profiles, with_regular_mass
from ..forward import ForwardProblem
from .influence import field_input, history_input

# The derivatives only steer the search and give the bands, so they need fewer digits than u.
DERIVATIVE_TOL = 1e-5
# What a solve raises for values that the equation does not admit.
REFUSALS = InputError, IllPosedError, ConvergenceError

#: For each unknown, its one number, its dofs, or its values at the knots.
Guess = dict[UnknownUses, Array]


@dataclass(frozen=True, eq=False)
class Trial:
    """A solve for some values of the unknowns, with the warnings that it held back."""

    values: Guess
    solution: Solution
    residuals: Array
    doubts: list[Doubt]

    @cached_property
    def states(self) -> Array:
        return _sampled(separated_of(self.solution))


def _sampled(solution: SeparatedSolution) -> Array:
    """The dofs at enough times to show their size."""
    return solution.values(solution.T * np.linspace(0, 1, 9) ** 2)


@dataclass(frozen=True, eq=False)
class ReadingsModel:
    """From values of the unknowns to the residuals, and to the linear model of their changes."""

    forward: ForwardProblem
    space: Space
    unknowns: list[UnknownUses]
    readings: Readings
    noise: Array | None

    def start(self) -> Guess:
        """The guesses. Without one, a load starts from 0 and any other value from 1."""
        start = {}
        for uses in self.unknowns:
            guess = kind_of(uses.unknown).guess
            count = self.space.size if uses.varies == "x" else 1
            count = self._profiles.count if uses.varies == "t" else count
            default = 0.0 if uses.is_plain_load or uses.varies else 1.0
            start[uses] = np.full(count, default if guess is None else guess)
        return start

    @cached_property
    def _profiles(self) -> PiecewisePolynomial:
        return history_profiles(self.readings.schedule)

    def given(self, values: Guess) -> dict[Unknown, Any]:
        """The values as a user would give them."""
        return {uses.unknown: self._as_value(uses, own) for uses, own in values.items()}

    def _as_value(self, uses: UnknownUses, values: Array) -> Any:
        if uses.varies == "t":
            return history_of(self._profiles.combined(values[:, None]))
        return Function(self.space.public, values) if uses.varies else float(values[0])

    def trial(self, values: Guess) -> Trial:
        with held_doubts() as doubts:
            solution = self.forward.solve(self.given(values))
        residuals = self.readings.values - self.readings.of_solution(separated_of(solution))
        checks.check_real(residuals)
        return Trial(values, solution, residuals, doubts)

    def accuracy(self, trial: Trial) -> float:
        """The error that the solves may leave in a reading."""
        tol = tol_for(differentiator_of(trial.solution).model, self.forward.tol)
        return float(tol * np.ptp(trial.states) + 1e-13 * np.abs(trial.states).max())

    def linearised(self, trial: Trial) -> Inversion:
        """The linear model of the change of each number, and of each whole field or history.

        An unknown that is `logarithmic` has the logarithm of its ratio to the guess in its place.
        """
        responses = TangentResponses(self.readings)
        numbers = [uses for uses in self.unknowns if not uses.varies]
        with held_doubts():
            causes = dict(zip(numbers, responses.of_numbers(trial, numbers), strict=True))
            if len(numbers) < len(self.unknowns):
                causes |= self._varying_causes(trial, responses)
        # The readings themselves set the scales, since the residuals may be no more than noise.
        in_order = [causes[uses] for uses in self.unknowns]
        inversion = Inversion(responses, in_order, self.readings.values, self.noise)
        inversion.data = inversion.errors.whitened(trial.residuals)
        for uses, block in zip(self.unknowns, inversion.blocks, strict=True):
            if block.sensitivity:
                present = uses.searched(trial.values[uses]) - block.cause.prior.mean
                present = present * block.cause.prior.support
                inversion.data = inversion.data + block.sensitivity(present[None])[:, 0]
        return inversion

    def _varying_causes(
        self, trial: Trial, responses: TangentResponses
    ) -> dict[UnknownUses, Cause]:
        """The fields and histories, whose responses come from the modes of the equation."""
        forward = self.forward
        given = self.given(trial.values)
        varying = [uses for uses in self.unknowns if uses.varies]
        plain = {uses.unknown: uses.unknown for uses in varying if uses.is_plain_load}

        def model_at(changed: dict[Unknown, Any]) -> Model:
            model = model_of(forward.equation_at(given | changed))
            checks.check_modal(varying, model, steady=forward.condition is None)
            return model

        functional = self.readings.schedule.condition or AT_START
        model = with_regular_mass(model_at(plain))
        problem = Problem(model, functional, [], LINEAR_TOL, forward.linear_solver)
        responses.modal = ModalResponses(problem, self.readings)
        condition = recipe_of(forward.condition)(given)

        def input_of(uses: UnknownUses) -> Input | None:
            def at(value: Any) -> Discretisation:
                value = Function(self.space.public, value) if uses.varies == "x" else value
                return model_at(plain | {uses.unknown: value}).discretise(problem.interval)

            if uses.is_plain_load:
                return None
            if uses.varies == "t":
                return history_input(at, self._profiles, uses.name)
            values = trial.values[uses]
            u = path_of(separated_of(trial.solution), None, 10 * DERIVATIVE_TOL)
            input = field_input(at, values, self.space, u, uses.name)
            return input.scaled(values) if uses.logarithmic else input

        schedule = self.readings.schedule
        return {
            uses: cause_of(uses, self.unknowns, condition, problem, schedule, input_of(uses))
            for uses in varying
        }


class TangentResponses:
    """The `Responses` to numbers from the derivatives of a solution, and to all else from modes."""

    modal: ModalResponses | None = None

    def __init__(self, readings: Readings) -> None:
        self.readings = readings
        # For each number: its readings, the largest change of u, the derivative and its factor.
        self._numbers: dict[Input, tuple[Array, float, SeparatedSolution, float]] = {}

    @property
    def missed_error(self) -> float:
        return self.modal.missed_error if self.modal else 0.0

    def of_numbers(self, trial: Trial, numbers: list[UnknownUses]) -> list[Cause]:
        """Solve for the derivatives. The inputs have no matrices, and only say which is meant."""
        if not numbers:
            return []
        derive = differentiator_of(trial.solution).loosened(DERIVATIVE_TOL)
        derivatives = [separated_of(derive(uses.unknown)) for uses in numbers]
        values = np.concatenate([trial.values[uses] for uses in numbers])
        factors = np.where([uses.logarithmic for uses in numbers], values, 1.0)
        columns = np.column_stack([self.readings.of_solution(d) for d in derivatives]) * factors
        peaks = np.array([np.abs(_sampled(d)).max() for d in derivatives]) * factors
        # A coefficient without effect, as in a body at one temperature, leaves only rounding.
        scales = np.array([uses.scale(trial.values[uses]) for uses in numbers])
        columns[:, peaks <= 1e-11 * np.abs(trial.states).max() / scales] = 0
        constant = PiecewisePolynomial.constant(trial.solution.T)
        inputs = [Input.of_loads(sparse.csr_matrix((1, 0)), constant) for _ in numbers]
        parts = zip(_without_rounding(columns).T, peaks, derivatives, factors, strict=True)
        self._numbers = dict(zip(inputs, parts, strict=True))
        return [Cause(input, number_prior()) for input in inputs]

    def of_shapes(self, input: Input, shapes: Array, tol: float = SHAPE_TOL) -> tuple[Array, Array]:
        if self.modal and input not in self._numbers:
            return self.modal.of_shapes(input, shapes, tol)
        column, peak, _, _ = self._numbers[input]
        return column[:, None, None] * shapes, peak * np.abs(shapes[:, 0])

    def sensitivities(self, inputs: Sequence[Input], tol: float) -> list[SensitivityMatrix]:
        return self.modal.sensitivities(inputs, tol) if self.modal else []

    def states(self, input: Input, values: Array) -> Callable[[Array], Array]:
        if self.modal and input not in self._numbers:
            return self.modal.states(input, values)
        _, _, derivative, factor = self._numbers[input]
        return lambda times: derivative.values(times)[:, None] * values * factor


def _without_rounding(columns: Array) -> Array:
    """Columns that are dependent within the error of the derivatives, made exactly so."""
    norms = np.linalg.norm(columns, axis=0)
    left, sizes, right = np.linalg.svd(columns / np.where(norms, norms, 1), full_matrices=False)
    return left * np.where(sizes > 3 * DERIVATIVE_TOL, sizes, 0) @ right * norms
