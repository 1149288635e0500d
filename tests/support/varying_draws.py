"""Random problems whose coefficients depend on t or u, and their solution by SciPy's integrators.

The reference shares nothing with the package but the mesh and the element: scikit-fem tabulates the
basis, and the equation is integrated as u' = C(t, u)⁻¹ F(t, u), not in conservative form.
"""

import warnings
from dataclasses import dataclass, field
from itertools import pairwise
from unittest import mock

import numpy as np
import skfem
from sample_meshes import unit_mesh
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import femnbvp as fn
from femnbvp._methods.shooting import method

SIGMA = 5.670374419e-8
CONDITIONS = "initial", "periodic", "periodic", "average", "multipoint"


@dataclass
class Ode:
    """mass(t, y) y' = force(t, y) for the free dofs, which is smooth between the `breaks`."""

    mass: object
    force: object
    breaks: np.ndarray
    gram: np.ndarray
    start: np.ndarray
    swing: float = 1.0
    accuracy: float = 1e-12
    full: object = field(default=lambda t, y: y)
    free: object = field(default_factory=lambda: slice(None))

    def rate(self, t, y):
        return np.linalg.solve(self.mass(t, y), self.force(t, y))

    def jacobian(self, t, y):
        steps = 1e-7 * self.swing * np.eye(len(y))
        changes = [self.force(t, y + step) for step in steps] - self.force(t, y)
        return np.linalg.solve(self.mass(t, y), changes.T) / steps[0, 0]

    def run(self, start):
        """The states at any times, as rows, and their mean."""
        pieces, state, total = [], np.zeros(len(start)), 0
        nodes, weights = np.polynomial.legendre.leggauss(7)
        for first, last in pairwise(self.breaks):
            inside = (first + 1e-13 * last, last - 1e-13 * last)
            found = solve_ivp(
                lambda t, z, inside=inside: self.rate(np.clip(t, *inside), start + z),
                (first, last),
                state,
                method="LSODA",
                jac=lambda t, z, inside=inside: self.jacobian(np.clip(t, *inside), start + z),
                rtol=self.accuracy,
                atol=self.accuracy * self.swing / 10,
                dense_output=True,
            )
            assert found.success, found.message
            halves = np.diff(found.t)[:, None] / 2
            times = found.t[:-1, None] + halves * (1 + nodes)
            total = total + found.sol(times.ravel()) @ (halves * weights).ravel()
            pieces.append(found.sol)
            state = found.y[:, -1]

        def at(times):
            index = np.searchsorted(self.breaks[1:-1], times)
            return start + np.array([pieces[k](t) for k, t in zip(index, times, strict=True)])

        return at, start + total / self.breaks[-1]

    def periodic(self, start):
        """One step of Newton's method from a good start, with a rough period map."""
        at, T = self.run(start)[0], self.breaks[-1]
        edges, period_map = np.union1d(self.breaks, np.linspace(0, T, 17)), np.eye(len(start))
        for t, width in zip((edges[1:] + edges[:-1]) / 2, np.diff(edges), strict=True):
            period_map = expm(width * self.jacobian(t, at([t])[0])) @ period_map
        change = np.linalg.solve(np.eye(len(start)) - period_map, at([T])[0] - start)
        return self.run(start + change)[0]

    def error(self, found, exact):
        """As `tol` measures it, for states in rows."""
        ones = np.ones(exact.shape[1])
        levels = (exact @ self.gram @ ones).real / (ones @ self.gram @ ones)
        gap, swing = (
            np.sqrt(np.einsum("ij,jk,ik->i", rows.conj(), self.gram, rows).real.max())
            for rows in (found - exact, exact - (levels.max() + levels.min()) / 2)
        )
        return gap / swing


