"""Whether a condition determines the solution, and what to tell the user if it hardly does.

The characteristic function c(λ) is the value of the condition on the mode exp(λt). The solution
has a pole at each zero of c: a mode with such a rate is invisible to the condition.
"""

import numpy as np

from .._base.checks import EPS, Array
from .._base.errors import IllPosedError, warn
from .._time.functional import Functional
from .._time.piecewise import PiecewisePolynomial
from .reduced.ode import empty_signal
from .reduced.phi import DiagonalPhi
from .reduced.propagator import Propagator
from .system import System

# At this relative error from rounding alone, a problem is refused. The refusals are checked in
# tests/methods/test_random_problems.py.
HOPELESS = 0.02
# An eigenvalue this near a pole, in units of 2π/T, gets a warning whatever the error. The warning
# is checked in tests/methods/test_paper.py.
NEAR_POLE = 1e-5
# A Floquet multiplier this near to 1 cannot be told from 1.
STANDING = 1e-6
# The exponential function overflows at 709.8.
LARGEST_EXPONENT = 700.0


def may_hide_trouble(system: System) -> bool:
    """Whether a mode that the data do not excite could still make the problem ill posed."""
    functional = system.functional
    if functional.is_average:
        # The poles of an average are imaginary, so only an undamped oscillation can meet one.
        return not (system.pencil.hermitian or system.dissipative)
    # If u(0) outweighs all that the condition sees of a mode later, c cannot vanish.
    start_weight = abs(functional.at_start)
    if system.contractive and start_weight > 0.9 * functional.size:
        return False
    led_by_start = 2 * start_weight > (1 + 1e-3) * functional.size
    return not (system.dissipative and (functional.periodic or led_by_start))


def characteristic_function(functional: Functional, rates: Array) -> Array:
    """c(λ) for each of the rates λ."""
    phi = DiagonalPhi(rates)
    unforced = Propagator(phi, empty_signal(functional), phi.starts[:0], 0.0, functional.T)
    return unforced.apply(functional, phi.starts)[0]


def visibility(functional: Functional, rates: Array) -> Array:
    """|c(λ)|, over what it would be if nothing cancelled."""
    weight = functional.weight
    if weight is not None:
        largest_values = np.abs(weight.coefficients).sum(axis=1, keepdims=True)
        weight = PiecewisePolynomial(weight.knots, largest_values)
    positive = Functional(functional.T, functional.times, np.abs(functional.factors), weight)
    seen = np.abs(characteristic_function(functional, rates))
    return seen / characteristic_function(positive, rates.real)


def poles_near(functional: Functional, rates: Array) -> Array:
    """The zeros of c that lie near these rates."""
    T = functional.T
    rates = _within_reach_of_poles(rates, T)
    # Ritz values lag behind the rim of the spectrum, so look one pole further too.
    rates = np.append(rates, rates + 2j * np.pi / T * np.sign(rates.imag))
    if functional.is_average or functional.periodic:
        cycles = np.round(rates.imag * T / (2 * np.pi))
        return 2j * np.pi / T * np.unique(cycles[(cycles != 0) | functional.periodic])
    if functional.weight is None and len(functional.times) == 1:
        return rates[:0]  # A single exponential has no zero.
    return _zeros_by_newton(functional, rates)


def _within_reach_of_poles(rates: Array, T: float) -> Array:
    """The rates with |Re λ| T < 30. Further out, one end of [0, T] outweighs all the rest."""
    return rates[np.abs(rates.real) * T < 30]


def _zeros_by_newton(functional: Functional, rates: Array) -> Array:
    """The distinct zeros of c that Newton's method reaches from these starts."""
    T = functional.T

    def distinct(values: Array, decimals: int) -> Array:
        _, firsts = np.unique(np.round(values * T, decimals), return_index=True)
        return values[firsts]

    zeros = rates[:0]
    offset = 1e-7  # The derivative is a difference quotient over this part of 1/T.
    for _ in range(25):
        if not len(rates):
            break
        both = characteristic_function(functional, np.append(rates, rates + offset / T))
        here, beside = np.split(both, 2)
        steps = np.nan_to_num(offset * here / (beside - here), nan=1.0)
        # No step is longer than 1/T, so that none leaps over a zero.
        rates = rates - steps / np.maximum(1, np.abs(steps)) / T
        converged = np.abs(steps) < 1e-9
        zeros = np.append(zeros, rates[converged])
        rates = distinct(_within_reach_of_poles(rates[~converged], T), decimals=1)
    return distinct(zeros, decimals=5)


