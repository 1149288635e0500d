"""The benchmarks at tiny sizes: every method solves the problem that it is timed on."""

import importlib
import sys
from pathlib import Path

import pytest
from draws import Outcome


@pytest.fixture
def load(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2])
    monkeypatch.chdir(tmp_path)
    return lambda name: importlib.import_module(f"benchmarks.{name}")


@pytest.fixture
def run(load, monkeypatch):
    # Importing the extras early matters only to the clock, and is slow.
    monkeypatch.setattr(load("problems.ours"), "load_extras", lambda *_: None)

    def in_this_process(job, **arguments):
        clock = load("harness.clock")
        return clock.find_job(job)(clock.Clock(), **arguments)

    return in_this_process


@pytest.mark.parametrize(("shape", "size"), [("rod", 20), ("L-shape", 2), ("cube", 7)])
def test_reference_agrees_with_eigenvectors_and_with_femnbvp(run, shape, size):
    body = {"shape": shape, "size": size}
    run("reference.prepare", **body)
    assert run("rivals.dense", **body)["error"] < 1e-10
    assert run("ours.time_average", **body, linear_solver="superlu")["error"] < 1e-7


def test_reference_by_iteration_agrees_with_that_by_factorization(load):
    bodies = load("problems.bodies")
    reference = load("problems.reference")
    M, K, free, basis = bodies.matrices(bodies.make_mesh("cube", 9))
    chi = bodies.ball(basis.doflocs[:, free])
    direct, iterated = (
        reference.Operator(M, bodies.T * K, iterate).apply([reference._psi(1)], chi, 15)
        for iterate in (False, True)
    )
    assert load("problems.tools").relative_error(iterated, direct, M) < 1e-9


def test_shooting_needs_all_the_steps_that_it_gets(run):
    body = {"shape": "rod", "size": 20, "tol": 1e-6}
    run("reference.prepare", shape="rod", size=20)
    substeps = run("rivals.fewest_substeps", **body)["substeps"]
    assert run("rivals.shooting", **body, substeps=substeps)["error"] < 1e-6
    assert run("rivals.shooting", **body, substeps=substeps - 1)["error"] > 0.9e-6


@pytest.mark.parametrize(
    ("job", "arguments", "limit"),
    [
        ("symbolic.model_problem", {"model": "model 1"}, 1e-7),
        ("symbolic.collocation", {"model": "model 2", "n": 4, "terms": 8, "tol": 1e-6}, 1e-7),
        ("symbolic.smooth_square", {"cells": 8, "terms": 16}, 1e-3),
        ("ground.long_record", {"cells": 8}, 1e-7),
        ("ground.long_record", {"cells": 8, "years": 1}, 1e-7),
        ("slab.direct", {"cells": 8, "tol": 1e-8}, 1e-7),
        ("slab.stepping", {"cells": 8, "steps": 32, "tol": 1e-4}, 1e-4),
        ("ours.callable_average", {"shape": "square", "size": 8}, 1e-7),
        ("noise.recover", {"cells": 32, "noise": 0.01}, 0.05),
    ],
)
def test_job_is_accurate(run, job, arguments, limit):
    assert run(job, **arguments)["error"] <= limit


def test_failure_in_a_process_is_reported_in_its_row(load, tmp_path, capsys):
    result = load("harness.measure").measure(tmp_path, "absent.job")
    load("harness.report").row("rod", "absent", result)
    printed = capsys.readouterr().out
    assert "**failed**: ModuleNotFoundError" in printed
    assert "No module named 'benchmarks.problems.absent'" in printed


def test_target_is_not_met_by_a_quick_wrong_answer(load):
    target = load("harness.report").target
    assert target("ratio", 0.5, {"error": 1e-9}, at_most=1, error=1e-7).endswith("| met |")
    assert "missed" in target("ratio", 0.5, {"error": 1e-3}, at_most=1, error=1e-7)
    assert "missed" in target("ratio", 1.5, {"error": 1e-9}, at_most=1, error=1e-7)


def test_a_loop_and_femnbvp_solve_the_same_problem(load):
    loops = load("speed.loops")
    race = loops.with_numbers(loops.RACES["front"], ["cells=8", "diffusion=0.1", "radius=0.4"])
    assert loops.compare(race, 1e-3, runs=1)["error"] < 1e-3


def test_the_command_lists_the_benchmarks_and_refuses_other_names(load, capsys):
    command = load("__main__")
    command.main([])
    listed = capsys.readouterr().out
    assert "surveys/linear" in listed and "speed/targets" in listed
    assert "_sections" not in listed
    with pytest.raises(SystemExit, match="There is no benchmark 'linear'"):
        command.main(["linear"])


def test_every_benchmark_imports_and_shows_its_arguments(load, capsys, monkeypatch):
    command = load("__main__")
    monkeypatch.setattr("sys.argv", [])
    for folder in command.FOLDERS:
        for name in command.benchmarks_in(folder):
            # Python warns of running a module that another test has imported.
            monkeypatch.delitem(sys.modules, f"benchmarks.{name.replace('/', '.')}", raising=False)
            with pytest.raises(SystemExit) as stop:
                command.main([name, "--help"])
            assert stop.value.code == 0
            assert "usage:" in capsys.readouterr().out


def test_a_survey_fails_for_a_silent_miss_or_for_too_many_warnings(load):
    conclude = load("surveys._verdict").conclude
    right = Outcome("right", tol=1e-6, error=1e-7, estimate=1e-7)
    wrong = Outcome("wrong", tol=1e-6, error=1e-5, estimate=1e-7)
    warned = Outcome("warned", tol=1e-6, said="Rounding limits the relative error")
    singular = Outcome("singular", tol=1e-6, well_posed=False, said="eigenvalue 0", refused=True)

    conclude([right, warned, singular], least_silent=0.5)
    with pytest.raises(SystemExit, match=r"Only 50\.0% needed no warning"):
        conclude([right, warned, singular], least_silent=0.6)
    with pytest.raises(SystemExit, match="1 of the results were wrong in silence"):
        conclude([right, wrong], least_silent=0.5)
