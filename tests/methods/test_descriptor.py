"""Unknowns without a time derivative, and fields of unlike sizes, against exact solutions."""

import numpy as np
import pytest
import skfem
import sympy as sp
from scipy import linalg, sparse
from skfem.helpers import ddot, div, dot, grad

from femnbvp import (
    DiffusionEquation,
    DirichletBC,
    Expansion,
    FunctionSpace,
    IllPosedError,
    InitialValue,
    IntervalMesh,
    MatrixEquation,
    NeumannBC,
    NonlocalCondition,
    RectangleMesh,
    TimeAverage,
    TimePeriodic,
    TimeSeries,
    UnitIntervalMesh,
    VectorFunctionSpace,
    WeakEquation,
    solve,
)

x, t = sp.symbols("x t")
TIMES = np.array([0, 1e-6, 1e-3, 0.1, 0.37, 0.999, 1])


def disguised(seed, size, index):
    """M and A whose canonical form has `size` modes and a nilpotent block of that `index`."""
    random = np.random.default_rng(seed)
    rates = -np.geomspace(0.5, 3e3, size)
    nilpotent = np.eye(index, k=1)
    left, right = np.eye(size + index) + random.normal(size=(2, size + index, size + index)) / size
    M = left @ linalg.block_diag(np.eye(size), nilpotent) @ right
    A = left @ linalg.block_diag(np.diag(rates), -np.eye(index)) @ right
    load = random.normal(size=size + index)

    def exact(times, start):
        """Under the source left @ load · sin 2πt, from these amplitudes of the modes."""
        wave = np.exp(2j * np.pi * times)[:, None]
        modes = (load[:size] / (2j * np.pi - rates) * wave).imag
        modes += start * np.exp(np.outer(times, rates))
        rest = ((load[size:] - 2j * np.pi * nilpotent @ load[size:]) * wave).imag
        return np.linalg.solve(right, np.hstack([modes, rest]).T).T

    return M, A, [(left @ load, sp.sin(2 * sp.pi * t))], exact, rates, right


@pytest.mark.slow
@pytest.mark.parametrize("index", [1, 2])
@pytest.mark.parametrize("kind", ["initial", "periodic", "average", "ends"])
def test_a_singular_matrix_under_every_condition(kind, index):
    M, A, source, exact, rates, right = disguised(index, 30, index)
    start = 0 * rates if kind == "periodic" else np.cos(np.arange(30))
    mean = np.linalg.solve(right, np.append(start * np.expm1(rates) / rates, np.zeros(index)))
    first, last = exact(np.array([0.0, 1.0]), start)
    # What the data say of the algebraic unknowns does not count.
    wrong = np.linalg.solve(right, np.append(0 * rates, np.ones(index)))
    condition = {
        "initial": InitialValue(first + wrong),
        "periodic": TimePeriodic(),
        "average": TimeAverage(mean + wrong),
        "ends": NonlocalCondition(first + last / 2, at={0: 1, 1: 0.5}),
    }[kind]
    u = solve(MatrixEquation(A, M, source=source), condition, 1, tol=1e-6)
    expected = exact(TIMES, start)
    assert np.abs(u.values(TIMES) - expected).max() < 2e-6 * np.abs(expected).max()


def test_the_expansion_with_an_algebraic_unknown():
    equation = MatrixEquation([[-2, 1], [1, -1]], sparse.diags([1.0, 0.0]), source=[0, 1])
    u = solve(equation, TimeAverage([2 - np.exp(-1), 0]), 1, method=Expansion())
    assert u.info.method == "expansion"
    assert u.values(TIMES) == pytest.approx(np.exp(-TIMES)[:, None] + [1, 2], abs=1e-7)


def test_an_index_of_three_is_refused():
    M, A, source, *_ = disguised(0, 6, 3)
    with pytest.raises(IllPosedError, match=r"index above 2.*Differentiate"):
        solve(MatrixEquation(A, M, source=source), TimePeriodic(), 1)


@pytest.mark.parametrize("air", [0, 1e-12])
def test_eddy_currents_beside_air(air):
    a, mu, sigma, omega = 0.004, 4e-7 * np.pi, 3.5e7, 3000 * np.pi
    parts = {"metal": lambda p: p[0] < a, "air": lambda p: p[0] > a}
    V = FunctionSpace(IntervalMesh(72, 0, 3 * a).with_subdomains(parts), "P", 4)
    bcs = [DirichletBC(V, 0, "left"), NeumannBC(V, 50 * sp.sin(omega * t), "right")]
    slab = DiffusionEquation(V, diffusion=1 / mu, capacity={"metal": sigma, "air": air}, bcs=bcs)
    u = solve(slab, TimePeriodic(), T=2 * np.pi / omega)
    k = np.sqrt(1j * omega * mu * sigma)
    places = np.linspace(0, 3 * a, 31)
    inside = np.sinh(k * np.minimum(places, a)) / (k * np.cosh(k * a))
    amplitude = 50 * mu * (inside + np.maximum(places - a, 0))
    for time in u.T * TIMES:
        expected = (amplitude * np.exp(1j * omega * time)).imag
        assert u(time)(places) == pytest.approx(expected, abs=1e-7 * np.abs(amplitude).max())
    wall = (-50 / np.cosh(k * a) * np.exp(1j * omega * u.T * TIMES)).imag
    assert u.flux("left", u.T * TIMES) == pytest.approx(wall, abs=1e-5)


