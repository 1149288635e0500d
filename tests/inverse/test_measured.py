"""Noisy averages. Each comes from a known initial state, which the solve must recover."""

import inverse_problems
import numpy as np
import pytest
import skfem
from inverse_problems import doses, scores, two_materials
from sample_meshes import unit_mesh
from scipy import linalg, sparse
from scipy.special import exprel
from skfem.helpers import ddot, dot, grad
from skfem.models import laplace, mass

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    DirichletBC,
    Expansion,
    Function,
    FunctionSpace,
    IllPosedError,
    InitialValue,
    InputError,
    IntervalMesh,
    MatrixEquation,
    NeumannBC,
    RobinBC,
    Samples,
    TimeAverage,
    UnitIntervalMesh,
    UnitSquareMesh,
    WeakEquation,
    interpolate,
    solve,
)

T = 0.05
MODES = {(1, 1): 1.0, (2, 1): 0.6, (2, 3): 0.4}


def modes(x, averaged=False):
    """Three modes of the unit square at t = 0, or averaged over [0, T]."""
    total = 0
    for (i, j), size in MODES.items():
        decay = np.pi**2 * (i * i + j * j) * T
        size *= -np.expm1(-decay) / decay if averaged else 1
        total = total + size * np.sin(i * np.pi * x[0]) * np.sin(j * np.pi * x[1])
    return total


def noisy(values, noise, seed=0):
    return values + noise * np.random.default_rng(seed).standard_normal(values.shape)


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected - expected.mean())


