"""Random problems with fixed coefficients, each with a twin in which one coefficient varies.

The twin's coefficient is multiplied by 1 + 1e-9 t or by 1 + 1e-9 u. That is far below the
tolerance, so the two must give the same values, fluxes and warnings, although the package can
solve only the first as a linear problem with fixed matrices.

A survey calls `compare(draw(seed), variable)` with seeds of its own.
"""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import skfem
import sympy as sp

import femnbvp as fn

x, y, t, u = sp.symbols("x y t u")

TOL = 1e-4
SLOPE = 1e-9
JOINT = 0.5  # the subdomains "inner" and "outer" meet at this x
# The times at which the twins are compared, as fractions of T. No drawn record jumps at them.
FRACTIONS = np.array([0.0, 0.03, 0.21, 0.47, 0.76, 0.98])
CONDITIONS = ("initial", "periodic", "average", "nodal average", "points", "weighted", "steady")
VARIED = ("diffusion", "capacity", "velocity", "reaction", "source", "h", "flux", "conductance")
KINDS = ("number", "dict", "formula", "callable", "jump", "layer")


@dataclass
class Problem:
    """A problem whose equation can be declared again with other coefficients."""

    label: str
    coefficients: dict  # the values that a twin may vary, by name
    declare: Callable  # takes those values as a dict, and returns the equation
    condition: object  # None for the steady state
    varied: str  # the name of the coefficient that the twin varies
    T: float = 1.0
    places: tuple = ("left", "right")  # where the fluxes are compared
    thin_layer: bool = False  # whether the varied coefficient has a layer thinner than a cell
    features: set = field(default_factory=set)


@dataclass
class Answer:
    """All that a user sees of one solve."""

    said: list  # the warnings and any refusal
    solution: object = None


def nudged(value, variable):
    """The value times 1 + SLOPE · variable, in the same form. The variable is "t" or "u"."""
    if isinstance(value, dict):
        return {key: nudged(entry, variable) for key, entry in value.items()}
    if isinstance(value, list):
        return [nudged(entry, variable) for entry in value]
    if callable(value) and not isinstance(value, sp.Expr):
        if variable == "t":
            return lambda x, t: value(x) * (1 + SLOPE * t)
        return lambda x, u: value(x) * (1 + SLOPE * u)
    return value * (1 + SLOPE * sp.Symbol(variable))


def variables_of(problem):
    """The variables on which the problem's varied coefficient is allowed to depend."""
    variables = ["t", "u"]
    if problem.condition is None:
        variables.remove("t")
    if problem.varied == "conductance":
        variables.remove("u")
    return variables


def answer(problem, variable=None):
    """Declare and solve the problem, or with a `variable` its twin."""
    coefficients = dict(problem.coefficients)
    if variable:
        coefficients[problem.varied] = nudged(coefficients[problem.varied], variable)
    in_time = () if problem.condition is None else (problem.condition, problem.T)
    solution = None
    refusals = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", fn.AccuracyWarning)
        try:
            solution = fn.solve(problem.declare(coefficients), *in_time, tol=TOL)
        except (fn.InputError, fn.IllPosedError, fn.ConvergenceError) as error:
            refusals.append(f"{type(error).__name__}: {error}")
    return Answer([str(warning.message) for warning in caught] + refusals, solution)


def compare(problem, variable, fixed=None):
    """How the twin differs from the problem, as a list of sentences that is empty if they agree.

    `fixed` is the problem's own answer, for a caller that has it already.
    """
    fixed = fixed or answer(problem)
    twin = answer(problem, variable)
    fixed_said = {_gist(message) for message in fixed.said}
    twin_said = {_gist(message) for message in twin.said}

    # A law of u is known only at the points of a fixed rule, which can miss a thin layer.
    may_warn = variable == "u" and problem.thin_layer
    if may_warn and twin.solution is not None and _warns_of_cells(twin.said):
        return []

    differences = [f"only the fixed one says: {gist}" for gist in sorted(fixed_said - twin_said)]
    differences += [f"only the twin says: {gist}" for gist in sorted(twin_said - fixed_said)]
    if fixed.solution is not None and twin.solution is not None:
        gaps = {
            "values": value_gap(problem, fixed.solution, twin.solution),
            "fluxes": flux_gap(problem, fixed.solution, twin.solution),
        }
        differences += [
            f"the {name} differ by {gap / TOL:.3g} tol"
            for name, gap in gaps.items()
            if not gap <= TOL
        ]
    return differences


def _gist(message):
    """A message without its figures, which may differ in their last digits."""
    return re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", "#", message)


def _warns_of_cells(messages):
    return any(re.search("within the cells|than the cells", message) for message in messages)


