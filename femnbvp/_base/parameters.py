"""Numbers that keep their identity, formulas of them, and the values that a declaration reads."""

from __future__ import annotations

import inspect
import operator
import reprlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, cached_property, wraps
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from .checks import finite_array
from .errors import InputError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

Values = Mapping[Any, Any]  # from a Parameter of any kind to its value

ONLY_FACTORS = (
    "takes a known factor, and no other arithmetic. For a sum write source=[known, unknown], and "
    "in a form, Expression(unknown, V)."
)


def _operators(function: Callable[[Any, Any], Any]) -> tuple[Callable[..., Any], ...]:
    """The method for a binary operator, and that for its reflection."""
    return lambda a, b: _applied(function, a, b), lambda a, b: _applied(function, b, a)


class Parametric:
    """A parameter, or a formula of parameters. It becomes a number when it is declared.

    Examples
    --------
    >>> rate = 2 * Constant(0.5)
    >>> V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
    >>> print(f"{solve(DiffusionEquation(V, reaction=-rate), InitialValue(1), T=1)(1)(0):.4f}")
    0.3679
    """

    _arguments = (), {}  # type: ignore[var-annotated]
    _varies = False  # whether it is an unknown field or history, or a multiple of one

    # From a value to one that UFL takes. It is set by the module that makes the leaves of forms.
    _in_form: ClassVar[Callable[[Any], Any]]

    __add__, __radd__ = _operators(operator.add)
    __sub__, __rsub__ = _operators(operator.sub)
    __mul__, __rmul__ = _operators(operator.mul)
    __truediv__, __rtruediv__ = _operators(operator.truediv)
    __pow__, __rpow__ = _operators(operator.pow)
    __lt__, __gt__ = _operators(operator.lt)
    __le__, __ge__ = _operators(operator.le)

    def __neg__(self) -> Any:
        return Formula(operator.neg, (self,))

    def __pos__(self) -> Any:
        return self

    def __abs__(self) -> Any:
        return Formula(abs, (self,))

    def __getitem__(self, index: int | tuple[int, ...]) -> Parametric:
        """An entry of a vector or a tensor, which stands wherever a number does.

        Parameters
        ----------
        index : int or tuple of int
            As for an array.

        Examples
        --------
        >>> float(Constant([2, 5])[1])
        5.0
        """
        np.asarray(self._number())[index]  # An index that is out of range fails at once.
        return Formula(operator.getitem, (self, index))

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            self._refuse_if_hidden()
            return NotImplemented
        return Formula(ufunc, operands)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        self._refuse_if_hidden()
        return np.array(self._number(), dtype)

    def __float__(self) -> float:
        return float(self.__array__())

    def __complex__(self) -> complex:
        return complex(self.__array__())

    def __bool__(self) -> bool:
        return bool(self.__array__())

    def _sympy_(self) -> Any:
        """SymPy calls this to convert an object."""
        if self._varies:
            import sympy

            raise sympy.SympifyError(f"{self!r}, which {ONLY_FACTORS}")
        return self._symbol

    @cached_property
    def _symbol(self) -> Any:
        symbol = _symbol_class()(repr(self), real=np.isrealobj(self._number()) or None)
        symbol.stands_for = self
        return symbol

    def _number(self) -> Any:
        """Its value, as the declaration that is being made is to see it."""
        raise NotImplementedError

    def _refuse_if_hidden(self) -> None:
        """Refuse to give the package a value that no declaration would know to depend on this."""
        frame = inspect.currentframe()
        while frame:
            module = frame.f_globals.get("__name__", "")
            if module.partition(".")[0] == "femnbvp" and module != __name__:
                raise InputError(
                    f"{self!r} is read inside a callable, or in an argument that takes plain "
                    "numbers only, where its changes cannot be followed. Write the value as a "
                    "SymPy expression, such as c * sympy.sin(x), or as the product c * function."
                )
            frame = frame.f_back


class Parameter(Parametric):
    """The base of `Constant` and `Unknown`."""

    _value: Any  # the value that a declaration takes unless it is given another

    def _read(self) -> Any:
        reading = _reading.get() or Reading({})
        reading.values[self] = reading.given.get(self, self._value)
        return reading.values[self]

    def _number(self) -> Any:
        value = self._read()
        return 1.0 if value is self else value  # An Unknown without a guess has no value.


