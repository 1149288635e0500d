"""What `infer` refuses, with the cause and the remedy."""

import reprlib
from typing import Any

import numpy as np

from .._base.checks import Array, finite_array
from .._base.errors import InputError
from .._base.unknown import OPEN_PARAMETERS, SUPPORTED, arguments_of, kind_of
from .._conditions import condition_of
from .._equations.base import Model, model_of
from .._equations.terms.boundaries.base import BoundaryCondition
from .._fem.space import Space
from .._time.functional import Functional
from .._time.samples import Samples
from .bayes.inversion import Inversion
from .bayes.readings import Readings
from .causes import UnknownUses
from .forward import ForwardProblem

_NEEDS_LAGRANGE = 'that needs a Lagrange space. Use FunctionSpace(mesh, "P", degree).'

# A reading has a response to each of up to 2,000 modes. A time has one to each of up to 768 pieces
# of a history, at each of some tens of rates. At these limits, such a table takes a few GB.
MOST_READINGS_FOR_NUMBERS = 5_000_000
MOST_READINGS = 250_000
MOST_TIMES_FOR_HISTORY = 25_000


def checked_noise(noise: Any, samples: object) -> Array | None:
    """A standard deviation for each reading, their covariance matrix, or None to estimate it."""
    if not isinstance(samples, Samples):
        raise InputError(
            f"samples must be Samples(points, values, ...); got {reprlib.repr(samples)}. The "
            "order is infer(equation, condition, samples, T), with None for a steady condition."
        )
    if noise is None:
        return None
    count = len(samples.values)
    levels = finite_array(noise, "noise", real=True)
    if levels.shape == (count, count):
        return _checked_covariance(levels)
    if levels.shape not in ((), (count,)) or isinstance(noise, bool):
        got = f"the shape {levels.shape}" if levels.ndim else noise
        raise InputError(
            f"noise must be one standard deviation, or one for each of the {count} readings; got "
            f"{got}. A covariance matrix has the shape {count, count}. Leave it out to have it "
            "estimated."
        )
    if (levels <= 0).any():
        first = np.flatnonzero(levels <= 0)[0]
        name = f"noise[{first}]" if levels.ndim else "noise"
        raise InputError(
            f"{name} is {levels.flat[first]:g}, and must be positive. For a "
            "relative error, add a floor: noise=0.1 * abs(values) + smallest."
        )
    return np.broadcast_to(levels, count).copy()


def _checked_covariance(matrix: Array) -> Array:
    """A matrix that is symmetric and positive definite beyond rounding."""
    rule = "A matrix as noise is the covariance of the readings, and must be"
    deviations = np.sqrt(np.abs(matrix.diagonal()))
    asymmetry = np.abs(matrix - matrix.T) > 1e-6 * np.outer(deviations, deviations)
    if asymmetry.any():
        i, j = np.argwhere(asymmetry)[0]
        raise InputError(
            f"{rule} symmetric; got noise[{i}, {j}] = {matrix[i, j]:g} and noise[{j}, {i}] = "
            f"{matrix[j, i]:g}. For a factor L of the covariance, give L @ L.T."
        )
    try:
        definite = bool((np.linalg.cholesky(matrix).diagonal() > 1e-6 * deviations).all())
    except np.linalg.LinAlgError:
        definite = False
    if not definite:
        raise InputError(
            f"{rule} positive definite; this one leaves some mixture of them no error. Add the "
            "variance of each reading's own error to the diagonal."
        )
    return matrix.astype(float)


def checked_space(model: Model) -> Space:
    """The space of an equation that is on a mesh."""
    if model.space is None:
        raise InputError(
            "infer reads a field at points of a mesh; got a MatrixEquation. For noisy averages of "
            "every unknown, use solve with TimeAverage(values, noise=...)."
        )
    return model.space


def obstacle_to_modes(model: Model, *, steady: bool) -> str | None:
    """Why the responses of a model cannot come from its modes, as a clause."""
    if names := model.variation.of_state:
        return f"{names[0]} depends on u"
    if names := model.variation.of_time:
        return f"{names[0]} depends on time"
    if (count := checked_space(model).components) > 1:
        return f"u has {count} components"
    if not (steady or model.fixed.regular):
        return "the mass is singular or unsymmetric, as with a capacity of 0 or supg=True"
    return None


