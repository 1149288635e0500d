"""What to tell the user when a problem has no solution, or only a doubtful one."""

import numpy as np

from .._base.checks import EPS, Array
from .._base.errors import IllPosedError, warn
from .._time.functional import Functional
from .characteristic import visibility
from .system import System

# Choices, held by tests/methods/test_random_problems.py and test_paper.py.
HOPELESS = 0.02  # a relative error from rounding alone at which nothing is left to return
NEAR_POLE = 1e-5  # distance from a pole, in units of 2π/T, that is worth a warning by itself
LARGEST_EXPONENT = 700.0  # derived: exp overflows at 709.8


def may_hide_trouble(system: System) -> bool:
    """Whether a mode that the data do not excite could still make the problem ill posed."""
    functional = system.functional
    if functional.is_average:
        return not (system.pencil.hermitian or system.dissipative)
    if system.contractive and abs(functional.at_start) > 0.9 * functional.size:
        return False
    led_by_start = 2 * abs(functional.at_start) > (1 + 1e-3) * functional.size
    return not (system.dissipative and (functional.periodic or led_by_start))


def on_pole(k: int) -> IllPosedError:
    return IllPosedError(
        f"The problem has no unique solution: the operator has an eigenvalue on the pole 2πik/T "
        f"with k = {k}. That mode completes whole cycles in [0, T], so the condition cannot see "
        f"it. Change T, or add damping."
    )


def standing_mode() -> IllPosedError:
    return IllPosedError(
        "The problem has no unique solution: the operator has the eigenvalue 0 (k = 0), as the "
        "constant temperature of an insulated body does, and the condition does not fix that "
        "mode, since it is time-periodic or its weights sum to zero. Add a DirichletBC or RobinBC "
        "on each body, or give a TimeAverage."
    )


def warn_near_pole(k: int, distance: float, error: float) -> None:
    """`distance` is in units of 2π/T."""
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
    """Why rounding swamps the solution, as far as the eigenvalues tell."""
    k, distance = nearest_pole(functional, eigenvalues)
    if distance < NEAR_POLE:
        return on_pole(k) if k else standing_mode()
    T, growth = functional.T, float(eigenvalues.real.max(initial=0.0))
    exponent = growth * (T - functional.latest)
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
    if error > (1 + 4 * EPS) * tol:
        warn(
            f"Rounding limits the relative error to about {error:.0e}, above tol = {tol:g}: the "
            f"problem amplifies it, through growth, a mode that the condition hardly sees, or "
            f"rates that span many orders of magnitude. Pass "
            f"tol={10 ** np.ceil(np.log10(error)):g} to accept that.",
            cause="rounding",
        )
