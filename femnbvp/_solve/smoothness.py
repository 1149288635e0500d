"""How rough a function is, measured by the mesh alone, whatever the equation."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._base.checks import Array
from .._coefficients.interpolation import nodal_values
from .._fem.assembly import Assembler
from .._fem.basis import shape_batches
from .._fem.space import Space

# A space in more separate parts than this is discontinuous, and its gradient says too little.
MOST_BODIES = 64
SCATTER_PLACES = 31


@dataclass(frozen=True, eq=False)
class GradientForm:
    """The mean of |∇w|² times the squared diameter of the mesh, as a matrix on all dofs."""

    matrix: Any
    mass: Any  # the mean of |w|²
    constants: Array  # (count, dofs): 1 on one body, in one component


def plain_matrices(V: Space, *, gradient: bool) -> tuple[Any, Any]:
    """∫ u · v, and ∫ ∇u : ∇v or None."""
    orders = [0, 1] if gradient else [0]
    assembler, one = Assembler(V, len(orders)), np.ones((1, 1, 1, 1))
    for shapes in shape_batches(V, 0):
        assembler.add_cells(
            shapes.dofs, [shapes.element_matrices(one, order, order) for order in orders]
        )
    matrices = assembler.matrices()
    return matrices[0], matrices[1] if gradient else None


def gradient_form(V: Space) -> GradientForm | None:
    """None if the functions of V have no gradient."""
    if any(field.grad is None for field in next(shape_batches(V, 0)).field(0)):
        return None
    mass, gradient = plain_matrices(V, gradient=True)
    count, body = connected_components(mass != 0, directed=False)
    if count > MOST_BODIES:
        return None
    ones = np.ones(V.size) if V.lagrange else nodal_values(1, V, "1")
    volume = ones @ (mass @ ones) / V.components
    diameter = np.linalg.norm(np.ptp(V.mesh.p, axis=1))
    constants = ones * (body == np.arange(count)[:, None])
    return GradientForm(diameter**2 / volume * gradient, mass / volume, constants)


def value_dofs(V: Space) -> list[Array]:
    """For each component, the dofs that are its values at points."""
    if V.lagrange and V.components == 1:
        return [np.arange(V.size)]
    everything = V.basis.get_dofs(elements=np.arange(V.mesh.nelements))
    names = sorted({name for name in V.element.dofnames if name.partition("^")[0] == "u"})
    placed = np.flatnonzero(np.isfinite(V.doflocs[0]))
    return [np.intersect1d(everything.all(name), placed) for name in names]


def neighbour_mean(mass: Any, dofs: Array) -> Any:
    """The matrix that replaces each of these values by a weighted mean of those around it."""
    weights = abs(sparse.csr_matrix(mass, copy=True))
    if len(dofs) < weights.shape[0]:
        weights = weights[dofs][:, dofs]
    return sparse.diags(1 / (weights @ np.ones(len(dofs)))) @ weights


def scatter(points: Array, values: Array, degrees: tuple[int, ...]) -> Array:
    """The typical standard deviation of values about local polynomials of each degree.

    For noise it is the same for all. It is zero if there are too few points to tell.
    """
    from scipy.spatial import cKDTree

    dim, count = points.shape
    powers = [np.array(list(combinations_with_replacement(range(dim + 1), d))) for d in degrees]
    neighbours = 2 * max(map(len, powers))
    if count < 2 * neighbours:
        return np.zeros(len(degrees))
    centres = points.T[np.linspace(0, count - 1, SCATTER_PLACES).astype(int)]
    tree = cKDTree(points.T, balanced_tree=False, compact_nodes=False)
    deviations = []
    for near in tree.query(centres, neighbours)[1]:
        x = points[:, near] - points[:, near].mean(axis=1, keepdims=True)
        x = np.vstack([x / (np.abs(x).max() or 1), np.ones(neighbours)])
        local = values[near] - values[near[0]]
        for factors in powers:
            monomials = x[factors].prod(axis=1).T
            fitted, _, rank, _ = np.linalg.lstsq(monomials, local, rcond=1e-10)
            deviations.append(
                np.linalg.norm(local - monomials @ fitted) / (neighbours - rank) ** 0.5
            )
    return np.asarray(np.median(np.reshape(deviations, (-1, len(degrees))), axis=0))
