"""Functions of A = M⁻¹K applied to many vectors, each in a small subspace of its own.

The subspaces are rational Krylov spaces (Güttel, GAMM-Mitteilungen 36, 2013) that grow in step, so
that all vectors share each factorization and are solved for as a block.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from ..._base.checks import EPS, Array
from ..._linalg.pencil import Pencil

# Tuned on benchmarks/inference.py and tests/inverse/test_responses.py.
VALUES_PER_BLOCK = 1 << 20
LEAST_BLOCK = 8
MOST_STEPS = 120
STALL_STEPS = 12  # after each run of these, one more shift is taken from the Ritz values
STALL_SHIFT_RATIO = 4.0
DEPENDENT = 1e-12
MOST_LOSS = 1e-12  # of orthogonality
# A function this much smaller than the largest of its group need not be accurate for its own size.
MINOR = 1e-2
# Eigenvectors worse conditioned than the inverse of this are parted by a random change of this
# size (Davies, SIAM J. Matrix Anal. Appl. 29, 2007), which costs about as much accuracy.
PERTURBATION = 1e-8


@dataclass(frozen=True, eq=False)
class Modes:
    """g(A) M⁻¹ b ≈ g(rates) @ mixing @ basis, for each of some loads b."""

    rates: Array  # (loads, k)
    mixing: Array  # (loads, k, k)
    basis: Array  # (loads, k, size)
    error: float  # relative, for the functions that were tested

    def combined(self, load: int, values: Array) -> Array:
        """The vectors for functions with these `values` (..., k) at the rates of one load."""
        return np.asarray((values @ self.mixing[load]).real @ self.basis[load])


@dataclass(frozen=True, eq=False)
class Goal:
    """The functions g that must be accurate, and the shifts that suit them."""

    functions: Callable[[Array], Array]  # from rates to an array (groups, functions, rates)
    tol: float
    shifts: list[float]  # used in turn; [0] alone is for g = 1/λ, which one solve gives
    # Whether g has a pole at 0, and whether it stays away from 0 for fast modes.
    slow: bool = False
    rough: bool = False


def modes_of(
    pencil: Pencil, loads: Array, goal: Goal, *, adjoint: bool = False
) -> Iterator[tuple[int, Modes]]:
    """For a real pencil, the modes of a few loads at a time, with the number of the first."""
    count = max(VALUES_PER_BLOCK // max(pencil.size, 1), LEAST_BLOCK)
    for first in range(0, loads.shape[0], count):
        block = loads[first : first + count]
        block = block if isinstance(block, np.ndarray) else block.toarray()
        with np.errstate(all="ignore"):  # a stray Ritz value may overflow, and is outgrown
            modes = _converged(_Subspaces(pencil, block, adjoint), goal)
        yield first, modes


def _converged(spaces: "_Subspaces", goal: Goal) -> Modes:
    scale, shifts = goal.shifts[0], list(goal.shifts)
    if goal.rough:
        spaces.add(spaces.pencil.solve_mass(spaces.loads))
    if goal.slow or not scale:
        spaces.step(0.0, goal.tol)
    if not scale:
        return Modes(*spaces.diagonalised(1.0), spaces.basis, 0.0)
    turns, before, errors = cycle(shifts), np.zeros(0), [np.inf]
    spaces.step(next(turns), goal.tol)
    while True:
        for _ in range(max(len(shifts), spaces.size // 6)):
            spaces.step(next(turns), goal.tol)
        rates, mixing = spaces.diagonalised(scale)
        values = goal.functions(rates.ravel())
        values = np.moveaxis(values.reshape(*values.shape[:2], *rates.shape), 2, 0)
        now = (values @ mixing[:, None]).real
        if before.size:
            errors.append(_change(before, now))
        before = now
        at_floor = len(errors) > 6 and min(errors[:-4]) <= min(errors[-4:]) < 1e3 * PERTURBATION
        if errors[-1] <= goal.tol or at_floor or spaces.size >= MOST_STEPS:
            return Modes(rates, mixing, spaces.basis, errors[-1])
        if spaces.size >= STALL_STEPS * (1 + len(shifts) - len(goal.shifts)) + len(goal.shifts):
            # Flow, or a condition's poles, call for shifts of the size of the rates that matter.
            power = np.log(np.median(np.abs(rates)) / scale) / np.log(STALL_SHIFT_RATIO)
            shifts.insert(0, scale * STALL_SHIFT_RATIO ** float(np.round(power)))
            turns = cycle(shifts)


def _change(before: Array, now: Array) -> float:
    """The largest relative change of coefficients (loads, groups, functions, k)."""
    difference = now.copy()
    difference[..., : before.shape[-1]] -= before
    sizes = np.linalg.norm(now, axis=-1)
    sizes = np.maximum(sizes, MINOR * sizes.max(axis=-1, keepdims=True))
    change = (np.linalg.norm(difference, axis=-1) / np.where(sizes, sizes, 1)).max()
    return float(change) if np.isfinite(change) else np.inf


class _Subspaces:
    """For each load an M-orthonormal basis V, and H = V K Vᵀ. A full one takes zero vectors."""

    def __init__(self, pencil: Pencil, loads: Array, adjoint: bool) -> None:
        self.pencil, self.loads, self._adjoint = pencil, loads, adjoint and not pencil.hermitian
        self.size, self._next, self._loss = 0, loads, EPS
        # V, and K V where symmetry does not give the rows of H.
        self._stores = np.empty((2 - pencil.hermitian, len(loads), STALL_STEPS, pencil.size))
        self._matrix = np.zeros((len(loads), 0, 0))

    @property
    def basis(self) -> Array:
        return self._stores[0, :, : self.size]

    def step(self, shift: float, tol: float) -> None:
        block = self._next
        if self.pencil.size:
            block = self.pencil.solve([shift], [block], max(tol / 100, 1e-12), self._adjoint)[0]
        self.add(block)

    def add(self, block: Array) -> None:
        pencil, basis = self.pencil, self.basis
        peaks = np.abs(block).max(axis=1, keepdims=True, initial=0.0)
        block = block / np.where(peaks, peaks, 1)
        weighted = pencil.mass(block)
        lengths = first = np.sqrt(_dots(block[:, None], weighted))
        for _ in range(3 if self.size else 0):
            block -= (_dots(basis, weighted)[:, None] @ basis)[:, 0]
            weighted = pencil.mass(block)
            before, lengths = lengths, np.sqrt(np.abs(_dots(block[:, None], weighted)))
            # A pass magnifies the loss of orthogonality by as much as it shortens the vector.
            kept = lengths > DEPENDENT * first
            growth = float((before[kept] / lengths[kept]).max(initial=1.0))
            if growth < 2 or self._loss * growth < MOST_LOSS:
                self._loss *= growth if growth >= 2 else 1
                break
        scales = np.where(lengths > DEPENDENT * first, 1 / lengths, 0)
        block, self._next = block * scales, weighted * scales
        if self.size == self._stores.shape[2]:
            self._stores = np.concatenate([self._stores, np.empty_like(self._stores)], axis=2)
        images, k = pencil.stiffness(block), self.size
        self._stores[-1, :, k], self._stores[0, :, k] = images, block
        self.size += 1
        self._matrix = np.pad(self._matrix, ((0, 0), (0, 1), (0, 1)))
        self._matrix[:, k] = self._matrix[:, :, k] = _dots(self.basis, images)
        if not pencil.hermitian:
            self._matrix[:, k] = _dots(self._stores[1, :, : self.size], block)

    def diagonalised(self, scale: float) -> tuple[Array, Array]:
        """The Ritz values, and each one's part of the load. `scale` is a rate that matters."""
        shares = _dots(self.basis, self.loads)[:, :, None]
        matrix = self._matrix.transpose(0, 2, 1) if self._adjoint else self._matrix
        # Any harmless rate will do for a zero vector.
        unused = ~matrix.any(axis=1) & (shares[:, :, 0] == 0)
        matrix = matrix + scale * np.eye(self.size) * unused[:, None]
        if self.pencil.hermitian:
            rates, vectors = np.linalg.eigh(matrix)
            return rates, vectors.transpose(0, 2, 1) * (vectors.transpose(0, 2, 1) @ shares)
        rates, vectors = np.linalg.eig(matrix)
        if (parallel := np.linalg.cond(vectors) > 1 / PERTURBATION).any():
            change = np.random.default_rng(0).standard_normal(matrix.shape[1:])
            rates, vectors = np.linalg.eig(
                matrix + PERTURBATION * scale * change * parallel[:, None, None]
            )
        return rates, vectors.transpose(0, 2, 1) * np.linalg.solve(vectors, shares)


def _dots(bases: Array, vectors: Array) -> Array:
    """The products of each basis (k, size) with its own vector."""
    return np.asarray((bases @ vectors[:, :, None])[:, :, 0])
