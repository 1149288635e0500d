"""What the time before t = 0 may have left in an initial state.

Data that vary in time have most likely done so before. A daily wave at a boundary then reaches into
u(0) as a thin layer, which fades too soon for averages or late readings to show it.
"""

from dataclasses import replace

import numpy as np

from ..._base.checks import Array
from ..._methods.choice import run
from ..._methods.krylov.method import Krylov
from ..._methods.system import Request
from ..._solve.problem import Problem
from ..._time.piecewise import PiecewisePolynomial


def driven_states(problem: Problem) -> Array | None:
    """Rows whose outer products add up to the mean of w wᵀ over time, or None for steady data.

    Here w is the response of an initial value problem to the swing of its data about their means.
    """
    discrete = problem.discretisation
    if discrete.signal.steady or not problem.pencil.size:
        return None
    coefficients = discrete.signal.coefficients.copy()
    coefficients[:, 0] -= discrete.signal.integral() / problem.T
    swing = PiecewisePolynomial(
        discrete.signal.knots, coefficients * discrete.signal.time_dependent
    )
    system = replace(problem.system(None), signal=swing)
    trajectory = run(system, Krylov(), Request(1e-2, progress=False))

    # Multiples of the golden ratio fall evenly on the phases of a wave of any period.
    count = 64
    times = problem.T * (np.arange(1, count + 1) * 0.6180339887 % 1)
    free = trajectory.coefficients.values(times) @ trajectory.vectors
    states = problem.constraints.prolong(free) + swing(times) @ discrete.lifts
    return states.real / np.sqrt(count)
