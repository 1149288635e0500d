"""The model of the readings against `solve`, which reaches them by another method."""

import numpy as np
import pytest
import skfem
from discrete import sided_mesh
from skfem.models import laplace

import femnbvp as fn
from femnbvp import (
    DiffusionEquation,
    DirichletBC,
    InitialValue,
    NeumannBC,
    PointSource,
    RobinBC,
    Total,
    Unknown,
)

T = 0.2
CONDITIONS = {
    "steady": None,
    "initial": InitialValue(lambda x: 1 + x[0]),
    "periodic": fn.TimePeriodic(),
    "average": fn.NonlocalCondition(2.0, weight=1 / T, at={T: 0.1}),
    "nonlocal": fn.NonlocalCondition(1.0, at={0: 1, T / 3: 0.5}, weight=lambda t: t),
}


def space(cell="tri", degree=1, n=4, **options):
    return fn.FunctionSpace(sided_mesh(cell, n, 0.15 * (not options)), "P", degree, **options)


def read(equation, condition, sensors=8, times=3):
    """Exact readings, some at instants and some over windows."""
    random = np.random.default_rng(0)
    u = fn.solve(equation, condition, T, tol=1e-7) if condition else fn.solve(equation)
    dim = u.space.mesh.dim()
    points = random.random((dim, sensors))
    if condition is None:
        return fn.Samples(points, u(*points))
    windows = np.sort(T * random.random((sensors * times, 2)))
    windows[::2, 0] = windows[::2, 1]
    history = u.history.at(*points)
    values = [
        history.integral(a, b)[i // times] / (b - a) if b > a else history(a)[i // times]
        for i, (a, b) in enumerate(windows)
    ]
    return fn.Samples(points.repeat(times, axis=1), values, windows=windows)


def check_numbers(declare, values, condition):
    unknowns = [Unknown() for _ in values]
    samples = read(declare(*values), condition)
    found = fn.infer(declare(*unknowns), condition, samples, condition and T, noise=1e-3)
    assert [found[unknown] for unknown in unknowns] == pytest.approx(values, rel=1e-4)
    assert np.abs(found.residuals).max() < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("condition", CONDITIONS)
def test_numbers_in_every_place(condition):
    V = space()

    def declare(east, point, total, flux, ambient):
        return DiffusionEquation(
            V,
            velocity=(2, 1),
            source=[
                {"west": 1, "east": east},
                PointSource((0.3, 0.6), point),
                Total(total, "west"),
            ],
            bcs=[NeumannBC(V, flux, "left"), RobinBC(V, 5, ambient, "right")],
        )

    check_numbers(declare, [3.0, -2.0, 5.0, 1.5, 4.0], CONDITIONS[condition])


def with_contact(a, b):
    mesh = sided_mesh("quad", 4, 0).with_boundaries({"seam": lambda x: x[0] == 0.5}, False)
    V = fn.FunctionSpace(mesh, "P", 1, cut="seam")
    return DiffusionEquation(
        V,
        source={"west": 0, "east": a},
        bcs=[fn.ContactBC(V, 3, "seam"), DirichletBC(V, b, "left")],
    )


def with_periodic_sides(a, b):
    V = fn.FunctionSpace(sided_mesh("tri", 4, 0), "P", 1)
    bcs = [fn.PeriodicBC(V, "left", "right"), DirichletBC(V, b, "rest")]
    return DiffusionEquation(V, velocity=(3, 0), source={"west": a, "east": 0}, bcs=bcs)


def of_revolution(a, b):
    V = space(axisymmetric=True)
    bcs = [RobinBC(V, 2, b, "right"), NeumannBC(V, Total(a), "rest")]
    return DiffusionEquation(V, source={"west": a, "east": 0}, bcs=bcs)


def in_three_dimensions(a, b):
    V = space("tet", 1, 3)
    return DiffusionEquation(V, source=a, bcs=[DirichletBC(V, b, "left")])


def weak(a, b):
    V = space("line", 3)
    load = skfem.LinearForm(lambda v, w: w.x[0] * v)
    return fn.WeakEquation(V, laplace, L=[(load, a)], bcs=[DirichletBC(V, b, "left")])


MODELS = [with_contact, with_periodic_sides, of_revolution, in_three_dimensions, weak]


@pytest.mark.parametrize("declare", MODELS)
def test_numbers_in_every_kind_of_model(declare):
    check_numbers(declare, [3.0, -2.0], CONDITIONS["initial"])


def check_fitted(declare, value, unknown, condition, **options):
    """The readings of the estimate, by `solve`, must be those that the inference took them for."""
    samples = read(declare(value), condition, **options)
    noise = 1e-3 * np.ptp(samples.values)
    found = fn.infer(declare(unknown), condition, samples, condition and T, noise=noise)
    assert np.sqrt(np.mean(found.residuals**2)) < noise
    return found[unknown], found.std(unknown)


def wave(t):
    return 2 + np.sin(2 * np.pi * t / T + 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "condition"),
    [
        ("source", "periodic"),
        ("power", "nonlocal"),
        ("value", "initial"),
        ("value", "periodic"),
        ("ambient", "periodic"),
    ],
)
def test_histories(place, condition):
    V = space("line", 2, 8)

    def declare(history):
        given = {"source": 1, "power": 1, "value": 2, "ambient": 0, place: history}
        bcs = [DirichletBC(V, given["value"], "left"), RobinBC(V, 5, given["ambient"], "right")]
        source = [given["source"], PointSource(0.4, given["power"])]
        return DiffusionEquation(V, diffusion=3, source=source, bcs=bcs)

    estimate, std = check_fitted(declare, wave, Unknown("t"), CONDITIONS[condition], times=5)
    times = np.linspace(0.1, 0.9, 41) * T
    assert np.abs(estimate(times) - wave(times)).max() < 0.1
    assert np.mean(np.abs(estimate(times) - wave(times)) < 2 * std(times)) > 0.9


def pattern(x):
    return 2 + np.sin(2 * x[1]) + np.cos(2 * np.pi * x[0]) / 3


@pytest.mark.parametrize(
    ("declare", "condition"),
    [
        (lambda q: with_contact(q, 1), "initial"),
        (lambda q: with_contact(1, q), "steady"),
        (lambda q: with_periodic_sides(q, 1), "periodic"),
        (lambda q: with_periodic_sides(1, q), "nonlocal"),
        (lambda q: of_revolution(1, q), "average"),
        (lambda q: in_three_dimensions(q, 0), "steady"),
        (lambda q: in_three_dimensions(0, q), "initial"),
    ],
)
def test_fields_in_the_body_and_on_boundaries(declare, condition):
    estimate, std = check_fitted(
        declare, pattern, Unknown("x"), CONDITIONS[condition], sensors=30, times=1
    )
    unknown = std.values > 0
    exact = fn.interpolate(pattern, estimate.space).values[unknown]
    errors = np.abs(estimate.values[unknown] - exact)
    assert np.linalg.norm(errors) < 0.1 * np.linalg.norm(exact)
