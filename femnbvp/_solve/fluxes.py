"""The inflow through each facet, where it is not linear in the coefficients of the solution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._base.batches import batches
from .._base.checks import Array
from .._methods.shooting.steps.radau import tableau
from .._methods.shooting.steps.record import SteppedCoefficients, StepRecorder
from .._methods.shooting.surrogate import piece_means
from .._methods.shooting.switched import SwitchedCoefficients
from .._methods.system import Stacked, TemporalCoefficients
from .._results.separated import FluxTable
from .._semidiscrete import EDGE, INSTANT, SemiDiscrete, StageTimes
from .._time.piecewise import PiecewisePolynomial
from .problem import Problem
from .shooting import varying_system

# So many states times their dofs are taken at once, which keeps temporary arrays small.
ENTRIES_AT_ONCE = 1 << 17
# Inflows are compressed to this part of the largest, so that balances hold to near rounding.
COMPRESSION = 1e-12


def varying_flux_table(
    problem: Problem, facets: Array, inflow: SemiDiscrete, coefficients: TemporalCoefficients
) -> FluxTable:
    """The state of `inflow` is the `coefficients`, followed by the Dirichlet values' components."""
    flow: TemporalCoefficients
    if isinstance(coefficients, SwitchedCoefficients):
        shapes = _range(inflow)
        flow = SwitchedInflow(inflow.between(shapes.T, None), problem.lifted, coefficients)
    else:
        assert isinstance(coefficients, SteppedCoefficients)
        flow = path = _by_steps(inflow, problem.lifted, coefficients)
        shapes = np.eye(inflow.loads.shape[1]) if path.vectors is None else path.vectors.T
    sudden = _sudden(problem, inflow, coefficients)
    if not sudden:
        return FluxTable(facets, shapes, 0 * shapes, flow)
    signal, of_values, of_rates = sudden
    tables = np.hstack([shapes, of_values]), np.hstack([0 * shapes, of_rates])
    return FluxTable(facets, *tables, Stacked(flow, signal))


def _sudden(
    problem: Problem, inflow: SemiDiscrete, coefficients: TemporalCoefficients
) -> tuple[PiecewisePolynomial, Array, Array] | None:
    """Functions that jump by the heat that enters at once when a Dirichlet value does.

    Returns them with the factors of their values and of their rates. In a periodic state they
    fall back at a steady rate, which the last of them, a constant, makes up for.
    """
    signal = inflow.signal
    T = signal.T
    lifted = problem.lifted
    periodic = problem.functional.periodic
    jumps = signal.jumps()
    system = varying_system(problem)
    pieces = np.flatnonzero(system.lifts_jump)
    if not periodic:
        pieces = pieces[pieces > 0]
    if not len(pieces):
        return None
    amounts = np.zeros((len(jumps), inflow.loads.shape[1]), system.dtype)
    for piece, time in zip(pieces, signal.knots[pieces], strict=True):
        data = np.stack([signal.coefficients[piece, 0]] * 2, axis=1)
        data[lifted, 0] -= jumps[piece, lifted]
        own = coefficients.values(np.array([np.nextafter(time or T, 0), time])).T
        states = np.vstack([own, data[lifted]])
        nodes = StageTimes.instant(time, data, T)
        rates = (states - states[:, :1]) / (INSTANT * T)
        amounts[piece] = INSTANT * T * inflow.residual(nodes, states, rates)[:, 1]
    shapes = linalg.orth(amounts[pieces].T)
    levels = np.cumsum(amounts @ shapes.conj(), axis=0)
    drift = periodic * levels[-1] / T
    lines = np.stack([levels - signal.knots[:-1, None] * drift, -signal.widths[:, None] * drift], 1)
    stored = [PiecewisePolynomial(signal.knots, lines), PiecewisePolynomial.constant(T)]
    steady = (shapes @ drift)[:, None]
    factors = np.hstack([0 * shapes, steady]), np.hstack([shapes, 0 * steady])
    return PiecewisePolynomial.stack(T, stored), *factors


