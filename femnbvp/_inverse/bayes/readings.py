"""Readings as linear functionals: of a whole solution, and of one mode y' + λ y = s(t)."""

from __future__ import annotations

from dataclasses import dataclass
from math import factorial
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError
from ..._fem.space import Space
from ..._methods.reduced.ode import with_knots_of
from ..._methods.reduced.phi import DiagonalPhi
from ..._results.separated import SeparatedSolution
from ..._time.functional import Functional
from ..._time.piecewise import PiecewisePolynomial
from ..._time.samples import Samples, components_of, windows_of

# Work is split so that a temporary array holds about this many values. No result depends on it.
VALUES_AT_ONCE = 1 << 21


@dataclass(frozen=True, eq=False)
class Readings:
    """Reading i is probe[sensor[i]] @ u, averaged over schedule.windows[window[i]]."""

    values: Array
    probe: Any  # sparse, (sensors, dofs)
    sensor: Array
    schedule: Schedule
    window: Array

    @classmethod
    def of(cls, samples: Samples, space: Space, condition: Functional | None) -> Readings:
        """The readings of `samples`. Those at the same point and component share a sensor."""
        components = components_of(samples, space.components)
        places = np.vstack([samples.points, components])
        _, first, sensor = np.unique(places, return_index=True, return_inverse=True, axis=1)
        probe = _probe(samples, space)[components[first] * len(components) + first]
        windows = windows_of(samples, condition.T if condition else None)
        distinct, window = np.unique(windows, return_inverse=True, axis=0)
        schedule = Schedule(condition, distinct)
        return cls(samples.values, probe, sensor.ravel(), schedule, window.ravel())

    @classmethod
    def of_averages(cls, values: Array, probe: Any, condition: Functional) -> Readings:
        """One reading for each row of `probe`, averaged over all of [0, T]."""
        schedule = Schedule(condition, np.array([[0, condition.T]]))
        sensor = np.arange(len(values))
        return cls(values, probe, sensor, schedule, np.zeros_like(sensor))

    @property
    def sensor_count(self) -> int:
        return self.probe.shape[0]

    def of_state(self, values: Array) -> Array:
        """The readings of dofs that do not change in time."""
        return np.asarray(self.probe @ values)[self.sensor]

    def of_solution(self, solution: SeparatedSolution) -> Array:
        """The readings that sensors without noise would take of a solution."""
        starts, ends = self.schedule.windows.T
        factors = solution.factors(starts)
        for k in np.flatnonzero(ends > starts):
            integrals = solution.basis.series().integral(starts[k], ends[k])
            factors[k] = integrals[: len(solution.vectors)] / (ends[k] - starts[k])
        return (self.of_state(solution.vectors.T) * factors[self.window]).sum(axis=1)

    def paired(self, of_sensors: Array, of_windows: Array) -> Array:
        """Each reading's Σₖ of_sensors[sensor, k] of_windows[window, :, k], which must be real."""
        # Where most sensors are read in most windows, one product for all pairs is quicker.
        if len(of_sensors) * len(of_windows) <= 2 * len(self.sensor):
            return (of_windows @ of_sensors.T)[self.window, :, self.sensor].real
        return np.einsum("ijk,ik->ij", of_windows[self.window], of_sensors[self.sensor]).real


def sensor_matrix(samples: Samples, space: Space | None) -> Any:
    """The sparse matrix from the dofs to the value at the point of each reading."""
    if space is None or space.components > 1:
        got = "a MatrixEquation" if space is None else f"{space.components} components"
        raise InputError(
            f"Samples need a mesh and one value at each point; got {got}. Pass a value for "
            "every unknown instead: TimeAverage(values, noise=...)."
        )
    return _probe(samples, space)


def _probe(samples: Samples, space: Space) -> Any:
    """A row for each point of the first component, then for each of the second, and so on."""
    if len(samples.points) != space.mesh.dim():
        raise InputError(
            f"On this mesh the points of Samples must have shape ({space.mesh.dim()}, n); got "
            f"{samples.points.shape}. Give one row for each coordinate."
        )
    return space.probe(list(samples.points))[0]


