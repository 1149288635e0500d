"""The common refinement of two faces that lie against each other, whatever their nodes are.

Each side of the second face is projected onto the plane of each nearby side of the first, and
clipped there. On each of the resulting pieces, the functions of both cells are smooth.
"""

from __future__ import annotations

from copy import copy
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from skfem.refdom import RefLine, RefTri

from .._base.checks import Array
from .._numerics.graphs import connected_labels
from .locate import BoxTree
from .mapping import Geometry, determinant, inverse
from .quadrature import ScatteredPoints, rule
from .reference import LAGRANGE, side_offsets
from .sides import outward_normals, side_corners, side_vertices

# Neighbouring sides at a smaller cosine form a corner of the body, and not a bend of one face.
BEND = 0.7
# Faces touch across this share of their size: the rounding of a file, or the error of parabolas.
STRAIGHT_GAP = 1e-5
CURVED_GAP = 1e-3
LEAST_EXPOSED = 0.02  # Two polygons for one circle leave less than this of a side uncovered.
SLIVER = 1e-12  # Sides that share only this part of their area meet in an edge.


class Pieces(NamedTuple):
    """Points, segments or triangles, each of which lies in one side of either face."""

    first: Array
    second: Array
    corners: Array  # (dim − 1, dim, n), in the plane of the first side, from its centre
    areas: Array

    def subset(self, chosen: Array) -> Pieces:
        return Pieces(*(array[..., chosen] for array in self))


def common_pieces(mesh: Any, first: Array, second: Array) -> Pieces:
    """The parts that some sides have in common with others that face them."""
    sides = np.union1d(first, second)
    own, others = (np.searchsorted(sides, some) for some in (first, second))
    x = side_corners(mesh, sides)
    normals = outward_normals(mesh, sides)
    gaps = _allowed_gaps(mesh, sides, x, normals)
    i, j = _nearby(x, normals, gaps, own, others)
    facing = (normals[:, i] * normals[:, j]).sum(axis=0) < -0.5
    i = i[facing]
    j = j[facing]

    centres = x.mean(axis=1)
    tangents = _tangents(normals[:, i])
    window, polygon = (
        np.einsum("adn,dkn->akn", tangents, x[..., k] - centres[:, None, i]) for k in (i, j)
    )
    corners, pair = _common_simplices(window, polygon)
    areas = np.ones(len(pair))
    if mesh.dim() > 1:
        areas = np.abs(determinant(corners[:, 1:] - corners[:, :1])) / (mesh.dim() - 1)
    i = i[pair]
    j = j[pair]
    middles = centres[:, i] + np.einsum("adn,an->dn", tangents[..., pair], corners.mean(axis=1))
    distances = np.abs(((middles - centres[:, j]) * normals[:, j]).sum(axis=0))
    touching = (distances <= gaps[i] + gaps[j]) & (areas > SLIVER * flat_areas(mesh, sides)[i])
    return Pieces(sides[i], sides[j], corners, areas).subset(touching)


def flat_areas(mesh: Any, sides: Array) -> Array:
    """The areas that the vertices of sides span, which is how pieces are measured."""
    x = side_corners(mesh, sides)
    if mesh.dim() < 3:
        return np.linalg.norm(x[:, -1] - x[:, 0], axis=0) + (mesh.dim() == 1)
    return np.linalg.norm(np.cross(x[:, 2] - x[:, 0], x[:, -1] - x[:, 1], axis=0), axis=0) / 2


def paired_points(
    mesh: Any, pieces: Pieces, order: int
) -> tuple[ScatteredPoints, ScatteredPoints, Array]:
    """A rule on the pieces: its points in the first cells and in the second, and its weights."""
    dim = mesh.dim()
    X, weights = np.zeros((0, 1)), np.ones(1)
    if dim > 1:
        X, weights = rule(RefLine if dim == 2 else RefTri, order)
    in_plane = np.einsum("akn,kq->anq", pieces.corners, np.vstack([1 - X.sum(axis=0), X]))
    first, second = (sides.repeat(len(weights)) for sides in (pieces.first, pieces.second))
    in_plane = in_plane.reshape(dim - 1, len(first))
    tangents = _tangents(outward_normals(mesh, pieces.first)).repeat(len(weights), axis=2)
    centres = side_corners(mesh, pieces.first).mean(axis=1).repeat(len(weights), axis=1)
    places = centres + np.einsum("adn,an->dn", tangents, in_plane)

    # The pieces tile a side as its vertices span it, and so tile its reference facet exactly.
    curved = Geometry(mesh)
    straight = copy(curved)
    straight.element = LAGRANGE[mesh.refdom][0]()
    straight.cells = curved.cells[: mesh.refdom.nnodes]
    straight.affine = len(straight.cells) == dim + 1
    own, stretch = _projected(mesh, straight, first, tangents, places)
    beyond, _ = _projected(mesh, curved, second, tangents, own.x[..., 0])
    shares = np.outer(pieces.areas, weights / weights.sum()).ravel()
    return own, beyond, shares * own.measure[:, 0] / stretch


def _projected(
    mesh: Any, geometry: Geometry, sides: Array, tangents: Array, places: Array
) -> tuple[ScatteredPoints, Array]:
    """The points of sides that cover `places` along the normals, and the measure of the shadows."""
    local, cells = np.divmod(sides, mesh.nelements)
    nodes = geometry.nodes(cells)
    conormals = mesh.refdom.normals[local].T
    offsets = side_offsets(mesh.refdom)[local, 0]
    X = geometry.vertices[:, np.array(mesh.refdom.facets)[local].T].mean(axis=1)
    for _ in range(12):  # Newton's method ends far sooner on any cell that is fit for use.
        offset, jacobian = geometry.linearised(nodes, X)
        along = np.einsum("adn,dn->an", tangents, places - nodes[:, 0] - offset)
        misses = np.vstack([along, offsets - (conormals * X).sum(axis=0)])
        slopes = np.concatenate([np.einsum("adn,dbn->abn", tangents, jacobian), conormals[None]])
        step = (inverse(slopes) * misses).sum(axis=1)
        X = X + step
        if geometry.affine or np.abs(step).max() < 1e-11:
            break
    return ScatteredPoints.on(mesh, sides, X), np.abs(determinant(slopes))


