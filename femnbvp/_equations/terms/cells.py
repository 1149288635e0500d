"""The varying terms of a diffusion equation within the cells.

What does not depend on u becomes matrices times functions of time. The rest is integrated anew
for each state, on the subdomains where it is.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError
from ..._coefficients.fields import Field
from ..._coefficients.parse import ValueTerm
from ..._fem.assembly import Assembler
from ..._fem.basis import ShapeFunctions, shape_batches
from ..._fem.space import Space
from . import resolution
from .antiderivative import Antiderivative
from .latent import LatentStorage
from .laws import Instants, Law, Sum, Times, bounded
from .parts import Parts, Separated
from .quadrature import Quadrature, place_among
from .terms import Check, Conduction, Integral, Storage
from .values import Varying

CHECKED_TIMES = 17  # tuned: evenly spaced, and as many knots


class CellTerms:
    """Adds the terms of coefficients to the `parts`."""

    def __init__(self, space: Space, parts: Parts) -> None:
        self.space, self.parts, self._rows = space, parts, parts.balance
        self._count, self._dim = space.mesh.nelements, int(space.mesh.dim())
        self._quadratures: dict[bytes, Quadrature] = {}

    def diffusion(self, entries: Sequence[Varying]) -> None:
        """One value, or the rows of a tensor."""
        size = 1 if len(entries) == 1 else self._dim
        if any(entry.terms for k, entry in enumerate(entries) if k % (size + 1)):
            self._require_positive(entries)
        for (i, j), entry in zip(product(range(size), repeat=2), entries, strict=True):
            pick = np.zeros((size, size, 1, 1))
            pick[i, j] = 1
            if i == j:
                self._review(entry, resolution.of_resistance)
            for values, signal in self._linear(entry, False if i == j else None):
                self._add(self._rows.stiffnesses, values, pick, 1, 1, signal)
            for quadrature, terms in self._regions(entry):
                law: Law = Sum(quadrature, terms, self.parts)
                law = bounded(law, quadrature, entry.name, strictly=False) if i == j else law
                if size > 1:
                    tables = quadrature.derivative(i), quadrature.derivative(j)
                elif self.space.lagrange and (kirchhoff := _antiderivative(terms, quadrature)):
                    self._rows.terms.append(Conduction(quadrature, law, kirchhoff))
                    continue
                else:
                    tables = quadrature.gradients, quadrature.gradients
                self._rows.terms.append(Integral(quadrature, law, *tables))

    def _require_positive(self, tensor: Sequence[Varying]) -> None:
        """The signs on its diagonal do not show whether a tensor is."""
        quadrature, dim = self._quadrature(np.arange(self._count)), self._dim
        laws = [Sum(quadrature, entry.terms, self.parts) for entry in tensor]

        def least_eigenvalue(nodes: Times, u: Array) -> Array:
            values = np.stack([law(nodes, u) for law in laws], axis=-1).reshape(*u.shape, dim, dim)
            eigenvalues = np.linalg.eigvalsh(values + values.conj().swapaxes(2, 3)) / 2
            margin = 100 * self.parts.interval.accuracy * np.abs(eigenvalues).max()
            return np.asarray(eigenvalues[..., 0] + margin)

        checked = bounded(least_eigenvalue, quadrature, "each eigenvalue of diffusion", False)
        if any(entry.state_dependent for entry in tensor):
            self._rows.terms.append(Check(quadrature, checked))
            return
        signal = self.parts.signal()
        times = np.union1d(np.linspace(0, signal.T, CHECKED_TIMES), signal.knots[:CHECKED_TIMES])
        for time in times[:, None]:
            checked(Instants(time, signal(time).T), np.zeros((quadrature.weights.size, 1)))

    def capacity(self, capacity: Varying) -> None:
        self.parts.own_capacity = True
        self._review(capacity, resolution.of_density)
        for values, signal in self._linear(capacity, True):
            self._add(self._rows.masses, values, np.ones((1, 1, 1, 1)), 0, 0, signal)
        for quadrature, terms in self._regions(capacity):
            law = bounded(Sum(quadrature, terms, self.parts), quadrature, "capacity", strictly=True)
            if Varying(terms, capacity.name).time_dependent:
                table = quadrature.values
                self._rows.terms.append(Integral(quadrature, law, table, table, of_rate=True))
            else:
                heat = _antiderivative(terms, quadrature)
                self._rows.terms.append(Storage(quadrature, law, heat))
        for cells, latent in capacity.latent:
            self._rows.terms.append(
                LatentStorage(self.space, cells, latent)
                if self.space.lagrange
                else Storage(self._quadrature(cells), None, latent)
            )
            self.parts.melting_points.append(latent.melting)

    def convection(self, capacity: Varying, velocity: Sequence[Varying]) -> None:
        """capacity · velocity · ∇u, where a flow carries latent heat too."""
        sensible = Varying(capacity.terms, capacity.name)
        for axis, speed in enumerate(velocity):
            if not speed.terms:
                continue
            if sensible.state_dependent or speed.state_dependent:
                quadrature = self._quadrature(np.arange(self._count))
                laws = [Sum(quadrature, value.terms, self.parts) for value in (sensible, speed)]
                tables = quadrature.values, quadrature.derivative(axis)
                self._rows.terms.append(Integral(quadrature, partial(_product, laws), *tables))
            else:
                pick = np.eye(self._dim)[None, axis, :, None, None]
                for (c, of_c), (v, of_v) in product(self._linear(sensible), self._linear(speed)):
                    self._add(self._rows.stiffnesses, c * v, pick, 0, 1, of_c, of_v)
            for cells, latent in capacity.latent:
                if not self.space.lagrange:
                    raise InputError(
                        "A PhaseChange with a velocity needs a Lagrange element. Use "
                        'FunctionSpace(mesh, "P", degree).'
                    )
                quadrature = self._quadrature(cells)
                law = Sum(quadrature, speed.terms, self.parts)
                tables = quadrature.values, quadrature.derivative(axis)
                self._rows.terms.append(Integral(quadrature, law, *tables, inner=latent))

    def reaction(self, reaction: Varying) -> None:
        for values, signal in self._linear(reaction):
            self._add(self._rows.stiffnesses, -values, np.ones((1, 1, 1, 1)), 0, 0, signal)
        self.source(reaction, lambda values, u: values * u)

    def source(
        self, source: Varying, density: Callable[[Array, Array], Array] = lambda values, u: values
    ) -> None:
        """Only where it depends on u."""
        self._review(source, resolution.of_source)
        for quadrature, terms in self._regions(source):
            law = Sum(quadrature, terms, self.parts)

            def sink(nodes: Times, u: Array, law: Law = law) -> Array:
                return -density(law(nodes, u), u)

            self._rows.terms.append(Integral(quadrature, sink, quadrature.values))

    def _review(self, value: Varying, integrals: Callable[[Space, Field], Any]) -> None:
        resolution.review(value, partial(integrals, self.space), self.space, self.parts)

    def _regions(self, value: Varying) -> Iterator[tuple[Quadrature, list[ValueTerm]]]:
        return ((self._quadrature(cells), terms) for cells, terms in value.regions(self._count))

    def _quadrature(self, cells: Array) -> Quadrature:
        if (key := cells.tobytes()) not in self._quadratures:
            self._quadratures[key] = Quadrature.in_cells(self.space, cells)
        return self._quadratures[key]

    @cached_property
    def _batches(self) -> list[ShapeFunctions]:
        """The points at which fixed coefficients are taken too."""
        return list(shape_batches(self.space, 0))

    def _sampled(self, field: Field, t: float | None) -> Array:
        batches = (shapes.points for shapes in self._batches)
        return np.concatenate([np.broadcast_to(field.at(p, t), p.shape).ravel() for p in batches])

    def _linear(self, value: Varying, strictly: bool | None = None) -> Separated:
        """A value where it does not depend on u. Unless `strictly` is None, its sign is checked."""
        linear = np.ones(self._count, bool)
        for cells, _ in value.regions(self._count):
            linear[cells] = False
        if not linear.any():
            return []
        points = [shapes.points for shapes in self._batches]
        kept = np.concatenate([linear[p.cells].repeat(p.shape[1]) for p in points])
        terms = [term for term in value.terms if not term.field.state_dependent]
        found = self.parts.separated(terms, self._sampled)
        if strictly is not None:
            self.parts.refuse_signs(
                [(values[kept], signal) for values, signal in found],
                value.name,
                lambda point: place_among(points, int(np.flatnonzero(kept)[point])),
                strictly,
            )
        return [(values * kept, signal) for values, signal in found]

    def _add(
        self,
        into: list[tuple[Any, int]],
        values: Array,
        pick: Array,
        test: int,
        trial: int,
        *signals: Any,
    ) -> None:
        """∫ ∇ᵃv · (values · pick) ∇ᵇu, of the orders `test` and `trial`, times the signals."""
        assembler, first = Assembler(self.space, 1), 0
        for shapes in self._batches:
            n, q = shapes.points.shape
            own = values[first : first + n * q].reshape(n, q)
            own, first = own[:, :1] if (own == own[:, :1]).all() else own, first + n * q
            assembler.add_cells(shapes.dofs, [shapes.element_matrices(pick * own, test, trial)])
        into.append((assembler.matrices()[0], self.parts.column(*signals)))


def _antiderivative(terms: Sequence[ValueTerm], quadrature: Quadrature) -> Antiderivative | None:
    """That of a value of u alone."""
    field = terms[0].field
    if len(terms) > 1 or terms[0].time is not None or field.time_dependent or not field.uniform:
        return None
    return Antiderivative(field, quadrature.batches[0])


def _product(laws: Sequence[Law], nodes: Times, u: Array) -> Array:
    return np.asarray(laws[0](nodes, u) * laws[1](nodes, u))
