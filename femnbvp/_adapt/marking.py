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

# An estimate sees only so far ahead. These are the most halvings of a cell's size in one step, by
# dimension, as tuned on benchmarks/surveys/adaptivity.py.
_WHOLE_CELL = {1: 3, 2: 3, 3: 2}
_TOWARD_VERTEX = {1: 8, 2: 8, 3: 4}
_TOWARD_EDGE = 4
_TOWARD_BOUNDARY = {1: 12, 2: 3, 3: 1}  # where the depth of a layer is known before any estimate
# Grading toward a singular vertex leaves this share of the square of its cell's error.
_AWAY_FROM_VERTEX = 0.01


def refinement(
    mesh: Any, estimate: MeshError, target: float, most_cells: float, images: Sequence[Array]
) -> ChildCells:
    """The fewest cells that promise the error `target`, but at most `most_cells`."""
    model = _ErrorModel(mesh, estimate)
    budget = most_cells
    while True:
        level = model.level(target, budget)
        children = bisected(mesh, model.sizes(level), images)
        added = len(children.parents) - mesh.nelements
        if len(children.parents) <= most_cells or not added:
            return children
        # Conformity has taken cells that were not foreseen, so plan for fewer.
        foreseen = model.cells(level) - mesh.nelements
        fitting_share = 0.9 * (most_cells - mesh.nelements) / added
        budget = mesh.nelements + foreseen * max(fitting_share, 0.3)


def toward_swings(mesh: Any, swings: Sequence[ThermalWave], images: Sequence[Array]) -> ChildCells:
    """Cells graded toward boundaries, to the depth that their swing is known to reach."""
    sizes = np.ones(mesh.t.shape)
    for swing in swings:
        cells = swing.cells
        on_boundary = np.isin(
            mesh.t[:, cells], side_vertices(swing.space.mesh, swing.boundary.facets)
        )
        wanted = np.maximum(swing.advised / swing.lengths, 0.5 ** _TOWARD_BOUNDARY[mesh.dim()])
        sizes[:, cells] = np.minimum(sizes[:, cells], np.where(on_boundary, wanted, 1))
    return bisected(mesh, sizes, images)


class _ErrorModel:
    """What becomes of the mesh and its error, if no cell's square of the error may exceed a level.

    The square has two parts. One is spread over the cell, and falls as the whole cell is bisected.
    The other lies at a singular vertex, and falls as the cell is graded toward that vertex.
    """

    def __init__(self, mesh: Any, estimate: MeshError) -> None:
        dim = int(mesh.dim())
        self._dim = dim
        self._error = estimate.error
        singular_corners = np.isfinite(estimate.exponents)
        self._singular = np.flatnonzero(singular_corners.any(axis=0))  # the cells that have one
        self._corners = singular_corners[:, self._singular]

        # A cell that is too small to be bisected again is left out.
        self._spread = np.where(near_rounding(mesh)[:, None], 0.0, estimate.squares)
        self._at_vertex = (1 - _AWAY_FROM_VERTEX) * self._spread[self._singular]
        self._spread[self._singular] *= _AWAY_FROM_VERTEX
        self._largest_spread = self._spread.max(axis=1)
        self._largest_at_vertex = self._at_vertex.max(axis=1)

        # A gain is the power of 2 by which one bisection divides the square. A low order more
        # often means a layer that is not yet resolved than a jump, so a step counts on order 1.
        self._spread_gain = 2 * np.maximum(estimate.orders, 1.0) / dim
        # Near u ~ r^λ, the pollution goes as h^2λ and the local error as h^(λ + dim/2).
        exponents = estimate.exponents.min(axis=0)[self._singular]
        self._vertex_gain = np.minimum(4 * exponents / dim, 2 * exponents / dim + 1)

        halvings: Any = _TOWARD_VERTEX[dim]
        if dim == 2:
            # A vertex that stays singular as the mesh is graded toward it can be trusted further.
            so_far = np.log2(estimate.sizes.max() / estimate.sizes[self._singular])
            halvings = np.maximum(halvings, so_far)
        on_edge = self._corners.sum(axis=0) > 1
        self._deepest = np.ceil(dim * np.where(on_edge, _TOWARD_EDGE, halvings))

    def _bisections(self, level: float) -> tuple[Array, Array]:
        """How often to bisect each whole cell, and each singular cell at its vertex."""
        spread_excess = np.log2(np.maximum(self._largest_spread / level, 1))
        vertex_excess = np.log2(np.maximum(self._largest_at_vertex / level, 1))
        # Two children share what is left of a spread square, which gains one more power of 2.
        whole = np.ceil(spread_excess / (self._spread_gain + 1))
        whole = np.minimum(whole, _WHOLE_CELL[self._dim] * self._dim)
        graded = np.minimum(np.ceil(vertex_excess / self._vertex_gain), self._deepest)
        return whole, np.maximum(graded, whole[self._singular])

    def sizes(self, level: float) -> Array:
        """The wanted size at each corner of each cell, relative to that cell."""
        whole, graded = self._bisections(level)
        depths = np.tile(whole, (self._dim + 1, 1))
        depths[:, self._singular] = np.where(self._corners, graded, whole[self._singular])
        # The size lies halfway between two depths, so that rounding cannot add a bisection.
        return 0.5 ** ((depths - 0.5) / self._dim)

    def cells(self, level: float) -> float:
        """About how many cells the refined mesh has."""
        whole, graded = self._bisections(level)
        before_grading = whole[self._singular]
        extra = graded - before_grading
        # Toward a vertex each bisection adds a few cells, and toward an edge ever more.
        edge_share = (self._corners.sum(axis=0) - 1) / self._dim
        along_edges = 2 ** (before_grading + edge_share * extra) - 2**before_grading
        return float((2**whole).sum() + (self._dim * (extra + along_edges)).sum())

    def square(self, level: float) -> float:
        """The square of the error on the refined mesh, at the worst time."""
        whole, graded = self._bisections(level)
        spread = 0.5 ** (self._spread_gain * whole) @ self._spread
        at_vertices = 0.5 ** (self._vertex_gain * graded) @ self._at_vertex
        return float((spread + at_vertices).max())

    def level(self, target: float, budget: float) -> float:
        """The highest level that promises `target`, unless that takes more cells than `budget`."""
        high = max(self._largest_spread.max(), self._largest_at_vertex.max(initial=0.0), 1e-200)
        low = 1e-30 * high
        # The limits on halvings hold some cells back, which leaves this square at any level.
        least = self.square(low)
        # The other cells must not be driven to their limits to make up for it. They keep a part
        # of the error, and more so on a mesh that resolves so little that estimates are poor.
        distrust = min(10 * self._error, 1)
        spare = max(target**2 - least, target**2 / 2, distrust * least)
        enough = least + min(spare, (self.square(high) - least) * 0.9)
        # Sixteen bisections of the logarithm find the level to 0.1%.
        for _ in range(16):
            level = np.sqrt(low) * np.sqrt(high)
            if self.square(level) <= enough or self.cells(level) > budget:
                low = level
            else:
                high = level
        return float(low if self.cells(low) <= budget else high)
