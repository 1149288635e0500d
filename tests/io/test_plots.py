import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import skfem
from matplotlib.colors import LogNorm, TwoSlopeNorm
from sample_meshes import unit_mesh

from femnbvp import InitialValue, MatrixEquation, solve
from femnbvp._base.errors import InputError
from femnbvp._fem.space import space_of
from femnbvp._mesh.constructors import UnitIntervalMesh, UnitSquareMesh
from femnbvp._results.function import Function
from femnbvp._results.output.pictures import picture_times, plot_solution
from femnbvp._spaces import FunctionSpace


@pytest.fixture(autouse=True)
def _no_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def plot_history(space, T, values_at):
    return plot_solution(space, picture_times(space, T, [], values_at), values_at, None, {})


def colours_at(figure, axes, points):
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1] / 255
    columns, rows = axes.transData.transform(points).astype(int).T
    return pixels[rows, columns]


def test_a_curve_runs_from_left_to_right():
    V = FunctionSpace(unit_mesh("line"), "P", 3)
    real, imaginary = Function(V, space_of(V).doflocs[0] ** 2 + 1j).plot().axes[0].lines
    x, y = real.get_data()
    assert np.array_equal(x, np.sort(space_of(V).doflocs[0]))
    assert np.allclose(y, x**2)
    assert np.allclose(imaginary.get_ydata(), 1)


def test_a_jump_is_drawn_upright():
    w = Function(FunctionSpace(UnitIntervalMesh(2), skfem.ElementLineP0()), [3, 5])
    assert w.plot().axes[0].lines[0].get_xydata().tolist() == [[0, 3], [0.5, 3], [0.5, 5], [1, 5]]


@pytest.mark.parametrize(("cell", "degree"), [("tri", 1), ("tri", 4), ("quad", 2)])
def test_colours_match_the_values(cell, degree):
    V = FunctionSpace(unit_mesh(cell), "P", degree)
    figure = Function(V, space_of(V).doflocs[0]).plot()
    points = np.random.default_rng(0).uniform(0.02, 0.98, (200, 2))
    expected = plt.get_cmap()(points[:, 0])
    assert np.allclose(colours_at(figure, figure.axes[0], points), expected, atol=0.05)


@pytest.mark.parametrize(("values", "shades"), [([1, 2], [0.0, 1.0]), ([0, 0], [0.5, 0.5])])
def test_plateaus_are_filled(values, shades):
    figure = Function(FunctionSpace(UnitSquareMesh(1, 1), skfem.ElementTriP0()), values).plot()
    found = colours_at(figure, figure.axes[0], [[0.2, 0.8], [0.8, 0.2]])
    assert np.allclose(found, plt.get_cmap()(shades), atol=0.05)


def test_a_history_in_1d_is_a_picture_over_x_and_t():
    V = FunctionSpace(unit_mesh("line"), "P", 2)
    figure = plot_history(space_of(V), 4.0, lambda t: np.outer(t, space_of(V).doflocs[0]))
    found = colours_at(figure, figure.axes[0], [[0.5, 2], [0.9, 3]])
    assert np.allclose(found, plt.get_cmap()([0.25, 0.675]), atol=0.05)


def test_snapshots_share_one_colour_scale():
    V = FunctionSpace(UnitSquareMesh(1, 1), "P", 1)
    figure = plot_history(space_of(V), 5.0, lambda t: np.outer(t, space_of(V).doflocs[0]))
    *panels, bar = figure.axes
    assert [axes.get_title() for axes in panels] == [f"t = {t}" for t in range(6)]
    assert bar.get_ylim() == (0, 5)
    assert np.allclose(colours_at(figure, panels[2], [[0.5, 0.5]]), plt.get_cmap()(0.2), atol=0.05)


@pytest.mark.parametrize("cell", ["tet", "hex", "prism"])
def test_a_body_is_cut_open(cell):
    V = FunctionSpace(unit_mesh(cell, 4), "P", 1)
    figure = Function(V, ((space_of(V).doflocs > 0) & (space_of(V).doflocs < 1)).all(axis=0)).plot()
    figure.canvas.draw()
    # In the default colours only high values are mostly red and green.
    faces = np.array(figure.axes[0].collections[0].get_facecolor())
    assert (faces[:, :2] > 0.6).all(axis=1).any()


def test_a_matrix_equation_shows_curves_or_a_picture():
    few = plot_history(None, 2.0, lambda t: np.outer(t, [1, -3]))
    assert [line.get_ydata()[-1] for line in few.axes[0].lines] == [2, -6]
    many = plot_history(None, 2.0, lambda t: np.outer(t, 1j * np.arange(5000)))
    assert many.axes[1].collections[0].get_clim() == (0, 9998)


def test_options_make_a_figure_for_a_report():
    V = FunctionSpace(UnitSquareMesh(2, 2), "P", 1)
    figure, (left, right) = plt.subplots(1, 2, figsize=(6, 2))
    w = Function(V, space_of(V).doflocs[0])
    assert w.plot(left, cmap="gray", vmin=-1, vmax=3, label="K", xlabel="m", title="A") is figure
    assert (left.get_xlabel(), left.get_title(), figure.axes[2].get_ylabel()) == ("m", "A", "K")
    assert colours_at(figure, left, [[0.6, 0.5]])[0, 0] == pytest.approx(0.4, abs=0.02)

    u = solve(MatrixEquation([[-1e3, 0], [1e3, -1e3]]), InitialValue([1, 0]), 1)
    assert u.history.at(1).plot(right, color="red", ylim=(0, 2)) is figure
    assert right.lines[0].get_ydata().max() == pytest.approx(1 / np.e)
    assert (right.lines[0].get_color(), right.get_ylim()) == ("red", (0, 2))
    with pytest.raises(InputError, match="vmin must be below vmax"):
        w.plot(vmin=1, vmax=0)
    with pytest.raises(InputError, match="ax must be matplotlib Axes"):
        w.plot("inferno")


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(InputError, match=r"pip install matplotlib.*\[plot\]"):
        Function(FunctionSpace(UnitIntervalMesh(1), "P", 1), [0, 1]).plot()


@pytest.mark.parametrize("norm", [TwoSlopeNorm(0.25), LogNorm()])
def test_a_plane_takes_norms_that_are_not_defined_everywhere(norm):
    V = FunctionSpace(UnitSquareMesh(4, 4), "P", 1)
    figure = Function(V, V.mesh.p[0]).plot(norm=norm, cmap="gray")
    shades = np.array(colours_at(figure, figure.axes[0], [(0.4, 0.5), (0.8, 0.5)]))[:, 0]
    assert shades[1] / shades[0] == pytest.approx(norm(0.8) / norm(0.4), rel=0.1)
