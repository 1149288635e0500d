"""What `infer` refuses, before any solve."""

import reprlib
from typing import Any

import numpy as np

from .._base.checks import Array, finite_array
from .._base.errors import InputError
from .._base.unknown import SUPPORTED, Unknown, arguments_of
from .._conditions import condition_of
from .._equations.base import Model
from .._equations.bcs import BoundaryCondition
from .._fem.space import Space
from .._time.functional import Functional
from .._time.samples import Samples
from .bayes.inversion import Inversion
from .causes import UnknownUses

MOST_ROW_BYTES = 8e9  # a choice: of the adjoint fields that an unknown place needs


def checked_noise(noise: Any, samples: object) -> Array | None:
    """One standard deviation for each reading."""
    if not isinstance(samples, Samples):
        raise InputError(
            f"samples must be Samples(points, values, ...); got {reprlib.repr(samples)}. The "
            "order is infer(equation, condition, samples, T), with None for a steady condition."
        )
    if noise is None:
        return None
    count, levels = len(samples.values), finite_array(noise, "noise", real=True)
    if levels.shape not in ((), (count,)) or isinstance(noise, bool):
        raise InputError(
            f"noise must be one standard deviation, or one for each of the {count} readings; got "
            f"{f'the shape {levels.shape}' if levels.ndim else noise}. Leave it out to have it "
            "estimated."
        )
    for i in np.flatnonzero(levels <= 0)[:1]:
        raise InputError(
            f"noise{f'[{i}]' * levels.ndim} is {levels.flat[i]:g}, and must be positive. For a "
            "relative error, add a floor: noise=0.1 * abs(values) + smallest."
        )
    return np.broadcast_to(levels, count).copy()


def checked_space(model: Model) -> Space:
    if model.space is None or model.space.components > 1:
        got = "a MatrixEquation" if model.space is None else f"{model.space.components} components"
        raise InputError(
            f"infer reads a scalar field at points of a mesh; got {got}. For noisy averages of "
            "every unknown, use solve with TimeAverage(values, noise=...)."
        )
    if names := model.variation.of_state:
        raise InputError(
            f"infer needs a linear equation, but {names[0]} depends on u. Put a typical value in "
            "its place, such as a RobinBC for radiation, or fit a few numbers by calling solve "
            "from scipy.optimize.least_squares."
        )
    return model.space


def checked_functional(model: Model, condition: object, T: Any) -> Functional | None:
    """That of the condition, or None for the steady state."""
    if condition is None:
        if T is not None:
            raise InputError(
                f"The condition None is the steady state, which has no T; got T={T!r}. Leave it "
                "out, or give a condition such as InitialValue(0)."
            )
        if names := model.time_dependent_names():
            raise InputError(
                f"The condition None is the steady state, but {names[0]} depends on time. Give a "
                "condition and T, or a constant value."
            )
        return None
    if T is None:
        raise InputError(
            "A condition in time needs T, the end of the interval or the period. For the steady "
            "state, the condition is None."
        )
    in_time = condition_of(condition, T)
    if in_time.noise is not None:
        raise InputError(
            "infer takes the data of a condition as exact, but this one has noise. Put the "
            'averages among the Samples, and give the condition InitialValue(Unknown("x")).'
        )
    return in_time.functional


def check_real(*arrays: Array) -> None:
    if any(map(np.iscomplexobj, arrays)):
        raise InputError(
            "infer takes real equations and real readings; got complex ones. For a complex "
            "average, use solve with TimeAverage(Samples(...), noise=...)."
        )


def check_enough(inversion: Inversion, for_place: int) -> None:
    count = len(inversion.data)
    numbers = for_place + sum(int((~b.cause.prior.doubtful).sum()) for b in inversion.blocks)
    if not inversion.stated and count <= numbers:
        raise InputError(
            f"The noise cannot be estimated from {count} readings of {numbers} unknown numbers, "
            "which they fit exactly. Give noise=..., or add readings."
        )


def check_slots(
    slots: list[UnknownUses], model: Model, condition: Functional | None, sensors: int
) -> None:
    if not slots:
        raise InputError(f"Neither the equation nor the condition holds an Unknown. {SUPPORTED}")
    space, varying = checked_space(model), model.variation.of_time
    for slot in slots:
        if varying and (slot.varies or "point" in slot.parameters):
            raise InputError(
                f"The {slot.name} is {slot.unknown!r}, but {varying[0]} depends on time, and then "
                "only numbers can be inferred. Give it a typical constant value, or describe the "
                "unknown by a few numbers, such as Total(Unknown(), shape=...) or one a subdomain."
            )
        if fault := _fault(slot, slots, space, condition):
            raise InputError(f"The {slot.name} is {slot.unknown!r}, but {fault}")
    places = sum("point" in slot.parameters for slot in slots)
    spread = places + sum(slot.varies == "x" for slot in slots)
    if places and (size := 8.0 * spread * sensors * space.size) > MOST_ROW_BYTES:
        raise InputError(
            f"{sensors:,} sensors on {space.size:,} dofs need {size / 1e9:.0f} GB, above the limit "
            f"of {MOST_ROW_BYTES / 1e9:g}. Use a coarser mesh, or average neighbouring readings."
        )


def power_of(place: UnknownUses) -> Any:
    return arguments_of(place.occurrences[0].owner)["power"]


def _fault(
    slot: UnknownUses, slots: list[UnknownUses], space: Space, condition: Functional | None
) -> str | None:
    parameters = slot.parameters
    if "point" in parameters:
        return _fault_of_place(slot, slots, space)
    if "bcs" in parameters:
        return "a boundary condition cannot be unknown. Write NeumannBC(V, Unknown(), where)."
    if "value" in parameters and condition and not (condition.at_start or condition.periodic):
        return "the data of this condition already fix the Dirichlet value. Give it from them."
    if slot.varies == "t" and condition is None:
        return "the steady state has no time. Use Unknown(), or give a condition and T."
    if slot.varies == "t" and "u0" in parameters:
        return 'an initial value does not depend on time. Use Unknown("x") or Unknown().'
    if slot.varies != "x":
        return None
    if parameters & {"power", "L"}:
        return 'a power or a factor does not depend on x. Use Unknown("t") or Unknown().'
    if len({isinstance(found.owner, BoundaryCondition) for found in slot.occurrences}) > 1:
        return "one field cannot be both in the body and on a boundary. Use two Unknowns."
    return None if space.lagrange else _NEEDS_LAGRANGE


_NEEDS_LAGRANGE = 'that needs a Lagrange space. Use FunctionSpace(mesh, "P", degree).'


def _fault_of_place(slot: UnknownUses, slots: list[UnknownUses], space: Space) -> str | None:
    found, power = slot.occurrences[0], power_of(slot)
    if repr(slot.unknown) != "Unknown()" or found.path:
        return "a place is unknown as a whole. Write PointSource(Unknown(), power)."
    if len(slot.occurrences) > 1:
        return "that Unknown stands elsewhere too. Give the place and the power one each."
    if sum("point" in other.parameters for other in slots) > 1:
        return 'only one place can be unknown. For several, use source=Unknown("x", positive=True).'
    for other in slots if isinstance(power, Unknown) else []:
        if other.unknown is power and (other.varies or len(other.occurrences) > 1):
            return "its power must then be known, or an Unknown() that stands nowhere else."
    return None if space.lagrange else _NEEDS_LAGRANGE
