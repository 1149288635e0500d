"""VTK's formats, and the unstructured grid that both `legacy` and `xml` store.

meshio drops or fails on too much of what VTK itself writes, so it is not used.
"""

from dataclasses import dataclass, field

import numpy as np

from ....._base.checks import Array
from ....._base.errors import InputError
from ...contents import CellBlock, Contents, block_of, by_label, damaged
from ..labels import add_labelled_groups, solid_cells

TO_UNSTRUCTURED = "In ParaView, apply Clean to Grid and save it as .vtu."

# From vtkCellType.h: the shape of each type and its number of nodes, or None if that varies.
_CELL_TYPES = {
    0: ("vertex", None),
    1: ("vertex", 1),
    2: ("vertex", None),
    3: ("line", 2),
    4: ("line", 2),  # a polyline, if it is no more than a line
    5: ("triangle", 3),
    7: ("polygon", None),
    8: ("pixel", 4),
    9: ("quad", 4),
    10: ("tetra", 4),
    11: ("voxel", 8),
    12: ("hexahedron", 8),
    21: ("line", 3),
    22: ("triangle", 6),
    23: ("quad", 8),
    24: ("tetra", 10),
    25: ("hexahedron", 20),
    28: ("quad", 9),
    29: ("hexahedron", 27),
    34: ("triangle", 7),
    35: ("line", 4),
    68: ("line", None),
    69: ("triangle", None),
    70: ("quad", None),
    71: ("tetra", None),
    72: ("hexahedron", None),
    **dict.fromkeys([13, 26, 31, 32, 73], ("wedge", None)),
    **dict.fromkeys([14, 27, 74], ("pyramid", None)),
    **dict.fromkeys([15, 16, 42], ("polyhedron", None)),
}
# Lagrange cells of a higher order along one axis, which have as many nodes as serendipity cells.
_LOOKALIKES = {(70, 8), (72, 20)}


@dataclass
class VtkGrid:
    """Cell `i` has the type `types[i]`, and `sizes[i]` nodes from `connectivity[starts[i]]` on."""

    points: Array
    types: Array
    connectivity: Array
    starts: Array
    sizes: Array
    point_arrays: dict[str, Array] = field(default_factory=dict)
    cell_arrays: dict[str, Array] = field(default_factory=dict)

    def contents(self, with_fields: bool) -> Contents:
        blocks, order = self._blocks()
        contents = Contents(self.points, blocks)
        for name, array in self.cell_arrays.items():
            if len(array) != len(order):
                raise damaged(
                    f"its array {name!r} has {len(array):,} values for {len(order):,} cells"
                )
        arrays = {name: array[order] for name, array in self.cell_arrays.items()}
        solid = solid_cells(contents, blocks, arrays, self.point_arrays)
        contents.hidden.append(np.flatnonzero(~solid))
        if with_fields:
            contents.point_fields = self.point_arrays
            contents.cell_fields = list(arrays)
        else:
            add_labelled_groups(contents, arrays)
        return contents

    def _blocks(self) -> tuple[list[CellBlock], Array]:
        """The cells by type and size, and where each of them stands in the file."""
        if len(self.types) != len(self.sizes):
            raise damaged(f"it has {len(self.types):,} types for {len(self.sizes):,} cells")
        ends = self.starts + self.sizes
        if (self.sizes < 0).any() or ends.max(initial=0) > len(self.connectivity):
            raise damaged("its list of cells declares more than it holds")
        blocks = []
        order = [np.zeros(0, int)]
        for kind, cells in by_label(self.types):
            for size, chosen in by_label(self.sizes[cells]):
                nodes = self.connectivity[self.starts[cells[chosen], None] + np.arange(size)]
                blocks.append(_block(kind, nodes))
                order.append(cells[chosen])
        return blocks, np.concatenate(order)


def _block(kind: int, nodes: Array) -> CellBlock:
    size = nodes.shape[1]
    shape, expected = _CELL_TYPES.get(kind, ("", None))
    if not shape or (kind, size) in _LOOKALIKES or (kind == 4 and size > 2):
        raise InputError(
            f"VTK's cell type {kind} is not supported. It is a type of cell that meshio cannot "
            "read either, so convert the file in ParaView, with Tetrahedralize."
        )
    if expected is not None and size != expected:
        raise damaged(f"a cell of VTK's type {kind} has {size} nodes, and not {expected}")
    if kind == 0:  # an empty cell, which only keeps its place in the arrays
        return CellBlock(shape, nodes[:, :0].astype(np.int64))
    return block_of(shape, nodes)
