"""Cells are written so that every version of VTK takes them alike."""

import meshio
import numpy as np
import pytest
from sample_meshes import unit_mesh

from femnbvp import FunctionSpace, interpolate


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
@pytest.mark.parametrize("mirror", [1, -1])
def test_prisms_are_hexahedra_of_positive_volume(mirror, suffix, tmp_path):
    """VTK 9.7 reversed the order of a wedge's nodes, but not that of a hexahedron's."""
    mesh = unit_mesh("prism", jitter=0).scaled((mirror, 1, 1))
    grid = meshio.read(interpolate(1, FunctionSpace(mesh, "P", 1)).write(tmp_path / f"w{suffix}"))
    origin, *ends = grid.points[grid.cells_dict["hexahedron"].T[[0, 1, 3, 4]]]
    volumes = np.linalg.det(np.stack(ends - origin, axis=1)) / 2
    assert volumes == pytest.approx(1 / mesh.nelements)
