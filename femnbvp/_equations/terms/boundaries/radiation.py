"""Grey radiation to the surroundings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...._base.checks import Array, finite_array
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
from .surfaces import SurfaceLaw, SurfacePlace, SurfaceValue

STEFAN_BOLTZMANN = 5.670374419e-8  # W/(m² K⁴), exact in the SI since 2019
# In kelvin this range lies between the background of space and liquid nitrogen, and is rare.
CELSIUS = 5.0, 70.0
IF_CELSIUS = "If the values are in Celsius, add 273.15 to them, or give absolute_zero=-273.15."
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
        The temperature of the surroundings, on the scale of u.
    where : group, predicate or list of them, optional
        By default the whole boundary.
    absolute_zero : float, optional
        The value of u at 0 K: -273.15 for Celsius, or 0 to say that kelvin is meant, however cold.

    Raises
    ------
    InputError
        If `where` selects nothing, or a value is not usable. From `solve`, if a temperature falls
        below 0 K. Without `absolute_zero`, temperatures that look like Celsius get an
        `AccuracyWarning` there.

    Examples
    --------
    The NAFEMS benchmark T2, whose target is 927 K.

    >>> V = FunctionSpace(IntervalMesh(4, 0, 0.1), "P", 1)
    >>> bcs = [DirichletBC(V, 1000, "left"), RadiationBC(V, 0.98, 300, "right")]
    >>> print(solve(DiffusionEquation(V, diffusion=55.6, bcs=bcs))(0.1).round(1))
    927.0
    """

    def __init__(
        self,
        V: FunctionSpace,
        emissivity: Value,
        ambient: Value,
        where: Where = None,
        *,
        absolute_zero: float | None = None,
    ) -> None:
        space = self._checked_space(V, ambient)
        self._boundary = Radiation(space, emissivity, ambient, where, Scale.of(absolute_zero))


class Scale(NamedTuple):
    """The value of u at 0 K. If that was not `given`, kelvin is assumed and checked."""

    zero: float
    given: bool

    @classmethod
    def of(cls, absolute_zero: Any) -> Scale:
        if absolute_zero is None:
            return cls(0.0, False)
        zero = finite_array(absolute_zero, "absolute_zero", real=True)
        if zero.ndim or zero > 0:
            raise InputError(
                "absolute_zero is the value of u at 0 K, such as -273.15 for Celsius or 0 for "
                f"kelvin; got {absolute_zero!r}."
            )
        return cls(float(zero), True)

    @property
    def needs(self) -> str:
        """The start of a refusal."""
        rule = f"above absolute_zero={self.zero:g}" if self.given else "in kelvin, above 0"
        return f"Radiation needs temperatures {rule}"


def require_scalar(space: Space, what: str) -> None:
    if space.components > 1:
        raise InputError(
            f"{what} needs a scalar space, of temperatures; got {space.components} components. "
            "Give it the field of temperature, V.sub(i)."
        )


class Radiation(InflowBoundary):
    kind = "RadiationBC"
    sets_level = True

    def __init__(
        self, space: Space, emissivity: Any, ambient: Any, where: Any, scale: Scale
    ) -> None:
        require_scalar(space, self.kind)
        super().__init__(space, where)
        self._scale = scale
        (self._ambient,) = self.data(ambient, "the ambient value")
        (self._emissivity,) = self.coefficient(emissivity, "emissivity")

    def terms(self, overlaps: Overlaps) -> list[Term]:
        (place,) = self.places(overlaps)
        scale = self._scale

        def outflow(u: Array, emissivity: Array, ambient: Array) -> Array:
            return emissivity * (emission(u, scale) - emission(ambient, scale))

        return [GreyBody(place, outflow, [self._emissivity], self._ambient, scale, repr(self))]


def emission(u: Array, scale: Scale) -> Array:
    """What a black body at the temperature u sends out for each unit of area."""
    return STEFAN_BOLTZMANN * np.square(np.square(u - scale.zero))


