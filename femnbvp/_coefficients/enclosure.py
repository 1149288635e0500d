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

from .._base.checks import Array
from .expressions import TIME, evaluator, number

# All tuned; tests/coefficients/test_adaptive_quadrature.py holds them.
STEEP_ARGUMENT = 3  # exp or tanh over a wider range than this may do anything between samples
STEEP_RATIO = 20  # and so may a power that changes by this factor
HIGH_POWER = 8
HUGE = 1e150
FIRST_SPANS, MOST_SPANS, SPLITS, LEVELS = 1009, 50_000, 8, 12  # of the search for pulses
SEEN, NEGLIGIBLE = 3, 1e-13  # bounds against the samples' range, and against the largest value

_RISING: dict[Any, Callable[[Array], Array]] = {
    sympy.exp: np.exp,
    sympy.tanh: np.tanh,
    sympy.sinh: np.sinh,
    sympy.atan: np.arctan,
}
_STEPS = sympy.Heaviside, sympy.sign, sympy.floor, sympy.ceiling
_ABRUPT = (
    *_RISING, *_STEPS, sympy.erf, sympy.erfc, sympy.cosh, sympy.sech,
    sympy.Piecewise, sympy.Max, sympy.Min, sympy.Mod,
)  # fmt: skip


class Bounds(NamedTuple):
    """For each row of samples. A condition is 0 where it is false, and 1 where it is true."""

    low: Any
    high: Any
    steep: Any = False  # elsewhere the samples show the range, and better than the bounds do


@lru_cache(maxsize=1024)
def may_hide(expression: Any) -> bool:
    """Whether the expression has a part that can be far narrower than its own formula suggests."""
    powers = (
        p.exp for p in expression.atoms(sympy.Pow) if p.base.free_symbols or p.exp.free_symbols
    )
    return expression.has(*_ABRUPT) or not all(
        p.is_number and 0 <= number(p).real <= HIGH_POWER for p in powers
    )


@lru_cache(maxsize=1024)
def is_bounded(expression: Any) -> bool:
    """Whether every function in it has a rule here, so that nothing can hide from the bounds."""
    known = (*_ABRUPT, sympy.sin, sympy.cos, sympy.Abs, sympy.log, sympy.And, sympy.Or, sympy.Not)
    return all(
        isinstance(f, known) for f in expression.atoms(sympy.Function)
    ) and not expression.has(sympy.I)


def excursion(expression: Any, variables: Mapping[str, Any]) -> Array | None:
    """The width of the bounds where the expression is steep, else 0, for each row (n, q).

    The samples of a row must include the corners of the region that they stand for.
    """
    if not may_hide(expression):
        return None
    with np.errstate(all="ignore"):
        low, high, steep = _Encloser(variables)(expression)
        width = np.where(steep, np.nan_to_num(high - low, nan=0.0, posinf=HUGE), 0.0)
    return np.asarray(np.minimum(width, HUGE))


@lru_cache(maxsize=256)
def pulses(expression: Any, T: float) -> list[float]:
    """A time within each pulse on [0, T] that would pass between evenly spread samples."""
    return sorted({time for part in _parts_in_time(expression) for time in _pulses(part, T)})


def _parts_in_time(expression: Any) -> set[Any]:
    """The largest parts that depend on t alone. An exponential of a sum is a product."""
    if TIME not in expression.free_symbols:
        return set()
    if expression.free_symbols == {TIME} and isinstance(expression, sympy.Expr):
        return {expression}
    if expression.func is sympy.exp:
        terms = sympy.Add.make_args(expression.args[0])
        if own := [term for term in terms if term.free_symbols == {TIME}]:
            return {sympy.exp(sympy.Add(*own))}
    return set[Any]().union(*map(_parts_in_time, expression.args))


