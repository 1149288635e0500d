"""A function from readings, whose picture shows them too."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.checks import Array
from .._fem.space import space_of
from .._results.function import Function
from .._results.output.pictures import BAND
from .._results.solution import Solution
from .._results.steady import SteadyState
from .._spaces import FunctionSpace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class EstimatedFunction(Function):
    """It is drawn with the sensors, and in 1D with the band of its standard deviation."""

    def __init__(
        self, V: FunctionSpace, values: Array, sensors: Array | None, std: Array | None = None
    ) -> None:
        super().__init__(V, values)
        self._sensors, self._std = sensors, std

    def std(self) -> Function:
        """The standard deviation, of an estimate that has one."""
        std = np.zeros(len(self.values)) if self._std is None else self._std
        return EstimatedFunction(self.space, std, self._sensors)

    def plot(self, ax: Axes | None = None, **options: object) -> Figure:
        return _marked(super().plot(ax, **options), ax, self, self._std, self._sensors)


class EstimatedState(SteadyState):
    """The steady state for the estimates, from a solution that has a standard deviation."""

    def __init__(self, constant: Solution, sensors: Array) -> None:
        super().__init__(constant)
        self._sensors = sensors

    def std(self, t: float | None = None) -> Function:
        """The standard deviation, which is the same at any time t."""
        return EstimatedFunction(self.space, super().std().values, self._sensors)

    def plot(self, ax: Axes | None = None, **options: object) -> Figure:
        std = self.std().values if self.space.mesh.dim() == 1 else None
        return _marked(super().plot(ax, **options), ax, self, std, self._sensors)


def _marked(
    figure: Figure, ax: Any, w: Function, std: Array | None, sensors: Array | None
) -> Figure:
    axes: Any = figure.axes[0] if ax is None else ax
    places = space_of(w.space).doflocs
    if len(places) == 1 and std is not None:
        order = np.argsort(places[0], kind="stable")
        low, high = (w.values[order] + sign * BAND * std[order] for sign in (-1, 1))
        colour = axes.lines[-1].get_color()
        axes.fill_between(places[0, order], low, high, color=colour, alpha=0.25, linewidth=0)
    if sensors is not None:
        sensors = np.unique(sensors, axis=1)
        marks: dict[str, Any] = {"s": np.clip(1200 / len(sensors.T), 1, 24), "label": "sensors"}
        if len(places) == 1:  # along the lower edge
            sensors = np.vstack([sensors, np.full(sensors.shape, 0.02)])
            marks |= {"marker": "^", "transform": axes.get_xaxis_transform()}
        axes.scatter(*sensors, c="white", edgecolors="black", linewidths=0.6, zorder=3, **marks)
    return figure
