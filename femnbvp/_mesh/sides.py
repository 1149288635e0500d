"""The topology of a mesh: its sides, facets and edges, as sets of vertices.

A *side* is a facet as one cell sees it. Side k of cell c has the number k · cells + c. Unlike
scikit-fem's numbers of facets, these need no list of all facets, which takes longer than assembly.
"""

from collections.abc import Iterator
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from .._base.checks import Array
from .mapping import Geometry
from .notes import add_notes, notes_on


def side_vertices(mesh: Any, sides: Array, cells: Array | None = None) -> Array:
    """The vertices of sides, `(corners, n)`, as numbered in `cells` or else in the mesh."""
    local, owners = np.divmod(sides, mesh.nelements)
    table = mesh.t if cells is None else cells
    corners = np.array(mesh.refdom.facets)[local].T
    return table[corners, owners]


def sides_of(mesh: Any, facets: Array, neighbour: int = 0) -> Array:
    """scikit-fem's facets as sides of their first cell, or with `neighbour=1` of their second."""
    cells = mesh.f2t[neighbour, facets].astype(int)
    local = (mesh.t2f[:, cells] == facets).argmax(axis=0)
    return local * mesh.nelements + cells


def side_corners(mesh: Any, sides: Array) -> Array:
    """The coordinates of the vertices of sides, of shape (dim, corners, n)."""
    geometry = Geometry(mesh)
    return geometry.points[:, side_vertices(mesh, sides, geometry.cells)]


def outward_normals(mesh: Any, sides: Array) -> Array:
    """The unit normals `(dim, n)` of the planes through the sides' vertices."""
    geometry = Geometry(mesh)
    x = geometry.points[:, side_vertices(mesh, sides, geometry.cells)]
    if geometry.dim == 1:
        normals = np.ones((1, len(sides)))
    elif geometry.dim == 2:
        normals = np.array([x[1, 1] - x[1, 0], x[0, 0] - x[0, 1]])
    else:
        normals = np.cross(x[:, 2] - x[:, 0], x[:, -1] - x[:, 1], axis=0)
    cell_centres = geometry.nodes(sides % mesh.nelements)[:, : mesh.refdom.nnodes].mean(axis=1)
    outward = x.mean(axis=1) - cell_centres
    normals *= np.sign((normals * outward).sum(axis=0))
    return normals / np.linalg.norm(normals, axis=0)


def exterior_sides(mesh: Any) -> Array:
    """The sorted sides that only one cell has. They are found once for each mesh."""
    sides = notes_on(mesh).exterior_sides
    if sides is None:
        keys = _side_keys(mesh, np.ones(mesh.nelements, bool))
        sides = _unshared_sides(keys, np.sort(keys))
        add_notes(mesh, exterior_sides=sides)
    return sides


def repeated_sides(mesh: Any, positive: Array) -> Iterator[Array]:
    """Pairs of sides whose cells seem to lie on the same side of one facet.

    `positive` marks the cells with a positive Jacobian. The sides are compared by a hash, so the
    caller must confirm each pair. The same sort gives the exterior sides, which are noted.
    """
    keys = _side_keys(mesh, positive)
    ordered = np.sort(keys)
    add_notes(mesh, exterior_sides=_unshared_sides(keys, ordered))
    for key in ordered[1:][ordered[1:] == ordered[:-1]]:
        yield np.flatnonzero(keys == key)[:2]


def _unshared_sides(keys: Array, ordered: Array) -> Array:
    """The sides whose facet occurs once, from `_side_keys` and the same keys sorted."""
    hashes = keys >> 1
    ordered = ordered >> 1
    starts_run = np.ones(len(hashes) + 1, bool)
    starts_run[1:-1] = ordered[1:] != ordered[:-1]
    single = ordered[starts_run[1:] & starts_run[:-1]]
    # A table of the hashes' last bits sifts the sides several times faster than an indirect sort.
    table = np.zeros(16 << len(single).bit_length(), bool)
    last_bits = len(table) - 1
    table[single & last_bits] = True
    candidates = np.flatnonzero(table[hashes & last_bits])
    return candidates[in_sorted(single, hashes[candidates])]


