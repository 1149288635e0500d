"""A file's groups, as sets of the facets and the cells of the mesh."""

from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._mesh.groups import numbered_name
from ..._mesh.sides import find_sets
from .contents import CellBlock, Group

_NO_FACET, _OFF_THE_MESH = -2, -1


def mesh_groups(
    mesh: Any,
    blocks: list[CellBlock],
    groups: list[Group],
    vertex_index: Array,
    origin: Array,
    cell_index: Array,
) -> tuple[dict[str, Array], dict[str, Array], list[str]]:
    """The boundaries, the subdomains, and the names of the groups not wholly on the mesh.

    Cell `origin[i]` of the file became cell `cell_index[i]` of the mesh; `origin` ascends.
    """
    facet_index = _facet_index(mesh, blocks, vertex_index)
    first_piece = np.searchsorted(origin, np.arange(len(facet_index) + 1))
    boundaries: dict[str, Array] = {}
    subdomains: dict[str, Array] = {}
    astray = []
    for group in groups:
        facets = facet_index[group.cells]
        _add(boundaries, group, facets[facets >= 0])
        if (facets == _OFF_THE_MESH).any():
            astray.append(group.name or str(group.number))
        # A cell of the file is one piece, or two if it was halved.
        start, stop = first_piece[group.cells], first_piece[group.cells + 1]
        pieces = np.concatenate([start[stop > start], start[stop > start + 1] + 1])
        _add(subdomains, group, cell_index[pieces])
    return boundaries, subdomains, astray


def _facet_index(mesh: Any, blocks: list[CellBlock], vertex_index: Array) -> Array:
    """For each cell of the file, the facet of the mesh that it is."""
    sizes = [len(block.nodes) for block in blocks]
    is_facet = np.repeat([block.dim == mesh.dim() - 1 for block in blocks], sizes)
    index = np.where(is_facet, _OFF_THE_MESH, _NO_FACET)
    fits = [b.dim == mesh.dim() - 1 and b.vertices.shape[1] == len(mesh.facets) for b in blocks]
    if any(fits):
        rows = np.vstack([block.vertices for block, fit in zip(blocks, fits, strict=True) if fit])
        index[np.repeat(fits, sizes)] = find_sets(mesh.facets.T, vertex_index[rows])
    return index


def _add(groups: dict[str, Array], group: Group, members: Array) -> None:
    if not members.size:
        return
    if group.name is None or group.number is None:
        key = group.name or str(group.number)
    else:
        key = numbered_name(group.name, group.number)
    members = np.sort(np.append(groups.get(key, members[:0]), members))
    groups[key] = members[np.diff(members, prepend=-1) > 0].astype(np.int32)
