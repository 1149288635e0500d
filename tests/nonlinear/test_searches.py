"""Searches end at the state that the system itself would reach, or say that there is none."""

import numpy as np
import pytest
import sympy as sp
from scipy import sparse
from scipy.interpolate import interp1d

from femnbvp import (
    AccuracyWarning,
    ConvergenceError,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InitialValue,
    InputError,
    MatrixEquation,
    NeumannBC,
    PhaseChange,
    RobinBC,
    TimePeriodic,
    TimeSeries,
    UnitIntervalMesh,
    solve,
)
from femnbvp._methods.wellposedness import accepting

x, t, state = sp.symbols("x t u")
POINT = FunctionSpace(UnitIntervalMesh(1), "P", 1)
V = FunctionSpace(UnitIntervalMesh(30), "P", 2)
ENDS = [DirichletBC(V, 0)]


@pytest.mark.parametrize(
    "source", [lambda u: -40 * u / (u + 0.02), lambda x, u: -40 * u / (u + 0.02) + 0 * x[0]]
)
def test_a_saturating_sink_leaves_the_concentration_positive(source):
    film = DiffusionEquation(V, source=source, bcs=[DirichletBC(V, 2, "left")])
    # The first integral of u'' = f(u) gives the slope at the face.
    assert solve(film).flux("left") == pytest.approx(np.sqrt(80 * (2 - 0.02 * np.log(101))), 1e-3)


def test_an_undershoot_does_not_pass_the_pole_of_a_sink():
    film = DiffusionEquation(
        V, source=lambda u: -40 * u / (u + 0.02), bcs=[DirichletBC(V, 2, "left")]
    )
    end = solve(film, InitialValue(0), 0.5, tol=1e-2)(0.5)
    assert end(0.1) == pytest.approx(solve(film)(0.1), 1e-2)
    assert abs(end(0.8)) < 1e-3


def test_an_undershoot_does_not_pass_the_pole_of_a_capacity():
    W = FunctionSpace(UnitIntervalMesh(6), "P", 2)
    step = TimeSeries([0, 1, 30], [0, 1, 1], kind="step")
    traps = DiffusionEquation(
        W, capacity=lambda u: 1 + 100 / (1 + 50 * u) ** 2, bcs=[DirichletBC(W, step, "left")]
    )
    uptake = solve(traps, InitialValue(0), 30, tol=1e-2).history.flux("left").integral()
    assert uptake == pytest.approx(1 + 100 / 51, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["diffusion", "capacity"])
def test_an_undershoot_past_the_end_of_a_table(name):
    W = FunctionSpace(UnitIntervalMesh(8), "P", 2)

    def middle(table):
        bar = DiffusionEquation(W, bcs=[DirichletBC(W, 800, "left")], **{name: lambda u: table(u)})
        return solve(bar, InitialValue(20), 0.1, tol=1e-3)(0.1)(0.5)

    padded = interp1d([-500, 20, 800, 1500], [1, 1, 2, 2])
    assert middle(interp1d([20, 800], [1, 2])) == pytest.approx(middle(padded), 2e-3)


def test_a_degenerate_diffusion_keeps_its_mass():
    drop = InitialValue(lambda x: np.maximum(0, 1 - 25 * (x[0] - 0.5) ** 2))
    u = solve(DiffusionEquation(V, diffusion=lambda u: u), drop, 0.01, tol=1e-2)
    # Barenblatt's parabola falls as the cube root of the time since it was a point.
    assert u(0.01)(0.5) == pytest.approx((1 + 150 * 0.01) ** (-1 / 3), 5e-3)


def test_data_beyond_the_end_of_a_law_are_still_refused():
    bar = DiffusionEquation(V, diffusion=1 - state, bcs=[DirichletBC(V, 2, "left")])
    with pytest.raises(InputError, match="diffusion must not be negative"):
        solve(bar, InitialValue(0), 1, tol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "peak",
    [
        sp.Piecewise((1e6, (state > 700) & (state < 700.001)), (0, True)),
        1e6 / np.sqrt(np.pi) * sp.exp(-(((state - 700) / 1e-3) ** 2)),
        lambda u: 1 + 2e4 * (np.abs(u - 700.13) < 0.025),
    ],
)
def test_a_narrow_peak_of_capacity_keeps_its_heat(peak):
    body = DiffusionEquation(POINT, capacity=peak if callable(peak) else 1 + peak, source=2000)
    assert solve(body, InitialValue(0), 1, tol=1e-2)(1)(0.5) == pytest.approx(1000, 1e-2)