def on_pole(k: int) -> IllPosedError:
    """The error for an eigenvalue on the pole 2πik/T."""
    return IllPosedError(
        f"The problem has no unique solution: the operator has an eigenvalue on the pole 2πik/T "
        f"with k = {k}. That mode completes whole cycles in [0, T], so the condition cannot see "
        f"it. Change T, or add damping."
    )


def standing_mode() -> IllPosedError:
    """The error for an eigenvalue 0 whose mode the condition does not fix."""
    return IllPosedError(
        "The problem has no unique solution: the operator has the eigenvalue 0 (k = 0), as the "
        "constant temperature of an insulated body does, and the condition does not fix that "
        "mode, since it is time-periodic or its weights sum to zero. Give a TimeAverage, which "
        "fixes any such mode. If a body is insulated, a DirichletBC or RobinBC on it does too, "
        "and so does TimePeriodic(mean=...) in solve. If the form itself leaves modes free, as "
        "curl-curl does gradients, add a small term u · v."
    )


def warn_near_pole(k: int, distance: float, error: float) -> None:
    """Warn of an eigenvalue at this `distance` from a pole, in units of 2π/T."""
    warn(
        f"An eigenvalue lies near the pole 2πik/T with k = {k}, at {distance:.1e} times 2π/T. "
        f"About {-np.log10(distance):.0f} digits of accuracy are lost, in the data too; rounding "
        f"alone may cause a relative error of {error:.0e}. Change T, or add damping."
    )


def nearest_pole(functional: Functional, eigenvalues: Array) -> tuple[int, float]:
    """The k of the pole 2πik/T closest to an eigenvalue, and the distance in units of 2π/T."""
    if not (functional.is_average or functional.periodic) or not len(eigenvalues):
        return 0, np.inf
    scaled = np.sort(eigenvalues * functional.T / (2j * np.pi))[::-1]
    poles = np.round(scaled.real)
    distances = np.where((poles == 0) & functional.is_average, np.inf, np.abs(scaled - poles))
    # Of a conjugate pair, name the positive one.
    index = np.argmax(distances <= 2 * distances.min() + 1e-12)
    return int(poles[index]), float(distances[index])


def ill_posed(functional: Functional, eigenvalues: Array) -> IllPosedError:
    """The error that says why rounding swamps the solution, as far as the eigenvalues tell."""
    k, distance = nearest_pole(functional, eigenvalues)
    if distance < NEAR_POLE:
        return on_pole(k) if k else standing_mode()
    T = functional.T
    growth = float(eigenvalues.real.max(initial=0.0))
    exponent = growth * (T - functional.latest)
    # Growth by exp(25) leaves only five of the sixteen digits.
    if exponent > 25:
        outcome = "overflows" if exponent > LARGEST_EXPONENT else "buries the solution in rounding"
        return IllPosedError(
            f"A mode grows at the rate {growth:.4g}, by a factor of exp({exponent:.4g}) after the "
            f"last time in the condition, which {outcome}. Shorten T, check the sign of the "
            f"reaction, or use a condition that looks at late times, such as a TimeAverage."
        )
    moderate = eigenvalues[np.abs(eigenvalues.real) * T < LARGEST_EXPONENT]
    seen = visibility(functional, moderate)
    if len(seen) and seen.min() < 1e-6:
        mode = np.real_if_close(moderate[seen.argmin()])
        if abs(mode) * T < NEAR_POLE:
            return standing_mode()
        return IllPosedError(
            f"The problem has no unique solution: the weights of the condition cancel the mode "
            f"exp(λt) with λ = {mode:.6g}, so any multiple of it can be added. Change the weights "
            f"or their times."
        )
    return IllPosedError(
        "The problem has no unique solution in floating point: rounding in the data changes it "
        "entirely. Fast modes die out before the condition sees them, or the rates span too many "
        "orders of magnitude. Give the condition some weight at t = 0, or shorten T."
    )


def warn_of_rounding(error: float, tol: float) -> None:
    """Warn if a relative error that rounding has caused exceeds `tol`."""
    if error > (1 + 4 * EPS) * tol:
        warn(
            f"Rounding limits the relative error to about {error:.0e}, above tol = {tol:g}: the "
            f"problem amplifies it, through growth, a mode that the condition hardly sees, or "
            f"rates that span many orders of magnitude. {accepting(error)}",
            cause="rounding",
        )


def accepting(error: float) -> str:
    """The advice for a relative error from rounding, which another run may make twice as large."""
    tol = 10 ** np.ceil(np.log10(2 * error))
    return f"Pass tol={tol:g} to accept that." if tol < 1 else "Hardly a digit can be trusted."
