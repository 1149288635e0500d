"""Vectors for a system whose many loads are the traces of one solution, as a derivative's are.

A chain for each load would waste most of its vectors. The coefficients of u in the Laguerre
functions exp(−σt) Lⱼ(2σt) take one solve with K + σM each, however many loads there are.
"""

from collections.abc import Callable
from math import ceil

import numpy as np
from numpy.polynomial import laguerre, legendre

from ..._base.checks import Array
from ..system import FULL_ACCURACY, System

# This many vectors for each load come close to `tol`. The number is tuned on
# benchmarks/speed/derivatives.py.
VECTORS_PER_LOAD = 1.7


def laguerre_vectors(system: System, shifts: list[complex], start: Array) -> Array:
    """The first coefficients for each real shift, of the solution that begins at `start`."""
    signal = system.signal
    pencil = system.pencil
    count = min(ceil(VECTORS_PER_LOAD * signal.count / len(shifts)), 40)
    nodes, weights = legendre.leggauss(12)

    def chain(shift: complex, solve: Callable[[Array], Array]) -> Array:
        # The functions oscillate up to σt = 2j, the faster the nearer to 0, and then die out.
        reach = (2 * count + 40) / shift.real
        edges = np.union1d(reach * np.linspace(0, 1, 2 * count) ** 2, signal.knots)
        edges = edges[edges <= min(reach, system.T)]
        halves = np.diff(edges)[:, None] / 2
        times = (edges[:-1, None] + halves * (nodes + 1)).ravel()
        rule = (halves * weights).ravel() * np.exp(-shift * times)
        tests = np.diff(laguerre.lagvander(2 * shift * times, count - 1), prepend=0).T * rule
        loads = tests @ signal(times) @ system.loads
        loads += tests @ signal.derivatives(times) @ system.rate_loads
        vectors = [solve(loads[:1] + pencil.mass(start[None]))]
        for load in loads[1:]:
            vectors.append(vectors[-1] + solve(load - 2 * shift * pencil.mass(vectors[-1])))
        return np.concatenate(vectors)

    chains = pencil.at_shifts(shifts, [chain] * len(shifts), FULL_ACCURACY)
    return np.stack(chains, axis=1).reshape(-1, pencil.local_size)
