"""Scalar values in the one form that assembly needs: something to evaluate at points."""

from __future__ import annotations

import itertools
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError, StateRefused, add_note
from .._base.wrapped import without_units
from .._fem.basis import ShapeFunctions
from .._fem.evaluation import sampling_matrix
from .._fem.function import DiscreteFunction
from .._fem.space import Space, space_of
from .._mesh.quadrature import Points
from .._time.clock import running_clock, shown_time
from .callables import Call


def summed_excursion(terms: Iterable[tuple[float, Array | None]]) -> Array | None:
    """The excursion of a weighted sum of fields, from the weight and the excursion of each."""
    known = [abs(weight) * width for weight, width in terms if width is not None]
    return np.asarray(sum(known)) if known else None


class Field(ABC):
    """A scalar function of x, of t if it is `time_dependent`, and of u if `state_dependent`.

    Its methods take and give the time since the start of the solve.
    """

    name: str  # for messages
    time_dependent = False
    state_dependent = False
    uniform = False  # known to be the same at every x
    constant: complex | None = None
    expression: Any = None  # in SymPy, if it was given so
    breakpoints: Sequence[float] = ()  # as declared, and so on the user's clock
    # Quadrature checks a field less if it is a polynomial of low degree in each cell, or if it is
    # bounded, which means that `excursion` shows all that lies between samples.
    polynomial = False
    bounded = False
    derived = False  # computed from other values, which are examined in its place

    @property
    def switches(self) -> Sequence[Field]:
        """Functions at whose zeros a steady field is known to jump or to have a kink."""
        return ()

    def excursion(
        self, points: Points, t: float | None = None, u: float | Array | None = None
    ) -> Array | None:
        """For each row of points, how far the field may range between them if it is steep there."""
        return None

    def knots(self) -> list[float]:
        """The times at which the field is known to jump or to have a kink."""
        return running_clock().elapsed(self.breakpoints).tolist()

    def pulses(self, T: float) -> Sequence[float]:
        """Times within pulses that are known to be too short for sampling to find."""
        return ()

    @abstractmethod
    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        """Finite values, in a two-dimensional array that broadcasts to (n, q), as u does."""

    def at_state(self, points: Points, t: float | None, u: Array) -> Array:
        """The values at a state that a solver is trying.

        A user's table refuses a state outside its range with a `ValueError`. That becomes a
        `StateRefused` here, so that solvers can tell it from a fault of their own.
        """
        try:
            return self.at(points, t, u)
        except StateRefused:
            raise
        except Exception as error:
            numbers = np.arange(u.size).reshape(u.shape)
            low, high = (
                f"u = {u.flat[k]:.10g} at {points.describe(numbers == k)}"
                for k in (u.argmin(), u.argmax())
            )
            time = f", at t = {shown_time(t or 0.0)}" if self.time_dependent else ""
            given = f"{self.name} was given values from {low} to {high}{time}."
            if isinstance(error, ValueError):
                raise StateRefused(f"{error} {given}", original=error) from error
            add_note(error, given)
            raise

    def over(self, points: Points, times: Array) -> Array:
        """The values at n points, one to a cell, of shape (len(times), n)."""
        rows = [self.at(points, t)[:, 0] for t in times.tolist()]
        count = len(points.cells)
        return np.array([row if len(row) == count else row.repeat(count) for row in rows])

    def exact_derivative(self, points: Points, order: int, t: float | None) -> Array | None:
        """The derivatives (dimᵏ, n, q) of an order k above zero, if they are known."""
        return None

    def _finite(
        self, values: Array, points: Points, t: float | None, u: Array | None = None
    ) -> Array:
        """The values as floats or complex numbers. An error says where one is not finite."""
        values = values.astype(complex if np.iscomplexobj(values) else float, copy=False)
        if not np.isfinite(values).all():
            bad = ~np.isfinite(values)
            shown = "NaN" if np.isnan(values[bad][0]) else "infinite"
            when = f" and t = {shown_time(t or 0.0)}" if self.time_dependent else ""
            if self.state_dependent and u is not None:
                states, where = np.broadcast_arrays(u, bad)
                when += f", where u = {states[where][0]:.6g}"
            message = (
                f"{self.name} is {shown} at {points.describe(bad)}{when}. "
                "Define it with a finite value everywhere it is used."
            )
            if self.state_dependent:
                raise StateRefused(message, infinite=shown == "infinite")
            raise InputError(message)
        return values