def square(cells):
    V = FunctionSpace(UnitSquareMesh(cells, cells), "P", 1)
    return V, DiffusionEquation(V, bcs=[DirichletBC(V, 0)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sensors", "limit", "draws"), [(None, 0.05, 20), (300, 0.08, 1), (700, 0.07, 2)]
)
def test_one_percent_of_noise(sensors, limit, draws):
    V, plate = square(48)
    nodes = V.basis.doflocs
    noise = 0.01 * modes(nodes, averaged=True).max()
    for seed in range(draws):
        points = np.random.default_rng(100 + seed).random((2, sensors)) if sensors else nodes
        values = noisy(modes(points, averaged=True), noise, seed)
        data = Samples(points, values) if sensors else Function(V, values)
        u = solve(plate, TimeAverage(data, noise=noise), T, tol=1e-3)
        assert distance(u(0).values, modes(nodes)) < limit
        misfit = np.sqrt(np.mean((u.mean()(*points) - values) ** 2))
        assert u.info.misfit == pytest.approx(misfit, rel=1e-2)
        assert u.info.misfit == pytest.approx(noise, rel=0.2)


@pytest.mark.slow
def test_one_more_sensor_changes_little_where_the_solves_change_from_sensors_to_modes():
    V, plate = square(24)
    exact = inverse_problems.modes(V.basis.doflocs)
    samples, noise = doses(900, seed=7)
    errors, bands = {}, {}
    for count in 600, 601, 900:
        first = Samples(samples.points[:, :count], samples.values[:count])
        u = solve(plate, TimeAverage(first, noise=noise), T, tol=1e-3)
        assert u.info.estimator == "bayes"
        errors[count] = distance(u(0).values, exact)
        bands[count] = np.linalg.norm(u.std(0).values)
    assert errors[601] == pytest.approx(errors[600], rel=0.15)
    assert bands[601] == pytest.approx(bands[600], rel=0.15)
    assert errors[900] < 1.15 * errors[600]  # The error of the mesh does not fall.
    assert bands[900] < bands[600]


@pytest.mark.parametrize("share", [0.03, 1e-5])
def test_pooled_sensors_do_better_than_fewer(share, monkeypatch):
    monkeypatch.setattr("femnbvp._inverse.noise.AFFORDABLE_ENTRIES", 0)  # as on a large mesh
    V, plate = square(12)
    exact = inverse_problems.modes(V.basis.doflocs)
    average = solve(plate, InitialValue(exact), T).mean()
    points = np.random.default_rng(0).random((2, 900))
    values = noisy(average(*points), share)
    errors = []
    for count in 100, 900:
        measured = TimeAverage(Samples(points[:, :count], values[:count]), noise=share)
        u = solve(plate, measured, T, tol=1e-6)
        assert u.info.estimator == "bayes"
        errors.append(distance(u(0).values, exact))
    assert errors[1] < errors[0]


def test_the_cheap_estimator_is_named():
    plate = square(8)[1]
    u = solve(plate, TimeAverage(0, noise=0.1), T, tol=1e-3)
    assert u.info.estimator == "tikhonov"

    samples, noise = doses(30, seed=0, share=0.1)
    u = solve(plate, TimeAverage(samples, noise=noise), T, method=Expansion(), tol=1e-2)
    assert u.info.estimator == u.extend(u.info.terms + 2).info.estimator == "tikhonov"
    assert solve(plate, InitialValue(modes), T).info.estimator is None


@pytest.mark.slow
@pytest.mark.parametrize("sensors", [None, 300])
def test_the_error_and_the_weight_fall_with_the_noise(sensors):
    V, plate = square(20)
    start = interpolate(modes, V)
    f = solve(plate, InitialValue(start), T, tol=1e-12).mean()
    points = np.random.default_rng(1).random((2, 300))
    errors, weights = [], []
    for noise in [1e-2, 1e-3, 1e-4, 1e-5] + [1e-7, 1e-10] * (not sensors):
        data = Samples(points, noisy(f(*points), noise)) if sensors else noisy(f.values, noise)
        u = solve(plate, TimeAverage(data, noise=noise), T, tol=max(noise / 10, 1e-8))
        errors.append(distance(u(0).values, start.values))
        weights.append(u.info.weight)
    assert (np.diff(errors) < 0).all()
    assert (np.diff(weights) <= 0).all()
    assert errors[-1] < (0.02 if sensors else 1e-6)


def test_the_fit_is_the_minimum_for_the_reported_weight():
    mesh = unit_mesh("tri", 10)
    V = FunctionSpace(mesh, "P", 1)
    plate = DiffusionEquation(V, velocity=(5, -3), source=2, bcs=[DirichletBC(V, 0)])
    values = noisy(modes(mesh.p, averaged=True), 0.01)
    u = solve(plate, TimeAverage(values, noise=0.01), T)

    free = mesh.interior_nodes()
    flow = skfem.BilinearForm(lambda u, v, _: (5 * u.grad[0] - 3 * u.grad[1]) * v)
    M, K, C = (form.assemble(V.basis).toarray()[free] for form in (mass, laplace, flow))
    load, (M, K, C) = 2 * M.sum(axis=1), (matrix[:, free] for matrix in (M, K, C))
    response, forced = (linalg.solve(M + T * (K + C), side) for side in (M, T * load))
    penalty = u.info.weight * len(free) * 2 * K  # the squared diameter is 2
    w = linalg.solve(response.T @ response + penalty, response.T @ (values[free] - forced))
    assert u.mean().values[free] == pytest.approx(response @ w + forced, abs=1e-3)


def bump(x):
    return np.prod(np.sin(np.pi * x), axis=0) ** 2


CASES = {
    "insulated": lambda V: ({}, bump),
    "Robin": lambda V: ({"bcs": [RobinBC(V, 3, 293)]}, lambda x: 293 + bump(x)),
    "Dirichlet": lambda V: (
        {"bcs": [DirichletBC(V, lambda x: 293 + x[0])]},
        lambda x: 293 + x[0] + bump(x),
    ),
    "moving": lambda V: (
        {"bcs": [DirichletBC(V, lambda t: np.exp(20 * t))]},
        lambda x: 1 + bump(x),
    ),
    "heated": lambda V: ({"source": lambda t: 400 * t, "bcs": [NeumannBC(V, -1)]}, bump),
    "convection": lambda V: ({"velocity": (20, 5), "bcs": [DirichletBC(V, 0)]}, bump),
    "materials": lambda V: ({"diffusion": lambda x: 1 - 0.9 * (x[0] > 0.5)}, bump),
    "growth": lambda V: ({"reaction": 50, "bcs": [DirichletBC(V, 0)]}, bump),
    "growth at 1/T": lambda V: ({"reaction": 1 / T}, bump),
    "complex": lambda V: (
        {"reaction": 10j, "bcs": [DirichletBC(V, 0)]},
        lambda x: (1 + 2j) * bump(x),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("sensors", [False, True])
def test_equations_of_every_kind(case, sensors):
    V = FunctionSpace(unit_mesh("tri", 10), "P", 2)
    options, start = CASES[case](V)
    equation, start = DiffusionEquation(V, **options), interpolate(start, V)
    f = solve(equation, InitialValue(start), T, tol=1e-6).mean()
    smoothed = case == "complex" or "growth" in case  # which takes more sensors than inference
    points = np.random.default_rng(1).random((2, 400 if smoothed else 120))
    data = Samples(points, noisy(f(*points), 1e-3)) if sensors else noisy(f.values, 1e-3)
    u = solve(equation, TimeAverage(data, noise=1e-3), T, tol=1e-5)
    assert distance(u(0).values, start.values) < 0.06


@pytest.mark.parametrize("boundary", ["insulated", "Robin", "Dirichlet"])
def test_units_and_offsets_change_nothing(boundary):
    def recovered(length=1.0, time=1.0, value=1.0, offset=0.0):
        V = FunctionSpace(IntervalMesh(20, 100 * length, 101 * length), "P", 2)
        x = V.basis.doflocs[0] / length - 100
        bcs = {
            "insulated": [],
            "Robin": [RobinBC(V, length / time, offset)],
            "Dirichlet": [DirichletBC(V, offset)],
        }
        rod = DiffusionEquation(V, diffusion=length**2 / time, bcs=bcs[boundary])
        data = offset + value * noisy(np.sin(np.pi * x) ** 4, 0.01)
        u = solve(rod, TimeAverage(data, noise=0.01 * value), T * time, tol=1e-8)
        return np.append((u(0).values - offset) / value, np.log(u.info.weight))

    plain = recovered()
    for change in ({"length": 1e-12}, {"time": 1e12}, {"value": 1e-12}, {"offset": 293.0}):
        assert recovered(**change) == pytest.approx(plain, abs=1e-3), change


def test_each_of_two_bodies_has_its_own_level():
    points = np.append(np.linspace(0, 1, 41), np.linspace(2, 3, 41))
    cells = np.delete(np.array([np.arange(81), np.arange(1, 82)]), 40, axis=1)
    V = FunctionSpace(skfem.MeshLine1(points[None], cells), "P", 1)
    levels = np.where(points < 1.5, 300.0, 900.0)
    u = solve(DiffusionEquation(V), TimeAverage(noisy(levels, 0.1), noise=0.1), T)
    assert u(0).values == pytest.approx(levels, abs=0.1)
    with pytest.raises(IllPosedError, match="Add a sample on each separate body"):
        solve(DiffusionEquation(V), TimeAverage(Samples([0.2, 0.7], [300, 301]), noise=0.1), T)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("offset", [0, 293])
def test_a_matrix_equation(dense, offset):
    n = 200
    x = np.arange(1, n + 1) / (n + 1)
    A = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)) * (n + 1) ** 2
    equation = MatrixEquation(A.toarray() if dense else A, source=-offset * (A @ np.ones(n)))
    decays = T * (np.pi * np.array([1, 3])) ** 2
    shapes = np.sin(np.pi * np.outer([1, 3], x))
    data = noisy(offset - np.expm1(-decays) / decays @ shapes, 1e-3)
    u = solve(equation, TimeAverage(data, noise=1e-3), T)
    assert distance(u(0), offset + shapes.sum(axis=0)) < 0.03


def test_a_weak_equation_for_a_vector_field():
    V = FunctionSpace(unit_mesh("tri", 16), skfem.ElementVector(skfem.ElementTriP1()))
    form = skfem.BilinearForm(
        lambda u, v, _: ddot(grad(u), grad(v)) + 3 * (u[0] * v[1] - u[1] * v[0])
    )
    equation = WeakEquation(V, form)
    start = interpolate(lambda x: [bump(x), 1 + np.cos(np.pi * x[0])], V)
    data = noisy(solve(equation, InitialValue(start), T, tol=1e-5).mean().values, 1e-3)
    u = solve(equation, TimeAverage(data, noise=1e-3), T, tol=1e-4)
    assert distance(u(0).values, start.values) < 0.03
    with pytest.raises(InputError, match="one value at each point; got 2 components"):
        solve(equation, TimeAverage(Samples([[0.5], [0.5]], [1]), noise=1), T)


def test_sensors_on_a_beam():
    V = FunctionSpace(UnitIntervalMesh(20), skfem.ElementLineHermite())
    bending = skfem.BilinearForm(lambda u, v, _: dot(u.hess[0], v.hess[0]))
    beam = WeakEquation(V, bending, bcs=[DirichletBC(V, 0, dofs="u")])
    x, decay = np.linspace(0, 1, 50), 0.01 * np.pi**4
    values = noisy(-np.expm1(-decay) / decay * np.sin(np.pi * x), 1e-3)
    u = solve(beam, TimeAverage(Samples(x, values), noise=1e-3), 0.01)
    assert distance(u(0)(x), np.sin(np.pi * x)) < 0.02


def test_the_smallest_problems():
    V = FunctionSpace(UnitIntervalMesh(1), "P", 1)
    held = solve(
        DiffusionEquation(V, bcs=[DirichletBC(V, 2)]), TimeAverage([2.1, 1.9], noise=0.1), T
    )
    assert held(0).values == pytest.approx([2, 2])
    assert held.info.misfit == pytest.approx(0.1)
    one_sensor = solve(DiffusionEquation(V), TimeAverage(Samples([0.3], [7]), noise=0.1), T)
    assert one_sensor(0).values == pytest.approx([7, 7])
    assert solve(MatrixEquation([[0.0]]), TimeAverage([3], noise=0.1), T)(0) == pytest.approx([3])
    assert not solve(square(4)[1], TimeAverage(0, noise=0.1), T)(0).values.any()


@pytest.mark.parametrize("sensors", [False, True])
def test_understated_noise_gives_a_warning_and_is_not_fitted(sensors):
    V, plate = square(24)
    points = np.random.default_rng(1).random((2, 300)) if sensors else V.basis.doflocs
    values = noisy(modes(points, averaged=True), 0.005)
    data = Samples(points, values) if sensors else values
    with pytest.warns(
        AccuracyWarning, match=r"misfit of 0\.00\d+ to the data, far above noise=0\.0005"
    ):
        u = solve(plate, TimeAverage(data, noise=0.0005), T)
    assert distance(u(0).values, modes(V.basis.doflocs)) < 0.1


def test_data_far_from_the_dirichlet_values_give_a_warning():
    V, plate = square(12)
    with pytest.warns(AccuracyWarning, match="boundary values fit the data"):
        solve(plate, TimeAverage(noisy(modes(V.basis.doflocs, True) + 0.1, 0.01), noise=0.01), T)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0.5, 0.6]], r"must have shape \(2, n\); got \(1, 2\)"),
        ([[0.5, 1.5], [0.5, 0.5]], "outside"),
    ],
)
def test_bad_sensor_positions_are_refused(points, message):
    with pytest.raises(InputError, match=message):
        solve(square(4)[1], TimeAverage(Samples(points, [1, 2]), noise=0.1), T)


