"""A long vector that depends on time, as a few fixed vectors times functions of time.

The functions of time are fitted to a short view of the vector, and one full sample for each of
them then gives the fixed vectors. The view is a cheap proxy if there is one and further full
samples bear it out. Otherwise it is a random sketch of the vector itself.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.checks import EPS, Array
from .._base.errors import warn
from .adaptive import Effort, fit_with_effort
from .chebyshev.basis import NODES
from .compression import qdeim_indices, rank_revealing_qr, sketcher, unmixed
from .piecewise import Interval, PiecewisePolynomial
from .sampling import GOLDEN, checked_sample, weyl_sequence

Sketch = Callable[[Array], Array]  # from times to values, of shape (len(times), width)

# All tuned; tests/time/test_separation.py holds them.
MOST_VECTORS = 400
# Widths of sketches. A narrow one holds few shapes, but can be followed through a year of days.
NARROW, WIDE = 64, 1024
# Limits on the number of values that are fitted, and held as samples.
FITTED_VALUES = 2**25
HELD_VALUES = 2**28
# A Fibonacci number of times is spread most evenly. These leave no gap of T/2000, and of T/1300.
FULL_SCAN, COSTLY_SCAN = 2584, 1597
# Parts of T at which the whole vector is always looked at. They leave no gap of T/64.
SURVEY = np.sort(weyl_sequence(0, 128))
CHECKED_PIECES = 32
# What is not resolved in time is not worth many vectors.
ROUGH_ACCURACY = 1e-3
ROUGH_VECTORS = 48
ROUGH_PIECES = 128
TIMES_PER_BATCH = 64


class _Separation(NamedTuple):
    vectors: Array
    signal: PiecewisePolynomial
    warning: str | None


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
    if found.warning:
        warn(
            f"As a function of x and t, {name} {found.warning}, so the result may miss the "
            "tolerance. Smooth the edge of a moving spot or widen it, and give measured data as a "
            "TimeSeries."
        )
    return found.vectors, found.signal


@dataclass(frozen=True)
class _Vector:
    """What is to be separated."""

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
    interval = vector.interval
    # Errors grow on the way from a few values to all.
    finer = replace(vector, interval=replace(interval, accuracy=interval.accuracy / 4))
    survey = subsample(SURVEY * interval.T)
    rank = len(rank_revealing_qr(survey, max(interval.accuracy, 64 * EPS), NARROW)[0])
    for width in (NARROW, WIDE) if rank <= NARROW / 4 else (WIDE,):
        calls = FITTED_VALUES // min(width, max(survey.shape[1], NARROW))
        effort = Effort(FULL_SCAN, calls // 4, calls, ROUGH_PIECES)
        found = _by_view(finer, _sketched(subsample, survey.shape[1], width), effort)
        if found.signal.count <= width / 2:
            break
    if found.warning or _holds(vector, found):
        return found
    return _by_sketch(replace(vector, breakpoints=found.signal.knots.tolist()))


def _sketched(subsample: Sketch, size: int, width: int) -> Sketch:
    sketch = sketcher(size, width)

    def view(times: Array) -> Array:
        starts = range(0, len(times), TIMES_PER_BATCH)
        return np.concatenate([sketch(subsample(times[i : i + TIMES_PER_BATCH])) for i in starts])

    return view


def _holds(vector: _Vector, found: _Separation) -> bool:
    """Whether full samples agree, all over the interval and inside pieces however short."""
    signal, sketch = found.signal, sketcher(vector.size, WIDE)
    pieces = np.unique((weyl_sequence(0, CHECKED_PIECES) * len(signal.widths)).astype(int))
    times = np.append(SURVEY * signal.T, signal.knots[pieces] + GOLDEN * signal.widths[pieces])
    exact = vector.through(sketch)(times)
    unit = np.abs(exact).max() or 1.0
    errors = signal(times) @ sketch(found.vectors) - exact
    error, size = (np.linalg.norm(rows / unit, axis=1).max() for rows in (errors, exact))
    return bool(error <= max(vector.interval.accuracy, 1e3 * EPS) * size)


def _by_sketch(vector: _Vector) -> _Separation:
    scan = FULL_SCAN if vector.size <= WIDE else COSTLY_SCAN
    calls = FITTED_VALUES // int(np.clip(vector.size, NARROW, 2 * WIDE))
    effort = Effort(scan, 4 * scan, calls, ROUGH_PIECES)
    return _by_view(vector, vector.through(sketcher(vector.size, WIDE)), effort)


def _by_view(vector: _Vector, view: Sketch, effort: Effort) -> _Separation:
    interval = vector.interval
    fitted, warning = fit_with_effort(view, interval, vector.name, vector.breakpoints, effort)
    # Inside the pieces, so that no sample falls on the wrong side of a jump.
    inside = (0.01 + 0.98 * NODES) if fitted.degree > 1 else np.array([0.25, 0.75])
    times = (fitted.knots[:-1, None] + fitted.widths[:, None] * inside).ravel()
    # A fit that is in doubt may differ from the samples that are about to be taken.
    values = view(times) if warning else fitted(times)
    accuracy = ROUGH_ACCURACY if warning else max(interval.accuracy / 8, 64 * EPS)
    most = min(ROUGH_VECTORS if warning else MOST_VECTORS, max(HELD_VALUES // vector.size, 16))
    directions, error = rank_revealing_qr(values, accuracy, most)
    if not len(directions):
        return _Separation(
            np.zeros((0, vector.size)), PiecewisePolynomial.constant(interval.T, []), warning
        )
    if error > max(accuracy, interval.accuracy) and not warning:
        warning = f"needs more than {most} fixed shapes, which leave an error of {error:.0e}"
    projection = directions.conj().T
    times = times[qdeim_indices(values @ projection)]
    samples = np.empty((len(times), vector.size), values.dtype)
    for row, t in enumerate(times.tolist()):
        sample = vector.at(t)
        samples = samples.astype(np.result_type(samples, sample), copy=False)
        samples[row] = sample
    vectors = unmixed(view(times) @ projection, samples)
    return _Separation(vectors, fitted.combined(projection), warning)
