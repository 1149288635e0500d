"""A callable of time as a piecewise polynomial.

Chebyshev interpolation with splitting at detected edges, as in Pachón, Platte and Trefethen, IMA J.
Numer. Anal. 30 (2010) 898–916, but of a fixed degree, and checked against a scan for pulses.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.errors import warn
from .partition import NARROW, NARROWEST, merge, split
from .pieces import CHECKS, POINTS, Knot, Piece, Span, interpolate
from .piecewise import FITTED_DEGREE, Interval, PiecewisePolynomial
from .sampling import Sampler, UnresolvedError, one_by_one, weyl_sequence


@dataclass(frozen=True)
class SamplingBudget:
    """How often a function of time may be called. A scan of n times sees any pulse over 2T/n."""

    scan: int = 2**13
    densest_scan: int = 2**19
    calls: int = 3_000_000
    rough_pieces: int = 2**12  # the straight lines that replace a fit which cannot be resolved


def fit(
    g: Callable[[float], complex | Array],
    interval: Interval,
    name: str,
    breakpoints: Iterable[float] = (),
) -> PiecewisePolynomial:
    """g on [0, T], to `interval.accuracy` of its largest value. It is called one time at a time.

    Jumps and kinks become knots. `breakpoints` are times where they are known to be, and `name`
    is for messages. A lone pulse shorter than T/4000 can go unseen unless they bound it.
    """
    interval.fitted.add(name)
    signal, doubt = fit_with_effort(one_by_one(g), interval, name, breakpoints, SamplingBudget())
    if doubt:
        warn(
            f"As a function of time, {name} {doubt}, so the result may miss the tolerance. "
            "Give it as a TimeSeries, which is integrated exactly."
        )
    return signal


def fit_with_effort(
    function: Callable[[Array], Any],
    interval: Interval,
    name: str,
    breakpoints: Iterable[float],
    budget: SamplingBudget,
) -> tuple[PiecewisePolynomial, str | None]:
    """The signal for a function of many times, and what is doubtful about it, if anything.

    The doubt completes the sentence "The function ...".
    """
    g = Sampler(function, interval, name, budget.calls)
    knots = _given_knots(breakpoints, interval.T)
    times = np.sort(weyl_sequence(0, budget.scan)) * g.T
    values = g(times)
    whole = Span(knots[0], knots[-1], times, values)
    try:
        first_try = [interpolate(g, whole.part(start, end)) for start, end in pairwise(knots)]
        if all(piece.fits for piece in first_try):
            return _signal(first_try), None
        noisy = _measure_noise(g)
        pieces: list[Piece] = []
        for piece in first_try:
            pieces += [piece] if piece.fits else split(g, piece.span)
        _refuse_pole(g, pieces)
        pieces, spiky = _rescan(g, pieces, np.array([knot.time for knot in knots]), budget)
        g.most_calls *= 2  # A fit that has come this far is not given up for the cost of merging.
        return _signal(merge(g, pieces)), noisy or spiky
    except UnresolvedError as error:
        return _polyline(times, values, np.linspace(0, g.T, budget.rough_pieces + 1)), str(error)


def _polyline(times: Array, values: Array, knots: Array) -> PiecewisePolynomial:
    levels = np.array([np.interp(knots, times, column) for column in values.T]).T
    return PiecewisePolynomial.polyline(knots, levels)


def _given_knots(breakpoints: Iterable[float], T: float) -> list[Knot]:
    times = [0.0]
    for time in sorted(map(float, breakpoints)):
        if times[-1] + NARROWEST * T < time < T - NARROWEST * T:
            times.append(time)
    return [Knot.given(time, T) for time in [*times, T]]


def _refuse_pole(g: Sampler, pieces: list[Piece]) -> None:
    """Refuse a pole, beside whose values any error elsewhere would pass as small."""
    wide = [piece for piece in pieces if piece.span.width > NARROW * g.T]
    inside = (piece(piece.span.start.time + piece.span.width * CHECKS) for piece in wide)
    if not any(np.abs(values).max() >= g.largest / 100 for values in inside):
        raise UnresolvedError(f"has a pole or a lone spike near t = {g.peak_time:.6g}")


def _measure_noise(g: Sampler) -> str | None:
    """Raise the tolerance to the noise of g, which no splitting could remove. Return any doubt."""
    polynomials = np.linalg.qr(np.vander(2 * POINTS - 1, FITTED_DEGREE + 1))[0]
    misfits = []
    for start in weyl_sequence(0, 8) * g.T:
        # On so short a span, any function that can be fitted at all is a polynomial.
        values = g(start + 1e-5 * g.T * POINTS)
        changes = values - values[0]
        misfits.append(np.abs(changes - polynomials @ (polynomials.T @ changes)).max())
    # The two largest misfits are left out, since their spans may have met a jump.
    noise = float(sorted(misfits)[-3])
    g.noise = 8 * noise
    # The rounding of a large t leaves noise of up to about 1e-9 in a smooth formula.
    if g.noise <= max(g.accuracy, 1e-9) * g.largest:
        return None
    doubt = f"is noisy or oscillates too fast to follow, by {noise / g.largest:.0e} of its size"
    if g.noise > 1e-3 * g.largest:
        raise UnresolvedError(doubt)
    return doubt


def _rescan(
    g: Sampler, pieces: list[Piece], given: Array, budget: SamplingBudget
) -> tuple[list[Piece], str | None]:
    """Scan more densely while there are features so short that others like them could be missed."""
    count = budget.scan
    while True:
        signal = _signal(pieces)
        spike = _spike(g, signal, given, 2 * g.T / count)
        if spike is None:
            return pieces, None
        finest = 2 * g.T / budget.densest_scan
        if count >= budget.densest_scan or _spike(g, signal, given, finest) is not None:
            doubt = (
                f"has a spike near t = {spike:.6g} so short that sampling may have missed others"
            )
            return pieces, doubt
        times = np.sort(weyl_sequence(count, 2 * count)) * g.T
        pieces = _corrected(g, pieces, times)
        count *= 2


def _corrected(g: Sampler, pieces: list[Piece], times: Array) -> list[Piece]:
    """The pieces, split again wherever new samples at the sorted `times` contradict them."""
    values = g(times)
    cuts = np.searchsorted(times, [piece.span.start.time for piece in pieces] + [g.T])
    corrected = []
    for piece, (i, j) in zip(pieces, pairwise(cuts), strict=True):
        wrong = np.abs(piece(times[i:j]) - values[i:j]).max(axis=1) > 2 * g.tolerance
        if wrong.any():
            corrected += split(g, piece.span.with_samples(times[i:j][wrong], values[i:j][wrong]))
        else:
            corrected.append(piece)
    return corrected


def _spike(g: Sampler, signal: PiecewisePolynomial, given: Array, width: float) -> float | None:
    """A time at which the signal leaves its course and returns to it, all within `width`.

    A spike beside one of the `given` knots does not count, since the user has pointed it out.
    """
    times = (signal.knots[:-1] + signal.widths / 2)[signal.widths < width]
    following = np.searchsorted(given, times).clip(1, len(given) - 1)
    to_given = np.minimum(times - given[following - 1], given[following] - times)
    times = times[to_given > width]

    def excursion(reach: float) -> Array:
        left, here, right = (signal(np.clip(times + s, 0, g.T)) for s in (-reach, 0, reach))
        detour = np.abs(here - left) + np.abs(right - here) - np.abs(right - left)
        return detour.max(axis=1)

    # On a rounded peak, a kink or a cusp, the excursion goes on growing with the reach.
    near = excursion(width)
    stops_growing = near > 0.9 * excursion(2 * width)
    spikes = stops_growing & (near > max(1e-6 * g.largest, 100 * g.tolerance))
    return float(times[np.argmax(near * spikes)]) if spikes.any() else None


def _signal(pieces: list[Piece]) -> PiecewisePolynomial:
    orders = max(len(piece.coefficients) for piece in pieces)
    dtype = np.result_type(*{piece.coefficients.dtype for piece in pieces})
    coefficients = np.zeros((len(pieces), orders, pieces[0].coefficients.shape[1]), dtype)
    for row, piece in zip(coefficients, pieces, strict=True):
        row[: len(piece.coefficients)] = piece.coefficients
    knots = np.array([0.0, *(piece.span.end.time for piece in pieces)])
    return PiecewisePolynomial(knots, coefficients)
