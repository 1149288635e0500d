"""Integrals that are not linear in u, with their derivatives cell by cell.

States have one column for each time. The derivatives are those with respect to u', to u under the
time derivative, and to u itself, each an array (times, n, local, local) or None.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ..._base.checks import Array
from ..._base.errors import InputError
from .antiderivative import Antiderivative
from .laws import Law, Times, slope
from .quadrature import Quadrature, Table

# The integral of a capacity of x and u between two states, by Gauss's rule.
GAUSS_POINTS, GAUSS_WEIGHTS = np.add(np.polynomial.legendre.leggauss(4), [[1], [0]]) / 2


class Potential(Protocol):
    """A function of u alone, such as the stored heat."""

    @property
    def has_kinks(self) -> bool: ...
    def __call__(self, u: Array) -> Array: ...
    def slope(self, u: Array) -> Array: ...


class PointTerm:
    has_kinks = of_rate = False
    plateau: tuple[float, float] | None = None

    def __init__(self, quadrature: Quadrature) -> None:
        self.quadrature, self.dofs, self.cells = quadrature, quadrature.dofs, quadrature.cells

    def forces(self, nodes: Times, states: Array, rates: Array) -> Array:
        raise NotImplementedError

    def derivatives(self, nodes: Times, states: Array, rates: Array) -> Sequence[Array | None]:
        raise NotImplementedError

    def _at_points(self, states: Array) -> Array:
        return np.asarray(self.quadrature.values.matrix @ states)

    def _weighted(self, values: Array) -> Array:
        """From (points, times) to (n, 1, q, times), with the quadrature's weights."""
        weights = self.quadrature.weights
        return np.asarray(weights * values.reshape(*weights.shape[:3], -1))


class Check(PointTerm):
    """Adds nothing, but lets a law refuse a state."""

    def __init__(self, quadrature: Quadrature, law: Law) -> None:
        super().__init__(quadrature)
        self._law = law

    def forces(self, nodes: Times, states: Array, rates: Array) -> Array:
        self._law(nodes, self._at_points(states))
        return np.zeros(states.shape)

    def derivatives(self, nodes: Times, states: Array, rates: Array) -> Sequence[Array | None]:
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
        self._law, self._test, self._trial = law, test, trial
        self._inner, self.of_rate = inner, of_rate
        self._rows = test.transpose if rows is None else rows
        self.has_kinks = bool(inner and inner.has_kinks)

    def _tried(self, states: Array, rates: Array) -> Array:
        assert self._trial is not None
        return self._trial(
            rates if self.of_rate else self._inner(states) if self._inner else states
        )

    def forces(self, nodes: Times, states: Array, rates: Array) -> Array:
        density = self._weighted(self._law(nodes, self._at_points(states)))
        if self._test.shape[2] < density.shape[2]:
            density = density.sum(axis=2, keepdims=True)
        if self._trial:
            density = density * self._tried(states, rates)
        return np.asarray(self._rows @ density.reshape(-1, states.shape[1]))

    def derivatives(self, nodes: Times, states: Array, rates: Array) -> Sequence[Array | None]:
        u, test, values = self._at_points(states), self._test.array, self.quadrature.values.array
        law = self._law(nodes, u)
        change = self._weighted(slope(self._law, nodes, u, law))
        if not self._trial:
            return None, None, _products(test, change, values)
        own = _products(test, self._weighted(law), self._trial.array)
        if self._inner:
            own = own * self._inner.slope(states).T[:, self.cells][:, :, None]
        through_law = None
        if change.any():
            # Σ test · trial(u), a table of its own at each time.
            tested = np.einsum("naql,naqk->knql", test, self._tried(states, rates))
            left = tested * np.moveaxis(change[:, 0], -1, 0)[..., None]
            through_law = left.swapaxes(2, 3) @ values[:, 0]
        if self.of_rate:
            return own, None, through_law
        return None, None, own if through_law is None else own + through_law


