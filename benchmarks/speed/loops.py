"""femnbvp against a short loop of time steps on scikit-fem, both to the same true error.

python -m benchmarks speed/loops [NAME ...] [--tol 1e-3] [--set cells=50 radius=0.1]

The loop is told what a user could not know: the number of steps that just reaches the error. Both
sides include their assembly, and are timed by the processor time of the better of a few runs.
The year and the weld have no loop, and are compared with femnbvp on a plainer problem.
"""

import argparse
from dataclasses import fields
from itertools import islice

import numpy as np
import skfem
from skfem.models import mass

import femnbvp as fn
from benchmarks.harness.clock import best_of
from benchmarks.harness.report import figure, say, target, targets
from benchmarks.problems.loops import PAIRS, RACES

INTERVALS = 25  # The two sides are compared at the ends of so many equal parts of [0, T].
LIMITS = {"quench": 0.5, "front": 1.2, "laser": 1.2, "corner": 1.5, "weather": 8}
PAIR_LIMITS = {"year": 3, "weld": 5}


def basis_of(race):
    return skfem.Basis(race.mesh, race.mesh.elem())


def by_loop(race, steps):
    states = islice(race.states(basis_of(race), steps), 0, None, steps // INTERVALS)
    return np.array([state.copy() for state in states])


def by_femnbvp(race, tol):
    equation = race.equation(fn.FunctionSpace(race.mesh, "P", 1))
    u = fn.solve(equation, fn.InitialValue(race.start), race.T, tol=tol, progress=False)
    return u.values(INTERVALS + 1), u.info


def error_against(race, reference):
    """The function that gives the error of some states, relative to the swing as `tol` is."""
    M = mass.assemble(basis_of(race))
    level = (M @ reference.T).sum(axis=0).mean() / M.sum()

    def largest_norm(states):
        return np.sqrt(np.einsum("ij,ji->i", states, M @ states.T).max())

    return lambda states: largest_norm(states - reference) / largest_norm(reference - level)


def loop_to(race, tol, runs):
    """The loop's seconds and steps at the error `tol`, and its result with far more steps.

    The steps are doubled until the error is below `tol`, and the last two runs are interpolated.
    """
    steps = INTERVALS * max(race.steps // INTERVALS, 1)
    states, seconds = best_of(runs, by_loop, race, steps)
    trials = [(states, seconds, steps)]
    # For a method of order 2, halving the steps changes the result by three times the new error.
    while len(trials) < 2 or error_against(race, states)(trials[-2][0]) > 3 * tol:
        steps *= 2
        states, seconds = best_of(runs, by_loop, race, steps)
        trials.append((states, seconds, steps))
    # Richardson's extrapolation takes most of the error out of a run with still more steps.
    finest = by_loop(race, 4 * steps)
    reference = finest + (finest - states) / 15
    error = error_against(race, reference)
    coarse, fine = (np.log([error(states), *costs]) for states, *costs in trials[-2:])
    share = (np.log(tol) - coarse[0]) / (fine[0] - coarse[0])
    _, seconds, steps = np.exp(coarse + share * (fine - coarse))
    return seconds, steps, reference


def compare(race, tol, runs=2):
    """Both sides' times, the loop's steps, and femnbvp's error, gap to the loop and `info`."""
    loop, steps, reference = loop_to(race, tol, runs)
    (states, info), seconds = best_of(runs, by_femnbvp, race, tol)
    gap = error = error_against(race, reference)(states)
    if race.lumped:
        # The two sides then differ by an error of the mesh, which is no error in time.
        error = error_against(race, by_femnbvp(race, tol / 10)[0])(states)
    return {
        "loop": loop,
        "steps": steps,
        "seconds": seconds,
        "error": error,
        "gap": gap,
        "info": info,
    }


def compare_pair(name, pair, tol, runs):
    """Print the times of the plain and the hard problem, and return the line of their target."""

    def solved(posed):
        equation, condition = posed(fn.FunctionSpace(pair.mesh, "P", 1))
        return fn.solve(equation, condition, pair.T, tol=tol, progress=False).info

    _, plain = best_of(runs, solved, pair.plain)
    info, hard = best_of(runs, solved, pair.hard)
    costs = " | ".join(map(figure, (plain, hard, hard / plain)))
    say(f"| {pair} | | {costs} | estimated {info.error_estimate:.0e} | {info} |")
    return target(f"{name}: hard over plain", hard / plain, at_most=PAIR_LIMITS[name])


def with_numbers(kind, settings):
    """The problem of this kind, with those of the settings "name=value" that it has."""
    values = dict(setting.split("=") for setting in settings)
    known = [field for field in fields(kind) if field.name in values]
    return kind(**{field.name: field.type(values[field.name]) for field in known})


def main():
    layout = argparse.RawDescriptionHelpFormatter
    problems = "\n".join(f"{name}: {kind()}" for name, kind in (RACES | PAIRS).items())
    parser = argparse.ArgumentParser(description=__doc__, epilog=problems, formatter_class=layout)
    parser.add_argument("name", nargs="*", help="by default all")
    parser.add_argument("--tol", type=float, default=1e-3, help="the error of both sides")
    parser.add_argument("--set", nargs="+", default=[], metavar="NAME=VALUE", help="other numbers")
    parser.add_argument("--runs", type=int, default=2, help="of which the quickest counts")
    options = parser.parse_args()
    say(f"The loop's true error is {options.tol:g}.\n")
    say("| Problem | Steps | Loop, s | femnbvp, s | Ratio | femnbvp's error | Its work |")
    say("|---|--:|--:|--:|--:|--:|---|")
    lines = []
    for name in options.name or RACES | PAIRS:
        if name in PAIRS:
            pair = with_numbers(PAIRS[name], options.set)
            lines.append(compare_pair(name, pair, options.tol, options.runs))
            continue
        race = with_numbers(RACES[name], options.set)
        result = compare(race, options.tol, options.runs)
        ratio = result["seconds"] / result["loop"]
        costs = " | ".join(map(figure, (result["loop"], result["seconds"], ratio)))
        error = f"{result['error']:.0e}"
        if race.lumped:
            error += f" ({result['gap']:.0e} from the lumped mass)"
        say(f"| {race} | {result['steps']:.0f} | {costs} | {error} | {result['info']} |")
        if name in LIMITS:
            what = f"{name}: femnbvp over the loop"
            lines.append(target(what, ratio, result, at_most=LIMITS[name], error=options.tol))
    targets(lines)


if __name__ == "__main__":
    main()
