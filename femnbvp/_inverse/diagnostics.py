"""Warnings that name the readings and the unknowns which make a posterior doubtful."""

from itertools import combinations

import numpy as np

from .._base.checks import Array
from .._base.errors import format_point, warn
from .bayes.estimates import PosteriorSummary
from .bayes.gaussian import HARMLESS_EXCESS, UNSEEN
from .bayes.inversion import CauseColumns
from .bayes.serial import likeliest_correlation
from .causes import UnknownUses
from .point_source import PointSourceEstimate


def warn_of_misfit(summary: PosteriorSummary, points: Array) -> None:
    """Warn if one reading, or all together, are further off than the noise can explain."""
    from scipy.special import chdtri, ndtri

    stated = summary.inversion.noise_stated
    scores = np.abs(summary.misfits) / (1 if stated else summary.fit.noise)
    count = len(scores)
    squares = scores @ scores
    # Each of the two tests fails by chance with this probability.
    chance = 1e-5
    one_is_off = scores.max() > -ndtri(chance / 2 / count)
    all_are_off = squares > max(chdtri(count, chance), HARMLESS_EXCESS**2 * count)
    if not (one_is_off or all_are_off or summary.noise_raised):
        # Readings that are far better than stated, such as exact ones, do the bands no harm.
        if stated and squares > count / 4:
            _warn_of_correlation(summary)
        return
    worst = [i for i in np.argsort(-scores)[:5] if scores[i] >= scores.max() / 2]
    named = [f"reading {i} at {format_point(points[:, i])} by {scores[i]:.2g}" for i in worst]
    raised = ""
    if summary.noise_raised:
        raised = f" The noise was raised by a factor of {summary.fit.noise:.2g}."
    warn(
        f"The model cannot fit the readings at the {'stated' if stated else 'estimated'} "
        f"noise: the misfit is {np.sqrt(squares / count):.2g} standard deviations on the "
        f"whole. Furthest off: {', '.join(named)}.{raised} Check those readings, that noise is a "
        "standard deviation in their units, and that the equation, its mesh and positive= fit "
        "them. A narrow source needs positive=True, or a PointSource."
    )


def _warn_of_correlation(summary: PosteriorSummary) -> None:
    """Warn if the errors go together in time, beyond chance and by enough to matter."""
    found = likeliest_correlation(summary)
    # Chance gains a deviance of 18 less than once in 10,000 times.
    if found is None or found.deviance > -18.0:
        return
    # The stated errors would give each of these deviations the value 1.
    shortfall = found.deviations.max(initial=0.0)
    if shortfall > HARMLESS_EXCESS:
        warn(
            f"The residuals are correlated over a time of about {found.time:.2g}, which the stated "
            f"noise does not allow for. The standard deviations may be {shortfall:.2g} times too "
            "small. Leave noise out to have the correlation estimated, or give the covariance "
            "matrix as noise. A wrong equation or a coarse mesh has this effect too."
        )


def warn_of_inexact_responses(summary: PosteriorSummary) -> None:
    """Warn if responses that missed their tolerance err by a good part of the noise."""
    error = summary.inversion.responses.missed_error
    if error * np.abs(summary.inversion.data).max() > 0.3 * summary.fit.noise:
        warn(
            f"The response of the readings to the unknowns is known only to about {error:.0e} of "
            "itself, which is above the noise. The standard deviations leave that error out."
        )


def warn_of_unknowns(summary: PosteriorSummary, unknowns: list[UnknownUses]) -> None:
    """Warn of the unknowns that no reading sees, and of those that cannot be told apart."""
    inversion = summary.inversion
    seen = {}
    for uses, block, estimate in zip(unknowns, inversion.blocks, summary.estimates, strict=True):
        # A faint response is as good as none, unless the readings are exact enough to measure it.
        could_be_zero = (np.abs(estimate.values) <= 3 * estimate.std).all()
        if not block.seen or (block.visibility < 1e-4 and could_be_zero):
            _warn_unseen(uses)
        elif not block.levels.any(axis=0).all():
            _warn_unseen(uses, " on one of the separate bodies")
        else:
            seen[uses] = block

    blocks = list(seen.values())
    alike = _have_dependent_readings(blocks)
    if len(inversion.responses.readings.schedule.windows) == 1:
        alike |= _are_overlapping_fields(blocks)
    if alike.any():
        names = [uses.name for uses, is_alike in zip(seen, alike, strict=True) if is_alike]
        warn(
            f"The readings cannot tell apart the unknown {' and the unknown '.join(names)}: one "
            "can stand in for another. Give the value of one, or add readings at other places or "
            "times."
        )
    elif len(inversion.data) <= summary.fit.free.rank:
        for uses in seen:
            if uses.varies:
                _warn_unseen(uses, " beyond its mean level")


def warn_of_place(estimate: PointSourceEstimate, place: UnknownUses) -> None:
    """Warn if the readings do not settle where a point source is."""
    if not estimate.seen:
        _warn_unseen(place)
    elif estimate.ambiguous:
        warn(
            f"The readings cannot tell apart distant places for the unknown {place.name}. The "
            "likeliest is given. See found.density(place) for the rest, and add a sensor near one."
        )


def _warn_unseen(uses: UnknownUses, part: str = "") -> None:
    warn(
        f"No reading sees the unknown {uses.name}{part}, so its estimate says nothing. Add a "
        "sensor nearer to it or a later reading, or give its value."
    )


def _have_dependent_readings(blocks: list[CauseColumns]) -> Array:
    """Which causes have readings that the others can make, but for a thousandth."""
    dependent = np.zeros(len(blocks), bool)
    if len(blocks) < 2:
        return dependent
    columns = [block.uniform / (np.linalg.norm(block.uniform) or 1) for block in blocks]
    for k, column in enumerate(columns):
        others = np.column_stack(columns[:k] + columns[k + 1 :])
        unexplained = column - others @ np.linalg.lstsq(others, column, rcond=UNSEEN)[0]
        dependent[k] = column.any() and np.linalg.norm(unexplained) < 1e-3
    return dependent


def _are_overlapping_fields(blocks: list[CauseColumns]) -> Array:
    """Which causes are fields in the same part of the body. One picture of u fixes only one."""
    overlapping = np.zeros(len(blocks), bool)
    supports = {
        k: block.cause.prior.support > 0
        for k, block in enumerate(blocks)
        if block.modes and block.cause.input.profiles.count == 1 and not block.cause.pointwise
    }
    for j, k in combinations(supports, 2):
        if supports[k][supports[j]].mean() > 0.5:
            overlapping[[j, k]] = True
    return overlapping
