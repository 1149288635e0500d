"""Users' callables: which of x, t and u they take, and whether they act point by point."""

import functools
import inspect
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from inspect import Parameter
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError, warn
from .._base.wrapped import has_units
from .closures import bound


@dataclass(frozen=True)
class Call:
    """A callable as `call(x, t, u=None)`, and which of the three it uses."""

    call: Callable[..., Any]
    of_x: bool
    of_t: bool
    of_u: bool = False


def parse_callable(
    function: Any,
    name: str,
    *,
    steady: bool = False,
    state: bool = False,
    prefer_steady: bool = False,
) -> Call:
    """Read a callable of x, t and u, in any order, by the names of its parameters.

    A parameter u is refused unless `state` allows it, and is left to its default if it has one.
    A parameter t that has a default, and is not the first, is left to it where the value must be
    `steady`. With `prefer_steady` it is left to it unless the callable also takes u.
    """
    if isinstance(function, type):
        raise InputError(
            f"{name} is the class {function.__name__}, and not a value. For a SymPy function, "
            "apply it to a symbol, as in sympy.sin(x)."
        )
    function = bound(function)
    parameters = _parameters(function)
    if not parameters:
        raise InputError(
            f"{name} is a callable without parameters, but must be g(x), g(t) or g(x, t). "
            "For a constant, give the number itself."
        )
    named = _named(parameters)
    takes_u = any(p.name == "u" and p.default is p.empty for p in named)
    roles = _roles(function, named, keep_default_t=steady or (prefer_steady and not takes_u))
    _check_roles(roles, named, name, state)
    if not roles:
        return Call(_Pointwise(lambda x, t, u=None: function(x), name), of_x=True, of_t=False)

    call = _with_roles(function, roles, named)
    takes_x = "x" in roles.values()
    if takes_x or takes_u:
        call = _Pointwise(call, name)
    return Call(call, of_x=takes_x, of_t="t" in roles, of_u=takes_u)


def state_refusal(name: str, got: str) -> InputError:
    """The error for a value that depends on u where it may not."""
    return InputError(
        f"{name} cannot depend on the solution u; got {got}. Only the coefficients and the source "
        "of a DiffusionEquation, h and a boundary flux may. If the point is meant, name it x; if "
        "the time, t."
    )


