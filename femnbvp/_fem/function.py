"""Members of a finite-element space."""

from __future__ import annotations

import reprlib
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .._base.checks import Array, finite_array
from .._base.errors import InputError
from .space import SpaceHandle, space_of

if TYPE_CHECKING:
    from .._spaces import FunctionSpace


class DiscreteFunction:
    """A space and dofs: what the layers below the public `Function` need of one."""

    def __init__(self, V: FunctionSpace, values: ArrayLike) -> None:
        if not isinstance(V, SpaceHandle):
            raise InputError(
                "V must be a FunctionSpace, such as FunctionSpace(mesh, 'P', 1); "
                f"got {reprlib.repr(V)}."
            )
        self._space = space_of(V)
        self.values = values

    @property
    def space(self) -> FunctionSpace:
        """The space that the function belongs to."""
        return self._space.public

    @property
    def values(self) -> Array:
        """Every dof, those on the boundary included: `(dofs,)`."""
        return self._values

    @values.setter
    def values(self, values: ArrayLike) -> None:
        remedy = "For a number, an expression or a callable, use interpolate(value, V)."
        if callable(values) or getattr(values, "free_symbols", None):
            raise InputError(f"values must be an array; got {reprlib.repr(values)}. {remedy}")
        array = finite_array(values, "values")
        if array.shape != (self._space.size,):
            raise InputError(
                f"values must have shape ({self._space.size},), one for each dof of the space; "
                f"got shape {array.shape}. {remedy}"
            )
        self._values = array

    def __call__(self, *coordinates: ArrayLike) -> Any:
        """The values at points: `w(x)`, `w(x, y)` or `w(x, y, z)`, with numbers or arrays.

        The result has the broadcast shape of the coordinates. For a vector or composite element
        it has an axis of components before that.
        """
        matrix, shape = self._space.probe(coordinates)
        return (matrix @ self.values).reshape(shape)[()]

    def __repr__(self) -> str:
        return f"<Function in {self.space!r}>"
