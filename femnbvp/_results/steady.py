"""What `solve` returns without a condition in time."""

from __future__ import annotations

import os
from pathlib import Path
from typing import cast

import numpy as np

from .._base.checks import Array, finite_array
from .._base.parameters import Constant
from .._methods.system import Info
from .._types import Where
from .function import Function
from .solution import Solution, separated_of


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
        self._constant = constant
        self.info = constant.info

    def sub(self, i: int) -> SteadyState:
        """A field or a component of the state, with its own fluxes.

        Parameters
        ----------
        i : int
            As for `FunctionSpace.sub`.

        Returns
        -------
        SteadyState

        Examples
        --------
        >>> import skfem
        >>> V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
        >>> W = V * V
        >>> a = skfem.BilinearForm(lambda a, b, p, q, w: a * p + b * q)
        >>> w = solve(WeakEquation(W, a, bcs=[NeumannBC(W.sub(1), 3, "left")]))
        >>> print(f"{w.sub(1).integral():g}")
        3
        """
        part = SteadyState(self._constant.sub(i))
        part.values = super().sub(i).values
        part.info = self.info
        return part

    def derivative(self, c: Constant) -> SteadyState:
        """∂u/∂c with its fluxes, as for `Solution.derivative`.

        Parameters
        ----------
        c : Constant
            One that the equation holds.

        Returns
        -------
        SteadyState

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 2)
        >>> k = Constant(2)
        >>> w = solve(DiffusionEquation(V, diffusion=k, source=8, bcs=[DirichletBC(V, 0)]))
        >>> print(w.derivative(k)(0.5).round(6))  # w(0.5) is 1 / k
        -0.25
        """
        return SteadyState(self._constant.derivative(c))

    def flux_density(self) -> Function:
        """The conductive flux −diffusion ∇u, as for `Solution.flux_density`.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 2)
        >>> w = solve(DiffusionEquation(V, source=8, bcs=[DirichletBC(V, 0)]))
        >>> print(w.flux_density()(0.6).round(6))
        0.8
        """
        return self._constant.flux_density(0.0)

    def flux(self, where: Where = None) -> np.floating | np.complexfloating | Array:
        """The total inflow through a boundary. With the sources, the inflows add up to zero.

        Parameters
        ----------
        where : group, predicate or list of them, optional
            By default the whole boundary.

        Returns
        -------
        number or array
            One number for each component, which is positive where heat flows in.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 2)
        >>> w = solve(DiffusionEquation(V, source=8, bcs=[DirichletBC(V, 0)]))
        >>> print(w.flux("left").round(6))
        -4.0
        """
        return self._constant.flux(where, times=[0.0])[0]

    def std(self, t: float | None = None) -> Function:
        """The standard deviation, of a steady state that `infer` found.

        Parameters
        ----------
        t : float, optional
            It is not used, as the deviation is the same at any time.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 2)
        >>> solve(DiffusionEquation(V, bcs=[DirichletBC(V, 0)])).std()
        Traceback (most recent call last):
        femnbvp._base.errors.InputError: u.std needs a solution from infer(...) or ...
        """
        return cast(Function, self._constant.std(0.0))

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Save the state with its mesh and its fluxes, as one file for `read_solution`.

        If `values` were changed, they are saved as they stand. The fluxes are those of the solve.

        Parameters
        ----------
        path : str or path
            As for `Solution.save`.

        Returns
        -------
        pathlib.Path
            The path of the file.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 2)
        >>> w = solve(DiffusionEquation(V, source=8, bcs=[DirichletBC(V, 0)]))
        >>> print(read_solution(w.save("rod")).flux("left").round(6))
        -4.0
        """
        from .archive.solutions import Saved, save

        values = finite_array(self.values, "values")
        edited = None if np.array_equal(values, self._constant(0.0).values) else values
        return save(path, Saved(separated_of(self._constant), self.info, True, edited))
