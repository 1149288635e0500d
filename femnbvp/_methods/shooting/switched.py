"""Small symmetric systems whose matrices only jump, solved exactly from one jump to the next."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from math import factorial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import linalg

from ..._base.checks import EPS, Array
from ..._linalg.matrices import as_dense
from ..._semidiscrete import Affine
from ..._time.functional import Functional
from ..._time.piecewise import PiecewisePolynomial
from ..reduced.phi import DiagonalPhi
from .system import ShootingProblem

# Eigenvectors are kept up to this many bytes. Further ones are found again whenever needed.
KEPT_BYTES = 1e8


class ModalPiece(NamedTuple):
    """The equation a' + rates · a = forcing on one piece, for the coordinates a in its modes."""

    rates: Array
    modes: Array  # as columns
    to_modes: Array  # the inverse of `modes`
    forcing: Array  # row k multiplies the power k of the elapsed part of the piece
    width: float

    def evolved(self, start: Array, spans: Array) -> Array:
        """The coordinates after each span of time, of shape (spans, size)."""
        if len(self.forcing) == 1:
            exponents = -spans[:, None] * self.rates
            # This is (exp(z) − 1)/z, which is 1 at z = 0.
            phi = np.expm1(exponents) / np.where(exponents, exponents, 1) + (exponents == 0)
            return start + spans[:, None] * phi * (self.forcing[0] - self.rates * start)
        orders = np.arange(len(self.forcing))
        factorials = [factorial(order) for order in orders]
        scales = spans[:, None] * (spans[:, None] / self.width) ** orders * factorials
        starts = np.broadcast_to(start, (len(spans), 1, len(start)))
        terms = np.hstack([starts, scales[:, :, None] * self.forcing])
        return DiagonalPhi(-self.rates).step(spans, terms)

    def at_end(self, start: Array) -> Array:
        """The coordinates at the end of the piece."""
        return self.evolved(start, np.array([self.width]))[0]

    def integral(self, start: Array) -> Array:
        """The integral of the coordinates over the piece."""
        # The integral obeys the same equation, forced by the start and the forcing's integral.
        orders = np.arange(1, len(self.forcing) + 1)[:, None]
        forcing = np.vstack([start, self.width * self.forcing / orders])
        return self._replace(forcing=forcing).at_end(0 * start)

    def decay_integrals(self) -> Array:
        """The integral of exp(−rate · t) over the piece, for each mode."""
        return self._replace(forcing=np.ones((1, len(self.rates)))).at_end(0 * self.rates)


