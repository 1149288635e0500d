"""The sizes of cell that spread an error evenly, and the mesh that has them.

Each cell is bisected as often as its order of convergence calls for, so that few meshes are needed
(Zienkiewicz and Zhu, Int. J. Numer. Methods Eng. 24, 1987).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.checks import Array
from .._mesh.bisection import bisected
from .._mesh.sides import side_vertices
from .._mesh.subdivision import ChildCells, near_rounding
from .._solve.checks.swing import ThermalWave
from .estimate import MeshError

# By dimension, the most halvings in one step: of a whole cell, toward a singular vertex, and
# toward an edge. An estimate does not see further ahead.
# These and the constants below are tuned (benchmarks/adaptivity.py).
_HALVINGS = {1: 3, 2: 3, 3: 2}
_GRADING = {1: 8, 2: 8, 3: 4}
_TO_EDGE = 4
_TO_BOUNDARY = {1: 12, 2: 3, 3: 1}  # where the depth of a layer is known before any estimate
_AWAY_FROM_VERTEX = 0.01  # the share of a singular cell's square that grading does not remove
# A low order more often means a layer that is not yet resolved than a jump, so a step counts on
# this one.
_LEAST_ORDER = 1.0
# Beside the cells that are held back, the others keep this many times the error, as a share of the
# square of those. On a mesh that resolves nothing, their own estimates mean little.
_DISTRUST = 10
_SEARCH_STEPS = 16  # derived: finds the level to 0.1% within a range of 10³⁰


def refinement(
    mesh: Any, estimate: MeshError, target: float, most_cells: float, images: Sequence[Array]
) -> ChildCells:
    """The fewest cells that promise the error `target`, but at most `most_cells`."""
    model, budget = _ErrorModel(mesh, estimate), most_cells
    while True:
        level = model.level(target, budget)
        children = bisected(mesh, model.sizes(level), images)
        added = len(children.parents) - mesh.nelements
        if len(children.parents) <= most_cells or not added:
            return children
        # Conformity takes cells that were not foreseen.
        foreseen = model.cells(level) - mesh.nelements
        budget = mesh.nelements + foreseen * max(0.9 * (most_cells - mesh.nelements) / added, 0.3)


def toward_swings(mesh: Any, swings: Sequence[ThermalWave], images: Sequence[Array]) -> ChildCells:
    """Cells graded toward boundaries, to the depth that their swing is known to reach."""
    sizes = np.ones(mesh.t.shape)
    for swing in swings:
        cells = swing.cells
        outer = np.isin(mesh.t[:, cells], side_vertices(swing.space.mesh, swing.boundary.facets))
        wanted = np.maximum(swing.advised / swing.lengths, 0.5 ** _TO_BOUNDARY[mesh.dim()])
        sizes[:, cells] = np.minimum(sizes[:, cells], np.where(outer, wanted, 1))
    return bisected(mesh, sizes, images)


class _ErrorModel:
    """What becomes of the mesh and its error, if no child's square may exceed a level."""

    def __init__(self, mesh: Any, estimate: MeshError) -> None:
        self._dim = dim = int(mesh.dim())
        squares = np.where(near_rounding(mesh)[:, None], 0.0, estimate.squares)
        self._error = estimate.error
        singular = np.isfinite(estimate.exponents)
        self._singular = np.flatnonzero(singular.any(axis=0))
        self._corners = singular[:, self._singular]
        self._at_vertex = (1 - _AWAY_FROM_VERTEX) * squares[self._singular]
        squares[self._singular] *= _AWAY_FROM_VERTEX
        self._spread = squares
        self._largest = squares.max(axis=1), self._at_vertex.max(axis=1)
        # The powers of 2 by which a bisection divides the square. Near u ~ r^λ, the pollution goes
        # as h^2λ and the local error as h^(λ + dim/2).
        exponents = estimate.exponents.min(axis=0)[self._singular]
        self._gains = (
            2 * np.maximum(estimate.orders, _LEAST_ORDER) / dim,
            np.minimum(4 * exponents / dim, 2 * exponents / dim + 1),
        )
        # A vertex that stays singular as the mesh is graded toward it can be trusted further.
        graded = np.log2(estimate.sizes.max() / estimate.sizes[self._singular])
        halvings = np.maximum(_GRADING[dim], graded * (dim == 2))
        self._deepest = np.ceil(dim * np.where(self._corners.sum(axis=0) > 1, _TO_EDGE, halvings))

    def _bisections(self, level: float) -> tuple[Array, Array]:
        """Of each cell, and of each singular one at its vertex."""
        excess, at_vertex = (np.log2(np.maximum(square / level, 1)) for square in self._largest)
        whole = np.minimum(np.ceil(excess / (self._gains[0] + 1)), _HALVINGS[self._dim] * self._dim)
        graded = np.minimum(np.ceil(at_vertex / self._gains[1]), self._deepest)
        return whole, np.maximum(graded, whole[self._singular])

    def sizes(self, level: float) -> Array:
        """At each corner of each cell, relative to that cell."""
        whole, graded = self._bisections(level)
        depths = np.tile(whole, (self._dim + 1, 1))
        depths[:, self._singular] = np.where(self._corners, graded, whole[self._singular])
        return np.asarray(0.5 ** ((depths - 0.5) / self._dim))

    def cells(self, level: float) -> float:
        whole, graded = self._bisections(level)
        # Toward a vertex each bisection adds a few cells, and toward an edge ever more.
        extra, span = graded - whole[self._singular], (self._corners.sum(axis=0) - 1) / self._dim
        along = 2 ** (whole[self._singular] + span * extra) - 2 ** whole[self._singular]
        return float((2**whole).sum() + (self._dim * (extra + along)).sum())

    def square(self, level: float) -> float:
        whole, graded = self._bisections(level)
        spread = 0.5 ** (self._gains[0] * whole) @ self._spread
        return float((spread + 0.5 ** (self._gains[1] * graded) @ self._at_vertex).max())

    def level(self, target: float, budget: float) -> float:
        """The highest that promises `target`, unless that takes more cells than `budget`."""
        high = max(*(square.max(initial=0.0) for square in self._largest), 1e-200)
        low = 1e-30 * high
        # Cells that are held back by the limits on halvings must not drive the others to them.
        least = self.square(low)
        spare = max(target**2 - least, target**2 / 2, min(_DISTRUST * self._error, 1) * least)
        enough = least + min(spare, (self.square(high) - least) * 0.9)
        for _ in range(_SEARCH_STEPS):
            level = np.sqrt(low) * np.sqrt(high)
            fine_enough = self.square(level) <= enough or self.cells(level) > budget
            low, high = (level, high) if fine_enough else (low, level)
        return float(low if self.cells(low) <= budget else high)
