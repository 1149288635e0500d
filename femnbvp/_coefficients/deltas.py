"""SymPy's DiracDelta in a source, as point sources."""

from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError
from .parse import is_symbolic


def split_deltas(value: Any, dim: int, name: str) -> tuple[Any, list[tuple[Array, Any]]]:
    """The value without its deltas, and the point and the power, a value of t, of each.

    The power is that of the Cartesian measure: on an axisymmetric space, multiply it by 2πr.
    """
    if not is_symbolic(value):
        return value, []
    import sympy

    from .expressions import without_synonyms

    if value.is_Matrix or not value.has(sympy.DiracDelta, sympy.SingularityFunction):
        return value, []
    rest = []
    sources = []
    for term in _summands(without_synonyms(value)):
        if term.has(sympy.DiracDelta):
            sources.append(_point_source(term, dim, name))
        else:
            rest.append(term)
    return sympy.Add(*rest), sources


def _summands(expression: Any) -> list[Any]:
    """The terms of a sum, with only those products multiplied out that hold a delta."""
    import sympy

    if not expression.has(sympy.DiracDelta):
        return [expression]
    if expression.is_Add:
        return [term for part in expression.args for term in _summands(part)]
    if not expression.is_Mul:
        return [expression]
    terms = [sympy.S.One]
    for factor in expression.args:
        terms = [term * part for term in terms for part in _summands(factor)]
    return terms


def _point_source(term: Any, dim: int, name: str) -> tuple[Array, Any]:
    """The point and the power of a product of `dim` deltas, whose arguments are linear in x."""
    import sympy

    from .expressions import SPACE, canonical, shown

    factors = sympy.Mul.make_args(term)
    deltas = [f for f in factors if isinstance(f, sympy.DiracDelta) and len(f.args) == 1]
    power = sympy.Mul(*(factor for factor in factors if factor not in deltas))
    arguments = sympy.Matrix([canonical(delta.args[0], name, dim) for delta in deltas])
    axes = SPACE[:dim]
    usable = len(deltas) == dim and arguments.free_symbols <= set(axes)
    slopes = arguments.jacobian(axes) if usable else None
    if slopes is None or slopes.free_symbols or slopes.det() == 0 or power.has(sympy.DiracDelta):
        example = " * ".join(f"DiracDelta({axis} - {axis}0)" for axis in axes)
        raise InputError(
            f"{name} contains {shown(term)}, which is not a fixed point source such as {example} "
            "or PointSource(point, power). For a source on a line or a surface, use a NeumannBC "
            "on interior facets; for an instant, a short pulse as a TimeSeries."
        )
    point = slopes.solve(-arguments.subs(dict.fromkeys(axes, 0)))
    power = canonical(power, name, dim).subs(dict(zip(axes, point, strict=True)))
    return np.array(list(point), float), power / abs(slopes.det())
