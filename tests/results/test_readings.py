"""Crossings, maps over time and the places of extremes, against exact solutions."""

import math

import numpy as np
import pytest
import skfem
import sympy as sp
from sample_meshes import unit_mesh
from scipy.special import i0, lambertw

from femnbvp import (
    DiffusionEquation,
    FunctionSpace,
    InitialValue,
    InputError,
    MatrixEquation,
    TimePeriodic,
    TimeSeries,
    UnitIntervalMesh,
    VectorFunctionSpace,
    interpolate,
    read_solution,
    solve,
)

x, y, t, state = sp.symbols("x y t u")


@pytest.fixture(scope="module")
def wave():
    """u = 300 + (1 + x) sin(t + x) at the nodes, for one period."""
    V = FunctionSpace(UnitIntervalMesh(5), "P", 2)
    nodes = V.basis.doflocs[0]
    parts = [((1 + nodes) * f(nodes), g(t)) for f, g in [(np.cos, sp.cos), (np.sin, sp.sin)]]
    source = [parts[0], (-parts[1][0], parts[1][1])]
    system = MatrixEquation(np.zeros((11, 11)), source=source)
    return nodes, solve(system, InitialValue(300 + (1 + nodes) * np.sin(nodes)), 2 * np.pi)


def test_each_node_has_its_own_extremes(wave, tmp_path):
    nodes, u = wave
    for copy in u, read_solution(u.save(tmp_path / "wave")):
        assert copy.max() == pytest.approx(301 + nodes, abs=1e-7)
        assert copy.min() == pytest.approx(299 - nodes, abs=1e-7)


def test_the_mean_of_a_function_that_is_smooth_or_jumps(wave):
    nodes, u = wave
    assert u.mean(sp.exp(state - 300)) == pytest.approx(i0(1 + nodes), rel=1e-7)
    assert u.mean(lambda u: math.fabs(u - 300)) == pytest.approx(2 / np.pi * (1 + nodes), rel=1e-7)
    # The last node is above this level for a moment that lies between any first samples.
    for level in 0.5, 1.9999:
        share = np.arccos(np.minimum(level / (1 + nodes), 1)) / np.pi
        assert u.mean(lambda u, level=level: u > 300 + level) == pytest.approx(share, abs=1e-6)


def test_a_short_pulse_leaves_its_peak_and_its_two_crossings():
    V = FunctionSpace(unit_mesh("tri", 3, 0.15), "P", 2)
    pulse = sp.Piecewise((1e4, (t >= 0.3) & (t < 0.3001)), (0, True))
    body = DiffusionEquation(V, diffusion=0, reaction=-1e4, source=(1 + x * y) * pulse)
    u = solve(body, InitialValue(0), 1)
    assert u.max()(0.5, 0.4) == pytest.approx(1.2 * (1 - 1 / np.e), rel=1e-7)
    assert u.max().argmax() == pytest.approx([1, 1])
    expected = [np.log(4 / 3), 1 + np.log(4 * (1 - 1 / np.e))]
    for h, level in (u.history.at(0, 0), 0.25), (u.history.max(), 0.5):
        assert 1e4 * (h.crossings(level) - 0.3) == pytest.approx(expected, rel=1e-6)
    assert len(u.history.at(0, 0).crossings(0.7)) == 0


def test_crossings_close_to_a_peak():
    u = solve(MatrixEquation([[-1, 0], [1, -1]]), InitialValue([1, 0]), T=50)
    expected = [-lambertw(-0.3678, branch).real for branch in (0, -1)]
    assert u.history.at(1).crossings(0.3678) == pytest.approx(expected, rel=1e-6)
    assert len(u.history.at(1).crossings(0)) == 0


def test_a_jump_across_the_level_counts_also_at_the_end_of_a_period():
    switch = TimeSeries([0, 0.25, 1], [1, 0, 0], kind="step")
    follower = MatrixEquation(-np.eye(2), np.diag([1.0, 0]), source=[([1, 1], switch)])
    u = solve(follower, TimePeriodic(), 1)
    assert u.history.at(1).crossings(0.5) == pytest.approx([0, 0.25])


@pytest.mark.parametrize("kind", ["tri", "tet"])
def test_the_place_of_an_extreme_between_the_nodes(kind):
    V = FunctionSpace(unit_mesh(kind, 3, 0.15), "P", 2)
    centre = np.array([0.31, 0.57, 0.43])[: V.mesh.dim()]
    w = interpolate(lambda x: 300 - sum((x[i] - c) ** 2 for i, c in enumerate(centre)), V)
    assert w.argmax() == pytest.approx(centre, abs=1e-6)
    assert (-w).argmin(lambda x: np.isclose(x[0], 1)) == pytest.approx([1, *centre[1:]], abs=1e-6)


def test_each_component_has_its_place():
    V = VectorFunctionSpace(unit_mesh("tri", 3, 0.15), "P", 1)
    assert interpolate([x + y, x - y], V).argmax() == pytest.approx(np.array([[1, 1], [1, 0]]))


def test_refusals(wave):
    _, u = wave
    with pytest.raises(InputError, match=r"Pick one quantity with h\[i\]"):
        u.history.at([0, 1]).crossings(300)
    with pytest.raises(InputError, match=r"not finite at u = 29"):
        u.mean(lambda u: np.sqrt(u - 300))
    with pytest.raises(InputError, match="of u alone"):
        u.mean(x * state)
    with pytest.raises(InputError, match="values at nodes"):
        interpolate(x, FunctionSpace(UnitIntervalMesh(2), skfem.ElementLineHermite())).argmax()
