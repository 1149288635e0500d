"""What the readings, and the state, make of the inputs of a linear equation."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ..._base.checks import Array
from ..._base.errors import ConvergenceError
from ..._equations.base import Discretisation
from ..._linalg.pencil import Pencil
from ..._time.piecewise import PiecewisePolynomial
from .modal import Goal, Modes, modes_of
from .readings import Readings
from .transfer import Schedule

# Tuned (tests/inverse/test_responses.py). Responses to one shape may carry an offset such as 293 K,
# so they are close to rounding. A standard deviation needs two digits.
SHAPE_TOL = 1e-9
STATE_TOL = 1e-2
STATE_TIMES = 0, 1e-3, 1e-2, 0.1, 1  # of T
TESTED_WINDOWS, FEW_WINDOWS = 6, 10
SOME_TIME = 0.618  # of T: a time at which no response vanishes by symmetry


@dataclass(frozen=True, eq=False)
class Input:
    """How values enter an equation: as rows of sparse (shapes, dofs) matrices, times profiles.

    There is one shape or one profile, and a value for each of the others.
    """

    loads: Any
    lifts: Any  # Dirichlet values
    starts: Any  # initial values
    profiles: PiecewisePolynomial

    @property
    def size(self) -> int:
        return int(self.loads.shape[0]) * self.profiles.count


@dataclass(frozen=True, eq=False)
class SensitivityMatrix:
    """The matrix from values to readings, as mixing @ vectors. A sensor has few vectors."""

    mixing: Any  # sparse, unless the vectors are those of a spectrum
    vectors: Array

    def __call__(self, values: Array) -> Array:
        """The readings, one column for each row of `values`."""
        return np.asarray(self.mixing @ (self.vectors @ values.T))


@dataclass(frozen=True, eq=False)
class _Channel:
    """Loads on the unknowns, which act through `signal`, or at the start if there is none."""

    loads: Any
    signal: PiecewisePolynomial | None
    _tables: dict[Schedule, tuple[Array, Array]] = field(default_factory=dict, init=False)

    def of_load(
        self, schedule: Schedule, modes: Modes, load: int, windows: Array | slice = slice(None)
    ) -> Array:
        """The transfer at the rates of one load. For a few windows, a whole block's is kept."""
        if len(schedule.windows) > FEW_WINDOWS:
            own = replace(schedule, windows=schedule.windows[windows])
            return self.transfer(own, modes.rates[load])
        rates, table = self._tables.get(schedule, (None, np.zeros(0)))
        if rates is not modes.rates:
            table = self.transfer(schedule, modes.rates.ravel())
            table = table.reshape(*table.shape[:2], *modes.rates.shape)
            self._tables[schedule] = modes.rates, table
        return np.asarray(table[:, :, load][windows])

    def transfer(self, schedule: Schedule, rates: Array) -> Array:
        if self.signal is None:
            return schedule.of_start(rates)[:, None]
        return schedule.of_forcing(rates, self.signal)


class Responses(Protocol):
    """What an equation with zero data makes of its inputs, under the condition of the readings."""

    readings: Readings
    shortfall: float  # the largest relative error that was above its tolerance

    def of_shapes(self, input: Input, shapes: Array, tol: float = ...) -> tuple[Array, Array]:
        """The readings (readings, shapes, profiles) for mixtures of the input's shapes.

        With them comes the largest response to each mixture anywhere, for all profiles together.
        """

    def rows(self, inputs: Sequence[Input], tol: float) -> list[SensitivityMatrix]:
        """For inputs with one profile."""

    def states(self, input: Input, values: Array) -> Callable[[Array], Array]:
        """From any times to the dofs, of shape (times, rows of `values`, dofs)."""


