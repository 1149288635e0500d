"""What goes wrong in a varying problem is named, with its time and place."""

from unittest import mock

import numpy as np
import pytest
import skfem
import sympy as sp
from skfem.models import laplace, unit_load

from femnbvp import (
    AccuracyWarning,
    ConvergenceError,
    DiffusionEquation,
    DirichletBC,
    Expansion,
    FunctionSpace,
    IllPosedError,
    InitialValue,
    InputError,
    MatrixEquation,
    NeumannBC,
    PhaseChange,
    RadiationBC,
    RobinBC,
    TimeAverage,
    TimePeriodic,
    UnitIntervalMesh,
    UnitSquareMesh,
    WeakEquation,
    recover_source,
    solve,
)

x, t, state = sp.symbols("x t u")
V = FunctionSpace(UnitIntervalMesh(2), "P", 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "start", "message"),
    [
        ({"diffusion": 0.5 - t}, 0, r"diffusion must not be negative, .* t = 1 and x = \("),
        ({"capacity": 0.5 - t}, 0, r"capacity must stay positive, .* t = 1 and x = \("),
        ({"diffusion": 1 - state, "source": 2}, 0, r"diffusion must not .* t = 0.5 and x = \("),
        ({"capacity": 1 - state, "source": 2}, 0, r"capacity must stay .* t = 0.25.* x = \("),
        ({"diffusion": sp.sqrt(state), "source": -2}, 1, r"diffusion is NaN at x = .* t = 0.5"),
        ({"capacity": lambda u: np.sqrt(u)}, -1, r"capacity is NaN at x = .* u = -1.* t = "),
        ({"diffusion": lambda t: [[1, 2], [3, 4]]}, 0, "nesting"),
        ({"bcs": [RadiationBC(V, 1, 300)]}, -5, r"kelvin, above 0, but u is -5 at t = .* x = \("),
        ({"bcs": [RadiationBC(V, 1, 5 - 10 * t)]}, 300, "ambient value .* is -5 at t = 1 and x ="),
        ({"bcs": [RadiationBC(V, 300, 0.9)]}, 300, "emissivity is a fraction"),
        ({"bcs": [RadiationBC(V, 1, 0)], "source": -800}, 100, "above 0, .* t = 0.12.*more heat"),
        ({"diffusion": 1 + state**2}, 1j, "must be real where diffusion depends on u"),
    ],
)
def test_values_that_go_bad(options, start, message):
    with pytest.raises(InputError, match=message):
        solve(DiffusionEquation(V, **options), InitialValue(start), 1, tol=1e-4)


class OutOfTableError(ValueError):
    """What a user's own table raises beyond its range."""


def table_up_to_one(u):
    if np.max(u) > 1:
        raise OutOfTableError("The table ends at 1.")
    return 1 + u / 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["diffusion", "capacity", "reaction"])
def test_the_error_of_a_users_table_reaches_the_user(name):
    equation = DiffusionEquation(V, source=5, **{name: table_up_to_one})
    with pytest.raises(OutOfTableError, match="ends at 1"):
        solve(equation, InitialValue(0), 1, tol=1e-3)


@pytest.mark.slow
def test_the_error_of_a_users_table_ends_the_search_for_a_steady_state():
    equation = DiffusionEquation(V, diffusion=table_up_to_one, source=50, bcs=[DirichletBC(V, 0)])
    with pytest.raises(OutOfTableError, match="ends at 1"):
        solve(equation)


@pytest.mark.parametrize("condition", [InitialValue(1), TimePeriodic()])
def test_a_fault_of_the_solver_is_not_taken_for_a_refused_state(monkeypatch, condition):
    faulty = mock.Mock(side_effect=ValueError("shapes do not match"))
    monkeypatch.setattr("femnbvp._linalg.pattern.Pattern.factor", faulty)
    with pytest.raises(ValueError, match="shapes do not match"):
        solve(DiffusionEquation(V, source=2 - state**3), condition, 1)
    assert faulty.call_count == 1


def test_a_tensor_that_stops_being_positive():
    W = FunctionSpace(UnitSquareMesh(2, 2), "P", 1)
    for skew in (2 * t, 2 * state):
        equation = DiffusionEquation(W, diffusion=[[1, skew], [skew, 1]], source=1)
        with pytest.raises(InputError, match=r"diffusion must not be negative, .* t = .* x = \("):
            solve(equation, InitialValue(0), 1, tol=1e-3)


def test_temperatures_that_look_like_celsius():
    equation = DiffusionEquation(V, source=1e3, bcs=[RadiationBC(V, 0.9, 20), RobinBC(V, 10, 20)])
    with pytest.warns(AccuracyWarning, match="looks like Celsius"):
        solve(equation)


def test_a_solution_that_blows_up():
    with pytest.raises(ConvergenceError, match=r"blows up near t = 0\.(5|499).*at x = \("):
        solve(DiffusionEquation(V, source=state**2), InitialValue(2), 1, tol=1e-3)


@pytest.mark.slow
def test_an_ideal_thermostat_is_given_up_soon():
    room = DiffusionEquation(V, source=lambda u: 50.0 * (u < 20), bcs=[RobinBC(V, 1, 0)])
    with pytest.raises(ConvergenceError, match=r"too short to get past t = .* spread the jump"):
        solve(room, InitialValue(15), 1)


SPOT = sp.exp(-(((x - 0.33) / 0.02) ** 2))
SQUARE = FunctionSpace(UnitSquareMesh(2, 2), "P", 1)


POWER = 0.02 * np.sqrt(np.pi)  # the integral of the spot


def layered_capacity(x, u):
    return np.where(abs(x[0] - 0.33) < 0.01, 50, 1) + u**2


