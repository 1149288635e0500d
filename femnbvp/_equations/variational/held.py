"""The flux of a form through the facets on which u is prescribed or periodic."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import sympy

from ..._base.checks import Array
from ..._coefficients.loads import TermAssembler
from ..._fem.basis import mass_order
from ..._fem.components import Slot
from ..._fem.facets import Surface
from ..._time.piecewise import Interval
from ..assembly import Assembly
from ..inflow import FacetRows
from ..terms.coupled import CoupledLaw, Densities
from ..terms.quadrature import Quadrature, weighted_product
from ..terms.slots import SlotTables
from ..terms.term import Term
from .composed import Normal
from .parts import linear_parts, nonlinear_parts
from .places import Place
from .symbols import Symbols


class HeldInflow(Term):
    """n · (the factor of ∇v), by which held facets share the inflow of a common dof.

    It adds nothing to the balance, nor to the sum of the inflows.
    """

    def __init__(self, places: Sequence[Place], symbols: Symbols) -> None:
        self._places = [place for place in places if not (place.surface or len(place.region.split))]
        self._symbols = symbols

    def add_to(self, assembly: Assembly) -> None:
        assembly.on_facets(partial(self._add, assembly))

    def frozen(self, interval: Interval, state: Array) -> None:
        """A linear surrogate does without, since the flux may vary."""

    def _add(self, assembly: Assembly, facets: FacetRows) -> None:
        space = self._symbols.space
        for component, (held, rows) in facets.conduction.items():
            for place in self._places:
                flux = self._normal_flux(place, component)
                own = held.facets[np.isin(held.facets % space.mesh.nelements, place.region.indices)]
                if flux != 0 and len(own):
                    surface = Surface(space, own, mass_order(held.space) + 2)
                    chosen = rows.tocsc()[:, np.isin(held.facet_of_point, own)]
                    self._add_flux(assembly, facets, surface, chosen, flux)

    def _normal_flux(self, place: Place, component: int) -> Any:
        flux = sympy.S.Zero
        for axis in range(self._symbols.space.mesh.dim()):
            normal = self._symbols.of_field(Normal(axis), key=(axis,), plain=True)
            flux += normal * place.densities.get(Slot(component, (axis,)), 0)
        return flux

    def _add_flux(
        self, assembly: Assembly, facets: FacetRows, surface: Surface, rows: Any, flux: Any
    ) -> None:
        """`rows` takes the flux at the points of the surface to the inflows."""
        symbols = self._symbols
        tables = SlotTables(symbols.space, surface)
        one = Slot(0)
        for _, trial, of_rate, factor in linear_parts({one: flux}, symbols):
            # A load that moves would bring new factors of time, after the solve has fixed those.
            terms = symbols.coefficient(factor).terms
            terms = [term for term in terms if trial or not term.field.time_dependent]
            separated = assembly.separated(TermAssembler(terms, surface.values))
            for values, column in assembly.by_column(separated):
                if trial:
                    matrix = weighted_product(rows, values, tables.trace(trial))
                    facets.add_matrix(matrix, column, of_rate)
                else:
                    facets.add_loads(-(rows @ values)[None], column)
        densities = Densities(*({one: f} if f != 0 else {} for f in nonlinear_parts(flux, symbols)))
        if any(densities):
            quadrature = Quadrature.on(surface, np.ones(len(surface.weights)))
            slots = symbols.slots["u"], symbols.slots["r"]
            law = CoupledLaw(quadrature, surface, densities, *slots, symbols.coefficient)
            facets.add_nonlinear(law.integral(assembly).summed_by(rows, one), on_dofs=False)
