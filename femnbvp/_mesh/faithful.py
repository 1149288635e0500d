"""scikit-fem meshes whose own methods keep their groups and their curved cells.

The constructors, `read_mesh` and `refine` return these. scikit-fem itself is left as it is.
"""

import numbers
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import skfem

from .._base.checks import Array
from .entities import build_entities
from .groups import members
from .joining import joined, set_nodes
from .mapping import Geometry
from .refinement.bisection import bisected, check_simplices
from .refinement.subdivision import Subdivision, subdivided
from .refinement.uniform import halved


def faithful(mesh: Any) -> Any:
    """`mesh` as one whose methods keep groups and curved cells. It shares the arrays."""
    if isinstance(mesh, _Faithful):
        return mesh
    twin = _blank(type(mesh))
    vars(twin).update(vars(mesh))
    vars(twin).pop("_cached_mapping", None)
    return twin


@cache
def faithful_class(plain: type) -> Any:
    """The subclass of one of scikit-fem's classes, under the same name."""
    if issubclass(plain, _Faithful):
        return plain
    namespace = {"_plain": plain, "__module__": __name__}
    splits = {"to_meshtri": _to_meshtri, "to_meshtet": _to_meshtet}
    namespace |= {name: split for name, split in splits.items() if hasattr(plain, name)}
    return _LikePlain(plain.__name__, (_Faithful, plain), namespace)


def _blank(plain: type) -> Any:
    return object.__new__(faithful_class(plain))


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
    pieces = Subdivision(cells, parents, X)
    kind = faithful_class(curved if geometry.curved else straight)
    return subdivided(mesh, pieces, kind)
