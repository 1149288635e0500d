"""An inflow in proportion to the difference from an ambient value."""

from __future__ import annotations

from typing import Any

from ...._fem.space import Space
from ...._spaces import FunctionSpace
from ...._types import Value, Where
from ..term import Term
from .base import BoundaryCondition, InflowBoundary, Overlaps
from .surfaces import Transfer


class RobinBC(BoundaryCondition):
    """diffusion ∂u/∂n = h · (ambient − u), as in cooling by convection.

    Parameters
    ----------
    V : FunctionSpace
        The space of the equation, or a part of it from `FunctionSpace.sub`.
    h : value of x, t and u
        The heat transfer coefficient.
    ambient : value of x and t
        The value that u is drawn toward.
    where : group, predicate or list of them, optional
        By default the whole boundary.

    Raises
    ------
    InputError
        If `where` selects nothing, or a value is not usable.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
    >>> bcs = [DirichletBC(V, 20, "left"), RobinBC(V, 3, 0, "right")]
    >>> print(solve(DiffusionEquation(V, bcs=bcs))(1).round(6))
    5.0
    """

    def __init__(self, V: FunctionSpace, h: Value, ambient: Value, where: Where = None) -> None:
        self._boundary = Robin(self._checked_space(V, ambient), h, ambient, where)


class Robin(InflowBoundary):
    kind = "RobinBC"
    sets_level = True

    def __init__(self, space: Space, h: Any, ambient: Any, where: Any) -> None:
        super().__init__(space, where)
        self._ambient = self.data(ambient, "the ambient value")
        self._h = self.coefficient(h, "h")

    def terms(self, overlaps: Overlaps) -> list[Term]:
        return list(map(Transfer, self.places(overlaps), self._h, self._ambient))
