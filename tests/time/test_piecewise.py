"""Piecewise polynomials, against values that are worked out by hand."""

import numpy as np

from femnbvp._time.piecewise import PiecewisePolynomial, graded_times

# The function is t up to t = 1, then 1 up to t = 3, and then 5 up to T = 4.
RAMP_AND_STEP = PiecewisePolynomial(
    np.array([0.0, 1.0, 3.0, 4.0]), np.array([[0.0, 1.0], [1.0, 0.0], [5.0, 0.0]])[:, :, None]
)


def test_values_derivatives_and_mean():
    times = np.array([0.5, 2.0, 3.0])
    np.testing.assert_allclose(RAMP_AND_STEP.values(times)[:, 0], [0.5, 1, 5])
    np.testing.assert_allclose(RAMP_AND_STEP.derivatives(times)[:, 0], [1, 0, 0])
    np.testing.assert_allclose(RAMP_AND_STEP.mean(), [7.5 / 4])


def test_jumps_and_kinks_are_told_apart():
    jumps, kinks = RAMP_AND_STEP.jumps_and_kinks()
    np.testing.assert_allclose(jumps[:, 0], [5, 0, 4])
    np.testing.assert_allclose(kinks[:, 0], [1, 1, 0])


def test_suddenness_is_free_of_units_and_of_constant_components():
    in_other_units = PiecewisePolynomial(60 * RAMP_AND_STEP.knots, 1e3 * RAMP_AND_STEP.coefficients)
    signal = PiecewisePolynomial.stack(240, [in_other_units, PiecewisePolynomial.constant(240)])
    np.testing.assert_allclose(signal.suddenness(), [5.1 / 5, 0.1 / 5, 4 / 5])


def test_graded_times_reach_the_shortest_distance():
    times = graded_times(np.array([0.0, 10.0]), longest=1.0, shortest=0.3, ratio=2)
    np.testing.assert_allclose(times, [0.25, 0.5, 1, 10.25, 10.5, 11])
