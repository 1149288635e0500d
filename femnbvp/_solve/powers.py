"""Where the expansion gets its powers Aʲf from."""

import inspect
from collections.abc import Iterator
from typing import Any

from .._base.checks import Array
from .._base.errors import InputError
from .._coefficients.interpolation import holds_dofs
from .._equations.base import Model
from .._fem.function import DiscreteFunction
from .._methods.expansion.method import Expansion
from .._methods.system import PowerSource
from .problem import Problem


def power_source(problem: Problem, value: Any, method: Expansion | None) -> PowerSource | None:
    """The powers that the user has given to `method`, or else those that the data `value` have."""
    model = problem.model
    constraints = problem.constraints
    given = method.powers if method else None
    if given is not None:
        vectors = [
            constraints.restrict(model.nodal(g, f"powers[{j}]")) for j, g in enumerate(given)
        ]
        return PowerSource(iter(vectors), symbolic=False)
    if is_nodal(value, model):
        return None if model.space else PowerSource(iter(()), symbolic=False)
    if method is None and inspect.isfunction(value):
        return None  # A callable has no powers, which matters only if an Expansion was asked for.
    return PowerSource(_projected(problem, value), symbolic=True)


def is_nodal(value: Any, model: Model) -> bool:
    """Whether data are dofs, and so have no powers but those of the matrices."""
    space = model.space
    return space is None or isinstance(value, DiscreteFunction) or holds_dofs(value, space)


def _projected(problem: Problem, value: Any) -> Iterator[Array]:
    moments = problem.model.moments(value)
    if moments is None:
        raise InputError(
            "Its powers Aʲf are taken symbolically, which needs a DiffusionEquation whose "
            "coefficients and data are numbers or SymPy expressions; or supply powers=."
        )
    for moment in moments:
        yield problem.pencil.solve_mass(problem.constraints.restrict_loads(moment)[None])[0]
