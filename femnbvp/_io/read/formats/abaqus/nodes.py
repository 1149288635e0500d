"""Nodes, from their local coordinate systems into that of the assembly."""

import numpy as np

from ....._base.checks import Array
from ....._base.errors import InputError
from ...contents import damaged
from .cards import Card


def nodes_of(cards: list[Card], placement: Array) -> tuple[Array, Array]:
    """The ascending numbers and the coordinates of the nodes of one instance."""
    tables, origin, axes = [np.zeros((0, 4))], np.zeros(3), np.eye(3)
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
    lines, table = card.lines(), card.table(6)
    origin = table[0, :3] if lines else np.zeros(3)
    if not lines or not any(lines[0][3:]):
        return origin, np.eye(3)
    x = table[0, 3:] - origin
    if len(lines) > 1:
        z = np.cross(x, table[1, :3] - origin)
    elif x.any():
        x, z = x * [1, 1, 0], np.array([0.0, 0.0, 1.0])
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
        origin, axis = placement[1, :3], placement[1, 3:6] - placement[1, :3]
        turn = Rotation.from_rotvec(np.radians(placement[1, 6]) * axis / np.linalg.norm(axis))
        points = origin + turn.apply(points - origin)
    return points
