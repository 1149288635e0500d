"""A coefficient times 1 + 1e-9 t or 1 + 1e-9 u changes no value, no flux and no warning."""

import numpy as np
import pytest
import sympy as sp
import twin_draws
from twin_draws import TOL, Problem, answer, compare, draw, t, variables_of, x

import femnbvp as fn

SEEDS = range(16)


def rod(condition, bcs, varied="diffusion", cells=10, degree=1, T=1.0, **coefficients):
    """A problem on the unit interval. `bcs` is a function of the space."""
    mesh = fn.UnitIntervalMesh(cells)
    mesh = mesh.with_subdomains({"inner": lambda x: x[0] < 0.5, "outer": lambda x: x[0] > 0.5})
    V = fn.FunctionSpace(mesh, "P", degree)

    def declare(values):
        return fn.DiffusionEquation(V, **values, bcs=bcs(V))

    if callable(condition):
        condition = condition(V)
    places = ("left", "right") if bcs(V) else ()
    return Problem(
        "a rod", {"diffusion": 1.0} | coefficients, declare, condition, varied, T, places
    )


def cold_ends(V):
    return [fn.DirichletBC(V, 0)]


def unlike_ends(V):
    return [fn.DirichletBC(V, 1, "left"), fn.DirichletBC(V, 0, "right")]


def insulated(V):
    return []


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_drawn_problem_agrees_with_its_twin(seed):
    problem = draw(seed)
    variables = variables_of(problem)
    fixed = answer(problem)
    assert fixed.solution is not None, fixed.said
    variable = variables[seed // len(twin_draws.VARIED) % len(variables)]
    differences = compare(problem, variable, fixed)
    assert not differences, f"{problem.label}, times 1 + 1e-9 {variable}: {differences}"


def test_the_draws_hold_every_kind_of_term_value_and_condition():
    problems = [draw(seed) for seed in SEEDS]
    assert {problem.varied for problem in problems} == set(twin_draws.VARIED)
    wanted = {"1D", "2D", "P1", "P2", "tensor", "Total", "PointSource", "Dirichlet"}
    wanted |= {"periodic sides", "axisymmetric", *twin_draws.KINDS, *twin_draws.CONDITIONS}
    assert wanted <= set().union(*(problem.features for problem in problems))


def test_a_real_change_of_a_coefficient_is_noticed(monkeypatch):
    monkeypatch.setattr(twin_draws, "SLOPE", 1e-2)
    differences = compare(rod(fn.InitialValue(1 - x**2), unlike_ends, diffusion=0.1), "t")
    assert [text.split()[1] for text in differences] == ["values", "fluxes"]


def test_a_thin_layer_keeps_its_resistance():
    diffusion = sp.Piecewise((1e-3, (x > 0.512) & (x < 0.52)), (1, True))
    problem = rod(fn.TimePeriodic(), unlike_ends, diffusion=diffusion)
    problem.thin_layer = True
    exact = 1 / (0.992 + 0.008 / 1e-3)  # 0.111, from two resistances in series
    for variable in (None, "t"):
        found = answer(problem, variable)
        assert not found.said
        assert found.solution.flux("left", [0.5])[0] == pytest.approx(exact, rel=TOL)
    assert compare(problem, "t") == []
    assert compare(problem, "u") == []


@pytest.mark.parametrize("variable", [None, "t", "u"])
def test_two_bodies_mix_to_the_mean_that_their_capacities_weigh(variable):
    start = fn.InitialValue({"inner": 100, "outer": 0})
    problem = rod(start, insulated, "capacity", T=50, capacity={"inner": 10, "outer": 1})
    found = answer(problem, variable)
    assert not found.said
    assert found.solution(50)(0.3) == pytest.approx(100 * 10 / 11, rel=TOL)


def noisy_average(V):
    values = fn.interpolate(sp.sin(sp.pi * x), V).values
    noise = 1e-3 * np.random.default_rng(0).standard_normal(len(values))
    return fn.TimeAverage(fn.Function(V, values * (1 + noise)))


def swinging_end(V):
    return [fn.DirichletBC(V, sp.cos(2 * sp.pi * t), "left")]


def heated_end(V):
    return [fn.NeumannBC(V, 1, "left"), fn.DirichletBC(V, 0, "right")]


def overridden_end(V):
    return [fn.RobinBC(V, 1, 5, "left"), fn.DirichletBC(V, 0)]


def end_of_another_period(V):
    return [fn.DirichletBC(V, sp.sin(9 * t), "left")]


def checked_problems():
    """Problems that set off a check, by some words of what the check says."""
    arch = sp.sin(sp.pi * x)
    spike = sp.Piecewise((5, sp.Eq(x, 0.5)), (1, True))
    return {
        "swing": rod(fn.TimePeriodic(), swinging_end, diffusion=1e-4),
        "Péclet": rod(fn.InitialValue(0), unlike_ends, T=3, diffusion=2e-3, velocity=[1.0]),
        "Péclet number": rod(None, unlike_ends, "velocity", diffusion=2e-3, velocity=[1.0]),
        "rough from node to node": rod(noisy_average, cold_ends, cells=45, diffusion=0.1),
        "contradicts": rod(fn.TimeAverage(1 - x**2), heated_end, cells=10, diffusion=0.1),
        "has no effect": rod(fn.InitialValue(arch), overridden_end),
        "period": rod(fn.TimePeriodic(), end_of_another_period),
        "single nodes": rod(fn.InitialValue(arch), cold_ends, "source", source=spike),
        "Fast modes die out": rod(fn.NonlocalCondition(arch, at={1: 1}), cold_ends),
        "scale of the mesh": rod(
            fn.NonlocalCondition(x * (1 - x) * sp.exp(x), at={1: 1}), cold_ends, diffusion=0.01
        ),
        "Dirichlet": rod(fn.TimeAverage(1 + arch), cold_ends),
    }


SLOW_WITH_A_LAW_OF_U = ("swing", "rough from node to node", "scale of the mesh", "period")


@pytest.mark.slow
@pytest.mark.parametrize("words", checked_problems())
def test_a_check_says_the_same_of_the_twin(words):
    problem = checked_problems()[words]
    fixed = answer(problem)
    assert any(words in message for message in fixed.said), fixed.said
    variable = "t" if words in SLOW_WITH_A_LAW_OF_U else "u"
    assert compare(problem, variable, fixed) == []
