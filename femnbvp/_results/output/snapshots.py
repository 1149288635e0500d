"""The few times whose snapshots show how a solution changes."""

from collections.abc import Callable

import numpy as np

from ..._base.checks import Array

# The eye takes in no more than these.
SNAPSHOTS = 6
# The course of a solution is followed in steps of at most one such part of its whole change.
PARTS = 40
MOST_HALVINGS = 24

# This gives `(times, fields, points)` of what a picture shows.
FramesAt = Callable[[Array], Array]


def snapshot_times(T: float, around_pulses: Array, frames_at: FramesAt) -> Array:
    """Times from 0 to T with equal change between them, unless two would then look alike."""
    even = np.linspace(0, T, PARTS + 1)
    # Multiples of the golden ratio keep step with no period, as the even times may.
    uneven = T * (np.arange(PARTS // 2) * (1 + np.sqrt(5)) / 2 % 1)
    times, frames = _course(np.unique(np.r_[even, uneven, around_pulses]), frames_at)
    path = np.r_[0, _changes(frames).cumsum()]
    if path[-1] < 1e-3:
        return np.linspace(0, T, SNAPSHOTS)
    marks = np.linspace(0, path[-1], SNAPSHOTS)
    chosen = np.abs(path - marks[:, None]).argmin(axis=1)
    chosen[-1] = len(times) - 1

    from scipy.spatial.distance import cdist

    # Equal change may meet an oscillation at one phase each time, or a jump twice.
    for i in range(1, SNAPSHOTS):
        to_others = cdist(frames, frames[np.delete(chosen, i)]).min(axis=1)
        if to_others.max() > 2 * to_others[chosen[i]] + 0.01 * to_others.mean():
            chosen[i] = to_others.argmax()
    chosen.sort()

    # The strongest pulse is shown at its height, since that sets the colour scale.
    pulses = np.flatnonzero(np.isin(times, around_pulses))
    above = frames[pulses] - frames[chosen].max(axis=0)
    below = frames[chosen].min(axis=0) - frames[pulses]
    beyond = np.maximum(above, below).max(axis=1)
    if len(pulses) and beyond.max() > 0.01:
        peak = pulses[beyond.argmax()]
        nearest_inner = np.abs(path[chosen] - path[peak]).argmin().clip(1, SNAPSHOTS - 2)
        chosen[nearest_inner] = peak
    return np.unique(times[chosen])


def _course(times: Array, frames_at: FramesAt) -> tuple[Array, Array]:
    """More times where the change is fast, and a row for each, in units of the colour scales."""
    frames = frames_at(times)
    low = frames.min(axis=(0, 2), keepdims=True)
    spread = frames.max(axis=(0, 2), keepdims=True) - low
    # The rounding in a constant field must not count as change.
    scale = np.maximum(spread, 1e-8 * np.abs(low))
    scale[scale == 0] = 1
    frames = ((frames - low) / scale).reshape(len(times), -1)
    for _ in range(MOST_HALVINGS):
        changes = _changes(frames)
        fast = np.flatnonzero(changes > max(2 * changes.sum() / PARTS, 1e-3))
        if not len(fast):
            break
        middles = (times[fast] + times[fast + 1]) / 2
        added = ((frames_at(middles) - low) / scale).reshape(len(fast), -1)
        times = np.insert(times, fast + 1, middles)
        frames = np.insert(frames, fast + 1, added, axis=0)
    return times, frames


def _changes(frames: Array) -> Array:
    return np.linalg.norm(np.diff(frames, axis=0), axis=1)
