"""Point location: which cell holds a point, and where in it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.checks import EPS, Array
from .._base.errors import InputError
from .mapping import Geometry, inverse
from .reference import LAGRANGE

# All three are tuned for speed, and change no result.
# Bounds the memory of a search, however much the boxes overlap.
PAIRS_AT_ONCE = 1 << 15
# Boxes are turned with their cells if upright ones would be this many times larger.
_WASTE = 16
_SAMPLE = 16  # cells that decide along which axis a box is split


class BoxTree:
    """Finds cells near points. `vertices` is `(dim, corners, cells)`, `margins` is `(cells,)`.

    In a boundary layer along a slanted or curved wall, each upright box would meet many layers.
    There, every node of the tree takes the principal axes of its first cell.
    """

    def __init__(self, vertices: Array, margins: Array) -> None:
        self._axes = _principal_axes(vertices) if _is_slanted(vertices) else None
        self._order = self._median_order(vertices)
        # Each box is its lower corner above its negated upper one, so a minimum merges boxes.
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
        pending = [(0, np.arange(points.shape[1]), np.zeros(points.shape[1], dtype=int))]
        while pending:
            depth, queries, nodes = pending.pop()
            if len(queries) > PAIRS_AT_ONCE:
                half = len(queries) // 2
                pending.append((depth, queries[half:], nodes[half:]))
                pending.append((depth, queries[:half], nodes[:half]))
                continue
            height = len(self._levels) - 1 - depth
            if self._axes is None:
                bounds = upright.take(queries, axis=1)
            else:
                turned = self._turned(points.take(queries, axis=1), self._order[nodes << height])
                bounds = np.vstack([turned, -turned]) + radii[queries]
            kept = np.flatnonzero((self._levels[depth].take(nodes, axis=1) <= bounds).all(axis=0))
            queries, nodes = queries[kept], nodes[kept]
            if kept.size and height == 0:
                yield queries, self._order[nodes]
            elif kept.size:
                children = np.repeat(2 * nodes, 2)
                children[1::2] += 1
                pending.append((depth + 1, np.repeat(queries, 2), children))

    def _turned(self, x: Array, cells: Array) -> Array:
        """`x` `(dim, ..., *cells.shape)` along the axes of `cells`."""
        if self._axes is None:
            return x
        return np.asarray(np.einsum("ij...,j...->i...", self._axes.take(cells, 2, mode="wrap"), x))

    def _boxes(self, vertices: Array, margins: Array, size: int) -> Array:
        """The box around each run of `size` cells."""
        runs = self._order.reshape(-1, size)
        boxes = np.full((2 * len(vertices), *runs.shape), np.inf)
        for corner in range(vertices.shape[1]):
            x = self._turned(vertices[:, corner].take(runs, axis=1, mode="wrap"), runs[:, :1])
            np.minimum(boxes, np.concatenate([x, -x]), out=boxes)
        boxes -= margins.take(runs, mode="wrap")
        boxes[:, runs >= len(margins)] = np.inf
        return np.asarray(boxes.min(axis=2))

    def _median_order(self, vertices: Array) -> Array:
        """An order in which each half, quarter, … of the cells is compact.

        Its length is a power of two. Indices past the last cell are padding, placed as if wrapped.
        """
        centres = vertices.mean(axis=1)
        upright_widths = np.ptp(vertices, axis=1)
        order = np.arange(1 << (centres.shape[1] - 1).bit_length())[None]
        while (size := order.shape[1]) > 2:
            cells = order % centres.shape[1]
            sample = cells[:, :: max(1, size // _SAMPLE)].T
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
    sample = vertices[:, :, np.random.default_rng(0).integers(vertices.shape[2], size=256)]
    sample = sample - sample[:, :1]
    turned = np.einsum("ijc,jvc->ivc", _principal_axes(sample), sample)
    upright, tight = (np.ptp(x, axis=1).prod(axis=0) for x in (sample, turned))
    return bool(np.mean(upright / np.maximum(tight, 1e-16 * upright)) > _WASTE)


# A point counts as on the boundary if it is outside by no more than the rounding of its
# coordinates, plus this fraction of its cell,
CELL_SLACK = 1e-6  # a choice
# plus this fraction of a curved cell's bulge, since the true boundary is not quite a parabola.
# Both are tuned (tests/results/test_function.py).
BULGE_SLACK = 0.05

# Quadratic interpolation exceeds its largest nodal value by at most this factor. Derived: its
# Lebesgue constant is 2 on tetrahedra, and less on the other cells.
_OVERSHOOT = 2.0
_NEWTON_STEPS = 16  # tuned, on the distorted cells of the same tests
_NEWTON_TOLERANCE = 1e-8  # derived: a last step of this size leaves an error of its square
_POINTS_NAMED = 5


class Locator:
    """Locates points in one mesh, in O(log cells) each."""

    def __init__(self, mesh: Any) -> None:
        self._geometry = geometry = Geometry(mesh)
        # The reference cell is where normals @ X <= offsets.
        self._normals = mesh.refdom.normals
        self._offsets = (self._normals @ geometry.vertices).max(axis=1, keepdims=True)

        nodes = geometry.nodes()
        self._origin = nodes[:, :1, 0].copy()
        nodes -= self._origin[:, None]
        vertices = nodes[:, : mesh.refdom.nnodes]
        self._bulge = np.zeros(nodes.shape[2])
        if geometry.curved:
            linear, X = LAGRANGE[mesh.refdom][0](), geometry.element.doflocs.T
            weights = np.array([linear.lbasis(X, i)[0] for i in range(mesh.refdom.nnodes)])
            self._bulge = np.linalg.norm(nodes - weights.T @ vertices, axis=0).max(axis=0)

        vertices = vertices + 8 * CELL_SLACK * (vertices - vertices.mean(axis=1, keepdims=True))
        self._tree = BoxTree(vertices, (_OVERSHOOT + BULGE_SLACK) * self._bulge)

    def locate(self, points: Array, precision: float = EPS) -> tuple[Array, Array]:
        """The cells `(n,)` and reference coordinates `(dim, n)` of points `(dim, n)`.

        `precision` is the relative rounding of the coordinates. Points outside are an error.
        """
        geometry = self._geometry
        cells, X = np.zeros(points.shape[1], dtype=int), np.zeros(points.shape)
        misses = np.full(points.shape[1], np.inf)
        # In a strongly distorted cell Newton's method can miss from the centre.
        starts = np.hstack([geometry.centre, 0.9 * geometry.vertices + 0.1 * geometry.centre]).T
        with np.errstate(all="ignore"):  # steps in cells that do not hold the point may diverge
            for start in starts[:1] if geometry.affine else starts:
                sought = np.flatnonzero(misses > 1)
                x = points[:, sought]
                rounding = (precision + 4 * EPS) * np.abs(x)
                blur = rounding + 4 * EPS * np.abs(self._origin)
                for queries, tried in self._tree.search(x - self._origin, blur):
                    found, miss = self._invert(x[:, queries], rounding[:, queries], tried, start)
                    near = np.flatnonzero(miss <= 1)
                    np.minimum.at(misses, sought[queries[near]], miss[near])
                    best = near[miss[near] == misses[sought[queries[near]]]]
                    best = best[np.unique(queries[best], return_index=True)[1]]
                    winners = sought[queries[best]]
                    cells[winners], X[:, winners] = tried[best], found[:, best]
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
        roots, gradients = np.full((dim, count), np.nan), np.full((dim, dim, count), np.nan)
        active, X = np.arange(count), start[:, None]
        for _ in range(_NEWTON_STEPS):
            offset, jacobian = self._geometry.linearised(nodes, X)
            inverted = inverse(jacobian)
            step = (inverted * (target - offset)).sum(axis=1)
            X, size = X + step, np.abs(step).max(axis=0)
            done, going = size <= _NEWTON_TOLERANCE, size > _NEWTON_TOLERANCE
            roots[:, active[done]], gradients[..., active[done]] = X[:, done], inverted[..., done]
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
        named = ", ".join(
            f"({', '.join(map(repr, points[:, i].tolist()))})"
            + (f" at index {i}" if points.shape[1] > 1 else "")
            for i in outside[:_POINTS_NAMED]
        )
        nodes = self._geometry.nodes()
        span = " × ".join(f"[{x.min():.12g}, {x.max():.12g}]" for x in nodes)
        verb = "is" if len(outside) == 1 else "are"
        counted = f"{len(outside):,} of {points.shape[1]:,} points {verb}"
        return (
            f"{counted if points.shape[1] > 1 else 'The point is'} outside the mesh: {named}"
            f"{', …' if len(outside) > _POINTS_NAMED else ''}. The mesh lies within {span}. "
            "Give points in its cells or on its boundary, in the units of the mesh."
        )
