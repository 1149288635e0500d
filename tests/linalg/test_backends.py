"""Every back end against dense LAPACK, on the kinds of system that the methods produce."""

import os
import threading
from importlib.util import find_spec

import numpy as np
import pytest
from pencils import cube, dense, distance, noise, plate, reference, rod
from scipy import linalg, sparse
from scipy.sparse.linalg import factorized, splu

from femnbvp import ConvergenceError, InputError, MatrixEquation, TimeAverage, solve
from femnbvp._linalg import fronts, local, make_pencil, memory
from femnbvp._linalg.backends import base as backend
from femnbvp._linalg.backends import choice, iterative, multifrontal, superlu
from femnbvp._linalg.dissection import dissect
from femnbvp._linalg.pencil import SingularShiftError


def extra(name, package):
    missing = find_spec(package) is None and not os.environ.get("CI")
    return pytest.param(name, marks=pytest.mark.skipif(missing, reason=f"needs {package}"))


PARDISO, AMG = extra("pardiso", "pypardiso"), extra("amg", "pyamg")
FRONTS = pytest.param(None, id="fronts")
DIRECT = [None, FRONTS, "superlu", PARDISO, splu]
ALL = [*DIRECT, AMG]


@pytest.fixture(autouse=True)
def dissected(request, monkeypatch):
    """In the tests with "fronts" in their name, small symmetric matrices are dissected."""
    if "fronts" in request.node.name:
        for limit in "DENSE_SHARE", "QUICK_SECONDS":
            monkeypatch.setattr(choice, limit, np.inf)
        for limit in "MAX_BANDWIDTH", "FRONTAL_OPERATIONS":
            monkeypatch.setattr(choice, limit, -1)
        monkeypatch.setattr(choice, "_worth_dissecting", lambda *_: True)
        monkeypatch.setattr(choice, "nested_dissection", lambda K, cells, _: dissect(cells, K, 4))
        monkeypatch.setattr(multifrontal, "QUICK_SCATTER", True)
        monkeypatch.setattr(fronts, "MERGED_SIZE", 8)


def nothing(steps):
    pass


def names(pencil):
    """The back ends that ended up serving the kept shifts."""
    return {shift: system.backend.name for shift, system in pencil.cache.systems.items()}


def check(mass, stiffness, solver, shifts, limit=1e-10, dimension=None):
    size = stiffness.shape[0]
    with make_pencil(mass, stiffness, solver, dimension) as pencil:
        for block in (noise(2, size), noise(1, size, dtype=complex)):
            expected = [reference(mass, stiffness, shift, block) for shift in shifts]
            kept = pencil.solve(shifts, [block] * len(shifts))
            swept = pencil.multishift_solve(np.array(shifts), block, None, nothing)
            assert [found.dtype for found in kept] == [wanted.dtype for wanted in expected]
            assert max(map(distance, [*kept, *swept], expected * 2)) < limit
            back = pencil.solve(shifts, [block] * len(shifts), adjoint=True)
            adjoint = dense(stiffness).conj().T
            expected = [reference(mass, adjoint, np.conj(shift), block) for shift in shifts]
            assert max(map(distance, back, expected)) < limit
        if solver in ("superlu", "pardiso"):
            assert pencil.factorizations == 3 * len(shifts)  # one kept, and two sweeps
        return names(pencil)


def twisted():
    """A complex Hermitian pencil: the plate with a random phase at each dof."""
    mass, stiffness = plate(8)
    phases = sparse.diags(np.exp(0.1j * noise(mass.shape[0])))
    return [(phases @ matrix @ phases.conj()).tocsr() for matrix in (mass, stiffness)]


PROBLEMS = {
    "rod": rod,
    "plate": lambda: plate(10),
    "cube": lambda: cube(8),
    "convective": lambda: plate(10, velocity=20),
    "complex hermitian": twisted,
    "complex symmetric": lambda: (plate(10)[0], (1 + 2j) * plate(10)[1]),
    "no mass": lambda: (None, plate(8)[1]),
    "one dof": lambda: (np.array([[2]]), np.array([[3]])),
    "dense": lambda: (None, noise(40, 40) + 20 * np.eye(40)),
    "float32": lambda: (None, sparse.diags([-1, 2, -1], [-1, 0, 1], (50, 50), "csr", "float32")),
}


