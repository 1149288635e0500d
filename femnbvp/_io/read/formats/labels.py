"""Groups in formats that have none, but only arrays of numbers on the cells."""

import re
from collections.abc import Mapping

import numpy as np
from skfem import refdom
from skfem.io.meshio import INV_HEX_MAPPING

from ...._base.checks import Array
from ..contents import Block, Contents, Group, by_label, damaged

# Names of arrays that hold group numbers, the most telling first.
_LABELS = [
    r"gmsh:physical|cellentityids|medit:ref|subdomains?",
    r"mat(erials?)?[ _]?(ids?|index)?",
    r".*(physical|material|domain|region|group|marker|attribute|label|tag|zone|block).*",
]
_NOT_LABELS = (
    r"vtk.*|skfem:.*|gmsh:geometrical|.*(partition|rank|process|ghost|global|original|pedigree).*"
    r"|(cell|elem|element)?[ _]?(ids?|index|number|type)"
)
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

    if name := _label_array(scalars, contents.warnings):
        unmarked = {"CellEntityIds": [-1], "gmsh:physical": [0]}.get(name, [])
        for dim, cells in by_label(dims):
            groups = list(by_label(scalars[name][cells].astype(np.int64)))
            for number, members in groups:
                # Zero means no mark, unless it is one material among others.
                if number not in unmarked and (number or (dim == top and len(groups) > 1)):
                    label = (names or {}).get((dim, number))
                    contents.groups.append(Group(label, number, start + cells[members]))
    if len(blocks) == 1:
        _add_skfem_groups(contents, scalars, blocks[0], start)


def _label_array(arrays: dict[str, Array], warnings: list[str]) -> str:
    """The name of the one array that holds group numbers, or "" if there is none."""
    whole = [
        name
        for name, array in arrays.items()
        if not re.fullmatch(_NOT_LABELS, name.lower())
        and (array.dtype.kind in "iu" or (array.dtype.kind == "f" and (array % 1 == 0).all()))
    ]
    tiers = [[name for name in whole if re.fullmatch(p, name.lower())] for p in _LABELS]
    tiers.append([name for name in whole if arrays[name].dtype.kind != "f"])
    first, *others = next(filter(None, tiers), [""])
    if all(np.array_equal(arrays[first], arrays[other]) for other in others):
        return first
    warnings.append(
        f"any of the cell arrays {', '.join(map(repr, [first, *others]))} could hold the groups, "
        "so none was used. Name the right one 'subdomain'."
    )
    return ""


def _add_skfem_groups(
    contents: Contents, arrays: dict[str, Array], block: Block, start: int
) -> None:
    """`skfem.Mesh.save` writes an array a group: a flag a cell, or a bit for each of its facets."""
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
            cells = contents.add_block(Block(shape, np.vstack(facets)))
            contents.groups.append(Group(key[8:], None, cells))
