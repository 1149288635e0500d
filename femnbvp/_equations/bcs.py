"""Boundary conditions, as users declare them."""

from __future__ import annotations

import inspect
import reprlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._base.declaration import Frozen
from .._base.errors import InputError
from .._coefficients.parse import same_mesh
from .._fem.space import Space, space_of
from .._spaces import FunctionSpace
from .._types import Value, Where
from .boundary import Boundary, Dirichlet, Natural, Radiation, Robin
from .contact import Contact
from .periodic import Periodic


class BoundaryCondition(Frozen):
    """The base of the boundary conditions."""

    _boundary: Boundary

    def _checked_space(self, V: FunctionSpace, value: Any) -> Space:
        kind = type(self).__name__
        space = space_of(V, kind)
        if isinstance(value, str) and value in (V.mesh.boundaries or ()):
            names = [
                name
                for name in inspect.signature(self.__class__.__init__).parameters
                if name not in ("self", "dofs")
            ]
            raise InputError(
                f"The boundary {value!r} stands where a value belongs. The order is "
                f"{kind}({', '.join(names)})."
            )
        return space

    def __repr__(self) -> str:
        return repr(self._boundary)


class DirichletBC(BoundaryCondition):
    """u = value on a boundary, or on interior facets.

    It overrides other kinds of condition, and any earlier `DirichletBC`, where they overlap.

    Parameters
    ----------
    V : FunctionSpace
        The space of the equation.
    value : value of x and t
        A dof that is a derivative of u takes that derivative of it.
    where : group, predicate or list of them, optional
        By default the whole boundary.
    dofs : str or sequence of str, optional
        scikit-fem's names of the dofs to fix, by default all: ``"u"`` supports a Hermite beam and
        leaves its slope free, and ``"u^1"`` fixes the first component of a vector.

    Raises
    ------
    InputError
        If `where` or `dofs` select nothing, or `value` is not usable.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
    >>> bcs = [DirichletBC(V, 20, "left"), DirichletBC(V, 0, "right")]
    >>> print(solve(DiffusionEquation(V, bcs=bcs))(0.25).round(6))
    15.0
    """

    def __init__(
        self,
        V: FunctionSpace,
        value: Value,
        where: Where = None,
        *,
        dofs: str | Sequence[str] | None = None,
    ) -> None:
        self._boundary = Dirichlet(self._checked_space(V, value), value, where, dofs)


class NeumannBC(BoundaryCondition):
    """diffusion ∂u/∂n = flux, so that a positive flux flows in.

    Parameters
    ----------
    V : FunctionSpace
        The space of the equation.
    flux : value of x, t and u, or Total
        The inflow for each unit of area, or with `Total` for the whole of `where`.
    where : group, predicate or list of them, optional
        By default the whole boundary. On interior facets the flux is a source on that surface.

    Raises
    ------
    InputError
        If `where` selects nothing, or `flux` is not usable.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
    >>> bcs = [NeumannBC(V, 3, "left"), DirichletBC(V, 0, "right")]
    >>> print(solve(DiffusionEquation(V, diffusion=2, bcs=bcs))(0).round(6))
    1.5
    """

    def __init__(self, V: FunctionSpace, flux: Value, where: Where = None) -> None:
        self._boundary = Natural(self._checked_space(V, flux), flux, "the Neumann flux", where)


class RobinBC(BoundaryCondition):
    """diffusion ∂u/∂n = h · (ambient − u), as in cooling by convection.

    Parameters
    ----------
    V : FunctionSpace
        The space of the equation.
    h : value of x, t and u
        The heat transfer coefficient.
    ambient : value of x and t
        The value that u is drawn toward.
    where : group, predicate or list of them, optional
        By default the whole boundary.

    Raises
    ------
    InputError
        If `where` selects nothing, or a value is not usable.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
    >>> bcs = [DirichletBC(V, 20, "left"), RobinBC(V, 3, 0, "right")]
    >>> print(solve(DiffusionEquation(V, bcs=bcs))(1).round(6))
    5.0
    """

    def __init__(self, V: FunctionSpace, h: Value, ambient: Value, where: Where = None) -> None:
        self._boundary = Robin(self._checked_space(V, ambient), h, ambient, where)


