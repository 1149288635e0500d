"""A prescribed value of u."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ...._base.checks import Array
from ...._base.errors import InputError
from ...._coefficients.dofs import Interpolator, LocalDofs
from ...._coefficients.fields import ConstantField
from ...._coefficients.loads import TermAssembler
from ...._fem.space import Space
from ...._spaces import FunctionSpace
from ...._types import Value, Where
from ...assembly import Assembly
from ..term import Term
from .base import Boundary, BoundaryCondition, Overlaps
from .surfaces import sampled_on


class DirichletBC(BoundaryCondition):
    """u = value on a boundary, or on interior facets.

    It overrides other kinds of condition, and any earlier `DirichletBC`, where they overlap.

    Parameters
    ----------
    V : FunctionSpace
        The space of the equation, or a part of it from `FunctionSpace.sub`.
    value : value of x and t
        A dof that is a derivative of u takes that derivative of it.
    where : group, predicate or list of them, optional
        By default the whole boundary.
    dofs : str or sequence of str, optional
        scikit-fem's names of the dofs to fix, by default all: ``"u"`` supports a Hermite beam and
        leaves its slope free, and ``"u^1"`` fixes the first component of a vector.

    Raises
    ------
    InputError
        If `where` or `dofs` select nothing, or `value` is not usable.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
    >>> bcs = [DirichletBC(V, 20, "left"), DirichletBC(V, 0, "right")]
    >>> print(solve(DiffusionEquation(V, bcs=bcs))(0.25).round(6))
    15.0
    """

    def __init__(
        self,
        V: FunctionSpace,
        value: Value,
        where: Where = None,
        *,
        dofs: str | Sequence[str] | None = None,
    ) -> None:
        self._boundary = Dirichlet(self._checked_space(V, value), value, where, dofs)


class Dirichlet(Boundary):
    kind = "DirichletBC"
    sets_level = True

    def __init__(
        self, space: Space, value: Any, where: Any, dofs: str | Sequence[str] | None
    ) -> None:
        super().__init__(space, where)
        self.values = self._parsed(value, "the Dirichlet value")
        local = LocalDofs(space)
        cells, numbers = local.on_facets(self.facets, _dof_names(dofs, local))
        if not len(cells):
            raise InputError(
                f"DirichletBC fixes no dof: {type(space.element).__name__} has none on its facets"
                f"{'' if dofs is None else f' with the names {dofs!r}'}. Choose another element or "
                "other names, or impose the value weakly, by terms of a form."
            )
        interpolator = Interpolator(local, (cells, numbers))
        self.dofs = interpolator.dofs
        self.drive = [
            TermAssembler(list(part.terms), partial(interpolator, component=component))
            for component, part in enumerate(self.values)
        ]
        meanings = {number: local.meanings[number] for number in np.unique(numbers)}
        values = [number for number, meaning in meanings.items() if not (meaning and meaning[1])]
        self.fixes_values = bool(values)
        # An element of H(div) or H(curl) has only one direction of its vector fixed.
        self.fixed_components = [
            leaf.components[0]
            for leaf in space.itself.leaves
            if len(leaf.components) == 1 and np.isin(leaf.local, values).any()
        ]
        fields = [term.field for part in self.values for term in part.terms]
        if fields and not self.fixes_values and all(isinstance(f, ConstantField) for f in fields):
            raise InputError(
                f"The dofs {dofs!r} are derivatives of the Dirichlet value, which is constant in "
                f"space; got {reprlib.repr(value)}. For a slope s, give a value such as s * x."
            )

    @property
    def acts(self) -> bool:
        return True

    def terms(self, overlaps: Overlaps) -> list[Term]:
        return [Lift(self, overlaps.wins[self], overlaps.images)]


class Lift(Term):
    """The values of a Dirichlet condition on the dofs that it `wins`, and on their `images`."""

    def __init__(self, condition: Dirichlet, wins: Array, images: Array) -> None:
        self._condition = condition
        self._wins = wins
        self._images = images
        self.data = condition.values

    def add_to(self, assembly: Assembly) -> None:
        condition = self._condition
        followers, leaders = self._images
        for assembler in condition.drive:
            for term in assembly.separated(assembler):
                lifts = np.zeros((len(term.vectors), condition.space.size), term.vectors.dtype)
                lifts[:, condition.dofs] = term.vectors * self._wins
                lifts[:, followers] = lifts[:, leaders]
                assembly.add_lift(term.with_vectors(lifts))

    def samples(self) -> list[Array]:
        return sampled_on(self._condition.space, self._condition.facets, self._condition.drive)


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