@pytest.mark.slow
@pytest.mark.parametrize("solver", ALL)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_real_zero_and_complex_shifts(problem, solver):
    check(*PROBLEMS[problem](), solver, [800.0, 0.0, 30j, 5 - 2e4j])


@pytest.mark.parametrize("solver", ALL)
def test_a_few_growing_modes(solver):
    check(*plate(12), solver, [-300.0], limit=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("solver", DIRECT)
@pytest.mark.parametrize("make", [rod, plate])
def test_strongly_indefinite_and_convective(make, solver):
    check(*make(), solver, [-2e4, -2e4 + 1j])
    check(*make(velocity=1e7), solver, [1.0, 1j], limit=1e-8)


@pytest.mark.parametrize("solver", DIRECT)
@pytest.mark.parametrize("diagonal", [0, 1e-15, 3e-4])
def test_a_diagonal_that_gives_no_pivots(solver, diagonal):
    mass, stiffness = plate(8)
    stiffness.data = noise(stiffness.nnz)
    stiffness = (stiffness + stiffness.T).tolil()
    stiffness.setdiag(diagonal)
    check(mass, stiffness.tocsr(), solver, [0.0], limit=1e-9)


@pytest.mark.parametrize("solver", ALL)
@pytest.mark.parametrize("unit", [1e-100, 1e-12, 1e12, 1e100])
def test_units(solver, unit):
    mass, stiffness = plate(10)
    check(mass * 1e3, stiffness * unit, solver, [unit, 1j * unit])


@pytest.mark.parametrize("solver", [None, FRONTS, "superlu", PARDISO])
@pytest.mark.parametrize("make", [rod, plate, lambda: [dense(m) for m in rod(4)]])
def test_each_unknown_in_its_own_units(make, solver):
    mass, stiffness = make()
    scales = 10 ** np.random.default_rng(0).uniform(-6, 6, mass.shape[0])
    units, block = sparse.diags(scales), noise(1, len(scales))
    with make_pencil(units @ mass @ units, units @ stiffness @ units, solver) as pencil:
        (kept,) = pencil.solve([5.0], [block * scales])
        (swept,) = pencil.multishift_solve(np.array([5j]), block * scales, None, nothing)
    assert distance(kept * scales, reference(mass, stiffness, 5, block)) < 1e-9
    assert distance(swept * scales, reference(mass, stiffness, 5j, block)) < 1e-9


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("hermitian", [True, False])
def test_many_shifts_of_a_dense_matrix(dtype, hermitian):
    stiffness, block = noise(30, 30, dtype=dtype), noise(2, 30)
    mass = stiffness @ stiffness.conj().T + np.eye(30)
    stiffness = stiffness + stiffness.conj().T if hermitian else stiffness
    shifts, pencil = 0.3j * np.arange(1, 61), make_pencil(mass, stiffness)
    found = pencil.multishift_solve(shifts, block, None, nothing)
    assert pencil.hermitian == hermitian
    assert distance(found, np.array([reference(mass, stiffness, s, block) for s in shifts])) < 1e-12


def insulated(make):
    mass, stiffness = make()
    return mass, (stiffness - sparse.diags(stiffness @ np.ones(mass.shape[0]))).tocsr()


@pytest.mark.parametrize("solver", [None, FRONTS, "superlu", PARDISO])
@pytest.mark.parametrize(
    "make",
    [
        lambda: insulated(rod),
        lambda: insulated(plate),
        lambda: insulated(lambda: cube(4)),
        lambda: (None, np.zeros((1, 1))),
        lambda: (None, sparse.diags(np.arange(100.0)).tocsr()),
    ],
)
def test_a_singular_shift_is_named_and_the_pencil_goes_on(make, solver):
    mass, stiffness = make()
    block = 1 + noise(1, stiffness.shape[0]) ** 2
    with make_pencil(mass, stiffness, solver) as pencil:
        with pytest.raises(SingularShiftError) as kept:
            pencil.solve([1.0, 0.0], [block, block])
        with pytest.raises(SingularShiftError) as swept:
            pencil.multishift_solve(1j * np.arange(-3, 45), block, None, nothing)
        assert kept.value.shift == swept.value.shift == 0
        assert (
            distance(pencil.solve([1.0], [block])[0], reference(mass, stiffness, 1, block)) < 1e-9
        )


@pytest.mark.parametrize("solver", ALL)
def test_zero_and_empty_blocks(solver):
    with make_pencil(*plate(10), solver) as pencil:
        zero, empty = pencil.solve([1.0, 1j], [np.zeros((n, pencil.size)) for n in (1, 0)])
        assert not zero.any() and empty.shape == (0, pencil.size)
        assert pencil.multishift_solve(np.zeros(0, complex), zero, None, nothing).shape == (
            0,
            1,
            pencil.size,
        )


@pytest.mark.parametrize("problem", [*PROBLEMS, "large"])
def test_products_and_the_inverse_of_the_mass(problem):
    mass, stiffness = plate(40) if problem == "large" else PROBLEMS[problem]()
    block, pencil = noise(2, stiffness.shape[0], dtype=complex), make_pencil(mass, stiffness)
    weighted = block if mass is None else (mass @ block.T).T
    assert distance(pencil.mass(block), weighted) < 1e-15
    assert distance(pencil.stiffness(block), (stiffness @ block.T).T) < 1e-15
    assert distance(pencil.solve_mass(weighted), block) < 1e-13
    units = np.ones(pencil.size) if mass is None else np.sqrt(mass.diagonal().real)
    assert np.allclose(pencil.row_scales()[1], units * (abs(stiffness) @ (1 / units)))
    assert pencil.factorizations == 0


def test_a_rod_in_any_numbering_is_banded_and_a_dense_array_may_be_sparse():
    order = np.random.default_rng(0).permutation(119)
    mass, stiffness = (matrix[order][:, order] for matrix in rod())
    expected = {1.0: "Banded LAPACK", 1j: "Banded LAPACK"}
    assert check(mass, stiffness, None, [1.0, 1j]) == expected
    assert check(dense(mass), dense(stiffness), None, [1.0, 1j]) == expected


def test_superlu_serves_every_shift_of_a_small_plate():
    shifts = [1.0, 1j, -100.0]
    assert check(*plate(), None, shifts) == dict.fromkeys(shifts, "SuperLU")
    assert check(*plate(velocity=1), None, [1.0]) == {1.0: "SuperLU"}


def test_fronts_serve_symmetric_matrices_at_every_shift_with_stable_pivots():
    shifts, name = [0.0, 1e3, -300.0, 40j], multifrontal.Multifrontal.name
    assert check(*cube(8, contrast=1e6), None, shifts) == dict.fromkeys(shifts, name)
    assert check(*plate(velocity=1), None, [1.0]) == {1.0: "SuperLU"}
    # Every part with an odd number of unknowns is singular.
    chain = sparse.diags([1.0, 1.0], [-1, 1], (102, 102), "csr")
    assert check(None, chain, None, [0.0]) == {0.0: "SuperLU"}


def test_fronts_are_analysed_once_for_matrices_on_one_pattern():
    (mass, stiffness), block = plate(), noise(1, plate()[0].shape[0])
    pencil = make_pencil(mass, stiffness)
    for other, symmetric in (3 * stiffness + mass, True), (plate(velocity=5)[1], False):
        with pencil.with_matrices(mass, other) as later:
            found = later.solve([2.0], [block])[0]
            assert later.backend.matrices.renumbering is pencil.backend.matrices.renumbering
        assert isinstance(later.backend, multifrontal.Multifrontal) == symmetric
        assert distance(found, reference(mass, other, 2, block)) < 1e-11


@pytest.fixture
def as_if_large(monkeypatch):
    """Let small matrices take the paths of large ones."""
    monkeypatch.setattr(choice, "QUICK_SECONDS", 0)
    monkeypatch.setattr(local, "THREADED_SECONDS", 0)
    monkeypatch.setattr(local, "cores", lambda: 2)


@pytest.mark.slow
@pytest.mark.parametrize("extras", [True, False])
def test_in_3d_iteration_serves_the_easy_shifts_only(as_if_large, monkeypatch, extras):
    monkeypatch.setattr(superlu.SuperLU, "timing", lambda self: (0.1, 1e-3))
    if not extras:
        monkeypatch.setattr(choice, "installed", lambda package: False)
    used = check(*cube(11), None, [-3e3, 1e4], dimension=3)
    assert used[-3e3] == ("PARDISO" if choice.installed("pypardiso") else "SuperLU")
    assert extras or used[1e4] == "Jacobi iteration"


def test_in_2d_iteration_serves_only_a_very_large_shift(as_if_large, monkeypatch):
    monkeypatch.setattr(superlu.SuperLU, "timing", lambda self: (0.1, 1e-3))
    monkeypatch.setattr(choice, "installed", lambda package: False)
    used = check(*plate(), None, [1.0, 1e6, 1e6j], dimension=2)
    assert used == {1.0: "SuperLU", 1e6: "Jacobi iteration", 1e6j: "SuperLU"}


def test_multigrid_takes_over_where_factors_would_not_fit(as_if_large, monkeypatch):
    monkeypatch.setattr(backend, "memory_for_factors", lambda: 1e3)
    monkeypatch.setattr(memory, "memory_for_factors", lambda: 1e3)
    monkeypatch.setattr(iterative.Jacobi, "max_steps", 10)
    if choice.installed("pyamg"):
        assert check(*plate(), None, [1.0], dimension=2) == {1.0: "Multigrid"}
    monkeypatch.setattr(choice, "installed", lambda package: False)
    with pytest.raises(InputError, match="pip install pyamg"):
        check(*plate(), None, [1.0], dimension=2)


@pytest.mark.parametrize("solver", [*ALL, "automatic iteration"])
@pytest.mark.parametrize("contrast", [10, 1e6])
def test_every_back_end_gives_the_same_history(as_if_large, monkeypatch, solver, contrast):
    if solver == "automatic iteration":
        monkeypatch.setattr(superlu.SuperLU, "timing", lambda self: (10, 1))
        monkeypatch.setattr(choice, "installed", lambda package: False)
        monkeypatch.setattr(iterative, "STEPS_PER_ROOT", 0)
        solver = None
    mass, stiffness = cube(8, contrast=contrast)
    rates, modes = linalg.eigh(dense(stiffness), dense(mass))
    T, start = 0.05, noise(len(rates))
    times = T * np.array([0, 1e-6, 1e-3, 0.3, 1])
    average = modes @ (-np.expm1(-rates * T) / (rates * T) * start)
    equation = MatrixEquation(-stiffness, mass)
    u = solve(equation, TimeAverage(average), T, tol=1e-7, linear_solver=solver)
    errors = u.values(times) @ mass @ modes - np.exp(-np.outer(times, rates)) * start
    assert np.linalg.norm(errors, axis=1).max() < 1e-6 * np.linalg.norm(start)


@pytest.mark.parametrize("solver", [AMG])
def test_an_iteration_that_was_asked_for_and_fails_raises(solver):
    pencil = make_pencil(*plate(20, velocity=1e7), solver)
    with (
        pencil,
        pytest.raises(ConvergenceError, match=r"Multigrid failed.*Leave linear_solver out"),
    ):
        pencil.solve([1.0], [noise(1, pencil.size)])


def test_factors_are_refused_before_they_exhaust_memory(monkeypatch):
    with make_pencil(*plate(20), "superlu") as pencil:
        block = noise(1, pencil.size)
        room = memory.claimed() + 2.5 * pencil.backend._factor_bytes(real_shift=True)
        monkeypatch.setattr(memory, "memory_for_factors", lambda: room)
        pencil.solve([1.0, 2.0], [block, block])
        with pytest.raises(InputError, match=r"too large.*GB.*pip install pyamg.*pypardiso"):
            pencil.solve([3.0], [block])
        pencil.release()
        assert pencil.solve([3.0], [block])[0].any()


@pytest.mark.parametrize("solver", ALL)
def test_runs_repeat_count_and_leave_nothing_behind(as_if_large, solver):
    mass, stiffness = cube(8)
    order = np.argsort(noise(mass.shape[0]))
    mass, stiffness = mass[order][:, order], stiffness[order][:, order]  # with unsorted indices
    block = noise(2, len(order))
    arrays = [block, *(a for m in (mass, stiffness) for a in (m.data, m.indices, m.indptr))]
    for array in arrays:
        array.flags.writeable = False
    threads, state = set(threading.enumerate()), np.random.get_state()  # noqa: NPY002
    runs = []
    for _ in range(2):
        with make_pencil(mass, stiffness, solver) as pencil:
            pencil.row_scales()
            pencil.solve([1e4, 2e4], [block, block])
            runs.append(np.array(pencil.solve([1e4, 2e4], [block, block])).tobytes())
            runs.append(
                pencil.multishift_solve(1e4j * np.arange(1, 6), block, None, nothing).tobytes()
            )
        assert (pencil.factorizations, pencil.solves) == (2 + 5, 8 + 10)
    assert runs[:2] == runs[2:]
    assert set(threading.enumerate()) <= threads
    assert str(np.random.get_state()) == str(state)  # noqa: NPY002


def test_a_factor_is_made_used_and_dropped_in_one_thread(as_if_large, monkeypatch):
    seen = []

    class Watched:
        def __init__(self, *arguments, **options):
            self.factors, self.threads = splu(*arguments, **options), {threading.get_ident()}
            seen.append(self.threads)

        def solve(self, *arguments):
            self.threads.add(threading.get_ident())
            return self.factors.solve(*arguments)

        def __del__(self):
            self.threads |= {threading.get_ident(), "dropped"}

    monkeypatch.setattr(superlu, "splu", Watched)
    with make_pencil(*plate(), "superlu") as pencil:
        for shifts in ([1.0, 2.0], [2.0, 3.0, 1.0]):
            pencil.solve(shifts, [noise(1, pencil.size)] * len(shifts))
    assert [len(threads - {"dropped"}) for threads in seen] == [1, 1, 1]
    assert all("dropped" in threads for threads in seen) and seen[0] != seen[1]


def test_own_solvers():
    mass, stiffness = plate(8)
    check(mass, stiffness, factorized, [1.0, 1j])

    def single_precision(matrix):
        return lambda b: splu(matrix.astype("float32")).solve(b.astype("float32"))

    with make_pencil(mass, stiffness, single_precision) as pencil:
        block = noise(1, pencil.size)
        refined = pencil.solve([1.0], [block])[0]
    assert distance(refined, reference(mass, stiffness, 1, block)) < 1e-10


@pytest.mark.parametrize(
    ("solver", "error", "wording"),
    [
        ("umfpack", InputError, "one of 'superlu', 'pardiso', 'amg'.*got 'umfpack'"),
        (3, InputError, "linear_solver must be"),
        (lambda matrix: matrix, InputError, "must return a function"),
        (lambda matrix: lambda b: (b, 0), InputError, "Return the solution alone"),
        (lambda matrix: lambda b: b.real, InputError, "complex128"),
        (lambda matrix: lambda b: b, ConvergenceError, "Your linear_solver failed"),
        (lambda matrix: lambda b: b * np.nan, ConvergenceError, "not finite"),
        (lambda matrix: {}["mine"], KeyError, "mine"),
    ],
)
def test_faulty_solvers(solver, error, wording):
    with pytest.raises(error, match=wording), make_pencil(*plate(4), solver) as pencil:
        pencil.solve([1j], [noise(1, pencil.size)])
