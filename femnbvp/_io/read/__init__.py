"""Reading mesh files: parse (`formats`), make one cell type (`cells`), `build`, and check."""

import os

import skfem

from ..._base.errors import warn
from ..._mesh.notes import mark_checked
from ..._mesh.seams import open_seam
from ..._mesh.validation import check_cells
from .build import build_mesh
from .dispatch import read_contents, reading


def read_mesh(path: str | os.PathLike[str], *, cross_section: bool = False) -> skfem.Mesh:
    """Read a mesh, with the file's groups in ``.boundaries`` and ``.subdomains``.

    A group without a name has its number, as a string, for a key. A flat mesh keeps the
    coordinates along which it extends, in their order.

    Parameters
    ----------
    path : str or path
        A file from Gmsh (.msh), VTK (.vtu, .vtk, .pvd, .pvtu), XDMF (.xdmf, .xmf), Medit (.mesh,
        .meshb), MED (.med), or Abaqus or CalculiX (.inp).
    cross_section : bool, optional
        True says that you know the mesh to be the cross-section of a body of revolution, so that a
        file of axisymmetric elements gives no warning. The mesh is the same either way: it is
        ``FunctionSpace(..., axisymmetric=True)`` that makes the problem axisymmetric.

    Returns
    -------
    skfem.Mesh
        Of intervals, triangles, quadrilaterals, tetrahedra or hexahedra, curved if the file's
        cells are of second order.

    Raises
    ------
    InputError
        If the file cannot be read rightly. The message names the file, the cause and the remedy.

    Warns
    -----
    AccuracyWarning
        If bodies touch without sharing nodes, if a group has to be left out, or if the cells are
        axisymmetric or one partition of a larger mesh.

    Examples
    --------
    >>> deck = '''
    ... *NODE
    ... 1, 0, 0
    ... 2, 2, 0
    ... 3, 0, 1
    ... *ELEMENT, TYPE=DC2D3, ELSET=steel
    ... 1, 1, 2, 3
    ... *SURFACE, NAME=base
    ... steel, S1
    ... '''
    >>> with open("corner.inp", "w") as file:
    ...     print(deck, file=file)
    >>> mesh = read_mesh("corner.inp")
    >>> list(mesh.subdomains), list(mesh.boundaries)
    (['steel'], ['base'])
    """
    with reading(path) as file:
        contents = read_contents(file)
        mesh = build_mesh(contents)
        check_cells(mesh, allow_collapsed=False)
        seam = open_seam(mesh)
        if seam:
            contents.warnings.append(
                f"bodies touch or overlap near {seam} but share no nodes there, so nothing flows "
                "between them. Unless that is meant, glue them before meshing (in Gmsh, with "
                "BooleanFragments or Coherence) or merge the duplicate nodes, or join their faces "
                "by a ContactBC."
            )
    mark_checked(mesh)
    if contents.axisymmetric and not cross_section:
        contents.warnings.append(
            "the elements are axisymmetric: rings about the y axis, with x as the radius. A plane "
            "equation on this mesh is another problem. Use FunctionSpace(mesh, ..., "
            "axisymmetric=True), and read_mesh(path, cross_section=True) to omit this warning."
        )
    for warning in contents.warnings:
        warn(f"In '{file}', {warning}")
    return mesh
