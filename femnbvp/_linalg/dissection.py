"""Nested dissection of a mesh (George, SIAM J. Numer. Anal. 10, 1973).

The vertices are halved again and again, and each cell goes with its first vertex. An unknown
belongs to the smallest part that holds all its cells, so separators are one facet thick at any
degree.

The parts form a binary tree whose root is 1, and in which n has the children 2n and 2n + 1. The
bits of a part's number are thus its path from the root, and a shift to the right gives an ancestor.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._base.checks import Array
from .matrices import with_values

# These two counts are tuned on the meshes of benchmarks/speed/orderings.py.
LANDMARKS = 4  # the vertices from which distances are taken
SAMPLES = 12  # the cells of a part that choose the direction of its cut
# `depth_of` goes through floats, which hold a path of up to 53 bits exactly.
MAX_DEPTH = 50


@dataclass(frozen=True, eq=False)
class MeshTopology:
    """The mesh behind a pair of matrices."""

    points: Array  # (dim, vertices)
    vertices: Array  # (corners, cells)
    dofs: Array  # (local, cells)
    numbers: Array | None = None  # the unknown of each dof, or −1; None if all dofs are unknowns

    @classmethod
    def of_graph(cls, pattern: Any) -> "MeshTopology":
        """A substitute for a mesh, whose cells are the edges of the matrix's graph."""
        upper = sparse.triu(pattern, format="coo")
        edges = np.array([upper.row, upper.col])
        return cls(np.zeros((0, pattern.shape[0])), edges, edges)


def dissect(cells: MeshTopology, pattern: Any, leaf_size: float) -> Array:
    """The part of each unknown. Parts are halved down to about `leaf_size` unknowns.

    If the CSR `pattern` couples two unknowns, the part of one contains that of the other.
    """
    size = pattern.shape[0]
    vertex_count = cells.vertices.max() + 1  # A curved mesh has more points than vertices.
    graph = _vertex_graph(cells.vertices, vertex_count)
    coordinates = _coordinates(cells.points[:, :vertex_count], graph)
    vertices_per_leaf = max(leaf_size * vertex_count / size, 2)
    leaves, leaf_of_vertex = _bisect(cells.vertices, coordinates, vertices_per_leaf)
    leaf_of_cell = leaf_of_vertex[cells.vertices].min(axis=0)

    # An unknown belongs to the common ancestor of the first and the last leaf of its cells.
    # One spare place at the end takes the dofs that are no unknowns, whose number is −1.
    first_leaf = np.full(size + 1, len(leaves) - 1)
    last_leaf = np.zeros(size + 1, int)
    for dofs in cells.dofs:
        unknowns = dofs if cells.numbers is None else cells.numbers[dofs]
        np.minimum.at(first_leaf, unknowns, leaf_of_cell)
        np.maximum.at(last_leaf, unknowns, leaf_of_cell)
    parts = _common_ancestor(leaves[first_leaf[:-1]], leaves[last_leaf[:-1]])
    return _separating(parts, pattern)


def depth_of(parts: Array) -> Array:
    """How far below the root each part is, or −1 for 0."""
    _, bit_lengths = np.frexp(parts)
    return bit_lengths.astype(np.int64) - 1


def postorder(parts: Array) -> Array:
    """The unknowns with every separator after the two halves that it separates."""
    depths = depth_of(parts)
    subtree_ends = (parts + 1) << (depths.max() - depths)
    return np.lexsort((-depths, subtree_ends))


def _vertex_graph(vertices: Array, count: int) -> Any:
    """The graph that joins two vertices if they share a cell."""
    corners, cells = vertices.shape
    row_starts = corners * np.arange(cells + 1)
    ones = np.ones(vertices.size, bool)
    incidence = sparse.csr_matrix((ones, vertices.T.ravel(), row_starts), (cells, count))
    graph = incidence.T.tocsr() @ incidence
    return with_values(graph, np.ones(graph.nnz))


def _coordinates(points: Array, graph: Any) -> Array:
    """Functions of the vertices along whose level sets to cut, one a row.

    Planes cut evenly shaped cells best. Differences of the distances along edges to far-apart
    vertices follow stretched cells and winding bodies.
    """
    diagonals = [a + sign * b for a, b in combinations(points, 2) for sign in (1, -1)]
    graph = _connected(graph)
    # Each landmark is the vertex that is farthest from those before it.
    distances: list[Array] = []
    to_nearest = _distances(graph, 0)
    for _ in range(LANDMARKS):
        distances.append(_distances(graph, int(to_nearest.argmax())))
        to_nearest = np.min(distances, axis=0)
    differences = [a - b for a, b in combinations(distances, 2)]
    return np.array([*points, *diagonals, *differences])


