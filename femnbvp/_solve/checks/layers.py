"""Cells that are too long for a layer, and whether a function has one there."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._base.errors import format_point
from ..._fem.basis import ShapeFunctions
from ..._fem.space import Space
from ..._mesh.mapping import reference_table
from ..._mesh.quadrature import Points
from ..._mesh.reference import LAGRANGE

ADVICE = "Refine the mesh there, or let adapt(run, mesh) do so."
# A kink of this share of a function's range is a layer. A jump across one cell gives 0.5, and a
# sine with twelve P1 cells a wavelength 0.07. tests/solve/test_resolution.py holds the value.
KINK = 0.25
# A range below this share of the values may be the solver's error.
FLAT = 1e-6


@dataclass(frozen=True, eq=False)
class CoarseCells:
    """Cells, each with the direction across the layer and its own length along that."""

    space: Space
    cells: Array
    directions: Array  # (dim, n), of unit length
    lengths: Array

    def kinks(self, states: Array) -> Array:
        """For each cell, its largest kink in any of the `states`, as a share of their range.

        A kink is the departure of the slope at a vertex from the mean of all cells there, over the
        distance between two nodes (Zienkiewicz and Zhu, Int. J. Numer. Methods Eng. 24, 1987).
        """
        mesh = self.space.mesh
        largest = np.zeros(len(self.cells))
        span = max(np.ptp(states.real), np.ptp(states.imag))
        if span <= FLAT * np.abs(states).max():
            return largest
        # The slopes are needed in these cells, and in all that share a vertex with them.
        corners = mesh.t[:, self.cells].T
        is_corner = np.zeros(mesh.nvertices, bool)
        is_corner[corners] = True
        near_cells = np.flatnonzero(is_corner[mesh.t].any(axis=0))
        near_corners = mesh.t[:, near_cells].T
        own = np.searchsorted(near_cells, self.cells)
        cells_at_corners = np.bincount(near_corners.ravel())[corners]
        shapes = ShapeFunctions(self.space, Points.at(mesh, near_cells, mesh.refdom.p))
        for state in states:
            gradient = shapes.combined(state, 1)[0]
            kinks = np.zeros(corners.shape, state.dtype)
            for slopes, share in zip(gradient, self.directions, strict=True):
                sums = np.zeros(mesh.nvertices, state.dtype)
                np.add.at(sums, near_corners, slopes)
                mean_slopes = sums[corners] / cells_at_corners
                kinks += share[:, None] * (slopes[own] - mean_slopes)
            largest = np.maximum(largest, np.abs(kinks).max(axis=1))
        return largest * self.lengths / (self.space.degree * span)

    def where(self, index: int) -> str:
        """The centre of one of the cells, as a message names it."""
        centre = centres(self.space.mesh, self.cells[[index]]).x[:, 0, 0]
        return f"x = {format_point(centre, 5)}"


def centres(mesh: Any, cells: Array) -> Points:
    """One point in the middle of each of these cells."""
    return Points.at(mesh, cells, mesh.refdom.p.mean(axis=1, keepdims=True))


def lengths_along(points: Points, directions: Array) -> Array:
    """The length of each cell along a unit vector: 2 / Σ |d · ∇φᵢ| over its linear functions.

    From Tezduyar and Park, Comput. Methods Appl. Mech. Eng. 59 (1986). There is one point a cell.
    """
    reference = points.mesh.refdom
    linear_element = LAGRANGE[reference][0]()
    _, gradients = reference_table(linear_element, points.X, reference.nnodes)
    in_reference = (points.inverse[..., 0] * directions).sum(axis=1)
    return 2 / np.abs(gradients[..., 0].T @ in_reference).sum(axis=0)


def along(diffusion: Array, directions: Array) -> Array:
    """d · diffusion d, for a tensor or a number at one point of each cell."""
    tensor = diffusion[..., 0]
    if len(tensor) == 1:
        return np.abs(tensor[0, 0])
    return np.abs((directions[:, None] * tensor * directions).sum(axis=(0, 1)))
