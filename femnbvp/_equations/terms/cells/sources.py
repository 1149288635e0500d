"""Sources in the cells: ∫ source v."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import copy
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...._base.checks import Array
from ...._base.errors import InputError
from ...._coefficients.deltas import split_deltas
from ...._coefficients.fields import Field
from ...._coefficients.integration import cell_values, load_vector
from ...._coefficients.loads import TermAssembler
from ...._coefficients.parse import ValueTerm
from ...._coefficients.regions import subdomain_owners
from ...._fem.basis import ShapeFunctions, shape_batches
from ...._fem.space import Space
from ...._time.piecewise import Interval
from ...assembly import Assembly
from ..laws import ValueLaw
from ..nonlinear import Integral
from ..quadrature import Quadrature
from ..term import Term
from ..values import Coefficient, parse_data, state_field
from .integral import sampled_in_cells
from .powers import PointSource, ScaledLoad, Total


class Source(Term):
    """One summand of a source. A `Total` spreads its power over the cells `within`, if given."""

    def __init__(self, space: Space, value: Any, name: str, within: Array | None) -> None:
        self._space = space
        self.assembler: TermAssembler
        if isinstance(value, PointSource):
            self.assembler = value._assembler(space)
        elif isinstance(value, Total):
            self.assembler = value._in_cells(space, self._load, within)
        else:
            self.data = [parse_data(value, space.mesh, name, of_u=True)]
            self.assembler = TermAssembler(list(self.data[0].without_state.terms), self._load)
        self.data = self.data or [Coefficient(self.assembler.terms, name)]

    @property
    def density(self) -> Coefficient:
        """What enters for each unit of volume, which for a point is nothing."""
        (value,) = self.data
        if isinstance(self.assembler, ScaledLoad):
            return Coefficient(self.assembler.density, value.name)
        return value

    def _load(self, field: Field, t: float | None) -> Array:
        kept = self._kept_batches if field.time_dependent else None
        return load_vector(self._space, field, t, kept)

    @cached_property
    def _kept_batches(self) -> list[ShapeFunctions]:
        """A source that moves is sampled many times, at the same points."""
        return list(shape_batches(self._space, 2))

    def add_to(self, assembly: Assembly) -> None:
        try:
            for load in self.assembler.separable_terms(assembly.interval):
                assembly.add_load(load)
        finally:
            vars(self).pop("_kept_batches", None)
        for cells, value in self.data[0].with_state.regions(self._space.mesh.nelements):
            self._add_law(assembly, value, Quadrature.in_cells(self._space, cells, 2))

    def _add_law(self, assembly: Assembly, value: Coefficient, quadrature: Quadrature) -> None:
        resolve = partial(cell_values, self._space, quadrature.batches[0])
        law = ValueLaw(value, [], quadrature, resolve, assembly)
        law.review_later(assembly)
        sink = Integral(quadrature, lambda nodes, u: -law(nodes, u), quadrature.values)
        assembly.balance.add_nonlinear(sink)

    def frozen(self, interval: Interval, state: Array) -> Term:
        if not self.varies:
            return self
        mean = self.data[0].with_state.mean(interval, state_field(self._space, state))
        other = copy(self)
        other.data = [Coefficient([*self.assembler.terms, ValueTerm(mean)], mean.name)]
        other.assembler = TermAssembler(list(other.data[0].terms), other._load)
        return other

    def samples(self) -> list[Array]:
        return sampled_in_cells(self._space, [term.field for term in self.assembler.terms])


def source_terms(space: Space, source: Any) -> tuple[list[Source], list[Term]]:
    """A term for each summand of a user's source that is not zero: those that stay, and paths."""
    staying = []
    moving: list[Term] = []
    for value, name, within in _summands(source, space, "source", None):
        path = value._moving(space) if isinstance(value, PointSource) else None
        if path:
            moving.append(path)
        else:
            staying.append(Source(space, value, name, within))
    return [term for term in staying if term.data[0].terms], moving


def _summands(
    source: Any, space: Space, name: str, within: Array | None
) -> Iterator[tuple[Any, str, Array | None]]:
    """Each term of a list, and each power in a dict with the cells that the dict gives it."""
    source = _deltas_as_points(source, space, name)
    if isinstance(source, list | tuple) and not _one_for_each_cell(source, space):
        for number, part in enumerate(source):
            yield from _summands(part, space, f"{name}[{number}]", within)
    elif isinstance(source, Mapping):
        source = {k: _deltas_as_points(v, space, f"{name}[{k!r}]") for k, v in source.items()}
        apart = {k: v for k, v in source.items() if isinstance(v, PointSource | Total | list)}
        yield {**source, **dict.fromkeys(apart, 0)}, name, within
        owners = subdomain_owners(space.mesh, list(source), name) if apart else np.zeros(0)
        for key, entry in apart.items():
            cells = np.flatnonzero(owners == list(source).index(key))
            for part, label, _ in _summands(entry, space, f"{name}[{key!r}]", cells):
                plain = not isinstance(part, PointSource | Total)
                yield {**dict.fromkeys(source, 0), key: part} if plain else part, label, cells
    else:
        yield source, name, within


def _deltas_as_points(source: Any, space: Space, name: str) -> Any:
    """A formula with SymPy's deltas as a list of the rest and their point sources."""
    rest, deltas = split_deltas(source, space.mesh.dim(), name)
    if space.axisymmetric:
        if any(point[0] == 0 for point, _ in deltas):
            raise InputError(
                f"{name} has a DiracDelta on the axis, where a ring has no length. Give its power "
                "with PointSource(point, power)."
            )
        deltas = [(point, 2 * np.pi * point[0] * power) for point, power in deltas]
    return [rest, *(PointSource(*delta) for delta in deltas)] if deltas else source


def _one_for_each_cell(source: Any, space: Space) -> bool:
    """Whether a list is too long to be a sum, and holds numbers alone: it is meant as an array."""
    long = len(source) > 3 and len(source) in (space.mesh.nelements, space.size)
    return long and all(isinstance(part, int | float | np.number) for part in source)
