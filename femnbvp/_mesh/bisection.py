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
from .sides import exterior_sides, side_vertices, sides_of
from .subdivision import ChildCells


def matching_sides(mesh: Any) -> list[Array]:
    """For each pair of sides that match, their vertices: `(2, n)`.

    The sides are the named parts of the boundary, and the faces of the bounding box. Those with no
    translate are tried by rotation.
    """
    if mesh.dim() == 1 or not mesh.elem.nodal_dofs:
        return []
    by_count = defaultdict(list)
    for sides in _candidates(mesh):
        by_count[len(sides)].append(sides)
    pairs = []
    for alike in by_count.values():
        single = list(range(len(alike)))
        for rotate in (False, True):
            for i, j in combinations(single.copy(), 2):
                if found := congruence(mesh, alike[i], alike[j], rotate=rotate):
                    pairs.append(found.vertices)
                    single = [k for k in single if k not in (i, j)]
    return pairs


def _candidates(mesh: Any) -> list[Array]:
    exterior = exterior_sides(mesh)
    named = [np.sort(sides_of(mesh, members(group))) for group in (mesh.boundaries or {}).values()]
    found = [sides for sides in named if np.isin(sides, exterior).all()]
    for x in mesh.doflocs:
        rounding = np.sqrt(EPS) * np.ptp(x) + 4 * EPS * np.abs(x).max()
        corners = x[side_vertices(mesh, exterior)]
        found += [
            exterior[(abs(corners - end) <= rounding).all(axis=0)] for end in (x.min(), x.max())
        ]
    return list({sides.tobytes(): sides for sides in found if len(sides)}.values())


# Edges of equal length must be ranked alike on periodic sides, whatever the rounding. So each
# vertex, with its images, stretches its edges by up to this share, and a far smaller shear parts
# those that still tie. Tuned (tests/mesh/test_refine.py).
_STRETCH = 1e-3
_SHEAR = 1e-7
# Toward a corner that is to be finer, sizes go as this power of the distance. Near the best for
# P2 in the mass norm at the usual singularities, r^(1/2) to r^(2/3).
_GRADING = 0.6
_BITS = 32  # an edge's key holds the numbers of both its vertices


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
    cells, edges = _Cells(mesh, sizes, images), _SplitEdges(int(mesh.nvertices), images)
    pending = cells.too_large(np.arange(mesh.nelements))
    while len(pending):
        ends = cells.longest_edges(pending)
        middles = edges.split(np.take_along_axis(cells.vertices[pending], ends, axis=1))
        children = cells.bisect(pending, ends, middles)
        pending = np.union1d(
            cells.too_large(children), edges.hanging(cells.vertices[: cells.count])
        )
    return cells.subdivision()


class _Cells:
    """A growing list of simplices, each with its vertices in ascending order.

    A corner carries whatever is linear in the parent: its place, its reference coordinates, its
    stretch and a power of the size that is wanted there.
    """

    def __init__(self, mesh: Any, sizes: Array, images: Sequence[Array]) -> None:
        self.dim, self.count = int(mesh.dim()), int(mesh.nelements)
        generator = np.random.default_rng(0)
        x = Geometry(mesh).nodes()[:, : self.dim + 1].T
        shear = np.eye(self.dim) + _SHEAR * generator.random((self.dim, self.dim))
        x = ((x - x[0, 0])[..., None] * shear).sum(axis=2)
        stretches = _shared(_STRETCH * generator.random(mesh.nvertices), images)[mesh.t]
        linear = [
            x,
            np.broadcast_to(mesh.refdom.p.T, x.shape),
            stretches.T[..., None],
            np.broadcast_to(sizes ** (1 / _GRADING), mesh.t.shape).T[..., None],
        ]
        self.vertices, self._corners = _in_order(mesh.t.T.astype(int), np.concatenate(linear, 2))
        self._parents, self._depths = np.arange(self.count), np.zeros(self.count, int)
        self._edges = np.array(list(combinations(range(self.dim + 1), 2)))

    def too_large(self, cells: Array) -> Array:
        sizes = 0.5 ** (self._depths[cells] / self.dim)
        wanted = self._corners[cells, :, -1].min(axis=1) ** _GRADING
        return np.asarray(cells[sizes > wanted * (1 + 1e-9)])

    def longest_edges(self, cells: Array) -> Array:
        """The two corners of each. Neighbours rank the edges that they share alike, ties too."""
        corners = self._corners[cells]
        first, second = corners[:, self._edges[:, 0]], corners[:, self._edges[:, 1]]
        lengths = ((first[..., : self.dim] - second[..., : self.dim]) ** 2).sum(axis=2)
        stretched = lengths * (1 + (first[..., -2] + second[..., -2]))
        return np.asarray(self._edges[stretched.argmax(axis=1)])

    def bisect(self, cells: Array, ends: Array, middles: Array) -> Array:
        """Put one child in each cell's place and the other at the end, and return them all."""
        added, rows = self._reserve(len(cells)), np.arange(len(cells))
        vertices, corners = self.vertices[cells], self._corners[cells]
        between = (corners[rows, ends[:, 0]] + corners[rows, ends[:, 1]]) / 2
        self._parents[added] = self._parents[cells]
        self._depths[added] = self._depths[cells] = self._depths[cells] + 1
        for places, end in zip((added, cells), ends.T, strict=True):
            child = vertices.copy(), corners.copy()
            child[0][rows, end], child[1][rows, end] = middles, between
            self.vertices[places], self._corners[places] = _in_order(*child)
        return np.concatenate([cells, added])

    def _reserve(self, count: int) -> Array:
        start, self.count = self.count, self.count + count
        if self.count > len(self.vertices):
            self.vertices, self._corners, self._parents, self._depths = (
                np.concatenate([array, np.empty_like(array)])
                for array in (self.vertices, self._corners, self._parents, self._depths)
            )
        return np.arange(start, self.count)

    def subdivision(self) -> ChildCells:
        order = np.argsort(self._parents[: self.count], kind="stable")
        vertices, X = self.vertices[order].T, self._corners[order, :, self.dim : 2 * self.dim].T
        # The image of an edge that only joins two points of a periodic side may be no edge.
        numbers = np.cumsum(np.bincount(vertices.ravel()) > 0) - 1
        found = ChildCells(np.ascontiguousarray(numbers[vertices]), self._parents[order], X)
        # Intervals keep their direction.
        return found.permuted(np.argsort(X[0], axis=0)) if self.dim == 1 else found


