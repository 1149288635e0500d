"""A finer mesh, everywhere or where the user says."""

import reprlib
from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np
import skfem
from numpy.typing import ArrayLike

from .._base.checks import Array
from .._base.errors import InputError
from .._coefficients.regions import select_cells, select_facets
from .._fem.space import Space, space_of
from .._mesh.bisection import bisected, check_simplices, matching_sides
from .._mesh.constructors import MAX_CELLS
from .._mesh.group_methods import with_group_methods
from .._mesh.periodic import congruence
from .._mesh.subdivision import halved, subdivided
from .._spaces import FunctionSpace
from .._types import Where


def refine(
    mesh: skfem.Mesh,
    cells: "Where | ArrayLike" = None,
    *,
    periodic: Sequence[tuple[Where, Where]] | None = None,
) -> skfem.Mesh:
    """A finer mesh of the same body, with the same groups.

    The chosen cells are cut into pieces of half their size, and their neighbours as far as is
    needed to leave no hanging node. Subdomains, boundaries and interior groups keep their names,
    numbers and measures. Curved cells keep their shape.

    Parameters
    ----------
    mesh : skfem.Mesh
        Any mesh. It is not changed.
    cells : array of int or bool, subdomain, list of subdomains or predicate, optional
        The cells to refine, by default all. A predicate of ``x`` is tried at their centres. One
        number is a subdomain's, and a list of numbers holds indices of cells. Only intervals,
        triangles and tetrahedra can be chosen from.
    periodic : list of pairs of boundaries, optional
        The sides to refine alike, so that a `PeriodicBC` can join them. By default, those named
        boundaries and faces of the bounding box that match by translation, or else by rotation.
        With ``[]``, no side follows another.

    Returns
    -------
    skfem.Mesh
        The finer mesh. The old vertices come first, in their order.

    Raises
    ------
    InputError
        If the mesh is not sound, `cells` does not name cells of it, they cannot be refined
        locally, or the sides of a pair do not match.

    See Also
    --------
    adapt : Refine until a tolerance is met.

    References
    ----------
    M.-C. Rivara, "Algorithms for refining triangular grids suitable for adaptive and multigrid
    techniques", Int. J. Numer. Methods Eng. 20 (1984) 745–756.

    Examples
    --------
    >>> mesh = refine(UnitSquareMesh(4, 4))
    >>> mesh.nelements, len(mesh.boundaries["left"])
    (128, 8)
    >>> rod = refine(UnitIntervalMesh(2), lambda x: x[0] < 0.5)
    >>> sorted(rod.p[0].tolist())
    [0.0, 0.25, 0.5, 1.0]
    """
    space = space_of(FunctionSpace(mesh, "P", 1))
    mesh = with_group_methods(mesh)
    chosen = _chosen(space, cells)
    count = chosen.sum() * 2 ** mesh.dim()
    if count > MAX_CELLS:
        raise InputError(
            f"A mesh may have at most {MAX_CELLS:,} cells; this one would have {count:,}. "
            "Refine only where it is needed, or let adapt choose."
        )
    if chosen.all():
        return subdivided(mesh, halved(mesh))
    check_simplices(mesh, "refine everywhere with refine(mesh)")
    images = matching_sides(mesh) if periodic is None else _images(space, periodic)
    return subdivided(mesh, bisected(mesh, np.where(chosen, 0.5, 1.0), images))


def _chosen(space: Space, cells: Any) -> Array:
    """For each cell, whether the user's `cells` chooses it."""
    count = space.mesh.nelements
    chosen = np.zeros(count, bool)
    if isinstance(cells, set | frozenset | range | tuple):
        cells = list(cells)
    listed = isinstance(cells, list) and all(isinstance(c, Number | np.bool_) for c in cells)
    is_array = hasattr(cells, "dtype") and cells.ndim > 0
    if not (listed or is_array):
        chosen[select_cells(space, cells)] = True
        return chosen
    indices = np.asarray(cells)
    if indices.dtype == bool and indices.shape == chosen.shape:
        return indices
    whole = indices.dtype.kind in "iu" or not indices.size
    if not whole or ((indices < 0) | (indices >= count)).any():
        raise InputError(
            f"As an array, cells must hold indices from 0 to {count - 1}, or True or False for "
            f"each of the {count:,} cells; got {reprlib.repr(cells)}."
        )
    chosen[indices.astype(int)] = True
    return chosen


def _images(space: Space, pairs: Any) -> list[Array]:
    """The paired vertices of each of the user's periodic sides."""
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
    ):
        raise InputError(
            "periodic must be a list of pairs of boundaries, such as [('left', 'right')]; got "
            f"{reprlib.repr(pairs)}."
        )
    images = []
    for pair in pairs:
        found = congruence(space.mesh, *(select_facets(space, where) for where in pair))
        if found is None:
            raise InputError(
                f"The periodic sides {reprlib.repr(pair)} must match, but no translation or "
                "rotation lays the vertices of one on the other. Mesh them alike, or omit the pair."
            )
        images.append(found.vertices)
    return images
