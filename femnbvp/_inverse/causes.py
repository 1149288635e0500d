"""From the unknowns of a declaration to the linear maps by which they enter, and their priors."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import EPS, Array
from .._base.declaration import redeclared
from .._base.errors import InputError
from .._base.unknown import Occurrence, Unknown, arguments_of, kind_of
from .._coefficients.regions import subdomain_owners
from .._conditions import Condition, condition_of
from .._equations.base import Equation, model_of
from .._equations.bcs import BoundaryCondition, boundaries_of
from .._equations.boundary import Natural
from .._fem.basis import ShapeFunctions, shape_batches
from .._fem.facets import Surface
from .._solve.problem import Problem
from .._time.piecewise import Interval, PiecewisePolynomial
from .._time.series import TimeSeries
from .bayes.inversion import Cause
from .bayes.priors import field_prior, history_prior, number_prior
from .bayes.responses import Input
from .bayes.smoothness import GradientForm

# Tuned on Beck's problem: a history is linear on this many pieces for each time of reading, within
# these limits.
PIECES_PER_TIME = 3
PIECES = 128, 768
# Values of u itself, whose zero is arbitrary. Zero means something for a source or a flux.
LEVEL_PARAMETERS = "value", "ambient", "u0"
MARKER_ACCURACY = 1e-6  # only the markers are read, and they are exact


@dataclass(frozen=True, eq=False)
class UnknownUses:
    """An unknown, and everywhere that it stands."""

    unknown: Unknown
    occurrences: list[Occurrence]

    @property
    def varies(self) -> str | None:
        return kind_of(self.unknown).varies

    @property
    def parameters(self) -> set[str]:
        return {found.parameter for found in self.occurrences}

    @property
    def name(self) -> str:
        """For messages."""
        found = self.occurrences[0]
        keys = "".join(f"[{key!r}]" for _, key in found.path)
        owner = type(found.owner).__name__
        if isinstance(found.owner, BoundaryCondition):
            owner = repr(found.owner)[1:-1]
        elif found.parameter == "power" and "point" in (given := arguments_of(found.owner)):
            owner += "" if isinstance(given["point"], Unknown) else f" at {given['point']}"
        return f"{found.parameter}{keys} of the {owner}"


def slots_of(occurrences: list[Occurrence]) -> list[UnknownUses]:
    slots: dict[Unknown, UnknownUses] = {}
    for found in occurrences:
        slots.setdefault(found.unknown, UnknownUses(found.unknown, [])).occurrences.append(found)
    return list(slots.values())


def with_values(declared: Any, values: Mapping[Unknown, Any]) -> Any:
    """A declaration made anew, with values in place of some unknowns."""

    def substitute(value: Any) -> Any:
        if isinstance(value, Unknown):
            return values.get(value, value)
        if isinstance(value, Mapping):
            return with_values(dict(value), values)
        if isinstance(value, Iterator):
            raise InputError(
                f"infer declares the equation anew, but {value!r} is used up. Pass a list."
            )
        if isinstance(value, Collection) and any(isinstance(v, BoundaryCondition) for v in value):
            return with_values(list(value), values)
        return value

    return redeclared(declared, lambda v: v if hasattr(v, "shape") else substitute(v))


def causes_of(
    slots: list[UnknownUses],
    equation: Equation | None,
    condition: Condition | None,
    problem: Problem,
    windows: Array,
    linear_solver: Any,
) -> list[Cause]:
    causes, periodic = [], problem.functional.periodic
    for slot, (load, lift) in zip(slots, _of_one(slots, equation, problem), strict=True):
        start = np.zeros(len(load))
        if "u0" in slot.parameters:
            start = _start_of_one(condition, problem, slots, slot)
        profiles, prior = PiecewisePolynomial.constant(problem.T), number_prior()
        has_level = bool(slot.parameters.intersection(LEVEL_PARAMETERS))
        maps = [sparse.csr_matrix(vector[None]) for vector in (load, lift, start)]
        pointwise = False
        if slot.varies == "t":
            pieces = int(np.clip(PIECES_PER_TIME * len(np.unique(windows)), *PIECES))
            knots = np.linspace(0, problem.T, pieces + 1)
            profiles, prior = _hats(knots, periodic), history_prior(knots, periodic, has_level)
        elif slot.varies == "x":
            loads, form = _field(slot, problem)
            maps = [loads, sparse.diags(lift, format="csr"), sparse.diags(start, format="csr")]
            for matrix in maps:
                matrix.eliminate_zeros()
            pointwise = _on_surface(slot)
            space, discrete = problem.model.space, problem.discretisation
            assert space is not None
            pinned = slot.parameters == {"u0"} and not any("value" in s.parameters for s in slots)
            boundary = discrete.signal(np.zeros(1))[0] @ discrete.lifts if pinned else None
            prior = field_prior(
                space,
                form,
                problem.constraints,
                linear_solver,
                has_level=has_level,
                boundary=boundary,
            )
        input = Input(maps[0], maps[1], maps[2], profiles)
        causes.append(Cause(input, prior, kind_of(slot.unknown).positive, pointwise))
    return causes


def _of_one(slots: list[UnknownUses], equation: Equation | None, problem: Problem) -> list[Array]:
    """The load and the lift of each unknown at the value 1.

    Each is replaced by a step at a time of its own, and is then what jumps there.
    """
    discrete, T = problem.discretisation, problem.T
    marked = [slot for slot in slots if slot.parameters != {"u0"}]
    found = {slot: np.zeros((2, discrete.loads.shape[1])) for slot in slots}
    if marked:
        times = T * (np.arange(1, len(marked) + 1) / np.pi % 1)
        steps = [TimeSeries([0, time, T], [0, 1, 1], kind="step") for time in times]
        model = model_of(
            with_values(equation, {s.unknown: v for s, v in zip(marked, steps, strict=True)})
        )
        discrete = model.discretise(Interval(T, MARKER_ACCURACY, problem.functional.periodic))
        signal = discrete.signal
        sizes = np.abs(signal.coefficients).max(axis=(0, 1), initial=0.0)
        for slot, jumps in zip(marked, signal.jumps()[signal.piece_of(times)], strict=True):
            jumps = jumps * (np.abs(jumps) > np.sqrt(EPS) * sizes)
            found[slot] = np.array([jumps @ discrete.loads, jumps @ discrete.lifts])
    return list(found.values())


def initial_data(condition: Condition, T: float, values: Mapping[Unknown, Any]) -> Any:
    """The data of a condition, with values for its unknowns."""
    return condition_of(with_values(condition, values), T).data


def _start_of_one(
    condition: Any, problem: Problem, slots: list[UnknownUses], slot: UnknownUses
) -> Array:
    """What the value 1 of an unknown adds to the dofs at the start."""
    zeros = {other.unknown: 0.0 for other in slots}
    one, zero = (
        problem.model.initial(initial_data(condition, problem.T, values), "the initial value")
        for values in ({**zeros, slot.unknown: 1.0}, zeros)
    )
    return np.asarray(one - zero)


def _hats(knots: Array, periodic: bool) -> PiecewisePolynomial:
    """The linear functions that are 1 at one knot."""
    values = np.eye(len(knots) - periodic)[np.arange(len(knots)) % (len(knots) - periodic)]
    return PiecewisePolynomial(knots, np.stack([values[:-1], np.diff(values, axis=0)], axis=1))


def _on_surface(slot: UnknownUses) -> bool:
    return isinstance(slot.occurrences[0].owner, BoundaryCondition)


def _field(slot: UnknownUses, problem: Problem) -> tuple[Any, GradientForm]:
    """The matrix from the dofs of a field to its loads, and the form on where it acts."""
    space = problem.model.space
    assert space is not None
    loads, parts = sparse.csr_matrix((space.size, space.size)), []
    for found in slot.occurrences:
        chosen = np.ones(space.mesh.nelements, bool)
        for container, key in found.path:
            if isinstance(container, Mapping):
                keys = list(container)
                chosen &= subdomain_owners(space.mesh, keys, found.parameter) == keys.index(key)
        if not _on_surface(slot):
            parts.append(np.flatnonzero(chosen))
            continue
        (boundary,) = boundaries_of([found.owner], space)
        parts.append(boundary.facets[chosen[boundary.facets % len(chosen)]])
        if isinstance(boundary, Natural):
            weights = boundary.weights[0] * np.isin(boundary.surface.facet_of_point, parts[-1])
            loads = loads + boundary.matrix([weights]).tocsr()

    def form_on(numbers: Array) -> GradientForm:
        if _on_surface(slot):
            batches = Surface(space, numbers).batches
        else:
            whole = (shapes.points for shapes in shape_batches(space, 0))
            batches = [points.subset(np.isin(points.cells, numbers)) for points in whole]
        return GradientForm.over(space, (ShapeFunctions(space, p) for p in batches if len(p.cells)))

    form = form_on(np.unique(np.concatenate(parts)))
    for found, cells in zip(slot.occurrences, parts, strict=True):
        if found.parameter == "source":
            own = form if len(parts) == 1 else form_on(cells)
            loads = loads + own.mass * own.volume
    return loads, form
