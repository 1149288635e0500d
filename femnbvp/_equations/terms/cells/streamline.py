"""Streamline stabilisation (Brooks and Hughes, Comput. Methods Appl. Mech. Eng. 32, 1982).

The residual of the equation in each cell is also tested with β · ∇v, where β is the flow times a
short time τ. That residual includes u_t and the source, so the exact solution makes it vanish.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...._base.checks import Array
from ...._coefficients.fields import Discrete, Field
from ...._coefficients.parse import ValueTerm, value_at_time
from ...._fem.assembly import assemble_vector
from ...._fem.space import Space
from ...._mesh.mapping import reference_table
from ...._mesh.quadrature import Points
from ...._mesh.reference import LAGRANGE
from ...._semidiscrete import StageTimes
from ...assembly import Assembly
from ..laws import Law
from ..nonlinear import Integral
from ..quadrature import Quadrature
from ..term import Term
from ..values import Coefficient, is_plain
from .integral import CellIntegral, coefficient_law, sampled_terms

#: A function of points, the time and u there, as a `Field` is.
Pointwise = Callable[[Points, float | None, Array | None], Array]
# A central difference over this part of a cell, or of u, is accurate to about its square.
STEP = 1e-5


def streamline_terms(
    space: Space,
    diffusion: Sequence[Coefficient],
    capacity: Coefficient,
    velocity: Sequence[Coefficient],
    drift: Sequence[Coefficient],
    reaction: Coefficient,
    sources: Sequence[Coefficient],
) -> list[Term]:
    """The residual's summands, with the divergences multiplied out, each against β · ∇v."""
    axes = range(space.mesh.dim())
    inputs = [*diffusion, *velocity, *drift, *[capacity] * bool(velocity)]
    shifts = partial(_upwind_shift, space, diffusion, capacity, velocity, drift)
    upwind = [_derived(partial(shifts, axis), inputs, "the streamline weight") for axis in axes]
    for beta in upwind:
        # A weight that varies in time is no short sum of products, so it is read like a law of u.
        beta.terms[0].field.state_dependent = beta.varies
    terms: list[Term] = [Streamline(space, upwind, [[capacity]], trial=0, of_rate=True)]
    if velocity:
        terms.append(Streamline(space, upwind, [[capacity, speed] for speed in velocity], trial=1))
    if drift:
        speeds = [_wave_speed(speed) for speed in drift]
        terms.append(Streamline(space, upwind, [[speed] for speed in speeds], trial=1))
    expansions = [_slope(speed, axis) for axis, speed in enumerate(drift)]
    terms += [Streamline(space, upwind, [[part]], trial=0) for part in expansions if part.terms]
    if reaction.terms:
        terms.append(Streamline(space, upwind, [[reaction]], trial=0, factor=-1.0))

    zero = Coefficient([], "0")
    if len(diffusion) == 1:
        diffusion = [diffusion[0] if i == j else zero for i in axes for j in axes]
    if space.degree > 1:
        terms.append(Streamline(space, upwind, [[k] for k in diffusion], trial=2, factor=-1.0))
    for i in axes:
        slopes = [_slope(diffusion[i * len(axes) + j], i) for j in axes]
        if any(slope.terms for slope in slopes):
            terms.append(Streamline(space, upwind, [[k] for k in slopes], trial=1, factor=-1.0))
    if space.axisymmetric:
        # In a body of revolution, a divergence has the further term (radial part) / r.
        by_radius = _derived(lambda points, t, u: 1 / points.x[0], [], "1 / r")
        radial = [[by_radius, k] for k in diffusion[: len(axes)]]
        terms.append(Streamline(space, upwind, radial, trial=1, factor=-1.0))
        if drift:
            terms.append(Streamline(space, upwind, [[by_radius, drift[0]]], trial=0))
    return [*terms, *(StreamlineSource(space, upwind, source) for source in sources)]


class Streamline(CellIntegral):
    """∫ (β · ∇v) (a · ∇ᵇu), where `row` holds the factors of each entry of a."""

    test = 1

    def __init__(
        self,
        space: Space,
        upwind: Sequence[Coefficient],
        row: Sequence[Sequence[Coefficient]],
        trial: int,
        factor: float = 1.0,
        of_rate: bool = False,
    ) -> None:
        self.trial = trial
        self.of_rate = of_rate
        sign = [_derived(lambda points, t, u: np.full((1, 1), factor), [], "−1")] * (factor != 1)
        super().__init__(space, [[*factors, beta, *sign] for beta in upwind for factors in row])


