"""Boundary conditions on their facets, dofs and quadrature points."""

import reprlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._base.errors import InputError
from .._coefficients.callables import warn_at_ends
from .._coefficients.components import by_component
from .._coefficients.dofs import Interpolator, LocalDofs
from .._coefficients.fields import ConstantField, Field
from .._coefficients.integration import surface_values
from .._coefficients.loads import TermAssembler
from .._coefficients.parse import ValueTerm, is_by_cell, steady_field, terms
from .._coefficients.regions import select_facets
from .._fem.facets import Surface, on_axis, with_twins
from .._fem.space import Space
from .sources import Total, total_flux
from .terms.values import Varying, fixed_or_varying, split_state


class Boundary:
    """The internal interface of a boundary condition."""

    kind: str  # its public name
    assemblers: list[TermAssembler]  # of its value, one for each component
    varying: Sequence[Varying] = ()  # the values of the terms that make the operator vary

    def __init__(self, space: Space, where: Any) -> None:
        self.space, self._where, self.assemblers = space, where, []
        facets = select_facets(space, where, interior="fallback")
        # The axis of a body of revolution is inside it, and so no part of "the whole boundary".
        self.facets = with_twins(
            space, facets[~on_axis(space, facets)] if where is None else facets
        )

    @property
    def everywhere(self) -> bool:
        return self._where is None

    def _check(self, value: Any, name: str) -> None:
        """Look for a value of t that would be taken for one of x."""
        warn_at_ends(value, self.space.mesh, name, len(self.facets))
        if self.space.components == 1 and is_by_cell(value, self.space.mesh):
            raise InputError(
                f"{name} must be a scalar value; got {reprlib.repr(value)}. Wrap values over time "
                "in `TimeSeries(times, values)`, and values at the dofs in `Function(V, values)`."
            )

    def _terms(self, value: Any, name: str) -> list[list[ValueTerm]]:
        """The terms of each component of a value."""
        parts = by_component(value, self.space, name, steady=False)
        return [terms(part, self.space.mesh, label) for part, label in parts]

    def __repr__(self) -> str:
        place = "the whole boundary" if self._where is None else reprlib.repr(self._where)
        return f"<{self.kind} on {place}>"


class Dirichlet(Boundary):
    kind = "DirichletBC"

    def __init__(self, V: Space, value: Any, where: Any, dofs: str | Sequence[str] | None) -> None:
        super().__init__(V, where)
        self._check(value, "the Dirichlet value")
        local = LocalDofs(V)
        chosen = local.on_facets(self.facets, _dof_names(dofs, local))
        if not len(chosen[0]):
            raise InputError(
                f"DirichletBC fixes no dof: {type(V.element).__name__} has none on its facets"
                f"{'' if dofs is None else f' with the names {dofs!r}'}. Choose another element, "
                "or other names."
            )
        interpolator = Interpolator(local, chosen)
        self.dofs = interpolator.dofs
        self.assemblers = [
            TermAssembler(parts, partial(interpolator, component=component))
            for component, parts in enumerate(self._terms(value, "the Dirichlet value"))
        ]
        meanings = [local.meanings[number] for number in np.unique(chosen[1])]
        self.fixes_values = any(meaning is None or meaning[1] == 0 for meaning in meanings)
        fields = [term.field for assembler in self.assemblers for term in assembler.terms]
        if fields and not self.fixes_values and all(isinstance(f, ConstantField) for f in fields):
            raise InputError(
                f"The dofs {dofs!r} are derivatives of the Dirichlet value, which is constant in "
                f"space; got {reprlib.repr(value)}. For a slope s, give a value such as s * x."
            )


class Natural(Boundary):
    """An inflow of transfer · (value − u), or of the value itself if there is no transfer."""

    kind = "NeumannBC"

    def __init__(self, V: Space, value: Any, name: str, where: Any) -> None:
        super().__init__(V, where)
        self._check(value, name)
        self.surface = surface = Surface(V, self.facets)
        self.traces = [surface.trace(component) for component in range(V.components)]
        self.areas = surface.weights
        if len(V.cut):  # its two faces share what one facet would get
            twice = np.isin(surface.facet_of_point, with_twins(V, V.cut))
            self.areas = np.where(twice, self.areas / 2, self.areas)
        sample = partial(surface_values, surface)
        if isinstance(value, Total) and self.kind == Natural.kind:
            self.assemblers = [total_flux(value, V, sample, self.areas)]
        elif self.kind == Natural.kind and V.components == 1:
            plain, self.varying = split_state(terms(value, V.mesh, name, state=True), name)
            self.assemblers = [TermAssembler(plain, sample)]
        else:
            self.assemblers = [TermAssembler(t, sample) for t in self._terms(value, name)]
        self.transfer: list[Field] = []
        # The weight of each point, for each component.
        self.weights: list[Array] = [self.areas] * V.components

    def _take_values(self, name: str) -> list[Varying]:
        """Each component of the value, which then is no longer a part of the fixed loads."""
        values = [Varying(assembler.terms, name) for assembler in self.assemblers]
        self.assemblers = [TermAssembler([], self.surface.values) for _ in values]
        return values

    def matrix(self, weights: list[Array]) -> Any:
        """∫ h u v over the surface, with these weights in place of `weights`."""
        pairs = zip(self.traces, weights, strict=True)
        return sparse.coo_matrix(sum(trace.T @ sparse.diags(w) @ trace for trace, w in pairs))


class Robin(Natural):
    kind = "RobinBC"

    def __init__(self, V: Space, h: Any, ambient: Any, where: Any) -> None:
        super().__init__(V, ambient, "the ambient value", where)
        fixed, varying = fixed_or_varying(
            lambda: [steady_field(part, V.mesh, name) for part, name in by_component(h, V, "h")],
            lambda: [
                Varying.of(part, V.mesh, name, state=V.components == 1)
                for part, name in by_component(h, V, "h", steady=False)
            ],
        )
        if fixed:
            self.transfer = fixed
            self.weights = [
                self.areas * surface_values(self.surface, h, transfer=True) for h in fixed
            ]
        else:
            self.varying = [*varying, *self._take_values("the ambient value")]


class Radiation(Natural):
    kind = "RadiationBC"

    def __init__(self, V: Space, emissivity: Any, ambient: Any, where: Any) -> None:
        if V.components > 1:
            raise InputError(
                f"RadiationBC needs a scalar space, of temperatures; got {V.components} components."
            )
        super().__init__(V, ambient, "the ambient value", where)
        own = Varying.of(emissivity, V.mesh, "emissivity")
        self.varying = [own, *self._take_values("the ambient value")]


def _dof_names(dofs: Any, local: LocalDofs) -> list[str]:
    known = list(dict.fromkeys(local.names))
    if dofs is None:
        return known
    names = list(dofs) if isinstance(dofs, list | tuple | set) else [dofs]
    if not names or not all(isinstance(name, str) and name in known for name in names):
        raise InputError(
            f"dofs must be names of the element's dofs, which are {', '.join(map(repr, known))}; "
            f"got {reprlib.repr(dofs)}."
        )
    return names
