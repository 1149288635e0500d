"""Problems that a short loop of time steps on scikit-fem solves well, each with that loop.

A problem is a dataclass, whose fields are the numbers that the command line may change.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import skfem
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad
from skfem.models import laplace, mass, unit_load

import femnbvp as fn

STEFAN_BOLTZMANN = 5.670374419e-8
HOUR = 3600.0
DAY = 24 * HOUR


class Race:
    """One problem, for femnbvp and for a loop. A subclass also gives `mesh`, `T` and `start`."""

    steps = 50  # The search for the loop's number of steps begins here.
    lumped = False  # A loop with a lumped mass converges to another solution than femnbvp does.

    def equation(self, V):
        """The equation for femnbvp."""
        raise NotImplementedError

    def states(self, basis, steps):
        """Yield u(0), and then the state after each of so many equal steps."""
        raise NotImplementedError


def solver_of(matrix):
    """SuperLU at its quickest for a matrix with a symmetric pattern and a strong diagonal."""
    options = {"SymmetricMode": True}
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return factors.solve


def grid(width, height, cells):
    """A rectangle of triangles, with so many cells across its height."""
    along = np.linspace(0, width, round(cells * width / height) + 1)
    return skfem.MeshTri.init_tensor(along, np.linspace(0, height, cells + 1))


def bell(x, centre_x, centre_y, radius):
    return np.exp(-((x[0] - centre_x) ** 2 + (x[1] - centre_y) ** 2) / radius**2)


@dataclass
class Front(Race):
    """A rotating flow carries a spot round. The loop is Crank–Nicolson, factorized once."""

    radius: float = 0.12
    diffusion: float = 1e-3
    turns: float = 1.0
    cells: int = 100
    steps = 400

    @property
    def T(self):
        return 2 * np.pi * self.turns

    @cached_property
    def mesh(self):
        return grid(2, 2, self.cells)

    def start(self, x):
        return bell(x, 1.5, 1.0, self.radius)

    def velocity(self, x):
        return np.stack([1 - x[1], x[0] - 1])

    def equation(self, V):
        walls = [fn.DirichletBC(V, 0)]
        return fn.DiffusionEquation(V, diffusion=self.diffusion, velocity=self.velocity, bcs=walls)

    def states(self, basis, steps):
        @skfem.BilinearForm
        def convection(u, v, w):
            return v * dot(self.velocity(w.x), grad(u))

        inner = basis.complement_dofs(basis.get_dofs())
        stiffness = self.diffusion * laplace.assemble(basis) + convection.assemble(basis)
        K = stiffness[inner][:, inner]
        M = 2 * steps / self.T * mass.assemble(basis)[inner][:, inner]
        implicit = solver_of(M + K)
        explicit = M - K
        state = basis.zeros()
        state[inner] = self.start(basis.doflocs[:, inner])
        yield state
        for _ in range(steps):
            state[inner] = implicit(explicit @ state[inner])
            yield state


@dataclass
class Laser(Race):
    """A source follows a wavy path. The loop is Crank–Nicolson, with a new load in each step."""

    radius: float = 0.05
    diffusion: float = 0.01
    waves: float = 6.0
    cells: int = 100
    T = 1.0
    start = 0.0

    @cached_property
    def mesh(self):
        return grid(2, 1, self.cells)

    def source(self, x, t):
        return 100 * bell(x, 0.3 + 1.4 * t, 0.5 + 0.2 * np.sin(self.waves * t), self.radius)

    def equation(self, V):
        return fn.DiffusionEquation(V, diffusion=self.diffusion, source=self.source)

    def states(self, basis, steps):
        @skfem.LinearForm
        def heating(v, w):
            return self.source(w.x, w.t) * v

        width = self.T / steps
        M = mass.assemble(basis) / width
        K = self.diffusion / 2 * laplace.assemble(basis)
        implicit = solver_of(M + K)
        explicit = M - K
        state = basis.zeros()
        yield state
        for middle in width * (np.arange(steps) + 0.5):
            state = implicit(explicit @ state + heating.assemble(basis, t=middle))
            yield state


@dataclass
class Quench(Race):
    """Hot steel with k(u) cools and radiates. The loop is BDF2, with extrapolated coefficients."""

    h: float = 200.0
    start: float = 1100.0
    T: float = 300.0
    cells: int = 70
    capacity = 4e6
    emissivity = 0.8
    ambient = 300.0

    @cached_property
    def mesh(self):
        return grid(0.1, 0.1, self.cells)

    def conductivity(self, u):
        return 54 - 0.03 * (u - 273)

    def equation(self, V):
        cooling = fn.RobinBC(V, self.h, self.ambient)
        radiation = fn.RadiationBC(V, self.emissivity, self.ambient)
        return fn.DiffusionEquation(
            V, diffusion=self.conductivity, capacity=self.capacity, bcs=[cooling, radiation]
        )

    def states(self, basis, steps):
        @skfem.BilinearForm
        def conduction(u, v, w):
            return self.conductivity(w.ahead) * dot(grad(u), grad(v))

        @skfem.BilinearForm
        def transfer(u, v, w):
            secant = (w.ahead**2 + self.ambient**2) * (w.ahead + self.ambient)
            return (self.h + self.emissivity * STEFAN_BOLTZMANN * secant) * u * v

        surface = basis.boundary()
        M = self.capacity * steps / self.T * mass.assemble(basis)
        ambient = np.full(basis.N, self.ambient)
        state = before = np.full(basis.N, self.start)
        yield state
        for step in range(steps):
            ahead = 2 * state - before
            K = conduction.assemble(basis, ahead=ahead)
            R = transfer.assemble(surface, ahead=ahead)
            weight, history = bdf2(step, state, before)
            before = state
            state = solver_of(weight * M + K + R)(M @ history + R @ ambient)
            yield state


def bdf2(step, last, before):
    """The a and b with Δt y' ≈ a y − b at the end of a step. The first step is implicit Euler."""
    return (1.5, 2 * last - 0.5 * before) if step else (1.0, last)


