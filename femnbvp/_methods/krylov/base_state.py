"""u = w + v, where the steady state w is known beforehand and the subspace serves only v.

For an integral condition or a periodic state, w is the mean of u. Left to the subspace it would
widen every round, and its slow modes could look settled long before they are. Otherwise w is the
offset of the data, such as 293.15 K, so that no result depends on the zero of the scale.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.checks import EPS, Array
from ..._linalg.pencil import SingularShiftError
from ..._time.piecewise import PiecewisePolynomial
from .. import wellposedness
from ..system import System

# Tuned, and held by benchmarks/survey.py.
DOMINANT = 3.0  # an offset this many times the rest of the data is worth one more load
MOST_REFINEMENTS = 6
SOLVE_ACCURACY = 1e-13


@dataclass(frozen=True, eq=False)
class BaseState:
    """w = level · 1 + rest, and the system for v. The last of its loads is the steady one."""

    system: System
    level: complex = 0.0
    rest: Array | None = None  # None if w = 0
    load_rounding: Array | None = None  # of each entry of the steady load
    target_rounding: float = 0.0  # in the norm, from subtracting w
    # Where w took a solve: its error, and how far it moves if the inputs err by their own size.
    rounding: float = 0.0
    response: float = 0.0

    @property
    def vector(self) -> Array:
        rest = 0.0 if self.rest is None else self.rest
        return np.asarray(self.level * self.system.constant.vector + rest)


def base_state(system: System) -> BaseState:
    functional, signal = system.functional, system.signal
    if functional.periodic:
        return _periodic_mean(system) if signal.count else BaseState(system)
    if abs(functional.of_constant) < 0.1 * functional.size:
        return BaseState(system)
    level, rest = system.split_constant(system.target / functional.of_constant)
    if not len(functional.times):
        means = functional(signal) / functional.of_constant
        shifted = _about(system, means, *system.mean_residual, 0 * rest)
        # The rounding of `means` would be differentiated twice, if it were left in the signal.
        left = functional(shifted.signal)[:-1] / functional.of_constant
        shifted.signal.coefficients[:, 0, :-1] -= left
        return BaseState(shifted, level, rest, system.mean_residual[1])
    if abs(level) * system.constant.norm <= DOMINANT * system.norm(rest):
        return BaseState(system)
    start = signal.coefficients[0, 0]
    load, rounding = system.steady_residual(start, level, 0 * rest)
    shifted = _about(system, start, load, rounding, functional.of_constant * rest)
    return BaseState(shifted, level, 0 * rest, rounding, EPS / 2 * system.norm(system.target))


def _about(system: System, inputs: Array, load: Array, rounding: Array, target: Array) -> System:
    """The system for u − w, where w leaves the residual `load` when the signal is at `inputs`."""
    if not system.pencil.largest(float((np.abs(load) > 4 * rounding).any())):
        load = 0 * load
    moving = system.signal.time_dependent
    coefficients = _with_steady_component(system.signal, moving, inputs)
    return replace(
        system,
        signal=PiecewisePolynomial(system.signal.knots, coefficients),
        loads=np.vstack([system.loads[moving], load]),
        rate_loads=np.vstack([system.rate_loads[moving], np.zeros(len(load))]),
        target=target,
    )


def _with_steady_component(signal: PiecewisePolynomial, moving: Array, inputs: Array) -> Array:
    """The coefficients of the `moving` components less `inputs`, and then of the constant 1."""
    pieces, orders, _ = signal.coefficients.shape
    coefficients = np.zeros((pieces, orders, moving.sum() + 1), signal.coefficients.dtype)
    np.compress(moving, signal.coefficients, axis=2, out=coefficients[:, :, :-1])
    coefficients[:, 0] -= np.append(inputs[moving], -1)
    return coefficients


def _periodic_mean(system: System) -> BaseState:
    """K w = the mean load, by iterative refinement, whose last step shows what error is left."""
    pencil, signal = system.pencil, system.signal

    def solved(*loads: Array) -> Array:
        try:
            return pencil.solve([0.0], [np.array(loads)], SOLVE_ACCURACY)[0]
        except SingularShiftError:
            raise wellposedness.ill_posed(system.functional, np.zeros(1)) from None

    means = signal.integral() / system.T
    first, response = solved(means @ system.loads, signal.scattered_peaks() @ system.loads)
    (level, rest), change = system.split_constant(first), np.inf
    signs, response = np.sign(system.white_noise()), system.norm(response)
    for _ in range(MOST_REFINEMENTS):
        residual, rounding = system.steady_residual(means, level, rest)
        correction, noise = solved(residual, signs * rounding)
        before, change, noise = change, system.norm(correction), system.norm(noise)
        shift, rest = system.split_constant(rest + correction)
        level += shift
        if not 4 * max(noise, EPS * system.norm(first)) < change < before / 2:
            break
    error = change + noise + signal.mean_rounding.max() * response
    if not error <= wellposedness.HOPELESS * max(system.norm(first), EPS**0.5 * response):
        raise wellposedness.ill_posed(system.functional, np.zeros(1))
    shifted = _about(system, means, 0 * rest, rounding, system.target)
    return BaseState(shifted, level, rest, rounding=error, response=response)
