"""Integrals over surfaces. Each adds itself to the balance, and its negative to the inflow."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...._base.checks import Array
from ...._coefficients.integration import surface_values
from ...._coefficients.loads import SeparableTerm, TermAssembler
from ...._fem.facets import Surface
from ...._fem.space import Space
from ...._semidiscrete import StageTimes
from ...._time.piecewise import Interval, PiecewisePolynomial
from ...assembly import Assembly
from ...defect import DifferentiatedData
from ...inflow import FacetRows
from ..laws import Law, ValueLaw
from ..nonlinear import Integral
from ..quadrature import Quadrature, weighted_product
from ..signs import Extremes, Sign, require_sign
from ..term import Term
from ..values import Coefficient, state_field

# So many facets are enough to see a callable change, at no cost worth measuring.
PROBED_FACETS = 64


class SurfaceValue:
    """A value at the points of a surface. Its steady fields are read at once.

    Where a rule must be corrected, a coefficient of `transfer` keeps its sign.
    """

    def __init__(
        self,
        value: Coefficient,
        surface: Surface,
        transfer: bool = False,
        sample: Callable[..., Array] | None = None,
    ) -> None:
        self.value = value
        self.surface = surface
        self.sample = sample or partial(surface_values, surface, transfer=transfer)
        self.assembler = TermAssembler(list(value.without_state.terms), self.sample)

    @property
    def steady(self) -> Array:
        """The values at the points, of a value that does not vary. An `Unknown` counts as 0."""
        pairs = zip(self.assembler.terms, self.assembler.vectors, strict=True)
        vectors = [vector for term, vector in pairs if term.time is None and vector is not None]
        return sum(vectors, np.zeros(len(self.surface.weights)))

    def separated(self, assembly: Assembly) -> list[SeparableTerm]:
        """The terms that do not depend on u, as values at the points times signals."""
        return assembly.separated(self.assembler)

    def extremes(self, assembly: Assembly) -> Extremes | None:
        """Those of the terms that do not depend on u, or None if they are zero."""
        separated = self.separated(assembly)
        return Extremes.of(separated, assembly.interval.T) if separated else None

    def law(self, quadrature: Quadrature, assembly: Assembly, *, whole: bool = True) -> Law:
        """The value at any time and state: the `whole`, or else the terms that depend on u."""
        value = self.value if whole else self.value.with_state
        known = self.separated(assembly) if whole else []
        law = ValueLaw(value, known, quadrature, self.sample, assembly)
        if value.state_dependent:
            law.review_later(assembly)
        return law

    def frozen(self, interval: Interval, state: Array) -> SurfaceValue:
        """The mean over time, at the dofs `state`."""
        mean = self.value.mean(interval, state_field(self.surface.space, state))
        return SurfaceValue(Coefficient.of_field(mean), self.surface, sample=self.sample)


class SurfacePlace:
    """Where one component of a term acts: points with `weights`, and the `trace` of u there.

    The weights are zero where a Dirichlet condition overrides the term.
    """

    couples_cells = False
    carries_inflow = True  # whether what it takes from the balance passes through its facets

    def __init__(self, surface: Surface, trace: Any, weights: Array, component: int = 0) -> None:
        self.surface = surface
        self.trace = trace
        self.trial = trace  # the trace of u, where that is not the test function's
        self.weights = weights
        self.component = component

    @cached_property
    def quadrature(self) -> Quadrature:
        return Quadrature.on(self.surface, self.weights)

    def samples(self, assemblers: Sequence[TermAssembler]) -> list[Array]:
        return sampled_on(self.surface.space, self.surface.facets, assemblers)

    def inflow_rows(self, facets: FacetRows) -> Any:
        """The matrix from what flows out at each point to the inflow through each facet."""
        return -facets.sums(self.surface.facet_of_point, self.component)

    def matrix(self, values: Array) -> Any:
        """The matrix of ∫ values u v."""
        return weighted_product(self.trace.T, self.weights * values, self.trial)

    def of_data(self, data: DifferentiatedData) -> Array:
        """The trace of data themselves, where more is known of them than their dofs."""
        if self.component in data.fields and not self.couples_cells:
            return surface_values(self.surface, data.fields[self.component])
        return self.trial @ data.nodal

    def add_matrix(
        self, assembly: Assembly, values: Array, column: int, fixed: bool, of_rate: bool = False
    ) -> None:
        """Add an outflow of values · u, or · u'. If that is `fixed`, the balance has it already."""
        if not fixed:
            assembly.balance.add_matrix(self.matrix(values), column, of_rate)

        def add_inflow(facets: FacetRows) -> None:
            matrix = weighted_product(self.inflow_rows(facets), self.weights * values, self.trial)
            facets.add_matrix(matrix, column, of_rate)

        if self.carries_inflow:
            assembly.on_facets(add_inflow)

    def add_load(self, assembly: Assembly, density: SeparableTerm) -> None:
        """Add an inflow for each unit of area."""
        assembly.add_load(density.with_vectors((density.vectors * self.weights) @ self.trace))
        if density.cause is None:
            self.count_load(assembly, density)
        else:
            as_field = partial(self.matrix, density.vectors[0])
            assembly.causes[density.cause].surface_loads.append(as_field)

    def count_load(self, assembly: Assembly, density: SeparableTerm) -> None:
        """Add an inflow for each unit of area to the rows of the facets alone."""
        inflows = density.vectors * self.weights
        if not (inflows.any() and self.carries_inflow):
            return
        vectors, first = assembly.placed(density.with_vectors(inflows))
        assembly.on_facets(
            lambda facets: facets.add_loads((self.inflow_rows(facets) @ vectors.T).T, first)
        )

    def add_outflow(self, assembly: Assembly, law: Law) -> None:
        """Add an outflow for each unit of area that is a law of t and u."""
        integral = partial(Integral, self.quadrature, law, self.quadrature.values)
        assembly.balance.add_nonlinear(integral())
        assembly.on_facets(
            lambda facets: facets.add_nonlinear(
                integral(rows=self.inflow_rows(facets)), on_dofs=False
            )
        )


