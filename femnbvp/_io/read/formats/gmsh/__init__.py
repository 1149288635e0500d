"""Gmsh's MSH 2.2, 4.0 and 4.1."""

from pathlib import Path

import numpy as np

from ....._base.errors import InputError
from ...contents import Contents
from .groups import (
    check_partitions_4,
    entities_2,
    entities_4,
    groups_of,
    partition_warnings_2,
    physical_names,
)
from .sections import Sections, node_fields, periodic_links
from .tables import elements_2, elements_4, nodes_of

_GROUP_WORDS = ["Point", "Curve", "Surface", "Volume"]


def read(path: Path, data: bytes, with_fields: bool) -> Contents:
    file = Sections(data)
    if "ParametricNodes" in file:
        raise InputError("its nodes are parametric. Save it with Mesh.SaveParametric = 0.")
    if "Nodes" not in file or "Elements" not in file:
        raise InputError(
            "it has no $Nodes or no $Elements. It is cut off, or was saved before it was meshed: "
            "run `gmsh -2` or `gmsh -3` on the model."
        )
    names = physical_names(file)
    points, numbers = nodes_of(file)
    if file.version == "2.2":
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

    model_dim = max((dim for dim, _ in (names if file.version == "2.2" else entities)), default=0)
    dim = max((block.dim for block in blocks), default=model_dim)
    if dim < model_dim <= 3:
        word = _GROUP_WORDS[model_dim]
        raise InputError(
            f"the model is {model_dim}D, but the file has no cells of that dimension. Gmsh saves "
            f"only what is in a physical group: add a Physical {word}, and mesh with "
            f"`gmsh -{model_dim}`. If a {dim}D mesh is meant, delete the {word.lower()}s."
        )
    contents.groups = groups_of(blocks, labels, entities, names)
    if names and blocks and not contents.groups and file.version == "2.2":
        raise InputError(
            "it names groups, but no element is in one, as happens in MSH 2.2 with Mesh.SaveAll. "
            "Save it with Mesh.SaveAll = 0, or as MSH 4.1."
        )
    if blocks and file.version == "2.2":
        of_body = [table for block, table in zip(blocks, tags, strict=True) if block.dim == dim]
        contents.warnings += partition_warnings_2(path, np.vstack(of_body), numbers)
    elif blocks:
        check_partitions_4(blocks, labels, entities, dim)
    contents.links = periodic_links(file, numbers, dim - 1)
    return contents
