"""Kept factors, each tied to the thread that made it."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait

from .._base.checks import Array
from .backends.base import Backend
from .shifted import ShiftedSystem
from .threads import serial_blas


class ThreadFactors:
    """A share of the factors. SciPy leaks a SuperLU factor that is dropped in another thread."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.systems: dict[complex, ShiftedSystem] = {}
        self.thread = ThreadPoolExecutor(1, "femnbvp")  # starts with the first task

    def solve(self, shift: complex, block: Array, accuracy: float) -> Array:
        if shift not in self.systems:
            self.systems[shift] = ShiftedSystem(self._backend, shift)
        return self.systems[shift].solve(block, accuracy)


class FactorCache:
    """Solves at several shifts side by side, or in the caller's thread if `threads` is 1."""

    def __init__(self, backend: Backend, threads: int) -> None:
        self._caches = [ThreadFactors(backend) for _ in range(threads)]
        self._homes: dict[complex, ThreadFactors] = {}

    def __contains__(self, shift: complex) -> bool:
        return shift in self._homes

    def solve(
        self, shifts: Sequence[complex], blocks: Sequence[Array], accuracy: float
    ) -> list[Array]:
        for shift in shifts:
            self._homes.setdefault(shift, self._caches[len(self._homes) % len(self._caches)])
        tasks = [(self._homes[s], s, block) for s, block in zip(shifts, blocks, strict=True)]
        if len(self._caches) == 1:
            return [cache.solve(shift, block, accuracy) for cache, shift, block in tasks]
        with serial_blas():
            futures = [
                cache.thread.submit(cache.solve, shift, block, accuracy)
                for cache, shift, block in tasks
            ]
            try:
                wait(futures)
            finally:
                for future in futures:
                    future.cancel()
        return [future.result() for future in futures]

    def close(self) -> None:
        """Drop the factors, each in its own thread, and end the threads."""
        if len(self._caches) > 1:
            for cache in set(self._homes.values()):
                cache.thread.submit(cache.systems.clear)
        for cache in self._caches:
            cache.thread.shutdown()
            cache.systems.clear()
