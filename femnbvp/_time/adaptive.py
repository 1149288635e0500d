"""A callable of time as a piecewise polynomial.

Chebyshev interpolation with splitting at detected edges, as in Pachón, Platte and Trefethen, IMA J.
Numer. Anal. 30 (2010) 898–916, but of a fixed degree, and checked against a scan for pulses.
Pieces are split until each fits, and then merged into as few as will do.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.errors import warn
from .clock import shown_time
from .pieces import CHECKS, POINTS, Knot, Piece, Span, chord, find_edge, interpolate
from .piecewise import FITTED_DEGREE, Interval, PiecewisePolynomial
from .sampling import Sampler, UnresolvedError, one_by_one, weyl_sequence

# A piece of this part of T is a thousand roundings of t wide, so its nodes are still distinct.
NARROWEST = 2e-13
# Pieces below this part of T only pad a jump or a singularity, and say nothing of the function.
NARROW = 1e-9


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
        raise UnresolvedError(f"has a pole or a lone spike near t = {shown_time(g.peak_time)}")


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
                f"has a spike near t = {shown_time(spike)} so short that sampling may have "
                "missed others"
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


def split(g: Sampler, whole: Span) -> list[Piece]:
    """Pieces that fit, from left to right."""
    pieces: list[Piece] = []
    waiting = [(whole, 0.0)]
    while waiting:
        span, error_of_parent = waiting.pop()
        piece = interpolate(g, span) if span.width > NARROWEST * g.T else chord(g, span)
        if piece.fits:
            pieces.append(piece)
            _refuse_crowding(pieces, g.T)
            continue
        error = float(piece.errors.max())
        # Halving a piece divides its error by 2⁹ where the function is smooth, and by 2 at a kink.
        # The threshold is near the geometric mean of the two.
        parts = _parts(g, piece, converging=error_of_parent > 30 * error)
        waiting += [(part, error) for part in reversed(parts)]
    return pieces


def _refuse_crowding(pieces: list[Piece], T: float) -> None:
    """Give up where many pieces fill little time, as with noise or endless oscillation.

    A singularity such as √t needs about fifty pieces, and so passes.
    """
    now = pieces[-1].span.end.time
    for count, part_of_T in ((300, 1e-6), (2000, 0.025)):
        if len(pieces) >= count and now - pieces[-count].span.start.time < part_of_T * T:
            raise UnresolvedError(
                f"is noisy or oscillates too fast to follow near t = {shown_time(now)}"
            )


def _parts(g: Sampler, piece: Piece, *, converging: bool) -> list[Span]:
    """The spans to try in place of a piece that does not fit."""
    span = piece.span
    margin = NARROWEST * g.T / 4

    def cut_at(knot: Knot | None) -> list[Span]:
        if knot is None or not span.start.time + margin < knot.time < span.end.time - margin:
            knot = Knot.smooth(span.start.time + span.width / 2)
        return [span.part(span.start, knot), span.part(knot, span.end)]

    if piece.errors[: len(POINTS)].max() <= 1:
        # Only an earlier sample saw the feature. As an end of both parts, it cannot be missed.
        return cut_at(Knot.smooth(float(span.times[piece.errors.argmax()])))
    if converging:
        count = int(np.clip(math.ceil(_narrowing(piece)), 2, 8))
        return [span.part(*ends) for ends in pairwise(_equal_knots(span, count))]
    edge = find_edge(g, piece)
    if edge is None or span.start.time + margin < edge.time < span.end.time - margin:
        return cut_at(edge)
    if edge.before < edge.after and span.width > 1e3 * margin:
        # The jump is at an end of the span, and that end was sampled on the wrong side of it.
        if span.start.after < edge.after <= span.start.time + margin:
            return [span.part(span.start._replace(after=edge.after, edge=True), span.end)]
        if span.end.time - margin <= edge.before < span.end.before:
            return [span.part(span.start, span.end._replace(before=edge.before, edge=True))]
    return cut_at(None)


def _narrowing(piece: Piece) -> float:
    """The factor by which a smooth piece must be narrower in order to fit, with 5% to spare."""
    return 1.05 / piece.room


def merge(g: Sampler, pieces: list[Piece]) -> list[Piece]:
    """Fewer pieces, of equal width from edge to edge where the function allows."""
    edges = [i + 1 for i, pair in enumerate(pairwise(pieces)) if _meet_at_edge(g, *pair)]
    merged: list[Piece] = []
    for first, last in pairwise([0, *edges, len(pieces)]):
        stretch = pieces[first:last]
        merged += _equal_widths(g, stretch) or _joined_neighbours(g, stretch)
    return merged


def _meet_at_edge(g: Sampler, left: Piece, right: Piece) -> bool:
    """Whether the knot between two pieces must stay. What looked like a kink may be rounding."""
    if not (left.span.end.edge or right.span.start.edge):
        return False
    time = left.span.end.time
    reach = min(left.span.width, right.span.width) / 2
    jumps = left.span.end.before < right.span.start.after
    if jumps or reach < NARROW * g.T:
        return True
    across = _union([left, right]).part(Knot.smooth(time - reach), Knot.smooth(time + reach / 2))
    return not interpolate(g, across).fits


def _equal_widths(g: Sampler, stretch: list[Piece]) -> list[Piece] | None:
    """The stretch in pieces of one width, or None if that takes over 30% more of them.

    Pieces of one width share their exponentials in the solver, which pays for a few more.
    """
    if len(stretch) == 1:
        return stretch
    whole = _union(stretch)
    order = np.argsort(whole.times)
    times = whole.times[order]
    values = whole.values[order]
    safe_width = 0.97 * min(piece.widest for piece in stretch)
    count = max(1, math.ceil(whole.width / safe_width))
    while count <= 1.3 * len(stretch) and whole.width / count > NARROW * g.T:
        knots = _equal_knots(whole, count)
        cuts = [0, *np.searchsorted(times, [knot.time for knot in knots[1:-1]]), len(times)]
        pieces = []
        for (start, end), (i, j) in zip(pairwise(knots), pairwise(cuts), strict=True):
            piece = interpolate(g, Span(start, end, times[i:j], values[i:j]))
            if not piece.fits:
                break
            pieces.append(piece)
        if len(pieces) == count:
            return pieces
        growth = _narrowing(piece) if piece.room < 1 else 1.1
        count = math.ceil(count * min(2.0, growth))
    return None


def _joined_neighbours(g: Sampler, stretch: list[Piece]) -> list[Piece]:
    """The stretch with each piece joined to the one before it, wherever the union fits."""
    pieces = stretch[:1]
    for piece in stretch[1:]:
        previous = pieces[-1]
        width = previous.span.width + piece.span.width
        if NARROWEST * g.T < width < min(previous.widest, piece.widest):
            joined = interpolate(g, _union([previous, piece]))
            if joined.fits:
                pieces[-1] = joined
                continue
        pieces.append(piece)
    return pieces


def _equal_knots(span: Span, count: int) -> list[Knot]:
    inner = np.linspace(span.start.time, span.end.time, count + 1)[1:-1]
    return [span.start, *map(Knot.smooth, inner.tolist()), span.end]


def _union(pieces: list[Piece]) -> Span:
    spans = [piece.span for piece in pieces]
    times = np.concatenate([span.times for span in spans])
    values = np.concatenate([span.values for span in spans])
    return Span(spans[0].start, spans[-1].end, times, values)