def _tangents(normals: Array) -> Array:
    """Orthonormal vectors (dim − 1, dim, n) in the planes with these normals."""
    if len(normals) == 1:
        return np.zeros((0, *normals.shape))
    if len(normals) == 2:
        return np.array([[-normals[1], normals[0]]])
    one = np.cross(normals, np.eye(3)[:, np.abs(normals).argmin(axis=0)], axis=0)
    one /= np.linalg.norm(one, axis=0)
    return np.array([one, np.cross(normals, one, axis=0)])


def _allowed_gaps(mesh: Any, sides: Array, x: Array, normals: Array) -> Array:
    """How far from each side the face may lie that it stands for.

    A chord misses its arc by a quarter of the height of the next chord's middle over it. That is
    measured between flat patches, so that refining a polygon does not part it from its neighbour.
    """
    if mesh.dim() == 1:
        return STRAIGHT_GAP * np.ptp(Geometry(mesh).nodes(sides % mesh.nelements)[0], axis=0)
    vertices = side_vertices(mesh, sides)
    owners = np.resize(np.arange(len(sides)), vertices.size)
    incidence = sparse.csr_matrix((np.ones(vertices.size), (owners, vertices.ravel())))
    i, j = (incidence @ incidence.T).nonzero()
    cosines = (normals[:, i] * normals[:, j]).sum(axis=0)

    def linked(links: Array) -> Array:
        return connected_labels(np.array([i[links], j[links]]), len(sides))

    def middles(labels: Array) -> Array:
        sums = np.array([np.bincount(labels, along) for along in x.mean(axis=1)])
        return (sums / np.bincount(labels))[:, labels]

    def largest(labels: Array, rows: Array | slice, values: Array) -> Array:
        found = np.zeros(len(sides))
        np.maximum.at(found, labels[rows], values)
        return found[labels]

    patches = linked(cosines > 1 - 1e-9)
    steps = middles(patches)[:, j] - middles(patches)[:, i]
    heights = np.minimum(*(np.abs((steps * normals[:, k]).sum(axis=0)) for k in (i, j)))
    # Half the height allows for uneven chords, and for the middles of triangles.
    of_bends = largest(patches, i, heights * (cosines > BEND)) / 2
    faces = linked(cosines > BEND)
    radii = np.linalg.norm(x - middles(faces)[:, None], axis=0).max(axis=0)
    share = CURVED_GAP if Geometry(mesh).curved else STRAIGHT_GAP
    return of_bends * (mesh.dim() - 1) + share * largest(faces, slice(None), radii)


def _nearby(x: Array, normals: Array, gaps: Array, own: Array, others: Array) -> Array:
    """The pairs (2, n) of `own` and `others` whose boxes meet."""
    x = x - x[:, :1, :1]
    lift = (gaps * normals)[:, None]
    slabs = np.concatenate([x + lift, x - lift], axis=1)
    low = slabs[..., own].min(axis=1)
    high = slabs[..., own].max(axis=1)
    tree = BoxTree(slabs[..., others], gaps[others])
    found = [[own[i], others[j]] for i, j in tree.search((low + high) / 2, (high - low) / 2)]
    return np.hstack([np.zeros((2, 0), int), *found])


def _common_simplices(window: Array, polygon: Array) -> tuple[Array, Array]:
    """Simplices that fill the intersections of pairs of convex sets, and the pair of each."""
    pairs = np.arange(window.shape[2])
    if len(window) == 0 or not len(pairs):
        return np.zeros((len(window), len(window) + 1, len(pairs))), pairs
    if len(window) == 1:
        return polygon.clip(window.min(axis=1), window.max(axis=1)), pairs
    for k in range(window.shape[1]):
        start = window[:, k - 1]
        edge = window[:, k] - start
        normal = np.array([edge[1], -edge[0]])
        # The origin is the centre of the window, and so tells which way is inward.
        inward = -normal * np.sign((normal * start).sum(axis=0))
        polygon = _clipped(polygon, ((polygon - start[:, None]) * inward[:, None]).sum(axis=0))
    fans = [polygon[:, [0, k - 1, k]] for k in range(2, polygon.shape[1])]
    return np.concatenate(fans, axis=2), np.tile(pairs, len(fans))


def _clipped(polygon: Array, depths: Array) -> Array:
    """The parts of polygons (2, corners, n) whose depth is positive. Last corners may repeat.

    This is one step of Sutherland and Hodgman, Commun. ACM 17 (1974) 32–42.
    """
    following = np.roll(depths, -1, axis=0)
    crosses = (depths >= 0) != (following >= 0)
    shares = depths / np.where(crosses, depths - following, np.inf)
    crossings = polygon + shares * (np.roll(polygon, -1, axis=1) - polygon)
    candidates = np.stack([polygon, crossings], axis=2).reshape(2, -1, depths.shape[1])
    kept = np.stack([depths >= 0, crosses], axis=1).reshape(-1, depths.shape[1])
    counts = kept.sum(axis=0)
    ranks = np.minimum(np.arange(max(counts.max(), 3))[:, None], (counts - 1).clip(0))
    chosen = np.take_along_axis(np.argsort(~kept, axis=0, kind="stable"), ranks, axis=0)
    return np.take_along_axis(candidates, chosen[None], axis=1)