class RadiationBC(BoundaryCondition):
    """diffusion ∂u/∂n = emissivity · σ · (ambient⁴ − u⁴), in kelvin and SI units.

    The surface is grey, and sees only its surroundings. It adds to a `RobinBC` or a `NeumannBC` on
    the same facets. σ is 5.670374419e-8 W/(m² K⁴).

    Parameters
    ----------
    V : FunctionSpace
        The scalar space of the equation.
    emissivity : value of x, t and u
        From 0 to 1.
    ambient : value of x and t
        The temperature of the surroundings, in kelvin.
    where : group, predicate or list of them, optional
        By default the whole boundary.

    Raises
    ------
    InputError
        If `where` selects nothing, or a value is not usable. From `solve`, if a temperature falls
        below 0 K. Temperatures that look like Celsius get an `AccuracyWarning` there.

    Examples
    --------
    The NAFEMS benchmark T2, whose target is 927 K.

    >>> V = FunctionSpace(IntervalMesh(4, 0, 0.1), "P", 1)
    >>> bcs = [DirichletBC(V, 1000, "left"), RadiationBC(V, 0.98, 300, "right")]
    >>> print(solve(DiffusionEquation(V, diffusion=55.6, bcs=bcs))(0.1).round(1))
    927.0
    """

    def __init__(
        self, V: FunctionSpace, emissivity: Value, ambient: Value, where: Where = None
    ) -> None:
        self._boundary = Radiation(self._checked_space(V, ambient), emissivity, ambient, where)


class ContactBC(BoundaryCondition):
    """conductance · (the jump in u) flows through a cut, from its higher side to its lower.

    Parameters
    ----------
    V : FunctionSpace
        The space of the equation, made with ``cut=``.
    conductance : value of x and t
        One over the contact resistance, for each unit of area.
    where : group, predicate or list of them, optional
        By default the whole cut.

    Raises
    ------
    InputError
        If `V` is not cut there, or `conductance` is negative.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1, cut=lambda x: np.isclose(x[0], 0.5))
    >>> bcs = [DirichletBC(V, 30, "left"), ContactBC(V, 0.5), DirichletBC(V, 0, "right")]
    >>> print(solve(DiffusionEquation(V, bcs=bcs)).flux("left").round(6))  # 30 / (1 + 1/0.5)
    10.0
    """

    def __init__(self, V: FunctionSpace, conductance: Value, where: Where = None) -> None:
        self._boundary = Contact(self._checked_space(V, conductance), conductance, where)


class PeriodicBC(BoundaryCondition):
    """u repeats from one boundary to another, by a translation or a rotation.

    The motion is found from the two sides, whose facets must match. Several conditions may meet in
    corners. For a state that repeats in time, see `TimePeriodic`.

    Parameters
    ----------
    V : FunctionSpace
        The space of the equation.
    where, other : group, predicate or list of them
        The two sides.

    Raises
    ------
    InputError
        If the sides do not match, or the element has dofs that depend on their direction.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(20), "P", 3)
    >>> ring = DiffusionEquation(V, diffusion=0, velocity=[1], bcs=[PeriodicBC(V, "left", "right")])
    >>> u = solve(ring, InitialValue(lambda x: np.cos(2 * np.pi * x[0])), T=0.5)
    >>> print(u(0.5)(0).round(3))
    -1.0
    """

    def __init__(self, V: FunctionSpace, where: Where, other: Where) -> None:
        self._boundary = Periodic(space_of(V, "PeriodicBC"), where, other)


def boundaries_of(bcs: Any, space: Space) -> list[Boundary]:
    """The internal interfaces of a user's `bcs`, which must be on `space`."""
    single = isinstance(bcs, str) or not isinstance(bcs, Iterable)
    conditions = [] if bcs is None else [bcs] if single else list(bcs)
    for bc in conditions:
        if not isinstance(bc, BoundaryCondition):
            raise InputError(
                f"bcs must be a list of DirichletBC, NeumannBC, RobinBC and the like; got "
                f"{reprlib.repr(bc)}."
            )
        other = bc._boundary.space
        if other is not space and not (
            same_mesh(other.mesh, space.mesh)
            and type(other.element) is type(space.element)
            and other.axisymmetric == space.axisymmetric
            and np.array_equal(other.dofs.element_dofs, space.dofs.element_dofs)
        ):
            raise InputError(
                f"{bc!r} belongs to another space or mesh than the equation: {other!r}, against "
                f"{space!r}. Give both the same V."
            )
    return [bc._boundary for bc in conditions]
