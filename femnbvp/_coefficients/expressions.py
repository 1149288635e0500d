"""SymPy expressions: checking, evaluating and taking apart. Imported only for SymPy data."""

import math
import operator
import reprlib
import sys
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy

from .._base.checks import Array
from .._base.errors import InputError
from .callables import state_refusal

SPACE = sympy.symbols("x y z", real=True)
TIME = sympy.Symbol("t", real=True)
STATE = sympy.Symbol("u", real=True)

_ENTIRE = {
    sympy.exp: np.exp,
    sympy.sin: np.sin,
    sympy.cos: np.cos,
    sympy.sinh: np.sinh,
    sympy.cosh: np.cosh,
}
_JOINS: dict[Any, Callable[[Any, Any], Any]] = {
    sympy.Add: operator.add,
    sympy.Mul: operator.mul,
    sympy.Max: np.maximum,
    sympy.Min: np.minimum,
}
# `lambdify` would write these with exponentials, whose quotients overflow.
_RECIPROCALS = {sympy.sech: np.cosh, sympy.csch: np.sinh, sympy.coth: np.tanh}
_SMOOTH = (*_ENTIRE, sympy.tanh, sympy.atan, sympy.asinh, sympy.erf, sympy.erfc)

Evaluator = Callable[[Mapping[str, Any]], Any]


def canonical(expression: Any, name: str, dim: int, state: bool = False) -> Any:
    """The checked expression in the package's own real symbols, which are matched by name."""
    symbols = [*SPACE[:dim], TIME, STATE] if state else [*SPACE[:dim], TIME]
    known = {symbol.name: symbol for symbol in symbols}
    if isinstance(expression, sympy.Poly):
        expression = expression.as_expr()
    if expression.has(sympy.Derivative, sympy.Integral, sympy.Sum):
        _refuse_calculus_of_state(expression, name)
        expression = expression.doit()
    expression = without_synonyms(expression)
    units = sys.modules.get("sympy.physics.units")
    if units and expression.has(units.Quantity):
        raise InputError(
            f"{name} has units, which are not converted; got {shown(expression)}. Give plain "
            "numbers in one system of units."
        )
    stray = sorted(str(s) for s in expression.free_symbols if str(s) not in known)
    if stray:
        if "u" in stray:
            raise state_refusal(name, shown(expression))
        raise InputError(
            f"{name} has the unknown symbol {', '.join(stray)}; got {shown(expression)}. The "
            f"symbols here are {', '.join(known)}. Give any other a number, with `.subs`."
        )
    _refuse_parts_without_values(expression, name)
    return expression.xreplace({s: known[str(s)] for s in expression.free_symbols})


def without_synonyms(expression: Any) -> Any:
    """The expression in the few steps, deltas and connectives that the package takes apart."""
    for synonym, plain in [
        (sympy.SingularityFunction, sympy.Heaviside),
        (sympy.KroneckerDelta, sympy.Piecewise),
    ]:
        if expression.has(synonym):
            expression = expression.rewrite(synonym, plain)
    connectives = expression.atoms(sympy.Xor, sympy.ITE, sympy.Implies, sympy.Equivalent)
    return expression.xreplace({part: part.to_nnf(simplify=False) for part in connectives})


def _refuse_calculus_of_state(expression: Any, name: str) -> None:
    """SymPy takes the symbol u for a constant when it differentiates or integrates in x or t."""
    for part in expression.atoms(sympy.Derivative, sympy.Integral):
        of_state = "u" in map(str, part.args[0].free_symbols & part.free_symbols)
        if of_state and {"x", "y", "z", "t"} & set(map(str, part.variables)):
            raise InputError(
                f"{name} contains {shown(part)}, but a value sees only the u of its own point and "
                "time, and no derivative or integral of it. For a term in ∇u, give a velocity."
            )


def _refuse_parts_without_values(expression: Any, name: str) -> None:
    kinds = sympy.core.function.AppliedUndef, sympy.DiracDelta, sympy.Derivative, sympy.Integral
    parts = expression.atoms(*kinds)
    if parts:
        part = min(parts, key=str)
        remedy = "Replace it by an explicit expression, or use a callable."
        if isinstance(part, sympy.DiracDelta):
            remedy = "Only the source of a DiffusionEquation may, as a PointSource."
        raise InputError(
            f"{name} contains {shown(part)}, which has no values to evaluate. {remedy}"
        )
    if expression.has(sympy.nan, sympy.zoo):
        raise InputError(f"{name} is NaN or infinite; got {shown(expression)}. It must be finite.")


