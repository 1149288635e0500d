"""Nested dissection of a mesh (George, SIAM J. Numer. Anal. 10, 1973).

The vertices are halved again and again, and each cell goes with its first vertex. An unknown
belongs to the smallest part that holds all its cells, so separators are one facet thick at any
degree.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._base.checks import Array
from .matrices import with_values

# Tuned on the meshes of benchmarks/orderings.py: the vertices from which distances are measured,
# and how many cells of a part choose the direction of its cut.
LANDMARKS = 4
SAMPLES = 12
# Derived: a path through the tree fits in the 53 bits that a float holds exactly.
MAX_DEPTH = 50


@dataclass(frozen=True, eq=False)
class MeshTopology:
    """The mesh behind a pair of matrices."""

    points: Array  # (dim, vertices)
    vertices: Array  # (corners, cells)
    dofs: Array  # (local, cells)
    numbers: Array | None = None  # the unknown of each dof or −1, unless they are the same

    @classmethod
    def of_graph(cls, pattern: Any) -> "MeshTopology":
        """For want of a mesh: the edges of the matrix's graph, with no coordinates."""
        upper = sparse.triu(pattern, format="coo")
        edges = np.array([upper.row, upper.col])
        return cls(np.zeros((0, pattern.shape[0])), edges, edges)


def dissect(cells: MeshTopology, pattern: Any, leaf_size: float) -> Array:
    """The part of each unknown, in a binary tree whose root is 1 and in which n has 2n and 2n + 1.

    If the CSR `pattern` couples two unknowns, the part of one contains that of the other.
    Parts are halved down to about `leaf_size` unknowns.
    """
    size = pattern.shape[0]
    count = cells.vertices.max() + 1  # a curved mesh has more points
    coordinates = _coordinates(cells.points[:, :count], _vertex_graph(cells.vertices, count))
    leaves, of_vertices = _bisect(cells.vertices, coordinates, max(leaf_size * count / size, 2))
    # The first and the last leaf of an unknown's cells tell where it belongs.
    of_cells = of_vertices[cells.vertices].min(axis=0)
    first, last = np.full(size + 1, len(leaves) - 1), np.zeros(size + 1, int)
    for dofs in cells.dofs:
        unknowns = dofs if cells.numbers is None else cells.numbers[dofs]
        np.minimum.at(first, unknowns, of_cells)
        np.maximum.at(last, unknowns, of_cells)
    return _separating(_common_ancestor(leaves[first[:-1]], leaves[last[:-1]]), pattern)


def depth_of(parts: Array) -> Array:
    """How far below the root each part is, or −1 for 0."""
    return np.frexp(parts)[1].astype(np.int64) - 1


def postorder(parts: Array) -> Array:
    """The unknowns with every separator after the two halves that it separates."""
    depths = depth_of(parts)
    return np.lexsort((-depths, (parts + 1) << (depths.max() - depths)))


def _vertex_graph(vertices: Array, count: int) -> Any:
    corners, cells = vertices.shape
    entries = np.ones(vertices.size, bool), vertices.T.ravel(), corners * np.arange(cells + 1)
    incidence = sparse.csr_matrix(entries, (cells, count))
    graph = incidence.T.tocsr() @ incidence
    return with_values(graph, np.ones(graph.nnz))


def _coordinates(points: Array, graph: Any) -> Array:
    """Functions of the vertices along whose level sets to cut, one a row.

    Planes cut evenly shaped cells best. Differences of the distances along edges to far-apart
    vertices follow stretched cells and winding bodies.
    """
    diagonals = [a + sign * b for a, b in combinations(points, 2) for sign in (1, -1)]
    graph = _connected(graph)
    distances, nearest = list[Array](), _distances(graph, 0)
    for _ in range(LANDMARKS):
        distances.append(_distances(graph, int(nearest.argmax())))
        nearest = np.min(distances, axis=0)
    return np.array([*points, *diagonals, *(a - b for a, b in combinations(distances, 2))])


