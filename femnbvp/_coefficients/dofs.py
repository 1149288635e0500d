"""What each dof of a space stands for, and the dofs of a field."""

import re
from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError
from .._fem.assembly import assemble_vector, load_vector, mass_matrix
from .._fem.basis import ShapeFunctions
from .._fem.facets import by_side
from .._fem.space import Space
from .._mesh.quadrature import Points
from .derivatives import derivatives
from .fields import Discrete, Field
from .quadrature.simplices import PROBE_MARGIN, shrunk

# A point value or derivative, such as u, u_n or u_xy, of any component.
_POINTWISE = re.compile(r"u(?:_([xyzn]+))?(?:\^\d+)*")


class LocalDofs:
    """The dofs of one cell: their names, the vertices they belong to, and their meaning."""

    def __init__(self, space: Space) -> None:
        self.space = space
        refdom = space.mesh.refdom
        dofs = space.dofs
        vertices = [[vertex] for vertex in range(refdom.nnodes)]
        kinds = [
            (vertices, dofs.nodal_dofs),
            (refdom.edges, dofs.edge_dofs),
            (refdom.facets, dofs.facet_dofs),
            ([[-1]], dofs.interior_dofs),  # No facet has the vertex -1.
        ]
        names = iter(space.element.dofnames)
        self.names: list[str] = []
        self._vertices: list[set[int]] = []
        for entities, rows in kinds:
            own = [next(names, "") for _ in range(len(rows))]
            if not own:
                continue
            for entity in entities:
                self.names += own
                self._vertices += [set(entity)] * len(own)

    def on_facets(self, facets: Array, names: list[str]) -> tuple[Array, Array]:
        """The cells and local numbers of the dofs on the facets that have one of the names."""
        mesh = self.space.mesh
        pairs = [np.zeros((2, 0), int)]
        for side, cells in by_side(mesh, facets):
            for local, vertices in enumerate(self._vertices):
                if vertices <= set(mesh.refdom.facets[side]) and self.names[local] in names:
                    pairs.append(np.array([cells, np.full(len(cells), local)]))
        cells, numbers = np.concatenate(pairs, axis=1)
        return cells, numbers

    def place(self, local: int) -> Array:
        """The reference point of a dof, of shape (dim, 1)."""
        return np.asarray(self.space.element.doflocs[local], float)[:, None]

    @cached_property
    def meanings(self) -> list[tuple[int, int] | None]:
        """The component and the order of derivative that each dof is a point value of, if any."""
        if self.space.lagrange:
            return [(0, 0)] * len(self.names)
        count = len(self.names)
        places = np.array(getattr(self.space.element, "doflocs", ()), float).T
        if places.shape[-1] != count:
            return [None] * count
        located = np.isfinite(places).all(axis=0)
        points = Points.at(self.space.mesh, np.zeros(1, int), np.nan_to_num(places))
        table = cache(ShapeFunctions(self.space, points).table)

        def meaning(local: int) -> tuple[int, int] | None:
            match = _POINTWISE.fullmatch(self.names[local])
            if not match or not located[local]:
                return None
            order = len(match[1] or "")
            values = table(order)[..., 0, local]
            own = np.abs(values[:, :, local]).sum(axis=1)
            component = int(own.argmax())
            if order:
                return (component, order) if own.any() else None
            # A dof is a point value only if all other basis functions vanish at its place.
            is_value = np.allclose(values[component, 0], np.eye(count)[local], atol=1e-5)
            return (component, 0) if is_value else None

        return [meaning(local) for local in range(count)]


class _PointDofs(NamedTuple):
    """Dofs with one local number, which are point values of a derivative of one component."""

    number: int
    component: int
    order: int
    positions: Array  # among the dofs of the interpolator
    points: Points


