"""Every cell halved along each of its edges.

Intervals, triangles, quadrilaterals and hexahedra get the cells and numbers that scikit-fem gives
them. In a tetrahedron, the inner octahedron is cut along its shortest diagonal, which keeps the
shapes bounded (Zhang, Houston J. Math. 21, 1995); scikit-fem leaves z out of that length.
"""

from functools import cache
from typing import Any

import numpy as np
from skfem.refdom import RefLine, RefTet, RefTri, RefWedge

from ..._base.checks import Array
from ..mapping import Geometry
from .subdivision import Subdivision

# The children that hold no vertex of their parent. A pair of its vertices stands for their middle.
_INNER = {
    RefTri: [[(0, 1), (1, 2), (0, 2)]],
    RefWedge: [
        [(0, 1), (1, 2), (0, 2), (0, 4), (1, 5), (0, 5)],
        [(0, 4), (1, 5), (0, 5), (3, 4), (4, 5), (3, 5)],
    ],
}
_DIAGONALS = [((0, 2), (1, 3)), ((1, 2), (0, 3)), ((0, 1), (2, 3))]


def halved(mesh: Any) -> Subdivision:
    """2, 4 or 8 children for each cell."""
    X, numbers = _nodes(mesh)
    choices = [
        np.array(
            [(X[:, None] == child[..., None]).all(axis=0).argmax(axis=1) for child in children]
        )
        for children in _children(mesh.refdom)
    ]
    # For each child and corner, in each cell, the local node.
    local = np.stack(choices, axis=2)[..., _shortest_diagonals(mesh)]
    parents = np.broadcast_to(np.arange(mesh.nelements), local[:, 0].shape)
    order: Any = "F" if mesh.refdom is RefLine else "C"
    local = np.array([corner.ravel(order) for corner in local.swapaxes(0, 1)])
    parents = parents.ravel(order)
    subdivision = Subdivision(numbers[local, parents], parents, X[:, local])
    return subdivision.sorted() if mesh.refdom is RefTri else subdivision


def _nodes(mesh: Any) -> tuple[Array, Array]:
    """The children's vertices in the reference cell `(dim, nodes)`, and their numbers in each."""
    reference = mesh.refdom
    kinds = [([[corner] for corner in range(reference.nnodes)], mesh.t)]
    if mesh.dim() == 3:
        kinds.append((reference.edges, mesh.t2e))
    split = [i for i, side in enumerate(reference.facets) if len(set(side)) in (2, 4)]
    if split:
        _, numbers = np.unique(mesh.t2f[split], return_inverse=True)
        kinds.append(([reference.facets[i] for i in split], numbers.reshape(len(split), -1)))
    if reference.nnodes == 2 ** mesh.dim():
        kinds.append(([list(range(reference.nnodes))], np.arange(mesh.nelements)[None]))
    starts = np.cumsum([0] + [numbers.max() + 1 for _, numbers in kinds])
    X = np.array([reference.p[:, corners].mean(axis=1) for local, _ in kinds for corners in local])
    return X.T, np.vstack([n + start for (_, n), start in zip(kinds, starts, strict=False)])


@cache
def _children(reference: Any) -> list[Array]:
    """For each way to divide the reference cell, the vertices `(children, dim, corners)`."""
    p = reference.p
    outer = [(p + p[:, [corner]]) / 2 for corner in range(reference.nnodes)]
    ways = [_INNER.get(reference, [])]
    if reference is RefTet:
        ways = [
            [[*axis, a, b] for a in _DIAGONALS[i - 1] for b in _DIAGONALS[i - 2]]
            for i, axis in enumerate(_DIAGONALS)
        ]
    return [np.array(outer + [p[:, child].mean(axis=2) for child in inner]) for inner in ways]


def _shortest_diagonals(mesh: Any) -> Array:
    if mesh.refdom is not RefTet:
        return np.zeros(mesh.nelements, int)
    nodes = Geometry(mesh).nodes()[:, :4]
    diagonals = (
        nodes[:, a] - nodes[:, c] + nodes[:, b] - nodes[:, d] for (a, b), (c, d) in _DIAGONALS
    )
    return np.asarray(np.argmin([(x**2).sum(axis=0) for x in diagonals], axis=0))
