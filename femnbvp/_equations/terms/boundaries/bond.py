"""A perfect joint, by the symmetric method of Nitsche.

With the jump [u] and a weighted mean {q} of the fluxes out of the first side, the terms are
∫ {q(u)} [v] + {q(v)} [u] + penalty [u] [v]. They vanish for the exact solution but for the first,
which is the heat that crosses. The weights are those of Annavarapu, Hautefeuille and Dolbow
(Comput. Methods Appl. Mech. Eng. 225, 2012), which keep the softer side from locking.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ...._base.checks import Array
from ...._base.errors import InputError
from ...._coefficients.fields import Field
from ...._fem.components import AllDerivatives
from ...._fem.interfaces import ScatteredSurface
from ...._mesh.quadrature import Points, gauss_rule
from ...._time.piecewise import Interval
from ...defect import DifferentiatedData
from ..cells.integral import CellIntegral
from ..term import Term
from ..values import Coefficient
from .joints import Combination, Coupling, Exchange, Joint, JointPlace
from .surfaces import SurfacePlace, SurfaceValue

# The penalty is this multiple of the trace inequality's constant, for a cell with several joints.
MARGIN = 4.0
# A coefficient that jumps at the joint is read so far inside, as shares of the way to the centre.
NEAR = 1e-9
DEEP = 0.2


def bond_terms(
    joint: Joint, fluxes: Sequence[CellIntegral], partition: Array | None
) -> Iterator[Term]:
    """The terms that make u₁ = partition · u₂, for an equation with these terms on ∇v."""
    conductions = [term for term in fluxes if term.trial == 1]
    if not conductions or any(t.trial > 1 or len(set(t.components)) > 1 for t in fluxes):
        raise InputError(
            "A conductance of np.inf needs the flux of the field that it bonds, as a coefficient "
            "times its own gradient, and this equation has another. Give a finite conductance, "
            "such as 1e6 times the diffusion over the size of the body."
        )
    interface = joint.interface
    normals = interface.normals
    ratio = 1.0 if partition is None else partition
    jump = joint.values(1.0, -ratio)
    bond = partial(Bond, symmetric=partition is None)
    faces = interface.first, interface.second
    scales = 1.0, 1 / ratio  # In the variable partition · u₂, the terms are symmetric.
    resistances = [
        face.heights / (scale * _typical(conductions[0], face))
        for face, scale in zip(faces, scales, strict=True)
    ]
    for side, (face, scale) in enumerate(zip(faces, scales, strict=True)):
        weight = resistances[side] / sum(resistances)
        penalty = MARGIN * (interface.space.degree + 1) ** 2 * weight**2 / face.heights
        state = [(joint.slot(side), 1.0)]
        near = face.inside(NEAR)
        sample = partial(_own_values, near, face.inside(DEEP))
        for term in fluxes:
            for entry, pairs in _entries(term, len(normals)):
                value = SurfaceValue(entry, near, sample=sample)
                factors = -term.factor * weight * normals
                flux = [(joint.slot(side, *[j][: term.trial]), factors[i]) for i, j in pairs]
                trial = flux
                if term.trial:
                    stiffness = scale * penalty * sum(normals[i] * normals[j] for i, j in pairs)
                    trial = flux + [(slot, stiffness * factor) for slot, factor in jump]
                    mirrored = [(slot, scale * factor) for slot, factor in flux]
                    yield bond(_BondPlace(joint, Coupling(mirrored, jump, state), value, []), value)
                coupling = Coupling(joint.jump, trial, state)
                yield bond(_BondPlace(joint, coupling, value, flux), value)


def _entries(term: CellIntegral, dim: int) -> Iterator[tuple[Coefficient, list[tuple[int, int]]]]:
    """Each coefficient that is not zero, with the axes of v and of u between which it stands."""
    isotropic = len(term.entries) == 1
    for (row, column), (entry,) in zip(np.ndindex(term.shape), term.entries, strict=True):
        if entry.terms:
            yield entry, [(axis, axis) for axis in range(dim)] if isotropic else [(row, column)]


def _own_values(
    near: ScatteredSurface, deep: ScatteredSurface, field: Field, t: float | None = None
) -> Array:
    """A field on a face. Where it jumps just inside, as beside a chord, the cell's value counts."""
    on_face = near.values(field, t)
    in_cell = deep.values(field, t)
    jumps = np.abs(on_face - in_cell) > 0.2 * (np.abs(on_face) + np.abs(in_cell))
    return np.where(jumps, in_cell, on_face)


def _typical(conduction: CellIntegral, face: ScatteredSurface) -> Any:
    """The size of the diffusion at a face. Any positive value would give a consistent bond."""
    if conduction.varies:
        return 1.0
    inside = face.inside(DEEP)
    sizes = np.max([np.abs(inside.values(value.field)) for value in conduction.coefficients], 0)
    return sizes + 1e-100


class Bond(Exchange):
    """One of the terms, whose sum is as symmetric and as definite as the conduction is."""

    def __init__(self, place: SurfacePlace, value: SurfaceValue, symmetric: bool) -> None:
        super().__init__(place, value)
        self.dissipative = symmetric

    def surface_matrix(self) -> Any:
        return self.place.matrix(self.h.steady)

    def frozen(self, interval: Interval, state: Array) -> Term:
        if not self.varies:
            return self
        return Bond(self.place, self.h.frozen(interval, state), self.dissipative)


class _BondPlace(JointPlace):
    """Exact data do not jump, so that their `flux` is all that remains of the trial function."""

    def __init__(
        self, joint: Joint, coupling: Coupling, value: SurfaceValue, flux: Combination
    ) -> None:
        super().__init__(joint, coupling, value)
        self._flux = flux

    def of_data(self, data: DifferentiatedData) -> Array:
        if self.component not in data.fields:
            return self.trial @ data.nodal
        total = np.zeros(len(self.weights))
        if not self._flux:
            return total
        interface = self.joint.interface
        slot = self._flux[0][0]
        face = interface.second if slot.side else interface.first
        derivatives = _on_face(data, face, slot.order)[self.component]
        return sum((f * derivatives[s.row(len(face.X))] for s, f in self._flux), total)


def _on_face(data: DifferentiatedData, face: ScatteredSurface, order: int) -> Array:
    """A derivative (components, dimᵏ, points) of data, from a polynomial fit in each cell."""
    space = face.space
    degree = space.degree + 2
    X, weights = gauss_rule(space.mesh.refdom, degree + 1)
    cells, cell_of_point = np.unique(face.batches[0].cells, return_inverse=True)
    shapes = AllDerivatives(space, Points(space.mesh, cells, X, weights))
    powers = np.array([p for p in product(range(degree + 1), repeat=len(X)) if sum(p) <= degree])
    at_rule, at_face = (((Y.T[:, None] - 0.5) ** powers).prod(axis=2) for Y in (X, face.X))
    fits = data.derivatives(shapes, 1)[order] @ np.linalg.pinv(at_rule).T
    return (fits[:, :, cell_of_point] * at_face).sum(axis=-1)
