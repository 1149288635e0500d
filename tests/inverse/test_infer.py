"""Readings come from formulas, and each figure is a mean over five draws of the noise."""

import pickle
import runpy

import numpy as np
import pytest
from discrete import sided_mesh
from inverse_problems import T, beck, doses, green, modes, plate, scores, triangle
from scipy import stats
from scripts import ROOT

import femnbvp as fn
from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    DirichletBC,
    InitialValue,
    InputError,
    NeumannBC,
    PointSource,
    RobinBC,
    Samples,
    Unknown,
    infer,
)

DRAWS = range(5)


def line(cells=16, degree=2):
    return fn.FunctionSpace(fn.UnitIntervalMesh(cells), "P", degree)


@pytest.mark.slow
@pytest.mark.parametrize(("sensors", "limit"), [(30, 0.05), (300, 0.02)])
def test_an_initial_state(sensors, limit):
    (V, equation), start, found = plate(32), Unknown("x"), []
    for seed in DRAWS:
        samples, noise = doses(sensors, seed)
        own = infer(equation, InitialValue(start), samples, T, noise=noise, tol=1e-2)
        found.append(scores(own[start].values, own.std(start).values, modes(V.basis.doflocs)))
    error, held, width = np.mean(found, axis=0)
    assert error < limit
    assert held >= 0.85
    assert width < 10


@pytest.mark.slow
@pytest.mark.parametrize("positive", [False, True])
def test_becks_flux(positive):
    times, found = np.linspace(0, 1.56, 200), []
    for seed in DRAWS if positive else range(2000, 2020):  # the benchmark's: the margin is thin
        own, flux = beck(seed, positive)
        found.append(scores(own[flux](times), own.std(flux)(times), triangle(times)))
        assert own[flux].min() >= 0 or not positive
    error, held, _ = np.mean(found, axis=0)
    assert error < 0.06
    assert held >= 0.85


def test_a_steady_leak_against_a_dense_calculation():
    V, place, power = fn.FunctionSpace(sided_mesh("tri", 20), "P", 2), Unknown(), Unknown()
    room = DiffusionEquation(V, source=PointSource(place, power), bcs=[DirichletBC(V, 0)])
    for seed in DRAWS:
        random = np.random.default_rng(seed)
        points, truth = random.uniform(0.05, 0.95, (2, 12)), [*random.uniform(0.2, 0.8, 2), 2]
        noise = 0.05 * 2 * green(points, truth)
        values = random.normal(20 * noise, noise)
        found = infer(room, None, Samples(points, values), noise=noise)
        means, stds = (np.append(of(place), of(power)) for of in (found.__getitem__, found.std))
        assert (np.abs(means - truth) < 3 * stds).all()

        grid = (np.mgrid[-30:31, -30:31].reshape(2, -1).T / 500 + truth[:2]).T
        responses = green(points[:, :, None], grid) / noise[:, None]
        precisions = (responses**2).sum(axis=0)
        table = np.vstack([grid, values / noise @ responses / precisions])
        logs = (table[2] ** 2 * precisions - np.log(precisions)) / 2
        weights = np.exp(logs - logs.max())
        dense = np.cov(table, aweights=weights, ddof=0).diagonal().copy()
        dense[2] += np.average(1 / precisions, weights=weights)
        assert stds == pytest.approx(np.sqrt(dense), rel=0.1)
        assert found.density(place).integral() == pytest.approx(1)


