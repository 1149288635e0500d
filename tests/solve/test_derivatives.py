"""Constants, and derivatives by them against exact ones."""

import pickle

import numpy as np
import pytest
import skfem
import sympy
from scipy.integrate import solve_ivp

import femnbvp as fn
from femnbvp import Constant, DiffusionEquation, DirichletBC, InitialValue, TimePeriodic, solve

x, t, u = sympy.symbols("x t u")
POINTS = np.array([0.0, 0.3, 0.55, 1.0])


def line(cells=12, degree=3):
    return fn.FunctionSpace(fn.UnitIntervalMesh(cells), "P", degree)


def exact_slope(formula, c):
    """The derivative by c of a formula, as a function of x and t at the present values."""
    slope = sympy.diff(formula, sympy.sympify(c))
    numbers = {s: float(s.stands_for) for s in slope.free_symbols - {x, t}}
    return np.vectorize(sympy.lambdify((x, t), slope.subs(numbers)))


def assert_slopes(found, formula, constants, times=(0.0,), tol=1e-6):
    for c in constants:
        derivative = found.derivative(c)
        exact = np.array([exact_slope(formula, c)(POINTS, time).real for time in times])
        states = [derivative(time) for time in times] if hasattr(found, "T") else [derivative]
        values = np.array([state(POINTS) for state in states])
        assert np.abs(values - exact).max() <= tol * np.abs(exact).max(), c


def test_steady_wall_in_kelvin_with_its_fluxes():
    k, h, q, air, inside = constants = [*map(Constant, (2, 7, 30, 280, 300))]
    V = line(4, 2)
    bcs = [DirichletBC(V, inside, "left"), fn.RobinBC(V, h, air, "right")]
    w = solve(DiffusionEquation(V, diffusion=k, source=q, bcs=bcs))
    k_, h_, q_, air_, inside_ = map(sympy.sympify, constants)
    slope = (q_ + h_ * (air_ - inside_ + q_ / (2 * k_))) / (k_ + h_)
    assert_slopes(w, inside_ + slope * x - q_ * x**2 / (2 * k_), constants, tol=1e-9)
    for c in constants:
        exact = exact_slope(-k_ * slope, c)(0, 0)
        assert w.derivative(c).flux("left") == pytest.approx(exact, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["initial", "average", "nonlocal"])
def test_decay_under_each_condition(kind):
    k, c, size, share = map(Constant, (0.3, 2, 1.5, 0.7))
    V = line(24)
    rod = DiffusionEquation(V, diffusion=k, capacity=c, bcs=[DirichletBC(V, 0)])
    f = size * sympy.sin(sympy.pi * x)
    rate = sympy.pi**2 * k / c
    condition, scale, more = {
        "initial": (InitialValue(f), 1, []),
        "average": (fn.TimeAverage(f), rate / (1 - sympy.exp(-rate)), []),
        "nonlocal": (
            fn.NonlocalCondition(f, at={0: 1, 1: share}),
            1 / (1 + share * sympy.exp(-rate)),
            [share],
        ),
    }[kind]
    exact = f * scale * sympy.exp(-rate * t)
    assert_slopes(solve(rod, condition, T=1), exact, [k, c, size, *more], [0, 0.2, 1], 1e-5)


@pytest.mark.slow
def test_periodic_wave_with_a_phase_and_its_flux():
    k, c, amplitude, phase = constants = [*map(Constant, (0.8, 1.3, 2, 0.4))]
    V = line()
    wave = DirichletBC(V, 20 + amplitude * sympy.cos(2 * sympy.pi * t + phase), "left")
    found = solve(DiffusionEquation(V, diffusion=k, capacity=c, bcs=[wave]), TimePeriodic(), T=1)
    root = sympy.sqrt(2 * sympy.pi * sympy.I * c / k)
    turning = amplitude * sympy.exp(sympy.I * (2 * sympy.pi * t + phase))
    exact = turning * sympy.cosh(root * (1 - x)) / sympy.cosh(root)
    assert_slopes(found, exact, constants, [0, 0.3, 0.8], 1e-5)
    for own in constants:
        inflow = exact_slope(-exact.diff(x) * k, own)(0, 0.3).real
        assert found.derivative(own).history.flux("left")(0.3) == pytest.approx(inflow, rel=1e-5)


def test_heat_that_enters_with_a_sudden_boundary_value():
    c = Constant(2)
    V = line(4, 1)
    step = fn.TimeSeries([0, 1, 40], [0, 3, 3], kind="step")
    rod = DiffusionEquation(V, capacity=c, bcs=[DirichletBC(V, step, "left")])
    inflow = solve(rod, InitialValue(0), T=40).derivative(c).history.flux("left")
    assert inflow.integral() == pytest.approx(3, rel=1e-6)


