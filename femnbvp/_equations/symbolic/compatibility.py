"""Whether a function is smooth and meets an equation's boundary conditions, checked at points."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.checks import EPS, Array
from ..._base.errors import InputError
from ..._coefficients.fields import Field
from ..._coefficients.loads import TermAssembler
from ..._fem.facets import Surface, exterior_facets
from ..._fem.space import Space
from ..._mesh.quadrature import Points, cell_batches
from ..terms.boundaries.base import Boundary
from ..terms.boundaries.dirichlet import Dirichlet
from ..terms.boundaries.surfaces import SurfaceLoad, Transfer
from ..terms.term import Term

MISMATCH = 1e-11  # tuned: at the boundary, relative to the size of the function or of its flux


def check_smooth(field: Field, mesh: Any) -> None:
    """Refuse a constant or symbolic field unless it has all derivatives on the closed domain."""
    if field.constant is not None:
        return
    if field.expression is None:
        raise InputError(f"{field.name} differs between subdomains, so it is not smooth.")
    from ..._coefficients.expressions import evaluator, shown, singular_parts

    parts = singular_parts(field.expression)
    if parts is None:
        raise InputError(f"{field.name} may have kinks or jumps: {shown(field.expression)}.")
    for batch in cell_batches(mesh, 4) if parts else ():
        points = Points.at(mesh, batch.cells, np.hstack([mesh.refdom.p, batch.X]))
        for part in parts:
            with np.errstate(all="ignore"):
                values = evaluator(part)(dict(zip("xyz", points.x, strict=False)))
                variation = np.abs(values - values[:, :1]).max(axis=1, keepdims=True)
            if (near := ~(np.abs(values) > variation / 4)).any():
                raise InputError(
                    f"{field.name} is not smooth near {points.describe(near)}, where "
                    f"{shown(part)} vanishes."
                )


class CompatibilityConditions:
    """The conditions on the whole boundary, at its quadrature points."""

    def __init__(self, space: Space, boundaries: Sequence[Boundary], terms: Sequence[Term]) -> None:
        exterior = exterior_facets(space)
        for bc in boundaries:
            if not np.isin(bc.facets, exterior).all():
                raise InputError(f"{bc!r} acts inside the domain, so the solution is not smooth.")
        surface = Surface(space, exterior)
        self.x = _flat([points.x for points in surface.batches], surface)
        self._normal = _flat([points.normal for points in surface.batches], surface)
        self.fixed = np.zeros(self.x.shape[1], bool)
        self._value, self._inflow, self.transfer = np.zeros((3, self.x.shape[1]), complex)
        for bc in boundaries:
            if isinstance(bc, Dirichlet):
                own = np.isin(surface.facet_of_point, bc.facets)
                self.fixed |= own
                self._value[own] = _total(bc.drive[0], Surface(space, bc.facets))
        for term in terms:
            if isinstance(term, SurfaceLoad | Transfer):
                self._add_inflow(term, np.isin(surface.facet_of_point, term.place.surface.facets))
        # Far from the origin, the rounding of x moves the boundary.
        remoteness = np.abs(self.x).max(axis=1) / np.ptp(space.mesh.p, axis=1)
        self._tolerance = MISMATCH + 300 * EPS * remoteness.max()

    def _add_inflow(self, term: SurfaceLoad | Transfer, own: Array) -> None:
        surface = term.place.surface
        active = term.place.weights / surface.weights
        if isinstance(term, SurfaceLoad):
            self._inflow[own] += active * _total(term.flux.assembler, surface)
            return
        h = active * term.h.steady
        self.transfer[own] += h
        if term.ambient:
            self._inflow[own] += h * _total(term.ambient.assembler, surface)

    def check(
        self, label: str, first: bool, values: Array, size: float, flux: Array, flux_size: float
    ) -> None:
        """Refuse a function unless it meets the conditions: their own if `first`, else zero.

        `flux` is diffusion times its gradient. The sizes are their largest in the domain.
        """
        gap = np.abs(values - first * self._value) * self.fixed
        self._refuse(gap, size, f"{label} does not meet the Dirichlet condition")
        inflow = (flux * self._normal).sum(axis=0)
        gap = np.abs(inflow + self.transfer * values - first * self._inflow) * ~self.fixed
        worst = gap.argmax()
        kind = "Robin" if self.transfer[worst] else "Neumann or insulation"
        sizes = flux_size + np.abs(self.transfer) * size
        self._refuse(gap, sizes, f"{label} does not meet the {kind} condition")

    def _refuse(self, gap: Array, size: Array | float, message: str) -> None:
        excess = gap - self._tolerance * size
        if not (excess <= 0).all():
            worst = excess.argmax()
            place = ", ".join(f"{c:.6g}" for c in self.x[:, worst])
            raise InputError(f"{message} at x = ({place}): it is off by {gap[worst]:.2g}.")


def _flat(vectors: list[Array], surface: Surface) -> Array:
    dim = surface.space.mesh.dim()
    return np.array([surface.joined([vector[k] for vector in vectors]) for k in range(dim)])


def _total(assembler: TermAssembler, surface: Surface) -> Array:
    return np.asarray(sum(surface.values(term.field) for term in assembler.terms))
