"""One composite rule for all times, without which a load would not be smooth in t."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._mesh.quadrature import Points
from ..._time.sampling import weyl_sequence
from ..fields import Field, summed_excursion
from .survey import CompositeRule, Effort, ResolutionScan, warn_unresolved

# All tuned; tests/coefficients/test_adaptive_quadrature.py holds them. The rule is applied
# hundreds of times, so it is sought with less effort than for a steady field.
EFFORT = Effort(trigger=1e-3, tolerance=1e-6, samples=60_000, thorough=False)
PATH_EFFORT = replace(EFFORT, tolerance=1e-3, samples=200_000)
FIRST_TIMES, PATH_TIMES = 12, 256
STATIONARY_RANK = 6  # a feature with more shapes than this moves
SMOOTH, ACCEPTABLE, DOUBTFUL = 2e-5, 1e-4, 0.02  # errors of a load, relative to its size


class Snapshots(Field):
    """A sum over times, with uneven weights. It is rough wherever the field is at any of them."""

    def __init__(self, field: Field, times: Iterable[float]) -> None:
        self._field, self.name, self.bounded = field, field.name, field.bounded
        times = list(times)
        self._terms = list(zip(1 + weyl_sequence(0, len(times)) ** 2, times, strict=True))

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        return np.asarray(sum(weight * self._field.at(points, t) for weight, t in self._terms))

    def excursion(
        self, points: Points, t: float | None = None, u: float | None = None
    ) -> Array | None:
        return summed_excursion((a, self._field.excursion(points, t)) for a, t in self._terms)


class WithRule(Field):
    """A time-dependent field, and the rule by which it is to be integrated at every time."""

    time_dependent = True

    def __init__(self, field: Field, rule: SharedRule) -> None:
        self._field = field
        self.rule = rule
        self.name = field.name
        self.uniform = field.uniform

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        return self._field.at(points, t, u)

    def over(self, points: Points, times: Array) -> Array:
        return self._field.over(points, times)

    def exact_derivative(self, points: Points, order: int, t: float | None) -> Array | None:
        return self._field.exact_derivative(points, order, t)


class SharedRule:
    """The correction that serves one time-dependent field, in one place, over [0, T]."""

    def __init__(self, field: Field, breakpoints: list[float], T: float) -> None:
        self._field, self._T = field, T
        edges = np.unique(np.clip([0, *breakpoints, T], 0, T))
        middles = (edges[:-1] + edges[1:]) / 2 if len(edges) > 2 else edges[:0]
        spread = middles[:: len(middles) // FIRST_TIMES + 1]
        self._times = [*(T * weyl_sequence(0, FIRST_TIMES)).tolist(), *spread.tolist()]
        self._survey: Callable[[Field], ResolutionScan] | None = None
        self._correction: CompositeRule | None = None
        self.moves = False

    def correction(self, survey: Callable[[Field], ResolutionScan]) -> CompositeRule | None:
        """`survey` takes a steady field over the whole place. It is only used at first."""
        if self._survey is None:
            self._survey = survey
            self._build()
        return self._correction

    def improved(self, times: Array) -> bool:
        """Whether the rule had to change to serve these times too, such as those of pulses."""
        if self._survey is None or self.moves:
            return False
        if self._error(Snapshots(self._field, times.tolist())) <= 10 * ACCEPTABLE:
            return False
        self._times += times.tolist()
        self._build()
        return True

    def _made_for(self, times: Iterable[float], effort: Effort = EFFORT) -> CompositeRule | None:
        assert self._survey is not None
        return self._survey(Snapshots(self._field, times)).correction(effort)

    def _build(self) -> None:
        self._correction = found = self._made_for(self._times)
        if found is None:
            return
        points = found.subdivision.rule()
        rows = [np.broadcast_to(self._field.at(points, t), points.shape) for t in self._times]
        singular = np.linalg.svd(np.reshape(rows, (len(rows), -1)), compute_uv=False)
        self.moves = bool((singular > ACCEPTABLE * singular[0]).sum() > STATIONARY_RANK)
        if not self.moves:
            found.warn_if_doubtful(self._field.name)
            return
        # A moving edge would jump in t at every point of the rule, and so keeps the plain one.
        instants = [self._made_for([t]) for t in self._times[:3]]
        smooth = all(c.doubt() < SMOOTH and not c.subdivision.has_jump.any() for c in instants if c)
        path = (self._T * weyl_sequence(FIRST_TIMES, FIRST_TIMES + PATH_TIMES)).tolist()
        self._correction = self._made_for(path, PATH_EFFORT) if smooth else None
        for t, instant in zip(self._times, instants, strict=False):
            if instant and self._error(Snapshots(self._field, [t])) > DOUBTFUL:
                warn_unresolved(self._field.name, instant.subdivision)
                break

    def _error(self, snapshots: Field) -> float:
        """That of the present rule, against one that is made for a steady field."""
        assert self._survey is not None
        survey = self._survey(snapshots)
        if (own := survey.correction(EFFORT)) is None:
            return 0.0
        present: dict[int, list[Any]] = {}
        for group, values in self._correction.values(snapshots) if self._correction else ():
            present[group.batch] = [group.rows, values]
        error = 0.0
        for group, values in own.values():
            plain = np.broadcast_to(snapshots.at(group.points), values.shape) + 0 * values
            rows, better = present.get(group.batch, (group.rows[:0], values[:0]))
            _, here, there = np.intersect1d(group.rows, rows, return_indices=True)
            plain[here] = better[there]
            error += np.abs(((plain - values) * group.points.dx).sum(axis=1)).sum()
        return float(error / (own.magnitude + 1e-300))
