"""Reading mesh files: parse (`formats`), make one cell type (`cells`), `build`, and check."""

import os
from typing import Any

from ..._base.errors import warn
from ..._mesh.seams import Geometry
from .build import build_mesh
from .dispatch import read_contents, reading


def read_mesh(path: str | os.PathLike[str]) -> Any:
    """Read a scikit-fem mesh, with the file's groups in `.boundaries` and `.subdomains`.

    The formats are Gmsh (.msh), VTK (.vtu, .vtk), XDMF, Medit (.mesh), MED and Abaqus (.inp).
    A group without a name has its number, as a string, for a key. A flat mesh keeps the
    coordinates along which it extends, in their order.

    A file that cannot be read rightly raises `InputError`. Bodies that touch without sharing
    nodes, and boundary groups that do not lie on the mesh, give an `AccuracyWarning`.
    """
    with reading(path) as file:
        contents = read_contents(file)
        mesh = build_mesh(contents)
        geometry = Geometry(mesh)
        geometry.check_cells()
        if seam := geometry.open_seam():
            contents.warnings.append(
                f"bodies touch or overlap near {seam} but share no nodes there, so nothing flows "
                "between them. Unless that is meant, glue them before meshing (in Gmsh, with "
                "BooleanFragments or Coherence) or merge the duplicate nodes."
            )
    for warning in contents.warnings:
        warn(f"In '{file}', {warning}")
    return mesh
