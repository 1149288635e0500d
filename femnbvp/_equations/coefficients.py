"""The coefficients of a diffusion equation: their shapes, their values and their signs."""

import math
from typing import Any

import numpy as np

from .._base.checks import EPS, Array
from .._base.errors import InputError
from .._coefficients.components import components, is_nested
from .._coefficients.fields import Field
from .._coefficients.parse import steady_field
from .._mesh.quadrature import Points


class Coefficients:
    """capacity · (u_t + velocity · ∇u) = div(diffusion ∇u) + reaction · u, as scalar fields."""

    def __init__(self, mesh: Any, diffusion: Any, capacity: Any, velocity: Any, reaction: Any):
        def fields(value: Any, fill: Array, name: str) -> list[Field]:
            return [steady_field(v, mesh, n) for v, n in components(value, fill, mesh, name)]

        self.dim = dim = int(mesh.dim())
        # One field if it is isotropic, and otherwise the rows of the tensor, one after another.
        if is_nested(diffusion, mesh, "diffusion"):
            self.diffusion = fields(diffusion, np.eye(dim), "diffusion")
        else:
            self.diffusion = [steady_field(diffusion, mesh, "diffusion")]
        self.capacity = steady_field(capacity, mesh, "capacity")
        self.reaction = steady_field(reaction, mesh, "reaction")
        still = velocity is None or (isinstance(velocity, int | float) and velocity == 0)
        self.velocity = [] if still else fields(velocity, np.zeros(dim), "velocity")
        if all(field.constant == 0 for field in self.velocity):
            self.velocity = []

    @property
    def fields(self) -> list[Field]:
        return [*self.diffusion, self.capacity, *self.velocity, self.reaction]

    def diffusion_at(self, points: Points) -> Array:
        """The tensor (dim, dim, n, q), or its one value (1, 1, n, q) if it is isotropic."""
        values = _stacked(self.diffusion, points)
        size = math.isqrt(len(values))
        return values.reshape(size, size, *values.shape[1:])

    def capacity_at(self, points: Points) -> Array:
        return np.asarray(_stacked([self.capacity], points)[0])

    def reaction_at(self, points: Points) -> Array:
        return np.asarray(_stacked([self.reaction], points)[0])

    def velocity_at(self, points: Points) -> Array:
        return _stacked(self.velocity, points)

    def checked_damping(
        self, points: Points, diffusion: Array, capacity: Array, reaction: Array
    ) -> bool:
        """Whether these values damp every mode but the constants. Meaningless ones are refused."""
        if (bad := (capacity.real <= 0) | (capacity.imag != 0)).any():
            raise InputError(
                f"capacity must be real and positive; got {capacity[bad][0]:.6g} at "
                f"{points.describe(bad)}. Check its sign, and that it covers the whole mesh."
            )
        if len(self.diffusion) == 1:
            least, rounding = diffusion[0, 0].real, 0.0
        else:
            tensors = diffusion.transpose(2, 3, 0, 1)
            eigenvalues = np.linalg.eigvalsh(tensors + tensors.conj().swapaxes(2, 3)) / 2
            least, rounding = eigenvalues[..., 0], 16 * EPS * np.abs(tensors).max(axis=(2, 3))
        if (bad := least < -rounding).any():
            what = "" if len(self.diffusion) == 1 else "the eigenvalue "
            raise InputError(
                f"diffusion may not be negative; got {what}{least[bad][0]:.6g} at "
                f"{points.describe(bad)}. The equation is u_t = div(diffusion ∇u): check the sign."
            )
        symmetric = np.array_equal(diffusion, diffusion.swapaxes(0, 1))
        real = not (diffusion.imag.any() or reaction.imag.any())
        damping = (least > rounding).all() and (reaction.real <= 0).all()
        return bool(symmetric and real and damping)


def _stacked(fields: list[Field], points: Points) -> Array:
    """The fields' values, once a cell if they are constant there, which makes assembly cheap."""
    values = np.array(np.broadcast_arrays(*(field.at(points) for field in fields)))
    return values[..., :1] if (values == values[..., :1]).all() else values
