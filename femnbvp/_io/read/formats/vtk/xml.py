"""VTK's XML formats: .vtu, and .pvtu and .pvd files that point to one."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ....._base.checks import Array
from ....._base.errors import InputError
from ...contents import Contents, damaged, several_times
from ..text import file_bytes, parse_numbers, parse_xml
from . import TO_UNSTRUCTURED, VtkGrid

_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def read(path: Path, data: bytes, with_fields: bool) -> Contents:
    file = _File(data)
    kind = file.root.get("type")
    pieces = file.root.findall("*/Piece")
    if len(pieces) > 1:
        raise InputError(f"it is in {len(pieces)} pieces, and must be in one. {TO_UNSTRUCTURED}")
    if kind == "PUnstructuredGrid":
        return _read_linked(path, pieces[0].attrib["Source"], with_fields)
    if kind != "UnstructuredGrid":
        raise InputError(f"it holds {kind}, not an UnstructuredGrid. {TO_UNSTRUCTURED}")
    (piece,) = pieces
    point_count = int(piece.attrib["NumberOfPoints"])
    count = int(piece.attrib["NumberOfCells"])
    if not count:
        return Contents(np.zeros((0, 3)), [])

    cells = file.arrays(piece, "Cells", "connectivity|offsets|types")
    ends = cells["offsets"].ravel().astype(np.int64)
    if len(ends) != count:
        raise damaged(f"it declares {count:,} cells, but holds {len(ends):,}")
    sizes = np.diff(ends, prepend=0)
    (points,) = file.arrays(piece, "Points").values()
    if len(points) != point_count:
        raise damaged(f"it declares {point_count:,} points, but holds {len(points):,}")
    return VtkGrid(
        points,
        cells["types"].ravel(),
        cells["connectivity"].ravel(),
        ends - sizes,
        sizes,
        file.arrays(piece, "PointData", ".*" if with_fields else "vtkGhostType"),
        file.arrays(piece, "CellData"),
    ).contents(with_fields)


def read_series(path: Path, data: bytes, with_fields: bool) -> Contents:
    steps = parse_xml(data).findall("*/DataSet")
    times = {step.get("timestep") for step in steps}
    if len(times) != len(steps) or not steps:
        raise InputError(f"it must list one .vtu file for each time. {TO_UNSTRUCTURED}")
    if with_fields and len(steps) > 1:
        raise several_times(len(steps))
    return _read_linked(path, steps[0].attrib["file"], with_fields)


def _read_linked(path: Path, link: str, with_fields: bool) -> Contents:
    linked = path.parent / link
    return read(linked, file_bytes(linked), with_fields)


class _File:
    """The XML of a file, and the data appended within it, which need not be XML."""

    def __init__(self, data: bytes) -> None:
        self._appended = b""
        self._raw = False
        opening = re.search(rb"<AppendedData([^>]*)>\s*_", data)
        if opening:
            end = data.rfind(b"</AppendedData>")
            if end < 0:
                raise damaged("its AppendedData has no end")
            self._appended = data[opening.end() : end]
            self._raw = b"raw" in opening[1]
            data = data[: opening.start()] + b"</VTKFile>"
        self.root = parse_xml(data)
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._word = self._dtype(self.root.get("header_type", "UInt32"))
        self._compressor = self.root.get("compressor")
        # An appended array ends where the next one starts.
        items = self.root.findall(".//*[@offset]")
        offsets = sorted({int(item.attrib["offset"]) for item in items})
        self._ends = dict(zip(offsets, [*offsets[1:], None], strict=False))

    def arrays(self, piece: Element, tag: str, names: str = ".*") -> dict[str, Array]:
        """The arrays of numbers under `tag` whose names match: `(count, components)` each."""
        arrays = {}
        for item in piece.findall(f"{tag}/DataArray"):
            name = item.get("Name", "")
            if re.fullmatch(names, name, re.S) and item.get("type") not in ("String", "Bit"):
                components = int(item.get("NumberOfComponents") or 1)
                arrays[name] = self._values(item).reshape(-1, components)
        return arrays

    def _dtype(self, name: str) -> np.dtype[np.generic]:
        return np.dtype(self._order + np.dtype(name.lower()).str[1:])

    def _values(self, item: Element) -> Array:
        dtype = self._dtype(item.attrib["type"])
        form = item.get("format", "ascii")
        text = (item.text or "").encode()
        if form == "ascii":
            values = parse_numbers(text, float if dtype.kind == "f" else np.int64, "a DataArray")
            return values.astype(dtype) if dtype.kind == "f" else values
        if form == "appended":
            start = int(item.attrib["offset"])
            text = self._appended[start : self._ends[start]]
        if form != "appended" or not self._raw:
            # The header and the data may be encoded apart, each with its own padding.
            parts = filter(bytes.strip, text.split(b"="))
            text = b"".join(base64.b64decode(part + b"==") for part in parts)
        return np.frombuffer(self._unpacked(text), dtype)

    def _unpacked(self, data: bytes) -> bytes:
        """The bytes after a header that gives their size, or that of each compressed block."""
        count = int(np.frombuffer(data, self._word, 1)[0]) if data.strip() else 0
        if not self._compressor or not count:
            body = data[self._word.itemsize : self._word.itemsize + count]
            if len(body) < count:
                raise damaged("a DataArray declares more than it holds")
            return body
        if self._compressor not in _DECOMPRESSORS:
            name = self._compressor.removeprefix("vtk").removesuffix("DataCompressor")
            raise InputError(f"it is compressed with {name}. Save it with ZLib, or uncompressed.")
        # The header is the count of blocks, two sizes before compression, and each size after it.
        header = np.frombuffer(data, self._word, 3 + count)
        ends = (header.nbytes + np.cumsum(header[3:], dtype=np.int64)).tolist()
        blocks = zip([header.nbytes, *ends], ends, strict=False)
        decompress = _DECOMPRESSORS[self._compressor]
        return b"".join(decompress(data[start:end]) for start, end in blocks)
