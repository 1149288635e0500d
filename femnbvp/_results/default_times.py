"""The times of output when the user gives none: evenly spaced, and more around short pulses."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._base.batches import batches
from .._base.checks import EPS, Array
from .._time.piecewise import PiecewisePolynomial
from .separated import SeparatedSolution

EVEN_TIMES = 50


def default_times(separated: SeparatedSolution) -> Array:
    """Even times, and more for each kind of pulse in the data whose effect those would miss.

    tests/results/test_default_times.py checks what counts as a pulse and what does not.
    """
    if separated.given_times is not None:
        return separated.given_times
    T = separated.T
    even = np.linspace(0, T, EVEN_TIMES)
    step = even[1]
    longest_pulse = 2 * step
    groups = [np.zeros(0)]
    for signal in separated.data:
        if signal.widths.min() > longest_pulse:
            continue
        for values, times in _courses(signal, separated.periodic):
            pulses = _pulses(values, times, longest_pulse, T)
            if not len(pulses):
                continue
            around = np.concatenate([_following(start, end, step) for start, end in pulses])
            around = around % T if separated.periodic else around[around <= T]
            if _strays(separated, even, around):
                groups.append(around)
    # A pulse at an end of a period is found twice, at times that differ by rounding.
    added = np.sort(np.concatenate(groups))
    to_previous = np.diff(added, prepend=-T)
    to_even = np.abs(added - step * np.rint(added / step))
    return np.union1d(even, added[np.minimum(to_previous, to_even) > 1e4 * EPS * T])


def _courses(signal: PiecewisePolynomial, periodic: bool) -> Iterator[tuple[Array, Array]]:
    """Real samples of each varying component, with their times. Dips are turned into peaks too."""
    T = signal.T
    theta = np.linspace(0, 1, 5 if signal.degree > 1 else 2)
    times = (np.outer(signal.knots[:-1], 1 - theta) + np.outer(signal.knots[1:], theta)).ravel()
    table = np.vander(theta, signal.degree + 1, increasing=True) @ signal.coefficients
    table = table.reshape(len(times), -1)[:, signal.time_dependent]
    # A pulse may lie at an end, so another period, or else the usual value, is added on each side.
    if periodic:
        times = np.concatenate([times - T, times, times + T])
        table = np.tile(table, (3, 1))
    else:
        spread = table[np.searchsorted(times, T * np.linspace(0.01, 0.99, 9))]
        usual = np.median(spread.real, axis=0)[None]
        times = np.concatenate([[0], times, [T]])
        table = np.vstack([usual, table, usual])
    for part in [table.real, table.imag] if np.iscomplexobj(table) else [table]:
        for values in (*part.T, *-part.T):
            yield values, times


def _pulses(values: Array, times: Array, longest: float, T: float) -> Array:
    """The (start, end) of at most eight pulses: peaks that are short, strong and rare.

    A peak is strong if it stands out by 2% of the range. Peaks are rare if all those of at least a
    quarter of the height fill under 15% of [0, T], which the noise of a record does not.
    """
    from scipy.signal import find_peaks

    strong = 0.02 * np.ptp(values)
    peaks, found = find_peaks(values, prominence=strong / 4, width=0)
    starts = np.interp(found["left_ips"], np.arange(len(times)), times)
    ends = np.interp(found["right_ips"], np.arange(len(times)), times)
    in_interval = np.abs(times[peaks] - T / 2) <= T / 2
    heights = found["prominences"] * in_interval
    short = ends - starts <= longest
    highest = heights[short].max(initial=0.0)
    notable = heights >= highest / 4
    if highest <= strong or (ends - starts)[notable].sum() >= 0.15 * T:
        return np.zeros((0, 2))
    # Of equal pulses the first and the last matter, as heat builds up or drains away.
    rows = np.flatnonzero(short & notable)
    strongest = rows[np.argsort(-heights[rows], kind="stable")[:6]]
    return np.column_stack([starts, ends])[np.union1d(strongest, rows[[0, -1]])]


def _following(start: float, end: float, step: float) -> Array:
    """Times in eight steps through a pulse, and then for about four even steps after it."""
    spacing = max(end - start, np.spacing(step)) / 8
    growth = 1.4  # Delays that grow by this factor find the peak of a response to 2%.
    count = np.ceil(np.log(4 * step / spacing) / np.log(growth))
    return np.concatenate([np.linspace(start, end, 9), end + spacing * growth ** np.arange(count)])


def _strays(separated: SeparatedSolution, even: Array, times: Array) -> bool:
    """Whether u at `times` is off the straight lines between the even times by 1% of its swing."""

    def largest_dof(factors: Array) -> float:
        states = (factors[some] @ separated.vectors for some in batches(len(factors), 8))
        return max(np.abs(some).max() for some in states)

    known = separated.factors(even)
    before = np.minimum(times // even[1], len(even) - 2).astype(int)
    share = (times / even[1] - before)[:, None]
    gaps = separated.factors(times) - (1 - share) * known[before] - share * known[before + 1]
    return bool(largest_dof(gaps) > 0.01 * largest_dof(known - known[0]))
