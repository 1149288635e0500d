"""A tolerance that holds for each of several fields, however their sizes differ."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._base.checks import Array
from ..._base.errors import StateRefused, held_doubts
from ..._linalg.pencil import SingularShiftError
from ..._numerics.norms import Extent, FieldNorms, Norm
from ..._numerics.sequences import fixed_noise
from ..._time.sampling import weyl_sequence
from ..system import Trajectory
from ..wellposedness import warn_of_rounding
from .surrogate import MeanOperator
from .system import VaryingSystem, at_rest

# A field that moves less than it would if every term of the equations erred by this part is zero
# for all that the steps can tell, as a pressure may be.
DISCERNIBLE = 1e-10


def solve_for_each_field(
    solve: Callable[[VaryingSystem, float], Trajectory],
    system: VaryingSystem,
    fields: list[Array],
    start: Array,
    tol: float,
) -> Trajectory:
    """Solve in a norm that weighs each field by its size, and again if a size was misjudged."""
    norms = FieldNorms(system.norm.gram, fields)
    times = system.signal.T * np.append(0, weyl_sequence(0, 15))
    states = _foreseen_states(system, start, times)
    scales = _scales(system, norms, states, tol)
    share = 0.5 / len(fields)
    for _ in range(3):
        # The fields' own levels together stand for the constant, so that no offset counts.
        levels = np.zeros(system.size)
        for own in fields:
            levels[own] = states[own].real.mean()
        norm = Norm(norms.balanced(scales), levels)
        with held_doubts() as doubts:
            trajectory = solve(replace(system, norm=norm), share * tol)

        states = (trajectory.coefficients.values(times) @ trajectory.vectors).T
        scales = _scales(system, norms, states, tol)
        whole = Extent().including(norm, states).scale(tol)
        weighted = zip(FieldNorms(norm.gram, fields).extents(states), scales, strict=True)
        least = min((extent.scale(tol) for extent, scale in weighted if scale), default=whole)
        error = trajectory.info.error_estimate * (whole / least if least else 1.0)
        if error <= tol or whole * share <= least:
            break
    else:
        warn_of_rounding(error, tol)
    for doubt in doubts:
        doubt.issue()
    return replace(trajectory, info=replace(trajectory.info, error_estimate=error))


def _response(system: VaryingSystem, state: Array, loads: Callable[[Array], Array]) -> Array:
    """(K + σM)⁻¹ at a state, times the columns that `loads` makes of that matrix's magnitudes.

    With σ of the order of 1/T, that is about how far those loads move u. It is 0 if it fails.
    """
    with suppress(SingularShiftError, StateRefused), np.errstate(all="ignore"):
        mean = MeanOperator.at_rest(system, system.mean_nodes(), state)
        shift = 7.3 / system.signal.T
        columns = loads(mean.pattern.matrix(np.abs(mean.stiffness) + shift * np.abs(mean.mass)))
        factors = mean.pattern.factor(mean.mass, mean.stiffness, [shift])
        moved = np.array([factors.solve(column[None])[0] for column in columns.T]).T
        factors.release()
        if np.isfinite(moved).all():
            return moved
    return np.zeros((system.size, 1))


def _foreseen_states(system: VaryingSystem, start: Array, times: Array) -> Array:
    """The start, and where one linearised step from it leads under the data of each time."""
    nodes = system.nodes_at(times)
    moves = _response(system, start, lambda _: system.residual(nodes, at_rest(start, nodes)))
    return np.hstack([start[:, None], start[:, None] - moves])


def _scales(system: VaryingSystem, norms: FieldNorms, states: Array, tol: float) -> Array:
    """What `tol` is relative to for each field, or 0 for one that is not discernible."""
    errors = DISCERNIBLE * fixed_noise(system.size)[:, None]
    peaks = np.abs(states).max(axis=1, keepdims=True)
    noise = norms(_response(system, states[:, -1], lambda sizes: errors * (sizes @ peaks)))
    scales = np.array([extent.scale(tol) for extent in norms.extents(states)])
    return np.where(scales > noise, scales, 0.0)
