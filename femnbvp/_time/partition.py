"""Where the knots go: split until every piece fits, then use as few pieces as will do."""

import math
from itertools import pairwise

import numpy as np

from .chebyshev.basis import POINTS, Knot, Piece, Span, chord, interpolate
from .edges import find_edge
from .sampling import Sampler, UnresolvedError

# All tuned; tests/time/test_fitting.py holds them.
# Widths, as parts of T. The narrowest piece still has distinct nodes.
NARROWEST = 2e-13
NARROW = 1e-9
# So many pieces in a row, within so small a part of T, mean noise or endless oscillation.
# A singularity such as √t needs about fifty.
CROWDS = ((300, 1e-6), (2000, 0.025))
# Halving a piece divides its error by 2⁹ where the function is smooth, and by 2 at a kink.
SMOOTH_GAIN = 30
# Pieces of one width share their exponentials in the solver, which is worth a few more of them.
EQUAL_WIDTHS_WORTH = 1.3


def split(g: Sampler, whole: Span) -> list[Piece]:
    """Pieces that fit, from left to right."""
    pieces: list[Piece] = []
    waiting = [(whole, 0.0)]
    while waiting:
        span, error_before = waiting.pop()
        piece = interpolate(g, span) if span.width > NARROWEST * g.T else chord(g, span)
        if not piece.fits:
            error = float(piece.errors.max())
            parts = _parts(g, piece, converging=error_before > SMOOTH_GAIN * error)
            waiting += [(part, error) for part in reversed(parts)]
            continue
        pieces.append(piece)
        now = span.end.time
        for count, part in CROWDS:
            if len(pieces) >= count and now - pieces[-count].span.start.time < part * g.T:
                raise UnresolvedError(
                    f"is noisy or oscillates too fast to follow near t = {now:.6g}"
                )
    return pieces


def _parts(g: Sampler, piece: Piece, *, converging: bool) -> list[Span]:
    """The spans to try in place of a piece that does not fit."""
    span = piece.span
    start, end = span.start, span.end
    margin = NARROWEST * g.T / 4
    knot = Knot.smooth(start.time + span.width / 2)
    if piece.errors[: len(POINTS)].max() <= 1:
        # Only an earlier sample saw the feature. As an end of both parts, it cannot be missed.
        witness = float(span.times[piece.errors.argmax()])
        if start.time + margin < witness < end.time - margin:
            knot = Knot.smooth(witness)
    elif converging:
        count = int(np.clip(math.ceil(1.05 / piece.room), 2, 8))
        return [span.part(*ends) for ends in pairwise(_equal_knots(span, count))]
    elif edge := find_edge(g, piece):
        if start.time + margin < edge.time < end.time - margin:
            knot = edge
        elif edge.before < edge.after and span.width > 1e3 * margin:
            # The jump is at a knot that is there already, which was sampled on its wrong side.
            if start.after < edge.after <= start.time + margin:
                return [span.part(start._replace(after=edge.after, edge=True), end)]
            if end.time - margin <= edge.before < end.before:
                return [span.part(start, end._replace(before=edge.before, edge=True))]
    return [span.part(start, knot), span.part(knot, end)]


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
    time, reach = left.span.end.time, min(left.span.width, right.span.width) / 2
    if left.span.end.before < right.span.start.after or reach < NARROW * g.T:
        return True
    across = _union([left, right]).part(Knot.smooth(time - reach), Knot.smooth(time + reach / 2))
    return not interpolate(g, across).fits


def _equal_widths(g: Sampler, stretch: list[Piece]) -> list[Piece] | None:
    if len(stretch) == 1:
        return stretch
    whole = _union(stretch)
    order = np.argsort(whole.times)
    times, values = whole.times[order], whole.values[order]
    allowed = 0.97 * min(piece.span.width * piece.room for piece in stretch)
    count = max(1, math.ceil(whole.width / allowed))
    while count <= EQUAL_WIDTHS_WORTH * len(stretch) and whole.width / count > NARROW * g.T:
        knots = _equal_knots(whole, count)
        cuts = [0, *np.searchsorted(times, [knot.time for knot in knots[1:-1]]), len(times)]
        pieces = []
        for (start, end), (i, j) in zip(pairwise(knots), pairwise(cuts), strict=True):
            pieces.append(interpolate(g, Span(start, end, times[i:j], values[i:j])))
            if not pieces[-1].fits:
                break
        else:
            return pieces
        count = math.ceil(count * min(2.0, 1.05 / pieces[-1].room if pieces[-1].room < 1 else 1.1))
    return None


def _joined_neighbours(g: Sampler, stretch: list[Piece]) -> list[Piece]:
    pieces = stretch[:1]
    for piece in stretch[1:]:
        pair = [pieces[-1], piece]
        width = sum(p.span.width for p in pair)
        if NARROWEST * g.T < width < min(p.span.width * p.room for p in pair):
            joined = interpolate(g, _union(pair))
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
    return Span(spans[0].start, spans[-1].end, times, np.concatenate([s.values for s in spans]))