class _SplitEdges:
    """The edges that have a vertex in their middle, and the images of those on periodic sides."""

    def __init__(self, vertices: int, images: Sequence[Array]) -> None:
        self._count = vertices
        self._keys, self._middles = np.zeros(0, np.int64), np.zeros(0, int)  # sorted by key
        self._images = [side for pairs in images for side in (pairs, pairs[::-1])]
        self._recent = np.zeros(0, int)  # the vertices of the edges last split, and their middles

    def split(self, ends: Array) -> Array:
        """The middles of edges `(n, 2)`, which are made where they are missing."""
        middles = self._middle(ends)
        touched, pending = [ends.ravel(), middles], [(ends, middles)]
        while pending and self._images:
            edges, centres = pending.pop()
            for i, pairs in enumerate(self._images):
                image = np.full(self._count, -1)
                image[pairs[0]] = pairs[1]
                new = (image[edges] >= 0).all(axis=1) & (image[centres] < 0)
                if new.any():
                    pending.append((image[edges[new]], self._middle(image[edges[new]])))
                    self._images[i] = np.hstack([pairs, [centres[new], pending[-1][1]]])
                    touched.append(pending[-1][0].ravel())
        self._recent = np.concatenate(touched)
        return middles

    def hanging(self, cells: Array) -> Array:
        """Those of the cells `(n, corners)` that the last split left with a split edge."""
        recent = np.zeros(self._count, bool)
        recent[self._recent] = True
        near = np.flatnonzero(recent[cells].any(axis=1))
        first, second = np.triu_indices(cells.shape[1], 1)
        keys = cells[near][:, first].astype(np.int64) << _BITS | cells[near][:, second]
        found = self._keys.take(np.searchsorted(self._keys, keys), mode="clip") == keys
        return np.asarray(near[found.any(axis=1)])

    def _middle(self, ends: Array) -> Array:
        keys = ends.min(axis=1).astype(np.int64) << _BITS | ends.max(axis=1)
        new = np.unique(keys)
        if len(self._keys):
            new = new[self._keys.take(np.searchsorted(self._keys, new), mode="clip") != new]
        places = np.searchsorted(self._keys, new)
        self._keys = np.insert(self._keys, places, new)
        self._middles = np.insert(self._middles, places, self._count + np.arange(len(new)))
        self._count += len(new)
        return np.asarray(self._middles[np.searchsorted(self._keys, keys)])


def _in_order(vertices: Array, corners: Array) -> tuple[Array, Array]:
    rows, order = np.arange(len(vertices))[:, None], np.argsort(vertices, axis=1)
    return vertices[rows, order], corners[rows, order]


def _shared(values: Array, images: Sequence[Array]) -> Array:
    """For each vertex, the least of the `values` of all its images."""
    while any((values[first] != values[second]).any() for first, second in images):
        for first, second in images:
            np.minimum.at(values, first, values[second])
            np.minimum.at(values, second, values[first])
    return values
