"""Samples as linear functionals of a solution."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError
from ..._fem.space import Space
from ..._methods.choice import run
from ..._methods.krylov.method import Krylov
from ..._methods.system import Request
from ..._results.separated import SeparatedSolution
from ..._results.solution import separated_of
from ..._solve.problem import Problem
from ..._solve.result import solution_of
from ..._time.functional import Functional
from ..._time.samples import Samples, windows_of
from .transfer import Schedule


@dataclass(frozen=True, eq=False)
class Readings:
    """Reading i is probe[sensor[i]] @ u, averaged over schedule.windows[window[i]]."""

    values: Array
    probe: Any  # sparse, (sensors, dofs)
    sensor: Array
    schedule: Schedule
    window: Array

    @classmethod
    def of(cls, samples: Samples, space: Space | None, condition: Functional | None) -> "Readings":
        probe = sensor_matrix(samples, space)
        _, first, sensor = np.unique(samples.points, True, True, axis=1)
        windows = windows_of(samples, condition.T if condition else None)
        distinct, window = np.unique(windows, return_inverse=True, axis=0)
        schedule = Schedule(condition, distinct)
        return cls(samples.values, probe[first], sensor.ravel(), schedule, window.ravel())

    @classmethod
    def of_averages(cls, values: Array, probe: Any, condition: Functional) -> "Readings":
        """Of each row of `probe`, over all of [0, T]."""
        schedule, sensor = Schedule(condition, np.array([[0, condition.T]])), np.arange(len(values))
        return cls(values, probe, sensor, schedule, 0 * sensor)

    def of_state(self, values: Array) -> Array:
        """The readings of dofs that do not change in time."""
        return np.asarray(self.probe @ values)[self.sensor]

    def paired(self, of_sensors: Array, of_windows: Array) -> Array:
        """Each reading's Σₖ of_sensors[sensor, k] of_windows[window, :, k], which must be real."""
        if len(of_sensors) * len(of_windows) <= 2 * len(self.sensor):
            return np.asarray((of_windows @ of_sensors.T)[self.window, :, self.sensor].real)
        return np.asarray(
            np.einsum("ijk,ik->ij", of_windows[self.window], of_sensors[self.sensor]).real
        )

    def of_problem(self, problem: Problem, nodal: Array) -> Array:
        """The readings of its solution, for the data `nodal` of its condition."""
        trajectory = run(problem.system(nodal), Krylov(), Request(problem.tol, progress=False))
        return self.of_solution(separated_of(solution_of(problem, trajectory, False)))

    def of_solution(self, solution: SeparatedSolution) -> Array:
        starts, ends = self.schedule.windows.T
        factors = solution.factors(starts)
        for k in np.flatnonzero(ends > starts):
            integrals = solution.basis.series().integral(starts[k], ends[k])
            factors[k] = integrals[: len(solution.vectors)] / (ends[k] - starts[k])
        return np.asarray((self.of_state(solution.vectors.T) * factors[self.window]).sum(axis=1))


def sensor_matrix(samples: Samples, space: Space | None) -> Any:
    """From the dofs to the value at the point of each reading."""
    if space is None or space.components > 1:
        got = "a MatrixEquation" if space is None else f"{space.components} components"
        raise InputError(
            f"Samples need a mesh and one value at each point; got {got}. Pass a value for "
            "every unknown instead: TimeAverage(values, noise=...)."
        )
    if len(samples.points) != space.mesh.dim():
        raise InputError(
            f"On this mesh the points of Samples must have shape ({space.mesh.dim()}, n); got "
            f"{samples.points.shape}. Give one row for each coordinate."
        )
    return space.probe(list(samples.points))[0]
