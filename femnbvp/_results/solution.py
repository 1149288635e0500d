"""What `solve` returns: u(t) = Σ cⱼ(t) wⱼ, and all that is read from it."""

from __future__ import annotations

import numbers
import os
import reprlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import EPS, Array, finite_array, whole_number
from .._base.errors import InputError
from .._coefficients.regions import select_facets
from .._fem.space import Space
from .._methods.system import Info
from .function import Function
from .output import plot_history, write_series
from .separated import Separated

MOST_TIMES = 10_000_000
MOST_BYTES = 16e9
FACTORS_AT_ONCE = 1 << 19


class Solution:
    """u on all of [0, T], as vectors times scalar functions of time. Reading it solves nothing.

    Wherever `times` is asked for, it is a sequence, or a count of equispaced times from 0 to T.
    """

    def __init__(
        self,
        separated: Separated,
        info: Info,
        progress: bool | None = None,
        extend: Callable[[int], Solution] | None = None,
    ) -> None:
        self._separated, self._progress, self._extend = separated, progress, extend
        self._vectors, self._coefficients = separated.vectors, separated.coefficients
        self.info, self.T = info, separated.T

    def __repr__(self) -> str:
        return f"<Solution on [0, {self.T:g}] with {self._vectors.shape[1]:,} dofs, {self.info}>"

    def __call__(self, t: float) -> Any:
        """u(t): a `Function`, or an array for a `MatrixEquation`."""
        time = finite_array(t, "t", real=True)
        if time.ndim:
            raise InputError(
                f"u(t) takes one time; got {time.size}. For several, use u.values(times)."
            )
        return self._wrapped(self.values(time[None])[0])

    def values(self, times: ArrayLike) -> Array:
        """The dofs, of shape (len(times), dofs)."""
        return self._sampled(
            times, self._vectors.shape[1], lambda t: self._factors(t) @ self._vectors
        )

    def mean(self) -> Any:
        """(1/T) ∫ u dt: a `Function`, or an array for a `MatrixEquation`."""
        return self._wrapped(self._coefficients.mean()[: len(self._vectors)] @ self._vectors)

    def probe(self, *coordinates: ArrayLike, times: ArrayLike = 50) -> Array:
        """The history at points (x, y, …), of shape (len(times), *x.shape)."""
        matrix, shape = self._space("probe").probe(coordinates)
        used = np.unique(matrix.tocsr().indices)
        at_points = (matrix.tocsr()[:, used] @ self._vectors[:, used].T).T
        histories = self._sampled(times, matrix.shape[0], lambda t: self._factors(t) @ at_points)
        return histories.reshape(len(histories), *shape)

    def flux(self, where: Any = None, times: ArrayLike = 50) -> Array:
        """The total inflow through a boundary, of shape (len(times),).

        It is conservative: with the sources, the fluxes add up to the change in stored heat.
        """
        if self._separated.space is None:
            raise InputError(
                "A MatrixEquation has no boundaries, and so no flux. Use u.values(times)."
            )
        space, table = self._separated.space, self._separated.fluxes
        if table is None:
            raise InputError(
                f"flux needs a scalar unknown, but this space has {space.components} components. "
                "Integrate u(t) with a scikit-fem form."
            )
        facets = select_facets(space, where)
        if not np.isin(facets, table.facets).all():
            raise InputError(
                f"flux is the inflow through a boundary or from a condition, but "
                f"{reprlib.repr(where)} has interior facets without a condition. Choose a boundary."
            )
        chosen = np.isin(table.facets, facets)
        of_values, of_rates = chosen @ table.of_values, chosen @ table.of_rates

        def inflow(t: Array) -> Array:
            total = self._coefficients.values(t) @ of_values
            if of_rates.any():
                total = total + self._coefficients.derivatives(t) @ of_rates
            return np.asarray(total[:, None])

        return self._sampled(times, 1, inflow)[:, 0]

    def extend(self, terms: int) -> Solution:
        """The expansion with `terms` terms in all. Only the new ones are solved for."""
        if self._extend is None:
            raise InputError(
                "Only a solution from the expansion has terms to extend; this one is from Krylov. "
                "Solve again with a smaller tol, or with method=Expansion()."
            )
        terms = whole_number(
            terms, "terms, which counts those already there,", self.info.terms or 1
        )
        return self._extend(terms)

    def write(self, path: str | os.PathLike[str], times: ArrayLike = 50, name: str = "u") -> Path:
        """Write a series for ParaView: `.pvd` with its `.vtu` files, or `.xdmf`."""
        space = self._space("write")
        return write_series(space, path, self._times(times), self.values, name, self._progress)

    def plot(self) -> Any:
        """A matplotlib figure: an x–t picture in 1D, and snapshots otherwise."""
        return plot_history(self._separated.space, self.T, self.values)

    def _factors(self, times: Array) -> Array:
        return self._coefficients.values(times)[:, : len(self._vectors)]

    def _sampled(self, times: ArrayLike, width: int, evaluate: Callable[[Array], Array]) -> Array:
        """`evaluate` over the times, a few at once, so that only the result takes memory."""
        times = self._times(times)
        if len(times) * width * self._vectors.itemsize > MOST_BYTES:
            raise InputError(
                f"{len(times):,} times of {width:,} values exceed the limit of "
                f"{MOST_BYTES / 1e9:g} GB. Ask for fewer at once, or use u.probe or u.write."
            )
        if self._separated.periodic:
            times[times == self.T] = 0.0
        step = max(1, FACTORS_AT_ONCE // (len(self._vectors) + 100))
        first = evaluate(times[:step])
        if len(times) <= step:
            return first
        result = np.empty((len(times), width), first.dtype)
        result[:step] = first
        for start in range(step, len(times), step):
            result[start : start + step] = evaluate(times[start : start + step])
        return result

    def _times(self, times: ArrayLike) -> Array:
        if isinstance(times, numbers.Integral):
            return np.linspace(0, self.T, whole_number(times, "times, as a count,", 1, MOST_TIMES))
        array = finite_array(times, "times", real=True)
        if array.ndim != 1:
            raise InputError(
                f"times must be a count or a flat sequence; got the shape {array.shape}. For one "
                f"time t, pass [t]."
            )
        outside = np.abs(array - self.T / 2) > self.T * (0.5 + 1e4 * EPS)
        if outside.any():
            raise InputError(
                f"The time {array[outside][0]:.15g} is outside [0, T] = [0, {self.T:.15g}]. Solve "
                f"with a larger T or, for a time-periodic state, pass t % T."
            )
        return np.asarray(np.clip(array, 0.0, self.T) + 0.0)  # a negative zero would mean T

    def _space(self, purpose: str) -> Space:
        space = self._separated.space
        if space is None:
            raise InputError(
                f"u.{purpose} needs a mesh, and a MatrixEquation has none. Use u.values."
            )
        return space

    def _wrapped(self, values: Array) -> Any:
        space = self._separated.space
        return values if space is None else Function(space.public, values)