class Constant(Parameter):
    """A number that keeps its identity, so that it can be changed, and differentiated by.

    It stands wherever a number does in an equation, its boundary conditions or a condition in
    time, also in arithmetic, in SymPy expressions and in forms. It may multiply a function, but
    not stand inside one. ``float(c)`` is its present value.

    Parameters
    ----------
    value : number or array_like
        A vector or a tensor has the entries ``c[i]`` or ``c[i, j]``.

    Raises
    ------
    InputError
        If the value is not finite.

    See Also
    --------
    Solution.derivative : The derivative of a solution by a Constant.

    Examples
    --------
    >>> rate = Constant(2)
    >>> u = solve(DiffusionEquation(FunctionSpace(UnitIntervalMesh(2), "P", 1), reaction=-rate),
    ...           InitialValue(1), T=1)
    >>> print(f"{u(1)(0.5):.4f} {u.derivative(rate)(1)(0.5):.4f}")  # exp(−rate t), and its slope
    0.1353 -0.1353
    """

    def __init__(self, value: ArrayLike) -> None:
        self._value = _checked(value)

    def assign(self, value: ArrayLike) -> None:
        """Set the value for later solves. Earlier results keep theirs.

        Parameters
        ----------
        value : number or array_like
            Of the shape that the Constant has.

        Raises
        ------
        InputError
            If the value is not finite, or has another shape.

        Examples
        --------
        >>> load = Constant(2)
        >>> equation = MatrixEquation([[-1.0]], source=[load])
        >>> load.assign(5)
        >>> solve(equation)
        array([5.])
        """
        new = _checked(value)
        if np.shape(new) != np.shape(self._value):
            raise InputError(
                f"{self!r} has the shape {np.shape(self._value)}, and cannot be assigned a value "
                f"of the shape {np.shape(new)}. Make another Constant."
            )
        self._value = new

    def __repr__(self) -> str:
        return f"Constant({reprlib.repr(np.asarray(self._value).tolist())})"


def _checked(value: Any) -> Any:
    array = finite_array(value._number() if isinstance(value, Constant) else value, "A Constant")
    return array.copy() if array.ndim else array.item()


@dataclass(eq=False, repr=False)
class Formula(Parametric):
    """A function of operands, of which some are `Parametric`."""

    function: Callable[..., Any]
    operands: tuple[Any, ...]

    def __post_init__(self) -> None:
        varying = [getattr(operand, "_varies", False) for operand in self.operands]
        self._varies = any(varying)
        is_product = self.function in (operator.mul, np.multiply, operator.neg)
        is_quotient = self.function is operator.truediv and not callable(self.operands[1])
        if self._varies and not (
            sum(varying) == 1 and (is_product or (is_quotient and varying[0]))
        ):
            raise InputError(f"An unknown field or history {ONLY_FACTORS}")

    def _number(self) -> Any:
        operands = [o._number() if isinstance(o, Parametric) else o for o in self.operands]
        if self._varies:
            factor = -1 if self.function is operator.neg else operands[1]
            return Product(operands[0], 1 / factor if self.function is operator.truediv else factor)
        if self.function is operator.mul and any(map(inspect.isroutine, operands)):
            return _multiple(*sorted(operands, key=callable))
        try:
            value = self.function(*operands)
        except (TypeError, ArithmeticError) as error:
            raise InputError(f"{self!r} has no value: {error}.") from None
        return value.item() if isinstance(value, np.generic) else value

    def __repr__(self) -> str:
        operands = (
            repr(o) if isinstance(o, Parametric) else reprlib.repr(o) for o in self.operands
        )
        return f"{self.function.__name__}({', '.join(operands)})"


@dataclass(frozen=True, eq=False)
class Product:
    """Two values of x and t that are to be multiplied."""

    first: Any
    second: Any


def _multiple(factor: complex, function: Callable[..., Any]) -> Callable[..., Any]:
    """A callable with the parameters of `function`, whose names say what it depends on."""

    @wraps(function)
    def multiple(*args: Any, **kwargs: Any) -> Any:
        return np.multiply(factor, function(*args, **kwargs))

    return multiple


def _applied(function: Callable[[Any, Any], Any], *operands: Any) -> Any:
    """A formula, in the language of the other operand if that is SymPy or UFL."""
    if any(hasattr(type(operand), "_ufl_typecode_") for operand in operands):
        return function(*map(Parametric._in_form, operands))
    varies = any(getattr(operand, "_varies", False) for operand in operands)
    if any(hasattr(operand, "free_symbols") for operand in operands) and not varies:
        return function(*(o._symbol if isinstance(o, Parametric) else o for o in operands))
    return Formula(function, operands)


@cache
def _symbol_class() -> Any:
    import sympy

    return type("ParameterSymbol", (sympy.Dummy,), {})


def parametrics_in(expression: Any) -> dict[Any, Parametric]:
    """What each symbol of a SymPy expression stands for, if it is one of these."""
    symbols = () if isinstance(expression, type) else getattr(expression, "free_symbols", ())
    own = [symbol for symbol in symbols if hasattr(symbol, "stands_for")]
    return {s: s.stands_for for s in sorted(own, key=lambda symbol: symbol.dummy_index)}


@dataclass(frozen=True, eq=False)
class Reading:
    """The values that are `given` in place of the parameters' own, and all `values` read so far."""

    given: Values
    values: dict[Parameter, Any] = field(default_factory=dict)


_reading: ContextVar[Reading | None] = ContextVar("reading of parameters", default=None)


@contextmanager
def reading(given: Values | None = None) -> Iterator[Reading]:
    """Note the parameters that are read. Without `given` values, the enclosing ones hold."""
    outer = _reading.get() or Reading({})
    own = Reading(outer.given if given is None else given)
    token = _reading.set(own)
    try:
        yield own
    finally:
        _reading.reset(token)


def has_changed(values: Values) -> bool:
    """Whether reading the parameters would give other values. They count as read."""
    pairs = [(parameter._read(), value) for parameter, value in values.items()]
    return not all(new is old or (np.isscalar(new) and new == old) for new, old in pairs)
