"""Medit's .mesh and .meshb."""

import re
from pathlib import Path

import numpy as np

from ...._base.checks import Array
from ...._base.errors import InputError
from ..contents import Contents, block_of, damaged
from .labels import add_labelled_groups
from .text import parse_numbers, plain_lines

# The shape and the number of nodes of the cells under each keyword.
_CELLS = {
    "Edges": ("line", 2),
    "Triangles": ("triangle", 3),
    "Quadrilaterals": ("quad", 4),
    "Tetrahedra": ("tetra", 4),
    "Pyramids": ("pyramid", 5),
    "Prisms": ("wedge", 6),
    "Hexahedra": ("hexahedron", 8),
    "Hexaedra": ("hexahedron", 8),
}
_OTHER_CELLS = r"(?:Edges|Triangles|Quadrilaterals|Tetrahedra|Hexahedra|Prisms)[PQ]\d|Pentahedra"
_FIRST_ORDER = "Export it as MSH 4.1, or with Mesh.ElementOrder = 1."
# The keywords of sections that do not shape the mesh.
_UNUSED = (
    r"MeshVersionFormatted|End|Identifier|Geometry|Corners|Ridges|Time|Iterations|BoundingBox"
    r"|(Required|Normal|Tangent|SubDomain|Angle|Parallel|Sol|Cracked|Equivalen|Physics|Ref)\w*"
    r"|\w+On[A-Z]\w+"
)


def read_text(path: Path, data: bytes, with_fields: bool) -> Contents:
    if data.lstrip().startswith(b"MFEM"):
        raise InputError(
            "it is in MFEM's own format, not Medit's. Save it from MFEM with Mesh::PrintVTK."
        )
    text = re.sub(rb'#.*|".*"', b"", plain_lines(data))
    _, *parts = re.split(rb"([A-Z][A-Za-z]{2}\w*)", text)
    sections = list(zip(parts[::2], parts[1::2], strict=True))
    if not {b"Dimension", b"Vertices"} <= set(parts[::2]):
        raise InputError(
            "it is not a whole Medit mesh, as it has no Dimension or no Vertices. Export it again."
        )
    dim = int(dict(sections)[b"Dimension"])
    tables = []
    for keyword, body in sections:
        name = keyword.decode()
        if name == "Vertices" or name in _CELLS:
            table = _text_table(name, body, dim)
            tables.append((name, table[:, :-1], table[:, -1]))
        elif name != "Dimension" and not re.fullmatch(_UNUSED, name):
            _refuse_other_cells(name)
            raise InputError(f"it has the unknown keyword {name[:40]}. Remove that section.")
    return _contents(tables, with_fields)


def _text_table(name: str, body: bytes, dim: int) -> Array:
    """A row for each vertex or cell of a section: its coordinates or nodes, and its reference."""
    of_cells = name in _CELLS
    values = parse_numbers(body, np.int64 if of_cells else float, name)
    count = int(values[0])
    width = 1 + (_CELLS[name][1] if of_cells else dim)
    if values.size != 1 + count * width:
        held = (values.size - 1) // width
        # Gmsh writes cells of second order under the keywords of the first, in far longer rows.
        if of_cells and held > 1.4 * count > 0:
            raise InputError(f"its {name} seem to be of second order. {_FIRST_ORDER}")
        raise damaged(f"it declares {count:,} {name}, but holds {held:,}")
    return values[1:].reshape(count, width)


def read_binary(path: Path, data: bytes, with_fields: bool) -> Contents:
    """Each section starts with its keyword's number and the place of the next section."""
    from meshio.medit._medit_internal import medit_codes

    order = "<" if data[0] == 1 else ">"
    mark, version = np.frombuffer(data, f"{order}i4", 2).tolist()
    if mark != 1 or not 1 <= version <= 4:
        raise InputError("it does not start as a binary Medit file does. Export it again.")
    # Each version widens one more kind of number from four bytes to eight.
    real = order + ("f8" if version >= 2 else "f4")
    place = order + ("i8" if version >= 3 else "i4")
    integer = order + ("i8" if version >= 4 else "i4")
    header = np.dtype([("keyword", f"{order}i4"), ("next", place)])
    tables: list[tuple[str, Array, Array]] = []
    at = 8
    dim = 0
    while at + 4 <= len(data):
        code = int(np.frombuffer(data, f"{order}i4", 1, at)[0])
        name = medit_codes.get(code, [""])[0].removeprefix("Gmf")
        if name == "End":
            return _contents(tables, with_fields)
        following = int(np.frombuffer(data, header, 1, at)["next"][0])
        start = at + header.itemsize
        if name == "Dimension":
            dim = int(np.frombuffer(data, f"{order}i4", 1, start)[0])
            following = start + 4
        elif name == "Vertices" or name in _CELLS:
            row = (integer, (_CELLS[name][1],)) if name in _CELLS else (real, (dim,))
            count = np.frombuffer(data, integer, 1, start)
            layout = np.dtype([("row", *row), ("reference", integer)])
            table = np.frombuffer(data, layout, max(int(count[0]), 0), start + count.nbytes)
            tables.append((name, table["row"], table["reference"]))
            following = start + count.nbytes + table.nbytes  # some writers miscount this place
        _refuse_other_cells(name)
        if following <= at:
            raise damaged(f"its section {name or code} does not say where the next one is")
        at = following
    raise InputError("it is cut off before its end mark. Export or copy it again.")


def _refuse_other_cells(keyword: str) -> None:
    if re.fullmatch(_OTHER_CELLS, keyword):
        raise InputError(f"it holds {keyword}, which are not supported. {_FIRST_ORDER}")


def _contents(tables: list[tuple[str, Array, Array]], with_fields: bool) -> Contents:
    """The contents, given each section's keyword, its rows, and the reference of each row."""
    ((points, on_points),) = (table[1:] for table in tables if table[0] == "Vertices")
    cells = [table for table in tables if table[0] != "Vertices"]
    contents = Contents(points, [block_of(_CELLS[name][0], rows - 1) for name, rows, _ in cells])
    if with_fields:
        contents.point_fields = {"medit:ref": on_points}
        contents.cell_fields = ["medit:ref"]
    elif cells:
        references = np.concatenate([references for _, _, references in cells])
        add_labelled_groups(contents, {"medit:ref": references})
    return contents
