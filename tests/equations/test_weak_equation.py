"""Beams, plates and systems, given by scikit-fem forms."""

import numpy as np
import pytest
import skfem
import sympy as sp
from discrete import discretised, lifts_at, loads_at, rate, sided_mesh, steady_state
from sample_meshes import unit_mesh
from scipy.linalg import expm
from skfem.helpers import dd, ddot, div, dot, grad
from skfem.models import laplace, unit_load

from femnbvp import (
    DirichletBC,
    Function,
    FunctionSpace,
    InitialValue,
    InputError,
    NeumannBC,
    TimeAverage,
    TimeSeries,
    UnitIntervalMesh,
    UnitSquareMesh,
    WeakEquation,
    errornorm,
    interpolate,
    solve,
)

x, y, t = sp.symbols("x y t")
bending = skfem.BilinearForm(lambda u, v, w: ddot(dd(u), dd(v)))


@pytest.mark.parametrize("symbolic", [True, False])
def test_a_hermite_beam_converges_at_full_order(symbolic):
    T = 0.01
    mean = -np.expm1(-(np.pi**4) * T) / (np.pi**4 * T)
    f = mean * sp.sin(sp.pi * x) if symbolic else lambda x: mean * np.sin(np.pi * x[0])
    sizes, errors = [4, 8, 16], []
    for n in sizes:
        V = FunctionSpace(unit_mesh("line", n, jitter=0.2), skfem.ElementLineHermite())
        beam = WeakEquation(V, bending, bcs=[DirichletBC(V, 0, dofs="u")])
        errors.append(errornorm(sp.sin(sp.pi * x), solve(beam, TimeAverage(f), T)(0)))
    assert rate(sizes, errors) == pytest.approx(4, abs=0.3)
    assert errors[-1] < 1e-5


@pytest.mark.parametrize("symbolic", [True, False])
def test_a_supported_argyris_plate(symbolic):
    T, mode = 0.002, sp.sin(sp.pi * x) * sp.sin(sp.pi * y)
    mean = -np.expm1(-4 * np.pi**4 * T) / (4 * np.pi**4 * T)
    f = mean * mode if symbolic else lambda x: mean * np.sin(np.pi * x).prod(axis=0)
    V = FunctionSpace(UnitSquareMesh(4, 4), skfem.ElementTriArgyris())
    bcs = [
        DirichletBC(V, 0, ["left", "right"], dofs=["u", "u_y", "u_yy"]),
        DirichletBC(V, 0, ["bottom", "top"], dofs=["u", "u_x", "u_xx"]),
    ]
    u = solve(WeakEquation(V, bending, bcs=bcs), TimeAverage(f), T)
    assert errornorm(mode, u(0)) < 3e-5


def test_a_clamped_plate_decays_at_the_published_eigenvalue():
    V = FunctionSpace(skfem.MeshQuad().refined(4), skfem.ElementQuadBFS())
    plate = WeakEquation(V, bending, bcs=[DirichletBC(V, 0)])
    u = solve(plate, InitialValue((x * (1 - x) * y * (1 - y)) ** 2), 0.003)
    decay = np.log(u(0.002)(0.5, 0.5) / u(0.003)(0.5, 0.5)) / 0.001
    assert decay == pytest.approx(1294.93396, rel=1e-4)  # Wieners's enclosure


def test_a_morley_plate_takes_a_callable_as_its_expression():
    V = FunctionSpace(unit_mesh("tri"), skfem.ElementTriMorley())
    plate = WeakEquation(V, bending)
    symbolic = discretised(plate, sp.sin(2 * x) * sp.exp(y)).loads
    sampled = discretised(plate, lambda x: np.sin(2 * x[0]) * np.exp(x[1])).loads
    assert abs(symbolic).max() > 1e-4
    assert sampled == pytest.approx(symbolic, abs=1e-8)


def _species(u, p, v, q, w):
    diffusion = dot(grad(u), grad(v)) + 0.1 * dot(grad(p), grad(q))
    return diffusion + (u - 2 * p) * v + (3 * u + p) * q


@pytest.mark.parametrize("composite", [True, False])
def test_two_species(composite):
    T, start = 0.2, np.array([1.0, -2.0])
    rates = -np.array([[np.pi**2 + 1, -2], [3, 0.1 * np.pi**2 + 1]])
    mean = np.linalg.solve(T * rates, expm(T * rates) @ start - start)
    f = [mean[0] * sp.sin(sp.pi * x), lambda x: mean[1] * np.sin(np.pi * x[0])]
    P2 = skfem.ElementLineP2()
    element = P2 * P2 if composite else skfem.ElementVector(P2, 2)

    def vector_form(u, v, w):
        fields = [skfem.DiscreteField(f[k], f.grad[k]) for f in (u, v) for k in (0, 1)]
        return _species(*fields, w)

    sizes, errors = [8, 16, 32], []
    for n in sizes:
        V = FunctionSpace(unit_mesh("line", n), element)
        system = WeakEquation(V, _species if composite else vector_form, bcs=[DirichletBC(V, 0)])
        u = solve(system, TimeAverage(f), T)
        errors.append(errornorm([c * sp.sin(sp.pi * x) for c in start], u(0)))
    assert rate(sizes, errors) == pytest.approx(3, abs=0.2)


