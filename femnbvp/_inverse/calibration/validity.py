"""Whether the equation is linear enough across the bands for them to mean what they say."""

import numpy as np

from ..._base.checks import Array
from ..._base.errors import warn
from ..._base.unknown import kind_of
from ..causes import UnknownUses, named
from .model import REFUSALS, ReadingsModel
from .steps import LocalFit

# A band is tried at its ends if it reaches further than this part of the value. Within that, even
# a reading that goes as the inverse square of the value would pass.
NARROW = 0.2


def warn_of_curvature(model: ReadingsModel, local: LocalFit) -> None:
    """Warn of the unknowns whose bands are too wide for the linearisation."""
    estimates = dict(zip(model.unknowns, local.summary.estimates, strict=True))
    if any(estimate.undetermined for estimate in estimates.values()):
        return  # The warning of that says more.
    rows = np.array([estimates[uses].factor for uses in local.numbers])
    curved = []
    for uses, estimate in estimates.items():
        std = estimate.std[estimate.std > 0]
        size = 1.0 if uses.logarithmic else np.abs(local.trial.values[uses]).mean()
        if not (len(std) and uses.is_searched):
            continue
        if uses.varies:
            # Half of the band of a coefficient would then reach below zero.
            if np.median(2 * std) > size and (local.trial.values[uses] > 0).all():
                curved.append(uses)
        elif 2 * std[0] > NARROW * size:
            # The other numbers follow this one as their covariance says.
            along = rows @ rows[local.numbers.index(uses)] / std[0]
            if not all(_holds(model, local, uses, sign * 2 * along) for sign in (-1, 1)):
                curved.append(uses)
    if curved:
        warn(
            f"The band of {named(curved)} is too wide for the linearisation that it comes from, "
            "so the true one is lopsided, and may be far wider. Add readings that depend more on "
            "it, or give its value."
        )


def _holds(model: ReadingsModel, local: LocalFit, uses: UnknownUses, changes: Array) -> bool:
    """Whether readings from one end of a number's band would be fitted within a deviation of it."""
    index = local.numbers.index(uses)
    step = local.step(changes)
    values = step.values(local.trial)
    if uses.logarithmic:
        # The band is given for the number itself, and not for its logarithm.
        values[uses] = local.trial.values[uses] * (1 + changes[index])
    if kind_of(uses.unknown).positive and values[uses][0] <= 0:
        return False
    try:
        misfits = local.misfits_of(model.trial(values))
    except REFUSALS:
        return False
    shifts = local.numbers_for(misfits - local.misfits - step.of_misfits)
    return bool(abs(shifts[index]) <= abs(changes[index]) / 2)