@dataclass(frozen=True, eq=False)
class Schedule:
    """The windows of time over which readings are averaged. One of no length is an instant.

    It gives the exact readings of a mode y' + λ y = s(t) under the condition. λ is the mode's rate.
    """

    condition: Functional | None  # None is the steady state, which has one window
    windows: Array  # (count, 2)

    @property
    def sees_start(self) -> bool:
        """Whether a window is the instant 0, where even the fastest modes show."""
        return self.condition is not None and not self.windows[:, 1].all()

    def shifts(self, shortest: float) -> list[float]:
        """Shifts for a rational Krylov space that resolves the decay up to each reading.

        The lags run from the last reading down to the first, or to `shortest` if that is less.
        """
        if self.condition is None:
            return [0.0]
        lags = self.windows[self.windows > 0]
        longest = lags.max() if len(lags) else self.condition.T
        lag_range = longest / min(lags.min(initial=longest), shortest)
        # The shift 5.3 / lag takes the fewest solves, and serves lags that differ 30-fold. Other
        # shifts give the same readings at more cost.
        spacing = 30.0
        count = round(np.log(lag_range) / np.log(spacing)) + 1
        return list(5.3 / longest * spacing ** np.arange(count))

    def averages(self, signal: PiecewisePolynomial) -> Array:
        """The readings of the signal itself, of shape (windows, components)."""
        if self.condition is None:
            return signal(np.zeros(1))
        signal = signal.refined(np.union1d(signal.knots, self.windows))
        means = np.einsum("ikj,k->ij", signal.coefficients, 1 / np.arange(1, signal.degree + 2))
        return self._read(signal.knots, signal(signal.knots), means * signal.widths[:, None])

    def of_start(self, rates: Array) -> Array:
        """The readings for y(0) = 1 and no forcing, of shape (windows, rates)."""
        starts, ends = self.windows.T
        decays = np.outer(ends - starts, rates)
        means = np.divide(-np.expm1(-decays), decays, out=np.ones_like(decays), where=decays != 0)
        return np.exp(-np.outer(starts, rates)) * means

    def of_forcing(self, rates: Array, signal: PiecewisePolynomial) -> Array:
        """The readings for each component as s, and zero data: (windows, components, rates)."""
        if self.condition is None:
            return signal(np.zeros(1))[:, :, None] / rates
        signal = with_knots_of(self.condition, signal)
        signal = signal.refined(np.union1d(signal.knots, self.windows))
        table_size = len(signal.knots) * (signal.count + signal.degree) * len(rates)
        batches = np.array_split(rates, min(1 + table_size // VALUES_AT_ONCE, len(rates)))
        readings = [self._forced(self.condition, batch, signal) for batch in batches]
        return np.concatenate(readings, axis=2)

    def _forced(self, condition: Functional, rates: Array, signal: PiecewisePolynomial) -> Array:
        """March from rest, and add the multiple of a free decay that meets the condition."""
        widths = signal.widths
        orders = np.arange(signal.degree + 1)
        weight = condition.weight and condition.weight.refined(signal.knots)
        phi_count = len(orders) + 2 + (weight.degree if weight else 0)
        phis = np.stack([_phi(widths, rates, order) for order in range(phi_count)], axis=1)

        # There is one run for each component of the signal, and a last one for the free decay.
        scales = np.outer(widths, [factorial(order) for order in orders])
        forcing = np.pad(signal.coefficients * scales[:, :, None], ((0, 0), (0, 0), (0, 1)))
        forcing = forcing.transpose(0, 2, 1)
        states = np.zeros((len(widths) + 1, signal.count + 1, len(rates)), phis.dtype)
        states[0, -1] = 1
        states[1:] = forcing @ phis[:, orders + 1]
        for piece, decay in enumerate(phis[:, 0]):
            states[piece + 1] += decay * states[piece]

        def moment(k: int) -> Array:
            """∫ (1 − θ)ᵏ y dt over each piece, which raises the order of each φ by k + 1."""
            raised = phis[:, k + 1, None] * states[:-1] + forcing @ phis[:, orders + k + 2]
            return factorial(k) * widths[:, None, None] * raised

        condition_knots = np.searchsorted(signal.knots, condition.times)
        condition_values = np.tensordot(condition.factors, states[condition_knots], 1)
        if weight:
            for k, factors in enumerate(weight.reversed_pieces()[:, :, 0].T):
                condition_values = condition_values + np.tensordot(factors, moment(k), 1)
        if condition.periodic:
            # Formed from the states, 1 − exp(−λT) would cancel for slow modes.
            condition_values[-1] = -np.expm1(-condition.T * rates)
        initial_values = -condition_values[:-1] / condition_values[-1]
        from_rest = self._read(signal.knots, states[:, :-1], moment(0)[:, :-1])
        return from_rest + self.of_start(rates)[:, None] * initial_values

    def _read(self, knots: Array, values: Array, integrals: Array) -> Array:
        """The readings of a function with these values at the knots, and integrals between them."""
        first, last = np.searchsorted(knots, self.windows.T)
        antiderivative = np.concatenate([0 * integrals[:1], np.cumsum(integrals, axis=0)])
        readings = values[first]
        spans = last > first
        lengths = np.diff(self.windows[spans]).reshape(-1, *[1] * (values.ndim - 1))
        readings[spans] = (antiderivative[last[spans]] - antiderivative[first[spans]]) / lengths
        return readings


def _phi(lengths: Array, rates: Array, order: int) -> Array:
    """φ(−length · rate) of that order, of shape (lengths, rates)."""
    terms = np.broadcast_to(np.eye(order + 1)[order, :, None], (len(lengths), order + 1, 1))
    return DiagonalPhi(-rates).step(lengths, terms)
