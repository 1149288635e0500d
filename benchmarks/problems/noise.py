"""Three modes on the unit square, recovered from an exact or a noisy time average."""

import numpy as np
from scipy import special

import femnbvp as fn
from benchmarks.problems import ours

T = 0.05
MODES = [(1.0, 1, 1), (0.6, 2, 1), (0.4, 2, 3)]


def recover(clock, cells, noise=0.0, sensors=0):
    """`noise` is a part of the peak of the average. Without `sensors` every node is measured."""
    ours.load_extras()
    mesh = fn.UnitSquareMesh(cells, cells)
    random = np.random.default_rng(0)
    points = random.random((2, sensors)) if sensors else mesh.p
    deviation = noise * np.abs(_field(mesh.p, T)).max()
    readings = random.normal(_field(points, T), deviation)
    with clock:
        V = fn.FunctionSpace(mesh, "P", 1)
        plate = fn.DiffusionEquation(V, bcs=[fn.DirichletBC(V, 0)])
        data = fn.Samples(points, readings) if sensors else fn.Function(V, readings)
        u = fn.solve(plate, fn.TimeAverage(data, noise=deviation or None), T)
        start = u.values(100)[0]
    exact = _field(mesh.p, 0)
    error = np.linalg.norm(start - exact) / np.linalg.norm(exact)
    return {"error": float(error), "note": ours.work(u)}


def _field(x, span):
    """The average of u over [0, span]."""
    return sum(
        a
        * special.exprel(-(np.pi**2) * (j**2 + k**2) * span)
        * np.sin(j * np.pi * x[0])
        * np.sin(k * np.pi * x[1])
        for a, j, k in MODES
    )
