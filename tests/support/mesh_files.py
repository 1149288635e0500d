"""The mesh files of the tests, what is true of them, and small ones made on the spot."""

import json
from pathlib import Path

import meshio
import numpy as np
import pytest
import skfem

from femnbvp import InputError, read_mesh

FOLDER = Path(__file__).parents[1] / "meshes"
# Measured with Gmsh or VTK. A boundary in 1D measures its number of points.
TRUTH = json.loads((FOLDER / "truth.json").read_text())

SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
HALVES = [[0, 1, 2], [0, 2, 3]]


def measures(mesh):
    """The measure of the mesh, of each boundary and of each subdomain, by scikit-fem."""
    cells = skfem.Basis(mesh, mesh.elem(), intorder=6).dx.sum(axis=1)
    boundaries = {
        name: skfem.FacetBasis(mesh, mesh.elem(), facets=facets, intorder=8).dx.sum()
        if mesh.dim() > 1
        else len(facets)
        for name, facets in mesh.boundaries.items()
    }
    return cells.sum(), boundaries, {name: cells[i].sum() for name, i in mesh.subdomains.items()}


def assert_measures(mesh, measure, boundaries, subdomains):
    for found, expected in zip(measures(mesh), (measure, boundaries, subdomains), strict=True):
        assert found == pytest.approx(expected, rel=1e-7, abs=0)


def assert_truth(mesh, name):
    truth = TRUTH[name]
    assert mesh.dim() == truth["dim"]
    assert_measures(mesh, truth["measure"], truth["boundaries"], truth["subdomains"])


def refusal(path):
    """The cause for which a file is refused, in a message that must name the file."""
    with pytest.raises(InputError) as caught:
        read_mesh(path)
    opening = f"Cannot read '{path}': "
    assert str(caught.value).startswith(opening)
    return str(caught.value).removeprefix(opening)


def written(folder, points, cells, name="mesh.vtu", **data):
    path = folder / name
    meshio.Mesh(np.array(points, dtype=float), cells, **data).write(path)
    return path


def edited(folder, name, *replacements):
    data = (FOLDER / name).read_bytes()
    for old, new in replacements:
        assert old in data
        data = data.replace(old, new, 1)
    (folder / name).write_bytes(data)
    return folder / name
