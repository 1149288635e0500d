"""What `tol` promises, and what it may cost, where that once went wrong."""

import warnings

import numpy as np
import pytest
import skfem
from scipy import linalg, special
from skfem.models import laplace, mass

import femnbvp as fn

KELVIN = 293.15
TIMES = np.r_[0, np.geomspace(1e-9, 1, 40)]


def on_nodes(x):
    ends = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1}
    return fn.FunctionSpace(skfem.MeshLine(x).with_boundaries(ends), "P", 1)


def relative_error(found, expected, M):
    """In the measure of `tol`, but for the mean over space and time as the best constant."""
    rest = expected - (expected @ M.sum(axis=0)).mean() / M.sum()
    error, swing = (np.sum(rows @ M * rows, axis=1).max() for rows in (found - expected, rest))
    return np.sqrt(error / swing)


@pytest.mark.parametrize("tol", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("offset", [0, KELVIN])
def test_the_residual_bounds_the_error_closely_whatever_the_zero_of_the_scale(tol, offset):
    V = on_nodes(np.linspace(0, 1, 151))
    M, K = (form.assemble(V.basis).toarray() for form in (mass, laplace))
    start = 0.1 * (V.basis.doflocs[0] > 0.4)
    rates, modes = linalg.eigh(0.1 * K, M)
    expected = np.exp(-np.outer(TIMES, rates)) * (start @ M @ modes) @ modes.T
    rod = fn.DiffusionEquation(V, diffusion=0.1)
    initial = fn.InitialValue(fn.Function(V, offset + start))
    u = fn.solve(rod, initial, T=1, tol=tol, method=fn.Krylov())
    error = relative_error(u.values(TIMES) - offset, expected, M)
    assert u.info.error_estimate / 100 < error < u.info.error_estimate <= tol


@pytest.mark.parametrize("condition", ["average", "weighted", "periodic"])
def test_an_offset_cancels_on_a_graded_mesh_with_a_good_conductor(condition):
    """The data have few bits, so that adding 256 to them is exact."""
    V, results = on_nodes(np.linspace(0, 1, 61) ** 3), []
    x = V.basis.doflocs[0]
    f = np.round(2**40 * np.maximum(x - 0.3, 0) ** 2 * (1 - x) ** 2) / 2**40
    for offset in (0, 256):
        air = fn.TimeSeries([0, 0.5], offset + np.array([1.0, -1.0]), kind="step")
        rod = fn.DiffusionEquation(
            V,
            diffusion=np.where(x[1:] < 0.3, 1e3, 0.1),
            bcs=[fn.DirichletBC(V, offset, "left"), fn.RobinBC(V, 1, air, "right")],
        )
        data = fn.Function(V, offset + f)
        given = {
            "average": fn.TimeAverage(data),
            "weighted": fn.NonlocalCondition(data, weight=lambda t: 1.5 - t),
            "periodic": fn.TimePeriodic(),
        }
        results.append(fn.solve(rod, given[condition], T=1).values(TIMES) - offset)
    assert relative_error(*results, mass.assemble(V.basis).toarray()) < 2e-8


@pytest.mark.slow
def test_a_fixed_value_at_the_fine_end_of_a_mesh_graded_over_ten_decades():
    V = on_nodes(np.r_[0, np.geomspace(1e-10, 1, 400)])
    rod = fn.DiffusionEquation(V, bcs=[fn.DirichletBC(V, 0, "left")])
    u = fn.solve(rod, fn.InitialValue(1), T=0.01, tol=1e-6)
    assert u(0.01)(0.1) == pytest.approx(0.5204999, abs=1e-4)  # erf(1/2)


@pytest.mark.parametrize("condition", [fn.InitialValue(0), fn.TimePeriodic()])
def test_a_large_peclet_number_takes_about_one_solve_an_unknown(condition):
    V = fn.FunctionSpace(fn.UnitIntervalMesh(100), "P", 1)
    inflow = fn.DirichletBC(V, lambda t: np.sin(2 * np.pi * t), "left")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too coarse", fn.AccuracyWarning)
        pipe = fn.DiffusionEquation(V, diffusion=1e-5, velocity=[1], bcs=[inflow])
        u = fn.solve(pipe, condition, T=1)
    assert u.info.solves < 130
    assert u(0.75)(0.5) == pytest.approx(1, abs=5e-3)


def test_many_records_give_the_sum_of_their_own_solutions():
    rng, V = np.random.default_rng(0), fn.FunctionSpace(fn.UnitSquareMesh(14, 14), "P", 1)
    sides = ["left", "right", "bottom", "top"]
    records = [
        fn.TimeSeries(np.r_[0, np.sort(rng.random(148)), 1], rng.standard_normal(150))
        for _ in sides
    ]

    def values(airs):
        bcs = [fn.RobinBC(V, 10, air, side) for air, side in zip(airs, sides, strict=True)]
        u = fn.solve(fn.DiffusionEquation(V, bcs=bcs), fn.TimePeriodic(), T=1, tol=1e-10)
        return u.values(TIMES), u.mean().values

    alone = [values([air if air is one else 0 for air in records]) for one in records]
    for together, parts in zip(values(records), zip(*alone, strict=True), strict=True):
        assert together == pytest.approx(sum(parts), abs=1e-8)


def test_a_bound_at_its_floor_of_rounding_does_not_drive_the_subspace_to_full_size():
    mesh = skfem.MeshTri.init_lshaped().refined(3)
    for level in range(1, 7):
        near = np.linalg.norm(mesh.p[:, mesh.t], axis=0).min(axis=0) < 0.25 / 2**level
        mesh = mesh.refined(np.flatnonzero(near))

    def mode(x):
        angle = (np.arctan2(x[1], x[0]) - np.pi / 4) % (2 * np.pi) - np.pi / 4
        return special.jv(2 / 3, np.hypot(*x)) * np.sin(2 / 3 * angle)

    V = fn.FunctionSpace(mesh, "P", 2)
    plate = fn.DiffusionEquation(V, bcs=[fn.DirichletBC(V, lambda x, t: np.exp(-t) * mode(x))])
    average = fn.TimeAverage(lambda x: -np.expm1(-1) * mode(x))
    u = fn.solve(plate, average, T=1, method=fn.Krylov(max_size=300))
    assert fn.errornorm(mode, u(0)) < 1e-4
