"""Members of a finite-element space, as users see them."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array
from .._coefficients.regions import select_region
from .._fem.evaluation import sampling_matrix
from .._fem.function import DiscreteFunction
from .._types import Where
from .operations import (
    component_shape,
    integrals,
    modulus,
    multiplier,
    require_nodes,
    require_real,
    summand,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._spaces import FunctionSpace


class Function(DiscreteFunction):
    """A function in a finite-element space.

    Functions of one space add and subtract, with each other and with numbers, and numbers
    multiply and divide them. ``abs(w)`` interpolates the modulus of each component.

    Parameters
    ----------
    V : FunctionSpace
        The space.
    values : array
        The dofs, in the order of ``V.basis``. They are copied.

    Raises
    ------
    InputError
        If there is not one finite value for each dof.

    See Also
    --------
    interpolate : The function for a number, a formula or a callable.

    Examples
    --------
    >>> w = Function(FunctionSpace(UnitIntervalMesh(2), "P", 1), [300, 310, 290])
    >>> (2 * (w - 300)).values
    array([  0.,  20., -20.])
    """

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the work to this class

    @property
    def space(self) -> FunctionSpace:
        """The space that the function belongs to.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
        >>> interpolate(1, V).space is V
        True
        """
        return cast("FunctionSpace", self._space.public)

    def sub(self, i: int) -> Function:
        """A field of a function in a product, or a component of a vector.

        Parameters
        ----------
        i : int
            As for `FunctionSpace.sub`.

        Returns
        -------
        Function
            A copy, in the space of that part by itself.

        Raises
        ------
        InputError
            If the space has no such part.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
        >>> interpolate([5, lambda x: x[0]], V * V).sub(1).values
        array([0. , 0.5, 1. ])
        """
        part = self._space.sub(i)
        return Function(part.space.public, self.values[part.dofs])

    def __add__(self, other: Function | complex) -> Function:
        values = summand(self._space, other)
        return NotImplemented if values is None else Function(self.space, self.values + values)

    def __sub__(self, other: Function | complex) -> Function:
        values = summand(self._space, other)
        return NotImplemented if values is None else Function(self.space, self.values - values)

    def __rsub__(self, other: complex) -> Function:
        return (-self).__add__(other)

    def __mul__(self, other: complex) -> Function:
        factor = multiplier(other)
        return NotImplemented if factor is None else Function(self.space, factor * self.values)

    def __truediv__(self, other: complex) -> Function:
        divisor = multiplier(other)
        if divisor == 0:
            raise ZeroDivisionError("A Function cannot be divided by zero.")
        return NotImplemented if divisor is None else Function(self.space, self.values / divisor)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Function:
        return Function(self.space, -self.values)

    def __abs__(self) -> Function:
        return Function(self.space, modulus(self))

    @property
    def real(self) -> Function:
        """The real part.

        Examples
        --------
        >>> interpolate(3 + 4j, FunctionSpace(UnitIntervalMesh(1), "P", 1)).real.values
        array([3., 3.])
        """
        return Function(self.space, self.values.real)

    @property
    def imag(self) -> Function:
        """The imaginary part.

        Examples
        --------
        >>> interpolate(3 + 4j, FunctionSpace(UnitIntervalMesh(1), "P", 1)).imag.values
        array([4., 4.])
        """
        return Function(self.space, self.values.imag)

    def integral(self, where: Where = None) -> float | complex | Array:
        """The integral over the body, a subdomain or a boundary.

        In an axisymmetric space it is over the whole body or surface of revolution.

        Parameters
        ----------
        where : name, number, list or predicate, optional
            Subdomains or boundaries; by default the body. A predicate of x takes the region in
            which it holds, or a surface if it holds on whole facets but at no cell's centre.
            Where a key is of both kinds, pass ``{"subdomain": key}`` or ``{"boundary": key}``.

        Returns
        -------
        number or array
            One number for each component.

        Raises
        ------
        InputError
            If `where` selects nothing, or both cells and facets.

        Examples
        --------
        >>> V = FunctionSpace(RectangleMesh((0, 0), (2, 3), 2, 2), "P", 1)
        >>> w = interpolate(lambda x: x[0], V)
        >>> print(f"{w.integral():g} {w.integral('top'):g}")
        6 2
        """
        return self._shaped(integrals(self._space, where, average=False) @ self.values)

    def average(self, where: Where = None) -> float | complex | Array:
        """The integral over the body, a subdomain or a boundary, divided by its measure.

        Parameters
        ----------
        where : name, number, list or predicate, optional
            As for `integral`.

        Returns
        -------
        number or array
            One number for each component.

        Examples
        --------
        >>> w = interpolate(lambda x: x[0], FunctionSpace(UnitSquareMesh(2, 2), "P", 1))
        >>> print(f"{w.average():g} {w.average(lambda x: x[0] < 0.5):g}")
        0.5 0.25
        """
        return self._shaped(integrals(self._space, where, average=True) @ self.values)

    def max(self, where: Where = None) -> float | Array:
        """The largest value of the piecewise polynomial, which may lie between the nodes.

        Parameters
        ----------
        where : name, number, list or predicate, optional
            As for `integral`.

        Returns
        -------
        float or array
            One number for each component.

        Raises
        ------
        InputError
            If the function is complex.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(1), "P", 2)
        >>> w = interpolate(lambda x: 1 - (x[0] - 0.3) ** 2, V)
        >>> print(f"{w.max():g} {w.values.max():g}")
        1 0.96
        """
        return self._extreme(where, 1)

    def min(self, where: Where = None) -> float | Array:
        """The smallest value of the piecewise polynomial, which may lie between the nodes.

        Parameters
        ----------
        where : name, number, list or predicate, optional
            As for `integral`.

        Returns
        -------
        float or array
            One number for each component.

        Raises
        ------
        InputError
            If the function is complex.

        Examples
        --------
        >>> w = interpolate(lambda x: 1 + x[0] + x[1], FunctionSpace(UnitSquareMesh(2, 2), "P", 1))
        >>> print(w.min(), w.min("right"))
        1.0 2.0
        """
        return self._extreme(where, -1)

    def argmax(self, where: Where = None) -> Array:
        """The coordinates of the largest value, which may lie between the nodes.

        Parameters
        ----------
        where : name, number, list or predicate, optional
            As for `integral`.

        Returns
        -------
        array
            Of shape ``(dim,)``, after an axis of components if there are several.

        Raises
        ------
        InputError
            If the function is complex, or its dofs are not values at nodes.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(1), "P", 2)
        >>> interpolate(lambda x: 1 - (x[0] - 0.3) ** 2, V).argmax().round(6)
        array([0.3])
        """
        return self._place_of_extreme(where, 1)

    def argmin(self, where: Where = None) -> Array:
        """The coordinates of the smallest value, which may lie between the nodes.

        Parameters
        ----------
        where : name, number, list or predicate, optional
            As for `integral`.

        Returns
        -------
        array
            Of shape ``(dim,)``, after an axis of components if there are several.

        Raises
        ------
        InputError
            If the function is complex, or its dofs are not values at nodes.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(1), "P", 2)
        >>> interpolate(lambda x: (x[0] - 0.3) ** 2, V).argmin().round(6)
        array([0.3])
        """
        return self._place_of_extreme(where, -1)

    def grad(self, *coordinates: ArrayLike) -> Array:
        """The gradient at points. On a facet it is that in one of the cells.

        Parameters
        ----------
        *coordinates : number or array
            One for each of x, y and z that the mesh has. They broadcast together.

        Returns
        -------
        array
            Of shape ``(dim, *x.shape)``, after an axis of components if there are several.

        Raises
        ------
        InputError
            If a point is outside the mesh.

        Examples
        --------
        >>> w = interpolate(lambda x: x[0] * x[1], FunctionSpace(UnitSquareMesh(2, 2), "P", 2))
        >>> w.grad(0.2, 0.7)
        array([0.7, 0.2])
        """
        space = self._space
        cells, X, shape = space.locate(coordinates)
        slopes = [sampling_matrix(space.dofs, cells, X, i) @ self.values for i in range(len(X))]
        by_axis = np.reshape(slopes, (len(X), *component_shape(space), *shape))
        return by_axis.swapaxes(0, 1) if space.components > 1 else by_axis

    def write(self, path: str | os.PathLike[str], name: str = "u") -> Path:
        """Write a file for ParaView.

        Parameters
        ----------
        path : str or path
            It ends in ``.vtu``, ``.pvd`` or ``.xdmf``. Missing folders are made.
        name : str
            The name of the field in the file.

        Returns
        -------
        pathlib.Path
            The path.

        Examples
        --------
        >>> interpolate(1, FunctionSpace(UnitSquareMesh(2, 2), "P", 1)).write("out/w.vtu").name
        'w.vtu'
        """
        from .output.files import write_function

        return write_function(self._space, path, self.values, name)

    def plot(
        self, ax: Axes | None = None, *, plane: ArrayLike | None = None, **options: object
    ) -> Figure:
        """Draw a curve in 1D, a colour map in 2D, or the body cut open in 3D.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure. Several panels share its room, unless it
            is a sequence with one for each.
        plane : (point, normal), optional
            Draw the section of a solid by this plane. Of a field that jumps there, the side is
            shown that the normal points away from.
        **options
            `cmap`, `norm`, `vmin` and `vmax` set the scale of the values, `label` names them, and
            ``colorbar=False`` leaves the scale out. `title`, `xlabel`, `ylabel`, `zlabel`, `xlim`,
            `ylim` and `zlim` go to the axes. The rest, such as `color` or `levels`, goes to
            matplotlib's drawing call.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the picture.

        Raises
        ------
        InputError
            If the plane misses the body, or the mesh is not a solid.

        Examples
        --------
        >>> w = interpolate(lambda x: x[0], FunctionSpace(UnitSquareMesh(2, 2), "P", 1))
        >>> w.plot(cmap="inferno", vmax=2, label="°C", title="Plate").axes[0].get_title()
        'Plate'
        """
        from .output.pictures import plot_function

        return plot_function(self._space, self.values, ax, options, plane)

    def _shaped(self, by_component: Array) -> float | Array:
        return by_component if len(by_component) > 1 else by_component.item()

    def _extreme(self, where: Where, sign: int) -> float | Array:
        return self._shaped(self._at_extremes(where, sign, [])[:, 0])

    def _place_of_extreme(self, where: Where, sign: int) -> Array:
        require_nodes(self._space, "The place of an extreme")
        # The coordinates are members of the space too. A number in "R" has no place, and gets 0.
        places = self._at_extremes(where, sign, list(np.nan_to_num(self._space.doflocs)))[:, 1:]
        return places if len(places) > 1 else places[0]

    def _at_extremes(self, where: Where, sign: int, others: list[Array]) -> Array:
        """For each component, its extreme and the values that `others` have at that place."""
        from .extremes.envelope import Envelope

        is_real = not self.values.imag.any()
        require_real(is_real, "An extreme", "Take abs(w), w.real or w.imag first.")
        region = select_region(self._space, where).nearest
        # The function is a sum in which the others have the factor 0, and min u is −max(−u).
        vectors = np.array([self.values.real, *others])
        factors = sign * np.eye(1, len(vectors))
        components = range(self._space.components)
        return np.vstack([Envelope(region, c, vectors).peaks(factors).vectors for c in components])
