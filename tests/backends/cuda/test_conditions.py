"""What the GPU back end asks of a card, as the emulator counts it."""

from collections import Counter
from contextlib import contextmanager

import numpy as np
import pytest

import gpu_rbergomi as rb
from emulator.build import scheduler
from gpu_rbergomi.backends.sums import Sums
from gpu_rbergomi.backends.workload import BLOCK_PATHS
from tests.support import MODEL, price_rows, smile

CONVOLUTIONS = pytest.mark.parametrize("convolution", ["fft", "recursive"])


@contextmanager
def counting(machine):
    """Yields the counts of what happens in the block, filled in when it ends."""
    before, counts = machine.calls.copy(), Counter()
    machine.launches.clear()
    yield counts
    counts.update(machine.calls - before)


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
    assert traffic() == traffic(model=rb.RoughBergomi(0.08, 1.5, -0.5, 0.09)) == (10, 4)
    assert traffic(seed=11) == (11, 4)  # one more, for its scrambles


def test_three_strikes_on_one_block_make_thousands_of_threads(gpu, machine):
    with counting(machine):
        smile(backend=gpu, paths=BLOCK_PATHS, steps=4)
    (grid,) = (grid for _, name, grid in machine.launches if "black_products" in name)
    assert grid == (1, 22, 1)  # of 96 threads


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


@pytest.mark.parametrize("estimator", ["auto", "mixed"])
def test_a_smiles_three_grids_go_into_one_launch(gpu, machine, estimator):
    with counting(machine):
        smile(backend=gpu, paths=256, estimator=estimator)
    assert [grid for _, name, grid in machine.launches if "5paths" in name] == [(1, 1, 3)]


def test_an_exotics_grids_go_into_one_launch_and_its_sums_are_spread(gpu, machine):
    with counting(machine):
        rb.price_exotic(MODEL, rb.Asian([0.5, 1], 1), backend=gpu, paths=1024)
    parts = "dated_paths", "payoff_products"
    grids = {part: [g for _, name, g in machine.launches if part in name] for part in parts}
    assert grids == {"dated_paths": [(4, 1, 3)], "payoff_products": [(22, 1, 1)]}


def test_each_option_is_fitted_by_a_warp(gpu, machine):
    with counting(machine):
        smile(backend=gpu, paths=64, log_strike=np.linspace(-0.1, 0.1, 8))
    assert [grid for _, name, grid in machine.launches if "fit_options" in name] == [(2, 1, 1)]


@pytest.mark.parametrize(
    ("options", "most"),
    [({}, 1.6), ({"dtype": "float64"}, 1.5), ({"antithetic": True}, 2.0), ({"keep": "dw1"}, 1.25)],
)
def test_the_stores_of_simulate_are_coalesced(gpu, machine, options, most):
    """A thread that stored along its own row would take a sector for each number: 4 or 8 times the
    data. A run of dates that does not begin on a sector's edge wastes a part of one."""
    scheduler().sim_count_sectors(True)
    try:
        paths = rb.simulate(MODEL, 1, steps=240, paths=256, backend=gpu, **options)
    finally:
        sectors = scheduler().sim_count_sectors(False)
    assert 1 <= 32 * sectors / sum(array.nbytes for array in paths.arrays().values()) < most
