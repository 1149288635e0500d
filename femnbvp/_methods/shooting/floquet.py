"""The Floquet multipliers of a periodic state: the eigenvalues of its linearised period map.

The map is formed on a small subspace that holds the slow modes, so it costs no further cycle.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._base.checks import Array
from ..._semidiscrete import Linearisation
from .steps.radau import tableau
from .surrogate import MeanOperator, windowed_surrogate
from .system import VaryingSystem


class FloquetModes(NamedTuple):
    """The factors by which disturbances grow in one period, and the mode of the largest."""

    multipliers: Array
    leading_mode: Array

    @property
    def largest(self) -> float:
        return float(np.abs(self.multipliers).max())


def floquet(system: VaryingSystem, path: Callable[[Array], Array], edges: Array) -> FloquetModes:
    """The multipliers along a `path`, which maps times to states and is smooth between `edges`."""
    T = system.signal.T
    # The subspace has up to 31 vectors, so a system of about that size is taken whole.
    basis = np.eye(system.size) if system.size <= 32 else _slow_subspace(system, path)
    tests = basis.conj() if system.regular else _resolvent_tests(system, path, basis)
    system = windowed_surrogate(system) or system

    # The slow modes need neither all of the path's steps nor very long ones.
    thinned = edges[:: math.ceil(len(edges) / 400)]
    even = np.linspace(0, T, 33)
    edges = np.unique(np.concatenate([thinned, system.signal.knots, even]))
    period_map = np.eye(len(basis))
    for start, end in pairwise(edges.tolist()):
        if end - start >= 1e-9 * T:  # A shorter step lies between two roundings of one time.
            period_map = _after_step(system, path, (tests, basis), start, end, period_map)
    multipliers, modes = np.linalg.eig(np.nan_to_num(period_map))
    return FloquetModes(multipliers, modes[:, np.abs(multipliers).argmax()] @ basis)


def _after_step(
    system: VaryingSystem,
    path: Callable[[Array], Array],
    projection: tuple[Array, Array],
    start: float,
    end: float,
    disturbances: Array,
) -> Array:
    """Columns of coordinates in the basis, carried through one step of the linearised equation."""
    method = tableau(3)
    stages = method.stages
    size = len(disturbances)
    piece = int(np.searchsorted(system.signal.knots, (start + end) / 2)) - 1
    nodes = method.step_nodes(system.signal, piece, start, end)
    states = np.zeros((system.size, stages + 1)) if system.linear else path(nodes.times)
    linearised = system.linearised(nodes, states)
    mass, storage, stiffness = (_projected(system, *projection, part) for part in linearised)

    at_stages = Linearisation(mass[1:], storage[1:], stiffness[1:])
    blocks = method.stage_jacobian(at_stages, end - start).reshape(stages, stages, size, size)
    matrix = blocks.swapaxes(1, 2).reshape(stages * size, stages * size)
    # The value at the start enters each stage's time derivative, and goes to the right side.
    from_start = method.derivative[1:, :1] / (start - end) * (mass[1:] + storage[0])
    right = from_start.reshape(-1, size) @ disturbances
    return np.linalg.solve(matrix, right)[-size:]


def _projected(system: VaryingSystem, tests: Array, basis: Array, rows: Array) -> Array:
    """For each row of values on the pattern, the flat matrix of its projection."""

    def project(values: Array) -> Array:
        return (tests @ (system.pattern.matrix(values) @ basis.T)).ravel()

    if (rows == rows[0]).all():
        common = project(rows[0]) if rows.any() else 0.0
        return np.broadcast_to(common, (len(rows), len(basis) ** 2))
    return np.array([project(values) for values in rows])


def _resolvent_tests(system: VaryingSystem, path: Callable[[Array], Array], basis: Array) -> Array:
    """Test vectors that project (K + σM)⁻¹ times the equation, which suits any M."""
    mean = MeanOperator.along(system, path)
    shifted = sparse.csc_matrix(
        mean.pattern.matrix(mean.stiffness + 7.3 / system.signal.T * mean.mass)
    )
    weighted = system.norm.weighted(basis.T).conj()
    return splu(shifted.astype(np.result_type(shifted.dtype, weighted))).solve(weighted, "T").T


def _slow_subspace(system: VaryingSystem, path: Callable[[Array], Array]) -> Array:
    """Orthonormal rows that span the disturbances which decay most slowly, or grow."""
    norm = system.norm
    T = system.signal.T
    mean = MeanOperator.along(system, path)
    factors = mean.pattern.factor(mean.mass, mean.stiffness, [mean.slow_shift])
    basis = mean.slow_modes(factors.solve, norm, count=12)

    # The varying operator bends the slowest mode in these directions in the course of a period.
    times = (np.arange(0, 12, 2) + 0.5) * T / 12
    stiffnesses = system.linearised(system.nodes_at(times), path(times)).stiffness
    loads = [system.pattern.matrix(values) @ basis[0] for values in stiffnesses]
    responses = np.array([factors.solve(load[None])[0] for load in loads])
    factors.release()
    basis = norm.extended(basis, responses)

    # A disturbance that grows often has the shape of the state itself.
    return norm.extended(basis, path(np.append(times, times + times[0])).T)
