"""Refusing a factorization that cannot fit, before it starts."""

import math
import os
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from ..._base.errors import InputError

# Chosen: the rest is left to the matrices, the vectors and other programs.
FACTOR_SHARE = 0.7
CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"

Made = TypeVar("Made")
_lock = threading.Lock()
_claims: dict[object, float] = {}
# Frees factors that are only kept for later, while its argument says that memory is short.
make_room: Callable[[Callable[[], bool]], None] = lambda short: None  # noqa: E731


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


@cache
def memory_for_factors() -> float:
    """Bytes, from what is installed and not what is free, so that a run repeats."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return FACTOR_SHARE * min(limit for limit in limits if limit > 0)


def claimed() -> float:
    """The bytes of all factors that are alive."""
    return sum(_claims.copy().values())


def within_memory(solver: str, size: float, factorize: Callable[[], Made]) -> Made:
    """Run `factorize` if `size` bytes fit beside the other factors that are alive."""
    claim = object()
    with _lock:
        make_room(lambda: size + claimed() > memory_for_factors())
        total = size + claimed()
        if total > memory_for_factors():
            raise TooLargeError.because(
                f"{solver} would need about {total / 1e9:.3g} GB for its factors, and "
                f"{memory_for_factors() / 1e9:.3g} GB can be spared"
            )
        _claims[claim] = size
    try:
        factor = factorize()
    except BaseException as error:
        del _claims[claim]
        if isinstance(error, MemoryError):
            raise TooLargeError.because(f"{solver} ran out of memory") from None
        raise
    weakref.finalize(factor, _claims.pop, claim)
    return factor
