"""Uniform meshes of intervals, rectangles and boxes, with named sides."""

import math
from typing import Any

import numpy as np
import skfem
from numpy.typing import ArrayLike

from .._base.checks import Array, finite_array, whole_number
from .._base.errors import InputError
from .group_methods import with_group_methods
from .notes import mark_checked

# A request for more cells is taken for a mistake, since it would exhaust the memory.
MAX_CELLS = 100_000_000

# For each dimension, the names of the lower and the upper side along each axis.
_SIDES = {
    1: [("left", "right")],
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}


def IntervalMesh(n: int, a: float, b: float) -> skfem.MeshLine1:
    """Equal cells between `a` and `b`.

    Parameters
    ----------
    n : int
        The number of cells.
    a, b : float
        The ends, in any order.

    Returns
    -------
    skfem.MeshLine1
        The mesh, with the boundaries ``left`` and ``right``.

    Raises
    ------
    InputError
        If a count is not a positive whole number, there would be over 10⁸ cells, or the mesh
        would have no extent along an axis.

    Examples
    --------
    >>> IntervalMesh(4, 0, 2).p.tolist()
    [[0.0, 0.5, 1.0, 1.5, 2.0]]
    """
    ends = [_corner(end, name, 1) for name, end in (("a", a), ("b", b))]
    return _grid(skfem.MeshLine1, *ends, n=n)


def RectangleMesh(p: ArrayLike, q: ArrayLike, nx: int, ny: int) -> skfem.MeshTri1:
    """Equal triangles in a rectangle.

    Parameters
    ----------
    p, q : sequence of two floats
        Opposite corners, in any order.
    nx, ny : int
        The numbers of rectangles along x and y. Each is cut into two triangles.

    Returns
    -------
    skfem.MeshTri1
        The mesh, with the boundaries ``left`` and ``right`` (x), and ``bottom`` and ``top`` (y).

    Raises
    ------
    InputError
        If a count is not a positive whole number, there would be over 10⁸ cells, or the mesh
        would have no extent along an axis.

    Examples
    --------
    >>> mesh = RectangleMesh((0, 0), (2, 1), 4, 3)
    >>> mesh.nelements, len(mesh.boundaries["top"])
    (24, 4)
    """
    return _grid(skfem.MeshTri1, _corner(p, "p", 2), _corner(q, "q", 2), nx=nx, ny=ny)


def BoxMesh(p: ArrayLike, q: ArrayLike, nx: int, ny: int, nz: int) -> skfem.MeshTet1:
    """Tetrahedra of equal volume in a box.

    Parameters
    ----------
    p, q : sequence of three floats
        Opposite corners, in any order.
    nx, ny, nz : int
        The numbers of boxes along x, y and z. Each is cut into six tetrahedra.

    Returns
    -------
    skfem.MeshTet1
        The mesh, with the boundaries ``left`` and ``right`` (x), ``front`` and ``back`` (y), and
        ``bottom`` and ``top`` (z).

    Raises
    ------
    InputError
        If a count is not a positive whole number, there would be over 10⁸ cells, or the mesh
        would have no extent along an axis.

    Examples
    --------
    >>> BoxMesh((0, 0, 0), (2, 1, 1), 4, 2, 2).nelements
    96
    """
    return _grid(skfem.MeshTet1, _corner(p, "p", 3), _corner(q, "q", 3), nx=nx, ny=ny, nz=nz)


def UnitIntervalMesh(n: int) -> skfem.MeshLine1:
    """The `IntervalMesh` of [0, 1].

    Parameters
    ----------
    n : int
        The number of cells.

    Returns
    -------
    skfem.MeshLine1
        The mesh, with the boundaries ``left`` and ``right``.

    Raises
    ------
    InputError
        If a count is not a positive whole number, or there would be over 10⁸ cells.

    Examples
    --------
    >>> list(UnitIntervalMesh(10).boundaries)
    ['left', 'right']
    """
    return IntervalMesh(n, 0, 1)


def UnitSquareMesh(nx: int, ny: int) -> skfem.MeshTri1:
    """The `RectangleMesh` of [0, 1]².

    Parameters
    ----------
    nx, ny : int
        The numbers of rectangles along x and y. Each is cut into two triangles.

    Returns
    -------
    skfem.MeshTri1
        The mesh, with the boundaries ``left`` and ``right`` (x), and ``bottom`` and ``top`` (y).

    Raises
    ------
    InputError
        If a count is not a positive whole number, or there would be over 10⁸ cells.

    Examples
    --------
    >>> mesh = UnitSquareMesh(4, 4).with_subdomains({"steel": lambda x: x[0] < 0.5})
    >>> mesh.nelements, len(mesh.subdomains["steel"])
    (32, 16)
    """
    return RectangleMesh((0, 0), (1, 1), nx, ny)


def UnitCubeMesh(nx: int, ny: int, nz: int) -> skfem.MeshTet1:
    """The `BoxMesh` of [0, 1]³.

    Parameters
    ----------
    nx, ny, nz : int
        The numbers of boxes along x, y and z. Each is cut into six tetrahedra.

    Returns
    -------
    skfem.MeshTet1
        The mesh, with the boundaries ``left`` and ``right`` (x), ``front`` and ``back`` (y), and
        ``bottom`` and ``top`` (z).

    Raises
    ------
    InputError
        If a count is not a positive whole number, or there would be over 10⁸ cells.

    Examples
    --------
    >>> UnitCubeMesh(2, 2, 2).nelements
    48
    """
    return BoxMesh((0, 0, 0), (1, 1, 1), nx, ny, nz)


def _corner(value: ArrayLike, name: str, dim: int) -> Array:
    corner = np.atleast_1d(finite_array(value, name, real=True))
    if corner.shape != (dim,):
        wanted = "a number" if dim == 1 else f"a point with {dim} coordinates"
        raise InputError(f"{name} must be {wanted}; got {value!r}.")
    return corner


def _grid(kind: Any, p: Array, q: Array, **counts: int) -> Any:
    """The mesh of the class `kind` between two corners. `counts` are named as the user's are."""
    sizes = [
        whole_number(count, f"The number of cells {name}", 1) for name, count in counts.items()
    ]
    # Each box of the grid is cut into dim! simplices.
    cells = math.prod(sizes) * math.factorial(len(sizes))
    if cells > MAX_CELLS:
        raise InputError(
            f"A mesh may have at most {MAX_CELLS:,} cells; this one would have {cells:,}. "
            f"Lower {', '.join(counts)}."
        )
    axes = [_axis(*arguments) for arguments in zip("xyz", p, q, sizes, strict=False)]
    mesh = with_group_methods(kind.init_tensor(*axes))
    # Points on a side hold its coordinate exactly, so no tolerance is needed at any scale.
    # The names are set in place because `with_boundaries` would find the facets a second time.
    mesh._boundaries = {}
    for x, axis, names in zip(mesh.p, axes, _SIDES[len(axes)], strict=True):
        for name, end in zip(names, axis[[0, -1]], strict=True):
            on_side = (x == end)[mesh.facets].all(axis=0)
            mesh._boundaries[name] = np.flatnonzero(on_side).astype(np.int32)
    mark_checked(mesh)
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
