"""What is assumed of a number, a history or a field before any reading."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.checks import EPS, Array
from ..._fem.constraints import Constraints
from ..._fem.facets import Surface, exterior_facets, on_axis
from ..._fem.space import Space
from ..._linalg import make_pencil
from ..._linalg.pencil import Pencil
from ..._solve.pencils import pencil_on
from .matern import PriorModes, field_spectrum, history_spectrum
from .smoothness import GradientForm

# Tuned on benchmarks/inference.py: the least number of natural modes of a field, and the width of
# the Krylov space of those that are zero at its rim, of which only the smooth ones matter.
LEAST_MODES, HELD_WIDTH = 400, 32


@dataclass(frozen=True, eq=False)
class Prior:
    """values = mean + any mixture of the levels + a Matérn field with the modes of a spectrum."""

    mean: Array
    support: Array  # the scale of the Matérn field at each value, which is 0 for those known
    levels: Array  # (count, values)
    # Levels that stay only if the readings clearly call for them.
    doubtful: Array
    # From rows that the readings see, and how many of them to follow. A number has none.
    spectrum: Callable[[Array, int], PriorModes] | None = None
    mass: Any = None  # the matrix in which the modes of a field are orthonormal


def number_prior() -> Prior:
    return Prior(np.zeros(1), np.ones(1), np.ones((1, 1)), np.zeros(1, bool))


def history_prior(knots: Array, periodic: bool, has_level: bool) -> Prior:
    """For the values at the knots, without the last if time wraps round."""
    spectrum = history_spectrum(knots / knots[-1], periodic).without_constants(int(has_level))
    ones = np.ones(len(knots) - periodic)
    spectrum = replace(spectrum, vectors=spectrum.vectors[:, : len(ones)])
    levels = ones[None][:has_level]
    return Prior(0 * ones, ones, levels, np.zeros(len(levels), bool), lambda *_: spectrum)


def field_prior(
    space: Space,
    form: GradientForm,
    constraints: Constraints,
    linear_solver: Any,
    *,
    has_level: bool,
    boundary: Array | None = None,
) -> Prior:
    """For the dofs that `form` covers. With `boundary` values, it takes them on the fixed dofs."""
    numbers = np.arange(space.size) if constraints.numbers is None else constraints.numbers.copy()
    fixed = constraints.fixed
    if boundary is None:
        numbers[fixed] = space.size + fixed
    covered = form.mass.diagonal() > 0
    numbers[~covered] = -1
    own, support = _renumbered(numbers), (numbers >= 0) * 1.0
    bodies, held = form.bodies(own) or (support[None], np.zeros(1, bool))
    mean = np.zeros(space.size)

    def pencil_of(own: Constraints, matrix: Any) -> Pencil:
        mass, matrix = own.restrict_matrix(form.mass), own.restrict_matrix(matrix)
        if covered.all():
            return pencil_on(space, own, mass, matrix, linear_solver)
        return make_pencil(mass, matrix, linear_solver, form.dimension or None)

    if boundary is not None and (mean := boundary * covered).any() and support.any():
        # The extension of least gradient, so that an offset such as 293 K changes nothing.
        with pencil_of(own, form.regular(bodies[~held])) as pencil:
            load = own.restrict_loads(form.matrix @ mean)
            mean -= own.prolong(pencil.solve([0.0], [load[None]])[0][0])

    def modes_on(own: Constraints, seen: Array, width: int, least: int) -> PriorModes:
        with pencil_of(own, form.matrix) as pencil:
            found = field_spectrum(pencil, own.restrict_loads(seen), width, least, form.dimension)
        return replace(found, vectors=own.prolong(found.vectors))

    def spectrum(seen: Array, width: int) -> PriorModes:
        # The natural modes are flat at the rim, and those held there are zero. Their mirror images
        # cancel, so that together they leave both the value and the slope free.
        natural = modes_on(own, seen, width, LEAST_MODES)
        natural = natural.without_constants(int((~held).sum()) * has_level)
        on_rim = np.isin(numbers, numbers[_rim(space, form, constraints)]) & (numbers >= 0)
        if not on_rim.any() or (on_rim == (numbers >= 0)).all():
            return natural
        inner = _renumbered(np.where(on_rim, -1, numbers))
        return natural.joined(modes_on(inner, seen[:0], HELD_WIDTH, 0))

    count = len(bodies) * has_level
    modes = spectrum if support.any() else None
    return Prior(mean, support, bodies[:count], held[:count], modes, form.mass)


def _renumbered(numbers: Array) -> Constraints:
    unknown, numbers = numbers >= 0, numbers.copy()
    numbers[unknown] = np.unique(numbers[unknown], return_inverse=True)[1]
    return Constraints(numbers)


def _rim(space: Space, form: GradientForm, constraints: Constraints) -> Array:
    """The dofs where a field in the body ends. One on a surface is taken to have none."""
    if form.dimension < space.mesh.dim():
        return np.zeros(0, int)
    facets = np.setdiff1d(exterior_facets(space), constraints.periodic_facets)
    facets, cells = facets[~on_axis(space, facets)], space.dofs.element_dofs
    rim = cells[:, ~(form.mass.diagonal() > 0)[cells].all(axis=0)].ravel()
    if not len(facets):
        return np.asarray(rim)
    trace = Surface(space, facets).trace().tocsr()
    return np.append(rim, trace.indices[np.abs(trace.data) > np.sqrt(EPS)])
