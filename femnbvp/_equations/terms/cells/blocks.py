"""Linear terms in the cells between any components and derivatives, and loads on any of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from ...._base.checks import Array
from ...._coefficients.fields import Field
from ...._coefficients.integration import load_vector
from ...._coefficients.loads import TermAssembler
from ...._coefficients.quadrature.layers import averaged, conducting
from ...._fem.basis import ShapeFunctions, mass_order, shape_batches
from ...._fem.components import ComponentFunctions, Slot
from ...._fem.space import Space
from ...._mesh.quadrature import Points
from ..values import Coefficient
from .conduction import least_eigenvalues
from .integral import CellIntegral
from .sources import Source


class Block(CellIntegral):
    """The terms between one component and order of v, and one of u. Any sign is allowed."""

    def __init__(
        self,
        space: Space,
        entries: Sequence[Coefficient],
        slots: tuple[Slot, Slot],
        of_rate: bool,
        degree: int | None,
    ) -> None:
        test, trial = slots
        self.test = test.order
        self.trial = trial.order
        self.components = test.component, trial.component
        self.of_rate = of_rate
        self.is_flux = test.order == 1 and not of_rate
        self.degree = degree
        self.resists = _conducts(test, trial, of_rate)
        super().__init__(space, [[entry] for entry in entries])

    def check(self, points: Points, values: Array) -> None:
        is_real = self.space.components == 1 and not values.imag.any()
        if is_real and self.resists and len(values) > 1:
            least, rounding = least_eigenvalues(values)
            positive = np.array_equal(values, values.swapaxes(0, 1)) and (least > rounding).all()
        elif is_real and (self.resists or not (self.test or self.trial)):
            least = values.real.min()
            positive = least > 0 if self.of_rate or self.resists else least >= 0
        else:
            positive = False
        self.dissipative &= bool(positive)
        self.definite = self.dissipative or None


def _conducts(test: Slot, trial: Slot, of_rate: bool) -> bool:
    return test.order == trial.order == 1 and test.component == trial.component and not of_rate


def block(
    space: Space, values: Mapping[tuple[Slot, Slot], Coefficient], of_rate: bool, degree: int | None
) -> Block:
    """The block with these values between slots of v and of u, which differ only in their axes."""
    dim = int(space.mesh.dim())
    slots = test, trial = next(iter(values))
    zero = Coefficient([], "0")
    matrix = [[zero] * dim**trial.order for _ in range(dim**test.order)]
    for (row, column), value in values.items():
        matrix[row.row(dim)][column.row(dim)] = value
    conducts = _conducts(test, trial, of_rate)
    if test.order == trial.order == 1 and len(values) == dim:
        isotropic = all(matrix[axis][axis] is matrix[0][0] is not zero for axis in range(dim))
        matrix = [[matrix[0][0]]] if isotropic else matrix
    average = partial(conducting if conducts else averaged, space=space)
    for axis, entries in enumerate(matrix):
        for chosen in [axis] if conducts else range(len(entries)):
            entries[chosen] = entries[chosen].averaged(average)
    return Block(space, [entry for entries in matrix for entry in entries], slots, of_rate, degree)


class ComponentSource(Source):
    """∫ value · slot(v), for a value of x and t, by the rule of a `degree` if one is given."""

    def __init__(self, space: Space, value: Coefficient, slot: Slot, degree: int | None) -> None:
        self._space = space
        self.slot = slot
        self.other_fluxes = [slot.component] if slot.axes else []
        self._extra_order = 2 if degree is None else degree - mass_order(space)
        self.data = [value]
        self.assembler = TermAssembler(list(value.terms), self._load)

    @cached_property
    def _kept_batches(self) -> list[ShapeFunctions]:
        return list(shape_batches(self._space, self._extra_order))

    def _load(self, field: Field, t: float | None) -> Array:
        kept = self._kept_batches if field.time_dependent or self._extra_order != 2 else None
        return load_vector(self._space, field, t, kept, self._tested)

    def _tested(self, shapes: ShapeFunctions, values: Array) -> tuple[Array, Array]:
        slot = self.slot
        dim = len(shapes.points.X)
        tests = ComponentFunctions(self._space, shapes.points, slot.component)
        unit = np.eye(dim**slot.order)[slot.row(dim), :, None, None]
        return tests.dofs, tests.element_vectors(unit * values, slot.order)