@pytest.mark.parametrize("stated", [True, False])
def test_one_number_is_that_of_least_squares(stated):
    V, heating, x = line(), Unknown(), np.linspace(0.05, 0.9, 9)
    rod = DiffusionEquation(V, source=heating, bcs=[DirichletBC(V, 293.15)])
    noise = np.linspace(0.01, 0.03, 9) if stated else np.full(9, 0.02)
    rises = np.random.default_rng(0).normal(4 * x * (1 - x), noise)
    column = x * (1 - x) / 2 / noise
    (best,), (squares,), *_ = np.linalg.lstsq(column[:, None], rises / noise, rcond=None)
    factor = 1 if stated else np.sqrt(squares / 8)

    found = infer(rod, None, Samples(x, 293.15 + rises), noise=noise if stated else None)
    assert found[heating] == pytest.approx(best)
    # Two deviations reach the quantile of Student's t that 2 is of the normal distribution.
    widening = 1 if stated else stats.t(8).ppf(stats.norm.cdf(2)) / 2
    assert found.std(heating) == pytest.approx(widening * factor / np.linalg.norm(column))
    assert found.noise == pytest.approx(factor * noise)
    assert found.residuals == pytest.approx(rises - best * column * noise, abs=1e-8)
    assert found.solution.std()(0.5) == pytest.approx(found.std(heating) / 8)
    assert found.solution.flux() == pytest.approx(-best)


def sine_rod(scale=1.0, offset=0.0, length=1.0, time=1.0, noise=0.002, seed=0):
    """An unknown start and an unknown heating, from sensors that are read three times."""
    V = fn.FunctionSpace(fn.IntervalMesh(16, 0, length), "P", 2)
    start, heating = Unknown("x"), Unknown()
    rod = DiffusionEquation(
        V, diffusion=length**2 / time, source=heating, bcs=[DirichletBC(V, offset)]
    )
    x, t = np.linspace(0.05, 0.95, 12).repeat(3), np.tile([0.005, 0.03, 0.2], 12)
    values = offset + scale * np.random.default_rng(seed).normal(sine(x, t), 0.002)
    samples = Samples(length * x, values, times=time * t)
    found = infer(rod, InitialValue(start), samples, 0.2 * time, noise=noise and noise * scale)
    return found, start, heating


def sine(x, t):
    return x * (1 - x) + np.sin(2 * np.pi * x) * np.exp(-4 * np.pi**2 * t)


def test_several_unknowns_with_an_estimated_noise():
    x, noises, held = np.linspace(0.02, 0.98, 25), [], []
    for seed in DRAWS:
        found, start, heating = sine_rod(noise=None, seed=seed)
        assert abs(found[heating] - 2) < 3 * found.std(heating) < 0.05
        u = found.solution
        noises.append(found.noise)
        held += [np.abs(u(t)(x) - sine(x, t)) < 2 * u.std(t)(x) for t in (0, 0.01, 0.2)]
    assert np.mean(noises) == pytest.approx(0.002, rel=0.15)
    assert np.mean(held) > 0.8
    assert u.std(0).values == pytest.approx(found.std(start).values)
    assert u.std(1e-9).values == pytest.approx(found.std(start).values, rel=0.05)
    assert u.std(0.2).max() < u.std(0.01).max() < u.std(0).max() < 0.02


def test_units_and_offsets_change_nothing():
    def reduced(scale=1.0, offset=0.0, time=1.0, length=1.0):
        found, start, heating = sine_rod(scale, offset, length, time)
        parts = found[start].values - offset, 100 * found.std(start).values
        return np.append(parts, time * found[heating]) / scale

    assert reduced(1e-9, 0, 1e8, 1e-6) == pytest.approx(plain := reduced(), abs=1e-4)
    assert reduced(0.1, 293.15) == pytest.approx(plain, abs=1e-4)


