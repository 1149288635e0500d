"""Local refinement of intervals, triangles and tetrahedra by bisection of longest edges.

A cell that is too large, or has an edge that a neighbour has split, is cut through the middle of
its longest edge, until there are none (Rivara, Int. J. Numer. Methods Eng. 20, 1984). No angle of
a triangle falls below half the least one at the start (Rosenberg and Stenger, Math. Comp. 29,
1975). The rule needs no memory of earlier refinements, so it serves any mesh.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from .._base.checks import EPS, Array
from .._base.errors import InputError
from .groups import members
from .mapping import Geometry
from .periodic import congruence
from .reference import CELL_NAMES
from .sides import exterior_sides, in_sorted, side_vertices, sides_of
from .subdivision import ChildCells

# Toward a corner that is to be finer, cell sizes go as this power of the distance. That is near the
# best grading for P2 in the mass norm at the usual singularities, r^(1/2) to r^(2/3).
_GRADING = 0.6


def check_simplices(mesh: Any, remedy: str) -> None:
    """Refuse cells that cannot be refined locally without hanging nodes."""
    if mesh.refdom.nnodes != mesh.dim() + 1:
        simplices = "mesh.to_meshtri()" if mesh.dim() == 2 else "mesh.to_meshtet()"
        raise InputError(
            "Only intervals, triangles and tetrahedra can be refined locally; this mesh has "
            f"{CELL_NAMES[mesh.refdom]}. Split them with {simplices}, or {remedy}."
        )


def bisected(mesh: Any, sizes: Array, images: Sequence[Array] = ()) -> ChildCells:
    """Children no larger than `sizes`, relative to their parents, and what conformity needs.

    `sizes` is `(cells,)`, or `(corners, cells)` to grade the children toward a vertex or an edge.
    Size is the dim-th root of the measure. Each of `images` is `(2, n)`: the vertices of two
    periodic sides, which are refined alike.
    """
    simplices = _Simplices(mesh, sizes, images)
    edges = _SplitEdges(int(mesh.nvertices), images)
    pending = simplices.too_large(np.arange(mesh.nelements))
    while len(pending):
        ends = simplices.longest_edges(pending)
        middles = edges.split(np.take_along_axis(simplices.vertices[pending], ends, axis=1))
        children = simplices.bisect(pending, ends, middles)
        hanging = edges.hanging(simplices.vertices[: simplices.count])
        pending = np.union1d(simplices.too_large(children), hanging)
    return simplices.as_children()


class _Simplices:
    """A growing list of simplices, each with its vertices in ascending order.

    Each corner has a row of the quantities that are linear in the parent, so that the row of an
    edge's middle is the mean of two rows. The columns are x, the reference coordinates, the
    stretch, and the size that is wanted there to the power 1 / `_GRADING`.

    Edges of equal length must be ranked alike on periodic sides, whatever the rounding. So each
    vertex and its images stretch their edges by one small random share, and a far smaller shear of
    x parts the edges that still tie.
    """

    def __init__(self, mesh: Any, sizes: Array, images: Sequence[Array]) -> None:
        self.dim = int(mesh.dim())
        self.count = int(mesh.nelements)
        generator = np.random.default_rng(0)
        shear = np.eye(self.dim) + 1e-7 * generator.random((self.dim, self.dim))
        stretches = _least_over_images(1e-3 * generator.random(mesh.nvertices), images)
        x = Geometry(mesh).nodes()[:, : self.dim + 1].T
        x = ((x - x[0, 0])[..., None] * shear).sum(axis=2)
        columns = [
            x,
            np.broadcast_to(mesh.refdom.p.T, x.shape),
            stretches[mesh.t].T[..., None],
            np.broadcast_to(sizes ** (1 / _GRADING), mesh.t.shape).T[..., None],
        ]
        corners = np.concatenate(columns, axis=2)
        self.vertices, self._corners = _in_vertex_order(mesh.t.T.astype(int), corners)
        self._parents = np.arange(self.count)
        self._depths = np.zeros(self.count, int)  # how often each has been bisected
        self._edges = np.array(list(combinations(range(self.dim + 1), 2)))

    def too_large(self, cells: Array) -> Array:
        """Those of `cells` that exceed the size wanted at one of their corners, beyond rounding."""
        sizes = 0.5 ** (self._depths[cells] / self.dim)
        wanted = self._corners[cells, :, -1].min(axis=1) ** _GRADING
        return cells[sizes > wanted * (1 + 1e-9)]

    def longest_edges(self, cells: Array) -> Array:
        """The two corners of each cell's longest edge. Neighbours rank shared edges alike."""
        corners = self._corners[cells]
        starts = corners[:, self._edges[:, 0]]
        ends = corners[:, self._edges[:, 1]]
        squared_lengths = ((starts[..., : self.dim] - ends[..., : self.dim]) ** 2).sum(axis=2)
        stretches = starts[..., -2] + ends[..., -2]
        return self._edges[(squared_lengths * (1 + stretches)).argmax(axis=1)]

    def bisect(self, cells: Array, ends: Array, middles: Array) -> Array:
        """Cut each cell through the vertex `middles`, which lies between its corners `ends`.

        One child takes the cell's place and the other is appended. All children are returned.
        """
        added = self._reserve(len(cells))
        self._depths[cells] += 1
        self._depths[added] = self._depths[cells]
        self._parents[added] = self._parents[cells]
        rows = np.arange(len(cells))
        middle_rows = (self._corners[cells, ends[:, 0]] + self._corners[cells, ends[:, 1]]) / 2
        # The appended children come first, since the others overwrite their parents.
        for places, end in zip((added, cells), ends.T, strict=True):
            vertices = self.vertices[cells]
            corners = self._corners[cells]
            vertices[rows, end] = middles
            corners[rows, end] = middle_rows
            self.vertices[places], self._corners[places] = _in_vertex_order(vertices, corners)
        return np.concatenate([cells, added])

    def _reserve(self, count: int) -> Array:
        """The indices of `count` more simplices. The arrays double when they are full."""
        start = self.count
        self.count += count
        if self.count > len(self.vertices):
            self.vertices = _doubled(self.vertices)
            self._corners = _doubled(self._corners)
            self._parents = _doubled(self._parents)
            self._depths = _doubled(self._depths)
        return np.arange(start, self.count)

    def as_children(self) -> ChildCells:
        order = np.argsort(self._parents[: self.count], kind="stable")
        vertices = self.vertices[order].T
        X = self._corners[order, :, self.dim : 2 * self.dim].T
        # An edge may join two points of a periodic side whose images no edge joins. The middle of
        # those images is then a vertex of no cell, and its number is given up.
        numbers = np.cumsum(np.bincount(vertices.ravel()) > 0) - 1
        children = ChildCells(np.ascontiguousarray(numbers[vertices]), self._parents[order], X)
        if self.dim == 1:  # intervals keep their direction
            return children.permuted(np.argsort(X[0], axis=0))
        return children


