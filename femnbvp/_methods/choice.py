"""Which method solves a system."""

from dataclasses import replace

import numpy as np

from .._base.errors import InputError
from .._time.piecewise import PiecewisePolynomial
from .expansion.method import Expansion, expand, expand_if_cheap
from .expansion.powers import Powers
from .krylov.eigenbasis import in_eigenbasis
from .krylov.method import Krylov, project
from .system import Info, PowerSource, Request, System, Trajectory

REFERENCE_MARGIN = 20.0  # a choice: how much more accurate than `tol` a reference is
EDGE = np.geomspace(1e-8, 0.5, 24)  # in units of T; the error of the series peaks near both ends


def run(
    system: System, method: Expansion | Krylov | None, request: Request, dense: bool = False
) -> Trajectory:
    """The method that was asked for, or else the expansion where it is cheap, or else Krylov.

    With `dense`, the subspace of a very small system may be the whole space.
    """
    if not system.pencil.size:
        return _nothing_free(system)
    obstacle = _obstacle_to_expansion(system)
    source = system.powers or PowerSource(iter(()), symbolic=False)
    if isinstance(method, Expansion):
        if obstacle:
            raise InputError(f"Expansion {obstacle}. Leave method out, or pass method=Krylov().")
        return expand(method, Powers(system, source.vectors, source.symbolic, request.tol), request)
    if method is None and system.powers and not obstacle:
        powers = Powers(system, source.vectors, source.symbolic, request.tol)
        if trajectory := expand_if_cheap(powers, request):
            sure = trajectory.info.error_estimate <= request.tol
            return trajectory if sure else _verified(trajectory, powers, request)
    if dense and method is None and (trajectory := in_eigenbasis(system, request)):
        return trajectory
    return project(method or Krylov(), system, request)


def _verified(series: Trajectory, powers: Powers, request: Request) -> Trajectory:
    """The expansion, which can be extended, if Krylov shows it within `tol`. Otherwise Krylov's."""
    system = powers.system
    reference = project(Krylov(), system, request, margin=REFERENCE_MARGIN)
    times = system.T * np.concatenate([[0, 1], EDGE, 1 - EDGE])
    found, expected = (t.coefficients.values(times) @ t.vectors for t in (series, reference))
    swing = max(system.norm(system.split_constant(row)[1]) for row in expected[:2])
    norms = system.pencil.norms((found - expected) / max(swing, powers.solution_size))
    error = float(norms.max() + reference.info.error_estimate)
    if error > request.tol:
        return reference
    return replace(series, info=replace(series.info, error_estimate=error))


def _obstacle_to_expansion(system: System) -> str | None:
    if not system.functional.is_average:
        return "solves for a time average only, not for this condition"
    if not system.signal.steady:
        return "takes steady sources and boundary values only, and some here depend on time"
    if system.powers and system.powers.symbolic and abs(system.functional.of_constant - 1) > 1e-14:
        return "takes symbolic data as a TimeAverage(f), and no other multiple of the integral"
    return None


def _nothing_free(system: System) -> Trajectory:
    """Every dof has a Dirichlet value."""
    no_coefficients = PiecewisePolynomial.constant(system.T, ())
    return Trajectory(np.zeros((0, 0)), no_coefficients, Info("krylov", 0.0, 0, 0, terms=0))
