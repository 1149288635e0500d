"""The quantities that can be read from a solution as histories."""

from __future__ import annotations

import reprlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._base.errors import InputError
from .._coefficients.regions import facet_region, select_region
from .._types import Where
from .history import History
from .inner_flux import conducted
from .operations import component_shape, integrals, require_real
from .partial_flux import inflow_weights
from .quantities import Combination, Linear, Quantity
from .separated import SeparatedSolution


class Histories:
    """What ``u.history`` offers. Each call gives a `History`.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 2)
    >>> u = solve(DiffusionEquation(V, source=2), InitialValue(0), T=1)
    >>> u.history.average()
    <History of average on [0, 1]>
    """

    def __init__(self, separated: SeparatedSolution) -> None:
        self._separated = separated

    def at(self, *coordinates: ArrayLike) -> History:
        """The value at a point.

        Parameters
        ----------
        *coordinates : number or array
            One for each of x, y and z that the mesh has. For a `MatrixEquation`, the index of an
            unknown.

        Returns
        -------
        History
            Of the coordinates' broadcast shape, after an axis of components if there are several.

        Raises
        ------
        InputError
            If a point is outside the mesh.

        Examples
        --------
        >>> V = FunctionSpace(UnitSquareMesh(2, 2), "P", 1)
        >>> u = solve(DiffusionEquation(V, source=2), InitialValue(0), T=1)
        >>> print(f"{u.history.at(0.3, 0.6).max():g}")
        2
        """
        space = self._separated.space
        rows, shape = space.probe(coordinates) if space else self._entries(coordinates)
        return self._linear(rows, shape, "u")

    def flux(self, where: Where = None) -> History:
        """The total inflow through a boundary.

        It is conservative: with the sources, the fluxes add up to the change in stored heat.
        On inner facets it is the heat that crosses, along the axis that they face, or outward if
        they are closed. Without a cut that comes from `flux_density`, and is only as accurate.

        Parameters
        ----------
        where : name, number, list or predicate, optional
            Boundaries, or interior facets; by default the whole boundary.

        Returns
        -------
        History
            With one function for each component.

        Raises
        ------
        InputError
            For a `MatrixEquation`, or an element of H(div) or H(curl).

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 2)
        >>> rod = DiffusionEquation(V, source=3, bcs=[DirichletBC(V, 0, "left")])
        >>> print(f"{solve(rod, TimePeriodic(), T=1).history.flux('left').mean():g}")
        -3
        """
        separated = self._separated
        inflow = _inflow(separated, where)
        return self._history(inflow, component_shape(separated.mesh_space("flux")), "flux")

    def integral(self, where: Where = None) -> History:
        """The integral over the body, a subdomain or a boundary.

        Parameters
        ----------
        where : name, number, list or predicate, optional
            As for `Function.integral`.

        Returns
        -------
        History

        Examples
        --------
        >>> V = FunctionSpace(IntervalMesh(4, 0, 3), "P", 1)
        >>> u = solve(DiffusionEquation(V, source=2), InitialValue(0), T=1)
        >>> print(f"{u.history.integral()(1):g}")
        6
        """
        space = self._separated.mesh_space("u.history.integral")
        rows = integrals(space, where, average=False)
        return self._linear(rows, component_shape(space), "integral")

    def average(self, where: Where = None) -> History:
        """The average over the body, a subdomain or a boundary.

        Parameters
        ----------
        where : name, number, list or predicate, optional
            As for `Function.integral`.

        Returns
        -------
        History

        Examples
        --------
        >>> V = FunctionSpace(IntervalMesh(4, 0, 3), "P", 1)
        >>> u = solve(DiffusionEquation(V, source=2), InitialValue(0), T=1)
        >>> print(f"{u.history.average().mean():g}")
        1
        """
        space = self._separated.mesh_space("u.history.average")
        rows = integrals(space, where, average=True)
        return self._linear(rows, component_shape(space), "average")

    def max(self, where: Where = None) -> History:
        """The largest value at each time, wherever it lies, between the nodes too.

        Parameters
        ----------
        where : name, number, list or predicate, optional
            As for `Function.integral`.

        Returns
        -------
        History

        Raises
        ------
        InputError
            If the solution is complex.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(5), "P", 2)
        >>> u = solve(DiffusionEquation(V, source=8, bcs=[DirichletBC(V, 0)]), InitialValue(0), T=9)
        >>> print(f"{u.history.max().max():g}")
        1
        """
        return self._extreme(where, 1, "max")

    def min(self, where: Where = None) -> History:
        """The smallest value at each time, wherever it lies, between the nodes too.

        Parameters
        ----------
        where : name, number, list or predicate, optional
            As for `Function.integral`.

        Returns
        -------
        History

        Raises
        ------
        InputError
            If the solution is complex.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(5), "P", 1)
        >>> u = solve(DiffusionEquation(V), InitialValue(lambda x: 1 + x[0]), T=9)
        >>> u.history.min()([0, 9]).round(6)
        array([1. , 1.5])
        """
        return self._extreme(where, -1, "min")

    def _history(self, quantity: Quantity, shape: tuple[int, ...], name: str) -> History:
        return History(quantity, shape, name, clock=self._separated.clock)

    def _linear(self, rows: Any, shape: tuple[int, ...], name: str) -> History:
        """The history of functionals, given as dense or sparse rows that act on the dofs."""
        vectors = self._separated.vectors
        if sparse.issparse(rows):
            # Only the dofs that are read are passed on, since SciPy copies the dense factor.
            used = np.unique(rows.indices)
            rows = rows[:, used]
            vectors = vectors[:, used]
        return self._history(Linear(self._separated.basis, (rows @ vectors.T).T), shape, name)

    def _extreme(self, where: Where, sign: int, name: str) -> History:
        from .extremes.over_time import Extreme

        separated = self._separated
        space = separated.mesh_space(f"u.history.{name}")
        region = select_region(space, where).nearest
        require_real(separated.real, "An extreme", "Use abs(u(t)).max() at the times of interest.")
        return self._history(Extreme(separated, region, sign), component_shape(space), name)

    def _entries(self, arguments: tuple[ArrayLike, ...]) -> tuple[Any, tuple[int, ...]]:
        """The sparse rows that pick unknowns of a `MatrixEquation`, and the shape of the result."""
        size = self._separated.vectors.shape[1]
        indices = np.asarray(arguments[0] if len(arguments) == 1 else None)
        if indices.dtype.kind not in "iu" or ((indices < -size) | (indices >= size)).any():
            raise InputError(
                f"A MatrixEquation has no points: u.history.at takes the index of an unknown, "
                f"from 0 to {size - 1}; got {reprlib.repr(arguments)[1:-1].rstrip(',')}."
            )
        entries = np.ones(indices.size), indices.ravel() % size, np.arange(indices.size + 1)
        return sparse.csr_matrix(entries, (indices.size, size)), indices.shape


