"""Convection, drift and reaction: ∫ (capacity velocity · ∇u − reaction u) v − u drift · ∇v."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...._base.checks import Array
from ...._fem.basis import ShapeFunctions
from ...._fem.space import Space
from ...._mesh.quadrature import Points
from ..values import Coefficient, parse_coefficient
from .conduction import FluxIntegral
from .integral import CellIntegral, Index


def parse_velocity(value: Any, mesh: Any, name: str = "velocity") -> list[Coefficient]:
    """One value for each axis, or none if nothing moves."""
    if value is None or (isinstance(value, int | float) and value == 0):
        return []
    entries = parse_coefficient(value, mesh, name, fill=np.zeros(mesh.dim()))
    return entries if any(entry.terms for entry in entries) else []


class Convection(CellIntegral):
    trial = 1
    dissipative = False

    def __init__(
        self, space: Space, capacity: Coefficient, velocity: Sequence[Coefficient]
    ) -> None:
        super().__init__(space, [[capacity, speed] for speed in velocity])


class Drift(FluxIntegral):
    """The term div(drift u), integrated by parts so that no side passes u unless it is told to."""

    factor = -1.0
    dissipative = False

    def __init__(self, space: Space, drift: Sequence[Coefficient]) -> None:
        super().__init__(space, [[speed] for speed in drift])

    def normal_flux(self, index: Index, shapes: ShapeFunctions) -> Array:
        return -shapes.points.normal[index[0]] * shapes.table(0)[0, 0]


class Reaction(CellIntegral):
    factor = -1.0

    def __init__(self, space: Space, reaction: Coefficient) -> None:
        super().__init__(space, [[reaction]])

    def check(self, points: Points, values: Array) -> None:
        self.dissipative &= bool(not values.imag.any() and (values.real <= 0).all())
