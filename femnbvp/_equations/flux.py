"""The inflow through boundaries, such that it balances the discrete equation exactly."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._coefficients.integration import surface_values
from .._coefficients.interpolation import nodal_values
from .._coefficients.loads import Forcing, SeparableTerm
from .._fem.constraints import Constraints
from .._fem.facets import Surface, exterior_facets, first_sides, other_sides
from .._fem.space import Space
from .._time.piecewise import Interval, PiecewisePolynomial
from .base import Inflows
from .boundary import Natural
from .contact import Contact
from .defect import DifferentiatedData
from .periodic import Periodic


@dataclass(frozen=True, eq=False)
class NaturalTerm:
    """A Neumann or Robin condition in one equation, where Dirichlet conditions leave room."""

    condition: Natural
    weights: list[Array]  # of the surface's points, times h, for each component

    @classmethod
    def of(cls, condition: Natural, fixed_facets: Array) -> NaturalTerm:
        active = ~np.isin(condition.surface.facet_of_point, fixed_facets)
        return cls(condition, [weights * active for weights in condition.weights])

    def separable(self, forcing: Forcing, interval: Interval) -> None:
        """Add the loads, and keep the inflow at each point for the fluxes."""
        bc = self.condition
        for assembler, trace, weights in zip(bc.assemblers, bc.traces, self.weights, strict=True):
            for separable in assembler.separable_terms(interval):
                inflows = separable.vectors * weights
                forcing.add("loads", SeparableTerm(inflows @ trace, separable.signal))
                forcing.add(self, SeparableTerm(inflows, separable.signal))

    def act_on(
        self, data: DifferentiatedData, forcing: Forcing, profile: PiecewisePolynomial
    ) -> Array:
        """∫ h f v. What it lacks of the same for the interpolant counts as inflow."""
        bc, action = self.condition, np.zeros(len(data.nodal))
        for component in range(len(bc.transfer)):
            trace, weights = bc.traces[component], self.weights[component]
            interpolant = exact = trace @ data.nodal
            if component in data.fields:
                exact = surface_values(bc.surface, data.fields[component])
            action = action + (weights * exact) @ trace
            forcing.add(self, SeparableTerm((weights * (interpolant - exact))[None], profile))
        return action

    def inflows(self, forcing: Forcing) -> Array:
        """For each component of the signal, the inflow at each point if u were zero."""
        return forcing.rows(self, len(self.weights[0]))


@dataclass(frozen=True, eq=False)
class Fluxes:
    """The inflows of one discretisation."""

    space: Space
    mass: Any
    stiffness: Any
    loads: Array
    fixed_facets: Array
    constraints: Constraints
    natural_terms: list[tuple[NaturalTerm, Array]]
    contacts: list[Contact]
    periodic: list[Periodic]
    conduction: Callable[[Surface], Any]

    def by_facet(self) -> Inflows:
        known = [natural.condition.facets for natural, _ in self.natural_terms]
        known += [self.fixed_facets, self.space.cut, exterior_facets(self.space)]
        facets = np.unique(self._named(np.concatenate(known)))
        shares, conduction = self._dirichlet_shares(facets)
        of_values, of_signal = shares @ self.stiffness, -(shares @ self.loads.T)
        if conduction and (estimate := self.conduction(conduction[0])) is not None:
            of_values = of_values + conduction[1] @ estimate

        def sums(points: Array) -> Any:
            return _sums(facets, self._named(points))

        def unclaimed(points: Array) -> Any:
            # What crosses a contact is no inflow, so a condition on it has the first claim.
            return sums(points) @ sparse.diags(1.0 * ~np.isin(points, np.concatenate(known[:-2])))

        for natural, inflows in self.natural_terms:
            bc = natural.condition
            total = sums(bc.surface.facet_of_point)
            of_signal = of_signal + total @ inflows.T
            if bc.transfer:
                of_values = of_values - total @ sparse.diags(natural.weights[0]) @ bc.traces[0]
        for contact in self.contacts:
            of_values = of_values + unclaimed(contact.surface.facet_of_point) @ contact.crossing()
        of_rates = shares @ self.mass
        return Inflows(facets, of_values, of_rates, of_signal, shares, sums, unclaimed, conduction)

    def _named(self, facets: Array) -> Array:
        """Both faces of a cut answer to the number of the first."""
        return first_sides(self.space.mesh, facets) if len(self.space.cut) else facets

    def _dirichlet_shares(self, facets: Array) -> tuple[Any, tuple[Surface, Any] | None]:
        """For each facet, the weight of each residual row, and of the conduction at each point.

        The residual of a dof holds the inflow through all its facets. Each gets what the gradient
        shows there, and the remainder is split by area.
        """
        space = self.space
        # A periodic side, like a fixed one, takes whatever flows through it.
        fixed = np.unique(
            self._named(np.concatenate([self.fixed_facets, *(bc.facets for bc in self.periodic)]))
        )
        if not len(fixed):
            return sparse.csr_matrix((len(facets), space.size)), None
        interior = np.setdiff1d(fixed, exterior_facets(space))
        sides = np.append(fixed, other_sides(space.mesh, interior))
        order = np.argsort(sides)
        surface = Surface(space, sides[order])
        owners = np.append(fixed, interior)[order]
        total = _sums(facets, owners[np.searchsorted(sides[order], surface.facet_of_point)])
        trace, weights = surface.trace(), sparse.diags(surface.weights)
        held = np.concatenate(
            [self.constraints.fixed, *(bc.dof_pairs.ravel() for bc in self.periodic)]
        )
        one = np.zeros(space.size)
        one[held] = nodal_values(1.0, space, "1")[held]
        parts = total @ weights @ trace.power(2)
        whole = np.asarray(parts.sum(axis=0)).ravel()
        shares = parts @ sparse.diags(np.divide(one, whole, out=0 * one, where=whole > 0))
        return shares, (surface, (total @ sparse.diags(trace @ one) - shares @ trace.T) @ weights)


def _sums(facets: Array, facet_of_point: Array) -> Any:
    """The sparse matrix that adds up the points of each facet."""
    count = len(facet_of_point)
    places = np.searchsorted(facets, facet_of_point), np.arange(count)
    return sparse.csr_matrix((np.ones(count), places), (len(facets), count))
