"""Matrices for the tests of the linear algebra, and a dense reference."""

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot, grad


def assembled(mesh, element, velocity=0.0, contrast=10.0):
    """M and K of a two-material body with a zero boundary, on a jittered mesh."""
    points = mesh.p.copy()
    inner = mesh.interior_nodes()
    jitter = np.random.default_rng(1).uniform(-0.1, 0.1, points[:, inner].shape)
    points[:, inner] += jitter * mesh.param() / mesh.dim()
    basis = skfem.Basis(type(mesh)(points, mesh.t), element)

    @skfem.BilinearForm
    def stiffness(u, v, w):
        diffusion = np.where(w.x[0] > 0.5, contrast, 1)
        return diffusion * dot(grad(u), grad(v)) + velocity * grad(u)[0] * v

    mass = skfem.BilinearForm(lambda u, v, w: u * v)
    free = basis.complement_dofs(basis.get_dofs())
    return tuple(form.assemble(basis)[free][:, free] for form in (mass, stiffness))


def rod(cells=60, **options):
    mesh = skfem.MeshLine(np.linspace(0, 1, cells + 1))
    return assembled(mesh, skfem.ElementLineP2(), **options)


def plate(cells=12, **options):
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    return assembled(mesh, skfem.ElementTriP2(), **options)


def cube(cells=10, **options):
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, cells + 1)] * 3)
    return assembled(mesh, skfem.ElementTetP1(), **options)


def noise(*shape, dtype=float):
    values = np.random.default_rng(2).standard_normal((2, *shape))
    return values[0] + 1j * values[1] if dtype is complex else values[0]


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def reference(mass, stiffness, shift, block):
    mass = np.eye(stiffness.shape[0]) if mass is None else dense(mass)
    return np.linalg.solve(dense(stiffness) + shift * mass, block.T).T


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
