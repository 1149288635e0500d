"""scikit-fem meshes whose own methods keep their groups and their curved cells.

The constructors, `read_mesh` and `refine` return these. scikit-fem itself is left as it is.
"""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import skfem

from .._base.checks import EPS, Array
from .._numerics.graphs import connected_labels
from .bisection import bisected, check_simplices
from .groups import members
from .mapping import Geometry
from .overlap import LEAST_EXPOSED, flat_areas
from .seams import bodies, pieces_between, unlike_bodies
from .sides import build_entities, exterior_sides, find_sets, side_vertices
from .skfem_workarounds import EqualToPlainClass
from .subdivision import ChildCells, halved, subdivided


def with_group_methods(mesh: Any) -> Any:
    """`mesh` as one whose methods keep groups and curved cells. The two share their arrays."""
    if isinstance(mesh, _GroupMethods):
        return mesh
    twin = _blank_mesh(type(mesh))
    vars(twin).update(vars(mesh))
    vars(twin).pop("_cached_mapping", None)  # it refers to the plain mesh
    return twin


@cache
def class_with_group_methods(plain: type) -> Any:
    """The subclass of one of scikit-fem's mesh classes, under the same name."""
    if issubclass(plain, _GroupMethods):
        return plain
    namespace: dict[str, Any] = {"_plain": plain, "__module__": __name__}
    for name, method in [("to_meshtri", _to_meshtri), ("to_meshtet", _to_meshtet)]:
        if hasattr(plain, name):
            namespace[name] = method
    return EqualToPlainClass(plain.__name__, (_GroupMethods, plain), namespace)


def _blank_mesh(plain: type) -> Any:
    return object.__new__(class_with_group_methods(plain))


class _GroupMethods(skfem.Mesh):  # type: ignore[misc]
    """Replaces the methods of scikit-fem that drop or misplace groups, or straighten cells."""

    _plain: Any  # the scikit-fem class that this one extends

    build_entities = staticmethod(build_entities)

    def __reduce__(self) -> tuple[Any, ...]:
        # The class is made at run time, so pickle cannot find it by name.
        return _blank_mesh, (self._plain,), vars(self)

    def refined(self, times_or_ix: Any = 1) -> Any:
        """The mesh halved a number of times, or finer in the cells with the given indices."""
        if isinstance(times_or_ix, numbers.Integral):
            mesh = self
            for _ in range(times_or_ix):
                mesh = subdivided(mesh, halved(mesh))
            return mesh
        check_simplices(self, "refine everywhere with mesh.refined()")
        sizes = np.ones(self.nelements)
        sizes[members(times_or_ix)] = 0.5
        return subdivided(self, bisected(self, sizes))

    def __add__(self, other: Any) -> Any:
        return self._join(self, other)

    def __radd__(self, other: Any) -> Any:
        return self._join(other, self)

    def _join(self, *meshes: Any) -> Any:
        if any(getattr(mesh, "elem", None) is not self.elem for mesh in meshes):
            raise TypeError("Can only join meshes with same type.")
        return _joined(meshes, type(self))

    def remove_duplicate_nodes(self) -> Any:
        """The mesh with the vertices that coincide merged."""
        return _joined([self], type(self))

    def remove_unused_nodes(self) -> Any:
        """The mesh without the points that no cell has."""
        return self.restrict(np.arange(self.nelements))

    def restrict(self, elements: Any, *args: Any, **kwargs: Any) -> Any:
        """The mesh of some of the cells, as `skfem.Mesh.restrict` gives it."""
        cells = members(self.normalize_elements(elements))
        result = super().restrict(cells, *args, **kwargs)
        part = result[0] if isinstance(result, tuple) else result
        _set_curved_nodes(part, Geometry(self).nodes(cells))
        return result

    def _build_default_tags(self) -> dict[str, Array]:
        """The sides for `with_defaults`, within a hundredth of a cell of the bounding box.

        scikit-fem's tolerance also grows with the coordinates, so it fails far from the origin.
        """
        names_by_axis = [("left", "right"), ("bottom", "top"), ("front", "back")]
        tags = {}
        for x, names in zip(self.doflocs, names_by_axis, strict=False):
            tolerance = np.ptp(x[self.t], axis=0).min() / 100
            for name, end in zip(names, (x.min(), x.max()), strict=True):
                on_side = (np.abs(x[self.facets] - end) <= tolerance).all(axis=0)
                if on_side.any():
                    tags[name] = np.flatnonzero(on_side).astype(np.int32)
        return tags