def signature_of(function: Any) -> inspect.Signature:
    """The signature, without evaluating annotations, whose types may not have been imported."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.STRING)
    return inspect.signature(function)


def _parameters(function: Any) -> list[Parameter]:
    inner = function.pyfunc if isinstance(function, np.vectorize) else function
    try:
        return list(signature_of(inner).parameters.values())
    except (TypeError, ValueError):  # A compiled function may have no signature.
        return [Parameter("args", Parameter.VAR_POSITIONAL)]


def _named(parameters: list[Parameter]) -> list[Parameter]:
    return [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def _roles(function: Any, named: list[Parameter], keep_default_t: bool) -> dict[str, str]:
    """Which of "x", "t" and "u" each parameter gets. Those left to their defaults are absent."""
    given = function.keywords if isinstance(function, functools.partial) else {}
    roles = {}
    for position, parameter in enumerate(named):
        required = parameter.default is parameter.empty
        if parameter.name == "t" and "t" not in given:
            if required or position == 0 or not keep_default_t:
                roles["t"] = "t"
        elif required:
            roles[parameter.name] = "u" if parameter.name == "u" else "x"
    return roles


def _check_roles(roles: dict[str, str], named: list[Parameter], name: str, state: bool) -> None:
    """Refuse parameters that cannot be the point, the time or the solution."""
    places = [parameter for parameter, role in roles.items() if role == "x"]
    got = f"a callable of ({', '.join(p.name for p in named)})"
    if name == "where" and len(places) > 1 and "on_boundary" in got:
        raise InputError(
            f"{name} is {got}, but takes x alone, and is only tried on the boundary: write "
            "`lambda x: np.isclose(x[0], 1)`. Leave it out for the whole boundary."
        )
    if "u" in roles and not state:
        raise state_refusal(name, got)
    if "T" in places:
        raise InputError(
            f"{name} is {got}, and T could be the temperature or the time. To depend on the "
            "solution, name the parameter u; name the time t, and the point x."
        )
    if len(places) > 1 or "time" in places or "tau" in places:
        solution = " and the solution u" if state else ""
        raise InputError(
            f"{name} is {got}, but must be g(x), g(t) or g(x, t), with the time named t{solution}. "
            "The one argument x holds all coordinates: write `lambda x: x[0] * x[1]`."
        )


def _with_roles(function: Any, roles: dict[str, str], named: list[Parameter]) -> Callable[..., Any]:
    """The function as `call(x, t, u=None)`."""
    slots = {parameter: "xtu".index(role) for parameter, role in roles.items()}
    leading = named[: len(roles)]
    positional = all(p.name in roles and p.kind is not p.KEYWORD_ONLY for p in leading)

    def call(x: Any, t: Any, u: Any = None) -> Any:
        values = x, t, u
        if positional:
            return function(*[values[slot] for slot in slots.values()])
        return function(**{parameter: values[slot] for parameter, slot in slots.items()})

    return call


class _Pointwise:
    """`call(x, t, u)`, checked to give each point a result that depends on that point alone.

    A callable that was written for one point, such as np.linalg.norm(x), reduces over all the
    points that it is given. If it returns one number, it is called for one point after another.
    If it mixes the points in another way, the user is warned.
    """

    COMPARED_POINTS = 5

    def __init__(self, call: Callable[..., Any], name: str) -> None:
        self._call = call
        self._name = name
        # A result that is the same at all points shows nothing, so several calls may be checked.
        self._checks_left = 40

    def __call__(self, x: Any, t: Any, u: Any = None) -> Any:
        count = x.shape[1] if isinstance(x, np.ndarray) and x.ndim == 2 else 0
        if count < 2:
            return self._call(x, t, u)
        checked = self._checks_left > 0 and count > self.COMPARED_POINTS and type(x) is np.ndarray
        if checked:  # The callable may change its arguments.
            original_x = x.copy()
            original_u = None if u is None else u.copy()
        result = self._call(x, t, u)
        if getattr(result, "ndim", None) == 0 or isinstance(result, int | float | complex):
            return self._from_one_number(result, x, t, u)
        if checked and not has_units(result):
            self._warn_if_points_mix(result, original_x, t, original_u)
        return result

    def _from_one_number(self, result: Any, x: Array, t: Any, u: Array | None) -> Any:
        # An array of None can be unpacked and counted, but any arithmetic on it fails. A callable
        # that accepts it reads no point, and is a constant.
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

    def _warn_if_points_mix(self, result: Any, x: Array, t: Any, u: Array | None) -> None:
        """Call again with a few of the points, which must get the same values."""
        self._checks_left -= 1
        whole = _quietly(np.array, result)
        if whole is None or whole.dtype.kind not in "biufc" or whole.shape[-1:] != x.shape[1:]:
            return
        if (whole != whole[..., :1]).any():
            self._checks_left = 0
        halves = 2 * self.COMPARED_POINTS
        some = np.arange(1, halves, 2) * x.shape[1] // halves
        part = _quietly(self._call, x[:, some], t, None if u is None else u[some])
        if not _differ(whole[..., some], part, size=float(np.abs(whole * 1.0).max())):
            return
        if _differ(whole, self._call(x, t, u)):  # Random numbers may differ from call to call.
            return
        self._checks_left = 0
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
    """Whether two results can be compared, and differ by more than single precision explains."""
    one = np.asarray(one)
    other = _quietly(np.asarray, other)
    if other is None or other.dtype.kind not in "biufc" or other.shape not in ((), (1,), one.shape):
        return False
    with np.errstate(all="ignore"):  # Values that are not finite are reported elsewhere.
        gap = np.abs(one * 1.0 - other).max()
    return bool(gap > 1e-5 * max(size, np.abs(one * 1.0).max()))


# The rest warns of callables that count as functions of x, where something else may be meant. In 2D
# and 3D a function of t or u returns the wrong shape, but on a line nothing else shows the mistake.

_NAME_OF_A_PLACE = re.compile(r"(?i)(x|pos|point|coord).*|[yzr_][\d_]*|depth|radius")
_NAME_OF_A_SLOPE = re.compile(r"(?i).*grad.*|d?u_?[xyzt]*|du_?d.")


def warn_if_ambiguous(value: Any, mesh: Any, name: str, call: Call) -> None:
    """Warn if the parameter that gets the point might stand for t, u or a derivative of u."""
    parameters = _parameters(value)
    defaults = [p.default for p in parameters if p.name == "time" and not call.of_t]
    if any(default is None or (np.isscalar(default) and default == 0) for default in defaults):
        warn(
            f"{name} has the parameter time, but the time is passed only to a parameter named t. "
            "Name it so, or give it another name if its default is meant."
        )
    on_line = mesh.dim() == 1
    if _is_fitted(value):
        if on_line and profile_range(value, mesh) is None:
            warn_of_x(name, type(value).__name__)
        return
    named = _named(parameters)
    roles = _roles(value, named, keep_default_t=False) or {p.name: "x" for p in named[:1]}
    for place in (p for p, role in roles.items() if role == "x"):
        if _NAME_OF_A_PLACE.fullmatch(place):
            continue
        beside_u = call.of_u and place != "p"
        if beside_u or _NAME_OF_A_SLOPE.fullmatch(place) or (on_line and _takes_numbers(call)):
            warn_of_x(name, f"callable of {place}")


def warn_at_ends(value: Any, mesh: Any, name: str, ends: int) -> None:
    """Warn of a library's function at the ends of a line, where it would be a mere number."""
    if mesh.dim() != 1:
        return
    if profile_range(value, mesh) or (ends <= 1 and isinstance(value, np.ufunc)):
        warn_of_x(name, getattr(value, "__name__", type(value).__name__))


