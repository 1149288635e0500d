"""A pencil whose matrices are held whole by this process."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .backends.base import Backend
from .backends.choice import choose_backend, choose_mass_backend
from .factor_cache import FactorCache
from .kept import KeptFactors
from .matrices import is_hermitian, magnitudes, times
from .multishift import multishift_solve
from .pencil import Pencil
from .shifted import ShiftedSystem
from .threads import cores, serial_blas

# Where a shift costs less than this, handing it to a thread gains nothing.
THREADED_SECONDS = 0.02
# Longer vectors are worked on in parts of this length, the same however many cores there are.
PART = 1 << 15


@dataclass(eq=False)
class _Operator:
    """The matrices and what is found from them alone, which the pencils of an equation share."""

    mass: Any
    stiffness: Any
    linear_solver: Any
    dimension: int | None
    model: Backend | None = None  # of other values, perhaps on the same pattern

    def __post_init__(self) -> None:
        size = self.stiffness.shape[0]
        self.mass = _floating(sparse.identity(size) if self.mass is None else self.mass)
        self.stiffness = _floating(self.stiffness)
        self.hermitian = is_hermitian(self.stiffness)

    @cached_property
    def backend(self) -> Backend:
        model, self.model = self.model, None
        if model and (same := model.matrices.revalued(self.mass, self.stiffness, self.hermitian)):
            return model.on(same)
        return choose_backend(
            self.mass, self.stiffness, self.hermitian, self.linear_solver, self.dimension
        )

    @cached_property
    def row_scales(self) -> tuple[Array, Array]:
        diagonal = np.array(self.mass.diagonal().real)
        units = np.sqrt(diagonal)
        return diagonal, units * (magnitudes(self.stiffness) @ (1 / units))


class LocalPencil(Pencil):
    """NumPy or SciPy matrices. The back end is chosen when it is first needed."""

    def __init__(self, operator: _Operator, kept: KeptFactors | None = None) -> None:
        self._operator, self._kept = operator, kept
        self._mass, self._stiffness = operator.mass, operator.stiffness
        self.size = self.local_size = self._stiffness.shape[0]
        self.dtype = np.result_type(self._mass.dtype, self._stiffness.dtype)
        self.hermitian = operator.hermitian
        self._own: FactorCache | None = None
        self._borrowed: KeptFactors | None = None
        self._mass_system: ShiftedSystem | None = None
        self._held = ExitStack()
        self._map: Callable[..., Iterable[Array]] = map

    @classmethod
    def of(
        cls, mass: Any, stiffness: Any, linear_solver: Any, dimension: int | None
    ) -> "LocalPencil":
        return cls(_Operator(mass, stiffness, linear_solver, dimension))

    def keep_factors(self) -> KeptFactors:
        """From now on leave the factors in the returned place, where `sharing` finds them."""
        self._kept = KeptFactors()
        return self._kept

    def sharing(self) -> "LocalPencil":
        """A pencil with the same matrices, ordering and kept factors, which counts its own work."""
        return LocalPencil(self._operator, self._kept)

    def with_matrices(self, mass: Any, stiffness: Any) -> "LocalPencil":
        solver, dimension = self._operator.linear_solver, self._operator.dimension
        return LocalPencil(_Operator(mass, stiffness, solver, dimension, self.backend))

    def __enter__(self) -> Pencil:
        if not self._depth:
            if self._kept and self._kept.borrow():
                self._borrowed = self._kept
                self._held.callback(self._kept.give_back)
            if sparse.issparse(self._stiffness):
                # Idle BLAS threads spin, and would take the cores from the sparse solves.
                self._held.enter_context(serial_blas())
                if self.size > PART and cores() > 1:
                    pool = ThreadPoolExecutor(cores(), "femnbvp")
                    self._map = self._held.enter_context(pool).map
        return super().__enter__()

    @property
    def backend(self) -> Backend:
        return self._operator.backend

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
        return self._operator.row_scales

    def solve(
        self,
        shifts: Sequence[complex],
        blocks: Sequence[Array],
        accuracy: float = 1e-12,
        adjoint: bool = False,
    ) -> list[Array]:
        if self._kept and not self._depth:
            with self:
                return self.solve(shifts, blocks, accuracy, adjoint)
        cache = self.cache or self._new_cache()
        before = cache.factorizations
        try:
            solutions = cache.solve(shifts, blocks, accuracy, adjoint)
        finally:
            self.factorizations += cache.factorizations - before
        self.solves += sum(map(len, blocks))
        return solutions

    @property
    def cache(self) -> FactorCache | None:
        return self._borrowed.cache if self._borrowed else self._own

    def _new_cache(self) -> FactorCache:
        threads = _threads(self.backend) if self.backend.seconds() > THREADED_SECONDS else 1
        # With spare threads the system can share two cores evenly among three shifts.
        cache = FactorCache(self.backend, 2 * threads if threads > 1 else 0)
        if self._borrowed:
            self._borrowed.cache = cache
        else:
            self._own = cache
        return cache

    @property
    def factored(self) -> list[complex]:
        return list(self.cache.systems) if self.cache else []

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
        if self._own is not None:
            self._own.close()
        self._own = self._borrowed = self._mass_system = None
        self._map = map
        self._held.close()


def _threads(backend: Backend) -> int:
    return min(cores(), backend.most_threads or cores())


def _floating(matrix: Any) -> Any:
    """The matrix in double precision, as CSR or an array, copied only if need be."""
    matrix = sparse.csr_matrix(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
    return matrix.astype(complex if matrix.dtype.kind == "c" else float, copy=False)
