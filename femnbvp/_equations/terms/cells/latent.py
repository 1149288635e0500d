"""Latent heat, integrated exactly on simplices however narrow the melting range is.

At quadrature points a front would stall at each point and then leap to the next, and the steps in
time would have to follow every leap. Integrated exactly it moves smoothly. Cells of other shapes or
of a higher degree are split at their nodes, between which u counts as linear.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...._base.checks import Array
from ...._fem.basis import ShapeFunctions, mass_order
from ...._fem.space import Space
from ...._mesh.quadrature import Points, rule
from ...._semidiscrete import StageTimes


@dataclass(frozen=True)
class LatentHeat:
    """The latent heat that is held at u, counted from the middle of the melting range."""

    amount: float
    melting: float
    width: float
    has_kinks = True

    def __call__(self, u: Array) -> Array:
        melted = np.minimum(np.maximum((u - self.melting) / self.width, -0.5), 0.5)
        return self.amount * melted

    def slope(self, u: Array) -> Array:
        return (np.abs(u - self.melting) <= self.width / 2) * (self.amount / self.width)


class LatentStorage:
    """d/dt ∫ heat(u) v over some cells of a Lagrange space."""

    has_kinks = True
    of_rate = True

    def __init__(self, space: Space, cells: Array, heat: LatentHeat) -> None:
        self._heat = heat
        self.plateau: tuple[float, float] | None = heat.melting, heat.width / 2
        nodes = space.element.doflocs
        simplices, sizes = _triangulated(nodes)

        def weights(X: Array, reference_weights: Array) -> Array:
            return ShapeFunctions(space, Points(space.mesh, cells, X, reference_weights)).points.dx

        # The volumes of the simplices come from their centres, and are scaled to fill each cell.
        parts = weights(nodes[simplices].mean(axis=1).T, sizes)
        wholes = weights(*rule(space.mesh.refdom, mass_order(space))).sum(axis=1)
        volumes = (parts * (wholes / parts.sum(axis=1))[:, None]).ravel()
        corners = simplices.shape[1]
        corner_dofs = space.dofs.element_dofs.T[cells][:, simplices]
        self.dofs, numbers = np.unique(corner_dofs, return_inverse=True)
        self.cells = numbers.reshape(-1, corners)
        self._amounts = heat.amount * volumes
        places = self.cells.ravel(), np.arange(self.cells.size)
        self._tests = sparse.csr_matrix((self._amounts.repeat(corners), places))
        self._mass = (1 + np.eye(corners)) / (corners * (corners + 1))

    def _melting(self, states: Array) -> tuple[Array, Array, Array]:
        """The melted fraction at the corners, which is not bounded, of shape (times, n, corners).

        Also the mass matrices, for unit volume, of the parts that are melted and that are melting.
        """
        heat = self._heat
        fractions = ((states.T - heat.melting) / heat.width + 0.5)[:, self.cells]
        values = np.array([fractions, fractions - 1])
        count = (values > 0) @ np.ones(len(self._mass))
        above = (count > 0)[..., None, None] * self._mass
        cut = (count > 0) & (count < len(self._mass))
        if cut.any():
            above[cut] = _positive_part(values[cut], self._mass)
        return fractions, above[1], above[0] - above[1]

    def forces(self, nodes: StageTimes, states: Array, rates: Array) -> Array:
        fractions, melted, melting = self._melting(states)
        if nodes.differentiate:
            held = np.einsum("knij->nik", melted + melting * fractions[:, :, None])
            return nodes.differentiate(self._tests @ held.reshape(-1, len(fractions)))
        speeds = rates.T[:, self.cells] / self._heat.width
        taken = np.einsum("knij,knj->nik", melting, speeds)
        return self._tests @ taken.reshape(-1, len(fractions))

    def derivatives(self, nodes: StageTimes, states: Array, rates: Array) -> Sequence[Array | None]:
        capacities = self._amounts[:, None, None] / self._heat.width
        return None, capacities * self._melting(states)[2], None


def _positive_part(values: Array, mass: Array) -> Array:
    """The mass matrix of the part of each simplex where the linear function of `values` is above 0.

    A simplex is split where the edge from its highest corner to its lowest crosses zero, and so
    are its parts, until none has both signs.
    """
    count, size = values.shape
    corners = np.broadcast_to(np.eye(size), (count, size, size))
    volumes = np.ones(count)
    for _ in range(size - 1):
        rows = np.arange(len(values))
        high = values.argmax(axis=1)
        low = values.argmin(axis=1)
        top = values[rows, high]
        bottom = values[rows, low]
        mixed = (top > 0) & (bottom < 0)
        share = np.where(mixed, top, 1.0) / np.where(mixed, top - bottom, 1.0)
        start = corners[rows, high]
        crossing = start + share[:, None] * (corners[rows, low] - start)
        corners = np.concatenate([corners, corners])
        values = np.concatenate([values, values])
        corners[rows, low] = corners[rows + len(rows), high] = crossing
        values[rows, low] = values[rows + len(rows), high] = np.where(mixed, 0.0, bottom)
        volumes = np.concatenate([volumes * share, volumes * (1 - share)])
    weights = (volumes * (values.max(axis=1) > 0))[:, None, None]
    parts = weights * (corners.swapaxes(1, 2) @ mass @ corners)
    return parts.reshape(-1, count, size, size).sum(axis=0)


def _triangulated(nodes: Array) -> tuple[Array, Array]:
    """Simplices between the nodes of a reference cell, and their volumes."""
    from scipy.spatial import Delaunay

    dim = nodes.shape[1]
    if dim == 1:
        order = np.argsort(nodes[:, 0])
        simplices = np.column_stack([order[:-1], order[1:]])
    else:
        simplices = Delaunay(nodes).simplices
    edges = nodes[simplices[:, 1:]] - nodes[simplices[:, :1]]
    volumes = np.abs(np.linalg.det(edges)) / math.factorial(dim)
    solid = volumes > 1e-9 * volumes.max()  # nodes on one sphere also give flat ones
    return simplices[solid], volumes[solid]
