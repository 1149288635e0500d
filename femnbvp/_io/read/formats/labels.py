"""What arrays of numbers on the cells say: the cells' groups, and which cells are ghosts.

VTK, XDMF and Medit have no groups but such arrays. VTK and VisIt also list ghost cells, which they
mark as no part of the body.
"""

import re
from collections.abc import Iterator, Mapping

import numpy as np
from skfem import refdom

from ...._base.checks import Array
from ..contents import CellBlock, Contents, Group, by_label, damaged

# Names of arrays that hold group numbers, the most telling first.
_STANDARD = r"gmsh:physical|cellentityids|medit:ref|subdomains?"
_BOUNDARY = r".*(boundar|facet).*"
_MATERIAL = r"mat(erials?)?[ _]?(ids?|index)?"
_GENERAL = r".*(physical|material|domain|region|group|marker|attribute|label|tag|zone|block).*"
_NOT_LABELS = (
    r"vtk.*|avt.*|skfem:.*|gmsh:geometrical|(cell|elem|element)?[ _]?(ids?|index|number|type)"
    r"|.*(partition|rank|process|ghost|global|original|pedigree|manifold).*"
)
# Gmsh's arrays, with the value of a cell in no group. A minus sign only reverses a cell.
_GMSH_UNMARKED = {"CellEntityIds": -1, "gmsh:physical": 0}
# The reference cell of each shape, and the shape of its facets.
_SKFEM_SHAPES = {
    "line": (refdom.RefLine, "vertex"),
    "triangle": (refdom.RefTri, "line"),
    "quad": (refdom.RefQuad, "line"),
    "tetra": (refdom.RefTet, "triangle"),
    "hexahedron": (refdom.RefHex, "quad"),
}


# Bits of vtkGhostType, from vtkDataSetAttributes.h.
_DUPLICATE_CELL = 1
_REFINED_CELL = 8
_HIDDEN_CELL = 32
_HIDDEN_POINT = 2


def add_labelled_groups(
    contents: Contents,
    arrays: Mapping[str, Array],
    names: Mapping[tuple[int, int], str] | None = None,
    first_block: int = 0,
) -> None:
    """Add the groups that `arrays` give to the cells of the blocks from `first_block` on.

    One array is chosen for the subdomains, and one for the boundaries. `names` gives the names of
    groups by their dimension and number.
    """
    blocks = contents.blocks[first_block:]
    start = sum(len(block.nodes) for block in contents.blocks[:first_block])
    dims = np.repeat([block.dim for block in blocks], [len(block.nodes) for block in blocks])
    for name, array in arrays.items():
        if len(array) != len(dims):
            raise damaged(f"its array {name!r} has {len(array):,} values for {len(dims):,} cells")
    scalars = {name: array.ravel() for name, array in arrays.items() if array.size == len(dims)}
    candidates = {
        name: array
        for name, array in scalars.items()
        if not re.fullmatch(_NOT_LABELS, name.lower())
    }

    top = max((block.dim for block in contents.blocks), default=0)
    body = dims == top
    sides = dims == top - 1
    for dim, here, elsewhere in [(top - 1, sides, body), (top, body, sides)]:
        whole = {name: array for name, array in candidates.items() if is_whole(array[here])}
        rank = _tiers_for_body if dim == top else _tiers_for_sides
        name = _choice(whole, rank(whole, here, elsewhere), here, contents.warnings)
        if not name:
            continue
        labels = whole[name][here].astype(np.int64)
        unmarked = _unmarked(name, labels, whole[name][elsewhere], on_body=dim == top)
        cells = start + np.flatnonzero(here)
        for number, group in _numbered_groups(name, labels, cells):
            if number == unmarked:
                continue
            known_name = (names or {}).get((dim, abs(number)))
            if known_name:
                group = Group(known_name, abs(number), group.cells)
            contents.groups.append(group)
    if len(blocks) == 1:
        _add_skfem_groups(contents, scalars, blocks[0], start)


def _numbered_groups(name: str, labels: Array, cells: Array) -> Iterator[tuple[int, Group]]:
    """Each label of the array `name`, with the group of the `cells` that have it."""
    for number, members in by_label(labels):
        if number >= 0 or name not in _GMSH_UNMARKED:
            yield number, Group(None, number, cells[members])
        elif -number in labels:
            yield number, Group(None, -number, cells[members])
        else:
            # A group that is wholly reversed also answers to the number as it is written.
            yield number, Group(str(-number), number, cells[members])


def is_whole(values: Array) -> bool:
    """Whether there are values, and all of them are whole numbers."""
    kind = values.dtype.kind
    return bool(values.size) and (kind in "iu" or (kind == "f" and not (values % 1 != 0).any()))


def _is_blank(values: Array) -> bool:
    """Whether the values only fill the places for which an array is not meant."""
    return bool((values == 0).all() or (values == -1).all() or (values != values).all())  # NaN


def _tiers_for_body(arrays: dict[str, Array], body: Array, sides: Array) -> list[list[str]]:
    """Lists of the arrays that may hold the subdomains, the likeliest list first."""
    blank = _blank_on(arrays, body)
    meant_for_sides = blank - _blank_on(arrays, sides)
    if sides.any():
        meant_for_sides |= set(_named(arrays, _BOUNDARY))
    integers = _of_integers(arrays)
    by_name = [_named(arrays, pattern) for pattern in (_STANDARD, _MATERIAL, _GENERAL)]
    tiers = [
        [name for name in tier if name not in meant_for_sides] for tier in [*by_name, integers]
    ]
    return [*tiers, [name for name in integers if name not in blank]]


