"""The convection–diffusion–reaction equation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError
from .._coefficients.fields import BySubdomain, ConstantField, Discrete, Field, Symbolic
from .._coefficients.integration import load_vector
from .._coefficients.interpolation import holds_dofs, nodal_values, steady_fields
from .._coefficients.loads import SeparableTerm
from .._coefficients.parse import ValueTerm
from .._fem.assembly import assembled_vector
from .._fem.basis import ShapeFunctions, mass_order, shape_batches, transformed
from .._fem.facets import Surface
from .._fem.function import DiscreteFunction
from .._fem.space import Space, space_of
from .._mesh.quadrature import Points, rule
from .._spaces import FunctionSpace
from .._time.piecewise import Interval
from .._types import Value
from .base import Equation
from .bcs import BoundaryCondition
from .coefficients import Coefficients
from .defect import DifferentiatedData
from .sources import ScaledLoad, source_assemblers
from .spatial import SpatialModel
from .symbolic.compatibility import CompatibilityConditions
from .symbolic.powers import moments
from .terms.cells import CellTerms
from .terms.parts import Parts
from .terms.surfaces import add_conduction
from .terms.values import PhaseChange, Varying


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
        The heat capacity for each unit of volume, which is real and positive. If it depends on u,
        the stored heat is its integral over u. If it depends on t, it multiplies u_t.
    velocity : sequence of dim values, optional
        Convection is not stabilised, so the mesh must resolve its layers.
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
        coefficients = Coefficients(space.mesh, diffusion, capacity, velocity, reaction)
        coefficients.average_jumps(space)
        self._model = DiffusionModel(space, coefficients, source, bcs)


class DiffusionModel(SpatialModel):
    kind = "DiffusionEquation"
    coefficients: Coefficients

    def __init__(self, space: Space, coefficients: Coefficients, source: Any, bcs: Any) -> None:
        self.space, self.coefficients = space, coefficients
        self._source, self.state_sources = source_assemblers(space, source, self._load)
        self.source_terms = [term for assembler in self._source for term in assembler.terms]
        self._dissipative = not coefficients.velocity
        super().__init__(space, bcs)
        transfers = (w for e in self.natural_terms for w in e.weights)
        cooling = all(not w.imag.any() and (w.real >= 0).all() for w in transfers)
        self._dissipative &= cooling

    def _varying_values(self) -> list[Varying]:
        own = [value for values in self.coefficients.varying.values() for value in values]
        return [*own, *self.state_sources, *super()._varying_values()]

    def _add_varying(self, parts: Parts) -> None:
        cells = CellTerms(self.space, parts)
        self.coefficients.add_varying(cells)
        for source in self.state_sources:
            cells.source(source)
        super()._add_varying(parts)
        if "diffusion" in self.coefficients.varying and parts.inflows and parts.inflows.conduction:
            add_conduction(self.coefficients.varying["diffusion"], *parts.inflows.conduction, parts)

    def _freeze(self, interval: Interval, state: Array) -> None:
        u = Discrete(DiscreteFunction(self.space.public, state), 0, "u")
        self.coefficients = self.coefficients.frozen(interval, u)

    def _cell_matrices(self) -> Iterator[tuple[Array, Array, Array]]:
        coefficients = self.coefficients
        for shapes in shape_batches(self.space, 0):
            points = shapes.points
            diffusion = coefficients.diffusion_at(points)
            capacity, reaction = coefficients.capacity_at(points), coefficients.reaction_at(points)
            self._dissipative &= coefficients.checked_damping(points, diffusion, capacity, reaction)
            stiffness = shapes.element_matrices(diffusion, 1, 1)
            if coefficients.velocity:
                flow = capacity * coefficients.velocity_at(points)
                stiffness = stiffness + shapes.element_matrices(flow[None], 0, 1)
            if reaction.any():
                stiffness = stiffness - shapes.element_matrices(reaction[None, None], 0, 0)
            yield shapes.dofs, stiffness, shapes.element_matrices(capacity[None, None], 0, 0)

    def nodal(self, value: Any, name: str) -> Array:
        return nodal_values(value, self.space, name, self.coefficients.capacity)

    def _action(self, data: DifferentiatedData) -> Array:
        def on_cells(shapes: ShapeFunctions) -> tuple[Array, Array]:
            points, coefficients = shapes.points, self.coefficients
            (value,), (gradient,) = data.derivatives(shapes, 1)
            density = -coefficients.reaction_at(points) * value
            if coefficients.velocity:
                flow = coefficients.capacity_at(points) * coefficients.velocity_at(points)
                density = density + (flow * gradient).sum(axis=0)
            conduction = transformed(coefficients.diffusion_at(points), gradient)
            return shapes.dofs, shapes.element_vectors(conduction, 1) + shapes.element_vectors(
                density
            )

        return assembled_vector(self.space.size, map(on_cells, shape_batches(self.space, 2)))

    def _fingerprint(self) -> Array:
        return self._sampled(self.coefficients.fields)

    def probe(self) -> bytes:
        fields = [term.field for term in self.source_terms if not term.field.time_dependent]
        return super().probe() + self._sampled(fields).tobytes()

    def _sampled(self, fields: list[Field]) -> Array:
        """The fields that are not constant, in a thousand cells at most."""
        mesh = self.space.mesh
        cells = np.arange(0, mesh.nelements, mesh.nelements // 1000 + 1)
        points = Points(mesh, cells, *rule(mesh.refdom, mass_order(self.space)))
        values = (field.at(points).ravel() for field in fields if field.constant is None)
        return np.concatenate([np.zeros(0), *values])

    def _value_terms(self) -> list[ValueTerm]:
        return [*super()._value_terms(), *self.source_terms]

    def _load(self, field: Field, t: float | None) -> Array:
        """∫ field · v."""
        kept = self._kept_batches if field.time_dependent else None
        return load_vector(self.space, field, t, kept)

    @cached_property
    def _kept_batches(self) -> list[ShapeFunctions]:
        """A source that moves is sampled many times, at the same points."""
        return list(shape_batches(self.space, 2))

    def _sources(self, interval: Interval) -> list[SeparableTerm]:
        try:
            return [term for part in self._source for term in part.separable_terms(interval)]
        finally:
            vars(self).pop("_kept_batches", None)

    def _conduction(self, surface: Surface) -> Any:
        tables = []
        for points in surface.batches:
            diffusion = self.coefficients.diffusion_at(points).swapaxes(0, 1)
            gradients = ShapeFunctions(self.space, points).table(1)[0]
            tables.append((transformed(diffusion, points.normal)[:, None] * gradients).sum(axis=0))
        return surface.matrix(tables)

    def moments(self, value: Any) -> Iterator[Array] | None:
        if self.time_dependent_names() or not self.space.lagrange or holds_dofs(value, self.space):
            return None
        (f,) = steady_fields(value, self.space, "f")
        sources = [term.field for term in self.source_terms]
        fields = [f, *sources, *self.coefficients.fields]
        if not all(isinstance(field, ConstantField | Symbolic | BySubdomain) for field in fields):
            return None
        return self._symbolic_moments(f, sources[0] if sources else ConstantField(0.0, "source"))

    def _symbolic_moments(self, f: Field, source: Field) -> Iterator[Array]:
        space, sources = self.space, [part for part in self._source if part.terms]
        obstacles = {
            "a cut": len(space.cut),
            "a PeriodicBC": self._periodic,
            "axisymmetry": space.axisymmetric,
            "a list of sources, a Total or a PointSource": len(sources) > 1
            or any(isinstance(part, ScaledLoad) for part in sources)
            or any(
                isinstance(part, ScaledLoad) for bc in self.boundaries for part in bc.assemblers
            ),
        }
        for obstacle in filter(obstacles.get, obstacles):
            raise InputError(f"Powers are not taken symbolically with {obstacle}; supply powers=.")
        compatibility = CompatibilityConditions(space, self.dirichlet, self.natural_terms)
        yield from moments(f, source, self.coefficients, space, compatibility)

    def _unit(self) -> Array:
        return np.ones(self.space.size) if self.space.lagrange else self.nodal(1, "1")
