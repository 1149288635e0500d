"""The closed form for a constant signal, against the formula in high precision."""

import mpmath
import numpy as np
import pytest

from femnbvp._methods.reduced.phi import DiagonalPhi
from femnbvp._methods.reduced.propagator import ConstantPropagator, propagator_for
from femnbvp._time.piecewise import PiecewisePolynomial

T = 0.7
RATES = [0.0, 1e-12, -1e-7, -0.3, 2.5, -2.9, -40.0]


@pytest.mark.parametrize("turn", [1, 1 + 2j])
@pytest.mark.parametrize("route", [(0.0, T), (T, 0.0)])
@pytest.mark.parametrize("load", [0.0, 1.5])
def test_values_and_weighted_integrals(turn, route, load):
    rates, (start, end) = turn * np.array(RATES), route
    signal = PiecewisePolynomial.constant(T, [load])
    weight = PiecewisePolynomial(signal.knots, np.array([1.0, -2.0, 3.0]).reshape(1, 3, 1))
    propagator = propagator_for(DiagonalPhi(rates), signal, np.ones((1, len(rates))), start, end)
    assert isinstance(propagator, ConstantPropagator)
    states, times = propagator.states(np.full((1, len(rates)), 2.0)), np.array([0, 1e-9, 0.3, T])

    def exact(rate, t):
        span, rate = abs(mpmath.mpf(t) - start), mpmath.mpmathify(rate)
        forced = mpmath.expm1(rate * span) / rate if rate else span
        return 2 * mpmath.exp(rate * span) + np.sign(end - start) * load * forced

    values = [[complex(exact(rate, t)) for rate in rates] for t in times]
    assert np.allclose(propagator.at(states, times)[:, 0], values, rtol=1e-13, atol=0)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    theta = (nodes + 1) / 2
    samples = np.array([[complex(exact(rate, t)) for rate in rates] for t in T * theta])
    integrals = T / 2 * weights * (1 - 2 * theta + 3 * theta**2) @ samples
    assert np.allclose(propagator.integral(states, weight)[0], integrals, rtol=1e-11, atol=0)
