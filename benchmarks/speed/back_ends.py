"""Sparse direct solvers on typical work: two factorizations at once, with 28 solves each.

CHOLMOD takes part if CVXOPT, whose wheels hold it, is installed.
"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import numpy as np
from scipy import sparse

from benchmarks.harness.report import figure, say
from benchmarks.problems import bodies
from femnbvp._linalg import MeshTopology, make_pencil
from femnbvp._linalg.backends.multifrontal import Multifrontal
from femnbvp._linalg.dissection import dissect, postorder
from femnbvp._linalg.fronts import assembly_tree
from femnbvp._linalg.matrices import on_one_pattern
from femnbvp._linalg.ordering import LEAF_SIZE
from femnbvp._linalg.threads import serial_blas

SHIFTS = (6e2, 3e5)
SOLVES = 28


def cholmod(matrices):
    """A function like a back end's `factor`, in the order that the matrices have."""
    from cvxopt import cholmod, matrix, spmatrix

    cholmod.options["nmethods"] = 1

    def factor(shift):
        lower = sparse.tril(matrices.shifted(shift)).tocoo()
        given = spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))
        factors = cholmod.symbolic(given, p=matrix(np.arange(matrices.size)))
        cholmod.numeric(given, factors)
        return lambda block, _: cholmod.solve(factors, matrix(block.T))

    return factor


def seconds(factor, size):
    """The time on the clock, and that of the processors."""

    def work(shift):
        solve = factor(shift)
        for _ in range(SOLVES):
            solve(np.ones((1, size)), 0.0)

    clock = time.perf_counter()
    processor = time.process_time()
    with serial_blas(), ThreadPoolExecutor(len(SHIFTS)) as pool:
        list(pool.map(work, SHIFTS))
    return time.perf_counter() - clock, time.process_time() - processor


def main():
    say("| Body | Solver | Time, s | Processor time, s |\n|---|---|--:|--:|")
    for shape, size in ("L-shape", 7), ("cube", 33):
        mesh = bodies.make_mesh(shape, size)
        M, K, free, basis = bodies.matrices(mesh)
        numbers = np.full(basis.N, -1)
        numbers[free] = np.arange(len(free))
        body = mesh.dim(), MeshTopology(mesh.p, mesh.t, basis.element_dofs, numbers)
        superlu = make_pencil(M, K, "superlu", *body).backend
        parts = dissect(body[1], K, LEAF_SIZE)
        ordered = superlu.on(on_one_pattern(M, K, True).renumbered(postorder(parts), True))
        tree = assembly_tree(ordered.matrices.stiffness, parts[postorder(parts)])
        factors = {"SuperLU": superlu.factor, "multifrontal": Multifrontal(ordered, tree).factor}
        if find_spec("pypardiso"):
            factors["PARDISO"] = make_pencil(M, K, "pardiso", *body).backend.factor
        if find_spec("cvxopt"):
            factors["CHOLMOD"] = cholmod(superlu.matrices)
        for name, factor in factors.items():
            times = np.median([seconds(factor, len(free)) for _ in range(3)], axis=0)
            say(f"| {shape}, {len(free):,} dofs | {name} | {' | '.join(map(figure, times))} |")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