def _tiers_for_sides(arrays: dict[str, Array], sides: Array, body: Array) -> list[list[str]]:
    """Lists of the arrays that may hold the boundaries, the likeliest list first."""
    standard, material, general = (
        _named(arrays, pattern) for pattern in (_STANDARD, _MATERIAL, _GENERAL)
    )
    integers = _of_integers(arrays)
    blank_on_body = _blank_on(arrays, body) if body.any() else set()
    only_on_sides = [name for name in integers if name in blank_on_body]
    tiers = [standard, _named(arrays, _BOUNDARY), material, general, only_on_sides]
    if not (standard or material or general):
        tiers.append(integers)
    # An array with a standard name counts even if it is blank: it then says that there are none.
    ignored = _blank_on(arrays, sides) - set(standard)
    return [[name for name in tier if name not in ignored] for tier in tiers]


def _named(arrays: dict[str, Array], pattern: str) -> list[str]:
    return [name for name in arrays if re.fullmatch(pattern, name.lower())]


def _of_integers(arrays: dict[str, Array]) -> list[str]:
    return [name for name, array in arrays.items() if array.dtype.kind != "f"]


def _blank_on(arrays: dict[str, Array], cells: Array) -> set[str]:
    return {name for name, array in arrays.items() if _is_blank(array[cells])}


def _choice(
    arrays: dict[str, Array], tiers: list[list[str]], here: Array, warnings: list[str]
) -> str:
    """The array of the first tier that has any, or "" if there is none or its arrays differ."""
    first, *others = next(filter(None, tiers), [""])
    if all(np.array_equal(arrays[first][here], arrays[other][here]) for other in others):
        return first
    warning = (
        f"any of the cell arrays {', '.join(map(repr, [first, *others]))} could hold the groups, "
        "so none was used. Name the right one 'subdomain'."
    )
    if warning not in warnings:
        warnings.append(warning)
    return ""


def _unmarked(name: str, labels: Array, elsewhere: Array, on_body: bool) -> int | None:
    """The label that means no group. Zero does, unless it is one material among others."""
    if name in _GMSH_UNMARKED:
        return _GMSH_UNMARKED[name] if labels.any() else 0
    if on_body:
        return None if labels.any() else 0
    # If the body's cells are filled with -1, then so are the sides that are in no group.
    return -1 if elsewhere.any() and _is_blank(elsewhere) else 0


def _add_skfem_groups(
    contents: Contents, arrays: dict[str, Array], block: CellBlock, start: int
) -> None:
    """Add the groups that `skfem.Mesh.save` has written, each as an array on the cells.

    A subdomain's array has a flag for each cell, and a boundary's a bit for each facet of a cell.
    """
    from skfem.io.meshio import INV_HEX_MAPPING

    for key, array in arrays.items():
        name = key[len("skfem:s:") :]
        if key.startswith("skfem:s:"):
            contents.groups.append(Group(name, None, start + np.flatnonzero(array)))
        elif key.startswith("skfem:b:"):
            reference, shape = _SKFEM_SHAPES[block.shape]
            order = np.array(INV_HEX_MAPPING if shape == "quad" else range(4))
            facets = [
                block.nodes[(array.astype(int) >> bit) % 2 == 1][:, order[corners]]
                for bit, corners in enumerate(reference.facets)
            ]
            cells = contents.add_block(CellBlock(shape, np.vstack(facets)))
            contents.groups.append(Group(name, None, cells))


def solid_cells(
    contents: Contents,
    blocks: list[CellBlock],
    arrays: Mapping[str, Array],
    point_arrays: Mapping[str, Array],
) -> Array:
    """Which cells of `blocks` are neither hidden nor copies of the cells of another piece."""
    count = sum(len(block.nodes) for block in blocks)
    flags = _flags(arrays, "vtkGhostType", count)
    copied = flags & _DUPLICATE_CELL != 0
    for name in ("vtkGhostLevels", "avtGhostZones"):
        copied |= _flags(arrays, name, count) != 0
    hidden = flags & (_HIDDEN_CELL | _REFINED_CELL) != 0
    blanked = _flags(point_arrays, "vtkGhostType", len(contents.points)) & _HIDDEN_POINT != 0
    if blanked.any():
        hidden |= np.concatenate([blanked[block.nodes].any(axis=1) for block in blocks])
    kept: Array = ~(hidden | copied)
    # A copy with no original in the file belongs to a piece that is missing.
    if (copied & ~hidden).any():
        centres = np.vstack([contents.points[block.vertices].mean(axis=1) for block in blocks])
        _, place = np.unique(centres, axis=0, return_inverse=True)
        if not np.isin(place.ravel()[copied & ~hidden], place.ravel()[kept]).all():
            contents.warnings.append(
                "ghost cells show that this is one partition of a larger mesh. They are left out. "
                "For the whole body, open all its pieces in ParaView and apply Clean to Grid."
            )
    return kept


def _flags(arrays: Mapping[str, Array], name: str, count: int) -> Array:
    return arrays[name].reshape(count).astype(int) if name in arrays else np.zeros(count, np.uint8)
