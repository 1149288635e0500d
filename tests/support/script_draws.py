"""Whole random scripts, with features in combination, whose exact solution lies in the space.

So the mesh makes no error, and the result must be within `tol` of the manufactured solution.
"""

import tempfile
import warnings
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

import femnbvp as fn
from femnbvp import forms

x, y, z, t, state = sp.symbols("x y z t u")


@dataclass
class Outcome:
    label: str
    tol: float
    error: float = np.nan  # of u, relative to its swing
    flux_error: float = 0.0  # relative to the largest density of the flux
    said: str = ""  # the first warning, or the refusal
    crash: str = ""
    well_posed: bool = True

    @property
    def silently_wrong(self):
        # A flux is a derivative, which may lose two digits.
        right = self.error <= self.tol and self.flux_error <= 100 * self.tol
        return bool(self.crash) or not (self.said or right)


class Script:
    """A body on [1, 2] × [0, 1] × [0, 1], whose features are drawn as they are asked for."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.features = []
        self.dim = self.pick(1, 2, 2, 2, 3)
        self.axes = [x, y, z][: self.dim]
        self.kind = self.pick("initial", "average", "periodic", "steady")
        self.features += [f"{self.dim}D", self.kind]
        self.timed = self.kind != "steady"
        self.nonlinear = self.has("laws of u", 0.15, self.dim < 3)
        self.degree = 2 if self.nonlinear else self.pick(1, 2)
        self.as_form = self.has("form", 0.25)
        self.revolved = self.has("axisymmetric", 0.25, self.dim == 2 and not self.as_form)
        self.wrapped = self.has("periodic sides", 0.15, self.dim == 2)
        self.cut = self.has("cut", 0.15, self.dim < 3)
        self.apart = self.has("meshed apart", 0.2, self.dim == 2 and not (self.cut or self.wrapped))
        self.level = 300 * self.has("kelvin", 0.3)
        self.T = 10 ** self.rng.uniform(-2, 4)
        self.start = 2.3 * self.T * self.has("late start", 0.25, self.timed)
        self.exact = self.level + self.shape() + self.course() * self.shape()
        self.draw_coefficients()
        coarse = self.kind == "average" and self.supg  # Its weight is integrated inexactly.
        self.tol = 1e-4 if coarse or self.nonlinear else self.pick(1e-4, 1e-6)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def has(self, feature, chance, possible=True):
        drawn = bool(possible and self.rng.uniform() < chance)
        self.features += [feature] * drawn
        return drawn

    def number(self, low=0.3, high=1.0):
        return round(self.rng.uniform(low, high), 2)

    def shape(self):
        axes = self.axes[:1] if self.wrapped else self.axes
        linear = sum(self.pick(-1, 1) * self.number() * (axis - 1) for axis in axes)
        curved = self.degree == 2 and not self.nonlinear
        return linear + int(curved) * self.number() * (x - 1) * axes[-1]

    def course(self):
        turns = 1 if self.kind == "periodic" else self.number()
        return sp.sin(2 * np.pi * turns * t / self.T + self.number()) if self.timed else 0.5

    def draw_coefficients(self):
        rise = (state - self.level) / 12
        k = self.number() * (1 + x / 2 if self.has("k(x)", 0.3) else 1)
        k *= 1 + self.course() / 3 if self.has("k(t)", 0.1, self.timed and self.dim < 3) else 1
        self.k = k * (1 + rise) if self.nonlinear else sp.sympify(k)
        self.capacity = self.T * self.number(1, 5) * sp.S.One
        self.capacity *= 1 + rise if self.has("c(u)", 0.5, self.nonlinear and self.timed) else 1
        self.reaction = -self.number() * self.has("reaction", 0.4)
        still = [0] * self.dim
        flows = [[self.number(-0.3, 0.3) for _ in self.axes] for _ in range(2)]
        self.velocity = [v / self.T for v in flows[0]] if self.has("velocity", 0.25) else still
        self.drift = flows[1] if self.has("drift", 0.25) else still
        moves = any(self.velocity + self.drift)
        self.supg = self.has("supg", 0.4, moves and not (self.as_form or self.nonlinear))

    def flux(self):
        k = self.k.subs(state, self.exact)
        pairs = zip(self.axes, self.drift, strict=True)
        return [w * self.exact - k * self.exact.diff(axis) for axis, w in pairs]

    def source(self):
        u = self.exact
        flux = self.flux()
        outflow = sum(part.diff(axis) for part, axis in zip(flux, self.axes, strict=True))
        outflow += int(self.revolved) * flux[0] / x
        rate = u.diff(t) + np.dot(self.velocity, [u.diff(axis) for axis in self.axes])
        return self.capacity.subs(state, u) * rate + outflow - self.reaction * u

    def mesh(self):
        if self.dim == 1:
            mesh = fn.IntervalMesh(6, 1, 2)
        elif self.dim == 3:
            mesh = fn.BoxMesh((1, 0, 0), (2, 1, 1), 2, 2, 2)
        elif self.apart:
            mesh = fn.RectangleMesh((1, 0), (1.5, 1), 2, 3) + fn.RectangleMesh(
                (1.5, 0), (2, 1), 2, 4
            )
        else:
            mesh = fn.RectangleMesh((1, 0), (2, 1), 4, 3)
        p = mesh.p
        free = (p % 1 != 0).all(axis=0) & (p[0] != 1.5)
        mesh = replace(mesh, doflocs=p + free * self.rng.uniform(-0.03, 0.03, p.shape))
        return mesh.with_subdomains({"a": lambda p: p[0] < 1.5, "b": lambda p: p[0] > 1.5})

    def conditions(self, V):
        bcs = [fn.ContactBC(V, np.inf, "a", "b")] if self.cut or self.apart else []
        if self.wrapped:
            bcs.append(fn.PeriodicBC(V, side(1, 0), side(1, 1)))
        for axis, end in np.ndindex(1 if self.wrapped else self.dim, 2):
            inflow = (1 - 2 * end) * self.flux()[axis]
            where = side(axis, end)
            # The left side always fixes the level.
            kind = self.pick("held", "robin", *["neumann"] * bool(axis or end))
            if kind == "held":
                bcs.append(fn.DirichletBC(V, self.exact, where))
            elif kind == "robin":
                bcs.append(fn.RobinBC(V, 4, self.exact + inflow / 4, where))
            else:
                bcs.append(fn.NeumannBC(V, inflow, where))
        return bcs

    def form(self, V):
        u = forms.TrialFunction(V)
        v = forms.TestFunction(V)

        def value(formula):
            return forms.Expression(sp.sympify(formula).subs(state, self.level), V)

        def law(formula):
            varies = formula.has(state)
            return value(formula) * (1 + (u - self.level) / 12) if varies else value(formula)

        rate = forms.dot(forms.as_vector(self.velocity), forms.grad(u))
        rate += forms.Dt(u) if self.timed else 0
        flux = forms.as_vector(self.drift) * u - law(self.k) * forms.grad(u)
        gain = law(self.capacity) * rate - self.reaction * u - value(self.source())
        return (gain * v - forms.dot(flux, forms.grad(v))) * forms.dx

    def run(self, mesh):
        cut = ("a", "b") if self.cut else None
        V = fn.FunctionSpace(mesh, "P", self.degree, axisymmetric=self.revolved, cut=cut)
        bcs = self.conditions(V)
        if self.as_form:
            equation = fn.WeakEquation(V, self.form(V), bcs=bcs)
        else:
            flows = {"velocity": self.velocity, "drift": self.drift}
            equation = fn.DiffusionEquation(
                V,
                diffusion=self.k,
                capacity=self.capacity,
                reaction=self.reaction,
                source=self.source(),
                bcs=bcs,
                supg=self.supg,
                **{name: flow for name, flow in flows.items() if any(flow)},
            )
        if not self.timed:
            return fn.solve(equation, tol=self.tol)
        span = (self.start, self.start + self.T)
        return fn.solve(equation, self.condition(span), span, tol=self.tol)

    def condition(self, span):
        if self.kind == "initial":
            return fn.InitialValue(self.exact.subs(t, self.start))
        if self.kind == "periodic":
            return fn.TimePeriodic()
        (wave,) = self.exact.atoms(sp.sin)
        return fn.TimeAverage(self.exact.subs(wave, sp.integrate(wave, (t, *span)) / self.T))

    def errors(self, u):
        """Those of u and of the inflow through the right side."""
        times = self.start + self.T * np.array([0, 1e-6, 0.13, 0.5, 0.77, 1])
        if not self.timed:
            times = times[:1]
        exact = [fn.interpolate(self.exact.subs(t, time), u.space) for time in times]
        found = [u(time) if self.timed else u for time in times]
        swing = max(fn.errornorm(w.average(), w) for w in exact)
        error = max(fn.errornorm(one, other) for one, other in zip(exact, found, strict=True))

        # The density is integrated by a Gauss rule, which is exact for it.
        nodes, weights = np.polynomial.legendre.leggauss(3)
        places = (nodes + 1) / 2
        density = sp.lambdify([t, y, z], -self.flux()[0].subs(x, 2))
        table = density(times[:, None, None], places[:, None], places) + np.zeros(
            (len(times), 3, 3)
        )
        area = 4 * np.pi if self.revolved else 1
        inflows = u.flux(side(0, 1), times) if self.timed else u.flux(side(0, 1))
        misses = inflows / area - table @ weights @ weights / 4
        return error / swing, np.abs(misses).max() / max(np.abs(table).max(), swing)


def side(axis, end):
    return lambda p: np.isclose(p[axis], end + (axis == 0))


def attempt(seed):
    script = Script(seed)
    adapted = script.has("adapt", 0.08, script.dim < 3 and not script.nonlinear)
    saved = script.has("saved", 0.3)
    outcome = Outcome(f"{seed}: " + ", ".join(script.features), script.tol)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if adapted:
                state_now = script.rng.bit_generator.state

                def run(mesh):
                    script.rng.bit_generator.state = state_now  # Each mesh gets the same script.
                    return script.run(mesh)

                u = fn.adapt(run, script.mesh(), tol=1e-2)
            else:
                u = script.run(script.mesh())
            if saved:
                with tempfile.TemporaryDirectory() as folder:
                    u = fn.read_solution(u.save(f"{folder}/u"))
            outcome.error, outcome.flux_error = script.errors(u)
        except (fn.InputError, fn.IllPosedError, fn.ConvergenceError) as refusal:
            outcome.said = str(refusal)
        except Exception as error:
            outcome.crash = repr(error)
    if caught and not outcome.said:
        outcome.said = str(caught[0].message)
    return outcome
