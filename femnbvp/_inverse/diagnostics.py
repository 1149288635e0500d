"""Warnings that name the readings and the unknowns which make a posterior doubtful."""

from itertools import combinations

import numpy as np

from .._base.checks import Array
from .._base.errors import warn
from .bayes.estimates import PosteriorSummary
from .bayes.inversion import UNSEEN, CauseColumns
from .causes import UnknownUses
from .leak import PointSourceEstimate

# Derived: how rarely chance may raise a warning about the misfit.
CHANCE = 1e-5
LEAST_EXCESS = 1.25  # tuned: as for the noise
MOST_NAMED = 5
# Tuned (tests/inverse/test_infer.py). A response below this part of the largest is as good as
# none, and so is this part of a response that the other unknowns cannot make.
FAINT = 1e-4
ALIKE = 1e-3
SHORTFALL = 0.3  # tuned: of the noise, an error in the responses that is worth a warning


def warn_of_misfit(conclusion: PosteriorSummary, points: Array) -> None:
    from scipy.special import chdtri, ndtri

    inversion, fit, misfits = conclusion.inversion, conclusion.fit, conclusion.misfits
    count, stated = len(misfits), inversion.stated
    sizes = np.abs(misfits) / (1 if stated else fit.noise)
    squares = sizes @ sizes
    lone = sizes.max() > -ndtri(CHANCE / 2 / count)
    many = squares > max(chdtri(count, CHANCE), LEAST_EXCESS**2 * count)
    raised = conclusion.raised
    if lone or many or raised:
        worst = [i for i in np.argsort(-sizes)[:MOST_NAMED] if sizes[i] >= sizes.max() / 2]
        named = ", ".join(
            f"reading {i} at ({', '.join(f'{x:g}' for x in points[:, i])}) by {sizes[i]:.2g}"
            for i in worst
        )
        used = f" The noise was raised by a factor of {fit.noise:.2g}." * raised
        warn(
            f"The model cannot fit the readings at the {'stated' if stated else 'estimated'} "
            f"noise: the misfit is {np.sqrt(squares / count):.2g} standard deviations on the "
            f"whole. Furthest off: {named}.{used} Check those readings, that noise is a standard "
            "deviation in their units, and that the equation, its mesh and positive= fit them. A "
            "narrow source needs positive=True, or a PointSource."
        )
    error = inversion.responses.shortfall
    if error * np.abs(inversion.data).max() > SHORTFALL * fit.noise:
        warn(
            f"The response of the readings to the unknowns is known only to about {error:.0e} of "
            "itself, which is above the noise. The standard deviations leave that error out."
        )


def warn_of_unknowns(conclusion: PosteriorSummary, slots: list[UnknownUses]) -> None:
    inversion, fit, found, seen = conclusion.inversion, conclusion.fit, conclusion.estimates, []
    for slot, block, estimate in zip(slots, inversion.blocks, found, strict=True):
        vague = (np.abs(estimate.values) <= 3 * estimate.std).all()
        if block.visibility <= UNSEEN or (block.visibility < FAINT and vague):
            warn_unseen(slot)
        elif not block.levels.any(axis=0).all():
            warn_unseen(slot, " on one of the separate bodies")
        else:
            seen.append((slot, block))
    alike = _alike([block for _, block in seen], len(inversion.responses.readings.schedule.windows))
    if alike.any():
        names = [slot.name for (slot, _), own in zip(seen, alike, strict=True) if own]
        warn(
            f"The readings cannot tell apart the unknown {' and the unknown '.join(names)}: one "
            "can stand in for another. Give the value of one, or add readings at other places or "
            "times."
        )
    elif len(inversion.data) <= fit.free.rank:
        for slot, _ in [pair for pair in seen if pair[0].varies]:
            warn_unseen(slot, " beyond its mean level")


def warn_of_leak(leak: PointSourceEstimate, place: UnknownUses) -> None:
    if not leak.seen:
        warn_unseen(place)
    elif leak.split:
        warn(
            f"The readings cannot tell apart distant places for the unknown {place.name}. The "
            "likeliest is given. See found.density(place) for the rest, and add a sensor near one."
        )


def warn_unseen(slot: UnknownUses, part: str = "") -> None:
    warn(
        f"No reading sees the unknown {slot.name}{part}, so its estimate says nothing. Add a "
        "sensor nearer to it or a later reading, or give its value."
    )


def _alike(blocks: list[CauseColumns], windows: int) -> Array:
    """Which causes can be traded for others with next to no change in the readings."""
    alike = np.zeros(len(blocks), bool)
    columns = [block.uniform / (np.linalg.norm(block.uniform) or 1) for block in blocks]
    for k, column in enumerate(columns if len(blocks) > 1 else []):
        others = np.column_stack(columns[:k] + columns[k + 1 :])
        left = column - others @ np.linalg.lstsq(others, column, rcond=UNSEEN)[0]
        alike[k] = column.any() and np.linalg.norm(left) < ALIKE
    # One picture of u, however sharp, fixes only one field in the body.
    fields = [
        k
        for k, block in enumerate(blocks)
        if block.spectrum and block.cause.input.profiles.count == 1 and not block.cause.pointwise
    ]
    for j, k in combinations(fields if windows == 1 else [], 2):
        one, other = (blocks[i].cause.prior.support > 0 for i in (j, k))
        alike[[j, k]] |= bool(other[one].mean() > 0.5)
    return alike