class Interpolator:
    """Takes fields to some dofs: by point values and derivatives, and by projection for the rest.

    Each dof is given by a cell and its local number there. By default they are all dofs.
    """

    def __init__(self, local: LocalDofs, chosen: tuple[Array, Array] | None = None) -> None:
        self.local = local
        self.space = local.space
        element_dofs = self.space.dofs.element_dofs
        if chosen is None:
            numbers, cells = self.space.owners
            self.dofs: Array = np.arange(self.space.size)
        else:
            cells, numbers = chosen
            self.dofs, first = np.unique(element_dofs[numbers, cells], return_index=True)
            cells = cells[first]
            numbers = numbers[first]
        self._groups: list[_PointDofs] = []
        self._projected = np.ones(len(self.dofs), bool)
        for number, meaning in enumerate(local.meanings):
            positions = np.flatnonzero(numbers == number)
            if meaning and len(positions):
                points = Points.at(self.space.mesh, cells[positions], local.place(number))
                self._groups.append(_PointDofs(number, *meaning, positions, points))
                self._projected[positions] = False
        self._beside_cut = dict(self._probes_beside_cut()) if len(self.space.cut) else {}

    def _probes_beside_cut(self) -> Iterator[tuple[int, tuple[Array, Points]]]:
        """For each local number, the rows that lie on a cut, and two points just inside there."""
        mesh = self.space.mesh
        centre = mesh.refdom.p.mean(axis=1, keepdims=True)
        for group in self._groups:
            rows = np.flatnonzero(np.isin(self.dofs[group.positions], self.space.cut_dofs))
            if group.order == 0 and len(rows):
                X = shrunk(self.local.place(group.number), centre, PROBE_MARGIN * np.array([1, 2]))
                yield group.number, (rows, Points.at(mesh, group.points.cells[rows], X))

    def __call__(self, field: Field, t: float | None = None, component: int = 0) -> Array:
        """The values of `dofs` for a function that is zero but in one component."""
        scalar = self.space.components == 1
        if scalar and isinstance(field, Discrete) and field.function.space is self.space.public:
            return field.function.values[self.dofs]
        values = self._pointwise(field, component, t)
        if self._projected.any():
            projected = self._project(field, component, t)[self.dofs]
            values = np.where(self._projected, projected, values)
        return values

    def _pointwise(self, field: Field, component: int, t: float | None) -> Array:
        """The dofs that are point values or derivatives, and zeros for the others."""
        parts = []
        for number, own_component, order, positions, points in self._groups:
            if own_component != component:
                continue
            derivative = derivatives(field, points, order, t)[0][order][..., 0]
            if order:
                # The dof's own basis function shows which derivative it is, and with which sign.
                shapes = ShapeFunctions(self.space, points)
                direction = shapes.derivative(shapes.field(number), order)[component, ..., 0]
                direction = np.where(np.abs(direction) < 1e-9, 0, direction)
                derivative = derivative * direction / (direction**2).sum(axis=0)
            values = derivative.sum(axis=0)
            if number in self._beside_cut and not field.polynomial:
                rows, inside = self._beside_cut[number]
                values = _from_inside(values, rows, field.at(inside, t))
            parts.append((positions, values))
        return assemble_vector(len(self.dofs), parts)

    @cached_property
    def _projection(self) -> tuple["Interpolator", Any, Any]:
        """An interpolator to all dofs, the mass matrix's projected rows, and their factors."""
        from scipy.sparse.linalg import splu

        whole = Interpolator(self.local)
        rows = mass_matrix(self.space, extra_order=2)[whole._projected]
        try:
            factors = splu(rows[:, whole._projected].tocsc(), permc_spec="MMD_AT_PLUS_A")
        except RuntimeError as error:
            raise InputError(
                f"A value cannot be projected on {type(self.space.element).__name__}, whose mass "
                "matrix is singular. Give the dofs, or use an element that lives in the cells."
            ) from error
        return whole, rows, factors

    def _project(self, field: Field, component: int, t: float | None) -> Array:
        """All dofs, such that the L2 error is least with the pointwise ones in place."""
        whole, rows, factors = self._projection
        loads = load_vector(
            self.space, lambda points: field.at(points, t), extra_order=2, component=component
        )
        values = whole._pointwise(field, component, t)
        rest = loads[whole._projected] - rows @ values
        solution = factors.solve(rest.real)
        if np.iscomplexobj(rest):
            solution = solution + 1j * factors.solve(rest.imag)
            values = values + 0j
        values[whole._projected] = solution
        return values

    def __getstate__(self) -> dict[str, Any]:
        """A SuperLU factor cannot be pickled."""
        return {key: value for key, value in vars(self).items() if key != "_projection"}


def _from_inside(values: Array, rows: Array, inside: Array) -> Array:
    """The values, with their limits from inside the cell in those `rows` where they jump."""
    near, far = np.broadcast_to(inside, (len(rows), 2)).T
    # A jump is far larger than the change over the same distance inside the cell.
    jumps = np.abs(near - values[rows]) > 100 * np.abs(far - near)
    values = values.astype(np.result_type(values, inside))
    values[rows[jumps]] = (2 * near - far)[jumps]
    return values
