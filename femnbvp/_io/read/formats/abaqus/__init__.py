"""Abaqus and CalculiX input files.

Sets refer to the file's own numbers, part by part. meshio loses those numbers, and knows neither
parts nor heat-transfer elements, so the cards are read here.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from pathlib import Path

import numpy as np

from ....._base.checks import Array
from ....._mesh.sides import distinct_sets
from ...contents import CellBlock, Contents, Group, by_label, first_cells, positions
from .cards import Card, Scope, scopes_of, spelled_out
from .geometry import SIDES, elements_of, is_axisymmetric, nodes_of, side_index

# Side s of cell c is held as the number 8c + s. A cell that is itself a facet is its side 7.
_SLOTS = 8
_WHOLE = 7
_COMBINATIONS: dict[str, Callable[[Array, Array], Array]] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}


def read(path: Path, data: bytes, with_fields: bool) -> Contents:
    scopes = scopes_of(path, data)
    contents = Contents(np.zeros((0, 3)), [])
    kinds = [kind for scope in scopes for kind in _add_cells(contents, scope)]
    contents.axisymmetric = any(map(is_axisymmetric, kinds))
    surfaces = Surfaces(contents, kinds)
    named = [(scope, group) for scope in scopes for group in _groups(scope, surfaces)]
    # A name that several instances use is qualified, as Abaqus does it.
    users = Counter(name for _, name in {(scope.name, group.name) for scope, group in named})
    for scope, group in named:
        name = f"{scope.name}.{group.name}" if users[group.name] > 1 and scope.name else group.name
        contents.groups.append(group._replace(name=name))
    return contents


def _add_cells(contents: Contents, scope: Scope) -> list[str]:
    """Add a block for each *ELEMENT card, and return their element types."""
    node_numbers, points = nodes_of(scope.cards, scope.placement)
    scope.first_cell = contents.cell_count()
    kinds = []
    for card in scope.cards:
        if card.keyword == "ELEMENT":
            kind, numbers, block = elements_of(card)
            indices = positions(node_numbers, block.nodes, "node")
            if block.shape == "line" and indices.shape[1] == 3:
                indices = _ends_first(indices, points)
            cells = contents.add_block(CellBlock(block.shape, indices + len(contents.points)))
            scope.numbers = np.append(scope.numbers, numbers)
            kinds.append(kind)
            if "ELSET" in card.options:
                scope.extend(card.options["ELSET"], cells)
    contents.points = np.vstack([contents.points, points])
    return kinds


def _ends_first(lines: Array, points: Array) -> Array:
    """Abaqus lists the middle node second, but some programs write it last."""
    lengths = np.linalg.norm(points[lines[:, 1:]] - points[lines[:, :1]], axis=2)
    return np.where(lengths[:, 1:] > lengths[:, :1], lines[:, [0, 2, 1]], lines)


def _groups(scope: Scope, surfaces: Surfaces) -> list[Group]:
    """The element sets and the surfaces of a scope, but for the internal ones."""
    for card in scope.cards:
        if card.keyword == "ELSET":
            owner = scope
            if "INSTANCE" in card.options:
                owner = scope.instance(card.options["INSTANCE"])
            scope.extend(card.options["ELSET"], _set_members(card, owner))
    # A combination may stand before the surfaces that it names.
    cards = [card for card in scope.cards if card.keyword == "SURFACE"]
    for card in sorted(cards, key=lambda card: "COMBINE" in card.options):
        key = card.options["NAME"].upper()
        sides = surfaces.sides(card, scope)
        scope.surfaces[key] = np.union1d(scope.surfaces.get(key, sides), sides)
    groups = [
        Group(name, None, scope.sets[name.upper()]) for name in _public_names(scope.cards, "ELSET")
    ]
    for name in _public_names(cards, "NAME"):
        groups.append(Group(name, None, surfaces.cells(scope.surfaces[name.upper()])))
    return groups


def _public_names(cards: list[Card], parameter: str) -> list[str]:
    """The names that `cards` define and do not mark as internal, as they are first spelled."""
    names: dict[str, str] = {}
    for card in cards:
        defines = card.keyword in ("ELEMENT", "ELSET", "SURFACE") and parameter in card.options
        if defines and "INTERNAL" not in card.options:
            names.setdefault(card.options[parameter].upper(), card.options[parameter])
    return list(names.values())


def _set_members(card: Card, scope: Scope) -> Array:
    """The cells that an *ELSET card lists, or generates from ranges."""
    if "GENERATE" not in card.options:
        only_numbers = not card.body.translate(None, b"0123456789, \t\n")
        if only_numbers:
            return scope.numbered(card.numbers(np.int64))
        return scope.cells([word for line in card.lines() for word in line if word])
    chosen = np.zeros(len(scope.numbers), bool)
    for first, last, step in card.table(3).astype(np.int64):
        within = (first <= scope.numbers) & (scope.numbers <= last)
        chosen |= within & ((scope.numbers - first) % (step or 1) == 0)
    return scope.first_cell + np.flatnonzero(chosen)


class Surfaces:
    """Reads *SURFACE cards, which list sides of elements.

    `kinds` gives the element type of each block that `contents` has so far.
    """

    def __init__(self, contents: Contents, kinds: list[str]) -> None:
        self._contents = contents
        self._kinds = kinds
        self._blocks = list(contents.blocks)
        self._starts = first_cells(self._blocks)
        self._dim = max((block.dim for block in self._blocks), default=0)

    def sides(self, card: Card, scope: Scope) -> Array:
        """What a card lists. Surfaces of nodes, and analytical ones, have no sides."""
        nothing = np.zeros(0, np.int64)
        lines = card.lines()
        if "COMBINE" in card.options:
            combine = _COMBINATIONS[spelled_out(card.options["COMBINE"], _COMBINATIONS)]
            return reduce(combine, [scope.surface(word) for line in lines for word in line if word])
        if spelled_out(card.options.get("TYPE", "ELEMENT"), ["ELEMENT"]) != "ELEMENT":
            return nothing
        if "CROP" in card.options:
            return self._left_out(card)
        # Each line names elements, and perhaps the label of one of their sides.
        listed: dict[str, list[str]] = {}
        for word, label, *_ in ([*line, ""] for line in lines):
            listed.setdefault(label.upper().replace(" ", ""), []).append(word)
        found = [nothing]
        for label, words in listed.items():
            for i, cells in self._by_block(scope.cells(words)):
                sides = self._labelled(i, cells, label)
                if sides is None:
                    return self._left_out(card)
                found.append(sides)
        return np.unique(np.concatenate(found))

    def cells(self, sides: Array) -> Array:
        """Add `sides` to the contents as cells of their own, and return those."""
        members = [np.zeros(0, np.int64)]
        for side, chosen in by_label(sides % _SLOTS):
            for i, cells in self._by_block(sides[chosen] // _SLOTS):
                if side == _WHOLE:
                    members.append(cells)
                else:
                    members.append(self._contents.add_block(self._side(i, cells, side)))
        return np.concatenate(members)

    def _labelled(self, i: int, cells: Array, label: str) -> Array | None:
        """The sides that a label names on cells of block i, or None if it names none."""
        block = self._blocks[i]
        index = side_index(self._kinds[i], block.shape, label)
        if index is not None:
            return _SLOTS * cells + index
        if block.dim < self._dim:
            return _SLOTS * cells + _WHOLE if label != "EDGE" else cells[:0]
        if label in ("", "EDGE"):
            return self._free_sides[np.isin(self._free_sides // _SLOTS, cells)]
        return None

    @cached_property
    def _free_sides(self) -> Array:
        """The sides of the body's cells that no other cell shares."""
        by_shape: dict[str, list[tuple[Array, Array]]] = {}
        for i, block in enumerate(self._blocks):
            if block.dim != self._dim or block.shape not in SIDES:
                continue
            cells = np.arange(self._starts[i], self._starts[i + 1])
            shape, corners = SIDES[block.shape]
            for side in range(len(corners)):
                entry = _SLOTS * cells + side, self._side(i, cells, side).nodes
                by_shape.setdefault(shape, []).append(entry)
        free = [np.zeros(0, np.int64)]
        for entries in by_shape.values():
            sides, nodes = map(np.concatenate, zip(*entries, strict=True))
            _, facet = distinct_sets(nodes)
            free.append(sides[np.bincount(facet)[facet] == 1])
        return np.concatenate(free)

    def _side(self, i: int, cells: Array, side: int) -> CellBlock:
        shape, sides = SIDES[self._blocks[i].shape]
        return CellBlock(shape, self._blocks[i].nodes[cells - self._starts[i]][:, sides[side]])

    def _by_block(self, cells: Array) -> Iterator[tuple[int, Array]]:
        for i, chosen in by_label(np.searchsorted(self._starts, cells, "right") - 1):
            yield i, cells[chosen]

    def _left_out(self, card: Card) -> Array:
        self._contents.warnings.append(
            f"the surface {card.options['NAME']!r} is left out, as it does not name sides of its "
            "elements. List them, as S1, S2 and so on; a shell's edges are E1, E2, ... in Abaqus "
            "and S3, S4, ... in CalculiX."
        )
        return np.zeros(0, np.int64)