@dataclass(frozen=True, eq=False)
class SwitchedCoefficients:
    """y = reference + z, where z is a sum of exponentials and polynomials on each piece.

    The matrices are those of a `VaryingSystem`, dense and stacked. Their `columns` are the
    components of the signal that multiply them. With z in place of y, rounding is relative to the
    variation of the solution.
    """

    signal: PiecewisePolynomial
    masses: Array  # (count, size, size + Dirichlet values)
    mass_columns: Array
    stiffnesses: Array
    stiffness_columns: Array
    loads: Array
    lifted: Array
    reference: Array
    starts: Array  # z at the start of each piece
    _modes: dict[bytes, tuple[Array, Array]] = field(default_factory=dict, repr=False)

    degree = None  # The functions are no polynomials.

    @property
    def knots(self) -> Array:
        return self.signal.knots

    @cached_property
    def widths(self) -> Array:
        return self.signal.widths

    def values(self, times: Array) -> Array:
        return self.derivatives(times, 0) + self.reference

    def derivatives(self, times: Array, order: int = 1) -> Array:
        """The derivatives of z of some order, of shape (times, size). Order 0 gives z itself."""
        result = np.empty((len(times), len(self.reference)))
        if not len(times):
            return result
        pieces = self.signal.piece_of(times)
        by_piece = np.argsort(pieces, kind="stable")
        for chosen in np.split(by_piece, np.flatnonzero(np.diff(pieces[by_piece])) + 1):
            piece = int(pieces[chosen[0]])
            modal = self.modal(piece)
            spans = times[chosen] - self.knots[piece]
            coordinates = modal.evolved(modal.to_modes @ self.starts[piece], spans)
            forcing = modal.forcing
            for _ in range(order):  # The equation itself gives each derivative from the last.
                forces = polynomial.polyval(spans / modal.width, forcing).T
                coordinates = forces - modal.rates * coordinates
                forcing = polynomial.polyder(forcing, scl=1 / modal.width)
            result[chosen] = coordinates @ modal.modes.T
        return result

    def mean(self) -> Array:
        means, _ = self.piece_means
        return self.widths @ means / self.signal.T

    @cached_property
    def piece_means(self) -> tuple[Array, Array]:
        """The means of y and of y' over each piece."""
        means = np.empty(self.starts.shape)
        slopes = np.empty(self.starts.shape)
        for piece in range(len(self.starts)):
            modal = self.modal(piece)
            start = modal.to_modes @ self.starts[piece]
            means[piece] = modal.modes @ modal.integral(start) / modal.width
            slopes[piece] = modal.modes @ (modal.at_end(start) - start) / modal.width
        return means + self.reference, slopes

    def mass_on(self, piece: int) -> Array:
        """The mass matrix on a piece, with its columns for the Dirichlet values."""
        return np.tensordot(self.signal.coefficients[piece, 0, self.mass_columns], self.masses, 1)

    def modal(self, piece: int) -> ModalPiece:
        """The equation for z on a piece, in the eigenvectors of its matrices."""
        size = len(self.reference)
        width = self.widths[piece]
        signal = self.signal.coefficients[piece]
        mass = self.mass_on(piece)
        stiffness = np.tensordot(signal[0, self.stiffness_columns], self.stiffnesses, 1)

        # Pieces with the same matrices share their eigenvectors.
        key = signal[0, self._matrix_columns].tobytes()
        eigenpairs = self._modes.get(key)
        if eigenpairs is None:
            eigenpairs = linalg.eigh(stiffness[:, :size], mass[:, :size], check_finite=False)
            if len(self._modes) * size**2 * 8 < KEPT_BYTES:
                self._modes[key] = eigenpairs
        rates, modes = eigenpairs

        # The reference, the Dirichlet values and their rates all go to the right side.
        lifts = signal[:, self.lifted]
        lift_rates = lifts[1:] * np.arange(1, len(lifts))[:, None] / width
        forcing = signal @ self.loads
        forcing[0] -= stiffness[:, :size] @ self.reference
        forcing -= lifts @ stiffness[:, size:].T
        forcing[:-1] -= lift_rates @ mass[:, size:].T
        return ModalPiece(rates, modes, modes.T @ mass[:, :size], forcing @ modes, width)

    @cached_property
    def _matrix_columns(self) -> Array:
        return np.union1d(self.mass_columns, self.stiffness_columns)


def solve_switched(
    problem: ShootingProblem, reference: Array
) -> tuple[SwitchedCoefficients, float] | None:
    """The exact solution and its relative rounding error, or None if this method does not suit.

    The `reference` is any state near the solution.
    """
    if not (problem.system.regular and _is_switched(problem)):
        return None
    system = problem.system
    operator = system.operator
    functional = problem.functional
    pieces = len(system.signal.widths)
    solution = SwitchedCoefficients(
        signal=system.signal,
        masses=_stacked(operator.masses),
        mass_columns=operator.masses.columns,
        stiffnesses=_stacked(operator.stiffnesses),
        stiffness_columns=operator.stiffnesses.columns,
        loads=operator.loads,
        lifted=system.lifted,
        reference=reference,
        starts=np.zeros((pieces, system.size)),
    )
    target = problem.target - functional.of_constant * reference
    rounding = 10 * EPS
    if problem.is_initial_value:
        start = target / functional.at_start.real
        _sweep(solution, functional, start[:, None], pieces, problem.advance)
        return (solution, rounding) if np.isfinite(solution.starts).all() else None

    # Column 0 is the forced response from z = 0. The others are the free responses to each start.
    starts = np.eye(system.size, system.size + 1, 1)
    sweep = _sweep(solution, functional, starts, pieces, problem.advance)
    try:
        inverse = np.linalg.inv(sweep.values[:, 1:])
    except np.linalg.LinAlgError:
        return None
    gain = float(np.linalg.norm(inverse, 1)) * functional.size * sweep.growth
    # Where rounding would leave under three digits, shooting must solve or diagnose the problem.
    if not gain < 1e12:
        return None
    start = inverse @ (target - sweep.values[:, 0])
    # Once the start is forgotten, the forced response of the first sweep is the solution already.
    _sweep(solution, functional, start[:, None], sweep.remembered_pieces, problem.advance)
    return solution, rounding * gain


