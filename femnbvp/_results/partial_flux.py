"""The inflow through a place that ends inside facets, from the inflows through whole facets."""

import reprlib
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.errors import warn
from .._coefficients.quadrature.edges import neighbours
from .._coefficients.regions import MISSED, Region
from .._fem.facets import Surface

ALIKE = 0.85  # Facets at a smaller cosine are taken to lie on different sides of the body.


def inflow_weights(region: Region, facets: Array, inflows: Array, where: Any) -> Array:
    """The weights that sum the `inflows` (components, facets, n) to that through a region.

    A split facet counts whole, less its outer part at the density of its neighbours outside. That
    is exact both for a heater that ends at the same edge and for an even flux. The density of the
    neighbours inside gives a second estimate, and so the doubt.
    """
    touched = np.isin(facets, region.indices)
    split = np.isin(facets, region.split)
    if not split.any():
        return touched
    mesh = region.space.mesh
    areas = Surface(region.space, facets).facet_integrals(1.0)
    inside = np.zeros(len(facets))
    inside[touched] = region.areas()[1][np.isin(region.indices, facets)]

    one, other, cosines = neighbours(mesh, facets, split)
    alike = cosines * (cosines > ALIKE)

    def at_density_of(some: Array, parts: Array) -> Array:
        """The weights that give the inflow through these parts of the split facets."""
        # A facet with no neighbours among `some` has its own mean density.
        near = alike * (some[other] + 1e-12 * (one == other))
        near_areas = np.bincount(one, near * areas[other], len(facets))
        return np.bincount(other, near * parts[one] / (near_areas[one] + 1e-300), len(facets))

    def estimate(from_outside: Array) -> Array:
        outer_parts = at_density_of(~touched, (areas - inside) * from_outside)
        inner_parts = at_density_of(filled, inside * ~from_outside)
        return (filled | (split & from_outside)) - outer_parts + inner_parts

    filled = touched & ~split
    has_outer = np.bincount(one, alike * ~touched[other], len(facets)) > 0
    has_inner = np.bincount(one, alike * filled[other], len(facets)) > 0
    weights = estimate(has_outer)
    from_inside = estimate(has_outer & ~has_inner & filled.any())
    doubt = np.linalg.norm((weights - from_inside) @ inflows)
    size = np.linalg.norm(np.maximum(weights, from_inside) @ np.abs(inflows))
    if doubt > MISSED * size:
        warn(
            f"where={reprlib.repr(where)} ends inside facets over which the flux is uneven, and "
            f"only that through whole facets is known. The result may be off by {doubt / size:.0%}."
            " Put vertices on its edge, or refine the mesh there."
        )
    return weights