def test_samples_need_a_mesh():
    with pytest.raises(InputError, match=r"Samples need a mesh .* got a MatrixEquation"):
        solve(MatrixEquation(-np.eye(2)), TimeAverage(Samples([0], [1]), noise=0.1), T)


def band(u, time, exact):
    """The share of the free values within two deviations, and that band over the error."""
    found, std = (getattr(state, "values", state) for state in (u(time), u.std(time)))
    return scores(found, std, exact)[1:]


@pytest.mark.slow
@pytest.mark.parametrize("sensors", [None, 40])
def test_the_band_holds_the_truth_and_is_not_idle(sensors):
    V, plate = square(24)
    points = np.random.default_rng(1).random((2, sensors)) if sensors else V.basis.doflocs
    values = noisy(modes(points, averaged=True), 0.006)
    u = solve(plate, TimeAverage(Samples(points, values) if sensors else values, noise=0.006), T)
    held, width = band(u, 0, modes(V.basis.doflocs))
    assert held > 0.85
    assert width < 10
    assert u.std(T).max() < u.std(T / 10).max() < u.std(0).max()


def test_noise_that_is_left_in_the_data_is_carried_to_the_solution():
    u = solve(MatrixEquation([[-2.0]]), TimeAverage([3], noise=0.1), 1)
    assert u.std(0.5) == pytest.approx(0.1 * np.exp(-1) / exprel(-2), rel=0.25)  # from 64 draws


@pytest.mark.slow
@pytest.mark.parametrize(
    ("west", "east", "most_over_best", "least_held"),
    [
        (1, 1e6, 2.2, 0.85),  # The average hides the start in the east, and the band admits it.
        (1e3, 1e-3, 0.5, 0.9),  # The estimate beats any gradient penalty.
    ],
)
def test_a_contrast_of_a_million(west, east, most_over_best, least_held):
    error, held, width, best = np.mean(list(two_materials(west, east, range(5))), axis=0)
    assert error < most_over_best * best
    assert held > least_held
    assert width < 5