class Frost(Race):
    """Wet soil freezes where it meets the air. The loop is BDF2 for the enthalpy, with Newton.

    A subclass names the facets "air" of its mesh, and gives `air(t)` and femnbvp's `ambient`.
    """

    lumped = True
    start = 4.0
    capacity = 2.5e6
    conductivity = 1.8
    h = 15.0

    def equation(self, V):
        soil = fn.PhaseChange(self.capacity, latent=self.latent, melting=0, width=1)
        cooling = fn.RobinBC(V, self.h, self.ambient, "air")
        return fn.DiffusionEquation(V, diffusion=self.conductivity, capacity=soil, bcs=[cooling])

    def states(self, basis, steps):
        # The enthalpy is linear between these temperatures: in ice, in slush and in water.
        temperatures = np.array([-1e3, -0.5, 0.5, 1e3])
        enthalpies = self.capacity * temperatures + self.latent * (temperatures > 0)
        capacities = np.diff(enthalpies) / np.diff(temperatures)
        kinks = enthalpies[1:-1]

        width = self.T / steps
        volumes = unit_load.assemble(basis) / width
        surface = basis.boundary("air")
        exposure = self.h * unit_load.assemble(surface)
        K = self.conductivity * laplace.assemble(basis) + self.h * mass.assemble(surface)
        solve = plus_diagonal(K, banded=basis.mesh.dim() == 1)

        state = np.full(basis.N, self.start)
        enthalpy = before = np.interp(state, temperatures, enthalpies)
        yield state
        for step in range(steps):
            weight, history = bdf2(step, enthalpy, before)
            before = enthalpy
            load = volumes * history + exposure * self.air((step + 1) * width)
            storage = weight * volumes
            phases = kinks.searchsorted(enthalpy)
            # An iteration that changes no phase has solved the step exactly.
            for _ in range(30):
                slopes = capacities[phases]
                change = solve(storage * slopes, load - storage * enthalpy - K @ state)
                enthalpy = enthalpy + slopes * change
                state = np.interp(enthalpy, enthalpies, temperatures)
                assumed = phases
                phases = kinks.searchsorted(enthalpy)
                if (phases == assumed).all():
                    break
            yield state


