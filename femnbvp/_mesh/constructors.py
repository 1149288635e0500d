"""Uniform meshes of intervals, rectangles and boxes, with named sides."""

import math
from typing import Any

import numpy as np
import skfem
from numpy.typing import ArrayLike

from .._base.checks import Array, finite_array, whole_number
from .._base.errors import InputError

MAX_CELLS = 100_000_000

_SIDES = {
    1: [("left", "right")],
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}


def IntervalMesh(n: int, a: float, b: float) -> skfem.MeshLine1:
    """`n` equal cells between `a` and `b`, with the boundaries `left` and `right`."""
    ends = [_corner(end, name, 1) for name, end in (("a", a), ("b", b))]
    return _grid(skfem.MeshLine1, *ends, n=n)


def RectangleMesh(p: ArrayLike, q: ArrayLike, nx: int, ny: int) -> skfem.MeshTri1:
    """`nx` by `ny` rectangles, of two triangles each, between the opposite corners `p` and `q`.

    The boundaries are `left` and `right` (x), and `bottom` and `top` (y).
    """
    return _grid(skfem.MeshTri1, _corner(p, "p", 2), _corner(q, "q", 2), nx=nx, ny=ny)


def BoxMesh(p: ArrayLike, q: ArrayLike, nx: int, ny: int, nz: int) -> skfem.MeshTet1:
    """`nx` by `ny` by `nz` boxes, of six tetrahedra each, between the corners `p` and `q`.

    The boundaries are `left` and `right` (x), `front` and `back` (y), and `bottom` and `top` (z).
    """
    return _grid(skfem.MeshTet1, _corner(p, "p", 3), _corner(q, "q", 3), nx=nx, ny=ny, nz=nz)


def UnitIntervalMesh(n: int) -> skfem.MeshLine1:
    """The `IntervalMesh` of [0, 1]."""
    return IntervalMesh(n, 0, 1)


def UnitSquareMesh(nx: int, ny: int) -> skfem.MeshTri1:
    """The `RectangleMesh` of [0, 1]²."""
    return RectangleMesh((0, 0), (1, 1), nx, ny)


def UnitCubeMesh(nx: int, ny: int, nz: int) -> skfem.MeshTet1:
    """The `BoxMesh` of [0, 1]³."""
    return BoxMesh((0, 0, 0), (1, 1, 1), nx, ny, nz)


def _corner(value: ArrayLike, name: str, dim: int) -> Array:
    corner = np.atleast_1d(finite_array(value, name, real=True))
    if corner.shape != (dim,):
        wanted = "a number" if dim == 1 else f"a point with {dim} coordinates"
        raise InputError(f"{name} must be {wanted}; got {value!r}.")
    return corner


def _grid(kind: Any, p: Array, q: Array, **counts: int) -> Any:
    sizes = [
        whole_number(count, f"The number of cells {name}", 1) for name, count in counts.items()
    ]
    cells = math.prod(sizes) * math.factorial(len(sizes))
    if cells > MAX_CELLS:
        raise InputError(
            f"A mesh may have at most {MAX_CELLS:,} cells; this one would have {cells:,}. "
            f"Lower {', '.join(counts)}."
        )
    axes = [_axis(*arguments) for arguments in zip("xyz", p, q, sizes, strict=False)]
    mesh = kind.init_tensor(*axes)
    # Points on a side hold its coordinate exactly, so no tolerance is needed at any scale.
    # The names are set in place because `with_boundaries` would find the facets a second time.
    mesh._boundaries = {
        name: np.flatnonzero((x == end)[mesh.facets].all(axis=0)).astype(np.int32)
        for x, axis, names in zip(mesh.p, axes, _SIDES[len(axes)], strict=True)
        for name, end in zip(names, axis[[0, -1]], strict=True)
    }
    return mesh


def _axis(name: str, start: float, end: float, cells: int) -> Array:
    if start == end:
        raise InputError(
            f"The ends of a mesh must differ in every coordinate; both have {name} = {start:g}."
        )
    points = np.linspace(min(start, end), max(start, end), cells + 1)
    if not (np.diff(points) > 0).all():
        raise InputError(
            f"Floating point cannot tell {cells:,} cells apart between {name} = {start} and {end}. "
            "Move the mesh towards the origin, or use fewer cells."
        )
    return points
