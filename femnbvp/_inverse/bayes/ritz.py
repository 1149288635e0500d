"""Functions of A = M⁻¹K applied to many vectors, each in a small subspace of its own.

The subspaces are rational Krylov spaces (Güttel, GAMM-Mitteilungen 36, 2013) that grow in step, so
that all vectors share each factorization and are solved for as a block.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np

from ..._base.batches import batches
from ..._base.checks import EPS, Array
from ..._linalg.pencil import Pencil

# Nearly parallel eigenvectors are parted by a random change of this size in the matrix. That costs
# as much accuracy, and leaves rounding of EPS over it, so √EPS is best ("Gaussian regularization of
# the pseudospectrum and Davies' conjecture", arXiv:1906.11819).
PERTURBATION = 1e-8
# Lengths and angles below this are within some thousand roundings of zero.
NEAR_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class RitzModes:
    """g(A) M⁻¹ b ≈ g(rates) @ mixing @ basis, for each load b of a block."""

    rates: Array  # (loads, k)
    mixing: Array  # (loads, k, k)
    basis: Array  # (loads, k, size)
    error: float  # relative, for the functions that were tested

    def combined(self, load: int, values: Array) -> Array:
        """The vectors for functions with these `values` (..., k) at the rates of one load."""
        return (values @ self.mixing[load]).real @ self.basis[load]


@dataclass(frozen=True, eq=False)
class RitzGoal:
    """The functions g that must be accurate, and the shifts that suit them."""

    functions: Callable[[Array], Array]  # from rates to an array (groups, functions, rates)
    tol: float
    shifts: list[float]  # used in turn; [0] alone is for g = 1/λ, which one solve gives
    pole_at_zero: bool = False
    sees_fast_modes: bool = False  # g does not vanish as λ grows


def ritz_modes(
    pencil: Pencil, loads: Any, goal: RitzGoal, *, adjoint: bool = False
) -> Iterator[tuple[int, RitzModes]]:
    """For a real pencil, the modes of one block of loads at a time, with its first number."""
    # One step adds about a million values to the bases, but at least 8 loads share each solve.
    block_size = max((1 << 20) // max(pencil.size, 1), 8)
    for batch in batches(loads.shape[0], block_size):
        block = loads[batch]
        if not isinstance(block, np.ndarray):
            block = block.toarray()
        # g may overflow at a stray Ritz value, which goes away as the subspace grows.
        with np.errstate(all="ignore"):
            modes = _converged(_KrylovSpaces(pencil, block, adjoint), goal)
        yield batch.start, modes


def _converged(spaces: _KrylovSpaces, goal: RitzGoal) -> RitzModes:
    """Grow the subspaces until the functions of the goal stop changing, or for 120 steps."""
    typical_rate = goal.shifts[0]
    steady = typical_rate == 0
    if goal.sees_fast_modes:
        spaces.add(spaces.pencil.solve_mass(spaces.loads))
    if goal.pole_at_zero or steady:
        spaces.step(0.0, goal.tol)
    if steady:
        return RitzModes(*spaces.diagonalised(1.0), spaces.basis, 0.0)

    shifts = list(goal.shifts)
    turns = cycle(shifts)
    spaces.step(next(turns), goal.tol)
    stall_steps = 12
    next_stall = len(shifts) + stall_steps
    previous = None
    errors = [np.inf]
    while True:
        # Each look costs an eigenvalue problem, so larger subspaces are looked at less often.
        for _ in range(max(len(shifts), spaces.size // 6)):
            spaces.step(next(turns), goal.tol)
        rates, mixing = spaces.diagonalised(typical_rate)
        values = goal.functions(rates.ravel())
        values = np.moveaxis(values.reshape(*values.shape[:2], *rates.shape), 2, 0)
        coefficients = (values @ mixing[:, None]).real
        if previous is not None:
            errors.append(_relative_change(previous, coefficients))
        previous = coefficients
        if errors[-1] <= goal.tol or _at_rounding_floor(errors) or spaces.size >= 120:
            return RitzModes(rates, mixing, spaces.basis, errors[-1])
        if spaces.size >= next_stall:
            # Flow, or the poles of a condition, call for a shift of the size of the Ritz values.
            # Rounding it to a power of 4 lets the blocks share its factorization.
            power = np.log(np.median(np.abs(rates)) / typical_rate) / np.log(4.0)
            shifts.insert(0, typical_rate * 4.0 ** float(np.round(power)))
            turns = cycle(shifts)
            next_stall += stall_steps


def _at_rounding_floor(errors: list[float]) -> bool:
    """Whether the last four looks gained nothing, at a level that rounding can explain."""
    if len(errors) <= 6:
        return False
    return min(errors[:-4]) <= min(errors[-4:]) < 1e3 * PERTURBATION


def _relative_change(previous: Array, coefficients: Array) -> float:
    """The largest relative change of coefficients of shape (loads, groups, functions, k)."""
    difference = coefficients.copy()
    difference[..., : previous.shape[-1]] -= previous
    sizes = np.linalg.norm(coefficients, axis=-1)
    # A function far below the largest of its group need not be accurate for its own size.
    sizes = np.maximum(sizes, 1e-2 * sizes.max(axis=-1, keepdims=True))
    change = (np.linalg.norm(difference, axis=-1) / np.where(sizes, sizes, 1)).max()
    return float(change) if np.isfinite(change) else np.inf


class _KrylovSpaces:
    """For each load an M-orthonormal basis V, and H = V K Vᵀ.

    A subspace that can grow no further takes zero vectors, so that all keep the same size.
    """

    def __init__(self, pencil: Pencil, loads: Array, adjoint: bool) -> None:
        self.pencil = pencil
        self.loads = loads
        self.size = 0
        self._adjoint = adjoint and not pencil.hermitian
        self._next_loads = loads
        self._orthogonality_loss = EPS
        # The first store is V. Without symmetry, the rows of H need K V as a second.
        store_count = 1 if pencil.hermitian else 2
        self._stores = np.empty((store_count, len(loads), 12, pencil.size))
        self._matrix = np.zeros((len(loads), 0, 0))

    @property
    def basis(self) -> Array:
        return self._stores[0, :, : self.size]

    def step(self, shift: float, tol: float) -> None:
        """Add (K + shift M)⁻¹ M times the latest vector to each subspace."""
        block = self._next_loads
        if self.pencil.size:
            solver_tol = max(tol / 100, NEAR_ROUNDING)
            block = self.pencil.solve([shift], [block], solver_tol, self._adjoint)[0]
        self.add(block)

    def add(self, block: Array) -> None:
        """Add each row of `block` to its own subspace."""
        block, self._next_loads = self._orthonormalised(block)
        images = self.pencil.stiffness(block)
        k = self.size
        if k == self._stores.shape[2]:
            self._stores = np.concatenate([self._stores, np.empty_like(self._stores)], axis=2)
        self._stores[0, :, k] = block
        self.size += 1
        self._matrix = np.pad(self._matrix, ((0, 0), (0, 1), (0, 1)))
        self._matrix[:, k] = self._matrix[:, :, k] = _dots(self.basis, images)
        if not self.pencil.hermitian:
            self._stores[1, :, k] = images
            self._matrix[:, k] = _dots(self._stores[1, :, : self.size], block)

    def _orthonormalised(self, block: Array) -> tuple[Array, Array]:
        """The new part of each row by Gram–Schmidt, at unit length or zero, and M times it."""
        peaks = np.abs(block).max(axis=1, keepdims=True, initial=0.0)
        block = block / np.where(peaks, peaks, 1)
        weighted = self.pencil.mass(block)
        lengths = np.sqrt(_dots(block[:, None], weighted))
        least_lengths = NEAR_ROUNDING * lengths
        for _ in range(3 if self.size else 0):
            block -= (_dots(self.basis, weighted)[:, None] @ self.basis)[:, 0]
            weighted = self.pencil.mass(block)
            previous_lengths = lengths
            lengths = np.sqrt(np.abs(_dots(block[:, None], weighted)))
            # A pass magnifies the loss of orthogonality by as much as it shortens the vector.
            kept = lengths > least_lengths
            growth = float((previous_lengths[kept] / lengths[kept]).max(initial=1.0))
            if growth < 2:
                break
            if self._orthogonality_loss * growth < NEAR_ROUNDING:
                self._orthogonality_loss *= growth
                break
        scales = np.where(lengths > least_lengths, 1 / lengths, 0)
        return block * scales, weighted * scales

    def diagonalised(self, typical_rate: float) -> tuple[Array, Array]:
        """The Ritz values, and the part of the load in each Ritz vector, as coefficients in V."""
        shares = _dots(self.basis, self.loads)[:, :, None]
        matrix = self._matrix.transpose(0, 2, 1) if self._adjoint else self._matrix
        # A zero vector would have the rate 0, where g may have a pole. Any other rate will do.
        unused = ~matrix.any(axis=1) & (shares[:, :, 0] == 0)
        matrix = matrix + typical_rate * np.eye(self.size) * unused[:, None]
        if self.pencil.hermitian:
            rates, vectors = np.linalg.eigh(matrix)
            rows = vectors.transpose(0, 2, 1)
            return rates, rows * (rows @ shares)
        rates, vectors = np.linalg.eig(matrix)
        parallel = np.linalg.cond(vectors) > 1 / PERTURBATION
        if parallel.any():
            change = np.random.default_rng(0).standard_normal(matrix.shape[1:])
            change = PERTURBATION * typical_rate * change * parallel[:, None, None]
            rates, vectors = np.linalg.eig(matrix + change)
        return rates, vectors.transpose(0, 2, 1) * np.linalg.solve(vectors, shares)


def _dots(bases: Array, vectors: Array) -> Array:
    """The products of each basis (k, size) with its own vector."""
    return (bases @ vectors[:, :, None])[:, :, 0]