@pytest.mark.parametrize("varies", ["x", "t"])
def test_an_unknown_may_carry_all_of_a_level_in_kelvin(varies):
    V, wall = fn.FunctionSpace(sided_mesh("quad", 8), "P", 2), Unknown(varies)
    equation = DiffusionEquation(V, bcs=[DirichletBC(V, wall, "left")])
    x, y, t = np.random.default_rng(0).random((3, 20))
    if varies == "x":
        values = 293 + np.cos(np.pi * y) * np.cosh(np.pi * (1 - x)) / np.cosh(np.pi)
        found = infer(equation, None, Samples([x, y], values), noise=1e-3)
        estimate = found[wall](0, 0.25)
    else:
        root = np.sqrt(2j * np.pi)
        values = 293 + (np.cosh(root * (1 - x)) / np.cosh(root) * np.exp(2j * np.pi * t)).real
        found = infer(equation, fn.TimePeriodic(), Samples([x, y], values, times=t), 1, noise=1e-3)
        estimate = found[wall](0.125)
    assert estimate == pytest.approx(293 + np.sqrt(0.5), abs=2e-3)
    assert abs(found.residuals.mean()) < 1e-6


def test_the_deviations_survive_saving(tmp_path):
    u = sine_rod()[0].solution
    for copy in fn.read_solution(u.save(tmp_path / "u.npz")), pickle.loads(pickle.dumps(u)):
        assert copy.std(0.01).values == pytest.approx(u.std(0.01).values, rel=0.02)


def test_positive_holds_for_numbers_and_fields():
    V, x = line(24, 1), np.linspace(0.04, 0.96, 15)
    sink = Unknown(positive=True)
    rod = DiffusionEquation(V, source=sink, bcs=[DirichletBC(V, 0)])
    assert infer(rod, None, Samples([0.5], [-0.01]), noise=0.1)[sink] == pytest.approx(0, abs=1e-6)

    tent = np.minimum(0.7 * x, 0.3 * (1 - x))  # from a unit source at 0.3
    samples = Samples(x, np.random.default_rng(0).normal(tent, 0.002))
    for positive in False, True:
        source = Unknown("x", positive=positive)
        rod = DiffusionEquation(V, source=source, bcs=[DirichletBC(V, 0)])
        found = infer(rod, None, samples, noise=0.002)
        assert (found[source].min() >= 0) == positive
        assert found[source].integral() == pytest.approx(1, abs=0.1)
        assert np.sqrt(np.mean(found.residuals**2)) < 0.003


def test_a_positive_field_can_be_narrow():
    V, leak = plate(20)[0], Unknown("x", positive=True)
    room = DiffusionEquation(V, source=leak, bcs=[DirichletBC(V, 0)])
    random = np.random.default_rng(0)
    points = random.uniform(0.05, 0.95, (2, 25))
    values = green(points, (0.7, 0.35)) * random.normal(1, 0.05, 25)
    found = infer(room, None, Samples(points, values), noise=0.05 * values)
    assert (found.noise == 0.05 * values).all()
    near = fn.interpolate(lambda x: np.hypot(x[0] - 0.7, x[1] - 0.35) < 0.15, V).values
    assert fn.Function(V, near * found[leak].values).integral() == pytest.approx(1, abs=0.15)


def test_numbers_under_a_coefficient_of_time():
    V, start, heating = line(2, 1), Unknown(), Unknown()
    fan = fn.TimeSeries([0, 1, 2], [-1e9, -3e9, -3e9], kind="step")
    body = DiffusionEquation(V, capacity=1e9, reaction=fan, source=heating)
    times = np.array([0.3, 0.8, 1.2, 1.9])
    early, late = np.exp(-times.clip(max=1)), np.exp(-3 * (times - 1).clip(0))
    columns = np.column_stack([early * late, 1e-9 * ((1 - early) * late + (1 - late) / 3)])
    samples = Samples([0.5], columns @ [300, 4e11], times=times)
    found = infer(body, InitialValue(start), samples, 2, noise=0.1)
    scaled = columns * [1, 1e9]
    covariance = 0.01 * np.linalg.inv(scaled.T @ scaled)
    assert [found[start], found[heating]] == pytest.approx([300, 4e11], rel=1e-5)
    assert found.std(heating) == pytest.approx(1e9 * covariance[1, 1] ** 0.5, rel=1e-5)
    variance = scaled[2] @ covariance @ scaled[2]
    assert found.solution.std(1.2)(0.5) == pytest.approx(variance**0.5, rel=1e-5)


