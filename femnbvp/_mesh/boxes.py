"""A balanced tree of boxes around cells, built and searched a level at a time."""

from collections.abc import Iterator

import numpy as np

from .._base.checks import Array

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
