"""What `solve` returns without a condition in time."""

from __future__ import annotations

from typing import cast

import numpy as np

from .._methods.system import Info
from .._types import Where
from .function import Function
from .solution import Solution


class SteadyState(Function):
    """The steady state of an equation: a `Function` that also has its fluxes.

    Attributes
    ----------
    info : Info
        How it was found.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 2)
    >>> w = solve(DiffusionEquation(V, source=8, bcs=[DirichletBC(V, 0)]))
    >>> print(w(0.5).round(6), w.info.method)
    1.0 steady
    """

    info: Info

    def __init__(self, constant: Solution) -> None:
        state = cast(Function, constant(0.0))
        super().__init__(state.space, state.values)
        self._constant, self.info = constant, constant.info

    def flux(self, where: Where = None) -> np.floating | np.complexfloating:
        """The total inflow through a boundary. With the sources, the inflows add up to zero.

        Parameters
        ----------
        where : group, predicate or list of them, optional
            By default the whole boundary.

        Returns
        -------
        number
            Positive where heat flows in.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 2)
        >>> w = solve(DiffusionEquation(V, source=8, bcs=[DirichletBC(V, 0)]))
        >>> print(w.flux("left").round(6))
        -4.0
        """
        return cast(np.floating, self._constant.flux(where, times=[0.0])[0])
