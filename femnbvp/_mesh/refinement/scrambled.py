"""Groups that scikit-fem's own `refined()` has left on the wrong cells or facets.

It renumbers intervals and tetrahedra, but not their groups. Each of its ways to refine leaves a
pattern in the numbers of the cells, so groups are doubted only where that pattern is found.
"""

from typing import Any

import numpy as np
import skfem

from ..._base.checks import Array
from ..groups import members


def scrambled_groups(mesh: Any) -> str | None:
    """A warning, if the groups are as `refined()` leaves them on a plain mesh of scikit-fem."""
    kind = type(mesh)
    plain = kind is skfem.MeshLine1 or kind is skfem.MeshTet1  # our own classes compare equal
    if not (plain and (mesh.subdomains or mesh.boundaries)):
        return None
    if kind is skfem.MeshLine1 and mesh.subdomains and _repeat_in_halves(mesh):
        return (
            "The subdomains of this mesh repeat in its two halves, as they do when scikit-fem's "
            "refined() scrambles them on intervals. Use refine(mesh), which keeps them."
        )
    first, second = _bisected_intervals(mesh) if kind is skfem.MeshLine1 else _bisected_tets(mesh)
    if not len(first):
        return None
    covered = np.zeros(mesh.nelements, bool)
    for group in (mesh.subdomains or {}).values():
        covered[members(group)] = True
    stale = covered[first].any() and not covered[second].any()
    if kind is skfem.MeshTet1:
        inside = (mesh.f2t[1, members(group)] >= 0 for group in (mesh.boundaries or {}).values())
        stale = stale or any(facets.any() and not facets.all() for facets in inside)
    if not stale:
        return None
    return (
        "The groups of this mesh seem to date from before scikit-fem's refined(cells), which "
        "leaves them on the wrong cells and facets. Use refine(mesh, cells), which keeps them."
    )


def _repeat_in_halves(mesh: Any) -> bool:
    """It numbers the halves of cell i as 2i and 2i + 1, but puts i and i + n into subdomains."""
    half = mesh.nelements // 2
    middles = mesh.nvertices - half + np.arange(half)
    if half < 2 or not np.array_equal([mesh.t[1, : 2 * half : 2], mesh.t[0, 1::2]], [middles] * 2):
        return False
    masks = np.array([np.isin(np.arange(2 * half), members(g)) for g in mesh.subdomains.values()])
    return np.array_equal(masks[:, :half], masks[:, half:]) and bool((masks != masks[:, :1]).any())


def _bisected_intervals(mesh: Any) -> tuple[Array, Array]:
    """The first halves and then the second come last, and so do the vertices between them."""
    starts, ends = mesh.t
    last = np.flatnonzero(ends == starts[-1])
    count = mesh.nelements - 1 - last[0] if len(last) and starts[-1] == mesh.nvertices - 1 else 0
    second = np.arange(mesh.nelements - count, mesh.nelements)
    if 2 * count > mesh.nelements or not np.array_equal(ends[second - count], starts[second]):
        second = second[:0]
    return second - count, second


def _bisected_tets(mesh: Any) -> tuple[Array, Array]:
    """Pairs (d, a, c, m) and (c, b, d, m), with m between a and b, if the last cell is in one."""
    t, p = mesh.t, mesh.p
    if not (t[[0, 2, 3]] == t[[2, 0, 3], -1:]).all(axis=0).any():
        return np.zeros(0, int), np.zeros(0, int)
    faces = np.vstack([np.sort(t[[0, 2]], axis=0), t[3]])
    order = np.lexsort(faces)
    twins = (faces[:, order[1:]] == faces[:, order[:-1]]).all(axis=0)
    first, second = order[:-1][twins], order[1:][twins]
    halved = (p[:, t[3, first]] == 0.5 * (p[:, t[1, first]] + p[:, t[1, second]])).all(axis=0)
    halved &= t[0, first] == t[2, second]
    halved &= mesh.nelements - 1 in second[halved]
    return first[halved], second[halved]
