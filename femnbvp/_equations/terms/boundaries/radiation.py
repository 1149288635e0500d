"""Grey radiation to the surroundings."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ...._base.checks import Array
from ...._base.errors import InputError, StateRefused, warn
from ...._fem.space import Space
from ...._semidiscrete import StageTimes
from ...._spaces import FunctionSpace
from ...._types import Value, Where
from ...assembly import Assembly
from ..laws import Law, with_sign
from ..signs import Sign, when
from ..term import Term
from .base import BoundaryCondition, InflowBoundary, Overlaps
from .surfaces import SurfaceLaw

STEFAN_BOLTZMANN = 5.670374419e-8  # W/(m² K⁴), exact in the SI since 2019
# In kelvin this range lies between the background of space and liquid nitrogen, and is rare.
CELSIUS = 5.0, 70.0
ROOM = 300.0  # where the search starts if the surroundings are too cold to suggest anything


class RadiationBC(BoundaryCondition):
    """diffusion ∂u/∂n = emissivity · σ · (ambient⁴ − u⁴), in kelvin and SI units.

    The surface is grey, and sees only its surroundings. It adds to a `RobinBC` or a `NeumannBC` on
    the same facets. σ is 5.670374419e-8 W/(m² K⁴).

    Parameters
    ----------
    V : FunctionSpace
        The scalar space of the equation.
    emissivity : value of x, t and u
        From 0 to 1.
    ambient : value of x and t
        The temperature of the surroundings, in kelvin.
    where : group, predicate or list of them, optional
        By default the whole boundary.

    Raises
    ------
    InputError
        If `where` selects nothing, or a value is not usable. From `solve`, if a temperature falls
        below 0 K. Temperatures that look like Celsius get an `AccuracyWarning` there.

    Examples
    --------
    The NAFEMS benchmark T2, whose target is 927 K.

    >>> V = FunctionSpace(IntervalMesh(4, 0, 0.1), "P", 1)
    >>> bcs = [DirichletBC(V, 1000, "left"), RadiationBC(V, 0.98, 300, "right")]
    >>> print(solve(DiffusionEquation(V, diffusion=55.6, bcs=bcs))(0.1).round(1))
    927.0
    """

    def __init__(
        self, V: FunctionSpace, emissivity: Value, ambient: Value, where: Where = None
    ) -> None:
        self._boundary = Radiation(self._checked_space(V, ambient), emissivity, ambient, where)


class Radiation(InflowBoundary):
    kind = "RadiationBC"
    sets_level = True

    def __init__(self, space: Space, emissivity: Any, ambient: Any, where: Any) -> None:
        if space.components > 1:
            raise InputError(
                "RadiationBC needs a scalar space, of temperatures; got "
                f"{space.components} components. Give it the field of temperature, V.sub(i)."
            )
        super().__init__(space, where)
        (self._ambient,) = self.data(ambient, "the ambient value")
        (self._emissivity,) = self.coefficient(emissivity, "emissivity")

    def terms(self, overlaps: Overlaps) -> list[Term]:
        (place,) = self.places(overlaps)
        return [GreyBody(place, _outflow, [self._emissivity, self._ambient], repr(self))]


def _outflow(u: Array, emissivity: Array, ambient: Array) -> Array:
    return STEFAN_BOLTZMANN * emissivity * (np.square(np.square(u)) - np.square(np.square(ambient)))


class GreyBody(SurfaceLaw):
    """The law of radiation, with checks that the temperatures are in kelvin."""

    def add_to(self, assembly: Assembly) -> None:
        self._check_emissivity(assembly)
        warmest = self._warmest_surroundings(assembly)
        assembly.levels.append(lambda: warmest if warmest > CELSIUS[1] else ROOM)
        assembly.reviews.append(partial(self._warn_of_celsius, warmest))
        super().add_to(assembly)

    def outflow_law(self, laws: Sequence[Law]) -> Law:
        quadrature = self.place.quadrature
        emissivity = with_sign(laws[0], Sign.NOT_NEGATIVE, "emissivity", quadrature)
        outflow = super().outflow_law([emissivity, laws[1]])
        active = self.place.weights[:, None] > 0

        def checked(nodes: StageTimes, u: Array) -> Array:
            if u.min() <= 0 and (active & (u <= 0)).any():
                point, k = np.argwhere(active & (u <= 0))[0]
                raise StateRefused(
                    f"Radiation needs temperatures in kelvin, above 0, but u is {u[point, k]:.6g}"
                    f"{when(nodes.times[k])} and {quadrature.place(point)}. If the values are in "
                    "Celsius, add 273.15 to all of them. If not, more heat is drawn than there is."
                )
            return outflow(nodes, u)

        return checked

    def _check_emissivity(self, assembly: Assembly) -> None:
        emissivity = self.values[0]
        extremes = None if emissivity.value.state_dependent else emissivity.extremes(assembly)
        if extremes and extremes.values.max() > 1 + 1e-6:
            raise InputError(
                f"emissivity is a fraction from 0 to 1; got {extremes.values.max():.6g}. The order "
                "is RadiationBC(V, emissivity, ambient, where), and σ is included, in SI units."
            )

    def _warmest_surroundings(self, assembly: Assembly) -> float:
        """The largest ambient value. One below absolute zero is refused."""
        extremes = self.values[1].extremes(assembly)
        if extremes is None:
            return 0.0
        values = extremes.values
        warmest = float(values.max())
        if values.min() < -1e-9 * warmest or warmest < 0:
            coldest = extremes.describe(int(values.argmin()), self.place.quadrature.place)
            raise InputError(
                f"Radiation needs temperatures in kelvin, but the ambient value of "
                f"{self.nonlinearity} is {values.min():.6g} {coldest}. If the values are in "
                "Celsius, add 273.15 to them."
            )
        return warmest

    def _warn_of_celsius(self, warmest: float, states: Array) -> None:
        surface = self.place.trace @ states.T
        if CELSIUS[0] < warmest < CELSIUS[1]:
            found = f"its ambient value is at most {warmest:.4g}"
        elif surface.max() < CELSIUS[1]:
            hottest = self.place.quadrature.place(int(surface.max(axis=1).argmax()))
            found = f"u is at most {surface.max():.4g} there, at {hottest}"
        else:
            return
        warn(
            f"{self.nonlinearity} takes temperatures in kelvin, but {found} at any time, which "
            "looks like Celsius. If so, add 273.15 to all temperatures."
        )