def _is_switched(problem: ShootingProblem) -> bool:
    """Whether the system is small and symmetric, and its matrices and the weight only jump."""
    system = problem.system
    # Above this size, an eigendecomposition costs more than the time steps across a piece.
    if system.size > 400 or not system.linear or problem.dtype.kind == "c":
        return False
    weight = problem.functional.weight
    if weight and weight.coefficients[:, 1:].any():
        return False
    columns = np.append(system.operator.masses.columns, system.operator.stiffnesses.columns)
    return not system.signal.coefficients[:, 1:, columns].any() and system.hermitian


def _stacked(affine: Affine) -> Array:
    return np.array([as_dense(matrix) for matrix in affine.matrices])


class _Sweep(NamedTuple):
    values: Array  # the left side of the condition, for each column
    growth: float  # the largest entry that a free response reached, and at least 1
    remembered_pieces: int  # after so many pieces, the free responses had died out


def _sweep(
    solution: SwitchedCoefficients,
    functional: Functional,
    states: Array,
    pieces: int,
    advance: Callable[[int], object],
) -> _Sweep:
    """Carry columns of states through the first `pieces`.

    Only column 0 is forced, and its values are written into `solution.starts`.
    """
    knots = solution.knots
    size = len(states)
    factors = np.zeros(len(knots))
    np.add.at(factors, np.searchsorted(knots, functional.times), functional.factors)
    weights = functional.weight(knots[:-1])[:, 0] if functional.weight else 0 * factors
    jumps = solution.signal.jumps()[:, solution.lifted]

    def jump(forced: Array, piece: int) -> None:
        """Change a state so that it holds the same heat once the Dirichlet values have jumped."""
        if jumps[piece].any():
            mass = solution.mass_on(piece)
            forced -= np.linalg.solve(mass[:, :size], mass[:, size:] @ jumps[piece])

    values = np.zeros(states.shape)
    growth = 1.0
    remembered_pieces = pieces
    for piece in range(pieces):
        if piece:
            jump(states[:, 0], piece)
        solution.starts[piece] = states[:, 0]
        count = states.shape[1]
        values[:, :count] += factors[piece] * states

        modal = solution.modal(piece)
        coordinates = modal.to_modes @ states
        if weights[piece]:
            integrals = modal.decay_integrals()[:, None] * coordinates
            integrals[:, 0] = modal.integral(coordinates[:, 0])
            values[:, :count] += weights[piece] * modal.modes @ integrals
        at_end = np.exp(-modal.width * modal.rates)[:, None] * coordinates
        at_end[:, 0] = modal.at_end(coordinates[:, 0])
        states = modal.modes @ at_end

        if count > 1:
            largest = float(np.abs(states[:, 1:]).max())
            growth = max(growth, largest)
            if largest < EPS / 10 / size:  # Even their sum is then lost in rounding.
                states = states[:, :1]
                remembered_pieces = piece + 1
        advance(1)
    if functional.periodic:
        jump(states[:, 0], 0)
    values[:, : states.shape[1]] += factors[-1] * states
    return _Sweep(values, growth, remembered_pieces)
