"""The whole space at once, where its eigenvectors cost less than the checks of an iteration."""

import numpy as np
from scipy import linalg

from ..._base.checks import EPS
from ..._base.progress import progress_bar
from ..._numerics.norms import Extent
from ..reduced.ode import ReducedSolution, ReducedSystem
from ..system import Info, Request, System, Trajectory
from .base_state import base_state
from .estimates import ROUNDING_SAFETY

MOST_UNKNOWNS = 130  # tuned: at this size both ways take the same time


def in_eigenbasis(system: System, request: Request) -> Trajectory | None:
    """The solution, or None if the system is not of this kind or rounding might come near `tol`.

    Only an initial value or a time average under steady loads is taken. Each mode is then
    monotone, so u(0) and u(T) give the scale, and an error E in M⁻¹K moves u by about T‖E‖‖u‖.
    """
    pencil, functional, T, tol = system.pencil, system.functional, system.T, request.tol
    plain = functional.is_average or not functional.latest
    small = pencil.size <= MOST_UNKNOWNS and pencil.hermitian and system.dissipative
    if not (small and plain and system.signal.steady and (matrices := pencil.dense())):
        return None
    # About the least that the estimate below can be, which spares a vain attempt.
    if not ROUNDING_SAFETY * EPS * T * system.spectral_radius < tol / 10:
        return None
    with progress_bar(request.progress, "Solving", "vectors") as advance, np.errstate(all="ignore"):
        base, (mass, stiffness) = base_state(system), matrices
        rates, modes = linalg.eigh(stiffness, mass, check_finite=False)
        advance(len(rates))
        rest, duals = base.system, modes.conj()
        loads, target = rest.loads @ duals, mass @ rest.target @ duals
        reduced = ReducedSystem(rates, True, rest.signal, loads, 0 * loads, functional, target)
        solution, vectors = ReducedSolution(reduced), np.ascontiguousarray(modes.T)
        if base.rest is not None:
            solution, vectors = solution.followed_by_one(), np.vstack([vectors, base.vector])
        ends = solution.values(np.array([0.0, T])) @ vectors
        (first, start), (last, end) = (system.split_constant(state) for state in ends)
        drift = abs(last - first) * system.constant.norm / 2
        swing = max(system.norm(start), system.norm(end), drift)
        scale = Extent(max(map(system.norm, ends)), swing)
        drive = rates[-1] * scale.size + (rest.signal.peaks @ np.abs(loads)).sum()
        error = float(ROUNDING_SAFETY * EPS * (scale.size + T * drive) / scale.divisor(tol))
    if not error < tol / 10:
        return None
    info = Info("krylov", error, pencil.factorizations, pencil.solves, terms=pencil.size)
    return Trajectory(vectors, solution, info, sensitivity=scale.size / scale.divisor(tol))
