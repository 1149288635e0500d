"""Work side by side on threads, without competing with those of BLAS."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_lock = threading.Lock()
_users = 0
_limit = ExitStack()


def cores() -> int:
    """How many cores this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Team:
    """So many threads, the caller's among them, for as long as the `with` block lasts."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._pool = ThreadPoolExecutor(size, "femnbvp") if size > 1 else None

    def __enter__(self) -> "Team":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool:
            self._pool.shutdown()

    def begin(self, work: Callable[[], object]) -> None:
        """Start on what the caller will ask for anyway, and which will then raise its errors."""
        if self._pool:
            self._pool.submit(work)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """The results in order. Each thread takes one run of the items."""
        step = -(-len(items) // self._size)
        if not self._pool or step >= len(items):
            return list(map(function, items))
        runs = [map(function, items[start : start + step]) for start in range(0, len(items), step)]
        others = [self._pool.submit(list, run) for run in runs[1:]]
        return [*runs[0], *(result for other in others for result in other.result())]


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread. The setting is the process's, so the last to leave restores it."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
