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
from scipy import sparse

from .._base.checks import EPS, Array
from .bisection import bisected, check_simplices
from .groups import members
from .mapping import Geometry
from .sides import build_entities, exterior_sides, find_sets, side_vertices
from .subdivision import ChildCells, halved, subdivided

# Vertices merge within this share of the shortest edge. Tuned: well above the rounding of
# coordinates that were computed in two ways (tests/mesh/test_mesh_operations.py).
MERGE = 1e-4


def joined(meshes: Sequence[Any], kind: Any) -> Any:
    """The cells of all `meshes` in turn, as a mesh of the class `kind`, with close vertices merged.

    Groups of one name are united. A boundary that several meshes name, such as `left`, loses the
    facets that end up inside.
    """
    starts = np.cumsum([0, *(mesh.nvertices for mesh in meshes)])
    parts = list(zip(meshes, starts, strict=False))
    points = np.hstack([mesh.doflocs[:, : mesh.nvertices] for mesh in meshes])
    cells = np.hstack([mesh.t + start for mesh, start in parts])
    outer = np.hstack([side_vertices(m, exterior_sides(m)) + start for m, start in parts])
    numbers, kept = _merged(points, cells, np.unique(outer))
    whole = kind(np.ascontiguousarray(points[:, kept]), numbers[cells])
    set_nodes(whole, np.concatenate([Geometry(mesh).nodes() for mesh in meshes], axis=2))

    boundaries: dict[Any, list[Array]] = {}
    subdomains: dict[Any, list[Array]] = {}
    first_cell = 0
    for mesh, start in parts:
        for name, group in (mesh.subdomains or {}).items():
            subdomains.setdefault(name, []).append(members(group) + first_cell)
        for name, group in (mesh.boundaries or {}).items():
            corners = numbers[mesh.facets[:, members(group)] + start]
            boundaries.setdefault(name, []).append(find_sets(whole.facets.T, corners.T))
        first_cell += mesh.nelements
    for name, pieces in boundaries.items():
        if len(pieces) > 1:
            owners = [mesh for mesh in meshes if name in (mesh.boundaries or {})]
            for i, mesh in enumerate(owners):
                was_inside = mesh.f2t[1, members(mesh.boundaries[name])] >= 0
                pieces[i] = pieces[i][was_inside | (whole.f2t[1, pieces[i]] < 0)]
    whole._boundaries, whole._subdomains = _united(boundaries), _united(subdomains)
    return whole


def set_nodes(mesh: Any, nodes: Array) -> None:
    """Give the cells of a second-order `mesh` these nodes: `(dim, nodes, cells)`."""
    if Geometry(mesh).curved:
        mesh.doflocs = np.empty((len(nodes), mesh.dofs.N))
        mesh.doflocs[:, mesh.dofs.element_dofs] = nodes


def _merged(points: Array, cells: Array, outer: Array) -> tuple[Array, Array]:
    """Each point's new number, in scikit-fem's order by coordinates, and a point for each."""
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import cKDTree

    edges = np.linalg.norm(points[:, cells] - points[:, np.roll(cells, 1, axis=0)], axis=0)
    reach = MERGE * edges.min() + 4 * EPS * np.abs(points).max()
    close = outer[cKDTree(points[:, outer].T).query_pairs(reach, output_type="ndarray")]
    links = sparse.coo_matrix((np.ones(len(close)), tuple(close.T)), (points.shape[1],) * 2)
    cluster = connected_components(links, directed=False)[1]
    used = np.unique(cells)
    kept = used[np.unique(cluster[used], return_index=True)[1]]
    kept = kept[np.lexsort(points[::-1, kept])]
    numbers = np.full(len(cluster), -1)
    numbers[cluster[kept]] = np.arange(len(kept))
    return numbers[cluster], kept


def _united(groups: dict[Any, list[Array]]) -> dict[Any, Array] | None:
    united = {name: np.unique(np.concatenate(parts)) for name, parts in groups.items()}
    return {name: group.astype(np.int32) for name, group in united.items()} or None


