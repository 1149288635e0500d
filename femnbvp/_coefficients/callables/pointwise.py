"""Callables that were written for one point, and reduce over all the points that they are given."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError, warn
from ..._base.wrapped import has_units

# Tuned: results are compared to single precision, at so many points and in so many calls at most.
SAME, COMPARED, TRIALS = 1e-5, 5, 40


class Pointwise:
    """`call(x, t, u)`, for a result at each point that depends on that point alone.

    One number for many points is a constant if the callable reads none of them. Otherwise, as with
    np.linalg.norm(x), it is called for one point after another.
    """

    def __init__(self, call: Callable[..., Any], name: str) -> None:
        self._call, self._name, self._trials = call, name, TRIALS

    def __call__(self, x: Any, t: Any, u: Any = None) -> Any:
        count = x.shape[1] if isinstance(x, np.ndarray) and x.ndim == 2 else 0
        if count < 2:
            return self._call(x, t, u)
        tried = self._trials > 0 and count > COMPARED and type(x) is np.ndarray
        kept = (x.copy(), None if u is None else u.copy()) if tried else None  # it may change them
        result = self._call(x, t, u)
        if getattr(result, "ndim", None) == 0 or isinstance(result, int | float | complex):
            return self._of_one_number(result, x, t, u)
        if kept and not has_units(result):
            self._compare(result, kept[0], t, kept[1])
        return result

    def _of_one_number(self, result: Any, x: Array, t: Any, u: Array | None) -> Any:
        # These can be unpacked and counted, but any arithmetic on them fails.
        blank = np.broadcast_to(np.array(None), x.shape)
        if _quietly(self._call, blank, t, None if u is None else blank[0]) is not None:
            return result
        if u is None:
            singles = [self._call(x[:, i : i + 1], t, None) for i in range(x.shape[1])]
            return np.array([np.ravel(single)[0] for single in singles])
        if _differ(result, _quietly(self._call, x[:, :1], t, u[:1])):
            raise InputError(
                f"{self._name} gets u at many points at once, and returned one number for them "
                "all. It must return a value for each point, from that point's u alone."
            )
        return result

    def _compare(self, result: Any, x: Array, t: Any, u: Array | None) -> None:
        """Call again with a few of the points, which must get the same values."""
        self._trials -= 1
        whole = _quietly(np.array, result)
        if whole is None or whole.dtype.kind not in "biufc" or whole.shape[-1:] != x.shape[1:]:
            return
        if (whole != whole[..., :1]).any():
            self._trials = 0
        some = np.arange(1, 2 * COMPARED, 2) * x.shape[1] // (2 * COMPARED)
        part = _quietly(self._call, x[:, some], t, None if u is None else u[some])
        size = float(np.abs(whole * 1.0).max())
        # Random numbers differ from one call to the next, and may.
        if _differ(whole[..., some], part, size) and not _differ(whole, self._call(x, t, u)):
            self._trials = 0
            warn(
                f"{self._name} gives a point another value when it is called with other points. It "
                "gets many points at once, in batches, and must treat each point alone: give sums, "
                "norms and extremes axis=0, as in np.linalg.norm(x, axis=0)."
            )


def _quietly(call: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a call that the user did not ask for, or None if it fails."""
    try:
        return call(*arguments)
    except Exception:
        return None


def _differ(one: Any, other: Any, size: float = 0.0) -> bool:
    one, other = np.asarray(one), _quietly(np.asarray, other)
    if other is None or other.dtype.kind not in "biufc" or other.shape not in ((), (1,), one.shape):
        return False
    with np.errstate(all="ignore"):  # what is not finite is reported elsewhere
        gap = np.abs(one * 1.0 - other).max()
    return bool(gap > SAME * max(size, np.abs(one * 1.0).max()))
