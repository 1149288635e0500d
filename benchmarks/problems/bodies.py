"""Bodies of two materials with a zero boundary, as meshes and as scikit-fem's own matrices.

The diffusion is 10 in cells whose centre has x > 0, and 1 elsewhere. The time average is
f = (M + TK)⁻¹Mχ, where χ is 1 in a ball and 0 outside, so that u(0) has a jump.
"""

import numpy as np
import skfem
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad

T = 0.05
TIMES = np.linspace(0, T, 100)

BOXES = {"rod": (skfem.MeshLine, 1), "square": (skfem.MeshTri, 2), "cube": (skfem.MeshTet, 3)}
_ELEMENTS = {1: skfem.ElementLineP2, 2: skfem.ElementTriP2, 3: skfem.ElementTetP1}


def _graded(size):
    """The L-shape, with the cells halved ten more times toward its corner."""
    mesh = skfem.MeshTri.init_lshaped().refined(size)
    for level in range(10):
        radii = np.hypot(*mesh.p[:, mesh.t].mean(axis=1))
        mesh = mesh.refined(np.flatnonzero(radii < 0.5 ** (level + 1)))
    return mesh


def _stretched(size):
    """The square, with cells 25 times as long as they are wide."""
    axes = np.linspace(-1, 1, 5 * size + 1), np.linspace(-1, 1, size // 5 + 1)
    return skfem.MeshTri.init_tensor(*axes)


def _layered(size):
    """Three quarters of a ring, whose cells flatten toward a boundary layer on the inside."""
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 2 * size), np.linspace(0, 1, size // 2))
    angle = 1.5 * np.pi * mesh.p[0]
    radius = 0.3 + 0.7 * (mesh.p[1] ** 3 + mesh.p[1] / 50)
    return skfem.MeshTri(radius * np.array([np.cos(angle), np.sin(angle)]), mesh.t)


def _scattered(size):
    """A disc of irregular triangles, which shrink toward its centre."""
    turns = np.arange(size**2)
    radius = ((turns + 0.5) / size**2) ** 0.9
    angle = np.pi * (3 - np.sqrt(5)) * turns + np.random.default_rng(0).random(size**2) / size
    points = radius * np.array([np.cos(angle), np.sin(angle)])
    return skfem.MeshTri(points, np.ascontiguousarray(Delaunay(points.T).simplices.T))


UNEVEN = {"graded": _graded, "stretched": _stretched, "layered": _layered, "scattered": _scattered}


def make_mesh(shape, size):
    """`size` counts the refinements of an L-shape, or the cells along a side of [−1, 1]ᵈ."""
    if shape in UNEVEN:
        mesh = UNEVEN[shape](size)
    elif shape == "L-shape":
        mesh = skfem.MeshTri.init_lshaped().refined(size)
    else:
        kind, dim = BOXES[shape]
        axis = np.linspace(-1, 1, size + 1)
        mesh = kind(axis) if dim == 1 else kind.init_tensor(*[axis] * dim)
    right = mesh.p[0, mesh.t].mean(axis=0) > 1e-9
    return mesh.with_subdomains({"left": np.flatnonzero(~right), "right": np.flatnonzero(right)})


def element(mesh):
    return _ELEMENTS[mesh.dim()]()


def stiffness(basis):
    diffusion = np.ones((basis.mesh.nelements, 1))
    diffusion[basis.mesh.subdomains["right"]] = 10
    return skfem.BilinearForm(lambda u, v, _: diffusion * dot(grad(u), grad(v))).assemble(basis)


def mass(basis):
    return skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)


def matrices(mesh, *, box=False):
    """M and K on the free dofs, those dofs, and the basis. A `box` needs no search for facets."""
    basis = skfem.Basis(mesh, element(mesh))
    if box:
        free = np.flatnonzero(np.abs(basis.doflocs).max(axis=0) < 1 - 1e-9)
    else:
        free = basis.complement_dofs(basis.get_dofs())
    return mass(basis)[free][:, free], stiffness(basis)[free][:, free], free, basis


def bubble(x):
    """A smooth average on a box, for a body of one material."""
    return np.prod(np.sin(np.pi / 2 * (x + 1)), axis=0)


def ball(x):
    return (((x + 0.4) ** 2).sum(axis=0) < 0.1).astype(float)
