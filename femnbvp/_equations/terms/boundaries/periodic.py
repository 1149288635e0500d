"""Dofs that a `PeriodicBC` makes equal."""

import reprlib
from typing import Any

import numpy as np
import skfem

from ...._base.checks import Array
from ...._base.errors import InputError, format_point, warn
from ...._coefficients.dofs import LocalDofs
from ...._coefficients.regions import extent, select_facets
from ...._fem.facets import exterior_facets
from ...._fem.space import Space, space_of
from ...._mesh.periodic import Congruence, congruence, matched
from ...._mesh.sides import side_corners
from ...._spaces import FunctionSpace
from ...._types import Where
from ...assembly import Assembly
from ..term import Term
from .base import Boundary, BoundaryCondition, Overlaps

# Fixed values at two images may differ by this share of the range of u, as rounded nodes cause.
MISMATCH = 1e-3


class PeriodicBC(BoundaryCondition):
    """u repeats from one boundary to another, by a translation or a rotation.

    The motion is found from the two sides, whose facets must match. Several conditions may meet in
    corners. For a state that repeats in time, see `TimePeriodic`.

    Parameters
    ----------
    V : FunctionSpace
        The space of the equation, or a part of it from `FunctionSpace.sub`.
    where, other : group, predicate or list of them
        The two sides.

    Raises
    ------
    InputError
        If the sides do not match, or the element has dofs that depend on their direction.

    Warns
    -----
    AccuracyWarning
        If the sides differ in radius on an axisymmetric space. From `solve`, if Dirichlet values
        differ between a point and its image.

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


class Periodic(Boundary):
    kind = "PeriodicBC"

    def __init__(self, space: Space, where: Any, other: Any) -> None:
        if where is None or other is None:
            raise InputError('PeriodicBC joins two boundaries: PeriodicBC(V, "left", "right").')
        super().__init__(space, where)
        first = self.facets
        second = select_facets(space, other)
        sides = f"{reprlib.repr(where)} and {reprlib.repr(other)}"
        self.facets = np.union1d(first, second)
        if len(np.intersect1d(self.facets, exterior_facets(space))) < len(first) + len(second):
            raise InputError(
                f"PeriodicBC joins two separate parts of the boundary, but {sides} overlap or lie "
                "inside the mesh. Choose two opposite sides."
            )
        motion = congruence(space.mesh, first, second)
        centres = [side_corners(space.mesh, side).mean(axis=1) for side in (first, second)]
        partners = matched(motion(centres[0]), centres[1], motion.tolerance) if motion else None
        if motion is None or partners is None:
            raise InputError(
                f"The periodic sides {sides} do not match: no translation or rotation takes the "
                f"{len(first)} facets of one, {_extent(space, first)}, onto the {len(second)} "
                f"of the other, {_extent(space, second)}. Mesh both sides alike (in Gmsh, with "
                "Periodic Curve or Periodic Surface)."
            )
        self.facet_pairs = np.array([first, second[partners]])
        self.dof_pairs = _paired_dofs(space, self.facet_pairs, motion)
        radial_shift = np.abs(motion(centres[0])[0] - centres[0][0]).max()
        if space.axisymmetric and radial_shift > motion.tolerance:
            warn(
                f"The periodic sides {sides} differ in their radius x, and so in area. A body of "
                "revolution can repeat only along its axis: join two sides of constant y, or "
                "use a space that is not axisymmetric."
            )

    def terms(self, overlaps: Overlaps) -> list[Term]:
        both_fixed = np.isin(self.dof_pairs, overlaps.constraints.fixed).all(axis=0)
        return [FixedImages(self, self.dof_pairs[:, both_fixed])] if both_fixed.any() else []


class FixedImages(Term):
    """Pairs (2, n) of periodic dofs whose Dirichlet values must agree. It adds only that check."""

    def __init__(self, condition: Periodic, pairs: Array) -> None:
        self._condition = condition
        self._pairs = pairs

    def add_to(self, assembly: Assembly) -> None:
        assembly.reviews.append(self._warn_if_unequal)

    def _warn_if_unequal(self, states: Array) -> None:
        values = states[:, self._pairs]
        gaps = np.abs(values[:, 0] - values[:, 1])
        span = np.ptp(states.real) + np.ptp(states.imag)
        if gaps.max() > MISMATCH * span + 1e-9 * np.abs(states).max():
            time, pair = np.unravel_index(gaps.argmax(), gaps.shape)
            here, there = map(format_point, self._condition.space.doflocs.T[self._pairs[:, pair]])
            warn(
                f"{self._condition!r} joins x = {here} to {there}, but Dirichlet conditions hold "
                f"them at {values[time, 0, pair]:.6g} and {values[time, 1, pair]:.6g}, so u does "
                "not repeat there. Give both the same value, or remove the PeriodicBC."
            )


def _paired_dofs(space: Space, facet_pairs: Array, motion: Congruence) -> Array:
    """Pairs (2, n) of dofs with the same name, in matching places of matching facets."""
    local = LocalDofs(space)
    _check_element(space, local, not np.allclose(motion.rotation, np.eye(space.mesh.dim())))
    names = np.array(local.names)
    dofs, images = (space.dofs.element_dofs[:, side % space.mesh.nelements] for side in facet_pairs)
    moved = motion(space.doflocs[:, dofs.ravel()]).reshape(-1, *dofs.shape)
    offsets = moved[:, :, None] - space.doflocs[:, images][:, None]
    same_place = np.linalg.norm(offsets, axis=0) <= motion.tolerance
    same = same_place & (names[:, None] == names)[..., None]
    first, second, facet = np.nonzero(same)
    pairs = np.array([dofs[first, facet], images[second, facet]])
    cells, numbers = local.on_facets(facet_pairs[0], local.names)
    wanted = space.dofs.element_dofs[numbers, cells]
    if not len(wanted) or not np.isin(wanted, pairs[0]).all():
        raise InputError(
            "The periodic sides do not match between their vertices, or the element has no dofs "
            "on them. Curve both sides alike, and use a continuous element."
        )
    return pairs[:, np.isin(pairs[0], wanted)]


def _check_element(space: Space, local: LocalDofs, rotates: bool) -> None:
    """Equal dofs mean equal functions only if neither depends on a direction that changes."""
    numbers = local.on_facets(exterior_facets(space), local.names)[1]
    used = {local.names[number]: local.meanings[number] for number in np.unique(numbers)}
    slopes = any(meaning and meaning[1] for meaning in used.values())
    vectors = any(
        isinstance(part, skfem.ElementVector)
        for part in getattr(space.element, "elems", [space.element])
    )
    normal = any("n" in name for name in used)
    if None in used.values() or normal or (rotates and (slopes or vectors)):
        raise InputError(
            f"PeriodicBC cannot join the dofs of {type(space.element).__name__}"
            f"{' by a rotation' if rotates else ''}, since they depend on a direction. Use "
            "Lagrange elements, one for each scalar field."
        )


def _extent(space: Space, facets: Array) -> str:
    return extent(side_corners(space.mesh, facets))
