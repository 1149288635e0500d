"""Small irregular meshes of every cell type, and fields that each degree holds exactly."""

import itertools
from dataclasses import replace

import numpy as np
import skfem

_STRAIGHT = {
    "line": (skfem.MeshLine1, 1),
    "tri": (skfem.MeshTri1, 2),
    "quad": (skfem.MeshQuad1, 2),
    "tet": (skfem.MeshTet1, 3),
    "hex": (skfem.MeshHex1, 3),
}
CURVED = {
    "tri": skfem.MeshTri2,
    "quad": skfem.MeshQuad2,
    "tet": skfem.MeshTet2,
    "hex": skfem.MeshHex2,
}
HIGHEST = {"line": 4, "tri": 4, "quad": 2, "tet": 2, "hex": 2, "prism": 1}
CELLS_AND_DEGREES = [(cell, p) for cell, top in HIGHEST.items() for p in range(1, top + 1)]


def unit_mesh(cell, n=3, jitter=0.15):
    """The unit interval, square or cube, renumbered, with cells of both orientations."""
    rng = np.random.default_rng(1)
    axis = np.linspace(0, 1, n + 1)
    if cell == "prism":
        mesh = skfem.MeshTri.init_tensor(axis, axis) * skfem.MeshLine(axis)
    else:
        kind, dim = _STRAIGHT[cell]
        mesh = kind.init_tensor(*[axis] * dim)
    inner = (mesh.p > 0) & (mesh.p < 1)
    points = mesh.p + inner * rng.uniform(-jitter, jitter, mesh.p.shape) / n
    order = rng.permutation(points.shape[1])
    cells = np.argsort(order)[mesh.t]
    mirror = {"quad": [0, 3, 2, 1], "hex": [0, 1, 3, 2, 5, 4, 6, 7], "prism": [3, 4, 5, 0, 1, 2]}
    cells[:, ::2] = cells[mirror.get(cell, [1, 0, 2, 3][: len(cells)]), ::2]
    return replace(mesh, doflocs=points[:, order].copy(), t=cells.copy(), sort_t=False)


def bend(x):
    """A quadratic map of the unit square or cube that keeps its measure."""
    return np.array([x[0], x[1] + 0.8 * x[0] * (1 - x[0]), *x[2:]])


def bent_mesh(cell, n=2):
    """Second-order cells that fill the image of `bend` exactly."""
    mesh = CURVED[cell].from_mesh(unit_mesh(cell, n, jitter=0))
    return replace(mesh, doflocs=bend(mesh.doflocs))


def unit_points(dim, n=200):
    """Points of the unit cell: its corners, some on its sides and edges, and some inside."""
    corners = np.array(list(itertools.product([0.0, 1.0], repeat=dim))).T
    return np.hstack([corners, np.random.default_rng(2).uniform(-0.2, 1.2, (dim, n)).clip(0, 1)])


def polynomial(x, degree):
    return (0.5 + np.tensordot([1.0, -0.7, 0.4][: len(x)], x, axes=1)) ** degree
