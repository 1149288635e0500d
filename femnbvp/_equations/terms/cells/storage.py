"""Storage of sensible heat: ∫ capacity u_t v."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...._base.checks import Array
from ...._base.errors import InputError
from ...._coefficients.fields import BySubdomain, Field
from ...._coefficients.parse import value_at_time
from ...._fem.space import Space
from ...._mesh.quadrature import Points
from ...._semidiscrete import NonlinearTerm, StageTimes
from ..antiderivative import Antiderivative
from ..laws import Law
from ..nonlinear import PointTerm, Potential, antiderivative_of
from ..quadrature import Quadrature
from ..signs import Sign
from ..values import Coefficient
from .integral import CellIntegral, Index

# Gauss's rule on [0, 1] integrates a capacity of x and u between two states.
GAUSS_POINTS, GAUSS_WEIGHTS = np.add(np.polynomial.legendre.leggauss(4), [[1], [0]]) / 2


class Storage(CellIntegral):
    of_rate = True
    sign = Sign.POSITIVE

    def __init__(self, space: Space, capacity: Coefficient) -> None:
        super().__init__(space, [[capacity]])
        self._stores = _cells_with_terms(capacity, space.mesh.nelements)
        self.definite = bool(self._stores.all())

    def check(self, points: Points, values: Array) -> None:
        capacity = values[0, 0]
        self.definite = bool(self.definite and capacity.all())
        bad = (capacity.real < 0) | (capacity.imag != 0) | (not self._stores.any())
        if bad.any():
            raise InputError(
                f"capacity must be real and positive; got {capacity[bad][0]:.6g} at "
                f"{points.describe(bad)}. Check its sign. It may be 0 on a part of the mesh."
            )

    def cells(self) -> Array:
        return self._stores if self._stores.any() else super().cells()

    def nonlinear(
        self, law: Law, factors: Sequence[Coefficient], index: Index, quadrature: Quadrature
    ) -> NonlinearTerm:
        (capacity,) = factors
        if capacity.time_dependent:
            return super().nonlinear(law, factors, index, quadrature)
        return StoredHeat(quadrature, law, antiderivative_of(capacity, quadrature))


def _cells_with_terms(capacity: Coefficient, count: int) -> Array:
    """Which cells have a capacity, as far as its subdomains tell."""
    stores = np.zeros(count, bool)
    for term in capacity.terms:
        field = term.field
        stores |= (
            np.isin(field.owners, list(field.parts)) if isinstance(field, BySubdomain) else True
        )
    return stores


class InitialCapacity(Field):
    """A capacity at t = 0, where u is the `state`."""

    name = "capacity"

    def __init__(self, capacity: Coefficient, state: Field) -> None:
        self._state = state
        self._parts = [(t.field, value_at_time(t.time, 0.0, self.name)) for t in capacity.terms]

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        state = self._state.at(points).real
        parts = (field.at(points, 0.0, state) * size for field, size in self._parts)
        values = sum(parts, np.zeros((1, 1))).real
        # A part without capacity keeps a trace of one, so that its nodes still get values.
        return np.maximum(values, 1e-30 * (np.abs(values).max() or 1.0))


class StoredHeat(PointTerm):
    """d/dt ∫ H(u) v, by differences of the stored heat H, so that a step may cross any peak.

    H is known as a `heat` of u alone, or else by its derivative, the `capacity`.
    """

    of_rate = True

    def __init__(
        self, quadrature: Quadrature, capacity: Law | None, heat: Potential | None
    ) -> None:
        super().__init__(quadrature)
        self._law = capacity
        self._heat = heat
        self._tests = quadrature.values.transpose @ sparse.diags(quadrature.weights.ravel())
        table = quadrature.values.array[:, 0]
        products = quadrature.weights[:, 0, :, :, None] * table[..., None] * table[:, :, None]
        self._products = products.reshape(*table.shape[:2], -1)  # (n, q, local²)

    @property
    def has_kinks(self) -> bool:  # type: ignore[override]
        # To a step in time, a narrow peak is as abrupt as a jump.
        has_peak = isinstance(self._heat, Antiderivative) and self._heat.has_peak
        return has_peak or bool(self._heat and self._heat.has_kinks)

    def _capacity(self, nodes: StageTimes, u: Array) -> Array:
        if self._law is not None:
            return self._law(nodes, u)
        assert self._heat is not None
        return self._heat.slope(u)

    def _stored(self, nodes: StageTimes, u: Array) -> Array:
        if self._heat is None:
            steps = np.diff(u, prepend=u[:, :1])
            rule = zip(GAUSS_POINTS, GAUSS_WEIGHTS, strict=True)
            means = sum(weight * self._capacity(nodes, u - x * steps) for x, weight in rule)
            return np.cumsum(means * steps, axis=1)
        if not isinstance(self._heat, Antiderivative):
            return self._heat(u)
        try:
            kept = self._heat.poles.kept_off(nodes.times, u)
            heat = self._heat(kept)
            return heat if kept is u else heat + self._heat.slope(kept) * (u - kept)
        finally:
            if self._heat.doubtful:
                # The law refuses a bad value with its time and place, which the table lacks.
                self._capacity(nodes, u)

    def forces(self, nodes: StageTimes, states: Array, rates: Array) -> Array:
        u = self._at_points(states)
        if nodes.differentiate:
            rate = nodes.differentiate(self._stored(nodes, u))
        else:
            rate = self._capacity(nodes, u) * self._at_points(rates)
        return self._tests @ rate

    def derivatives(self, nodes: StageTimes, states: Array, rates: Array) -> Sequence[Array | None]:
        capacity = self._capacity(nodes, self._at_points(states))
        cells = capacity.reshape(*self._products.shape[:2], -1).swapaxes(1, 2) @ self._products
        return None, cells.swapaxes(0, 1), None
