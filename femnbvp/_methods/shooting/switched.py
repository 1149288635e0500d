"""Small symmetric systems whose matrices only jump, solved exactly from one jump to the next."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import factorial

import numpy as np
from numpy.polynomial import polynomial
from scipy import linalg

from ..._base.checks import EPS, Array
from ..._linalg.matrices import as_dense
from ..._time.functional import Functional
from ..._time.piecewise import PiecewisePolynomial
from ..reduced.phi import DiagonalPhi
from .shooting import ShootingProblem

KEPT_BYTES = 1e8  # a choice: of eigenvectors, beyond which they are found again when needed
FORGOTTEN = EPS / 10  # derived: what is left of u(0) once it no longer matters
# Tuned: forward propagation is left to shooting where it would magnify rounding by more.
MOST_GAIN = 1e12
ROUNDINGS = 10


def is_switched(task: ShootingProblem) -> bool:
    """Whether the matrices are Hermitian and constant on each piece, as the weight is."""
    system, weight = task.system, task.functional.weight
    affines = system.operator.masses, system.operator.stiffnesses
    return (
        system.linear
        and task.dtype.kind != "c"
        and not (weight and weight.coefficients[:, 1:].any())
        and not any(system.signal.coefficients[:, 1:, a.columns].any() for a in affines)
        and system.hermitian
    )


@dataclass(frozen=True, eq=False)
class SwitchedCoefficients:
    """y = reference + z, where z is a sum of exponentials and polynomials on each piece.

    The matrices are those of a `VaryingSystem`, stacked. With z in place of y, rounding is relative
    to the variation of the solution.
    """

    signal: PiecewisePolynomial
    masses: Array  # (count, size, size + lifts)
    mass_columns: Array
    stiffnesses: Array
    stiffness_columns: Array
    loads: Array
    lifted: Array
    reference: Array
    starts: Array  # z at the start of each piece
    _modes: dict[bytes, tuple[Array, Array]] = field(default_factory=dict, repr=False)

    def matrices(self, piece: int) -> tuple[Array, Array]:
        levels = self.signal.coefficients[piece, 0]
        return (
            np.tensordot(levels[self.mass_columns], self.masses, 1),
            np.tensordot(levels[self.stiffness_columns], self.stiffnesses, 1),
        )

    def modal(self, piece: int) -> tuple[Array, Array, Array, Array]:
        """The rates, the modes as columns, their inverse, and the forcing by powers of θ."""
        size, signal = len(self.reference), self.signal.coefficients[piece]
        mass, stiffness = self.matrices(piece)
        key = signal[0, self._columns].tobytes()
        if not (found := self._modes.get(key)):
            found = linalg.eigh(stiffness[:, :size], mass[:, :size], check_finite=False)
            if len(self._modes) * size**2 * 8 < KEPT_BYTES:
                self._modes[key] = found
        rates, modes = found
        forcing, lifts = signal @ self.loads, signal[:, self.lifted]
        forcing[0] -= stiffness[:, :size] @ self.reference
        forcing -= lifts @ stiffness[:, size:].T
        slopes = lifts[1:] * np.arange(1, len(lifts))[:, None] / self.widths[piece]
        forcing[:-1] -= slopes @ mass[:, size:].T
        return rates, modes, modes.T @ mass[:, :size], forcing @ modes

    @cached_property
    def _columns(self) -> Array:
        return np.union1d(self.mass_columns, self.stiffness_columns)

    @property
    def knots(self) -> Array:
        return self.signal.knots

    @property
    def degree(self) -> None:
        return None

    @cached_property
    def widths(self) -> Array:
        return self.signal.widths

    def derivatives(self, times: Array, order: int = 1) -> Array:
        """Those of z, which is the one of order 0."""
        pieces, result = self.signal.piece_of(times), np.empty((len(times), len(self.reference)))
        by_piece = np.argsort(pieces, kind="stable")
        groups = np.split(by_piece, np.flatnonzero(np.diff(pieces[by_piece])) + 1)
        for chosen in groups[: len(times)]:
            piece = int(pieces[chosen[0]])
            rates, modes, inverse, forcing = self.modal(piece)
            spans, width = times[chosen] - self.signal.knots[piece], self.widths[piece]
            modal = _evolved(rates, inverse @ self.starts[piece], forcing, spans, width)
            for _ in range(order):
                modal = polynomial.polyval(spans / width, forcing).T - rates * modal
                forcing = polynomial.polyder(forcing, scl=1 / width)
            result[chosen] = modal @ modes.T
        return result

    def values(self, times: Array) -> Array:
        return np.asarray(self.derivatives(times, 0) + self.reference)

    def mean(self) -> Array:
        return np.asarray(self.widths @ self.piece_means[0] / self.signal.T)

    @cached_property
    def piece_means(self) -> tuple[Array, Array]:
        """Those of y and of y' on each piece."""
        means, slopes = np.empty((2, *self.starts.shape))
        for piece, width in enumerate(self.widths.tolist()):
            rates, modes, inverse, forcing = self.modal(piece)
            start = inverse @ self.starts[piece]
            means[piece] = modes @ _integrated(rates, start, forcing, width) / width
            end = _evolved(rates, start, forcing, np.array([width]), width)[0]
            slopes[piece] = modes @ (end - start) / width
        return means + self.reference, slopes