def shown(expression: Any) -> str:
    """The expression as messages show it, shortened if it is long."""
    text = str(expression)
    return text if len(text) <= 80 else reprlib.repr(text)


def number(expression: Any) -> complex:
    """The value of a constant, as a float if it is real."""
    value = complex(expression if expression.is_Number else expression.evalf(20))
    return value if value.imag else value.real


def partial(expression: Any, axis: int) -> Any:
    """The derivative along an axis. SymPy's own spends most of its time on constant factors."""
    if SPACE[axis] not in expression.free_symbols:
        return sympy.S.Zero
    if expression.is_Symbol:
        return sympy.S.One
    parts = expression.args
    if expression.is_Add:
        return sympy.Add(*(partial(part, axis) for part in parts))
    if expression.is_Mul:
        terms = []
        for i, part in enumerate(parts):
            slope = partial(part, axis)
            if slope is not sympy.S.Zero:
                terms.append(sympy.Mul(*parts[:i], slope, *parts[i + 1 :]))
        return sympy.Add(*terms)
    if expression.func in _ENTIRE:
        return expression.fdiff() * partial(parts[0], axis)
    return expression.diff(SPACE[axis])


@lru_cache(maxsize=4096)
def evaluator(expression: Any) -> Evaluator:
    """A function of {symbol's name: array}. It spares most expressions the cost of `lambdify`."""
    if expression.is_Symbol:
        return operator.itemgetter(expression.name)
    if expression.is_number:
        constant = number(expression)
        return lambda variables: constant
    if expression.func in _JOINS:
        join = _JOINS[expression.func]
        parts = [evaluator(argument) for argument in expression.args]
        return lambda variables: reduce(join, (part(variables) for part in parts))
    if expression.is_Pow:
        base, exponent = map(evaluator, expression.args)
        return lambda variables: np.asarray(base(variables)) ** exponent(variables)
    if expression.func in _RECIPROCALS:
        denominator = _RECIPROCALS[expression.func]
        argument = evaluator(expression.args[0])
        return lambda variables: 1 / denominator(argument(variables))
    if expression.func in _ENTIRE:
        function = _ENTIRE[expression.func]
        argument = evaluator(expression.args[0])
        return lambda variables: function(argument(variables))
    return _general_evaluator(expression)


def _general_evaluator(expression: Any) -> Evaluator:
    # Some parts are evaluated beforehand, and passed in as further symbols: `lambdify` keeps whole
    # numbers that NumPy cannot hold, and before SymPy 1.14 fails on a Max of an array and a number.
    parts = expression.atoms(sympy.Max, sympy.Min, *_RECIPROCALS)
    parts |= {whole for whole in expression.atoms(sympy.Integer) if abs(whole) >= 2**31}
    inner = {part: sympy.Dummy(real=True) for part in parts}
    outer = expression.xreplace(inner) if inner else expression
    symbols = sorted(outer.free_symbols, key=str)
    stands_for = {dummy: part for part, dummy in inner.items()}
    arguments = [evaluator(stands_for.get(symbol, symbol)) for symbol in symbols]

    def general(variables: Mapping[str, Any]) -> Any:
        try:
            values = np.broadcast_arrays(*(argument(variables) for argument in arguments))
            return _lambdified(outer, *symbols)(*values)
        except (NameError, NotImplementedError, TypeError, ValueError) as error:
            raise InputError(
                f"NumPy and SciPy cannot evaluate {shown(expression)} ({error}). Use a callable."
            ) from error

    return general


@lru_cache(maxsize=256)
def _lambdified(expression: Any, *symbols: Any, modules: Any = ("scipy", "numpy")) -> Any:
    return sympy.lambdify(symbols, expression, modules=modules)


def limit(expression: Any, point: Array, corners: Array, t: float | None) -> float:
    """The real limit at a point, from within the cell that has the `corners`, or NaN if none."""
    import mpmath

    function = _lambdified(expression, *SPACE[: len(point)], TIME, modules="mpmath")
    # Two approaches that differ in direction and in distance must agree. The digits suffice for a
    # quotient whose terms cancel to the fourth order.
    targets = corners.mean(axis=1), np.average(corners, 1, 1 + np.arange(corners.shape[1]))
    values = []
    with mpmath.workdps(300):
        for target, share in zip(targets, (1e-45, 1e-60), strict=True):
            near = [mpmath.mpf(a) + share * (b - a) for a, b in zip(point, target, strict=True)]
            try:
                values.append(float(function(*near, mpmath.mpf(t or 0))))
            except (ArithmeticError, NameError, TypeError, ValueError):
                return math.nan
    first, second = values
    if abs(second) < 1e-3 * abs(first):  # The values fall like a power of the distance.
        return 0.0
    return second if math.isclose(first, second, rel_tol=1e-10) else math.nan


