"""Independent solves at many shifts, in batches on an executor."""

import math
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any

import numpy as np

from .._base.checks import Array
from .backends.base import Backend
from .shifted import empty_solutions, solve_each
from .threads import cores, serial_blas

# The shifts of a batch share an analysis where the back end allows it, so a batch should have
# at least so many.
SHIFTS_PER_BATCH = 8


def multishift_solve(
    backend: Backend,
    shifts: Array,
    block: Array,
    executor: Any,
    threads: int,
    advance: Callable[[int], object],
) -> Array:
    """The solutions at every shift, on `executor`, or else on that many threads."""
    solutions = empty_solutions(backend, shifts, block)
    if not solutions.size:
        return solutions
    if executor is None:
        count = _batches_for_threads(len(shifts), backend.seconds(), threads)
    else:
        count = _batches_for_executor(len(shifts), executor)
    batches = np.array_split(np.arange(len(shifts)), min(count, len(shifts)))

    def submit(pool: Any, batch: Array) -> Future[Array]:
        return pool.submit(_solve_with_serial_blas, backend, shifts[batch], block)

    def store(batch: Array, results: Array) -> None:
        solutions[batch] = results
        advance(len(batch))

    if executor is not None:
        _run_batches(executor, submit, batches, store)
    elif min(threads, len(batches)) > 1:
        with serial_blas(), ThreadPoolExecutor(threads, "femnbvp") as pool:
            _run_batches(pool, submit, batches, store)
    else:
        for batch in batches:
            store(batch, solve_each(backend, shifts[batch], block))
    return solutions


def _batches_for_threads(shifts: int, seconds_per_shift: float, threads: int) -> int:
    """Threads share the matrices, so batches as short as 50 ms cost little and balance the load."""
    by_time = 1 + int(shifts * seconds_per_shift / 0.05)
    count = min(by_time, max(shifts // SHIFTS_PER_BATCH, 2))
    if count == 1:
        return 1
    return threads * math.ceil(count / threads)


def _batches_for_executor(shifts: int, executor: Any) -> int:
    """An executor is sent the matrices with every batch, so each worker gets one to four."""
    workers = _workers(executor) or max(2, cores())
    per_worker = min(max(shifts // (SHIFTS_PER_BATCH * workers), 1), 4)
    return min(workers * per_worker, math.ceil(shifts / 2))


def _workers(executor: Any) -> int | None:
    """How many workers a pool of the standard library has. Other executors do not say."""
    return getattr(executor, "_max_workers", None)


def _run_batches(
    executor: Any,
    submit: Callable[[Any, Array], Future[Array]],
    batches: list[Array],
    store: Callable[[Array, Array], None],
) -> None:
    # A batch is submitted only when a worker is free. In Python 3.10 and early 3.11, a pool that
    # loses a process while a large task is still queued never shuts down.
    at_once = _workers(executor) or len(batches)
    waiting = iter(batches)
    pending = dict[Future[Array], Array]()
    try:
        while True:
            for batch in islice(waiting, at_once - len(pending)):
                pending[submit(executor, batch)] = batch
            if not pending:
                return
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                if future.exception() is not None:
                    # Report the first failure in order, so that a run repeats.
                    for earlier in pending:
                        earlier.result()
                store(pending.pop(future), future.result())
    finally:
        for future in pending:
            future.cancel()


def _solve_with_serial_blas(backend: Backend, shifts: Array, block: Array) -> Array:
    with serial_blas():
        return solve_each(backend, shifts, block)
