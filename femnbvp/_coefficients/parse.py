"""Every kind of value that users give, as a sum of fields times functions of time."""

from __future__ import annotations

import reprlib
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from .._base.checks import Array, finite_array
from .._base.errors import InputError
from .._base.parameters import Product
from .._base.unknown import SUPPORTED, Unknown
from .._fem.elements import kinds
from .._fem.function import DiscreteFunction, SeparatedValue, products_of
from .._fem.space import Space, space_of
from .._time.adaptive import fit
from .._time.clock import running_clock
from .._time.periods import warn_of_other_period
from .._time.piecewise import Interval, PiecewisePolynomial, PiecewiseValue, signal_of
from .._time.stamps import is_pandas
from .callables import Call, parse_callable, warn_if_ambiguous
from .closures import bound
from .fields import (
    ByCell,
    BySubdomain,
    Carried,
    Carrier,
    ConstantField,
    Discrete,
    Field,
    ProductField,
    Sampled,
    Symbolic,
)
from .regions import subdomain_owners


@dataclass(frozen=True, eq=False)
class ValueTerm:
    """A field times a value of t alone, or the field itself if `time` is None.

    `time` may also be an `Unknown`, which counts as zero until it is inferred.
    """

    field: Field
    time: Any = None

    @property
    def time_dependent(self) -> bool:
        return self.field.time_dependent or depends_on_time(self.time)


class Dependence(NamedTuple):
    """What a value may depend on, beside x."""

    steady: bool = False  # t is refused
    state: bool = False  # u is allowed
    prefer_steady: bool = False  # a callable's default for t is left alone


def depends_on_time(time: Any) -> bool:
    """Whether a checked value of t changes with time."""
    return not (time is None or isinstance(time, int | float | complex | Unknown))


def is_symbolic(value: Any) -> bool:
    return "sympy" in sys.modules and isinstance(value, sys.modules["sympy"].Basic)


def terms(
    value: Any,
    mesh: Any,
    name: str,
    *,
    steady: bool = False,
    state: bool = False,
    prefer_steady: bool = False,
) -> list[ValueTerm]:
    """A scalar value as a sum of terms, none of which is known to be zero.

    A `steady` value may not depend on t, and only one with `state` may depend on u.
    """
    found = _terms(value, mesh, name, Dependence(steady, state, prefer_steady))
    if steady and any(term.time_dependent for term in found):
        raise InputError(
            f"{name} may not depend on time; got {reprlib.repr(value)}. If one instant is meant, "
            "put its number in place of t."
        )
    return [term for term in found if term.field.constant != 0]


def steady_field(value: Any, mesh: Any, name: str) -> Field:
    """A scalar value that may not depend on time."""
    found = terms(value, mesh, name, steady=True)
    return found[0].field if found else ConstantField(0.0, name)


def time_signal(value: Any, interval: Interval, name: str) -> PiecewisePolynomial:
    """A number, SymPy expression, callable or `TimeSeries` of t alone, with one component."""
    value = time_value(value, name)
    if isinstance(value, PiecewiseValue):
        return signal_of(value, interval, name)
    if is_symbolic(value):
        from . import enclosure, expressions

        evaluate = expressions.evaluator(value)
        pulses = enclosure.pulses(value, interval.T, running_clock().start)
        known = [*expressions.breakpoints(value), *pulses]
        with np.errstate(all="ignore"):
            return _fitted(lambda t: evaluate({"t": t}), interval, name, known)
    if callable(value):
        call = parse_callable(value, name, steady=False).call
        signal = _fitted(lambda t: call(t, t), interval, name, [])
        if signal.count != 1:
            raise InputError(
                f"{name} is a callable of t alone, and must return one number; got {signal.count}."
            )
        return signal
    return PiecewisePolynomial.constant(interval.T, [value])


def value_at_time(time: Any, t: float, name: str) -> complex:
    """The number that a checked value of t gives at one elapsed time. None stands for 1."""
    if not depends_on_time(time):
        return 1.0 if time is None else time
    t = running_clock().reading(t)
    if is_symbolic(time):
        from . import expressions

        return np.ravel(expressions.evaluator(time)({"t": np.float64(t)}))[0]
    if isinstance(time, PiecewiseValue):
        return np.ravel(cast(Any, time)(t))[0]
    return np.ravel(parse_callable(time, name, steady=False).call(t, t))[0]


def _fitted(
    g: Callable[[float], Any], interval: Interval, name: str, breakpoints: list[float]
) -> PiecewisePolynomial:
    """A function of the user's t, with its `breakpoints`, over the elapsed time."""
    clock = running_clock()

    def later(elapsed: float) -> Any:
        return g(clock.reading(elapsed))

    signal = fit(later if clock.start else g, interval, name, clock.elapsed(breakpoints).tolist())
    if interval.periodic:
        warn_of_other_period(
            lambda times: np.array([np.ravel(later(t)) for t in times.tolist()]), signal, name
        )
    return signal