@pytest.mark.parametrize(("guess", "end"), [(0.31, 0.3), (0.45, 1), (0.6, 1), (0.16, 0)])
def test_a_bistable_reaction_goes_where_it_is_driven(guess, end):
    """The first guess is so near the unstable state that it asks for that."""
    reactor = DiffusionEquation(POINT, source=lambda u: u * (1 - u) * (u - 0.3))
    assert solve(reactor, guess=guess)(0.5) == pytest.approx(end, abs=1e-6)


def test_a_population_leaves_the_unstable_state_zero():
    assert solve(DiffusionEquation(V, reaction=5 - state))(0.5) == pytest.approx(5)


@pytest.mark.parametrize(
    ("equation", "rate"),
    [
        (DiffusionEquation(V, source=1, reaction=12, bcs=ENDS), 12 - np.pi**2),
        (DiffusionEquation(V, source=1 + 12 * state, bcs=ENDS), 12 - np.pi**2),
        (DiffusionEquation(V, source=1, reaction=14, velocity=2, bcs=ENDS), 13 - np.pi**2),
        (MatrixEquation([[0.5, 3], [-3, 0.5]], source=[1, 0]), 0.5),
        (MatrixEquation(sparse.diags([*-np.arange(1.0, 300), 50]), source=np.ones(300)), 50),
    ],
)
def test_an_unstable_state_gets_a_warning(equation, rate):
    with pytest.warns(AccuracyWarning, match=rf"steady state is unstable.*exp\({rate:.3g} t"):
        solve(equation)
    with pytest.warns(AccuracyWarning, match=f"periodic state .* factor {np.exp(rate / 50):.4g} "):
        solve(equation, TimePeriodic(), 1 / 50, tol=1e-4)


@pytest.mark.parametrize(
    "equation",
    [
        DiffusionEquation(V, source=1, reaction=9.8, bcs=ENDS),
        DiffusionEquation(V, source=1, reaction=200, velocity=30, bcs=ENDS),
        MatrixEquation([[-1, 100], [0, -2]], source=[1, 1]),
        MatrixEquation([[0, 1], [-1, 0]], source=[1, 1]),
    ],
)
def test_a_state_that_is_not_left_gets_none(equation, recwarn):
    solve(equation)
    assert not [w for w in recwarn if "unstable" in str(w.message)]


@pytest.mark.slow
def test_a_thermostat_is_named_and_the_advice_cures_it():
    W = FunctionSpace(UnitIntervalMesh(6), "P", 2)

    def surface(heater):
        bcs = [NeumannBC(W, heater, "left"), RobinBC(W, 1, 0, "right")]
        return solve(DiffusionEquation(W, bcs=bcs), InitialValue(0), 30, tol=1e-3)(30)(0)

    with pytest.raises(
        ConvergenceError, match=r"t = [01]\.\d+.* x = \(0\), where u = (7|6\.9).*interp"
    ):
        surface(lambda u: 10.0 * (u < 7))
    assert surface(lambda u: np.interp(u, [6.99, 7.01], [10, 0])) == pytest.approx(7.003, abs=1e-3)


def test_a_start_that_is_zero_but_for_rounding():
    soil = PhaseChange(1, latent=3, melting=0, width=0.3)
    heated = DiffusionEquation(POINT, capacity=soil, source=3.5)
    assert solve(heated, InitialValue(1e-17), 1)(1)(0.5) == pytest.approx(2, 1e-3)


@pytest.mark.parametrize("kind", [ValueError, KeyError])
def test_an_error_in_a_users_function_says_which_u_it_was_given(kind):
    def table(u):
        if u.max() > 5:
            raise kind("Not in the table.")
        return 1 + 0 * u

    with pytest.raises(kind) as caught:
        solve(DiffusionEquation(POINT, source=table), InitialValue(4.5), 1, tol=1e-2)
    said = " ".join([str(caught.value), *getattr(caught.value, "__notes__", [])])
    assert "source was given values from u = 5" in said


def test_only_a_tolerance_that_is_allowed_is_advised():
    assert "tol=0.001 " in accepting(3e-4)
    assert "tol=" not in accepting(0.2)
