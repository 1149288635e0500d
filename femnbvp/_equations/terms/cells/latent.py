"""Latent heat, integrated exactly on simplices however narrow the melting range is.

At quadrature points a front would stall at each point and then leap to the next, and the steps in
time would have to follow every leap. Integrated exactly it moves smoothly. Cells of other shapes or
of a higher degree are split at their nodes, between which u counts as linear.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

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
        self._mass = _unit_mass(corners)
        owners = np.arange(len(self.cells)).repeat(corners)
        self._incidence = sparse.csr_matrix((np.ones(len(owners)), (owners, self.cells.ravel())))
        entries = np.multiply.outer(self._amounts, self._mass).ravel()
        places = self.cells.repeat(corners), np.tile(self.cells, corners).ravel()
        self._interpolated = sparse.csr_matrix((entries, places))

    def _levels(self, states: Array) -> Array:
        """How far u is above the start of melting and above its end, in widths, side by side.

        The melted fraction is the positive part of the first less that of the second.
        """
        fractions = (states - (self._heat.melting - self._heat.width / 2)) / self._heat.width
        return np.concatenate([fractions, fractions - 1], axis=1)

    def _signs(self, levels: Array) -> tuple[Array, Array, Array]:
        """Each simplex's count of positive corners, and the simplices and columns that 0 cuts."""
        counts = (self._incidence @ np.heaviside(levels, 0.0)).astype(np.int8)
        cut = np.flatnonzero((counts > 0) & (counts < len(self._mass)))
        return counts, *np.divmod(cut, levels.shape[1])

    def _held(self, states: Array) -> Array:
        """∫ heat(u) v. The heat's interpolant gives that, except in the simplices that are cut."""
        levels = self._levels(states)
        _, cut, columns = self._signs(levels)
        count = states.shape[1]
        held = self._interpolated @ np.minimum(np.maximum(levels[:, :count], 0.0), 1.0)
        if len(cut):
            places = self.cells[cut].T * (2 * count) + columns
            values = levels.take(places)
            missed = _positive_moments(values) - self._mass @ np.maximum(values, 0.0)
            sums = np.bincount(places.ravel(), (missed * self._amounts[cut]).ravel(), levels.size)
            sums = sums.reshape(levels.shape)
            held += sums[:, :count] - sums[:, count:]
        return held

    def _capacities(self, states: Array) -> Array:
        """The matrices (times, n, corners, corners) of ∫ heat'(u) w v."""
        levels = self._levels(states)
        counts, cut, columns = self._signs(levels)
        count = states.shape[1]
        whole = (counts == len(self._mass)).T.astype(float)
        sizes = self._amounts / self._heat.width
        capacities = np.multiply.outer((whole[:count] - whole[count:]) * sizes, self._mass)
        if len(cut):
            values = levels[self.cells[cut].T, columns]
            parts = _positive_mass(values) * np.where(columns < count, sizes[cut], -sizes[cut])
            np.add.at(capacities, (columns % count, cut), parts.T)
        return capacities

    def forces(self, nodes: StageTimes, states: Array, rates: Array) -> Array:
        if nodes.differentiate:
            return nodes.differentiate(self._held(states))
        taken = np.einsum("knij,njk->nik", self._capacities(states), rates[self.cells])
        forces = np.zeros(states.shape)
        np.add.at(forces, self.cells, taken)
        return forces

    def derivatives(self, nodes: StageTimes, states: Array, rates: Array) -> Sequence[Array | None]:
        return None, self._capacities(states), None


@cache
def _unit_mass(corners: int) -> Array:
    """The mass matrix of a simplex of volume 1."""
    return (1 + np.eye(corners)) / (corners * (corners + 1))


def _tip(values: Array) -> tuple[Array, Array, Array]:
    """The small simplex that 0 cuts off at the one corner whose sign differs from the others'.

    `values` is (corners, n). Returns whether that apex is the negative part, a mask of the apex,
    and the share of each edge from it that lies in the tip, which is 1 at the apex itself.
    """
    positive = values > 0
    negative_tip = positive.sum(axis=0) > 1
    apex = positive != negative_tip
    height = (values * apex).sum(axis=0)
    shares = np.divide(height, height - values, out=np.ones(values.shape), where=~apex)
    return negative_tip, apex, shares


def _positive_moments(values: Array) -> Array:
    """∫ max(f, 0) v on simplices of volume 1, where the linear f of `values` changes its sign."""
    corners = len(values)
    if corners > 3:
        return np.einsum("ijn,jn->in", _positive_mass(values), values)
    negative_tip, apex, shares = _tip(values)
    height = np.abs(values * apex).sum(axis=0)
    weights = shares + apex * (corners + 1 - shares.sum(axis=0))
    tip = weights * (shares.prod(axis=0) * height / (corners * (corners + 1)))
    return tip + negative_tip * (_unit_mass(corners) @ values)


def _positive_mass(values: Array) -> Array:
    """The mass matrices (corners, corners, n) of the parts of such simplices where f is above 0."""
    corners = len(values)
    negative_tip, apex, shares = _tip(values)
    # Entry (k, i) is the value of the basis function i at the corner k of the tip.
    tip = np.eye(corners)[..., None] * shares + (1 - shares)[:, None] * apex
    sums = tip.sum(axis=0)
    products = np.einsum("kin,kjn->ijn", tip, tip) + sums * sums[:, None]
    masses = products * (shares.prod(axis=0) / (corners * (corners + 1)))
    masses = np.where(negative_tip, _unit_mass(corners)[..., None] - masses, masses)
    if corners > 3:
        wedges = apex.sum(axis=0) > 1
        if wedges.any():
            masses[..., wedges] = _wedge_mass(values[:, wedges])
    return masses


def _wedge_mass(values: Array) -> Array:
    """`_positive_mass` for tetrahedra with two corners on each side, which 0 cuts into wedges."""
    count = values.shape[1]
    order = np.argsort(-values, axis=0)
    points = np.eye(4)[order]  # (corner, n, basis function), with the positive corners first
    heights = np.take_along_axis(values, order, axis=0)[..., None]
    shares = heights[:2, None] / (heights[:2, None] - heights[2:])
    crossings = points[:2, None] + shares * (points[2:] - points[:2, None])
    # The wedge is a prism between two triangles, each of a positive corner and its crossings.
    prism = np.concatenate([points[:2, None], crossings], axis=1).reshape(6, count, 4)
    parts = np.stack([prism[first : first + 4] for first in range(3)]).swapaxes(1, 2)
    volumes = np.abs(np.linalg.det(parts))[..., None, None]
    return (volumes * (parts.swapaxes(2, 3) @ _unit_mass(4) @ parts)).sum(axis=0).T


def _triangulated(nodes: Array) -> tuple[Array, Array]:
    """Simplices between the nodes of a reference cell, and their volumes."""
    dim = nodes.shape[1]
    if dim == 1:
        order = np.argsort(nodes[:, 0])
        simplices = np.column_stack([order[:-1], order[1:]])
    elif len(nodes) == dim + 1:
        simplices = np.arange(dim + 1)[None]
    else:
        from scipy.spatial import Delaunay

        simplices = Delaunay(nodes).simplices
    edges = nodes[simplices[:, 1:]] - nodes[simplices[:, :1]]
    volumes = np.abs(np.linalg.det(edges)) / math.factorial(dim)
    solid = volumes > 1e-9 * volumes.max()  # nodes on one sphere also give flat ones
    return simplices[solid], volumes[solid]
