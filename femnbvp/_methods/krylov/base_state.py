"""The split u = w + v: a steady state w that is known beforehand, and a rest v for the subspace.

Under an integral condition or in a periodic state, w is the mean of u. If the subspace had to find
that mean, every round would be wider, and its slow modes could look settled long before they are.
Under other conditions w is the offset of the data, such as 293.15 K, so that no result depends on
the zero of the scale.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.checks import EPS, Array
from ..._linalg.pencil import SingularShiftError
from ..._time.piecewise import PiecewisePolynomial
from .. import wellposedness
from ..system import FULL_ACCURACY, System


@dataclass(frozen=True, eq=False)
class BaseState:
    """The state w = level · 1 + rest, and the system for v, whose last load is the steady one."""

    system: System
    level: complex = 0.0
    rest: Array | None = None  # None stands for w = 0.
    load_rounding: Array | None = None  # The rounding in each entry of the steady load.
    target_rounding: float = 0.0  # The norm of the rounding that subtracting w left in the target.
    rounding: float = 0.0  # The error of w, if it took a solve.
    response: float = 0.0  # How far that w moves if the inputs err by their own size.

    @property
    def vector(self) -> Array:
        """The state w."""
        rest = 0.0 if self.rest is None else self.rest
        return self.level * self.system.constant.vector + rest


def base_state(system: System) -> BaseState:
    """The steady part of the solution, as far as the condition reveals it."""
    functional = system.functional
    if functional.periodic:
        return _periodic_mean(system) if system.signal.count else BaseState(system)
    if abs(functional.of_constant) < 0.1 * functional.size:
        # The weights nearly cancel, so the target says little about the level of u.
        return BaseState(system)
    level, rest = system.split_constant(system.target / functional.of_constant)
    if not len(functional.times):
        return _weighted_mean(system, level, rest)
    # An offset costs one more load, which pays only if it dominates the data.
    if abs(level) * system.constant.norm <= 3 * system.norm(rest):
        return BaseState(system)
    return _offset(system, level, rest)


def _weighted_mean(system: System, level: complex, rest: Array) -> BaseState:
    """The base state under an integral condition, whose target is a weighted mean of u."""
    functional = system.functional
    mean_inputs = functional(system.signal) / functional.of_constant
    load, rounding = system.mean_residual
    shifted = _system_for_rest(system, mean_inputs, load, rounding, target=0 * rest)
    # Subtracting the means leaves their rounding in the signal, and the solution would
    # differentiate that twice. A second subtraction removes it.
    leftover = functional(shifted.signal)[:-1] / functional.of_constant
    shifted.signal.coefficients[:, 0, :-1] -= leftover
    return BaseState(shifted, level, rest, load_rounding=rounding)


def _offset(system: System, level: complex, rest: Array) -> BaseState:
    """The constant `level` as the base state, with the inputs counted from their first values."""
    first_inputs = system.signal.coefficients[0, 0]
    load, rounding = system.steady_residual(first_inputs, level, 0 * rest)
    target = system.functional.of_constant * rest
    shifted = _system_for_rest(system, first_inputs, load, rounding, target)
    target_rounding = EPS / 2 * system.norm(system.target)
    return BaseState(shifted, level, 0 * rest, rounding, target_rounding)


def _periodic_mean(system: System) -> BaseState:
    """The solution of K w = mean load, by iterative refinement, whose last step is its error."""
    signal = system.signal

    def solve(*loads: Array) -> Array:
        try:
            return system.pencil.solve([0.0], [np.array(loads)], FULL_ACCURACY)[0]
        except SingularShiftError:
            raise wellposedness.ill_posed(system.functional, np.zeros(1)) from None

    mean_inputs = signal.integral() / system.T
    state, moved = solve(mean_inputs @ system.loads, signal.scattered_peaks() @ system.loads)
    size = system.norm(state)
    response = system.norm(moved)
    level, rest = system.split_constant(state)

    random_signs = np.sign(system.white_noise())
    change = np.inf
    for _ in range(6):
        residual, rounding = system.steady_residual(mean_inputs, level, rest)
        correction, effect_of_rounding = solve(residual, random_signs * rounding)
        previous_change = change
        change = system.norm(correction)
        noise = system.norm(effect_of_rounding)
        level_change, rest = system.split_constant(rest + correction)
        level += level_change
        # Refinement helps while its steps are clearly above rounding, and still shrink.
        if not 4 * max(noise, EPS * size) < change < previous_change / 2:
            break

    error = change + noise + signal.mean_rounding.max() * response
    if not error <= wellposedness.HOPELESS * max(size, EPS**0.5 * response):
        raise wellposedness.ill_posed(system.functional, np.zeros(1))
    shifted = _system_for_rest(system, mean_inputs, 0 * rest, rounding, system.target)
    return BaseState(shifted, level, rest, rounding=error, response=response)


def _system_for_rest(
    system: System, inputs: Array, load: Array, rounding: Array, target: Array
) -> System:
    """The system for u − w, where w leaves the residual `load` when the signal equals `inputs`."""
    exceeds_rounding = (np.abs(load) > 4 * rounding).any()
    if not system.pencil.largest(float(exceeds_rounding)):
        load = 0 * load
    moving = system.signal.time_dependent
    return replace(
        system,
        signal=_deviations_and_one(system.signal, inputs),
        loads=np.vstack([system.loads[moving], load]),
        rate_loads=np.vstack([system.rate_loads[moving], np.zeros(len(load))]),
        target=target,
    )


def _deviations_and_one(signal: PiecewisePolynomial, inputs: Array) -> PiecewisePolynomial:
    """The components that depend on time, less their `inputs`, followed by the constant 1."""
    moving = signal.time_dependent
    pieces, orders, _ = signal.coefficients.shape
    coefficients = np.zeros((pieces, orders, moving.sum() + 1), signal.coefficients.dtype)
    np.compress(moving, signal.coefficients, axis=2, out=coefficients[:, :, :-1])
    coefficients[:, 0, :-1] -= inputs[moving]
    coefficients[:, 0, -1] = 1
    return PiecewisePolynomial(signal.knots, coefficients)
