"""u = w + v, where the steady state w is known beforehand and the subspace serves only v.

For a time average or a periodic state, w is the mean of u. Left to the subspace it would widen
every round, and its slow modes could look settled long before they are. Under any other condition
w is the offset of the data, such as 293.15 K, so that no result depends on the zero of the scale.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.checks import EPS, Array
from ..._linalg.pencil import SingularShiftError
from ..._time.piecewise import PiecewisePolynomial
from .. import wellposedness
from ..reduced.rounding import FITTED_MEAN
from ..scale import split_constant
from ..system import System

# Tuned, and held by benchmarks/survey.py.
DOMINANT = 3.0  # an offset this many times the rest of the data is worth one more load
ASSEMBLY_ROUNDING = 4 * EPS  # of a row sum of K, relative to the size of the row
SOLVE_ACCURACY = 1e-13


@dataclass(frozen=True, eq=False)
class BaseState:
    """w = level · 1 + rest, and the system for v. The last of its loads is the steady one."""

    system: System
    level: complex = 0.0
    rest: Array | None = None  # None if w = 0
    load_rounding: Array | None = None  # of each entry of the steady load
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
    level, rest = split_constant(system, system.target / functional.of_constant)
    if functional.is_average:
        return _about(system, level, rest, signal.integral() / system.T, 0 * rest)
    if abs(level) * system.constant.norm <= DOMINANT * system.norm(rest):
        return BaseState(system)
    start = signal.coefficients[0, 0]
    return _about(system, level, 0 * rest, start, functional.of_constant * rest)


def _about(system: System, level: complex, rest: Array, inputs: Array, target: Array) -> BaseState:
    """The system for u − w, with the signal measured from the values `inputs`."""
    load, rounding = _residual(system, inputs, level, rest)
    if not system.pencil.largest(float((np.abs(load) > 4 * rounding).any())):
        load = 0 * load
    moving = system.signal.time_dependent
    coefficients = _with_steady_component(system.signal, moving, inputs)
    shifted = replace(
        system,
        signal=PiecewisePolynomial(system.signal.knots, coefficients),
        loads=np.vstack([system.loads[moving], load]),
        rate_loads=np.vstack([system.rate_loads[moving], np.zeros(len(load))]),
        target=target,
    )
    return BaseState(shifted, level, rest, rounding)


def _with_steady_component(signal: PiecewisePolynomial, moving: Array, inputs: Array) -> Array:
    """The coefficients of the `moving` components less `inputs`, and then of the constant 1."""
    pieces, orders, _ = signal.coefficients.shape
    coefficients = np.zeros((pieces, orders, moving.sum() + 1), signal.coefficients.dtype)
    np.compress(moving, signal.coefficients, axis=2, out=coefficients[:, :, :-1])
    coefficients[:, 0] -= np.append(inputs[moving], -1)
    return coefficients


def _residual(system: System, inputs: Array, level: complex, rest: Array) -> tuple[Array, Array]:
    """inputs @ loads − K w, and the rounding in each entry."""
    pencil, constant = system.pencil, system.constant.vector
    sums, image = pencil.stiffness(np.array([constant, rest]))
    row_sizes = pencil.row_scales()[1]
    if system.unit is not None:
        # Conduction does nothing to a constant. What assembly left would be a source ∝ level.
        sums = np.where(np.abs(sums) > ASSEMBLY_ROUNDING * row_sizes, sums, 0)
    magnitudes = np.abs(inputs) @ np.abs(system.loads)
    magnitudes += row_sizes * (np.abs(rest) + abs(level) * (sums != 0))
    return inputs @ system.loads - level * sums - image, EPS / 2 * magnitudes


def _periodic_mean(system: System) -> BaseState:
    """K w = the mean load, with a step of refinement. A second step shows what error is left."""
    pencil, signal = system.pencil, system.signal

    def solved(*loads: Array) -> Array:
        try:
            return pencil.solve([0.0], [np.array(loads)], SOLVE_ACCURACY)[0]
        except SingularShiftError:
            raise wellposedness.ill_posed(system.functional, np.zeros(1)) from None

    means = signal.integral() / system.T
    first, response = solved(means @ system.loads, signal.scattered_peaks() @ system.loads)
    level, rest = split_constant(system, first)
    change, rest = split_constant(
        system, rest + solved(_residual(system, means, level, rest)[0])[0]
    )
    residual, rounding = _residual(system, means, level + change, rest)
    signs = np.sign(system.white_noise())
    errors = [system.norm(vector) for vector in solved(residual, signs * rounding)]
    response = system.norm(response)
    error = sum(errors) + (FITTED_MEAN if signal.degree > 1 else EPS) * response
    if not error <= wellposedness.HOPELESS * max(system.norm(first), EPS**0.5 * response):
        raise wellposedness.ill_posed(system.functional, np.zeros(1))
    shifted = _about(system, level + change, rest, means, system.target).system
    shifted.loads[-1] = 0
    return BaseState(shifted, level + change, rest, None, error, response)
