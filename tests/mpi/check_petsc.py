"""PETSc matrices on any number of processes. `.ci/mpi` runs this file under mpiexec."""

import numpy as np
import pytest
import skfem
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI
from pencils import dense, distance, noise, plate, reference
from petsc4py import PETSc
from scipy import linalg, sparse

from femnbvp import (
    ConvergenceError,
    DiffusionEquation,
    Expansion,
    Function,
    FunctionSpace,
    IllPosedError,
    InitialValue,
    InputError,
    Krylov,
    MatrixEquation,
    NonlocalCondition,
    TimeAverage,
    TimePeriodic,
    TimeSeries,
    interpolate,
    solve,
)
from femnbvp._linalg import make_pencil
from femnbvp._linalg.pencil import SingularShiftError
from femnbvp._linalg.petsc.matrices import DistributedMatrices, distributed_matrices
from femnbvp._linalg.petsc.pencil import Ksp

COMM = MPI.COMM_WORLD
T, TOL = 0.05, 1e-8
TIMES = T * np.array([0, 1e-6, 1e-3, 0.3, 1])


def mine(size):
    """An uneven share of the rows, which is empty for some processes if there are few."""
    return slice(*(int(size * (rank / COMM.size) ** 2) for rank in (COMM.rank, COMM.rank + 1)))


def mat(matrix):
    rows = sparse.csr_matrix(matrix)[mine(matrix.shape[0])].sorted_indices()
    return PETSc.Mat().createAIJ(
        (rows.shape, rows.shape), csr=(rows.indptr, rows.indices, rows.data)
    )


def vec(vector):
    part = vector[mine(len(vector))].copy()
    return PETSc.Vec().createWithArray(part, size=(len(part), len(vector)))


def gathered(block):
    return np.concatenate(COMM.allgather(block), axis=-1)


@pytest.mark.parametrize("solver", [None, "amg"])
@pytest.mark.parametrize("velocity", [0, 20])
def test_shifted_solves(solver, velocity):
    mass, stiffness = plate(8, velocity=velocity)
    size, shifts = mass.shape[0], [800.0, 0.0, -100.0, 30j, 5 - 2e4j]
    block = noise(2, size, dtype=complex)
    part = block[:, mine(size)]
    with make_pencil(*distributed_matrices(mat(-stiffness), mat(mass)), solver) as pencil:
        assert pencil.hermitian == (not velocity)
        kept = pencil.solve(shifts, [part] * len(shifts))
        swept = pencil.multishift_solve(np.array(shifts), part, None, lambda steps: None)
        for shift, found in zip(shifts * 2, [*kept, *swept], strict=True):
            assert distance(gathered(found), reference(mass, stiffness, shift, block)) < 1e-10
        assert distance(gathered(pencil.solve_mass(pencil.mass(part))), block) < 1e-13


CONDITIONS = {
    "average": TimeAverage,
    "initial": InitialValue,
    "periodic": lambda f: TimePeriodic(),
    "nonlocal": lambda f: NonlocalCondition(f, at={0: 1, T: 0.5}, weight=2),
}


@pytest.mark.parametrize("solver", [None, "amg"])
@pytest.mark.parametrize("velocity", [0, 20])
@pytest.mark.parametrize("condition", CONDITIONS)
def test_any_number_of_processes_agrees_with_scipy(condition, velocity, solver):
    mass, stiffness = plate(10, velocity=velocity)
    size = mass.shape[0]
    f = reference(mass, stiffness, 1 / T, mass @ noise(size))
    spot = np.zeros(size)
    spot[-3] = 0.1  # zero in all processes but the last
    pulse = TimeSeries([0, T / 3, T], [1, -2, 1])

    def values(matrix, vector, **options):
        source = [(vector(spot), pulse), (vector(mass @ np.ones(size)), 1)]
        equation = MatrixEquation(matrix(-stiffness), matrix(mass), source=source)
        return solve(equation, CONDITIONS[condition](vector(f)), T, **options).values(TIMES)

    spread = values(mat, vec, tol=TOL, linear_solver=solver)
    assert spread.shape == (len(TIMES), len(f[mine(size)]))
    assert distance(gathered(spread), values(lambda m: m, lambda v: v, tol=1e-10)) < 10 * TOL


@pytest.mark.parametrize("method", [None, Krylov(), Expansion()])
@pytest.mark.parametrize("size", [1, 30])
def test_a_small_matrix_against_its_exponential(size, method):
    A = dense(sparse.diags([1.0, -2.0, 0.5], [-1, 0, 1], (size, size))) if size > 1 else -np.eye(1)
    start = noise(size, dtype=complex)
    average = linalg.solve(A, linalg.expm(A) @ start - start)
    u = solve(MatrixEquation(mat(A)), TimeAverage(average[mine(size)]), 1, method=method)
    assert distance(gathered(u(0)), start) < 10 * TOL
    assert distance(gathered(u(0.7)), linalg.expm(0.7 * A) @ start) < 10 * TOL
    assert distance(gathered(u.mean()), average) < 10 * TOL


def test_the_increment_test_when_one_process_has_every_row():
    method = Expansion(2, stop="increment", grid=5)
    average = np.array([1 - np.exp(-1)])[mine(1)]
    u = solve(MatrixEquation(mat(-np.eye(1))), TimeAverage(average), 1, method=method)
    assert gathered(u(0)) == pytest.approx([1], rel=1e-6)


