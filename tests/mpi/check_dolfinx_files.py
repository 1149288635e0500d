"""Meshes, tags and fields that dolfinx itself writes. `.ci/mpi` runs this file under mpiexec."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from dolfinx import fem, io, mesh
from mesh_files import assert_measures
from mpi4py import MPI

from femnbvp import FunctionSpace, read_function, read_mesh

# The form compiler leaves a file open when it fills its cache.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning:ffcx")
COMM = MPI.COMM_WORLD
# dolfinx writes text on one process only.
ENCODINGS = ["HDF5", "ASCII"] if COMM.size == 1 else ["HDF5"]


@pytest.fixture
def path():
    folder = COMM.bcast(tempfile.mkdtemp() if COMM.rank == 0 else None)
    yield Path(folder, "mesh.xdmf")
    COMM.barrier()
    if COMM.rank == 0:
        shutil.rmtree(folder)


def unit_body(cell):
    kind = getattr(mesh.CellType, cell)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(COMM, 4, 3, kind)
    return mesh.create_unit_cube(COMM, 4, 2, 2, kind)


def tags(body, name, codimension, predicates):
    dim = body.topology.dim - codimension
    body.topology.create_connectivity(dim, body.topology.dim)
    found = {value: mesh.locate_entities(body, dim, where) for value, where in predicates.items()}
    entities = np.concatenate(list(found.values()))
    values = np.repeat(list(found), [len(part) for part in found.values()]).astype(np.int32)
    order = np.argsort(entities)
    marks = mesh.meshtags(body, dim, entities[order], values[order])
    marks.name = name
    return marks


def write(path, body, encoding, tag_sets=(), function=None):
    with io.XDMFFile(COMM, str(path), "w", getattr(io.XDMFFile.Encoding, encoding)) as file:
        file.write_mesh(body)
        for marks in tag_sets:
            # Since version 0.7 the geometry is an argument.
            file.write_meshtags(marks, *([] if hasattr(marks, "mesh") else [body.geometry]))
        if function is not None:
            file.write_function(function)
    COMM.barrier()


def plane(axis, value):
    return lambda x: np.isclose(x[axis], value)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_cell_and_facet_tags_and_a_field(cell, encoding, path):
    body = unit_body(cell)
    cells = tags(body, "cells", 0, {0: lambda x: x[0] < 0.26, 5: lambda x: x[0] > 0.24})
    facets = tags(body, "facets", 1, {0: plane(0, 0), 7: plane(0, 0.5)})
    field = fem.Function(getattr(fem, "functionspace", fem.FunctionSpace)(body, ("Lagrange", 1)))
    field.interpolate(lambda x: x[0] - 2 * x[1])
    field.name = "T"
    write(path, body, encoding, [cells, facets], field)

    ours = read_mesh(path)
    assert_measures(ours, 1, {"0": 1, "7": 1}, {"0": 0.25, "5": 0.75})
    assert ours.p[0, ours.facets[:, ours.boundaries["7"]]] == pytest.approx(0.5)
    found = read_function(path, FunctionSpace(ours, "P", 1), "T")
    assert found.values == pytest.approx(ours.p[0] - 2 * ours.p[1])


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_sets_of_tags_with_the_same_value_stay_apart(encoding, path):
    body = unit_body("triangle")
    inlet = tags(body, "inlet", 1, {1: plane(0, 0)})
    walls = tags(body, "walls", 1, {1: plane(1, 0), 2: plane(1, 1)})
    write(path, body, encoding, [inlet, walls])

    ours = read_mesh(path)
    assert_measures(ours, 1, {"inlet": 1, "walls.1": 1, "2": 1}, {})
    assert ours.p[0, ours.facets[:, ours.boundaries["inlet"]]] == pytest.approx(0)