class SurfaceLoad(Term):
    """An inflow of `flux` for each unit of area: ∫ flux v."""

    def __init__(self, place: SurfacePlace, flux: SurfaceValue) -> None:
        self.place = place
        self.flux = flux
        self.data = [flux.value]

    def add_to(self, assembly: Assembly) -> None:
        for density in self.flux.separated(assembly):
            self.place.add_load(assembly, density)
        if self.varies:
            flux = self.flux.law(self.place.quadrature, assembly, whole=False)
            self.place.add_outflow(assembly, lambda nodes, u: -flux(nodes, u))

    def frozen(self, interval: Interval, state: Array) -> Term:
        return SurfaceLoad(self.place, self.flux.frozen(interval, state)) if self.varies else self

    def samples(self) -> list[Array]:
        return self.place.samples([self.flux.assembler])


class Transfer(Term):
    """An outflow of h · (u − ambient) for each unit of area. Without an `ambient` that is 0."""

    def __init__(
        self,
        place: SurfacePlace,
        h: SurfaceValue,
        ambient: SurfaceValue | None = None,
        sign: Sign | None = None,
        of_rate: bool = False,
    ) -> None:
        self.of_rate = of_rate
        self.place = place
        self.h = h
        self.ambient = ambient
        self._sign = sign
        self.coefficients = [h.value]
        self.data = [ambient.value] if ambient else []
        self.couples_cells = place.couples_cells

    def surface_matrix(self) -> Any:
        h = self.h.steady
        weights = self.place.weights * h
        absorbs = not weights.imag.any() and (weights.real >= 0).all()
        self.dissipative = bool(absorbs and self.place.trial is self.place.trace)
        return self.place.matrix(h)

    def add_to(self, assembly: Assembly) -> None:
        ambient = self.ambient.separated(assembly) if self.ambient else []
        if ambient:
            T = assembly.interval.T
            assembly.levels.append(lambda: float(Extremes.of(ambient, T).values.mean()))
        if self.h.value.state_dependent:
            self._add_law(assembly)
            return
        h = self.h.separated(assembly)
        if self._sign and self.varies:
            place = self.place.quadrature.place
            require_sign(h, self._sign, self.h.value.name, assembly.interval, place)
        for values, column in assembly.by_column(h):
            self.place.add_matrix(assembly, values, column, not self.varies, self.of_rate)
        for density in (part for one in h for other in ambient for part in one.times(other)):
            self.place.add_load(assembly, density)

    def _add_law(self, assembly: Assembly) -> None:
        h = self.h.law(self.place.quadrature, assembly)
        ambient = self.ambient.law(self.place.quadrature, assembly) if self.ambient else None

        def outflow(nodes: StageTimes, u: Array) -> Array:
            return h(nodes, u) * (u - ambient(nodes, u) if ambient else u)

        self.place.add_outflow(assembly, outflow)

    def surface_action(
        self, data: DifferentiatedData, profile: PiecewisePolynomial, assembly: Assembly
    ) -> Array | float:
        """∫ h f v. What that lacks of the same for the interpolant counts as an inflow."""
        if self.of_rate:
            return 0.0
        place = self.place
        h = self.h.steady
        interpolant = place.trial @ data.nodal
        exact = place.of_data(data)
        place.count_load(assembly, SeparableTerm((h * (interpolant - exact))[None], profile))
        return (place.weights * h * exact) @ place.trace

    def frozen(self, interval: Interval, state: Array) -> Term:
        if not self.varies:
            return self
        return Transfer(
            self.place, self.h.frozen(interval, state), self.ambient, None, self.of_rate
        )

    def samples(self) -> list[Array]:
        values = [self.h, self.ambient] if self.ambient else [self.h]
        return self.place.samples([value.assembler for value in values])


class SurfaceLaw(Term):
    """An outflow of outflow(u, *values) for each unit of area, for any NumPy function of arrays."""

    def __init__(
        self,
        place: SurfacePlace,
        outflow: Callable[..., Array],
        values: Sequence[SurfaceValue],
        name: str,
    ) -> None:
        self.place = place
        self.values = values
        self._outflow = outflow
        self.nonlinearity = name
        self.coefficients = [value.value for value in values]

    def add_to(self, assembly: Assembly) -> None:
        laws = [value.law(self.place.quadrature, assembly) for value in self.values]
        self.place.add_outflow(assembly, self.outflow_law(laws))

    def outflow_law(self, laws: Sequence[Law]) -> Law:
        """The outflow, from the laws of the values."""
        return lambda nodes, u: self._outflow(u, *(law(nodes, u) for law in laws))

    def samples(self) -> list[Array]:
        return self.place.samples([value.assembler for value in self.values])


def sampled_on(space: Space, facets: Array, assemblers: Sequence[TermAssembler]) -> list[Array]:
    """The steady fields that are not constant, on a few of the facets."""
    fields = [term.field for assembler in assemblers for term in assembler.terms]
    fields = [field for field in fields if field.constant is None and not field.time_dependent]
    if not fields:
        return []
    few = Surface(space, facets[:: len(facets) // PROBED_FACETS + 1])
    return [few.values(field) for field in fields]
