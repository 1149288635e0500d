"""A problem is solved, probed and written on each mesh file that loads."""

from contextlib import nullcontext

import meshio
import numpy as np
import pytest
import sympy as sp
from mesh_files import FOLDER, TRUTH
from test_read_mesh import DOUBTFUL, REFUSED

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InitialValue,
    NeumannBC,
    TimeAverage,
    read_mesh,
    solve,
)

LOADING = sorted(set(TRUTH) - set(REFUSED))
TIMES = np.array([0, 0.3, 1])


def ramp(x):
    """It is harmonic, and lies in every space, also on curved cells of degree 2."""
    return 20 + sum(slope * coordinate for slope, coordinate in zip([1, -2, 3], x, strict=False))


def space_on(name, degree):
    with pytest.warns(AccuracyWarning) if name in DOUBTFUL else nullcontext():
        return FunctionSpace(read_mesh(FOLDER / name), "P", degree)


@pytest.mark.parametrize("name", LOADING)
def test_a_decaying_ramp_is_recovered_probed_and_written(name, tmp_path):
    V = space_on(name, 2)
    x = sp.symbols("x y z")[: V.mesh.dim()]
    boundary = DirichletBC(V, sp.exp(-sp.Symbol("t")) * ramp(x))
    with pytest.warns(AccuracyWarning, match="ContactBC") if "unglued" in name else nullcontext():
        equation = DiffusionEquation(V, reaction=-1, bcs=[boundary])
    u = solve(equation, TimeAverage(lambda x: (1 - np.exp(-1)) * ramp(x)), T=1)

    corners = V.mesh.p[:, V.mesh.t]
    points = np.hstack([corners.mean(axis=1), corners[:, 0]])
    exact = np.outer(np.exp(-TIMES), ramp(points))
    assert u.probe(*points, times=TIMES) == pytest.approx(exact, rel=1e-6)

    u.write(tmp_path / "u.pvd", times=TIMES)
    for t, path in zip(TIMES, sorted(tmp_path.glob("*.vtu")), strict=True):
        grid = meshio.read(path)
        assert grid.point_data["u"] == pytest.approx(np.exp(-t) * ramp(grid.points.T), rel=1e-6)


@pytest.mark.parametrize("name", [name for name in LOADING if TRUTH[name]["boundaries"]])
def test_the_heat_let_in_through_the_named_boundaries_is_stored(name):
    V, truth = space_on(name, 1), TRUTH[name]
    inflows = {group: 1.0 + i for i, group in enumerate(truth["boundaries"])}
    bcs = [NeumannBC(V, inflow, group) for group, inflow in inflows.items()]
    u = solve(DiffusionEquation(V, capacity=2, bcs=bcs), InitialValue(0), T=1)

    stored = 2 * np.sum(V.basis.interpolate(u(1).values) * V.basis.dx)
    let_in = sum(inflow * truth["boundaries"][group] for group, inflow in inflows.items())
    assert stored == pytest.approx(let_in, rel=1e-4)