def _connected(graph: Any) -> Any:
    """The graph with its separate bodies joined in a chain."""
    count, bodies = connected_components(graph, connection="strong")
    if count == 1:
        return graph
    one_of_each = np.unique(bodies, return_index=True)[1]
    links = sparse.csr_matrix(
        (np.ones(count - 1), (one_of_each[1:], one_of_each[:-1])), graph.shape
    )
    return graph + links + links.T


def _distances(graph: Any, start: int) -> Array:
    """The number of edges from `start` to each vertex of a connected graph."""
    order, predecessors = breadth_first_order(graph, start)
    # So many vertices have been found when the first n + 1 have been visited.
    found = 1 + np.bincount(predecessors[order[1:]], minlength=len(order))[order].cumsum()
    ends = [0, 1]
    while ends[-1] < len(order):
        ends.append(found[ends[-1] - 1])
    distances = np.empty(len(order))
    distances[order] = np.repeat(np.arange(len(ends) - 1), np.diff(ends))
    return distances


def _bisect(vertices: Array, coordinates: Array, leaf_size: float) -> tuple[Array, Array]:
    """The leaves from left to right, and the place of each vertex's leaf among them.

    A part is cut at the mean of the coordinate that spans the most cells in it.
    """
    count = coordinates.shape[1]
    draws = max(int(SAMPLES * count / leaf_size), 200 * SAMPLES)
    sample = vertices[:, np.random.default_rng(0).integers(vertices.shape[1], size=draws)]
    at_corners = coordinates.take(sample, axis=1)
    sampled, steps = at_corners[:, 0], at_corners.max(axis=1) - at_corners.min(axis=1)
    names, part, everyone = np.ones(1, np.int64), np.zeros(count, np.intp), np.arange(count)
    for _ in range(MAX_DEPTH):
        sizes = np.bincount(part)
        if sizes.max() <= leaf_size:
            break
        some = slice(SAMPLES * (200 + len(names)))
        best = _spans(part[sample[0, some]], len(names), sampled[:, some], steps[:, some]).argmax(0)
        values = coordinates.take((count * best)[part] + everyone)
        means = np.where(sizes > leaf_size, np.bincount(part, values) / sizes, np.inf)
        halves = 2 * part + (values > means[part])
        filled = np.bincount(halves, minlength=2 * len(names)).reshape(-1, 2) > 0
        split = filled.all(axis=1, keepdims=True)
        if not split.any():
            break
        names = np.where(split, 2 * names[:, None] + [0, 1], names[:, None])[filled]
        part = (filled.cumsum() - 1)[halves]
    return names, part


def _spans(part: Array, parts: int, coordinates: Array, steps: Array) -> Array:
    """How many cells each coordinate spans in each part, up to a factor."""
    sizes, spans = np.maximum(np.bincount(part, minlength=parts), 1), []
    for values, step in zip(coordinates, steps, strict=True):
        deviations = np.abs(values - (np.bincount(part, values, parts) / sizes)[part])
        total = np.bincount(part, step, parts)
        spans.append(np.bincount(part, deviations, parts) / np.where(total, total, np.inf))
    return np.array(spans)


def _common_ancestor(one: Array, other: Array) -> Array:
    gap = depth_of(one) - depth_of(other)
    one, other = one >> np.maximum(gap, 0), other >> np.maximum(-gap, 0)
    return np.asarray(one >> (depth_of(one ^ other) + 1))


def _separating(parts: Array, pattern: Any) -> Array:
    """The parts, with unknowns moved up the tree where the matrix couples more than cells do."""
    depths = depth_of(parts)
    below = depths.max() - depths
    starts, ends = parts << below, (parts + 1) << below
    farthest = np.maximum.reduceat(starts[pattern.indices], pattern.indptr[:-1])
    beyond = np.flatnonzero(farthest >= ends)
    parts[beyond] = _common_ancestor(parts[beyond], farthest[beyond])
    return parts
