"""Random finite-element problems, with their solutions that are exact in time."""

from dataclasses import dataclass, replace

import numpy as np
import skfem
from draws import Outcome, judged, solved_or_refused
from long_double import LONG, STEPS, Input, assembled, solved, trajectory
from oracle import Rule

import femnbvp as fn

CONDITIONS = ["average", "average", "periodic", "initial", "initial", "points", "weighted"]
OPERATORS = ["plain", "contrast", "contrast", "convection", "convection", "reaction"]


def unit_mesh(rng):
    """A jittered or graded rod, square or cube of 40 to 220 dofs, and the degree."""
    dim, degree = rng.choice([1, 1, 2, 2, 2, 3]), int(rng.integers(1, 3))
    low, high = {1: (40, 200), 2: (8, 14), 3: (4, 5)}[dim]
    cells, grading = int(rng.integers(low, high + 1)) // degree, rng.choice([1, 1, 2, 3])
    axes = [np.linspace(0, 1, cells + 1) for _ in range(dim)]
    for axis in axes:
        axis[1:-1] += rng.uniform(-0.3, 0.3, cells - 1) / cells
    axes[0] **= grading
    kind = [skfem.MeshLine1, skfem.MeshTri, skfem.MeshTet][dim - 1]
    return kind.init_tensor(*axes), degree


def signal(rng, T, level, size, periodic):
    """A value of t for the package, and the same less `level` for the oracle."""
    kind = rng.choice(["steady", "steady", "cosine", "step", "linear"])
    if kind == "steady":
        value = level + size * rng.choice([0, 1]) * rng.standard_normal()
        return value, Input(LONG(value) - level)
    if kind == "cosine":
        omega = rng.choice([2 * np.pi * rng.integers(1, 4), rng.uniform(1, 40)]) / T
        phase = rng.uniform(0, 6)
        start = size * np.array([np.cos(LONG(phase)), np.sin(LONG(phase))])
        wave = Input(0.0, ((0, -omega), (omega, 0)), {0: start})
        return lambda t: level + size * np.cos(omega * (t % T if periodic else t) + phase), wave
    steps = np.unique([0, *rng.integers(1, STEPS, rng.choice([1, 3, 12])), STEPS])
    values = level + size * rng.standard_normal(len(steps))
    swings = values.astype(LONG) - level
    slopes = np.diff(swings) / np.diff(steps) * STEPS * (kind == "linear")
    resets = dict(zip(steps[:-1].tolist(), np.c_[swings[:-1], slopes], strict=True))
    series = fn.TimeSeries(T * steps / STEPS, values, kind=str(kind))
    return series, Input(0.0, ((0, 1 / LONG(T)), (0, 0)), resets)


def rule_of(rng, kind, T):
    """The condition as a function of its data, and the oracle's rule."""
    if kind == "average":
        return fn.TimeAverage, Rule(None, weight=1 / LONG(T))
    if kind == "periodic":
        return lambda f: fn.TimePeriodic(), Rule(None, {0.0: 1, T: -1}, periodic=True)
    if kind == "initial":
        return fn.InitialValue, Rule(None, {0.0: 1})
    at = {0.0: 1.0} | {t: 0.6 * rng.standard_normal() for t in (T / 4, T) if rng.random() < 0.7}
    if kind == "points":
        return lambda f: fn.NonlocalCondition(f, at=at), Rule(None, at)
    decay, at = rng.uniform(-3, 3) / T, at if rng.random() < 0.5 else {}
    weight = lambda t: np.exp(decay * t) / T  # noqa: E731
    return lambda f: fn.NonlocalCondition(f, at=at, weight=weight), Rule(
        None, at, 1 / LONG(T), decay
    )


