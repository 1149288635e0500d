"""Heat that passes between two faces: those of a cut, or those of parts that were meshed apart."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Iterator
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ...._base.checks import Array
from ...._base.errors import InputError
from ...._fem.interfaces import Interface, Overlap
from ...._fem.space import Space
from ...._spaces import FunctionSpace
from ...._types import Value, Where
from ..signs import Sign
from ..term import Term
from ..values import Coefficient, parse_coefficient
from .base import Boundary, BoundaryCondition, Overlaps
from .bond import bond_terms
from .faces import interfaces_between
from .joints import Coupling, Exchange, Joint, JointPlace
from .radiation import GreyBody, Scale, emission, require_scalar
from .surfaces import SurfaceValue


class ContactBC(BoundaryCondition):
    """conductance · (u₁ − u₂) flows from one face to another that lies against it.

    The two are the faces of a cut, or of parts that were meshed apart and joined with ``+``. Their
    nodes need not match. Faces that overlap in part are joined where they do.

    Parameters
    ----------
    V : FunctionSpace
        The space of the equation. Where the two sides share their nodes, it needs a ``cut=``.
    conductance : value of x, t and u
        One over the contact resistance, for each unit of area. Its u is the mean of both sides.
        ``np.inf`` bonds the faces, so that u does not jump.
    where, other : group, predicate or list of them, optional
        The two faces, or the subdomains that they belong to. Without `other`, `where` is a part of
        the cut, or holds both faces. By default, the whole cut and all faces of bodies that touch.
    emissivity : pair of values of x and t, optional
        Adds the radiation across a narrow gap, σ (u₁⁴ − u₂⁴) / (1/e₁ + 1/e₂ − 1).
    partition : value of x, optional
        With a partition K, conductance · (u₁ − K u₂) flows from `where` to `other`, as in Henry's
        law. A bond then holds u₁ = K u₂.
    absolute_zero : float, optional
        The value of u at 0 K, as for a `RadiationBC`.

    Raises
    ------
    InputError
        If the faces lie apart or do not face each other, they share nodes and `V` is not cut there,
        `conductance` is negative, or `partition` is not positive.

    References
    ----------
    R. Becker, P. Hansbo and R. Stenberg, "A finite element method for domain decomposition with
    non-matching grids", ESAIM Math. Model. Numer. Anal. 37 (2003) 209–225.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1, cut=lambda x: np.isclose(x[0], 0.5))
    >>> bcs = [DirichletBC(V, 30, "left"), ContactBC(V, 0.5), DirichletBC(V, 0, "right")]
    >>> print(solve(DiffusionEquation(V, bcs=bcs)).flux("left").round(6))  # 30 / (1 + 1/0.5)
    10.0

    Two squares with unlike meshes, bonded:

    >>> mesh = UnitSquareMesh(2, 2) + RectangleMesh((1, 0), (2, 1), 3, 5)
    >>> V = FunctionSpace(mesh, "P", 1)
    >>> bcs = [DirichletBC(V, 30, "left"), ContactBC(V, np.inf), DirichletBC(V, 0, "right")]
    >>> print(solve(DiffusionEquation(V, bcs=bcs)).flux("left").round(6))
    15.0
    """

    def __init__(
        self,
        V: FunctionSpace,
        conductance: Value,
        where: Where = None,
        other: Where = None,
        *,
        emissivity: tuple[Value, Value] | None = None,
        partition: Value | None = None,
        absolute_zero: float | None = None,
    ) -> None:
        space = self._checked_space(V, conductance)
        scale = Scale.of(absolute_zero)
        self._boundary = Contact(space, conductance, where, other, emissivity, partition, scale)


class Contact(Boundary):
    """The term ∫ conductance (u₁ − K u₂) [v] and radiation, or else a bond."""

    kind = "ContactBC"

    def __init__(
        self,
        space: Space,
        conductance: Any,
        where: Any,
        other: Any,
        emissivity: Any,
        partition: Any,
        scale: Scale,
    ) -> None:
        self.space = space
        self._where = where
        self._other = other
        self._scale = scale
        self._bonded = _is_infinite(conductance)
        jumps = not self._bonded or partition is not None
        self._interfaces = interfaces_between(
            space, where, other, repr(self), jumps=jumps, directed=partition is not None
        )
        sides = [interface.facets for interface in self._interfaces]
        for interface in self._interfaces:
            if isinstance(interface, Overlap):
                self.covered = interface.covered()
        self.facets = np.unique(np.concatenate([self.covered[0], *sides]))

        mesh = space.mesh
        scalar = space.components == 1
        conductance = 0.0 if self._bonded else conductance
        (value,) = parse_coefficient(conductance, mesh, "conductance", of_u=scalar)
        self._conductances = [_on(interface, value) for interface in self._interfaces]
        for values in (h.steady for h in self._conductances if not value.varies):
            bad = (values.real < 0) | (values.imag != 0)
            if bad.any():
                raise InputError(
                    f"conductance must be real and not negative; got {values[bad][0]:.6g}. It is "
                    "one over the contact resistance."
                )
        self._partitions = [self._partition(partition, where) for where in self._interfaces]
        self._emissivities = self._parsed_emissivities(emissivity)

    def _partition(self, partition: Any, interface: Interface) -> Array | None:
        """Its values at the points of an interface."""
        if partition is None:
            return None
        (value,) = parse_coefficient(partition, self.space.mesh, "partition", of_u=False)
        if value.varies:
            raise InputError("partition may depend on x, but not on t. Give it a typical value.")
        values = interface.values(value.field)
        bad = (values.real <= 0) | (values.imag != 0)
        if bad.any():
            raise InputError(
                f"partition must be positive; got {values[bad][0]:.6g}. It is the ratio of u on "
                "`where` to u on `other` at which nothing flows."
            )
        return values.real

    def _parsed_emissivities(self, emissivity: Any) -> list[Coefficient]:
        if emissivity is None:
            return []
        require_scalar(self.space, "The emissivity of a ContactBC")
        if not isinstance(emissivity, list | tuple) or len(emissivity) != 2:
            raise InputError(
                "emissivity must be a pair (e1, e2), with one value for each face; got "
                f"{reprlib.repr(emissivity)}."
            )
        if self._bonded:
            raise InputError(
                "A conductance of np.inf leaves no gap to radiate across. Leave emissivity out, or "
                "give the conductance of the gap, which is 0 in a vacuum."
            )
        mesh = self.space.mesh
        return [parse_coefficient(e, mesh, "emissivity", of_u=False)[0] for e in emissivity]

    def terms(self, overlaps: Overlaps) -> list[Term]:
        terms: list[Term] = []
        for interface, h, partition in zip(
            self._interfaces, self._conductances, self._partitions, strict=True
        ):
            for component, fluxes in enumerate(overlaps.fluxes):
                joint = Joint(interface, component)
                if self._bonded:
                    terms += bond_terms(joint, fluxes, partition)
                    continue
                jump = joint.jump if partition is None else joint.values(1.0, -partition)
                coupling = Coupling(joint.jump, jump, joint.values(0.5, 0.5))
                terms.append(Exchange(JointPlace(joint, coupling, h), h, sign=Sign.NOT_NEGATIVE))
                if self._emissivities:
                    terms += self._radiation(joint)
        return terms

    def _radiation(self, joint: Joint) -> Iterator[Term]:
        """What each face sends to the other."""
        faces = joint.interface.first, joint.interface.second
        emissivities = [
            SurfaceValue(value, face, sample=face.values)
            for value, face in zip(self._emissivities, faces, strict=True)
        ]
        for side, sign in enumerate((1, -1)):
            coupling = Coupling(joint.jump, None, [(joint.slot(side), 1.0)])
            place = JointPlace(joint, coupling, emissivities[side])
            outflow = partial(_across_gap, sign, self._scale)
            yield GreyBody(place, outflow, emissivities, None, self._scale, repr(self))

    def __repr__(self) -> str:
        if self._other is None:
            return (
                f"<{self.kind} on {'all joints' if self.everywhere else reprlib.repr(self._where)}>"
            )
        return f"<{self.kind} between {reprlib.repr(self._where)} and {reprlib.repr(self._other)}>"


def _is_infinite(value: Any) -> bool:
    is_number = isinstance(value, Real) or getattr(value, "is_Number", False) is True
    return is_number and float(value) == math.inf


def _on(interface: Interface, value: Coefficient) -> SurfaceValue:
    """A value at the points of an interface. Only a rule on whole facets can be corrected."""
    sample = interface.values if isinstance(interface, Overlap) else None
    return SurfaceValue(value, interface, transfer=True, sample=sample)


def _across_gap(sign: int, scale: Scale, u: Array, one: Array, other: Array) -> Array:
    # This form of 1 / (1/e₁ + 1/e₂ − 1) is 0 for a mirror.
    effective = one * other / np.maximum(one + other - one * other, 1e-300)
    return sign * effective * emission(u, scale)