class StreamlineSource(Term):
    """∫ source β · ∇v."""

    def __init__(self, space: Space, upwind: Sequence[Coefficient], source: Coefficient) -> None:
        self._space = space
        self._upwind = upwind
        self._source = source
        self.data = [source, *(beta for beta in upwind if beta.state_dependent)]

    def add_to(self, assembly: Assembly) -> None:
        quadrature = Quadrature.in_cells(self._space, np.arange(self._space.mesh.nelements), 0)
        for axis, beta in enumerate(self._upwind):
            tests = quadrature.derivative(1, axis)
            if self.varies:
                weight = coefficient_law(beta, quadrature, assembly)
                sink = partial(_sink, weight, coefficient_law(self._source, quadrature, assembly))
                assembly.balance.add_nonlinear(Integral(quadrature, sink, tests))
                continue
            (shapes,) = quadrature.shapes
            along_axis = np.eye(len(self._upwind))[axis, :, None, None]
            sources = sampled_terms(self._source, quadrature, assembly)
            for one in sampled_terms(beta, quadrature, assembly):
                for load in (part for other in sources for part in one.times(other)):
                    densities = load.vectors.reshape(-1, *shapes.points.shape)
                    cells = (shapes.element_vectors(along_axis * d, 1) for d in densities)
                    vectors = [assemble_vector(self._space.size, [(shapes.dofs, c)]) for c in cells]
                    assembly.add_load(load.with_vectors(np.array(vectors)))


def _sink(weight: Law, source: Law, nodes: StageTimes, u: Array) -> Array:
    return -weight(nodes, u) * source(nodes, u)


class _Derived(Field):
    """A function of other values, which depends on whatever they do."""

    derived = True

    def __init__(self, function: Pointwise, inputs: Sequence[Coefficient], name: str) -> None:
        self._function = function
        self.name = name
        self.time_dependent = any(value.time_dependent for value in inputs)
        self.state_dependent = any(value.state_dependent for value in inputs)
        terms = [term for value in inputs for term in value.terms]
        self.breakpoints = [time for term in terms for time in term.field.breakpoints]

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        return np.atleast_2d(self._function(points, t, u))


def _derived(function: Pointwise, inputs: Sequence[Coefficient], name: str) -> Coefficient:
    return Coefficient([ValueTerm(_Derived(function, inputs, name))], name)


def _value(value: Coefficient, points: Points, t: float | None, u: Array | None) -> Array:
    parts = (
        term.field.at(points, t, u) * value_at_time(term.time, t or 0.0, value.name)
        for term in value.terms
    )
    return sum(parts, np.zeros(points.shape))


def _upwind_shift(
    space: Space,
    diffusion: Sequence[Coefficient],
    capacity: Coefficient,
    velocity: Sequence[Coefficient],
    drift: Sequence[Coefficient],
    axis: int,
    points: Points,
    t: float | None,
    u: Array | None,
) -> Array:
    """One component of β, with the τ that makes linear elements exact at the nodes of a rod."""
    flow = np.zeros((space.mesh.dim(), *points.shape))
    for own, speed in zip(flow, velocity, strict=False):
        own += (_value(capacity, points, t, u) * _value(speed, points, t, u)).real
    for own, speed in zip(flow, drift, strict=False):
        own += _value(_wave_speed(speed), points, t, u).real
    entries = np.array([_value(entry, points, t, u).real for entry in diffusion])
    squares = (flow**2).sum(axis=0)
    products = squares if len(entries) == 1 else (flow[:, None] * flow).reshape(entries.shape)
    conduction = (entries * products).sum(axis=0)  # the diffusion along the flow, times |flow|²

    # This rate is 2 |flow| over the distance between two nodes along the flow (Tezduyar and Park).
    reference = space.mesh.refdom
    centres = Points.at(space.mesh, points.cells, reference.p.mean(axis=1, keepdims=True))
    _, gradients = reference_table(LAGRANGE[reference][0](), centres.X, reference.nnodes)
    local = (centres.inverse * flow).sum(axis=1)
    rate = space.degree * np.abs(np.einsum("ai,anq->inq", gradients[..., 0], local)).sum(axis=0)
    with np.errstate(all="ignore"):  # Where nothing flows or nothing diffuses, limits stand in.
        peclet = squares**2 / (rate * conduction)
        upwinding = np.where(peclet > 1e-3, 1 / np.tanh(peclet) - 1 / peclet, peclet / 3)
        return np.where(rate > 0, upwinding * flow[axis] / rate, 0.0)


def _wave_speed(drift: Coefficient) -> Coefficient:
    """The derivative of drift · u by u, at which a change of u travels."""
    if not drift.state_dependent:
        return drift

    def speed(points: Points, t: float | None, u: Array | None) -> Array:
        assert u is not None
        less, more = (s * _value(drift, points, t, s * u) for s in (1 - STEP, 1 + STEP))
        return (more - less) / (2 * STEP)

    return _derived(speed, [drift], drift.name)


def _slope(value: Coefficient, axis: int) -> Coefficient:
    """The derivative along an axis within the cells, with t and u held."""

    def slope(field: Field, points: Points, t: float | None, u: Array | None) -> Array:
        total = np.zeros(points.shape)
        for direction, step in enumerate(STEP * np.eye(len(points.X))[:, :, None]):
            less, more = (field.at(replace(points, X=points.X + s), t, u) for s in (-step, step))
            total = total + (more - less) / (2 * STEP) * points.inverse[direction, axis]
        return total

    terms = [
        ValueTerm(
            _Derived(partial(slope, t.field), [Coefficient.of_field(t.field)], value.name), t.time
        )
        for t in value.terms
        if isinstance(t.field, Discrete) or not is_plain(t.field)
    ]
    return Coefficient(terms, value.name)
