"""The memory and the processor time that this process may use."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def memory_limit() -> float:
    """The least of the installed bytes and of the limits on the process, its container or job."""
    limits = [math.inf]
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # A MEMORYSTATUSEX begins with its own size.
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        limits.append(status[1])
    else:
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
        with suppress(ValueError, OSError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for (limit,) in *_settings("", "memory.max"), *_settings("memory", "memory.limit_in_bytes"):
        limits.append(limit)
    return min(limit for limit in limits if limit > 0)


@cache
def processor_quota() -> float:
    """How many cores' time a container or job allows, which its affinity does not show."""
    shares = [*_settings("", "cpu.max"), *_settings("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min((quota / period for quota, period in shares if quota > 0), default=math.inf)


def _settings(controller: str, *files: str) -> Iterator[list[int]]:
    """The numbers in some files of each control group of Linux that holds this process.

    The `controller` is empty for version 2. A group without a limit has a word there, or no file.
    """
    own = Path()
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
    for group in own, *own.parents:
        with suppress(OSError, ValueError):
            texts = [(_CGROUPS / controller / group / file).read_text() for file in files]
            yield [int(word) for text in texts for word in text.split()]
