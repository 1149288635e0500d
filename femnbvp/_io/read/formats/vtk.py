"""VTK's unstructured grids: .vtu, .pvd and legacy .vtk."""

import base64
import math
import re
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np

from ...._base.errors import InputError
from ..contents import Contents, damaged, several_times
from .adapter import contents_of, parse
from .text import decode_name, file_bytes, parse_xml, plain_lines

# A regular grid takes no room in its file, so only this bounds it.
MOST_GRID_POINTS = 10**7
_TO_UNSTRUCTURED = "In ParaView, apply Clean to Grid and save it as .vtu."


def read_legacy(path: Path, data: bytes, with_fields: bool) -> Contents:
    import meshio

    header = re.match(rb"\s*# vtk[^\r\n]*?([\d.]*)[ \t]*(?:\r\n?|\n)[^\r\n]*\s+(\w+)", data, re.I)
    if not header:
        raise InputError("it does not start with '# vtk DataFile'. Export it again.")
    body = data[header.start(2) :]
    if header[2].upper() == b"ASCII":
        body = decode_name(plain_lines(body)).encode()
    # Notes on the whole data set are not needed, and may be strings, on which meshio fails.
    body = re.sub(
        rb"(?s)\A(\w+\s+DATASET \w+)\s+FIELD .*?(?=\n(POINTS|DIMENSIONS) \d)", rb"\1", body
    )
    if re.search(rb"DATASET\s+POLYDATA", body[:200], re.I):
        raise InputError(f"it holds POLYDATA, which meshio cannot read. {_TO_UNSTRUCTURED}")
    grid = re.search(rb"^\s*DIMENSIONS((?:\s+\d+){3})", body[:4096], re.I | re.M)
    if grid and math.prod(max(int(n), 1) for n in grid[1].split()) > max(
        MOST_GRID_POINTS, len(body)
    ):
        raise InputError(
            f"it declares a grid of more than {MOST_GRID_POINTS:,} points. Coarsen it."
        )
    version = b"5.1" if header[1].startswith(b"5") and not grid else b"4.2"
    mesh = parse(meshio.vtk.read, b"# vtk DataFile Version %s\n\n%s\n" % (version, body), ".vtk")
    mesh.point_data = {unquote(name): values for name, values in mesh.point_data.items()}
    contents = contents_of(mesh, with_fields)
    if declared := re.search(rb"\nCELLS[ \t]+(\d+)", body):
        _check_cell_count(contents, int(declared[1]) - (version == b"5.1"))
    return contents


def read_xml(path: Path, data: bytes, with_fields: bool) -> Contents:
    import meshio

    root, raw = _split_raw_data(data)
    pieces = root.findall("*/Piece")
    if root.get("type") == "PUnstructuredGrid" and len(pieces) == 1:
        return _read_linked(path, pieces[0].attrib["Source"], with_fields)
    if len(pieces) > 1:  # meshio would keep only the last
        raise InputError(f"it is in {len(pieces)} pieces, and must be in one. {_TO_UNSTRUCTURED}")
    if root.get("type") != "UnstructuredGrid":
        raise InputError(
            f"it holds {root.get('type')}, not an UnstructuredGrid. {_TO_UNSTRUCTURED}"
        )
    if "LZ4" in root.get("compressor", ""):
        raise InputError("it is compressed with LZ4. Save it with ZLib, or uncompressed.")
    if raw:
        _embed(root, raw)
    root.set("version", "1.0")  # later versions differ in a node order that is found from geometry
    _drop_unneeded(root, with_fields)
    contents = contents_of(parse(meshio.vtu.read, ElementTree.tostring(root), ".vtu"), with_fields)
    if not any(block.shape == "polyhedron" for block in contents.blocks):
        _check_cell_count(contents, int(pieces[0].attrib["NumberOfCells"]))
    return contents


def read_series(path: Path, data: bytes, with_fields: bool) -> Contents:
    steps = parse_xml(data).findall("*/DataSet")
    times = {step.get("timestep") for step in steps}
    if len(times) != len(steps) or not steps:
        raise InputError(f"it must list one .vtu file for each time. {_TO_UNSTRUCTURED}")
    if with_fields and len(steps) > 1:
        raise several_times(len(steps))
    return _read_linked(path, steps[0].attrib["file"], with_fields)


def _read_linked(path: Path, link: str, with_fields: bool) -> Contents:
    linked = path.parent / link
    return read_xml(linked, file_bytes(linked), with_fields)


def _check_cell_count(contents: Contents, declared: int) -> None:
    held = contents.cell_count()
    if held < declared:
        raise damaged(f"it declares {declared:,} cells, but holds {held:,}")


def _split_raw_data(data: bytes) -> tuple[ElementTree.Element, bytes]:
    """The XML of a file, and the raw bytes appended within it, which are not XML."""
    opening = re.search(rb"<AppendedData[^>]*raw[^>]*>\s*_", data)
    if not opening:
        return parse_xml(data), b""
    end = data.rfind(b"</AppendedData>")
    if end < 0:
        raise damaged("its AppendedData has no end")
    return parse_xml(data[: opening.start()] + b"</VTKFile>"), data[opening.end() : end]


def _embed(root: ElementTree.Element, raw: bytes) -> None:
    """Move raw data into its arrays. meshio confuses two arrays when their offsets coincide."""
    order = ">" if root.get("byte_order") == "BigEndian" else "<"
    word = np.dtype(order + ("u8" if root.get("header_type") == "UInt64" else "u4"))
    for array in root.findall(".//DataArray[@format='appended']"):
        start = int(array.attrib["offset"])
        count = int(np.frombuffer(raw, word, 1, start)[0])
        header = np.frombuffer(raw, word, 3 + count if root.get("compressor") else 1, start)
        size = int(header[3:].sum()) if root.get("compressor") else count
        body = raw[start + header.nbytes : start + header.nbytes + size]
        parts = [header.tobytes(), body] if root.get("compressor") else [header.tobytes() + body]
        array.text = b"".join(map(base64.b64encode, parts)).decode()
        array.set("format", "binary")


def _drop_unneeded(root: ElementTree.Element, with_fields: bool) -> None:
    """Leave out what is not used here, since meshio fails on some of it, such as strings."""
    for parent in list(root.iter()):
        for child in list(parent):
            is_numbers = child.tag == "DataArray" and child.get("type") not in ("String", "Bit")
            if (
                child.tag == "FieldData"
                or (child.tag == "PointData" and not with_fields)
                or (parent.tag in ("PointData", "CellData") and not is_numbers)
                or (parent.tag == "Piece" and not len(child))
            ):
                parent.remove(child)
