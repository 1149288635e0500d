"""Finite-element spaces."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import skfem
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from skfem.quadrature import get_quadrature
from skfem.refdom import RefTet, RefTri, RefWedge

from .._base.checks import EPS, Array, finite_array, whole_number
from .._base.errors import InputError
from .._mesh.locate import Locator
from .._mesh.mapping import Geometry
from .._mesh.quadrature import rule
from .._mesh.reference import CELL_NAMES
from .._mesh.skfem_workarounds import number_dofs
from .._mesh.validation import check_mesh
from .elements import children, choose_element, degree_of, is_nodal, real_dofs, with_matching_edges
from .evaluation import field_sizes, sampling_matrix, value_shape

_HIGHEST_QUADRATURE = {RefTri: 19, RefTet: 9}  # the orders at which scikit-fem's tables end
# A point within this share of the body's radius is on the axis: mesh generators miss it slightly.
ON_AXIS = 1e-9


class SpaceHandle:
    """The base of the public `FunctionSpace`, which lives above the parsers that it needs."""

    _space: Space
    _within: Subspace | None = None  # for `W.sub(i)`, where it lies in W

    def _with_element(self, element: Any) -> Space:
        """A new space on the same mesh, with the same cut and symmetry."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Subspace:
    """A field of a space, or a component of one."""

    whole: Space
    space: Space  # the field by itself, with dofs of its own
    components: range  # its components among those of `whole`, as in `ShapeFunctions.table`
    local: Array  # for each of its dofs in a cell, the local number in `whole`

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its value at a point."""
        return value_shape(self.space.mesh, self.space.element)

    @cached_property
    def dofs(self) -> Array:
        """For each dof of `space`, the number in `whole`."""
        dofs = np.empty(self.space.size, int)
        dofs[self.space.dofs.element_dofs] = self.whole.dofs.element_dofs[self.local]
        return dofs

    @cached_property
    def restriction(self) -> Any:
        """The sparse matrix from the dofs of `whole` to those of `space`."""
        return sparse.identity(self.whole.size, format="csr")[self.dofs]

    @property
    def leaves(self) -> list[Subspace]:
        """Its smallest parts, which are scalars but for elements such as those of H(div)."""
        parts = map(self.sub, range(len(self.space.parts)))
        return [leaf for part in parts for leaf in part.leaves] or [self]

    def sub(self, index: int) -> Subspace:
        """One of its own parts, as it lies in `whole`."""
        part = self.space.sub(index)
        components = self.components[part.components.start : part.components.stop]
        return Subspace(self.whole, part.space, components, self.local[part.local])


def space_of(V: object, owner: str = "This call") -> Space:
    """The internal interface of a user's space. `owner` is for messages."""
    if not isinstance(V, SpaceHandle):
        raise InputError(
            f"{owner} needs a FunctionSpace as V; got {type(V).__name__}. "
            'Make one with `FunctionSpace(mesh, "P", degree)`.'
        )
    return V._space


