"""Which way the heat that crosses inner facets is counted."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._base.checks import Array
from .._coefficients.dofs import LocalDofs
from .._fem.facets import Surface, first_sides, other_sides
from .._fem.space import Space
from .inflow import FacetRows


def crossing_rows(space: Space, rows: FacetRows, sides: Array, component: int) -> Any:
    """The matrix from what leaves `sides` of a cut, one for each point, to the facets' rows.

    What crosses is counted only where no condition gives an inflow.
    """
    named = first_sides(space.mesh, sides)
    facets, facet_of_point = np.unique(named, return_inverse=True)
    signs = directions(Surface(space, facets))[facet_of_point] * np.where(named == sides, 1, -1)
    unclaimed = ~np.isin(named, rows.claimed[component])
    return rows.sums(named, component) @ sparse.diags(signs * unclaimed)


def directions(surface: Surface) -> Array:
    """±1 for each facet of a cut: along the axis its interface faces, or outward if closed."""
    first, second = _faces(surface)
    signs = np.where(first <= second, 1.0, -1.0)
    pairs = np.minimum(first, second) * (2 * len(signs)) + np.maximum(first, second)
    interface_of_facet = np.unique(pairs, return_inverse=True)[1]
    facet = np.searchsorted(surface.facets, surface.facet_of_point)
    interface = interface_of_facet[facet]
    areas = surface.weights * signs[facet]
    normals = surface.normals
    x = surface.by_axis([points.x for points in surface.batches])
    facing = np.array([np.bincount(interface, areas * normal) for normal in normals])
    main = np.take_along_axis(facing, np.abs(facing).argmax(axis=0)[None], 0)[0]
    closed = np.abs(main) < 1e-6 * np.bincount(interface, np.abs(areas))
    # By Gauss's theorem, ∫ n · x is positive over a closed surface whose normals point out.
    enclosed = np.bincount(interface, areas * (normals * x).sum(axis=0))
    return signs * np.sign(np.where(closed, enclosed, main))[interface_of_facet]


def _faces(surface: Surface) -> Array:
    """For both sides of each facet, a label of the connected face of the cut that it is on."""
    space = surface.space
    local = LocalDofs(space)
    sides = np.append(surface.facets, other_sides(space.mesh, surface.facets))
    owners = []
    dofs = []
    for side in np.unique(sides // space.mesh.nelements):
        chosen = np.flatnonzero(sides // space.mesh.nelements == side)
        cells, numbers = local.on_facets(sides[chosen], local.names)
        owners.append(np.resize(chosen, len(cells)))
        dofs.append(space.dofs.element_dofs[numbers, cells])
    rows = np.concatenate(owners)
    columns = np.concatenate(dofs)
    # The tip of a crack belongs to both its faces.
    touches = sparse.csr_matrix((np.isin(columns, space.cut_dofs), (rows, columns)))
    touches.eliminate_zeros()
    return connected_components(touches @ touches.T)[1].reshape(2, -1)
