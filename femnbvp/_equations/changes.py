"""Arguments that change after an equation has been assembled from them."""

import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._base.declaration import Declaration
from .._base.errors import warn
from .._fem.function import DiscreteFunction

_CALLABLE = Ellipsis  # This stands for a callable among the checksums.


class Snapshot:
    """Checksums of an equation's arguments, and of what `probe` says that its callables return."""

    def __init__(self, arguments: Any, probe: Callable[[], bytes]) -> None:
        self._arguments = arguments
        self._probe = probe
        self._declared = self._digest()
        self._warned = False

    def check(self) -> None:
        """Warn, once for each equation, if a value differs from what was assembled."""
        if self._warned:
            return
        present = self._digest()
        # A callable that draws random numbers differs every time, and that is no change.
        if present != self._declared and present == self._digest():
            self._warned = True
            warn(
                "A value of the equation (an array, a Function, a list, or what a callable "
                "returns) has changed since it was declared, and the solve uses the old one. "
                "Declare the equation and its boundary conditions again. If the old value is "
                "meant, declare the equation with a copy of it."
            )

    def _digest(self) -> list[object]:
        digest = list(_checksums(self._arguments))
        if _CALLABLE in digest:
            digest.append(self._probe())
        return digest


def _checksums(value: Any) -> Iterator[object]:
    """Items that differ if the value, or anything that it holds, is changed in place."""
    if isinstance(value, Declaration):
        value = value._arguments
    elif isinstance(value, DiscreteFunction):
        value = value.values
    elif sparse.issparse(value) and isinstance(getattr(value, "data", None), np.ndarray):
        value = value.data
    if isinstance(value, np.ndarray):
        yield None if value.dtype.hasobject else zlib.crc32(value.tobytes())
    elif isinstance(value, list | tuple | dict):
        yield len(value)
        for item in value.values() if isinstance(value, dict) else value:
            yield from _checksums(item)
    elif isinstance(value, int | float | complex | str):
        yield value
    elif callable(value) and not hasattr(value, "free_symbols"):
        yield _CALLABLE
