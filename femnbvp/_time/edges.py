"""Jumps and kinks, located to rounding."""

import numpy as np

from .._base.checks import EPS, Array
from .chebyshev.basis import Knot, Piece
from .sampling import Sampler

# All tuned; tests/time/test_fitting.py holds them.
# Halving the step divides a fourth difference by 16 where a function is smooth, by 2 at a kink and
# by 1 at a jump. This much over three halvings counts as smooth.
SMOOTH_DECAY = 1500
# After this many halvings the trend no longer hides an edge, and its rounding would.
TREND_LEVELS = 12
# The nearest to t = 0 that a function is sampled, as a part of T. `t > 0` and sin(t)/t need it.
FIRST_TIME = 1e-40
FOURTH_DIFFERENCES = np.diff(np.eye(9), 4, axis=0)


def find_edge(g: Sampler, piece: Piece) -> Knot | None:
    """A jump or kink where `piece` fails to fit, found by closing in on the roughest place."""
    times = np.linspace(piece.span.start.after, piece.span.end.before, 5)
    values = g(times)
    sizes: list[float] = []
    may_jump = True
    while times[-1] - times[0] > 16 * EPS * max(times[-1], g.T / 16):
        middles = (times[:-1] + times[1:]) / 2
        times, values = _woven(times, middles), _woven(values, g(middles))
        # Without the trend, a small edge shows beside a large smooth change.
        residuals = values - piece(times) if len(sizes) < TREND_LEVELS else values
        steps = np.abs(np.diff(values, axis=0)).max(axis=1)
        step = int(steps.argmax())
        if may_jump and steps[step] > max(8 * np.sort(steps)[-2], g.tolerance):
            if jump := _find_jump(g, times[step : step + 2], values[step : step + 2]):
                return jump
            may_jump = False
        differences = np.abs(FOURTH_DIFFERENCES @ residuals).max(axis=1)
        roughest = int(differences.argmax())
        sizes.append(differences[roughest])
        if len(sizes) > 3 and sizes[-4] > SMOOTH_DECAY * sizes[-1]:
            return None
        slope = steps[step] / (times[1] - times[0])
        if sizes[-1] <= 2 * g.rounding + 8 * EPS * times[-1] * slope:
            if len(sizes) <= 3:
                return None
            break
        times, values = times[roughest : roughest + 5], values[roughest : roughest + 5]
    first, last = float(times[0]), float(times[-1])
    time = _roundest(first, last, g.T, otherwise=(first + last) / 2)
    steps = np.abs(np.diff(values, axis=0)).max(axis=1)
    if steps.max() > max(8 * np.sort(steps)[-2], g.tolerance):
        return Knot(time, first, last, edge=True)
    return Knot(time, time, time, edge=True)


def given_edge(time: float, T: float) -> Knot:
    """A knot where the function may jump, give or take the rounding of its own comparison."""
    margin = max(2 * EPS * time, FIRST_TIME * T)
    return Knot(time, time - margin, time + margin, edge=True)


def _find_jump(g: Sampler, times: Array, values: Array) -> Knot | None:
    """Bisect a step in value down to rounding. A steep slope melts away on the way."""
    (before, after), (left, right) = times.tolist(), values
    height = np.abs(right - left).max()
    while after - before > 2 * EPS * max(after, EPS * g.T):
        middle = (before + after) / 2
        value = g(np.array([middle]))[0]
        rise, rest = np.abs(value - left).max(), np.abs(right - value).max()
        if max(rise, rest) < height / 2:
            return None
        if rise > rest:
            after, right = middle, value
        else:
            before, left = middle, value
    margin = 4 * EPS * after
    time = _roundest(before - margin, after + margin, g.T, otherwise=before)
    return Knot(time, min(before, time), max(after, time), edge=True)


def _roundest(first: float, last: float, T: float, otherwise: float) -> float:
    """The time in [first, last] with the fewest digits, as it stands or as a part of T."""
    middle = (first + last) / 2
    for digits in range(12):
        for time in sorted(float(f"{middle / unit:.{digits}e}") * unit for unit in (1.0, T)):
            if first <= time <= last:
                return time
    return otherwise


def _woven(outer: Array, inner: Array) -> Array:
    woven = np.empty((2 * len(outer) - 1, *outer.shape[1:]), np.result_type(outer, inner))
    woven[::2], woven[1::2] = outer, inner
    return woven
