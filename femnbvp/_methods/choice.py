"""Which method solves a system."""

from dataclasses import replace

import numpy as np

from .._base.errors import InputError
from .._time.piecewise import PiecewisePolynomial
from .expansion.method import Expansion, expand, expand_if_cheap
from .expansion.vectors import Powers
from .krylov.method import Krylov, in_eigenbasis, project
from .system import Info, Request, System, Trajectory


def run(
    system: System, method: Expansion | Krylov | None, request: Request, dense: bool = False
) -> Trajectory:
    """The method that was asked for, or else the expansion where it is cheap, or else Krylov.

    With `dense`, the subspace of a very small system may be the whole space.
    """
    if not system.pencil.size:
        return _nothing_free(system)
    obstacle = _obstacle_to_expansion(system)
    if isinstance(method, Expansion):
        if obstacle:
            raise InputError(f"Expansion {obstacle}. Leave method out, or pass method=Krylov().")
        return expand(method, Powers(system, request.tol), request)
    if method is not None:
        return project(method, system, request)
    if system.powers and not obstacle:
        powers = Powers(system, request.tol)
        series = expand_if_cheap(powers, request)
        if series is not None:
            within_tol = series.info.error_estimate <= request.tol
            return series if within_tol else _verified(series, powers, request)
    in_whole_space = in_eigenbasis(system, request) if dense else None
    return in_whole_space or project(Krylov(), system, request)


def _verified(series: Trajectory, powers: Powers, request: Request) -> Trajectory:
    """The expansion, if a solution by Krylov shows it within `tol`, and otherwise that solution.

    The expansion is preferred because it can be extended.
    """
    system = powers.system
    # The reference's own error counts against the series, so it should take little of `tol`.
    reference = project(Krylov(), system, request, margin=20.0)
    # The error of the series peaks near both ends of [0, T].
    near_end = np.geomspace(1e-8, 0.5, 24)
    times = system.T * np.concatenate([[0, 1], near_end, 1 - near_end])
    found = series.coefficients.values(times) @ series.vectors
    expected = reference.coefficients.values(times) @ reference.vectors
    swing = max(system.norm(system.split_constant(end)[1]) for end in expected[:2])
    differences = system.pencil.norms((found - expected) / max(swing, powers.solution_size))
    error = float(differences.max() + reference.info.error_estimate)
    if error > request.tol:
        return reference
    return replace(series, info=replace(series.info, error_estimate=error))


def _obstacle_to_expansion(system: System) -> str | None:
    """Why the expansion does not apply, in words that follow its name, or None if it does."""
    if not system.functional.is_average:
        return "solves for a time average only, not for this condition"
    if not system.signal.steady:
        return "takes steady sources and boundary values only, and some here depend on time"
    if system.powers and system.powers.symbolic and abs(system.functional.of_constant - 1) > 1e-14:
        return "takes symbolic data as a TimeAverage(f), and no other multiple of the integral"
    return None


def _nothing_free(system: System) -> Trajectory:
    """The empty trajectory of a problem in which every dof has a Dirichlet value."""
    no_coefficients = PiecewisePolynomial.constant(system.T, ())
    return Trajectory(np.zeros((0, 0)), no_coefficients, Info("krylov", 0.0, 0, 0, terms=0))