class ModalResponses:
    """Those of an equation with fixed coefficients, from Ritz modes that are exact in time."""

    def __init__(self, pencil: Pencil, discrete: Discretisation, readings: Readings) -> None:
        self.pencil, self.readings, self._discrete = pencil, readings, discrete
        self.constraints = discrete.constraints
        self.shortfall = 0.0

    def of_shapes(self, input: Input, shapes: Array, tol: float = SHAPE_TOL) -> tuple[Array, Array]:
        readings, schedule = self.readings, self.readings.schedule
        lifts, tested = shapes @ input.lifts, self._tested(schedule)
        found = readings.of_state(lifts.T)[:, :, None]
        found = found * schedule.averages(input.profiles)[readings.window, None]
        peaks = np.abs(lifts).max(axis=1)
        probe = self.constraints.restrict_columns(readings.probe)
        for channel in self._channels(input):
            loads = shapes @ channel.loads
            for shape, modes, k in self._modes([channel], loads, schedule, tol):
                at_sensors = (probe @ modes.basis[k].T) @ modes.mixing[k].T
                transfer = channel.of_load(schedule, modes, k)
                found[:, shape] += readings.paired(at_sensors, transfer)
                states = modes.combined(k, channel.of_load(tested, modes, k).sum(axis=1))
                peaks[shape] = np.abs(states).max(initial=peaks[shape])
        return found, peaks

    def rows(self, inputs: Sequence[Input], tol: float) -> list[SensitivityMatrix]:
        """By one adjoint problem for each sensor."""
        readings, schedule = self.readings, self.readings.schedule
        channels = [self._channels(input) for input in inputs]
        probe = self.constraints.restrict_columns(readings.probe)
        mixings: list[list[Array]] = [[] for _ in inputs]
        vectors: list[list[Array]] = [[] for _ in inputs]
        levels = [schedule.averages(input.profiles) for input in inputs]
        every = [channel for own in channels for channel in own]
        for sensor, modes, k in self._modes(every, probe, schedule, tol, adjoint=True):
            window = readings.window[readings.sensor == sensor]
            for j, input in enumerate(inputs):
                parts = [
                    (c.of_load(schedule, modes, k, window)[:, 0] @ modes.mixing[k]).real
                    for c in channels[j]
                ]
                parts.append(levels[j][window] * bool(input.lifts.nnz))
                mixing, *parts = _compressed(parts)
                rows = np.zeros((mixing.shape[1], input.size))
                if input.lifts.nnz:
                    rows += parts[-1] @ (readings.probe[sensor] @ input.lifts.T).toarray()
                for channel, part in zip(channels[j], parts, strict=False):
                    rows += (channel.loads @ (part @ modes.basis[k]).T).T
                mixings[j].append(sparse.coo_matrix(mixing))
                vectors[j].append(rows)
        order = np.argsort(np.argsort(readings.sensor, kind="stable"))
        return [
            SensitivityMatrix(sparse.block_diag(blocks, format="csr")[order], np.vstack(rows))
            for blocks, rows in zip(mixings, vectors, strict=True)
        ]

    def states(self, input: Input, values: Array) -> Callable[[Array], Array]:
        schedule = self.readings.schedule
        if schedule.condition is not None:
            schedule = replace(schedule, windows=np.outer(STATE_TIMES, [schedule.condition.T] * 2))
        if input.profiles.count == 1:
            shapes, mixtures = values, np.ones((len(values), 1))
        else:
            shapes, mixtures = np.ones((1, 1)), values
        tol = STATE_TOL if len(shapes) > TESTED_WINDOWS else STATE_TOL**2
        parts = [
            (
                channel,
                slice(first, first + len(modes.rates)),
                replace(modes, basis=modes.basis.copy()),
            )
            for channel in self._channels(input)
            for first, modes, k in self._modes([channel], shapes @ channel.loads, schedule, tol)
            if not k
        ]

        def at(times: Array) -> Array:
            instants = replace(schedule, windows=np.column_stack([times, times]))
            free = np.zeros((len(times), len(values), self.pencil.size))
            for channel, rows, modes in parts:
                transfer = channel.transfer(instants, modes.rates.ravel())
                if len(shapes) == 1:
                    free += modes.combined(0, mixtures @ transfer)
                else:
                    by_load = transfer.reshape(len(transfer), *modes.rates.shape).swapaxes(0, 1)
                    free[:, rows] += ((by_load @ modes.mixing).real @ modes.basis).swapaxes(0, 1)
            states = self.constraints.prolong(free.reshape(-1, self.pencil.size))
            states = states.reshape(len(times), len(values), -1)
            if input.lifts.nnz:
                levels = instants.averages(input.profiles) @ mixtures.T
                states += levels[:, :, None] * (shapes @ input.lifts)
            return np.asarray(states)

        return at

    def _channels(self, input: Input) -> list[_Channel]:
        discrete, restrict = self._discrete, self.constraints.restrict_columns
        channels = [
            _Channel(restrict(input.loads - input.lifts @ discrete.stiffness.T), input.profiles)
        ]
        if input.starts.nnz:
            mass = self.constraints.restrict_matrix(discrete.mass)
            channels.append(_Channel(input.starts[:, self.constraints.free] @ mass, None))
        if not input.profiles.steady:
            through_mass = restrict(-input.lifts @ discrete.mass)
            channels.append(_Channel(through_mass, input.profiles.derivative()))
        return [channel for channel in channels if channel.loads.count_nonzero()] or channels[:1]

    def _modes(
        self,
        channels: list[_Channel],
        loads: Any,
        schedule: Schedule,
        tol: float,
        adjoint: bool = False,
    ) -> Iterator[tuple[int, Modes, int]]:
        """For each load its number, and the modes that hold it with its number there."""
        tested, shortest, probes = self._tested(schedule), np.inf, []
        for channel in channels:
            if (signal := channel.signal) is not None and not signal.steady:
                shortest = min(shortest, float(np.median(signal.widths)))
                both = np.random.default_rng(0).standard_normal((signal.count, 2)) ** [0, 1]
                channel = replace(channel, signal=signal.combined(both[:, : signal.count]))
            probes.append(channel)

        def functions(rates: Array) -> Array:
            groups = [channel.transfer(tested, rates).swapaxes(0, 1) for channel in probes]
            return np.concatenate(groups)

        condition = schedule.condition
        slow = condition is not None and condition.periodic
        goal = Goal(functions, tol, schedule.shifts(shortest), slow, schedule.sees_start)
        with self.pencil:
            for first, modes in modes_of(self.pencil, loads, goal, adjoint=adjoint):
                if modes.error > STATE_TOL * 10:
                    raise ConvergenceError(
                        "The response of the readings to the unknowns did not converge. Refine the "
                        "mesh if flow dominates it, and shorten T if the solution grows steeply."
                    )
                self.shortfall = max(self.shortfall, modes.error * (modes.error > tol))
                for k in range(len(modes.rates)):
                    yield first + k, modes, k

    @staticmethod
    def _tested(schedule: Schedule) -> Schedule:
        """A few windows that stand for all, with the earliest, and a time that sees something."""
        if schedule.condition is None:
            return schedule
        windows = schedule.windows
        spread = np.linspace(0, len(windows) - 1, TESTED_WINDOWS).astype(int)
        earliest = np.where(windows > 0, windows, np.inf).argmin(axis=0)
        chosen = windows[np.union1d(spread, earliest)]
        time = SOME_TIME * (windows.max() or schedule.condition.T)
        return replace(schedule, windows=np.vstack([chosen, [time, time]]))


def _compressed(parts: list[Array]) -> list[Array]:
    """A matrix with orthonormal columns, and fewer rows that it mixes into those of each part."""
    if len(parts[0]) == 1:
        return [np.ones((1, 1)), *parts]
    scales = [np.abs(part).max() or 1.0 for part in parts]
    joined = np.hstack([part / scale for part, scale in zip(parts, scales, strict=True)])
    left, sizes, _ = np.linalg.svd(joined, full_matrices=False)
    left = left[:, sizes >= SHAPE_TOL * sizes[0]]
    return [left, *(left.T @ part for part in parts)]
