"""A steel block of 10 cm, heated from one side and cooled on top, by femnbvp and by marching.

Either the heater is steady and a fan runs for a third of each period, or the heater runs for that
third and the top radiates.
"""

from pathlib import Path

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass, unit_load

import femnbvp as fn
from benchmarks.problems.ours import load_extras

CONDUCTIVITY = 40.0
CAPACITY = 3.6e6
AIR = 293.15
HEATER = 5e3
T = 300.0
ON = 100.0
FAN = 200.0
STILL = 10.0
RADIANCE = 0.8 * 5.670374419e-8
TIMES = np.linspace(0, T, 100)
CHECKED = T * np.arange(1, 13) / 12


def make_mesh(cells):
    return fn.RectangleMesh((0, 0), (0.1, 0.1), cells, cells)


def equation(mesh, cooling):
    def stepped(on, off):
        return fn.TimeSeries([0, ON, T], [on, off, off], kind="step")

    V = fn.FunctionSpace(mesh, "P", 1)
    if cooling == "radiating":
        bcs = [fn.NeumannBC(V, stepped(3 * HEATER, 0), "left"), fn.RadiationBC(V, 0.8, AIR, "top")]
    else:
        air = {"switched": (stepped(FAN, STILL), AIR), "fixed": (FAN, stepped(AIR, AIR + 50))}
        h, ambient = air[cooling] if isinstance(cooling, str) else (cooling, AIR)
        bcs = [fn.NeumannBC(V, HEATER, "left"), fn.RobinBC(V, h, ambient, "top")]
    return fn.DiffusionEquation(V, diffusion=CONDUCTIVITY, capacity=CAPACITY, bcs=bcs)


def note(u):
    info = u.info
    return (
        f"{info.terms} vectors, {info.factorizations} factorizations, {info.cycles or 'no'} cycles"
    )


def periodic(clock, cells, cooling, tol, checked=True):
    load_extras()
    mesh = make_mesh(cells)
    with clock:
        u = fn.solve(equation(mesh, cooling), fn.TimePeriodic(), T, tol=tol)
        u.values(TIMES)
    error = {"error": Block(cells, cooling).error(u.values(CHECKED))} if checked else {}
    return {**error, "note": note(u)}


def year(clock, cells, hours, kind, tol):
    """A wind that never repeats a value."""
    times = 3600.0 * np.arange(hours + 1)
    rng = np.random.default_rng(0)
    gusts = np.convolve(rng.normal(size=hours + 12), np.ones(12) / 12**0.5, "valid")
    h = fn.TimeSeries(times, 30 * np.exp(0.5 * gusts), kind=kind)
    mesh = make_mesh(cells)
    with clock:
        u = fn.solve(equation(mesh, h), fn.TimePeriodic(), times[-1], tol=tol)
        u.values(np.linspace(0, times[-1], 100))
    return {"note": f"{note(u)}, estimate {u.info.error_estimate:.0e}"}


class Block:
    """Alexander's L-stable SDIRK method of order 3, with one factorization for each h and step."""

    GAMMA = 0.4358665215084590
    WEIGHTS = (
        (),
        ((1 - GAMMA) / 2,),
        (-1.5 * GAMMA**2 + 4 * GAMMA - 0.25, 1.5 * GAMMA**2 - 5 * GAMMA + 1.25),
    )

    def __init__(self, cells, cooling):
        self.cells = cells
        self.cooling = cooling
        self.factors = {}
        self.radiating = cooling == "radiating"
        mesh = make_mesh(cells)
        basis = skfem.Basis(mesh, skfem.ElementTriP1())
        top = basis.boundary("top", intorder=4)
        self.M = CAPACITY * mass.assemble(basis)
        self.K = CONDUCTIVITY * laplace.assemble(basis)
        self.B = mass.assemble(top)
        self.heater = HEATER * unit_load.assemble(basis.boundary("left"))
        self.top = top.get_dofs("top").all()
        units = (np.arange(basis.N) == dof for dof in self.top)
        self.trace = np.array([np.ravel(top.interpolate(1.0 * unit)) for unit in units]).T
        self.ds = top.dx.ravel()
        # At which the top would radiate the mean heating.
        self.level = (HEATER / RADIANCE + AIR**4) ** 0.25 if self.radiating else AIR

    def force(self, u, on):
        if not self.radiating:
            return self.heater - self.K @ u - (FAN if on else STILL) * (self.B @ (u - AIR))
        total = 3 * on * self.heater - self.K @ u
        radiated = RADIANCE * ((self.trace @ u[self.top]) ** 4 - AIR**4)
        total[self.top] -= (self.ds * radiated) @ self.trace
        return total

    def solver(self, shift, on):
        h = 4 * RADIANCE * self.level**3 if self.radiating else FAN * on + STILL * (1 - on)
        if (shift, h) not in self.factors:
            matrix = (shift * self.M + self.K + h * self.B).tocsc()
            options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
            self.factors[shift, h] = splu(matrix, **options).solve
        return self.factors[shift, h]

    def step(self, u, width, on):
        """Each stage takes one solve: Newton's method starts from the last slope."""
        shift = 1 / (self.GAMMA * width)
        slopes = []
        for weights in self.WEIGHTS:
            known = u + width * sum(w * slope for w, slope in zip(weights, slopes, strict=True))
            stage = known + self.slope / shift
            stage += self.solver(shift, on)(self.force(stage, on) - self.M @ self.slope)
            self.slope = shift * (stage - known)
            slopes.append(self.slope)
        return stage

    def cycle(self, u, steps):
        """The states at the times that are checked, with so many steps from each to the next."""
        states = []
        self.slope = 0 * u
        for time in CHECKED:
            for _ in range(steps):
                u = self.step(u, T / len(CHECKED) / steps, time <= ON)
            states.append(u)
        return np.array(states)

    def mean_state(self):
        """The steady state under the mean heating and cooling: the best cheap start."""
        u = np.full(len(self.heater), self.level)
        share = ON / T
        for _ in range(4 if self.radiating else 1):
            u = u + self.solver(0.0, share)(
                share * self.force(u, 1) + (1 - share) * self.force(u, 0)
            )
        return u

    def reference(self):
        """femnbvp at a tight tol. Marching, which shares nothing with it, must arrive there."""
        path = Path(f"block-{self.cells}-{self.cooling}.npy")
        if not path.exists():
            block = equation(make_mesh(self.cells), self.cooling)
            np.save(path, fn.solve(block, fn.TimePeriodic(), T, tol=1e-8).values(CHECKED))
        return np.load(path)

    def error(self, states):
        exact = self.reference()
        weights = np.ravel(self.M.sum(axis=0))
        levels = exact @ weights / weights.sum()
        gap, swing = (
            np.einsum("ij,ij->i", rows, rows @ self.M).max() ** 0.5
            for rows in (states - exact, exact - (levels.max() + levels.min()) / 2)
        )
        return gap / swing


def fewest_steps(clock, cells, cooling, tol):
    """Found off the clock, and from the true state, as no user could."""
    block = Block(cells, cooling)
    for steps in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32):
        if block.error(block.cycle(block.reference()[-1], steps)) <= tol / 3:
            break
    return {"steps": steps}


def marched(clock, cells, cooling, tol, steps):
    """It stops at the first cycle whose true error is within tol."""
    with clock:
        block = Block(cells, cooling)
        states = block.mean_state()[None]
    for cycles in range(1, 400):  # noqa: B007
        with clock:
            states = block.cycle(states[-1], steps)
        error = block.error(states)
        if error <= tol:
            break
    return {"error": error, "note": f"{cycles} cycles of {steps * len(CHECKED)} steps"}
