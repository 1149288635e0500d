"""What a mesh file holds, in one form for all formats."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError

# For each shape, its dimension and its number of vertices, or 0 if that number varies.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, 0),
    "tetra": (3, 4),
    "hexahedron": (3, 8),
    "wedge": (3, 6),
    "pyramid": (3, 5),
    "polyhedron": (3, 0),
}


class CellBlock(NamedTuple):
    """Cells of one shape. `nodes` has a row for each: indices of points, in VTK's order."""

    shape: str
    nodes: Array

    @property
    def dim(self) -> int:
        return SHAPES[self.shape][0]

    @property
    def vertices(self) -> Array:
        return self.nodes[:, : SHAPES[self.shape][1]]


class Group(NamedTuple):
    """A set of cells of any dimension, counted through the blocks in their order."""

    name: str | None
    number: int | None
    cells: Array


@dataclass
class Contents:
    """What a reader returns. `warnings` continue the sentence "In <file>, ..."."""

    points: Array
    blocks: list[CellBlock]
    groups: list[Group] = field(default_factory=list)
    point_fields: dict[str, Array] = field(default_factory=dict)
    cell_fields: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    links: list[tuple[Array, Array]] = field(default_factory=list)  # the nodes of periodic sides
    axisymmetric: bool = False
    hidden: list[Array] = field(default_factory=list)  # cells that are no part of the body

    def cell_count(self) -> int:
        return sum(len(block.nodes) for block in self.blocks)

    def add_block(self, block: CellBlock) -> Array:
        """Append a block, and return the indices of its cells."""
        start = self.cell_count()
        self.blocks.append(block)
        return start + np.arange(len(block.nodes))

    def drop_hidden(self) -> None:
        """Remove the hidden cells from the blocks and the groups."""
        if not any(map(len, self.hidden)):
            return
        kept = np.ones(self.cell_count(), bool)
        kept[np.concatenate(self.hidden)] = False
        new_index = np.cumsum(kept) - 1
        kept_by_block = np.split(kept, first_cells(self.blocks)[1:-1])
        self.blocks = [
            block._replace(nodes=block.nodes[own])
            for block, own in zip(self.blocks, kept_by_block, strict=True)
        ]
        self.groups = [
            group._replace(cells=new_index[group.cells[kept[group.cells]]]) for group in self.groups
        ]
        self.hidden = []


def first_cells(blocks: list[CellBlock]) -> Array:
    """The index of each block's first cell, followed by the number of all cells."""
    return np.cumsum([0, *(len(block.nodes) for block in blocks)])


def block_of(cell_type: str, nodes: Array) -> CellBlock:
    """Cells of a shape, or of one of meshio's types, such as "triangle6"."""
    shape = re.sub(r"\d+$", "", cell_type)
    if shape in ("pixel", "voxel"):  # VTK's cells along the axes, numbered row by row
        shape = "quad" if shape == "pixel" else "hexahedron"
        nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][: nodes.shape[1]]]
    if shape == "polygon":
        shape = {3: "triangle", 4: "quad"}.get(nodes.shape[1], shape)
    if shape not in SHAPES:
        raise InputError(
            f"it holds cells of the type {cell_type}, which is not supported. "
            "Export lines, triangles, quadrilaterals, tetrahedra or hexahedra."
        )
    if nodes.ndim != 2 or nodes.shape[1] < SHAPES[shape][1] or (nodes % 1 != 0).any():
        raise damaged(f"its {cell_type} cells do not list their nodes")
    return CellBlock(shape, nodes.astype(np.int64, copy=False))


def by_label(labels: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct label, with the places where it stands."""
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    return zip(map(int, distinct), np.split(order, starts[1:]), strict=False)


def positions(numbers: Array, wanted: Array, what: str) -> Array:
    """Where each of `wanted` stands among a file's own `numbers` for its nodes or elements."""
    order = np.argsort(numbers, kind="stable")
    ascending = numbers[order]
    repeated = ascending[1:][ascending[1:] == ascending[:-1]]
    if repeated.size:
        raise damaged(f"it defines {what} {repeated[0]} twice")
    consecutive = numbers.size and int(ascending[-1]) - int(ascending[0]) == numbers.size - 1
    found = wanted - ascending[0] if consecutive else np.searchsorted(ascending, wanted)
    found = found.clip(0, max(numbers.size - 1, 0))
    missing = wanted[ascending[found] != wanted] if numbers.size else wanted.ravel()
    if missing.size:
        raise damaged(f"it refers to {what} {missing[0]}, which it does not define")
    return order[found]


def damaged(cause: str) -> InputError:
    """The error for a file that contradicts its own format."""
    return InputError(f"{cause}. The file is damaged or cut off: export or copy it again.")


def several_times(count: int) -> InputError:
    """The error for a time series, from which a single field was asked."""
    return InputError(
        f"it holds {count:,} time steps, and a field is read from a file of one. Write the step "
        "that you want by itself, or name its .vtu file from a .pvd series."
    )
