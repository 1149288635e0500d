"""One mesh from several, with their groups and their curved cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import EPS, Array
from .entities import find_sets
from .groups import members
from .mapping import Geometry
from .sides import exterior_sides, side_vertices

# Vertices merge within this share of the shortest edge. Tuned: well above the rounding of
# coordinates that were computed in two ways (tests/mesh/test_mesh_operations.py).
MERGE = 1e-4


def joined(meshes: Sequence[Any], kind: Any) -> Any:
    """The cells of all `meshes` in turn, as a mesh of the class `kind`, with close vertices merged.

    Groups of one name are united. A boundary that several meshes name, such as `left`, loses the
    facets that end up inside.
    """
    starts = np.cumsum([0, *(mesh.nvertices for mesh in meshes)])
    parts = list(zip(meshes, starts, strict=False))
    points = np.hstack([mesh.doflocs[:, : mesh.nvertices] for mesh in meshes])
    cells = np.hstack([mesh.t + start for mesh, start in parts])
    outer = np.hstack([side_vertices(m, exterior_sides(m)) + start for m, start in parts])
    numbers, kept = _merged(points, cells, np.unique(outer))
    whole = kind(np.ascontiguousarray(points[:, kept]), numbers[cells])
    set_nodes(whole, np.concatenate([Geometry(mesh).nodes() for mesh in meshes], axis=2))

    boundaries: dict[Any, list[Array]] = {}
    subdomains: dict[Any, list[Array]] = {}
    first_cell = 0
    for mesh, start in parts:
        for name, group in (mesh.subdomains or {}).items():
            subdomains.setdefault(name, []).append(members(group) + first_cell)
        for name, group in (mesh.boundaries or {}).items():
            corners = numbers[mesh.facets[:, members(group)] + start]
            boundaries.setdefault(name, []).append(find_sets(whole.facets.T, corners.T))
        first_cell += mesh.nelements
    for name, pieces in boundaries.items():
        if len(pieces) > 1:
            owners = [mesh for mesh in meshes if name in (mesh.boundaries or {})]
            for i, mesh in enumerate(owners):
                was_inside = mesh.f2t[1, members(mesh.boundaries[name])] >= 0
                pieces[i] = pieces[i][was_inside | (whole.f2t[1, pieces[i]] < 0)]
    whole._boundaries, whole._subdomains = _united(boundaries), _united(subdomains)
    return whole


def set_nodes(mesh: Any, nodes: Array) -> None:
    """Give the cells of a second-order `mesh` these nodes: `(dim, nodes, cells)`."""
    if Geometry(mesh).curved:
        mesh.doflocs = np.empty((len(nodes), mesh.dofs.N))
        mesh.doflocs[:, mesh.dofs.element_dofs] = nodes


def _merged(points: Array, cells: Array, outer: Array) -> tuple[Array, Array]:
    """Each point's new number, in scikit-fem's order by coordinates, and a point for each."""
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import cKDTree

    edges = np.linalg.norm(points[:, cells] - points[:, np.roll(cells, 1, axis=0)], axis=0)
    reach = MERGE * edges.min() + 4 * EPS * np.abs(points).max()
    close = outer[cKDTree(points[:, outer].T).query_pairs(reach, output_type="ndarray")]
    links = sparse.coo_matrix((np.ones(len(close)), tuple(close.T)), (points.shape[1],) * 2)
    cluster = connected_components(links, directed=False)[1]
    used = np.unique(cells)
    kept = used[np.unique(cluster[used], return_index=True)[1]]
    kept = kept[np.lexsort(points[::-1, kept])]
    numbers = np.full(len(cluster), -1)
    numbers[cluster[kept]] = np.arange(len(kept))
    return numbers[cluster], kept


def _united(groups: dict[Any, list[Array]]) -> dict[Any, Array] | None:
    united = {name: np.unique(np.concatenate(parts)) for name, parts in groups.items()}
    return {name: group.astype(np.int32) for name, group in united.items()} or None