class Space:
    """The internal interface of a user's `FunctionSpace`, which it holds as `public`."""

    def __init__(
        self,
        public: SpaceHandle,
        mesh: Any,
        element: Any,
        degree: int | None,
        *,
        cut: Array | None = None,
        axisymmetric: bool = False,
        factors: Sequence[Space] = (),
    ) -> None:
        check_mesh(mesh)
        if axisymmetric:
            _check_half_plane(mesh)
        self.public = public
        self._factors = factors  # the spaces of which this one is the product, if they are known
        self.axisymmetric = axisymmetric
        self.element = choose_element(mesh, element, degree)
        self.mesh = with_matching_edges(mesh, self.element)
        self.dofs = number_dofs(self.mesh, self.element)
        # The facets across which functions may jump, each as a side of its first cell.
        self.cut: Array = np.zeros(0, int) if cut is None else cut
        self.uncut_dofs: Array = np.arange(self.dofs.N)  # the dof that each would be without a cut
        if len(self.cut):
            self.dofs, self.uncut_dofs = _split_dofs(self.dofs, self.cut)
        if reals := real_dofs(self.element):
            self.dofs, self.uncut_dofs = _merge_dofs(self.dofs, self.uncut_dofs, reals)
        self.size = int(self.dofs.N)
        self.degree = degree_of(self.element)
        self.lagrange = is_nodal(self.element)

    @cached_property
    def basis(self) -> skfem.CellBasis:
        """The scikit-fem basis, which fixes the order of the dofs."""
        basis = skfem.CellBasis(
            self.mesh,
            self.element,
            quadrature=self.quadrature,
            dofs=self.dofs,
            disable_doflocs=True,
        )
        basis.doflocs = self.doflocs
        return basis

    @cached_property
    def cut_dofs(self) -> Array:
        """The dofs that have a twin across the cut."""
        return np.flatnonzero(np.bincount(self.uncut_dofs)[self.uncut_dofs] > 1)

    def __repr__(self) -> str:
        notes = ", cut" if len(self.cut) else ""
        if self.axisymmetric:
            notes += ", axisymmetric"
        return (
            f"<FunctionSpace: {type(self.element).__name__} on {self.mesh.nelements:,} "
            f"{CELL_NAMES[self.mesh.refdom]}, {self.size:,} dofs{notes}>"
        )

    @property
    def quadrature(self) -> tuple[Array, Array]:
        """The reference points and weights of `basis`. scikit-fem's are wrong on prisms."""
        choose = rule if self.mesh.refdom is RefWedge else get_quadrature
        return choose(self.mesh.refdom, self._quadrature_order)

    @property
    def _quadrature_order(self) -> int:
        order = 2 * self.degree + self.axisymmetric + (4 if Geometry(self.mesh).curved else 2)
        return min(order, _HIGHEST_QUADRATURE.get(self.mesh.refdom, order))

    @cached_property
    def doflocs(self) -> Array:
        """Where the dofs are: `(dim, dofs)`, with NaN for those that have no place."""
        geometry = Geometry(self.mesh)
        numbers, cells = self.owners
        places = np.full((geometry.dim, self.size), np.nan)
        for number, X in enumerate(getattr(self.element, "doflocs", ())):
            dofs = np.flatnonzero(numbers == number)
            places[:, dofs] = geometry.position(geometry.nodes(cells[dofs]), X[:, None])
        return places

    @property
    def owners(self) -> tuple[Array, Array]:
        """For each dof, its local number in one of its cells, and that cell."""
        element_dofs = self.dofs.element_dofs
        last_use = np.empty(self.size, int)
        last_use[element_dofs.ravel()] = np.arange(element_dofs.size)
        numbers, cells = np.divmod(last_use, element_dofs.shape[1])
        return numbers, cells

    @cached_property
    def components(self) -> int:
        """How many numbers a function has at a point, over all its fields."""
        return sum(field_sizes(self.mesh, self.element))

    @cached_property
    def itself(self) -> Subspace:
        """The space as a part of itself."""
        return Subspace(self, self, range(self.components), np.arange(len(self.dofs.element_dofs)))

    @property
    def fields(self) -> list[Subspace]:
        """The factors of a product. A scalar or a vector space is its own one field."""
        return self.parts if isinstance(self.element, skfem.ElementComposite) else [self.itself]

    @cached_property
    def parts(self) -> list[Subspace]:
        """The fields of a product or the components of a vector. Any other space has none."""
        parts: list[Subspace] = []
        for number, (element, local) in enumerate(children(self.element)):
            if parts and isinstance(self.element, skfem.ElementVector):
                space = parts[0].space
            elif self._factors and self._same_body(self._factors[number]):
                space = self._factors[number]
            else:
                space = self.public._with_element(element)
            first = parts[-1].components.stop if parts else 0
            parts.append(Subspace(self, space, range(first, first + space.components), local))
        return parts

    def _same_body(self, other: Space) -> bool:
        same_cut = np.array_equal(other.cut, self.cut)
        return other.mesh is self.mesh and same_cut and other.axisymmetric == self.axisymmetric

    def sub(self, index: int) -> Subspace:
        """The part that a user asks for."""
        if not self.parts:
            raise InputError(
                "sub takes a field of a product such as V * Q, or a component of a "
                f"VectorFunctionSpace, and {self!r} is neither. Leave sub out."
            )
        return self.parts[whole_number(index, "the index of sub", 0, len(self.parts) - 1)]

    @cached_property
    def locator(self) -> Locator:
        return Locator(self.mesh)

    def probe(self, coordinates: Sequence[ArrayLike]) -> tuple[Any, tuple[int, ...]]:
        """The sparse matrix from dofs to the values at points, and the shape of those values.

        The shape is that of the broadcast coordinates, after an axis of components if there are
        several.
        """
        cells, X, shape = self.locate(coordinates)
        leading = (self.components,) if self.components > 1 else ()
        return sampling_matrix(self.dofs, cells, X), leading + shape

    def locate(self, coordinates: Sequence[ArrayLike]) -> tuple[Array, Array, tuple[int, ...]]:
        """The cells (n,) and reference points (dim, n) of a user's points, and their shape."""
        names = "xyz"[: self.mesh.dim()]
        if len(coordinates) != len(names):
            raise InputError(
                f"A point of this {len(names)}D mesh is given as ({', '.join(names)}), one "
                f"argument for each coordinate; got {len(coordinates)}. "
                f"For an array of shape ({len(names)}, n), pass *points."
            )
        arrays = [
            finite_array(x, name, real=True) for x, name in zip(coordinates, names, strict=True)
        ]
        try:
            points = np.array(np.broadcast_arrays(*arrays))
        except ValueError:
            raise InputError(
                "The coordinates must have shapes that broadcast together; got "
                f"{', '.join(str(x.shape) for x in arrays)}. For a grid, use numpy.meshgrid."
            ) from None
        single_precision = any(getattr(x, "dtype", None) == np.float32 for x in coordinates)
        precision = float(np.finfo(np.float32).eps) if single_precision else EPS
        cells, X = self.locator.locate(points.reshape(len(names), -1), precision)
        return cells, X, points.shape[1:]