@pytest.mark.parametrize(
    ("space", "options", "end"),
    [
        (V, {"source": (1 + state / 10) * SPOT}, 10.5 * np.exp(POWER / 10) - 10),
        (V, {"reaction": -t * SPOT}, 0.5 * np.exp(-POWER / 2)),
        # The stored heat 1.98 u + u³/3 rises by this much from u = 0.5 to 1.
        (V, {"capacity": layered_capacity, "source": 0.99 + 7 / 24}, 1.0),
        (SQUARE, {"bcs": [NeumannBC(SQUARE, (1 - state) * SPOT, "top")]}, 1 - 0.5 * np.exp(-POWER)),
    ],
)
def test_a_varying_value_that_is_narrower_than_a_cell(space, options, end):
    lumped = DiffusionEquation(space, diffusion=1e5, **options)
    u = solve(lumped, InitialValue(0.5), 1, tol=1e-5)
    assert u(1).average() - 0.5 == pytest.approx(end - 0.5, rel=1e-3)


def test_a_spot_that_moves_with_u_within_a_cell_is_pointed_out():
    source = sp.exp(-(((x - 0.33 - state / 100) / 0.02) ** 2))
    with pytest.warns(AccuracyWarning, match=r"within the cells near x = .* Refine"):
        solve(DiffusionEquation(V, source=source), InitialValue(0.5), 1, tol=1e-2)


def test_a_switched_patch_that_ends_inside_a_facet_needs_no_warning():
    patch = RobinBC(SQUARE, t * sp.Piecewise((2, x < 0.3), (0, True)), 0, "top")
    u = solve(DiffusionEquation(SQUARE, diffusion=1e5, bcs=[patch]), InitialValue(1), 1, tol=1e-6)
    assert u(1).average() == pytest.approx(np.exp(-0.3), rel=1e-4)


@pytest.mark.slow
def test_no_steady_state():
    runaway = DiffusionEquation(V, source=10 * sp.exp(state), bcs=[DirichletBC(V, 0)])
    with pytest.raises(ConvergenceError, match=r"No steady state .* most at x = \(0.5\).* guess"):
        solve(runaway)


@pytest.mark.slow
def test_no_periodic_state():
    with pytest.raises(ConvergenceError, match=r"not met after \d+ cycles.* guess"):
        solve(DiffusionEquation(V, source=2 + sp.sin(state)), TimePeriodic(), 0.1, tol=1e-2)


@pytest.mark.parametrize("diffusion", [1 + t, 1 + state**2])
def test_an_insulated_body_has_no_unique_periodic_state(diffusion):
    insulated = DiffusionEquation(V, diffusion=diffusion, bcs=[NeumannBC(V, sp.sin(t), "left")])
    with pytest.raises(IllPosedError, match="no unique solution"):
        solve(insulated, TimePeriodic(), 2 * np.pi, tol=1e-3)


def test_an_insulated_body_has_no_unique_steady_state():
    with pytest.raises(IllPosedError, match="no unique solution"):
        solve(DiffusionEquation(V, diffusion=1 + state**2))


def test_an_unstable_state_is_named():
    with pytest.warns(AccuracyWarning, match="unstable: .* factor 2.718 .* guess"):
        u = solve(DiffusionEquation(V, reaction=1 - state), TimePeriodic(), 1, guess=0)
    assert (u(0.5)(0.5), u.info.multiplier) == pytest.approx((0, np.e), 1e-4)


@pytest.mark.parametrize(
    ("equation", "name"),
    [
        (DiffusionEquation(V, bcs=[RobinBC(V, 1 + t, 0)]), "h"),
        (DiffusionEquation(V, source=t * state, bcs=[DirichletBC(V, 0)]), "source"),
        (DiffusionEquation(V, bcs=[RadiationBC(V, 1, 300 + t)]), "the ambient value"),
        (WeakEquation(V, [(laplace, 1 + t)], bcs=[DirichletBC(V, 0)]), r"a\[0\]"),
        (WeakEquation(V, laplace, L=[(unit_load, t)], bcs=[DirichletBC(V, 0)]), r"L\[0\]"),
        (WeakEquation(V, laplace, L=skfem.LinearForm(lambda v, w: w.t * v)), "L"),
        (MatrixEquation([([[-1]], 1 + t)]), r"A\[0\]\[1\]"),
        (MatrixEquation([[-1]], source=[([1], t)]), r"source\[0\]\[1\]"),
    ],
)
def test_a_steady_state_takes_no_values_of_t(equation, name):
    with pytest.raises(InputError, match=f"steady state, but {name} depends on time"):
        solve(equation)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: solve(e, TimeAverage(1), 1, method=Expansion()), "Expansion needs fixed"),
        (lambda e: solve(e, TimeAverage(1, noise=0.1), 1), "fixed coefficients, but h varies"),
        (lambda e: recover_source(e, 0, 1, 1), "fixed coefficients, but h varies"),
        (lambda _: PhaseChange(1, latent=-1, melting=0, width=1), "latent .* negative"),
        (lambda _: PhaseChange(1, latent=1, melting=0, width=0), "width"),
        (lambda _: MatrixEquation([(np.eye(2), t), (np.eye(3), 1)]), "must have one shape"),
        (
            lambda _: DiffusionEquation(V, diffusion=PhaseChange(1, latent=1, melting=0, width=1)),
            "is a capacity",
        ),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(InputError, match=message):
        call(DiffusionEquation(V, bcs=[RobinBC(V, 1 + t, 0)]))


def test_progress_is_shown(capsys):
    solve(DiffusionEquation(V, source=-(state**3)), InitialValue(1), 1, progress=True)
    assert "steps" in capsys.readouterr().err
