"""Small irregular meshes of every cell type, and fields that each degree holds exactly."""

import itertools
from dataclasses import replace

import numpy as np
import skfem

from femnbvp._mesh.quadrature import Points, rule, side_rule
from femnbvp._mesh.sides import sides_of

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


def with_groups(mesh):
    """`mesh` with a random third of its cells, and of its outer and its inner facets, named."""
    rng = np.random.default_rng(3)

    def third(indices):
        return np.sort(rng.permutation(indices)[: len(indices) // 3 + 1])

    outer, inner = (np.flatnonzero((mesh.f2t[1] >= 0) == inside) for inside in (False, True))
    mesh = mesh.with_boundaries({"outer": third(outer), "inner": third(inner)})
    return mesh.with_subdomains({"some": third(np.arange(mesh.nelements))})


def group_measures(mesh):
    """∫ 1 + x² over the body, its exterior and each group, which also tells where they are."""

    def integral(points):
        return ((1 + points.x[0] ** 2) * points.dx).sum()

    def over_facets(facets):
        sides, cells = np.divmod(sides_of(mesh, facets), mesh.nelements)
        return sum(
            integral(Points(mesh, cells[sides == side], *side_rule(mesh.refdom, side, 12), side))
            for side in np.unique(sides)
        )

    cells = {"body": np.arange(mesh.nelements), **(mesh.subdomains or {})}
    facets = {"exterior": mesh.boundary_facets(), **(mesh.boundaries or {})}
    volumes = {name: integral(Points(mesh, c, *rule(mesh.refdom, 8))) for name, c in cells.items()}
    return volumes | {name: over_facets(np.asarray(f)) for name, f in facets.items()}
