"""The convection–diffusion–reaction equation."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError
from .._coefficients.fields import BySubdomain, Constant, Field, Symbolic
from .._coefficients.integration import load_vector
from .._coefficients.interpolation import holds_dofs, nodal_values, steady_fields
from .._coefficients.loads import SeparableTerm, TermAssembler
from .._coefficients.parse import terms
from .._fem.assembly import assembled_vector
from .._fem.basis import ShapeFunctions, mass_order, shape_batches, transformed
from .._fem.facets import Surface
from .._fem.space import Space, space_of
from .._mesh.quadrature import Points, rule
from .._spaces import FunctionSpace
from .._time.piecewise import Interval
from .base import Equation
from .bcs import BoundaryCondition
from .coefficients import Coefficients
from .defect import Data
from .spatial import SpatialModel
from .symbolic.compatibility import CompatibilityConditions
from .symbolic.powers import moments


class DiffusionEquation(Equation):
    """capacity · (u_t + velocity · ∇u) = div(diffusion ∇u) + reaction · u + source.

    `diffusion` is a value or a (dim, dim) nesting of values, and `velocity` a sequence of dim
    values. Only `source` and the boundary values may depend on time. The boundary is insulated
    where `bcs` give no condition.
    """

    def __init__(
        self,
        V: FunctionSpace,
        *,
        diffusion: Any = 1,
        capacity: Any = 1,
        velocity: Any = None,
        reaction: Any = 0,
        source: Any = 0,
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
        self._model = DiffusionModel(space, coefficients, source, bcs)


class DiffusionModel(SpatialModel):
    kind = "DiffusionEquation"

    def __init__(self, space: Space, coefficients: Coefficients, source: Any, bcs: Any) -> None:
        self.space, self._coefficients = space, coefficients
        self._source = TermAssembler(terms(source, space.mesh, "source"), self._load)
        self._dissipative = not coefficients.velocity
        super().__init__(space, bcs)
        transfers = (w for e in self._natural_terms for w in e.weights)
        cooling = all(not w.imag.any() and (w.real >= 0).all() for w in transfers)
        self._dissipative &= cooling

    def _cell_matrices(self) -> Iterator[tuple[Array, Array, Array]]:
        coefficients = self._coefficients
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
        return nodal_values(value, self.space, name, self._coefficients.capacity)

    def _action(self, data: Data) -> Array:
        def on_cells(shapes: ShapeFunctions) -> tuple[Array, Array]:
            points, coefficients = shapes.points, self._coefficients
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
        mesh = self.space.mesh
        cells = np.arange(0, mesh.nelements, mesh.nelements // 1000 + 1)
        points = Points(mesh, cells, *rule(mesh.refdom, mass_order(self.space)))
        return np.concatenate([field.at(points).ravel() for field in self._coefficients.fields])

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
            return self._source.separable_terms(interval)
        finally:
            vars(self).pop("_kept_batches", None)

    def _conduction(self, surface: Surface) -> Any:
        tables = []
        for points in surface.batches:
            diffusion = self._coefficients.diffusion_at(points).swapaxes(0, 1)
            gradients = ShapeFunctions(self.space, points).table(1)[0]
            tables.append((transformed(diffusion, points.normal)[:, None] * gradients).sum(axis=0))
        return surface.matrix(tables)

    def moments(self, value: Any) -> Iterator[Array] | None:
        conditions = [*self._dirichlet, *(natural.condition for natural in self._natural_terms)]
        steady = self._source.steady and all(bc.assemblers[0].steady for bc in conditions)
        if not (steady and self.space.lagrange) or holds_dofs(value, self.space):
            return None
        (f,) = steady_fields(value, self.space, "f")
        source = self._source.terms[0].field if self._source.terms else Constant(0.0, "source")
        fields = [f, source, *self._coefficients.fields]
        if not all(isinstance(field, Constant | Symbolic | BySubdomain) for field in fields):
            return None
        return self._symbolic_moments(f, source)

    def _symbolic_moments(self, f: Field, source: Field) -> Iterator[Array]:
        rim = CompatibilityConditions(self.space, self._dirichlet, self._natural_terms)
        yield from moments(f, source, self._coefficients, self.space, rim)

    def _unit(self) -> Array:
        return np.ones(self.space.size) if self.space.lagrange else self.nodal(1, "1")
