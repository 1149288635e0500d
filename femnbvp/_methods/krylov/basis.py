"""An M-orthonormal basis that grows, and the system projected on it."""

import numpy as np

from ..._base.checks import EPS, Array
from ..reduced.dichotomy import graded_eigh
from ..reduced.ode import ReducedSystem, with_knots_of
from ..system import System

FIRST_CAPACITY = 96
DEPENDENT = 1e-13  # what is left of a vector that the basis already holds
ORTHOGONAL = 1e-13
PASSES = 4
COLUMNS_AT_ONCE = 1 << 14


class Subspace:
    """The basis V, one vector a row, with H = Vᴴ K V. It starts with the condition's target."""

    def __init__(self, system: System) -> None:
        self.system, self.pencil = system, system.pencil
        self.signal = with_knots_of(system.functional, system.signal)
        self.size = 0
        self.matrix = np.zeros((0, 0), system.dtype)
        # How far rounding in K v may move each diagonal entry of H.
        self.uncertainty = np.zeros(0)
        # V, and K V where symmetry does not give the rows of H.
        shape = min(FIRST_CAPACITY, self.pencil.size), self.pencil.local_size
        self._stores = [np.empty(shape, system.dtype) for _ in range(2 - self.pencil.hermitian)]
        self._gram = np.zeros((0, 0), system.dtype)
        self._loads = np.vstack([system.loads, system.rate_loads])
        self._projected_loads = np.zeros((0, len(self._loads)), system.dtype)
        # Kept as coefficients: projecting it anew would leave rounding for fast modes to amplify.
        weighted = self.add(system.target[None])[2]
        self._target = self.pencil.inner(weighted, system.target[None])[:, 0]

    @property
    def vectors(self) -> Array:
        return self._stores[0][: self.size]

    @property
    def complete(self) -> bool:
        return self.size >= self.pencil.size

    @property
    def orthogonality_loss(self) -> float:
        """How far the basis is from orthonormal, which the small system takes it to be."""
        return float(np.abs(self._gram - np.eye(self.size)).max(initial=0.0))

    def add(self, block: Array) -> tuple[Array, Array, Array]:
        """Add what is new in a block.

        Returns the rows that gave a vector, the norm of their new parts, and M times the vectors.
        The pass over V that extends H also measures what overlap is left. Allowing for that in
        the next projection makes one pass of Gram–Schmidt enough, unless much cancels.
        """
        pencil, first, rows = self.pencil, self.size, np.arange(len(block))
        peaks = [pencil.largest(float(np.abs(vector).max(initial=0.0))) or 1.0 for vector in block]
        sizes = np.array(peaks)
        block = (block / sizes[:, None]).astype(self.system.dtype, copy=False)
        overlaps = pencil.inner(self.vectors, pencil.mass(block))
        for _ in range(PASSES):
            self.size = first
            overlaps = 2 * overlaps - self._gram[:first, :first] @ overlaps
            block -= pencil.combine(overlaps.T, self.vectors)
            norms, block, weighted = self._orthonormalised(block, np.linalg.norm(overlaps, axis=0))
            rows, sizes = rows[norms > 0], (sizes * norms)[norms > 0]
            self._store(block)
            overlaps = self._project(first, weighted)
            if np.abs(overlaps - np.eye(self.size)[:, first:]).max(initial=0.0) < ORTHOGONAL:
                break
            overlaps = overlaps[:first]
        return rows, sizes, weighted

    def _orthonormalised(self, block: Array, removed: Array) -> tuple[Array, Array, Array]:
        """Gram–Schmidt within a block. A vector of which only rounding is left gets the norm 0."""
        pencil, weighted = self.pencil, self.pencil.mass(block)
        norms, kept = np.zeros(len(block)), 0
        for row in range(len(block)):
            vector, image = block[row : row + 1], weighted[row : row + 1]
            lost = removed[row]
            # A vector that loses most of its length is not yet orthogonal to the others.
            for _ in range(PASSES):
                overlaps = pencil.inner(block[:kept], image).T
                if kept:
                    vector -= overlaps @ block[:kept]
                    image -= overlaps @ weighted[:kept]
                norm, overlap = self._norm(vector, image), np.linalg.norm(overlaps)
                if norm < overlap / 100:
                    image = pencil.mass(vector)
                    norm = self._norm(vector, image)
                lost = max(lost, overlap)
                if norm > overlap / 2 or norm <= DEPENDENT * lost:
                    break
            if norm > DEPENDENT * lost and self.size + kept < pencil.size:
                block[kept], weighted[kept], norms[row] = vector[0] / norm, image[0] / norm, norm
                kept += 1
        return norms, block[:kept], weighted[:kept]

    def _norm(self, vector: Array, image: Array) -> float:
        return float(np.sqrt(abs(self.pencil.inner(vector, image)[0, 0])))

    def _store(self, block: Array) -> None:
        first, self.size = self.size, self.size + len(block)
        for number, old in enumerate(self._stores):
            if self.size > len(old):
                shape = min(2 * self.size, self.pencil.size), old.shape[1]
                self._stores[number] = np.empty(shape, old.dtype)
                self._stores[number][:first] = old[:first]
        self.vectors[first:] = block

    def _project(self, first: int, weighted: Array) -> Array:
        """Fill in the projections for the vectors from `first` on, and return their overlaps."""
        pencil, new = self.pencil, self.vectors[first:]
        images = pencil.stiffness(new)
        overlaps, columns = np.hsplit(pencil.inner(self.vectors, np.vstack([weighted, images])), 2)
        self._gram, self.matrix = _bordered(self._gram, overlaps), _bordered(self.matrix, columns)
        if not pencil.hermitian:
            self._stores[1][first : self.size] = images
            self.matrix[first:, :first] = pencil.inner(new, self._stores[1][:first])
        loads = pencil.inner(new, self._loads)
        self._projected_loads = np.vstack([self._projected_loads[:first], loads])
        shares = (new.conj() * new).real * pencil.row_scales()[1] * self.system.T
        spread = np.sqrt(pencil.total(np.einsum("ij,ij->i", shares, shares))) / self.system.T
        self.uncertainty = np.append(self.uncertainty[:first], EPS / 2 * spread)
        return overlaps

    def rayleigh_ritz(self, tol: float) -> Array | None:
        """Turn the basis into Ritz vectors if mixing fast and slow modes in it would cost `tol`.

        A slow rate is then no longer a difference of large entries of H. Returns the matrix that
        takes rows of coefficients to the new basis, or None if the basis stays.
        """
        functional = self.system.functional
        # Slower rates than this need no relative accuracy, unless the condition divides by them.
        slowest = abs(functional.of_constant) / functional.size / functional.T
        rotation = graded_eigh((self.matrix + self.matrix.conj().T) / 2)[1]
        entries = np.einsum("ij,ij->j", np.abs(rotation), np.abs(self.matrix) @ np.abs(rotation))
        rates = np.abs(np.einsum("ij,ij->j", rotation.conj(), self.matrix @ rotation))
        if (entries <= max(tol / 30 / EPS, 100) * np.maximum(rates, slowest)).all():
            return None
        return self._turn(rotation)

    def compress(self, rows: Array, threshold: float) -> Array | None:
        """Keep only what these rows of coefficients and the target need, if that saves much."""
        target = self.reduced_system().target[None]
        _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
        needed = np.vstack([target[target.any(axis=1)], directions[sizes > threshold]])
        return self._turn(np.linalg.qr(needed.T)[0]) if len(needed) < 0.7 * self.size else None

    def _turn(self, rotation: Array) -> Array:
        """Take these orthonormal mixtures as the basis, and return the map of coefficients."""
        # What overlap was left goes too, as it would couple slow modes to fast ones.
        correction = (self._gram - np.eye(self.size)) / 2 @ rotation
        old, self.size = self.vectors, rotation.shape[1]
        for start in range(0, self.pencil.local_size, COLUMNS_AT_ONCE):
            part = slice(start, start + COLUMNS_AT_ONCE)
            self.vectors[:, part] = (rotation - correction).T @ old[:, part]
        self._project(0, self.pencil.mass(self.vectors))
        coefficients: Array = (rotation + correction).conj()
        self._target = self._target @ coefficients[: len(self._target)]
        return coefficients

    def reduced_system(self) -> ReducedSystem:
        loads, rate_loads = np.split(self._projected_loads.T, 2)
        target = np.pad(self._target, (0, self.size - len(self._target)))
        functional, hermitian = self.system.functional, self.pencil.hermitian
        return ReducedSystem(
            self.matrix, hermitian, self.signal, loads, rate_loads, functional, target
        )

    def residuals(self, values: Array, rates: Array, signal: Array, signal_rates: Array) -> Array:
        """What is left of the full equation for rows of y, y', s and s'."""
        pencil = self.pencil
        state, change = np.split(pencil.combine(np.vstack([values, rates]), self.vectors), 2)
        forcing = np.hstack([signal, signal_rates]) @ self._loads
        return np.asarray(forcing - pencil.mass(change) - pencil.stiffness(state))


def _bordered(matrix: Array, columns: Array) -> Array:
    """The Hermitian matrix that ends in these columns, and is `matrix` before them."""
    size, first = len(columns), len(columns) - columns.shape[1]
    bordered = np.empty((size, size), matrix.dtype)
    bordered[:first, :first] = matrix[:first, :first]
    bordered[first:], bordered[:, first:] = columns.conj().T, columns
    return bordered
