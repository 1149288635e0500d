"""Heat that crosses a cut in proportion to the jump."""

import reprlib
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._base.checks import Array
from .._base.errors import InputError
from .._coefficients.dofs import LocalDofs
from .._coefficients.fields import ConstantField
from .._coefficients.integration import surface_values
from .._coefficients.parse import steady_field
from .._coefficients.regions import select_facets
from .._fem.facets import Surface, other_sides
from .._fem.space import Space
from .boundary import Boundary
from .terms.values import Varying, fixed_or_varying


class Contact(Boundary):
    """The term ∫ conductance [u] [v], with the jump taken from each facet's first cell."""

    kind = "ContactBC"

    def __init__(self, space: Space, conductance: Any, where: Any) -> None:
        self.space, self._where, self.assemblers = space, where, []
        self.facets = space.cut if where is None else select_facets(space, where, interior="only")
        if not (len(space.cut) and np.isin(self.facets, space.cut).all()):
            place = "..." if where is None or callable(where) else reprlib.repr(where)
            raise InputError(
                f"{self!r} needs a cut there, across which u can jump, and V has none on "
                f"{len(np.setdiff1d(self.facets, space.cut)) or 'any'} of its facets. Make one: "
                f'FunctionSpace(mesh, "P", degree, cut={place}).'
            )
        self.surface = Surface(space, self.facets)
        fixed, self.varying = fixed_or_varying(
            lambda: steady_field(conductance, space.mesh, "conductance"),
            lambda: [Varying.of(conductance, space.mesh, "conductance", state=False)],
        )
        self.conductance = fixed or ConstantField(0.0, "conductance")
        values = self.surface.values(self.conductance)
        if (bad := (values.real < 0) | (values.imag != 0)).any():
            raise InputError(
                f"conductance must be real and not negative; got {values[bad][0]:.6g}. It is one "
                "over the contact resistance."
            )
        self.weights = (
            self.surface.weights
            * surface_values(self.surface, self.conductance, transfer=True).real
        )
        self.jumps = [self._jump(component) for component in range(space.components)]

    def matrix(self, weights: Array | None = None) -> Any:
        """With other `weights` of the points, or those of a fixed conductance."""
        diagonal = sparse.diags(self.weights if weights is None else weights)
        return sum(jump.T @ diagonal @ jump for jump in self.jumps)

    def crossing(self, weights: Array | None = None) -> Any:
        """The sparse matrix from dofs to the heat that crosses at each point, all the same way."""
        signs = self._directions()[np.searchsorted(self.facets, self.surface.facet_of_point)]
        return sparse.diags(signs * (self.weights if weights is None else weights)) @ self.jumps[0]

    def _jump(self, component: int) -> Any:
        """The trace from the first cell, less the same with the second cell's twins of its dofs."""
        space, points = self.space, self.surface.facet_of_point
        own, beyond = (
            space.dofs.element_dofs.T[side % space.mesh.nelements]
            for side in (points, other_sides(space.mesh, points))
        )
        same = space.uncut_dofs[own][:, :, None] == space.uncut_dofs[beyond][:, None]
        twins = np.where(same.any(axis=2), np.take_along_axis(beyond, same.argmax(axis=2), 1), own)
        trace = self.surface.trace(component)
        rows = np.arange(len(own)).repeat(own.shape[1])
        values = np.asarray(trace[rows, own.ravel()]).ravel()
        return trace - sparse.csr_matrix((values, (rows, twins.ravel())), trace.shape)

    def _directions(self) -> Array:
        """±1 for each facet: along the axis its interface faces, or outward if that is closed."""
        first, second = self._faces()
        signs = np.where(first <= second, 1.0, -1.0)
        pairs = np.minimum(first, second) * (2 * len(signs)) + np.maximum(first, second)
        interface = np.unique(pairs, return_inverse=True)[1]
        surface = self.surface
        facet = np.searchsorted(self.facets, surface.facet_of_point)
        areas = surface.joined([p.dx for p in surface.batches]) * signs[facet]
        normals, x = (
            np.array([surface.joined([getattr(p, name)[k] for p in surface.batches]) for k in axes])
            for name in ("normal", "x")
            for axes in [range(self.space.mesh.dim())]
        )
        facing = np.array([np.bincount(interface[facet], areas * n) for n in normals])
        main = np.take_along_axis(facing, np.abs(facing).argmax(axis=0)[None], 0)[0]
        closed = np.abs(main) < 1e-6 * np.bincount(interface[facet], np.abs(areas))
        enclosed = np.bincount(interface[facet], areas * (normals * x).sum(axis=0))
        return np.asarray(signs * np.sign(np.where(closed, enclosed, main))[interface])

    def _faces(self) -> Array:
        """For both sides of each facet, a label of the connected face of the cut that it is on."""
        space, local = self.space, LocalDofs(self.space)
        sides = np.append(self.facets, other_sides(space.mesh, self.facets))
        owners, dofs = [], []
        for side in np.unique(sides // space.mesh.nelements):
            chosen = np.flatnonzero(sides // space.mesh.nelements == side)
            cells, numbers = local.on_facets(sides[chosen], local.names)
            owners.append(np.resize(chosen, len(cells)))
            dofs.append(space.dofs.element_dofs[numbers, cells])
        rows, columns = np.concatenate(owners), np.concatenate(dofs)
        # The tip of a crack belongs to both its faces.
        touches = sparse.csr_matrix((np.isin(columns, space.cut_dofs), (rows, columns)))
        touches.eliminate_zeros()
        return np.asarray(connected_components(touches @ touches.T)[1].reshape(2, -1))