@pytest.mark.slow
def test_nonlinear_periodic_state_against_its_ordinary_equation():
    loss, swing = Constant(0.7), Constant(1.5)
    source = 2 + swing * sympy.sin(2 * sympy.pi * t) - loss * u**3
    found = solve(DiffusionEquation(line(2, 1), source=source), TimePeriodic(), T=1, tol=1e-6)

    def rates(time, state):
        y, by_loss, by_swing = state
        wave = np.sin(2 * np.pi * time)
        slope = -2.1 * y**2
        return [2 + 1.5 * wave - 0.7 * y**3, slope * by_loss - y**3, slope * by_swing + wave]

    times = [0, 0.4, 0.7]
    path = solve_ivp(rates, (-8, 1), [1.4, 0, 0], "DOP853", times, rtol=1e-11, atol=1e-12).y
    for c, exact in zip((loss, swing), path[1:], strict=True):
        values = found.derivative(c).values(times)[:, 0]
        assert np.abs(values - exact).max() < 1e-5 * np.abs(exact).max()


@pytest.mark.slow
@pytest.mark.parametrize("value", [0.5, 0, 1e-12])
def test_law_of_conduction_also_where_it_is_linear(value):
    k, slope = Constant(2), Constant(value)
    V = line()
    bcs = [DirichletBC(V, 0, "left"), fn.NeumannBC(V, 3, "right")]
    w = solve(DiffusionEquation(V, diffusion=k * (1 + slope * u), bcs=bcs), tol=1e-8)
    exact = 6 * x / k / (1 + sympy.sqrt(1 + 6 * x * slope / k))
    assert_slopes(w, exact, [k, slope], tol=1e-5)
    assert w.derivative(slope).flux("left") == pytest.approx(0, abs=1e-7)


@pytest.mark.slow
def test_time_average_where_the_coefficient_varies():
    k = Constant(0.1)
    V = line(16)
    rod = DiffusionEquation(V, diffusion=k / (1 + t), bcs=[DirichletBC(V, 0)])
    f = sympy.sin(sympy.pi * x)
    found = solve(rod, fn.TimeAverage(f), T=1, tol=1e-6)
    power = sympy.pi**2 * k
    exact = f * (1 + t) ** -power * (1 - power) / (2 ** (1 - power) - 1)
    assert_slopes(found, exact, [k], [0, 0.5, 1], 1e-5)


@pytest.mark.slow
def test_form_with_two_fields_and_a_vector():
    forms = pytest.importorskip("femnbvp.forms")
    Dt, dx = forms.Dt, forms.dx
    rate, start = Constant(0.5), Constant([2, 0])
    W = line(2, 1) * line(2, 1)
    (a, b), (p, q) = forms.TrialFunctions(W), forms.TestFunctions(W)
    turnover = forms.exp(rate) * a**2
    F = (Dt(a) + turnover) * p * dx + (Dt(b) - turnover) * q * dx
    equation = fn.WeakEquation(W, F)
    first = start[0]
    found = solve(equation, InitialValue([first, 0]), T=1, tol=1e-6)
    exact = first / (1 + first * sympy.exp(rate) * t)
    assert_slopes(found.sub(0), exact, [rate, first], [0.2, 1], 1e-5)
    assert_slopes(found.sub(1), first - exact, [rate], [0.2, 1], 1e-5)


def test_tensor_and_expression_in_a_linear_form():
    forms = pytest.importorskip("femnbvp.forms")
    tensor, q = Constant([[2.0]]), Constant(3)
    V = line(4)
    w, v = forms.TrialFunction(V), forms.TestFunction(V)
    conduction = forms.dot(forms.dot(tensor, forms.grad(w)), forms.grad(v))
    F = (conduction - 2 * q * forms.Expression(q * x, V) * v) * forms.dx
    equation = fn.WeakEquation(V, F, bcs=[DirichletBC(V, 0)])
    q.assign(5)
    k = tensor[0, 0]
    assert_slopes(solve(equation), (x - x**3) * q * q / 3 / k, [k, q], tol=1e-8)
    with pytest.raises(fn.InputError, match=r"such as c\[0\]"):
        solve(equation).derivative(tensor)


def test_factors_of_matrices_and_of_scikit_fem_forms():
    rate, load = Constant(2), Constant(3)
    mass = skfem.BilinearForm(lambda w, v, _: w * v)
    one = skfem.LinearForm(lambda v, _: v)
    weak = fn.WeakEquation(line(2, 1), [(mass, rate)], L=[(one, load)])
    exact = load * (1 - sympy.exp(-t * rate)) / rate
    assert_slopes(solve(weak, InitialValue(0), T=1), exact, [rate, load], [0.3, 1])
    system = fn.MatrixEquation([([[-1.0]], 2 * rate * t)])
    found = solve(system, InitialValue([1.0]), T=1).derivative(rate)
    assert found(1) == pytest.approx(-np.exp(-2), rel=1e-6)


