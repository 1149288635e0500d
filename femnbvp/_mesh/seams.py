"""Open seams: where cells touch or overlap without sharing a facet, so that nothing crosses."""

from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import EPS, Array
from .locate import BoxTree
from .mapping import Geometry, inverse, place
from .sides import exterior_sides, side_vertices

# A gap narrower than this share of a cell's thickness counts as contact. Tuned: it is above the
# rounding of single precision, and below any gap that is meant (tests/io/test_read_mesh.py).
CONTACT_GAP = 1e-5
_NEWTON_STEPS = 5  # derived: from a cell's centre, enough to come far within that gap


def unmatched_joint(mesh: Any) -> str | None:
    """A place where parts meet with other nodes. A slit whose lips have their own is meant."""
    sides, cells, points = _contacts(mesh, np.unique(exterior_sides(mesh) % mesh.nelements))
    if not len(sides):
        return None
    body = _bodies(mesh)
    apart = body[sides % mesh.nelements] != body[cells]
    meant = not apart.any() and _has_double_nodes(mesh, sides)
    return None if meant else place(points[:, apart.argmax()])


def open_seam(mesh: Any) -> str | None:
    """A place where the boundary has a cell on its outer side, be that in a slit or in a body."""
    body = _bodies(mesh)
    # Only one body can lie within another, far from its boundary.
    cells = np.arange(len(body)) if body.any() else np.unique(exterior_sides(mesh) % len(body))
    points = _contacts(mesh, cells)[2]
    return place(points[:, 0]) if points.size else None


def _contacts(mesh: Any, cells: Array) -> tuple[Array, Array, Array]:
    """Exterior sides that have one of `cells` just outside, those cells, and the points."""
    geometry, sides = Geometry(mesh), exterior_sides(mesh)
    # Nothing lies beyond the bounding box, which settles most simple shapes.
    x = mesh.doflocs[:, side_vertices(mesh, sides)]
    ends = mesh.doflocs.min(axis=1)[:, None, None], mesh.doflocs.max(axis=1)[:, None, None]
    sides = sides[~((x == ends[0]).all(axis=1) | (x == ends[1]).all(axis=1)).any(axis=0)]
    found = [(sides[:0], sides[:0], x[:, 0, :0])]
    if len(sides):
        local, owners = np.divmod(sides, mesh.nelements)
        middles = np.array([geometry.vertices[:, side].mean(axis=1) for side in mesh.refdom.facets])
        X = middles.T[:, local] + CONTACT_GAP * (middles.T[:, local] - geometry.centre)
        # From one origin among the cells, lest rounding put a point back into its own.
        origin, own = mesh.doflocs[:, :1], geometry.nodes(owners)
        points = own[:, 0] - origin + geometry.linearised(own, X)[0]
        nodes = geometry.nodes(cells) - origin[..., None]
        bulges = 0.25 * geometry.curved * np.ptp(nodes, axis=1).max(axis=0)
        for probes, tried in BoxTree(nodes, bulges).search(points, np.zeros_like(points)):
            other = cells[tried] != owners[probes]
            probes, tried = probes[other], tried[other]
            held = _holds(mesh, geometry, nodes[..., tried], points[:, probes])
            found.append(
                (sides[probes[held]], cells[tried[held]], points[:, probes[held]] + origin)
            )
    sides, cells, points = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
    return sides, cells, points


def _holds(mesh: Any, geometry: Geometry, nodes: Array, points: Array) -> Array:
    """Whether each cell holds its point."""
    X = geometry.centre
    with np.errstate(all="ignore"):  # steps in cells that do not hold the point may diverge
        for _ in range(1 if geometry.affine else _NEWTON_STEPS):
            offset, jacobian = geometry.linearised(nodes, X)
            step = (inverse(jacobian) * (points - nodes[:, 0] - offset)).sum(axis=1)
            X = X + step
        normals = mesh.refdom.normals
        inside = normals @ X <= (normals @ geometry.vertices).max(axis=1, keepdims=True)
        settled = geometry.affine | (np.abs(step).max(axis=0) < CONTACT_GAP)
    return np.asarray(inside.all(axis=0) & settled)


def _bodies(mesh: Any) -> Array:
    """For each cell, the number of the connected body that it belongs to."""
    from scipy.sparse.csgraph import connected_components

    t = mesh.t
    links = (np.ones(t[1:].size, bool), (np.tile(t[0], len(t) - 1), t[1:].ravel()))
    graph = sparse.coo_matrix(links, (mesh.nvertices,) * 2)
    return np.asarray(connected_components(graph, directed=False)[1][t[0]])


def _has_double_nodes(mesh: Any, sides: Array) -> bool:
    """Whether two of the sides' vertices are at one place, but for rounding."""
    from scipy.spatial import cKDTree

    x = mesh.doflocs[:, np.unique(side_vertices(mesh, sides))]
    return bool(cKDTree(x.T).query_pairs(64 * EPS * np.abs(mesh.doflocs).max()))
