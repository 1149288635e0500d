"""Random problems whose modes are known exactly, and the verdict on what `solve` makes of them."""

import warnings
from dataclasses import dataclass

import numpy as np
from oracle import Modes, Rule, Wave, exact, hard_times, mp, trajectory
from scipy import linalg, sparse

import femnbvp as fn

FLOOR = 1e-13  # of u with its offset: an error that `tol` forgives
ORACLE_ERROR = 1e-14


def toeplitz(n, below, diagonal, above, mass_coupling=0.0):
    """A tridiagonal A, whose eigenvectors are sines, tilted where A is not symmetric."""
    A = sparse.diags([below, diagonal, above], [-1, 0, 1], (n, n)).toarray()
    M = sparse.diags([mass_coupling, 1, mass_coupling], [-1, 0, 1], (n, n)).toarray()
    j = np.arange(1, n + 1)
    sines = np.array([mp.sinpi(mp.mpf(k) / (n + 1)) for k in range(2 * n + 2)])
    sines = sines[np.outer(j, j) % (2 * n + 2)]
    cosines = np.array([mp.cospi(mp.mpf(int(k)) / (n + 1)) for k in j])
    ratio = mp.sqrt(mp.mpf(below) / above)
    tilt, masses = np.array([ratio ** int(k) for k in j]), 1 + 2 * mass_coupling * cosines
    rates = (diagonal + cosines * (2 * above * ratio)) / masses
    return A, Modes(M, rates, tilt[:, None] * sines, sines / tilt / masses[:, None] * 2 / (n + 1))


def circulant(column):
    n, j = len(column), np.arange(len(column))
    roots = np.array([mp.expjpi(mp.mpf(2 * k) / n) for k in range(n)])
    forward, back = roots[np.outer(j, j) % n], roots[-np.outer(j, j) % n]
    return linalg.circulant(column), Modes(np.eye(n), back @ exact(column), forward, back / n)


def symmetric(rng, n, rate):
    stiffness = rate * 10 ** rng.uniform(-3, 8)
    return toeplitz(n, stiffness, -2 * stiffness, stiffness, rng.choice([0.0, 0.25]))


def growing(rng, n, rate):
    stiffness, growth = rate * 10 ** rng.uniform(0, 5), rate * 10 ** rng.uniform(0, 2.5)
    return toeplitz(n, stiffness, growth - 2 * stiffness, stiffness, rng.choice([0.0, 0.25]))


def convective(rng, n, rate):
    speed, peclet = n * rate * 10 ** rng.uniform(-1, 1.5), 10 ** rng.uniform(0, 3)
    diffusion, growth = speed * n / peclet, rate * rng.choice([0, 0, 30]) * rng.random()
    return toeplitz(n, diffusion + speed / 2, growth - 2 * diffusion, diffusion - speed / 2)


def oscillatory(rng, n, rate):
    column = np.zeros(n, rng.choice([float, complex]))
    column[[0, 1, 2 % n, -1]] = rng.standard_normal(4)
    if column.dtype == complex:
        column[1] += 1j * rng.standard_normal()
    if rng.random() < 0.5:
        column[0], column[2 % n], column[-1] = -0.1 * rng.random(), 0, -np.conj(column[1])
    return circulant(column * rate * 10 ** rng.uniform(-0.5, 1.7))


def singular(rng, n, rate):
    column = np.zeros(n)
    np.add.at(column, [0, 1, -1], np.array([-2, 1, 1]) * rate * 10 ** rng.uniform(-4, 7))
    return circulant(column)


def badly_scaled(rng, n, rate):
    """Rates over twelve orders of magnitude, or unknowns in units that differ as much."""
    if rng.random() < 0.5:
        rates, identity = -rate * 10 ** rng.uniform(-3, 9, n), exact(np.eye(n))
        return np.diag(rates), Modes(np.eye(n), exact(rates), identity, identity)
    A, modes = symmetric(rng, n, rate)
    units = 2.0 ** rng.integers(-20, 20, n)
    both = np.outer(units, units)
    return A * both, Modes(
        modes.mass * both, modes.rates, modes.vectors / units[:, None], modes.dual / units
    )


def unstructured(rng, n, rate):
    n = min(n, 6)
    A, root = rng.standard_normal((2, n, n))
    A, M = (
        (A + 10 * rng.random() * np.triu(A, 1)) * rate * 10 ** rng.uniform(-1, 1),
        root @ root.T + np.eye(n),
    )
    return A, Modes.of_small(M, -A)


OPERATORS = [symmetric, growing, convective, oscillatory, singular, badly_scaled, unstructured]
SIZES = [2, 3, 8, 30, 60, 90]
CONDITIONS = ["average", "average", "periodic", "initial", "points", "weighted"]


def vector(rng, modes):
    x = np.linspace(0, 1, len(modes.mass) + 2)[1:-1]
    shapes = [
        np.sin(2 * np.pi * x) + 0.5 * np.sin(np.pi * x),
        1.0 * (x > 0.4),
        rng.standard_normal(len(x)),
    ]
    return shapes[rng.integers(3)] / np.sqrt(np.diag(modes.mass))


def signal(rng, T, periodic):
    """A value of t for the package, and the same for the oracle."""
    kind = rng.choice(["steady", "cosine", "step", "linear"])
    if kind == "steady":
        return 1.0, Wave.constant(T)
    if kind == "cosine":
        frequency, phase = rng.uniform(1, 40) / T, rng.uniform(0, 6)
        wave = Wave.cosine(T, frequency, phase)
        return lambda t: np.cos(frequency * (t % T if periodic else t) + phase), wave
    times, values = T * np.array([0, *np.sort(rng.random(3)), 1]), rng.standard_normal(5)
    return fn.TimeSeries(times, values, kind=str(kind)), Wave.series(times, values, kind)


