"""What `infer` returns: the estimates, and functions whose pictures show the sensors too."""

from __future__ import annotations

import reprlib
from dataclasses import dataclass
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._base.checks import Array
from .._base.errors import InputError
from .._base.unknown import Unknown
from .._fem.space import SpaceHandle, space_of
from .._results.function import Function
from .._results.output.pictures import BAND
from .._results.solution import Solution, State
from .._results.steady import SteadyState

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A number, a `Function`, a `History` or coordinates. As a union, it would need a cast at each use.
Found: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Marginal:
    """The posterior of one unknown, as the user gets it."""

    name: str
    estimate: Found
    std: Found
    density: Function | None = None
    # For a number, this is its row in a factor of the covariance of all numbers, at any scale.
    # Zeros at its end may be left out.
    factor: Array | None = None


class Posterior:
    """What the readings say of each `Unknown`. It comes from `infer`.

    ``found[unknown]`` is the estimate. Plots of a `Function` mark the sensors, and those of a curve
    shade two standard deviations to either side.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(20), "P", 1)
    >>> place, power = Unknown(), Unknown(positive=True)
    >>> rod = DiffusionEquation(V, source=PointSource(place, power), bcs=[DirichletBC(V, 0)])
    >>> found = infer(rod, None, Samples([0.1, 0.9], [0.14, 0.06]), noise=0.001)
    >>> found[place].round(2), round(found[power], 2)
    (array([0.3]), 2.0)
    """

    def __init__(
        self,
        marginals: dict[Unknown, Marginal],
        solution: Solution | Function,
        noise: float | NDArray[np.float64],
        residuals: NDArray[np.float64],
    ) -> None:
        self._marginals = marginals
        self._solution = solution
        self._noise = noise
        self._residuals = residuals

    def __getitem__(self, unknown: Unknown) -> Found:
        """The estimate: the mean of the posterior, or its peak if the value is bounded.

        Parameters
        ----------
        unknown : Unknown
            One of those in the equation or the condition.

        Returns
        -------
        float, Function, History or ndarray
            A number, a field, a history, or the coordinates of a place.

        Raises
        ------
        InputError
            If `unknown` was not in the problem.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
        >>> wall = Unknown()
        >>> rod = DiffusionEquation(V, bcs=[DirichletBC(V, wall)])
        >>> round(infer(rod, None, Samples([0.2, 0.8], [5, 6]), noise=1)[wall], 6)
        5.5
        """
        return self._marginal(unknown).estimate

    def std(self, unknown: Unknown) -> Found:
        """The standard deviation of an estimate.

        It counts the noise, and what the readings leave open under the prior. It does not count
        errors of the equation or of its mesh. Where the noise is estimated, it is widened so that
        two deviations still hold the truth 95% of the time, as by Student's t.

        Parameters
        ----------
        unknown : Unknown
            One of those in the equation or the condition.

        Returns
        -------
        float, Function, History or ndarray
            Of the same kind as the estimate. It is infinite for a number that no reading bounds.

        Raises
        ------
        InputError
            If `unknown` was not in the problem.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
        >>> wall = Unknown()
        >>> rod = DiffusionEquation(V, bcs=[DirichletBC(V, wall)])
        >>> found = infer(rod, None, Samples([0.2, 0.4, 0.6, 0.8], [5, 6, 5, 6]), noise=1)
        >>> round(found.std(wall), 3)
        0.5
        """
        return self._marginal(unknown).std

    def covariance(self, *unknowns: Unknown) -> NDArray[np.float64]:
        """The covariance matrix of the estimates of some unknown numbers.

        Parameters
        ----------
        *unknowns : Unknown
            Numbers of the equation or the condition, in the order of the rows.

        Returns
        -------
        ndarray
            Its diagonal holds the squares of `std`. Entries are infinite for numbers that no
            reading bounds.

        Raises
        ------
        InputError
            If none is given, or one is a field, a history or a place, or was not in the problem.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
        >>> a, b = Unknown(), Unknown()
        >>> rod = DiffusionEquation(V, bcs=[DirichletBC(V, a, "left"), DirichletBC(V, b, "right")])
        >>> infer(rod, None, Samples([0.25, 0.75], [5, 6]), noise=1).covariance(a, b).round(6)
        array([[ 2.5, -1.5],
               [-1.5,  2.5]])
        """
        if not unknowns:
            raise InputError("covariance needs the unknown numbers, as in found.covariance(a, b).")
        marginals = [self._marginal(unknown) for unknown in unknowns]
        rows = []
        for marginal in marginals:
            if marginal.factor is None:
                raise InputError(
                    f"covariance takes unknown numbers, but the {marginal.name} is a field, a "
                    "history or a place. Use found.std(unknown)."
                )
            rows.append(marginal.factor / (np.linalg.norm(marginal.factor) or 1.0))
        directions = np.array(list(zip_longest(*rows, fillvalue=0.0)))
        correlations = directions.T @ directions
        np.fill_diagonal(correlations, 1.0)
        stds = np.array([marginal.std for marginal in marginals])
        # A number that no reading bounds has no infinite covariance with one that is bounded.
        bounded = np.isfinite(stds)
        related = (bounded[:, None] == bounded) & (correlations != 0)
        products = np.multiply(stds[:, None], stds, out=np.zeros(related.shape), where=related)
        return products * correlations

    def density(self, place: Unknown) -> Function:
        """The probability density of the place of a point source.

        Parameters
        ----------
        place : Unknown
            The one that was given to `PointSource` as its point.

        Returns
        -------
        Function
            Its integral is 1. If the place is known to better than a cell, the density is spread
            over the cells around it; ``found.std(place)`` is not.

        Raises
        ------
        InputError
            If `place` is not the place of a point source in the problem.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(20), "P", 1)
        >>> place = Unknown()
        >>> rod = DiffusionEquation(V, source=PointSource(place, 2), bcs=[DirichletBC(V, 0)])
        >>> found = infer(rod, None, Samples([0.1, 0.9], [0.14, 0.06]), noise=0.02)
        >>> round(found.density(place).integral(), 6)
        1.0
        """
        marginal = self._marginal(place)
        if marginal.density is None:
            raise InputError(
                f"Only the place of a PointSource has a density; got the {marginal.name}. Use "
                "found[unknown] and found.std(unknown)."
            )
        return marginal.density

    @property
    def solution(self) -> State:
        """The `Solution` for the estimates, with ``std(t)``; or the steady state, with ``std()``.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
        >>> rod = DiffusionEquation(V, source=Unknown())
        >>> u = infer(rod, InitialValue(0), Samples([0.5], [3], times=1), T=2, noise=0.1).solution
        >>> print(f"{u(2)(0.5):.2f} +- {u.std(2)(0.5):.2f}")
        6.00 +- 0.20
        """
        return self._solution

    @property
    def noise(self) -> float | NDArray[np.float64]:
        """The standard deviation of the readings that was used: one for all, or one for each.

        It is the stated one, unless that was left out or the readings are far noisier. If a
        covariance matrix was stated, it is that matrix.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
        >>> rod = DiffusionEquation(V, bcs=[DirichletBC(V, Unknown())])
        >>> round(infer(rod, None, Samples([0.2, 0.5, 0.8], [4, 5, 6])).noise, 6)
        1.0
        """
        return self._noise

    @property
    def residuals(self) -> NDArray[np.float64]:
        """Each reading less what `solution` gives for it.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
        >>> rod = DiffusionEquation(V, bcs=[DirichletBC(V, Unknown())])
        >>> infer(rod, None, Samples([0.2, 0.8], [4, 6]), noise=1).residuals.round(6)
        array([-1.,  1.])
        """
        return self._residuals

    def __repr__(self) -> str:
        lines = [f"<Posterior from {len(self._residuals):,} readings"]
        for marginal in self._marginals.values():
            if isinstance(marginal.std, float | np.ndarray):
                pairs = zip(np.ravel(marginal.estimate), np.ravel(marginal.std), strict=True)
                shown = ", ".join(f"{value:.6g} ± {std:.2g}" for value, std in pairs)
            else:
                shown = "a Function" if isinstance(marginal.std, Function) else "a History"
            lines.append(f"{marginal.name}: {shown}")
        return "; ".join(lines) + ">"

    def _marginal(self, unknown: object) -> Marginal:
        if not isinstance(unknown, Unknown) or unknown not in self._marginals:
            names = " and the ".join(marginal.name for marginal in self._marginals.values())
            raise InputError(
                f"{reprlib.repr(unknown)} is not an Unknown of this problem. Pass the very object "
                f"that was given for the {names}."
            )
        return self._marginals[unknown]


