"""Sources that are given by their power, and the terms of any source."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array, finite_array
from .._base.declaration import Declaration
from .._base.errors import InputError
from .._base.unknown import Unknown
from .._coefficients.deltas import split_deltas
from .._coefficients.fields import BySubdomain, ConstantField, Field
from .._coefficients.interpolation import nodal_values
from .._coefficients.loads import TermAssembler
from .._coefficients.parse import ValueTerm, steady_field, terms, time_value
from .._coefficients.regions import select_cells, subdomain_owners
from .._fem.space import Space
from .._types import TimeValue, Value, Where
from .terms.values import Varying, split_state

Apply = Callable[[Field, float | None], Array]
ON_FACET = 1e-11  # tuned: a basis function this small at a point vanishes there but for rounding
CANCELLED = 1e-10  # tuned: a shape whose integral is this part of its magnitude's has none


class PointSource(Declaration):
    """A power that enters at one point, as a term of `source`.

    On an axisymmetric space the point stands for a ring, and in a plane model for a line of unit
    length. In 2D and 3D the exact solution is infinite at the point, so read it some cells away.

    Parameters
    ----------
    point : number, sequence of numbers or Unknown
        The coordinates, anywhere in the mesh or on its boundary.
    power : value of t
        What enters in unit time.

    Raises
    ------
    InputError
        From the equation, if the point is outside the mesh.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
    >>> rod = DiffusionEquation(V, source=PointSource(0.25, 8), bcs=[DirichletBC(V, 0)])
    >>> print(solve(rod).flux("left").round(6))
    -6.0
    """

    _place = "a term of the source of a DiffusionEquation, on a boundary too"

    def __init__(self, point: ArrayLike | Unknown, power: TimeValue) -> None:
        self._point = None
        if not isinstance(point, Unknown):
            self._point = np.atleast_1d(
                finite_array(point, "the point of a PointSource", real=True)
            )
        self._power = time_value(power, "the power of a PointSource")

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
        return f"PointSource({point}, {reprlib.repr(self._power)})"


class Total(Declaration):
    """A source, or the flux of a `NeumannBC`, scaled so that exactly `power` enters.

    Parameters
    ----------
    power : value of t
        What enters in unit time: in a plane model for each unit of depth, and on an axisymmetric
        space into the whole body of revolution.
    where : subdomain, predicate or list of them, optional
        The cells that a source heats; by default all. A flux has the place of its `NeumannBC`.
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
        self._where, self._shape = where, shape

    def _in_cells(self, space: Space, load: Apply, within: Array | None) -> TermAssembler:
        cells = select_cells(space, self._where)
        owners = np.zeros(space.mesh.nelements, int)
        owners[cells if within is None else np.intersect1d(cells, within)] = 1
        shape = self._field(space)
        vector = load(shape if owners.all() else BySubdomain(owners, {1: shape}, shape.name), None)
        return self._scaled(
            vector, np.ones(space.size) if space.lagrange else nodal_values(1, space, "1")
        )

    def _field(self, space: Space) -> Field:
        return steady_field(self._shape, space.mesh, "the shape of a Total")

    def _scaled(self, vector: Array, weights: Array) -> TermAssembler:
        total = vector @ weights
        if not abs(total) > CANCELLED * np.abs(vector * weights).sum():
            raise InputError(
                f"{self!r} has nothing to spread its power over: the integral of its shape is zero "
                "there. Check where and shape; for a spot of no width, use a PointSource."
            )
        return ScaledLoad(vector / total, self._power, "the power of a Total")

    def __repr__(self) -> str:
        where = "" if self._where is None else f", {reprlib.repr(self._where)}"
        return f"Total({reprlib.repr(self._power)}{where})"


def source_assemblers(
    space: Space, source: Any, load: Apply
) -> tuple[list[TermAssembler], list[Varying]]:
    """The terms of a scalar source, with those that depend on u apart.

    `load` integrates a field against the basis functions.
    """
    assemblers: list[TermAssembler] = []
    of_state: list[Varying] = []
    for part, name, within in _summands(source, space, "source", None):
        if isinstance(part, PointSource):
            assemblers.append(part._assembler(space))
        elif isinstance(part, Total):
            assemblers.append(part._in_cells(space, load, within))
        else:
            plain, varying = split_state(terms(part, space.mesh, name, state=True), name)
            assemblers.append(TermAssembler(plain, load))
            of_state += varying
    return assemblers, of_state


