"""A long vector that depends on time, as a few fixed vectors times functions of time.

The functions of time are fitted to a short view of the vector, and one full sample for each of
them then gives the fixed vectors. The view is a cheap proxy if there is one and further full
samples bear it out. Otherwise it is a random sketch of the vector itself.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .._base.batches import batches
from .._base.checks import EPS, Array
from .._base.errors import warn
from .._numerics.low_rank import pivoted_qr
from .adaptive import SamplingBudget, fit_with_effort
from .pieces import NODES
from .piecewise import Interval, PiecewisePolynomial
from .sampling import GOLDEN, checked_sample, weyl_sequence

Sketch = Callable[[Array], Array]  # from times to values, of shape (len(times), width)

# A narrow sketch holds few shapes, but can be followed through a year of days. A wide one holds
# the most vectors that are allowed twice over.
NARROW = 64
WIDE = 1024
MOST_VECTORS = 400
# A fit may take this many values, which is 256 MB of samples.
FITTED_VALUES = 2**25
# A Fibonacci number of times is spread most evenly. These leave no gap of T/2000, and of T/1300.
FULL_SCAN = 2584
COSTLY_SCAN = 1597
# These parts of T leave no gap of T/64, and neither do the times of the full samples.
SURVEY = np.sort(weyl_sequence(0, 128))
# Samples differ by rounding up to this part of their size, so no smaller direction is a true one.
ROUNDING = 64 * EPS


class _Separation(NamedTuple):
    vectors: Array
    signal: PiecewisePolynomial
    doubt: str | None  # completes the sentence "The function ..."
    times: Array  # of the full samples that gave the vectors


def separate(
    sample: Callable[[float], Array],
    interval: Interval,
    name: str,
    breakpoints: Iterable[float] = (),
    subsample: Sketch | None = None,
) -> tuple[Array, PiecewisePolynomial]:
    """Vectors of shape (rank, n) and a signal, with sample(t) ≈ signal(t) @ vectors.

    The error is `interval.accuracy` of the largest sample, in the Euclidean norm. `subsample` gives
    some of the values that the samples are linear in. A lone pulse can go unseen if it is shorter
    than T/1300, or than T/64 if the subsample does not show it.
    """
    time = GOLDEN * interval.T
    size = len(checked_sample(sample(time), time, name, None))
    if size == 0:
        return np.zeros((0, 0)), PiecewisePolynomial.constant(interval.T, [])
    interval.fitted.add(name)
    vector = _Vector(sample, size, interval, name, list(breakpoints))
    found = _by_subsample(vector, subsample) if subsample else _by_sketch(vector)
    if found.doubt:
        warn(
            f"As a function of x and t, {name} {found.doubt}, so the result may miss the "
            "tolerance. Smooth the edge of a moving spot or widen it, and give measured data as a "
            "TimeSeries."
        )
    return found.vectors, found.signal


@dataclass(frozen=True)
class _Vector:
    """The long vector that is to be separated."""

    sample: Callable[[float], Array]
    size: int
    interval: Interval
    name: str
    breakpoints: list[float]

    def at(self, t: float) -> Array:
        return checked_sample(self.sample(t), t, self.name, self.size)

    def through(self, sketch: Callable[[Array], Array]) -> Sketch:
        return lambda times: np.array([sketch(self.at(t)) for t in times.tolist()])


def _by_subsample(vector: _Vector, subsample: Sketch) -> _Separation:
    """Fit the cheap subsample, and fall back on the vector itself if full samples disagree."""
    interval = vector.interval
    # Errors grow on the way from a few values to all.
    finer = replace(vector, interval=replace(interval, accuracy=interval.accuracy / 4))
    survey = subsample(SURVEY * interval.T)
    size = survey.shape[1]
    rank = len(_spanning_rows(survey, max(interval.accuracy, ROUNDING), len(survey))[0])
    # A rank near the number of times in the survey may be any rank.
    first_width = max(4 * rank, NARROW) if rank < 0.8 * len(survey) else WIDE
    for width in sorted({first_width, WIDE}):
        calls = FITTED_VALUES // min(width, max(size, NARROW))
        found = _by_view(finer, _sketched(subsample, size, width), FULL_SCAN, calls // 4, calls)
        # A sketch is faithful only to far fewer shapes than it is wide.
        if found.signal.count <= width / 2:
            break
    if found.doubt or _agrees_with_samples(vector, found):
        return found
    return _by_sketch(replace(vector, breakpoints=found.signal.knots.tolist()))


def _sketched(subsample: Sketch, size: int, width: int) -> Sketch:
    sketch = _sketcher(size, width)

    def view(times: Array) -> Array:
        return np.concatenate([sketch(subsample(times[some])) for some in batches(len(times), 64)])

    return view


def _agrees_with_samples(vector: _Vector, found: _Separation) -> bool:
    """Whether full samples agree, all over the interval and inside pieces however short."""
    signal = found.signal
    sketch = _sketcher(vector.size, WIDE)
    pieces = np.unique((weyl_sequence(0, 32) * len(signal.widths)).astype(int))
    times = signal.knots[pieces] + GOLDEN * signal.widths[pieces]
    # What the subsample missed in a sample that gave the vectors spoils them at other times too.
    # So those samples count as checks, and the survey has only to fill the gaps between them.
    seen = np.sort(np.concatenate([[0, 1], times / signal.T, found.times / signal.T]))
    in_gap = np.diff(seen)[np.searchsorted(seen[1:-1], SURVEY)] > 1 / 64
    times = np.append(times, SURVEY[in_gap] * signal.T)
    exact = vector.through(sketch)(times)
    errors = signal(times) @ sketch(found.vectors) - exact
    unit = np.abs(exact).max() or 1.0  # Without it, the squares in the norms could overflow.
    error = np.linalg.norm(errors / unit, axis=1).max()
    size = np.linalg.norm(exact / unit, axis=1).max()
    return bool(error <= max(vector.interval.accuracy, 1e3 * EPS) * size)


def _by_sketch(vector: _Vector) -> _Separation:
    """Fit a random sketch, for which each sample costs the whole vector."""
    scan = FULL_SCAN if vector.size <= WIDE else COSTLY_SCAN
    calls = FITTED_VALUES // int(np.clip(vector.size, NARROW, 2 * WIDE))
    view = vector.through(_sketcher(vector.size, WIDE))
    return _by_view(vector, view, scan, 4 * scan, calls)


def _by_view(
    vector: _Vector, view: Sketch, scan: int, densest_scan: int, calls: int
) -> _Separation:
    """Take the functions of time from a fit to the view, and the vectors from a few samples."""
    interval = vector.interval
    budget = SamplingBudget(scan, densest_scan, calls, rough_pieces=128)
    fitted, doubt = fit_with_effort(view, interval, vector.name, vector.breakpoints, budget)
    # The times lie inside the pieces, so that no sample falls on the wrong side of a jump.
    inside = (0.01 + 0.98 * NODES) if fitted.degree > 1 else np.array([0.25, 0.75])
    times = (fitted.knots[:-1, None] + fitted.widths[:, None] * inside).ravel()
    if doubt:
        # Such a fit may differ from the samples that follow, and is not worth many vectors.
        values = view(times)
        accuracy = 1e-3
        most = 48
    else:
        values = fitted(times)
        accuracy = max(interval.accuracy / 8, ROUNDING)
        most = MOST_VECTORS
    most = min(most, max(2**28 // vector.size, 16))  # The vectors may take 2 GB.
    directions, error = _spanning_rows(values, accuracy, most)
    if not len(directions):
        nothing = PiecewisePolynomial.constant(interval.T, [])
        return _Separation(np.zeros((0, vector.size)), nothing, doubt, times[:0])
    if error > max(accuracy, interval.accuracy) and not doubt:
        doubt = f"needs more than {most} fixed shapes, which leave an error of {error:.0e}"
    projection = directions.conj().T
    times = times[_most_telling_rows(values @ projection)]
    samples = np.empty((len(times), vector.size), values.dtype)
    for row, t in enumerate(times.tolist()):
        sample = vector.at(t)
        samples = samples.astype(np.result_type(samples, sample), copy=False)
        samples[row] = sample
    vectors = _solved_in_place(view(times) @ projection, samples)
    return _Separation(vectors, fitted.combined(projection), doubt, times)


def _sketcher(size: int, width: int) -> Callable[[Array], Array]:
    """A map from rows of `size` values to at most `width`, which about keeps lengths and angles.

    It is the sparse embedding of Kane and Nelson, J. ACM 61 (2014), article 4. Each value is added
    to one random place in each quarter of the sketch.
    """
    if size <= width:
        return lambda rows: rows
    random = np.random.default_rng(0)
    quarter = width // 4
    places = random.integers(quarter, size=(size, 4)) + quarter * np.arange(4)
    # The entries are of unequal size, so that two equal values cannot cancel.
    entries = random.choice([-0.5, 0.5], places.size) * random.uniform(0.7, 1.3, places.size)
    column_starts = 4 * np.arange(size + 1)
    matrix = scipy.sparse.csc_matrix((entries, places.ravel(), column_starts), (width, size))

    def sketch(rows: Array) -> Array:
        # Real and imaginary parts go apart, or SciPy would copy the matrix for every product.
        columns = matrix @ rows.real.T
        if np.iscomplexobj(rows):
            columns = columns + 1j * (matrix @ rows.imag.T)
        return columns.T

    return sketch


def _spanning_rows(values: Array, accuracy: float, most: int) -> tuple[Array, float]:
    """Few orthonormal rows that span each row of `values`, and the error if `most` are too few."""
    if not values.any():
        return values[:0], 0.0
    factors = pivoted_qr(values.T)
    rank = factors.rank(accuracy)
    error = float(factors.errors[most]) if rank > most else 0.0
    return factors.q.T[: min(rank, most)], error


def _most_telling_rows(weights: Array) -> Array:
    """One row for each column, from which all others follow with the least amplification.

    This is Q-DEIM (Drmač and Gugercin, SIAM J. Sci. Comput. 38 (2016) A631–A648).
    """
    basis = np.linalg.qr(weights)[0]
    return pivoted_qr(basis.T).order[: weights.shape[1]]


def _solved_in_place(weights: Array, samples: Array) -> Array:
    """The vectors with weights @ vectors = samples, computed in the samples' own memory."""
    factors = scipy.linalg.lu_factor(weights)
    for some in batches(samples.shape[1], 2**14):
        samples[:, some] = scipy.linalg.lu_solve(factors, samples[:, some])
    return samples
