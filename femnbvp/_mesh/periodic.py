"""Parts of a boundary that are copies of each other, by translation or rotation."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from .._base.checks import EPS, Array
from .sides import outward_normals, side_vertices

# Points match within this share of the shortest edge on the sides. Tuned: it admits files that
# give coordinates to six digits (tests/mesh/test_congruence.py).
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
        return np.asarray(self.rotation @ (x - self.origin) + self.target)


def congruence(mesh: Any, sides: Array, others: Array, *, rotate: bool = True) -> Congruence | None:
    """The motion that lays the vertices of `sides` on those of `others`, if there is one.

    It puts the body on the outside of `others`, as a periodic continuation does. Of several, the
    one that turns least is taken, and of two half turns that about the z axis.
    """
    corners, other_corners = side_vertices(mesh, sides), side_vertices(mesh, others)
    first, second = np.unique(corners), np.unique(other_corners)
    if len(sides) != len(others) or len(first) != len(second) or not len(sides):
        return None
    x, y = mesh.doflocs[:, first], mesh.doflocs[:, second]
    origin, target = x.mean(axis=1, keepdims=True), y.mean(axis=1, keepdims=True)
    edges = np.linalg.norm(np.diff(mesh.doflocs[:, corners], axis=1), axis=0)
    tolerance = 16 * EPS * np.abs([x, y]).max() + (MATCH * edges.min() if edges.size else 0.0)
    radii = (np.sort(np.linalg.norm(z, axis=0)) for z in (x - origin, y - target))
    if np.abs(np.subtract(*radii)).max() > tolerance:
        return None
    normals = outward_normals(mesh, sides), -outward_normals(mesh, others)
    spokes = mesh.doflocs[:, corners] - origin[..., None]
    other_spokes = mesh.doflocs[:, other_corners] - target[..., None]
    for rotation in _rotations(spokes, other_spokes, *normals, tolerance, rotate):
        images = matched(rotation @ (x - origin), y - target, tolerance)
        if images is not None:
            return Congruence(
                rotation, origin, target, np.array([first, second[images]]), tolerance
            )
    return None


def matched(points: Array, others: Array, tolerance: float) -> Array | None:
    """For each of `points` `(dim, n)`, the index of the one in `others` at its place, or None."""
    from scipy.spatial import cKDTree

    distances, indices = cKDTree(others.T).query(points.T)
    return np.asarray(indices) if (distances <= tolerance).all() else None


def _rotations(
    spokes: Array, others: Array, normals: Array, facing: Array, tolerance: float, rotate: bool
) -> Iterator[Array]:
    """The rotations about the centres that lay the outermost facet on one of the others.

    Facets are `(dim, corners, n)`, and its normal must turn into the one that the other is
    `facing`. Each is fitted as by Kabsch (Acta Cryst. A 32, 1976).
    """
    dim, count, _ = spokes.shape
    reach, other_reach = (np.linalg.norm(x.mean(axis=1), axis=0) for x in (spokes, others))
    outermost = reach.argmax()
    size = np.abs(spokes).max() or 1.0
    anchor = np.column_stack([spokes[..., outermost], size * normals[:, outermost]])
    alike = np.flatnonzero(np.abs(other_reach - reach[outermost]) <= tolerance)
    images = np.concatenate(
        [
            np.hstack([others[:, order][..., alike], size * facing[:, None, alike]]).transpose(
                2, 0, 1
            )
            for order in permutations(range(count))
        ]
    )
    # A normal is less certain than a vertex, by the ratio of the part's size to a facet's.
    allowed = np.append(np.full(count, 2 * tolerance), 8 * MATCH * size)

    def fits(rotations: Array) -> Array:
        return np.asarray((np.abs(rotations @ anchor - images) <= allowed).all(axis=(1, 2)))

    if fits(np.eye(dim)).any():
        yield np.eye(dim)
    if rotate and dim > 1 and len(images):
        weights = np.append(np.ones(count), MATCH)
        left, _, right = np.linalg.svd((images * weights) @ (anchor * weights).T)
        left[:, :, -1] *= np.linalg.det(left @ right)[:, None]
        rotations = (left @ right)[fits(left @ right)]
        closeness = np.trace(rotations, axis1=1, axis2=2) + MATCH * rotations[:, -1, -1]
        yield from rotations[np.argsort(-closeness)]
