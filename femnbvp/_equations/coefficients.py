"""The coefficients of a diffusion equation: their shapes, their values and their signs."""

from __future__ import annotations

import math
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from .._base.checks import EPS, Array
from .._base.errors import InputError
from .._coefficients.components import components, is_nested
from .._coefficients.fields import ConstantField, Field
from .._coefficients.parse import steady_field
from .._coefficients.quadrature.layers import averaged, conducting
from .._coefficients.varying import combination
from .._fem.space import Space
from .._mesh.quadrature import Points
from .._time.piecewise import Interval
from .terms.cells import CellTerms
from .terms.frozen import MeanField
from .terms.values import PhaseChange, Varying, fixed_or_varying


class Coefficients:
    """capacity · (u_t + velocity · ∇u) = div(diffusion ∇u) + reaction · u, as scalar fields.

    One that depends on t or u is among the `varying`. Its field is then zero, or 1 for a capacity.
    """

    def __init__(self, mesh: Any, diffusion: Any, capacity: Any, velocity: Any, reaction: Any):
        self.dim = int(mesh.dim())
        self.varying: dict[str, list[Varying]] = {}
        still = velocity is None or (isinstance(velocity, int | float) and velocity == 0)
        # One field if it is isotropic, and otherwise the rows of the tensor, one after another.
        self.diffusion = self._parsed(diffusion, mesh, "diffusion") or [
            ConstantField(0.0, "diffusion")
        ]
        (self.capacity,) = self._parsed(capacity, mesh, "capacity") or [
            ConstantField(1.0, "capacity")
        ]
        (self.reaction,) = self._parsed(reaction, mesh, "reaction") or [
            ConstantField(0.0, "reaction")
        ]
        self.velocity = [] if still else self._parsed(velocity, mesh, "velocity")
        if all(field.constant == 0 for field in self.velocity):
            self.velocity = []
        if self.velocity and "capacity" in self.varying:
            self.varying["velocity"], self.velocity = [*map(Varying.fixed, self.velocity)], []

    def _parsed(self, value: Any, mesh: Any, name: str) -> list[Field]:
        """The fields of a fixed coefficient, and none of one that varies."""

        def entries(**kind: bool) -> list[tuple[Any, str]]:
            if name == "velocity":
                return components(value, np.zeros(self.dim), mesh, name, **kind)
            if name == "diffusion" and is_nested(value, mesh, name, **kind):
                return components(value, np.eye(self.dim), mesh, name, **kind)
            return [(value, name)]

        def fixed() -> list[Field]:
            return [steady_field(entry, mesh, label) for entry, label in entries()]

        def varying() -> list[Varying]:
            if name == "capacity":
                return [Varying.capacity(value, mesh)]
            return [Varying.of(v, mesh, label) for v, label in entries(steady=False, state=True)]

        if isinstance(value, PhaseChange) and name != "capacity":
            raise InputError(f"A PhaseChange is a capacity, and cannot be the {name}.")
        fields, values = fixed_or_varying(fixed, varying)
        if values:
            self.varying[name] = values
        return fields or []

    def average_jumps(self, space: Space) -> None:
        """Give the fixed coefficients their means in the cells inside which they jump."""
        self.capacity, self.reaction = (averaged(f, space) for f in (self.capacity, self.reaction))
        diagonal = slice(None, None, self.dim + 1)
        self.diffusion[diagonal] = [conducting(f, space) for f in self.diffusion[diagonal]]

    def add_varying(self, cells: CellTerms) -> None:
        varying = self.varying
        (capacity,) = varying.get("capacity", [Varying.fixed(self.capacity)])
        if "diffusion" in varying:
            cells.diffusion(varying["diffusion"])
        if "capacity" in varying:
            cells.capacity(capacity)
        if "velocity" in varying:
            cells.convection(capacity, varying["velocity"])
        if "reaction" in varying:
            cells.reaction(*varying["reaction"])

    def whole(self, name: str, interval: Interval) -> list[Field]:
        """The fields of a coefficient that may vary, to be taken at any t and u."""
        if name in self.varying:
            return [combination(value.terms, interval, value.name) for value in self.varying[name]]
        fields = getattr(self, name)
        return fields if isinstance(fields, list) else [fields]

    def frozen(self, interval: Interval, state: Field) -> Coefficients:
        """With their means over time, where u is the `state`."""
        other, mean = copy(self), partial(MeanField.of, T=interval.T, state=state)
        other.diffusion, (other.capacity,), other.velocity, (other.reaction,) = (
            [*map(mean, self.whole(name, interval))]
            for name in ("diffusion", "capacity", "velocity", "reaction")
        )
        other.varying = {}
        return other

    @property
    def fields(self) -> list[Field]:
        return [*self.diffusion, self.capacity, *self.velocity, self.reaction]

    def diffusion_at(self, points: Points) -> Array:
        """The tensor (dim, dim, n, q), or its one value (1, 1, n, q) if it is isotropic."""
        values = _stacked(self.diffusion, points)
        size = math.isqrt(len(values))
        return values.reshape(size, size, *values.shape[1:])

    def capacity_at(self, points: Points) -> Array:
        return np.asarray(_stacked([self.capacity], points)[0])

    def reaction_at(self, points: Points) -> Array:
        return np.asarray(_stacked([self.reaction], points)[0])

    def velocity_at(self, points: Points) -> Array:
        return _stacked(self.velocity, points)

    def checked_damping(
        self, points: Points, diffusion: Array, capacity: Array, reaction: Array
    ) -> bool:
        """Whether these values damp every mode but the constants. Meaningless ones are refused."""
        if (bad := (capacity.real <= 0) | (capacity.imag != 0)).any():
            raise InputError(
                f"capacity must be real and positive; got {capacity[bad][0]:.6g} at "
                f"{points.describe(bad)}. Check its sign, and that it covers the whole mesh."
            )
        if len(self.diffusion) == 1:
            least, rounding = diffusion[0, 0].real, 0.0
        else:
            tensors = diffusion.transpose(2, 3, 0, 1)
            eigenvalues = np.linalg.eigvalsh(tensors + tensors.conj().swapaxes(2, 3)) / 2
            least, rounding = eigenvalues[..., 0], 16 * EPS * np.abs(tensors).max(axis=(2, 3))
        if (bad := least < -rounding).any():
            what = "" if len(self.diffusion) == 1 else "the eigenvalue "
            raise InputError(
                f"diffusion may not be negative; got {what}{least[bad][0]:.6g} at "
                f"{points.describe(bad)}. The equation is u_t = div(diffusion ∇u): check the sign."
            )
        symmetric = np.array_equal(diffusion, diffusion.swapaxes(0, 1))
        real = not (diffusion.imag.any() or reaction.imag.any())
        damping = (least > rounding).all() and (reaction.real <= 0).all()
        return bool(symmetric and real and damping)


def _stacked(fields: list[Field], points: Points) -> Array:
    """The fields' values, once a cell if they are constant there, which makes assembly cheap."""
    values = np.array(np.broadcast_arrays(*(field.at(points) for field in fields)))
    return values[..., :1] if (values == values[..., :1]).all() else values
