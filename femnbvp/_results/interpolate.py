"""From values to functions of a space, and the distance between the two."""

import math
import reprlib
from typing import Any

import numpy as np
import scipy.linalg

from .._base.errors import InputError
from .._coefficients.derivatives import derivatives
from .._coefficients.interpolation import nodal_values, steady_fields
from .._fem.basis import shape_batches
from .._fem.space import space_of
from .._spaces import FunctionSpace
from .function import Function

_NORMS = "L2", "H1"
# Orders of quadrature above the mass matrix's. A lower rule samples the error where it is least.
_ERROR_ORDER = 6


def interpolate(value: Any, V: FunctionSpace) -> Function:
    """The function in `V` that has the dofs of `value`.

    Dofs that are neither point values nor derivatives come from an L2 projection. For a vector or
    composite element, `value` is a sequence with a value for each component.
    """
    return Function(V, nodal_values(value, space_of(V, "interpolate"), "value"))


def errornorm(exact: Any, w: Function, norm: str = "L2") -> float:
    """The absolute distance between the value `exact` and `w`, in the norm "L2" or "H1".

    The H1 norm is (‖e‖² + ‖∇e‖²)^½, with the gradient taken cell by cell.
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
    for shapes in shape_batches(space_of(w.space), _ERROR_ORDER):
        expected = [derivatives(field, shapes.points, highest)[0] for field in fields]
        for order in range(highest + 1):
            error = shapes.combined(w.values, order) - np.array([e[order] for e in expected])
            # This norm, unlike NumPy's, cannot overflow or underflow.
            parts.append(scipy.linalg.norm((error * np.sqrt(shapes.points.dx)).ravel()))
    return math.hypot(*parts)
