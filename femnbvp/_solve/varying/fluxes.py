"""The inflow through each facet, where it is not linear in the coefficients of the solution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._base.checks import Array
from ..._methods.nonlinear.radau import tableau
from ..._methods.nonlinear.record import Path, Record
from ..._methods.nonlinear.system import EDGE, Nodes, Operator
from ..._methods.system import TemporalCoefficients
from ..._results.separated import FluxTable
from ..._results.series.fitting import fit_series
from ..._results.temporal import Stacked
from ..._time.piecewise import PiecewisePolynomial
from .problem import VaryingProblem

ENTRIES_AT_ONCE = 1 << 17  # tuned: states times their dofs, which keeps temporary arrays small
COMPRESSION = 1e-12  # a choice: of the largest inflow, so that balances hold to near rounding


def flux_table(
    problem: VaryingProblem, vectors: Array, coefficients: TemporalCoefficients
) -> FluxTable:
    """`vectors` are those of the `coefficients`, and then those of the Dirichlet values."""
    assert problem.parts.inflows is not None
    facets = problem.parts.inflows.facets
    inflow = problem.inflow().between(None, vectors.T)
    if not isinstance(coefficients, Path):
        return _by_products(facets, inflow, problem.lifted, coefficients)
    path = _by_steps(inflow, problem.lifted, coefficients)
    shapes = np.eye(len(facets)) if path.vectors is None else path.vectors.T
    return FluxTable(facets, shapes, 0 * shapes, path)


def _by_steps(inflow: Operator, lifted: Array, path: Path) -> Path:
    """The polynomial through the inflows at the nodes of each step.

    Its integral is the method's own quadrature, so it accounts exactly for the heat that is stored.
    """
    method, edges, facets = tableau(path.degree), path.knots, inflow.loads.shape[1]
    signal, count = inflow.signal.refined(edges), path.degree + 1
    record, largest = Record(method, facets, True), 0.0
    dofs = facets + sum(len(placed.term.dofs) for placed in inflow.terms)
    batch = max(ENTRIES_AT_ONCE // (count * dofs), 1)
    for first in range(0, len(edges) - 1, batch):
        steps = slice(first, first + batch)
        starts, widths = edges[:-1][steps, None], np.diff(edges)[steps, None]
        own, data = (_at_nodes(p, steps, method.nodes) for p in (path.polynomial, signal))

        def differentiate(values: Array, widths: Array = widths) -> Array:
            blocks = values.reshape(len(values), -1, count)
            slopes = (blocks - blocks[..., :1]) @ method.derivative.T / widths
            return np.asarray(slopes.reshape(values.shape))

        margins = np.minimum(EDGE * signal.T, widths / 2)
        times = starts + np.clip(widths * method.nodes, margins, widths - margins)
        states = np.vstack([own, data[lifted]])
        nodes = Nodes(times.ravel(), data, differentiate)
        values = inflow.residual(nodes, states, differentiate(states)).reshape(facets, -1, count)
        # Just after a jump they are huge but brief, and so no measure of the others.
        largest = max(largest, float((np.abs(values).max(axis=0) * widths).max()) / signal.T)
        for step in values.swapaxes(0, 1):
            record.add(step, COMPRESSION * largest)
    return record.path(edges)


def _at_nodes(polynomial: PiecewisePolynomial, steps: slice, theta: Array) -> Array:
    values = np.vander(theta, polynomial.degree + 1, True) @ polynomial.coefficients[steps]
    return np.asarray(values.reshape(len(values) * len(theta), -1).T)


@dataclass(frozen=True, eq=False)
class Products:
    """Each function of `states` times each of the `levels`, which only jump; then the `signal`."""

    states: Stacked
    levels: PiecewisePolynomial
    signal: PiecewisePolynomial

    def values(self, times: Array) -> Array:
        return self._joined(times, self.states.values(times), self.signal)

    def derivatives(self, times: Array) -> Array:
        return self._joined(times, self.states.derivatives(times), self.signal.derivative())

    def _joined(self, times: Array, states: Array, signal: PiecewisePolynomial) -> Array:
        products = self.levels(times)[:, :, None] * states[:, None]
        return np.hstack([products.reshape(len(times), -1), signal(times)])

    def mean(self) -> Array:
        return fit_series(self.values, self.knots).integral(0.0, self.signal.T) / self.signal.T

    @property
    def knots(self) -> Array:
        return self.signal.knots


def _by_products(
    facets: Array, inflow: Operator, lifted: Array, coefficients: TemporalCoefficients
) -> FluxTable:
    """For a linear equation whose matrices are constant between jumps."""
    signal = inflow.signal
    columns = np.union1d(inflow.masses.columns, inflow.stiffnesses.columns)
    lifts, levels = (signal.combined(np.eye(signal.count)[:, c]) for c in (lifted, columns))
    of_values, of_rates = (
        np.hstack([*map(affine.factor_of, columns), last])
        for affine, last in [
            (inflow.stiffnesses, -inflow.loads.T),
            (inflow.masses, 0 * inflow.loads.T),
        ]
    )
    return FluxTable(
        facets, of_values, of_rates, Products(Stacked(coefficients, lifts), levels, signal)
    )