def test_plots_show_the_band_and_the_sensors():
    from matplotlib.figure import Figure

    found, start, _ = sine_rod()
    band, sensors = found[start].plot(Figure().subplots()).axes[0].collections
    top = band.get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((found[start] + 2 * found.std(start)).values.max())
    assert sensors.get_offsets()[:, 0].data == pytest.approx(np.linspace(0.05, 0.95, 12))

    samples, noise = doses(12, 0, 0.1)
    found = infer(plate(6)[1], InitialValue(start), samples, T, noise=noise)
    marks = found.std(start).plot(Figure().subplots()).axes[0].collections[-1].get_offsets()
    assert np.sort(marks[:, 0].data) == pytest.approx(np.sort(samples.points[0]))


def test_readings_that_cannot_be_fitted_are_named():
    V, x = line(), np.linspace(0.1, 0.9, 9)
    rod = DiffusionEquation(V, source=Unknown(), bcs=[DirichletBC(V, 0)])
    values = x * (1 - x) + 0.2 * (np.arange(9) == 6)
    with pytest.warns(AccuracyWarning, match=r"cannot fit .* Furthest off: reading 6 at \(0.7\)"):
        found = infer(rod, None, Samples(x, values), noise=0.001)
    assert found.noise > 0.03


@pytest.mark.parametrize("varies", [None, "t"])
def test_an_unknown_that_no_reading_sees_is_named(varies):
    V, near, far = line(40), Unknown(), Unknown(varies)
    rod = DiffusionEquation(V, bcs=[NeumannBC(V, near, "left"), NeumannBC(V, far, "right")])
    times = np.array([1e-3, 2e-3, 3e-3])
    samples = Samples([0.0], 2 * np.sqrt(times / np.pi), times=times)
    with pytest.warns(AccuracyWarning, match="No reading sees the unknown flux .*right"):
        found = infer(rod, InitialValue(0), samples, 3e-3, noise=1e-4)
    assert found[near] == pytest.approx(1, abs=0.01)
    assert (found.std(far).min() if varies else found.std(far)) > 100


def test_unknowns_that_cannot_be_told_apart_are_named():
    V, flux, ambient = line(), Unknown(), Unknown()
    rod = DiffusionEquation(V, bcs=[NeumannBC(V, flux, "left"), RobinBC(V, 2, ambient, "left")])
    with pytest.warns(AccuracyWarning, match="tell apart the unknown flux .* the unknown ambient"):
        found = infer(rod, None, Samples([0.2, 0.5, 0.7], [3, 3, 3]), noise=0.1)
    assert found.std(flux) == found.std(ambient) == np.inf


def test_mirror_images_of_a_place_are_named():
    V, place = plate(12)[0], Unknown()
    room = DiffusionEquation(V, source=PointSource(place, 1), bcs=[DirichletBC(V, 0)])
    points = np.array([[0.2, 0.4, 0.6, 0.8]] * 2)  # on the diagonal
    with pytest.warns(AccuracyWarning, match="cannot tell apart distant places"):
        found = infer(room, None, Samples(points, green(points, (0.25, 0.75))), noise=0.002)
    assert np.sort(found[place]) == pytest.approx([0.25, 0.75], abs=0.03)
    assert (found.std(place) > 0.2).all()


ONE = Samples([0.5], [1.0])


