"""An instance of a part, or the model outside them: a space of numbers and names."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np

from ....._base.checks import Array
from ....._base.errors import InputError
from ...contents import damaged, positions
from .cards import GENERATORS, Card, cards

Item = TypeVar("Item")
_FLAT_FILE = "Write it from Abaqus/CAE with 'Do not use parts and assemblies in input files'."


@dataclass
class Scope:
    """Its sets hold cells of the file, and its surfaces sides of them. Keys are in capitals."""

    name: str
    cards: list[Card] = field(default_factory=list)
    placement: Array = field(default_factory=lambda: np.zeros((0, 7)))
    first_cell: int = 0
    numbers: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    sets: dict[str, Array] = field(default_factory=dict)
    surfaces: dict[str, Array] = field(default_factory=dict)
    inner: dict[str, "Scope"] = field(default_factory=dict)  # whose names it can qualify

    def numbered(self, numbers: Array) -> Array:
        return self.first_cell + positions(self.numbers, numbers, "element")

    def extend(self, name: str, cells: Array) -> None:
        known = self.sets.get(name.upper())
        self.sets[name.upper()] = cells if known is None else np.union1d(known, cells)

    def cells(self, words: list[str]) -> Array:
        """The cells that `words` name: numbers or sets, either perhaps after an instance's name."""
        found = [self.numbered(np.array([w for w in words if w.isdecimal()], dtype=np.int64))]
        qualified: dict[str, list[str]] = {}
        for word in (word for word in words if not word.isdecimal()):
            instance, _, rest = word.partition(".")
            if (members := look_up(self.sets, word)) is not None:
                found.append(members)
            elif rest and look_up(self.inner, instance) is not None:
                qualified.setdefault(instance, []).append(rest)
            else:
                raise damaged(
                    f"it refers to the element set {word[:80]!r}, which it does not define"
                )
        return np.concatenate(found + [self.instance(k).cells(v) for k, v in qualified.items()])

    def surface(self, word: str) -> Array:
        instance, _, rest = word.partition(".")
        if (sides := look_up(self.surfaces, word)) is not None:
            return sides
        if rest and look_up(self.inner, instance) is not None:
            return self.instance(instance).surface(rest)
        raise damaged(f"it refers to the surface {word[:80]!r}, which it does not define")

    def instance(self, name: str) -> "Scope":
        if (scope := look_up(self.inner, name)) is None:
            raise damaged(f"it refers to the instance {name[:80]!r}, which it does not define")
        return scope


def look_up(table: Mapping[str, Item], name: str) -> Item | None:
    """Names ignore case, and unless they are quoted, blanks."""
    if name.upper() in table:
        return table[name.upper()]
    packed = name.upper().replace(" ", "")
    return next((item for key, item in table.items() if key.replace(" ", "") == packed), None)


def scopes_of(path: Path, data: bytes) -> list[Scope]:
    """The instances, and last the model itself."""
    model = current = Scope("")
    parts: dict[str, Scope] = {}
    instances: dict[str, Scope] = {}
    for card in cards(path, data):
        name = card.options.get("NAME", "")
        if card.keyword in GENERATORS and card.body.strip():
            raise InputError(
                f"it computes nodes or elements, with *{card.keyword}. Import it into "
                "Abaqus/CAE and write it again, which lists them all."
            )
        if card.keyword == "PART":
            current = parts[name.upper()] = Scope(name)
        elif card.keyword == "ASSEMBLY":
            model.inner[name.upper()] = model
        elif card.keyword == "INSTANCE":
            part = look_up(parts, card.options.get("PART", ""))
            if part is None or not name:
                raise InputError(f"the part of its instance {name!r} is not in it. {_FLAT_FILE}")
            current = instances[name.upper()] = Scope(name, list(part.cards), card.table(7))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = model
        else:
            current.cards.append(card)
    if current is not model:
        raise damaged(f"its part or instance {current.name!r} has no end")
    model.inner |= instances or parts
    return [*(instances or parts).values(), model]
