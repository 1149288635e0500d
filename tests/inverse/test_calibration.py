"""Unknown coefficients, against least squares on exact solutions."""

import numpy as np
import pytest
import skfem
import sympy
from scipy.optimize import least_squares
from scipy.special import exp1

import femnbvp as fn
from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InitialValue,
    InputError,
    NeumannBC,
    RobinBC,
    Samples,
    TimePeriodic,
    Unknown,
    infer,
)

x, t, u = sympy.symbols("x t u")
PLACES = np.linspace(0.1, 0.9, 9)


def line(cells=8, degree=2):
    return FunctionSpace(fn.UnitIntervalMesh(cells), "P", degree)


def positive(guess):
    return Unknown(guess=guess, positive=True)


def noisy(exact, noise, seed=0):
    return np.random.default_rng(seed).normal(exact, noise)


def assert_least_squares(found, unknowns, exact, truth, values, noise):
    """The estimates agree to a tenth of a deviation, and the covariance to a few percent."""
    fit = least_squares(lambda p: (exact(*p * truth) - values) / noise, np.ones(len(truth)))
    covariance = np.linalg.inv(fit.jac.T @ fit.jac) * np.outer(truth, truth)
    deviations = np.sqrt(covariance.diagonal())
    estimates = np.array([found[unknown] for unknown in unknowns])
    assert (estimates - fit.x * truth) / deviations == pytest.approx(0, abs=0.1)
    assert [found.std(unknown) for unknown in unknowns] == pytest.approx(deviations, rel=0.05)
    errors = (found.covariance(*unknowns) - covariance) / np.outer(deviations, deviations)
    assert errors == pytest.approx(0, abs=0.1)


@pytest.mark.slow
def test_the_well_of_theis():
    radii = np.repeat([30.0, 90.0], 12)
    times = np.tile(np.geomspace(200, 4e4, 12), 2)

    def exact(transmissivity, storativity):
        argument = radii**2 * storativity / (4 * transmissivity * times)
        return 0.01 / (4 * np.pi * transmissivity) * exp1(argument)

    truth = np.array([5e-3, 2e-4])
    values = noisy(exact(*truth), 0.005)
    mesh = skfem.MeshLine(np.geomspace(0.05, 2e4, 40))
    V = FunctionSpace(mesh, "P", 2, axisymmetric=True)
    unknowns = positive(5e-2), positive(2e-5)
    bcs = [NeumannBC(V, 0.01 / (2 * np.pi * 0.05), lambda x: x[0] < 0.051)]
    aquifer = DiffusionEquation(V, diffusion=unknowns[0], capacity=unknowns[1], bcs=bcs)
    found = infer(aquifer, InitialValue(0), Samples(radii, values, times=times), 4e4, noise=0.005)
    assert_least_squares(found, unknowns, exact, truth, values, 0.005)


@pytest.mark.slow
def test_a_wall_under_a_wave():
    places = np.repeat([0.0, 0.3, 0.7], 8)
    times = np.tile(np.arange(8) * np.pi / 4, 3)

    def exact(k, h, source):
        slope = h * source / (2 * k) / (k + h)
        mean = (1 - places) * (source / (2 * k) * (1 + places) - slope)
        root = np.sqrt(1j / k)
        wave = h * np.sinh(root * (1 - places)) / (h * np.sinh(root) + k * root * np.cosh(root))
        return 293 + mean + (5 * wave * np.exp(1j * times)).real

    truth = np.array([0.8, 5.0, 3.0])
    values = noisy(exact(*truth), 0.02)
    V = line()
    k, h, source = unknowns = positive(0.08), positive(50), Unknown()
    bcs = [RobinBC(V, h, 293 + 5 * sympy.cos(t), "left"), DirichletBC(V, 293, "right")]
    wall = DiffusionEquation(V, diffusion=k, source=source, bcs=bcs)
    found = infer(wall, TimePeriodic(), Samples(places, values, times=times), 2 * np.pi, noise=0.02)
    assert_least_squares(found, unknowns, exact, truth, values, 0.02)
    # The deviation of u is that of the numbers, carried through the exact solution.
    slopes = [(exact(*truth + step) - exact(*truth))[0] / 1e-6 for step in 1e-6 * np.eye(3)]
    expected = np.sqrt(slopes @ found.covariance(*unknowns) @ slopes)
    assert found.solution.std(0)(0.0) == pytest.approx(expected, rel=0.1)


