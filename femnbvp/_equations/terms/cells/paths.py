"""A point source that moves along a path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...._base.checks import Array
from ...._base.errors import InputError, warn
from ...._coefficients.loads import SeparableTerm
from ...._coefficients.parse import depends_on_time, time_signal
from ...._fem.evaluation import sampling_matrix
from ...._fem.space import Space
from ...._time.adaptive import SamplingBudget, fit_with_effort
from ...._time.piecewise import Interval, PiecewisePolynomial
from ...assembly import Assembly
from ..term import Term

NAME = "the path of a PointSource"


class PathSource(Term):
    """The load power(t) · v(x(t)). Each dof that the path passes gets a function of time.

    The `coordinates` and the `power` are checked values of t.
    """

    def __init__(self, space: Space, coordinates: Sequence[Any], power: Any) -> None:
        self._space = space
        self._coordinates = coordinates
        self._power = power

    def time_dependent_names(self) -> list[str]:
        return [NAME] if any(map(depends_on_time, self._coordinates)) else []

    def add_to(self, assembly: Assembly) -> None:
        interval = assembly.interval
        signals = [time_signal(coordinate, interval, NAME) for coordinate in self._coordinates]
        shares, dofs = self._shares(PiecewisePolynomial.stack(interval.T, signals), interval)
        units = np.zeros((len(dofs), self._space.size))
        units[np.arange(len(dofs)), dofs] = 1
        power = SeparableTerm.of(np.ones(1), self._power, interval, "the power of a PointSource")
        for load in power.times(SeparableTerm(units, shares, power.cause)):
            assembly.add_load(load)

    def _located(self, path: PiecewisePolynomial, times: Array) -> tuple[Array, Array]:
        try:
            cells, X, _ = self._space.locate(list(path(times).real.T))
        except InputError as error:
            raise InputError(
                f"The path of a PointSource must stay in the mesh, also while its power is 0. "
                f"{error} Let the path stop at the edge, or shorten T."
            ) from None
        return cells, X

    def _shares(
        self, path: PiecewisePolynomial, interval: Interval
    ) -> tuple[PiecewisePolynomial, Array]:
        """The basis functions along the path, which add up to 1, and their dofs."""
        mesh = self._space.mesh
        crossings, visited = self._crossings(path)
        # The neighbours count too, since the path may clip a corner between two samples.
        near = np.isin(mesh.t, mesh.t[:, visited]).any(axis=0)
        dofs = np.unique(self._space.dofs.element_dofs[:, near])

        def basis(times: Array) -> Array:
            matrix = sampling_matrix(self._space.dofs, *self._located(path, times))
            return matrix[:, dofs].toarray()

        interval.fitted.add(NAME)
        knots = np.union1d(crossings, path.knots).tolist()
        signal, doubt = fit_with_effort(basis, interval, NAME, knots, SamplingBudget(2**9, 2**11))
        if doubt:
            warn(f"The load along {NAME} {doubt}, so the result may miss tol. Smooth the path.")
        used = np.abs(signal.coefficients).max(axis=(0, 1)) > 1e-13
        return PiecewisePolynomial(signal.knots, signal.coefficients[:, :, used]), dofs[used]

    def _crossings(self, path: PiecewisePolynomial) -> tuple[Array, Array]:
        """The times at which the path enters another cell, by bisection, and those cells."""
        inside = path.knots[:-1, None] + path.widths[:, None] * np.linspace(0, 1, 8, endpoint=False)
        times = np.union1d(inside, np.linspace(0, path.T, 257))
        cells, _ = self._located(path, times)
        middles = times[:0]
        # Only the spans whose ends lie in different cells are halved, down to a rounding of T.
        for _ in range(44):
            changes = np.flatnonzero(cells[:-1] != cells[1:])
            if not len(changes) or len(changes) > 20 * self._space.mesh.nelements + len(path.knots):
                break  # So many changes come from rounding, where the path runs along a facet.
            middles = (times[changes] + times[changes + 1]) / 2
            times = np.insert(times, changes + 1, middles)
            cells = np.insert(cells, changes + 1, self._located(path, middles)[0])
        return middles, np.unique(cells)
