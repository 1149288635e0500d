"""What equations on a function space share: boundary conditions, loads and the weak action."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError
from .._coefficients.interpolation import nodal_values
from .._coefficients.loads import Forcing, SeparableTerm
from .._coefficients.parse import ValueTerm
from .._fem.assembly import Assembler
from .._fem.facets import Surface
from .._fem.space import Space
from .._linalg.differences import DifferenceForm
from .._mesh.links import warn_of_open_links
from .._time.piecewise import Interval
from .base import Differentiated, Discretisation, Model
from .bcs import boundaries_of
from .boundary import Dirichlet, Natural, Radiation
from .contact import Contact
from .defect import DifferentiatedData
from .flux import Fluxes, NaturalTerm
from .overlaps import constraints_of, warn_of_hidden
from .periodic import Periodic
from .terms.parts import Parts
from .terms.surfaces import SurfaceTerms, add_contact
from .terms.values import Variation, Varying

PROBED_FACETS = 64  # tuned: enough to see a callable change, at no cost worth measuring


class SpatialModel(Model):
    """m(u_t, v) + a(u, v) = L(v). A subclass gives the integrals over cells."""

    kind: str  # its public name
    space: Space
    _dissipative = False

    def __init__(self, V: Space, bcs: Any) -> None:
        self.space = V
        self.boundaries = conditions = boundaries_of(bcs, V)
        self.dirichlet = [bc for bc in conditions if isinstance(bc, Dirichlet)]
        self._periodic = [bc for bc in conditions if isinstance(bc, Periodic)]
        self._contacts = [bc for bc in conditions if isinstance(bc, Contact)]
        # A facet whose value is fixed takes whatever flows through it.
        fixed = [bc.facets for bc in self.dirichlet if V.components == 1 and bc.fixes_values]
        self._fixed_facets = np.unique(np.concatenate([np.zeros(0, int), *fixed]))
        self.natural_terms = [
            NaturalTerm.of(bc, self._fixed_facets) for bc in conditions if isinstance(bc, Natural)
        ]
        warn_of_hidden(conditions, self._fixed_facets)
        warn_of_open_links(V.mesh, [bc.facets for bc in conditions])
        self.constraints, self._images = constraints_of(V.size, self.dirichlet, self._periodic)
        self._stiffness, self._mass, self._differences = self._matrices()
        self._declared = self._fingerprint()
        radiating = [repr(bc) for bc in conditions if isinstance(bc, Radiation)]
        self.variation = Variation.of(self._varying_values(), radiating)

    @property
    def matrices(self) -> tuple[Any, Any]:
        """K and M on all dofs, without the terms that vary."""
        return self._stiffness, self._mass

    def _varying_values(self) -> list[Varying]:
        return [value for bc in self.boundaries for value in bc.varying]

    def _add_varying(self, parts: Parts) -> None:
        for natural in self.natural_terms:
            if natural.condition.varying:
                SurfaceTerms(natural.condition, natural.weights[0], parts).add()
        for contact in self._contacts:
            if contact.varying:
                add_contact(contact, parts)

    def frozen(self, interval: Interval, state: Array) -> Model:
        other = cast(SpatialModel, super().frozen(interval, state))
        other._freeze(interval, state)
        other._stiffness, other._mass, other._differences = other._matrices()
        other._declared = other._fingerprint()
        return other

    @abstractmethod
    def _freeze(self, interval: Interval, state: Array) -> None:
        """Put means in place of what varies in the cells."""

    def _matrices(self) -> tuple[Any, Any, DifferenceForm | None]:
        space = self.space
        assembler, transfer = Assembler(space, 2), np.zeros(space.size)
        for dofs, stiffness, mass in self._cell_matrices():
            assembler.add_cells(dofs, [stiffness, mass])
        for natural in self.natural_terms:
            if natural.condition.transfer:
                matrix = natural.condition.matrix(natural.weights)
                assembler.add_entries(matrix.row, matrix.col, [matrix.data])
                transfer = transfer + matrix @ np.ones(space.size)
        stiffness, mass = assembler.matrices()
        stiffness = sum((contact.matrix() for contact in self._contacts), stiffness)
        nodal = space.lagrange and space.components == 1
        return stiffness, mass, DifferenceForm(stiffness.tocsr(), transfer) if nodal else None

    @abstractmethod
    def _cell_matrices(self) -> Iterable[tuple[Array, Array, Array]]:
        """Batches of dofs (n, local), with the cell matrices of a and of m."""

    @abstractmethod
    def _sources(self, interval: Interval) -> list[SeparableTerm]:
        """L(·)."""

    @abstractmethod
    def _action(self, data: DifferentiatedData) -> Array:
        """a(f, ·), over the cells."""

    @abstractmethod
    def _fingerprint(self) -> Array:
        """A few values of the coefficients of a, which show whether a callable has changed."""

    def _conduction(self, surface: Surface) -> Any:
        """The sparse matrix from dofs to an estimate of the inflow per area, if there is one."""
        return None

    def _unit(self) -> Array | None:
        """The dofs of the function 1, if testing with it gives the balance of heat."""
        return None

    def nodal(self, value: Any, name: str) -> Array:
        return nodal_values(value, self.space, name)

    def time_dependent_names(self) -> list[str]:
        return super().time_dependent_names() + [
            term.field.name
            for term in self._value_terms()
            if term.time is not None or term.field.time_dependent
        ]

    def probe(self) -> bytes:
        found = [self._fingerprint()]
        for bc in self.boundaries:
            fields = [term.field for assembler in bc.assemblers for term in assembler.terms]
            fields += bc.transfer if isinstance(bc, Natural) else []
            if fields := [f for f in fields if f.constant is None and not f.time_dependent]:
                surface = Surface(self.space, bc.facets[:: len(bc.facets) // PROBED_FACETS + 1])
                found += map(surface.values, fields)
        return np.concatenate(found).tobytes()

    def _value_terms(self) -> list[ValueTerm]:
        """The terms of the boundary values and, in a subclass, of the sources."""
        return [term for bc in self.boundaries for part in bc.assemblers for term in part.terms]

    def _fixed_part(
        self, interval: Interval, data: Sequence[Differentiated], load: Array | None
    ) -> Discretisation:
        size, forcing = self.space.size, Forcing(interval.T)
        for separable in self._sources(interval):
            forcing.add("loads", separable)
        for natural in self.natural_terms:
            natural.separable(forcing, interval)
        for differentiated in data:
            if (defect := self._defect(differentiated, forcing)) is not None:
                forcing.add("loads", SeparableTerm(defect[None], differentiated.profile))
        if load is not None:
            forcing.add("loads", SeparableTerm(load[None]))
        self._add_lifts(forcing, interval)
        loads, lifts = forcing.rows("loads", size), forcing.rows("lifts", size)
        fluxes = Fluxes(
            self.space,
            self._mass,
            self._stiffness,
            loads,
            self._fixed_facets,
            self.constraints,
            [(natural, natural.inflows(forcing)) for natural in self.natural_terms],
            self._contacts,
            self._periodic,
            self._conduction,
        )
        return Discretisation(
            mass=self._mass,
            stiffness=self._stiffness,
            constraints=self.constraints,
            signal=forcing.signal(),
            loads=loads,
            lifts=lifts,
            inflows=fluxes.by_facet if self.space.components == 1 else None,
            dissipative=self._dissipative,
            unit=self._unit(),
            differences=self._differences,
        )

    def _add_lifts(self, forcing: Forcing, interval: Interval) -> None:
        """Add the Dirichlet values, of which the last declared wins."""
        free = np.ones(self.space.size, bool)
        for bc in reversed(self.dirichlet):
            wins = free[bc.dofs]
            free[bc.dofs] = False
            for assembler in bc.assemblers:
                for separable in assembler.separable_terms(interval):
                    lifts = np.zeros((len(separable.vectors), len(free)), separable.vectors.dtype)
                    lifts[:, bc.dofs] = separable.vectors * wins
                    lifts[:, self._images[0]] = lifts[:, self._images[1]]
                    forcing.add("lifts", SeparableTerm(lifts, separable.signal))

    def defect(self, data: Differentiated) -> Array | None:
        return self._defect(data, Forcing(data.profile.T))

    def _defect(self, differentiated: Differentiated, forcing: Forcing) -> Array | None:
        """Its part on the boundary is added to the inflows of the `forcing`."""
        data = DifferentiatedData.of(differentiated.value, differentiated.nodal, self.space)
        if data is None:
            return None
        if not np.allclose(self._fingerprint(), self._declared, rtol=1e-9, atol=0):
            raise InputError(
                "A callable of the equation returns other values now than when the equation was "
                "declared. Declare it again, or bind what the callable reads: `lambda x, k=k: ...`."
            )
        form = self._differences
        defect = form.times(data.nodal)[0] if form else self._stiffness @ data.nodal
        defect = defect - self._action(data)
        for contact in self._contacts:
            defect = defect - contact.matrix() @ data.nodal
        for natural in self.natural_terms:
            defect = defect - natural.act_on(data, forcing, differentiated.profile)
        return np.asarray(defect)

    def __repr__(self) -> str:
        return f"<{self.kind} in {self.space!r}>"
