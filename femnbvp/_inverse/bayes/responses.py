"""How the readings and the state respond to the inputs of a linear equation.

`Responses` is all that the estimator knows of the equation. `modal.py` implements it for fixed
coefficients, and `calibration/model.py` for the linearisation of any equation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ..._base.batches import batches
from ..._base.checks import Array
from ..._time.piecewise import PiecewisePolynomial
from .readings import VALUES_AT_ONCE, Readings


@dataclass(frozen=True, eq=False)
class Input:
    """How the values of an unknown enter an equation: as shapes in space, times profiles in time.

    Each shape is a row of three sparse (shapes, dofs) matrices. A field has one profile, and a
    value for each shape. A history has one shape, and a value for each profile.
    """

    loads: Any
    lifts: Any  # Dirichlet values
    starts: Any  # initial values
    profiles: PiecewisePolynomial
    # More loads, each with the profiles times a known function of time.
    modulated: Sequence[tuple[Any, PiecewisePolynomial]] = ()

    @classmethod
    def of_loads(cls, loads: Any, profiles: PiecewisePolynomial) -> "Input":
        """An input that changes neither Dirichlet values nor initial values."""
        nothing = sparse.csr_matrix(loads.shape)
        return cls(loads, nothing, nothing, profiles)

    def scaled(self, factors: Array) -> "Input":
        """The input with each shape times a factor."""
        scaling = sparse.diags(factors)
        modulated = [(scaling @ loads, signal) for loads, signal in self.modulated]
        shapes = scaling @ self.loads, scaling @ self.lifts, scaling @ self.starts
        return Input(*shapes, self.profiles, modulated)

    @property
    def size(self) -> int:
        """The number of values."""
        return self.loads.shape[0] * self.profiles.count


@dataclass(frozen=True, eq=False)
class SensitivityMatrix:
    """The matrix from the values of an input to the readings, as the product mixing @ vectors.

    The many readings of one sensor are mixtures of a few vectors, so the factors are far smaller.
    """

    mixing: Any  # a matrix or a linear operator
    vectors: Array

    def __call__(self, values: Array) -> Array:
        """The readings, one column for each row of `values`."""
        return self.mixing @ (self.vectors @ values.T)

    def followed_by(self, transform: Callable[[Array], Array]) -> "SensitivityMatrix":
        """The matrix whose readings then pass through a linear map, which might fill `mixing`."""
        from scipy.sparse.linalg import LinearOperator

        def mixed(columns: Array) -> Array:
            return transform(self.mixing @ columns)

        mixing = LinearOperator(self.mixing.shape, mixed, matmat=mixed, dtype=float)
        return SensitivityMatrix(mixing, self.vectors)


class Responses(Protocol):
    """The effect of inputs on an equation whose data are otherwise zero."""

    readings: Readings

    @property
    def missed_error(self) -> float:
        """The largest relative error that was above its tolerance, or 0."""

    def of_shapes(self, input: Input, shapes: Array, tol: float = ...) -> tuple[Array, Array]:
        """The readings for mixtures of the input's shapes, of shape (readings, mixtures, profiles).

        The second array is the largest change of u anywhere for each mixture, under all profiles
        together.
        """

    def sensitivities(self, inputs: Sequence[Input], tol: float) -> list[SensitivityMatrix]:
        """The matrix of each input. Each must have a single profile."""

    def states(self, input: Input, values: Array) -> Callable[[Array], Array]:
        """A function from any times to the dofs, of shape (times, rows of `values`, dofs)."""


@dataclass(frozen=True, eq=False)
class StateDeviation:
    """The standard deviation of u, as a function from times to rows of dofs.

    It is the root sum of squares of the responses to directions of the posterior. The first call
    solves for those responses, and later calls reuse them.
    """

    responses: Responses
    # Row k of all inputs together is one direction. An input with fewer rows is zero in the rest.
    directions: Sequence[tuple[Input, Array]]
    at_start: Array | None = None  # the deviation of u(0), if that is known exactly

    @cached_property
    def _states(self) -> list[Callable[[Array], Array]]:
        return [self.responses.states(input, values) for input, values in self.directions]

    @property
    def knots(self) -> Array:
        """The times at which the deviation may have a kink."""
        return np.unique(np.concatenate([input.profiles.knots for input, _ in self.directions]))

    def __call__(self, times: Array) -> Array:
        if self.at_start is not None and not times.any():
            return np.tile(self.at_start, (len(times), 1))
        count = max(len(values) for _, values in self.directions)
        size = self.responses.readings.probe.shape[1]
        deviations = np.empty((len(times), size))
        for batch in batches(len(times), VALUES_AT_ONCE // (max(count, 1) * size)):
            total = np.zeros((len(times[batch]), count, size))
            for states in self._states:
                of_input = states(times[batch])
                total[:, : of_input.shape[1]] += of_input
            deviations[batch] = np.linalg.norm(total, axis=1)
        if self.at_start is not None:
            deviations[times == 0] = self.at_start
        return deviations
