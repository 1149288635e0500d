"""Groups in formats that have none, but only arrays of numbers on the cells."""

import re
from collections.abc import Mapping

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
_SKFEM_SHAPES = {
    "line": (refdom.RefLine, "vertex"),
    "triangle": (refdom.RefTri, "line"),
    "quad": (refdom.RefQuad, "line"),
    "tetra": (refdom.RefTet, "triangle"),
    "hexahedron": (refdom.RefHex, "quad"),
}


def add_labelled_groups(
    contents: Contents,
    arrays: Mapping[str, Array],
    names: Mapping[tuple[int, int], str] | None = None,
    first_block: int = 0,
) -> None:
    """Add the groups that `arrays` give to the cells of the blocks from `first_block` on."""
    blocks = contents.blocks[first_block:]
    start = sum(len(block.nodes) for block in contents.blocks[:first_block])
    dims = np.repeat([block.dim for block in blocks], [len(block.nodes) for block in blocks])
    for name, array in arrays.items():
        if len(array) != len(dims):
            raise damaged(f"its array {name!r} has {len(array):,} values for {len(dims):,} cells")
    scalars = {name: array.ravel() for name, array in arrays.items() if array.size == len(dims)}
    top = max((block.dim for block in contents.blocks), default=0)

    candidates = {n: a for n, a in scalars.items() if not re.fullmatch(_NOT_LABELS, n.lower())}
    body, sides = dims == top, dims == top - 1
    for dim, here, elsewhere in [(top - 1, sides, body), (top, body, sides)]:
        whole = {name: array for name, array in candidates.items() if is_whole(array[here])}
        tiers = _tiers(whole, here, elsewhere, on_body=dim == top)
        if not (name := _choice(whole, tiers, here, contents.warnings)):
            continue
        labels, cells = whole[name][here].astype(np.int64), start + np.flatnonzero(here)
        unmarked = _unmarked(name, labels, whole[name][elsewhere], on_body=dim == top)
        for number, members in by_label(labels):
            if number == unmarked:
                continue
            group = Group(None, number, cells[members])
            if number < 0 and name in _GMSH_UNMARKED:
                # A group that is wholly reversed also answers to the number as it is written.
                mixed = -number in labels
                group = (
                    Group(None, -number, group.cells)
                    if mixed
                    else group._replace(name=str(-number))
                )
            if label := (names or {}).get((dim, abs(number))):
                group = group._replace(name=label, number=abs(number))
            contents.groups.append(group)
    if len(blocks) == 1:
        _add_skfem_groups(contents, scalars, blocks[0], start)


def is_whole(values: Array) -> bool:
    """Whether there are values, and all of them are whole numbers."""
    kind = values.dtype.kind
    return bool(values.size) and (kind in "iu" or (kind == "f" and not (values % 1 != 0).any()))


def _is_blank(values: Array) -> bool:
    """Whether the values only fill the places for which an array is not meant."""
    return bool((values == 0).all() or (values == -1).all() or (values != values).all())


def _tiers(
    arrays: dict[str, Array], here: Array, elsewhere: Array, on_body: bool
) -> list[list[str]]:
    """The arrays that may hold the groups of the cells `here`, the likeliest first."""

    def named(pattern: str) -> list[str]:
        return [name for name in arrays if re.fullmatch(pattern, name.lower())]

    integers = [name for name, array in arrays.items() if array.dtype.kind != "f"]
    blank = {name for name, array in arrays.items() if _is_blank(array[here])}
    usual = [named(_STANDARD), named(_MATERIAL), named(_GENERAL)]
    if on_body:
        for_sides = {name for name in blank if not _is_blank(arrays[name][elsewhere])}
        for_sides |= set(named(_BOUNDARY)) if elsewhere.any() else set()
        tiers = [[name for name in tier if name not in for_sides] for tier in [*usual, integers]]
        return [*tiers, [name for name in integers if name not in blank]]
    only_here = [
        name for name in integers if elsewhere.any() and _is_blank(arrays[name][elsewhere])
    ]
    tiers = [usual[0], named(_BOUNDARY), *usual[1:], only_here, [] if any(usual) else integers]
    return [[name for name in tier if name not in blank or name in usual[0]] for tier in tiers]


def _choice(
    arrays: dict[str, Array], tiers: list[list[str]], here: Array, warnings: list[str]
) -> str:
    """The one array of the first tier that has any, or "" if there is none or no telling."""
    first, *others = next(filter(None, tiers), [""])
    if all(np.array_equal(arrays[first][here], arrays[other][here]) for other in others):
        return first
    warning = (
        f"any of the cell arrays {', '.join(map(repr, [first, *others]))} could hold the groups, "
        "so none was used. Name the right one 'subdomain'."
    )
    warnings += [warning] if warning not in warnings else []
    return ""


def _unmarked(name: str, labels: Array, elsewhere: Array, on_body: bool) -> int | None:
    """The label that means no group. Zero does, unless it is one material among others."""
    if name in _GMSH_UNMARKED:
        return _GMSH_UNMARKED[name] if labels.any() else 0
    if on_body:
        return None if labels.any() else 0
    return -1 if elsewhere.any() and _is_blank(elsewhere) else 0  # as the cells are filled


def _add_skfem_groups(
    contents: Contents, arrays: dict[str, Array], block: CellBlock, start: int
) -> None:
    """`skfem.Mesh.save` writes an array a group: a flag a cell, or a bit for each of its facets."""
    from skfem.io.meshio import INV_HEX_MAPPING

    for key, array in arrays.items():
        if key.startswith("skfem:s:"):
            contents.groups.append(Group(key[8:], None, start + np.flatnonzero(array)))
        elif key.startswith("skfem:b:"):
            reference, shape = _SKFEM_SHAPES[block.shape]
            order = np.array(INV_HEX_MAPPING if shape == "quad" else range(4))
            facets = [
                block.nodes[(array.astype(int) >> bit) % 2 == 1][:, order[corners]]
                for bit, corners in enumerate(reference.facets)
            ]
            cells = contents.add_block(CellBlock(shape, np.vstack(facets)))
            contents.groups.append(Group(key[8:], None, cells))
