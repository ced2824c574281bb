"""Launches suit the card, and their sizes change no answer."""

import numpy as np
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.backends.cuda.card import Card, card_of
from gpu_rbergomi.backends.cuda.source import THREADS
from gpu_rbergomi.backends.workload import BLOCK_PATHS, Workload
from tests.support import MODEL, assert_identical, smile

T4, H100 = Card(40, 32, has_watchdog=True), Card(132, 2, has_watchdog=False)
SAMPLES = BLOCK_PATHS // 2


@pytest.fixture
def launch_samples(gpu, monkeypatch):
    """Of a smile, on a card that has all the memory it could want."""
    monkeypatch.setattr("gpu_rbergomi.backends.cuda.scheduling.free_memory", lambda _: 1 << 40)

    def launch_samples(card, steps, dtype):
        monkeypatch.setattr(gpu, "card", card)
        size = gpu.batch_size(Workload(steps, 3, SAMPLES, "recursive", dtype))
        return size.scenario_blocks * SAMPLES

    return launch_samples


def test_the_card_is_asked_what_it_is(machine):
    with machine.using(processors=132, fp64_ratio=2, has_watchdog=False):
        assert card_of.__wrapped__((0, 1)) == H100
    assert card_of.__wrapped__((0,)) == T4


@pytest.mark.parametrize(("dtype", "most"), [("float32", 2**32), ("float64", 2**27)])
@pytest.mark.parametrize("steps", [1024, 4096])
def test_launches_stay_short_on_a_small_card_with_a_display(launch_samples, dtype, most, steps):
    assert most / 4 < launch_samples(T4, steps, dtype) * steps * (1 + 1 / 2 + 1 / 4) <= most


@pytest.mark.parametrize(
    "change", [{"processors": 132}, {"fp64_ratio": 2}, {"has_watchdog": False}], ids=str
)
def test_each_of_a_cards_powers_lengthens_its_launches(launch_samples, change):
    better = T4._replace(**change)
    assert launch_samples(better, 1024, "float64") > 3 * launch_samples(T4, 1024, "float64")
    assert better.prices_in_a_launch("float64") >= 2 * T4.prices_in_a_launch("float64")


def test_long_paths_fill_a_large_card(gpu, launch_samples):
    resident = H100.processors * 16 * THREADS
    assert launch_samples(H100, 16384, "float64") >= resident
    tiles = []
    gpu.in_tiles(tiles.append, 10**6, 1260, 1)
    assert tiles[0].stop >= resident


LARGE = {"paths": 2 * BLOCK_PATHS + 640}
CALLS = {
    "a smile": lambda on: smile(maturity=[[0.25], [1]], backend=on, **LARGE).price,
    "the paper's estimator": lambda on: smile(estimator="mixed", backend=on, **LARGE).price,
    "an exotic": lambda on: rb.price_exotic(MODEL, rb.Asian([1], 1), backend=on, **LARGE).price,
    "the VIX": lambda on: rb.price_vix(MODEL, 0.1, strike=0.2, backend=on, **LARGE).price,
    "whole paths": lambda on: rb.simulate(MODEL, 1, steps=25, paths=300, backend=on).price.get(),
}


@pytest.mark.parametrize("call", CALLS)
def test_the_smallest_launches_give_the_bits_of_the_largest(gpu, call, monkeypatch):
    from gpu_rbergomi.backends.cuda.launch import CudaKernel

    class Tiny(Card):
        steps_in_a_launch = prices_in_a_launch = lambda *_: 20_000

    def counted(*arguments, **options):
        launches[gpu.card] += 1
        launch(*arguments, **options)

    tiny = Tiny(*T4)
    launch, launches, answers = CudaKernel.__call__, {H100: 0, tiny: 0}, []
    monkeypatch.setattr(CudaKernel, "__call__", counted)
    for card in launches:
        monkeypatch.setattr(gpu, "card", card)
        gpu.release_memory()  # so that each makes its own tables
        answers.append(CALLS[call](gpu))
    np.testing.assert_array_equal(*answers)
    assert launches[tiny] > launches[H100]


@pytest.mark.parametrize("convolution", ["fft", "recursive"])
@pytest.mark.parametrize("estimator", ["auto", "controlled"])
@pytest.mark.slow
def test_two_cards_share_the_work_and_give_the_answer_of_one(
    gpu, estimator, convolution, monkeypatch
):
    from gpu_rbergomi.backends.cuda.launch import CudaKernel

    runtime, launch, used = gpu.xp.cuda.runtime, CudaKernel.__call__, set()
    if runtime.getDeviceCount() < 2:
        pytest.skip("optional: this machine has one card")

    def noted(kernel, *arguments, **options):
        used.update([runtime.getDevice()] if "paths" in kernel.name else [])
        launch(kernel, *arguments, **options)

    options = {"maturity": [[0.25], [1]], "steps": 5, "paths": 5 * BLOCK_PATHS + 1002}
    options |= {"backend": "cupy", "estimator": estimator, "convolution": convolution}
    expected = smile(**options)
    monkeypatch.setattr(CudaKernel, "__call__", noted)
    assert_identical(smile(devices=[0, 1], **options), expected)
    assert used == {0, 1}
