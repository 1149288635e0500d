"""Every condition in time on manufactured solutions, and those that have no unique solution."""

import numpy as np
import pytest
import skfem
import sympy as sp
from discrete import rate, sided_mesh
from sample_meshes import unit_mesh
from scipy import linalg, sparse

import femnbvp as fn

x, y, t = sp.symbols("x y t")
PHASE = 2 * sp.pi * t
EXACT = sp.cos(2 * x + y * sp.sin(PHASE)) + y * sp.cos(PHASE)


def weighted(weight):
    """∫ weight · EXACT dt over [0, 1], as a callable of x."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    integrand = sp.lambdify((x, y, t), weight * EXACT)
    return lambda p: sum(
        w / 2 * integrand(*p, (s + 1) / 2) for s, w in zip(nodes, weights, strict=True)
    )


CONDITIONS = {
    "average": fn.TimeAverage(weighted(1)),
    "periodic": fn.TimePeriodic(),
    "initial": fn.InitialValue(EXACT.subs(t, 0)),
    "points": fn.NonlocalCondition(EXACT.subs(t, 0) + 2 * EXACT.subs(t, 0.3), at={0: 1, 0.3: 2}),
    "weighted": fn.NonlocalCondition(weighted(2 - t), weight=2 - t),
    "weights that sum to zero": fn.NonlocalCondition(
        weighted(1 - 2 * t), weight=lambda t: 1 - 2 * t
    ),
}


def manufactured(n, degree):
    V = fn.FunctionSpace(unit_mesh("tri", n).with_defaults(), "P", degree)
    source = EXACT.diff(t) - EXACT.diff(x, 2) - EXACT.diff(y, 2)
    bcs = [
        fn.DirichletBC(V, EXACT, ["left", "bottom"]),
        fn.NeumannBC(V, EXACT.diff(x), "right"),
        fn.RobinBC(V, 2, EXACT + EXACT.diff(y) / 2, "top"),
    ]
    return V, source, fn.DiffusionEquation(V, source=source, bcs=bcs)


@pytest.mark.slow
@pytest.mark.parametrize("kind", CONDITIONS)
@pytest.mark.parametrize(("degree", "sizes"), [(1, [8, 20]), (2, [4, 10])])
def test_full_order_with_a_moving_boundary_and_a_source_that_does_not_separate(kind, degree, sizes):
    errors = []
    for n in sizes:
        u = fn.solve(manufactured(n, degree)[2], CONDITIONS[kind], 1, tol=1e-7)
        errors.append(max(fn.errornorm(EXACT.subs(t, s), u(s)) for s in (0, 1e-4, 0.4, 1)))
    assert rate(sizes, errors) > degree + 0.75


@pytest.mark.parametrize("kind", ["average", "periodic", "initial"])
@pytest.mark.filterwarnings("ignore:The time average contradicts")  # the balance holds even so
def test_fluxes_and_sources_balance_the_stored_heat(kind):
    V = fn.FunctionSpace(unit_mesh("tri", 16).with_defaults(), "P", 2)
    weather = fn.TimeSeries([0, 0.3, 0.7, 1], [0, 2, -1, 0])
    bcs = [
        fn.DirichletBC(V, y * sp.sin(PHASE), "left"),
        fn.RobinBC(V, 3, weather, "right"),
        fn.NeumannBC(V, lambda t: 1.0 * (t < 0.5), "top"),
    ]
    equation = fn.DiffusionEquation(V, diffusion=1 + x, capacity=2, source=x * t, bcs=bcs)
    given = {"average": fn.TimeAverage(x * sp.exp(y)), "initial": fn.InitialValue(x)}
    u = fn.solve(equation, given.get(kind, fn.TimePeriodic()), 1)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    # Graded after each start, so that the rule follows the transients.
    ages = np.append(0, np.geomspace(1e-6, 0.2, 12))
    knots = np.unique([0.3 + ages, 0.5 + ages, 0.7 + ages])
    times = (knots[:-1, None] + np.diff(knots)[:, None] * (nodes + 1) / 2).ravel()
    inflow = (
        sum(u.flux(side, times=times) for side in ("left", "right", "top", "bottom")) + times / 2
    )
    gained = np.outer(np.diff(knots) / 2, weights).ravel() @ inflow
    change = V.basis.interpolate(u(knots[-1]).values - u(knots[0]).values)
    assert gained == pytest.approx(2 * np.sum(np.asarray(change) * V.basis.dx), abs=1e-9)


def rod(*, fixed=True, **coefficients):
    V = fn.FunctionSpace(fn.UnitIntervalMesh(30), "P", 2)
    return fn.DiffusionEquation(V, bcs=[fn.DirichletBC(V, 0)] if fixed else [], **coefficients)


DECAYS = fn.MatrixEquation(np.diag([-1.0, -2.0, -3.0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "condition", "words"),
    [
        (rod(fixed=False, source=sp.sin(PHASE)), fn.TimePeriodic(), "insulated"),
        (rod(fixed=False), fn.TimePeriodic(), "insulated"),
        (
            rod(fixed=False, velocity=[1]),
            fn.NonlocalCondition(0, weight=sp.cos(PHASE)),
            "insulated",
        ),
        (fn.MatrixEquation(np.diag([0, -1]), source=[0, 1]), fn.TimePeriodic(), "eigenvalue 0"),
        (DECAYS, fn.NonlocalCondition([1, 1, 1], at={0: 1, 1: -np.exp(2)}), "cancel the mode.*-2"),
        (DECAYS, fn.NonlocalCondition([1, 0, 1], at={0: 1, 1: -np.exp(2)}), "cancel the mode"),
        (DECAYS, fn.NonlocalCondition([1, 0, 1], at={0: 0}), "all weights"),
        (rod(reaction=1000), fn.InitialValue(x * (1 - x)), "grows.*overflows"),
        (
            rod(reaction=60, diffusion=1.5),
            fn.InitialValue(sp.sin(2 * sp.pi * x)),
            "grows.*rounding",
        ),
        (rod(), fn.NonlocalCondition(sp.sin(sp.pi * x), at={1: 1}), "weight at t = 0"),
        (rod(diffusion=0.004), fn.NonlocalCondition(x * (1 - x), at={1: 1}), "weight at t = 0"),
        (
            rod(diffusion=0.01),
            fn.NonlocalCondition(x * (1 - x), weight=sp.Heaviside(t - 0.5)),
            "first sees u at t = 0.5",
        ),
    ],
)
def test_no_unique_solution(equation, condition, words):
    with pytest.raises(fn.IllPosedError, match=words):
        fn.solve(equation, condition, 1)


def test_a_short_run_backward_is_right_and_a_longer_one_is_doubted():
    equation, mode = rod(diffusion=1e-3), sp.sin(sp.pi * x)
    u = fn.solve(equation, fn.NonlocalCondition(mode, at={0.05: 1}), 0.05)
    assert fn.errornorm(sp.exp(5e-5 * sp.pi**2) * mode, u(0)) < 1e-4
    with pytest.warns(fn.AccuracyWarning, match="pattern at the scale of the mesh"):
        fn.solve(equation, fn.NonlocalCondition(mode, at={0.5: 1}), 0.5, tol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-2, 1e-3])
@pytest.mark.parametrize("wave", [sp.sin(t), 1e-8 * sp.sin(t), x**2 * (3 - 2 * x) * sp.sin(t)])
def test_growth_does_not_amplify_the_fit_of_a_source(wave, tol):
    V, exact = fn.FunctionSpace(fn.UnitIntervalMesh(3), "P", 3), 1 + wave
    source = sp.lambdify([(x,), t], exact.diff(t) - exact.diff(x, 2) - 5 * exact)
    equation = fn.DiffusionEquation(V, reaction=5, source=source)
    u = fn.solve(equation, fn.InitialValue(1), 4, tol=tol)
    assert fn.errornorm(exact.subs(t, 4), u(4)) < 10 * tol


def test_the_slow_mean_of_a_periodic_state_is_not_missed_at_a_loose_tolerance():
    V, T = fn.FunctionSpace(fn.UnitSquareMesh(12, 12), "P", 1), 0.01
    bcs = [
        fn.RobinBC(V, 1e-2, fn.TimeSeries([0, T / 2], [0, 0.4], kind="step"), "left"),
        fn.RobinBC(V, 1e4, fn.TimeSeries(np.arange(4) * T / 4, [100, 102, 100, 98]), "right"),
    ]
    wall = fn.DiffusionEquation(V, diffusion=lambda x: np.where(x[0] > 0.5, 1e-5, 1), bcs=bcs)
    in_series = 100 - 99.8 * (0.25 / 1e-5 + 1e-4) / (100 + 0.5 + 0.5 / 1e-5 + 1e-4)
    u = fn.solve(wall, fn.TimePeriodic(), T, tol=1e-2)
    assert u.mean()(0.75, 0.5) == pytest.approx(in_series, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("harmonics", range(1, 6))
def test_a_wall_under_a_few_harmonics_loses_the_steady_heat_on_average(harmonics):
    mesh = fn.IntervalMesh(30, 0, 0.3).with_subdomains(
        {"brick": lambda x: x[0] < 0.2, "wool": lambda x: x[0] > 0.2}
    )
    V = fn.FunctionSpace(mesh, "P", 2)
    air = 278 + sum(8 / k**2 * sp.cos(k * PHASE / 86400 + k) for k in range(1, harmonics + 1))
    wall = fn.DiffusionEquation(
        V,
        diffusion={"brick": 0.84, "wool": 0.04},
        capacity={"brick": 1.4e6, "wool": 3e4},
        bcs=[fn.RobinBC(V, 25, air, "left"), fn.RobinBC(V, 7.7, 293, "right")],
    )
    loss = fn.solve(wall, fn.TimePeriodic(), 86400).flux("right", times=25)[:-1].mean()
    assert loss == pytest.approx(15 / (1 / 25 + 0.2 / 0.84 + 0.1 / 0.04 + 1 / 7.7), rel=1e-6)


@pytest.mark.parametrize(("cell", "degree"), [("line", 1), ("line", 3), ("tri", 2), ("tet", 2)])
def test_an_initial_value_by_subdomain_keeps_its_heat(cell, degree):
    V = fn.FunctionSpace(sided_mesh(cell), "P", degree)
    west, east = (
        skfem.Basis(V.mesh, V.basis.elem, elements=name).dx.sum() for name in ("west", "east")
    )
    body = fn.DiffusionEquation(V, capacity={"west": 50, "east": 1})
    u = fn.solve(body, fn.InitialValue({"west": 100, "east": 20}), 1e4)
    mixed = (50 * west * 100 + east * 20) / (50 * west + east)
    assert u(1e4).values == pytest.approx(mixed, rel=1e-6)


def test_a_cancelled_mode_is_found_deep_in_the_spectrum_though_the_data_miss_it():
    rates, f = -np.linspace(0.1, 10, 3000), np.ones(3000)
    f[700] = 0
    condition = fn.NonlocalCondition(f, at={0: 1, 1: -np.exp(-rates[700])})
    with pytest.raises(fn.IllPosedError, match="cancel"):
        fn.solve(fn.MatrixEquation(sparse.diags(rates)), condition, 1)


def oscillator(frequency):
    return fn.MatrixEquation(linalg.block_diag([[0, frequency], [-frequency, 0]], -1, -2))


@pytest.mark.parametrize("method", [None, fn.Expansion(), fn.Krylov()])
@pytest.mark.parametrize("f", [[1, 1, 1, 1], [0, 0, 1, 1]])
def test_eigenvalues_on_and_near_a_pole(method, f):
    with pytest.raises(fn.IllPosedError, match="k = 7"):
        fn.solve(oscillator(7 * 2 * np.pi / 3), fn.TimeAverage(f), 3, method=method)
    with pytest.warns(fn.AccuracyWarning, match="k = 7.*9 digits"):
        fn.solve(oscillator((7 + 1e-9) * 2 * np.pi / 3), fn.TimeAverage(f), 3, method=method)


def test_an_average_that_contradicts_the_boundary_is_refused():
    with pytest.raises(fn.InputError, match=r"contradicts the Dirichlet values: at \(1\)"):
        fn.solve(rod(), fn.TimeAverage(x), 1)


def test_a_subspace_that_may_not_grow_enough_raises():
    with pytest.raises(fn.ConvergenceError, match="max_size"):
        fn.solve(rod(), fn.InitialValue(1), 1, method=fn.Krylov(max_size=5))