class ConstantField(Field):
    """One number everywhere."""

    uniform = polynomial = bounded = True

    def __init__(self, value: complex, name: str) -> None:
        self.constant = value if value.imag else value.real
        self.name = name

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        return np.full((1, 1), self.constant)

    def exact_derivative(self, points: Points, order: int, t: float | None) -> Array:
        return np.zeros((len(points.X) ** order, *points.shape))


class Symbolic(Field):
    """A SymPy expression in the symbols of `expressions.canonical`."""

    def __init__(self, expression: Any, name: str) -> None:
        from . import enclosure, expressions

        self.expression = expression
        self.name = name
        self.time_dependent = expression.has(expressions.TIME)
        self.state_dependent = expression.has(expressions.STATE)
        self.uniform = not expression.has(*expressions.SPACE)
        self.breakpoints = expressions.breakpoints(expression) if self.time_dependent else ()
        self._smooth = expressions.singular_parts(expression) == []
        self._partials: dict[tuple[int, ...], Symbolic] = {}
        self.bounded = enclosure.is_bounded(expression)

    @cached_property
    def switches(self) -> Sequence[Field]:
        from .expressions import switches

        return [Symbolic(switch, self.name) for switch in switches(self.expression)]

    def excursion(
        self, points: Points, t: float | None = None, u: float | Array | None = None
    ) -> Array | None:
        from .enclosure import excursion

        t = running_clock().reading(t)
        return excursion(self.expression, dict(zip("xyz", points.x, strict=False), t=t, u=u))

    def pulses(self, T: float) -> Sequence[float]:
        from .enclosure import pulses

        clock = running_clock()
        return clock.elapsed(pulses(self.expression, T, clock.start)).tolist()

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        from .expressions import evaluator

        variables = dict(zip("xyz", points.x, strict=False), t=running_clock().reading(t), u=u)
        with np.errstate(all="ignore"):
            values = np.atleast_2d(evaluator(self.expression)(variables))
            if not (self.uniform or self.state_dependent) and np.isnan(values).any():
                values = self._with_limits(values, points, running_clock().reading(t))
        return self._finite(values, points, t, u)

    def _with_limits(self, values: Array, points: Points, t: float | None) -> Array:
        """The values with limits in place of NaN, as for sin(x)/x, up to the first that fails."""
        from .expressions import limit

        mesh = points.mesh
        values = values.copy()
        most = 10_000  # So many limits take seconds, and more are no isolated points.
        for row, column in np.argwhere(np.isnan(values))[:most]:
            corners = mesh.p[:, mesh.t[:, points.cells[row]]]
            values[row, column] = limit(self.expression, points.x[:, row, column], corners, t)
            if np.isnan(values[row, column]):
                break
        return values

    def over(self, points: Points, times: Array) -> Array:
        from .expressions import evaluator

        t = running_clock().reading(times[:, None])
        variables = dict(zip("xyz", points.x[..., 0], strict=False), t=t)
        with np.errstate(all="ignore"):
            ones = np.ones((len(times), len(points.cells)))
            values = evaluator(self.expression)(variables) * ones
        # The base class goes through the times in turn, so its error names the place and the time.
        return values if np.isfinite(values).all() else super().over(points, times)

    def exact_derivative(self, points: Points, order: int, t: float | None) -> Array | None:
        if not self._smooth:
            return None
        all_axes = itertools.product(range(len(points.X)), repeat=order)
        partials = [self._partial(axes) for axes in all_axes]
        return np.array([np.broadcast_to(p.at(points, t), points.shape) for p in partials])

    def _partial(self, axes: tuple[int, ...]) -> Symbolic:
        from .expressions import partial

        if axes not in self._partials:
            derivative = reduce(partial, axes, self.expression)
            self._partials[axes] = Symbolic(derivative, f"a derivative of {self.name}")
        return self._partials[axes]


