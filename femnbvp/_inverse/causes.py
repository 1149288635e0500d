"""From the unknowns of a declaration to the linear maps by which they enter, and their priors."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._base.declaration import read_within, recipe_of
from .._base.unknown import OPEN_PARAMETERS, Occurrence, Unknown, arguments_of, kind_of, occurrences
from .._coefficients.regions import subdomain_owners
from .._conditions import Condition, condition_of
from .._equations.assembly import UnitResponse
from .._equations.base import Model
from .._equations.terms.boundaries.base import BoundaryCondition, boundaries_of
from .._fem.basis import ShapeFunctions, shape_batches
from .._fem.facets import Surface
from .._fem.space import Space
from .._solve.problem import Problem
from .._time.piecewise import PiecewisePolynomial
from .bayes.driven import driven_states
from .bayes.inversion import Cause
from .bayes.priors import field_prior, history_prior, number_prior
from .bayes.readings import Schedule
from .bayes.responses import Input
from .bayes.smoothness import GradientForm

# A history is linear on this many pieces for each time of reading, within these limits. They are
# tuned on Beck's triangular flux.
PIECES_PER_TIME = 3
PIECES = 128, 768
# Values of u itself, whose zero is arbitrary. Zero means something for a source or a flux.
LEVEL_PARAMETERS = "value", "ambient", "u0"


@dataclass(frozen=True, eq=False)
class UnknownUses:
    """An unknown, and everywhere that it stands."""

    unknown: Unknown
    occurrences: list[Occurrence]  # those outside a form
    in_form: bool = False
    uniform: bool = False  # whether a field is taken for one number

    @property
    def varies(self) -> str | None:
        return None if self.uniform else kind_of(self.unknown).varies

    @property
    def parameters(self) -> set[str]:
        return {found.parameter for found in self.occurrences}

    @property
    def name(self) -> str:
        """For messages."""
        if not self.occurrences:
            return f"value {self.unknown!r} of the form"
        found = self.occurrences[0]
        keys = "".join(f"[{key!r}]" for _, key in found.path)
        owner = type(found.owner).__name__
        if isinstance(found.owner, BoundaryCondition):
            owner = repr(found.owner)[1:-1]
        elif found.parameter == "power" and "point" in (given := arguments_of(found.owner)):
            owner += "" if isinstance(given["point"], Unknown) else f" at {given['point']}"
        part = f"value {self.unknown!r} in the " if found.in_formula else ""
        return f"{part}{found.parameter}{keys} of the {owner}"

    @property
    def is_plain_load(self) -> bool:
        """Whether it stands only by itself, and only for a load, a boundary or an initial value."""
        if self.in_form or any(found.in_formula for found in self.occurrences):
            return False
        is_coordinate = "point" in self.parameters and kind_of(self.unknown).guess is not None
        return self.parameters <= OPEN_PARAMETERS and not is_coordinate

    @property
    def is_searched(self) -> bool:
        """Whether it is found in limited steps from a guess."""
        return kind_of(self.unknown).guess is not None and not self.is_plain_load

    @property
    def logarithmic(self) -> bool:
        """Whether the search is for the logarithm of its ratio to the guess."""
        return self.is_searched and kind_of(self.unknown).positive

    def searched(self, values: Array) -> Array:
        """Its values, or their logarithms if those are searched for."""
        return np.log(values / kind_of(self.unknown).guess) if self.logarithmic else values

    def moved(self, values: Array, change: Array) -> Array:
        """Its values after a change of what is `searched`."""
        if self.logarithmic:
            return values * np.exp(change)
        return (values + change).clip(0 if kind_of(self.unknown).positive else -np.inf)

    def scale(self, values: Array) -> float:
        """The size of a large change of what is `searched`, or infinity if none is known."""
        if not self.is_searched or self.logarithmic:
            return 1.0 if self.logarithmic else np.inf
        return max(float(np.abs(values).max()), abs(kind_of(self.unknown).guess or 0)) or np.inf


def uses_of(*declarations: Any) -> list[UnknownUses]:
    """The unknowns of some declarations, in the order written. Those of a form come last."""
    unknowns: dict[Unknown, UnknownUses] = {}
    for found in chain.from_iterable(map(occurrences, declarations)):
        unknowns.setdefault(found.unknown, UnknownUses(found.unknown, [])).occurrences.append(found)
    for unknown in read_within(*declarations):
        if isinstance(unknown, Unknown):
            places = unknowns[unknown].occurrences if unknown in unknowns else []
            unknowns[unknown] = UnknownUses(unknown, places, in_form=True)
    return list(unknowns.values())


def named(unknowns: list[UnknownUses]) -> str:
    """Some unknowns, for messages."""
    return " and ".join(f"the unknown {uses.name}" for uses in unknowns)


def with_regular_mass(model: Model) -> Model:
    """The model for a steady state, where the inner product may stand in for a singular mass."""
    if model.fixed.regular:
        return model
    other = copy(model)
    other.fixed = replace(model.fixed, mass=model.fixed.inner_product, regular=True)
    return other


def history_profiles(schedule: Schedule) -> PiecewisePolynomial:
    """The linear functions that are 1 at one knot of an unknown history."""
    assert schedule.condition is not None
    pieces = int(np.clip(PIECES_PER_TIME * len(np.unique(schedule.windows)), *PIECES))
    count = pieces + 1 - schedule.condition.periodic
    levels = np.eye(count)[np.arange(pieces + 1) % count]
    return PiecewisePolynomial.polyline(np.linspace(0, schedule.condition.T, pieces + 1), levels)


def cause_of(
    uses: UnknownUses,
    unknowns: list[UnknownUses],
    condition: Condition | None,
    problem: Problem,
    schedule: Schedule,
    input: Input | None = None,
) -> Cause:
    """How one of the unknowns enters the `problem`, unless its `input` is given, and its prior."""
    size = problem.model.size
    response = problem.assembly.causes[uses.unknown]
    load = response.load + np.zeros(size)
    lift = response.lift + np.zeros(size)
    start = np.zeros(size)
    if "u0" in uses.parameters:
        start = _start_of_one(condition, problem, unknowns, uses)
    has_level = bool(uses.parameters.intersection(LEVEL_PARAMETERS)) or uses.is_searched

    shapes = [sparse.csr_matrix(vector[None]) for vector in (load, lift, start)]
    profiles = PiecewisePolynomial.constant(problem.T)
    prior = number_prior()
    if uses.varies == "t":
        profiles = history_profiles(schedule)
        prior = history_prior(profiles.knots, problem.functional.periodic, has_level)
    elif uses.varies == "x":
        space = problem.model.space
        assert space is not None
        loads, form = _field(uses, space, response)
        shapes = [loads, sparse.diags(lift, format="csr"), sparse.diags(start, format="csr")]
        for matrix in shapes:
            matrix.eliminate_zeros()
        boundary = _known_boundary(uses, unknowns, problem)
        solver = problem.linear_solver
        driven = driven_states(problem) if uses.parameters == {"u0"} else None
        prior = field_prior(
            space,
            form,
            problem.constraints,
            solver,
            has_level=has_level,
            boundary=boundary,
            driven=driven,
        )
    pointwise = uses.varies == "x" and _on_surface(uses)
    input = input or Input(shapes[0], shapes[1], shapes[2], profiles)
    return Cause(input, prior, kind_of(uses.unknown).positive and not uses.logarithmic, pointwise)


def _known_boundary(
    uses: UnknownUses, unknowns: list[UnknownUses], problem: Problem
) -> Array | None:
    """For an unknown initial state, the Dirichlet values at t = 0, unless they are unknown too."""
    if uses.parameters != {"u0"} or any("value" in other.parameters for other in unknowns):
        return None
    discrete = problem.discretisation
    return discrete.signal(np.zeros(1))[0] @ discrete.lifts


def initial_data(condition: Condition, T: float, values: Mapping[Unknown, Any]) -> Any:
    """The data of a condition, with values for its unknowns."""
    return condition_of(recipe_of(condition)(values), T).data


def _start_of_one(
    condition: Any, problem: Problem, unknowns: list[UnknownUses], uses: UnknownUses
) -> Array:
    """What the value 1 of an unknown adds to the dofs at the start."""
    zeros = {other.unknown: 0.0 for other in unknowns if other.is_plain_load}
    one, zero = (
        problem.model.initial(initial_data(condition, problem.T, values), "the initial value")
        for values in ({**zeros, uses.unknown: 1.0}, zeros)
    )
    return np.asarray(one - zero)


def _on_surface(uses: UnknownUses) -> bool:
    return not uses.in_form and isinstance(uses.occurrences[0].owner, BoundaryCondition)


def _field(uses: UnknownUses, space: Space, response: UnitResponse) -> tuple[Any, GradientForm]:
    """The matrix from the dofs of a field to its loads, and the form on where it acts."""
    nothing = sparse.csr_matrix((space.size, space.size))
    loads = sum((matrix() for matrix in response.surface_loads), nothing)
    parts = []
    for found in uses.occurrences:
        chosen = np.ones(space.mesh.nelements, bool)
        for container, key in found.path:
            if isinstance(container, Mapping):
                keys = list(container)
                chosen &= subdomain_owners(space.mesh, keys, found.parameter) == keys.index(key)
        if not _on_surface(uses):
            parts.append(np.flatnonzero(chosen))
            continue
        ((boundary, _),) = boundaries_of([found.owner], space)
        parts.append(boundary.facets[chosen[boundary.facets % len(chosen)]])

    def form_on(numbers: Array) -> GradientForm:
        if _on_surface(uses):
            batches = Surface(space, numbers).batches
        else:
            whole = (shapes.points for shapes in shape_batches(space, 0))
            batches = [points.subset(np.isin(points.cells, numbers)) for points in whole]
        return GradientForm.over(space, (ShapeFunctions(space, p) for p in batches if len(p.cells)))

    if uses.in_form:
        return loads, form_on(np.arange(space.mesh.nelements))
    form = form_on(np.unique(np.concatenate(parts)))
    for found, cells in zip(uses.occurrences, parts, strict=True):
        if found.parameter == "source":
            own = form if len(parts) == 1 else form_on(cells)
            loads = loads + own.mass * own.volume
    return loads, form
