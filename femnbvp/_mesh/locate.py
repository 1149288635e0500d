"""Point location: which cell holds a point, and where in it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.checks import EPS, Array
from .._base.errors import InputError
from .mapping import Geometry, inverse
from .reference import LAGRANGE, side_offsets

# A point counts as on the boundary if it is outside by no more than the sum of three distances:
# the rounding of its coordinates, `CELL_SLACK` times its cell's size, and `BULGE_SLACK` times a
# curved cell's bulge, since the true boundary is not quite a parabola. The shares are held by
# tests/mesh/test_tolerances.py and tests/results/test_function.py.
CELL_SLACK = 1e-6
BULGE_SLACK = 0.05


class BoxTree:
    """A balanced tree of boxes around cells, which is built and searched a level at a time.

    `vertices` is `(dim, corners, cells)`, and each cell's box is widened by its one of `margins`.
    In a boundary layer along a slanted or curved wall, each upright box would meet many layers.
    In such a mesh, every node of the tree takes the principal axes of its first cell.
    """

    def __init__(self, vertices: Array, margins: Array) -> None:
        self._axes = _principal_axes(vertices) if _is_slanted(vertices) else None
        self._order = self._median_order(vertices)
        # A box is a column: its lower corner, then its negated upper one. A minimum merges boxes.
        level = self._boxes(vertices, margins, 1)
        self._levels = [level]
        while level.shape[1] > 1:
            if self._axes is None:
                level = np.minimum(level[:, ::2], level[:, 1::2])
            else:
                level = self._boxes(vertices, margins, 1 << len(self._levels))
            self._levels.insert(0, level)

    def search(self, points: Array, blur: Array) -> Iterator[tuple[Array, Array]]:
        """Batches of pairs (point, cell), for all boxes within `blur` of `points` `(dim, n)`."""
        # `take` copies the whole of an array that is not contiguous, at every call.
        points = np.ascontiguousarray(points)
        upright = np.ascontiguousarray(np.vstack([points + blur, blur - points]))
        radii = blur.sum(axis=0)
        # Each entry is a depth in the tree, and pairs of points and nodes to be tried there.
        pending = [(0, np.arange(points.shape[1]), np.zeros(points.shape[1], dtype=int))]
        while pending:
            depth, queries, nodes = pending.pop()
            # Halving long lists bounds the memory, however much the boxes overlap.
            if len(queries) > 2**15:
                half = len(queries) // 2
                pending.append((depth, queries[half:], nodes[half:]))
                pending.append((depth, queries[:half], nodes[:half]))
                continue
            height = len(self._levels) - 1 - depth
            if self._axes is None:
                bounds = upright.take(queries, axis=1)
            else:
                first_cells = self._order[nodes << height]
                turned = self._turned(points.take(queries, axis=1), first_cells)
                bounds = np.vstack([turned, -turned]) + radii[queries]
            kept = np.flatnonzero((self._levels[depth].take(nodes, axis=1) <= bounds).all(axis=0))
            queries = queries[kept]
            nodes = nodes[kept]
            if kept.size and height == 0:
                yield queries, self._order[nodes]
            elif kept.size:
                children = np.repeat(2 * nodes, 2)
                children[1::2] += 1
                pending.append((depth + 1, np.repeat(queries, 2), children))

    def _turned(self, x: Array, cells: Array) -> Array:
        """Points `(dim, ..., *cells.shape)` in the principal axes of `cells`, if boxes turn."""
        if self._axes is None:
            return x
        return np.einsum("ij...,j...->i...", self._axes.take(cells, 2, mode="wrap"), x)

    def _boxes(self, vertices: Array, margins: Array, size: int) -> Array:
        """The box around each run of `size` cells."""
        runs = self._order.reshape(-1, size)
        boxes = np.full((2 * len(vertices), *runs.shape), np.inf)
        for corner in range(vertices.shape[1]):
            x = self._turned(vertices[:, corner].take(runs, axis=1, mode="wrap"), runs[:, :1])
            np.minimum(boxes, np.concatenate([x, -x]), out=boxes)
        boxes -= margins.take(runs, mode="wrap")
        boxes[:, runs >= len(margins)] = np.inf  # padding gets empty boxes
        return boxes.min(axis=2)

    def _median_order(self, vertices: Array) -> Array:
        """An order in which each half, quarter, … of the cells is compact.

        Its length is a power of two. Indices past the last cell are padding, placed as if wrapped.
        """
        centres = vertices.mean(axis=1)
        upright_widths = np.ptp(vertices, axis=1)
        cell_count = centres.shape[1]
        # Each row is a group of cells, and each pass splits every group at its median.
        order = np.arange(1 << (cell_count - 1).bit_length())[None]
        while order.shape[1] > 2:
            size = order.shape[1]
            cells = order % cell_count
            sample = cells[:, :: max(1, size // 16)].T  # 16 cells choose the axis of the split
            if self._axes is None:
                widths = upright_widths.take(sample, axis=1)
            else:
                widths = np.ptp(self._turned(vertices.take(sample, axis=2), sample[:1]), axis=1)
            x = self._turned(centres.take(cells, axis=1), cells[:, :1])
            spread = np.ptp(self._turned(centres.take(sample, axis=1), sample[:1]), axis=1)
            # Split the axis along which most cells lie in a row: not the longest, if they are thin.
            axis = (spread / widths.sum(axis=1)).argmax(axis=0)
            halves = np.argpartition(x[axis, np.arange(len(axis))], size // 2, axis=1)
            order = np.take_along_axis(order, halves, axis=1).reshape(-1, size // 2)
        return order.ravel()


def _principal_axes(vertices: Array) -> Array:
    """Orthonormal rows along each cell's shortest and longest extent: `(dim, dim, cells)`."""
    spokes = vertices - vertices.mean(axis=1, keepdims=True)
    return np.ascontiguousarray(np.linalg.eigh(np.einsum("ivc,jvc->cij", spokes, spokes))[1].T)


