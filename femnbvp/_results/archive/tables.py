"""Tables in place of what a file cannot hold: a user's diffusion, and the standard deviation.

Each is a family of vectors, with the parameter t and perhaps u. A few members span the family, and
as many of its entries, followed over the parameters, give the factors. tests/results/test_saving.py
checks the accuracy that the tolerances here give.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._base.batches import batches
from ..._base.checks import EPS, Array
from ..._base.errors import InputError
from ..._coefficients.fields import Field
from ..._mesh.quadrature import Points
from ..._numerics.low_rank import EmpiricalBasis, RankTooHigh, empirical_interpolation
from ..._numerics.sequences import spread_indices
from ..._time.chebyshev.fitting import fit_series
from ..._time.chebyshev.series import NUMBERS_AT_ONCE, ChebyshevSeries
from ..._time.piecewise import PiecewisePolynomial
from ..._time.sampling import weyl_sequence
from ..flux_density import FluxDensity
from ..histories import Histories
from ..separated import SeparatedSolution
from ..temporal import TabulatedCoefficients

# A diffusion is first sampled at so many values of each parameter, and fitted between so many even
# breaks. The table is then checked at some other times.
SAMPLES = 24
EVEN_BREAKS = 17
CHECKS = 8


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
        if series.orders == len(series.widths) == 1:  # The field does not depend on u.
            return np.tensordot(series(np.zeros(1))[0], vectors, 1)
        factors = series(np.clip(u.real.ravel() - self.lowest, 0, series.T))
        return (factors.T.reshape(-1, *u.shape) * vectors).sum(axis=0)


def tabulated_conduction(separated: SeparatedSolution, conduction: FluxDensity) -> FluxDensity:
    """The flux density with tables for its diffusion, or with no diffusion if none will do."""
    conduction.warn_if_changed()
    space = conduction.space
    quadrature = conduction.quadrature
    points = Points(space.mesh, np.arange(space.mesh.nelements), *quadrature)
    # The diffusion may be of no low rank, or be undefined for a u that its place never had.
    with suppress(InputError, RankTooHigh):
        fields = [_field_table(field, points, separated) for field in conduction.diffusion]
        tabulated = FluxDensity(space, fields, quadrature)
        varies = any(f.time_dependent or f.state_dependent for f in conduction.diffusion)
        if not varies or _agree(tabulated, conduction, separated):
            return tabulated
    return FluxDensity(space, [], quadrature)


def _agree(tabulated: FluxDensity, exact: FluxDensity, separated: SeparatedSolution) -> bool:
    """Whether the two give the same flux, to half the digits, at times that were not sampled."""
    for t in (separated.T * weyl_sequence(SAMPLES, SAMPLES + CHECKS)).tolist():
        values = separated.values(np.array([t]))[0]
        expected = exact(t, values)
        if np.abs(tabulated(t, values) - expected).max() > 1e-8 * np.abs(expected).max():
            return False
    return True


@dataclass(frozen=True, eq=False)
class _FieldSampler:
    """A field at the points of a rule. A place is a flat index of those, and a state u − lowest."""

    field: Field
    points: Points
    lowest: float

    def everywhere(self, t: float, state: float) -> Array:
        shape = self.points.shape
        values = self.field.at(self.points, t, np.full(shape, self.lowest + state))
        return np.broadcast_to(values, shape).ravel()

    def at_pairs(self, t: float, places: Array, states: Array) -> Array:
        """The value at each place, for the state with the same index."""
        cells, in_cell = np.divmod(places, self.points.shape[1])
        some = self.points.subset(cells)
        values = self.field.at(some, t, np.broadcast_to(self.lowest + states[:, None], some.shape))
        return np.broadcast_to(values, some.shape)[np.arange(len(cells)), in_cell]

    def on_grid(self, t: float, places: Array, states: Array) -> Array:
        """The values for all states at all places, of shape (states, places)."""
        values = self.at_pairs(t, np.tile(places, len(states)), states.repeat(len(places)))
        return values.reshape(len(states), -1)


def _field_table(field: Field, points: Points, separated: SeparatedSolution) -> FieldTable:
    """Separate x from (t, u), and then t from u, each time by empirical interpolation."""
    if isinstance(field, FieldTable):
        return field
    if field.uniform:
        points = Points.at(points.mesh, points.cells[:1], points.X[:, :1])
    T = separated.T
    breaks, times = _sampled_times(field, T)
    lowest, span, states = _sampled_states(field, separated)
    sampler = _FieldSampler(field, points, lowest)

    in_space, times = _spanning(lambda t: (sampler.everywhere(t, u) for u in states), times, T)
    places = np.array(in_space.places)
    vectors = in_space.vectors.reshape(-1, *points.shape)
    for axis in (1, 2):  # What is equal in all cells, or at all points of each, is stored once.
        first = vectors.take([0], axis)
        vectors = first if (vectors == first).all() else vectors

    # The values at those places are a family of functions of u, with the parameter t.
    in_state, times = _spanning(lambda t: [sampler.on_grid(t, places, states).ravel()], times, T)
    spanning_times = times[in_state.members]
    state_of, place_of = np.divmod(in_state.places, len(places))

    def over_time(some: Array) -> Array:
        rows = [sampler.at_pairs(t, places[place_of], states[state_of]) for t in some.tolist()]
        return np.array(rows)

    def over_states(some: Array) -> Array:
        return np.hstack([sampler.on_grid(t, places, some) for t in spanning_times.tolist()])

    of_time = _fitted(over_time, breaks, field.time_dependent)
    of_state = _fitted(over_states, np.linspace(0, span, EVEN_BREAKS), field.state_dependent)
    return FieldTable(vectors, _divided(of_time, over_time(spanning_times)), of_state, lowest)


def _sampled_times(field: Field, T: float) -> tuple[Array, Array]:
    """The breaks of the fit in time, and the times at which the whole field is sampled."""
    if not field.time_dependent:
        return np.array([0.0, T]), np.zeros(1)
    breaks = np.union1d(np.linspace(0, T, EVEN_BREAKS), np.clip(field.knots(), 0, T))
    # Up to 200 pieces get a sample of their own, each of which costs a whole field.
    pieces = spread_indices(len(breaks) - 1, 200)
    inside = breaks[pieces] + np.diff(breaks)[pieces] * weyl_sequence(0, len(pieces))
    return breaks, np.union1d(T * weyl_sequence(0, SAMPLES), inside)


def _sampled_states(field: Field, separated: SeparatedSolution) -> tuple[float, float, Array]:
    """The lowest u of the solution, the width of its range, and samples of u − lowest."""
    if not field.state_dependent:
        return 0.0, 1.0, np.zeros(1)
    histories = Histories(separated)
    lowest = float(histories.min().min())
    # The extremes of a uniform solution differ by rounding, in either direction.
    span = max(float(histories.max().max()) - lowest, 1e-12 * abs(lowest)) or 1.0
    return lowest, span, np.append(span * weyl_sequence(0, SAMPLES), [0, span])


def _spanning(
    members_at: Callable[[float], Iterable[Array]], times: Array, T: float
) -> tuple[EmpiricalBasis, Array]:
    """The basis of a family, and the times that it took. A single time stands for all.

    The times are doubled until there are three for each vector, so that more would add nothing.
    """
    while True:
        family = (member for t in times.tolist() for member in members_at(t))
        found = empirical_interpolation(family, 1e-13, most=200)
        if len(times) == 1 or len(times) >= 3 * len(found.places):
            return found, times
        times = np.append(times, T * weyl_sequence(len(times) + CHECKS, 2 * len(times) + CHECKS))


def _divided(series: ChebyshevSeries, matrix: Array) -> ChebyshevSeries:
    """The series times the inverse of a matrix that is too near singular to be inverted."""

    def solved(shapes: Array) -> Array:
        rows = shapes.reshape(-1, len(matrix))
        return np.linalg.lstsq(matrix.T, rows.T, rcond=EPS)[0].T.reshape(shapes.shape)

    return replace(series, blocks=tuple(replace(b, shapes=solved(b.shapes)) for b in series.blocks))


def _fitted(evaluate: Callable[[Array], Array], breaks: Array, varies: bool) -> ChebyshevSeries:
    if varies:
        return fit_series(evaluate, breaks, degree=12, tolerance=1e-12)
    return ChebyshevSeries.of(PiecewisePolynomial.constant(breaks[-1], evaluate(breaks[:1])[0]))


@dataclass(frozen=True, eq=False)
class Deviation:
    """The root of a variance in separated form."""

    variance: SeparatedSolution

    def __call__(self, times: Array) -> Array:
        return np.sqrt(np.maximum(self.variance.values(times).real, 0))


def tabulated_deviation(separated: SeparatedSolution, std: Callable[[Array], Array]) -> Deviation:
    """Vectors that span the variance at some times, with factors that are fitted at their places.

    If the fit meets a time at which the vectors fall short, that time joins the others. `std` may
    be any callable. If it has `knots`, they are the times at which it is not smooth.
    """
    if isinstance(std, Deviation):
        return std
    T = separated.T
    breaks = np.union1d(getattr(std, "knots", ()), [0, T])
    # The variance changes fastest just after the start.
    times = np.union1d(breaks, T * np.append(np.geomspace(1e-6, 1, 40), np.linspace(0, 1, 21)))
    tolerance = 1e-11  # It is relative to the largest variance at the same time.
    missed: list[float] = []

    def variances(some: Array) -> Iterator[Array]:
        for batch in batches(len(some), NUMBERS_AT_ONCE // separated.vectors.shape[1]):
            yield from std(some[batch]) ** 2

    def factors(some: Array) -> Array:
        rows = []
        for t, variance in zip(some.tolist(), variances(some), strict=True):
            at_places = variance[basis.places]
            rows.append(at_places)
            if (
                np.abs(at_places @ basis.vectors - variance).max()
                > 100 * tolerance * variance.max()
            ):
                missed.append(t)
        return np.array(rows)

    def largest(magnitudes: Array) -> Array:
        return np.broadcast_to(magnitudes.max(axis=1, keepdims=True), magnitudes.shape)

    while True:
        basis = empirical_interpolation(variances(times), tolerance)
        series = fit_series(factors, breaks, largest, degree=20, tolerance=tolerance)
        new_times = np.setdiff1d(missed, times)
        if not len(new_times):
            break
        times = np.append(times, new_times)
    coefficients = TabulatedCoefficients(series, series.count)
    return Deviation(SeparatedSolution(None, T, separated.periodic, basis.vectors, coefficients))
