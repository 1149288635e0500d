"""A scikit-fem mesh and its groups, from the contents of a file."""

from typing import Any

import numpy as np
import skfem

from ..._base.checks import EPS, Array
from ..._base.errors import InputError
from ..._mesh.group_methods import class_with_group_methods
from ..._mesh.groups import numbered_name
from ..._mesh.links import remember_links
from ..._mesh.sides import distinct_sets, find_sets
from .cells import uniform_cells
from .contents import CellBlock, Contents, Group, damaged

# A mesh is flat if it is thinner than this share of its width, which is some ten roundings of
# single precision.
FLATNESS = 1e-6

# The classes for straight and for curved cells.
_MESH_TYPES = {
    "line": (skfem.MeshLine1, skfem.MeshLine1),
    "triangle": (skfem.MeshTri1, skfem.MeshTri2),
    "quad": (skfem.MeshQuad1, skfem.MeshQuad2),
    "tetra": (skfem.MeshTet1, skfem.MeshTet2),
    "hexahedron": (skfem.MeshHex1, skfem.MeshHex2),
}


# What stands for the facet of a file's cell that is none: one of another dimension than facets,
# and one of their dimension that is no side of any cell.
_NO_FACET = -2
_OFF_THE_MESH = -1


def build_mesh(contents: Contents) -> Any:
    """The mesh. What is doubtful about it is added to `contents.warnings`."""
    blocks = checked_blocks(contents)
    points, block, origin = uniform_cells(in_space(contents.points), blocks)
    points = points[:, spanned_axes(points[_used(block.nodes)], block.dim)]

    # MSH 2.2 lists a cell once for each of its groups.
    first, cell_set = distinct_sets(block.vertices)
    kept = np.sort(first)
    cell_index = np.searchsorted(kept, first)[cell_set]
    block = CellBlock(block.shape, block.nodes[kept])

    vertices = _used(block.vertices)
    if block.dim == 1:
        vertices = vertices[np.argsort(points[vertices, 0], kind="stable")]
    vertex_index = np.full(len(points), len(vertices))  # one past the last marks a non-vertex
    vertex_index[vertices] = np.arange(len(vertices))
    mesh = _mesh(points, block, vertices, vertex_index)
    mesh._boundaries, mesh._subdomains, astray = _mesh_groups(
        mesh, blocks, contents.groups, vertex_index, origin, cell_index
    )
    if contents.links:
        remember_links(mesh, _linked_facets(mesh, contents.links, vertex_index))
    if astray:
        contents.warnings.append(
            f"parts of {', '.join(map(repr, astray))} are not sides of any cell, and are left "
            "out. Embed such curves or surfaces in the body (in Gmsh, with `In Surface`, "
            "`In Volume` or BooleanFragments), and see that the body is in a physical group."
        )
    return mesh


def checked_blocks(contents: Contents) -> list[CellBlock]:
    """The blocks that have cells, all of whose nodes exist."""
    blocks = [block for block in contents.blocks if len(block.nodes)]
    if not any(block.dim for block in blocks):
        raise InputError(
            "it holds no cells. Mesh the model before saving it, and export cells with the points."
        )
    for block in blocks:
        if block.nodes.min(initial=0) < 0 or block.nodes.max(initial=0) >= len(contents.points):
            raise damaged("a cell refers to a node that is not defined")
    return blocks


def in_space(points: Array) -> Array:
    """`points` with three coordinates each, in double precision."""
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or points.dtype.kind not in "iuf":
        raise damaged(f"its points form an array of the shape {points.shape}")
    return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])


def spanned_axes(points: Array, dim: int) -> Array:
    """The `dim` coordinate axes along which `points` extend."""
    extent = np.ptp(points, axis=0)
    if not np.isfinite(extent).all():
        raise damaged("a node has a coordinate that is NaN or infinite")
    widest = np.argsort(-extent, kind="stable")
    kept = widest[:dim]
    dropped = widest[dim:]
    rounding = 8 * EPS * np.abs(points).max(axis=0)
    if (extent[dropped] <= FLATNESS * extent[kept].min() + rounding[dropped]).all():
        return np.sort(kept)
    spread = np.linalg.svd((points - points[0]) / extent.max(), compute_uv=False)
    if spread[dim:].max(initial=0) <= FLATNESS * spread[0]:
        where = "a coordinate axis" if dim == 1 else "a coordinate plane"
        raise InputError(
            f"the mesh is {dim}D, but tilted, so that its coordinates would be ambiguous. "
            f"Rotate it until it is parallel to {where}."
        )
    held = "lines, along a curve" if dim == 1 else "a curved surface"
    inside = "Surface" if dim == 1 else "Volume"
    raise InputError(
        f"it holds only {held}, and equations on curves and shells are not supported. If the "
        f"inside is meant, mesh it; Gmsh saves it only if it is in a Physical {inside}."
    )


