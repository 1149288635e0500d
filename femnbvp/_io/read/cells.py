"""A file's cells of the highest dimension, brought to one type that scikit-fem has."""

from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError
from .contents import SHAPES, CellBlock, first_cells

# The numbers of nodes in cells of first and second order.
_NODE_COUNTS = {
    "line": (2, 3),
    "triangle": (3, 6),
    "quad": (4, 8, 9),
    "tetra": (4, 10),
    "hexahedron": (8, 20, 27),
}
_UNSUPPORTED = {"wedge": "prisms", "pyramid": "pyramids", "polygon": "polygons"}
_SIMPLICES = "in Gmsh, leave out Recombine"

# The edges of a hexahedron in VTK's order: round the bottom, round the top, and between them.
_HEXAHEDRON_EDGES = [
    *([0, 1], [1, 2], [2, 3], [3, 0]),
    *([4, 5], [5, 6], [6, 7], [7, 4]),
    *([0, 4], [1, 5], [2, 6], [3, 7]),
]
# The vertices and edge nodes of the faces of a 20-node hexahedron, in the order of VTK's 27 nodes.
_HEXAHEDRON_FACES = [
    [0, 3, 7, 4, 11, 19, 15, 16],
    [1, 2, 6, 5, 9, 18, 13, 17],
    [0, 1, 5, 4, 8, 17, 12, 16],
    [3, 2, 6, 7, 10, 18, 14, 19],
    [0, 1, 2, 3, 8, 9, 10, 11],
    [4, 5, 6, 7, 12, 13, 14, 15],
]
# A quadrilateral's two triangles, for either diagonal; its centre is the node on the diagonal.
_HALVES = np.array(
    [[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]], [[0, 1, 3, 4, 8, 7], [1, 2, 3, 5, 6, 8]]]
)


class UniformCells(NamedTuple):
    """Cells of one type. Cell `i` comes from cell `origin[i]` of the file."""

    points: Array
    block: CellBlock
    origin: Array


def uniform_cells(points: Array, blocks: list[CellBlock]) -> UniformCells:
    """The cells of the highest dimension, in the file's order. Points may be added for centres."""
    dim = max(block.dim for block in blocks)
    starts = first_cells(blocks)
    by_type: dict[tuple[str, int], list[int]] = {}
    for i, block in enumerate(blocks):
        if block.dim == dim:
            by_type.setdefault((block.shape, block.nodes.shape[1]), []).append(i)
    _check_types(list(by_type))

    parts = []
    for (shape, _), chosen in by_type.items():
        points, nodes = _completed(points, shape, np.vstack([blocks[i].nodes for i in chosen]))
        origin = np.concatenate([np.arange(starts[i], starts[i + 1]) for i in chosen])
        parts.append(UniformCells(points, CellBlock(shape, nodes), origin))
    # A mesh has one type of cell, so a single triangle turns all quadrilaterals into triangles.
    if dim == 2 and any(_has_triangles(part.block) for part in parts):
        parts = [part if part.block.shape == "triangle" else _triangles(part) for part in parts]
    origin = np.concatenate([part.origin for part in parts])
    order = np.argsort(origin, kind="stable")
    nodes = np.vstack([part.block.nodes for part in parts])
    return UniformCells(points, CellBlock(parts[0].block.shape, nodes[order]), origin[order])


def _check_types(types: list[tuple[str, int]]) -> None:
    for shape, count in types:
        if shape not in _NODE_COUNTS:
            simplices = "triangles" if shape == "polygon" else "tetrahedra"
            raise InputError(
                f"it holds {_UNSUPPORTED.get(shape, 'polyhedra')}, which are not supported. "
                f"Mesh it with {simplices} alone ({_SIMPLICES})."
            )
        if count not in _NODE_COUNTS[shape]:
            raise InputError(
                f"it holds {shape} cells of {count} nodes, and only cells of first and second "
                "order are supported. Save it with Mesh.ElementOrder = 2; the degree of a "
                "FunctionSpace does not depend on that."
            )
    if {shape for shape, _ in types} == {"tetra", "hexahedron"}:
        raise InputError(
            "it mixes tetrahedra and hexahedra, whose faces cannot match. "
            f"Mesh it with tetrahedra alone ({_SIMPLICES})."
        )
    if len({count == SHAPES[shape][1] for shape, count in types}) > 1:
        raise InputError("it mixes cells of first and second order. Mesh it with one order.")