@dataclass
class Draw:
    """A problem as the package takes it, and that for u − level as matrices on all dofs."""

    label: str
    equation: fn.DiffusionEquation
    condition: object
    T: float
    options: dict
    M: np.ndarray
    K: np.ndarray
    row_sums: np.ndarray  # of K
    free: np.ndarray
    loads: list  # (input, vector)
    lifts: list
    rule: Rule
    level: float
    well_posed: bool

    def exact(self, real=LONG):
        """Times, and u there on the free dofs."""
        M, K, free, rule, T = self.M, self.K, self.free, self.rule, self.T
        forcing = [(wave, load[free], 0 * load[free]) for wave, load in self.loads]
        forcing += [(wave, -(K @ lift)[free], -(M @ lift)[free]) for wave, lift in self.lifts]
        mean, block = 0, np.ix_(free, free)
        if rule.periodic or not rule.at:
            # Even long double loses 1e-19 |K| |u|, so the mean's residual is formed apart.
            weighing = rule_of(None, "average", T)[1] if rule.periodic else rule
            total = functional_of(Input(), weighing, T)
            mean = rule.target.copy()
            for _ in range(4 * rule.periodic):
                mean += solved(K[block], self._residual(mean, weighing)[:, None])[:, 0]
            forcing = [
                (replace(wave, level=wave.level - functional_of(wave, weighing, T) / total), *rest)
                for wave, *rest in forcing
                if wave.resets
            ]
            residual = self._residual(mean, weighing) * (not rule.periodic) / total
            forcing.append((Input(), residual, 0 * mean))
            mean, rule = mean / total, replace(rule, target=0 * mean)
        times, u = trajectory(M[block].astype(real), K[block].astype(real), forcing, rule, T)
        return times, u + mean + self.level

    def _residual(self, mean, rule):
        state, load = np.zeros((2, len(self.K)), LONG)
        state[self.free] = mean
        for wave, lift in self.lifts:
            state += lift * functional_of(wave, rule, self.T)
        for wave, vector in self.loads:
            load += vector * functional_of(wave, rule, self.T)
        flows = (self.K * (state - state[:, None])).sum(axis=1)
        return (load - flows - self.row_sums * state)[self.free]


def functional_of(wave, rule, T):
    """The left side of the condition for an input: that of u' = s' with u(0) = s(0)."""
    one, start = np.ones((1, 1), LONG), wave.level + wave.resets.get(0, [0])[0]
    initial = Rule(np.array([start]), {0.0: 1})
    values = trajectory(one, 0 * one, [(wave, 0 * one[0], one[0])], initial, T)[1][:, 0]
    value = sum(c * values[round(t / T * STEPS)] for t, c in rule.at.items())
    if rule.weight:
        # w' = −decay w + s ends at exp(−decay T) times the weighted integral.
        zero = Rule(0 * one[0], {0.0: 1})
        end = trajectory(one, rule.decay * one, [(wave, one[0], 0 * one[0])], zero, T)[1][STEPS, 0]
        value += rule.weight * np.exp(rule.decay * LONG(T)) * end
    return value