def condition(rng, kind, f, T):
    if kind == "average":
        return fn.TimeAverage(f), Rule(f, weight=1 / T)
    if kind == "periodic":
        return fn.TimePeriodic(), Rule(0 * f, {0.0: 1, T: -1}, periodic=True)
    if kind == "initial":
        return fn.InitialValue(f), Rule(f, {0.0: 1})
    at = {t: rng.standard_normal() for t in (0.0, T * rng.random(), T) if rng.random() < 0.7}
    if kind == "points":
        at = at or {0.0: 2.0}
        return fn.NonlocalCondition(f, at=at), Rule(f, at)
    decay, at = rng.uniform(-3, 3) / T, at if rng.random() < 0.5 else {}
    given = fn.NonlocalCondition(f, at=at, weight=lambda t: np.exp(decay * t) / T)
    return given, Rule(f, at, 1 / T, decay)


@dataclass
class Outcome:
    label: str
    tol: float
    well_posed: bool = True  # as far as the draw knows
    said: str = ""  # the warning or error, if there was one
    refused: bool = False
    error: float = np.nan  # in the measure of `tol`
    error_over_peak: float = np.nan  # relative to u with its offset
    estimate: float = np.nan
    vectors: int = 0

    @property
    def silently_wrong(self):
        return not self.said and not self.error <= min(self.tol, 3 * self.estimate + ORACLE_ERROR)


def solved_or_refused(outcome, *problem, **options):
    """The solution or None, with what the package said noted in `outcome`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", fn.AccuracyWarning)
        try:
            u = fn.solve(*problem, **options)
        except (fn.IllPosedError, fn.ConvergenceError) as error:
            outcome.said, outcome.refused = f"{type(error).__name__}: {error}", True
            return None
    # A mesh that is too coarse for the PDE excuses no error against the solution on that mesh.
    messages = [str(warning.message) for warning in caught]
    outcome.said = "".join(text for text in messages if "ounding" in text)
    outcome.estimate, outcome.vectors = u.info.error_estimate, u.info.terms
    return u


def judged(outcome, found, expected, mass):
    """Note the error relative to u less its best constant, with the floor that its digits set."""
    scale = np.abs(expected).max() or 1.0
    kind = complex if np.iscomplexobj(expected) else float

    def norms(rows):
        rows = (rows / scale).astype(kind)
        return np.sqrt(np.abs(np.sum(rows.conj() * (rows @ mass.T), axis=1)))

    means = (expected @ mass.sum(axis=0) / mass.sum())[:, None]
    low, high = means[means.real.argmin()], means[means.real.argmax()]
    levels, across = low + (high - low) * np.linspace(0, 1, 101), norms(expected - means)[:, None]
    along = np.abs((means - levels) / scale).astype(float) * abs(mass.sum()) ** 0.5
    swing = np.hypot(across, along).max(axis=0).min()
    error, size = norms(found - expected).max(), norms(expected).max() or 1.0
    outcome.error = error / min(max(swing, FLOOR * size / outcome.tol), size)
    outcome.error_over_peak = error / size


def attempt(operator, kind, n, T, tol, seed):
    """Draw the rest of a problem from the seed, solve it, and compare."""
    rng = np.random.default_rng(seed)
    A, modes = operator(rng, n, 1 / T)
    size = 10.0 ** rng.integers(-12, 13)
    count = rng.choice([0, 0, 1, 3]) or int(kind == "periodic")
    signals = [signal(rng, T, kind == "periodic") for _ in range(count)]
    loads = [size / T * modes.mass @ vector(rng, modes) for _ in signals]
    given, rule = condition(rng, kind, size * vector(rng, modes), T)
    store = sparse.csr_matrix if rng.random() < 0.7 else np.array
    source = [(load, value) for load, (value, _) in zip(loads, signals, strict=True)]
    equation = fn.MatrixEquation(store(A), store(modes.mass), source=source or None)
    method = fn.Krylov() if rng.random() < 0.5 else None
    outcome = Outcome(f"{operator.__name__}, {kind!r}, {n}, {T!r}, {tol!r}, {seed}", tol)
    u = solved_or_refused(outcome, equation, given, T, method=method, tol=tol)
    if u is None:
        return outcome
    forcing = [(wave, exact(load)) for load, (_, wave) in zip(loads, signals, strict=True)]
    after_knots = [
        k + T * age for wave, _ in forcing for k in wave.knots[1:2] for age in (1e-8, 1e-4)
    ]
    times = np.unique(np.minimum([*hard_times(T), *after_knots], T))
    judged(outcome, u.values(times), trajectory(modes, rule, T, times, forcing), modes.mass)
    return outcome


def problem_of(seed):
    """The arguments of `attempt`, spread evenly over all kinds."""
    rng = np.random.default_rng([*np.ravel(seed), 1])
    operator = OPERATORS[rng.integers(len(OPERATORS))]
    kind = CONDITIONS[rng.integers(len(CONDITIONS))]
    n, T, tol = rng.choice(SIZES), 10.0 ** rng.integers(-12, 13), 10.0 ** -rng.integers(4, 12)
    return operator, kind, int(n), float(T), float(tol), seed