def rod(**options):
    V = line(4)
    return DiffusionEquation(V, **{"source": Unknown(), "reaction": -1, **options})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: infer(rod(), None, Samples([1.5], [1]), noise=1), "outside the mesh"),
        (
            lambda: infer(rod(), InitialValue(0), Samples([0.5], [1], windows=(0, 2)), 1, noise=1),
            r"windows\[0\] = \(0, 2\) is outside \[0, T\]",
        ),
        (lambda: Samples([0.5], [1], windows=(2, 1)), "ends before it starts"),
        (lambda: Samples([0.5], [1], times=1, windows=(0, 1)), "times or windows, not both"),
        (lambda: Samples([0.1, 0.2], [1, 2], times=[1, 2, 3]), r"the shape \(2,\)"),
        (lambda: Samples([0.5], [np.nan]), r"values\[0\] is NaN"),
        (lambda: Samples([0.5], [1], times=np.array([20], "m8[ns]")), "plain numbers"),
        (
            lambda: infer(
                rod(), InitialValue(0), Samples([0.5], [1], times="2020-01-01"), 1, noise=1
            ),
            "are dates, but T has none",
        ),
        (lambda: infer(rod(), None, ONE, noise=[1, 2]), "one for each of the 1 readings"),
        (lambda: infer(rod(), None, ONE, noise=[0.0]), "add a floor"),
        (lambda: infer(rod(), None, ONE), "noise cannot be estimated"),
        (lambda: infer(rod(), None, [1.0]), "must be Samples"),
        (lambda: infer(rod(), None, ONE, 1, noise=1), "has no T"),
        (lambda: infer(rod(), InitialValue(0), ONE, noise=1), "needs T"),
        (lambda: infer(rod(), None, Samples([0.5], [1], times=1), noise=1), "has no time"),
        (lambda: infer(rod(source=1), None, ONE, noise=1), "holds an Unknown"),
        (lambda: infer(rod(source=Unknown("t")), None, ONE, noise=1), "has no time"),
        (lambda: infer(rod(), InitialValue(Unknown("t")), ONE, 1, noise=1), "not depend on time"),
        (
            lambda: infer(rod(diffusion=lambda u: 1 + u, source=Unknown("x")), None, ONE, noise=1),
            "depends on u",
        ),
        (
            lambda: infer(rod(diffusion=lambda t: 1 + t), InitialValue(Unknown("x")), ONE, 1),
            "diffusion depends on time, and then only numbers",
        ),
        (lambda: infer(rod(reaction=1j), None, ONE, noise=1), "complex"),
        (lambda: infer(fn.MatrixEquation([[-1.0]]), None, ONE, noise=1), "a MatrixEquation"),
        (lambda: infer(rod(), None, ONE, noise=1)[Unknown()], "not an Unknown of this problem"),
        (lambda: fn.solve(rod()), r"source of DiffusionEquation is Unknown\(\).* infer"),
        (lambda: fn.solve(rod(source=0), InitialValue(Unknown("x")), 1), "infer"),
        (lambda: rod(diffusion=Unknown()), "diffusion of DiffusionEquation cannot be an Unknown"),
        (lambda: RobinBC(line(2), Unknown(), 0), "h of RobinBC cannot be an Unknown"),
        (lambda: fn.TimeAverage(Unknown("x")), "cannot be an Unknown"),
        (lambda: fn.TimeAverage(Samples([0.5], [1], times=1), noise=1), "use infer"),
        (lambda: rod(diffusion=2 * Unknown()), "without a guess"),
        (lambda: Unknown("y"), r'Unknown\("x"\) for a field'),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(InputError, match=words):
        call()


@pytest.mark.slow
def test_the_benchmark_of_cost_measures_each_job(capsys):
    runpy.run_path(str(ROOT / "benchmarks" / "surveys" / "inference.py"))["cost"](None, quick=True)
    header, _, *lines = capsys.readouterr().out.splitlines()
    assert header.startswith("| 625 dofs, 20 sensors |")
    rows = [line.strip("| ").split(" | ") for line in lines]
    assert [row[0] for row in rows] == [
        "a solve from an exact average",
        "an unknown initial state, with `std`",
        "an unknown source, with `std`",
    ]
    seconds, solves, gigabytes = np.array([row[1:] for row in rows], float).T
    assert (seconds >= 0).all()
    assert solves[0] == 1
    assert 0 < gigabytes[0] <= gigabytes[1] <= gigabytes[2]