def dolfinx_triangles(cells, points):
    if hasattr(ufl, "VectorElement"):  # Debian's dolfinx 0.5
        shape = ufl.Mesh(ufl.VectorElement("Lagrange", "triangle", 1))
        return mesh.create_mesh(COMM, cells, points, shape)
    from basix.ufl import element

    shape = ufl.Mesh(element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(COMM, cells, x=points, e=shape)


# The form compiler leaves its files open.
@pytest.mark.filterwarnings("ignore::ResourceWarning:ffcx")
def test_dolfinx_matrices_give_our_solution_on_the_same_mesh():
    ours = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 11)] * 2)
    ours = skfem.MeshTri(ours.p + 0.04 * np.sin(2 * np.pi * ours.p) * (1 - ours.p[::-1]), ours.t)
    V = FunctionSpace(ours, "P", 2)

    def average(x):
        return np.cos(np.pi * x[0]) + np.cos(2 * np.pi * x[0]) * np.cos(np.pi * x[1])

    heat = DiffusionEquation(V, diffusion=lambda x: 1 + x[0], reaction=-2)
    expected = solve(heat, TimeAverage(interpolate(average, V)), T, tol=1e-10)

    cells, points = (ours.t.T, ours.p.T) if COMM.rank == 0 else (np.empty((0, 3)), np.empty((0, 2)))
    theirs = dolfinx_triangles(np.ascontiguousarray(cells, np.int64), points.copy())
    W = getattr(fem, "functionspace", fem.FunctionSpace)(theirs, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(W), ufl.TestFunction(W), ufl.SpatialCoordinate(theirs)
    forms = -(1 + x[0]) * ufl.dot(ufl.grad(u), ufl.grad(v)) - 2 * u * v, u * v
    A, M = (assemble_matrix(fem.form(form * ufl.dx)) for form in forms)
    A.assemble()
    M.assemble()
    f = fem.Function(W)
    f.interpolate(average)
    data = f.vector if hasattr(f, "vector") else f.x.petsc_vec
    found = solve(MatrixEquation(A, M), TimeAverage(data), T, tol=TOL)

    nodes = gathered(W.tabulate_dof_coordinates()[: A.getLocalSize()[0], :2].T)
    wanted = np.array([Function(V, values)(*nodes) for values in expected.values(TIMES)])
    assert distance(gathered(found.values(TIMES)), wanted) < 10 * TOL


def test_a_singular_shift_raises_in_every_process():
    stiffness = sparse.diags(np.arange(8.0))
    with make_pencil(*distributed_matrices(mat(stiffness), None)) as pencil:
        ones = np.ones((1, pencil.local_size))
        with pytest.raises(SingularShiftError):
            pencil.solve([7.0], [ones])
    turning = 2 * np.pi * np.array([[0.0, 1.0], [-1.0, 0.0]])
    with pytest.raises(IllPosedError):
        solve(MatrixEquation(mat(turning)), TimeAverage(1), 1)


def test_options_reach_the_solver_and_a_failure_is_reported():
    mass, stiffness = plate(8)
    options = PETSc.Options("femnbvp_")
    settings = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}
    for name, value in settings.items():
        options[name] = value
    try:
        with pytest.raises(ConvergenceError, match="DIVERGED"):
            solve(MatrixEquation(mat(-stiffness), mat(mass)), InitialValue(1), T)
    finally:
        for name in settings:
            del options[name]


def test_the_option_for_the_tolerance_holds():
    mass, stiffness = plate(8)
    options, load = PETSc.Options("femnbvp_"), noise(1, mass.shape[0])[:, mine(mass.shape[0])]
    options["ksp_rtol"] = 0.1
    try:
        matrices = DistributedMatrices(*distributed_matrices(mat(-stiffness), mat(mass)), True)
        rough = Ksp(matrices, "jacobi").factor(800.0)(load, 1e-12)
    finally:
        del options["ksp_rtol"]
    assert 1e-4 < distance(gathered(rough), reference(mass, stiffness, 800.0, gathered(load))) < 0.5


def test_bad_input_in_one_process_raises_in_all():
    A, last = mat(-np.eye(6)), np.arange(6) == 5
    with pytest.raises(InputError, match="is NaN"):
        solve(MatrixEquation(A), TimeAverage(vec(np.where(last, np.nan, 1))), 1)
    with pytest.raises(InputError, match="entries of this process's rows"):
        MatrixEquation(A, source=np.ones(7))
    with pytest.raises(InputError, match="is NaN"):
        MatrixEquation(mat(np.diag(np.where(last, np.nan, 1))))
    with pytest.raises(InputError, match="diagonal entry ≤ 0"):
        MatrixEquation(A, mat(np.diag(np.where(last, -1.0, 1))))
    with pytest.raises(InputError, match="not symmetric"):
        MatrixEquation(A, mat(np.triu(np.ones((6, 6)))))
    with pytest.raises(InputError, match="must both be assembled PETSc matrices"):
        MatrixEquation(A, np.eye(6))
    with pytest.raises(InputError, match="With PETSc matrices, linear_solver must be"):
        solve(MatrixEquation(A), TimeAverage(1), 1, linear_solver=print)