def _side_keys(mesh: Any, positive: Array) -> Array:
    """For each side, a hash of its vertices, with a last bit that tells where its cell lies."""
    labels = np.random.PCG64(0).random_raw((2, mesh.nvertices))
    a, b = np.asarray(labels).view(np.int64).take(mesh.t, axis=1)
    keys = np.empty((mesh.refdom.nfacets, mesh.nelements), np.int64)
    for side, (edges, outward) in enumerate(_side_cycles(mesh.refdom)):
        if mesh.dim() == 1:
            signed_hash = a[edges[0][0]]
        else:
            # Each term is antisymmetric, so the sum changes sign with the sense of the cycle.
            signed_hash = sum(a[i] * b[j] - a[j] * b[i] for i, j in edges)
        facing = (signed_hash > 0) == (positive == outward)
        keys[side] = np.abs(signed_hash) << 1 | facing
    return keys.ravel()


@cache
def _side_cycles(refdom: Any) -> list[tuple[list[tuple[int, int]], bool]]:
    """For each side, its edges in turn, and whether they run round the outward normal."""
    dim = refdom.dim()
    cycles = []
    for facet, normal in zip(refdom.facets, refdom.normals, strict=True):
        edges = list(zip(facet, [*facet[1:], facet[0]], strict=True))
        tangents = refdom.p[:, facet[1:dim]] - refdom.p[:, facet[:1]]
        outward = bool(np.linalg.det(np.column_stack([normal, tangents])) > 0)
        cycles.append((edges if dim == 3 else edges[:1], outward))
    return cycles


def in_sorted(table: Array, values: Array) -> Array:
    """Which `values` are in an ascending `table`. Unlike `np.isin`, this sorts nothing."""
    if not len(table):
        return np.zeros(values.shape, bool)
    return table.take(table.searchsorted(values), mode="clip") == values


def build_entities(t: Array, indices: Any, sort: bool = True) -> tuple[Any, Any]:
    """The facets or edges with the local corners `indices`, and those of each cell.

    The result equals that of scikit-fem's `Mesh.build_entities`, whose `np.unique` along an axis
    is much slower.
    """
    if indices is None:
        return None, None
    rows = np.hstack([t[corners] for corners in indices]).T
    first, inverse = distinct_sets(rows)
    distinct = _sorted_rows(rows[first]) if sort else rows[first]
    return np.ascontiguousarray(distinct.T), inverse.reshape(len(indices), -1)


def distinct_sets(rows: Array) -> tuple[Array, Array]:
    """Taking rows as sets: the first row of each distinct set, and each row's set."""
    keys = _row_keys(_sorted_rows(rows))
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first, inverse


def find_sets(table: Array, rows: Array) -> Array:
    """For each of `rows`, the row of `table` with the same entries in any order, or -1."""
    candidates = np.flatnonzero(np.isin(table, rows).all(axis=1))
    count = len(candidates)
    first, inverse = distinct_sets(np.vstack([table[candidates], rows]))
    # The candidates come first, so a set that first occurs after them is not in the table.
    first_occurrence = first[inverse[count:]]
    return np.append(candidates, -1)[first_occurrence.clip(0, count)]


def _row_keys(rows: Array) -> Array:
    """One integer for each row of non-negative integers, ordered as the rows are."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), np.int64)
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            # Ranks keep the order of the keys, and leave room for another digit.
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def _sorted_rows(rows: Array) -> Array:
    """Each row sorted. Short rows are sorted by swaps of whole columns, which is faster."""
    if rows.shape[1] > 4:
        return np.sort(rows, axis=1)
    columns = rows.T.copy()
    for left, right in combinations(columns, 2):
        smaller = np.minimum(left, right)
        np.maximum(left, right, out=right)
        left[:] = smaller
    return columns.T