@pytest.mark.slow
def test_a_law_of_u():
    def exact(k, slope):
        # Kirchhoff's transform u + slope u² / 2 solves the linear equation.
        transformed = 20 / k * PLACES * (1 - PLACES)
        return (np.sqrt(1 + 2 * slope * transformed) - 1) / slope

    truth = np.array([2.0, 0.3])
    values = noisy(exact(*truth), 0.003)
    V = line(16)
    k, slope = unknowns = positive(0.2), Unknown(guess=0)
    rod = DiffusionEquation(V, diffusion=k * (1 + slope * u), source=40, bcs=[DirichletBC(V, 0)])
    found = infer(rod, None, Samples(PLACES, values), noise=0.003)
    assert_least_squares(found, unknowns, exact, truth, values, 0.003)


@pytest.mark.slow
def test_a_form_of_two_fields_that_are_both_read():
    forms = pytest.importorskip("femnbvp.forms")
    times = np.tile(np.linspace(0.2, 2, 6), 2)
    component = np.repeat([0, 1], 6)

    def exact(rate, start):
        left = start / (1 + rate * start * times)
        return np.where(component, start - left, left)

    truth = np.array([0.7, 2.0])
    values = noisy(exact(*truth), 0.01)
    V = line(2, 1)
    W = V * V
    a, b = forms.TrialFunctions(W)
    p, q = forms.TestFunctions(W)
    rate, start = unknowns = positive(3), Unknown(guess=1)
    F = (forms.Dt(a) * p + forms.Dt(b) * q + rate * a**2 * (p - q)) * forms.dx
    samples = Samples([0.5], values, times=times, component=component)
    found = infer(fn.WeakEquation(W, F), InitialValue([start, 0]), samples, 2, noise=0.01)
    assert_least_squares(found, unknowns, exact, truth, values, 0.01)


def test_a_fit_on_a_clock_that_starts_late():
    # u = t² − 1 solves 2 u' = 4 t from t = 1 on.
    capacity = positive(3)
    body = DiffusionEquation(line(1, 1), capacity=capacity, source=4 * t)
    samples = Samples([0.5], [1.25, 3.0], times=[1.5, 2.0])
    found = infer(body, InitialValue(0), samples, (1, 2), noise=0.001)
    assert found[capacity] == pytest.approx(2, rel=1e-4)
    assert found.solution(2)(0.5) == pytest.approx(3, rel=1e-4)


def test_a_body_without_capacity_goes_by_derivatives():
    V = line()
    source = Unknown()
    # Only the left half stores heat. The source there is balanced, so that u = t + 2 x (1 − x).
    capacity = np.repeat([1.0, 0.0], 4)
    options = {"capacity": capacity, "bcs": [DirichletBC(V, t)]}
    rod = DiffusionEquation(V, source=[capacity, source], **options)
    samples = Samples(PLACES, 1 + 2 * PLACES * (1 - PLACES), times=1)
    start = InitialValue(2 * x * (1 - x))
    assert infer(rod, start, samples, 1, noise=0.01)[source] == pytest.approx(4)
    rod = DiffusionEquation(V, source=Unknown("x"), **options)
    with pytest.raises(InputError, match=r"capacity of 0.*only numbers"):
        infer(rod, start, samples, 1, noise=0.01)


