"""Fields and values of t that a form makes of others, and of the geometry."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError
from ..._coefficients import expressions
from ..._coefficients.derivatives import derivatives
from ..._coefficients.fields import Field
from ..._coefficients.parse import time_signal, value_at_time
from ..._coefficients.regions import Region
from ..._coefficients.varying import VALUE_JUMP, discontinuities
from ..._fem.components import Slot
from ..._fem.interfaces import Interface
from ..._mesh.quadrature import Points
from ..._time.adaptive import fit
from ..._time.clock import running_clock, shown_time
from ..._time.piecewise import Interval, PiecewisePolynomial, PiecewiseValue


class Composed(Field):
    """A SymPy formula of x and t, and of symbols that stand for `fields` and for values of t.

    A `plain` one is only ever taken at the points of a rule.
    """

    def __init__(
        self,
        formula: Any,
        fields: Mapping[Any, Field],
        times: Mapping[Any, Any],
        name: str,
        plain: bool = False,
    ) -> None:
        symbols = formula.free_symbols
        self._formula = formula
        self._fields = {symbol: field for symbol, field in fields.items() if symbol in symbols}
        self._times = {symbol: time for symbol, time in times.items() if symbol in symbols}
        self.name = name
        parts = self._fields.values()
        of_time = formula.has(expressions.TIME, *self._times)
        self.time_dependent = of_time or any(part.time_dependent for part in parts)
        polynomial = symbols <= set(self._fields) and formula.is_polynomial(*symbols)
        self.polynomial = plain or bool(polynomial and all(part.polynomial for part in parts))
        self.bounded = self.polynomial
        known = [time for part in parts for time in part.breakpoints]
        self.breakpoints = sorted([*known, *expressions.breakpoints(formula)])

    @cached_property
    def switches(self) -> Sequence[Field]:
        own = expressions.switches(self._formula)
        found: list[Field] = [Composed(s, self._fields, self._times, self.name) for s in own]
        return found + [switch for part in self._fields.values() for switch in part.switches]

    def pulses(self, T: float) -> Sequence[float]:
        signals = (time_signal(time, Interval(T, 1e-6), self.name) for time in self._times.values())
        knots = [knot for signal in signals for knot in discontinuities(signal).tolist()]
        return knots + [time for part in self._fields.values() for time in part.pulses(T)]

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        variables = {symbol.name: field.at(points, t) for symbol, field in self._fields.items()}
        for symbol, time in self._times.items():
            variables[symbol.name] = np.asarray(value_at_time(time, t or 0.0, self.name))
        if self._formula.has(*expressions.SPACE):
            variables.update(zip("xyz", points.x, strict=False))
        with np.errstate(all="ignore"):
            values = expressions.evaluator(self._formula)(
                {**variables, "t": running_clock().reading(t)}
            )
        return self._finite(np.atleast_2d(values), points, t)


class PartialDerivative(Field):
    """The derivative of a field along some axes, within each cell."""

    polynomial = bounded = True

    def __init__(self, field: Field, axes: tuple[int, ...]) -> None:
        self._field = field
        self._slot = Slot(0, axes)
        self.name = f"a derivative of {field.name}"
        self.time_dependent = field.time_dependent
        self.breakpoints = field.breakpoints

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        by_order, _ = derivatives(self._field, points, self._slot.order, t)
        return by_order[-1][self._slot.row(len(points.X))]


class Normal(Field):
    """One component of the unit normal that points out of the cell, on its facets."""

    name = "FacetNormal"
    polynomial = bounded = True

    def __init__(self, axis: int) -> None:
        self._axis = axis

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        return points.normal[self._axis]


class Coverage(Field):
    """The factors that confine a rule to a region whose edge runs through cells or facets."""

    name = "the place of an integral"
    polynomial = bounded = True

    def __init__(self, region: Region, positive: bool) -> None:
        self._region = region
        self._positive = positive

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        covered = self._region.covered(points)
        return self._region.limited(covered, points) if self._positive else covered


class SecondSide(Field):
    """A field on an interface, as the cells beyond it have it."""

    polynomial = bounded = True

    def __init__(self, field: Field, interface: Interface) -> None:
        self._field = field
        self._interface = interface
        self.name = field.name
        self.time_dependent = field.time_dependent
        self.breakpoints = field.breakpoints

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        return self._interface.across(points, lambda opposite: self._field.at(opposite, t))


class ComposedSignal(PiecewiseValue):
    """A SymPy formula of t, and of symbols that stand for values of t."""

    def __init__(self, formula: Any, times: Mapping[Any, Any]) -> None:
        self._formula = formula
        self._times = {s.name: time for s, time in times.items() if s in formula.free_symbols}

    def _signal(self, interval: Interval, name: str) -> PiecewisePolynomial:
        signals = {key: time_signal(time, interval, name) for key, time in self._times.items()}
        knots = [knot for signal in signals.values() for knot in signal.knots.tolist()]
        clock = running_clock()
        knots += clock.elapsed(expressions.breakpoints(self._formula)).tolist()
        evaluate = expressions.evaluator(self._formula)

        def value(t: float) -> Any:
            parts = {key: signal(np.array([t]))[0, 0] for key, signal in signals.items()}
            return evaluate({**parts, "t": clock.reading(t)})

        with np.errstate(all="ignore"):
            return fit(value, interval, name, knots)


class RateOfChange(PiecewiseValue):
    """The derivative of a value of t that does not jump."""

    def __init__(self, time: Any) -> None:
        self._time = time

    def _signal(self, interval: Interval, name: str) -> PiecewisePolynomial:
        signal = time_signal(self._time, interval, name)
        jumps = np.abs(signal.jumps()[:, 0]) > VALUE_JUMP * signal.peaks[0]
        jumps[0] &= interval.periodic
        if jumps.any():
            time = shown_time(signal.knots[jumps.argmax()])
            raise InputError(
                f"{name} stands under Dt, and jumps at t = {time}. "
                "Give it a short ramp there, or take it out of Dt if it is only a factor."
            )
        return signal.derivative()
