"""A real Dask cluster on loopback, and the standard executors, give one machine's prices."""

import logging
import os
import signal
import threading
import time
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.engine import cluster, saved_work, worker
from gpu_rbergomi.engine.cluster import Workforce
from gpu_rbergomi.schemes import extrapolation
from tests.support import MODEL, ROOT, assert_identical, rbergomi, smile

distributed = pytest.importorskip("distributed")
pytestmark = [
    pytest.mark.usefixtures("native"),
    # Dask leaves sockets for the garbage collector when a worker dies.
    pytest.mark.filterwarnings(
        "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
    ),
]
LOCAL = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "env": {"CUDA_VISIBLE_DEVICES": ""},
}
LONG = {"paths": 2**23 + 1002, "steps": 128, "backend": "native"}
SWEEP = pd.DataFrame({"hurst": np.linspace(0.05, 0.45, 60), "eta": 1.5, "rho": -0.7, "xi": 0.04})
SWEEP = SWEEP.assign(maturity=0.5, log_strike=0.1)


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOCAL) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def _many_chunks(monkeypatch):
    monkeypatch.setattr(saved_work, "SHARD_SCENARIOS", 4)


def tasks_done(client):
    client.wait_for_workers(2)
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


def killer(client):
    """A progress callback that kills a worker at its second report."""
    client.wait_for_workers(2)
    victim, reports = next(iter(client.run(os.getpid).values())), []

    def progress(*report):
        reports.append(report)
        if len(reports) == 2:
            os.kill(victim, signal.SIGKILL)

    return progress, reports


@pytest.mark.slow
def test_one_long_run_and_many_rows_both_spread_out(client):
    before = tasks_done(client)
    assert_identical(smile(executor=client, **LONG), smile(**LONG))
    between = tasks_done(client)
    pd.testing.assert_frame_equal(
        rb.price_book(SWEEP, executor=client), rb.price_book(SWEEP), check_exact=True
    )
    after = tasks_done(client)
    assert all(before[worker] < between[worker] < after[worker] for worker in before)


@pytest.mark.slow
def test_a_worker_killed_in_a_long_run(client):
    progress, reports = killer(client)
    assert_identical(smile(executor=client, progress=progress, **LONG), smile(**LONG))
    assert len(reports) > 3


def test_a_worker_killed_among_many_rows(client):
    progress, reports = killer(client)
    found = rb.price_book(SWEEP, executor=client, progress=progress)
    pd.testing.assert_frame_equal(found, rb.price_book(SWEEP), check_exact=True)
    assert len(reports) > 3