def profile_range(value: Any, mesh: Any) -> tuple[float, float] | None:
    """The range of a table that is about as long as a line, and so may be a profile along it."""
    if mesh.dim() != 1 or not _is_fitted(value):
        return None
    knots = value.get_knots() if hasattr(value, "get_knots") else getattr(value, "x", None)
    if knots is None:
        knots = getattr(value, "t", getattr(value, "domain", None))
    if knots is None:
        return None
    length = np.ptp(mesh.p)
    span = np.ptp(np.append(knots, mesh.p.min()))
    return (np.min(knots), np.max(knots)) if length / 3 < span < 3 * length else None


def _takes_numbers(call: Call) -> bool:
    """Whether a callable works on its argument as a whole, where one of points would take x[0]."""
    numbers = np.array([0.25, 0.5, 0.75])
    with np.errstate(all="ignore"):
        result = _quietly(call.call, numbers, 0.0, 0.5)
        if result is None:  # A function with an `if` takes only one number.
            return _quietly(call.call, 0.5, 0.0, 0.5) is not None
    return getattr(result, "shape", ())[-1:] == numbers.shape


def _is_fitted(value: Any) -> bool:
    """Whether a value is a polynomial or an interpolant of NumPy or SciPy."""
    packages = "numpy.lib", "numpy.polynomial", "scipy.interpolate"
    fitted = isinstance(value, np.poly1d) or type(value).__module__.startswith(packages)
    return fitted and not isinstance(value, np.vectorize)


def warn_of_x(name: str, kind: str) -> None:
    warn(
        f"{name} ({kind}) is taken as a function of x: a parameter gets the point unless it is "
        "named t, for the time, or u, for the solution, and none gets a derivative of u. Say which "
        "is meant: `lambda x: f(x[0])`, `lambda t: f(t)` or `lambda u: f(u)`."
    )
