"""The varying terms on surfaces, and what they add to the inflow through each facet."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.checks import Array
from ..._base.errors import InputError, StateRefused, warn
from ..._coefficients.integration import surface_values
from ..._fem.basis import ShapeFunctions
from ..._fem.facets import Surface
from ..boundary import Natural, Radiation, Robin
from ..contact import Contact
from . import resolution
from .laws import Law, Sum, Times, bounded, when
from .parts import Parts
from .quadrature import Quadrature, place_among, weighted_product
from .terms import Integral
from .values import Varying

STEFAN_BOLTZMANN = 5.670374419e-8  # W/(m² K⁴), exact in the SI since 2019
# Tuned: in kelvin these lie between the background of space and liquid nitrogen, and are rare.
CELSIUS = 5.0, 70.0
ROOM = 300.0  # where the search starts if the surroundings are too cold to suggest anything


class SurfaceTerms:
    """Adds the terms of one condition to the `parts`. `weights` are zero where it is overridden."""

    def __init__(self, condition: Natural, weights: Array, parts: Parts) -> None:
        self.condition, self.weights, self.parts = condition, weights, parts
        self._surface = condition.surface
        self._sample = partial(surface_values, self._surface, transfer=True)

    def add(self) -> None:
        condition = self.condition
        if isinstance(condition, Radiation):
            self._radiation(*condition.varying)
        elif isinstance(condition, Robin):
            count = condition.space.components
            for component in range(count):
                self._exchange(component, *condition.varying[component::count])
        else:
            flux = self._law(condition.varying[0])
            self._add_outflow(lambda nodes, u: -flux(nodes, u))

    @cached_property
    def _quadrature(self) -> Quadrature:
        return Quadrature.on(self._surface, self.weights)

    @cached_property
    def _sums(self) -> Any:
        inflows = self.parts.inflows
        return inflows.sums(self._surface.facet_of_point) if inflows else None

    def _law(self, value: Varying) -> Sum:
        integrals = partial(resolution.of_flux, self._surface, self.weights)
        resolution.review(value, integrals, self.condition.space, self.parts)
        return Sum(self._quadrature, value.terms, self.parts)

    def _add_outflow(self, law: Law) -> None:
        term = partial(Integral, self._quadrature, law, self._quadrature.values)
        self.parts.balance.terms.append(term())
        self.parts.inflow.terms.append(term(rows=-self._sums))

    def _exchange(self, component: int, h: Varying, ambient: Varying) -> None:
        parts, trace = self.parts, self.condition.traces[component]
        outside = parts.separated(ambient.terms, self._sample)
        if outside:
            parts.levels.append(float(parts.extremes(outside)[2].mean()))
        if h.state_dependent:
            transfer, other = self._law(h), self._law(ambient)
            self._add_outflow(lambda nodes, u: transfer(nodes, u) * (u - other(nodes, u)))
            return
        targets = [(parts.balance, trace.T)]
        targets += [] if self._sums is None else [(parts.inflow, -self._sums)]
        for values, signal in parts.separated(h.terms, self._sample):
            weights = self.weights * values
            for rows, tests in targets:
                rows.stiffnesses.append(
                    (weighted_product(tests, weights, trace), parts.column(signal))
                )
                rows.loads += [(tests @ (weights * v), parts.column(signal, s)) for v, s in outside]

    def _radiation(self, emissivity: Varying, ambient: Varying) -> None:
        quadrature = self._quadrature
        self._check_surroundings(emissivity, ambient)
        strength = bounded(self._law(emissivity), quadrature, "emissivity", strictly=False)
        other, active = self._law(ambient), self.weights[:, None] > 0

        def outflow(nodes: Times, u: Array) -> Array:
            if u.min() <= 0 and (frozen := active & (u <= 0)).any():
                point, k = np.argwhere(frozen)[0]
                raise StateRefused(
                    f"Radiation needs temperatures in kelvin, above 0, but u is {u[point, k]:.6g}"
                    f"{when(nodes.times[k])} and {quadrature.place(point)}. If the values are in "
                    "Celsius, add 273.15 to all of them. If not, more heat is drawn than there is."
                )
            fourth = np.square(np.square(u)) - np.square(np.square(other(nodes, u)))
            return np.asarray(STEFAN_BOLTZMANN * strength(nodes, u) * fourth)

        self._add_outflow(outflow)

    def _check_surroundings(self, emissivity: Varying, ambient: Varying) -> None:
        parts, place = self.parts, partial(place_among, self._surface.batches)
        own = [] if emissivity.state_dependent else parts.separated(emissivity.terms, self._sample)
        if own and (largest := parts.extremes(own)[2].max()) > 1 + 1e-6:
            raise InputError(
                f"emissivity is a fraction from 0 to 1; got {largest:.6g}. The order is "
                "RadiationBC(V, emissivity, ambient, where), and σ is included, in SI units."
            )
        outside, warmest = parts.separated(ambient.terms, self._sample), 0.0
        if outside:
            times, points, values = parts.extremes(outside)
            k, point = np.unravel_index(values.argmin(), values.shape)
            warmest = float(values.max())
            if values[k, point] < -1e-9 * warmest or warmest < 0:
                raise InputError(
                    f"Radiation needs temperatures in kelvin, but the ambient value of "
                    f"{self.condition!r} is {values[k, point]:.6g} at t = {times[k]:.6g} and "
                    f"{place(points[point])}. If the values are in Celsius, add 273.15 to them."
                )
        parts.levels.insert(0, warmest if warmest > CELSIUS[1] else ROOM)

        def review(states: Array) -> None:
            surface = self.condition.traces[0] @ states.T
            point, _ = np.unravel_index(surface.argmax(), surface.shape)
            if CELSIUS[0] < warmest < CELSIUS[1]:
                found = f"its ambient value is at most {warmest:.4g}"
            elif surface.max() < CELSIUS[1]:
                found = f"u is at most {surface.max():.4g} there, at {place(int(point))}"
            else:
                return
            warn(
                f"{self.condition!r} takes temperatures in kelvin, but {found} at any time, which "
                "looks like Celsius. If so, add 273.15 to all temperatures."
            )

        parts.reviews.append(review)


def add_contact(contact: Contact, parts: Parts) -> None:
    """A conductance of t."""
    surface, (conductance,) = contact.surface, contact.varying
    found = parts.separated(conductance.terms, partial(surface_values, surface, transfer=True))
    parts.refuse_signs(found, "conductance", partial(place_among, surface.batches), strictly=False)
    for values, signal in found:
        weights, column = surface.weights * values.real, parts.column(signal)
        parts.balance.stiffnesses.append((contact.matrix(weights), column))
        if parts.inflows:
            crossing = parts.inflows.unclaimed(surface.facet_of_point) @ contact.crossing(weights)
            parts.inflow.stiffnesses.append((crossing, column))


def add_conduction(entries: Sequence[Varying], surface: Surface, rows: Any, parts: Parts) -> None:
    """The `rows` of n · diffusion ∇u at the points, by which fixed facets share their inflow."""
    quadrature = Quadrature.on(surface, np.ones(len(surface.weights)))
    tables = [ShapeFunctions(surface.space, points).table(1)[0] for points in surface.batches]
    axes = range(len(tables[0]))
    pairs = [[(i, i) for i in axes]] if len(entries) == 1 else [[p] for p in product(axes, axes)]
    for entry, own in zip(entries, pairs, strict=True):
        slopes = [
            sum(points.normal[i] * table[j] for i, j in own)
            for points, table in zip(surface.batches, tables, strict=True)
        ]
        if entry.state_dependent:
            trial = quadrature.table([np.asarray(slope)[None] for slope in slopes])
            law = Sum(quadrature, entry.terms, parts)
            parts.inflow.terms.append(Integral(quadrature, law, trial, trial, rows=rows))
        else:
            matrix = sparse.csr_matrix(surface.matrix(slopes))  # type: ignore[arg-type]
            for values, signal in parts.separated(entry.terms, surface.values):
                parts.inflow.stiffnesses.append(
                    (weighted_product(rows, values, matrix), parts.column(signal))
                )