def _pulses(expression: Any, T: float) -> list[float]:
    """Split the spans whose bounds are far wider than their samples show, until they show it."""
    found: list[float] = []
    edges, largest = np.linspace(0, T, FIRST_SPANS + 1)[None], 0.0
    for level in range(LEVELS if may_hide(expression) else 0):
        start, end = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        times = np.column_stack([start, start + 0.382 * (end - start), end])
        with np.errstate(all="ignore"):
            values = np.nan_to_num(evaluator(expression)({"t": times}), posinf=0, neginf=0)
        widths, ranges = excursion(expression, {"t": times}), np.abs(values - values[:, :1])
        largest = max(largest, float(np.abs(values).max()))
        hidden = widths > SEEN * ranges.max(axis=1) + NEGLIGIBLE * largest
        if level:
            # Of each span that no longer hides anything, the sample that stands out most.
            done = ~hidden.reshape(-1, SPLITS).any(axis=1)
            rows, moments = (array.reshape(len(done), -1)[done] for array in (values, times))
            chord = rows[:, :1] + (rows[:, -1:] - rows[:, :1]) * np.linspace(0, 1, rows.shape[1])
            heights = np.abs(rows - chord)
            pulse = heights.max(axis=1) > 2 * np.abs(rows[:, -1] - rows[:, 0]) / SEEN
            pulse &= heights.max(axis=1) > NEGLIGIBLE * largest
            found += moments[np.arange(len(rows)), heights.argmax(axis=1)][pulse].tolist()
        if not 0 < hidden.sum() <= MOST_SPANS:
            break
        edges = np.linspace(start[hidden], end[hidden], SPLITS + 1, axis=1)
    return found


@lru_cache(maxsize=4096)
def _is_linear(expression: Any, varying: frozenset[str]) -> bool:
    moving = [a for a in expression.args if any(s.name in varying for s in a.free_symbols)]
    if not moving:
        return True
    additive = expression.is_Add or (expression.is_Mul and len(moving) == 1)
    return additive and all(_is_linear(part, varying) for part in moving)


