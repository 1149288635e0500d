"""Piecewise Chebyshev series, against formulas."""

import numpy as np
import pytest

from femnbvp._numerics.low_rank import RankTooHigh, empirical_interpolation
from femnbvp._time.chebyshev.fitting import fit_series
from femnbvp._time.chebyshev.search import above_ends, gap_weights

TIMES = np.random.default_rng(0).random(300)


def test_a_thin_layer_after_a_late_jump():
    def layer(t):
        return np.where(t < 0.7, 0, np.exp(-1e9 * np.abs(t - 0.7)))[:, None]

    series = fit_series(layer, np.array([0, 0.7, 1]))
    times = 0.7 + 1e-8 * TIMES
    assert np.abs(series(times) - layer(times)).max() < 1e-13
    assert series.integral(0, 1) == pytest.approx([1e-9], rel=1e-10)


def test_many_waves_are_not_taken_for_noise():
    series = fit_series(lambda t: np.cos(2000 * np.pi * t)[:, None], np.array([0.0, 1]))
    assert np.abs(series(TIMES)[:, 0] - np.cos(2000 * np.pi * TIMES)).max() < 1e-11
    assert [series.fourier(k)[0] for k in (999, 1000)] == pytest.approx([0, 0.5], abs=1e-12)


def test_noise_ends_the_splitting():
    noise = np.random.default_rng(1)
    series = fit_series(lambda t: (t + 1e-11 * noise.normal(size=len(t)))[:, None], np.arange(2.0))
    assert len(series.widths) < 100
    assert np.abs(series(TIMES)[:, 0] - TIMES).max() < 1e-10


def test_equal_pieces_share_their_shapes():
    levels, rates = np.random.default_rng(2).normal(size=(500, 2)), np.array([0.5, 3])

    def decays(t):
        return levels[t.astype(int)] * np.exp(-np.outer(t % 1, rates))

    series = fit_series(decays, np.arange(501.0))
    assert np.abs(series(500 * TIMES) - decays(500 * TIMES)).max() < 1e-13
    held = sum(b.shapes.size + np.size(b.mixture) for b in series.blocks)
    assert held < 500 * series.orders * 2 / 5


def test_the_bounds_between_the_ends_hold_and_close_on_a_slope():
    tables = np.random.default_rng(3).normal(size=(200, 9)) * 0.4 ** np.arange(9)
    values = np.polynomial.chebyshev.chebval(np.linspace(-1, 1, 201), tables.T)
    ends, (bulges, bends) = values[:, [0, -1]].T, gap_weights(9) @ np.abs(tables).T
    rises = values.max(axis=1) - ends.max(axis=0)
    assert (rises <= np.minimum(bulges, above_ends(ends, bends))).all()
    # 1 − x² rises by 1, with x added by 1/4, and with 2x not at all.
    slopes = np.outer([-1, 1], [0, 1, 2])
    assert above_ends(slopes, np.ones(3)) == pytest.approx([1, 0.25, 0])


def test_a_skeleton_spans_its_family():
    family = 1 / (np.linspace(1, 100, 200)[:, None] + np.linspace(0, 50, 80))
    vectors, places, _ = empirical_interpolation(family, 1e-12)
    assert len(places) <= 2 * np.linalg.matrix_rank(family, 1e-14)
    assert np.abs(family[:, places] @ vectors - family).max() < 1e-12
    with pytest.raises(RankTooHigh):
        empirical_interpolation(np.eye(5), 1e-12, most=4)