def total_flux(total: Total, space: Space, values: Apply, weights: Array) -> TermAssembler:
    """The flux at the points of a surface, whose quadrature has the `weights`."""
    if total._where is not None or space.components > 1:
        raise InputError(
            f"As a flux, {total!r} takes its place from the NeumannBC of a scalar unknown: write "
            "NeumannBC(V, Total(power), where)."
        )
    return total._scaled(values(total._field(space), None), weights)


def _summands(
    source: Any, space: Space, name: str, within: Array | None
) -> Iterator[tuple[Any, str, Array | None]]:
    """Each term of a list, and each power in a dict with the cells that the dict gives it."""
    source = _deltas_as_points(source, space, name)
    if isinstance(source, list | tuple) and not _one_for_each_cell(source, space):
        for number, part in enumerate(source):
            yield from _summands(part, space, f"{name}[{number}]", within)
    elif isinstance(source, Mapping):
        source = {k: _deltas_as_points(v, space, f"{name}[{k!r}]") for k, v in source.items()}
        apart = {k: v for k, v in source.items() if isinstance(v, PointSource | Total | list)}
        yield {**source, **dict.fromkeys(apart, 0)}, name, within
        owners = subdomain_owners(space.mesh, list(source), name) if apart else np.zeros(0)
        for key, entry in apart.items():
            cells = np.flatnonzero(owners == list(source).index(key))
            for part, label, _ in _summands(entry, space, f"{name}[{key!r}]", cells):
                plain = not isinstance(part, PointSource | Total)
                yield {**dict.fromkeys(source, 0), key: part} if plain else part, label, cells
    else:
        yield source, name, within


def _shared_across_cuts(load: Array, space: Space) -> Array:
    """A point's load, in equal parts on the sides of any cut that the point lies on."""
    origins, cell_dofs = space.uncut_dofs, space.dofs.element_dofs
    uncut = np.bincount(origins, load)
    support = np.abs(uncut) > ON_FACET * np.abs(uncut).max()
    touching = support[origins[cell_dofs]].sum(axis=0) == support.sum()
    dofs = np.unique(cell_dofs[:, touching])
    dofs = dofs[support[origins[dofs]]]
    shared = np.where(support[origins], 0.0, load)
    shared[dofs] = uncut[origins[dofs]] / np.bincount(origins[dofs])[origins[dofs]]
    return shared


def _deltas_as_points(source: Any, space: Space, name: str) -> Any:
    """A formula with SymPy's deltas as a list of the rest and their point sources."""
    rest, deltas = split_deltas(source, space.mesh.dim(), name)
    if space.axisymmetric:
        if any(point[0] == 0 for point, _ in deltas):
            raise InputError(
                f"{name} has a DiracDelta on the axis, where a ring has no length. Give its power "
                "with PointSource(point, power)."
            )
        deltas = [(point, 2 * np.pi * point[0] * power) for point, power in deltas]
    return [rest, *(PointSource(*delta) for delta in deltas)] if deltas else source


def _one_for_each_cell(source: Any, space: Space) -> bool:
    """Whether a list is too long to be a sum, and holds numbers alone: it is meant as an array."""
    long = len(source) > 3 and len(source) in (space.mesh.nelements, space.size)
    return long and all(isinstance(part, int | float | np.number) for part in source)


class ScaledLoad(TermAssembler):
    """One vector, whose entries make up a unit of power, times a value of t."""

    def __init__(self, vector: Array, power: Any, name: str) -> None:
        steady = isinstance(power, int | float | complex)
        term = (
            ValueTerm(ConstantField(power, name))
            if steady
            else ValueTerm(ConstantField(1.0, name), power)
        )
        super().__init__([term], partial(_times_constant, vector))


def _times_constant(vector: Array, field: Field, t: float | None) -> Array:
    return np.asarray(vector * (field.constant or 0))
