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
from typing import Any

from .backends.base import Backend
from .pencil import Result
from .shifted import ShiftedSystem
from .threads import serial_blas

# Chosen. A garbage collection may interrupt the holder of a lock that an ending thread needs.
JOIN_SECONDS = 2.0

Systems = dict[complex, ShiftedSystem]
Task = tuple[Future[Any], Callable[[Systems], Any]]
# Factors of the main thread that another thread let go, for the main thread to drop.
_abandoned: list[Systems] = []


class _Worker:
    """A thread and its share of the factors, which end together."""

    def __init__(self) -> None:
        self.systems: Systems = {}
        self._tasks: SimpleQueue[Task | None] = SimpleQueue()
        thread = threading.Thread(None, _serve, "femnbvp", (self._tasks, self.systems), daemon=True)
        thread.start()
        self.close = weakref.finalize(self, _stop, self._tasks, thread)

    def submit(self, work: Callable[[Systems], Any]) -> Future[Any]:
        future: Future[Any] = Future()
        self._tasks.put((future, work))
        return future


def _serve(tasks: SimpleQueue[Task | None], systems: Systems) -> None:
    while task := tasks.get():
        if task[0].set_running_or_notify_cancel():
            try:
                task[0].set_result(task[1](systems))
            except BaseException as error:
                task[0].set_exception(error)
        del task
    systems.clear()


def _stop(tasks: SimpleQueue[Task | None], thread: threading.Thread) -> None:
    tasks.put(None)
    with suppress(RuntimeError):  # collected in that very thread
        thread.join(JOIN_SECONDS)


def _drop(systems: Systems, maker: threading.Thread) -> None:
    if maker is threading.main_thread() and maker is not threading.current_thread():
        _abandoned.append(systems)
    else:
        systems.clear()


class FactorCache:
    """Solves at several shifts side by side on up to `threads` threads, or in the caller's if 0."""

    def __init__(self, backend: Backend, threads: int = 0) -> None:
        self._backend, self._threads = backend, threads
        self._workers: list[_Worker] = []
        self._homes: dict[complex, _Worker | None] = {}  # the least recently used first
        self._own: Systems = {}
        self._maker = threading.current_thread()
        self._drop_own = weakref.finalize(self, _drop, self._own, self._maker)
        self.factorizations = 0
        if self._maker is threading.main_thread():
            _abandoned.clear()

    @property
    def systems(self) -> Systems:
        """Those that have a factor."""
        found = {s: (w.systems if w else self._own).get(s) for s, w in self._homes.items()}
        return {shift: system for shift, system in found.items() if system and system.factored}

    @property
    def usable_here(self) -> bool:
        return bool(self._threads) or self._maker is threading.current_thread()

    @property
    def can_be_kept(self) -> bool:
        """Whether the threads that made the factors will be there to drop them."""
        return bool(self._threads) or self._maker is threading.main_thread()

    def map(
        self, shifts: Sequence[complex], tasks: Sequence[Callable[[ShiftedSystem], Result]]
    ) -> list[Result]:
        """Run each task on the system of its shift, in the thread that holds that."""
        backend, made = self._backend, list[int]()

        def work(shift: complex, task: Callable[[ShiftedSystem], Result], held: Systems) -> Result:
            if shift not in held:
                held[shift] = ShiftedSystem(backend, shift)
            before = held[shift].factorizations
            try:
                return task(held[shift])
            finally:
                made.append(held[shift].factorizations - before)

        jobs = [(self._home(s), partial(work, s, t)) for s, t in zip(shifts, tasks, strict=True)]
        try:
            if not self._threads:
                return [job(self._own) for _, job in jobs]
            with serial_blas():
                futures = [home.submit(job) for home, job in jobs if home]
                try:
                    wait(futures)
                finally:
                    for future in futures:
                        future.cancel()
            return [future.result() for future in futures]
        finally:
            self.factorizations += sum(made)

    def _home(self, shift: complex) -> _Worker | None:
        home = self._homes.pop(shift, None)
        if home is None and self._threads:
            used = list(self._homes.values())
            if len(self._workers) < self._threads and all(w in used for w in self._workers):
                self._workers.append(_Worker())
            home = min(self._workers, key=used.count)
        self._homes[shift] = home
        return home

    def keep_latest(self, count: int) -> None:
        """Drop all but the `count` factors that were used last."""
        for shift in list(self._homes)[: max(len(self._homes) - count, 0)]:
            if home := self._homes.pop(shift):
                home.submit(partial(_discard, shift)).result()
            else:
                _discard(shift, self._own)

    def close(self) -> None:
        """Drop the factors, each in its own thread, and end the threads."""
        for worker in self._workers:
            worker.close()
        self._drop_own()
        self._homes.clear()


def _discard(shift: complex, systems: Systems) -> None:
    systems.pop(shift, None)
