"""The values of u at which a law holds: up to the end of its table, and short of any pole.

A discrete solution undershoots beside a steep front, and so passes ends that the true one keeps
to. Within half of what u varies by in one cell, the law keeps the value that it has at its end.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..._base.checks import Array
from ..._base.errors import StateRefused
from ..._coefficients.fields import Field
from ..._numerics.sequences import spread_indices
from ..._semidiscrete import StageTimes
from .quadrature import Quadrature
from .signs import when

#: From states (points, times) to values in the same shape.
Law = Callable[[StageTimes, Array], Array]

# A search for a pole takes so many samples of a range of u, and then of a 64th of that, and so on.
SAMPLES = 257
ZOOMS = 5


class Continued:
    """A law that keeps its last value where u undershoots, or rounds, past one of its ends."""

    def __init__(self, law: Law, quadrature: Quadrature) -> None:
        self._law = law
        self._quadrature = quadrature
        self._ends = [-np.inf, np.inf]  # as far as they have been met

    def __call__(self, nodes: StageTimes, u: Array) -> Array:
        try:
            return self._law(nodes, u)
        except StateRefused as refusal:
            if not refusal.final:
                with suppress(StateRefused):
                    return self._law(nodes, self._within_ends(nodes, u))
            refusal.final = True
            raise

    def _within_ends(self, nodes: StageTimes, u: Array) -> Array:
        """The states moved to the ends that they pass. Raises if they pass one by too much."""
        extremes = u.min(), u.max()
        margin = undershoot(u, self._quadrature)
        inner = extremes[0] + margin, extremes[1] - margin
        if inner[0] > inner[1]:  # The state is uniform, and may have passed either end.
            inner = extremes[0] + margin, extremes[0] + margin
            if not self._accepts(nodes, np.full(u.shape, inner[0])):
                inner = extremes[1] - margin, extremes[1] - margin
        self._law(nodes, np.clip(u, *inner))
        for side in (0, 1):

            def accepts(end: float, side: int = side) -> bool:
                limits = (end, inner[1]) if side == 0 else (inner[0], end)
                return self._accepts(nodes, np.clip(u, *limits))

            known = self._ends[side]
            if accepts(extremes[side]):
                self._ends[side] = (-np.inf, np.inf)[side]
            elif not (abs(known - extremes[side]) <= margin and accepts(known)):
                self._ends[side] = last_accepted(accepts, inner[side], extremes[side])
        return np.clip(u, self._ends[0], self._ends[1])

    def _accepts(self, nodes: StageTimes, u: Array) -> bool:
        try:
            self._law(nodes, u)
        except StateRefused:
            return False
        return True


def undershoot(u: Array, quadrature: Quadrature) -> float:
    """How far the states (points, times) may stray from the true ones."""
    by_cell = u.reshape(len(quadrature.weights), -1, u.shape[1])
    return float(np.ptp(by_cell, axis=1).max() / 2 + 1e-9 * np.abs(u).max())


def last_accepted(accepts: Callable[[float], bool], good: float, bad: float) -> float:
    """The end of a law between a value of u that it accepts and one that it refuses."""
    for _ in range(40):
        middle = (good + bad) / 2
        if accepts(middle):
            good = middle
        else:
            bad = middle
    return good


class Poles:
    """Keeps u on that side of a field's poles on which it starts, as the true solution does."""

    def __init__(self, field: Field, quadrature: Quadrature) -> None:
        self._field = field
        self._quadrature = quadrature
        self._searched: list[float] = []  # the ends of the range of u that has no pole
        self._poles = [-np.inf, np.inf]

    def kept_off(self, times: Array, u: Array) -> Array:
        """The states at which to evaluate the field. Those beyond a pole are refused."""
        low = float(u.min())
        high = float(u.max())
        if not np.isfinite(high - low):
            return u
        below, above = self.around(low, high)
        # A concentration that undershoots 0 meets the pole of a saturating rate, u / (u + K).
        if low < below / 2 < 0 < high and -low <= undershoot(u, self._quadrature):
            return np.maximum(u, below / 2)
        if below < low and high < above:
            return u
        point, column = np.unravel_index(u.argmin() if low <= below else u.argmax(), u.shape)
        raise StateRefused(
            f"{self._field.name} has a pole at u = {below if low <= below else above:.6g}, which "
            f"u reaches{when(times[column])} and {self._quadrature.place(int(point))}. Check its "
            "formula near that value, or bound u in it with np.clip.",
            infinite=True,
        )

    def around(self, low: float, high: float) -> list[float]:
        """The nearest poles below and above the first states, sought a while beyond these."""
        if not self._searched:
            self._searched = [(low + high) / 2] * 2
        for side, needed in enumerate((low, high)):
            start = self._searched[side]
            outward = (needed - start) * (2 * side - 1)
            if outward > 1e-9 * abs(start) and np.isinf(self._poles[side]):
                self._searched[side] = end = needed + 1.0137 * (needed - self._searched[1 - side])
                # The field need not be defined beyond the states that occur.
                with suppress(Exception), np.errstate(all="ignore"):
                    while (pole := self._pole_between(start, end)) is not None:
                        self._poles[side] = pole
                        end = pole + 1e-3 * (start - pole)
        return self._poles

    def _pole_between(self, start: float, end: float) -> float | None:
        """Zoom in on the roughest sample, and see whether the field grows without bound there."""
        previous = 0.0
        for _ in range(ZOOMS):
            u, spacing = np.linspace(start, end, SAMPLES, retstep=True)
            roughness = self._differences(u, 4)
            if roughness.max() <= previous / 100:
                return None
            previous = roughness.max()
            centre = u[roughness.argmax() + 2]
            start = centre - 2 * spacing
            end = centre + 2 * spacing
        distances = 10 * spacing * 4.0 ** np.arange(6)
        for side in (1, -1):
            changes = self._differences(centre + side * distances, 1)
            if (changes[:-1] > 2.5 * changes[1:]).all():
                return float(centre)
        return None

    def _differences(self, u: Array, order: int) -> Array:
        """The least size of differences over u at a few places, which a common pole makes large."""
        first = self._quadrature.batches[0]
        rows = spread_indices(len(first.cells), 16)
        rows = rows[:1] if self._field.uniform else rows
        points = first.subset(rows).copies(0, len(u))
        values = self._field.at(points, None, np.tile(u, (len(rows), 1)))
        sizes = np.abs(np.diff(np.broadcast_to(values, points.shape), order))
        acting = sizes[sizes.any(axis=1)]
        return acting.min(axis=0) if len(acting) else sizes[0]
