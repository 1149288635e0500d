"""A prescribed inflow."""

from __future__ import annotations

from typing import Any

from ...._fem.space import Space
from ...._spaces import FunctionSpace
from ...._types import Value, Where
from ..cells.powers import Total, total_flux
from ..term import Term
from ..values import Coefficient
from .base import BoundaryCondition, InflowBoundary, Overlaps
from .surfaces import SurfaceLoad


class NeumannBC(BoundaryCondition):
    """diffusion ∂u/∂n = flux, so that a positive flux flows in.

    Parameters
    ----------
    V : FunctionSpace
        The space of the equation, or a part of it from `FunctionSpace.sub`.
    flux : value of x, t and u, or Total
        The inflow for each unit of area, or with `Total` for the whole of `where`.
    where : group, predicate or list of them, optional
        By default the whole boundary. On interior facets the flux is a source on that surface.

    Raises
    ------
    InputError
        If `where` selects nothing, or `flux` is not usable.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
    >>> bcs = [NeumannBC(V, 3, "left"), DirichletBC(V, 0, "right")]
    >>> print(solve(DiffusionEquation(V, diffusion=2, bcs=bcs))(0).round(6))
    1.5
    """

    def __init__(self, V: FunctionSpace, flux: Value, where: Where = None) -> None:
        self._boundary = Neumann(self._checked_space(V, flux), flux, where)


class Neumann(InflowBoundary):
    kind = "NeumannBC"
    gives_flux = True

    def __init__(self, space: Space, flux: Any, where: Any) -> None:
        super().__init__(space, where)
        total = isinstance(flux, Total)
        self._flux = self.data(0 if total else flux, "the Neumann flux", of_u=True)
        if total:
            # The power takes the place of the value, and the shape that of its samples.
            value = self._flux[0]
            value.assembler = total_flux(flux, space, value.sample, self.areas)
            value.value = Coefficient(value.assembler.terms, value.value.name)
            self.drive = [value.assembler]

    def terms(self, overlaps: Overlaps) -> list[Term]:
        return list(map(SurfaceLoad, self.places(overlaps), self._flux))
