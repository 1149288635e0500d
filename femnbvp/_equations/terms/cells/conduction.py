"""Conduction: ∫ ∇v · diffusion ∇u."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ...._base.checks import EPS, Array
from ...._base.errors import InputError
from ...._coefficients.loads import TermAssembler
from ...._coefficients.quadrature.layers import conducting
from ...._fem.basis import ShapeFunctions
from ...._fem.space import Space
from ...._mesh.quadrature import Points
from ...._semidiscrete import NonlinearTerm, StageTimes
from ...assembly import Assembly
from ...inflow import FacetRows
from ..antiderivative import Antiderivative
from ..laws import Law, ValueLaw, with_sign
from ..nonlinear import Integral, PointTerm, StateCheck, antiderivative_of, cell_products
from ..preserved import preserved
from ..quadrature import Quadrature, weighted_product
from ..signs import Sign, rounding_of_fits
from ..values import Coefficient, parse_coefficient
from .integral import CellIntegral, Index

# A tensor of t is checked at so many even times, and at as many knots of the signal.
CHECKED_TIMES = 17


def parse_diffusion(value: Any, space: Space) -> list[Coefficient]:
    """One value, or the rows of a tensor one after another."""
    dim = space.mesh.dim()
    entries = parse_coefficient(value, space.mesh, "diffusion", fill=np.eye(dim))
    diagonal = slice(None, None, dim + 1)
    average = partial(conducting, space=space)
    entries[diagonal] = [entry.averaged(average) for entry in entries[diagonal]]
    return [
        replace(entry, declared=preserved(entry.field, space.mesh))
        if entry.terms and not entry.varies
        else entry
        for entry in entries
    ]


class FluxIntegral(CellIntegral):
    """∫ ∇v · flux, for a flux by which held facets also share the inflow of a common dof."""

    test = 1
    is_flux = True

    @abstractmethod
    def normal_flux(self, index: Index, shapes: ShapeFunctions) -> Array:
        """n · flux for each basis function on some facets, if that entry of A were 1."""

    def add_to(self, assembly: Assembly) -> None:
        super().add_to(assembly)
        assembly.on_facets(partial(self._add_held_inflow, assembly))

    def _add_held_inflow(self, assembly: Assembly, facets: FacetRows) -> None:
        if not facets.conduction:
            return
        surface, rows = facets.conduction[0]
        quadrature = Quadrature.on(surface, np.ones(len(surface.weights)))
        for index, (entry,) in zip(np.ndindex(self.shape), self.entries, strict=True):
            tables = [self.normal_flux(index, shapes) for shapes in quadrature.shapes]
            if entry.state_dependent:
                trial = quadrature.table([table[None] for table in tables])
                law = _plain_law(entry, quadrature, assembly)
                term = Integral(quadrature, law, trial, trial, rows=rows)
                facets.add_nonlinear(term, on_dofs=False)
                continue
            terms = list(entry.as_declared().terms)
            separated = assembly.separated(TermAssembler(terms, surface.values))
            for values, column in assembly.by_column(separated):
                facets.add_matrix(weighted_product(rows, values, surface.matrix(tables)), column)


class Conduction(FluxIntegral):
    trial = 1
    sign = Sign.NOT_NEGATIVE
    resists = True

    def __init__(self, space: Space, diffusion: Sequence[Coefficient]) -> None:
        super().__init__(space, [[entry] for entry in diffusion])

    def check(self, points: Points, values: Array) -> None:
        isotropic = len(values) == 1
        least, rounding = (values[0, 0].real, 0.0) if isotropic else least_eigenvalues(values)
        bad = least < -rounding
        if bad.any():
            what = "" if isotropic else "the eigenvalue "
            raise InputError(
                f"diffusion may not be negative; got {what}{least[bad][0]:.6g} at "
                f"{points.describe(bad)}. The equation is u_t = div(diffusion ∇u): check the sign."
            )
        symmetric = np.array_equal(values, values.swapaxes(0, 1)) and not values.imag.any()
        self.dissipative &= bool(symmetric and (least > rounding).all())

    def nonlinear(
        self, law: Law, factors: Sequence[Coefficient], index: Index, quadrature: Quadrature
    ) -> NonlinearTerm:
        if len(self.entries) == 1 and self.space.lagrange:
            kirchhoff = antiderivative_of(factors[0], quadrature)
            if kirchhoff:
                return KirchhoffConduction(quadrature, law, kirchhoff)
        return super().nonlinear(law, factors, index, quadrature)

    def add_to(self, assembly: Assembly) -> None:
        indices = np.ndindex(self.shape)
        off_diagonal = [e for (i, j), (e,) in zip(indices, self.entries, strict=True) if i != j]
        if self.varies and any(entry.terms for entry in off_diagonal):
            self._require_definite(assembly)
        super().add_to(assembly)

    def _require_definite(self, assembly: Assembly) -> None:
        """The signs on its diagonal do not show whether a varying tensor is."""
        quadrature = Quadrature.in_cells(self.space, np.arange(self.space.mesh.nelements), 0)
        laws = [_plain_law(entry, quadrature, assembly) for (entry,) in self.entries]

        def least_eigenvalue(nodes: StageTimes, u: Array) -> Array:
            tensors = np.reshape([law(nodes, u) for law in laws], (*self.shape, *u.shape))
            margin = rounding_of_fits(assembly.interval) * np.abs(tensors).max()
            return least_eigenvalues(tensors)[0] + margin

        name = "each eigenvalue of diffusion"
        checked = with_sign(least_eigenvalue, Sign.NOT_NEGATIVE, name, quadrature)
        if any(value.state_dependent for value in self.coefficients):
            assembly.balance.add_nonlinear(StateCheck(quadrature, checked))
            return
        signal = assembly.signal()
        times = np.union1d(np.linspace(0, signal.T, CHECKED_TIMES), signal.knots[:CHECKED_TIMES])
        for time in times[:, None]:
            checked(StageTimes(time, signal(time).T), np.zeros((quadrature.weights.size, 1)))

    def normal_flux(self, index: Index, shapes: ShapeFunctions) -> Array:
        normal = shapes.points.normal
        gradients = shapes.table(1)[0]
        if len(self.entries) == 1:
            return (normal[:, None] * gradients).sum(axis=0)
        return normal[index[0]] * gradients[index[1]]


def _plain_law(value: Coefficient, quadrature: Quadrature, assembly: Assembly) -> Law:
    """A value as it is at the points, with no regard to what lies between them."""
    known = assembly.separated(TermAssembler(list(value.without_state.terms), quadrature.sampled))
    return ValueLaw(value, known, quadrature, quadrature.sampled, assembly)


def least_eigenvalues(values: Array) -> tuple[Array, Array]:
    """For the Hermitian parts of tensors (dim, dim, n, q), those and their rounding errors."""
    tensors = values.transpose(2, 3, 0, 1)
    eigenvalues = np.linalg.eigvalsh(tensors + tensors.conj().swapaxes(2, 3)) / 2
    return eigenvalues[..., 0], 16 * EPS * np.abs(tensors).max(axis=(2, 3))


class KirchhoffConduction(PointTerm):
    """∫ k(u) ∇u · ∇v for a k of u alone.

    Where k jumps, that would jump with u as a point crosses over, and a step might have no
    solution. Then Kirchhoff's ∫ k du is interpolated instead, whose gradient is the same flux.
    """

    def __init__(self, quadrature: Quadrature, law: Law, kirchhoff: Antiderivative) -> None:
        super().__init__(quadrature)
        self._law = law
        self._kirchhoff = kirchhoff
        self._smooth = Integral(quadrature, law, quadrature.gradients, quadrature.gradients)

    @property
    def has_kinks(self) -> bool:  # type: ignore[override]
        return self._kirchhoff.has_kinks

    @cached_property
    def _cell_laplacians(self) -> Array:
        table = self.quadrature.gradients.array
        return cell_products(table, self.quadrature.weights, table)[0]

    @cached_property
    def _laplacian(self) -> Any:
        local = self.cells.shape[1]
        places = self.cells.repeat(local), np.tile(self.cells, local).ravel()
        return sparse.csr_matrix((self._cell_laplacians.ravel(), places))

    def _is_nodal(self, nodes: StageTimes, states: Array) -> bool:
        """Whether k has shown a kink, up to and including these states."""
        try:
            self._kirchhoff.cover(states)
        except InputError:
            if self.has_kinks:
                raise
        finally:
            if self.has_kinks and self._kirchhoff.doubtful:
                # The law refuses a bad value with its time and place, which the table lacks.
                self._law(nodes, self._at_points(states))
        return self.has_kinks

    def forces(self, nodes: StageTimes, states: Array, rates: Array) -> Array:
        if not self._is_nodal(nodes, states):
            return self._smooth.forces(nodes, states, rates)
        return self._laplacian @ self._kirchhoff(states)

    def derivatives(self, nodes: StageTimes, states: Array, rates: Array) -> Sequence[Array | None]:
        if not self._is_nodal(nodes, states):
            return self._smooth.derivatives(nodes, states, rates)
        slopes = self._kirchhoff.slope(states).T[:, self.cells]
        return None, None, self._cell_laplacians * slopes[:, :, None]