class EstimatedFunction(Function):
    """A function that is drawn with the sensors, and in 1D with the band of its deviation."""

    def __init__(
        self, V: SpaceHandle, values: Array, sensors: Array | None, std: Array | None = None
    ) -> None:
        super().__init__(V, values)
        self._sensors = sensors
        self._std = std

    def std(self) -> Function:
        """The standard deviation, which is zero if this is not an estimate."""
        std = np.zeros(len(self.values)) if self._std is None else self._std
        return EstimatedFunction(self.space, std, self._sensors)

    def plot(self, ax: Axes | None = None, **options: Any) -> Figure:
        figure = super().plot(ax, **options)
        if options.get("plane") is None:
            _annotate(figure.axes[0] if ax is None else ax, self, self._std, self._sensors)
        return figure


class EstimatedState(SteadyState):
    """The steady state for the estimates, from a solution that has a standard deviation."""

    def __init__(self, constant: Solution, sensors: Array) -> None:
        super().__init__(constant)
        self._sensors = sensors

    def std(self, t: float | None = None) -> Function:
        """The standard deviation, which is the same at any time t."""
        return EstimatedFunction(self.space, super().std().values, self._sensors)

    def plot(self, ax: Axes | None = None, **options: Any) -> Figure:
        std = self.std().values if self.space.mesh.dim() == 1 else None
        figure = super().plot(ax, **options)
        if options.get("plane") is None:
            _annotate(figure.axes[0] if ax is None else ax, self, std, self._sensors)
        return figure


def _annotate(axes: Any, function: Function, std: Array | None, sensors: Array | None) -> None:
    """Add the sensors to the picture of a function, and the band of its deviation to a curve."""
    places = space_of(function.space).doflocs
    is_curve = len(places) == 1
    if is_curve and std is not None:
        order = np.argsort(places[0], kind="stable")
        low = (function.values - BAND * std)[order]
        high = (function.values + BAND * std)[order]
        colour = axes.lines[-1].get_color()
        axes.fill_between(places[0, order], low, high, color=colour, alpha=0.25, linewidth=0)
    if sensors is not None:
        sensors = np.unique(sensors, axis=1)
        # The more sensors there are, the smaller their marks, so that the picture stays visible.
        style: dict[str, Any] = {"s": np.clip(1200 / sensors.shape[1], 1, 24), "label": "sensors"}
        if is_curve:
            # The marks lie along the lower edge of the axes.
            sensors = np.vstack([sensors, np.full(sensors.shape, 0.02)])
            style |= {"marker": "^", "transform": axes.get_xaxis_transform()}
        axes.scatter(*sensors, c="white", edgecolors="black", linewidths=0.6, zorder=3, **style)
