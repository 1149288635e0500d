"""Orderings and factors that outlive a solve: shared, bounded, and freed with the equation."""

import gc
import multiprocessing
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pencils import distance, noise, plate, reference, rod
from scipy.linalg import eigh
from threadpoolctl import threadpool_info

from femnbvp import InitialValue, Krylov, MatrixEquation, solve
from femnbvp._linalg import local, make_pencil, memory
from femnbvp._linalg.backends import choice
from femnbvp._methods.krylov import shifts


@pytest.fixture(params=["in the caller's thread", "on threads"], autouse=True)
def threads(request, monkeypatch):
    monkeypatch.setattr(memory._ledger, "kept", {})
    gc.collect()
    if request.param == "on threads":
        monkeypatch.setattr(local, "THREADED_SECONDS", 0)
        monkeypatch.setattr(local, "cores", lambda: 2)


def equation():
    mass, stiffness = plate()
    return MatrixEquation(-stiffness, mass)


def cooled(body, seed=0, T=0.1):
    start = np.random.default_rng(seed).standard_normal(23**2)
    return solve(body, InitialValue(start), T, method=Krylov())


def test_a_second_solve_factorizes_nothing_and_counts_its_own_work():
    body, limits = equation(), threadpool_info()
    first, second, alone = cooled(body), cooled(body, 1), cooled(equation(), 1)
    assert first.info.factorizations == alone.info.factorizations > 0
    assert (second.info.factorizations, second.info.solves) == (0, alone.info.solves)
    assert distance(second(0.01), alone(0.01)) < 1e-12
    assert threadpool_info() == limits
    assert cooled(pickle.loads(pickle.dumps(body))).info.factorizations > 0


def test_factors_and_threads_go_with_the_equation():
    before = memory.claimed(), set(threading.enumerate())
    body = equation()
    u = cooled(body)
    assert memory.claimed() > before[0]
    del body
    assert (memory.claimed(), set(threading.enumerate())) == before
    assert u(0.1).any()


@pytest.mark.slow
def test_what_is_kept_is_bounded(monkeypatch):
    monkeypatch.setattr(shifts, "NEAR_ENOUGH", 1)  # so that every T takes shifts of its own
    before, body = memory.claimed(), equation()
    made = cooled(body).info.factorizations
    each = (memory.claimed() - before) / made
    for T in np.linspace(0.2, 1, 10):
        cooled(body, T=T)
    assert round((memory.claimed() - before) / each) == memory.KEPT_SHIFTS
    others = [equation() for _ in range(memory.KEPT_EQUATIONS)]
    for other in others:
        cooled(other)
    assert round((memory.claimed() - before) / each) == memory.KEPT_EQUATIONS * made
    # Kept factors give way to needed ones.
    monkeypatch.setattr(memory, "memory_for_factors", lambda: before + (made + 0.5) * each)
    assert cooled(body).info.factorizations == made
    assert memory.claimed() == before


@pytest.mark.slow
def test_threads_may_solve_one_equation_at_once():
    body = equation()
    expected = [cooled(body, seed)(0.01) for seed in range(6)]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda seed: cooled(body, seed)(0.01), range(6)))
    assert max(map(distance, found, expected)) < 1e-12


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_child_solves_without_the_threads_of_its_parent():
    body = equation()
    cooled(body)
    child = multiprocessing.get_context("fork").Process(target=cooled, args=(body,), daemon=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about the test runner's threads
        child.start()
    child.join(60)
    assert child.exitcode == 0


def test_only_the_outermost_with_frees():
    with make_pencil(*plate()) as pencil:
        with pencil:
            pencil.solve([2.0], [noise(1, pencil.size)])
        assert pencil.factored == [2.0]
    assert pencil.factored == []


@pytest.mark.parametrize("make", [rod, plate])
def test_new_values_on_the_same_pattern_keep_the_analysis(make, monkeypatch):
    (mass, stiffness), other = make(), make(velocity=30, contrast=1e3)[1]
    pencil, block = make_pencil(mass, stiffness), noise(1, mass.shape[0])
    with pencil.with_matrices(None, stiffness[:, ::-1]) as unlike:
        found = unlike.solve([3.0], [block])[0]
    assert distance(found, reference(None, stiffness[:, ::-1], 3, block)) < 1e-9
    monkeypatch.delattr(choice, "on_one_pattern")
    with pencil.with_matrices(2 * mass, other) as alike:
        assert distance(alike.solve([3j], [block])[0], reference(mass, other, 6j, block)) < 1e-11


def test_factors_too_large_to_keep_are_freed_after_the_solve(monkeypatch):
    before, body = memory.claimed(), equation()
    monkeypatch.setattr(memory, "KEPT_BYTES", before + 1000)
    assert cooled(body).info.factorizations == cooled(body).info.factorizations > 0
    assert memory.claimed() == before


def test_a_costly_factorization_is_spared_at_the_same_accuracy(monkeypatch):
    mass, stiffness = plate()
    rates, modes = eigh(stiffness.toarray(), mass.toarray())
    T, start = 1e6 / rates.max(), np.random.default_rng(0).standard_normal(len(rates))
    times = T * np.geomspace(1e-7, 1, 15)
    exact = (start @ mass @ modes * np.exp(-np.outer(times, rates))) @ modes.T
    cheap = cooled(equation(), T=T)
    monkeypatch.setattr(shifts, "COSTLY_SECONDS", 0)
    costly = cooled(equation(), T=T)
    assert (cheap.info.factorizations, costly.info.factorizations) == (3, 2)
    assert distance(costly.values(times), exact) < 1e-8
