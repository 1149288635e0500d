"""Work side by side on threads, without competing with those of BLAS."""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from .._base.batches import batches
from .._base.machine import processor_quota

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    """How many cores this process can keep busy."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, processor_quota()))


class Team:
    """A number of threads, the caller's among them, for as long as the `with` block lasts."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._pool = ThreadPoolExecutor(size, "femnbvp") if size > 1 else None

    def __enter__(self) -> "Team":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool:
            self._pool.shutdown()

    def begin(self, work: Callable[[], object]) -> None:
        """Start work early. Its errors are dropped, so the caller must ask for it again."""
        if self._pool:
            self._pool.submit(work)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """The results in order. Each thread takes one stretch of the items."""
        width = math.ceil(len(items) / self._size)
        if not self._pool or width >= len(items):
            return list(map(function, items))
        # A `map` is lazy, so its work is done by the thread that makes a list of it.
        own, *others = (map(function, items[part]) for part in batches(len(items), width))
        futures = [self._pool.submit(list, stretch) for stretch in others]
        results = list(own)
        for future in futures:
            results += future.result()
        return results


class _BlasLimit:
    """The limit of BLAS to one thread, which holds for the whole process while anyone needs it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restore = ExitStack()
        self._libraries: Any = None

    def acquire(self) -> None:
        with self._lock:
            if self._libraries is None:
                from threadpoolctl import ThreadpoolController

                self._libraries = ThreadpoolController()
            if not self._users:
                self._restore.enter_context(self._libraries.limit(limits=1, user_api="blas"))
            self._users += 1

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore.close()


_blas_limit = _BlasLimit()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread. The last block to end, in any thread, restores the setting."""
    _blas_limit.acquire()
    try:
        yield
    finally:
        _blas_limit.release()
