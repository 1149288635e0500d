"""Gmsh's MSH 2.2, 4.0 and 4.1: the physical groups, and the partitions that cut across them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....._base.checks import Array
from ....._base.errors import InputError
from ...contents import CellBlock, Contents, Group, by_label, damaged
from ..text import decode_name
from .sections import Cursor, Sections, node_fields, periodic_links
from .tables import elements_2, elements_4, nodes_of

_GROUP_WORDS = ["Point", "Curve", "Surface", "Volume"]


Key = tuple[int, int]  # a dimension and a number
_WHOLE_MESH = "Save the whole mesh, with Mesh.PartitionSplitMeshFiles = 0."
# With Mesh.PartitionOldStyleMsh2 = 0, each partition of a group becomes a group of this name.
_PIECE_NAME = re.compile(r"_part\{([\d,]+)\}_physical\{([\d,]+)\}_dim\{\d\}")


def read(path: Path, data: bytes, with_fields: bool) -> Contents:
    file = Sections(data)
    old_format = file.version == "2.2"
    if "ParametricNodes" in file:
        raise InputError("its nodes are parametric. Save it with Mesh.SaveParametric = 0.")
    if "Nodes" not in file or "Elements" not in file:
        raise InputError(
            "it has no $Nodes or no $Elements. It is cut off, or was saved before it was meshed: "
            "run `gmsh -2` or `gmsh -3` on the model."
        )
    names = physical_names(file)
    points, numbers = nodes_of(file)
    if old_format:
        blocks, tags = elements_2(file, numbers)
        labels = [table[:, 0] for table in tags]
        entities = entities_2(blocks, labels, names)
    else:
        blocks, labels = elements_4(file, numbers)
        entities = entities_4(file)
    contents = Contents(points, blocks)
    if with_fields:
        contents.point_fields = node_fields(file, numbers)
        return contents

    model_dim = max((dim for dim, _ in (names if old_format else entities)), default=0)
    dim = max((block.dim for block in blocks), default=model_dim)
    if dim < model_dim <= 3:
        word = _GROUP_WORDS[model_dim]
        raise InputError(
            f"the model is {model_dim}D, but the file has no cells of that dimension. Gmsh saves "
            f"only what is in a physical group: add a Physical {word}, and mesh with "
            f"`gmsh -{model_dim}`. If a {dim}D mesh is meant, delete the {word.lower()}s."
        )
    contents.groups = groups_of(blocks, labels, entities, names)
    if names and blocks and not contents.groups and old_format:
        raise InputError(
            "it names groups, but no element is in one, as happens in MSH 2.2 with Mesh.SaveAll. "
            "Save it with Mesh.SaveAll = 0, or as MSH 4.1."
        )
    if blocks and old_format:
        of_body = [table for block, table in zip(blocks, tags, strict=True) if block.dim == dim]
        contents.warnings += partition_warnings_2(path, np.vstack(of_body), numbers)
    elif blocks:
        check_partitions_4(blocks, labels, entities, dim)
    contents.links = periodic_links(file, numbers, dim - 1)
    return contents


class Entity(NamedTuple):
    """The physical groups and the partitions of the cells with one label."""

    groups: list[int]
    partitions: list[int]


def physical_names(file: Sections) -> dict[Key, str]:
    """The names of the groups, by dimension and number."""
    names = {}
    for body in file.every("PhysicalNames"):
        for line in filter(bytes.strip, body.strip().splitlines()[1:]):
            entry = re.fullmatch(rb'([0-3])\s+(-?\d+)\s+(?:"(.*)"|([^"]+))', line.strip())
            if not entry:
                raise damaged(f"$PhysicalNames has the line {decode_name(line[:80])!r}")
            name = entry[3] or entry[4]  # with quotes or without
            if name:
                names[int(entry[1]), int(entry[2])] = decode_name(name)
    return names


def entities_4(file: Sections) -> dict[Key, Entity]:
    """The geometric entities of MSH 4."""
    entities: dict[Key, Entity] = {}
    for section in "Entities", "PartitionedEntities":
        if section not in file:
            continue
        cursor = file.cursor(file[section], section)
        partitioned = section == "PartitionedEntities"
        if partitioned:
            cursor.count()  # the number of partitions
            cursor.take("i4", 2 * cursor.count())  # the ghost entities
        counts = [cursor.count() for _ in range(4)]
        for dim, count in enumerate(counts):
            box_size = 3 if dim == 0 and file.version == "4.1" else 6
            for _ in range(count):
                _add_entity(entities, cursor, dim, box_size, partitioned)
    return entities


def _add_entity(
    entities: dict[Key, Entity], cursor: Cursor, dim: int, box_size: int, partitioned: bool
) -> None:
    """Read one entity. A partitioned one is a piece of its parent, or a cut through it."""
    number = cursor.integer()
    parent = (cursor.integer(), cursor.integer()) if partitioned else None
    partitions = cursor.integers() if partitioned else []
    cursor.take("f8", box_size)  # the bounding box
    groups = cursor.integers()
    if parent and parent[0] != dim:  # a cut may repeat its parent's groups, but is in none
        groups = []
    elif parent and parent in entities:  # a piece is in its parent's groups, listed or not
        groups = groups + entities[parent].groups
    entities[dim, number] = Entity(groups, partitions)
    if dim:
        cursor.integers()  # the bounding entities


def entities_2(
    blocks: list[CellBlock], labels: list[Array], names: dict[Key, str]
) -> dict[Key, Entity]:
    """An entity for each label of MSH 2.2, where a cell's label is the number of its group."""
    entities = {}
    for block, block_labels in zip(blocks, labels, strict=True):
        for number in filter(None, np.unique(block_labels).tolist()):
            groups = [number]
            piece = _PIECE_NAME.fullmatch(names.get((block.dim, number), ""))
            if piece:
                partitions, physical = piece.groups()
                wholes = filter(None, map(int, physical.split(",")))
                # A piece between partitions may list the groups of the body, which it is not in.
                between = "," in partitions
                groups += [n for n in wholes if not between or (block.dim, n) in names]
            entities[block.dim, number] = Entity(groups, [])
    return entities


