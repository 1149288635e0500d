"""Abaqus and CalculiX input files.

Sets refer to the file's own numbers, part by part. meshio loses those numbers, and knows neither
parts nor heat-transfer elements, so the cards are read here.
"""

from collections import Counter
from pathlib import Path

import numpy as np

from ....._base.checks import Array
from ...contents import CellBlock, Contents, Group, positions
from .cards import Card
from .elements import elements_of, is_axisymmetric
from .nodes import nodes_of
from .scope import Scope, scopes_of
from .surfaces import Surfaces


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
    scope.first_cell, kinds = contents.cell_count(), []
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
            owner = (
                scope.instance(card.options["INSTANCE"]) if "INSTANCE" in card.options else scope
            )
            scope.extend(card.options["ELSET"], _set_members(card, owner))
    # A combination may stand before the surfaces that it names.
    cards = [card for card in scope.cards if card.keyword == "SURFACE"]
    for card in sorted(cards, key=lambda card: "COMBINE" in card.options):
        key, sides = card.options["NAME"].upper(), surfaces.sides(card, scope)
        scope.surfaces[key] = np.union1d(scope.surfaces.get(key, sides), sides)
    sets, named_surfaces = _shown(scope.cards, "ELSET"), _shown(cards, "NAME")
    return [Group(name, None, scope.sets[name.upper()]) for name in sets] + [
        Group(name, None, surfaces.cells(scope.surfaces[name.upper()])) for name in named_surfaces
    ]


def _shown(cards: list[Card], parameter: str) -> list[str]:
    """The names that `cards` define, as they are first spelled."""
    names: dict[str, str] = {}
    for card in cards:
        defines = card.keyword in ("ELEMENT", "ELSET", "SURFACE") and parameter in card.options
        if defines and "INTERNAL" not in card.options:
            names.setdefault(card.options[parameter].upper(), card.options[parameter])
    return list(names.values())


def _set_members(card: Card, scope: Scope) -> Array:
    if "GENERATE" not in card.options:
        if not card.body.translate(None, b"0123456789, \t\n"):
            return scope.numbered(card.numbers(np.int64))
        return scope.cells([word for line in card.lines() for word in line if word])
    chosen = np.zeros(len(scope.numbers), bool)
    for first, last, step in card.table(3).astype(np.int64):
        within = (first <= scope.numbers) & (scope.numbers <= last)
        chosen |= within & ((scope.numbers - first) % (step or 1) == 0)
    return scope.first_cell + np.flatnonzero(chosen)
