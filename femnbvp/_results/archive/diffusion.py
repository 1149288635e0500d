"""A table that stands in for the diffusion, which may be a user's code.

The diffusion is a family of vectors with the parameters t and u. A few members span the family, and
as many of its entries, followed over the parameters, give the factors.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._base.checks import EPS, Array
from ..._base.errors import InputError
from ..._coefficients.fields import Field
from ..._mesh.quadrature import Points
from ..._numerics.low_rank import EmpiricalBasis, RankTooHigh, empirical_interpolation
from ..._time.chebyshev.fitting import fit_series
from ..._time.chebyshev.series import ChebyshevSeries
from ..._time.piecewise import PiecewisePolynomial
from ..._time.sampling import weyl_sequence
from ..flux_density import FluxDensity
from ..histories import Histories
from ..separated import SeparatedSolution

# Tuned, held by tests/results/test_saving.py.
RANK_TOLERANCE, FIT_TOLERANCE, CHECK_TOLERANCE = 1e-13, 1e-12, 1e-8  # relative
MOST_VECTORS, OVERSAMPLING, CHECKS = 200, 3, 8
SAMPLES, EVEN_BREAKS, DEGREE = 24, 17, 12  # of each parameter
MOST_PIECES = 200  # that get a sample of their own, which costs a whole field


@dataclass(frozen=True, eq=False)
class FieldTable(Field):
    """Σ vectors[m] · of_time[r](t) · of_state[r, m](u − lowest), at the points of one rule."""

    vectors: Array  # (m, cells or 1, points or 1)
    of_time: ChebyshevSeries
    of_state: ChebyshevSeries
    lowest: float

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        vectors = self.vectors[:, points.cells] if self.vectors.shape[1] > 1 else self.vectors
        weights = np.kron(self.of_time(np.array([t])).T, np.eye(len(vectors)))
        series = self.of_state.combined(weights)
        assert u is not None
        if series.orders == len(series.widths) == 1:
            return np.tensordot(series(np.zeros(1))[0], vectors, 1)
        factors = series(np.clip(u.real.ravel() - self.lowest, 0, series.T))
        return np.asarray((factors.T.reshape(-1, *u.shape) * vectors).sum(axis=0))


def tabulated_conduction(separated: SeparatedSolution, conduction: FluxDensity) -> FluxDensity:
    """One without any field, if the diffusion is of no low rank."""
    mesh, quadrature = conduction.space.mesh, conduction.quadrature
    points = Points(mesh, np.arange(mesh.nelements), *quadrature)
    with suppress(InputError, RankTooHigh):  # it may be undefined where u never came
        fields = [_field_table(field, points, separated) for field in conduction.diffusion]
        tabulated = FluxDensity(conduction.space, fields, quadrature)
        if any(f.time_dependent or f.state_dependent for f in conduction.diffusion):
            for t in (separated.T * weyl_sequence(SAMPLES, SAMPLES + CHECKS)).tolist():
                values = separated.values(np.array([t]))[0]
                right = conduction(t, values)
                misfit = np.abs(tabulated(t, values) - right).max()
                if misfit > CHECK_TOLERANCE * np.abs(right).max():
                    raise RankTooHigh
        return tabulated
    return FluxDensity(conduction.space, [], quadrature)


def _field_table(field: Field, points: Points, separated: SeparatedSolution) -> FieldTable:
    if isinstance(field, FieldTable):
        return field
    if field.uniform:
        points = Points.at(points.mesh, points.cells[:1], points.X[:, :1])
    T, lowest, span = separated.T, 0.0, 1.0
    breaks, times, states = np.array([0.0, T]), np.zeros(1), np.zeros(1)
    if field.time_dependent:
        known = np.clip(field.breakpoints, 0, T)
        breaks = np.union1d(np.linspace(0, T, EVEN_BREAKS), known)
        times = _spread(breaks, SAMPLES)
    if field.state_dependent:
        histories = Histories(separated)
        lowest = float(histories.min().min())
        span = float(histories.max().max()) - lowest or 1.0
        states = np.append(span * weyl_sequence(0, SAMPLES), [0, span])

    def everywhere(t: float, state: float) -> Array:
        values = field.at(points, t, np.full(points.shape, lowest + state))
        return np.broadcast_to(values, points.shape).ravel()

    def at(places: Array, t: float, state: Array) -> Array:
        """The values at pairs of a place and a state."""
        cells, point = np.divmod(places, points.shape[1])
        some = points.subset(cells)
        values = field.at(some, t, np.broadcast_to(lowest + state[:, None], some.shape))
        return np.asarray(np.broadcast_to(values, some.shape)[np.arange(len(cells)), point])

    (vectors, found, _), times = _spanning(lambda t: (everywhere(t, u) for u in states), times, T)
    vectors, places = vectors.reshape(-1, *points.shape), np.array(found)
    for axis in (1, 2):
        first = vectors.take([0], axis)
        vectors = first if (vectors == first).all() else vectors

    def at_places(t: float, state: Array) -> Array:
        return at(np.tile(places, len(state)), t, state.repeat(len(places))).reshape(len(state), -1)

    # What is left is a family of functions of u with the parameter t, and is separated in turn.
    (_, entries, members), times = _spanning(lambda t: [at_places(t, states).ravel()], times, T)
    chosen, (state_of, place_of) = times[members], np.divmod(entries, len(places))

    def at_sites(some: Array) -> Array:
        return np.array([at(places[place_of], t, states[state_of]) for t in some.tolist()])

    of_time = _fitted(at_sites, breaks, field.time_dependent)
    of_state = _fitted(
        lambda state: np.hstack([at_places(t, state) for t in chosen.tolist()]),
        np.linspace(0, span, EVEN_BREAKS),
        field.state_dependent,
    )
    return FieldTable(vectors, _divided(of_time, at_sites(chosen)), of_state, lowest)


def _spanning(
    members_at: Callable[[float], Iterable[Array]], times: Array, T: float
) -> tuple[EmpiricalBasis, Array]:
    """The skeleton of a family, and the times that it took. A single time stands for all.

    The times are doubled until they far outnumber the vectors, so that more would add nothing.
    """
    while True:
        family = (member for t in times.tolist() for member in members_at(t))
        found = empirical_interpolation(family, RANK_TOLERANCE, most=MOST_VECTORS)
        if len(times) == 1 or len(times) >= OVERSAMPLING * len(found.places):
            return found, times
        times = np.append(times, T * weyl_sequence(len(times) + CHECKS, 2 * len(times) + CHECKS))


def _divided(series: ChebyshevSeries, matrix: Array) -> ChebyshevSeries:
    """The series times the inverse of a matrix that is too near singular to be inverted."""

    def solved(shapes: Array) -> Array:
        rows = shapes.reshape(-1, len(matrix))
        return np.linalg.lstsq(matrix.T, rows.T, rcond=EPS)[0].T.reshape(shapes.shape)

    return replace(series, blocks=tuple(replace(b, shapes=solved(b.shapes)) for b in series.blocks))


def _spread(breaks: Array, count: int) -> Array:
    """Times that are spread over the interval, and one in each piece unless those are too many."""
    pieces = np.unique(np.linspace(0, len(breaks) - 2, MOST_PIECES).astype(int))
    inside = breaks[pieces] + np.diff(breaks)[pieces] * weyl_sequence(0, len(pieces))
    return np.union1d(weyl_sequence(0, count) * breaks[-1], inside)


def _fitted(evaluate: Callable[[Array], Array], breaks: Array, varies: bool) -> ChebyshevSeries:
    if varies:
        return fit_series(evaluate, breaks, degree=DEGREE, tolerance=FIT_TOLERANCE)
    return ChebyshevSeries.of(PiecewisePolynomial.constant(breaks[-1], evaluate(breaks[:1])[0]))
