"""The card's memory: too little of it, none in a pool, and handing it back. These run on a real
card too, and take little of it, as other tests share the card."""

from contextlib import contextmanager

import numpy as np
import pytest

import emulator
import gpu_rbergomi as rb
from gpu_rbergomi.backends.workload import BLOCK_PATHS
from tests.support import ESTIMATORS, MODEL, assert_identical, smile

CONVOLUTIONS = pytest.mark.parametrize("convolution", ["fft", "recursive"])
LARGE = {"maturity": [[0.25], [1]], "steps": 5, "paths": 5 * BLOCK_PATHS + 1002}
MORE_THAN_ANY_CARD_HAS = 2**50


@pytest.fixture
def cupy(gpu):
    import cupy

    return cupy


@pytest.fixture
def pool(cupy):
    return cupy.get_default_memory_pool()


@pytest.fixture
def only(gpu, cupy, pool):
    """Leaves so many bytes to be had, and yields the sizes that are then refused. The refusal is
    the driver's own. Unless it `is_known`, the card still reports all its memory as free, as if
    another process had just taken it."""

    @contextmanager
    def only(size, is_known=False):
        gpu.release_memory()
        limit, refused = pool.used_bytes() + size, []

        def allocate(wanted):
            if pool.used_bytes() + wanted <= limit:
                return pool.malloc(wanted)
            refused.append(wanted)
            return pool.malloc(MORE_THAN_ANY_CARD_HAS)

        pool.set_limit(limit if is_known else 0)
        try:
            with cupy.cuda.using_allocator(allocate):
                yield refused
        finally:
            pool.set_limit(0)

    return only


@CONVOLUTIONS
@pytest.mark.parametrize("estimator", ["auto", "base", "controlled"])
@pytest.mark.slow
def test_batches_fit_a_small_memory_at_the_first_try(gpu, pool, only, estimator, convolution):
    options = {**LARGE, "backend": gpu, "estimator": estimator, "convolution": convolution}
    gpu.release_memory()
    expected, roomy = smile(**options), pool.total_bytes()
    with only(32 << 20, is_known=True) as refused:
        assert_identical(smile(**options), expected)
    assert (refused, pool.total_bytes() < roomy) == ([], True)


@CONVOLUTIONS
def test_memory_that_vanishes_is_retried_with_the_same_answer(gpu, only, convolution):
    expected = smile(backend=gpu, convolution=convolution, **LARGE)
    with only(8 << 20) as refused:
        assert_identical(smile(backend=gpu, convolution=convolution, **LARGE), expected)
    assert refused


def test_an_exotic_is_retried_too(gpu, only):
    asians, options = [rb.Asian([0.5, 1], 1), rb.Asian([1], 1)], {"paths": 3 * BLOCK_PATHS}
    expected = rb.price_exotic(MODEL, asians, backend=gpu, **options)
    with only(5 << 20) as refused:
        found = rb.price_exotic(MODEL, asians, backend=gpu, **options)
    assert refused
    np.testing.assert_array_equal(found.price, expected.price)


@pytest.mark.parametrize(
    "call",
    [
        lambda gpu: smile(backend=gpu, **LARGE),
        lambda gpu: rb.simulate(MODEL, 1, paths=1000, backend=gpu),
    ],
    ids=["a smile", "whole paths"],
)
def test_no_memory_at_all_is_an_error_that_leaves_the_card_working(gpu, only, call):
    expected = smile(backend=gpu, paths=64)
    with only(1 << 16), pytest.raises(MemoryError):
        call(gpu)
    assert_identical(smile(backend=gpu, paths=64), expected)


@CONVOLUTIONS
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("steps", [37, None])
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.slow
def test_no_pool_and_reversed_threads(gpu, cupy, estimator, steps, dtype, convolution):
    """Each array is then an allocation of its own, so a kernel that overruns it is caught. A real
    card chooses the order of its threads for itself."""
    options = {"estimator": estimator, "steps": steps, "dtype": dtype, "convolution": convolution}
    options |= {"maturity": [[0.25], [1]], "paths": 330, "backend": gpu}
    expected = smile(**options)
    with cupy.cuda.using_allocator(None), emulator.machine.using(reverse=True):
        assert_identical(smile(**options), expected)


@pytest.mark.parametrize(("paths", "steps"), [(2, 1), (258, 47)])
def test_whole_paths_stay_within_their_arrays(gpu, cupy, paths, steps):
    options = {"paths": paths, "steps": steps, "antithetic": True}
    options["keep"] = "price", "volterra", "variance", "dw1", "dw2"
    expected = rb.simulate(MODEL, 1, backend="numpy", **options).arrays()
    with cupy.cuda.using_allocator(None), emulator.machine.using(reverse=True):
        found = rb.simulate(MODEL, 1, backend=gpu, **options).on_host().arrays()
    for name, array in expected.items():
        np.testing.assert_allclose(found[name], array, rtol=1e-4, atol=1e-4)


def test_kept_tables_stay_within_their_limit(gpu, monkeypatch):
    from gpu_rbergomi.backends.cuda import draws as tables

    monkeypatch.setattr(tables, "MOST_BYTES", 100_000)
    expected = smile(backend=gpu, paths=64, seed=0)
    for seed in range(1, 8):  # each adds 28 kB
        smile(backend=gpu, paths=64, seed=seed)
    assert 0 < tables.bytes_kept() <= 100_000
    assert_identical(smile(backend=gpu, paths=64, seed=0), expected)


def test_release_memory_hands_back_all_but_the_users_arrays(gpu, cupy, pool):
    rb.release_memory()
    paths = rb.simulate(MODEL, 1, paths=8, steps=4, backend=gpu)
    expected = paths.on_host().price
    rb.release_memory()
    before = pool.total_bytes()
    smile(backend=gpu, **LARGE)
    smile(backend=gpu, paths=64, seed=1)  # whose tables are cut from the large blocks
    pool.free_all_blocks()
    assert pool.total_bytes() > before
    rb.release_memory()
    assert pool.total_bytes() == before
    np.testing.assert_array_equal(paths.on_host().price, expected)


def test_release_memory_reaches_every_card_that_was_used(machine):
    def held():
        return sum(size for device, size in machine.allocations.values() if device == 1)

    smile(backend="cupy", devices=[1], paths=64)
    before = held()
    rb.release_memory()
    assert (before > 0, held()) == (True, 0)
