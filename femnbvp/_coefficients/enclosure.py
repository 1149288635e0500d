"""Bounds on a SymPy expression between its samples, by interval arithmetic.

They betray a narrow spot, layer or pulse that no sample sees (Moore, Interval Analysis, 1966).
Imported only for SymPy data.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy.core.relational import Relational
from sympy.functions.elementary.piecewise import ExprCondPair

from .._base.checks import Array
from .expressions import TIME, evaluator, number
from .quadrature.estimate import hides_feature

# A power of at most this, and not below zero, changes slowly enough for samples to follow it.
_GENTLE_POWER = 8

_STEPS = sympy.Heaviside, sympy.sign, sympy.floor, sympy.ceiling
# These may do all their changing within a short range of their argument.
_STEEP = (
    sympy.exp, sympy.tanh, sympy.sinh, sympy.atan, sympy.erf, sympy.erfc, sympy.cosh, sympy.sech,
)  # fmt: skip
_ABRUPT = (*_STEEP, *_STEPS, sympy.Piecewise, sympy.Max, sympy.Min, sympy.Mod, sympy.frac)
_OF_ONE_ARGUMENT = {*_STEEP, *_STEPS, sympy.sin, sympy.cos, sympy.Abs, sympy.log, sympy.Not}


class Bounds(NamedTuple):
    """Bounds for each row of samples. A condition is 0 where it is false, and 1 where true."""

    low: Any
    high: Any
    steep: Any = False  # Where this is false, the samples show the range better than the bounds.


@lru_cache(maxsize=1024)
def may_hide(expression: Any) -> bool:
    """Whether the expression has a part that can be far narrower than its own formula suggests."""
    exponents = [power.exp for power in expression.atoms(sympy.Pow) if power.free_symbols]
    gentle = all(p.is_number and 0 <= number(p).real <= _GENTLE_POWER for p in exponents)
    return expression.has(*_ABRUPT) or not gentle


@lru_cache(maxsize=1024)
def is_bounded(expression: Any) -> bool:
    """Whether every part of it has a rule here, so that nothing can hide from the bounds."""
    if expression.is_Atom:
        return expression is not sympy.I
    return _has_rule(expression) and all(map(is_bounded, expression.args))


def _has_rule(part: Any) -> bool:
    """Whether bounds on the arguments of a part give bounds on the part."""
    if part.is_Pow:
        return bool(part.exp.is_number or part.base.is_nonnegative)
    if part.func is sympy.Mod:
        return bool(part.args[1].is_number)
    kinds = *_ABRUPT, *_OF_ONE_ARGUMENT, *_JOINS, Relational, ExprCondPair
    return isinstance(part, kinds) or not part.free_symbols


def excursion(expression: Any, variables: Mapping[str, Any]) -> Array | None:
    """The width of the bounds where the expression is steep, else 0, for each row (n, q).

    The samples of a row must include the corners of the region that they stand for.
    """
    if not may_hide(expression):
        return None
    huge = 1e150  # The square of this is still finite.
    with np.errstate(all="ignore"):
        low, high, steep = _Encloser(variables)(expression)
        width = np.where(steep, np.nan_to_num(high - low, nan=0.0, posinf=huge), 0.0)
    return np.asarray(np.minimum(width, huge))


@lru_cache(maxsize=256)
def pulses(expression: Any, T: float, start: float = 0.0) -> list[float]:
    """A t within each pulse on [start, start + T] that would pass between even samples."""
    parts = _parts_in_time(expression)
    return sorted({time for part in parts for time in _pulses(part, start, start + T)})


def _parts_in_time(expression: Any) -> set[Any]:
    """The largest parts that depend on t alone. An exponential of a sum is a product."""
    if TIME not in expression.free_symbols:
        return set()
    if expression.free_symbols == {TIME} and isinstance(expression, sympy.Expr):
        return {expression}
    if expression.func is sympy.exp:
        terms = sympy.Add.make_args(expression.args[0])
        in_time = [term for term in terms if term.free_symbols == {TIME}]
        if in_time:
            return {sympy.exp(sympy.Add(*in_time))}
    return set[Any]().union(*map(_parts_in_time, expression.args))


def _pulses(expression: Any, first: float, last: float) -> list[float]:
    """Split the spans whose bounds are far wider than their samples show, until they show it."""
    if not may_hide(expression):
        return []
    # A prime number of spans, and a third sample at the golden section, avoid round times.
    edges = np.linspace(first, last, 1009 + 1)[None]
    parts = 8
    largest = 0.0
    found: list[float] = []
    for level in range(12):  # The last spans are about 1e-13 of the interval long.
        start = edges[:, :-1].ravel()
        end = edges[:, 1:].ravel()
        times = np.column_stack([start, start + 0.382 * (end - start), end])
        with np.errstate(all="ignore"):
            values = np.nan_to_num(evaluator(expression)({"t": times}), posinf=0, neginf=0)
        largest = max(largest, float(np.abs(values).max()))
        negligible = 1e-13 * largest
        widths = excursion(expression, {"t": times})
        assert widths is not None
        hidden = hides_feature(widths, np.abs(values - values[:, :1]).max(axis=1), negligible)
        if level:
            # A span of the last level is resolved once none of its parts hides anything.
            resolved = ~hidden.reshape(-1, parts).any(axis=1)
            by_span = np.size(resolved), -1
            found += _peak_times(
                times.reshape(by_span)[resolved], values.reshape(by_span)[resolved], negligible
            )
        if not 0 < hidden.sum() <= 50_000:
            break
        edges = np.linspace(start[hidden], end[hidden], parts + 1, axis=1)
    return found


def _peak_times(times: Array, values: Array, negligible: float) -> list[float]:
    """The time at which a row is farthest from its chord, for each row that is no mere step."""
    rise = values[:, -1:] - values[:, :1]
    chord = values[:, :1] + rise * np.linspace(0, 1, values.shape[1])
    heights = np.abs(values - chord)
    is_pulse = heights.max(axis=1) > np.maximum(2 * np.abs(rise[:, 0]) / 3, negligible)
    return times[np.arange(len(times)), heights.argmax(axis=1)][is_pulse].tolist()


@lru_cache(maxsize=4096)
def _is_linear(expression: Any, varying: frozenset[str]) -> bool:
    """Whether the expression is linear in the `varying` symbols, so that its samples bound it."""
    moving = [a for a in expression.args if any(s.name in varying for s in a.free_symbols)]
    if not moving:
        return True
    additive = expression.is_Add or (expression.is_Mul and len(moving) == 1)
    return additive and all(_is_linear(part, varying) for part in moving)


class _Encloser:
    """Takes an expression to its bounds over each row of samples of the `variables`."""

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self._variables = variables
        self._varying = frozenset(name for name, value in variables.items() if np.ndim(value))

    def __call__(self, expression: Any) -> Bounds:
        func = expression.func
        arguments = expression.args
        if expression in (sympy.true, sympy.false):
            return Bounds(float(bool(expression)), float(bool(expression)))
        if isinstance(expression, Relational):
            return self._relation(expression)
        if _is_linear(expression, self._varying) and func not in (sympy.And, sympy.Or, sympy.Not):
            return self._sampled(expression)
        if not _has_rule(expression) and not expression.is_Pow:
            return self._sampled(expression)
        if func is sympy.Piecewise:
            return self._piecewise(arguments)
        if expression.is_Pow:
            return self._power(*arguments)
        if func in _JOINS:
            return reduce(_JOINS[func], map(self, arguments))
        if func is sympy.frac:
            return _modulo(self(arguments[0]), 1)
        if func is sympy.Mod:
            return _modulo(self(arguments[0]), number(arguments[1]).real)
        return _of_function(func, self(arguments[0]))

    def _sampled(self, expression: Any) -> Bounds:
        values = np.asarray(evaluator(expression)(self._variables))
        if values.dtype.kind == "c":  # As a rule, only a constant factor is complex.
            values = np.abs(values)
        values = values.astype(float, copy=False)
        if not values.ndim:
            return Bounds(values, values)
        columns = np.ascontiguousarray(values.T)
        return Bounds(columns.min(axis=0), columns.max(axis=0))

    def _relation(self, relation: Any) -> Bounds:
        low, high, _ = self(relation.lhs - relation.rhs)
        operator = relation.rel_op
        # Two sides are equal on more than a surface only if one of them has a level stretch.
        can_tie = relation.has(*_STEPS, sympy.Piecewise, sympy.Max, sympy.Min, sympy.Abs)
        tie = can_tie & (low <= 0) & (high >= 0)
        outcomes = {"<": low < 0, "=": tie, ">": high > 0}
        accepted = "<>" if operator == "!=" else operator
        may_hold = reduce(np.logical_or, [outcomes[sign] for sign in accepted])
        may_fail = reduce(np.logical_or, [v for s, v in outcomes.items() if s not in accepted])
        return Bounds(1.0 * (may_hold & ~may_fail), 1.0 * may_hold, may_hold & may_fail)

    def _piecewise(self, branches: Any) -> Bounds:
        low: Any = np.inf
        high: Any = -np.inf
        steep = np.False_
        reached = np.True_  # Whether all earlier conditions may be false.
        for value, condition in branches:
            holds = self(condition)
            branch = self(value)
            possible = reached & (holds.high > 0)
            low = np.where(possible, np.fmin(low, branch.low), low)
            high = np.where(possible, np.fmax(high, branch.high), high)
            steep = steep | (possible & (branch.steep | (holds.low < 1)))
            reached = reached & (holds.low < 1)
        return Bounds(low, high, steep)

    def _power(self, base: Any, exponent: Any) -> Bounds:
        if exponent.free_symbols and base.is_negative:  # The sign changes with a whole exponent.
            return _product(self((-base) ** exponent), _cosine(self(sympy.pi * exponent)))
        if exponent.free_symbols:
            return _of_function(sympy.exp, self(sympy.log(base) * exponent))
        inner = self(base)
        power = number(exponent).real
        if power % 2 == 1:
            has_pole = (power < 0) & (inner.low <= 0) & (inner.high >= 0)
            first = np.where(has_pole, -np.inf, inner.low**power)
            second = np.where(has_pole, np.inf, inner.high**power)
        else:
            size = _absolute(inner)
            first = size.low**power
            second = size.high**power
        bounds = _between(first, second)
        size = _absolute(bounds)
        # A high or a negative power is steep where it changes by a large factor.
        steep = (not 0 <= power <= _GENTLE_POWER) & (size.high > 20 * size.low)
        return bounds._replace(steep=inner.steep | steep)


def _of_function(func: Any, inner: Bounds) -> Bounds:
    """The bounds on a function of one argument, from those on the argument."""
    low, high, steep = inner
    if func is sympy.Not:
        return Bounds(1 - high, 1 - low, steep)
    if func is sympy.Abs:
        return _absolute(inner)
    if func is sympy.cos:
        return _cosine(inner)
    if func is sympy.sin:
        return _cosine(Bounds(low - np.pi / 2, high - np.pi / 2, steep))
    # Over a range of more than 3, a function such as exp or tanh may do anything between samples.
    wide = high - low > 3
    # All the remaining functions are monotone, in their argument or in its absolute value.
    if func in (sympy.cosh, sympy.sech):
        low, high, _ = _absolute(inner)
    elif func is sympy.log:
        low = np.maximum(low, 0)
        high = np.maximum(high, 0)
    monotone = evaluator(func(sympy.Symbol("s", real=True)))
    first = monotone({"s": low})
    second = monotone({"s": high})
    return _between(first, second, steep | (first != second if func in _STEPS else wide))


def _between(first: Any, second: Any, steep: Any = False) -> Bounds:
    return Bounds(np.minimum(first, second), np.maximum(first, second), steep)


def _absolute(a: Bounds) -> Bounds:
    return Bounds(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high), a.steep)


def _cosine(a: Bounds) -> Bounds:
    def passes(angle: float) -> Any:
        return np.floor((a.high - angle) / (2 * np.pi)) >= np.ceil((a.low - angle) / (2 * np.pi))

    low, high, _ = _between(np.cos(a.low), np.cos(a.high))
    return Bounds(np.where(passes(np.pi), -1.0, low), np.where(passes(0), 1.0, high), a.steep)


def _modulo(a: Bounds, period: float) -> Bounds:
    wraps = np.floor(a.low / period) != np.floor(a.high / period)
    low = np.where(wraps, min(period, 0), a.low % period)
    high = np.where(wraps, max(period, 0), a.high % period)
    return Bounds(low, high, a.steep | wraps)


def _sum(a: Bounds, b: Bounds) -> Bounds:
    return Bounds(a.low + b.low, a.high + b.high, a.steep | b.steep)


def _product(a: Bounds, b: Bounds) -> Bounds:
    products = [p * q for p in (a.low, a.high) for q in (b.low, b.high)]
    return Bounds(reduce(np.fmin, products), reduce(np.fmax, products), a.steep | b.steep)


def _extreme(choose: Callable[[Any, Any], Any]) -> Callable[[Bounds, Bounds], Bounds]:
    """The rule for a maximum or a minimum, which has a kink where the two ranges overlap."""

    def join(a: Bounds, b: Bounds) -> Bounds:
        undecided = (a.low < b.high) & (b.low < a.high)
        return Bounds(choose(a.low, b.low), choose(a.high, b.high), a.steep | b.steep | undecided)

    return join


_JOINS = {
    sympy.Add: _sum,
    sympy.Mul: _product,
    sympy.Max: _extreme(np.maximum),
    sympy.Or: _extreme(np.maximum),
    sympy.Min: _extreme(np.minimum),
    sympy.And: _extreme(np.minimum),
}