def groups_of(
    blocks: list[CellBlock], labels: list[Array], entities: dict[Key, Entity], names: dict[Key, str]
) -> list[Group]:
    """The physical groups. `labels` gives the entity of each cell, block by block."""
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
    """Refuse one file of a split mesh, which lists all partitions but holds only its own cells."""
    pieces = {
        number: entity
        for (entity_dim, number), entity in entities.items()
        if entity_dim == dim and entity.partitions
    }
    if not pieces:
        return
    present: set[int] = set()
    for block, block_labels in zip(blocks, labels, strict=True):
        if block.dim == dim:
            for number in pieces.keys() & set(np.unique(block_labels).tolist()):
                present.update(pieces[number].partitions)
    # Where there are groups, Gmsh saves no other entities.
    saved = [entity for entity in pieces.values() if entity.groups] or pieces.values()
    listed = present.union(*(entity.partitions for entity in saved))
    if present != listed:
        count = "one" if len(present) == 1 else len(present)
        raise InputError(f"it holds {count} of {len(listed)} partitions. {_WHOLE_MESH}")


def partition_warnings_2(path: Path, tags: Array, numbers: Array) -> list[str]:
    """A warning if the file seems to be one partition. MSH 2.2 does not say how many there are.

    `tags` are those of the body's cells: group, entity, number of partitions, owner.
    """
    owners = tags[:, 3]
    if not owners.size or (tags[:, 2] < 1).any() or owners.min() != owners.max():
        return []
    has_ghosts = (tags[:, 2] > 1).any()
    has_gaps = np.ptp(numbers) >= len(numbers)  # in the numbers of the nodes
    sibling = path.with_name(f"{path.stem.removesuffix('_1')}_2{path.suffix}")
    has_sibling = path.stem.endswith("_1") and sibling.exists()
    if has_ghosts or has_gaps or has_sibling or owners[0] > 1:
        return [
            f"all cells are in partition {owners[0]}, so it is one piece of a mesh. {_WHOLE_MESH}"
        ]
    return []
