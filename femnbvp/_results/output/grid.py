"""A space as files and plots show it: linear or quadratic cells, with values at their nodes."""

import itertools
from typing import Any

import numpy as np
import skfem
from skfem.assembly import Dofs
from skfem.refdom import RefHex, RefLine, RefQuad, RefTet, RefTri, RefWedge

from ..._base.checks import Array
from ..._fem.elements import degree_of, is_continuous
from ..._fem.evaluation import field_sizes, sampling_matrix
from ..._fem.space import Space
from ..._io.write import Fields, Grid
from ..._mesh.groups import find_group, group_numbers
from ..._mesh.mapping import Geometry
from ..._mesh.reference import LAGRANGE

# For each degree, meshio's name of the cell and its nodes in order. A node is written as its
# reference coordinates times the degree.
_CELLS = {
    RefLine: [("line", "0 1"), ("line3", "0 2 1")],
    RefTri: [("triangle", "00 10 01"), ("triangle6", "00 20 02 10 11 01")],
    RefQuad: [("quad", "00 10 11 01"), ("quad9", "00 20 22 02 10 21 12 01 11")],
    RefTet: [("tetra", "000 100 010 001"), ("tetra10", "000 200 020 002 100 110 010 001 101 011")],
    # ParaView 5.11 gives hexahedra of 27 nodes the volume zero.
    RefHex: [("hexahedron", "000 100 110 010 001 101 111 011")],
    RefWedge: [("wedge", "000 100 010 001 101 011")],
}
# The corners around each face of the cells above that may have warped faces.
_FACES = {RefHex: "0123 4567 0154 1265 2376 3047", RefWedge: "012 345 0143 1254 2035"}


class OutputGrid:
    """The nodes of a Lagrange element fine enough for both the space and its curved cells.

    For a Lagrange space on straight cells these are its own dofs, in their order.
    """

    def __init__(self, V: Space) -> None:
        mesh = V.mesh
        geometry = Geometry(mesh)
        available = LAGRANGE[mesh.refdom]
        self._degree = min(max(V.degree, degree_of(geometry.element)), len(available))
        element = available[self._degree - 1]()
        # Periodic meshes, like discontinuous fields, need the nodes of each cell apart.
        if not (is_continuous(V.element) and is_continuous(geometry.element)):
            element = skfem.ElementDG(element)
        self._mesh = mesh
        self._field_sizes = field_sizes(mesh, V.element)
        self._lattice = np.rint(element.doflocs * self._degree).astype(int)
        self._mirrored = geometry.orientations() < 0

        if type(V.element) is type(element) and type(element) in available:
            self._nodes = V.dofs.element_dofs
            self.points = V.doflocs
            self._sampler = None
        else:
            self._nodes = Dofs(mesh, element).element_dofs
            # Each node is sampled in the first cell that has it.
            first_uses = np.unique(self._nodes, return_index=True)[1]
            local, cells = np.divmod(first_uses, mesh.nelements)
            X = element.doflocs.T[:, local]
            self.points = (sampling_matrix(mesh.dofs, cells, X) @ mesh.doflocs.T[: mesh.dofs.N]).T
            self._sampler = sampling_matrix(V.dofs, cells, X)

    def grid(self) -> Grid:
        """The cells for a file: whole if viewers know their degree, or else in linear pieces."""
        reference = self._mesh.refdom
        degree = self._degree
        whole = degree <= len(_CELLS[reference])
        cell_type, nodes = _CELLS[reference][degree - 1 if whole else 0]
        pieces = np.array([[list(map(int, node)) for node in nodes.split()]])
        if not whole and reference is RefHex:
            pieces = pieces + np.array(list(np.ndindex(degree, degree, degree)))[:, None]
        elif not whole:
            pieces = _simplices(reference, degree)
        cell_data = {}
        if self._mesh.subdomains:
            cell_data["subdomain"] = np.repeat(_subdomain_numbers(self._mesh), len(pieces))
        return Grid(_in_3d(self.points), cell_type, self._connect(pieces), cell_data)

    def simplices(self) -> Array:
        """Intervals, triangles or tetrahedra through all the points: `(count, dim + 1)`."""
        if self._mesh.refdom in _FACES:
            return _tetrahedra(self.points, self.grid().cells, _FACES[self._mesh.refdom])
        return self._connect(_simplices(self._mesh.refdom, self._degree))

    def fields(self, dofs: Array, name: str) -> Fields:
        """The real fields of one function: `(points,)` each, or `(points, 3)` for a vector."""
        dofs = dofs.astype(complex if np.iscomplexobj(dofs) else float, copy=False)
        values = dofs if self._sampler is None else self._sampler @ dofs
        rows = values.reshape(-1, self.points.shape[1])
        groups = []
        for field in np.split(rows, np.cumsum(self._field_sizes)[:-1]):
            is_vector = len(field) == len(self.points) > 1
            groups += [_in_3d(field)] if is_vector else list(field)
        names = [name] if len(groups) == 1 else [f"{name}_{i}" for i in range(len(groups))]
        if not np.iscomplexobj(values):
            return dict(zip(names, groups, strict=True))
        return {
            f"{label}_{part}": np.ascontiguousarray(getattr(group, part))
            for label, group in zip(names, groups, strict=True)
            for part in ("real", "imag")
        }

    def _connect(self, pieces: Array) -> Array:
        """Point numbers for `pieces` `(count, nodes, dim)` of the lattice, in every cell.

        Cells of negative orientation take the mirror image, or VTK would count them negative.
        """
        if pieces.shape[2] == 1:
            mirror_image = self._degree - pieces
        else:
            mirror_image = pieces.copy()
            mirror_image[..., :2] = pieces[..., 1::-1]

        def numbers(lattice_points: Array) -> Array:
            local = (lattice_points[:, :, None] == self._lattice).all(axis=-1).argmax(axis=-1)
            return self._nodes.T[:, local]

        cells = np.where(self._mirrored[:, None, None], numbers(mirror_image), numbers(pieces))
        return cells.reshape(-1, pieces.shape[1])


