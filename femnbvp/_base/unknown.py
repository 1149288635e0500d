"""Values that are to be inferred, and where they stand in a declaration."""

import functools
import inspect
import reprlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from .checks import finite_array
from .errors import InputError
from .parameters import Formula, Parameter, Reading, parametrics_in

# An Unknown may stand in these parameters: those that enter an equation linearly, the place of a
# point source, and those that hold such values.
OPEN_PARAMETERS = frozenset(
    ["source", "L", "power", "point", "bcs", "value", "flux", "ambient", "u0"]
)
SUPPORTED = (
    "Without a guess, an Unknown may stand for a source, the power or place of a PointSource, the "
    "power of a Total, a boundary value, flux or ambient, or an initial value."
)


class Unknown(Parameter):
    """A value that `infer` finds from readings.

    It may stand for a source or one term of it, the power or the place of a `PointSource`, the
    power of a `Total`, a boundary value, flux or ambient, an entry of a dict of subdomains in any
    of those, or an initial value. The same object in several places is one value. With a `guess`,
    it may stand wherever a `Constant` does, and a field for a coefficient.

    A number takes part in arithmetic, SymPy expressions and forms. A field or a history takes a
    known factor, as in ``Unknown("x") * duty``.

    Parameters
    ----------
    varies : {None, "x", "t"}, optional
        None is a number, or the place of a `PointSource`. "x" is a field that does not change in
        time, and "t" a history that is the same everywhere.
    guess : number, optional
        Where the search starts, for a value that does not enter the equation linearly.
    positive : bool, optional
        Whether the value is known not to be negative. A coefficient is then searched for in its
        logarithm, which arrives from further off.

    Raises
    ------
    InputError
        If it is passed to `solve`, stands inside a callable, or is a coefficient without a guess.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(8), "P", 2)
    >>> heating = Unknown()
    >>> rod = DiffusionEquation(V, source=heating, bcs=[DirichletBC(V, 0)])
    >>> found = infer(rod, None, Samples([0.5], [1.0]), noise=0.01)
    >>> round(found[heating], 3), round(found.std(heating), 3)
    (8.0, 0.08)
    """

    def __init__(
        self,
        varies: Literal["x", "t"] | None = None,
        *,
        guess: float | None = None,
        positive: bool = False,
    ) -> None:
        if not (varies is None or (isinstance(varies, str) and varies in ("x", "t"))):
            raise InputError(
                'Write Unknown() for a number, Unknown("x") for a field or Unknown("t") for a '
                f"history; got Unknown({reprlib.repr(varies)})."
            )
        if positive not in (True, False):
            raise InputError(f"positive must be True or False; got {reprlib.repr(positive)}.")
        if guess is not None:
            if finite_array(guess, "guess", real=True).ndim or (positive and guess <= 0):
                kind = "a positive number, as the Unknown is" if positive else "one number"
                raise InputError(f"guess must be {kind}; got {reprlib.repr(guess)}.")
            guess = float(guess)
        self._kind = Kind(varies, bool(positive), guess)
        self._varies = varies is not None
        self._value = self if guess is None else guess

    def __repr__(self) -> str:
        arguments = []
        if self._kind.varies:
            arguments.append(f'"{self._kind.varies}"')
        if self._kind.guess is not None:
            arguments.append(f"guess={self._kind.guess:g}")
        if self._kind.positive:
            arguments.append("positive=True")
        return f"Unknown({', '.join(arguments)})"


@dataclass(frozen=True)
class Kind:
    """The internal interface of an `Unknown`."""

    varies: str | None
    positive: bool
    guess: float | None = None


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
    in_formula: bool = False  # whether it stands in arithmetic or in a SymPy expression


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
    elif parts := value.operands if isinstance(value, Formula) else parametrics_in(value).values():
        for part in parts:
            for found in _within(part, owner, parameter, path):
                yield replace(found, in_formula=True)
    elif isinstance(value, list | tuple) and set(map(type, value)) <= {float, int}:
        return  # A long list of numbers is passed over quickly.
    elif isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            if not isinstance(item, float | int):
                yield from _within(item, owner, parameter, (*path, (value, key)))
    else:
        yield from occurrences(value)


def check_places(declaration: Any) -> None:
    """Refuse an unknown that needs a guess and has none, before anything is assembled."""
    for found in occurrences(declaration):
        if found.parameter not in OPEN_PARAMETERS and kind_of(found.unknown).guess is None:
            raise InputError(
                f"{found.parameter} of {type(found.owner).__name__} cannot be an Unknown without "
                f"a guess, from which the search starts. Write Unknown(guess=...). {SUPPORTED}"
            )


def blame_guesses(error: InputError, read: Reading) -> None:
    """Add to the error of a declaration that its unknowns stood at their guesses."""
    unknowns = [key for key in read.values if isinstance(key, Unknown) and key not in read.given]
    guessed = [repr(unknown) for unknown in unknowns if kind_of(unknown).guess is not None]
    if guessed:
        error.args = (
            f"{error} Here the guess stands for {' and '.join(guessed)}. If that is the cause, "
            "give a guess with which the equation can be solved.",
        )


def refuse_unknowns(*declarations: Any) -> None:
    """Refuse declarations that hold an unknown without a given value, in a call that needs all."""
    for declaration in declarations:
        read = getattr(declaration, "_reading", Reading({}))
        for unknown in read.values:
            if isinstance(unknown, Unknown) and unknown not in read.given:
                found = (f for f in occurrences(declaration) if f.unknown is unknown)
                places = [f"{f.parameter} of {type(f.owner).__name__}" for f in found]
                raise InputError(
                    f"{places[0] if places else 'A value of the form'} is {unknown!r}, and a "
                    "solve needs every value. Give the value, or find it from readings with "
                    "infer(equation, condition, Samples(...), T)."
                )
