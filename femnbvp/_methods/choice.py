"""Which method solves a system."""

import numpy as np

from .._base.errors import InputError
from .expansion.method import Expansion, expand, expand_if_cheap
from .expansion.powers import Powers
from .krylov.method import Krylov, project
from .reduced.ode import ReducedSolution, ReducedSystem
from .system import Info, PowerSource, Request, System, Trajectory


def run(system: System, method: Expansion | Krylov | None, request: Request) -> Trajectory:
    """The method that was asked for, or else the expansion where it is cheap, or else Krylov."""
    if not system.pencil.size:
        return _nothing_free(system)
    obstacle = _obstacle_to_expansion(system)
    source = system.powers or PowerSource(iter(()), symbolic=False)
    if isinstance(method, Expansion):
        if obstacle:
            raise InputError(f"Expansion {obstacle}. Leave method out, or pass method=Krylov().")
        return expand(method, Powers(system, source.vectors, source.symbolic), request)
    if method is None and system.powers and not obstacle:
        powers = Powers(system, source.vectors, source.symbolic)
        if trajectory := expand_if_cheap(powers, request):
            return trajectory
    return project(method or Krylov(), system, request)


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
    nothing = np.zeros((0, 0))
    small = ReducedSystem(
        nothing,
        True,
        system.signal,
        system.loads,
        system.rate_loads,
        system.functional,
        system.target,
    )
    return Trajectory(nothing, ReducedSolution(small), Info("krylov", 0.0, 0, 0, terms=0))
