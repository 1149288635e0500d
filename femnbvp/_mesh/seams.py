"""Open seams: where cells touch or overlap without sharing a facet, so that nothing crosses."""

from typing import Any

import numpy as np

from .._base.checks import EPS, Array
from .._base.errors import format_point, warn
from .._numerics.graphs import connected_labels
from .locate import BoxTree
from .mapping import Geometry, inverse
from .notes import add_notes, checksum, notes_on
from .overlap import Pieces, common_pieces
from .reference import side_offsets
from .sides import distinct_sets, exterior_sides, side_vertices

# A gap narrower than this share of a cell's thickness counts as contact. The share is above the
# rounding of single precision, and below any gap that is meant (tests/mesh/test_tolerances.py).
CONTACT_GAP = 1e-5


def warn_of_open_seams(mesh: Any, conditioned: list[Array]) -> None:
    """Warn of faces that touch, unless they are among the sides that have a condition."""
    sides = np.setdiff1d(_touching_sides(mesh), np.concatenate([np.zeros(0, int), *conditioned]))
    if len(sides):
        place = format_point(mesh.doflocs[:, side_vertices(mesh, sides[:1])[:, 0]].mean(axis=1), 5)
        warn(
            f"Cells touch or overlap near {place}, but their nodes do not match there, or are not "
            "shared, so nothing flows between them. Join the two faces by "
            "ContactBC(V, conductance, where, other), where np.inf bonds them. If they are meant "
            "to be insulated, say so with NeumannBC(V, 0, [where, other])."
        )


def _touching_sides(mesh: Any) -> Array:
    """The sides at which parts of the mesh meet without sharing their nodes.

    A slit within one body, whose two lips have nodes at the same places, is taken as meant.
    """
    known = notes_on(mesh).touching_sides
    if known and known[0] == checksum(mesh):
        return known[1]
    sides = np.zeros(0, int)
    if not is_periodic(mesh) and len(_exterior_off_bounding_box(mesh)):
        body = bodies(mesh)
        sides, cells, _ = _contacts(mesh, _boundary_cells(mesh))
        within = body[sides % mesh.nelements] == body[cells]
        if len(sides) and within.all() and _has_double_nodes(mesh, sides):
            sides = sides[:0]
        if body.any():  # Two polygons for one circle may touch only at their corners.
            sides = np.union1d(sides, pieces_between(mesh, exterior_sides(mesh), body).first)
    add_notes(mesh, touching_sides=(checksum(mesh), sides))
    return sides


def is_periodic(mesh: Any) -> bool:
    """Whether the mesh is one of scikit-fem's periodic ones, whose cells have their own nodes."""
    return not mesh.elem.nodal_dofs


def pieces_between(mesh: Any, sides: Array, body: Array) -> Pieces:
    """Where some sides lie against those of another `body`. Each place is there from both sides."""
    pieces = common_pieces(mesh, sides, sides)
    return pieces.subset(
        body[pieces.first % mesh.nelements] != body[pieces.second % mesh.nelements]
    )