def check_modal(unknowns: list[UnknownUses], model: Model, *, steady: bool) -> None:
    """Refuse fields, histories and places in an equation that has no modes."""
    obstacle = obstacle_to_modes(model, steady=steady)
    for uses in unknowns:
        if obstacle and (uses.varies or is_place(uses)):
            raise InputError(
                f"The {uses.name} is {uses.unknown!r}, but {obstacle}, and then only numbers can "
                "be inferred. Fields, histories and places need a linear equation for one scalar, "
                "with fixed coefficients. Describe the unknown by a few numbers, such as "
                "Total(Unknown(), shape=...) or one a subdomain."
            )


def check_guesses(unknowns: list[UnknownUses], forward: ForwardProblem) -> None:
    """Refuse an unknown without a guess that a form has as a factor of u."""
    own = model_of(forward.equation).fixed
    for uses in unknowns:
        if uses.in_form and not uses.is_searched and uses.varies != "t":
            other = model_of(forward.equation_at({uses.unknown: 1 + 2**-10})).fixed
            if (other.stiffness != own.stiffness).nnz or (other.mass != own.mass).nnz:
                raise InputError(
                    f"The {uses.name} multiplies u, so it cannot be an Unknown without a guess, "
                    "from which the search starts. Write Unknown(guess=...)."
                )


def checked_functional(model: Model, condition: object, T: Any) -> Functional | None:
    """The functional of the condition, or None for the steady state."""
    if condition is None:
        if T is not None:
            raise InputError(
                f"The condition None is the steady state, which has no T; got T={T!r}. Leave it "
                "out, or give a condition such as InitialValue(0)."
            )
        names = model.time_dependent_names()
        if names:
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
    if in_time.mean is not None:
        raise InputError(
            "infer does not take TimePeriodic(mean=...), since most values of the unknowns have no "
            'periodic state. Give the condition InitialValue(Unknown("x")).'
        )
    return in_time.functional


def check_real(*arrays: Array) -> None:
    """Refuse complex arrays."""
    if any(map(np.iscomplexobj, arrays)):
        raise InputError(
            "infer takes real equations and real readings; got complex ones. For a complex "
            "average, use solve with TimeAverage(Samples(...), noise=...)."
        )


def check_enough_readings(inversion: Inversion, other_numbers: int = 0) -> None:
    """Refuse to estimate the noise if no reading is left once the numbers are fitted."""
    count = len(inversion.data)
    levels = sum(int((~block.cause.prior.optional).sum()) for block in inversion.blocks)
    numbers = levels + other_numbers
    if not inversion.noise_stated and count <= numbers:
        raise InputError(
            f"The noise cannot be estimated from {count} readings of {numbers} unknown numbers, "
            "which they fit exactly. Give noise=..., or add readings."
        )


def check_unknowns(
    unknowns: list[UnknownUses], model: Model, condition: Functional | None, sensors: int
) -> None:
    """Refuse unknowns that stand where they cannot be inferred, or that need too much memory."""
    if not unknowns:
        raise InputError(f"Neither the equation nor the condition holds an Unknown. {SUPPORTED}")
    space = checked_space(model)
    check_modal(unknowns, model, steady=condition is None)
    for uses in unknowns:
        if is_place(uses):
            fault = _fault_of_place(uses, unknowns, space)
        else:
            fault = _fault_of_value(uses, space, condition)
        if fault:
            raise InputError(f"The {uses.name} is {uses.unknown!r}, but {fault}")

    if any(map(is_place, unknowns)):
        # The place and each unknown field then keep one adjoint field for each sensor.
        fields = 1 + sum(uses.varies == "x" for uses in unknowns)
        gigabytes = 8 * fields * sensors * space.size / 1e9
        limit = 8
        if gigabytes > limit:
            raise InputError(
                f"{sensors:,} sensors on {space.size:,} dofs need {gigabytes:.0f} GB, above the "
                f"limit of {limit}. Use a coarser mesh, or average neighbouring readings."
            )


