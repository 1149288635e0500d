"""Latent heat: how users declare it, and its terms."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...._base.checks import Array, finite_array, positive_number
from ...._base.declaration import Frozen
from ...._base.errors import InputError
from ...._coefficients.quadrature.layers import averaged
from ...._coefficients.regions import subdomain_owners
from ...._fem.space import Space
from ...._types import Value
from ...assembly import Assembly
from ..nonlinear import Integral
from ..quadrature import Quadrature
from ..term import Term
from ..values import Coefficient, parse_coefficient
from .integral import coefficient_law
from .latent import LatentHeat, LatentStorage
from .storage import StoredHeat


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
        amount = _real_number(latent, "latent")
        middle = _real_number(melting, "melting")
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


def parse_capacity(value: Any, space: Space) -> tuple[Coefficient, list[tuple[Array, LatentHeat]]]:
    """The sensible capacity, and each latent heat with the cells that have it."""
    mesh = space.mesh
    latent: list[tuple[Array, LatentHeat]] = []

    def sensible(value: Any, within: Array) -> Any:
        if isinstance(value, PhaseChange):
            if within.any():
                latent.append((np.flatnonzero(within), value._latent))
            return sensible(value._capacity, within)
        if not isinstance(value, Mapping):
            return value
        owners = subdomain_owners(mesh, list(value), "capacity")
        entries = enumerate(value.items())
        return {key: sensible(entry, within & (owners == k)) for k, (key, entry) in entries}

    plain = sensible(value, np.ones(mesh.nelements, bool))
    (capacity,) = parse_coefficient(plain, mesh, "capacity")
    return capacity.averaged(partial(averaged, space=space)), latent


class Melting(Term):
    """∫ (∂/∂t + velocity · ∇) heat(u) v over some cells: a flow carries latent heat too."""

    nonlinearity = "capacity"
    has_plateau = True

    def __init__(
        self, space: Space, cells: Array, heat: LatentHeat, velocity: Sequence[Coefficient]
    ) -> None:
        if velocity and not space.lagrange:
            raise InputError(
                "A PhaseChange with a velocity needs a Lagrange element. Use "
                'FunctionSpace(mesh, "P", degree).'
            )
        self._space = space
        self._cells = cells
        self._heat = heat
        self._velocity = velocity

    def add_to(self, assembly: Assembly) -> None:
        assembly.melting_points.append(self._heat.melting)
        if not self._space.lagrange:
            quadrature = Quadrature.in_cells(self._space, self._cells, 2)
            assembly.balance.add_nonlinear(StoredHeat(quadrature, None, self._heat))
            return
        assembly.balance.add_nonlinear(LatentStorage(self._space, self._cells, self._heat))
        quadrature = Quadrature.in_cells(self._space, self._cells, 0)
        for axis, speed in enumerate(self._velocity):
            if speed.terms:
                law = coefficient_law(speed, quadrature, assembly)
                slopes = quadrature.derivative(1, axis)
                carried = Integral(quadrature, law, quadrature.values, slopes, inner=self._heat)
                assembly.balance.add_nonlinear(carried)
