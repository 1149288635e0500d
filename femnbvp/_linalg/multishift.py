"""Independent solves at many shifts, in batches on an executor."""

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any

import numpy as np

from .._base.checks import Array
from .backends.base import Backend
from .shifted import empty_solutions, solve_each
from .threads import cores, serial_blas

# Our own threads share the matrices, so short batches cost nothing and balance the load.
BATCH_SECONDS = 0.05  # tuned
# An executor is sent the matrices with every batch, so it gets few and long ones.
BATCHES_PER_WORKER = 4  # tuned
# The shifts of a batch share an analysis where the back end allows it. All three are tuned.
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

    def store(batch: Array, results: Array) -> None:
        solutions[batch] = results
        advance(len(batch))

    if executor is None:
        count = 1 + int(len(shifts) * backend.seconds() / BATCH_SECONDS)
        count = min(count, max(len(shifts) // SHIFTS_PER_BATCH, 2))
        count = threads * -(-count // threads) if count > 1 else 1
    else:
        workers = _workers(executor) or max(2, cores())
        rounds = min(max(len(shifts) // (SHIFTS_PER_BATCH * workers), 1), BATCHES_PER_WORKER)
        count = min(workers * rounds, -(-len(shifts) // 2))
    batches = np.array_split(np.arange(len(shifts)), min(count, len(shifts)))

    def run_on(pool: Any) -> None:
        _run(pool, lambda batch: pool.submit(_solve, backend, shifts[batch], block), batches, store)

    if executor is not None:
        run_on(executor)
    elif min(threads, len(batches)) > 1:
        with serial_blas(), ThreadPoolExecutor(threads, "femnbvp") as pool:
            run_on(pool)
    else:
        for batch in batches:
            store(batch, solve_each(backend, shifts[batch], block))
    return solutions


def _workers(executor: Any) -> int | None:
    """How many workers a pool of the standard library has. Other executors do not say."""
    return getattr(executor, "_max_workers", None)


def _run(
    executor: Any,
    submit: Callable[[Array], Future[Array]],
    batches: list[Array],
    store: Callable[[Array, Array], None],
) -> None:
    # No batch queues for a pool: one that loses a process with a large task still on its way
    # never shuts down, in Python 3.10 and early 3.11.
    at_once = _workers(executor) or len(batches)
    waiting, pending = iter(batches), dict[Future[Array], Array]()
    try:
        while True:
            for batch in islice(waiting, at_once - len(pending)):
                pending[submit(batch)] = batch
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


def _solve(backend: Backend, shifts: Array, block: Array) -> Array:
    with serial_blas():
        return solve_each(backend, shifts, block)
