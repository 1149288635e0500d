"""The inflow through each facet, such that it balances the discrete equation exactly.

A term on a surface gives its own inflow. A facet on which u is held, by a Dirichlet or a periodic
condition, takes whatever the balance of its dofs lacks.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._coefficients.interpolation import nodal_values
from .._fem.facets import Surface, exterior_facets, first_sides, other_sides
from .._fem.space import Space
from .._semidiscrete import ONE, Rows, SemiDiscrete


@dataclass(frozen=True, eq=False)
class FacetInflow:
    """The residual of `rows` is the inflow through each of the sorted `facets`."""

    facets: Array
    rows: SemiDiscrete


class FacetRows(Rows):
    """One row for each facet of the boundary, and for each interior one that has a condition.

    `claimed` are the facets that a condition on the inflow or on u has. On the `held` facets and
    dofs, u is prescribed or periodic.
    """

    def __init__(self, space: Space, claimed: Array, held_facets: Array, held_dofs: Array) -> None:
        self._space = space
        self.claimed = claimed
        every = np.concatenate([claimed, space.cut, exterior_facets(space)])
        self.facets = np.unique(self._named(every))
        super().__init__(len(self.facets), space.size)
        # What each facet takes of the balance of each dof.
        self.shares = sparse.csr_matrix((len(self.facets), space.size))
        # The held facets, and the matrix from n · diffusion ∇u at their points to inflows.
        self.conduction: tuple[Surface, Any] | None = None
        if len(held_facets):
            self._share_out(np.unique(self._named(held_facets)), held_dofs)

    def sums(self, facet_of_point: Array) -> Any:
        """The sparse matrix that adds up some points by their facets."""
        return self._sums(self._named(facet_of_point))

    def inflow(self, balance: SemiDiscrete) -> FacetInflow:
        """The terms that were added, and each held facet's share of the `balance`."""
        nothing = sparse.csr_matrix(self.shares.shape)
        self.add_matrix(nothing, ONE, of_rate=True)
        self.add_matrix(nothing, ONE)
        rows = self.semidiscrete(balance.signal)
        if self.shares.nnz:
            rows = rows + balance.between(self.shares, None)
        return FacetInflow(self.facets, rows)

    def _named(self, facets: Array) -> Array:
        """Both faces of a cut answer to the number of the first."""
        return first_sides(self._space.mesh, facets) if len(self._space.cut) else facets

    def _sums(self, named_facets: Array) -> Any:
        count = len(named_facets)
        places = np.searchsorted(self.facets, named_facets), np.arange(count)
        return sparse.csr_matrix((np.ones(count), places), (len(self.facets), count))

    def _share_out(self, facets: Array, dofs: Array) -> None:
        """Split the residual of each held dof among its facets.

        The residual holds the inflow through all of them. Each gets what the gradient shows there,
        and the remainder is split by area.
        """
        space = self._space
        interior = np.setdiff1d(facets, exterior_facets(space))
        sides = np.append(facets, other_sides(space.mesh, interior))
        order = np.argsort(sides)
        surface = Surface(space, sides[order])
        owners = np.append(facets, interior)[order]
        by_facet = self._sums(owners[np.searchsorted(sides[order], surface.facet_of_point)])
        trace = surface.trace()
        weights = sparse.diags(surface.weights)

        # Testing the balance with the function 1 on the held dofs gives the total inflow.
        one = np.zeros(space.size)
        one[dofs] = nodal_values(1.0, space, "1")[dofs]
        areas = by_facet @ weights @ trace.power(2)
        total_areas = np.asarray(areas.sum(axis=0)).ravel()
        per_area = np.divide(one, total_areas, out=0 * one, where=total_areas > 0)
        self.shares = areas @ sparse.diags(per_area)
        own_less_shared = by_facet @ sparse.diags(trace @ one) - self.shares @ trace.T
        self.conduction = surface, own_less_shared @ weights