def test_powers_dicts_and_multiples_of_callables():
    power, point, k, q = map(Constant, (2, 3, 4, 5))
    mesh = fn.UnitIntervalMesh(4).with_subdomains({"all": lambda p: p[0] < 2})
    V = fn.FunctionSpace(mesh, "P", 3)
    source = [fn.Total(power), fn.PointSource(1, point), q * (lambda x: x[0])]
    bcs = (bc for bc in [DirichletBC(V, 0, "left")])
    w = solve(DiffusionEquation(V, diffusion={"all": np.sqrt(k)}, source=source, bcs=bcs))
    exact = ((x - x**2 / 2) * power + x * point + (x / 2 - x**3 / 6) * q) / sympy.sqrt(k)
    assert_slopes(w, exact, [power, point, k, q], tol=1e-8)


def test_coefficient_at_the_end_of_its_range():
    h = Constant(0)
    V = line(2, 1)
    w = solve(DiffusionEquation(V, bcs=[DirichletBC(V, 1, "left"), fn.RobinBC(V, h, 0, "right")]))
    assert w.derivative(h)(1.0) == pytest.approx(-1)


def test_assign_changes_later_solves_and_no_earlier_result(tmp_path):
    k, start = Constant(1), Constant(1)
    V = line(4, 2)
    rod = DiffusionEquation(V, diffusion=k, source=8, bcs=[DirichletBC(V, start)])
    condition = InitialValue(start)
    before = solve(rod, condition, T=5)
    k.assign(2)
    start.assign(3)
    after = solve(rod, condition, T=5)
    assert [before(5)(0.5), after(5)(0.5), after(0)(0.5)] == pytest.approx([2, 3.5, 3])
    assert before.derivative(k)(5)(0.5) == pytest.approx(-1)
    assert after.derivative(k)(5)(0.5) == pytest.approx(-0.25)
    assert before.flux_density(5)(0.75) == pytest.approx(2)
    saved = fn.read_solution(before.derivative(k).save(tmp_path / "slope"))
    assert saved(5)(0.5) == pytest.approx(-1)
    with pytest.raises(fn.InputError, match="pickled"):
        pickle.loads(pickle.dumps(before)).derivative(k)


def test_fixed_equation_reuses_its_factors():
    k = Constant(1)
    V = fn.FunctionSpace(fn.UnitSquareMesh(12, 12), "P", 2)
    plate = DiffusionEquation(V, diffusion=k, source=1, bcs=[DirichletBC(V, 0)])
    found = solve(plate, InitialValue(0), T=0.1)
    slope = found.derivative(k)
    assert slope.info.factorizations == 0
    # As u is U(k t) / k, its derivative is (t u' − u) / k.
    for time in 1e-3, 0.05:
        before, now, after = found.values(time * np.array([0.999, 1, 1.001]))
        exact = (after - before) / 0.002 - now
        assert np.abs(slope(time).values - exact).max() < 1e-5 * np.abs(exact).max()


@pytest.mark.parametrize("c", [Constant(1), 1.0])
def test_derivative_by_a_stranger_is_refused(c):
    w = solve(DiffusionEquation(line(2), reaction=-Constant(1), source=1))
    with pytest.raises(fn.InputError, match=r"They hold \[Constant\(1.0\)\]"):
        w.derivative(c)


@pytest.mark.parametrize("c", [Constant(2), fn.Unknown(guess=2)])
@pytest.mark.parametrize(
    "hide",
    [
        lambda c: lambda x: c * x[0],
        lambda c: lambda x: float(c) + x[0],
        lambda c: lambda x: np.where(x[0] < c, 1, 0),
        lambda c: lambda t: np.sin(c * t),
        lambda c: lambda u: -c * u,
        lambda c: lambda x: c,
    ],
)
def test_parameter_inside_a_callable_is_refused(c, hide):
    with pytest.raises(fn.InputError, match="inside a callable"):
        solve(DiffusionEquation(line(2), source=hide(c)), InitialValue(0), T=1)


def test_value_that_changed_after_the_solve_is_refused():
    k = Constant(1)
    V = line(2)
    materials = [1.0]
    w = solve(DiffusionEquation(V, diffusion=k, reaction=-1, source=materials))
    materials[0] = 2.0
    with pytest.raises(fn.InputError, match="has changed since it was declared"):
        w.derivative(k)


def test_kink_in_a_constant_is_doubted():
    c = Constant(0)
    w = solve(DiffusionEquation(line(2, 1), reaction=-1, source=1 + abs(c)))
    with pytest.warns(fn.AccuracyWarning, match="does not depend smoothly"):
        w.derivative(c)


@pytest.mark.slow
def test_latent_heat_is_part_of_what_melts_a_rod():
    latent = Constant(3)
    V = line(4, 1)
    wax = fn.PhaseChange(1, latent=latent, melting=1, width=0.5)
    rod = DiffusionEquation(V, capacity=wax, bcs=[fn.RobinBC(V, 5, 3, "left")])
    slope = solve(rod, InitialValue(0), T=10).derivative(latent)
    assert slope.history.flux("left").integral() == pytest.approx(1, rel=1e-3)


def test_derivative_keeps_the_clock():
    q = Constant(2)
    found = solve(DiffusionEquation(line(2, 1), source=q * t), InitialValue(0), T=(1, 2))
    assert found.derivative(q)(2)(0.5) == pytest.approx(1.5)