def value_gap(problem, first, second):
    """The largest difference in the measure of `tol`: in the L² norm, over the swing of u."""
    if problem.condition is None:
        pairs = [(first, second)]
    else:
        pairs = [(first(time), second(time)) for time in problem.T * FRACTIONS]
    gap = max(fn.errornorm(ours, theirs) for ours, theirs in pairs)
    swing = max(fn.errornorm(ours.average(), ours) for ours, _ in pairs)
    return gap / swing


def flux_gap(problem, first, second):
    """The largest difference of a flux, over the largest flux."""
    # At t = 0 a flux is ruled by the fastest modes of the mesh, which `tol` does not resolve.
    when = () if problem.condition is None else (problem.T * FRACTIONS[1:],)
    if not problem.places:
        return 0.0
    ours = np.array([first.flux(place, *when) for place in problem.places])
    theirs = np.array([second.flux(place, *when) for place in problem.places])
    return np.abs(ours - theirs).max() / np.abs(ours).max()


def irregular_mesh(rng, dim, cells):
    """The unit interval or square with uneven cells. The top and the bottom match."""
    axis = np.linspace(0, 1, cells + 1)
    movable = (axis > 0) & (axis < 1) & (axis != JOINT)
    axis += movable * rng.uniform(-0.25, 0.25, cells + 1) / cells
    if dim == 1:
        mesh = skfem.MeshLine(axis)
    else:
        mesh = skfem.MeshTri.init_tensor(axis, np.array([0, 0.3, 0.65, 1]))
        points = mesh.p.copy()
        inside = (points[1] > 0) & (points[1] < 1)
        points[1] += inside * rng.uniform(-0.08, 0.08, len(inside))
        mesh = skfem.MeshTri(points, mesh.t)
    sides = {"left": lambda p: p[0] == 0, "right": lambda p: p[0] == 1}
    if dim == 2:
        sides |= {"bottom": lambda p: p[1] == 0, "top": lambda p: p[1] == 1}
    mesh = mesh.with_boundaries(sides)
    mesh = mesh.with_boundaries({"joint": lambda p: p[0] == JOINT}, boundaries_only=False)
    return mesh.with_subdomains({"inner": lambda p: p[0] < JOINT, "outer": lambda p: p[0] > JOINT})


def value_of_kind(rng, kind, size, along=0):
    """A value of about that size. Jumps and layers lie across the axis `along`, inside cells."""
    coordinate = (x, y)[along]
    ratio = rng.uniform(2, 6)
    place = rng.uniform(0.1, 0.9)
    if kind == "number":
        return size
    if kind == "dict":
        return {"inner": size, "outer": size * ratio}
    if kind == "formula":
        return size * (1 + place * coordinate)
    if kind == "callable":
        return lambda x: size * (1 + place * x[along] ** 2)
    if kind == "jump" and rng.random() < 0.5:
        return lambda x: size * np.where(x[along] < place, 1, ratio)
    if kind == "jump":
        return size * sp.Piecewise((1, coordinate < place), (ratio, True))
    in_layer = (coordinate > place) & (coordinate < place + 0.004)
    return size * sp.Piecewise((rng.choice([0.02, 30.0]), in_layer), (1, True))


def draw(seed):
    """A problem with a random choice of terms.

    Consecutive seeds take the varied coefficients and the conditions in turn, so that a few
    seeds meet them all.
    """
    rng = np.random.default_rng(seed)
    varied = VARIED[seed % len(VARIED)]
    condition = CONDITIONS[seed % len(CONDITIONS)]
    if (varied, condition) == ("conductance", "steady"):
        condition = "periodic"  # A conductance may depend on t, but not on u.
    dim = int(rng.integers(1, 3))
    degree = int(rng.integers(1, 3))

    chances = {"velocity": 0.3, "reaction": 0.4, "source": 0.5, "flux": 0.4, "conductance": 0.3}
    chances |= {"Total": 0.3, "PointSource": 0.3, "Dirichlet": 0.6, "axisymmetric": 0.25}
    if dim == 2:
        chances |= {"tensor": 0.4, "periodic sides": 0.35}
    features = {name for name, chance in chances.items() if rng.random() < chance}
    features |= {"diffusion", "capacity", "h", varied}
    if "axisymmetric" in features:
        features.discard("Dirichlet")  # The left side is then the axis.

    V = fn.FunctionSpace(
        irregular_mesh(rng, dim, cells=8 if dim == 1 else 4),
        "P",
        degree,
        cut="joint" if "conductance" in features else None,
        axisymmetric="axisymmetric" in features,
    )
    coefficients, kinds = _draw_coefficients(rng, dim, features, varied)
    declare = _declaration(rng, V, features, steady=condition == "steady")
    places = ["right"]
    places += ["left"] * ("Dirichlet" in features)
    places += ["joint"] * ("conductance" in features)
    places += ["top"] * ("periodic sides" in features)
    features |= {f"{dim}D", f"P{degree}", condition, kinds[varied]}
    return Problem(
        label=f"seed {seed}, {varied} as a {kinds[varied]}: {', '.join(sorted(features))}",
        coefficients=coefficients,
        declare=declare,
        condition=_draw_condition(rng, condition, declare, coefficients),
        varied=varied,
        places=tuple(places),
        thin_layer=kinds[varied] == "layer",
        features=features,
    )


