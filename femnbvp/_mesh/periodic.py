"""Parts of a boundary that are copies of each other, by translation or rotation."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from .._base.checks import EPS, Array
from .sides import outward_normals, side_vertices

# Points match within this share of the shortest edge on the sides. The share admits files that
# give coordinates to six digits, and is held by tests/mesh/test_tolerances.py.
MATCH = 1e-2


@dataclass(frozen=True, eq=False)
class Congruence:
    """x ↦ rotation (x − origin) + target, which takes one part of a boundary onto another."""

    rotation: Array  # (dim, dim)
    origin: Array  # (dim, 1)
    target: Array  # (dim, 1)
    vertices: Array  # (2, n): each vertex of the first part, above its image
    tolerance: float  # the distance within which points match

    def __call__(self, x: Array) -> Array:
        return self.rotation @ (x - self.origin) + self.target


def congruence(mesh: Any, sides: Array, others: Array, *, rotate: bool = True) -> Congruence | None:
    """The motion that lays the vertices of `sides` on those of `others`, if there is one.

    The motion puts the body on the outside of `others`, as a periodic continuation does. Of several
    motions, the one that turns least is taken, and of two half turns the one about the z axis.
    """
    if not len(sides) or len(sides) != len(others):
        return None
    part = _Part(mesh, sides)
    other = _Part(mesh, others)
    if len(part.vertices) != len(other.vertices):
        return None
    edges = np.linalg.norm(np.diff(mesh.doflocs[:, part.corners], axis=1), axis=0)
    rounding = 16 * EPS * np.abs(mesh.doflocs[:, [part.vertices, other.vertices]]).max()
    tolerance = rounding + (MATCH * edges.min() if edges.size else 0.0)
    # A motion keeps the distances from the centre, which rules out most pairs cheaply.
    if np.abs(part.sorted_radii() - other.sorted_radii()).max() > tolerance:
        return None
    for rotation in _trial_rotations(part, other, tolerance, rotate):
        images = matched(rotation @ part.offsets, other.offsets, tolerance)
        if images is not None:
            vertices = np.array([part.vertices, other.vertices[images]])
            return Congruence(rotation, part.centre, other.centre, vertices, tolerance)
    return None


class _Part:
    """Some sides of a mesh, with their vertices measured from their centre."""

    def __init__(self, mesh: Any, sides: Array) -> None:
        self.mesh = mesh
        self.sides = sides
        self.corners = side_vertices(mesh, sides)  # (corners, sides)
        self.vertices = np.unique(self.corners)
        x = mesh.doflocs[:, self.vertices]
        self.centre = x.mean(axis=1, keepdims=True)
        self.offsets = x - self.centre

    def sorted_radii(self) -> Array:
        return np.sort(np.linalg.norm(self.offsets, axis=0))

    def facets(self) -> tuple[Array, Array, Array]:
        """The sides' corners `(dim, corners, n)`, normals, and distances from the centre."""
        corners = self.mesh.doflocs[:, self.corners] - self.centre[..., None]
        distances = np.linalg.norm(corners.mean(axis=1), axis=0)
        return corners, outward_normals(self.mesh, self.sides), distances


def matched(points: Array, others: Array, tolerance: float) -> Array | None:
    """For each of `points` `(dim, n)`, the index of the one in `others` at its place, or None."""
    from scipy.spatial import cKDTree

    distances, indices = cKDTree(others.T).query(points.T)
    return indices if (distances <= tolerance).all() else None


def _trial_rotations(part: _Part, other: _Part, tolerance: float, rotate: bool) -> Iterator[Array]:
    """The rotations that lay the outermost facet of `part` on a facet of `other`, face to face.

    Each is fitted to the corners and the normal as by Kabsch (Acta Cryst. A 32, 1976).
    """
    corners, normals, distances = part.facets()
    other_corners, other_normals, other_distances = other.facets()
    dim, count, _ = corners.shape
    size = np.abs(corners).max() or 1.0

    # A facet is described by a matrix whose columns are its corners and its scaled normal.
    outermost = distances.argmax()
    anchor = np.column_stack([corners[..., outermost], size * normals[:, outermost]])
    alike = np.flatnonzero(np.abs(other_distances - distances[outermost]) <= tolerance)
    facing = -size * other_normals[:, None, alike]
    by_order = [
        np.hstack([other_corners[:, order][..., alike], facing])
        for order in permutations(range(count))
    ]
    images = np.concatenate(by_order, axis=2).transpose(2, 0, 1)
    # A normal is less certain than a vertex, by the ratio of the part's size to a facet's.
    allowed = np.append(np.full(count, 2 * tolerance), 8 * MATCH * size)

    def fits(rotations: Array) -> Array:
        return (np.abs(rotations @ anchor - images) <= allowed).all(axis=(1, 2))

    if fits(np.eye(dim)).any():
        yield np.eye(dim)
    if rotate and dim > 1 and len(images):
        weights = np.append(np.ones(count), MATCH)
        left, _, right = np.linalg.svd((images * weights) @ (anchor * weights).T)
        left[:, :, -1] *= np.linalg.det(left @ right)[:, None]  # turns a reflection into a rotation
        rotations = left @ right
        rotations = rotations[fits(rotations)]
        # The trace falls with the angle, and the last entry breaks a tie in favour of the z axis.
        closeness = np.trace(rotations, axis1=1, axis2=2) + MATCH * rotations[:, -1, -1]
        yield from rotations[np.argsort(-closeness)]
