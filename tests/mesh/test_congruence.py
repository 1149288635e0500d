from dataclasses import replace

import numpy as np
import pytest

from femnbvp import BoxMesh, RectangleMesh, UnitIntervalMesh
from femnbvp._mesh.periodic import congruence
from femnbvp._mesh.sides import sides_of


def between(mesh, first, second, **options):
    sides = (sides_of(mesh, mesh.boundaries[name]) for name in (first, second))
    return congruence(mesh, *sides, **options)


def sector(dim, angle):
    mesh = RectangleMesh((1, 0), (2, angle), 7, 5)
    if dim == 3:
        mesh = BoxMesh((1, 0, 0), (2, angle, 1), 4, 5, 4)
    r, turn, *z = mesh.p
    return replace(mesh, doflocs=np.array([r * np.cos(turn), r * np.sin(turn), *z]))


@pytest.mark.parametrize(
    "mesh",
    [
        UnitIntervalMesh(3),
        RectangleMesh((1e6, 0), (1e6 + 1, 1), 3, 4),
        BoxMesh((0, 0, 0), (1, 1e-3, 1e-3), 1, 3, 3),
    ],
)
def test_opposite_sides_are_translates(mesh):
    found = between(mesh, "left", "right")
    assert np.array_equal(found.rotation, np.eye(mesh.dim()))
    assert np.allclose(np.diff(mesh.p[:, found.vertices], axis=1)[:, 0].T, np.eye(mesh.dim())[0])


@pytest.mark.parametrize("angle", [0.3, np.pi / 2, np.pi, 4.0])
@pytest.mark.parametrize(("dim", "names"), [(2, ("bottom", "top")), (3, ("front", "back"))])
def test_the_sides_of_a_sector_are_turned_about_its_axis(dim, names, angle):
    if (dim, angle) == (3, 4.0):
        angle = 2.0
    mesh = sector(dim, angle)
    mesh = replace(mesh, doflocs=mesh.p.round(6))
    found = between(mesh, *names)
    x, y = mesh.p[:, found.vertices].swapaxes(0, 1)
    assert np.allclose(y[0] + 1j * y[1], (x[0] + 1j * x[1]) * np.exp(1j * angle), atol=1e-5)
    assert np.allclose(found(x), y, atol=1e-4)
    assert between(mesh, *names, rotate=False) is None


def test_sides_with_other_vertices_do_not_match():
    mesh = RectangleMesh((0, 0), (1, 1), 4, 4)
    bent = replace(mesh, doflocs=np.array([mesh.p[0], mesh.p[1] ** (1 + mesh.p[0])]))
    assert between(bent, "left", "right") is None
    assert between(RectangleMesh((0, 0), (1, 1), 4, 5), "left", "top") is None
