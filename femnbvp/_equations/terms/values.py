"""The values of an equation, each parsed once, whatever it depends on."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._base.errors import held_doubts
from ..._coefficients.components import components, is_nested
from ..._coefficients.fields import BySubdomain, ConstantField, Discrete, Field, summed_excursion
from ..._coefficients.parse import ValueTerm, terms
from ..._coefficients.varying import combination
from ..._fem.function import DiscreteFunction
from ..._fem.space import Space
from ..._mesh.quadrature import Points
from ..._time.piecewise import Interval
from ..._time.sampling import weyl_sequence

# A mean over time takes so many samples. Only ratios between nearby places are drawn from it.
MEAN_TIMES = 8


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A scalar value of x, t and u, as a sum of terms, with the name of its argument."""

    terms: Sequence[ValueTerm]
    name: str
    # Gives a field of x its means in the cells inside which it jumps, if this value needs that.
    average: Callable[[Field], Field] | None = None
    # The field of a diffusion that does not vary, safe from later changes to a user's callable.
    declared: Field | None = None

    @classmethod
    def of_field(cls, field: Field) -> Coefficient:
        return cls([] if field.constant == 0 else [ValueTerm(field)], field.name)

    @classmethod
    def of_time(cls, time: Any, name: str) -> Coefficient:
        """From a checked value of t."""
        return cls([ValueTerm(ConstantField(1.0, name), time)], name)

    @property
    def time_dependent(self) -> bool:
        return any(term.time_dependent for term in self.terms)

    @property
    def state_dependent(self) -> bool:
        return any(term.field.state_dependent for term in self.terms)

    @property
    def varies(self) -> bool:
        return self.time_dependent or self.state_dependent

    @property
    def field(self) -> Field:
        """The field of a value that does not vary."""
        return self.terms[0].field if self.terms else ConstantField(0.0, self.name)

    @property
    def without_state(self) -> Coefficient:
        """The sum of the terms that do not depend on u."""
        return replace(self, terms=[term for term in self.terms if not term.field.state_dependent])

    @property
    def with_state(self) -> Coefficient:
        """The sum of the terms that depend on u."""
        return replace(self, terms=[term for term in self.terms if term.field.state_dependent])

    def whole(self, interval: Interval) -> Field:
        """One field, to be taken at any t and u."""
        return combination(self.terms, interval, self.name)

    def as_declared(self) -> Coefficient:
        """With the field that was assembled, if it does not vary."""
        return replace(self, terms=[ValueTerm(self.declared)]) if self.declared else self

    def mean(self, interval: Interval, state: Field) -> Field:
        """The mean over time, where u is the `state`."""
        if not self.varies:
            return self.field
        return MeanField(self.whole(interval), interval.T, state)

    def averaged(self, average: Callable[[Field], Field]) -> Coefficient:
        """With `average` applied to the factor of x in every product."""
        with held_doubts() as doubts:
            averaged = [
                term if _moves(term.field) else replace(term, field=average(term.field))
                for term in self.terms
            ]
        for doubt in doubts[:1]:  # The products of one value mostly have one layer in common.
            doubt.issue()
        return replace(self, terms=averaged, average=average)

    def regions(self, count: int) -> Iterator[tuple[Array, Coefficient]]:
        """Each subdomain of the `count` cells in which it depends on u, with its value there."""
        fields = [term.field for term in self.with_state.terms]
        if not fields:
            return
        partitions = (field.owners for field in fields if isinstance(field, BySubdomain))
        owners = next(partitions, np.zeros(count, int))
        for owner in np.unique(owners).tolist():
            own = []
            for term in self.terms:
                field = term.field
                if not (isinstance(field, BySubdomain) and np.array_equal(field.owners, owners)):
                    own.append(term)
                elif owner in field.parts:
                    own.append(ValueTerm(field.parts[owner], term.time))
            part = replace(self, terms=own)
            if part.state_dependent:
                yield np.flatnonzero(owners == owner), part


def _moves(field: Field) -> bool:
    return field.time_dependent or field.state_dependent


def parse_data(value: Any, mesh: Any, name: str, *, of_u: bool = False) -> Coefficient:
    """A scalar source or boundary value."""
    return Coefficient(terms(value, mesh, name, state=of_u), name)


def parse_coefficient(
    value: Any, mesh: Any, name: str, *, fill: Array | None = None, of_u: bool = True
) -> list[Coefficient]:
    """The entries of a value that multiplies u, in the shape of `fill` if that is given.

    A scalar in place of a matrix stays one entry. A callable's default for t is left alone, unless
    it stands beside an entry that varies.
    """

    def entries(prefer_steady: bool) -> list[Coefficient]:
        reading = {"steady": False, "state": of_u, "prefer_steady": prefer_steady}
        parts = [(value, name)]
        if fill is not None and (fill.ndim == 1 or is_nested(value, mesh, name, None, **reading)):
            parts = components(value, fill, mesh, name, **reading)
        return [Coefficient(terms(part, mesh, label, **reading), label) for part, label in parts]

    found = entries(prefer_steady=True)
    if isinstance(value, Mapping | list | tuple) and any(entry.varies for entry in found):
        return entries(prefer_steady=False)
    return found


def state_field(space: Space, state: Array) -> Field:
    """The dofs of a scalar u as a field."""
    return Discrete(DiscreteFunction(space.public, state), 0, "u")


def is_plain(field: Field) -> bool:
    """Whether a field is known to hide nothing between the points of a cell's rule."""
    if isinstance(field, BySubdomain):
        return all(map(is_plain, field.parts.values()))
    return field.uniform or field.polynomial


class MeanField(Field):
    """The mean of a field over some `times`, by default spread over [0, T], where u is `state`."""

    def __init__(
        self, field: Field, T: float, state: Field, times: Sequence[float] | None = None
    ) -> None:
        self._field = field
        self._state = state
        self.name = field.name
        self.bounded = field.bounded
        count = MEAN_TIMES if field.time_dependent else 1
        self.times = times or (T * weyl_sequence(0, count)).tolist()

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        state = self._state.at(points) if self._field.state_dependent else None
        values = [self._field.at(points, time, state) for time in self.times]
        return sum(values[1:], values[0]) / len(values)

    @property
    def switches(self) -> Sequence[Field]:
        return [switch for switch in self._field.switches if not _moves(switch)]

    def excursion(
        self, points: Points, t: float | None = None, u: float | Array | None = None
    ) -> Array | None:
        level = float(np.median(self._state.at(points).real))
        share = 1 / len(self.times)
        return summed_excursion(
            (share, self._field.excursion(points, time, level)) for time in self.times
        )