def check_size(unknowns: list[UnknownUses], readings: Readings) -> None:
    """Refuse readings whose dense responses would exhaust the memory."""
    remedy = "Average neighbouring readings, and give the times of each average as its window."
    only_numbers = not any(uses.varies or is_place(uses) for uses in unknowns)
    most = MOST_READINGS_FOR_NUMBERS if only_numbers else MOST_READINGS
    if len(readings.values) > most:
        kind = "numbers" if only_numbers else "a field, a history or a place"
        raise InputError(
            f"To infer {kind}, the limit is {most:,} readings; "
            f"got {len(readings.values):,}. {remedy}"
        )
    times = len(readings.schedule.windows)
    if times > MOST_TIMES_FOR_HISTORY and any(uses.varies == "t" for uses in unknowns):
        raise InputError(
            f"To infer a history, the limit is {MOST_TIMES_FOR_HISTORY:,} distinct times of "
            f"reading; got {times:,}. {remedy}"
        )


def is_place(uses: UnknownUses) -> bool:
    """Whether an unknown is the place of a point source."""
    return "point" in uses.parameters and kind_of(uses.unknown).guess is None


def power_of(place: UnknownUses) -> Any:
    """The power that was given to the point source with this unknown place."""
    return arguments_of(place.occurrences[0].owner)["power"]


def _fault_of_value(uses: UnknownUses, space: Space, condition: Functional | None) -> str | None:
    """Why a number, a history or a field cannot be inferred, as the end of a sentence."""
    parameters = uses.parameters
    if "bcs" in parameters:
        return "a boundary condition cannot be unknown. Write NeumannBC(V, Unknown(), where)."
    if "value" in parameters and condition and not (condition.at_start or condition.periodic):
        return "the data of this condition already fix the Dirichlet value. Give it from them."
    if uses.varies == "t" and condition is None:
        return "the steady state has no time. Use Unknown(), or give a condition and T."
    if uses.varies == "t" and "u0" in parameters:
        return 'an initial value does not depend on time. Use Unknown("x") or Unknown().'
    if uses.varies and "u0" in parameters and not uses.is_plain_load:
        return "an initial field takes no factor, and stands for no coefficient. Use it by itself."
    if uses.varies == "t" and (uses.logarithmic or not parameters <= OPEN_PARAMETERS):
        return "a history can only be a load or a boundary value. Leave out its guess."
    if uses.varies and "point" in parameters:
        return "a coordinate is a number. Use Unknown(guess=...)."
    if uses.varies != "x":
        return None
    if parameters & {"power", "L"}:
        return 'a power or a factor does not depend on x. Use Unknown("t") or Unknown().'
    on_boundary = [isinstance(found.owner, BoundaryCondition) for found in uses.occurrences]
    if any(on_boundary) and not all(on_boundary):
        return "one field cannot be both in the body and on a boundary. Use two Unknowns."
    return None if space.lagrange else _NEEDS_LAGRANGE


def _fault_of_place(place: UnknownUses, unknowns: list[UnknownUses], space: Space) -> str | None:
    """Why the place of a point source cannot be inferred, as the end of a sentence."""
    is_coordinate = bool(place.occurrences[0].path)
    if place.varies or kind_of(place.unknown).positive or is_coordinate:
        return "a place is unknown as a whole. Write PointSource(Unknown(), power)."
    if len(place.occurrences) > 1:
        return "that Unknown stands elsewhere too. Give the place and the power one each."
    if not all(uses.is_plain_load for uses in unknowns):
        return "beside a coefficient or a formula, each coordinate must be an Unknown(guess=...)."
    if sum(map(is_place, unknowns)) > 1:
        return 'only one place can be unknown. For several, use source=Unknown("x", positive=True).'
    power = power_of(place)
    for uses in unknowns:
        if uses.unknown is power and (uses.varies or len(uses.occurrences) > 1):
            return "its power must then be known, or an Unknown() that stands nowhere else."
    return None if space.lagrange else _NEEDS_LAGRANGE