def _inflow(separated: SeparatedSolution, where: Where) -> Quantity:
    """The total inflow of each component, with what crosses any inner facets of the place."""
    space = separated.space
    table = separated.fluxes
    if space is None:
        raise InputError("A MatrixEquation has no boundaries, and so no flux. Use u.values(times).")
    if table is None:
        raise InputError(
            "This solution was read from a file without fluxes: version 1 of the format holds "
            "only those of a scalar. Solve and save it again."
        )
    if len(space.itself.leaves) < space.components:
        raise InputError(
            "flux needs a balance for each component, which an element of H(div) or H(curl) does "
            "not have. Choose another field by u.sub(i), or integrate u(t) with a scikit-fem form."
        )
    region = facet_region(space, where, interior="fallback")
    inner = np.setdiff1d(region.indices, table.facets)
    crosses = not np.isin(region.nearest.whole, table.facets).all()
    if crosses and separated.conduction is None:
        raise InputError(
            f"{reprlib.repr(where)} has interior facets without a condition, and only a "
            "DiffusionEquation tells what crosses those. Choose a boundary, or cut the space there "
            "and join it by a ContactBC."
        )
    shape = (space.components, len(table.facets), table.of_values.shape[1])
    of_values = table.of_values.reshape(shape)
    chosen = inflow_weights(region, table.facets, of_values, where)
    of_rates = (chosen @ table.of_rates.reshape(shape)).T
    inflow = Linear(separated.flux_basis, (chosen @ of_values).T, of_rates, separated.flux_lag)
    if not crosses:
        return inflow
    through = conducted(separated, region, inner)
    return Combination([(1, inflow), (1, through)], 0) if chosen.any() else through
