"""The cut of a plane through tetrahedra, as triangles in the plane's own coordinates."""

import reprlib
from typing import Any

import numpy as np

from ..._base.checks import Array, finite_array
from ..._base.errors import InputError

# With its corners sorted from behind the plane to its front, a tetrahedron that has one, two or
# three corners behind is cut in these triangles. A triangle is given by the edges that it cuts.
_TRIANGLES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


class PlaneSection:
    """`points` `(2, n)` and `triangles` of a section, with the `labels` of its two axes.

    Where a field jumps across the plane, the side that the normal points away from is shown.
    """

    def __init__(self, points: Array, tetrahedra: Array, plane: Any) -> None:
        origin, normal = _point_and_normal(plane, len(points))
        heights = normal @ (points - origin[:, None])
        # A plane that is meant to lie on faces of the mesh does so only up to rounding.
        rounding = 1e-9 * np.ptp(heights) + 1e-14 * np.abs(normal) @ np.abs(points).max(axis=1)
        heights[np.abs(heights) <= rounding] = 0
        self._heights = heights
        flat, self.labels = _in_plane(points, origin, normal)

        edges = _cut_edges(tetrahedra, heights)
        # A face in the plane that has the body only in front of it belongs to the section too.
        resting = (heights[tetrahedra] == 0).sum(axis=1) == 3
        faces = _cut_edges(tetrahedra[resting], -heights)
        if len(edges) and len(faces):
            centres = self._on_edges(flat, faces).mean(axis=-1)
            faces = faces[~_covered(centres, self._on_edges(flat, edges))]
        edges = np.concatenate([edges, faces])
        if not len(edges):
            raise InputError(
                f"The plane through {origin.tolist()} misses the body, or only touches it. Along "
                f"the normal, the body lies from {heights.min():g} to {heights.max():g} away from "
                "that point. Choose a point inside the body."
            )
        self._edges, numbers = np.unique(edges.reshape(-1, 2), axis=0, return_inverse=True)
        self.triangles = numbers.reshape(-1, 3)
        self.points = self.restricted(flat)

    def restricted(self, values: Array) -> Array:
        """Values at the points of the solid, along the last axis, at those of the section."""
        return self._on_edges(values, self._edges)

    def _on_edges(self, values: Array, edges: Array) -> Array:
        start, end = np.moveaxis(edges, -1, 0)
        rise = self._heights[end] - self._heights[start]
        share = -self._heights[start] / np.where(rise == 0, 1, rise)
        return values[..., start] + share * (values[..., end] - values[..., start])


def _point_and_normal(plane: Any, dim: int) -> tuple[Array, Array]:
    if dim != 3:
        raise InputError(
            f"plane= cuts a solid, and needs a 3D mesh; got a {dim}D one. Leave plane out."
        )
    try:
        is_pair = [len(vector) for vector in plane] == [3, 3]
    except TypeError:
        is_pair = False
    if not is_pair:
        raise InputError(
            "plane must be (point, normal), with three coordinates each, such as "
            f"((0, 0, 0.5), (0, 0, 1)); got {reprlib.repr(plane)}."
        )
    origin, normal = finite_array(plane, "plane", real=True)
    if not normal.any():
        raise InputError("The normal of plane is zero. Give a direction, such as (0, 0, 1).")
    normal = normal / np.abs(normal).max()
    return origin, normal / np.linalg.norm(normal)


def _in_plane(points: Array, origin: Array, normal: Array) -> tuple[Array, list[str]]:
    """Coordinates along a level and a rising direction of the plane, and their names.

    Along x, y or z they are the mesh's own. Along other directions they count from `origin`.
    """
    level = np.cross([0, 0, 1], normal) if np.abs(normal[:2]).max() > 1e-12 else np.eye(3)[0]
    coordinates = []
    labels = []
    for direction in level, np.cross(normal, level):
        direction = direction / np.linalg.norm(direction)
        axes = np.flatnonzero(np.abs(direction) > 1e-12)
        if len(axes) == 1:
            coordinates.append(points[axes[0]])
            labels.append("xyz"[axes[0]])
        else:
            direction *= np.sign(direction[2] if 2 in axes else direction[0])
            coordinates.append(direction @ (points - origin[:, None]))
            labels.append("along ({:g}, {:g}, {:g})".format(*direction.round(2) + 0.0))
    return np.array(coordinates), labels


def _cut_edges(tetrahedra: Array, heights: Array) -> Array:
    """For each corner of each triangle, the ends of the edge that it lies on: `(count, 3, 2)`."""
    behind = (heights[tetrahedra] < 0).sum(axis=1)
    found = []
    for count, triangles in _TRIANGLES.items():
        cut = tetrahedra[behind == count]
        corners = np.take_along_axis(cut, heights[cut].argsort(axis=1), axis=1)
        found.append(corners[:, triangles].reshape(-1, 3, 2))
    edges = np.concatenate(found)
    # All edges that end in the plane at one node give one point, so some triangles collapse.
    ends = edges[..., 1:]
    edges = np.where(heights[ends] == 0, ends, edges)
    collapsed = (edges == np.roll(edges, 1, axis=1)).all(axis=2).any(axis=1)
    return edges[~collapsed]


def _covered(points: Array, corners: Array) -> Array:
    """Whether each of `points` `(2, n)` lies in one of the triangles `(2, count, 3)` near it."""
    from scipy.spatial import KDTree

    ranks = np.arange(min(32, corners.shape[1])) + 1
    near = KDTree(corners.mean(axis=-1).T).query(points.T, ranks)[1]
    x, y = corners[:, near] - points[:, :, None, None]
    areas = x * np.roll(y, 1, axis=-1) - y * np.roll(x, 1, axis=-1)
    # The triangles between a point and the three sides all turn one way only if it is inside.
    inside = np.abs(areas).sum(axis=-1) <= (1 + 1e-6) * np.abs(areas.sum(axis=-1))
    return inside.any(axis=1)
