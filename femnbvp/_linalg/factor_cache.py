"""Factors by their shift, each tied to the thread that made it.

SciPy leaks a SuperLU factor that is dropped in another thread than the one that made it.
"""

import threading
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple

from . import memory
from .backends.base import Backend
from .pencil import Result
from .shifted import ShiftedSystem
from .threads import serial_blas

Systems = dict[complex, ShiftedSystem]


class _Job(NamedTuple):
    """Work on the systems of one worker, and the future that takes its result."""

    work: Callable[[Systems], Any]
    future: Future[Any]


class _Worker:
    """A thread and its share of the factors, which end together."""

    def __init__(self) -> None:
        self.systems: Systems = {}
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        # The thread must not refer to the worker, or the worker would never be collected.
        thread = threading.Thread(
            target=_serve, args=(self._jobs, self.systems), name="femnbvp", daemon=True
        )
        thread.start()
        self.close = weakref.finalize(self, _stop, self._jobs, thread)

    def submit(self, work: Callable[[Systems], Any]) -> Future[Any]:
        future: Future[Any] = Future()
        self._jobs.put(_Job(work, future))
        return future


def _serve(jobs: SimpleQueue[_Job | None], systems: Systems) -> None:
    """Do the jobs until None arrives, and then drop the factors."""
    for job in iter(jobs.get, None):
        if job.future.set_running_or_notify_cancel():
            try:
                job.future.set_result(job.work(systems))
            except BaseException as error:
                job.future.set_exception(error)
        del job  # A waiting thread must not keep the last job's arrays alive.
    systems.clear()


def _stop(jobs: SimpleQueue[_Job | None], thread: threading.Thread) -> None:
    jobs.put(None)
    # A garbage collection can call this in that very thread, which cannot be joined, or in one
    # that holds a lock which the ending thread needs. So the wait is limited.
    with suppress(RuntimeError):
        thread.join(timeout=2.0)


def _drop(systems: Systems, maker: threading.Thread) -> None:
    if maker is threading.main_thread() and maker is not threading.current_thread():
        memory.leave_to_main_thread(systems)
    else:
        systems.clear()


def _discard(shift: complex, systems: Systems) -> None:
    systems.pop(shift, None)


class FactorCache:
    """Solves at several shifts side by side on up to `threads` threads, or in the caller's if 0."""

    def __init__(self, backend: Backend, threads: int = 0) -> None:
        self.factorizations = 0
        self._backend = backend
        self._threads = threads
        self._workers: list[_Worker] = []
        # The worker of each shift, or None for the caller. The least recently used comes first.
        self._holders: dict[complex, _Worker | None] = {}
        self._own: Systems = {}
        self._maker = threading.current_thread()
        self._drop_own = weakref.finalize(self, _drop, self._own, self._maker)
        memory.free_abandoned()

    @property
    def systems(self) -> Systems:
        """The systems that have a factor."""
        factored = {}
        for shift, worker in self._holders.items():
            held = worker.systems if worker else self._own
            if shift in held and held[shift].factored:
                factored[shift] = held[shift]
        return factored

    @property
    def usable_here(self) -> bool:
        """Whether the calling thread may solve with these factors."""
        return bool(self._threads) or self._maker is threading.current_thread()

    @property
    def can_be_kept(self) -> bool:
        """Whether the threads that made the factors will be there to drop them."""
        return bool(self._threads) or self._maker is threading.main_thread()

    def map(
        self, shifts: Sequence[complex], tasks: Sequence[Callable[[ShiftedSystem], Result]]
    ) -> list[Result]:
        """Run each task on the system of its shift, in the thread that holds that system."""
        backend = self._backend
        new_factors: list[int] = []  # Threads may append to a list, but not add to a number.

        def work(shift: complex, task: Callable[[ShiftedSystem], Result], held: Systems) -> Result:
            if shift not in held:
                held[shift] = ShiftedSystem(backend, shift)
            before = held[shift].factorizations
            try:
                return task(held[shift])
            finally:
                new_factors.append(held[shift].factorizations - before)

        jobs = [
            (self._holder_of(shift), partial(work, shift, task))
            for shift, task in zip(shifts, tasks, strict=True)
        ]
        try:
            if not self._threads:
                return [job(self._own) for _, job in jobs]
            with serial_blas():
                futures = [worker.submit(job) for worker, job in jobs if worker]
                try:
                    wait(futures)
                finally:
                    for future in futures:
                        future.cancel()
            return [future.result() for future in futures]
        finally:
            self.factorizations += sum(new_factors)

    def _holder_of(self, shift: complex) -> _Worker | None:
        """The worker of a shift, which then counts as the latest. A new shift gets the idlest."""
        worker = self._holders.pop(shift, None)
        if worker is None and self._threads:
            in_use = list(self._holders.values())
            all_busy = all(other in in_use for other in self._workers)
            if all_busy and len(self._workers) < self._threads:
                self._workers.append(_Worker())
            worker = min(self._workers, key=in_use.count)
        self._holders[shift] = worker
        return worker

    def keep_latest(self, count: int) -> None:
        """Drop all but the `count` factors that were used last."""
        surplus = max(len(self._holders) - count, 0)
        for shift in list(self._holders)[:surplus]:
            worker = self._holders.pop(shift)
            if worker:
                worker.submit(partial(_discard, shift)).result()
            else:
                _discard(shift, self._own)

    def close(self) -> None:
        """Drop the factors, each in its own thread, and end the threads."""
        for worker in self._workers:
            worker.close()
        self._drop_own()
        self._holders.clear()