def _linked_facets(
    mesh: Any, links: list[tuple[Array, Array]], vertex_index: Array
) -> list[tuple[Array, Array]]:
    """From pairs of sets of the file's nodes to pairs of sets of facets on the boundary."""
    outer = mesh.boundary_facets()

    def facets(nodes: Array) -> Array:
        return outer[np.isin(mesh.facets[:, outer], vertex_index[nodes]).all(axis=0)]

    pairs = [(facets(nodes), facets(other)) for nodes, other in links]
    return [pair for pair in pairs if all(map(len, pair))]


def _used(nodes: Array) -> Array:
    """The distinct node numbers in ascending order, found without a sort."""
    return np.flatnonzero(np.bincount(nodes.ravel()))


def _mesh(points: Array, block: CellBlock, vertices: Array, vertex_index: Array) -> Any:
    nodes = _in_skfem_order(block, vertex_index)
    corners = block.vertices.shape[1]
    curved = nodes.shape[1] > corners
    kind = class_with_group_methods(_MESH_TYPES[block.shape][curved])
    mesh = kind(
        np.ascontiguousarray(points[vertices].T),
        np.ascontiguousarray(vertex_index[nodes[:, :corners]].T),
    )
    if curved:
        mesh.doflocs = _curved_nodes(mesh, points, nodes)
    return mesh


def _curved_nodes(mesh: Any, points: Array, nodes: Array) -> Array:
    """The coordinates `(dim, dofs)` of the nodes of a second-order mesh, in scikit-fem's order."""
    dofs = mesh.dofs.element_dofs.T
    node_of_dof = np.empty(mesh.dofs.N, int)
    node_of_dof[dofs] = nodes
    # Neighbours may each have a node of their own on a shared edge, if the two are at one place.
    differing = node_of_dof[dofs] != nodes
    gaps = np.abs(points[node_of_dof[dofs[differing]]] - points[nodes[differing]])
    allowed = FLATNESS * np.ptp(mesh.doflocs) + 64 * EPS * np.abs(mesh.p).max()
    if gaps.max(initial=0) > allowed:
        raise damaged("neighbouring cells disagree on the node in the middle of an edge")
    return np.ascontiguousarray(points[node_of_dof].T)


def _in_skfem_order(block: CellBlock, vertex_index: Array) -> Array:
    nodes = block.nodes
    if block.shape == "hexahedron":
        from skfem.io.meshio import INV_HEX_MAPPING

        return nodes[:, INV_HEX_MAPPING[: nodes.shape[1]]]
    if block.shape not in ("line", "triangle"):
        return nodes
    # Elements with several dofs on an edge need each triangle's vertices in ascending order.
    order = np.argsort(vertex_index[block.vertices], axis=1)
    if nodes.shape[1] == 6:
        opposite = np.array([4, 5, 3])  # the node on the edge that faces each vertex
        order = np.hstack([order, opposite[order[:, [2, 0, 1]]]])
    return np.take_along_axis(nodes, order, axis=1)


def _mesh_groups(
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
        _add_group(boundaries, group, facets[facets >= 0])
        if (facets == _OFF_THE_MESH).any():
            astray.append(group.name or str(group.number))
        # A cell of the file is one piece, or two if it was halved.
        start = first_piece[group.cells]
        stop = first_piece[group.cells + 1]
        pieces = np.concatenate([start[stop > start], start[stop > start + 1] + 1])
        _add_group(subdomains, group, cell_index[pieces])
    return boundaries, subdomains, astray


def _facet_index(mesh: Any, blocks: list[CellBlock], vertex_index: Array) -> Array:
    """For each cell of the file, the facet of the mesh that it is."""
    sizes = [len(block.nodes) for block in blocks]
    facet_dim = mesh.dim() - 1
    has_facet_dim = np.repeat([block.dim == facet_dim for block in blocks], sizes)
    index = np.where(has_facet_dim, _OFF_THE_MESH, _NO_FACET)
    corners = len(mesh.facets)
    fits = [block.dim == facet_dim and block.vertices.shape[1] == corners for block in blocks]
    if any(fits):
        rows = np.vstack([block.vertices for block, fit in zip(blocks, fits, strict=True) if fit])
        index[np.repeat(fits, sizes)] = find_sets(mesh.facets.T, vertex_index[rows])
    return index


def _add_group(groups: dict[str, Array], group: Group, members: Array) -> None:
    """Add `members` to the entry of `groups` for `group`, which stays sorted and distinct."""
    if not members.size:
        return
    if group.name is None or group.number is None:
        key = group.name or str(group.number)
    else:
        key = numbered_name(group.name, group.number)
    members = np.sort(np.append(groups.get(key, members[:0]), members))
    groups[key] = members[np.diff(members, prepend=-1) > 0].astype(np.int32)
