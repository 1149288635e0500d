"""What equations on a function space share: boundary conditions, and sums over their terms."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import skfem

from .._base.checks import Array
from .._base.errors import InputError
from .._coefficients.fields import ConstantField, Field
from .._coefficients.interpolation import holds_dofs, nodal_values, steady_fields
from .._coefficients.loads import SeparableTerm
from .._coefficients.quadrature.initial import conserving
from .._fem.assembly import Assembler, assemble_vector, mass_matrix
from .._fem.basis import ShapeFunctions
from .._fem.space import Space
from .._linalg.differences import DifferenceForm
from .._linalg.mass import is_definite
from .._mesh.links import warn_of_open_links
from .._mesh.seams import warn_of_open_seams
from .assembly import Assembly, FixedMatrices
from .base import Model
from .defect import Differentiated, DifferentiatedData
from .inflow import FacetRows
from .overlaps import resolved_overlaps, warn_of_hidden
from .terms.boundaries.base import boundaries_of
from .terms.boundaries.embedding import embedded
from .terms.term import Term
from .terms.values import Coefficient


class SpatialModel(Model):
    """m(u_t, v) + a(u, v) = L(v). A subclass gives the terms in the cells, and their rule."""

    kind: str  # its public name
    space: Space
    diffusion: Sequence[Coefficient] = ()  # the conductivity of a scalar u, if it has one
    may_fix_axis = True  # as u may be a radial or azimuthal component, which vanishes there

    def __init__(self, space: Space, cell_terms: Sequence[Term], bcs: Any) -> None:
        if isinstance(space.element, skfem.ElementTriSkeletonP0 | skfem.ElementTriSkeletonP1):
            raise InputError(
                f"{type(space.element).__name__} vanishes inside the cells, over which an equation "
                'is integrated. Use FunctionSpace(mesh, "P", degree).'
            )
        self.space = space
        self.size = space.size
        conditions = boundaries_of(bcs, space)
        self.boundaries = [bc for bc, _ in conditions]
        self.overlaps = resolved_overlaps(space, conditions, cell_terms)
        self.constraints = self.overlaps.constraints
        warn_of_hidden(conditions, self.overlaps, self.may_fix_axis)
        warn_of_open_links(space.mesh, [bc.facets for bc in self.boundaries])
        named = [bc.facets for bc in self.boundaries if not bc.everywhere]
        warn_of_open_seams(space.mesh, [*named, *(bc.covered[0] for bc in self.boundaries)])
        surface_terms = [
            embedded(term, part)
            for bc, part in conditions
            for term in bc.terms(self.overlaps.within(part))
        ]
        self.terms = [*cell_terms, *surface_terms]
        self.fixed = self._assemble_fixed()
        overlaps = self.overlaps
        self._facet_rows = partial(FacetRows, space, overlaps.claimed_facets, overlaps.held)

    @abstractmethod
    def _batches(self, extra_order: int) -> Iterable[ShapeFunctions]:
        """All cells, with a rule that may be `extra_order` degrees above the mass matrix's."""

    def _highest_derivative(self) -> int:
        """The order of the derivatives of u that the terms in the cells may take."""
        return 1

    def _assemble_fixed(self) -> FixedMatrices:
        space = self.space
        fixed = [term for term in self.terms if not term.varies]
        rates = [term for term in fixed if term.of_rate]
        others = [term for term in fixed if not term.of_rate]
        # One pass fills both matrices, since they share their pattern and their geometry.
        assembler = Assembler(space, 2)
        for shapes in self._batches(0):
            assembler.add_cells(shapes.dofs, [_cell_sum(others, shapes), _cell_sum(rates, shapes)])

        row_sums = np.zeros(space.size)
        stiffness_parts: list[Any] = []
        mass_parts: list[Any] = []
        for term in fixed:
            matrix = term.surface_matrix()
            if matrix is not None and (term.couples_cells or term.of_rate):
                (mass_parts if term.of_rate else stiffness_parts).append(matrix)
            elif matrix is not None:
                entries = matrix.tocoo()
                assembler.add_entries(entries.row, entries.col, [entries.data])
                row_sums = row_sums + matrix @ np.ones(space.size)
        stiffness, mass = assembler.matrices()
        stiffness = sum(stiffness_parts, stiffness)
        mass = sum(mass_parts, mass)
        regular = self._is_regular(mass)
        measures = regular and not any(term.of_rate and term.varies for term in self.terms)

        self._declared = self._cell_samples()
        scalar = space.lagrange and space.components == 1
        return FixedMatrices(
            mass=mass,
            stiffness=stiffness,
            inner_product=mass if measures else mass_matrix(space),
            differences=DifferenceForm(stiffness.tocsr(), row_sums) if scalar else None,
            dissipative=all(term.dissipative for term in self.terms),
            regular=regular,
        )

    def _is_regular(self, fixed_mass: Any) -> bool:
        """Whether the mass is Hermitian and positive definite on the unknowns."""
        rates = [term for term in self.terms if term.of_rate]
        if len(rates) == 1 and rates[0].definite is not None:
            return rates[0].definite
        if any(term.varies for term in rates):
            return False
        on_unknowns = self.constraints.restrict_matrix(fixed_mass)
        return not on_unknowns.shape[0] or is_definite(on_unknowns)

    def _cell_samples(self) -> Array:
        """A few values of the coefficients that `add_defect` reads again."""
        samples = (values for term in self.terms if term.acts_in_cells for values in term.samples())
        return np.concatenate([np.zeros(0), *samples])

    @property
    def norm_weight(self) -> Field:
        """The weight of the inner product, as far as it is known."""
        return ConstantField(1.0, "capacity")

    def _heat_weight(self, value: Any, name: str) -> Field:
        """The weight of the integral that data keep where their dofs cannot follow them."""
        return self.norm_weight

    def nodal(self, value: Any, name: str) -> Array:
        return nodal_values(value, self.space, name, self._heat_weight(value, name))

    def initial(self, value: Any, name: str) -> Array:
        nodal = self.nodal(value, name)
        if holds_dofs(value, self.space):
            return nodal
        fields = steady_fields(value, self.space, name)
        for leaf in self.space.itself.leaves:
            if leaf.space.lagrange:
                field = fields[leaf.components[0]]
                weight = self._heat_weight(field, name)
                nodal[leaf.dofs] = conserving(nodal[leaf.dofs], field, leaf.space, weight)
        return nodal

    def add_defect(self, assembly: Assembly, data: Differentiated) -> None:
        exact = DifferentiatedData.of(data.value, data.nodal, self.space)
        if exact is None:
            return
        if not np.allclose(self._cell_samples(), self._declared, rtol=1e-9, atol=0):
            raise InputError(
                "A callable of the equation returns other values now than when the equation was "
                "declared. Declare it again, or bind what the callable reads: `lambda x, k=k: ...`."
            )
        differences = self.fixed.differences
        if differences:
            defect = differences.times(data.nodal)[0]
        else:
            defect = self.fixed.stiffness @ data.nodal
        defect = defect - assemble_vector(self.size, self._cell_actions(exact))
        for term in self.terms:
            defect = defect - term.surface_action(exact, data.profile, assembly)
        assembly.add_load(SeparableTerm(defect[None], data.profile))

    def _cell_actions(self, data: DifferentiatedData) -> Iterable[tuple[Array, Array]]:
        """The dofs of each batch of cells, with a(f, ·) there."""
        for shapes in self._batches(2):
            derivatives = data.derivatives(shapes, self._highest_derivative())
            for term in self.terms:
                if term.acts_in_cells:
                    yield shapes.dofs, term.cell_action(shapes, derivatives, data.nodal)

    def __repr__(self) -> str:
        return f"<{self.kind} in {self.space!r}>"


def _cell_sum(terms: Sequence[Term], shapes: ShapeFunctions) -> Array:
    matrices = (term.cell_matrices(shapes) for term in terms)
    present = [matrix for matrix in matrices if matrix is not None]
    cells, local = shapes.dofs.shape
    return reduce(np.add, present) if present else np.zeros((cells, local, local))
