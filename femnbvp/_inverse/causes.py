"""From the unknowns of a declaration to the linear maps by which they enter, and their priors."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._base.declaration import redeclared
from .._base.errors import InputError
from .._base.unknown import Occurrence, Unknown, arguments_of, kind_of
from .._coefficients.regions import subdomain_owners
from .._conditions import Condition, condition_of
from .._equations.assembly import UnitResponse
from .._equations.terms.boundaries.base import BoundaryCondition, boundaries_of
from .._fem.basis import ShapeFunctions, shape_batches
from .._fem.facets import Surface
from .._fem.space import Space
from .._solve.problem import Problem
from .._time.piecewise import PiecewisePolynomial
from .bayes.driven import driven_states
from .bayes.inversion import Cause
from .bayes.priors import field_prior, history_prior, number_prior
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


def uses_of(occurrences: list[Occurrence]) -> list[UnknownUses]:
    unknowns: dict[Unknown, UnknownUses] = {}
    for found in occurrences:
        unknowns.setdefault(found.unknown, UnknownUses(found.unknown, [])).occurrences.append(found)
    return list(unknowns.values())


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
    unknowns: list[UnknownUses],
    condition: Condition | None,
    problem: Problem,
    windows: Array,
    linear_solver: Any,
) -> list[Cause]:
    """How each unknown enters the `problem`, and its prior. `windows` are the times of reading."""
    periodic = problem.functional.periodic
    size = problem.model.size
    causes = []
    for uses in unknowns:
        response = problem.assembly.causes[uses.unknown]
        load = response.load + np.zeros(size)
        lift = response.lift + np.zeros(size)
        start = np.zeros(size)
        if "u0" in uses.parameters:
            start = _start_of_one(condition, problem, unknowns, uses)
        has_level = bool(uses.parameters.intersection(LEVEL_PARAMETERS))

        shapes = [sparse.csr_matrix(vector[None]) for vector in (load, lift, start)]
        profiles = PiecewisePolynomial.constant(problem.T)
        prior = number_prior()
        if uses.varies == "t":
            pieces = int(np.clip(PIECES_PER_TIME * len(np.unique(windows)), *PIECES))
            knots = np.linspace(0, problem.T, pieces + 1)
            profiles = _hats(knots, periodic)
            prior = history_prior(knots, periodic, has_level)
        elif uses.varies == "x":
            space = problem.model.space
            assert space is not None
            loads, form = _field(uses, space, response)
            shapes = [loads, sparse.diags(lift, format="csr"), sparse.diags(start, format="csr")]
            for matrix in shapes:
                matrix.eliminate_zeros()
            boundary = _known_boundary(uses, unknowns, problem)
            constraints = problem.constraints
            driven = driven_states(problem) if uses.parameters == {"u0"} else None
            prior = field_prior(
                space,
                form,
                constraints,
                linear_solver,
                has_level=has_level,
                boundary=boundary,
                driven=driven,
            )
        pointwise = uses.varies == "x" and _on_surface(uses)
        input = Input(shapes[0], shapes[1], shapes[2], profiles)
        causes.append(Cause(input, prior, kind_of(uses.unknown).positive, pointwise))
    return causes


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
    return condition_of(with_values(condition, values), T).data


def _start_of_one(
    condition: Any, problem: Problem, unknowns: list[UnknownUses], uses: UnknownUses
) -> Array:
    """What the value 1 of an unknown adds to the dofs at the start."""
    zeros = {other.unknown: 0.0 for other in unknowns}
    one, zero = (
        problem.model.initial(initial_data(condition, problem.T, values), "the initial value")
        for values in ({**zeros, uses.unknown: 1.0}, zeros)
    )
    return np.asarray(one - zero)


def _hats(knots: Array, periodic: bool) -> PiecewisePolynomial:
    """The linear functions that are 1 at one knot."""
    values = np.eye(len(knots) - periodic)[np.arange(len(knots)) % (len(knots) - periodic)]
    return PiecewisePolynomial(knots, np.stack([values[:-1], np.diff(values, axis=0)], axis=1))


def _on_surface(uses: UnknownUses) -> bool:
    return isinstance(uses.occurrences[0].owner, BoundaryCondition)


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

    form = form_on(np.unique(np.concatenate(parts)))
    for found, cells in zip(uses.occurrences, parts, strict=True):
        if found.parameter == "source":
            own = form if len(parts) == 1 else form_on(cells)
            loads = loads + own.mass * own.volume
    return loads, form