def time_value(value: Any, name: str) -> Any:
    """Check that `value` is one of t alone. A callable's only parameter may have any name."""
    if isinstance(value, Unknown):
        return value
    if isinstance(value, Product):
        return _time_product(time_value(value.first, name), time_value(value.second, name), name)
    if is_symbolic(value):
        from . import expressions

        value = expressions.canonical(_scalar_expression(value, name), name, 0)
        return value if value.free_symbols else _number(expressions.number(value), name)
    if isinstance(value, PiecewiseValue):
        return value
    call = None
    if callable(value) and not isinstance(value, DiscreteFunction | SeparatedValue):
        call = parse_callable(value, name, steady=False)
    if isinstance(value, DiscreteFunction | SeparatedValue | Mapping) or (
        call and call.of_x and call.of_t
    ):
        raise InputError(
            f"{name} must depend on t alone: a number, a SymPy expression, a callable g(t) or a "
            f"TimeSeries; got {reprlib.repr(value)}."
        )
    return bound(value) if callable(value) else _number(value, name)


def same_mesh(one: Any, other: Any) -> bool:
    return one is other or (np.array_equal(one.t, other.t) and np.array_equal(one.p, other.p))


def same_space(one: Space, other: Space) -> bool:
    """Whether the same dofs mean the same function, as in a space that was saved and read."""
    return one is other or (
        kinds(one.element) == kinds(other.element)
        and one.axisymmetric == other.axisymmetric
        and same_mesh(one.mesh, other.mesh)
        and np.array_equal(one.dofs.element_dofs, other.dofs.element_dofs)
    )


def discrete_field(function: DiscreteFunction, component: int, mesh: Any, name: str) -> Field:
    """One component of a `DiscreteFunction`, which must be on `mesh`."""
    own = space_of(function.space).mesh
    if same_mesh(own, mesh):
        return Discrete(
            DiscreteFunction(function.space, function.values), component, name
        )  # a copy
    if np.array_equal(own.p, mesh.p) and np.array_equal(np.sort(own.t, 0), np.sort(mesh.t, 0)):
        # One of the two spaces has reordered the vertices within its cells.
        return Sampled(Call(lambda x, t: np.atleast_2d(function(*x))[component], True, False), name)
    raise InputError(
        f"{name} is a Function on another mesh. To carry w over to this one, pass "
        "`lambda x: w(*x)`, which evaluates it point by point."
    )


def _terms(value: Any, mesh: Any, name: str, reading: Dependence) -> list[ValueTerm]:
    if isinstance(value, Unknown):
        if reading.steady or reading.prefer_steady:
            raise InputError(f"{name} cannot be an Unknown. {SUPPORTED}")
        return [ValueTerm(ConstantField(1.0, name), value)]
    if isinstance(value, Product):
        firsts = terms(value.first, mesh, name, **reading._asdict())
        seconds = terms(value.second, mesh, name, **reading._asdict())
        return [_product(first, second, name) for first in firsts for second in seconds]
    if isinstance(value, Field):
        return [ValueTerm(value)]
    if isinstance(value, SeparatedValue):
        return _separated_terms(value, mesh, name, reading)
    if isinstance(value, PiecewiseValue):
        return [ValueTerm(ConstantField(1.0, name), value)]
    if isinstance(value, DiscreteFunction):
        if (count := space_of(value.space).components) > 1:
            raise InputError(f"{name} must be scalar; got a Function with {count} components.")
        return [ValueTerm(discrete_field(value, 0, mesh, name))]
    if isinstance(value, Mapping):
        return _subdomain_terms(value, mesh, name, reading)
    if is_symbolic(value):
        return _symbolic_terms(value, mesh.dim(), name, reading.state)
    if callable(value):
        call = parse_callable(value, name, **reading._asdict())
        if not reading.steady:
            warn_if_ambiguous(value, mesh, name, call)
        if call.of_x or call.of_u:
            return [ValueTerm(Sampled(call, name))]
        return [ValueTerm(ConstantField(1.0, name), bound(value))]
    if is_by_cell(value, mesh):
        if is_pandas(value) and not value.index.is_monotonic_increasing:
            raise InputError(
                f"{name} is a Series whose index is out of order. If the index numbers the cells, "
                "pass series.sort_index(); if the rows are in their order, series.to_numpy()."
            )
        return [ValueTerm(ByCell(finite_array(value, name), name))]
    return [ValueTerm(ConstantField(_number(value, name), name))]


def _separated_terms(
    value: SeparatedValue, mesh: Any, name: str, reading: Dependence
) -> list[ValueTerm]:
    if reading.steady:
        raise InputError(f"{name} may not depend on time; got a Solution. Give u(t) or u.mean().")
    products = products_of(value)
    space = space_of(products[0][0].space)
    if space.components > 1:
        raise InputError(
            f"{name} must be scalar; got a Solution with {space.components} components. Pick one "
            "with u.sub(i)."
        )
    if same_mesh(space.mesh, mesh):
        return [ValueTerm(Discrete(w, 0, name), time) for w, time in products]
    carrier = Carrier(space, name)
    return [ValueTerm(Carried(w.values, carrier), time) for w, time in products]


