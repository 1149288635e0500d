"""A steady or periodic state that solves the equation, but that no real system would keep."""

from __future__ import annotations

import numpy as np

from ..._base.checks import Array
from ..._base.errors import warn
from ..._methods.stability import fastest_growth
from ..._methods.wellposedness import LARGEST_EXPONENT, STANDING
from ..._numerics.sequences import fixed_noise
from ..._results.solution import Solution
from ..problem import Problem
from .base import Check, Inspection


class Stability(Check):
    """Warns if a disturbance grows. Where the operator varies, the search has measured that."""

    def after(self, inspection: Inspection, solution: Solution) -> None:
        problem = inspection.problem
        if problem.level or not (inspection.steady or problem.functional.periodic):
            return
        variation = problem.model.variation
        rate = inspection.growth_rate if variation else _growth_rate(problem)
        if inspection.steady and rate > 0:
            finding = f"steady state is unstable: a disturbance grows as exp({rate:.3g} t)"
        elif rate * problem.T > STANDING:
            factor = np.exp(min(rate * problem.T, LARGEST_EXPONENT))
            finding = (
                f"time-periodic state is unstable: a disturbance grows by the factor {factor:.4g} "
                "in each period"
            )
        else:
            return
        if variation.of_state:
            advice = (
                "No stable one was found. If there is one, give solve a guess near it, such as the "
                "end of a long run from an InitialValue, which also shows whether u runs away."
            )
        else:
            advice = (
                "The equation is linear, so there is no other, and u runs away. Check the signs "
                "of its coefficients, or follow the growth from an InitialValue."
            )
        warn(f"This {finding}, so no real system settles on it. {advice}")


def _growth_rate(problem: Problem) -> float:
    """The rate at which a mode of a fixed operator grows, or 0."""
    pencil = problem.pencil
    if not pencil.size or problem.grows_at_most(0.0):
        return 0.0
    fixed = problem.model.fixed
    if problem.model.space and fixed.mass.diagonal()[fixed.stiffness.diagonal() == 0].any():
        return 0.0  # A constraint that has a mass belongs to forms that say nothing of time.

    def respond(shift: float, vector: Array) -> Array:
        return pencil.solve([shift], [pencil.mass(vector[None])], 1e-10)[0][0]

    def inner(rows: Array, vector: Array) -> Array:
        return pencil.inner(rows, pencil.inner_product(vector[None]))[:, 0]

    # The solve has left factors, which serve if their shift is about that of the slow modes.
    slow = [s.real for s in pencil.factored if not s.imag and 0 <= s.real * problem.T < 10]
    probe = 1 + fixed_noise(pencil.local_size, pencil.offset)
    growth = fastest_growth(respond, inner, probe, min(slow, default=0.0))
    return growth.rate if growth else 0.0