def _is_slanted(vertices: Array) -> bool:
    """Whether upright boxes around a sample of cells are many times larger than turned ones."""
    sample = vertices[:, :, np.random.default_rng(0).integers(vertices.shape[2], size=256)]
    sample = sample - sample[:, :1]
    turned = np.einsum("ijc,jvc->ivc", _principal_axes(sample), sample)
    upright_volumes = np.ptp(sample, axis=1).prod(axis=0)
    turned_volumes = np.ptp(turned, axis=1).prod(axis=0)
    ratios = upright_volumes / np.maximum(turned_volumes, 1e-16 * upright_volumes)
    return bool(ratios.mean() > 16)


class Locator:
    """Locates points in one mesh, in O(log cells) each."""

    def __init__(self, mesh: Any) -> None:
        self._geometry = geometry = Geometry(mesh)
        self._normals = mesh.refdom.normals
        self._offsets = side_offsets(mesh.refdom)

        nodes = geometry.nodes()
        self._origin = nodes[:, :1, 0].copy()
        nodes -= self._origin[:, None]
        vertices = nodes[:, : mesh.refdom.nnodes]
        # The bulge of a cell is the farthest that a node lies from its place in the straight cell.
        self._bulge = np.zeros(nodes.shape[2])
        if geometry.curved:
            linear = LAGRANGE[mesh.refdom][0]()
            X = geometry.element.doflocs.T
            weights = np.array([linear.lbasis(X, i)[0] for i in range(mesh.refdom.nnodes)])
            self._bulge = np.linalg.norm(nodes - weights.T @ vertices, axis=0).max(axis=0)

        # The boxes must also hold the points that lie within the slack.
        vertices = vertices + 8 * CELL_SLACK * (vertices - vertices.mean(axis=1, keepdims=True))
        # Between its nodes a cell bulges at most twice as far: the Lebesgue constant of quadratic
        # interpolation is 2 on tetrahedra, and less on the other cells.
        self._tree = BoxTree(vertices, (2.0 + BULGE_SLACK) * self._bulge)

    def locate(self, points: Array, precision: float = EPS) -> tuple[Array, Array]:
        """The cells `(n,)` and reference coordinates `(dim, n)` of points `(dim, n)`.

        `precision` is the relative rounding of the coordinates. Points outside are an error.
        """
        geometry = self._geometry
        cells = np.zeros(points.shape[1], dtype=int)
        X = np.zeros(points.shape)
        misses = np.full(points.shape[1], np.inf)  # how far outside its best cell each point is
        starts = [geometry.centre[:, 0]]
        if not geometry.affine:
            # In a strongly distorted cell, Newton's method may converge only from near a vertex.
            starts += list((0.9 * geometry.vertices + 0.1 * geometry.centre).T)
        with np.errstate(all="ignore"):  # steps in cells that do not hold the point may diverge
            for start in starts:
                sought = np.flatnonzero(misses > 1)
                x = points[:, sought]
                rounding = (precision + 4 * EPS) * np.abs(x)
                blur = rounding + 4 * EPS * np.abs(self._origin)
                for queries, tried in self._tree.search(x - self._origin, blur):
                    found, miss = self._invert(x[:, queries], rounding[:, queries], tried, start)
                    asked = sought[queries]
                    best = _best_trials(misses, asked, miss)
                    cells[asked[best]] = tried[best]
                    X[:, asked[best]] = found[:, best]
                if (misses <= 1).all():
                    return cells, self._moved_inside(X)
        raise InputError(self._describe_outside(points, np.flatnonzero(misses > 1)))

    def _invert(self, x: Array, rounding: Array, cells: Array, start: Array) -> tuple[Array, Array]:
        """The X that each cell maps to x, and how far outside it is, in units of the slack."""
        geometry = self._geometry
        nodes = geometry.nodes(cells)
        target = x - nodes[:, 0]
        if geometry.affine:
            gradients = inverse(nodes[:, 1:] - nodes[:, :1])
            X = (gradients * target).sum(axis=1)
        else:
            X, gradients = self._newton(nodes, target, start)
        blur = rounding + BULGE_SLACK * self._bulge[cells]
        across_facets = np.abs(np.tensordot(self._normals, gradients, axes=1))
        slack = CELL_SLACK + (across_facets * blur).sum(axis=1)
        return X, ((self._normals @ X - self._offsets) / slack).max(axis=0)

    def _newton(self, nodes: Array, target: Array, start: Array) -> tuple[Array, Array]:
        """X and ∂X/∂x, with NaN where the iteration does not converge."""
        dim, count = target.shape
        roots = np.full((dim, count), np.nan)
        gradients = np.full((dim, dim, count), np.nan)
        active = np.arange(count)
        X = start[:, None]
        tolerance = 1e-8  # a last step of this size leaves an error of its square
        for _ in range(16):
            offset, jacobian = self._geometry.linearised(nodes, X)
            inverted = inverse(jacobian)
            step = (inverted * (target - offset)).sum(axis=1)
            X = X + step
            size = np.abs(step).max(axis=0)
            done = size <= tolerance
            roots[:, active[done]] = X[:, done]
            gradients[..., active[done]] = inverted[..., done]
            going = size > tolerance  # a step that is NaN is neither done nor going
            if not going.any():
                break
            active, X, target, nodes = (
                array.compress(going, axis=-1) for array in (active, X, target, nodes)
            )
        return roots, gradients

    def _moved_inside(self, X: Array) -> Array:
        """X, with points in the slack put on the boundary, so that nothing is extrapolated."""
        X = X.clip(0, 1)
        for normal, offset in zip(self._normals, self._offsets, strict=True):
            if offset > 0:
                X[normal > 0] /= np.maximum(normal @ X, 1)
        return X

    def _describe_outside(self, points: Array, outside: Array) -> str:
        named = [f"({', '.join(map(repr, points[:, i].tolist()))})" for i in outside[:5]]
        subject = "The point is"
        if points.shape[1] > 1:
            named = [f"{point} at index {i}" for point, i in zip(named, outside, strict=False)]
            verb = "is" if len(outside) == 1 else "are"
            subject = f"{len(outside):,} of {points.shape[1]:,} points {verb}"
        if len(outside) > len(named):
            named.append("…")
        span = " × ".join(f"[{x.min():.12g}, {x.max():.12g}]" for x in self._geometry.nodes())
        return (
            f"{subject} outside the mesh: {', '.join(named)}. The mesh lies within {span}. "
            "Give points in its cells or on its boundary, in the units of the mesh."
        )


def _best_trials(least_misses: Array, points: Array, misses: Array) -> Array:
    """One trial for each point that a trial holds at least as well as any before.

    Trial i missed point `points[i]` by `misses[i]` slacks. `least_misses` is updated in place.
    """
    within = np.flatnonzero(misses <= 1)
    np.minimum.at(least_misses, points[within], misses[within])
    best = within[misses[within] == least_misses[points[within]]]
    _, first = np.unique(points[best], return_index=True)
    return best[first]
