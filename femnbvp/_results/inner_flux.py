"""What is conducted through inner facets at which the space has no balance of its own."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._base.checks import Array
from .._coefficients.regions import Region
from .._equations.crossing import directions
from .._fem.assembly import assemble_vector
from .._fem.basis import ShapeFunctions
from .._fem.facets import Surface, other_sides
from .._mesh.reference import LAGRANGE
from .._spaces import space_from
from .._time.chebyshev.fitting import fit_series, fixed_sizes
from .._time.chebyshev.series import ChebyshevSeries
from .flux_density import FluxDensity
from .quantities import Linear, Quantity
from .separated import SeparatedSolution

# A flux that is not linear in u is fitted in time to this part of its size.
ACCURACY = 1e-9


def conducted(separated: SeparatedSolution, region: Region, facets: Array) -> Quantity:
    """The mean of the flux densities on both sides of some `facets` of a region, integrated."""
    density = separated.conduction
    assert density is not None
    cells, weights = _normal_weights(density, region, facets)
    if any(field.time_dependent or field.state_dependent for field in density.diffusion):
        return _Varying(separated, cells, weights)
    totals = [np.vdot(weights, density.in_cells(0.0, w, cells)) for w in separated.vectors]
    return Linear(separated.basis, np.reshape(totals, (-1, 1)))


def _normal_weights(density: FluxDensity, region: Region, facets: Array) -> tuple[Array, Array]:
    """The cells beside the facets, and the weights of their dofs of the flux density."""
    target = density.target
    mesh = target.mesh
    # The faces that a cut there would have tell which way each facet is counted.
    cut = space_from(mesh, LAGRANGE[mesh.refdom][0](), facets, target.axisymmetric)
    signs = directions(Surface(cut, facets))
    sides = np.append(facets, other_sides(mesh, facets))
    order = np.argsort(sides)
    shares = np.append(signs, -signs)[order] / 2
    parts = []
    for points in Surface(target, sides[order]).batches:
        own = np.searchsorted(sides[order], points.side * mesh.nelements + points.cells)
        normals = points.normal * shares[own, None] * region.covered(points)
        shapes = ShapeFunctions(target, points)
        for axis, normal in enumerate(normals):
            parts.append((shapes.dofs, shapes.element_vectors(normal[None], 0, axis)))
    cells = np.unique(sides % mesh.nelements)
    return cells, assemble_vector(target.size, parts)[target.dofs.element_dofs.T[cells]]


class _Varying(Quantity):
    """The flux for a diffusion that depends on t or u."""

    def __init__(self, separated: SeparatedSolution, cells: Array, weights: Array) -> None:
        super().__init__(separated.T, separated.periodic, 1)
        self._separated = separated
        self._cells = cells
        self._weights = weights

    def values(self, times: Array) -> Array:
        density = self._separated.conduction
        assert density is not None
        totals = []
        with self._separated.clock.running():
            for time in times[:, None]:
                (state,) = self._separated.values(time)
                totals.append(np.vdot(self._weights, density.in_cells(time[0], state, self._cells)))
        return np.reshape(totals, (-1, 1))

    @cached_property
    def series(self) -> ChebyshevSeries:
        knots = self._separated.basis.series().knots
        sizes = np.abs(self.values(np.linspace(0, self.T, 33))).max(axis=0)
        return fit_series(self.values, knots, fixed_sizes(sizes), tolerance=ACCURACY, depth=8)
