"""A pencil whose matrices are held whole by this process."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .backends.base import Backend
from .backends.choice import choose_backend, choose_mass_backend
from .factor_cache import FactorCache
from .matrices import is_hermitian, magnitudes, times
from .multishift import multishift_solve
from .pencil import Pencil
from .shifted import ShiftedSystem
from .threads import cores, serial_blas

# Where a shift costs less than this, handing it to a thread gains nothing.
THREADED_SECONDS = 0.02
# Longer vectors are worked on in parts of this length, the same however many cores there are.
PART = 1 << 15


class LocalPencil(Pencil):
    """NumPy or SciPy matrices. The back end is chosen when it is first needed."""

    def __init__(
        self, mass: Any, stiffness: Any, linear_solver: Any, dimension: int | None
    ) -> None:
        self.size = self.local_size = stiffness.shape[0]
        self._mass = _floating(sparse.identity(self.size) if mass is None else mass)
        self._stiffness = _floating(stiffness)
        self._linear_solver, self._dimension = linear_solver, dimension
        self.dtype = np.result_type(self._mass.dtype, self._stiffness.dtype)
        self.hermitian = is_hermitian(self._stiffness)
        self._caches: FactorCache | None = None
        self._mass_system: ShiftedSystem | None = None
        self._held = ExitStack()
        self._map: Callable[..., Iterable[Array]] = map

    def __enter__(self) -> Pencil:
        if sparse.issparse(self._stiffness):
            # Idle BLAS threads spin, and would take the cores from the sparse solves.
            self._held.enter_context(serial_blas())
            if self.size > PART and cores() > 1:
                self._map = self._held.enter_context(ThreadPoolExecutor(cores(), "femnbvp")).map
        return self

    @cached_property
    def backend(self) -> Backend:
        return choose_backend(
            self._mass, self._stiffness, self.hermitian, self._linear_solver, self._dimension
        )

    def mass(self, block: Array) -> Array:
        return self._times(self._mass, block)

    def stiffness(self, block: Array) -> Array:
        return self._times(self._stiffness, block)

    def _times(self, matrix: Any, block: Array) -> Array:
        if self._map is map or len(block) < 2:
            return times(matrix, block)
        return np.vstack(list(self._map(partial(times, matrix), block[:, None])))

    def inner(self, left: Array, right: Array) -> Array:
        whole = super().inner
        # For so few long vectors, BLAS is quicker with one at a time.
        blocks = list(right[:, None]) if self.size > PART and 0 < len(right) <= 4 else [right]

        def of_part(part: slice) -> Array:
            return np.hstack([whole(left[:, part], block[:, part]) for block in blocks])

        return np.asarray(sum(self._map(of_part, self._parts)))

    def combine(self, factors: Array, block: Array) -> Array:
        return np.hstack(list(self._map(lambda part: factors @ block[:, part], self._parts)))

    @property
    def _parts(self) -> list[slice]:
        return [slice(start, start + PART) for start in range(0, max(self.size, 1), PART)]

    def solve_mass(self, block: Array) -> Array:
        if not self.size or (sparse.issparse(self._mass) and self._mass.nnz == self.size):
            return np.asarray(block / self._mass.diagonal())
        if self._mass_system is None:
            self._mass_system = ShiftedSystem(choose_mass_backend(self.backend), 0.0)
        return self._mass_system.solve(block, 0.0)

    def row_scales(self) -> tuple[Array, Array]:
        return self._row_scales

    @cached_property
    def _row_scales(self) -> tuple[Array, Array]:
        diagonal = np.array(self._mass.diagonal().real)
        units = np.sqrt(diagonal)
        return diagonal, units * (magnitudes(self._stiffness) @ (1 / units))

    def solve(
        self, shifts: Sequence[complex], blocks: Sequence[Array], accuracy: float = 1e-12
    ) -> list[Array]:
        if self._caches is None:
            threads = _threads(self.backend) if self.backend.seconds() > THREADED_SECONDS else 1
            # With spare lanes the system can share two cores evenly among three shifts.
            self._caches = FactorCache(self.backend, 2 * threads if threads > 1 else 1)
        self.factorizations += sum(shift not in self._caches for shift in set(shifts))
        solutions = self._caches.solve(shifts, blocks, accuracy)
        self.solves += sum(map(len, blocks))
        return solutions

    def multishift_solve(
        self, shifts: Array, block: Array, executor: Any, advance: Callable[[int], object]
    ) -> Array:
        backend = self.backend.for_shifts(len(shifts))
        solutions = multishift_solve(
            backend, np.asarray(shifts), block, executor, _threads(backend), advance
        )
        self.factorizations += len(shifts)
        self.solves += len(shifts) * len(block)
        return solutions

    def factorization_seconds(self) -> float:
        return self.backend.seconds()

    def release(self) -> None:
        if self._caches is not None:
            self._caches.close()
        self._caches = self._mass_system = None
        self._map = map
        self._held.close()


def _threads(backend: Backend) -> int:
    return min(cores(), backend.most_threads or cores())


def _floating(matrix: Any) -> Any:
    """The matrix in double precision, as CSR or an array, copied only if need be."""
    matrix = sparse.csr_matrix(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
    return matrix.astype(complex if matrix.dtype.kind == "c" else float, copy=False)
