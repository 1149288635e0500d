"""XDMF.

meshio reads a file of one grid with no links, which leaves out time series and the files of
FEniCS. So the grids are walked here, with meshio's tables of cell types.
"""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ....._base.checks import Array
from ....._base.errors import InputError
from ...contents import CellBlock, Contents, Group, by_label, damaged, several_times
from ..labels import add_labelled_groups, is_whole, solid_cells
from ..text import parse_xml
from .document import AS_VTU, Document


def read(path: Path, data: bytes, with_fields: bool) -> Contents:
    file = Document(path, data)
    domains = file.children(file.root, "Domain")
    grids = [grid for domain in domains for grid in _grids(file, domain, with_fields)]
    contents = Contents(_shared_points(file, grids), [])

    # The mesh is the union of the grids. Cells that they repeat are merged later.
    seen: set[Element] = set()
    tag_sets: list[TagSet] = []
    for grid in grids:
        topologies = file.children(grid, "Topology")
        on_cells = _arrays(file, grid, "Cell", "vtkGhostType" if with_fields else None)
        on_points = _arrays(file, grid, "Node", None if with_fields else "vtkGhostType")
        is_new = not seen.issuperset(topologies)
        first_block = len(contents.blocks)
        blocks = []
        if is_new or on_cells or file.children(grid, "Set"):
            (topology,) = topologies
            blocks = file.blocks(topology)
            seen.add(topology)
        contents.blocks += blocks
        count = sum(len(block.nodes) for block in blocks)
        cells = contents.cell_count() - count + np.arange(count)
        if blocks:
            contents.hidden.append(cells[~solid_cells(contents, blocks, on_cells, on_points)])
        if with_fields:
            _add_fields(contents, blocks, on_points)
            contents.cell_fields += [item.get("Name", "") for item in _centred(file, grid, "Cell")]
        elif is_new and grid is not grids[0] and _is_tag_set(grid, on_cells, count):
            ((name, values),) = on_cells.items()
            tag_sets.append(TagSet(name, blocks[0].dim, cells, values.ravel().astype(np.int64)))
        elif blocks:
            add_labelled_groups(contents, on_cells, _group_names(grid), first_block)
        if not with_fields:
            _add_sets(contents, file, grid, cells)
    contents.groups += tag_groups(tag_sets)
    return contents


def _shared_points(file: Document, grids: list[Element]) -> Array:
    """The points, which must be the same in all grids."""
    geometries = [geometry for grid in grids for geometry in file.children(grid, "Geometry")]
    if not geometries:
        raise InputError("it has no Grid with a Geometry. Export the mesh with it.")
    points = file.points(geometries[0])
    for geometry in set(geometries[1:]) - {geometries[0]}:
        if not np.array_equal(file.points(geometry), points, equal_nan=True):
            raise InputError(f"it holds several grids with different points. {AS_VTU}")
    return points


def _grids(file: Document, parent: Element, with_fields: bool) -> Iterator[Element]:
    """The plain grids within `parent`; of a time series, the first."""
    grids = file.children(parent, "Grid")
    if parent.get("CollectionType", "").capitalize() == "Temporal" and len(grids) > 1:
        if with_fields:
            raise several_times(len(grids))
        grids = grids[:1]
    for grid in grids:
        if file.children(grid, "Grid"):
            yield from _grids(file, grid, with_fields)
        else:
            yield grid


def _centred(file: Document, grid: Element, centre: str) -> list[Element]:
    """The grid's attributes whose values are on each "Node", or on each "Cell"."""
    attributes = file.children(grid, "Attribute")
    return [item for item in attributes if item.get("Center", "Node").capitalize() == centre]


def _arrays(file: Document, grid: Element, centre: str, only: str | None) -> dict[str, Array]:
    """The values of all attributes with that centre, or of the one named `only`."""
    attributes = {item.get("Name", ""): item for item in _centred(file, grid, centre)}
    return {name: file.array(item) for name, item in attributes.items() if only in (None, name)}


def _is_tag_set(grid: Element, arrays: dict[str, Array], count: int) -> bool:
    """dolfinx gives each set of tags a grid of its own, with one attribute of the grid's name."""
    values = arrays.get(grid.get("Name", ""))
    return len(arrays) == 1 and values is not None and values.size == count and is_whole(values)


def _add_fields(contents: Contents, blocks: list[CellBlock], fields: dict[str, Array]) -> None:
    """Where several grids have a field, each gives the values at its own nodes."""
    for name, values in fields.items():
        known = contents.point_fields.get(name)
        if known is not None and blocks and known.shape == values.shape:
            own = np.concatenate([block.nodes.ravel() for block in blocks])
            merged = known.astype(np.result_type(known, values))
            merged[own] = values[own]
            contents.point_fields[name] = merged
        else:
            contents.point_fields[name] = values


def _add_sets(contents: Contents, file: Document, grid: Element, cells: Array) -> None:
    """A Set of cells is a group, and in 1D so is one of nodes."""
    for item in file.children(grid, "Set"):
        name = item.get("Name", "")
        kind = (item.get("SetType") or item.get("Type", "")).capitalize()
        if kind == "Cell":
            members = file.array(item).ravel().astype(np.int64)
            if members.min(initial=0) < 0 or members.max(initial=-1) >= len(cells):
                raise damaged(f"its Set {name!r} refers to a cell that is not defined")
            contents.groups.append(Group(name or "set", None, cells[members]))
        elif kind == "Node" and all(block.dim <= 1 for block in contents.blocks):
            nodes = file.array(item).reshape(-1, 1).astype(np.int64)
            vertices = contents.add_block(CellBlock("vertex", nodes))
            contents.groups.append(Group(name or "set", None, vertices))
        else:
            contents.warnings.append(
                f"the Set {name!r}, of the type {kind}, is left out, as only sets of cells are "
                "read. Write a boundary as cells of one dimension less, or name it afterwards "
                "with `mesh.with_boundaries`."
            )


def _group_names(grid: Element) -> dict[tuple[int, int], str]:
    """The names that meshio stores when it converts a Gmsh file."""
    texts = [(entry.text or "").strip() for entry in grid.findall("Information")]
    return {
        (int(entry.attrib["dim"]), int(entry.text or 0)): entry.attrib["key"]
        for text in texts
        if text.startswith("<main")
        for entry in parse_xml(text.encode())
    }


class TagSet(NamedTuple):
    """The mesh tags of dolfinx: a named set of cells or facets, with a value for each.

    Only what was marked is listed, so zero is a value like any other.
    """

    name: str
    dim: int
    cells: Array
    values: Array


def tag_groups(tag_sets: list[TagSet]) -> list[Group]:
    """A group for each value. One that several sets use is qualified by the name of its set."""
    parts = [dict(by_label(tags.values)) for tags in tag_sets]
    users: Counter[tuple[int, int]] = Counter()
    for tags, part in zip(tag_sets, parts, strict=True):
        users.update((tags.dim, value) for value in part)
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