def _simplices(reference: Any, degree: int) -> Array:
    """Freudenthal's subdivision of the reference cell: `(count, dim + 1, dim)` lattice points."""
    dim = reference.dim()
    # The axes that span a simplex are sheared, which turns its slanted side into a diagonal.
    sheared = {RefTri: 2, RefWedge: 2, RefTet: 3}.get(reference, 1)
    pieces = []
    for corner in itertools.product(range(degree), repeat=dim):
        for steps in itertools.permutations(np.eye(dim, dtype=int)):
            path = np.cumsum([corner, *steps], axis=0)
            path[:, : sheared - 1] -= path[:, 1:sheared].copy()
            if np.linalg.det(path[1:] - path[0]) < 0:
                path[[0, 1]] = path[[1, 0]]
            if path.min() >= 0:
                pieces.append(path)
    return np.array(pieces)


def _tetrahedra(points: Array, cells: Array, faces: str) -> Array:
    """Tetrahedra that leave no gaps, since both cells at a face split it along one diagonal.

    Each face is split from its lowest corner, and joined to the lowest corner of its cell.
    """
    # Along this direction, no two corners of a regular cell are equally low.
    heights = np.array([1, np.e, np.pi]) @ points
    apex = np.take_along_axis(cells, heights[cells].argmin(axis=1)[:, None], axis=1)
    pieces = []
    for face in faces.split():
        corners = cells[:, list(map(int, face))]
        from_lowest = (heights[corners].argmin(axis=1)[:, None] + np.arange(len(face))) % len(face)
        corners = np.take_along_axis(corners, from_lowest, axis=1)
        opposite = (corners != apex).all(axis=1)
        for i in range(1, len(face) - 1):
            pieces.append(np.hstack([apex, corners[:, [0, i, i + 1]]])[opposite])
    return np.concatenate(pieces)


def _subdomain_numbers(mesh: Any) -> Array:
    """Each cell's subdomain: the smallest where they overlap, and 0 where there is none."""
    numbers = np.zeros(mesh.nelements, dtype=np.int64)
    groups = [
        (find_group(mesh, "subdomains", name), number)
        for name, number in group_numbers(mesh, "subdomains").items()
    ]
    for cells, number in sorted(groups, key=lambda group: -len(group[0])):
        numbers[cells] = number
    return numbers


def _in_3d(rows: Array) -> Array:
    """`(dim, n)` as `(n, 3)`, without which VTK reads neither points nor vectors."""
    padded = np.zeros((rows.shape[1], 3), dtype=rows.dtype)
    padded[:, : len(rows)] = rows.T
    return padded