def _evolved(rates: Array, start: Array, forcing: Array, spans: Array, width: float) -> Array:
    """The modes after each span, of shape (spans, size)."""
    if len(forcing) == 1:
        exponents = -spans[:, None] * rates
        relaxed = np.expm1(exponents) / np.where(exponents, exponents, 1) + (exponents == 0)
        return np.asarray(start + spans[:, None] * relaxed * (forcing[0] - rates * start))
    orders = np.arange(len(forcing))
    scales = spans[:, None] * (spans[:, None] / width) ** orders * [*map(factorial, orders)]
    first = np.broadcast_to(start, (len(spans), 1, len(start)))
    return DiagonalPhi(-rates).step(spans, np.hstack([first, scales[:, :, None] * forcing]))


def _integrated(rates: Array, start: Array, forcing: Array, width: float) -> Array:
    """The integral over a piece obeys the same equation, with the integral of the forcing."""
    integral = np.vstack([start, width * forcing / np.arange(1, len(forcing) + 1)[:, None]])
    return np.asarray(_evolved(rates, 0 * start, integral, np.array([width]), width)[0])


def solve_switched(
    task: ShootingProblem, reference: Array
) -> tuple[SwitchedCoefficients, float] | None:
    """The solution and its relative rounding error, or None where that is out of bounds."""
    system, functional, size = task.system, task.functional, task.system.size
    masses, stiffnesses = system.operator.masses, system.operator.stiffnesses
    found = SwitchedCoefficients(
        system.signal,
        *(np.array([*map(as_dense, masses.matrices)]), masses.columns),
        *(np.array([*map(as_dense, stiffnesses.matrices)]), stiffnesses.columns),
        system.operator.loads,
        system.lifted,
        reference,
        np.zeros((len(system.signal.widths), size)),
    )
    target = task.target - functional.of_constant * reference
    if task.explicit:
        _propagate(found, functional, (target / functional.at_start.real)[:, None], task)
        return (found, ROUNDINGS * EPS) if np.isfinite(found.starts).all() else None
    # Column 0 is the forced response from z = 0, and the others are the responses to each start.
    value, growth, reach = _propagate(found, functional, np.eye(size, size + 1, 1), task)
    try:
        inverse = np.linalg.inv(value[:, 1:])
    except np.linalg.LinAlgError:
        return None
    gain = float(np.linalg.norm(inverse, 1)) * functional.size * growth
    if not gain < MOST_GAIN:
        return None
    start = inverse @ (target - value[:, 0])
    _propagate(replace(found, starts=found.starts[:reach]), functional, start[:, None], task)
    return found, ROUNDINGS * EPS * gain


def _propagate(
    found: SwitchedCoefficients, functional: Functional, states: Array, task: ShootingProblem
) -> tuple[Array, float, int]:
    """Carry columns through the pieces that `found` has starts for, and fill those from the first.

    Only the first column is forced. Returns the functional of all, how large the others grew, and
    after how many pieces they had died out.
    """
    signal, size, pieces = found.signal, len(states), len(found.starts)
    factors = np.zeros(len(signal.knots))
    np.add.at(factors, np.searchsorted(signal.knots, functional.times), functional.factors)
    weights = functional.weight(signal.knots[:-1])[:, 0] if functional.weight else 0 * factors
    jumps = signal.jumps()[:, found.lifted]
    value, growth, reach = np.zeros(states.shape), 1.0, pieces

    def jumped(states: Array, piece: int) -> Array:
        if jumps[piece].any():
            mass = found.matrices(piece)[0]
            states[:, 0] -= np.linalg.solve(mass[:, :size], mass[:, size:] @ jumps[piece])
        return states

    for piece, width in enumerate(found.widths[:pieces].tolist()):
        states = jumped(states, piece) if piece else states
        found.starts[piece], count = states[:, 0], states.shape[1]
        value[:, :count] += factors[piece] * states
        rates, modes, inverse, forcing = found.modal(piece)
        modal, span = inverse @ states, np.array([width])
        if weights[piece]:
            free = _evolved(rates, 0 * rates, np.ones((1, size)), span, width).T * modal
            free[:, 0] = _integrated(rates, modal[:, 0], forcing, width)
            value[:, :count] += weights[piece] * modes @ free
        forced = _evolved(rates, modal[:, 0], forcing, span, width)[0]
        modal *= np.exp(-width * rates)[:, None]
        modal[:, 0] = forced
        states = modes @ modal
        if count > 1:
            left = float(np.abs(states[:, 1:]).max())
            growth = max(growth, left)
            if left < FORGOTTEN / size:
                states, reach = states[:, :1], piece + 1
        task.advance(1)
    states = jumped(states, 0) if functional.periodic else states
    value[:, : states.shape[1]] += factors[-1] * states
    return value, growth, reach