class GreyBody(SurfaceLaw):
    """outflow(u, *emissivities, ambient), with checks that the temperatures suit their scale."""

    def __init__(
        self,
        place: SurfacePlace,
        outflow: Callable[..., Array],
        emissivities: Sequence[SurfaceValue],
        ambient: SurfaceValue | None,
        scale: Scale,
        name: str,
    ) -> None:
        super().__init__(place, outflow, [*emissivities, *([ambient] if ambient else [])], name)
        self.couples_cells = place.couples_cells
        self._emissivities = emissivities
        self._ambient = ambient
        self._scale = scale

    def add_to(self, assembly: Assembly) -> None:
        for emissivity in self._emissivities:
            self._check_emissivity(emissivity, assembly)
        warmest = self._warmest_surroundings(assembly)
        zero = self._scale.zero
        assembly.levels.append(lambda: zero + (warmest if warmest > CELSIUS[1] else ROOM))
        if not self._scale.given:
            assembly.reviews.append(partial(self._warn_of_celsius, warmest))
        super().add_to(assembly)

    def outflow_law(self, laws: Sequence[Law]) -> Law:
        quadrature = self.place.quadrature
        count = len(self._emissivities)
        signed = [with_sign(e, Sign.NOT_NEGATIVE, "emissivity", quadrature) for e in laws[:count]]
        outflow = super().outflow_law([*signed, *laws[count:]])
        active = self.place.weights[:, None] > 0
        scale = self._scale

        def checked(nodes: StageTimes, u: Array) -> Array:
            if u.min() <= scale.zero and (active & (u <= scale.zero)).any():
                point, k = np.argwhere(active & (u <= scale.zero))[0]
                raise StateRefused(
                    f"{scale.needs}, but u is {u[point, k]:.6g}{when(nodes.times[k])} and "
                    f"{quadrature.place(point)}. {IF_CELSIUS} If not, more heat is drawn than "
                    "there is."
                )
            return outflow(nodes, u)

        return checked

    def _check_emissivity(self, emissivity: SurfaceValue, assembly: Assembly) -> None:
        extremes = None if emissivity.value.state_dependent else emissivity.extremes(assembly)
        if extremes and extremes.values.max() > 1 + 1e-6:
            raise InputError(
                f"emissivity is a fraction from 0 to 1; got {extremes.values.max():.6g}. The order "
                "is RadiationBC(V, emissivity, ambient, where), and σ is included, in SI units."
            )

    def _warmest_surroundings(self, assembly: Assembly) -> float:
        """The largest ambient value, in kelvin. One below absolute zero is refused."""
        extremes = self._ambient.extremes(assembly) if self._ambient else None
        if extremes is None:
            return 0.0
        values = extremes.values - self._scale.zero
        warmest = float(values.max())
        if values.min() < -1e-9 * warmest or warmest < 0:
            coldest = extremes.describe(int(values.argmin()), self.place.quadrature.place)
            raise InputError(
                f"{self._scale.needs}, but the ambient value of {self.nonlinearity} is "
                f"{extremes.values.min():.6g} {coldest}. {IF_CELSIUS}"
            )
        return warmest

    def _warn_of_celsius(self, warmest: float, states: Array) -> None:
        surface = self.place.trial @ states.T
        if CELSIUS[0] < warmest < CELSIUS[1]:
            found = f"its ambient value is at most {warmest:.4g}"
        elif surface.max() < CELSIUS[1]:
            hottest = self.place.quadrature.place(int(surface.max(axis=1).argmax()))
            found = f"u is at most {surface.max():.4g} there, at {hottest}"
        else:
            return
        warn(
            f"{self.nonlinearity} takes temperatures in kelvin, but {found} at any time, which "
            "looks like Celsius. If so, add 273.15 to all temperatures, or give "
            "absolute_zero=-273.15. If kelvin is meant, give absolute_zero=0."
        )
