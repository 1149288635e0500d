"""Unknown numbers in an equation whose coefficients depend on time: one solve for each.

Such an equation is still linear in its data, but has no modes, and so no cheap adjoint.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._base.unknown import Unknown, kind_of
from .._results.separated import SeparatedSolution
from .._time.piecewise import PiecewisePolynomial
from .bayes.inversion import Cause
from .bayes.priors import number_prior
from .bayes.readings import Readings
from .bayes.responses import Input, SensitivityMatrix

# Tuned: a trial value is raised, at most this often and this much, until it changes u by this part
# of its swing. The difference of two solves then keeps five digits.
MOST_TRIALS, LARGEST_FACTOR, LEAST_CHANGE = 4, 1e6, 1e-3
COMPARED_TIMES = 17


class Superposition:
    """The responses, as differences between solves with other values for the unknowns."""

    shortfall = 0.0

    def __init__(
        self,
        solved: Callable[[dict[Unknown, float]], SeparatedSolution],
        unknowns: Sequence[Unknown],
        readings: Readings,
    ) -> None:
        zeros = dict.fromkeys(unknowns, 0.0)
        self.readings, self._base = readings, solved(zeros)
        self.known = readings.of_solution(self._base)
        self.causes: list[Cause] = []
        self._trials: dict[Input, tuple[SeparatedSolution, float, float]] = {}
        times = np.linspace(0, self._base.T, COMPARED_TIMES)
        before, nothing = self._base.values(times), sparse.csr_matrix((1, 0))
        swing = float(np.ptp(before))
        for unknown in unknowns:
            factor = value = 1.0
            for _ in range(MOST_TRIALS):
                trial = solved({**zeros, unknown: (value := value * factor)})
                change = float(np.abs(trial.values(times) - before).max())
                if change >= LEAST_CHANGE * swing:
                    break
                factor = swing / max(change, swing / LARGEST_FACTOR)
            input = Input(nothing, nothing, nothing, PiecewisePolynomial.constant(self._base.T))
            self._trials[input] = trial, value, change / value
            self.causes.append(Cause(input, number_prior(), kind_of(unknown).positive))

    def of_shapes(self, input: Input, shapes: Array, tol: float = 0.0) -> tuple[Array, Array]:
        trial, value, peak = self._trials[input]
        column = (self.readings.of_solution(trial) - self.known) / value
        return column[:, None, None] * shapes, peak * np.abs(shapes[:, 0])

    def rows(self, inputs: Sequence[Input], tol: float) -> list[SensitivityMatrix]:
        return [
            SensitivityMatrix(self.of_shapes(input, np.eye(1))[0][:, 0], np.eye(1))
            for input in inputs
        ]

    def states(self, input: Input, values: Array) -> Callable[[Array], Array]:
        trial, value, _ = self._trials[input]
        return lambda t: (trial.values(t) - self._base.values(t))[:, None] * values / value
