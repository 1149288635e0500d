"""Members of a finite-element space."""

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from .._base.checks import Array, finite_array
from .._base.errors import InputError
from .space import SpaceHandle, space_of


class DiscreteFunction:
    """A space and dofs: what the layers below the public `Function` need of one."""

    def __init__(self, V: SpaceHandle, values: ArrayLike) -> None:
        if not isinstance(V, SpaceHandle):
            raise InputError(
                "V must be a FunctionSpace, such as FunctionSpace(mesh, 'P', 1); "
                f"got {reprlib.repr(V)}."
            )
        self._space = space_of(V)
        self.values = values

    @property
    def space(self) -> SpaceHandle:
        """The user's `FunctionSpace`."""
        return self._space.public

    @property
    def values(self) -> Array:
        """Every dof, those on the boundary included, in the order of ``space.basis``.

        Examples
        --------
        >>> interpolate(lambda x: 4 * x[0], FunctionSpace(UnitIntervalMesh(2), "P", 1)).values
        array([0., 2., 4.])
        """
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

    def __call__(self, *coordinates: ArrayLike) -> Array:
        """The values at points.

        Parameters
        ----------
        *coordinates : number or array
            One for each of x, y and z that the mesh has. They broadcast together.

        Returns
        -------
        number or array
            Of the broadcast shape, after an axis of components if there are several.

        Raises
        ------
        InputError
            If a point is outside the mesh.

        Examples
        --------
        >>> w = interpolate(lambda x: x[0] * x[1], FunctionSpace(UnitSquareMesh(2, 2), "P", 2))
        >>> w([0.2, 1], 0.5)
        array([0.1, 0.5])
        """
        matrix, shape = self._space.probe(coordinates)
        # The empty index turns an array without axes into a number.
        return (matrix @ self.values).reshape(shape)[()]

    def __repr__(self) -> str:
        return f"<Function in {self.space!r}>"


class SeparatedValue(ABC):
    """The base of `Solution`. It is accepted wherever a value of x and t is."""

    @abstractmethod
    def _products(self) -> Sequence[tuple[DiscreteFunction, Any]]:
        """Functions, and the values of t that multiply them, where None stands for 1."""


def products_of(value: SeparatedValue) -> Sequence[tuple[DiscreteFunction, Any]]:
    """The terms of a value. The method behind it is private, to keep it out of users' sight."""
    return value._products()
