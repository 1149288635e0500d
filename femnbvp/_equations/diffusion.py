"""The convection–diffusion–reaction equation."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import skfem

from .._base.checks import Array
from .._base.errors import InputError
from .._coefficients.fields import BySubdomain, ConstantField, Field, Symbolic
from .._coefficients.interpolation import holds_dofs, steady_fields
from .._coefficients.parse import steady_field
from .._coefficients.quadrature.layers import averaged
from .._fem.basis import ShapeFunctions, shape_batches
from .._fem.components import AllDerivatives
from .._fem.space import Space, space_of
from .._spaces import FunctionSpace
from .._time.piecewise import Interval
from .._types import Value
from .base import Equation
from .coefficients import Coefficients
from .spatial import SpatialModel
from .symbolic.compatibility import CompatibilityConditions
from .symbolic.powers import moments
from .terms.boundaries.base import BoundaryCondition
from .terms.boundaries.periodic import Periodic
from .terms.cells.conduction import Conduction, parse_diffusion
from .terms.cells.phase_change import Melting, PhaseChange, parse_capacity
from .terms.cells.powers import ScaledLoad
from .terms.cells.sources import source_terms
from .terms.cells.storage import InitialCapacity, Storage
from .terms.cells.streamline import streamline_terms
from .terms.cells.tables import table_reviews
from .terms.cells.transport import Convection, Drift, Reaction, parse_velocity
from .terms.term import Term
from .terms.values import Coefficient, parse_coefficient, state_field


class DiffusionEquation(Equation):
    """capacity · (u_t + velocity · ∇u) = div(diffusion ∇u) + reaction · u + source.

    It is assembled and checked when it is declared. Each coefficient and the source may depend on
    x, on t and on u: through a SymPy symbol named ``u``, or a callable's parameter of that name.

    Parameters
    ----------
    V : FunctionSpace
        A scalar space whose element couples neighbouring cells.
    diffusion : value, or a (dim, dim) nesting of values, default 1
        The conductivity. It, or the Hermitian part of a tensor, may not be negative.
    capacity : value or PhaseChange, default 1
        The heat capacity for each unit of volume, which is real and positive, or 0 on a part where
        u follows the rest at once. If it depends on u, the stored heat is its integral over u. If
        it depends on t, it multiplies u_t.
    velocity : sequence of dim values, optional
        The flow, which carries u through any side that it crosses.
    drift : sequence of dim values, optional
        Adds div(drift · u) on the left. Then u is conserved: a side without a condition passes
        nothing, and a boundary's flux includes what the drift carries.
    supg : bool, default False
        Whether to stabilise convection and drift along the streamlines. Without that, the mesh
        must resolve their layers.
    reaction : value, default 0
        A positive value means growth.
    source : value, PointSource, Total, or a list of these, default 0
        The terms of a list add up.
    bcs : sequence of boundary conditions, optional
        The boundary is insulated where they give none.

    Raises
    ------
    InputError
        If a value is not usable, or has the wrong sign somewhere.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(20), "P", 2)
    >>> rod = DiffusionEquation(V, diffusion=1 / np.pi**2, bcs=[DirichletBC(V, 0)])
    >>> u = solve(rod, InitialValue(lambda x: np.sin(np.pi * x[0])), T=1)
    >>> print(u(1)(0.5).round(4))  # exp(−1)
    0.3679
    """

    def __init__(
        self,
        V: FunctionSpace,
        *,
        diffusion: Value = 1,
        capacity: Value | PhaseChange = 1,
        velocity: Value | None = None,
        drift: Value | None = None,
        supg: bool = False,
        reaction: Value = 0,
        source: Value = 0,
        bcs: Sequence[BoundaryCondition] = (),
    ) -> None:
        space = space_of(V, "DiffusionEquation")
        if space.components > 1 or space.dofs.interior_dofs.size == space.size:
            raise InputError(
                "DiffusionEquation needs a scalar element that couples neighbouring cells; got "
                f'{type(space.element).__name__}. Use FunctionSpace(mesh, "P", degree), or a '
                "WeakEquation."
            )
        if isinstance(space.element, skfem.ElementTriMorley):
            raise InputError(
                "Morley's element is for plates, and does not converge for an equation of second "
                'order. Use FunctionSpace(mesh, "P", degree).'
            )
        others = {
            "diffusion": diffusion,
            "velocity": velocity,
            "drift": drift,
            "reaction": reaction,
        }
        for name, value in others.items():
            if isinstance(value, PhaseChange):
                raise InputError(f"A PhaseChange is a capacity, and cannot be the {name}.")
        if supg not in (True, False):
            raise InputError(f"supg must be True or False; got {reprlib.repr(supg)}.")
        self._model = DiffusionModel(
            space, diffusion, capacity, velocity, drift, reaction, source, bcs, supg
        )


class DiffusionModel(SpatialModel):
    may_fix_axis = False
    kind = "DiffusionEquation"

    def __init__(
        self,
        space: Space,
        diffusion: Any,
        capacity: Any,
        velocity: Any,
        drift: Any,
        reaction: Any,
        source: Any,
        bcs: Any,
        supg: bool,
    ) -> None:
        self.diffusion = parse_diffusion(diffusion, space)
        self.capacity, latent = parse_capacity(capacity, space)
        (growth,) = parse_coefficient(reaction, space.mesh, "reaction")
        self.reaction = growth.averaged(partial(averaged, space=space))
        self.velocity = parse_velocity(velocity, space.mesh)
        self.drift = parse_velocity(drift, space.mesh, "drift")
        self.sources, self.paths = source_terms(space, source)
        self.stabilised = bool(supg and (self.velocity or self.drift))

        terms: list[Term] = [Conduction(space, self.diffusion), Storage(space, self.capacity)]
        terms += [Melting(space, cells, heat, self.velocity) for cells, heat in latent]
        if self.reaction.terms:
            terms.append(Reaction(space, self.reaction))
        if self.velocity:
            terms.append(Convection(space, self.capacity, self.velocity))
        if self.drift:
            terms.append(Drift(space, self.drift))
        if self.stabilised:
            densities = [source.density for source in self.sources if source.density.terms]
            values = self.diffusion, self.capacity, self.velocity, self.drift, self.reaction
            terms += streamline_terms(space, *values, densities)
        given = {"diffusion": diffusion, "capacity": capacity, "reaction": reaction}
        terms += table_reviews(given, space.mesh)
        super().__init__(space, [*terms, *self.sources, *self.paths], bcs)
        self.constant_one = np.ones(space.size) if space.lagrange else self.nodal(1, "1")

    def _batches(self, extra_order: int) -> Iterator[ShapeFunctions]:
        for shapes in shape_batches(self.space, extra_order):
            yield AllDerivatives(self.space, shapes.points) if self.stabilised else shapes

    def _highest_derivative(self) -> int:
        return 2 if self.stabilised and self.space.degree > 1 else 1

    @property
    def values(self) -> list[Coefficient]:
        """Every entry of every coefficient in the cells."""
        return [*self.diffusion, self.capacity, *self.velocity, *self.drift, self.reaction]

    def coefficients(self, interval: Interval, state: Array) -> Coefficients:
        """The coefficients. Those that vary have their means over time, at the dofs `state`."""
        u = state_field(self.space, state)
        return self._as_fields(lambda value: value.mean(interval, u))

    def _as_fields(self, field_of: Callable[[Coefficient], Field]) -> Coefficients:
        return Coefficients(
            dim=int(self.space.mesh.dim()),
            diffusion=[field_of(entry) for entry in self.diffusion],
            capacity=field_of(self.capacity),
            velocity=[field_of(entry) for entry in self.velocity],
            reaction=field_of(self.reaction),
            drift=[field_of(entry) for entry in self.drift],
        )

    @property
    def norm_weight(self) -> Field:
        measures = self.fixed.regular and not self.capacity.varies
        return self.capacity.field if measures else super().norm_weight

    def _heat_weight(self, value: Any, name: str) -> Field:
        if holds_dofs(value, self.space) or (self.fixed.regular and not self.capacity.varies):
            return self.norm_weight
        return InitialCapacity(self.capacity, steady_field(value, self.space.mesh, name))

    def moments(self, value: Any) -> Iterator[Array] | None:
        if self.time_dependent_names() or not self.space.lagrange or holds_dofs(value, self.space):
            return None
        (f,) = steady_fields(value, self.space, "f")
        coefficients = self._as_fields(lambda entry: entry.field)
        sources = [term.field for source in self.sources for term in source.data[0].terms]
        fields = [f, *sources, *coefficients.fields]
        if not all(isinstance(field, ConstantField | Symbolic | BySubdomain) for field in fields):
            return None
        source = sources[0] if sources else ConstantField(0.0, "source")
        return self._symbolic_moments(f, source, coefficients)

    def _symbolic_moments(
        self, f: Field, source: Field, coefficients: Coefficients
    ) -> Iterator[Array]:
        loads = [term.assembler for term in self.sources]
        loads += [assembler for bc in self.boundaries for assembler in bc.drive]
        has_powers = any(isinstance(load, ScaledLoad) for load in loads)
        obstacles = {
            "a cut": len(self.space.cut),
            "a ContactBC": any(len(bc.covered[0]) for bc in self.boundaries),
            "a PeriodicBC": any(isinstance(bc, Periodic) for bc in self.boundaries),
            "drift or supg": self.drift or self.stabilised,
            "axisymmetry": self.space.axisymmetric,
            "a list of sources, a Total or a PointSource": len(self.sources) > 1 or has_powers,
        }
        for obstacle in filter(obstacles.get, obstacles):
            raise InputError(f"Powers are not taken symbolically with {obstacle}; supply powers=.")
        compatibility = CompatibilityConditions(self.space, self.boundaries, self.terms)
        yield from moments(f, source, coefficients, self.space, compatibility)
