"""The Floquet multipliers of a periodic state: the eigenvalues of its linearised period map.

The map is formed on a small subspace that holds the slow modes, so it costs no further cycle.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ..._base.checks import Array
from ..._semidiscrete import Linearisation
from .mean import MeanOperator
from .steps.march import step_nodes
from .steps.radau import tableau
from .surrogate import surrogate
from .system import VaryingSystem

# All tuned: tests/nonlinear compares with the exact period map.
WHOLE_SIZE = 32
SLOW_MODES = 12
STATE_MODES = 12
FEWEST_STEPS, MOST_STEPS = 32, 400
STAGES = 3


def floquet(
    system: VaryingSystem, path: Callable[[Array], Array], edges: Array
) -> tuple[Array, Array]:
    """The multipliers along a `path` of states, and the mode of the largest."""
    T, method = system.signal.T, tableau(STAGES)
    basis = np.eye(system.size) if system.size <= WHOLE_SIZE else _subspace(system, path)
    system = surrogate(system) or system
    if len(edges) > MOST_STEPS:
        edges = edges[:: -(-len(edges) // MOST_STEPS)]
    knots, size = system.signal.knots, len(basis)
    edges = np.unique(np.concatenate([edges, knots, np.linspace(0, T, FEWEST_STEPS + 1)]))
    period_map = np.eye(size)
    for start, end in pairwise(edges.tolist()):
        if end - start < 1e-9 * T:
            continue
        piece = int(np.searchsorted(knots, (start + end) / 2)) - 1
        nodes = step_nodes(system.signal, method, piece, start, end)
        states = np.zeros((system.size, STAGES + 1)) if system.linear else path(nodes.times)
        parts = [_projected(system, basis, rows) for rows in system.linearised(nodes, states)]
        blocks = method.coupled(Linearisation(*(part[1:] for part in parts)), end - start)
        matrix = blocks.reshape(STAGES, STAGES, size, size).swapaxes(1, 2)
        held = method.derivative[1:, :1] / (start - end) * (parts[0][1:] + parts[1][0])
        right = held.reshape(-1, size) @ period_map
        period_map = np.linalg.solve(matrix.reshape(len(right), -1), right)[-size:]
    multipliers, modes = np.linalg.eig(np.nan_to_num(period_map))
    return multipliers, modes[:, np.abs(multipliers).argmax()] @ basis


def _projected(system: VaryingSystem, basis: Array, rows: Array) -> Array:
    """Each row of values on the pattern, as a flat small matrix."""
    if (rows == rows[0]).all():
        small = basis.conj() @ (system.pattern.matrix(rows[0]) @ basis.T) if rows.any() else 0.0
        return np.broadcast_to(np.ravel(small), (len(rows), len(basis) ** 2))
    return np.array([(basis.conj() @ (system.pattern.matrix(r) @ basis.T)).ravel() for r in rows])


def _subspace(system: VaryingSystem, path: Callable[[Array], Array]) -> Array:
    """Slow modes of the mean operator, what the cycle does to the first, and the state's shapes."""
    nodes, norm = system.mean_nodes(), system.norm
    times = (np.arange(STATE_MODES) + 0.5) * system.signal.T / STATE_MODES
    mean = MeanOperator(system, nodes, path(nodes.times))
    factors = mean.pattern.factor(mean.mass, mean.stiffness, [mean.slow_shift])
    basis = mean.slow_modes(factors.solve, norm, SLOW_MODES)
    times = times[::2]
    rows = system.linearised(
        nodes._replace(times=times, signal=system.signal(times).T), path(times)
    )
    loads = [system.pattern.matrix(row) @ basis[0] for row in rows.stiffness]
    basis = norm.extended(basis, np.array([factors.solve(load[None])[0] for load in loads]))
    factors.release()
    return norm.extended(basis, path(np.append(times, times + times[0])).T)