class Sampled(Field):
    """A user's `call(x, t)` on points (dim, count), or `call(x, t, u)` with u of shape (count,)."""

    def __init__(self, call: Call, name: str) -> None:
        self._call = call.call
        self.name = name
        self.uniform = not call.of_x
        self.time_dependent = call.of_t
        self.state_dependent = call.of_u

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        x = points.x.reshape(len(points.x), -1)
        # The callable gets copies, which it may change.
        arguments: list[Any] = [x if self.uniform else x.copy(), running_clock().reading(t)]
        if u is not None and self.state_dependent:
            arguments.append(np.broadcast_to(u, points.shape).flatten())
        try:
            result = self._call(*arguments)
        except (TypeError, ValueError, IndexError) as error:
            # A table's refusal of a value of u has nothing to do with the shape of x.
            of_table = self.state_dependent and isinstance(error, ValueError)
            if hasattr(error, "add_note") and not (of_table and "ambiguous" not in str(error)):
                error.add_note(
                    f"{self.name} gets many points at once, as x of shape {x.shape}. Use NumPy's "
                    "functions on x[0], x[1], …, and np.where in place of `if`."
                )
                if self.state_dependent and isinstance(error, TypeError | IndexError):
                    error.add_note(
                        "It gets u as an array of the values at those points. A value sees only "
                        "its own point's u, so it cannot read a sensor elsewhere, as u(0.5) would."
                    )
            raise
        values = numeric(result, self.name)
        if values.shape not in ((), (1,), x.shape[1:], (1, x.shape[1])):
            raise InputError(
                f"{self.name} must return one number for each point: for x of shape {x.shape} that "
                f"is the shape {x.shape[1:]}; got {values.shape}. The coordinates are x[0], x[1], …"
                " For a function of time, name the parameter t: `lambda t: f(t)`."
            )
        values = values.reshape(points.shape if values.size > 1 else (1, 1))
        return self._finite(values, points, t, u)

    def over(self, points: Points, times: Array) -> Array:
        x = points.x[..., 0]
        rows = np.empty((len(times), x.shape[1]))
        readings = running_clock().reading(times).tolist()
        for row, t, reading in zip(rows, times.tolist(), readings, strict=True):
            result = self._call(x.copy(), reading)
            is_plain = type(result) is np.ndarray and result.dtype == float
            if not (is_plain and result.shape == row.shape):
                result = self.at(points, t)[:, 0]
                if result.dtype.kind == "c":
                    return super().over(points, times)
            row[:] = result
        # The base class goes through the times in turn, so its error names the place and the time.
        return rows if np.isfinite(rows).all() else super().over(points, times)


class Discrete(Field):
    """One component of a `DiscreteFunction`."""

    polynomial = bounded = True

    def __init__(self, function: DiscreteFunction, component: int, name: str) -> None:
        self.function = function
        self.component = component
        self.name = name

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        if points.X.ndim == 2:
            return self._finite(self.exact_derivative(points, 0, t)[0], points, t)
        # Each cell has reference points of its own.
        cells = points.cells.repeat(points.shape[1])
        X = points.X.reshape(len(points.X), -1)
        sampling = sampling_matrix(space_of(self.function.space).dofs, cells, X)
        values = sampling @ self.function.values
        return self._finite(values.reshape(-1, *points.shape)[self.component], points, t)

    def exact_derivative(self, points: Points, order: int, t: float | None) -> Array:
        shapes = ShapeFunctions(space_of(self.function.space), points)
        return shapes.combined(self.function.values, order)[self.component]


class Carrier:
    """Samples the functions of a space at points of another mesh. Each batch is located once."""

    def __init__(self, space: Space, name: str) -> None:
        self.name = name
        self._space = space
        self._matrices: dict[bytes, Any] = {}

    def __call__(self, points: Points) -> Any:
        x = points.x.reshape(len(points.x), -1)
        key = x.tobytes()
        if key not in self._matrices:
            try:
                self._matrices[key], _ = self._space.probe(list(x))
            except InputError as error:
                raise InputError(
                    f"{self.name} is a Solution on a mesh that does not cover this one. {error}"
                ) from None
        return self._matrices[key]


