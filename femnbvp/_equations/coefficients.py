"""The coefficients of a diffusion equation as fields of x, for checks and for symbolic powers."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._base.checks import Array
from .._coefficients.fields import Field
from .._mesh.quadrature import Points
from .terms.cells.integral import once_a_cell


@dataclass(frozen=True, eq=False)
class Coefficients:
    """capacity · (u_t + velocity · ∇u) = div(diffusion ∇u) + reaction · u, as scalar fields."""

    dim: int
    diffusion: list[Field]  # one if it is isotropic, or else the rows of the tensor in turn
    capacity: Field
    velocity: list[Field]  # none if nothing moves
    reaction: Field
    drift: list[Field]  # none if nothing drifts

    @property
    def fields(self) -> list[Field]:
        return [*self.diffusion, self.capacity, *self.velocity, self.reaction]

    def diffusion_at(self, points: Points) -> Array:
        """The tensor (dim, dim, n, q), or its one value (1, 1, n, q) if it is isotropic."""
        values = _stacked(self.diffusion, points)
        size = math.isqrt(len(values))
        return values.reshape(size, size, *values.shape[1:])

    def capacity_at(self, points: Points) -> Array:
        return _stacked([self.capacity], points)[0]

    def flow_at(self, points: Points) -> Array:
        """capacity · velocity + drift, of shape (dim, n, q)."""
        flow = np.zeros((self.dim, 1, 1))
        if self.velocity:
            flow = self.capacity_at(points) * _stacked(self.velocity, points)
        return flow + _stacked(self.drift, points) if self.drift else flow


def _stacked(fields: list[Field], points: Points) -> Array:
    return once_a_cell(np.array(np.broadcast_arrays(*(field.at(points) for field in fields))))
