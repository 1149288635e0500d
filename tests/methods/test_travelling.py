"""Steps for solutions that travel, against many short steps and against a subspace."""

import numpy as np
import pytest
import skfem
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass

import femnbvp as fn

MESH = fn.UnitIntervalMesh(1001)
SPEED = 1.2
DIFFUSION = 1e-3
TIMES = np.linspace(0, 1, 101)


def pipe(inlet, diffusion=DIFFUSION):
    V = fn.FunctionSpace(MESH, "P", 1)
    bcs = [fn.DirichletBC(V, inlet, "left")]
    return fn.DiffusionEquation(V, diffusion=diffusion, velocity=SPEED, bcs=bcs)


def by_midpoint_rule(inlet, start, steps):
    """The pipe at the `TIMES`. The inlet's change in each step enters through the mass matrix."""
    basis = skfem.Basis(MESH, skfem.ElementLineP1())
    convection = skfem.BilinearForm(lambda u, v, _: SPEED * u.grad[0] * v).assemble(basis)
    K = DIFFUSION * laplace.assemble(basis) + convection
    M = 2 * steps * mass.assemble(basis)
    implicit = splu((M + K)[1:, 1:].tocsc())
    of_inlet = (M + K)[1:, 0].toarray().ravel()
    explicit = (M - K)[1:]
    states = [start(MESH.p)]
    for step in range(1, steps + 1):
        value = inlet(step / steps)
        states.append(np.append(value, implicit.solve(explicit @ states[-1] - value * of_inlet)))
    return np.array(states[:: steps // 100])


def extrapolated(inlet, start, order):
    coarse, fine = (by_midpoint_rule(inlet, start, steps) for steps in (2000, 4000))
    return fine + (fine - coarse) / (2**order - 1)


def relative_error(u, exact):
    """The error over the swing. On a uniform mesh, the norm of the dofs is about that of u."""
    error = np.linalg.norm(u.values(TIMES) - exact, axis=1).max()
    return error / np.linalg.norm(exact - exact.mean(), axis=1).max()


def warm_spot(x):
    return 293 + np.exp(-(((x[0] - 0.3) / 0.05) ** 2))


@pytest.mark.slow
def test_a_carried_spot_in_kelvin_is_stepped_within_tol_and_its_estimate():
    def inlet(t):
        return 293 + np.sin(5 * t) ** 2

    exact = extrapolated(inlet, warm_spot, order=2)
    for tol in 1e-2, 1e-4, 1e-6:
        u = fn.solve(pipe(inlet), fn.InitialValue(warm_spot), 1, tol=tol)
        assert u.info.method == "steps"
        assert relative_error(u, exact) <= u.info.error_estimate <= tol


@pytest.mark.filterwarnings("ignore::femnbvp.AccuracyWarning")
def test_steps_pass_the_jumps_of_an_inlet():
    switches = [0.125, 0.405]
    inlet = fn.TimeSeries([0, *switches, 1], [0, 1, 0, 0], kind="step")
    u = fn.solve(pipe(inlet), fn.InitialValue(0), 1, tol=1e-3)
    # The midpoint rule smears each jump over the step before it, which is an error of order 1.
    exact = extrapolated(lambda t: float(switches[0] <= t < switches[1]), lambda x: 0 * x[0], 1)
    assert u.info.method == "steps"
    assert relative_error(u, exact) <= 1e-3


@pytest.mark.slow
def test_steps_follow_a_torch_with_fluxes_and_histories_and_are_saved(tmp_path):
    def torch(x, t):
        return (t < 0.83) * np.exp(-(((x[0] - 1.2 * t + 0.1) / 0.05) ** 2))

    V = fn.FunctionSpace(MESH, "P", 1)
    rod = fn.DiffusionEquation(V, diffusion=0.01, source=torch, bcs=[fn.DirichletBC(V, 0)])
    u = fn.solve(rod, fn.InitialValue(0), 1, tol=1e-4)
    exact = fn.solve(rod, fn.InitialValue(0), 1, tol=1e-5, method=fn.Krylov())
    assert (u.info.method, exact.info.method) == ("steps", "krylov")
    u.save(tmp_path / "u.npz")
    flux = exact.history.flux("left")(TIMES)
    for found in u, fn.read_solution(tmp_path / "u.npz"):
        assert relative_error(found, exact.values(TIMES)) <= 1e-4
        assert found.history.flux("left")(TIMES) == pytest.approx(flux, abs=1e-3 * abs(flux).max())
        hottest = found.history.at(0.5)
        assert hottest.max() == pytest.approx(exact(hottest.argmax())(0.5), rel=1e-4)


@pytest.mark.parametrize(("diffusion", "T"), [(0.3, 1), (0.3, 1000), (1e-3, 0.002)])
def test_what_spreads_faster_than_it_travels_stays_in_a_subspace(diffusion, T):
    u = fn.solve(pipe(293, diffusion), fn.InitialValue(warm_spot), T, tol=1e-3)
    assert u.info.method == "krylov"


def test_a_flow_that_changes_nothing_is_solved():
    u = fn.solve(pipe(293), fn.InitialValue(293), 1, tol=1e-6)
    assert np.abs(u.values(3) - 293).max() < 1e-10
