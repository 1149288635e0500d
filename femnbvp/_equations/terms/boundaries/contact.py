"""Heat that crosses a cut in proportion to the jump."""

import reprlib
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...._base.checks import Array
from ...._base.errors import InputError
from ...._coefficients.dofs import LocalDofs
from ...._coefficients.regions import select_facets
from ...._fem.facets import Surface, other_sides
from ...._fem.space import Space
from ...._spaces import FunctionSpace
from ...._types import Value, Where
from ...inflow import FacetRows
from ..signs import Sign
from ..term import Term
from ..values import parse_coefficient
from .base import Boundary, BoundaryCondition, Overlaps
from .surfaces import SurfacePlace, SurfaceValue, Transfer


class ContactBC(BoundaryCondition):
    """conductance · (the jump in u) flows through a cut, from its higher side to its lower.

    Parameters
    ----------
    V : FunctionSpace
        The space of the equation, made with ``cut=``.
    conductance : value of x and t
        One over the contact resistance, for each unit of area.
    where : group, predicate or list of them, optional
        By default the whole cut.

    Raises
    ------
    InputError
        If `V` is not cut there, or `conductance` is negative.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1, cut=lambda x: np.isclose(x[0], 0.5))
    >>> bcs = [DirichletBC(V, 30, "left"), ContactBC(V, 0.5), DirichletBC(V, 0, "right")]
    >>> print(solve(DiffusionEquation(V, bcs=bcs)).flux("left").round(6))  # 30 / (1 + 1/0.5)
    10.0
    """

    def __init__(self, V: FunctionSpace, conductance: Value, where: Where = None) -> None:
        self._boundary = Contact(self._checked_space(V, conductance), conductance, where)


class Contact(Boundary):
    """The term ∫ conductance [u] [v]."""

    kind = "ContactBC"

    def __init__(self, space: Space, conductance: Any, where: Any) -> None:
        super().__init__(space, where)
        if not (len(space.cut) and np.isin(self.facets, space.cut).all()):
            place = "..." if where is None or callable(where) else reprlib.repr(where)
            raise InputError(
                f"{self!r} needs a cut there, across which u can jump, and V has none on "
                f"{len(np.setdiff1d(self.facets, space.cut)) or 'any'} of its facets. Make one: "
                f'FunctionSpace(mesh, "P", degree, cut={place}).'
            )
        surface = Surface(space, self.facets)
        (value,) = parse_coefficient(conductance, space.mesh, "conductance", of_u=False)
        self._conductance = SurfaceValue(value, surface, transfer=True)
        values = np.zeros(0) if value.varies else surface.values(value.field)
        bad = (values.real < 0) | (values.imag != 0)
        if bad.any():
            raise InputError(
                f"conductance must be real and not negative; got {values[bad][0]:.6g}. It is one "
                "over the contact resistance."
            )
        self._jumps = [Jump(surface, component) for component in range(space.components)]

    def _select(self, where: Any) -> Array:
        if where is None:
            return self.space.cut
        return select_facets(self.space, where, interior="only")

    def terms(self, overlaps: Overlaps) -> list[Term]:
        return [Transfer(jump, self._conductance, sign=Sign.NOT_NEGATIVE) for jump in self._jumps]


class Jump(SurfacePlace):
    """A place whose trace is the jump of one component, from each facet's first cell."""

    couples_cells = True

    def __init__(self, surface: Surface, component: int) -> None:
        super().__init__(surface, _jump(surface, component), surface.weights, component)

    def inflow_rows(self, facets: FacetRows) -> Any:
        return self.crossing(facets, self.surface.facet_of_point)

    def crossing(self, facets: FacetRows, points: Array) -> Any:
        """What crosses is counted all the same way, and only where no condition gives an inflow."""
        signs = self._directions[np.searchsorted(self.surface.facets, points)]
        unclaimed = ~np.isin(points, facets.claimed[self.component])
        return facets.sums(points, self.component) @ sparse.diags(signs * unclaimed)

    @cached_property
    def _directions(self) -> Array:
        """±1 for each facet: along the axis its interface faces, or outward if that is closed."""
        surface = self.surface
        first, second = _faces(surface)
        signs = np.where(first <= second, 1.0, -1.0)
        pairs = np.minimum(first, second) * (2 * len(signs)) + np.maximum(first, second)
        interface_of_facet = np.unique(pairs, return_inverse=True)[1]
        facet = np.searchsorted(surface.facets, surface.facet_of_point)
        interface = interface_of_facet[facet]
        areas = surface.weights * signs[facet]
        axes = range(surface.space.mesh.dim())
        normals = np.array([surface.joined([p.normal[k] for p in surface.batches]) for k in axes])
        x = np.array([surface.joined([p.x[k] for p in surface.batches]) for k in axes])
        facing = np.array([np.bincount(interface, areas * normal) for normal in normals])
        main = np.take_along_axis(facing, np.abs(facing).argmax(axis=0)[None], 0)[0]
        closed = np.abs(main) < 1e-6 * np.bincount(interface, np.abs(areas))
        # By Gauss's theorem, ∫ n · x is positive over a closed surface whose normals point out.
        enclosed = np.bincount(interface, areas * (normals * x).sum(axis=0))
        return signs * np.sign(np.where(closed, enclosed, main))[interface_of_facet]


def _jump(surface: Surface, component: int) -> Any:
    """The trace from the first cell, less the same with the second cell's twins of its dofs."""
    space = surface.space
    cell_dofs = space.dofs.element_dofs.T
    facets = surface.facet_of_point
    own = cell_dofs[facets % space.mesh.nelements]
    beyond = cell_dofs[other_sides(space.mesh, facets) % space.mesh.nelements]
    same = space.uncut_dofs[own][:, :, None] == space.uncut_dofs[beyond][:, None]
    twins = np.where(same.any(axis=2), np.take_along_axis(beyond, same.argmax(axis=2), 1), own)
    trace = surface.trace(component)
    rows = np.arange(len(own)).repeat(own.shape[1])
    values = np.asarray(trace[rows, own.ravel()]).ravel()
    return trace - sparse.csr_matrix((values, (rows, twins.ravel())), trace.shape)


def _faces(surface: Surface) -> Array:
    """For both sides of each facet, a label of the connected face of the cut that it is on."""
    space = surface.space
    local = LocalDofs(space)
    sides = np.append(surface.facets, other_sides(space.mesh, surface.facets))
    owners = []
    dofs = []
    for side in np.unique(sides // space.mesh.nelements):
        chosen = np.flatnonzero(sides // space.mesh.nelements == side)
        cells, numbers = local.on_facets(sides[chosen], local.names)
        owners.append(np.resize(chosen, len(cells)))
        dofs.append(space.dofs.element_dofs[numbers, cells])
    rows = np.concatenate(owners)
    columns = np.concatenate(dofs)
    # The tip of a crack belongs to both its faces.
    touches = sparse.csr_matrix((np.isin(columns, space.cut_dofs), (rows, columns)))
    touches.eliminate_zeros()
    return connected_components(touches @ touches.T)[1].reshape(2, -1)
