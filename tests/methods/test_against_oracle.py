"""Finite-element problems against the exact solution in time on the same space."""

import numpy as np
import pytest
import skfem
from discrete import sided_mesh
from oracle import Modes, Rule, Wave, hard_times, trajectory
from scipy import linalg
from skfem.helpers import dot, grad

import femnbvp as fn

TOL = 1e-8


def matrices(V, diffusion=lambda x: 1.0, capacity=lambda x: 1.0, reaction=0.0, velocity=0.0):
    def a(u, v, w):
        return diffusion(w.x) * dot(grad(u), grad(v)) + (velocity * grad(u)[0] - reaction * u) * v

    mass = skfem.BilinearForm(lambda u, v, w: capacity(w.x) * u * v)
    return mass.assemble(V.basis).toarray(), skfem.BilinearForm(a).assemble(V.basis).toarray()


def rod(cells=50, degree=2):
    nodes = np.linspace(0, 1, cells + 1)
    nodes[1:-1] += np.random.default_rng(0).uniform(-0.3, 0.3, cells - 1) / cells
    return fn.FunctionSpace(skfem.MeshLine(nodes), "P", degree)


def averaged(modes, initial, T):
    """The time average of the solution that starts from `initial`."""
    z = modes.rates.astype(float) * T
    return modes.vectors @ (np.expm1(z) / z * (modes.dual @ modes.mass @ initial))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reaction", "insulated", "T", "data"),
    [
        (4 * np.pi**2 - 1, False, 2 * np.pi, "smooth"),
        *[(0, True, T, "smooth") for T in (1e-5, 1e-3, 1.0, 1e3)],
        (0, True, 1e3, "noise"),
        (0, False, 0.1, "noise"),
        (0, False, 0.05, "jump"),
        (0, False, 30.0, "jump"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*noise=:femnbvp.AccuracyWarning")
def test_time_average(reaction, insulated, T, data):
    V = rod()
    x = V.basis.doflocs[0]
    free = np.arange(len(x)) if insulated else V.basis.complement_dofs(V.basis.get_dofs())
    modes = Modes.of_symmetric(*(m[np.ix_(free, free)] for m in matrices(V, reaction=reaction)))
    f = np.zeros(len(x))
    f[free] = {
        "smooth": lambda: (np.exp(x) * np.sin(3 * np.pi * x))[free],
        "noise": lambda: np.random.default_rng(1).standard_normal(len(free)),
        "jump": lambda: averaged(modes, 1.0 * (x[free] > 0.4), T),
    }[data]()
    equation = fn.DiffusionEquation(
        V, reaction=reaction, bcs=[] if insulated else [fn.DirichletBC(V, 0)]
    )
    u, times = fn.solve(equation, fn.TimeAverage(fn.Function(V, f)), T), hard_times(T)
    expected = trajectory(modes, Rule(f[free], weight=1 / T), T, times)
    assert modes.error(u.values(times)[:, free], expected) < 10 * TOL


@pytest.mark.slow
@pytest.mark.parametrize("peclet", [10, 100, 1000])
def test_convection(peclet):
    V, T = rod(100), 0.5
    free = V.basis.complement_dofs(V.basis.get_dofs())
    M, K = (m[np.ix_(free, free)] for m in matrices(V, lambda x: 1 / peclet, velocity=1.0))
    A, initial = -linalg.solve(M, K), 1.0 * (abs(V.basis.doflocs[0, free] - 0.3) < 0.1)
    f = np.zeros(V.basis.N)
    f[free] = linalg.solve(T * A, linalg.expm(T * A) @ initial - initial)
    equation = fn.DiffusionEquation(
        V, diffusion=1 / peclet, velocity=[1], bcs=[fn.DirichletBC(V, 0)]
    )
    u, times = fn.solve(equation, fn.TimeAverage(fn.Function(V, f)), T), hard_times(T)
    expected = np.array([linalg.expm(t * A) @ initial for t in times])
    assert Modes(M, None, None, None).error(u.values(times)[:, free], expected) < 10 * TOL


@pytest.mark.slow
@pytest.mark.parametrize("T", [1e-4, 1.0, 1e3])
@pytest.mark.parametrize("offset", [0.0, 1e3])
@pytest.mark.parametrize("kind", ["cosine", "step"])
@pytest.mark.parametrize("tol", [1e-4, TOL])
def test_a_periodic_state_whose_steady_load_cancels_the_offset_of_a_moving_one(
    T, offset, kind, tol
):
    V = rod(30)
    free = V.basis.complement_dofs(V.basis.get_dofs())
    M, K = (m[np.ix_(free, free)] for m in matrices(V))
    load = M @ (V.basis.doflocs[0, free] > 0.4)
    steady = M @ np.ones(len(free)) / 1e3 - offset * load
    if kind == "cosine":
        value = lambda t: offset + np.cos(4 * np.pi * t / T + 1)  # noqa: E731
        waves = [(Wave.cosine(T, 4 * np.pi / T, 1), load), (Wave.constant(T), offset * load)]
    else:
        steps = T * np.array([0, 0.3, 1]), offset + np.array([1, -1, -1])
        value, waves = fn.TimeSeries(*steps, kind="step"), [(Wave.series(*steps, "step"), load)]
    equation = fn.MatrixEquation(-K, M, source=[(steady, 1), (load, value)])
    u, times = fn.solve(equation, fn.TimePeriodic(), T, tol=tol), hard_times(T)
    rule, modes = Rule(0 * load, {0.0: 1, T: -1}, periodic=True), Modes.of_symmetric(M, K)
    expected = trajectory(modes, rule, T, times, [*waves, (Wave.constant(T), steady)])
    assert modes.error(u.values(times), expected) < 10 * tol
    assert kind == "step" or u.info.terms < 20


def conditions(T):
    """Each as a function of f, with the oracle's rule."""
    at = {0.0: 2.0, 0.4 * T: -1.0, T: 0.5}
    return {
        "average": (fn.TimeAverage, {"weight": 1 / T}),
        "periodic": (lambda f: fn.TimePeriodic(), {"at": {0.0: 1, T: -1}, "periodic": True}),
        "initial": (fn.InitialValue, {"at": {0.0: 1}}),
        "points": (lambda f: fn.NonlocalCondition(f, at=at), {"at": at}),
        "weighted": (
            lambda f: fn.NonlocalCondition(f, at={T: 1}, weight=lambda t: np.exp(-t / T) / T),
            {"at": {T: 1}, "weight": 1 / T, "decay": -1 / T},
        ),
    }


@pytest.mark.slow
@pytest.mark.parametrize("kind", conditions(1.0))
@pytest.mark.parametrize("contrast", ["diffusion", "capacity"])
# T times the fastest rate is 1e9 here, so rounding in a differentiated f comes close to the limit.
@pytest.mark.filterwarnings("ignore:Rounding limits:femnbvp.AccuracyWarning")
@pytest.mark.filterwarnings("ignore:.*noise=:femnbvp.AccuracyWarning")
def test_square_waves_across_a_contrast_of_a_million(kind, contrast):
    V, T = fn.FunctionSpace(sided_mesh("tri", 8), "P", 1), 0.3
    centres = V.mesh.p[:, V.mesh.t].mean(axis=1)
    mesh = V.mesh.with_subdomains(
        {"a": np.flatnonzero(centres[0] < 0.5), "b": np.flatnonzero(centres[0] >= 0.5)}
    )
    V = fn.FunctionSpace(mesh, "P", 1)
    extreme = 1e6 if contrast == "diffusion" else 1e-6
    M, K = matrices(V, **{contrast: lambda x: np.where(centres[0] < 0.5, extreme, 1.0)[:, None]})
    fixed = V.basis.get_dofs("left").all()
    free = V.basis.complement_dofs(fixed)
    heating, wall = (
        (T * np.array([0, 0.25, 0.6, 1]), [3, -1, 2, 2]),
        (T * np.array([0, 0.5, 1]), [1, -1, -1]),
    )
    equation = fn.DiffusionEquation(
        V,
        source=fn.TimeSeries(*heating, kind="step"),
        bcs=[fn.DirichletBC(V, fn.TimeSeries(*wall, kind="step"), "left")],
        **{contrast: {"a": extreme, "b": 1}},
    )
    condition, parts = conditions(T)[kind]
    wall_wave = Wave.series(*wall, "step")
    f = np.maximum(V.basis.doflocs[0] - 0.6, 0) + float(Rule(None, **parts)(wall_wave))
    rule = Rule(f[free] * (kind != "periodic"), **parts)
    forcing = [
        (Wave.series(*heating, "step"), matrices(V)[0].sum(axis=1)[free]),
        (wall_wave, -K[:, fixed].sum(axis=1)[free], -M[:, fixed].sum(axis=1)[free]),
    ]
    modes = Modes.of_symmetric(M[np.ix_(free, free)], K[np.ix_(free, free)])
    times = np.concatenate([hard_times(T), T * (0.5 + np.array([-1e-9, 0, 1e-10, 1e-7, 1e-3]))])
    u = fn.solve(equation, condition(fn.Function(V, f)), T)
    assert (
        modes.error(u.values(times)[:, free], trajectory(modes, rule, T, times, forcing)) < 10 * TOL
    )
