"""The responses of an equation with fixed coefficients, from Ritz modes that are exact in time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.checks import Array
from ..._base.errors import ConvergenceError
from ..._numerics.low_rank import leading_directions
from ..._solve.problem import Problem
from ..._time.piecewise import PiecewisePolynomial
from .readings import Readings, Schedule
from .responses import Input, SensitivityMatrix
from .ritz import RitzGoal, RitzModes, ritz_modes

# The response to one shape may carry an offset such as 293 K, so it must be close to rounding.
SHAPE_TOL = 1e-9


@dataclass(frozen=True, eq=False)
class _Channel:
    """Loads on the free dofs, which act through `signal`, or at the start if there is none."""

    loads: Any
    signal: PiecewisePolynomial | None
    _tables: dict[Schedule, tuple[Array, Array]] = field(default_factory=dict, init=False)

    def transfer(self, schedule: Schedule, rates: Array) -> Array:
        """The readings of modes with these rates, of shape (windows, profiles, rates)."""
        if self.signal is None:
            return schedule.of_start(rates)[:, None]
        return schedule.of_forcing(rates, self.signal)

    def transfer_of_load(
        self, schedule: Schedule, modes: RitzModes, load: int, windows: Array | slice = slice(None)
    ) -> Array:
        """The transfer at the rates of one load of a block."""
        if len(schedule.windows) > 10:
            chosen = replace(schedule, windows=schedule.windows[windows])
            return self.transfer(chosen, modes.rates[load])
        # With few windows, it is quicker to make one table for the whole block and keep it.
        rates, table = self._tables.get(schedule, (None, np.zeros(0)))
        if rates is not modes.rates:
            table = self.transfer(schedule, modes.rates.ravel())
            table = table.reshape(*table.shape[:2], *modes.rates.shape)
            self._tables[schedule] = (modes.rates, table)
        return table[:, :, load][windows]


class ModalResponses:
    """The `Responses` of a problem with one mass matrix and one stiffness matrix."""

    def __init__(self, problem: Problem, readings: Readings) -> None:
        self.readings = readings
        self.constraints = problem.constraints
        self.missed_error = 0.0
        self._pencil = problem.pencil
        self._mass = problem.discretisation.mass
        self._stiffness = problem.discretisation.stiffness

    def of_shapes(self, input: Input, shapes: Array, tol: float = SHAPE_TOL) -> tuple[Array, Array]:
        """Solve one forward problem for each mixture of shapes."""
        readings = self.readings
        schedule = readings.schedule
        sampled = _sampled(schedule)
        probe = self.constraints.restrict_columns(readings.probe)

        # A sensor beside a Dirichlet boundary sees the boundary values directly.
        lifts = shapes @ input.lifts
        profile_readings = schedule.averages(input.profiles)[readings.window, None]
        found = readings.of_state(lifts.T)[:, :, None] * profile_readings
        peaks = np.abs(lifts).max(axis=1)
        for channel in self._channels(input):
            for shape, modes, k in self._each_load([channel], shapes @ channel.loads, tol):
                at_sensors = (probe @ modes.basis[k].T) @ modes.mixing[k].T
                transfer = channel.transfer_of_load(schedule, modes, k)
                found[:, shape] += readings.paired(at_sensors, transfer)
                states = modes.combined(k, channel.transfer_of_load(sampled, modes, k).sum(axis=1))
                peaks[shape] = np.abs(states).max(initial=peaks[shape])
        return found, peaks

    def sensitivities(self, inputs: Sequence[Input], tol: float) -> list[SensitivityMatrix]:
        """Solve one adjoint problem for each sensor, which serves all inputs."""
        readings = self.readings
        probe = self.constraints.restrict_columns(readings.probe)
        channels = [self._channels(input) for input in inputs]
        all_channels = [channel for of_input in channels for channel in of_input]
        profile_readings = [readings.schedule.averages(input.profiles) for input in inputs]
        mixings: list[list[Any]] = [[] for _ in inputs]
        vectors: list[list[Array]] = [[] for _ in inputs]
        for sensor, modes, k in self._each_load(all_channels, probe, tol, adjoint=True):
            windows = readings.window[readings.sensor == sensor]
            for j, input in enumerate(inputs):
                # These are the coefficients of the adjoint fields in the sensor's Krylov basis.
                parts = []
                for channel in channels[j]:
                    transfer = channel.transfer_of_load(readings.schedule, modes, k, windows)
                    parts.append((transfer[:, 0] @ modes.mixing[k]).real)
                direct = profile_readings[j][windows] * bool(input.lifts.nnz)
                mixing, *parts, direct = _compressed([*parts, direct])

                rows = np.zeros((mixing.shape[1], input.size))
                if input.lifts.nnz:
                    rows += direct @ (readings.probe[sensor] @ input.lifts.T).toarray()
                for channel, part in zip(channels[j], parts, strict=True):
                    rows += (channel.loads @ (part @ modes.basis[k]).T).T
                mixings[j].append(sparse.coo_matrix(mixing))
                vectors[j].append(rows)
        # The rows came sensor by sensor, and go back into the order of the readings.
        order = np.argsort(np.argsort(readings.sensor, kind="stable"))
        return [
            SensitivityMatrix(sparse.block_diag(blocks, format="csr")[order], np.vstack(rows))
            for blocks, rows in zip(mixings, vectors, strict=True)
        ]

    def states(self, input: Input, values: Array) -> Callable[[Array], Array]:
        """Solve for modes that serve at all times, to the accuracy that a deviation needs."""
        schedule = self.readings.schedule
        if schedule.condition is not None:
            times = schedule.condition.T * np.array([0, 1e-3, 1e-2, 0.1, 1])
            schedule = _at_instants(schedule, times)
        if input.profiles.count == 1:
            shapes = values
            profile_weights = np.ones((len(values), 1))
        else:
            shapes = np.ones((1, 1))
            profile_weights = values
        # A standard deviation needs two digits. For a few shapes, two more cost little.
        tol = 1e-2 if len(shapes) > 6 else 1e-4
        blocks = []
        for channel in self._channels(input):
            for first, modes in self._blocks([channel], shapes @ channel.loads, schedule, tol):
                rows = slice(first, first + len(modes.rates))
                # The basis is a view of a larger store, which the copy sets free.
                blocks.append((channel, rows, replace(modes, basis=modes.basis.copy())))

        def at(times: Array) -> Array:
            instants = _at_instants(schedule, times)
            free = np.zeros((len(times), len(values), self._pencil.size))
            for channel, rows, modes in blocks:
                transfer = channel.transfer(instants, modes.rates.ravel())
                if len(shapes) == 1:
                    free += modes.combined(0, profile_weights @ transfer)
                else:
                    by_load = transfer.reshape(len(transfer), *modes.rates.shape).swapaxes(0, 1)
                    free[:, rows] += ((by_load @ modes.mixing).real @ modes.basis).swapaxes(0, 1)
            states = self.constraints.prolong(free.reshape(-1, self._pencil.size))
            states = states.reshape(len(times), len(values), -1)
            if input.lifts.nnz:
                lift_factors = instants.averages(input.profiles) @ profile_weights.T
                states += lift_factors[:, :, None] * (shapes @ input.lifts)
            return states

        return at

    def _channels(self, input: Input) -> list[_Channel]:
        """The ways in which an input drives the free dofs. There is at least one.

        Dirichlet values g act as the load −K g − M g'.
        """
        restrict = self.constraints.restrict_columns
        loads = restrict(input.loads - input.lifts @ self._stiffness.T)
        channels = [_Channel(loads, input.profiles)]
        channels += [_Channel(restrict(more), signal) for more, signal in input.modulated]
        if input.starts.nnz:
            mass = self.constraints.restrict_matrix(self._mass)
            channels.append(_Channel(input.starts[:, self.constraints.free] @ mass, None))
        if not input.profiles.steady:
            through_mass = restrict(-input.lifts @ self._mass)
            channels.append(_Channel(through_mass, input.profiles.derivative()))
        return [channel for channel in channels if channel.loads.count_nonzero()] or channels[:1]

    def _each_load(
        self, channels: list[_Channel], loads: Any, tol: float, adjoint: bool = False
    ) -> Iterator[tuple[int, RitzModes, int]]:
        """For each load: its number, the modes of its block, and its number in that block."""
        for first, modes in self._blocks(channels, loads, self.readings.schedule, tol, adjoint):
            for k in range(len(modes.rates)):
                yield first + k, modes, k

    def _blocks(
        self,
        channels: list[_Channel],
        loads: Any,
        schedule: Schedule,
        tol: float,
        adjoint: bool = False,
    ) -> Iterator[tuple[int, RitzModes]]:
        """The modes of each block of loads, with the number of its first load."""
        goal = _goal(channels, schedule, tol)
        with self._pencil:
            for first, modes in ritz_modes(self._pencil, loads, goal, adjoint=adjoint):
                if modes.error > 0.1:
                    raise ConvergenceError(
                        "The response of the readings to the unknowns did not converge. Refine the "
                        "mesh if flow dominates it, and shorten T if the solution grows steeply."
                    )
                if modes.error > tol:
                    self.missed_error = max(self.missed_error, modes.error)
                yield first, modes


def _goal(channels: list[_Channel], schedule: Schedule, tol: float) -> RitzGoal:
    """Ask that the transfer of each channel be accurate in a sample of the windows."""
    sampled = _sampled(schedule)
    shortest_lag = np.inf
    tested = []
    for channel in channels:
        signal = channel.signal
        if signal is not None and not signal.steady:
            shortest_lag = min(shortest_lag, float(np.median(signal.widths)))
            # The sum of the profiles and one random mixture stand for them all.
            mixtures = np.random.default_rng(0).standard_normal((signal.count, 2))
            mixtures[:, 0] = 1
            channel = replace(channel, signal=signal.combined(mixtures[:, : signal.count]))
        tested.append(channel)

    def functions(rates: Array) -> Array:
        return np.concatenate([each.transfer(sampled, rates).swapaxes(0, 1) for each in tested])

    return RitzGoal(
        functions,
        tol,
        schedule.shifts(shortest_lag),
        pole_at_zero=schedule.condition is not None and schedule.condition.periodic,
        sees_fast_modes=schedule.sees_start,
    )


def _sampled(schedule: Schedule) -> Schedule:
    """A few windows that stand for all: six spread evenly, the earliest, and one more instant."""
    if schedule.condition is None:
        return schedule
    windows = schedule.windows
    spread = np.linspace(0, len(windows) - 1, 6).astype(int)
    earliest = np.where(windows > 0, windows, np.inf).argmin(axis=0)
    chosen = windows[np.union1d(spread, earliest)]
    # No response vanishes by symmetry at the golden section of the interval.
    time = 0.618 * (windows.max() or schedule.condition.T)
    return replace(schedule, windows=np.vstack([chosen, [time, time]]))


def _at_instants(schedule: Schedule, times: Array) -> Schedule:
    return replace(schedule, windows=np.column_stack([times, times]))


def _compressed(parts: list[Array]) -> list[Array]:
    """A matrix Q with few orthonormal columns, and then for each part the R with part ≈ Q R."""
    if len(parts[0]) == 1:
        return [np.ones((1, 1)), *parts]
    joined = np.hstack([part / (np.abs(part).max() or 1.0) for part in parts])
    # A sensor that sees nothing still gets one column, so that every block has the usual shape.
    basis = (
        leading_directions(joined.T, relative=SHAPE_TOL) if joined.any() else np.eye(1, len(joined))
    )
    return [basis.T, *(basis @ part for part in parts)]
