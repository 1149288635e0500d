"""The residual of a steady state, formed on all dofs so that an offset cancels exactly."""

from dataclasses import dataclass

import numpy as np

from .._base.checks import EPS, Array
from .._equations.assembly import Discretisation
from .._linalg.differences import DifferenceForm


@dataclass(frozen=True, eq=False)
class MeshBalance:
    """A `Balance`. `data` are the dofs of the condition's right side, if u differentiates it."""

    loads: Array
    discrete: Discretisation
    stiffness: DifferenceForm
    data: Array | None
    input_errors: Array  # of the functional of each input

    def residual(self, inputs: Array, level: complex, rest: Array) -> tuple[Array, Array]:
        discrete = self.discrete
        constraints = discrete.constraints
        fixed = constraints.fixed
        lifts = discrete.lifts[:, fixed]
        values = inputs @ lifts
        if self.data is not None:
            # Data that meet the Dirichlet values as closely as these are known are taken to meet
            # them exactly. Differentiated twice, the gap would be a spike in u(0).
            slack = (self.input_errors @ np.abs(lifts)).max(initial=0.0)
            values = np.where(np.abs(values - self.data[fixed]) <= slack, self.data[fixed], values)
        state = constraints.prolong(rest).astype(np.result_type(rest, values, level))
        state[fixed] = values - level
        product, sizes = self.stiffness.times(state, level)
        rounding = (discrete.signal.mean_rounding * np.abs(inputs)) @ np.abs(discrete.loads)
        restrict = constraints.restrict_loads
        return restrict(inputs @ discrete.loads - product), restrict(rounding + EPS * sizes) / 2