@pytest.mark.slow
def test_a_field_of_diffusion():
    def logarithm(x):
        return 0.8 * np.sin(np.pi * x[0]) * np.cos(np.pi * x[1]) + 0.4 * x[0]

    def plate(cells, diffusion):
        V = FunctionSpace(fn.UnitSquareMesh(cells, cells), "P", 2)
        return V, DiffusionEquation(V, diffusion=diffusion, source=1, bcs=[DirichletBC(V, 0)])

    state = fn.solve(plate(24, lambda x: np.exp(logarithm(x)))[1])
    points = np.random.default_rng(1).random((2, 150))
    noise = 0.005 * state.values.max()
    k = Unknown("x", guess=1, positive=True)
    V, equation = plate(10, k)
    found = infer(equation, None, Samples(points, noisy(state(*points), noise)), noise=noise)
    errors = np.log(found[k].values) - fn.interpolate(logarithm, V).values
    assert np.sqrt(np.mean(errors**2)) < 0.04
    assert np.mean(np.abs(errors) < 2 * found.std(k).values / found[k].values) > 0.85


@pytest.mark.slow
def test_a_field_of_capacity_beside_an_unknown_number():
    def rod(V, capacity, h):
        bcs = [RobinBC(V, h, sympy.cos(5 * t), "left")]
        return DiffusionEquation(V, capacity=capacity, bcs=bcs)

    period = 2 * np.pi / 5
    state = fn.solve(rod(line(30), 1 + x**2, 4), TimePeriodic(), T=period)
    places = np.repeat(PLACES, 4)
    times = np.tile(np.arange(4) * period / 4, 9)
    values = noisy([state(time)(place) for place, time in zip(places, times, strict=True)], 5e-4)
    capacity = Unknown("x", guess=3, positive=True)
    h = positive(1)
    samples = Samples(places, values, times=times)
    found = infer(rod(line(), capacity, h), TimePeriodic(), samples, period, noise=5e-4)
    assert abs(found[h] - 4) < 3 * found.std(h) < 0.3
    band = 3 * found.std(capacity)(PLACES)
    assert (np.abs(found[capacity](PLACES) - 1 - PLACES**2) < band).all()
    assert np.median(band) < 0.15


def test_a_field_in_a_steady_form():
    forms = pytest.importorskip("femnbvp.forms")
    V = line(6)
    k = Unknown("x", guess=5, positive=True)
    v = forms.TestFunction(V)
    F = forms.Expression(k, V) * forms.TrialFunction(V).dx(0) * v.dx(0) * forms.dx
    rod = fn.WeakEquation(V, F, bcs=[DirichletBC(V, 0, "left"), NeumannBC(V, 1, "right")])
    found = infer(rod, None, Samples(PLACES, noisy(np.log1p(PLACES), 1e-3)), noise=1e-3)
    assert found[k](PLACES) == pytest.approx(1 + PLACES, rel=0.05)


@pytest.mark.slow
def test_a_field_of_h():
    # u = 2 + cos(x) cosh(y) is harmonic and insulated at y = 0, and fixes h on the top.
    def exact(x):
        return 2 + np.cos(x[0]) * np.cosh(x[1])

    V = FunctionSpace(fn.UnitSquareMesh(6, 6), "P", 2)
    h = Unknown("x", guess=3, positive=True)
    bcs = [DirichletBC(V, exact, ["left", "right"]), RobinBC(V, h, 5, "top")]
    points = np.array([np.linspace(0.05, 0.95, 19), np.full(19, 0.95)])
    samples = Samples(points, noisy(exact(points), 3e-4))
    found = infer(DiffusionEquation(V, bcs=bcs), None, samples, noise=3e-4)
    truth = np.cos(PLACES) * np.sinh(1) / (5 - exact([PLACES, 1]))
    band = 3 * found.std(h)(PLACES, 1)
    assert (np.abs(found[h](PLACES, 1) - truth) < band).all()
    assert np.median(band) < 0.03
    assert found[h](0.5, 0.5) == 0


@pytest.mark.parametrize("varies", ["x", "t"])
def test_a_known_factor(varies):
    # The source sin(πx) cos(t) is found from either of its factors.
    places = np.repeat(PLACES, 8)
    times = np.tile(np.arange(8) * np.pi / 4, 9)
    exact = np.sin(np.pi * places) * (np.exp(1j * times) / (np.pi**2 + 1j)).real
    V = line()
    unknown = Unknown(varies)
    source = sympy.cos(t) * unknown if varies == "x" else unknown * (lambda x: np.sin(np.pi * x[0]))
    rod = DiffusionEquation(V, source=source, bcs=[DirichletBC(V, 0)])
    samples = Samples(places, noisy(exact, 1e-4), times=times)
    found = infer(rod, TimePeriodic(), samples, 2 * np.pi, noise=1e-4)
    truth = np.sin(np.pi * PLACES) if varies == "x" else np.cos(PLACES)
    assert found[unknown](PLACES) == pytest.approx(truth, abs=0.02)
    assert found.residuals.std() < 1.2e-4


