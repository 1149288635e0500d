"""*SURFACE: sets of the sides of elements."""

from collections.abc import Callable, Iterator
from functools import cached_property, reduce

import numpy as np

from ....._base.checks import Array
from ....._mesh.sides import distinct_sets
from ...contents import CellBlock, Contents, by_label
from .cards import Card, spelled_out
from .elements import SIDES, side_index
from .scope import Scope

# Side s of cell c is held as the number 8c + s. A cell that is itself a facet is its side 7.
_SLOTS, _WHOLE = 8, 7
_COMBINATIONS: dict[str, Callable[[Array, Array], Array]] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}


class Surfaces:
    """`kinds` gives the element type of each block that `contents` has so far."""

    def __init__(self, contents: Contents, kinds: list[str]) -> None:
        self._contents, self._kinds, self._blocks = contents, kinds, list(contents.blocks)
        self._starts = np.cumsum([0] + [len(block.nodes) for block in self._blocks])
        self._dim = max((block.dim for block in self._blocks), default=0)

    def sides(self, card: Card, scope: Scope) -> Array:
        """What a card lists. Surfaces of nodes, and analytical ones, have no sides."""
        nothing, lines = np.zeros(0, np.int64), card.lines()
        if "COMBINE" in card.options:
            combine = _COMBINATIONS[spelled_out(card.options["COMBINE"], _COMBINATIONS)]
            return reduce(combine, [scope.surface(word) for line in lines for word in line if word])
        if spelled_out(card.options.get("TYPE", "ELEMENT"), ["ELEMENT"]) != "ELEMENT":
            return nothing
        if "CROP" in card.options:
            return self._left_out(card)
        listed: dict[str, list[str]] = {}
        for word, label, *_ in ([*line, ""] for line in lines):
            listed.setdefault(label.upper().replace(" ", ""), []).append(word)
        found = [nothing]
        for label, words in listed.items():
            for i, cells in self._by_block(scope.cells(words)):
                if (sides := self._labelled(i, cells, label)) is None:
                    return self._left_out(card)
                found.append(sides)
        return np.unique(np.concatenate(found))

    def cells(self, sides: Array) -> Array:
        """Add `sides` to the contents as cells of their own, and return those."""
        members = [np.zeros(0, np.int64)]
        for side, chosen in by_label(sides % _SLOTS):
            for i, cells in self._by_block(sides[chosen] // _SLOTS):
                members.append(
                    cells
                    if side == _WHOLE
                    else self._contents.add_block(self._side(i, cells, side))
                )
        return np.concatenate(members)

    def _labelled(self, i: int, cells: Array, label: str) -> Array | None:
        block = self._blocks[i]
        index = side_index(self._kinds[i], block.shape, label)
        if index is not None:
            return np.asarray(_SLOTS * cells + index)
        if block.dim < self._dim:
            return _SLOTS * cells + _WHOLE if label != "EDGE" else cells[:0]
        if label in ("", "EDGE"):
            return np.asarray(self._free_sides[np.isin(self._free_sides // _SLOTS, cells)])
        return None

    @cached_property
    def _free_sides(self) -> Array:
        """The sides of the body's cells that no other cell shares."""
        by_shape: dict[str, list[tuple[Array, Array]]] = {}
        for i, block in enumerate(self._blocks):
            cells = np.arange(self._starts[i], self._starts[i + 1])
            shape, corners = SIDES.get(block.shape, ("", []))
            for side in range(len(corners) if block.dim == self._dim else 0):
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
