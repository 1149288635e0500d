"""Cells that are too long for a layer, and whether a function has one there."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._fem.basis import ShapeFunctions
from ..._fem.space import Space
from ..._mesh.mapping import place, reference_table
from ..._mesh.quadrature import Points
from ..._mesh.reference import LAGRANGE

ADVICE = "Refine the mesh there, or let adapt(run, mesh) do so."
# Tuned, and held by tests/solve/test_resolution.py: a kink of this share of a function's range is a
# layer. A jump across one cell gives 0.5, and a sine with twelve P1 cells a wavelength 0.07.
KINK = 0.25
FLAT = 1e-6  # tuned: a range below this share of the values may be the solver's error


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
        mesh, largest = self.space.mesh, np.zeros(len(self.cells))
        span = max(np.ptp(states.real), np.ptp(states.imag))
        if span <= FLAT * np.abs(states).max():
            return largest
        corners, wanted = mesh.t[:, self.cells].T, np.zeros(mesh.nvertices, bool)
        wanted[corners] = True
        near = np.flatnonzero(wanted[mesh.t].any(axis=0))
        vertices, own = mesh.t[:, near].T, np.searchsorted(near, self.cells)
        counts = np.bincount(vertices.ravel())[corners]
        shapes = ShapeFunctions(self.space, Points.at(mesh, near, mesh.refdom.p))
        for state in states:
            kinks = np.zeros(corners.shape, state.dtype)
            for slopes, share in zip(shapes.combined(state, 1)[0], self.directions, strict=True):
                sums = np.zeros(mesh.nvertices, state.dtype)
                np.add.at(sums, vertices, slopes)
                kinks += share[:, None] * (slopes[own] - sums[corners] / counts)
            largest = np.maximum(largest, np.abs(kinks).max(axis=1))
        return np.asarray(largest * self.lengths / (self.space.degree * span))

    def where(self, index: int) -> str:
        return f"x = {place(centres(self.space.mesh, self.cells[[index]]).x[:, 0, 0])}"


def centres(mesh: Any, cells: Array) -> Points:
    return Points.at(mesh, cells, mesh.refdom.p.mean(axis=1, keepdims=True))


def lengths_along(points: Points, directions: Array) -> Array:
    """The length of each cell along a unit vector: 2 / Σ |d · ∇φᵢ| over its linear functions.

    From Tezduyar and Park, Comput. Methods Appl. Mech. Eng. 59 (1986). There is one point a cell.
    """
    reference = points.mesh.refdom
    _, gradients = reference_table(LAGRANGE[reference][0](), points.X, reference.nnodes)
    local = (points.inverse[..., 0] * directions).sum(axis=1)
    return np.asarray(2 / np.abs(gradients[..., 0].T @ local).sum(axis=0))


def along(diffusion: Array, directions: Array) -> Array:
    """d · diffusion d, for a tensor or a number at one point of each cell."""
    tensor = diffusion[..., 0]
    if len(tensor) == 1:
        return np.asarray(np.abs(tensor[0, 0]))
    return np.asarray(np.abs((directions[:, None] * tensor * directions).sum(axis=(0, 1))))
