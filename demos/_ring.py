"""Three hot spots in a ring of two materials, exactly, as a series of Bessel functions.

The ring is held at 0 in its hole and insulated at its rim. Its modes are R(r) cos(mθ), with R a
combination of Jₘ and Yₘ in each material. Nothing here uses femnbvp.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import jv, jvp, yv, yvp

RADII = {"steel": (0.020, 0.035), "aluminium": (0.035, 0.060)}  # m, from the inside out
CONDUCTIVITY = {"steel": 45.0, "aluminium": 160.0}  # W/(m K)
CAPACITY = {"steel": 3.6e6, "aluminium": 2.4e6}  # J/(m³ K)

# The radius (m), angle and heat (J/m) of each spot, put into the aluminium at t = −AGE.
SPOTS = [(0.046, 0.6, 1.5e5), (0.040, 2.7, 1.1e5), (0.054, 4.5, 0.8e5)]
AGE = 0.8  # s
FASTEST = 10.0  # 1/s: the series ends at modes that decay at this rate


def shoot(m, rate):
    """R in each material, from R = 0 in the hole, and the heat flow that it leaves at the rim."""
    value = 0.0
    flow = 1.0
    radial = {}
    for name, (inner, outer) in RADII.items():
        k = CONDUCTIVITY[name]
        s = np.sqrt(rate * CAPACITY[name] / k)
        z = s * inner
        slope = flow / (k * s)
        a = np.pi * z / 2 * (value * yvp(m, z) - slope * yv(m, z))
        b = np.pi * z / 2 * (slope * jv(m, z) - value * jvp(m, z))
        radial[name] = lambda r, a=a, b=b, s=s: a * jv(m, s * r) + b * yv(m, s * r)
        value = radial[name](outer)
        flow = k * s * (a * jvp(m, s * outer) + b * yvp(m, s * outer))
    return radial, flow


def modes():
    """The order m, the decay rate, R on GRID, and the complex amplitude at t = 0 of each mode."""
    rates = np.linspace(0.03, np.sqrt(FASTEST), 60) ** 2
    for m in ORDERS:
        for i in np.flatnonzero(np.diff(np.sign(shoot(m, rates)[1]))):
            rate = brentq(lambda rate, m=m: shoot(m, rate)[1], rates[i], rates[i + 1])
            radial = shoot(m, rate)[0]
            table = {name: radial[name](r) for name, r in GRID.items()}
            norm = (np.pi if m else 2 * np.pi) * sum(
                CubicSpline(r, CAPACITY[name] * table[name] ** 2 * r).integrate(*RADII[name])
                for name, r in GRID.items()
            )
            heat = sum(q * radial["aluminium"](r) * np.exp(-1j * m * a) for r, a, q in SPOTS)
            yield m, rate, table, heat / norm * np.exp(-rate * AGE)


ORDERS = np.arange(24)
GRID = {name: np.linspace(*radii, 400) for name, radii in RADII.items()}  # splines are quicker
MODES = list(modes())


def series(factor):
    """The sum of the modes, each times factor(its rate), as a function of x for each material."""

    def within(name):
        profiles = np.zeros((len(GRID[name]), len(ORDERS)), complex)
        for m, rate, table, amplitude in MODES:
            profiles[:, m] += factor(rate) * amplitude * table[name]
        spline = CubicSpline(GRID[name], profiles)

        def field(x):
            waves = np.exp(1j * np.multiply.outer(np.arctan2(x[1], x[0]), ORDERS))
            return (spline(np.hypot(x[0], x[1])) * waves).sum(axis=-1).real

        return field

    return {name: within(name) for name in RADII}


def exact_temperature(t):
    return series(lambda rate: np.exp(-rate * t))


def exact_average(T):
    return series(lambda rate: -np.expm1(-rate * T) / (rate * T))
