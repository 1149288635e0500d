"""How rough a function is, measured by the mesh alone, whatever the equation."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.checks import EPS, Array
from ..._coefficients.interpolation import nodal_values
from ..._fem.assembly import Assembler, assemble_vector
from ..._fem.basis import ShapeFunctions, shape_batches
from ..._fem.constraints import Constraints
from ..._fem.facets import Surface, exterior_facets, on_axis
from ..._fem.space import Space


@dataclass(frozen=True, eq=False)
class GradientForm:
    """Means over cells or facets, as matrices on all dofs, in which units of length cancel."""

    matrix: Any  # of the mean of |∇w|², times the squared diameter
    mass: Any  # of the mean of |w|²
    one: Array  # the dofs of the function 1
    dimension: int  # of the cells or facets
    volume: float
    scale: float  # `matrix` is this times the matrix of ∫ |∇w|²

    @classmethod
    def over(cls, space: Space, batches: Iterable[ShapeFunctions]) -> GradientForm:
        """The form on the cells or facets of `batches`. On facets the gradient is tangential."""
        assembler = Assembler(space, 2)
        dimension = space.mesh.dim()
        for shapes in batches:
            if shapes.points.side is not None:
                dimension = space.mesh.dim() - 1
            assembler.add_cells(shapes.dofs, _element_matrices(shapes))
        mass, gradient = assembler.matrices()
        one = np.ones(space.size) if space.lagrange else nodal_values(1, space, "1")
        volume = one @ (mass @ one) / space.components
        places = space.doflocs[:, mass.diagonal() > 0] if space.lagrange else space.mesh.p
        scale = float((np.ptp(places, axis=1) ** 2).sum() / volume)
        return cls(scale * gradient, mass / volume, one, dimension, volume, scale)

    def bodies(self, constraints: Constraints) -> tuple[Array, Array] | None:
        """The function 1 on each connected part of the unknowns, and whether a fixed dof holds it.

        With more than 64 parts the result is None: the space is taken for a discontinuous one,
        whose gradient says too little.
        """
        from scipy.sparse.csgraph import connected_components

        graph = constraints.restrict_matrix(self.mass != 0)
        count, body = connected_components(graph, directed=False)
        if count > 64:
            return None
        membership = (body == np.arange(count)[:, None]).astype(float)
        ones = constraints.prolong(membership) * self.one
        # Only a fixed value holds the level of a body. A fixed derivative does not.
        fixed = np.zeros(len(self.one))
        fixed[constraints.fixed] = np.abs(self.one[constraints.fixed]) > 0.5
        held = np.abs(ones) @ (abs(self.mass) @ fixed) > 0
        return ones, held

    def definite_matrix(self, levels: Array) -> Any:
        """`matrix`, made definite by adding the mass on the bodies whose `levels` are free."""
        floating = abs(self.mass) @ np.abs(levels).sum(axis=0) != 0
        mask = sparse.diags(floating.astype(float))
        return self.matrix + mask @ self.mass @ mask


def _element_matrices(shapes: ShapeFunctions) -> list[Array]:
    """The matrices of ∫ u v and of ∫ ∇u · ∇v on each cell, or along each facet."""
    one = np.ones((1, 1, 1, 1))
    mass = shapes.element_matrices(one, 0, 0)
    if shapes.points.side is None:
        return [mass, shapes.element_matrices(one, 1, 1)]
    normal = shapes.points.normal
    tangential = np.eye(len(normal))[:, :, None, None] - normal[:, None] * normal
    gradient = shapes.element_matrices(tangential, 1, 1)
    # The functions of a cell that vanish on the facet leave only rounding, which is removed.
    diagonal = np.einsum("nii->ni", mass)
    on_facet = diagonal > EPS * diagonal.max(axis=1, keepdims=True)
    mask = on_facet[:, None] & on_facet[:, :, None]
    return [mass * mask, gradient * mask]


def gradient_form(space: Space) -> GradientForm | None:
    """The form of the whole body, or None if the functions of the space have no gradient."""
    if any(field.grad is None for field in next(shape_batches(space, 0)).field(0)):
        return None
    return GradientForm.over(space, shape_batches(space, 0))


def rim_dofs(space: Space, form: GradientForm, constraints: Constraints) -> Array:
    """The dofs where the cells of a form end or are cut. A form on a surface has no rim."""
    if form.dimension < space.mesh.dim():
        return np.zeros(0, int)
    cell_dofs = space.dofs.element_dofs
    covered_cells = (form.mass.diagonal() > 0)[cell_dofs].all(axis=0)
    outside = np.append(cell_dofs[:, ~covered_cells], space.cut_dofs)
    facets = np.setdiff1d(exterior_facets(space), constraints.periodic_facets)
    facets = facets[~on_axis(space, facets)]
    if not len(facets):
        return outside
    trace = Surface(space, facets).trace().tocsr()
    return np.append(outside, trace.indices[np.abs(trace.data) > np.sqrt(EPS)])


def gradient_noise(space: Space, count: int, random: np.random.Generator) -> Array:
    """Loads ∫ ξ : ∇v for white noise ξ. Their covariance is the matrix of ∫ ∇u : ∇v."""
    loads = np.zeros((count, space.size))
    for shapes in shape_batches(space, 0):
        shape = (space.mesh.dim(), *shapes.points.shape)
        root_weights = np.sqrt(shapes.points.dx)
        for load in loads:
            vectors = sum(
                shapes.element_vectors(random.standard_normal(shape) / root_weights, 1, component)
                for component in range(space.components)
            )
            load += assemble_vector(space.size, [(shapes.dofs, np.asarray(vectors))])
    return loads
