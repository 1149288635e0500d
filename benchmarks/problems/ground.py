"""Half a house on 20 m by 20 m of soil, under the weather: the periodic state, by femnbvp."""

import numpy as np
import skfem
from scipy import linalg, signal
from scipy.interpolate import CubicSpline
from skfem.models import laplace, mass, unit_load

import femnbvp as fn
from benchmarks.problems import ours, tools

HOUR = 3600.0
YEAR = 8760 * HOUR
SIDE = 20.0
HOUSE = 5.0
CONDUCTIVITY = 2.0
CAPACITY = 2e6
H_OUTSIDE = 20.0
INDOORS = 20.0
MEAN = 10.0
SWING = 12.0


def axes(cells):
    """Even across, and finer towards the surface. `cells` is a multiple of four."""
    even = np.linspace(0, 1, cells + 1)
    return SIDE * even, -SIDE * even[::-1] ** 2


def make_mesh(cells):
    return skfem.MeshQuad.init_tensor(*axes(cells)).with_boundaries(
        {
            "floor": lambda x: (x[1] == 0) & (x[0] < HOUSE),
            "outside": lambda x: (x[1] == 0) & (x[0] > HOUSE),
        }
    )


def seasons(t):
    return MEAN + SWING * np.cos(2 * np.pi * t / YEAR)


def weather(years):
    """Hourly values: the seasons, the days, and random spells of a few days."""
    t = HOUR * np.arange(8760 * years)
    spells = signal.lfilter([1], [1, -0.98], np.random.default_rng(0).normal(0, 0.6, len(t)))
    return t, seasons(t) + 5 * np.sin(2 * np.pi * t / (24 * HOUR)) + spells


def periodic_state(mesh, outside, h_floor, T, tol):
    V = fn.FunctionSpace(mesh, "P", 1)
    bcs = [fn.RobinBC(V, H_OUTSIDE, outside, "outside"), fn.RobinBC(V, h_floor, INDOORS, "floor")]
    soil = fn.DiffusionEquation(V, diffusion=CONDUCTIVITY, capacity=CAPACITY, bcs=bcs)
    return fn.solve(soil, fn.TimePeriodic(), T, tol=tol)


def long_record(clock, cells, years=0):
    """So many `years` of hourly data, or with none a yearly sinusoid.

    The floor has the surface coefficient of the outside, so that the reference separates x and y.
    """
    ours.load_extras()
    mesh = make_mesh(cells)
    T = YEAR * max(years, 1)
    hours = np.linspace(0, T / HOUR, 100).round().astype(int)
    t, record = weather(years) if years else (None, None)
    with clock:
        outside = fn.TimeSeries(t, record) if years else seasons
        u = periodic_state(mesh, outside, H_OUTSIDE, T, 1e-8)
        values = u.values(HOUR * hours)
    hours = hours[::11]
    values = values[::11]
    response = _to_record(record, hours) if years else _to_seasons(HOUR * hours)
    M = mass.assemble(skfem.Basis(mesh, skfem.ElementQuad1()))
    error = tools.relative_error(values, _by_modes(mesh, cells, response), M)
    return {"error": error, "note": ours.work(u)}


def _by_modes(mesh, cells, response):
    """The solution from the eigenvectors along each axis. `response` is (times, rates)."""
    across, down = (skfem.Basis(skfem.MeshLine(x), skfem.ElementLineP1()) for x in axes(cells))
    stiffness = CONDUCTIVITY * laplace.assemble(down).toarray()
    stiffness[-1, -1] += H_OUTSIDE
    y_rates, y_modes = linalg.eigh(stiffness, mass.assemble(down).toarray())
    x_rates, x_modes = linalg.eigh(*(a.assemble(across).toarray() for a in (laplace, mass)))
    # The Rayleigh quotients are exact to rounding even for the slowest modes.
    x_rates[0] = 0
    y_rates = np.einsum("ij,ij->j", y_modes, stiffness @ y_modes)
    rates = np.add.outer(CONDUCTIVITY * x_rates, y_rates) / CAPACITY
    under_house = skfem.LinearForm(lambda v, w: v * (w.x[0] < HOUSE)).assemble(across)
    floor, outside = (
        H_OUTSIDE / CAPACITY * np.outer(load @ x_modes, y_modes[-1]) / rates
        for load in (under_house, unit_load.assemble(across) - under_house)
    )
    logs = np.linspace(np.log(rates.min()), np.log(rates.max()), 1000)
    followed = CubicSpline(logs, response(np.exp(logs)), axis=1)(np.log(rates))
    fields = x_modes @ (INDOORS * floor + followed * outside) @ y_modes.T
    i, j = (np.searchsorted(axis, x) for axis, x in zip(axes(cells), mesh.p, strict=True))
    return fields[:, i, j]


def _to_seasons(times):
    """The periodic solutions of c' = rate · (seasons − c), as a function of the rates."""
    omega = 2 * np.pi / YEAR
    wave = SWING * np.exp(1j * omega * times)[:, None]
    return lambda rates: MEAN + (wave * rates / (rates + 1j * omega)).real


def _to_record(record, hours):
    """The same for hourly values joined by lines, by the exact recurrence from hour to hour."""
    closed = np.append(record, record[0])

    def lagging(rate):
        z = rate * HOUR
        # The lag d = c − record obeys d' = −rate · d − record'.
        steps = np.diff(closed) * np.expm1(-z) / z
        lag = np.append(0, signal.lfilter([1], [1, -np.exp(-z)], steps))
        return lag[hours] - lag[-1] / np.expm1(-z * len(record)) * np.exp(-z * hours)

    return lambda rates: closed[hours, None] + np.array([lagging(rate) for rate in rates]).T
