"""The times of output when the user gives none: evenly spaced, and more around short pulses."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._base.checks import EPS, Array
from .._time.piecewise import PiecewisePolynomial
from .separated import SeparatedSolution
from .temporal import Stacked

EVEN_TIMES = 50  # a choice
# Tuned, held by tests/results/test_default_times.py. A pulse is a peak or a dip of the data that
# is at most SHORT steps wide and stands out by STRONG of their range. Pulses are rare: with those
# of at least WEAKER times the height, they fill under RARE of [0, T], which a record does not.
SHORT, STRONG, WEAKER, RARE = 2.0, 0.02, 0.25, 0.15
# Times are added if u strays from its straight course by this much of its swing.
VISIBLE = 0.01
MOST_PULSES = 8  # of one kind
# Each is followed for AFTERMATH steps, at ages that grow by GROWTH, which finds a peak to 2%.
INSIDE, AFTERMATH, GROWTH = 8, 4.0, 1.4
SAMPLES = np.linspace(0, 1, 5)  # on each piece of the data


def default_times(separated: SeparatedSolution) -> Array:
    if separated.given_times is not None:
        return separated.given_times
    T, coefficients = separated.T, separated.coefficients
    even = np.linspace(0, T, EVEN_TIMES)
    data = [
        *separated.other_data,
        *([coefficients.second] if isinstance(coefficients, Stacked) else []),
    ]
    groups = [
        np.concatenate([_following(start, end, even[1]) for start, end in pulses])
        for signal in data
        if signal.widths.min() <= SHORT * even[1]
        for pulses in _pulses(signal, SHORT * even[1], separated.periodic)
    ]
    groups = [times % T if separated.periodic else times[times <= T] for times in groups]
    visible = [times for times in groups if _strays(separated, even, times)]
    # A pulse at an end of a period is found twice, at times that differ by rounding.
    added = np.sort(np.concatenate([np.zeros(0), *visible]))
    apart = np.minimum(
        np.diff(added, prepend=-T), np.abs(added - even[1] * np.rint(added / even[1]))
    )
    return np.union1d(even, added[apart > 1e4 * EPS * T])


def _pulses(signal: PiecewisePolynomial, longest: float, periodic: bool) -> Iterator[Array]:
    """For each component and sign that has pulses, the starts and ends of the strongest."""
    from scipy.signal import find_peaks

    T = signal.T
    theta = SAMPLES if signal.degree > 1 else SAMPLES[[0, -1]]
    times = (np.outer(signal.knots[:-1], 1 - theta) + np.outer(signal.knots[1:], theta)).ravel()
    table = np.vander(theta, signal.degree + 1, increasing=True) @ signal.coefficients
    table = table.reshape(len(times), -1)[:, signal.time_dependent]
    # Another period on each side, or else the other end's value, lets a pulse lie at an end.
    if periodic:
        times, table = np.concatenate([times - T, times, times + T]), np.tile(table, (3, 1))
    else:
        usual = table[np.searchsorted(times, T * np.linspace(0.01, 0.99, 9))]
        rest = np.median(usual.real, axis=0)[None]
        times, table = np.concatenate([[0], times, [T]]), np.vstack([rest, table, rest])
    parts = [table.real, table.imag] if np.iscomplexobj(table) else [table]
    for values in np.hstack([sign * part for part in parts for sign in (1, -1)]).T:
        peaks, found = find_peaks(values, prominence=WEAKER * STRONG * np.ptp(values), width=0)
        starts, ends = (
            np.interp(found[side], np.arange(len(times)), times)
            for side in ("left_ips", "right_ips")
        )
        heights = found["prominences"] * (np.abs(times[peaks] - T / 2) <= T / 2)
        short = ends - starts <= longest
        highest = heights[short].max(initial=0.0)
        notable = heights >= WEAKER * highest
        if highest > STRONG * np.ptp(values) and (ends - starts)[notable].sum() < RARE * T:
            # Of equal pulses the first and the last matter, as heat builds up or drains away.
            rows = np.flatnonzero(short & notable)
            strongest = rows[np.argsort(-heights[rows], kind="stable")[: MOST_PULSES - 2]]
            yield np.column_stack([starts, ends])[np.union1d(strongest, rows[[0, -1]])]


def _following(start: float, end: float, step: float) -> Array:
    """Times through a pulse and through the response to it."""
    width = max(end - start, np.spacing(step))
    count = np.ceil(np.log(AFTERMATH * step * INSIDE / width) / np.log(GROWTH))
    ages = width / INSIDE * GROWTH ** np.arange(count)
    return np.concatenate([np.linspace(start, end, INSIDE + 1), end + ages])


def _strays(separated: SeparatedSolution, even: Array, times: Array) -> bool:
    """Whether u at `times` differs visibly from the straight lines between the even times."""
    known, factors = separated.factors(even), separated.factors(times)
    step = np.minimum(times // even[1], len(even) - 2).astype(int)
    share = (times / even[1] - step)[:, None]
    gaps = factors - (1 - share) * known[step] - share * known[step + 1]
    gap, swing = (
        max(
            np.abs(rows[i : i + INSIDE] @ separated.vectors).max()
            for i in range(0, len(rows), INSIDE)
        )
        for rows in (gaps, known - known[0])
    )
    return bool(gap > VISIBLE * swing)