class Conduction(PointTerm):
    """∫ k(u) ∇u · ∇v for a k of u alone.

    Where k jumps, that would jump with u as a point crosses over, and a step might have no
    solution. Then Kirchhoff's ∫ k du is interpolated instead, whose gradient is the same flux.
    """

    def __init__(self, quadrature: Quadrature, law: Law, kirchhoff: Antiderivative) -> None:
        super().__init__(quadrature)
        gradients, self._law, self._kirchhoff = quadrature.gradients, law, kirchhoff
        self._smooth = Integral(quadrature, law, gradients, gradients)

    @property
    def has_kinks(self) -> bool:  # type: ignore[override]
        return self._kirchhoff.has_kinks

    @cached_property
    def _laplacian(self) -> tuple[Array, Any]:
        """The matrices of the cells, and their sum."""
        table, weights = self.quadrature.gradients.array, self.quadrature.weights
        cells, local = _products(table, weights, table)[0], self.cells.shape[1]
        places = self.cells.repeat(local), np.tile(self.cells, local).ravel()
        return cells, sparse.csr_matrix((cells.ravel(), places))

    def _is_nodal(self, nodes: Times, states: Array) -> bool:
        try:
            self._kirchhoff.cover(states)
        except InputError:
            if self.has_kinks:
                raise
        finally:
            if self.has_kinks and self._kirchhoff.doubtful:
                self._law(nodes, self._at_points(states))  # which knows the time and the place
        return self.has_kinks

    def forces(self, nodes: Times, states: Array, rates: Array) -> Array:
        if not self._is_nodal(nodes, states):
            return self._smooth.forces(nodes, states, rates)
        return np.asarray(self._laplacian[1] @ self._kirchhoff(states))

    def derivatives(self, nodes: Times, states: Array, rates: Array) -> Sequence[Array | None]:
        if not self._is_nodal(nodes, states):
            return self._smooth.derivatives(nodes, states, rates)
        slopes = self._kirchhoff.slope(states).T[:, self.cells]
        return None, None, self._laplacian[0] * slopes[:, :, None]


class Storage(PointTerm):
    """d/dt ∫ H(u) v, by differences of the stored heat H, so that a step may cross any peak.

    H is known as a `heat` of u alone, or else by its derivative, the `capacity`.
    """

    of_rate = True

    def __init__(
        self, quadrature: Quadrature, capacity: Law | None, heat: Potential | None
    ) -> None:
        super().__init__(quadrature)
        self._law, self._heat = capacity, heat
        self._tests = quadrature.values.transpose @ sparse.diags(quadrature.weights.ravel())
        table = quadrature.values.array[:, 0]
        products = quadrature.weights[:, 0, :, :, None] * table[..., None] * table[:, :, None]
        self._products = products.reshape(*table.shape[:2], -1)  # (n, q, local²)

    @property
    def has_kinks(self) -> bool:  # type: ignore[override]
        return bool(self._heat and self._heat.has_kinks)

    def _capacity(self, nodes: Times, u: Array) -> Array:
        if self._law is not None:
            return self._law(nodes, u)
        assert self._heat is not None
        return self._heat.slope(u)

    def _stored(self, nodes: Times, u: Array) -> Array:
        if self._heat is None:
            steps = np.diff(u, prepend=u[:, :1])
            rule = zip(GAUSS_POINTS, GAUSS_WEIGHTS, strict=True)
            means = sum(w * self._capacity(nodes, u - x * steps) for x, w in rule)
            return np.asarray(np.cumsum(means * steps, axis=1))
        if not isinstance(self._heat, Antiderivative):
            return self._heat(u)
        try:
            return self._heat(u)
        finally:
            if self._heat.doubtful:
                self._capacity(nodes, u)  # which refuses a bad value, with its time and place

    def forces(self, nodes: Times, states: Array, rates: Array) -> Array:
        u = self._at_points(states)
        if nodes.differentiate:
            rate = nodes.differentiate(self._stored(nodes, u))
        else:
            rate = self._capacity(nodes, u) * self._at_points(rates)
        return np.asarray(self._tests @ rate)

    def derivatives(self, nodes: Times, states: Array, rates: Array) -> Sequence[Array | None]:
        capacity = self._capacity(nodes, self._at_points(states))
        cells = capacity.reshape(*self._products.shape[:2], -1).swapaxes(1, 2) @ self._products
        return None, cells.swapaxes(0, 1), None


def _products(test: Array, weights: Array, trial: Array) -> Array:
    """Σ test · weights · trial over the components and points of each cell, at each time."""
    if test.shape[2] == trial.shape[2] == 1:
        weights = weights.sum(axis=2, keepdims=True)
    left = np.moveaxis(weights, -1, 0)[..., None] * test
    right = np.broadcast_to(trial, left.shape[1:]).reshape(len(trial), -1, trial.shape[3])
    return np.asarray(left.reshape(len(left), *right.shape).swapaxes(2, 3) @ right)
