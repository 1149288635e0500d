"""Callables that count as functions of x, where the time or the temperature may be meant.

In 2D and 3D their results have the wrong shape. On a line nothing else would show the mistake.
"""

import inspect
import re
from typing import Any

import numpy as np

from ..._base.errors import warn

_OTHER_MEANINGS = {
    "name the time t": re.compile(
        r"_?t[t_0-9]+|t_\w+|times|secs?|seconds?|mins?|minutes?|hrs?|hours?|days?|years?"
    ),
    "name the solution u": re.compile(r"(?i:temp\w*|conc\w*)|T[_a-zK]\w*|U"),
}
_OF_PLACE = re.compile(r"(?i:[xyzrp_]|coord)")
_FITTED = "numpy.lib", "numpy.polynomial", "scipy.interpolate"
WIDER = 3  # tuned: a profile's table covers the mesh, and not many times as much


def warn_of_name(parameter: str, name: str) -> None:
    for remedy, pattern in _OTHER_MEANINGS.items():
        if pattern.fullmatch(parameter):
            warn(
                f"{name} is a callable of {parameter}, which is taken as a function of x. If the "
                f"point is meant, name it x; otherwise {remedy}."
            )


def warn_of_fit(value: Any, mesh: Any, name: str) -> None:
    """A polynomial or an interpolant, as a value that may depend on time."""
    if mesh.dim() == 1 and _is_fitted(value):
        knots = value.get_knots() if hasattr(value, "get_knots") else getattr(value, "x", None)
        knots = getattr(value, "t", getattr(value, "domain", None)) if knots is None else knots
        start, length = mesh.p.min(), np.ptp(mesh.p)
        if knots is None or not length / WIDER < np.ptp(np.append(knots, start)) < WIDER * length:
            _warn_of_x(value, name)


def warn_at_ends(value: Any, mesh: Any, name: str, ends: int) -> None:
    """A value on the boundary of a line. At one end, a function of x would be a mere number."""
    if mesh.dim() != 1 or (ends > 1 and not _is_fitted(value)):
        return
    if inspect.isfunction(value):
        parameters = inspect.signature(value).parameters
        if (
            not parameters
            or {"t", "u"} & set(parameters)
            or _OF_PLACE.match(next(iter(parameters)))
        ):
            return
        try:
            if value(float(mesh.p.min())) == value(float(mesh.p.max())):
                return
        except Exception:  # such as the x[0] of a function of x
            return
    elif not (isinstance(value, np.ufunc) or _is_fitted(value)):
        return
    _warn_of_x(value, name)


def _is_fitted(value: Any) -> bool:
    fitted = isinstance(value, np.poly1d) or type(value).__module__.startswith(_FITTED)
    return fitted and not isinstance(value, np.vectorize)


def _warn_of_x(value: Any, name: str) -> None:
    kind = getattr(value, "__name__", type(value).__name__)
    warn(
        f"{name} is a callable ({kind}) without a parameter named t, so it is taken as a "
        "function of x. Say which is meant: `lambda t: f(t)` or `lambda x: f(x[0])`."
    )
