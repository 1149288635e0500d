"""What outlives a solve: the pencils of the equations that were solved last, with their factors."""

import os
import threading
import weakref
from collections.abc import Callable
from typing import Any

from .backends import memory
from .factor_cache import FactorCache

# Chosen: room for a coupled set of equations, and for the shifts of two kinds of condition in each.
KEPT_EQUATIONS = 4
KEPT_SHIFTS = 8
# Chosen: what may stay in use between solves, as a share of the memory for factors, and in all.
# Larger factors would crowd out the results, which are as large.
KEPT_SHARE = 0.3
KEPT_BYTES = 2e9


class KeptFactors:
    """A factor cache between solves. One thread at a time may borrow it, as often as it likes."""

    def __init__(self) -> None:
        self.cache: FactorCache | None = None
        self.wanted = True
        self._lock, self._borrowers = threading.RLock(), 0

    def borrow(self) -> bool:
        if not self._lock.acquire(blocking=False):
            return False
        if self.cache is not None and not self.cache.usable_here:
            self._lock.release()
            return False
        self._borrowers += 1
        return True

    def give_back(self) -> None:
        try:
            self._borrowers -= 1
            if self.cache is None or self._borrowers:
                return
            if self.wanted and self.cache.can_be_kept:
                self.cache.keep_latest(KEPT_SHIFTS)
            else:
                self.free()
        finally:
            self._lock.release()
        room = min(KEPT_SHARE * memory.memory_for_factors(), KEPT_BYTES)
        _free_while(lambda: memory.claimed() > room)

    def free(self) -> None:
        """Drop the factors, unless they are in use."""
        if self._lock.acquire(blocking=False):
            try:
                if self.cache is not None and not self._borrowers:
                    cache, self.cache = self.cache, None
                    cache.close()
            finally:
                self._lock.release()


# By the id of the owner, the least recently used first. A garbage collection can remove an entry
# at any moment, so there is no lock, and every step is one operation of the dict.
_entries: dict[int, tuple[Any, KeptFactors, weakref.ref[Any]]] = {}


def recall(owner: object) -> Any:
    """What was kept for `owner`, or None."""
    entry = _entries.pop(id(owner), None)
    return entry and _entries.setdefault(id(owner), entry)[0]


def keep(owner: object, value: Any, factors: KeptFactors) -> None:
    """Keep `value` and its factors until `owner` goes, or newer ones need the room."""
    key = id(owner)
    _forget(key)
    _entries[key] = value, factors, weakref.ref(owner, lambda _: _forget(key))
    for oldest in list(_entries)[:-KEPT_EQUATIONS]:
        _forget(oldest)


def forget(owner: object) -> None:
    """Free what was kept for `owner`."""
    _forget(id(owner))


def _forget(key: int) -> None:
    if entry := _entries.pop(key, None):
        entry[1].wanted = False
        entry[1].free()


def _free_while(short: Callable[[], bool]) -> None:
    """Drop idle factors, the oldest first."""
    for _, factors, _ in _entries.copy().values():
        if short():
            factors.free()


memory.make_room = _free_while
if hasattr(os, "register_at_fork"):
    # A child would inherit the factors without their threads.
    os.register_at_fork(before=lambda: _free_while(lambda: True))