def heated(**options):
    V = line(4)
    return DiffusionEquation(V, **{"source": 2, "bcs": [DirichletBC(V, 0)], **options})


PARABOLA = Samples(PLACES, noisy(PLACES * (1 - PLACES), 0.002))


def test_numbers_that_only_act_as_a_ratio_are_named():
    k, c = positive(1), positive(3)
    rod = heated(diffusion=k, capacity=c, source=0)
    values = noisy(np.sin(np.pi * PLACES) * np.exp(-(np.pi**2) * 0.1), 0.01)
    start = InitialValue(sympy.sin(sympy.pi * x))
    with pytest.warns(AccuracyWarning, match="cannot tell apart .* diffusion .* capacity"):
        found = infer(rod, start, Samples(PLACES, values, times=0.1), 0.1, noise=0.01)
    assert found[k] / found[c] == pytest.approx(1, abs=0.05)
    assert found.std(k) == np.inf


@pytest.mark.parametrize(
    ("options", "noise", "message"),
    [
        ({"capacity": positive(1)}, 0.002, "No reading sees the unknown capacity"),
        ({"source": 2.02, "reaction": positive(1)}, 0.002, "reaction .* ends on a bound"),
        ({"diffusion": positive(2)}, 0.2, "band of the unknown diffusion .* too wide"),
    ],
)
def test_warnings_name_the_number(options, noise, message):
    with pytest.warns(AccuracyWarning, match=message):
        infer(heated(**options), None, PARABOLA, noise=noise)


def test_a_bound_of_the_equation_itself():
    V = line(4)
    h = Unknown(guess=1)
    source = Unknown()
    bcs = [DirichletBC(V, 0, "left"), fn.RadiationBC(V, h, 1e3, "right")]
    rod = DiffusionEquation(V, diffusion=100, source=source, bcs=bcs)
    samples = Samples(PLACES, noisy(900 * PLACES, 1.0))
    with pytest.warns(AccuracyWarning) as caught:
        found = infer(rod, None, samples, noise=1)
    assert "emissivity of the RadiationBC" in str(caught[0].message)
    assert "ends on a bound" in str(caught[0].message)
    assert found[h] == pytest.approx(1)


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr("femnbvp._inverse.calibration.search.MOST_STEPS", 1)
    with pytest.warns(AccuracyWarning) as caught:
        infer(heated(diffusion=positive(30)), None, PARABOLA, noise=0.002)
    assert "diffusion of the DiffusionEquation did not converge" in str(caught[0].message)


def without_guess_in_form():
    forms = pytest.importorskip("femnbvp.forms")
    V = line(2)
    F = (Unknown() * forms.TrialFunction(V) - 1) * forms.TestFunction(V) * forms.dx
    return fn.WeakEquation(V, F)


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        (without_guess_in_form, r"Write Unknown\(guess="),
        (lambda: heated(diffusion=Unknown(guess=-1)), "give a guess with which"),
        (lambda: heated(bcs=[RobinBC(line(4), Unknown(guess=0), 0)]), "starts from 0 for the h"),
        (lambda: heated(diffusion=lambda x: positive(1) * (1 + x[0])), "inside a callable"),
        (lambda: heated(source=Unknown("x") + 1), "a known factor, and no other arithmetic"),
        (lambda: heated(source=Unknown("x") * (lambda x, t: x[0] * t)), "shape . course"),
        (lambda: heated(diffusion=1 + u**2, source=Unknown("x")), "depends on u.*only numbers"),
    ],
)
def test_errors_give_the_remedy(equation, message):
    with pytest.raises((InputError, fn.IllPosedError), match=message):
        infer(equation(), None, PARABOLA, noise=0.002)
