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
            values = parse_numbers(body, float if name == "Vertices" else np.int64, name)
            count, width = int(values[0]), 1 + (_CELLS[name][1] if name in _CELLS else dim)
            if values.size != 1 + count * width:
                held = (values.size - 1) // width
                if name != "Vertices" and held > 1.4 * count > 0:
                    raise InputError(f"its {name} seem to be of second order. {_FIRST_ORDER}")
                raise damaged(f"it declares {count:,} {name}, but holds {held:,}")
            table = values[1:].reshape(count, width)
            tables.append((name, table[:, :-1], table[:, -1]))
        elif name != "Dimension" and not re.fullmatch(_UNUSED, name):
            _refuse_other_cells(name)
            raise InputError(f"it has the unknown keyword {name[:40]}. Remove that section.")
    return _contents(tables, with_fields)


def read_binary(path: Path, data: bytes, with_fields: bool) -> Contents:
    """Each section starts with its keyword's number and the place of the next section."""
    from meshio.medit._medit_internal import medit_codes

    order = "<" if data[0] == 1 else ">"
    mark, version = np.frombuffer(data, f"{order}i4", 2).tolist()
    if mark != 1 or not 1 <= version <= 4:
        raise InputError("it does not start as a binary Medit file does. Export it again.")
    real, place, integer = (
        order + (wide if version >= since else wide[0] + "4")
        for wide, since in [("f8", 2), ("i8", 3), ("i8", 4)]
    )
    header = np.dtype([("keyword", f"{order}i4"), ("next", place)])
    tables: list[tuple[str, Array, Array]] = []
    at, dim = 8, 0
    while at + 4 <= len(data):
        code = int(np.frombuffer(data, f"{order}i4", 1, at)[0])
        name = medit_codes.get(code, [""])[0].removeprefix("Gmf")
        if name == "End":
            return _contents(tables, with_fields)
        following, start = int(np.frombuffer(data, header, 1, at)["next"][0]), at + header.itemsize
        if name == "Dimension":
            dim, following = int(np.frombuffer(data, f"{order}i4", 1, start)[0]), start + 4
        elif name == "Vertices" or name in _CELLS:
            row = (integer, (_CELLS[name][1],)) if name in _CELLS else (real, (dim,))
            count = np.frombuffer(data, integer, 1, start)
            layout = np.dtype([("row", *row), ("reference", integer)])
            table = np.frombuffer(data, layout, max(int(count[0]), 0), start + count.nbytes)
            tables.append((name, table["row"], table["reference"]))
            following = start + count.nbytes + table.nbytes  # as some writers miscount it
        _refuse_other_cells(name)
        if following <= at:
            raise damaged(f"its section {name or code} does not say where the next one is")
        at = following
    raise InputError("it is cut off before its end mark. Export or copy it again.")


def _refuse_other_cells(keyword: str) -> None:
    if re.fullmatch(_OTHER_CELLS, keyword):
        raise InputError(f"it holds {keyword}, which are not supported. {_FIRST_ORDER}")


def _contents(tables: list[tuple[str, Array, Array]], with_fields: bool) -> Contents:
    """From each section's keyword, its rows, and the reference of each row."""
    ((points, on_points),) = (table[1:] for table in tables if table[0] == "Vertices")
    cells = [table for table in tables if table[0] != "Vertices"]
    contents = Contents(points, [block_of(_CELLS[name][0], rows - 1) for name, rows, _ in cells])
    if with_fields:
        contents.point_fields, contents.cell_fields = {"medit:ref": on_points}, ["medit:ref"]
    elif cells:
        add_labelled_groups(contents, {"medit:ref": np.concatenate([table[2] for table in cells])})
    return contents