def course(rng, T, breaks, size=1.0):
    """A value of t of about that size, as given and as a function. It adds its breaks."""
    kind, depth = rng.integers(4), rng.uniform(0.2, 0.95)
    if kind == 0:
        waves, phase = rng.integers(1, 4), rng.uniform(0, 6)

        def wave(t):
            return size * (1 + depth * np.sin(2 * np.pi * waves * t / T + phase))

        return wave, wave
    times = T * np.concatenate([[0], np.sort(rng.uniform(size=rng.integers(1, 4))), [1]])
    levels = size * (1 + depth * rng.uniform(-1, 1, len(times)))
    levels[-1] = levels[0]
    breaks.extend(times)
    if kind == 1:
        return fn.TimeSeries(times, levels), lambda t: np.interp(t, times, levels)

    def steps(t):
        return levels[min(np.searchsorted(times, t, "right"), len(times) - 1) - 1]

    return fn.TimeSeries(times, levels, kind="step") if kind == 2 else steps, steps


def matrix_problem(rng):
    size, T = rng.integers(2, 9), 10 ** rng.uniform(-3, 3)
    breaks, given, terms = [0, T], [], []
    for _ in range(rng.integers(1, 4)):
        root, skew = rng.normal(size=(2, size, size))
        root *= 10 ** rng.uniform(-0.5, 1, size)
        A = (rng.choice([0, 1]) * (skew - skew.T) - root @ root.T / size - 0.1 * np.eye(size)) / T
        value, function = course(rng, T, breaks)
        given.append((A, value))
        terms.append((A, function))
    root, load = rng.normal(size=(size, size)), rng.normal(size=size) / T
    M, (value, function) = np.eye(size) + root @ root.T / size, course(rng, T, breaks)

    def force(t, y):
        return sum(f(t) * (A @ y) for A, f in terms) + function(t) * load

    ode = Ode(lambda t, y: M, force, np.unique(breaks), M, rng.normal(size=size))
    return fn.MatrixEquation(given, M, source=[(load, value)]), ode, None, ["matrices"]


def _tables(basis):
    """The matrices from dofs to values and to each derivative at all points, and the weights."""
    fields = [basis.interpolate(unit) for unit in np.eye(basis.N)]
    values = np.array([np.ravel(f) for f in fields]).T
    slopes = np.array([f.grad.reshape(len(f.grad), -1) for f in fields]).transpose(1, 2, 0)
    return values, slopes, basis.dx.ravel()


def _melting_mass(mesh, levels):
    """The mass matrix of the part of a line on which the levels are from −1/2 to 1/2."""
    first, last = levels[mesh.t]
    ends = np.sort(np.clip((np.array([[-0.5], [0.5]]) - first) / (last - first + 1e-300), 0, 1), 0)
    length, matrix = ends[1] - ends[0], np.zeros((len(levels), len(levels)))
    for node in (-1, 1):
        s = ends[0] + length * (1 + node / 3**0.5) / 2
        shapes, weights = np.array([1 - s, s]), length / 2 * np.ptp(mesh.p[0, mesh.t], axis=0)
        np.add.at(matrix, (mesh.t[:, None], mesh.t), weights * shapes[:, None] * shapes)
    return matrix