def _product(first: ValueTerm, second: ValueTerm, name: str) -> ValueTerm:
    if any(term.field.time_dependent or term.field.state_dependent for term in (first, second)):
        raise InputError(
            f"In {name}, the factor of an unknown field or history must be made of values of x "
            "alone and of t alone. Write unknown * shape * course."
        )
    fields = [term.field for term in (first, second) if term.field.constant != 1] or [first.field]
    field = fields[0] if len(fields) == 1 else ProductField(fields[0], fields[1])
    if first.field.constant is not None and second.field.constant is not None:
        field = ConstantField(first.field.constant * second.field.constant, name)
    return ValueTerm(field, _time_product(first.time, second.time, name))


def _time_product(first: Any, second: Any, name: str) -> Any:
    """The product of two checked values of t, where None stands for 1."""
    if first is None or second is None:
        return second if first is None else first
    if depends_on_time(first) or depends_on_time(second):
        return _TimeProduct(first, second, name)
    return first * second


@dataclass(frozen=True, eq=False)
class _TimeProduct(PiecewiseValue):
    first: Any
    second: Any
    name: str

    def __call__(self, t: float) -> complex:
        return value_at_time(self.first, t, self.name) * value_at_time(self.second, t, self.name)

    def _signal(self, interval: Interval, name: str) -> PiecewisePolynomial:
        first = time_signal(self.first, interval, name)
        return first.times(time_signal(self.second, interval, name))


def is_by_cell(value: Any, mesh: Any) -> bool:
    """Whether a value is a flat array or list with one number for each cell."""
    if isinstance(value, list | tuple):
        plain = not any(callable(v) or isinstance(v, list | tuple | np.ndarray) for v in value[:9])
        return len(value) == mesh.nelements > 3 and plain
    if is_pandas(value) and value.index.dtype.kind not in "iu":
        return False
    return getattr(value, "shape", None) == (mesh.nelements,) and not is_symbolic(value)


def _number(value: Any, name: str) -> complex:
    if isinstance(value, str | bytes):
        raise InputError(
            f"{name} is the string {reprlib.repr(value)}, and strings are never evaluated. Give a "
            "number, a SymPy expression or a callable such as `lambda x: np.sin(x[0])`."
        )
    if is_pandas(value):
        raise InputError(
            f"{name} is a pandas {type(value).__name__}. For a record over time, pass "
            "`TimeSeries(series)`; for one value for each cell, an array of that length."
        )
    if isinstance(value, list | tuple) or getattr(value, "shape", None):
        raise InputError(
            f"{name} must be a scalar value; got {reprlib.repr(value)}. Wrap values at the dofs in "
            "`Function(V, values)`, and values over time in `TimeSeries(times, values)`. A "
            "coefficient or a source may also be an array with one value for each cell."
        )
    number: Array = finite_array(value, name)
    return complex(number) if number.imag else float(number.real)


def _scalar_expression(value: Any, name: str) -> Any:
    sympy = sys.modules["sympy"]
    if value.is_Matrix or isinstance(value, sympy.Lambda) or not hasattr(value, "as_expr"):
        raise InputError(f"{name} must be a scalar SymPy expression; got {reprlib.repr(value)}.")
    return value


def _symbolic_terms(value: Any, dim: int, name: str, state: bool) -> list[ValueTerm]:
    from . import expressions

    def field(expression: Any) -> Field:
        if expression.free_symbols:
            return Symbolic(expression, name)
        return ConstantField(_number(expressions.number(expression), name), name)

    expression = expressions.canonical(_scalar_expression(value, name), name, dim, state)
    if not expression.has(expressions.TIME):
        return [ValueTerm(field(expression))]
    separated, rest = expressions.products(expression)
    found = [ValueTerm(field(X), None if S == 1 else S) for S, X in separated.items()]
    return [*found, ValueTerm(field(rest))]


def _subdomain_terms(
    value: Mapping[Any, Any], mesh: Any, name: str, reading: Dependence
) -> list[ValueTerm]:
    owners = subdomain_owners(mesh, list(value), name)
    # Terms with the same dependence on time make up one field.
    groups: dict[tuple[int, bool, bool], tuple[Any, dict[int, Field]]] = {}
    for owner, (key, entry) in enumerate(value.items()):
        for term in terms(entry, mesh, f"{name}[{key!r}]", **reading._asdict()):
            kind = id(term.time), term.field.time_dependent, term.field.state_dependent
            groups.setdefault(kind, (term.time, {}))[1][owner] = term.field
    found = []
    for time, parts in groups.values():
        first = next(iter(parts.values()))
        forms = {(part.constant, part.expression) for part in parts.values()}
        uniform = len(parts) == len(value) and len(forms) == 1 and forms != {(None, None)}
        found.append(ValueTerm(first if uniform else BySubdomain(owners, parts, name), time))
    return found