@pytest.fixture
def empty_cluster():
    with (
        distributed.LocalCluster(n_workers=0, threads_per_worker=1, **LOCAL) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        yield workers, client


WORK = {
    "one long run": lambda **options: smile(**LONG, **options).to_frame(),
    "many rows": lambda **options: rb.price_book(SWEEP, paths=2**16, steps=128, **options),
}


@pytest.mark.parametrize("work", WORK.values(), ids=WORK)
@pytest.mark.slow
def test_workers_are_waited_for_and_used_as_they_come_and_go(
    empty_cluster, work, caplog, monkeypatch
):
    """The run is held at its second report while one worker is joined by two, and at its fifth
    while the first retires."""
    monkeypatch.setattr(cluster, "DASK_BACKLOG", 2)  # or all would be done while it is held
    monkeypatch.setitem(cluster.TASK_STEPS, "native", 2**24)
    (workers, client), reports, first, backlogs = empty_cluster, [], [], []
    submit, tasks = cluster.Workforce.submit, []

    def count_and_submit(*arguments):
        tasks.append(submit(*arguments))
        backlogs.append(sum(not each.done() for each in tasks))
        return tasks[-1]

    monkeypatch.setattr(cluster.Workforce, "submit", count_and_submit)

    def progress(*report):
        reports.append(report)
        if len(reports) == 2:
            first.extend(client.nthreads())
            workers.scale(3)
            client.wait_for_workers(3)
        if len(reports) == 5:
            client.retire_workers(first)

    threading.Timer(0.5, workers.scale, [1]).start()
    with caplog.at_level(logging.WARNING, "gpu_rbergomi"):
        found = work(executor=client, progress=progress)
    pd.testing.assert_frame_equal(found, work(), check_exact=True)
    assert caplog.messages.count("Waiting for a worker to join the cluster.") == 1
    assert 2 < max(backlogs) <= 6  # two for each worker
    done = tasks_done(client)
    assert all(done.values())
    assert first[0] not in done


@pytest.mark.parametrize(("rows", "paths"), [(1, 10**10), (12, 10**9)])
@pytest.mark.slow
def test_an_adaptive_cluster_grows_from_nothing(empty_cluster, rows, paths):
    """Hours of work, in one chunk or in three. It is stopped once there are two workers."""
    workers, client = empty_cluster
    workers.adapt(minimum=0, maximum=2, interval="100ms")
    deadline = time.monotonic() + 120

    def progress(*_):
        assert time.monotonic() < deadline
        if len(client.nthreads()) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rb.price_book(SWEEP[:rows], paths=paths, steps=128, executor=client, progress=progress)


def test_the_command_on_a_scheduler(client):
    book = ROOT / "examples/book.csv"
    spread = rbergomi("price", book, "--tol", 5e-4, "--scheduler", client.scheduler.address)
    assert spread.returncode == 0, spread.stderr
    assert spread.stdout == rbergomi("price", book, "--tol", 5e-4).stdout


def test_a_back_end_that_the_workers_lack_is_named(client):
    with pytest.raises(rb.BackendError, match="cupy back end is not available"):
        smile(executor=client, backend="cupy")


@pytest.mark.parametrize("has_own_card", [False, True])
def test_dask_workers_that_see_the_same_card_are_counted(client, has_own_card):
    def see(dask_worker):
        os.environ["CUDA_VISIBLE_DEVICES"] = f"-{dask_worker.name + 1}" if has_own_card else ""

    client.wait_for_workers(2)
    client.run(see)
    try:
        assert Workforce(client)._most_in_one_place(worker.place()) == (1 if has_own_card else 2)
    finally:
        client.run(exec, "import os; os.environ['CUDA_VISIBLE_DEVICES'] = ''")


def test_a_process_pool():
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        assert_identical(smile(executor=pool, tol=5e-4), smile(tol=5e-4))


def test_chunks_that_pause_and_move_between_workers(backend, monkeypatch):
    monkeypatch.setattr(cluster, "TASK_SECONDS", 0)
    options = {"maturity": np.linspace(0.1, 1, 12)[:, None], "steps": 3, "paths": 2**14 + 64}
    with ThreadPoolExecutor(2) as pool:
        found = smile(executor=pool, backend=backend.name, **options)
    assert found.backend == backend.name
    assert_identical(found, smile(backend=backend, **options))


def test_the_vix_on_a_cluster(client):
    options = {"maturity": np.linspace(0.1, 1, 12)[:, None], "strike": [0.2, 0.25], "tol": 3e-4}
    found = rb.price_vix(MODEL, executor=client, **options)
    expected = rb.price_vix(MODEL, **options)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), check_exact=True)


class OtherVersion(Executor):
    """Runs each task at once, with one constant of the package changed for as long as it takes."""

    def __init__(self, *change):
        self._change = change

    def submit(self, task, *arguments):
        with mock.patch.object(*self._change), ThreadPoolExecutor(1) as pool:
            return pool.submit(task, *arguments)


def test_a_worker_that_runs_tasks_differently_is_refused():
    with pytest.raises(rb.BackendError, match=r"another version.*runs its tasks differently"):
        smile(executor=OtherVersion(worker, "REVISION", worker.REVISION + 1))


def test_one_dask_worker_without_our_tasks_is_refused_and_not_waited_for(client):
    """As a worker of release 0.1 is."""
    client.wait_for_workers(2)
    one = {"workers": [min(client.nthreads())]}
    hide = f"import sys; sys.modules[{worker.__name__!r}] = None"
    client.run(exec, hide, **one)
    try:
        with pytest.raises(rb.BackendError, match="another version of gpu-rbergomi, or none"):
            smile(executor=client)
    finally:
        client.run(exec, f"import sys; del sys.modules[{worker.__name__!r}]", **one)


def test_a_worker_is_refused_only_for_the_prices_that_it_would_change(monkeypatch):
    workers = OtherVersion(extrapolation, "RATIO", 2)
    with pytest.raises(rb.BackendError, match=r"another version.*simulates these prices"):
        smile(executor=workers)
    assert_identical(smile(executor=workers, steps=8), smile(steps=8))