class Carried(Field):
    """A scalar function on another mesh. It is taken at the points of the plain rule."""

    polynomial = bounded = True

    def __init__(self, values: Array, carrier: Carrier) -> None:
        self._values = values
        self._carrier = carrier
        self.name = carrier.name

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        return (self._carrier(points) @ self._values).reshape(points.shape)


class ProductField(Field):
    """The product of two fields of x."""

    def __init__(self, first: Field, second: Field) -> None:
        self._factors = first, second
        self.name = first.name
        self.polynomial = self.bounded = all(f.polynomial or f.uniform for f in self._factors)

    @property
    def switches(self) -> Sequence[Field]:
        return [switch for factor in self._factors for switch in factor.switches]

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        first, second = self._factors
        return first.at(points) * second.at(points)


class ByCell(Field):
    """One number in each cell."""

    polynomial = bounded = True

    def __init__(self, values: Array, name: str) -> None:
        self._values = values
        self.name = name

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        return self._values[points.cells, None]

    def exact_derivative(self, points: Points, order: int, t: float | None) -> Array:
        return np.zeros((len(points.X) ** order, *points.shape))


class BySubdomain(Field):
    """parts[k] on the cells whose owner is k, and zero on cells of other owners."""

    def __init__(self, owners: Array, parts: dict[int, Field], name: str) -> None:
        self.owners = owners
        self.parts = parts
        self.name = name
        self.time_dependent = any(part.time_dependent for part in parts.values())
        self.state_dependent = any(part.state_dependent for part in parts.values())
        self.breakpoints = [time for part in parts.values() for time in part.breakpoints]
        self.polynomial = all(part.polynomial for part in parts.values())
        self.bounded = all(part.bounded for part in parts.values())

    @property
    def switches(self) -> Sequence[Field]:
        return [switch for part in self.parts.values() for switch in part.switches]

    def pulses(self, T: float) -> Sequence[float]:
        return [time for part in self.parts.values() for time in part.pulses(T)]

    def excursion(
        self, points: Points, t: float | None = None, u: float | Array | None = None
    ) -> Array | None:
        owners = self.owners[points.cells]
        widths = np.zeros(len(points.cells))
        for owner, part in self.parts.items():
            if part.polynomial:
                continue
            chosen = owners == owner
            if chosen.any():
                width = part.excursion(points.subset(chosen), t, u)
                widths[chosen] = 0 if width is None else width
        return widths

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        owners = self.owners[points.cells]
        u = None if u is None else np.broadcast_to(u, points.shape)
        pieces = []
        for owner, part in self.parts.items():
            chosen = owners == owner
            if chosen.any():
                state = None if u is None else u[chosen]
                pieces.append((chosen, part.at(points.subset(chosen), t, state)))
        width = max((piece.shape[1] for _, piece in pieces), default=1)
        dtype = np.result_type(float, *{piece.dtype for _, piece in pieces})
        values = np.zeros((len(owners), width), dtype)
        for chosen, piece in pieces:
            values[chosen] = piece
        return values


def numeric(result: Any, name: str) -> Array:
    """What a user's callable returned, as an array of numbers."""
    if type(result) is not np.ndarray:
        result = without_units(result, name)
    try:
        values = np.ma.filled(result * 1.0, np.nan) if np.ma.isMA(result) else np.asarray(result)
        if values.dtype.kind == "O" and result is not None:
            values = values.astype(complex)  # SymPy numbers
            values = values if values.imag.any() else values.real
    except InputError:  # A Constant says itself why it cannot stand here.
        raise
    except (TypeError, ValueError):
        values = np.array(None)
    if values.dtype.kind not in "biufc":
        raise InputError(f"{name} must return numbers; got {reprlib.repr(result)}.")
    return values