def element_problem(rng):
    """Laws are polynomials in u, which both quadratures integrate exactly."""
    cell = rng.choice(["line", "tri"])
    mesh = unit_mesh(cell, rng.integers(5, 25) if cell == "line" else rng.integers(2, 6))
    sides = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
    mesh = mesh.with_boundaries(sides)
    V = fn.FunctionSpace(mesh, "P", 1)
    T, level, swing = 10 ** rng.uniform(-2, 4), rng.choice([0.0, 300.0]), 10 ** rng.uniform(-1, 1.7)
    k, c = (c := 10 ** rng.uniform(0, 6)) / T * 10 ** rng.uniform(-1.5, 0.5), c
    kinds = ["h(t)", "k(t)", "c(t)", "v(t)", "r(t)", "k(u)", "c(u)", "h(u)", "source(u)", "k(t,u)"]
    kinds += ["radiation"] * 3 * bool(level) + ["latent"] * (cell == "line")
    chosen = sorted(set(rng.choice(kinds, rng.integers(1, 4)).tolist()))
    breaks = [0, T]

    def s(u):
        return (u - level) / swing

    def of_time(name, size, default=1.0):
        if name not in chosen:
            return default * size, lambda t: default * size
        return course(rng, T, breaks, size)

    def law(name, size, shape):
        """The value as given, and as a function of t and u."""
        given, function = of_time(f"{name}(t)", size)
        if f"{name}(t,u)" in chosen:
            wave = course(rng, T, breaks)[1]
            return (lambda t, u: size * wave(t) * shape(s(u)),) * 2
        if f"{name}(u)" in chosen:
            return lambda u: size * shape(s(u)), lambda t, u: size * shape(s(u))
        return given, lambda t, u: function(t) + 0 * u

    bend = rng.uniform(0.1, 2)
    diffusion, k_of = law("k", k, lambda s: 1 + bend * s**2)
    capacity, c_of = law("c", c, lambda s: 1 + bend * s**2)
    h, h_of = law("h", (h0 := k * 10 ** rng.uniform(-1, 1.5)), lambda s: 1 + s**2)
    speed, v_of = of_time("v(t)", k / c, 0.0)
    reaction, r_of = of_time("r(t)", -c / T, 0.0)
    if "c(u)" in chosen:  # the product would be of too high a degree
        speed, v_of = 0.0, lambda t: 0.0
    heating, air = course(rng, T, breaks)[1], course(rng, T, breaks)[1]
    power, sink = swing * min(h0, k), "source(u)" in chosen
    sources = [lambda t: power * heating(t) - r_of(t) * level]
    sources += [lambda u: -power * s(u) ** 3] * sink
    bcs = [fn.RobinBC(V, h, lambda t: level + swing * (air(t) - 1), "left")]
    fixed = rng.uniform() < 0.3 and "radiation" not in chosen
    emissivity = min(1.0, h0) * ("radiation" in chosen)
    if emissivity:
        bcs.append(fn.RadiationBC(V, emissivity, level, "right"))
    if fixed:
        bcs.append(fn.DirichletBC(V, lambda t: level + swing * np.sin(2 * np.pi * t / T), "right"))
    latent = c * swing * rng.uniform(0.3, 3) * ("latent" in chosen)
    melting, width = level + swing * rng.uniform(0, 0.5), swing * rng.uniform(0.05, 0.3)
    if latent:
        capacity = fn.PhaseChange(capacity, latent=latent, melting=melting, width=width)
        speed, v_of = 0.0, lambda t: 0.0
    velocity = [speed, 0][: mesh.dim()]
    equation = fn.DiffusionEquation(
        V,
        diffusion=diffusion,
        capacity=capacity,
        velocity=velocity,
        reaction=reaction,
        source=sources,
        bcs=bcs,
    )

    basis = skfem.Basis(mesh, mesh.elem(), intorder=4)
    values, slopes, dx = _tables(basis)
    (left, _, dl), (right, _, dr) = (_tables(basis.boundary(side, intorder=5)) for side in sides)
    held = np.isin(np.arange(basis.N), basis.get_dofs("right").all()) & fixed
    free = np.flatnonzero(~held)

    def full(t, y):
        u = np.full(basis.N, level + swing * np.sin(2 * np.pi * t / T))
        u[free] = y
        return u

    def storage(t, dofs):
        matrix = (values.T * dx * c_of(t, values @ dofs)) @ values
        return (
            matrix + latent / width * _melting_mass(mesh, (dofs - melting) / width)
            if latent
            else matrix
        )

    def mass(t, y):
        return storage(t, full(t, y))[free][:, free]

    def force(t, y):
        dofs = full(t, y)
        u, gradient, a, b = values @ dofs, slopes @ (dofs - level), left @ dofs, right @ dofs
        density = power * (heating(t) - sink * s(u) ** 3) + r_of(t) * (u - level)
        density = density - c_of(t, u) * v_of(t) * gradient[0]
        drift = held * swing * 2 * np.pi / T * np.cos(2 * np.pi * t / T)
        total = (dx * density) @ values - (storage(t, dofs) @ drift if fixed else 0)
        total -= np.einsum("aq,aqi->i", dx * k_of(t, u) * gradient, slopes)
        total += (dl * h_of(t, a) * (level + swing * (air(t) - 1) - a)) @ left
        return (total + (dr * emissivity * SIGMA * (level**4 - b**4)) @ right)[free]

    of_norm = c if capacity is c else 1.0
    gram = (values[:, free].T * dx * of_norm) @ values[:, free]
    start = level + swing * np.sin(rng.uniform(1, 4) * (1 - basis.doflocs[0, free]))
    accuracy = 1e-7 if latent else 1e-12 if not level else 1e-11
    ode = Ode(mass, force, np.unique(breaks), gram, start, swing, accuracy, full, free)
    return equation, ode, V, [str(cell), *chosen, *["Dirichlet"] * bool(fixed)]