class _SplitEdges:
    """The edges that have a vertex in their middle, and the images of those on periodic sides."""

    def __init__(self, vertex_count: int, images: Sequence[Array]) -> None:
        self._vertex_count = vertex_count
        self._keys = np.zeros(0, np.int64)  # of the split edges, in ascending order
        self._middles = np.zeros(0, int)  # one vertex for each key
        self._images = [side for pairs in images for side in (pairs, pairs[::-1])]
        self._recent = np.zeros(0, int)  # the vertices of the edges last split, and their middles

    def split(self, ends: Array) -> Array:
        """The middles of edges `(n, 2)`, which are made where they are missing."""
        middles = self._middles_of(ends)
        touched = [ends.ravel(), middles]
        pending = [(ends, middles)]
        while pending and self._images:
            edges, centres = pending.pop()
            for i, pairs in enumerate(self._images):
                image = np.full(self._vertex_count, -1)
                image[pairs[0]] = pairs[1]
                unmatched = (image[edges] >= 0).all(axis=1) & (image[centres] < 0)
                if unmatched.any():
                    image_edges = image[edges[unmatched]]
                    image_centres = self._middles_of(image_edges)
                    self._images[i] = np.hstack([pairs, [centres[unmatched], image_centres]])
                    pending.append((image_edges, image_centres))
                    touched.append(image_edges.ravel())
        self._recent = np.concatenate(touched)
        return middles

    def hanging(self, cells: Array) -> Array:
        """Those of the cells `(n, corners)` that the last split left with a split edge."""
        recent = np.zeros(self._vertex_count, bool)
        recent[self._recent] = True
        near = np.flatnonzero(recent[cells].any(axis=1))
        lower, upper = np.triu_indices(cells.shape[1], 1)
        keys = _edge_keys(cells[near][:, lower], cells[near][:, upper])
        return near[in_sorted(self._keys, keys).any(axis=1)]

    def _middles_of(self, ends: Array) -> Array:
        keys = _edge_keys(ends.min(axis=1), ends.max(axis=1))
        distinct = np.unique(keys)
        new = distinct[~in_sorted(self._keys, distinct)]
        places = np.searchsorted(self._keys, new)
        self._keys = np.insert(self._keys, places, new)
        self._middles = np.insert(self._middles, places, self._vertex_count + np.arange(len(new)))
        self._vertex_count += len(new)
        return self._middles[np.searchsorted(self._keys, keys)]


