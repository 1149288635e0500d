"""Arguments that change after an equation has been assembled from them.

Such a change gets a warning, unless another equation has been declared with the changed value
itself. A script that does so, as a sweep over a parameter does, knows that values are copied.
"""

import threading
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from .._base.declaration import Declaration
from .._base.errors import warn
from .._fem.function import DiscreteFunction, SeparatedValue
from .._time.piecewise import PiecewiseValue


@dataclass(eq=False)
class _Use:
    """An object that equations hold, and its checksum when the last of them was declared."""

    value: object
    checksum: object = None
    declarations: int = 0


# An entry lasts as long as an equation that holds its object.
_uses: WeakValueDictionary[int, _Use] = WeakValueDictionary()
_lock = threading.Lock()


class Snapshot:
    """Checksums of an equation's arguments, and of what `probe` says that its callables return."""

    def __init__(self, arguments: Any, probe: Callable[[], bytes]) -> None:
        self._arguments = arguments
        self._probe = probe
        self._warned = False
        self._declared: list[tuple[_Use, object]] = []
        for value, checksum in _checksums(arguments):
            with _lock:
                use = _uses.setdefault(_key(value), _Use(value))
                use.checksum = checksum
                use.declarations += 1
            self._declared.append((use, checksum))
        self._callables = [
            (use, use.declarations) for use, checksum in self._declared if checksum == "callable"
        ]
        self._probed = probe() if self._callables else b""

    @property
    def holds_code(self) -> bool:
        """Whether a user's callable is among the arguments."""
        own = PiecewiseValue | SeparatedValue
        return any(not isinstance(use.value, own) for use, _ in self._callables)

    def check(self) -> None:
        """Warn, once for each equation, if a value differs from what was assembled."""
        if not self._warned and (self._data_changed() or self._callables_changed()):
            self._warned = True
            warn(
                "A value of the equation (an array, a Function, a list, or what a callable "
                "returns) has changed since it was declared, and the solve uses the old one. "
                "Declare the equation and its boundary conditions again. If the old value is "
                "meant, declare the equation with a copy of it."
            )

    def _data_changed(self) -> bool:
        declared = (checksum for _, checksum in self._declared)
        for value, checksum in _checksums(self._arguments):
            if checksum != next(declared, None):
                use = _uses.get(_key(value))
                if use is None or use.checksum != checksum:
                    return True
        return False

    def _callables_changed(self) -> bool:
        # The probe cannot tell which callable changed, so any that was declared again excuses it.
        if not self._callables or any(use.declarations > count for use, count in self._callables):
            return False
        probed = self._probe()
        # A callable that draws random numbers differs every time, and that is no change.
        return probed != self._probed and probed == self._probe()


def _key(value: object) -> int:
    """The identity of an object. All the functions that one `lambda` makes count as one."""
    return id(getattr(value, "__code__", value))


def _checksums(value: Any) -> Iterator[tuple[object, object]]:
    """Each object within a value, with a checksum that differs if it is changed in place."""
    if isinstance(value, Declaration):
        yield from _checksums(value._arguments)
    elif isinstance(value, DiscreteFunction):
        yield value, _array_checksum(value.values)
    elif sparse.issparse(value) and isinstance(getattr(value, "data", None), np.ndarray):
        yield value, _array_checksum(value.data)
    elif isinstance(value, np.ndarray):
        yield value, _array_checksum(value)
    elif isinstance(value, list | tuple | dict):
        items = list(value.values() if isinstance(value, dict) else value)
        plain = [item if isinstance(item, int | float | complex | str) else None for item in items]
        yield value, plain
        for item, number in zip(items, plain, strict=True):
            if number is None:
                yield from _checksums(item)
    elif callable(value) and not (hasattr(value, "free_symbols") or hasattr(value, "integrals")):
        yield value, "callable"


def _array_checksum(array: Any) -> int | None:
    return None if array.dtype.hasobject else zlib.crc32(np.asarray(array).tobytes())
