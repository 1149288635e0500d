"""Arguments that change after an equation has been assembled from them."""

import itertools
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._base.declaration import Declaration
from .._base.errors import warn
from .._fem.function import DiscreteFunction

_declarations = itertools.count()
_latest = 0


class Snapshot:
    """Checksums of an equation's arguments, and of what its callables return.

    A script that goes on to declare another equation knows that values are copied, as a sweep over
    a parameter does. So only a change with no declaration after it is reported.
    """

    def __init__(self, arguments: Any, probe: Callable[[], bytes]) -> None:
        global _latest
        self._arguments, self._probe = arguments, probe
        self._number = _latest = next(_declarations)
        self._digest = self._taken()

    def check(self) -> None:
        before, self._digest = self._digest, self._taken()
        # A callable that draws random numbers differs every time.
        if self._number == _latest and before != self._digest == self._taken():
            warn(
                "A value of the equation (an array, a Function, a list, or what a callable "
                "returns) has changed since it was declared, and the solve uses the old one. "
                "Declare the equation and its boundary conditions again."
            )
        self._number = _latest

    def _taken(self) -> list[object]:
        digest = list(_checksums(self._arguments))
        return [*digest, self._probe()] if callable in digest else digest


def _checksums(value: Any) -> Iterator[object]:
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
        yield callable
