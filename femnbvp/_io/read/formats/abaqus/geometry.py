"""The elements and the nodes of an Abaqus input file, with nodes in the assembly's coordinates."""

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
# Patterns of the types that are shells, that are axisymmetric, and that have no extent.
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
    first_number = 3 if side[1] == "S" and re.fullmatch(_SHELLS, kind) else 1
    index = int(side[2]) - first_number
    return index if 0 <= index < len(SIDES[shape][1]) else None


def _element_type(kind: str) -> tuple[str, int]:
    """The shape of an element type, and its number of nodes."""
    beam = re.fullmatch(r"(?:B|PIPE)[23]([123]).*", kind)  # the last digit is the degree
    if beam:
        return "line", 3 if beam[1] == "2" else 2
    for pattern, shapes in _ELEMENTS.items():
        match = re.fullmatch(pattern, kind)
        width = int(match[match.lastindex or 1]) if match else 0
        if width in shapes:
            return shapes[width], width
    raise InputError(
        f"its element type {kind!r} is unknown. Use a continuum type, such as DC2D3 or DC3D4."
    )


def nodes_of(cards: list[Card], placement: Array) -> tuple[Array, Array]:
    """The ascending numbers and the coordinates of the nodes of one instance."""
    tables = [np.zeros((0, 4))]
    origin = np.zeros(3)
    axes = np.eye(3)
    for card in cards:
        if card.keyword == "SYSTEM":
            origin, axes = _frame(card)
        elif card.keyword == "NODE":
            table = card.table(4)
            table[:, 1:] = origin + _cartesian(table[:, 1:], card.options.get("SYSTEM", "R")) @ axes
            tables.append(table)
    nodes = np.vstack(tables)[::-1]
    if (nodes[:, 0] % 1 != 0).any():
        raise damaged("a line of *NODE does not start with a node's number")
    # A node that is given twice has its last position.
    numbers, last = np.unique(nodes[:, 0].astype(np.int64), return_index=True)
    return numbers, _placed(nodes[last, 1:], placement)


def _cartesian(coordinates: Array, system: str) -> Array:
    if system.upper().startswith("R"):
        return coordinates
    if not system.upper().startswith("C"):
        raise InputError(
            f"it has nodes in the coordinates SYSTEM={system}. Import it into Abaqus/CAE and "
            "write it again, which makes them Cartesian."
        )
    radius, angle, height = coordinates.T
    angle = np.radians(angle)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])


def _frame(card: Card) -> tuple[Array, Array]:
    """The origin and the axes, as rows, that *SYSTEM gives by up to three points.

    They are the origin, a point on the x axis, and one in the xy plane. Without the third, the
    z axis stays as it is. A card without data returns to the global system.
    """
    lines = card.lines()
    table = card.table(6)
    origin = table[0, :3] if lines else np.zeros(3)
    if not lines or not any(lines[0][3:]):
        return origin, np.eye(3)
    x = table[0, 3:] - origin
    if len(lines) > 1:
        z = np.cross(x, table[1, :3] - origin)
    elif x.any():
        x = x * [1, 1, 0]
        z = np.array([0.0, 0.0, 1.0])
    else:
        return origin, np.eye(3)
    axes = np.array([x, np.cross(z, x), z])
    if not axes.any(axis=1).all():
        raise damaged("the points of a *SYSTEM do not span a plane")
    return origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _placed(points: Array, placement: Array) -> Array:
    """Shift by the first line of *INSTANCE; turn about the axis and by the angle of the second."""
    from scipy.spatial.transform import Rotation

    if len(placement):
        points = points + placement[0, :3]
    if len(placement) > 1 and placement[1, 6]:
        origin = placement[1, :3]
        axis = placement[1, 3:6] - origin
        turn = Rotation.from_rotvec(np.radians(placement[1, 6]) * axis / np.linalg.norm(axis))
        points = origin + turn.apply(points - origin)
    return points
