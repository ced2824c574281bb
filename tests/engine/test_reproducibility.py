"""Bit for bit, however the work is cut up."""

from dataclasses import replace

import numpy as np
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.backends.workload import BLOCK_PATHS, BatchSize
from gpu_rbergomi.engine import saved_work, worklist
from tests.support import ESTIMATORS, MODEL, STRIKES, assert_identical, price_rows, smile

PATHS = 3 * BLOCK_PATHS + 1002


@pytest.mark.parametrize("convolution", ["fft", "recursive"])
@pytest.mark.parametrize("estimator", ["auto", "base", "mixed"])
def test_threads_and_batch_sizes_change_nothing(backend, estimator, convolution, monkeypatch):
    options = {"estimator": estimator, "convolution": convolution, "steps": 5, "paths": PATHS}
    expected = smile(maturity=[[0.25], [1]], backend=backend, threads=1, **options)
    for threads, size in (3, BatchSize(1, 1, 1, 1)), (2, BatchSize(9, 99, 4, 99)):
        monkeypatch.setattr(backend, "batch_size", lambda workload, size=size: size)
        found = smile(maturity=[[0.25], [1]], backend=backend, threads=threads, **options)
        assert_identical(found, expected)


@pytest.mark.parametrize("estimator", ["auto", "mixed"])
@pytest.mark.parametrize(("paths", "helped"), [(BLOCK_PATHS - 70, True), (70 * BLOCK_PATHS, False)])
def test_native_threads_within_a_block_and_batches_of_blocks(
    native, estimator, paths, helped, monkeypatch
):
    """Spare threads share a short run's one block. A long run takes several blocks at a time."""
    tasks, kernel = set(), native.library.rb_path_functionals

    def watched(size, task):
        tasks.add((task.threads > 1, task.samples > BLOCK_PATHS // 2))
        return kernel(size, task)

    options = {"backend": native, "estimator": estimator, "paths": paths}
    options["steps"] = 201 if helped else 3
    monkeypatch.setattr(native.library, "rb_path_functionals", watched)
    expected = smile(threads=1 if helped else 8, **options)
    assert tasks == {(False, False)}
    assert_identical(smile(threads=3 if helped else 1, **options), expected)
    assert (helped, not helped) in tasks


@pytest.mark.parametrize("steps", [37, None])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_other_rows_change_nothing(backend, estimator, steps):
    models = [rb.RoughBergomi(0.5, 1, -0.3, 0.09), MODEL, replace(MODEL, rho=-0.2)]
    rows = [(0, 1, 0.0), (1, 0.25, 0.3), *((1, 0.25, k) for k in STRIKES), (2, 0.25, 0), (1, 2, 0)]
    row_model, maturity, k = map(np.array, zip(*rows, strict=True))
    options = {"backend": backend, "estimator": estimator, "steps": steps, "paths": 1002}
    book = price_rows(models, row_model, maturity, k, **options)
    assert_identical(smile(**options), book, slice(2, 5))
    assert_identical(smile(models[0], 1, 0.0, **options), book, 0)
    assert_identical(smile(models[2], 0.25, 0.0, **options), book, 5)


def test_a_book_cut_into_chunks_changes_nothing(backend, monkeypatch):
    options = {"log_strike": np.linspace(-0.1, 0.1, 7), "steps": 5, "paths": 640}
    expected = smile(maturity=[[0.25], [0.5], [1]], backend=backend, **options)
    monkeypatch.setattr(worklist, "LONGEST_SMILE", 3)
    monkeypatch.setattr(saved_work, "SHARD_OPTIONS", 5)
    monkeypatch.setattr(backend, "totals_memory", lambda threads: 100_000)
    assert_identical(smile(maturity=[[0.25], [0.5], [1]], backend=backend, **options), expected)


@pytest.mark.slow
def test_a_run_to_a_tolerance_is_the_run_with_its_paths(backend):
    """To the bit only if it starts on a whole block, as that is summed in one piece."""
    options = {"backend": backend, "steps": 5}
    found = smile(estimator="mixed", tol=1e-3, threads=3, **options)
    assert found.paths > BLOCK_PATHS
    assert_identical(found, smile(estimator="mixed", paths=found.paths, threads=1, **options))
    found = smile(tol=3e-4, **options)
    assert len({*found.paths_by_option}) > 1
    for k, paths, price in zip(STRIKES, found.paths_by_option, found.price, strict=True):
        assert smile(log_strike=k, paths=paths, **options).price == pytest.approx(price, rel=1e-9)


def test_a_maturity_is_not_cut_where_another_stops(backend):
    """They stop within the first block, at its end, and beyond it."""
    model, options = replace(MODEL, hurst=0.4), {"backend": backend, "steps": 4, "tol": 1.5e-4}
    maturity = np.geomspace(0.001, 1, 10)
    together = smile(model, maturity, 0.0, **options)
    assert {2**13, 2**14, 2**15} <= {*together.paths_by_option}
    for place, each in enumerate(maturity):
        assert_identical(smile(model, each, 0.0, **options), together, place)


def test_running_out_of_memory_changes_nothing(backend, monkeypatch):
    options = {"maturity": [[0.25], [0.5], [1]], "backend": backend, "steps": 5, "paths": PATHS}
    expected, real, refused = smile(**options), backend.path_functionals, []

    def frugal(simulation, samples, poll):
        if simulation.scenarios * len(samples) > BLOCK_PATHS // 2:
            refused.append(samples)
            raise MemoryError
        return real(simulation, samples, poll)

    monkeypatch.setattr(backend, "batch_size", lambda workload: BatchSize(9, 99, 99, 99))
    monkeypatch.setattr(backend, "path_functionals", frugal)
    assert_identical(smile(**options), expected)
    assert refused


@pytest.mark.parametrize("estimator", ["auto", "mixed"])
def test_every_bit_of_the_seed_counts(backend, estimator):
    options = {"backend": backend, "estimator": estimator, "steps": 5, "paths": 256}
    assert len({smile(seed=seed, **options).price[1] for seed in (0, 1, 2**32, 2**64 - 1)}) == 4
