"""The mesh tags of dolfinx: named sets of cells or facets, each with values of its own."""

from collections import Counter
from typing import NamedTuple

from ....._base.checks import Array
from ...contents import Group, by_label


class TagSet(NamedTuple):
    """Only what was marked is listed, so zero is a value like any other."""

    name: str
    dim: int
    cells: Array
    values: Array


def tag_groups(tag_sets: list[TagSet]) -> list[Group]:
    """A group for each value. One that several sets use is qualified by the name of its set."""
    parts = [dict(by_label(tags.values)) for tags in tag_sets]
    users = Counter(
        (t.dim, value) for t, part in zip(tag_sets, parts, strict=True) for value in part
    )
    namesakes: Counter[tuple[int, str]] = Counter()
    groups = []
    for tags, part in zip(tag_sets, parts, strict=True):
        namesakes[tags.dim, tags.name] += 1
        rank = namesakes[tags.dim, tags.name]
        name = tags.name if rank == 1 else f"{tags.name}_{rank}"
        for value, members in part.items():
            if users[tags.dim, value] == 1:
                groups.append(Group(None, value, tags.cells[members]))
            else:
                key = name if len(part) == 1 else f"{name}.{value}"
                groups.append(Group(key, None, tags.cells[members]))
    return groups