def _to_meshtri(mesh: Any, x: Array | None = None, style: str | None = None) -> Any:
    """Each quadrilateral as two triangles, or four with `style="x"`, and the values `x` on them."""
    cells = mesh._plain.to_meshtri(replace(mesh, _boundaries=None), style=style).t
    triangles = _simplex_mesh(mesh, cells, skfem.MeshTri1, skfem.MeshTri2)
    if x is None:
        return triangles
    return triangles, np.tile(x, triangles.nelements // mesh.nelements)


def _to_meshtet(mesh: Any) -> Any:
    """Each cell as several tetrahedra."""
    cells = mesh._plain.to_meshtet(mesh).t
    return _simplex_mesh(mesh, cells, skfem.MeshTet1, skfem.MeshTet2)


def _simplex_mesh(mesh: Any, cells: Array, straight: Any, curved: Any) -> Any:
    """The mesh of the simplices `cells`, in the class for straight or for curved cells.

    scikit-fem lists the first simplex of every parent, then the second, and so on.
    """
    geometry = Geometry(mesh)
    parents = np.arange(cells.shape[1]) % mesh.nelements
    # A child's vertex is one of its parent's, or else the parent's centre.
    is_corner = cells[:, None] == mesh.t[:, parents]
    X = np.where(is_corner.any(axis=1), geometry.vertices[:, is_corner.argmax(axis=1)], 0.5)
    kind = class_with_group_methods(curved if geometry.curved else straight)
    return subdivided(mesh, ChildCells(cells, parents, X), kind)


def _joined(meshes: Sequence[Any], kind: Any) -> Any:
    """The cells of all `meshes` in turn, as a mesh of the class `kind`, with close vertices merged.

    Groups of one name are united. Bodies that touch in faces whose facets differ stay apart, even
    at the vertices that happen to coincide, so that a contact can join them.
    """
    first_vertices = np.cumsum([0, *(mesh.nvertices for mesh in meshes)])
    parts = list(zip(meshes, first_vertices, strict=False))
    points = np.hstack([mesh.doflocs[:, : mesh.nvertices] for mesh in meshes])
    cells = np.hstack([mesh.t + first for mesh, first in parts])
    outer = np.hstack([side_vertices(mesh, exterior_sides(mesh)) + first for mesh, first in parts])
    nodes = np.concatenate([Geometry(mesh).nodes() for mesh in meshes], axis=2)
    pairs = _close_vertices(points, cells, np.unique(outer))
    covered = np.zeros(0, int)
    if len(meshes) > 1:
        apart = kind(points, cells)
        _set_curved_nodes(apart, nodes)
        unlike = unlike_bodies(apart, _merged(points, cells, pairs)[0][apart.t])
        body = np.zeros(points.shape[1], int)
        body[apart.t] = bodies(apart)
        codes = [apart.nelements, 1]
        pairs = pairs[~np.isin(body[pairs] @ codes, codes @ unlike)]
    numbers, kept = _merged(points, cells, pairs)

    whole = kind(np.ascontiguousarray(points[:, kept]), numbers[cells])
    _set_curved_nodes(whole, nodes)
    if len(meshes) > 1 and unlike.size:
        covered = _covered_facets(whole)
    new_numbers = np.split(numbers, first_vertices[1:-1])
    whole._boundaries = _joined_boundaries(whole, meshes, new_numbers, covered)
    whole._subdomains = _joined_subdomains(meshes)
    return whole


def _covered_facets(mesh: Any) -> Array:
    """scikit-fem's facets that lie wholly against another body."""
    pieces = pieces_between(mesh, exterior_sides(mesh), bodies(mesh))
    sides, side_of_piece = np.unique(pieces.first, return_inverse=True)
    shares = np.bincount(side_of_piece, pieces.areas) / flat_areas(mesh, sides)
    return mesh.t2f.ravel()[sides[shares > 1 - LEAST_EXPOSED]]


def _joined_boundaries(
    whole: Any, meshes: Sequence[Any], numbers: list[Array], covered: Array
) -> Any:
    """The boundaries of `whole`, given the new numbers of each mesh's vertices.

    A boundary that several meshes name, such as `left`, loses the facets that end up inside, or
    `covered` by another body.
    """
    pieces: dict[Any, list[Array]] = {}
    for mesh, new_numbers in zip(meshes, numbers, strict=True):
        for name, group in (mesh.boundaries or {}).items():
            old = members(group)
            new = find_sets(whole.facets.T, new_numbers[mesh.facets[:, old]].T)
            if sum(name in (other.boundaries or {}) for other in meshes) > 1:
                was_inside = mesh.f2t[1, old] >= 0
                is_outside = (whole.f2t[1, new] < 0) & ~np.isin(new, covered)
                new = new[was_inside | is_outside]
            pieces.setdefault(name, []).append(new)
    return _united(pieces)


def _joined_subdomains(meshes: Sequence[Any]) -> Any:
    pieces: dict[Any, list[Array]] = {}
    first_cell = 0
    for mesh in meshes:
        for name, group in (mesh.subdomains or {}).items():
            pieces.setdefault(name, []).append(members(group) + first_cell)
        first_cell += mesh.nelements
    return _united(pieces)


def _united(pieces: dict[Any, list[Array]]) -> dict[Any, Array] | None:
    """Groups as scikit-fem holds them: sorted indices of 32 bits, or None if there is no group."""
    groups = {name: np.unique(np.concatenate(parts)) for name, parts in pieces.items()}
    return {name: group.astype(np.int32) for name, group in groups.items()} or None


def _close_vertices(points: Array, cells: Array, outer: Array) -> Array:
    """The pairs (n, 2) of `outer` points that coincide."""
    from scipy.spatial import cKDTree

    edges = np.linalg.norm(points[:, cells] - points[:, np.roll(cells, 1, axis=0)], axis=0)
    # The reach is far below any edge, and well above the rounding of a point computed in two ways.
    reach = 1e-4 * edges.min() + 4 * EPS * np.abs(points).max()
    return outer[cKDTree(points[:, outer].T).query_pairs(reach, output_type="ndarray")]


def _merged(points: Array, cells: Array, pairs: Array) -> tuple[Array, Array]:
    """Each point's new number once the `pairs` are one, and one old point for each new number.

    The new numbers follow the coordinates, as scikit-fem's do.
    """
    count = points.shape[1]
    cluster = connected_labels(pairs.T, count)

    used = np.unique(cells)
    _, first_in_cluster = np.unique(cluster[used], return_index=True)
    kept = used[first_in_cluster]
    kept = kept[np.lexsort(points[::-1, kept])]
    cluster_numbers = np.full(count, -1)
    cluster_numbers[cluster[kept]] = np.arange(len(kept))
    return cluster_numbers[cluster], kept


def _set_curved_nodes(mesh: Any, nodes: Array) -> None:
    """Give the cells of `mesh` these nodes, `(dim, nodes, cells)`, if they are of second order."""
    if Geometry(mesh).curved:
        mesh.doflocs = np.empty((len(nodes), mesh.dofs.N))
        mesh.doflocs[:, mesh.dofs.element_dofs] = nodes
