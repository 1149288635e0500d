"""Abaqus and CalculiX input files.

Sets refer to the file's own numbers, part by part. meshio loses those numbers, and knows neither
parts nor heat-transfer elements, so the cards are read here.
"""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ...._base.checks import Array
from ...._base.errors import InputError
from ..contents import Block, Contents, Group, damaged, positions
from .abaqus_cards import Card, cards

_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}
# The vertices of the sides S1, S2, ... of each shape.
_SIDES = {
    "triangle": ("line", [[0, 1], [1, 2], [2, 0]]),
    "quad": ("line", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetra": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "hexahedron": (
        "quad",
        [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    ),
}
_FLAT_FILE = "Write it from Abaqus/CAE with 'Do not use parts and assemblies in input files'."


@dataclass
class _Scope:
    """An instance of a part, or the model outside them: a space of numbers and names."""

    name: str
    cards: list[Card] = field(default_factory=list)
    placement: Array = field(default_factory=lambda: np.zeros((0, 7)))
    first_cell: int = 0
    numbers: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    sets: dict[str, Array] = field(default_factory=dict)


def read(path: Path, data: bytes, with_fields: bool) -> Contents:
    scopes = _scopes(path, data)
    contents = Contents(np.zeros((0, 3)), [])
    for scope in scopes.values():
        _add_cells(contents, scope)
    named = [(scope, g) for scope in scopes.values() for g in _groups(contents, scope, scopes)]
    # A name that several instances use is qualified, as Abaqus does it.
    users = Counter(name for _, name in {(scope.name, group.name) for scope, group in named})
    for scope, group in named:
        name = f"{scope.name}.{group.name}" if users[group.name] > 1 and scope.name else group.name
        contents.groups.append(group._replace(name=name))
    return contents


def _scopes(path: Path, data: bytes) -> dict[str, _Scope]:
    """The instances by name, and last, under "", the model itself."""
    model = current = _Scope("")
    parts: dict[str, _Scope] = {}
    instances: dict[str, _Scope] = {}
    for card in cards(path, data):
        name = card.options.get("NAME", "")
        cylindrical = card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R"
        if cylindrical or (card.keyword in _GENERATORS and card.body.strip()):
            raise InputError(
                f"it computes nodes or elements, with *{card.keyword}. Import it into "
                "Abaqus/CAE and write it again, which lists them all."
            )
        if card.keyword == "PART":
            current = parts[name.upper()] = _Scope(name)
        elif card.keyword == "INSTANCE":
            part = parts.get(card.options.get("PART", "").upper())
            if part is None or not name:
                raise InputError(f"the part of its instance {name!r} is not in it. {_FLAT_FILE}")
            current = instances[name.upper()] = _Scope(name, list(part.cards), card.table(7))
        elif card.keyword in ("END PART", "END INSTANCE"):
            current = model
        else:
            current.cards.append(card)
    if current is not model:
        raise damaged(f"its part or instance {current.name!r} has no end")
    return {**(instances or parts), "": model}


def _add_cells(contents: Contents, scope: _Scope) -> None:
    nodes = np.vstack([np.zeros((0, 4))] + [c.table(4) for c in scope.cards if c.keyword == "NODE"])
    if (nodes[:, 0] % 1 != 0).any():
        raise damaged("a line of *NODE does not start with a node's number")
    # A node that is given twice has its last position.
    node_numbers, last = np.unique(nodes[::-1, 0].astype(np.int64), return_index=True)
    points = _placed(nodes[::-1][last, 1:], scope.placement)
    scope.first_cell = contents.cell_count()
    for card in scope.cards:
        if card.keyword == "ELEMENT":
            numbers, block = card.elements()
            indices = positions(node_numbers, block.nodes, "node")
            if block.shape == "line" and indices.shape[1] == 3:
                indices = _ends_first(indices, points)
            cells = contents.add_block(Block(block.shape, indices + len(contents.points)))
            scope.numbers = np.append(scope.numbers, numbers)
            if "ELSET" in card.options:
                _extend(scope, card.options["ELSET"], cells)
    contents.points = np.vstack([contents.points, points])


def _placed(points: Array, placement: Array) -> Array:
    """Shift by the first line of *INSTANCE; turn about the axis and by the angle of the second."""
    if len(placement):
        points = points + placement[0, :3]
    if len(placement) > 1 and placement[1, 6]:
        origin, axis = placement[1, :3], placement[1, 3:6] - placement[1, :3]
        turn = Rotation.from_rotvec(np.radians(placement[1, 6]) * axis / np.linalg.norm(axis))
        points = origin + turn.apply(points - origin)
    return points


def _ends_first(lines: Array, points: Array) -> Array:
    """Abaqus lists the middle node second, but some programs write it last."""
    lengths = np.linalg.norm(points[lines[:, 1:]] - points[lines[:, :1]], axis=2)
    return np.where(lengths[:, 1:] > lengths[:, :1], lines[:, [0, 2, 1]], lines)


def _groups(contents: Contents, scope: _Scope, scopes: dict[str, _Scope]) -> list[Group]:
    """The element sets and the surfaces of a scope. Names ignore case."""
    shown: dict[str, str] = {}
    surfaces = []
    for card in scope.cards:
        if card.keyword == "ELSET":
            owner = (
                scopes[card.options["INSTANCE"].upper()] if "INSTANCE" in card.options else scope
            )
            _extend(scope, card.options["ELSET"], _set_members(card, owner, scopes))
        if "INTERNAL" in card.options:
            continue
        if card.keyword in ("ELEMENT", "ELSET") and "ELSET" in card.options:
            shown.setdefault(card.options["ELSET"].upper(), card.options["ELSET"])
        elif card.keyword == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            surfaces.append(card)
    groups = [Group(name, None, scope.sets[key]) for key, name in shown.items()]
    return groups + [_surface(contents, card, scope, scopes) for card in surfaces]


def _extend(scope: _Scope, name: str, cells: Array) -> None:
    known = scope.sets.get(name.upper())
    scope.sets[name.upper()] = cells if known is None else np.union1d(known, cells)


def _set_members(card: Card, scope: _Scope, scopes: dict[str, _Scope]) -> Array:
    if "GENERATE" not in card.options:
        if not card.body.translate(None, b"0123456789, \t\n"):
            return scope.first_cell + positions(scope.numbers, card.numbers(np.int64), "element")
        return _cells([word for line in card.lines() for word in line if word], scope, scopes)
    chosen = np.zeros(len(scope.numbers), bool)
    for first, last, step in card.table(3).astype(np.int64):
        within = (first <= scope.numbers) & (scope.numbers <= last)
        chosen |= within & ((scope.numbers - first) % (step or 1) == 0)
    return scope.first_cell + np.flatnonzero(chosen)


def _cells(words: list[str], scope: _Scope, scopes: dict[str, _Scope]) -> Array:
    """The cells that `words` name: numbers or sets, either perhaps after an instance's name."""
    numbers = np.array([word for word in words if word.isdecimal()], dtype=np.int64)
    found = [scope.first_cell + positions(scope.numbers, numbers, "element")]
    qualified: dict[str, list[str]] = {}
    for word in (word.upper() for word in words if not word.isdecimal()):
        instance, _, rest = word.partition(".")
        if word in scope.sets:
            found.append(scope.sets[word])
        elif instance and rest and instance in scopes:
            qualified.setdefault(instance, []).append(rest)
        else:
            raise damaged(f"it refers to the element set {word[:80]!r}, which it does not define")
    return np.concatenate(found + [_cells(v, scopes[k], {}) for k, v in qualified.items()])


def _surface(contents: Contents, card: Card, scope: _Scope, scopes: dict[str, _Scope]) -> Group:
    """Add the element sides that a *SURFACE lists, as cells of their own."""
    by_side: dict[str, list[str]] = {}
    for word, side, *_ in ([*line, ""] for line in card.lines()):
        by_side.setdefault(side.upper(), []).append(word)
    name, members = card.options["NAME"], [np.zeros(0, np.int64)]
    dim = max((block.dim for block in contents.blocks), default=0)
    for side, words in by_side.items():
        cells, start = _cells(words, scope, scopes), 0
        for block in list(contents.blocks):
            rows = cells[(start <= cells) & (cells < start + len(block.nodes))] - start
            shape, sides = _SIDES.get(block.shape, ("", []))
            if rows.size and block.dim < dim:
                members.append(start + rows)
            elif rows.size and side[1:].isdecimal() and 1 <= int(side[1:]) <= len(sides):
                nodes = block.nodes[rows][:, sides[int(side[1:]) - 1]]
                members.append(contents.add_block(Block(shape, nodes)))
            elif rows.size:
                contents.warnings.append(
                    f"the surface {name!r} is left out, as it does not name sides of its "
                    "elements. List them, as S1, S2 and so on."
                )
                return Group(name, None, members[0])
            start += len(block.nodes)
    return Group(name, None, np.concatenate(members))
