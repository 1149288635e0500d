"""The sides of cells, numbered side · cells + cell.

Unlike scikit-fem's facets, these need no list of all facets, which takes longer than assembly.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from .._base.checks import Array
from .mapping import Geometry


def row_keys(rows: Array) -> Array:
    """One integer for each row of non-negative integers, ordered as the rows are."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), np.int64)
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def distinct_sets(rows: Array) -> tuple[Array, Array]:
    """Taking rows as sets: the first row of each distinct set, and each row's set."""
    _, first, inverse = np.unique(row_keys(_ascending(rows)), True, True)
    return first, inverse


def _ascending(rows: Array) -> Array:
    """Each row sorted. NumPy would sort short rows one by one."""
    if rows.shape[1] > 4:
        return np.sort(rows, axis=1)
    columns = rows.T.copy()
    for a, b in combinations(columns, 2):
        a[:], b[:] = np.minimum(a, b), np.maximum(a, b)
    return columns.T


def find_sets(table: Array, rows: Array) -> Array:
    """For each of `rows`, the row of `table` with the same entries in any order, or -1."""
    candidates = np.flatnonzero(np.isin(table, rows).all(axis=1))
    first, inverse = distinct_sets(np.vstack([table[candidates], rows]))
    found: Array = np.append(candidates, -1)[
        first[inverse[len(candidates) :]].clip(0, len(candidates))
    ]
    return found


def build_entities(t: Array, indices: Any, sort: bool = True) -> tuple[Any, Any]:
    """The facets or edges with these corners, and each cell's, numbered as scikit-fem's."""
    if indices is None:
        return None, None
    rows = np.hstack([t[corners] for corners in indices]).T
    first, inverse = distinct_sets(rows)
    distinct = _ascending(rows[first]) if sort else rows[first]
    return np.ascontiguousarray(distinct.T), inverse.reshape(len(indices), -1)


@contextmanager
def quick_entities(mesh: Any) -> Iterator[None]:
    """Meanwhile the mesh lists its facets and edges by `build_entities`."""
    mesh.build_entities = build_entities
    try:
        yield
    finally:
        vars(mesh).pop("build_entities", None)


def side_vertices(mesh: Any, sides: Array, cells: Array | None = None) -> Array:
    """The vertices of sides, `(corners, n)`, as numbered in `cells` or else in the mesh."""
    local, owners = np.divmod(sides, mesh.nelements)
    table = mesh.t if cells is None else cells
    return np.asarray(table[np.array(mesh.refdom.facets)[local].T, owners])


def sides_of(mesh: Any, facets: Array, neighbour: int = 0) -> Array:
    """The sides that scikit-fem's facets are, of their first cell or of their second."""
    cells = mesh.f2t[neighbour, facets].astype(int)
    local = (mesh.t2f[:, cells] == facets).argmax(axis=0)
    return local * mesh.nelements + cells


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
    centres = geometry.nodes(sides % mesh.nelements)[:, : mesh.refdom.nnodes].mean(axis=1)
    normals *= np.sign((normals * (x.mean(axis=1) - centres)).sum(axis=0))
    return np.asarray(normals / np.linalg.norm(normals, axis=0))


def exterior_sides(mesh: Any) -> Array:
    """The sorted sides that only one cell has. The mesh keeps them, as it keeps its facets."""
    if "_exterior_sides" not in vars(mesh):
        keys = _keys(mesh, np.ones(mesh.nelements, bool))
        _keep_exterior(mesh, keys, np.sort(keys))
    return np.asarray(mesh._exterior_sides)


def repeated_sides(mesh: Any, positive: Array) -> Iterator[Array]:
    """Pairs of sides whose cells seem to lie on the same side of one facet.

    `positive` tells the cells whose Jacobian is so. The same sort finds the exterior.
    """
    keys = _keys(mesh, positive)
    ordered = np.sort(keys)
    _keep_exterior(mesh, keys, ordered)
    for key in ordered[1:][ordered[1:] == ordered[:-1]]:
        yield np.flatnonzero(keys == key)[:2]


def _keep_exterior(mesh: Any, keys: Array, ordered: Array) -> None:
    keys, ordered = keys >> 1, ordered >> 1
    changes = np.ones(len(keys) + 1, bool)
    changes[1:-1] = ordered[1:] != ordered[:-1]
    single = ordered[changes[1:] & changes[:-1]]
    # A table of their last bits finds them several times faster than an indirect sort would.
    table = np.zeros(16 << len(single).bit_length(), bool)
    table[single & (len(table) - 1)] = True
    sides = np.flatnonzero(table[keys & (len(table) - 1)])
    mesh._exterior_sides = sides[
        single.take(single.searchsorted(keys[sides]), mode="clip") == keys[sides]
    ]


def _keys(mesh: Any, positive: Array) -> Array:
    """For each side, a hash of its vertices, with a last bit that tells where its cell lies."""
    labels = np.random.PCG64(0).random_raw((2, mesh.nvertices))
    a, b = np.asarray(labels).view(np.int64).take(mesh.t, axis=1)
    keys = np.empty((mesh.refdom.nfacets, mesh.nelements), np.int64)
    for row, (edges, outward) in zip(keys, _side_cycles(mesh.refdom), strict=True):
        # Antisymmetric in each edge, so the sum changes its sign with the sense of the cycle.
        key = sum(a[i] * b[j] - a[j] * b[i] for i, j in edges) if mesh.dim() > 1 else a[edges[0][0]]
        row[:] = np.abs(key) << 1 | ((key > 0) == (positive == outward))
    return keys.ravel()


@cache
def _side_cycles(reference: Any) -> list[tuple[list[tuple[int, int]], bool]]:
    """For each side, its edges in turn, and whether they run round the outward normal."""
    dim, cycles = reference.dim(), []
    for facet, normal in zip(reference.facets, reference.normals, strict=True):
        edges = list(zip(facet, [*facet[1:], facet[0]], strict=True))
        tangents = reference.p[:, facet[1:dim]] - reference.p[:, facet[:1]]
        outward = bool(np.linalg.det(np.column_stack([normal, tangents])) > 0)
        cycles.append((edges if dim == 3 else edges[:1], outward))
    return cycles