def test_conditions_for_each_component():
    V = FunctionSpace(sided_mesh("tri"), skfem.ElementVector(skfem.ElementTriP1()))
    bcs = [
        DirichletBC(V, [1, 2], "left"),
        DirichletBC(V, 4, "right", dofs="u^1"),
        NeumannBC(V, [0, 5], "right"),
    ]
    equation = WeakEquation(V, lambda u, v, w: ddot(grad(u), grad(v)), bcs=bcs)
    assert errornorm([1 + 3 * x, 2 + 5 * x], Function(V, steady_state(equation))) < 1e-13
    for value in [t, y * t], lambda x, t: [t, x[1] * t]:
        time_dependent = WeakEquation(V, lambda u, v, w: dot(u, v), bcs=[DirichletBC(V, value)])
        assert Function(V, lifts_at(discretised(time_dependent), 0.5))(0, 0.4) == pytest.approx(
            [0.5, 0.2]
        )


def test_derivative_dofs_take_the_derivative_of_the_value():
    V = FunctionSpace(UnitIntervalMesh(3), skfem.ElementLineHermite())
    cubic = 1 + 2 * x - x**3
    u = steady_state(WeakEquation(V, bending, bcs=[DirichletBC(V, cubic)]))
    assert errornorm(cubic, Function(V, u)) < 1e-10
    with pytest.raises(InputError, match=r"For a slope s, give a value such as s \* x"):
        DirichletBC(V, 0.5, dofs="u_x")


def test_elements_with_their_own_divergence():
    V = FunctionSpace(unit_mesh("tri"), skfem.ElementTriRT0())
    form = skfem.BilinearForm(lambda u, v, w: div(u) * div(v) + dot(u, v))
    discrete = discretised(WeakEquation(V, form), [sp.sin(x), y])
    assert abs(discrete.stiffness - form.assemble(V.basis)).max() < 1e-12
    assert abs(discrete.loads).max(initial=0) < 1e-12


def test_forms_may_be_complex_and_use_arrays_of_the_basis():
    V = FunctionSpace(unit_mesh("quad"), "P", 2)
    k = V.basis.interpolate(interpolate(1 + x, V).values)
    a = skfem.BilinearForm(lambda u, v, w: 1j * k * w.h * u.grad[0] * v, dtype=complex)
    m = skfem.BilinearForm(lambda u, v, w: k * u * v)
    discrete = discretised(WeakEquation(V, a, m=m))
    assert abs(discrete.stiffness - a.assemble(V.basis)).max() < 1e-14
    assert abs(discrete.mass - m.assemble(V.basis)).max() < 1e-14


def test_loads_that_depend_on_time():
    V = FunctionSpace(UnitIntervalMesh(4), "P", 2)
    reading = skfem.LinearForm(lambda v, w: (w.t**2 + 2 * w.t * w.x[0] + 1) * v)
    slope = skfem.LinearForm(lambda v, w: w.x[0] * v)
    paired = [(unit_load, t**2), (slope, TimeSeries([0, 1], [0, 2])), unit_load]
    for L in reading, paired:
        load = loads_at(discretised(WeakEquation(V, laplace, L=L)), 0.3)
        assert load == pytest.approx(reading.assemble(V.basis, t=0.3), abs=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"a": unit_load}, r"a must be a scikit-fem BilinearForm of \(u, v, w\)"),
        ({"a": np.eye(3)}, "a must be a scikit-fem BilinearForm"),
        ({"L": 1.0}, r"L must be a scikit-fem LinearForm of \(v, w\)"),
        ({"a": lambda u, v, w: w.t * u * v}, "only L may do so"),
        ({"L": [(lambda v, w: w.t * v, 2)]}, "only if it is not paired"),
        ({"a": lambda u, v, w: w.k * u * v}, "reads w.k, but w has only"),
        ({"a": lambda u, v, w: grad(u) * grad(v)}, "Sum over components"),
        ({"a": lambda u, v, w: np.nan * u * v}, "a is NaN or infinite near x = "),
        ({"a": lambda u, v, w: dot(grad(u), grad(v)) + u**2 * v}, "a must be linear in u"),
        ({"a": lambda u, v, w: dot(grad(u), grad(v)) - v}, "Move terms without u to L"),
        ({"m": lambda u, v, w: -u * v}, "m must not be negative"),
    ],
)
def test_mistakes(options, message):
    V = FunctionSpace(UnitSquareMesh(2, 2), "P", 1)
    with pytest.raises(InputError, match=message):
        WeakEquation(V, **{"a": laplace, **options})