def _draw_coefficients(rng, dim, features, varied):
    """The coefficients among the features, and the kind of value that each has."""
    in_cells = {"diffusion": 0.3, "capacity": 1.0, "velocity": 0.2, "reaction": -0.7, "source": 2.0}
    on_facets = {"h": 1.5, "flux": 0.8, "conductance": 2.0}
    coefficients = {}
    kinds = {}
    for name, size in (in_cells | on_facets).items():
        if name not in features:
            continue
        choices = list(KINDS)
        along = int(rng.integers(dim))
        if name in on_facets:
            # Those facets are points in 1D, and run along y in 2D.
            choices = [kind for kind in KINDS if kind != "dict"] if dim == 2 else ["number"]
            along = dim - 1
        if name == varied and "jump" in choices:
            choices += ["jump", "layer"]  # These two are the hardest to integrate.
        elif rng.random() < 0.7:
            choices = ["number"]
        kinds[name] = str(rng.choice(choices))
        coefficients[name] = value_of_kind(rng, kinds[name], size * rng.uniform(0.5, 2), along)
    if "velocity" in features:
        coefficients["velocity"] = [coefficients["velocity"], 0.1][:dim]
    if "tensor" in features:
        coefficients["diffusion"] = [[coefficients["diffusion"], 0.02], [0.02, 0.4]]
    return coefficients, kinds


def _declaration(rng, V, features, steady):
    """The function that declares the equation. Loads that depend on time have the period 1."""
    wave = 0 if steady else sp.sin(2 * sp.pi * t)
    pulses = 1.5 if steady else fn.TimeSeries([0, 0.4, 1], [3, 0, 0], kind="step")
    point = tuple(rng.uniform(0.1, 0.9, V.mesh.dim()))
    held = 1 + rng.choice([0, 0.5]) * wave
    ambient = -1 + rng.choice([0, 2]) * wave

    def declare(coefficients):
        sources = [coefficients["source"]] if "source" in features else []
        if "Total" in features:
            sources.append(fn.Total(pulses, "inner"))
        if "PointSource" in features:
            sources.append(fn.PointSource(point, 0.5))
        bcs = [fn.RobinBC(V, coefficients["h"], ambient, "right")]
        if "Dirichlet" in features:
            bcs.append(fn.DirichletBC(V, held, "left"))
        if "flux" in features:
            bcs.append(fn.NeumannBC(V, coefficients["flux"], "right"))
        if "conductance" in features:
            bcs.append(fn.ContactBC(V, coefficients["conductance"], "joint"))
        if "periodic sides" in features:
            bcs.append(fn.PeriodicBC(V, "bottom", "top"))
        if not sources and "Dirichlet" not in features:
            sources.append(1.0)  # Otherwise u could be constant, and have no swing.
        in_cells = features & {"diffusion", "capacity", "velocity", "reaction"}
        terms = {name: coefficients[name] for name in in_cells}
        return fn.DiffusionEquation(V, **terms, source=sources or 0, bcs=bcs)

    return declare


def _draw_condition(rng, name, declare, coefficients):
    """A condition on [0, 1]. Its data are 1 at x = 0, which is the mean Dirichlet value."""
    smooth = 1 + rng.uniform(0.5, 2) * x**2
    stepped = sp.Piecewise((1, x < rng.uniform(0.2, 0.8)), (3, True))
    data = smooth if rng.random() < 0.5 else stepped
    if name == "initial":
        return fn.InitialValue(data)
    if name == "periodic":
        return fn.TimePeriodic()
    if name == "average":
        return fn.TimeAverage(smooth)
    if name == "nodal average":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fn.AccuracyWarning)
            history = fn.solve(declare(coefficients), fn.InitialValue(data), T=1, tol=1e-6)
        return fn.TimeAverage(history.mean())
    if name == "points":
        return fn.NonlocalCondition(data, at={0: 1, 0.6: 0.3, 1: -0.3})
    if name == "weighted":
        return fn.NonlocalCondition(data, at={0: 0.5}, weight=t)
    return None
