"""The value c(λ) of a condition on the mode exp(λt). The solution has a pole at each zero of c."""

import numpy as np

from .._base.checks import Array
from .._time.functional import Functional
from .._time.piecewise import PiecewisePolynomial
from .reduced.ode import with_knots_of
from .reduced.phi import DiagonalPhi
from .reduced.propagator import Propagator

# Tuned, and held by benchmarks/survey.py.
NEWTON_STEPS = 25
REACH = 30.0  # of Re λ T; further out, one end of [0, T] outweighs the rest


def characteristic_function(functional: Functional, rates: Array) -> Array:
    phi = DiagonalPhi(rates)
    silence = with_knots_of(functional, PiecewisePolynomial.constant(functional.T, ()))
    propagator = Propagator(phi, silence, phi.starts[:0], 0.0, functional.T)
    return np.asarray(propagator.apply(functional, phi.starts)[0])


def poles_near(functional: Functional, rates: Array) -> Array:
    """Zeros of c, by Newton's method from these starts."""
    T = functional.T
    rates = rates[np.abs(rates.real) * T < REACH]
    # Ritz values lag behind the rim of the spectrum, so look one pole further.
    rates = np.append(rates, rates + 2j * np.pi / T * np.sign(rates.imag))
    if functional.is_average or functional.periodic:
        cycles = np.round(rates.imag * T / (2 * np.pi))
        return np.asarray(2j * np.pi / T * np.unique(cycles[(cycles != 0) | functional.periodic]))
    if functional.weight is None and len(functional.times) == 1:
        return rates[:0]
    found = rates[:0]
    for _ in range(NEWTON_STEPS):
        if not len(rates):
            break
        here, beside = np.split(
            characteristic_function(functional, np.append(rates, rates + 1e-7 / T)), 2
        )
        step = np.nan_to_num(1e-7 * here / (beside - here), nan=1.0)
        rates -= step / np.maximum(1, np.abs(step)) / T
        found, rates = np.append(found, rates[np.abs(step) < 1e-9]), rates[np.abs(step) >= 1e-9]
        rates = rates[np.abs(rates.real) * T < REACH]
        rates = rates[np.unique(np.round(rates * T, 1), return_index=True)[1]]
    return np.asarray(found[np.unique(np.round(found * T, 5), return_index=True)[1]])


def visibility(functional: Functional, rates: Array) -> Array:
    """|c(λ)|, over what it would be with nothing cancelling."""
    weight = functional.weight
    if weight is not None:
        weight = PiecewisePolynomial(
            weight.knots, np.abs(weight.coefficients).sum(axis=1, keepdims=True)
        )
    bound = Functional(functional.T, functional.times, np.abs(functional.factors), weight)
    return np.asarray(
        np.abs(characteristic_function(functional, rates))
        / characteristic_function(bound, rates.real)
    )
