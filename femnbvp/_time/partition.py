"""Where the knots of a fit go: split until every piece fits, then use as few pieces as will do."""

import math
from itertools import pairwise

import numpy as np

from .pieces import POINTS, Knot, Piece, Span, chord, find_edge, interpolate
from .sampling import Sampler, UnresolvedError

# A piece of this part of T is a thousand roundings of t wide, so its nodes are still distinct.
NARROWEST = 2e-13
# Pieces below this part of T only pad a jump or a singularity, and say nothing of the function.
NARROW = 1e-9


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
            raise UnresolvedError(f"is noisy or oscillates too fast to follow near t = {now:.6g}")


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
