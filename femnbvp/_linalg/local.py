"""A pencil whose matrices are held whole by this process."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._base.batches import batches
from .._base.checks import Array
from .backends.base import Backend
from .factor_cache import FactorCache
from .matrices import as_dense, times
from .memory import KeptFactors
from .multishift import multishift_solve
from .operator import LARGE_SIZE, AnalysedMatrices
from .pencil import Pencil, Result, Work
from .shifted import ShiftedSystem
from .threads import Team, cores, serial_blas

# The three limits below are tuned on benchmarks/speed/targets.py.
# Where a shift costs less than this, handing it to a thread gains nothing.
THREADED_SECONDS = 0.02
# Long vectors are worked on in parts that fit in the cache. The parts do not depend on the number
# of cores, so neither does the rounding.
PART = 1 << 13
# With up to so many long vectors, BLAS is quicker for one at a time.
FEW_VECTORS = 3


class LocalPencil(Pencil):
    """NumPy or SciPy matrices. The back end is chosen when it is first needed."""

    def __init__(
        self, operator: AnalysedMatrices, kept: KeptFactors[FactorCache] | None = None
    ) -> None:
        self._operator = operator
        self._kept = kept
        self._mass, self._stiffness = operator.for_products
        self.size = self.local_size = operator.size
        self.dtype = np.result_type(self._mass.dtype, self._stiffness.dtype)
        self.hermitian = operator.hermitian
        self.regular = operator.gram is operator.mass
        self._parts = list(batches(self.size, PART))
        # The factors are in the kept cache while that is borrowed, and else in a cache of our own.
        self._own: FactorCache | None = None
        self._borrowed: KeptFactors[FactorCache] | None = None
        self._mass_system: ShiftedSystem | None = None
        self._held = ExitStack()
        self._team = Team(1)

    def keep_factors(self) -> KeptFactors[FactorCache]:
        """From now on leave the factors in the returned place, where `sharing` finds them."""
        self._kept = KeptFactors()
        return self._kept

    def sharing(self) -> "LocalPencil":
        """A pencil with the same matrices, ordering and kept factors, which counts its own work."""
        return LocalPencil(self._operator, self._kept)

    def with_matrices(self, mass: Any, stiffness: Any) -> "LocalPencil":
        return LocalPencil(self._operator.with_matrices(mass, stiffness))

    def __enter__(self) -> Pencil:
        if not self._depth:
            if self._kept and self._kept.borrow():
                self._borrowed = self._kept
                self._held.callback(self._kept.give_back)
            if sparse.issparse(self._operator.stiffness):
                self._take_over_threads()
        return super().__enter__()

    def _take_over_threads(self) -> None:
        # Idle BLAS threads spin, and would take the cores from the sparse solves.
        self._held.enter_context(serial_blas())
        if self.size > LARGE_SIZE and cores() > 1:
            self._team = self._held.enter_context(Team(cores()))
            if not self._operator.analysed:
                self._team.begin(self._operator.backend)

    def release(self) -> None:
        if self._own is not None:
            self._own.close()
        self._own = self._borrowed = self._mass_system = None
        self._team = Team(1)
        self._held.close()

    @property
    def backend(self) -> Backend:
        return self._operator.backend()

    def dense(self) -> tuple[Array, Array]:
        return as_dense(self._mass), as_dense(self._stiffness)

    def matrices(self) -> tuple[Any, Any, Any]:
        return self._operator.mass, self._operator.stiffness, self._operator.gram

    def inner_product(self, block: Array) -> Array:
        return self.mass(block) if self.regular else self._times(self._operator.gram, block)

    def mass(self, block: Array) -> Array:
        return self._times(self._mass, block)

    def stiffness(self, block: Array) -> Array:
        return self._times(self._stiffness, block)

    def _times(self, matrix: Any, block: Array) -> Array:
        if self.size <= LARGE_SIZE or len(block) < 2 or isinstance(matrix, np.ndarray):
            return times(matrix, block)
        result = np.empty(block.shape, np.result_type(matrix.dtype, block.dtype))

        def of_row(row: int) -> None:
            result[row] = times(matrix, block[row : row + 1])

        self._team.map(of_row, range(len(block)))
        return result

    def inner(self, left: Array, right: Array) -> Array:
        plain_inner = super().inner
        if self.size <= 2 * PART or len(left) <= FEW_VECTORS or not len(right):
            return plain_inner(left, right)
        blocks = right[:, None] if len(right) <= FEW_VECTORS else right[None]

        def of_part(part: slice) -> Array:
            return np.hstack([plain_inner(left[:, part], block[:, part]) for block in blocks])

        return np.asarray(sum(self._team.map(of_part, self._parts)))

    def combine(self, factors: Array, block: Array) -> Array:
        if self.size <= 2 * PART or not factors.size:
            return factors @ block
        result = np.empty((len(factors), self.size), np.result_type(factors, block))
        rows = np.ascontiguousarray(factors)
        target = result
        if len(rows) <= FEW_VECTORS:
            # An extra axis makes `matmul` take one row at a time.
            rows = rows[:, None]
            target = result[:, None]

        def fill(part: slice) -> None:
            np.matmul(rows, block[:, part], out=target[..., part])

        self._team.map(fill, self._parts)
        return result

    def solve_mass(self, block: Array) -> Array:
        mass = self._operator.mass
        if not self.size or (sparse.issparse(mass) and mass.nnz == self.size):
            return block / mass.diagonal()
        if self._mass_system is None:
            self._mass_system = ShiftedSystem(self._operator.mass_backend, 0.0)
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
        solve = partial(ShiftedSystem.solve, accuracy=accuracy, adjoint=adjoint)
        solutions = self._on_systems(shifts, [partial(solve, block=block) for block in blocks])
        self.solves += sum(map(len, blocks))
        return solutions

    def at_shifts(
        self, shifts: Sequence[complex], works: Sequence[Work[Result]], accuracy: float
    ) -> list[Result]:
        counts: list[int] = []  # Threads may append to a list, but not add to a number.

        def task(work: Work[Result], system: ShiftedSystem) -> Result:
            def solve(block: Array) -> Array:
                counts.append(len(block))
                return system.solve(block, accuracy)

            return work(system.shift, solve)

        results = self._on_systems(shifts, [partial(task, work) for work in works])
        self.solves += sum(counts)
        return results

    def _on_systems(
        self, shifts: Sequence[complex], tasks: Sequence[Callable[[ShiftedSystem], Result]]
    ) -> list[Result]:
        if self._kept and not self._depth:  # The kept factors can be borrowed only within `with`.
            with self:
                return self._on_systems(shifts, tasks)
        cache = self.cache or self._new_cache()
        before = cache.factorizations
        try:
            return cache.map(shifts, tasks)
        finally:
            self.factorizations += cache.factorizations - before

    @property
    def cache(self) -> FactorCache | None:
        return self._borrowed.cache if self._borrowed else self._own

    def _new_cache(self) -> FactorCache:
        backend = self.backend
        worth_threads = backend.seconds() > THREADED_SECONDS and _threads(backend) > 1
        # With spare threads the operating system can share two cores evenly among three shifts.
        cache = FactorCache(backend, 2 * _threads(backend) if worth_threads else 0)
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


def _threads(backend: Backend) -> int:
    return min(cores(), backend.most_threads or cores())
