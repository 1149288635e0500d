"""Integrals that are not linear in u, with their derivatives cell by cell.

States have one column for each time. The derivatives are those with respect to u', to u under the
time derivative, and to u itself, each an array (times, n, local, local) or None.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ..._base.checks import Array
from ..._semidiscrete import StageTimes
from .antiderivative import Antiderivative
from .laws import Law, slope
from .quadrature import Quadrature, Table
from .values import Coefficient


class Potential(Protocol):
    """A function of u alone, such as the stored heat."""

    @property
    def has_kinks(self) -> bool: ...
    def __call__(self, u: Array) -> Array: ...
    def slope(self, u: Array) -> Array: ...


class PointTerm(ABC):
    """A `NonlinearTerm` that is a sum over the points of a quadrature."""

    has_kinks = False
    of_rate = False
    plateau: tuple[float, float] | None = None

    def __init__(self, quadrature: Quadrature) -> None:
        self.quadrature = quadrature
        self.dofs = quadrature.dofs
        self.cells = quadrature.cells

    @abstractmethod
    def forces(self, nodes: StageTimes, states: Array, rates: Array) -> Array: ...

    @abstractmethod
    def derivatives(
        self, nodes: StageTimes, states: Array, rates: Array
    ) -> Sequence[Array | None]: ...

    def _at_points(self, states: Array) -> Array:
        return self.quadrature.values.matrix @ states

    def _weighted(self, values: Array) -> Array:
        """From (points, times) to (n, 1, q, times), with the quadrature's weights."""
        weights = self.quadrature.weights
        return weights * values.reshape(*weights.shape[:3], -1)


class StateCheck(PointTerm):
    """Adds nothing, but lets a law refuse a state."""

    def __init__(self, quadrature: Quadrature, law: Law) -> None:
        super().__init__(quadrature)
        self._law = law

    def forces(self, nodes: StageTimes, states: Array, rates: Array) -> Array:
        self._law(nodes, self._at_points(states))
        return np.zeros(states.shape)

    def derivatives(self, nodes: StageTimes, states: Array, rates: Array) -> Sequence[Array | None]:
        return None, None, None


class Integral(PointTerm):
    """∫ law(t, u) · trial(u) · test(v), where a missing trial is 1.

    With `of_rate` the trial is taken of u', and with an `inner` function of that at each node.
    `rows` replaces the tests by any other matrix on the points.
    """

    def __init__(
        self,
        quadrature: Quadrature,
        law: Law,
        test: Table,
        trial: Table | None = None,
        *,
        inner: Potential | None = None,
        of_rate: bool = False,
        rows: Any = None,
    ) -> None:
        super().__init__(quadrature)
        self._law = law
        self._test = test
        self._trial = trial
        self._inner = inner
        self.of_rate = of_rate
        self._rows = test.transpose if rows is None else rows
        self.has_kinks = bool(inner and inner.has_kinks)

    def _tried(self, states: Array, rates: Array) -> Array:
        assert self._trial is not None
        if self.of_rate:
            return self._trial(rates)
        return self._trial(self._inner(states) if self._inner else states)

    def forces(self, nodes: StageTimes, states: Array, rates: Array) -> Array:
        law = self._law(nodes, self._at_points(states))
        if self._trial and self._trial.shape[2] > self._test.shape[2]:
            density = (self._weighted(law) * self._tried(states, rates)).sum(axis=2)
        elif self._trial:
            density = self._summed(law) * self._tried(states, rates)
        else:
            density = self._summed(law)
        return self._rows @ density.reshape(-1, states.shape[1])

    def _summed(self, values: Array) -> Array:
        """Weighted values, summed over the points of each cell if the tests are constant there."""
        if self._test.shape[2] > 1:
            return self._weighted(values)
        weights = self.quadrature.weights[..., 0]
        return (weights @ values.reshape(len(weights), weights.shape[2], -1))[:, None]

    def derivatives(self, nodes: StageTimes, states: Array, rates: Array) -> Sequence[Array | None]:
        u = self._at_points(states)
        test = self._test.array
        values = self.quadrature.values.array
        law = self._law(nodes, u)
        change = self._weighted(slope(self._law, nodes, u, law))
        if not self._trial:
            return None, None, cell_products(test, change, values)
        own = cell_products(test, self._weighted(law), self._trial.array)
        if self._inner:
            own = own * self._inner.slope(states).T[:, self.cells][:, :, None]
        through_law = None
        if change.any():
            # The law's own change acts on Σ test · trial(u), which differs at each time.
            tested = np.einsum("naql,naqk->knql", test, self._tried(states, rates))
            left = tested * np.moveaxis(change[:, 0], -1, 0)[..., None]
            through_law = left.swapaxes(2, 3) @ values[:, 0]
        if self.of_rate:
            return own, None, through_law
        return None, None, own if through_law is None else own + through_law


def antiderivative_of(value: Coefficient, quadrature: Quadrature) -> Antiderivative | None:
    """The integral over u of a value that depends on u alone, or None for any other."""
    field = value.terms[0].field
    if len(value.terms) > 1 or value.time_dependent or not field.uniform:
        return None
    return Antiderivative(field, quadrature)


def cell_products(test: Array, weights: Array, trial: Array) -> Array:
    """Σ test · weights · trial over the components and points of each cell, at each time."""
    if test.shape[2] == trial.shape[2] == 1:
        weights = weights.sum(axis=2, keepdims=True)
    left = np.moveaxis(weights, -1, 0)[..., None] * test
    right = np.broadcast_to(trial, left.shape[1:]).reshape(len(trial), -1, trial.shape[3])
    return left.reshape(len(left), *right.shape).swapaxes(2, 3) @ right
