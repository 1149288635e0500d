"""Nested dissection against minimum degree in SuperLU, by fill and by processor time."""

import argparse
import time

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay
from skfem.models import laplace, mass

from benchmarks.harness.report import figure, say
from benchmarks.problems import bodies
from femnbvp._linalg import ordering
from femnbvp._linalg.backends.superlu import PANEL_SIZE
from femnbvp._linalg.dissection import MeshTopology, dissect, postorder
from femnbvp._linalg.matrices import on_one_pattern

SOLVES = 25  # a shift's usual share of a run


def plate(size):
    """A solid whose cells are a hundred times as wide as they are thick."""
    wide = np.linspace(0, 1, 2 * size)
    thin = np.linspace(0, 1e-3, size // 4)
    return skfem.MeshTet.init_tensor(wide, wide, thin)


def ball(size):
    """Irregular tetrahedra, which shrink toward the centre."""
    generator = np.random.default_rng(0)
    points = generator.normal(size=(3, size**3))
    points *= generator.random(size**3) ** 0.7 / np.linalg.norm(points, axis=0)
    return skfem.MeshTet(points, np.ascontiguousarray(Delaunay(points.T).simplices.T))


def meshes(scale):
    P1 = skfem.ElementTriP1()
    P2 = skfem.ElementTriP2()
    yield "L-shape, P2", bodies.make_mesh("L-shape", 5 + scale), P2
    yield "graded, P2", bodies.make_mesh("graded", 3 + scale), P2
    for shape in "stretched", "layered", "scattered":
        yield f"{shape}, P2", bodies.make_mesh(shape, 55 << scale), P2
        yield f"{shape}, P1", bodies.make_mesh(shape, 110 << scale), P1
    size = 16 + 8 * scale
    yield "cube, P1", bodies.make_mesh("cube", size), skfem.ElementTetP1()
    yield "cube, P2", bodies.make_mesh("cube", size // 2), skfem.ElementTetP2()
    yield "plate, P1", plate(size), skfem.ElementTetP1()
    yield "ball, P1", ball(size), skfem.ElementTetP1()


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def cost(matrices, name, solid):
    """The entries of the factors, and the seconds to make them and to solve with them."""
    options = {"panel_size": PANEL_SIZE[solid], **ordering.ON_THE_DIAGONAL}
    factors, seconds = timed(splu, matrices.shifted(1.0).T, name, **options)
    each = min(timed(factors.solve, np.ones(matrices.size), "T")[1] for _ in range(3))
    return factors.nnz, seconds + SOLVES * each


def compare(mesh, element):
    """The dofs, dissection's fill and time over minimum degree's, and whether it is chosen."""
    basis = skfem.Basis(mesh, element)
    M = mass.assemble(basis)
    K = laplace.assemble(basis)
    matrices = on_one_pattern(M, K, True)
    cells = MeshTopology(mesh.p, mesh.t, basis.element_dofs)
    narrow = matrices.narrow_order()
    solid = mesh.dim() == 3
    band = 1 + matrices.row_bandwidths(narrow)[0].mean()
    chosen, choosing = timed(ordering.nested_dissection, matrices.stiffness, cells, band)
    order = postorder(dissect(cells, matrices.stiffness, ordering.LEAF_SIZE))
    ours = cost(matrices.renumbered(order), "NATURAL", solid)
    theirs = cost(matrices.renumbered(narrow), ordering.MINIMUM_DEGREE, solid)
    return basis.N, ours[0] / theirs[0], (choosing + ours[1]) / theirs[1], chosen is not None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=int, default=1, help="each step has four times the dofs")
    say(f"Dissection over minimum degree, to order, factorize and solve {SOLVES} times.\n")
    say("| Mesh | Dofs | Fill | Time | Chosen |\n|---|--:|--:|--:|---|")
    for name, mesh, element in meshes(parser.parse_args().scale):
        dofs, fill, seconds, dissected = compare(mesh, element)
        chosen = "dissection" if dissected else "minimum degree"
        say(f"| {name} | {dofs:,} | {figure(fill)} | {figure(seconds)} | {chosen} |")


if __name__ == "__main__":
    main()
