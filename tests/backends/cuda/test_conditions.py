"""The GPU back end under the conditions that the emulator can impose."""

from collections import Counter
from contextlib import contextmanager

import numpy as np
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.backends.types import BLOCK_PATHS, Sums, Workload
from tests.support import ESTIMATORS, assert_identical, price_rows, smile

CONVOLUTIONS = pytest.mark.parametrize("convolution", ["fft", "recursive"])
LARGE = {"maturity": [[0.25], [1]], "steps": 5, "paths": 5 * BLOCK_PATHS + 1002}


@contextmanager
def counting(machine):
    """Yields the counts of what happens in the block, filled in when it ends."""
    before, counts = machine.calls.copy(), Counter()
    machine.launches.clear()
    yield counts
    counts.update(machine.calls - before)


@pytest.fixture
def without_pool(gpu):
    """Each array is then an allocation of its own, so a kernel that overruns it is caught."""
    import cupy

    return lambda: cupy.cuda.using_allocator(None)


@CONVOLUTIONS
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("steps", [37, None])
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.slow
def test_no_pool_and_reversed_threads(
    gpu, machine, without_pool, estimator, steps, dtype, convolution
):
    options = {"estimator": estimator, "steps": steps, "dtype": dtype, "convolution": convolution}
    options |= {"maturity": [[0.25], [1]], "paths": 330, "backend": gpu}
    expected = smile(**options)
    with without_pool(), machine.using(reverse=True):
        assert_identical(smile(**options), expected)


@CONVOLUTIONS
@pytest.mark.parametrize("estimator", ["auto", "controlled"])
@pytest.mark.slow
def test_two_devices_share_the_work_and_give_the_answer_of_one(machine, estimator, convolution):
    options = {**LARGE, "backend": "cupy", "estimator": estimator, "convolution": convolution}
    expected = smile(**options)
    with counting(machine):
        found = smile(devices="all", **options)
    assert {device for device, name, _ in machine.launches if "paths" in name} == {0, 1}
    assert_identical(found, expected)


@CONVOLUTIONS
@pytest.mark.parametrize("estimator", ["auto", "base", "controlled"])
@pytest.mark.slow
def test_batches_fit_a_small_memory_at_the_first_try(gpu, machine, estimator, convolution):
    options = {**LARGE, "backend": gpu, "estimator": estimator, "convolution": convolution}
    with counting(machine) as roomy:
        expected = smile(**options)
    gpu.release_memory()
    with machine.using(memory=32 << 20), counting(machine) as tight:
        assert_identical(smile(**options), expected)
    assert tight["cuLaunchKernel"] > roomy["cuLaunchKernel"]
    assert tight["refused allocations"] == 0


@CONVOLUTIONS
def test_memory_that_vanishes_is_retried_with_the_same_answer(gpu, machine, convolution):
    expected = smile(backend=gpu, convolution=convolution, **LARGE)
    gpu.release_memory()
    with machine.using(hidden_memory=machine.memory - (8 << 20)), counting(machine) as counts:
        assert_identical(smile(backend=gpu, convolution=convolution, **LARGE), expected)
    assert counts["refused allocations"] > 0


def test_no_memory_at_all_is_an_error(gpu, machine):
    gpu.release_memory()
    with machine.using(memory=1 << 16), pytest.raises(MemoryError):
        smile(backend=gpu, **LARGE)


@CONVOLUTIONS
@pytest.mark.parametrize("estimator", ["auto", "mixed"])
def test_launches_and_copies_do_not_grow_with_steps_strikes_or_maturities(
    gpu, machine, estimator, convolution
):
    def traffic(steps, strikes, maturities):
        maturity, k = np.linspace(0.5, 1, maturities)[:, None], np.linspace(-0.1, 0.1, strikes)
        options = {"estimator": estimator, "convolution": convolution, "paths": 128}
        gpu.release_memory()
        with counting(machine) as counts:
            smile(maturity=maturity, log_strike=k, steps=steps, backend=gpu, **options)
        kinds = "cuLaunchKernel", "host to device", "device to host", "synchronisations"
        return [counts[kind] for kind in kinds]

    small = traffic(8, 2, 2)
    assert small == traffic(512, 2, 2) == traffic(8, 90, 2) == traffic(8, 2, 30)
    assert small[2:] == [1, 2]


def test_a_warm_smile_takes_few_launches_and_uploads(gpu, machine):
    def traffic(**options):
        with counting(machine) as counts:
            smile(backend=gpu, paths=BLOCK_PATHS, **options)
        return counts["cuLaunchKernel"] + counts["cudaMemsetAsync"], counts["host to device"]

    traffic()
    assert traffic() == traffic(model=rb.RoughBergomi(0.08, 1.5, -0.5, 0.09)) == (10, 3)
    assert traffic(seed=11) == (11, 3)  # one more, for its scrambles


def test_three_strikes_on_one_block_make_thousands_of_threads(gpu, machine):
    with counting(machine):
        smile(backend=gpu, paths=BLOCK_PATHS, steps=4)
    (grid,) = (grid for _, name, grid in machine.launches if "black_products" in name)
    assert grid == (1, 22, 1)  # of 96 threads


def test_kept_tables_stay_within_their_limit(gpu, machine, monkeypatch):
    from gpu_rbergomi.backends.cuda import draws as tables

    monkeypatch.setattr(tables, "MOST_BYTES", 100_000)
    expected = smile(backend=gpu, paths=64, seed=0)
    for seed in range(1, 8):  # each adds 28 kB
        smile(backend=gpu, paths=64, seed=seed)
    assert 0 < tables.bytes_kept() <= 100_000
    assert_identical(smile(backend=gpu, paths=64, seed=0), expected)


def test_cub_is_off_for_our_work_and_on_again_for_the_users(gpu, monkeypatch):
    import cupy

    def accelerators():
        return cupy._core.get_routine_accelerators() + cupy._core.get_reduction_accelerators()

    def note(*_):
        seen.append(accelerators())
        return Sums(cupy.empty(1), cupy.empty(1))

    before, seen = accelerators(), []
    list(gpu.run(note, [0], 1))
    gpu.in_tiles(note, 1, 1, 1)
    assert (seen, accelerators()) == ([[], []], before)
    assert before


def test_only_estimates_go_back_to_the_host(gpu, machine):
    def returned(**options):
        with counting(machine) as counts:
            smile(backend=gpu, steps=5, **options)
        return counts["bytes device to host"]

    assert returned(paths=64) == returned(paths=3 * BLOCK_PATHS) < 1200
    assert returned(paths=64, estimator="mixed") < 1200


def test_many_models_go_into_one_launch(gpu, machine):
    models = [rb.RoughBergomi(hurst, 1, -0.5, 0.04) for hurst in np.linspace(0.05, 0.45, 40)]
    with counting(machine):
        price_rows(models, range(40), np.ones(40), 0, backend=gpu, steps=37, paths=256)
    (grid,) = (grid for _, name, grid in machine.launches if "5paths" in name)
    assert grid == (1, 10, 1)  # ten teams of four


@pytest.mark.parametrize(("dtype", "most"), [("float32", 2**32), ("float64", 2**27)])
@pytest.mark.parametrize("steps", [312, 4096, 16384])
def test_launches_stay_short_however_much_memory_there_is(gpu, machine, dtype, most, steps):
    with machine.using(memory=1 << 40):
        size = gpu.batch_size(Workload(steps, 1, 2**13, "recursive", dtype))
    assert most / 4 < size.scenario_blocks * 2**13 * steps <= most