def _by_steps(
    inflow: SemiDiscrete, lifted: Array, path: SteppedCoefficients
) -> SteppedCoefficients:
    """The polynomial through the inflows at the nodes of each step.

    Its integral is the method's own quadrature, so it accounts exactly for the heat that is stored.
    """
    method = tableau(path.degree)
    edges = path.knots
    facets = inflow.loads.shape[1]
    signal = inflow.signal.refined(edges)
    count = path.degree + 1
    record = StepRecorder(method, facets, True)
    largest = 0.0
    dofs = facets + sum(len(placed.term.dofs) for placed in inflow.terms)
    for steps in batches(len(edges) - 1, ENTRIES_AT_ONCE // (count * dofs)):
        starts = edges[:-1][steps, None]
        widths = np.diff(edges)[steps, None]
        own, data = (_at_nodes(p, steps, method.nodes) for p in (path.polynomial, signal))

        def differentiate(values: Array, widths: Array = widths) -> Array:
            blocks = values.reshape(len(values), -1, count)
            slopes = (blocks - blocks[..., :1]) @ method.derivative.T / widths
            return np.asarray(slopes.reshape(values.shape))

        margins = np.minimum(EDGE * signal.T, widths / 2)
        times = starts + np.clip(widths * method.nodes, margins, widths - margins)
        states = np.vstack([own, data[lifted]])
        nodes = StageTimes(times.ravel(), data, differentiate)
        values = inflow.residual(nodes, states, differentiate(states)).reshape(facets, -1, count)
        # Just after a jump the inflows are huge but brief, and so no measure of the others.
        largest = max(largest, float((np.abs(values).max(axis=0) * widths).max()) / signal.T)
        for step in values.swapaxes(0, 1):
            record.add(step, COMPRESSION * largest)
    return record.path(edges)


def _at_nodes(polynomial: PiecewisePolynomial, steps: slice, theta: Array) -> Array:
    values = np.vander(theta, polynomial.degree + 1, True) @ polynomial.coefficients[steps]
    return np.asarray(values.reshape(len(values) * len(theta), -1).T)


@dataclass(frozen=True, eq=False)
class SwitchedInflow:
    """The residual of an `inflow` whose matrices are constant between jumps."""

    inflow: SemiDiscrete
    lifted: Array
    solution: SwitchedCoefficients

    @property
    def knots(self) -> Array:
        return self.inflow.signal.knots

    @property
    def degree(self) -> None:
        return None

    def values(self, times: Array) -> Array:
        signal = self.inflow.signal
        solution = self.solution
        states = solution.values(times), signal(times)
        return self._of(
            signal(times), states, (solution.derivatives(times), signal.derivatives(times))
        )

    def derivatives(self, times: Array) -> Array:
        signal = self.inflow.signal
        solution = self.solution
        rates = solution.derivatives(times), signal.derivatives(times)
        bends = solution.derivatives(times, 2), signal.derivative().derivatives(times)
        return self._of(signal(times), rates, bends)

    def mean(self) -> Array:
        signal = self.inflow.signal
        means, slopes = self.solution.piece_means
        data, rates = (piece_means(s) for s in (signal, signal.derivative()))
        return np.asarray(signal.widths @ self._of(data, (means, data), (slopes, rates)) / signal.T)

    def _of(self, levels: Array, *motion: tuple[Array, Array]) -> Array:
        """With the matrices of those `levels`, for (y, signal) and for their rates, in rows."""
        states, rates = (np.hstack([own, data[:, self.lifted]]).T for own, data in motion)
        total = self.inflow.residual(StageTimes(levels[:, 0], levels.T), states, rates).T
        return np.asarray(total + (levels - motion[0][1]) @ self.inflow.loads)


def _range(inflow: SemiDiscrete) -> Array:
    """Orthonormal columns that span every residual of a linear operator."""
    matrices = [*inflow.masses.matrices, *inflow.stiffnesses.matrices, inflow.loads.T]
    columns = np.hstack(matrices)
    columns = np.hstack([columns[:, columns.any(axis=0)], np.ones((len(columns), 1))])
    return np.asarray(linalg.orth(columns / np.abs(columns).max(axis=0)))
