"""Element types, and how their sides are named."""

import re

import numpy as np

from ....._base.checks import Array
from ....._base.errors import InputError
from ...contents import CellBlock, damaged
from .cards import Card

# Element types, by the shape for each number of nodes. The pattern's group is that number.
_ELEMENTS = {
    r"(?:D?C?C|AC|EC|EMC|COH|Q)3D(\d+).*|SC(\d)R.*": {
        **dict.fromkeys([4, 10], "tetra"),
        **dict.fromkeys([8, 20, 27], "hexahedron"),
        **dict.fromkeys([6, 15], "wedge"),
        **dict.fromkeys([5, 13], "pyramid"),
    },
    r"(?:CP[SE]G?|(?:D?CC?|AC|CG|COH)AX|(?:DCC?|AC|EMC|COH)2D|(?:SF)?M3D|R3D|D?S|STRI)(\d).*": {
        **dict.fromkeys([3, 6], "triangle"),
        **dict.fromkeys([4, 8, 9], "quad"),
    },
    r"(?:T[23]D|(?:DCC?|AC)1D|R2D|RB[23]D|RAX|DSAX)(\d).*": {2: "line", 3: "line"},
}
_SHELLS = r"((SF)?M3D|R3D|D?S|STRI)\d.*"
_RINGS = r"[A-Z]*AX\d.*"
_WITHOUT_EXTENT = r"MASS|ROTARYI|HEATCAP|(SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT).*"
# The shape and the vertices of the sides 1, 2, ... of each shape.
SIDES = {
    "line": ("vertex", [[0], [1]]),
    "triangle": ("line", [[0, 1], [1, 2], [2, 0]]),
    "quad": ("line", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetra": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "hexahedron": (
        "quad",
        [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    ),
}


def elements_of(card: Card) -> tuple[str, Array, CellBlock]:
    """The type, the numbers and the cells of an *ELEMENT card, with the file's node numbers."""
    kind = "".join(card.options.get("TYPE", "").upper().split())
    if re.fullmatch(_WITHOUT_EXTENT, kind):  # kept, as sets may name them
        numbers = card.table(1)[:, 0].astype(np.int64)
        return kind, numbers, CellBlock("vertex", np.zeros((len(numbers), 0), np.int64))
    shape, width = _element_type(kind)
    values = card.numbers(np.int64)
    if values.size % (1 + width):
        raise damaged(f"an element of the type {kind} does not have {width} nodes")
    table = values.reshape(-1, 1 + width)
    return kind, table[:, 0], CellBlock(shape, table[:, 1:])


def is_axisymmetric(kind: str) -> bool:
    return bool(re.fullmatch(_RINGS, kind))


def side_index(kind: str, shape: str, label: str) -> int | None:
    """Which of `SIDES` a label such as S3 names, or None if it is a face of the cell or unknown.

    Abaqus calls the edges of a shell E1, E2, ...; CalculiX calls them S3, S4, ..., after the faces.
    """
    side = re.fullmatch(r"(S|E|END)(\d)", label)
    if not side or shape not in SIDES:
        return None
    if shape == "line" and side[1] != "END" and "1D" not in kind:  # the flanks of a beam
        return None
    index = int(side[2]) - (3 if side[1] == "S" and re.fullmatch(_SHELLS, kind) else 1)
    return index if 0 <= index < len(SIDES[shape][1]) else None


def _element_type(kind: str) -> tuple[str, int]:
    if beam := re.fullmatch(r"(?:B|PIPE)[23]([123]).*", kind):
        return "line", 3 if beam[1] == "2" else 2
    for pattern, shapes in _ELEMENTS.items():
        match = re.fullmatch(pattern, kind)
        if match and (width := int(match[match.lastindex or 1])) in shapes:
            return shapes[width], width
    raise InputError(
        f"its element type {kind!r} is unknown. Use a continuum type, such as DC2D3 or DC3D4."
    )
