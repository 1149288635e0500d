"""A sweep over shifts on threads, on processes and on a Dask cluster."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from pencils import distance, noise, plate, reference, rod
from scipy.sparse.linalg import splu

from femnbvp._linalg import make_pencil
from femnbvp._linalg.pencil import SingularShiftError

SHIFTS = 20j * np.arange(1, 65)


def check(executor, solver=None, make=lambda: plate(10)):
    mass, stiffness = make()
    block, steps = noise(2, mass.shape[0]), []
    found = make_pencil(mass, stiffness, solver).multishift_solve(
        SHIFTS, block, executor, steps.append
    )
    for k in range(0, len(SHIFTS), 7):
        assert distance(found[k], reference(mass, stiffness, SHIFTS[k], block)) < 1e-11
    assert sum(steps) == len(SHIFTS)
    return steps


def check_singular(executor):
    pencil = make_pencil(None, np.diag([-SHIFTS[40], -SHIFTS[9]]))
    with pytest.raises(SingularShiftError) as caught:
        pencil.multishift_solve(SHIFTS, np.ones((1, 2)), executor, lambda steps: None)
    assert caught.value.shift == SHIFTS[9]


def fatal_once(marker, limit, matrix):
    """A solver that ends its worker process the first time it gets a shift beyond a limit."""
    if matrix.diagonal().imag.max() > limit:
        with suppress(FileExistsError):
            marker.touch(exist_ok=False)
            os._exit(1)
    return splu(matrix)


@pytest.fixture
def fatal(tmp_path):
    return partial(fatal_once, tmp_path / "killed", SHIFTS[36].imag * plate(10)[0].diagonal().max())


def test_default_threads():
    check(None)


def test_a_thread_pool_gets_few_batches():
    with ThreadPoolExecutor(2) as executor:
        assert 2 <= len(check(executor)) <= 8
        check_singular(executor)


@pytest.mark.slow
def test_a_process_pool_and_the_loss_of_a_process(fatal):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        check(executor)
        check(executor, make=rod)
        check_singular(executor)
        with pytest.raises(BrokenProcessPool):
            check(executor, fatal)


@pytest.mark.slow
def test_a_dask_cluster_survives_the_loss_of_a_worker(fatal, tmp_path):
    if not os.environ.get("CI"):
        pytest.importorskip("distributed")
    import distributed

    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        check(client.get_executor())
        check_singular(client.get_executor())
        check(client.get_executor(), fatal)
        assert (tmp_path / "killed").exists()
        client.wait_for_workers(2, timeout=60)
