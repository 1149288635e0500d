"""Assemble in dolfinx, and recover the history from its time average, on any number of processes.

    mpiexec -n 2 python demos/dolfinx_mpi.py

The heat equation on the unit square with a zero boundary has the solution
u = exp(−2π²t) sin πx sin πy, whose average over [0, T] is the data. The picture needs
matplotlib.
"""

from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from matplotlib.figure import Figure
from mpi4py import MPI

from femnbvp import MatrixEquation, TimeAverage, solve

T = 0.1
RATE = 2 * np.pi**2

square = mesh.create_unit_square(MPI.COMM_WORLD, 48, 48)
# dolfinx renamed FunctionSpace in version 0.7.
V = getattr(fem, "functionspace", fem.FunctionSpace)(square, ("Lagrange", 2))
edges = mesh.locate_entities_boundary(square, 1, lambda x: np.full(x.shape[1], True))
zero = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, edges))


def matrix(form):
    """With the identity on the Dirichlet dofs, where u then stays at the zero of the data."""
    assembled = assemble_matrix(fem.form(form), bcs=[zero])
    assembled.assemble()
    return assembled


trial = ufl.TrialFunction(V)
test = ufl.TestFunction(V)
M = matrix(trial * test * ufl.dx)
K = matrix(ufl.dot(ufl.grad(trial), ufl.grad(test)) * ufl.dx)

start = fem.Function(V)
start.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
average = M.createVecLeft()
owned = average.getLocalSize()  # the ghost entries follow these
average.setArray(start.x.array[:owned] * (1 - np.exp(-RATE * T)) / (RATE * T))

u = solve(MatrixEquation(-K, M), TimeAverage(average), T)

# u(t) is this process's part, ready to go into a dolfinx Function.
final = fem.Function(V)
final.x.array[:owned] = u(T)
final.x.scatter_forward()

exact = np.exp(-RATE * T) * start
squares = [fem.assemble_scalar(fem.form(w**2 * ufl.dx)) for w in (final - exact, exact)]
error = np.sqrt(square.comm.allreduce(squares[0]) / square.comm.allreduce(squares[1]))
if square.comm.rank == 0:
    print(f"{M.getSize()[0]:,} dofs on {square.comm.size} processes: {u.info}")
    print(f"Relative L2 error of u(T): {error:.1e}")
assert error < 1e-5

parts = square.comm.gather(np.column_stack([V.tabulate_dof_coordinates()[:owned, :2], u(0)]))
if square.comm.rank == 0:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, subplot_kw={"aspect": "equal"})
    for part in parts:
        left.plot(*part[:, :2].T, "s", markersize=2)
    left.set_title("The dofs of each process")
    figure.colorbar(right.tricontourf(*np.vstack(parts).T, 20, cmap="inferno"))
    right.set_title("The recovered u(0)")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/dolfinx_mpi.png")
