"""XDMF.

meshio reads a file of one grid with no links, which leaves out time series and the files of
FEniCS. So the grids are walked here, with meshio's tables of cell types.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ...._base.checks import Array
from ...._base.errors import InputError
from ..contents import Block, Contents, block_of, damaged, several_times
from ..rows import runs
from .hdf5 import read_dataset
from .labels import add_labelled_groups
from .text import file_bytes, parse_numbers, parse_xml

_AS_VTU = "In ParaView, apply Merge Blocks and save it as .vtu."


def read(path: Path, data: bytes, with_fields: bool) -> Contents:
    file = _Document(path, parse_xml(data))
    grids = [grid for domain in file.root.findall("Domain") for grid in _grids(domain, with_fields)]
    geometries = [geometry for grid in grids for geometry in file.children(grid, "Geometry")]
    if not geometries:
        raise InputError("it has no Grid with a Geometry. Export the mesh with it.")
    contents = Contents(file.points(geometries[0]), [])
    for geometry in set(geometries[1:]) - {geometries[0]}:
        if not np.array_equal(file.points(geometry), contents.points, equal_nan=True):
            raise InputError(f"it holds several grids with different points. {_AS_VTU}")

    for grid in grids:
        on_cells = {}
        for attribute in file.children(grid, "Attribute"):
            name, centre = attribute.get("Name", ""), attribute.get("Center", "Node")
            if with_fields and centre == "Node":
                contents.point_fields[name] = file.array(attribute)
            elif with_fields:
                contents.cell_fields.append(name)
            elif centre == "Cell":
                on_cells[name] = file.array(attribute)
        if on_cells or grid is grids[0]:
            first_block = len(contents.blocks)
            contents.blocks += file.blocks(grid)
            add_labelled_groups(contents, on_cells, _group_names(grid), first_block)
    return contents


def _grids(parent: Element, with_fields: bool) -> Iterator[Element]:
    """The plain grids within `parent`; of a time series, the first."""
    grids = parent.findall("Grid")
    if parent.get("CollectionType") == "Temporal" and len(grids) > 1:
        if with_fields:
            raise several_times(len(grids))
        grids = grids[:1]
    for grid in grids:
        yield from [grid] if grid.find("Grid") is None else _grids(grid, with_fields)


def _group_names(grid: Element) -> dict[tuple[int, int], str]:
    """The names that meshio stores when it converts a Gmsh file."""
    texts = [(entry.text or "").strip() for entry in grid.findall("Information")]
    return {
        (int(entry.attrib["dim"]), int(entry.text or 0)): entry.attrib["key"]
        for text in texts
        if text.startswith("<main")
        for entry in parse_xml(text.encode())
    }


class _Document:
    def __init__(self, path: Path, root: Element) -> None:
        self._folder, self.root = path.parent, root

    def children(self, parent: Element, tag: str) -> list[Element]:
        """The children of one kind, with links followed."""
        found = []
        for child in parent:
            link = child.get("xpointer") or child.get("Reference")
            found += (
                self._targets((child.text or "") if link == "XML" else link) if link else [child]
            )
        return [child for child in found if child.tag == tag]

    def _targets(self, link: str) -> list[Element]:
        """What an XPath points to. For a choice among children, as in `*[self::A]`, the mesh."""
        path = re.sub(r"^xpointer\((.*)\)$", r"\1", link.strip())
        path, choice, _ = path.partition("/*[self::")
        targets = self.root.findall("." + path.removeprefix("/Xdmf"))
        if not targets:
            raise damaged(f"its link {link.strip()!r} leads nowhere")
        if choice:
            return [child for child in targets[0] if f"self::{child.tag}" in link]
        return targets

    def array(self, parent: Element, index: int = 0) -> Array:
        item = self.children(parent, "DataItem")[index]
        if item.get("ItemType", "Uniform") != "Uniform":
            raise InputError(f"it has a DataItem of the type {item.get('ItemType')}. {_AS_VTU}")
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        number_type = item.get("NumberType") or item.get("DataType", "Float")
        kind = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}[number_type]
        text = (item.text or "").strip()
        if item.get("Format") == "HDF":
            name, _, dataset = text.rpartition(":/" if ":/" in text else ":")
            values = read_dataset(self._folder / name, dataset)
        elif item.get("Format") == "Binary":
            order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
            size = item.get("Precision", "1" if "Char" in number_type else "4")
            count, start = int(np.prod(shape)), int(item.get("Seek", 0))
            values = np.frombuffer(
                file_bytes(self._folder / text), order + kind + size, count, start
            )
        else:
            values = parse_numbers(text.encode(), float if kind == "f" else np.int64, "a DataItem")
        if values.size != np.prod(shape, dtype=float):
            raise damaged(
                f"a DataItem declares the shape {shape}, but holds {values.size:,} values"
            )
        return values.reshape(shape)

    def points(self, geometry: Element) -> Array:
        layout = (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()
        if layout in ("X_Y", "X_Y_Z"):
            return np.array([self.array(geometry, i).ravel() for i in range(len(layout[::2]))]).T
        if layout not in ("X", "XY", "XYZ"):
            raise InputError(f"it holds a regular grid, of the type {layout}. {_AS_VTU}")
        return self.array(geometry).reshape(-1, len(layout))

    def blocks(self, grid: Element) -> list[Block]:
        from meshio._common import num_nodes_per_cell
        from meshio.xdmf.common import xdmf_to_meshio_type

        (topology,) = self.children(grid, "Topology")
        kind = topology.get("TopologyType") or topology.attrib["Type"]
        if kind.lower() == "mixed":
            return _mixed_blocks(self.array(topology).ravel())
        cell_type = xdmf_to_meshio_type.get(kind.capitalize())
        if cell_type is None or topology.get("Order"):
            raise InputError(f"its topology, of the type {kind}, is not supported. {_AS_VTU}")
        nodes, width = self.array(topology), num_nodes_per_cell[cell_type]
        if int(topology.get("NodesPerElement", width)) != width:
            raise InputError(f"its {kind} cells must have {width} nodes each. {_AS_VTU}")
        return [block_of(cell_type, nodes.reshape(-1, width) - int(topology.get("BaseOffset", 0)))]


def _mixed_blocks(stream: Array) -> list[Block]:
    """Cells that each start with their type."""
    from meshio._common import num_nodes_per_cell
    from meshio.xdmf.common import xdmf_idx_to_meshio_type

    def layout(record: Array) -> tuple[int, int]:
        cell_type = xdmf_idx_to_meshio_type.get(int(record[0]))
        if cell_type is None:
            raise InputError(f"it holds cells of the unsupported type {record[0]}. {_AS_VTU}")
        width, counted = num_nodes_per_cell[cell_type], cell_type in ("vertex", "line")
        if counted and record[1] != width:
            raise InputError(f"its {cell_type} cells must have {width} nodes each. {_AS_VTU}")
        return 1 + counted, 1 + counted + width

    return [
        block_of(xdmf_idx_to_meshio_type[int(rows[0, 0])], rows[:, layout(rows[0])[0] :])
        for rows in runs(stream, layout)
    ]
