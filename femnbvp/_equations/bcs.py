"""Boundary conditions, as users declare them."""

import inspect
import reprlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._base.declaration import Declaration
from .._base.errors import InputError, warn
from .._coefficients.parse import same_mesh
from .._fem.space import Space, space_of
from .._spaces import FunctionSpace
from .boundary import Boundary, Dirichlet, Natural, Robin


class BoundaryCondition(Declaration):
    """The base of the boundary conditions."""

    _boundary: Boundary

    def _checked_space(self, V: FunctionSpace, value: Any) -> Space:
        kind = type(self).__name__
        space = space_of(V, kind)
        if isinstance(value, str) and value in (V.mesh.boundaries or ()):
            names = [
                name
                for name in inspect.signature(self.__class__.__init__).parameters
                if name not in ("self", "dofs")
            ]
            raise InputError(
                f"The boundary {value!r} stands where a value belongs. The order is "
                f"{kind}({', '.join(names)})."
            )
        if str(type(value).__module__).startswith("scipy.interpolate") and V.mesh.dim() == 1:
            warn(
                f"The interpolator given to {kind} is taken as a function of x. For one of time, "
                "pass a TimeSeries or `lambda t: g(t)`; for one of x, `lambda x: g(x[0])`."
            )
        return space

    def __repr__(self) -> str:
        return repr(self._boundary)


class DirichletBC(BoundaryCondition):
    """u = value on `where`, which is the whole boundary by default.

    All dofs there are fixed, or those with the scikit-fem names in `dofs`. A dof that is a
    derivative of u takes that derivative of `value`. Where conditions overlap, the later wins.
    """

    def __init__(
        self,
        V: FunctionSpace,
        value: Any,
        where: Any = None,
        *,
        dofs: str | Sequence[str] | None = None,
    ) -> None:
        self._boundary = Dirichlet(self._checked_space(V, value), value, where, dofs)


class NeumannBC(BoundaryCondition):
    """diffusion ∂u/∂n = flux on `where`, so that a positive flux flows in."""

    def __init__(self, V: FunctionSpace, flux: Any, where: Any = None) -> None:
        self._boundary = Natural(self._checked_space(V, flux), flux, "the Neumann flux", where)


class RobinBC(BoundaryCondition):
    """diffusion ∂u/∂n = h · (ambient − u) on `where`. Only `ambient` may depend on time."""

    def __init__(self, V: FunctionSpace, h: Any, ambient: Any, where: Any = None) -> None:
        self._boundary = Robin(self._checked_space(V, ambient), h, ambient, where)


def boundaries_of(bcs: Any, space: Space) -> list[Boundary]:
    """The internal interfaces of a user's `bcs`, which must be on `space`."""
    single = isinstance(bcs, str) or not isinstance(bcs, Iterable)
    conditions = [] if bcs is None else [bcs] if single else list(bcs)
    for bc in conditions:
        if not isinstance(bc, BoundaryCondition):
            raise InputError(
                f"bcs must be a list of DirichletBC, NeumannBC and RobinBC; got {reprlib.repr(bc)}."
            )
        other = bc._boundary.space
        if other is not space and not (
            same_mesh(other.mesh, space.mesh)
            and type(other.element) is type(space.element)
            and np.array_equal(other.dofs.element_dofs, space.dofs.element_dofs)
        ):
            raise InputError(
                f"{bc!r} belongs to another space or mesh than the equation: {other!r}, against "
                f"{space!r}. Give both the same V."
            )
    return [bc._boundary for bc in conditions]
