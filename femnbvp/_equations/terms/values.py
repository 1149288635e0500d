"""Coefficients as users declare them, when they depend on t or on u."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..._base.checks import Array, finite_array, positive_number
from ..._base.declaration import Frozen
from ..._base.errors import InputError
from ..._coefficients.fields import BySubdomain, ConstantField, Field
from ..._coefficients.parse import ValueTerm, terms
from ..._coefficients.regions import subdomain_owners
from ..._types import Value

Fixed = TypeVar("Fixed")


class PhaseChange(Frozen):
    """A capacity that also takes up latent heat, evenly over a range of u.

    The stored heat is ∫ capacity du, plus `latent` times the melted fraction, which rises in a
    straight line from melting − width/2 to melting + width/2. It is conserved however narrow the
    range is. Give it as the `capacity` of a `DiffusionEquation`, or as an entry of its dict.

    Parameters
    ----------
    capacity : value
        The sensible heat capacity for each unit of volume. It may depend on u.
    latent : float
        The latent heat for each unit of volume.
    melting : float
        The middle of the melting range.
    width : float
        The width of that range. One that is narrower than the change of u across a cell gains
        nothing, and takes more steps.

    Raises
    ------
    InputError
        If `latent` is negative, or `width` is not positive.

    Examples
    --------
    Of 6 units of heat, 1 warms the body to its melting point, 4 melt it and 1 warms it further.

    >>> V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
    >>> ice = PhaseChange(1, latent=4, melting=0, width=0.1)
    >>> u = solve(DiffusionEquation(V, capacity=ice, source=6), InitialValue(-1), T=1)
    >>> print(u(1)(0.5).round(3))
    1.0
    """

    def __init__(self, capacity: Value, *, latent: float, melting: float, width: float) -> None:
        self._capacity = capacity
        amount, middle = _real_number(latent, "latent"), _real_number(melting, "melting")
        if amount < 0:
            raise InputError(
                f"latent is the heat that melting takes up, and cannot be negative; got {latent!r}."
            )
        self._latent = LatentHeat(amount, middle, positive_number(width, "width"))

    def __repr__(self) -> str:
        heat = self._latent
        return (
            f"PhaseChange({reprlib.repr(self._capacity)}, latent={heat.amount:g}, "
            f"melting={heat.melting:g}, width={heat.width:g})"
        )


def _real_number(value: Any, name: str) -> float:
    number = finite_array(value, name, real=True)
    if number.ndim:
        raise InputError(
            f"{name} must be one number; got {reprlib.repr(value)}. For several materials, give "
            "capacity as a dict with a PhaseChange for each."
        )
    return float(number)


@dataclass(frozen=True)
class LatentHeat:
    """The latent heat that is held at u."""

    amount: float
    melting: float
    width: float
    has_kinks = True

    def __call__(self, u: Array) -> Array:
        melted = np.minimum(np.maximum((u - self.melting) / self.width, -0.5), 0.5)
        return np.asarray(self.amount * melted)

    def slope(self, u: Array) -> Array:
        return np.asarray((np.abs(u - self.melting) <= self.width / 2) * (self.amount / self.width))


@dataclass(frozen=True, eq=False)
class Varying:
    """A scalar value as a sum of terms, and the cells in which it holds latent heat."""

    terms: Sequence[ValueTerm]
    name: str
    latent: Sequence[tuple[Array, LatentHeat]] = ()

    @classmethod
    def of(cls, value: Any, mesh: Any, name: str, state: bool = True) -> Varying:
        return cls(terms(value, mesh, name, state=state), name)

    @classmethod
    def fixed(cls, field: Field) -> Varying:
        return cls([] if field.constant == 0 else [ValueTerm(field)], field.name)

    @classmethod
    def of_time(cls, value: Any, name: str) -> Varying:
        return cls([ValueTerm(ConstantField(1.0, name), value)], name)

    @classmethod
    def capacity(cls, value: Any, mesh: Any) -> Varying:
        latent: list[tuple[Array, LatentHeat]] = []

        def sensible(value: Any, cells: Array) -> Any:
            if isinstance(value, PhaseChange):
                latent.append((np.flatnonzero(cells), value._latent))
                return sensible(value._capacity, cells)
            if not isinstance(value, Mapping):
                return value
            owners = subdomain_owners(mesh, list(value), "capacity")
            entries = enumerate(value.items())
            return {key: sensible(entry, cells & (owners == k)) for k, (key, entry) in entries}

        plain = sensible(value, np.ones(mesh.nelements, bool))
        found = terms(plain, mesh, "capacity", state=True)
        return cls(found, "capacity", [(cells, heat) for cells, heat in latent if len(cells)])

    @property
    def time_dependent(self) -> bool:
        return any(term.time is not None or term.field.time_dependent for term in self.terms)

    @property
    def state_dependent(self) -> bool:
        return bool(self.latent) or any(term.field.state_dependent for term in self.terms)

    @property
    def varies(self) -> bool:
        return self.time_dependent or self.state_dependent

    def regions(self, count: int) -> Iterator[tuple[Array, list[ValueTerm]]]:
        """Each subdomain of the `count` cells in which it depends on u, with its terms there."""
        fields = [term.field for term in self.terms if term.field.state_dependent]
        owners = next(
            (f.owners for f in fields if isinstance(f, BySubdomain)), np.zeros(count, int)
        )
        for owner in np.unique(owners).tolist() if fields else ():
            own = []
            for term in self.terms:
                field = term.field
                if isinstance(field, BySubdomain) and np.array_equal(field.owners, owners):
                    own += (
                        [ValueTerm(field.parts[owner], term.time)] if owner in field.parts else []
                    )
                else:
                    own.append(term)
            if any(term.field.state_dependent for term in own):
                yield np.flatnonzero(owners == owner), own


def is_number(time: Any) -> bool:
    """Whether a checked value of t is constant."""
    return isinstance(time, int | float | complex)


def split_state(found: Sequence[ValueTerm], name: str) -> tuple[list[ValueTerm], list[Varying]]:
    """The terms that do not depend on u, and the sum of the others if there are any."""
    of_state = [term for term in found if term.field.state_dependent]
    plain = [term for term in found if not term.field.state_dependent]
    return plain, [Varying(of_state, name)] if of_state else []


def fixed_or_varying(
    fixed: Callable[[], Fixed], varying: Callable[[], list[Varying]]
) -> tuple[Fixed | None, list[Varying]]:
    """Parse a value as a fixed one if that can be done, which leaves a default for t alone."""
    try:
        return fixed(), []
    except InputError as error:
        refusal = error
    values = varying()
    if not any(value.varies for value in values):
        raise refusal
    return None, values


@dataclass(frozen=True)
class Variation:
    """The names of what makes an operator vary. It is false if there is nothing."""

    of_time: Sequence[str] = ()
    of_state: Sequence[str] = ()
    latent: bool = False

    @classmethod
    def of(cls, values: Iterable[Varying], nonlinear: Sequence[str] = ()) -> Variation:
        values = list(values)
        return cls(
            [value.name for value in values if value.time_dependent],
            [*(value.name for value in values if value.state_dependent), *nonlinear],
            any(value.latent for value in values),
        )

    @property
    def names(self) -> list[str]:
        return [*self.of_state, *self.of_time]

    def __bool__(self) -> bool:
        return bool(self.of_time or self.of_state)