def draw(seed, operator=None, contrast=None, tol=None):
    """The problem of a seed. The other arguments replace what is drawn."""
    rng = np.random.default_rng(seed)
    kind, drawn = rng.choice(CONDITIONS), rng.choice(OPERATORS)
    operator, tol = operator or drawn, tol or 10.0 ** -rng.integers(3, 11)
    odd = rng.random() < 0.5
    length, capacity, size = 10 ** rng.uniform(-6, 6, 3) if odd else np.ones(3)
    T = float(rng.integers(8, 16) * 2.0 ** (rng.integers(-30, 30) if odd else -3))
    level = size * rng.choice([0, 0, 293.15, 29315]) * (operator != "reaction")
    unit, degree = unit_mesh(rng)
    centres, dim = unit.p[:, unit.t].mean(axis=1), unit.dim()
    inside = (centres[0] > rng.uniform(0.2, 0.4)) & (centres[-1] < rng.uniform(0.6, 1.2))
    inside[[0, -1]] = False, inside[-1] or not inside[1:-1].any()
    sides = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1}
    mesh = replace(unit.with_boundaries(sides), doflocs=unit.p * length)
    mesh = mesh.with_subdomains({"in": np.flatnonzero(inside), "out": np.flatnonzero(~inside)})
    V = fn.FunctionSpace(mesh, "P", degree)
    basis = skfem.Basis(mesh, V.basis.elem)

    fourier, velocity, reaction = 10 ** rng.uniform(-3, 1.5), None, 0.0
    if operator == "convection":
        crossings, peclet = (
            10 ** rng.uniform(-1, 0.7),
            10 ** rng.uniform(0, 2.5 if dim == 1 else 1.7),
        )
        fourier, direction = crossings / peclet, rng.standard_normal(dim)
        velocity = direction / np.linalg.norm(direction) * crossings * length / T
    if operator == "reaction":
        reaction = capacity / T * rng.choice([-100, -5, 3, 12]) * rng.random()
    conductivity = fourier * capacity * length**2 / T
    k, c = np.full(len(inside), conductivity), np.full(len(inside), capacity)
    if operator == "contrast":
        k[inside] *= contrast or 10 ** (rng.choice([-1, 1]) * rng.uniform(1, 6))
        c[inside] *= 10 ** (rng.choice([0, 1]) * rng.uniform(-3, 3))
    flow = None if velocity is None else np.outer(velocity, c)
    M, K = assembled(basis, reaction=-c), assembled(basis, k, flow, reaction)

    bcs, loads, lifts, ones = [], [], [], np.ones(basis.N, LONG)
    held, source, row_sums = reaction != 0, 0, assembled(basis, reaction=reaction) @ ones
    for side in sides:
        which = rng.choice(["dirichlet", "dirichlet", "robin", "neumann", "insulated"])
        facets = skfem.FacetBasis(mesh, basis.elem, facets=side)
        surface = skfem.BilinearForm(lambda u, v, w: u * v).assemble(facets).toarray().astype(LONG)
        held |= which in ("dirichlet", "robin")
        if which == "dirichlet":
            value, wave = signal(rng, T, level, size, kind == "periodic")
            bcs.append(fn.DirichletBC(V, value, side))
            lifts.append((wave, ones * np.isin(np.arange(basis.N), basis.get_dofs(side).all())))
        elif which == "robin":
            h = conductivity / length * 10 ** rng.uniform(-2, 3)
            value, wave = signal(rng, T, level, size, kind == "periodic")
            bcs.append(fn.RobinBC(V, h, value, side))
            K += h * surface
            row_sums += h * surface @ ones
            loads.append((wave, h * surface @ ones))
        elif which == "neumann":
            value, wave = signal(rng, T, 0.0, size * conductivity / length, kind == "periodic")
            bcs.append(fn.NeumannBC(V, value, side))
            loads.append((wave, surface @ ones))
    if rng.random() < 0.4:
        value, wave = signal(rng, T, 0.0, size * capacity / T, kind == "periodic")
        source = {"in": value, "out": 0}
        loads.append((wave, assembled(basis, reaction=-1.0 * inside) @ ones))
    equation = fn.DiffusionEquation(
        V,
        diffusion={"in": k[inside][0], "out": conductivity},
        capacity={"in": c[inside][0], "out": capacity},
        velocity=None if velocity is None else list(velocity),
        reaction=reaction,
        source=source,
        bcs=bcs,
    )

    condition, rule = rule_of(rng, kind, T)
    x = basis.doflocs / length
    shapes = [np.sin(3 * x[0] + 2 * x[-1] + 1), 1.0 * (x[0] > 0.45), rng.standard_normal(basis.N)]
    shape = rng.choice(4, p=[0.4, 0.25, 0.1, 0.25])
    f, offset = size * [*shapes, 0 * x[0]][shape], level * functional_of(Input(), rule, T)
    free = np.flatnonzero(sum((lift for _, lift in lifts), 0 * ones) == 0)
    if integral := kind in ("average", "weighted") and not rule.at:
        f[free] = _smoothed(M, K, free, loads, lifts, f, rule, T)
    f = (f + offset).astype(float)
    for wave, lift in lifts if integral else ():
        f[lift > 0] = offset + (exactly := functional_of(wave, rule, T))
        # As in the package, data within rounding of the Dirichlet values meet them exactly.
        wave.level += (f[lift > 0][0] - offset - exactly) / functional_of(Input(), rule, T)
    rule.target = (f[free] - offset) * (kind != "periodic")
    options = {"tol": tol, "method": fn.Krylov() if rng.random() < 0.6 else None}
    label = f"{seed}: {operator}, {kind}, {dim}D, {len(free)} dofs, offset {level / size:g}"
    parts = M, K, row_sums, free, loads, lifts, rule, level, held or kind != "periodic"
    return Draw(label, equation, condition(fn.Function(V, f)), T, options, *parts)


def _smoothed(M, K, free, loads, lifts, start, rule, T):
    """Data as smooth as an integral over time: a step of backward Euler with the mean inputs."""
    unit = functional_of(Input(), rule, T)
    load = sum((functional_of(wave, rule, T) * b for wave, b in loads), np.zeros(len(M)))
    load -= K @ sum((functional_of(wave, rule, T) * b for wave, b in lifts), np.zeros(len(M)))
    right = (unit * M[np.ix_(free, free)] @ start[free] + T / 4 * load[free]).astype(float)
    return np.linalg.solve((M + T / 4 * K)[np.ix_(free, free)].astype(float), right)


def attempt(seed, **given):
    """Solve the problem of a seed, and compare."""
    problem = draw(seed, **given)
    outcome = Outcome(problem.label, problem.options["tol"], well_posed=problem.well_posed)
    u = solved_or_refused(
        outcome, problem.equation, problem.condition, problem.T, **problem.options
    )
    # Double precision is quicker, and its own error can only count against the package.
    for real in (float, LONG) if u is not None and problem.well_posed else ():
        with np.errstate(all="ignore"):
            times, expected = problem.exact(real)
        found = u.values(times)
        whole = found.astype(LONG)
        whole[:, problem.free] = expected
        judged(outcome, found, whole, problem.M.astype(float))
        if outcome.error <= min(outcome.tol, outcome.estimate) / 2:
            break
    return outcome
