"""What a fixed rule of quadrature misses of a value that varies with t or u.

A value of x alone is integrated adaptively, or averaged where it jumps inside a cell. That costs
too much to repeat for every time and state. So it is done for two samples of the value. If the
part that the rule misses is the same in both, or keeps its proportion to the value, then it is
known throughout. Whatever is left is measured after the solve, and gets a warning.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._base.checks import Array
from ..._base.errors import format_point, held_doubts, warn
from ..._coefficients.fields import ConstantField, Field
from ..._mesh.quadrature import Points
from ..._time.sampling import weyl_sequence
from .quadrature import Quadrature
from .values import MeanField, is_plain

#: From a field of x to the values at a rule's points with which that rule integrates it rightly.
Resolve = Callable[[Field], Array]

# A law may refuse states outside its table. These suit kelvin, Celsius, fractions and furnaces.
TRIAL_STATES = 300.37, 20.37, 0.37, 1000.37
# Two samples agree if they differ by this part, which is far above the error of either.
AGREEMENT = 1e-3
# A missed part of an integral is worth a warning from this size on.
MISSED = 5e-3


@dataclass(frozen=True, eq=False)
class MissedPart:
    """What to add to a field at some `points` of a rule, as it was in one sample.

    If there is a `gauge`, that scales as the field does at that point, where it was 1.
    """

    field: Field
    points: Array
    values: Array
    gauge: Points | None = None

    def at(self, t: float | None, u: Array | None = None) -> Array:
        """The values at the `points`, for the states `u` at all points of the rule."""
        if self.gauge is None:
            return self.values
        if u is None:
            return self.values * self.field.at(self.gauge, t)[0]
        return self.values * self.field.at_state(self.gauge, t, u[None, self.points])[0]


def missed_part(
    field: Field, quadrature: Quadrature, resolve: Resolve, T: float
) -> MissedPart | None:
    """The part of a varying field that the rule misses, or None if there is none that is known."""
    if is_plain(field):
        return None
    samples = _samples(field, quadrature, resolve, T)
    plain, missed = next(samples, (np.zeros(0), np.zeros(0)))
    points = np.flatnonzero(missed)
    if not len(points):
        return None
    with held_doubts():  # The first sample has given them.
        other_plain, other_missed = next(samples, (plain, 0 * missed))

    def explains(factor: complex) -> bool:
        gap = np.abs(other_missed - factor * missed).sum()
        return bool(gap < AGREEMENT * np.abs(other_missed).sum())

    gauge = int(points[np.abs(plain[points]).argmax()])
    if plain[gauge] and explains(other_plain[gauge] / plain[gauge]):
        copies = quadrature.copies_of(gauge, len(points))
        return MissedPart(field, points, missed[points] / plain[gauge], copies)
    return MissedPart(field, points, missed[points]) if explains(1.0) else None


def _samples(
    field: Field, quadrature: Quadrature, resolve: Resolve, T: float
) -> Iterator[tuple[Array, Array]]:
    """At several times and states, the field at the rule's points and what the rule misses."""
    # Small states come first, since a summand that grows with u hides the other summands.
    levels = [factor * level for level in sorted(TRIAL_STATES) for factor in (1, 1.5)]
    times = (T * weyl_sequence(1, len(levels))).tolist()
    for time, level in zip(times, levels, strict=True):
        sample = MeanField(field, T, ConstantField(level, "u"), [time])
        try:
            with np.errstate(all="ignore"):
                plain = quadrature.sampled(sample)
                missed = resolve(sample) - plain
        except (ValueError, ArithmeticError):
            continue
        if plain.any() or missed.any():
            yield plain, missed


def warn_if_missed(
    mean: MeanField,
    used: Callable[[], Array],
    quadrature: Quadrature,
    resolve: Resolve,
    resists: bool,
) -> None:
    """Warn if the values that were `used` for a mean at the points give the wrong integrals.

    For a value that `resists`, as a diffusion does, the integrals of its inverse count.
    """
    # The value need not be defined for that level of u everywhere.
    with contextlib.suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
        with held_doubts():
            resolved = resolve(mean)
        exact, found = (
            quadrature.values.transpose @ (quadrature.weights.ravel() * values ** (1 - 2 * resists))
            for values in (resolved, used())
        )
        misses = np.abs(found - exact)
        total = np.abs(exact).sum()
        if misses.sum() > MISSED * total > 0:
            place = quadrature.space.doflocs[:, quadrature.dofs[misses.argmax()]]
            warn(
                f"{mean.name} varies with t or u, and changes within the cells near x = "
                f"{format_point(place)}, so its integral is off by about "
                f"{misses.sum() / total:.1%}. Refine the mesh there, or give that place a "
                "subdomain or a boundary of its own."
            )