class _Encloser:
    def __init__(self, variables: Mapping[str, Any]) -> None:
        self._variables = variables
        self._varying = frozenset(name for name, value in variables.items() if np.ndim(value))

    def __call__(self, expression: Any) -> Bounds:
        func, arguments = expression.func, expression.args
        if expression in (sympy.true, sympy.false):
            return Bounds(float(bool(expression)), float(bool(expression)))
        if isinstance(expression, Relational):
            return self._relation(expression)
        if _is_linear(expression, self._varying) and func not in (sympy.And, sympy.Or, sympy.Not):
            return self._sampled(expression)
        if func is sympy.Piecewise:
            return self._piecewise(arguments)
        if expression.is_Pow:
            return self._power(*arguments)
        if func in _JOINS:
            return reduce(_JOINS[func], map(self, arguments))
        if func is sympy.Mod and arguments[1].is_number:
            return _modulo(self(arguments[0]), number(arguments[1]).real)
        return (
            self._function(func, self(arguments[0]))
            if func in _FUNCTIONS
            else self._sampled(expression)
        )

    def _sampled(self, expression: Any) -> Bounds:
        values = np.asarray(evaluator(expression)(self._variables))
        if values.dtype.kind == "c":  # a constant factor, as a rule
            values = np.abs(values)
        values = values.astype(float, copy=False)
        if not values.ndim:
            return Bounds(values, values)
        columns = np.ascontiguousarray(values.T)
        return Bounds(columns.min(axis=0), columns.max(axis=0))

    def _relation(self, relation: Any) -> Bounds:
        low, high, _ = self(relation.lhs - relation.rhs)
        if relation.rel_op in ("==", "!="):
            return Bounds(*[float(relation.rel_op == "!=")] * 2)
        if relation.rel_op[0] == "<":
            low, high = -high, -low
        return Bounds(1.0 * (low > 0), 1.0 * (high > 0), (low <= 0) & (high > 0))

    def _piecewise(self, branches: Any) -> Bounds:
        low, high, steep, reached = np.inf, -np.inf, np.False_, np.True_
        for value, condition in branches:
            holds, branch = self(condition), self(value)
            possible = reached & (holds.high > 0)
            low = np.where(possible, np.fmin(low, branch.low), low)  # type: ignore[assignment]
            high = np.where(possible, np.fmax(high, branch.high), high)  # type: ignore[assignment]
            steep = steep | (possible & (branch.steep | (holds.low < 1)))
            reached = reached & (holds.low < 1)
        return Bounds(low, high, steep)

    def _power(self, base: Any, exponent: Any) -> Bounds:
        if exponent.free_symbols:
            logarithm = sympy.log(base) * exponent
            return self._function(sympy.exp, self(logarithm))
        inner, power = self(base), number(exponent).real
        if power % 2 == 1:
            poles = (power < 0) & (inner.low <= 0) & (inner.high >= 0)
            ends = [
                np.where(poles, sign * np.inf, end**power)
                for sign, end in ((-1, inner.low), (1, inner.high))
            ]
        else:
            ends = [end**power for end in _absolute(inner)[:2]]
        low, high = np.minimum(*ends), np.maximum(*ends)
        sharp = not 0 <= power <= HIGH_POWER
        least, most, _ = _absolute(Bounds(low, high))
        return Bounds(low, high, inner.steep | (sharp & (most > STEEP_RATIO * least)))

    def _function(self, func: Any, inner: Bounds) -> Bounds:
        low, high, steep = inner
        if func is sympy.Not:
            return Bounds(1 - high, 1 - low, steep)
        if func is sympy.Abs:
            return _absolute(inner)
        if func in (sympy.sin, sympy.cos):
            phase = np.pi / 2 * (func is sympy.sin)
            return _cosine(Bounds(low - phase, high - phase, steep))
        wide = high - low > STEEP_ARGUMENT
        if func in (sympy.cosh, sympy.sech):
            low, high, _ = _absolute(inner)
        symbol = sympy.Symbol("s", real=True)
        monotone = evaluator(1 / sympy.cosh(symbol) if func is sympy.sech else func(symbol))
        ends = [
            monotone({"s": np.maximum(end, 0) if func is sympy.log else end}) for end in (low, high)
        ]
        steep = steep | (ends[0] != ends[1] if func in _STEPS else wide)
        return Bounds(np.minimum(*ends), np.maximum(*ends), steep)


def _absolute(a: Bounds) -> Bounds:
    return Bounds(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high), a.steep)


def _cosine(a: Bounds) -> Bounds:
    def passes(angle: float) -> Any:
        return np.floor((a.high - angle) / (2 * np.pi)) >= np.ceil((a.low - angle) / (2 * np.pi))

    ends = np.cos(a.low), np.cos(a.high)
    low, high = np.minimum(*ends), np.maximum(*ends)
    return Bounds(np.where(passes(np.pi), -1.0, low), np.where(passes(0), 1.0, high), a.steep)


def _modulo(a: Bounds, period: float) -> Bounds:
    wraps = np.floor(a.low / period) != np.floor(a.high / period)
    low, high = np.where(wraps, 0, a.low % period), np.where(wraps, period, a.high % period)
    return Bounds(low, high, a.steep | wraps)


def _sum(a: Bounds, b: Bounds) -> Bounds:
    return Bounds(a.low + b.low, a.high + b.high, a.steep | b.steep)


def _product(a: Bounds, b: Bounds) -> Bounds:
    products = [p * q for p in a[:2] for q in b[:2]]
    return Bounds(reduce(np.fmin, products), reduce(np.fmax, products), a.steep | b.steep)


def _extreme(choose: Callable[[Any, Any], Any]) -> Callable[[Bounds, Bounds], Bounds]:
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
_FUNCTIONS = {
    *_RISING, *_STEPS, sympy.erf, sympy.erfc, sympy.cosh, sympy.sech,
    sympy.sin, sympy.cos, sympy.Abs, sympy.log, sympy.Not,
}  # fmt: skip
