"""How rough a function is, measured by the mesh alone, whatever the equation."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.checks import EPS, Array
from ..._coefficients.interpolation import nodal_values
from ..._fem.assembly import Assembler, assembled_vector
from ..._fem.basis import ShapeFunctions, shape_batches
from ..._fem.constraints import Constraints
from ..._fem.space import Space

# Tuned: a space in more parts than this is discontinuous, and its gradient says too little.
MOST_BODIES = 64
_ONE = np.ones((1, 1, 1, 1))


@dataclass(frozen=True, eq=False)
class GradientForm:
    """Means over cells or facets, as matrices on all dofs, in which units of length cancel."""

    matrix: Any  # of |∇w|², times the squared diameter
    mass: Any  # of |w|²
    one: Array  # the dofs of the function 1
    dimension: int
    volume: float
    scale: float  # `matrix` is this times the plain integral

    @classmethod
    def over(cls, space: Space, batches: Iterable[ShapeFunctions]) -> "GradientForm":
        """On facets the gradient is the tangential one."""
        assembler, dimension = Assembler(space, 2), space.mesh.dim()
        for shapes in batches:
            points, along = shapes.points, _ONE
            mass = shapes.element_matrices(_ONE, 0, 0)
            if points.side is not None:
                dimension, normal = len(points.X) - 1, points.normal
                along = np.eye(len(normal))[:, :, None, None] - normal[:, None] * normal
            gradient = shapes.element_matrices(along, 1, 1)
            if points.side is not None:  # rounding is all that the cell's other functions leave
                own = np.einsum("nii->ni", mass)
                own = own > EPS * own.max(axis=1, keepdims=True)
                mass, gradient = (m * own[:, None] * own[:, :, None] for m in (mass, gradient))
            assembler.add_cells(shapes.dofs, [mass, gradient])
        mass, gradient = assembler.matrices()
        one = np.ones(space.size) if space.lagrange else nodal_values(1, space, "1")
        volume = one @ (mass @ one) / space.components
        places = space.doflocs[:, mass.diagonal() > 0] if space.lagrange else space.mesh.p
        scale = float((np.ptp(places, axis=1) ** 2).sum() / volume)
        return cls(scale * gradient, mass / volume, one, dimension, volume, scale)

    def bodies(self, constraints: Constraints) -> tuple[Array, Array] | None:
        """The function 1 on each connected part of the unknowns, and whether a fixed dof holds it.

        It is None if there are too many parts.
        """
        from scipy.sparse.csgraph import connected_components

        count, body = connected_components(constraints.restrict_matrix(self.mass != 0), False)
        if count > MOST_BODIES:
            return None
        ones = constraints.prolong((body == np.arange(count)[:, None]) * 1.0) * self.one
        fixed = np.zeros(len(self.one))
        fixed[constraints.fixed] = np.abs(self.one[constraints.fixed]) > 0.5
        return ones, np.abs(ones) @ (abs(self.mass) @ fixed) > 0

    def regular(self, levels: Array) -> Any:
        """The matrix, with the mass added on the bodies whose level is free."""
        floating = sparse.diags((abs(self.mass) @ np.abs(levels).sum(axis=0) != 0) * 1.0)
        return self.matrix + floating @ self.mass @ floating


def plain_matrices(V: Space, *, gradient: bool) -> tuple[Any, Any]:
    """∫ u · v, and ∫ ∇u : ∇v or None."""
    orders = [0, 1] if gradient else [0]
    assembler = Assembler(V, len(orders))
    for shapes in shape_batches(V, 0):
        assembler.add_cells(
            shapes.dofs, [shapes.element_matrices(_ONE, order, order) for order in orders]
        )
    matrices = assembler.matrices()
    return matrices[0], matrices[1] if gradient else None


def gradient_form(V: Space) -> GradientForm | None:
    """That of the whole body, or None if the functions of V have no gradient."""
    if any(field.grad is None for field in next(shape_batches(V, 0)).field(0)):
        return None
    return GradientForm.over(V, shape_batches(V, 0))


def gradient_noise(V: Space, count: int, random: np.random.Generator) -> Array:
    """Loads ∫ ξ : ∇v for white noise ξ, whose covariance is the matrix of ∫ ∇u : ∇v."""
    loads = np.zeros((count, V.size))
    for shapes in shape_batches(V, 0):
        shape, root = (V.mesh.dim(), *shapes.points.shape), np.sqrt(shapes.points.dx)
        for load in loads:
            vectors = sum(
                shapes.element_vectors(random.standard_normal(shape) / root, 1, component)
                for component in range(V.components)
            )
            load += assembled_vector(V.size, [(shapes.dofs, np.asarray(vectors))])
    return loads