def unlike_bodies(apart: Any, merged_cells: Array) -> Array:
    """The pairs (2, n) of `bodies` that touch in faces which merging their vertices leaves open."""
    body = bodies(apart)
    outer = exterior_sides(apart)
    _, facets = distinct_sets(side_vertices(apart, outer, merged_cells).T)
    is_open = np.bincount(facets)[facets] == 1
    if not (body.any() and is_open.any()):
        return np.zeros((2, 0), int)
    pieces = pieces_between(apart, outer[is_open], body)
    pairs = body[np.array([pieces.first, pieces.second]) % apart.nelements]
    # Beside a joint that matches, a fillet may come close to the other body without touching it.
    fused = outer[~is_open][np.argsort(facets[~is_open], kind="stable")]
    fused = body[fused[: len(fused) // 2 * 2].reshape(-1, 2).T % apart.nelements]
    codes = [len(body), 1]
    doubtful = np.isin(codes @ pairs, codes @ np.hstack([fused, fused[::-1]]))
    if doubtful.any():
        touching, _, _ = _contacts(apart, _boundary_cells(apart))
        doubtful &= ~(np.isin(pieces.first, touching) & np.isin(pieces.second, touching))
    return pairs[:, ~doubtful]


def open_seam(mesh: Any) -> str | None:
    """A place where the boundary has a cell on its outer side, be that in a slit or in a body."""
    # One body may lie deep within another, so with several bodies every cell is searched.
    several_bodies = bodies(mesh).any()
    cells = np.arange(mesh.nelements) if several_bodies else _boundary_cells(mesh)
    _, _, points = _contacts(mesh, cells)
    return format_point(points[:, 0], 5) if points.size else None


def _boundary_cells(mesh: Any) -> Array:
    return np.unique(exterior_sides(mesh) % mesh.nelements)


def _contacts(mesh: Any, cells: Array) -> tuple[Array, Array, Array]:
    """Exterior sides that have one of `cells` just outside, those cells, and the points there."""
    geometry = Geometry(mesh)
    sides = _exterior_off_bounding_box(mesh)
    none = (sides[:0], sides[:0], np.zeros((geometry.dim, 0)))
    if not len(sides):
        return none

    # Each side is probed at a point just outside its middle.
    local, owners = np.divmod(sides, mesh.nelements)
    middles = np.array([geometry.vertices[:, side].mean(axis=1) for side in mesh.refdom.facets]).T
    X = middles[:, local] + CONTACT_GAP * (middles[:, local] - geometry.centre)
    # Far from the origin, rounding would put a probe back into its own cell.
    origin = mesh.doflocs[:, :1]
    owner_nodes = geometry.nodes(owners)
    offsets, _ = geometry.linearised(owner_nodes, X)
    points = owner_nodes[:, 0] - origin + offsets

    nodes = geometry.nodes(cells) - origin[..., None]
    bulges = 0.25 * geometry.curved * np.ptp(nodes, axis=1).max(axis=0)
    found = [none]
    for probes, tried in BoxTree(nodes, bulges).search(points, np.zeros_like(points)):
        hit = cells[tried] != owners[probes]
        hit[hit] = _holds(mesh, geometry, nodes[..., tried[hit]], points[:, probes[hit]])
        found.append((sides[probes[hit]], cells[tried[hit]], points[:, probes[hit]] + origin))
    sides, cells, points = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
    return sides, cells, points


def _exterior_off_bounding_box(mesh: Any) -> Array:
    """The exterior sides but those on the bounding box, beyond which no cell can lie."""
    sides = exterior_sides(mesh)
    x = mesh.doflocs[:, side_vertices(mesh, sides)]
    on_lower = (x == mesh.doflocs.min(axis=1)[:, None, None]).all(axis=1)
    on_upper = (x == mesh.doflocs.max(axis=1)[:, None, None]).all(axis=1)
    return sides[~(on_lower | on_upper).any(axis=0)]


def _holds(mesh: Any, geometry: Geometry, nodes: Array, points: Array) -> Array:
    """Whether each cell holds its point."""
    X = geometry.centre
    # Newton's method converges quadratically, so five steps come far within `CONTACT_GAP`.
    with np.errstate(all="ignore"):  # steps in cells that do not hold the point may diverge
        for _ in range(1 if geometry.affine else 5):
            offset, jacobian = geometry.linearised(nodes, X)
            step = (inverse(jacobian) * (points - nodes[:, 0] - offset)).sum(axis=1)
            X = X + step
        inside = mesh.refdom.normals @ X <= side_offsets(mesh.refdom)
        converged = geometry.affine | (np.abs(step).max(axis=0) < CONTACT_GAP)
    return inside.all(axis=0) & converged


def bodies(mesh: Any) -> Array:
    """For each cell, the number of the connected body that it belongs to."""
    # The graph links each cell's first vertex to its others.
    first = mesh.t[0]
    others = mesh.t[1:]
    links = np.array([np.tile(first, len(others)), others.ravel()])
    body_of_vertex = connected_labels(links, mesh.nvertices)
    return body_of_vertex[first]


def _has_double_nodes(mesh: Any, sides: Array) -> bool:
    """Whether two of the sides' vertices are at one place, but for rounding."""
    from scipy.spatial import cKDTree

    x = mesh.doflocs[:, np.unique(side_vertices(mesh, sides))]
    return bool(cKDTree(x.T).query_pairs(64 * EPS * np.abs(mesh.doflocs).max()))