def _edge_keys(lower: Array, upper: Array) -> Array:
    """One integer for each edge, which holds the numbers of its two vertices in 32 bits each."""
    return lower.astype(np.int64) << 32 | upper


def _doubled(array: Array) -> Array:
    return np.concatenate([array, np.empty_like(array)])


def _in_vertex_order(vertices: Array, corners: Array) -> tuple[Array, Array]:
    rows = np.arange(len(vertices))[:, None]
    order = np.argsort(vertices, axis=1)
    return vertices[rows, order], corners[rows, order]


def _least_over_images(values: Array, images: Sequence[Array]) -> Array:
    """For each vertex, the least of the `values` of all its images."""
    while any((values[first] != values[second]).any() for first, second in images):
        for first, second in images:
            np.minimum.at(values, first, values[second])
            np.minimum.at(values, second, values[first])
    return values


def matching_sides(mesh: Any) -> list[Array]:
    """The vertices `(2, n)` of each two parts of the boundary that could be declared periodic.

    The parts are the named boundaries and the faces of the bounding box. Those that match no other
    by a translation are tried by rotation.
    """
    if mesh.dim() == 1 or not mesh.elem.nodal_dofs:
        return []
    by_size = defaultdict(list)
    for sides in _boundary_parts(mesh):
        by_size[len(sides)].append(sides)
    pairs = []
    for parts in by_size.values():
        unmatched = set(range(len(parts)))
        for rotate in (False, True):
            for i, j in combinations(sorted(unmatched), 2):
                motion = congruence(mesh, parts[i], parts[j], rotate=rotate)
                if motion is not None:
                    pairs.append(motion.vertices)
                    unmatched -= {i, j}
    return pairs


def _boundary_parts(mesh: Any) -> list[Array]:
    """The sides of each named exterior boundary and each face of the bounding box, once each."""
    exterior = exterior_sides(mesh)
    named = [np.sort(sides_of(mesh, members(group))) for group in (mesh.boundaries or {}).values()]
    parts = [sides for sides in named if np.isin(sides, exterior).all()]
    for x in mesh.doflocs:
        rounding = np.sqrt(EPS) * np.ptp(x) + 4 * EPS * np.abs(x).max()
        corners = x[side_vertices(mesh, exterior)]
        for end in x.min(), x.max():
            parts.append(exterior[(abs(corners - end) <= rounding).all(axis=0)])
    distinct = {sides.tobytes(): sides for sides in parts if len(sides)}
    return list(distinct.values())
