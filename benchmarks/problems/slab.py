"""The yearly state under an insulated floor slab: directly, and by stepping until it settles."""

import numpy as np
import skfem
from skfem.models import laplace, mass, unit_load

from benchmarks.problems import ground, ours, tools

H_FLOOR = 0.5
MOST_YEARS = 300
STEPS_A_YEAR = (4, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 64, 96, 128, 192, 256)


def direct(clock, cells, tol):
    ours.load_extras()
    mesh = ground.make_mesh(cells)
    times = np.linspace(0, ground.YEAR, 100)
    with clock:
        u = ground.periodic_state(mesh, ground.seasons, H_FLOOR, ground.YEAR, tol)
        values = u.values(times)
    slab = Slab(mesh)
    return {
        "error": tools.relative_error(values, slab.exact_state()(times), slab.M),
        "note": ours.work(u),
    }


def stepping(clock, cells, steps, tol):
    """Years from the steady state under the mean weather, until one is within `tol` at its steps.

    The comparison with the true state, which a user would not have, is off the clock.
    """
    mesh = ground.make_mesh(cells)
    with clock:
        slab = Slab(mesh)
        u = slab.mean_state()
        year = slab.year(steps)
    exact = slab.exact_state()(ground.YEAR * np.arange(1, steps + 1) / steps)
    for years in range(1, MOST_YEARS + 1):
        with clock:
            values = year(u)
        u = values[-1]
        error = tools.relative_error(values, exact, slab.M)
        if error <= tol:
            return {"error": error, "note": f"{years} years of {steps} steps"}
    raise RuntimeError(f"The error is still {error:.1e} after {MOST_YEARS} years.")


def fewest_steps(_, cells, tol):
    """The fewest steps a year that keep the true state to half of `tol`; the rest is to settle."""
    slab = Slab(ground.make_mesh(cells))
    exact = slab.exact_state()
    for steps in STEPS_A_YEAR:
        states = exact(np.linspace(0, ground.YEAR, steps + 1))
        if tools.relative_error(slab.year(steps)(states[0]), states[1:], slab.M) <= tol / 2:
            return {"steps": steps}
    raise RuntimeError(f"{steps} steps a year do not reach {tol:g}.")


class Slab:
    """M u' + K u = indoors + seasons(t) · outside, in scikit-fem's matrices."""

    def __init__(self, mesh):
        basis = skfem.Basis(mesh, skfem.ElementQuad1())
        floor = basis.boundary("floor")
        outside = basis.boundary("outside")
        self.M = ground.CAPACITY * mass.assemble(basis)
        self.K = (
            ground.CONDUCTIVITY * laplace.assemble(basis)
            + H_FLOOR * mass.assemble(floor)
            + ground.H_OUTSIDE * mass.assemble(outside)
        )
        self.indoors = H_FLOOR * ground.INDOORS * unit_load.assemble(floor)
        self.outside = ground.H_OUTSIDE * unit_load.assemble(outside)

    def mean_state(self):
        return tools.factorized(self.K)(self.indoors + ground.MEAN * self.outside)

    def exact_state(self):
        """The periodic state as a function of the times, from one complex solve."""
        mean = self.mean_state()
        omega = 2 * np.pi / ground.YEAR
        wave = tools.factorized(self.K + 1j * omega * self.M)(ground.SWING * self.outside + 0j)
        return lambda times: mean + np.outer(np.exp(1j * omega * times), wave).real

    def year(self, steps):
        """A function from the state at new year to the states after each step."""
        h = ground.YEAR / steps
        step = tools.stepper(
            self.M, self.K, h, lambda t: self.indoors + ground.seasons(t) * self.outside
        )
        return lambda u: np.array([u := step(u, i * h) for i in range(steps)])
