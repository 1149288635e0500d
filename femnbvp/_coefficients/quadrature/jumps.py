"""Flat jumps of a field, located so that a simplex can be cut along them and integrated exactly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Array
from .estimate import PROBE_MARGIN
from .simplices import shrunk

# Derived: far inside the probes' margin, so that they do not see a jump that has been cut along.
SEARCH_MARGIN, PRECISION = 1e-3 * PROBE_MARGIN, 1e-5 * PROBE_MARGIN
SAMPLES_PER_CALL = 2000  # tuned: fewer cost no less

# From the positions of some simplices, and reference points (n, q, dim) in them, to real values.
Evaluate = Callable[[Array, Array], Array]


class Planes(NamedTuple):
    """Some of the simplices, with the arguments of `cut` for them."""

    chosen: Array
    above: Array
    crossings: Array


def zero_planes(switch: Evaluate, candidates: Array, corners: Array) -> Planes:
    """Where a function is linear in a simplex, and changes its sign there."""
    size = corners.shape[1]
    inside = np.arange(1, size + 1) / (size * (size + 1) / 2)
    weights = np.vstack([np.eye(size), inside, inside[::-1]])
    values = switch(candidates, weights @ corners[candidates])
    level = values[:, :size]
    margin = PROBE_MARGIN / 10 * np.ptp(level, axis=1)
    linear = np.abs(values - level @ weights.T).max(axis=1) <= margin
    crossed = linear & (level.min(axis=1) < -margin) & (level.max(axis=1) > margin)
    level = level[crossed]
    drops = level[:, :, None] - level[:, None]
    return Planes(candidates[crossed], level > 0, level[:, :, None] / np.where(drops, drops, 1))


def two_valued(samples: Array, rule_size: int, size: int) -> Array:
    """Which simplices have samples near two values only, both at corners and inside."""
    low, high = samples.min(axis=1, keepdims=True), samples.max(axis=1, keepdims=True)
    above = samples > (low + high) / 2
    apart = (np.minimum(samples - low, high - samples) < (high - low) / 4).all(axis=1)
    for part in above[:, :rule_size], above[:, rule_size : rule_size + size]:
        apart &= part.any(axis=1) & ~part.all(axis=1)
    return np.asarray(apart)


def jump_planes(evaluate: Evaluate, candidates: Array, corners: Array, values: Array) -> Planes:
    """Where a flat jump parts the corners of a simplex, at which the field has the `values`."""
    corners = corners[candidates]
    corners = shrunk(corners, corners.mean(axis=1, keepdims=True), SEARCH_MARGIN)
    middle, height = (values.max(axis=1) + values.min(axis=1)) / 2, np.ptp(values, axis=1)
    above = values > middle[:, None]
    owner, a, b = np.nonzero(above[:, :, None] & ~above[:, None])
    start, edge = corners[owner, a], corners[owner, b] - corners[owner, a]

    def along(fractions: Array) -> Array:
        return evaluate(candidates[owner], start[:, None] + fractions[..., None] * edge[:, None])

    fractions, width = _crossings(along, middle[owner])
    drop = -np.diff(along(np.column_stack([fractions, fractions + width])))[:, 0]
    flat = np.bincount(owner, drop < height[owner] / 3, len(corners)) == 0
    if corners.shape[1] > 2:
        # The middle of the crossings lies on a flat jump, and beside a curved one.
        centre = np.zeros(corners[:, 0].shape)
        np.add.at(centre, owner, start + fractions[:, None] * edge)
        centre /= np.bincount(owner)[:, None]
        poles = corners[np.arange(len(corners))[:, None], np.argsort(values)[:, [0, -1]]]
        sides = evaluate(candidates, shrunk(centre[:, None], poles, PROBE_MARGIN))
        flat &= (sides[:, 0] <= middle) & (sides[:, 1] > middle)
    crossings = np.zeros((*above.shape, above.shape[1]))
    crossings[owner, a, b], crossings[owner, b, a] = fractions, 1 - fractions
    return Planes(candidates[flat], above[flat], crossings[flat])


def _crossings(along: Callable[[Any], Array], levels: Array) -> tuple[Array, float]:
    """The start and the width of a bracket in [0, 1] in which each function falls to its level."""
    sections = int(np.clip(SAMPLES_PER_CALL // len(levels), 2, 64))
    starts, width = np.zeros(len(levels)), 1.0
    while width > PRECISION:
        width /= sections
        higher = along(starts[:, None] + width * np.arange(1, sections)) > levels[:, None]
        starts += width * np.logical_and.accumulate(higher, axis=1).sum(axis=1)
    return starts, width