def _check_half_plane(mesh: Any) -> None:
    if mesh.dim() == 3:
        raise InputError(
            "axisymmetric=True takes a mesh of the cross-section, in 1D or 2D, with x as the "
            "radius; got a 3D mesh. Leave axisymmetric out."
        )
    radii = mesh.doflocs[0]
    if radii.min() < -ON_AXIS * radii.max():
        raise InputError(
            f"With axisymmetric=True, x is the radius, which cannot be negative; the mesh reaches "
            f"x = {radii.min():.6g}. Mesh one half of the cross-section, with the axis at x = 0."
        )


def _split_dofs(dofs: Any, cut: Array) -> tuple[Any, Array]:
    """scikit-fem's `dofs` with one for each side of the `cut`, and the dof that each came from.

    Cells keep a dof in common as long as facets that are not cut lead from one to the other, as
    they do round the tip of a crack. The new dofs come last.
    """
    mesh = dofs.topo
    # A slot is a flat index of this table: one dof of one cell.
    numbers = dofs.element_dofs
    cut_facets = mesh.t2f.ravel()[cut]
    on_cut = np.zeros(dofs.N, bool)
    on_cut[numbers.ravel()[_shared_slots(numbers, mesh.f2t[:, cut_facets])[0]]] = True

    # The slots that uncut facets link form groups, and each group becomes one dof.
    touches_cut = on_cut[numbers].any(axis=0)
    near_facets = np.flatnonzero(touches_cut[mesh.f2t].all(axis=0) & (mesh.f2t[1] >= 0))
    links = _shared_slots(numbers, mesh.f2t[:, np.setdiff1d(near_facets, cut_facets)])
    graph = sparse.csr_matrix((np.ones(links.shape[1], bool), tuple(links)), (numbers.size,) * 2)
    slots = np.flatnonzero(on_cut[numbers])
    _, group_of_slot = connected_components(graph[slots][:, slots], directed=False)

    # The first group of each dof keeps its number.
    _, first_slots = np.unique(group_of_slot, return_index=True)
    old_dofs = numbers.ravel()[slots[first_slots]]
    _, first_groups = np.unique(old_dofs, return_index=True)
    is_new = np.ones(len(old_dofs), bool)
    is_new[first_groups] = False
    new_dofs = np.where(is_new, dofs.N + np.cumsum(is_new) - 1, old_dofs)

    split = copy(dofs)
    split.N = dofs.N + int(is_new.sum())
    split.element_dofs = numbers.copy()
    split.element_dofs.flat[slots] = new_dofs[group_of_slot]
    return split, np.append(np.arange(dofs.N), old_dofs[is_new])


def _merge_dofs(dofs: Any, uncut_dofs: Array, local: list[int]) -> tuple[Any, Array]:
    """`dofs` and `uncut_dofs` once all cells share each of these local dofs with the first cell."""
    rows = dofs.element_dofs[local]
    leaders = np.arange(dofs.N)
    leaders[rows] = rows[:, :1]
    kept, numbers = np.unique(leaders, return_inverse=True)
    merged = copy(dofs)
    merged.N = len(kept)
    merged.element_dofs = numbers[dofs.element_dofs].astype(rows.dtype)
    # Only interior dofs merge, and the dofs of vertices, edges and facets come before them.
    merged.interior_dofs = numbers[dofs.interior_dofs].astype(rows.dtype)
    return merged, numbers[uncut_dofs[kept]]


def _shared_slots(numbers: Array, cells: Array) -> Array:
    """For pairs of cells (2, n), the pairs of flat indices of `numbers` that hold the same dof."""
    first, second, pair = np.nonzero(numbers[:, None, cells[0]] == numbers[None, :, cells[1]])
    return np.array([first, second]) * numbers.shape[1] + cells[:, pair]
