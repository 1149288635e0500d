"""The closed form for a constant signal, against the formula in high precision."""

import mpmath
import numpy as np
import pytest

from femnbvp._methods.reduced.ode import propagator_for
from femnbvp._methods.reduced.phi import DiagonalPhi
from femnbvp._methods.reduced.propagator import ConstantPropagator, Propagator
from femnbvp._methods.reduced.superposition import SuperposedPropagator
from femnbvp._time.functional import Functional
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


@pytest.mark.parametrize(("T", "decades", "degree"), [(1.0, 4, 1), (3e7, 12, 0), (1e-6, 8, 3)])
def test_a_skeleton_of_the_modes_gives_what_all_of_them_give(T, decades, degree):
    rng = np.random.default_rng(0)
    knots = T * np.r_[0, np.sort(rng.random(600)), 1]
    signal = PiecewisePolynomial(knots, rng.standard_normal((601, degree + 1, 5)))
    rates = np.r_[0.9, 0, -(10 ** rng.uniform(-2, decades, 200))] / T
    inputs = rng.standard_normal((5, len(rates))) * (np.abs(rates) + 1 / T)
    weight = PiecewisePolynomial(knots[[0, 250, -1]], rng.standard_normal((2, 3, 1)) / T)
    functional = Functional(T, knots[[0, 300, -1]], np.array([1, -2, 0.5]), weight)
    times, start = T * np.r_[1, 0, rng.random(50), 1e-9], rng.standard_normal((1, len(rates)))

    quick = propagator_for(DiagonalPhi(rates), signal, inputs, 0.0, T)
    plain = Propagator(DiagonalPhi(rates), signal, inputs, 0.0, T)
    assert isinstance(quick, SuperposedPropagator)
    found, expected = (
        np.vstack([p.at(p.states(start), times)[:, 0], p.apply(functional, start)])
        for p in (quick, plain)
    )
    assert np.abs(found - expected).max() < 1e-13 * np.abs(expected).max()