def _completed(points: Array, shape: str, nodes: Array) -> tuple[Array, Array]:
    """Give 8-node quadrilaterals and 20-node hexahedra their centres, keeping their geometry."""
    # The weights are the values of the serendipity functions at the centre: vertices, then edges.
    face = np.repeat([-1 / 4, 1 / 2], 4)
    if (shape, nodes.shape[1]) == ("quad", 8):
        centres = [face @ points[nodes]]
    elif (shape, nodes.shape[1]) == ("hexahedron", 20):
        centres = [face @ points[nodes[:, around]] for around in _HEXAHEDRON_FACES]
        centres.append(np.repeat([-1 / 4, 1 / 4], [8, 12]) @ points[nodes])
    elif nodes.shape[1] == 27:
        return points, _in_vtk_order(points, nodes)
    else:
        return points, nodes
    added = len(points) + np.arange(len(centres) * len(nodes)).reshape(len(centres), -1)
    return np.vstack([points, *centres]), np.hstack([nodes, added.T])


def _in_vtk_order(points: Array, nodes: Array) -> Array:
    """Formats disagree on the order of a hexahedron's 27 nodes, so tell them by their places."""
    from scipy.optimize import linear_sum_assignment

    sample = points[nodes[:: len(nodes) // 1000 + 1]]
    around = [*_HEXAHEDRON_EDGES, *(face[:4] for face in _HEXAHEDRON_FACES), list(range(8))]
    places = np.stack([sample[:, vertices].mean(axis=1) for vertices in around], axis=1)
    distances = np.linalg.norm(places[:, :, None] - sample[:, None, 8:], axis=3)
    largest = distances.max(axis=(1, 2), keepdims=True)
    costs = np.nan_to_num((distances**2 / largest**2).sum(axis=0))
    _, order = linear_sum_assignment(costs)
    return np.hstack([nodes[:, :8], nodes[:, 8 + order]])


def _has_triangles(block: CellBlock) -> bool:
    return block.shape == "triangle" or bool(_collapsed(block).any())


def _collapsed(quads: CellBlock) -> Array:
    """Which quadrilaterals stand for a triangle, by naming a vertex twice."""
    repeats = (quads.vertices == np.roll(quads.vertices, 1, axis=1)).sum(axis=1)
    return (repeats == 1) & (quads.nodes.shape[1] == 4)


def _triangles(quads: UniformCells) -> UniformCells:
    """Halve each quadrilateral along the diagonal that leaves the better triangles."""
    nodes = quads.block.nodes
    corners = quads.points[nodes[:, :4]]
    sides = np.roll(corners, -1, axis=1) - corners
    sides /= np.linalg.norm(sides, axis=2, keepdims=True)
    normal = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    before = np.roll(sides, 1, axis=1)
    sines = (np.cross(before, sides) * normal[:, None]).sum(axis=2)
    cosines = (before * sides).sum(axis=2)
    # The diagonal runs through the widest angle, which is where the outline turns least.
    diagonal = np.argmin(np.nan_to_num(np.arctan2(sines, cosines)), axis=1) % 2
    pattern = _HALVES[diagonal, :, : 3 if nodes.shape[1] == 4 else 6]
    halves = nodes[np.arange(len(nodes))[:, None, None], pattern]
    # One half of a collapsed quadrilateral has no area, and is dropped.
    sliver = (halves[..., :3] == np.roll(halves[..., :3], 1, axis=2)).any(axis=2)
    keep = ~(sliver & _collapsed(quads.block)[:, None])
    origin = np.repeat(quads.origin, 2)[keep.ravel()]
    return UniformCells(quads.points, CellBlock("triangle", halves[keep]), origin)