@dataclass
class Outcome:
    label: str
    tol: float
    error: float = np.nan
    estimate: float = np.nan
    cycles: int = 0
    said: str = ""  # the first warning, or the refusal
    well_posed: bool = True  # as every draw here is

    @property
    def silently_wrong(self):
        misjudged = self.error > max(3 * self.estimate, self.tol / 10)
        return not self.said and (misjudged or not self.error <= self.tol)


def attempt(seed):
    rng = np.random.default_rng(seed)
    equation, ode, V, kinds = (matrix_problem if rng.uniform() < 0.2 else element_problem)(rng)
    kind, T = rng.choice(CONDITIONS), ode.breaks[-1]
    # The reference is not accurate enough to be differentiated, or beyond a kink.
    digits = (2, 4) if "latent" in kinds else (3, 6) if kind == "average" else (3, 8)
    tol = 10 ** -rng.uniform(*digits)
    if kind == "periodic":
        condition = fn.TimePeriodic()
    else:
        exact, mean = ode.run(ode.start)
        at = {0.0: 1.0, **({0.6 * T: 0.5} if kind == "multipoint" else {})}
        data = sum(factor * ode.full(t, exact([t])[0]) for t, factor in at.items())
        data = ode.full(0.0, mean) if kind == "average" else data
        data = fn.Function(V, data) if V else data
        condition = fn.TimeAverage(data) if kind == "average" else fn.NonlocalCondition(data, at=at)
    # These are small, so half of them are made to take the way of large ones.
    projected = bool(rng.integers(2)) and "latent" not in kinds
    outcome = Outcome(f"{seed}: {kind}, {', '.join(kinds)}{', projected' * projected}", tol)
    with (
        mock.patch.object(method, "is_worthwhile", lambda task: projected),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "The mesh is too coarse")  # which says nothing of tol
        try:
            u = fn.solve(equation, condition, T, tol=tol)
        except (fn.ConvergenceError, fn.IllPosedError, fn.InputError) as refusal:
            outcome.said = f"{type(refusal).__name__}: {refusal}"
            return outcome
    if kind == "periodic":
        exact = ode.periodic(u.values([0.0])[0][ode.free])
    ages = np.diff(ode.breaks)[:, None] * np.geomspace(1e-6, 0.1, 6)
    times = np.concatenate([[0, T], rng.uniform(0, T, 40), (ode.breaks[:-1, None] + ages).ravel()])
    outcome.error = ode.error(u.values(times)[:, ode.free], exact(times))
    outcome.estimate, outcome.cycles = u.info.error_estimate, u.info.cycles or 0
    outcome.said = str(caught[0].message) if caught else ""
    return outcome
