"""From values to functions of a space, and the distance between the two."""

import math
import reprlib

import numpy as np
import scipy.linalg

from .._base.errors import InputError
from .._coefficients.derivatives import derivatives
from .._coefficients.interpolation import nodal_values, steady_fields
from .._fem.basis import shape_batches
from .._fem.space import space_of
from .._spaces import FunctionSpace
from .._types import Value
from .function import Function

_NORMS = ("L2", "H1")


def interpolate(value: Value, V: FunctionSpace) -> Function:
    """The function in `V` that has the dofs of `value`.

    Dofs that are neither point values nor derivatives come from an L2 projection.

    Parameters
    ----------
    value : value of x
        For a vector or composite element, a sequence with a value for each component.
    V : FunctionSpace
        The space of the result.

    Returns
    -------
    Function

    Raises
    ------
    InputError
        If `value` depends on t, or is not finite at a dof.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(1), "P", 2)
    >>> print(f"{interpolate(lambda x: x[0] ** 2, V)(0.3):g}")
    0.09
    """
    return Function(V, nodal_values(value, space_of(V, "interpolate"), "value"))


def errornorm(exact: Value, w: Function, norm: str = "L2") -> float:
    """The absolute distance between the value `exact` and `w`.

    Parameters
    ----------
    exact : value of x
        It is evaluated at quadrature points, not interpolated. With 0, the result is the norm of
        `w`.
    w : Function
        Such as ``u(0.5)`` of a solution.
    norm : {"L2", "H1"}, default "L2"
        The H1 norm is (‖e‖² + ‖∇e‖²)^½, with the gradient taken cell by cell.

    Returns
    -------
    float

    Raises
    ------
    InputError
        If `w` is no `Function`, or `exact` depends on t.

    Examples
    --------
    >>> line = interpolate(lambda x: x[0], FunctionSpace(UnitIntervalMesh(1), "P", 1))
    >>> print(f"{errornorm(lambda x: x[0] ** 2, line) ** -2:g}")  # 1 / ∫ (x − x²)² dx
    30
    """
    if not isinstance(w, Function):
        raise InputError(
            f"w must be a Function, such as u(0.5) of a solution u; got {reprlib.repr(w)}. "
            "The exact value comes first: errornorm(exact, w)."
        )
    if not isinstance(norm, str) or norm.upper() not in _NORMS:
        raise InputError(f"norm must be {' or '.join(map(repr, _NORMS))}; got {norm!r}.")
    highest = _NORMS.index(norm.upper())
    fields = steady_fields(exact, space_of(w.space), "exact")
    parts = []
    # The rule is six orders above the mass matrix's. A low one samples the error where it is least.
    for shapes in shape_batches(space_of(w.space), 6):
        expected = [derivatives(field, shapes.points, highest)[0] for field in fields]
        for order in range(highest + 1):
            error = shapes.combined(w.values, order) - np.array([e[order] for e in expected])
            # This norm, unlike NumPy's, cannot overflow or underflow.
            parts.append(scipy.linalg.norm((error * np.sqrt(shapes.points.dx)).ravel()))
    return math.hypot(*parts)
