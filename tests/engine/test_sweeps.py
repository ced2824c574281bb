"""Many models in one call: no Python for each, and the bits that each has alone."""

import cProfile
import pstats
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.engine import hardware, saved_work
from gpu_rbergomi.models.table import ModelTable
from tests.support import MODEL, assert_identical, smile

CURVE = rb.ForwardVariance([0.1, 1], [0.03, 0.05])


def book(count):
    drawn = np.random.default_rng(0).uniform([0.03, 0.5, -0.9, 0.02], [0.5, 2, 0, 0.1], (count, 4))
    return pd.DataFrame(drawn, columns=["hurst", "eta", "rho", "xi"])


def models(count):
    return [rb.RoughBergomi(*row) for row in book(count).to_numpy()]


@pytest.mark.parametrize("curved", [False, True])
def test_a_model_costs_python_only_the_calls_that_read_it(native, curved):
    """One finds its closed forms, and another the place of its curve."""

    def calls(count):
        listed = [replace(each, xi=CURVE) if curved else each for each in models(count)]
        profile = cProfile.Profile()
        profile.runcall(smile, listed, 0.5, [-0.05, 0, 0.05], paths=256, threads=1)
        return sum(
            each[0] for key, each in pstats.Stats(profile).stats.items() if "rbergomi" in key[0]
        )

    calls(2)
    assert calls(250) < calls(10) + 240 * (1 + curved) + 60


@pytest.mark.parametrize("steps", [37, None])
@pytest.mark.parametrize("estimator", ["auto", "mixed"])
@pytest.mark.parametrize("count", [4, 5, 7])
def test_models_that_share_their_factors_get_their_own_bits(backend, count, estimator, steps):
    options = {"backend": backend, "convolution": "recursive", "paths": 192}
    options |= {"estimator": estimator, "steps": steps, "log_strike": 0.02}
    together = smile(listed := models(count), **options)
    for place, model in enumerate(listed):
        assert_identical(smile(model, **options), together, place)


@pytest.mark.parametrize("turn", [-1, 10])
def test_threads_that_take_whole_chunks_change_nothing(native, monkeypatch, turn):
    options = {"backend": native, "log_strike": [-0.6, 0, 0.1], "tol": 6e-4}
    expected, told = smile(models(24), threads=1, **options), []
    monkeypatch.setattr(saved_work, "SHARD_SCENARIOS", 2)
    monkeypatch.setattr(hardware, "TURN_SECONDS", turn)
    monkeypatch.setattr(native, "totals_memory", lambda threads: 0)
    found = smile(models(24), threads=3, progress=lambda *work: told.append(work), **options)
    assert_identical(found, expected)
    assert told[-1][0] == told[-1][1]
    assert len({*found.paths_by_option.ravel()}) > 2


def test_a_book_gives_the_prices_of_its_models(native):
    rows = book(9).assign(maturity=0.25, log_strike=0.05, forward=1, discount=1, kind="otm")
    found = rb.price_book(rows, paths=256)
    assert found.price.tolist() == smile(models(9), log_strike=0.05, paths=256).price.tolist()


def test_the_totals_of_a_sweep_are_not_all_held_at_once(native):
    listed = models(12_000)
    tracemalloc.start()
    smile(listed, paths=64, threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12_000 * 30_000 / 2


def test_a_table_gives_its_models_back():
    family = rb.VolterraModel(rb.PowerKernel(0.1, 0.01), rb.Lognormal(1), -0.5, CURVE)
    listed = [MODEL, family, replace(MODEL, xi=CURVE), replace(family, xi=0.09)]
    assert list(ModelTable.of(listed).only(np.array([3, 2, 1, 0]))) == listed[::-1]


@pytest.mark.parametrize(("tol", "planned"), [(5e-3, (32, 1024)), (2e-3, (64, 1024))])
def test_a_loose_tol_starts_on_less(backend, tol, planned):
    found = smile(models(1)[0], log_strike=0, tol=tol, backend=backend)
    assert (found.steps, found.paths, found.status) == (*planned, "ok")