def channel(inlet, walls=("top", "bottom")):
    mesh = RectangleMesh((0, -1), (2, 1), 2, 16)
    W = VectorFunctionSpace(mesh, "P", 2) * FunctionSpace(mesh, "P", 1)
    a = skfem.BilinearForm(
        lambda u, p, v, q, w: ddot(grad(u), grad(v)) / 2 - p * div(v) - q * div(u)
    )
    m = skfem.BilinearForm(lambda u, p, v, q, w: dot(u, v))
    bcs = [DirichletBC(W, 0, walls, dofs=["u^1^1", "u^2^1"])]
    if inlet:
        bcs.append(NeumannBC(W, [inlet, 0, 0], "left"))
    return WeakEquation(W, a, m=m, bcs=bcs)


def test_stokes_flow_under_a_square_wave():
    square = TimeSeries([0, np.pi, 2 * np.pi], [2, -2, -2], kind="step")
    u = solve(channel(square), TimePeriodic(), 2 * np.pi, tol=1e-6)
    k = np.arange(1, 40001, 2)
    on_axis = (1 - 2 * np.exp(-np.sqrt(2j * k)) / (1 + np.exp(-2 * np.sqrt(2j * k)))) / (1j * k)
    for time, sign in [(0.5, 1), (3.0, 1), (4.0, -1)]:
        velocity, _, pressure = u(time)(0.5, 0.0)
        womersley = (4 / (np.pi * k) * on_axis * np.exp(1j * k * time)).imag.sum()
        assert velocity == pytest.approx(womersley, abs=2e-4)
        assert pressure == pytest.approx(1.5 * sign, abs=2e-3)


def test_a_pressure_without_a_level_is_refused():
    with pytest.raises(IllPosedError, match=r"leaves a field undetermined.*multiplier"):
        solve(channel(0, walls=None), InitialValue(0), 1)


@pytest.mark.parametrize("modulus", [1, 1e9])
def test_terzaghi_column(modulus):
    mesh = IntervalMesh(30, 0, 1)
    W = FunctionSpace(mesh, "P", 2) * FunctionSpace(mesh, "P", 1)
    a = skfem.BilinearForm(
        lambda w, p, v, q, _: (
            (modulus * w.grad[0] - p) * v.grad[0] + p.grad[0] * q.grad[0] / modulus
        )
    )
    m = skfem.BilinearForm(lambda w, p, v, q, _: w.grad[0] * q)
    bcs = [
        DirichletBC(W, 0, "left", dofs="u^1"),
        DirichletBC(W, 0, "right", dofs="u^2"),
        NeumannBC(W, [-1, 0], "right"),
    ]
    u = solve(WeakEquation(W, a, m=m, bcs=bcs), InitialValue(0), 1, tol=1e-7)
    rates = (np.arange(50) + 0.5) * np.pi
    assert u(0)(0.0)[1] == pytest.approx(1, abs=1e-6)
    for time in 0.05, 0.3, 1:
        series = (2 * np.sin(rates) / rates * np.exp(-(rates**2) * time)).sum()
        assert u(time)(0.0)[1] == pytest.approx(series, abs=5e-4)


def test_the_tolerance_holds_for_a_field_that_is_a_billion_times_smaller():
    V = FunctionSpace(UnitIntervalMesh(120), "P", 2)
    a = skfem.BilinearForm(
        lambda u, p, v, q, _: u.grad[0] * v.grad[0] + p.grad[0] * q.grad[0] / 300
    )
    bump = sp.exp(-(((x - 0.4) / 0.03) ** 2))
    both = WeakEquation(V * V, a, bcs=[DirichletBC(V * V, 0)])
    u = solve(both, InitialValue([sp.sin(sp.pi * x), 1e-9 * bump]), 1, tol=1e-5)
    alone = DiffusionEquation(V, diffusion=1 / 300, bcs=[DirichletBC(V, 0)])
    expected = solve(alone, InitialValue(bump), 1, tol=1e-9)
    for time in TIMES:
        assert 1e9 * u(time)(0.42)[1] == pytest.approx(expected(time)(0.42), abs=3e-5)