def singular_parts(expression: Any) -> list[Any] | None:
    """The parts at whose zeros the expression is singular, or None if it has kinks or jumps."""
    found = []
    for part in sympy.preorder_traversal(expression):
        if not part.free_symbols or part.is_Symbol or part.is_Add or part.is_Mul:
            continue
        if part.is_Pow:
            exponent = number(part.exp) if part.exp.is_number else -1.0
            if part.base.free_symbols and (exponent.real < 0 or exponent != round(exponent.real)):
                found.append(part.base)
        elif part.func is sympy.log:
            found.append(part.args[0])
        elif part.func is sympy.tan:
            found.append(sympy.cos(part.args[0]))
        elif part.func in (sympy.besselj, sympy.bessely, sympy.besseli, sympy.besselk):
            found.append(part.args[1])
        elif part.func not in _SMOOTH:
            return None
    return found


def products(expression: Any) -> tuple[dict[Any, Any], Any]:
    """The expression as Σ X(x) S(t) + rest: a dict from each S to its X, and the rest."""
    separated: dict[Any, Any] = {}
    rest = []
    for term in sympy.Add.make_args(expression):
        pairs = _pairs(term)
        if pairs is None:
            rest.append(term)
        for in_space, in_time in pairs or ():
            separated[in_time] = separated.get(in_time, 0) + in_space
    return separated, sympy.Add(*rest)


def _pairs(expression: Any) -> list[tuple[Any, Any]] | None:
    """Pairs (X, S) whose products add up to the expression, without multiplying out powers."""
    symbols = expression.free_symbols
    if TIME not in symbols:
        return [(expression, sympy.S.One)]
    if symbols == {TIME}:
        return [expression.as_independent(TIME, as_Add=False)]
    if expression.func in (sympy.sin, sympy.cos):
        # The addition theorems separate sin(a + b) and cos(a + b), where only b depends on t.
        a, b = sympy.expand_mul(expression.args[0]).as_independent(TIME, as_Add=True)
        if b.free_symbols != {TIME}:
            return None
        if expression.func is sympy.sin:
            return [(sympy.sin(a), sympy.cos(b)), (sympy.cos(a), sympy.sin(b))]
        return [(sympy.cos(a), sympy.cos(b)), (-sympy.sin(a), sympy.sin(b))]
    if not (expression.is_Add or expression.is_Mul):
        return None
    parts = [pairs for pairs in map(_pairs, expression.args) if pairs is not None]
    if len(parts) < len(expression.args):
        return None
    if expression.is_Add:
        return [pair for pairs in parts for pair in pairs]
    if math.prod(map(len, parts)) > 64:  # Sampling the value is cheaper than so many products.
        return None
    return reduce(lambda left, right: [(X * Y, S * R) for X, S in left for Y, R in right], parts)


@lru_cache(maxsize=1024)
def switches(expression: Any) -> list[Any]:
    """The functions at whose zeros the expression jumps or has a kink."""
    found = [f.args[0] for f in expression.atoms(sympy.Heaviside, sympy.Abs, sympy.sign)]
    found += [r.lhs - r.rhs for r in expression.atoms(sympy.core.relational.Relational)]
    found += [f.args[0] - f.args[-1] for f in expression.atoms(sympy.Min, sympy.Max)]
    return sorted({s for s in found if s.free_symbols}, key=sympy.default_sort_key)


def breakpoints(expression: Any) -> list[float]:
    """The times at which a condition or the argument of a kink, linear in t, changes sign."""
    roots = set()
    for switch in switches(expression):
        if switch.free_symbols != {TIME}:
            continue
        slope = switch.diff(TIME)
        if slope.is_number and slope != 0:
            roots.add(number(-switch.subs(TIME, 0) / slope))
    return sorted(root.real for root in roots if not root.imag)


def without_impulses(formula: Any) -> Any:
    """A derivative as it is beside the jumps of its function."""
    return formula.replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)
