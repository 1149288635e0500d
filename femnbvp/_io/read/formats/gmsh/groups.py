"""Physical groups, and the partitions that cut across them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....._base.checks import Array
from ....._base.errors import InputError
from ...contents import CellBlock, Group, by_label, damaged
from ..text import decode_name
from .sections import Sections

Key = tuple[int, int]  # a dimension and a number
_WHOLE_MESH = "Save the whole mesh, with Mesh.PartitionSplitMeshFiles = 0."
# With Mesh.PartitionOldStyleMsh2 = 0, each partition of a group becomes a group of this name.
_PIECE_NAME = re.compile(r"_part\{([\d,]+)\}_physical\{([\d,]+)\}_dim\{\d\}")


class Entity(NamedTuple):
    """What a cell's label stands for."""

    groups: list[int]
    partitions: list[int]


def physical_names(file: Sections) -> dict[tuple[int, int], str]:
    """The names of the groups, by dimension and number."""
    names = {}
    for body in file.every("PhysicalNames"):
        for line in filter(bytes.strip, body.strip().splitlines()[1:]):
            entry = re.fullmatch(rb'([0-3])\s+(-?\d+)\s+(?:"(.*)"|([^"]+))', line.strip())
            if not entry:
                raise damaged(f"$PhysicalNames has the line {decode_name(line[:80])!r}")
            if name := entry[3] or entry[4]:
                names[int(entry[1]), int(entry[2])] = decode_name(name)
    return names


def entities_4(file: Sections) -> dict[Key, Entity]:
    """The geometric entities of MSH 4."""
    entities: dict[Key, Entity] = {}
    for section in filter(file.__contains__, ["Entities", "PartitionedEntities"]):
        cursor, partitioned = file.cursor(file[section], section), section != "Entities"
        if partitioned:
            cursor.count()  # of the partitions
            cursor.take("i4", 2 * cursor.count())  # ghosts
        for dim, count in enumerate([cursor.count() for _ in range(4)]):
            for _ in range(count):
                number, parent, owners = cursor.integer(), None, []
                if partitioned:
                    parent = cursor.integer(), cursor.integer()
                    owners = cursor.integers()
                cursor.take("f8", 3 if dim == 0 and file.version == "4.1" else 6)  # bounding box
                physical = cursor.integers()
                if parent and parent[0] != dim:  # a cut may repeat the groups of what it cuts
                    physical = []
                elif parent and parent in entities:  # and a piece need not
                    physical = physical + entities[parent].groups
                entities[dim, number] = Entity(physical, owners)
                if dim:
                    cursor.integers()  # bounding entities
    return entities


def entities_2(
    blocks: list[CellBlock], labels: list[Array], names: dict[Key, str]
) -> dict[Key, Entity]:
    """In MSH 2.2 a cell's label is its group."""
    entities = {}
    for block, block_labels in zip(blocks, labels, strict=True):
        for number in filter(None, np.unique(block_labels).tolist()):
            groups = [number]
            if piece := _PIECE_NAME.fullmatch(names.get((block.dim, number), "")):
                wholes = filter(None, map(int, piece[2].split(",")))
                groups += [n for n in wholes if "," not in piece[1] or (block.dim, n) in names]
            entities[block.dim, number] = Entity(groups, [])
    return entities


def groups_of(
    blocks: list[CellBlock], labels: list[Array], entities: dict[Key, Entity], names: dict[Key, str]
) -> list[Group]:
    members: dict[Key, list[Array]] = {}
    start = 0
    for block, block_labels in zip(blocks, labels, strict=True):
        for label, cells in by_label(block_labels):
            for number in entities.get((block.dim, label), Entity([], [])).groups:
                # A minus sign only reverses the orientation.
                key = (block.dim, number if (block.dim, number) in names else abs(number))
                members.setdefault(key, []).append(start + cells)
        start += len(block.nodes)
    return [Group(names.get(key), key[1], np.concatenate(members[key])) for key in sorted(members)]


def check_partitions_4(
    blocks: list[CellBlock], labels: list[Array], entities: dict[Key, Entity], dim: int
) -> None:
    """Each file of a split mesh lists the entities of all partitions, but only its own cells."""
    pieces = {n: entity for (d, n), entity in entities.items() if d == dim and entity.partitions}
    if not pieces:
        return
    meshed = [np.unique(found) for b, found in zip(blocks, labels, strict=True) if b.dim == dim]
    present = {p for n in np.concatenate(meshed) if n in pieces for p in pieces[n].partitions}
    # Where there are groups, Gmsh saves no other entities.
    saved = [entity for entity in pieces.values() if entity.groups] or pieces.values()
    listed = present.union(*(entity.partitions for entity in saved))
    if present != listed:
        count = "one" if len(present) == 1 else len(present)
        raise InputError(f"it holds {count} of {len(listed)} partitions. {_WHOLE_MESH}")


def partition_warnings_2(path: Path, tags: Array, numbers: Array) -> list[str]:
    """MSH 2.2 does not count its partitions, so a piece is told by its traces.

    `tags` are those of the body's cells: group, entity, number of partitions, owner.
    """
    owners = tags[:, 3]
    if not owners.size or (tags[:, 2] < 1).any() or owners.min() != owners.max():
        return []
    has_ghosts, has_gaps = (tags[:, 2] > 1).any(), np.ptp(numbers) >= len(numbers)
    sibling = path.with_name(f"{path.stem.removesuffix('_1')}_2{path.suffix}")
    if has_ghosts or has_gaps or owners[0] > 1 or (path.stem.endswith("_1") and sibling.exists()):
        return [
            f"all cells are in partition {owners[0]}, so it is one piece of a mesh. {_WHOLE_MESH}"
        ]
    return []
