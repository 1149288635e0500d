"""Values that are to be inferred, and where they stand in a declaration."""

import functools
import inspect
import reprlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NoReturn

from .errors import InputError

# An Unknown may stand in these parameters: those that enter an equation linearly, the place of a
# point source, and those that hold such values.
OPEN_PARAMETERS = frozenset(
    ["source", "L", "power", "point", "bcs", "value", "flux", "ambient", "u0"]
)
SUPPORTED = (
    "An Unknown may stand for a source, the power or place of a PointSource, the power of a Total, "
    "a boundary value, flux or ambient, or an initial value."
)


class Unknown:
    """A value that `infer` finds from readings.

    It may stand for a source or one term of it, the power or the place of a `PointSource`, the
    power of a `Total`, a boundary value, flux or ambient, an entry of a dict of subdomains in any
    of those, or an initial value. The same object in several places is one value.

    Parameters
    ----------
    varies : {None, "x", "t"}, optional
        None is a number, or the place of a `PointSource`. "x" is a field that does not change in
        time, and "t" a history that is the same everywhere.
    positive : bool, optional
        Whether the value is known not to be negative.

    Raises
    ------
    InputError
        If it is used in arithmetic, passed to `solve`, or given for a coefficient.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(8), "P", 2)
    >>> heating = Unknown()
    >>> rod = DiffusionEquation(V, source=heating, bcs=[DirichletBC(V, 0)])
    >>> found = infer(rod, None, Samples([0.5], [1.0]), noise=0.01)
    >>> round(found[heating], 3), round(found.std(heating), 3)
    (8.0, 0.08)
    """

    _arguments = (), {}  # type: ignore[var-annotated]
    __array_ufunc__ = None

    def __init__(self, varies: Literal["x", "t"] | None = None, *, positive: bool = False) -> None:
        if not (varies is None or (isinstance(varies, str) and varies in ("x", "t"))):
            raise InputError(
                'Write Unknown() for a number, Unknown("x") for a field or Unknown("t") for a '
                f"history; got Unknown({reprlib.repr(varies)})."
            )
        if positive not in (True, False):
            raise InputError(f"positive must be True or False; got {reprlib.repr(positive)}.")
        self._kind = Kind(varies, bool(positive))

    def __repr__(self) -> str:
        arguments = []
        if self._kind.varies:
            arguments.append(f'"{self._kind.varies}"')
        if self._kind.positive:
            arguments.append("positive=True")
        return f"Unknown({', '.join(arguments)})"

    def _no_arithmetic(self, *_: object) -> NoReturn:
        raise InputError(
            "An Unknown takes no arithmetic. For a sum write source=[known, unknown], and for an "
            "unknown multiple of a known shape, Total(unknown, shape=...)."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __neg__ = _no_arithmetic
    __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __pow__ = _no_arithmetic


@dataclass(frozen=True)
class Kind:
    """The internal interface of an `Unknown`."""

    varies: str | None
    positive: bool


def kind_of(unknown: Unknown) -> Kind:
    return unknown._kind


@dataclass(frozen=True, eq=False)
class Occurrence:
    """An unknown in the argument `parameter` of the declaration `owner`."""

    unknown: Unknown
    owner: Any
    parameter: str
    # The dicts and sequences that lead from the argument to the unknown, each with its key.
    path: tuple[tuple[Any, Any], ...]


def occurrences(declaration: Any) -> Iterator[Occurrence]:
    """Every unknown in a declaration and in those that it holds, in the order written."""
    if "_arguments" in getattr(declaration, "__dict__", ()):  # UFL's forms have such a slot.
        for parameter, value in arguments_of(declaration).items():
            yield from _within(value, declaration, parameter, ())


def arguments_of(declaration: Any) -> dict[str, Any]:
    """The arguments that were given, by name."""
    args, kwargs = declaration._arguments
    names = _parameter_names(type(declaration).__init__)
    return {**dict(zip(names, args, strict=False)), **kwargs}


@functools.lru_cache(maxsize=64)
def _parameter_names(method: Callable[..., None]) -> list[str]:
    return list(inspect.signature(method).parameters)[1:]


def _within(value: Any, owner: Any, parameter: str, path: tuple[Any, ...]) -> Iterator[Occurrence]:
    if isinstance(value, Unknown):
        yield Occurrence(value, owner, parameter, path)
    elif isinstance(value, list | tuple) and set(map(type, value)) <= {float, int}:
        return  # A long list of numbers is passed over quickly.
    elif isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            if not isinstance(item, float | int):
                yield from _within(item, owner, parameter, (*path, (value, key)))
    else:
        yield from occurrences(value)


def check_places(declaration: Any) -> None:
    """Refuse an unknown that would not enter linearly, before anything is assembled."""
    for found in occurrences(declaration):
        if found.parameter not in OPEN_PARAMETERS:
            raise InputError(
                f"{found.parameter} of {type(found.owner).__name__} cannot be an Unknown. "
                f"{SUPPORTED} To fit a coefficient, call solve from scipy.optimize.least_squares."
            )


def refuse_unknowns(*declarations: Any) -> None:
    """Refuse declarations that hold an unknown, in a call that needs every value."""
    for declaration in declarations:
        for found in occurrences(declaration):
            raise InputError(
                f"{found.parameter} of {type(found.owner).__name__} is {found.unknown!r}, and a "
                "solve needs every value. Give the value, or find it from readings with "
                "infer(equation, condition, Samples(...), T)."
            )
