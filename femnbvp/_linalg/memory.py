"""The memory for factors: what they may take, and which of them outlive a solve.

A factorization that cannot fit is refused before it starts. The equations that were solved last
keep their pencils and factors, which give way as soon as another factorization needs the room.
Memory belongs to the whole process, and so does the one `_Ledger` that accounts for it.
"""

import math
import os
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from .._base.errors import InputError
from .._base.machine import memory_limit

# There is room for a coupled set of equations, and for the shifts of two kinds of condition in
# each. tests/linalg/test_kept_factors.py checks all three limits.
KEPT_EQUATIONS = 4
KEPT_SHIFTS = 8
KEPT_BYTES = 2e9


class TooLargeError(InputError, MemoryError):
    """The factors of a direct solver would not fit in memory."""

    @classmethod
    def because(cls, reason: str) -> "TooLargeError":
        return cls(
            f"This problem is too large for the direct solver: {reason}. Use multigrid "
            '(`pip install pyamg`, the extra "amg", and linear_solver="amg"), PARDISO, which needs '
            'half the memory of SuperLU (`pip install pypardiso`, the extra "pardiso"), '
            "or a coarser mesh."
        )


class Keepable(Protocol):
    """What this module needs of a `FactorCache`, which itself depends on this module."""

    @property
    def usable_here(self) -> bool: ...

    @property
    def can_be_kept(self) -> bool: ...

    def keep_latest(self, count: int) -> None: ...

    def close(self) -> None: ...


Cache = TypeVar("Cache", bound=Keepable)
Made = TypeVar("Made")


class KeptFactors(Generic[Cache]):
    """A factor cache between solves. One thread at a time may borrow it, as often as it likes."""

    def __init__(self) -> None:
        self.cache: Cache | None = None
        self.wanted = True
        self._lock = threading.RLock()
        self._borrowers = 0

    def borrow(self) -> bool:
        """Take the cache for this thread if that is possible, and return whether it was."""
        if not self._lock.acquire(blocking=False):
            return False
        if self.cache is not None and not self.cache.usable_here:
            self._lock.release()
            return False
        self._borrowers += 1
        return True

    def give_back(self) -> None:
        """End one loan. After the last one, trim the factors to what may be kept."""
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
        # Idle factors leave most of the memory to the results, which are as large as they are.
        _free_idle_factors(down_to=min(0.3 * memory_for_factors(), KEPT_BYTES))

    def free(self) -> None:
        """Drop the factors, unless they are in use."""
        if not self._lock.acquire(blocking=False):
            return
        try:
            idle = self.cache
            if idle is not None and not self._borrowers:
                self.cache = None
                idle.close()
        finally:
            self._lock.release()


class _Entry(NamedTuple):
    """What is kept for one owner, and the reference whose callback ends that."""

    value: Any
    factors: KeptFactors[Any]
    owner: weakref.ref[Any]


@dataclass(eq=False)
class _Ledger:
    """The factors of the whole process.

    A garbage collection can remove an item at any moment, even in a thread that holds a lock.
    So every change is a single operation on a dict or a list, and loops run over copies.
    """

    claims: dict[object, float] = field(default_factory=dict)  # the bytes of each living factor
    kept: dict[int, _Entry] = field(default_factory=dict)  # by the owner's id, the oldest first
    abandoned: list[object] = field(default_factory=list)  # waiting for the main thread
    # This lock keeps two factorizations from counting on the same free bytes.
    claiming: threading.Lock = field(default_factory=threading.Lock)


_ledger = _Ledger()


@cache
def memory_for_factors() -> float:
    """The bytes that factors may take.

    The count rests on the memory that is installed and not on what is free, so that a run repeats.
    """
    # The rest is left to the matrices, the vectors and other programs.
    return 0.7 * memory_limit()


def claimed() -> float:
    """The bytes of all factors that are alive."""
    return sum(_ledger.claims.copy().values())


def within_memory(solver: str, size: float, factorize: Callable[[], Made]) -> Made:
    """Run `factorize` if `size` bytes fit beside the other factors that are alive."""
    claim = object()
    claims = _ledger.claims
    available = memory_for_factors()
    with _ledger.claiming:
        _free_idle_factors(down_to=available - size)
        needed = size + claimed()
        if needed > available:
            raise TooLargeError.because(
                f"{solver} would need about {needed / 1e9:.3g} GB for its factors, and "
                f"{available / 1e9:.3g} GB can be spared"
            )
        claims[claim] = size
    try:
        factor = factorize()
    except BaseException as error:
        del claims[claim]
        if isinstance(error, MemoryError):
            raise TooLargeError.because(f"{solver} ran out of memory") from None
        raise
    weakref.finalize(factor, claims.pop, claim)
    return factor


def keep(owner: object, value: Any, factors: KeptFactors[Any]) -> None:
    """Keep `value` and its factors until `owner` goes, or newer ones need the room."""
    key = id(owner)
    _forget(key)
    _ledger.kept[key] = _Entry(value, factors, weakref.ref(owner, lambda _: _forget(key)))
    for oldest in list(_ledger.kept)[:-KEPT_EQUATIONS]:
        _forget(oldest)


def recall(owner: object) -> Any:
    """What was kept for `owner`, or None. The owner then counts as the latest."""
    entry = _ledger.kept.pop(id(owner), None)
    if entry is None:
        return None
    return _ledger.kept.setdefault(id(owner), entry).value


def forget(owner: object) -> None:
    """Free what was kept for `owner`."""
    _forget(id(owner))


def leave_to_main_thread(factors: object) -> None:
    """Hold factors that only the main thread can free, until that calls `free_abandoned`."""
    _ledger.abandoned.append(factors)


def free_abandoned() -> None:
    """In the main thread, drop the factors that other threads have left to it."""
    if threading.current_thread() is threading.main_thread():
        _ledger.abandoned.clear()


def _forget(key: int) -> None:
    entry = _ledger.kept.pop(key, None)
    if entry is not None:
        entry.factors.wanted = False
        entry.factors.free()


def _free_idle_factors(down_to: float = -math.inf) -> None:
    """Drop kept factors, the oldest first, for as long as more than `down_to` bytes are claimed."""
    for entry in _ledger.kept.copy().values():
        if claimed() > down_to:
            entry.factors.free()


if hasattr(os, "register_at_fork"):
    # A child process would inherit the factors without the threads that hold them.
    os.register_at_fork(before=_free_idle_factors)
