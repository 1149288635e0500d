"""Medit's .mesh and .meshb."""

import re
from pathlib import Path

from ...._base.errors import InputError
from ..contents import Contents, damaged
from .adapter import contents_of, parse
from .text import count_words, plain_lines

_NODES_PER_CELL = {
    b"Edges": 2,
    b"Triangles": 3,
    b"Quadrilaterals": 4,
    b"Tetrahedra": 4,
    b"Pyramids": 5,
    b"Prisms": 6,
    b"Hexahedra": 8,
    b"Hexaedra": 8,
}
_OTHER_CELLS = rb"(?:Edges|Triangles|Quadrilaterals|Tetrahedra|Hexahedra|Prisms)[PQ]\d|Pentahedra"
_FIRST_ORDER = "Export it as MSH 4.1, or with Mesh.ElementOrder = 1."
_UNUSED = (
    rb"MeshVersionFormatted|End|Identifier|Geometry|Corners|Ridges|Time|Iterations|BoundingBox"
    rb"|(Required|Normal|Tangent|SubDomain|Angle|Parallel|Sol|Cracked|Equivalen|Physics|Ref)\w*"
    rb"|\w+On[A-Z]\w+"
)


def read_text(path: Path, data: bytes, with_fields: bool) -> Contents:
    """meshio needs one layout and known keywords, so it is given a tidy copy."""
    import meshio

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
    tidy = [b"MeshVersionFormatted 2\nDimension %d\n" % dim]
    for keyword, body in sections:
        name = keyword.decode()
        if keyword == b"Vertices" or keyword in _NODES_PER_CELL:
            count, *rows = body.split(None, 1)
            width = 1 + _NODES_PER_CELL.get(keyword, dim)
            if count_words(body) != 1 + int(count) * width:
                held = (count_words(body) - 1) // width
                if keyword != b"Vertices" and held > 1.4 * int(count) > 0:
                    raise InputError(f"its {name} seem to be of second order. {_FIRST_ORDER}")
                raise damaged(f"it declares {int(count):,} {name}, but holds {held:,}")
            tidy += [b"%s\n%s\n%s\n" % (keyword, count, row) for row in rows]
        elif re.fullmatch(_OTHER_CELLS, keyword):
            raise InputError(f"it holds {name}, which meshio cannot read. {_FIRST_ORDER}")
        elif keyword != b"Dimension" and not re.fullmatch(_UNUSED, keyword):
            raise InputError(f"it has the unknown keyword {name[:40]}. Remove that section.")
    return contents_of(parse(meshio.medit.read, b"".join(tidy), ".mesh"), with_fields)


def read_binary(path: Path, data: bytes, with_fields: bool) -> Contents:
    import meshio

    return contents_of(parse(meshio.medit.read, data, ".meshb"), with_fields)