def plus_diagonal(K, banded):
    """A function of d and b that solves (K + diag d) x = b. A `banded` K is tridiagonal."""
    if not banded:
        K = K.tocsc()
        return lambda diagonal, load: solver_of(K + sparse.diags(diagonal))(load)
    bands = np.array([np.append(0, K.diagonal(1)), K.diagonal(), np.append(K.diagonal(-1), 0)])
    middle = np.array([[0], [1], [0]])
    return lambda diagonal, load: linalg.solve_banded((1, 1), bands + middle * diagonal, load)


@dataclass
class Corner(Frost):
    """Frost enters a square of soil from two of its sides."""

    ambient: float = -15.0
    latent: float = 1e8
    T: float = 10 * DAY
    cells: int = 40
    steps = 400

    @cached_property
    def mesh(self):
        return grid(1, 1, self.cells).with_boundaries({"air": lambda x: x[0] * x[1] == 0})

    def air(self, t):
        return self.ambient


@dataclass
class Weather(Frost):
    """A column of soil freezes and thaws under an hourly record of the air's temperature."""

    seed: int = 0
    days: int = 25
    latent: float = 1e8
    depth: float = 3.0
    cells: int = 100

    @property
    def T(self):
        return self.days * DAY

    @property
    def steps(self):
        return 24 * self.days

    @cached_property
    def mesh(self):
        depths = self.depth * np.linspace(0, 1, self.cells + 1) ** 2
        return skfem.MeshLine(depths).with_boundaries({"air": lambda x: x[0] == 0})

    @cached_property
    def record(self):
        """The hours, and a daily wave about −2 °C with noise that lasts for a day."""
        hours = HOUR * np.arange(24 * self.days + 1)
        noise = np.random.default_rng(self.seed).normal(size=len(hours) + 23)
        spells = np.lib.stride_tricks.sliding_window_view(noise, 24).sum(axis=1) / 2
        return hours, 6 * np.sin(2 * np.pi * hours / DAY) - 2 + spells

    @property
    def ambient(self):
        return fn.TimeSeries(*self.record)

    def air(self, t):
        return np.interp(t, *self.record)


@dataclass
class Year(Weather):
    """The periodic state of that soil under a year of weather, against one year from a start."""

    days: int = 365

    @cached_property
    def record(self):
        """The weather, with seasons about a mean of 4 °C, which ends as it starts."""
        hours, air = Weather(self.seed, self.days).record
        air = air + 6 - 10 * np.cos(2 * np.pi * hours / self.T)
        air[-1] = air[0]
        return hours, air

    def plain(self, V):
        return self.equation(V), fn.InitialValue(self.start)

    def hard(self, V):
        return self.equation(V), fn.TimePeriodic()


@dataclass
class Weld:
    """A torch moves along half a steel plate with k(u) and c(u), against one with constants."""

    cells: int = 12  # across the plate, which has `cells`³ dofs
    speed: float = 0.004
    radius: float = 0.004
    T: float = 10.0

    @cached_property
    def mesh(self):
        counts = 2 * self.cells, self.cells, self.cells // 2
        sides = zip((0.06, 0.03, 0.01), counts, strict=True)
        return skfem.MeshTet.init_tensor(*(np.linspace(0, side, count) for side, count in sides))

    def source(self, x, t):
        depth = (0.01 - x[2]) / self.radius
        return 4e9 * bell(x, 0.01 + self.speed * t, 0, self.radius) * np.exp(-(depth**2))

    def plain(self, V, diffusion=30.0, capacity=4.5e6):
        air = [fn.RobinBC(V, 20, 20)]
        steel = {"diffusion": diffusion, "capacity": capacity}
        return fn.DiffusionEquation(V, source=self.source, bcs=air, **steel), fn.InitialValue(20)

    def hard(self, V):
        def conductivity(u):
            return np.interp(u, [20, 800, 1500], [50, 27, 33])

        return self.plain(V, conductivity, lambda u: 3.6e6 + 1500 * u)


# These have no loop. Their `hard` and `plain` problems are both solved by femnbvp.
PAIRS = {pair.__name__.lower(): pair for pair in (Year, Weld)}
RACES = {race.__name__.lower(): race for race in (Quench, Front, Laser, Corner, Weather)}
