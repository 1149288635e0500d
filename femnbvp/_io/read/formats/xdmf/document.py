"""The elements of an XDMF file and of those that it includes, and the arrays in them."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ....._base.checks import Array
from ....._base.errors import InputError
from ...contents import CellBlock, block_of, damaged
from ..text import decode_name, file_bytes, parse_numbers, parse_xml, read_dataset, without_mark

AS_VTU = "In ParaView, apply Merge Blocks and save it as .vtu."


class Document:
    """An XDMF file, in which includes and references are followed."""

    def __init__(self, path: Path, data: bytes) -> None:
        self._path = path
        self._roots: dict[Path, Element] = {}
        self._homes: dict[Element, Path] = {}  # the file in which each element stands
        self.root = self._load(path, data)

    def _load(self, path: Path, data: bytes | None = None) -> Element:
        if path not in self._roots:
            self._roots[path] = parse_xml(data or without_mark(file_bytes(path)))
            self._homes |= dict.fromkeys(self._roots[path].iter(), path)
        return self._roots[path]

    def _beside(self, element: Element, name: str) -> Path:
        """A file that `element` names. Programs differ on which folder that starts from."""
        own = self._homes[element].parent / name
        main = self._path.parent / name
        return main if main.exists() and not own.exists() else own

    def children(self, parent: Element, tag: str) -> list[Element]:
        """The children of one kind, with links followed."""
        linking = [child for child in parent if child.tag == tag or _is_include(child)]
        return [found for child in linking for found in self._followed(child) if found.tag == tag]

    def _followed(self, element: Element) -> list[Element]:
        """The elements that a link leads to in the end, or the element itself if it is none."""
        home = self._homes[element]
        reference = element.get("Reference", "")
        if _is_include(element):
            if element.get("parse") == "text":
                return []
            if element.get("href"):
                home = self._beside(element, element.attrib["href"])
            link = element.get("xpointer", "element(/1)")
        elif reference:
            link = (element.text or "") if reference == "XML" else reference
        else:
            return [element]
        targets = _targets(self._load(home), link.strip())
        if not targets:
            raise damaged(f"its link {link.strip()!r} leads nowhere")
        return [found for target in targets for found in self._followed(target)]

    def _text(self, item: Element) -> str:
        parts = [item.text or ""]
        for child in filter(_is_include, item):
            included = without_mark(file_bytes(self._beside(child, child.attrib["href"])))
            parts += [decode_name(included), child.tail or ""]
        return " ".join(parts).strip()

    def array(self, parent: Element, index: int = 0) -> Array:
        """The values of one of the DataItems of `parent`: from HDF5, a binary file or text."""
        item = self.children(parent, "DataItem")[index]
        if item.get("ItemType", "Uniform") != "Uniform":
            raise InputError(f"it has a DataItem of the type {item.get('ItemType')}. {AS_VTU}")
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        number_type = item.get("NumberType") or item.get("DataType", "Float")
        kind = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}[number_type]
        text = self._text(item)
        form = item.get("Format", "XML").upper()
        if form == "HDF":
            name, _, dataset = text.rpartition(":/" if ":/" in text else ":")
            values = read_dataset(self._beside(item, name), dataset)
        elif form == "BINARY":
            order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
            size = item.get("Precision", "1" if "Char" in number_type else "4")
            data = file_bytes(self._beside(item, text))
            start = int(item.get("Seek", 0))
            values = np.frombuffer(data, order + kind + size, int(np.prod(shape)), start)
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
            dim = len(layout.split("_"))
            return np.array([self.array(geometry, axis).ravel() for axis in range(dim)]).T
        if layout not in ("X", "XY", "XYZ"):
            raise InputError(f"it holds a regular grid, of the type {layout}. {AS_VTU}")
        return self.array(geometry).reshape(-1, len(layout))

    def blocks(self, topology: Element) -> list[CellBlock]:
        from meshio._common import num_nodes_per_cell
        from meshio.xdmf.common import xdmf_to_meshio_type

        kind = topology.get("TopologyType") or topology.attrib["Type"]
        if kind.lower() == "mixed":
            return _mixed_blocks(self.array(topology).ravel())
        cell_type = xdmf_to_meshio_type.get(kind.capitalize())
        if cell_type is None or topology.get("Order"):
            raise InputError(f"its topology, of the type {kind}, is not supported. {AS_VTU}")
        nodes = self.array(topology)
        width = num_nodes_per_cell[cell_type]
        if int(topology.get("NodesPerElement", width)) != width:
            raise InputError(f"its {kind} cells must have {width} nodes each. {AS_VTU}")
        return [block_of(cell_type, nodes.reshape(-1, width) - int(topology.get("BaseOffset", 0)))]


def _mixed_blocks(stream: Array) -> list[CellBlock]:
    """The cells of a Mixed topology, in which each starts with its type."""
    return [block_of(cell_type, nodes) for cell_type, nodes in _runs(stream)]


def _runs(stream: Array) -> Iterator[tuple[str, Array]]:
    """The type and the nodes of each run of successive cells of one type.

    A window of records is read as a table at once. It doubles for as long as the run goes on.
    """
    at = 0
    window = 1
    while at < len(stream):
        cell_type, header, length = _record_layout(stream[at:])
        if length > len(stream) - at:
            raise damaged("its list of cells declares more than it holds")
        count = min(window, (len(stream) - at) // length)
        rows = stream[at : at + count * length].reshape(count, length)
        same_header = (rows[:, :header] == rows[0, :header]).all(axis=1)
        run = int(np.cumprod(same_header).sum())
        yield cell_type, rows[:run, header:]
        at += run * length
        window = 2 * run


def _record_layout(record: Array) -> tuple[str, int, int]:
    """The type of the cell at the start of `record`, its header's length, and its whole length."""
    from meshio._common import num_nodes_per_cell
    from meshio.xdmf.common import xdmf_idx_to_meshio_type

    cell_type = xdmf_idx_to_meshio_type.get(int(record[0]))
    if cell_type is None:
        raise InputError(f"it holds cells of the unsupported type {record[0]}. {AS_VTU}")
    width = num_nodes_per_cell[cell_type]
    if cell_type not in ("vertex", "line"):
        return cell_type, 1, 1 + width
    # A polyvertex and a polyline also give their number of nodes.
    if record[1] != width:
        raise InputError(f"its {cell_type} cells must have {width} nodes each. {AS_VTU}")
    return cell_type, 2, 2 + width


def _is_include(element: Element) -> bool:
    return element.tag.rpartition("}")[2] == "include"


def _targets(root: Element, link: str) -> list[Element]:
    """What an XPointer or XPath points to, which may be a choice such as `*[self::A]`."""
    top = Element("")
    top.append(root)
    steps = re.fullmatch(r"element\(([/\d]+)\)", link)
    if steps:
        for step in steps[1].strip("/").split("/"):
            if not 1 <= int(step) <= len(top):
                return []
            top = top[int(step) - 1]
        return [top]
    path = re.sub(r"^xpointer\((.*)\)$", r"\1", link)
    path, choice, _ = path.partition("/*[self::")
    targets = top.findall("." + path)
    if choice and targets:
        return [child for child in targets[0] if f"self::{child.tag}" in link]
    return targets
