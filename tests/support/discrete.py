"""What an equation gives to `solve`, for tests of the matrices and loads themselves."""

from dataclasses import replace

import numpy as np
from sample_meshes import unit_mesh

from femnbvp._equations.defect import Differentiated
from femnbvp._time.piecewise import Interval, PiecewisePolynomial


def sided_mesh(cell, n=3, jitter=0.15):
    """An irregular unit mesh with the boundaries `left`, `right` and `rest`, and two halves."""
    mesh = unit_mesh(cell, n, jitter).with_boundaries(
        {
            "left": lambda x: x[0] == 0,
            "right": lambda x: x[0] == 1,
            "rest": lambda x: (x[0] > 0) & (x[0] < 1),
        }
    )
    return mesh.with_subdomains({"west": lambda x: x[0] < 0.5, "east": lambda x: x[0] >= 0.5})


def moved(mesh, scale=1.0, offset=0.0):
    return replace(mesh, doflocs=mesh.doflocs * scale + offset)


def discretised(equation, f=None, T=1.0):
    data = (
        []
        if f is None
        else [Differentiated(f, equation._model.nodal(f, "f"), PiecewisePolynomial.constant(T))]
    )
    return equation._model.discretise(Interval(T, 1e-12), *data)


def components_in_use(discrete):
    """The signal starts with the constant 1, which counts only if a load or a lift has it."""
    unused = not (discrete.loads[0].any() or discrete.lifts[0].any())
    return discrete.signal.count - unused


def loads_at(discrete, t):
    return (discrete.signal(np.array([t])) @ discrete.loads)[0]


def lifts_at(discrete, t):
    return (discrete.signal(np.array([t])) @ discrete.lifts)[0]


def steady_state(equation):
    discrete = discretised(equation)
    K, u = discrete.stiffness.toarray(), lifts_at(discrete, 0.0)
    free = discrete.constraints.free
    change = np.linalg.solve(K[free][:, free], (loads_at(discrete, 0.0) - K @ u)[free])
    u = u.astype(np.result_type(u, change))
    u[free] += change
    return u


def rate(sizes, errors):
    """The order of convergence, from a fit of log error against log size."""
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]
