"""What must not change a solution: units, place, numbering, number types, a second run."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import skfem
import sympy as sp
from discrete import sided_mesh
from scipy import linalg, sparse

import femnbvp as fn

X, Y = np.array([[0.3, 0.5, 1.0], [0.2, 0.9, 0.4]])
SHARES = np.array([0, 1e-6, 0.3, 1])


def history(kind, length=1.0, time=1.0, degrees=1.0, heat=1.0, offset=0.0, renumber=False):
    """One problem, stated in other units and brought back."""
    mesh = sided_mesh("tri", 6)
    if renumber:
        order = np.random.default_rng(5).permutation(mesh.nvertices)
        mesh = skfem.MeshTri(mesh.p[:, order], np.argsort(order)[mesh.t][:, ::-1])
        mesh = mesh.with_boundaries({"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1})
    V = fn.FunctionSpace(replace(mesh, doflocs=(mesh.p + offset) * length), "P", 2)
    conductivity = heat * length**2 / time
    equation = fn.DiffusionEquation(
        V,
        diffusion=conductivity,
        capacity=heat,
        velocity=[length / time, 0],
        source=lambda t: degrees * heat / time * np.sin(2 * np.pi * t / time),
        bcs=[
            fn.DirichletBC(V, 0, "left"),
            fn.RobinBC(
                V,
                2 * conductivity / length,
                fn.TimeSeries([0, time / 2], [degrees, 0], kind="step"),
                "right",
            ),
        ],
    )
    x, y = (symbol / length - offset for symbol in sp.symbols("x y"))
    f = degrees * sp.sin(x) * sp.cos(y)
    condition = {
        "average": fn.TimeAverage(f),
        "initial": fn.InitialValue(f),
        "periodic": fn.TimePeriodic(),
    }
    u = fn.solve(equation, condition[kind], time)
    probes = u.probe((X + offset) * length, (Y + offset) * length, times=SHARES * time) / degrees
    return probes, u.flux("left", times=[0.3 * time]) / (degrees * conductivity)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The time average contradicts")  # any data scale alike
@pytest.mark.parametrize("kind", ["average", "initial", "periodic"])
def test_units_place_and_numbering(kind):
    values, flux = history(kind)
    changes = [
        {name: scale} for name in ("length", "time", "degrees", "heat") for scale in (1e-12, 1e12)
    ]
    for change in [*changes, {"offset": 1e5}, {"renumber": True}]:
        other_values, other_flux = history(kind, **change)
        assert other_values == pytest.approx(values, abs=1e-6 * np.abs(values).max()), change
        assert other_flux == pytest.approx(flux, rel=1e-5), change


A = np.array([[-3, 1, 0], [2, -5, 1], [0, 1, -1]])


@pytest.mark.parametrize("method", [fn.Expansion(), fn.Krylov()])
@pytest.mark.parametrize("convert", [np.array, np.ndarray.tolist, np.float32, np.int8])
@pytest.mark.parametrize("size", [1, 1e-200, 1e200])
def test_number_types_and_sizes(convert, size, method):
    f = np.array([1, -2, 3])
    given = convert(f) if size == 1 else size * f
    u = fn.solve(fn.MatrixEquation(convert(A)), fn.TimeAverage(given), np.int32(2), method=method)
    assert u(0) / size == pytest.approx(
        linalg.solve(linalg.expm(2 * A) - np.eye(3), 2 * A @ f), abs=1e-6
    )


@pytest.mark.parametrize("method", [None, fn.Expansion(), fn.Krylov()])
def test_zero_data(method):
    V = fn.FunctionSpace(fn.UnitIntervalMesh(5), "P", 2)
    for equation in (fn.MatrixEquation(A), fn.DiffusionEquation(V, bcs=[fn.DirichletBC(V, 0)])):
        assert not fn.solve(equation, fn.TimeAverage(0), 1, method=method).values(5).any()


@pytest.mark.parametrize("method", [None, fn.Expansion(), fn.Krylov()])
def test_no_dynamics(method):
    u = fn.solve(
        fn.MatrixEquation(np.zeros((2, 2)), source=[1, 0]), fn.TimeAverage([0, 3]), 2, method=method
    )
    assert u.values(3) == pytest.approx(np.array([[-1, 3], [0, 3], [1, 3]]))


def test_one_cell_and_no_free_dofs():
    V = fn.FunctionSpace(fn.UnitIntervalMesh(1), "P", 1)
    u = fn.solve(fn.DiffusionEquation(V), fn.InitialValue([1, -1]), 0.1)
    assert u(0.1).values == pytest.approx(np.exp(-1.2) * np.array([1, -1]))
    fixed = fn.DiffusionEquation(V, bcs=[fn.DirichletBC(V, lambda t: t)])
    for condition in (fn.TimeAverage(1), fn.InitialValue(0), fn.TimePeriodic()):
        u = fn.solve(fixed, condition, 2)
        assert (u(0.5)(0.3), u.mean()(0.3), u.flux(times=[1])[0]) == pytest.approx((0.5, 1, 1))


@pytest.mark.parametrize("method", [fn.Expansion(), fn.Krylov()])
def test_inputs_stay_as_they_were_and_a_run_repeats_exactly(method):
    rng = np.random.default_rng(0)
    matrix = sparse.diags([3.0, -5.0, 1.0], [-1, 0, 1], (300, 300), format="csr")
    inputs = [matrix, rng.random(300), rng.random(300), np.linspace(0, 1, 7)]
    saved = copy.deepcopy(inputs)

    def run():
        equation = fn.MatrixEquation(inputs[0], source=inputs[1])
        return fn.solve(equation, fn.TimeAverage(inputs[2]), 1, method=method).values(inputs[3])

    assert np.array_equal(run(), run())
    assert all(abs(now - before).max() == 0 for now, before in zip(inputs, saved, strict=True))
