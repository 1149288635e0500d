"""The inflow through each facet, such that it balances the discrete equation exactly.

A term on a surface gives its own inflow. A facet on which u is held, by a Dirichlet or a periodic
condition, takes whatever the balance of its dofs lacks. What leaves by a periodic facet enters by
its image.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._coefficients.interpolation import nodal_values
from .._fem.facets import Surface, exterior_facets, first_sides, other_sides
from .._fem.space import Space, Subspace
from .._semidiscrete import ONE, Rows, SemiDiscrete


@dataclass(frozen=True, eq=False)
class FacetInflow:
    """The residual of `rows` is the inflow through the sorted `facets`, by component."""

    facets: Array
    rows: SemiDiscrete


class Held(NamedTuple):
    """Where u is prescribed or periodic."""

    facets: Array
    dofs: Array
    facet_pairs: Array  # (2, n): periodic facets and their images, of which neither is fixed
    classes: Array  # for each dof, a label that it shares with its periodic images


class FacetRows(Rows):
    """One row for each facet of the boundary, and for each interior one that has a condition.

    The rows of the first component of u come first, then those of the second, and so on. For each
    component, `claimed` has the facets that a condition on the inflow or on u has.
    """

    def __init__(self, space: Space, claimed: Sequence[Array], held: Sequence[Held]) -> None:
        self._space = space
        self.claimed = claimed
        every = np.concatenate([*claimed, space.cut, exterior_facets(space)])
        self.facets = np.unique(self._named(every))
        super().__init__(space.components * len(self.facets), space.size)
        # What each facet takes of the balance of each dof.
        self.shares = sparse.csr_matrix((self._count, space.size))
        # By component, the held facets and the matrix from n · diffusion ∇u there to inflows.
        self.conduction: dict[int, tuple[Surface, Any]] = {}
        for leaf in space.itself.leaves:
            if len(held[leaf.components[0]].facets):
                self._share_out(held[leaf.components[0]], leaf)

    def sums(self, facet_of_point: Array, component: int = 0) -> Any:
        """The sparse matrix that adds up some points by their facets, in a component's rows."""
        return self._as_rows_of(component, self._sums(self._named(facet_of_point)))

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

    def _as_rows_of(self, component: int, by_facet: Any) -> Any:
        count = len(self.facets)
        return sparse.eye(self._count, count, -component * count, format="csr") @ by_facet

    def _share_out(self, held: Held, leaf: Subspace) -> None:
        """Split the residual of each held dof of one component among its facets.

        The residual holds the inflow through all of them. Each gets what the gradient shows there,
        and the remainder is split by area.
        """
        space = leaf.space
        facets = np.unique(self._named(held.facets))
        interior = np.setdiff1d(facets, exterior_facets(space))
        sides = np.append(facets, other_sides(space.mesh, interior))
        order = np.argsort(sides)
        surface = Surface(space, sides[order])
        owners = np.append(facets, interior)[order]
        by_facet = self._sums(owners[np.searchsorted(sides[order], surface.facet_of_point)])
        trace = surface.trace()
        weights = sparse.diags(surface.weights)

        # Testing the balance with the function 1 on the held dofs gives the total inflow.
        one = nodal_values(1.0, space, "1") * np.isin(leaf.dofs, held.dofs)
        areas = by_facet @ weights @ trace.power(2)
        shares = _fractions(areas) @ sparse.diags(one)
        own = by_facet @ sparse.diags(trace @ one)
        if held.facet_pairs.size:
            # Two images cancel. What they took at a fixed dof goes to the fixed facets there.
            periodic = np.isin(self.facets, held.facet_pairs)
            classes = held.classes[leaf.dofs]
            same_class = sparse.csr_matrix((np.ones(space.size), (range(space.size), classes)))
            to_fixed = _fractions(sparse.diags(1.0 * ~periodic) @ areas @ same_class) @ same_class.T
            cancelling = self._cancelling(held.facet_pairs)
            shares = cancelling @ shares + to_fixed @ sparse.diags(periodic @ shares)
            taken = sparse.diags(one) @ trace.T @ sparse.diags(periodic @ by_facet)
            own = cancelling @ own + to_fixed @ taken
        self.shares += self._as_rows_of(leaf.components[0], shares @ leaf.restriction)
        conducted = self._as_rows_of(leaf.components[0], (own - shares @ trace.T) @ weights)
        self.conduction[leaf.components[0]] = surface, conducted

    def _cancelling(self, pairs: Array) -> Any:
        """The matrix that takes their mean off the inflows of each pair of facets."""
        pairs = np.unique(np.sort(pairs, axis=0), axis=1)  # A condition may be given twice.
        both = self._sums(pairs[0]) + self._sums(pairs[1])
        return sparse.identity(len(self.facets)) - both @ both.T / 2


def _fractions(areas: Any) -> Any:
    """Each entry of a sparse matrix as a fraction of the sum of its column."""
    totals = np.asarray(areas.sum(axis=0)).ravel()
    return areas @ sparse.diags(np.divide(1, totals, out=0 * totals, where=totals > 0))
