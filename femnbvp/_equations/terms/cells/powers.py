"""Sources that are given by their power."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...._base.checks import Array, finite_array
from ...._base.declaration import Declaration
from ...._base.errors import InputError
from ...._base.unknown import Unknown
from ...._coefficients.fields import ConstantField, Field
from ...._coefficients.interpolation import nodal_values
from ...._coefficients.loads import TermAssembler
from ...._coefficients.parse import ValueTerm, steady_field, time_value
from ...._coefficients.regions import cell_region
from ...._fem.space import Space
from ...._mesh.quadrature import Points
from ...._types import TimeValue, Value, Where
from .integral import restricted
from .paths import PathSource

Apply = Callable[[Field, float | None], Array]
ON_FACET = 1e-11  # A basis function this small at a point vanishes there, but for rounding.
CANCELLED = 1e-10  # A shape whose integral is this part of that of its size has none.


class PointSource(Declaration):
    """A power that enters at one point, as a term of `source`.

    On an axisymmetric space the point stands for a ring, and in a plane model for a line of unit
    length. In 2D and 3D the exact solution is infinite at the point, so read it some cells away.

    Parameters
    ----------
    point : value of t, sequence of these, or Unknown
        The coordinates, anywhere in the mesh or on its boundary. If they depend on t, the source
        moves along that path.
    power : value of t
        What enters in unit time.

    Raises
    ------
    InputError
        From the equation, if the point is outside the mesh. From `solve`, if a path leaves it.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
    >>> rod = DiffusionEquation(V, source=PointSource(0.25, 8), bcs=[DirichletBC(V, 0)])
    >>> print(solve(rod).flux("left").round(6))
    -6.0
    """

    _place = "a term of the source of a DiffusionEquation, on a boundary too"

    def __init__(
        self, point: ArrayLike | TimeValue | Sequence[TimeValue] | Unknown, power: TimeValue
    ) -> None:
        self._point = None
        self._path = None
        coordinates = point if isinstance(point, list | tuple) else [point]
        if any(callable(c) or getattr(c, "free_symbols", None) for c in coordinates):
            self._path = [time_value(c, "a coordinate of a PointSource") for c in coordinates]
        elif not isinstance(point, Unknown):
            self._point = np.atleast_1d(
                finite_array(point, "the point of a PointSource", real=True)
            )
        self._power = time_value(power, "the power of a PointSource")

    def _moving(self, space: Space) -> PathSource | None:
        if self._path is not None and len(self._path) != space.mesh.dim():
            raise InputError(
                f"On this {space.mesh.dim()}D mesh the path of a PointSource takes as many "
                f"coordinates, each a value of t; got {len(self._path)}."
            )
        return None if self._path is None else PathSource(space, self._path, self._power)

    def _assembler(self, space: Space) -> TermAssembler:
        if self._point is None:
            return ScaledLoad(np.zeros(space.size), 0.0, "an unknown place")
        if self._point.shape != (space.mesh.dim(),):
            raise InputError(
                f"On this {space.mesh.dim()}D mesh a PointSource takes one point with as many "
                f"coordinates; got {reprlib.repr(self._point.tolist())}. For several points, give "
                "a list of sources."
            )
        try:
            load = space.probe(list(self._point))[0].toarray()[0]
        except InputError as error:
            raise InputError(f"A PointSource must lie in the mesh. {error}") from None
        if len(space.cut):
            load = _shared_across_cuts(load, space)
        return ScaledLoad(load, self._power, "the power of a PointSource")

    def __repr__(self) -> str:
        point = "Unknown()" if self._point is None else self._point.tolist()
        point = point if self._path is None else reprlib.repr(self._path)
        return f"PointSource({point}, {reprlib.repr(self._power)})"


class Total(Declaration):
    """A source, or the flux of a `NeumannBC`, scaled so that exactly `power` enters.

    Parameters
    ----------
    power : value of t
        What enters in unit time: in a plane model for each unit of depth, and on an axisymmetric
        space into the whole body of revolution.
    where : subdomain, predicate or list of them, optional
        The region that a source heats; by default all. A flux has the place of its `NeumannBC`.
    shape : value of x, default 1
        What the density is proportional to. It may be narrower than a cell.

    Raises
    ------
    InputError
        From the equation or the `NeumannBC`, if `shape` has no integral there.

    Examples
    --------
    >>> V = FunctionSpace(UnitSquareMesh(4, 4), "P", 1)
    >>> heater = Total(40, shape=lambda x: x[0])
    >>> plate = DiffusionEquation(V, source=heater, bcs=[DirichletBC(V, 0)])
    >>> print(solve(plate).flux().round(6))
    -40.0
    """

    _place = "a source of a DiffusionEquation, or the flux of a NeumannBC"

    def __init__(self, power: TimeValue, where: Where = None, *, shape: Value = 1) -> None:
        self._power = time_value(power, "the power of a Total")
        self._where = where
        self._shape = shape

    def _in_cells(self, space: Space, load: Apply, within: Array | None) -> TermAssembler:
        shape = cell_region(space, self._where).restricted(self._field(space))
        shape = shape if within is None else restricted(shape, space, within)
        one = np.ones(space.size) if space.lagrange else nodal_values(1, space, "1")
        return self._scaled(load(shape, None), one, shape)

    def _field(self, space: Space) -> Field:
        return steady_field(self._shape, space.mesh, "the shape of a Total")

    def _scaled(self, vector: Array, weights: Array, shape: Field | None = None) -> TermAssembler:
        total = vector @ weights
        if not abs(total) > CANCELLED * np.abs(vector * weights).sum():
            raise InputError(
                f"{self!r} has nothing to spread its power over: the integral of its shape is zero "
                "there. Check where and shape; for a spot of no width, use a PointSource."
            )
        load = ScaledLoad(vector / total, self._power, "the power of a Total")
        if shape is not None:
            load.density = [ValueTerm(_Multiple(shape, 1 / total), self._power)]
        return load

    def __repr__(self) -> str:
        where = "" if self._where is None else f", {reprlib.repr(self._where)}"
        return f"Total({reprlib.repr(self._power)}{where})"


def total_flux(total: Total, space: Space, values: Apply, weights: Array) -> TermAssembler:
    """The flux at the points of a surface, whose quadrature has the `weights`."""
    if total._where is not None or space.components > 1:
        raise InputError(
            f"As a flux, {total!r} takes its place from the NeumannBC of a scalar unknown: write "
            "NeumannBC(V, Total(power), where)."
        )
    return total._scaled(values(total._field(space), None), weights)


def _shared_across_cuts(load: Array, space: Space) -> Array:
    """A point's load, in equal parts on the sides of any cut that the point lies on."""
    origins = space.uncut_dofs
    cell_dofs = space.dofs.element_dofs
    uncut = np.bincount(origins, load)
    support = np.abs(uncut) > ON_FACET * np.abs(uncut).max()
    touching = support[origins[cell_dofs]].sum(axis=0) == support.sum()
    dofs = np.unique(cell_dofs[:, touching])
    dofs = dofs[support[origins[dofs]]]
    shared = np.where(support[origins], 0.0, load)
    shared[dofs] = uncut[origins[dofs]] / np.bincount(origins[dofs])[origins[dofs]]
    return shared


class ScaledLoad(TermAssembler):
    """One vector, whose entries make up a unit of power, times a value of t."""

    density: Sequence[ValueTerm] = ()  # for each unit of volume, if it has one

    def __init__(self, vector: Array, power: Any, name: str) -> None:
        term = ValueTerm(ConstantField(1.0, name), power)
        if isinstance(power, int | float | complex):
            term = ValueTerm(ConstantField(power, name))
        super().__init__([term], partial(_times_constant, vector))


class _Multiple(Field):
    def __init__(self, field: Field, factor: float) -> None:
        self._field = field
        self._factor = factor
        self.name = field.name

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        return self._factor * self._field.at(points, t, u)


def _times_constant(vector: Array, field: Field, t: float | None) -> Array:
    return vector * (field.constant or 0)