def _connected(graph: Any) -> Any:
    """The graph with its separate bodies joined in a chain."""
    count, bodies = connected_components(graph, connection="strong")
    if count == 1:
        return graph
    _, one_of_each = np.unique(bodies, return_index=True)
    ends = (one_of_each[1:], one_of_each[:-1])
    links = sparse.csr_matrix((np.ones(count - 1), ends), graph.shape)
    return graph + links + links.T


def _distances(graph: Any, start: int) -> Array:
    """The number of edges from `start` to each vertex of a connected graph."""
    order, predecessors = breadth_first_order(graph, start)
    successors = np.bincount(predecessors[order[1:]], minlength=len(order))
    # found[n] vertices have been found once the first n + 1 have been visited. So a layer of
    # equal distance is complete when the layer before it has been visited.
    found = 1 + successors[order].cumsum()
    layer_ends = [0, 1]
    while layer_ends[-1] < len(order):
        layer_ends.append(found[layer_ends[-1] - 1])
    distances = np.empty(len(order))
    distances[order] = np.repeat(np.arange(len(layer_ends) - 1), np.diff(layer_ends))
    return distances


def _bisect(vertices: Array, coordinates: Array, leaf_size: float) -> tuple[Array, Array]:
    """The leaves from left to right, and the place of each vertex's leaf among them.

    A part is cut at the mean of the coordinate that spans the most cells in it. A sample of the
    cells tells which coordinate that is.
    """
    count = coordinates.shape[1]
    spare_samples = 200 * SAMPLES  # The first cuts matter most, so they get more samples.
    draws = max(int(SAMPLES * count / leaf_size), spare_samples)
    sample = vertices[:, np.random.default_rng(0).integers(vertices.shape[1], size=draws)]
    at_corners = coordinates.take(sample, axis=1)
    positions = at_corners[:, 0]
    extents = at_corners.max(axis=1) - at_corners.min(axis=1)

    leaves = np.ones(1, np.int64)
    leaf_of = np.zeros(count, np.intp)
    all_vertices = np.arange(count)
    for _ in range(MAX_DEPTH):
        sizes = np.bincount(leaf_of)
        if sizes.max() <= leaf_size:
            break
        used = slice(spare_samples + SAMPLES * len(leaves))
        spans = _spans(leaf_of[sample[0, used]], len(leaves), positions[:, used], extents[:, used])
        longest = spans.argmax(axis=0)
        values = coordinates.take((count * longest)[leaf_of] + all_vertices)
        cuts = np.where(sizes > leaf_size, np.bincount(leaf_of, values) / sizes, np.inf)
        half_of = 2 * leaf_of + (values > cuts[leaf_of])
        # A leaf is split only if both of its halves have a vertex.
        filled = np.bincount(half_of, minlength=2 * len(leaves)).reshape(-1, 2) > 0
        split = filled.all(axis=1, keepdims=True)
        if not split.any():
            break
        children = 2 * leaves[:, None] + [0, 1]
        leaves = np.where(split, children, leaves[:, None])[filled]
        leaf_of = (filled.cumsum() - 1)[half_of]
    return leaves, leaf_of


def _spans(leaf_of: Array, leaves: int, positions: Array, extents: Array) -> Array:
    """How many cells each coordinate spans in each leaf, up to a factor.

    That is the spread of the cells' `positions`, over their own `extents` in that coordinate.
    """
    sizes = np.maximum(np.bincount(leaf_of, minlength=leaves), 1)
    spans = []
    for position, extent in zip(positions, extents, strict=True):
        means = np.bincount(leaf_of, position, leaves) / sizes
        spread = np.bincount(leaf_of, np.abs(position - means[leaf_of]), leaves)
        total_extent = np.bincount(leaf_of, extent, leaves)
        spans.append(spread / np.where(total_extent, total_extent, np.inf))
    return np.array(spans)


def _common_ancestor(one: Array, other: Array) -> Array:
    """The deepest part that contains both: the leading bits that their numbers share."""
    gap = depth_of(one) - depth_of(other)
    one = one >> np.maximum(gap, 0)
    other = other >> np.maximum(-gap, 0)
    return one >> (depth_of(one ^ other) + 1)


def _separating(parts: Array, pattern: Any) -> Array:
    """The parts, with unknowns moved up the tree where the matrix couples more than cells do."""
    depths = depth_of(parts)
    heights = depths.max() - depths
    # The descendants of a part at the greatest depth have the numbers from its start to its end.
    starts = parts << heights
    ends = (parts + 1) << heights
    farthest = np.maximum.reduceat(starts[pattern.indices], pattern.indptr[:-1])
    beyond = np.flatnonzero(farthest >= ends)
    parts[beyond] = _common_ancestor(parts[beyond], farthest[beyond])
    return parts