def with_group_methods(mesh: Any) -> Any:
    """`mesh` as one whose methods keep groups and curved cells. It shares the arrays."""
    if isinstance(mesh, _Faithful):
        return mesh
    twin = _blank(type(mesh))
    vars(twin).update(vars(mesh))
    vars(twin).pop("_cached_mapping", None)
    return twin


@cache
def class_with_group_methods(plain: type) -> Any:
    """The subclass of one of scikit-fem's classes, under the same name."""
    if issubclass(plain, _Faithful):
        return plain
    namespace = {"_plain": plain, "__module__": __name__}
    splits = {"to_meshtri": _to_meshtri, "to_meshtet": _to_meshtet}
    namespace |= {name: split for name, split in splits.items() if hasattr(plain, name)}
    return _LikePlain(plain.__name__, (_Faithful, plain), namespace)


def _blank(plain: type) -> Any:
    return object.__new__(class_with_group_methods(plain))


class _LikePlain(type):
    """Equal to the plain class as a key, since scikit-fem's writers look up `type(mesh)`."""

    _plain: type

    def __eq__(cls, other: object) -> bool:
        return cls is other or cls._plain is other

    def __hash__(cls) -> int:
        return hash(cls._plain)


class _Faithful(skfem.Mesh):  # type: ignore[misc]
    _plain: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (self._plain,), vars(self)

    build_entities = staticmethod(build_entities)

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
        return joined(meshes, type(self))

    def remove_duplicate_nodes(self) -> Any:
        """The mesh with the vertices that coincide merged."""
        return joined([self], type(self))

    def remove_unused_nodes(self) -> Any:
        """The mesh without the points that no cell has."""
        return self.restrict(np.arange(self.nelements))

    def restrict(self, elements: Any, *args: Any, **kwargs: Any) -> Any:
        """The mesh of some of the cells, as `skfem.Mesh.restrict` gives it."""
        cells = members(self.normalize_elements(elements))
        result = super().restrict(cells, *args, **kwargs)
        set_nodes(result[0] if isinstance(result, tuple) else result, Geometry(self).nodes(cells))
        return result

    def _build_default_tags(self) -> dict[str, Array]:
        """The sides for `with_defaults`. scikit-fem's tolerance grows with the coordinates."""
        names = [("left", "right"), ("bottom", "top"), ("front", "back")]
        tags = {}
        for x, pair in zip(self.doflocs, names, strict=False):
            near = np.ptp(x[self.t], axis=0).min() / 100
            for name, end in zip(pair, (x.min(), x.max()), strict=True):
                tags[name] = np.flatnonzero((np.abs(x[self.facets] - end) <= near).all(axis=0))
        return {name: facets.astype(np.int32) for name, facets in tags.items() if len(facets)}


def _to_meshtri(mesh: Any, x: Array | None = None, style: str | None = None) -> Any:
    """Each quadrilateral as two triangles, or four with `style="x"`, and the values `x` on them."""
    cells = mesh._plain.to_meshtri(replace(mesh, _boundaries=None), style=style).t
    split = _split(mesh, cells, skfem.MeshTri1, skfem.MeshTri2)
    return split if x is None else (split, np.tile(x, split.nelements // mesh.nelements))


def _to_meshtet(mesh: Any) -> Any:
    """Each cell as several tetrahedra."""
    return _split(mesh, mesh._plain.to_meshtet(mesh).t, skfem.MeshTet1, skfem.MeshTet2)


def _split(mesh: Any, cells: Array, straight: Any, curved: Any) -> Any:
    """The mesh of simplices that scikit-fem lists as one piece of every cell after another."""
    geometry, parents = Geometry(mesh), np.arange(cells.shape[1]) % mesh.nelements
    same = cells[:, None] == mesh.t[:, parents]
    X = np.where(same.any(axis=1), geometry.vertices[:, same.argmax(axis=1)], 0.5)
    pieces = ChildCells(cells, parents, X)
    kind = class_with_group_methods(curved if geometry.curved else straight)
    return subdivided(mesh, pieces, kind)
