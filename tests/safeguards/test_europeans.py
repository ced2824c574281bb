"""The cases that a European's safeguards are there for. tools/mutants.toml says which is which."""

from dataclasses import replace

import numpy as np
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.pricing.european.interpolation import Places
from gpu_rbergomi.pricing.european.nodes import NodeVols
from gpu_rbergomi.pricing.european.smiles import read_smiles
from tests.support import MODEL, SIGMAS, assert_within, smile

pytestmark = pytest.mark.usefixtures("native")


def read_between(vols, is_doubted=None):
    """Half way between each two nodes of one smile."""
    count = len(vols) - 1
    places = Places(np.arange(count) + 0.5, np.zeros(count, np.int64), np.full(count, count + 1))
    known = NodeVols(vols, np.zeros((2, len(vols))), is_doubted)
    return read_smiles(places, known, np.full(count, 0.2))


def test_the_gap_covers_a_term_that_the_polynomial_cannot_have():
    def vol(place):
        return np.sqrt(0.04 + 1e-6 * (place - 3) ** 6)

    reading = read_between(vol(np.arange(7.0)))
    error = np.abs(reading.vol - vol(np.arange(6) + 0.5))
    assert (error > 1e-6).all()
    assert (error < reading.gap).all()


def test_the_bias_covers_a_call_wing_that_turns_between_nodes():
    model, k = rb.RoughBergomi(0.3, 2.5, -1, 0.04), np.linspace(-0.3, 0.12, 80)
    dense = smile(model, 1, k, tol=0.05)
    alone = {place: smile(model, 1, k[place], tol=0.05) for place in range(55, 80)}
    on_the_same_paths = [
        place
        for place, each in alone.items()
        if (each.paths, each.steps) == (dense.paths_by_option[place], dense.steps_by_option[place])
    ]
    assert len(on_the_same_paths) > 10
    for place in on_the_same_paths:
        added_bias = dense.implied_vol_bias[place] - alone[place].implied_vol_bias
        assert abs(dense.implied_vol[place] - alone[place].implied_vol) < added_bias + 2e-4


def test_no_strike_is_read_off_a_node_that_is_in_doubt():
    reading = read_between(np.full(16, 0.2), is_doubted=np.arange(16) == 15)
    assert np.isinf(reading.gap[-3:]).all()
    assert np.isfinite(reading.gap[:8]).all()


def test_a_surface_is_read_off_where_there_is_no_skew():
    maturity = np.geomspace(0.1, 2, 30)[:, None]
    k = np.sqrt(maturity) * np.linspace(-0.2, 0.1, 15)
    plan = rb.prepare(rb.RoughBergomi(0.1, 1, -0.7, 0.04), maturity, log_strike=k, tol=5e-3)
    flat = plan.price(rb.RoughBergomi(0.1, 0, -0.7, 0.04))
    assert_within(flat.implied_vol, 0.2, 1e-3)


def test_a_price_that_few_paths_saw_may_be_three_paths_worth_more():
    """Three of these paths could add 4e-4."""
    options = {"log_strike": -0.8, "steps": 8, "max_paths": 4096, "estimator": "base"}
    few = smile(price_tol=3e-4, **options)
    assert 2 * few.price_stderr < 3e-4
    assert few.status == "unresolved"
    assert smile(price_tol=1e-3, **options).status == "ok"


def test_a_price_that_few_drifted_paths_carry_needs_ten_times_the_room():
    options = {"model": rb.RoughBergomi(0.1, 3, -0.7, 0.04), "log_strike": 2.5, "max_paths": 256}
    few = smile(**options)
    assert few.status == "unresolved"
    assert smile(price_tol=3 * (few.price + 2 * few.price_stderr), **options).status != "ok"
    assert smile(price_tol=100 * (few.price + 2 * few.price_stderr), **options).status == "ok"


def test_the_errors_of_drifted_paths_are_widened_until_they_are_true():
    """A share of 600 is good to 1%. Left as they are, the errors miss in 10% of these."""
    options = {
        "model": rb.RoughBergomi(0.1, 3, -0.7, 0.04),
        "log_strike": [-2, 0.9],
        "max_steps": 128,
    }
    truth = smile(paths=2**19, seed=2**40, **options).implied_vol
    runs = [smile(paths=4096, seed=seed, **options) for seed in range(300)]
    missed = [
        (np.abs(run.implied_vol - truth) > 1.96 * run.implied_vol_stderr) & (run.status == "ok")
        for run in runs
    ]
    assert np.mean(missed) < 0.06


def test_controls_that_add_noise_are_dropped():
    """A deviation of 200 prices is good to about a tenth. With the controls it is 6e-5."""
    options = {"model": replace(MODEL, xi=0.055), "log_strike": -0.7, "steps": 32, "paths": 1024}
    assert np.std([smile(seed=seed, **options).price for seed in range(200)]) < 4.8e-5


def test_the_integrated_variance_is_no_control_once_its_tails_are_heavy():
    """With it, these errors are 6e-4."""
    model = rb.RoughBergomi(0.1, 6, -0.7, 0.04)
    errors = [smile(model, 1, 0, paths=2**12, seed=seed).implied_vol_stderr for seed in range(40)]
    assert np.mean(errors) < 5.1e-4


def test_a_plan_with_a_loose_tol_keeps_paths_enough_for_a_wilder_models_wings():
    """A share of 160 is good to 2 or 3%. From 1,024 paths it is 78%."""
    model, k = rb.RoughBergomi(0.1, 1.9, -0.8, 0.04), [-1, -0.7, 0.3, 0.4]
    plans = [rb.prepare(model, 0.25, log_strike=k, tol=0.02, seed=seed) for seed in range(40)]
    assert np.mean([plan.price(replace(model, eta=2.6)).status == "ok" for plan in plans]) > 0.9


def test_wings_under_a_wild_vol_are_not_overshot():
    """With the whole drift, the errors are a third larger."""
    model, k = rb.RoughBergomi(0.1, 3.5, -0.7, 0.04), [-4, -2, 1.5, 2.5]
    runs = [smile(model, 1, k, paths=2**14, seed=seed) for seed in range(4)]
    assert np.mean([run.price_stderr / run.price for run in runs]) < 0.1


def test_a_bias_that_is_only_noise_does_not_refine_the_grid():
    """If it did, some of these seeds would go to 4,096 steps."""
    model = rb.RoughBergomi(0.1, 3, -0.7, 0.04)
    assert max(smile(model, 1, [-1, 0.5], seed=seed).steps for seed in range(20)) <= 128


def test_paths_are_not_spent_on_a_bias_that_the_finest_grid_keeps():
    model = rb.RoughBergomi(0.05, 4.4, -0.8, 0.04)
    found = smile(model, log_strike=0.15, tol=2e-4, max_steps=128, max_paths=2**22)
    assert found.status == "tol_not_met"
    assert found.paths < 2**19


@pytest.mark.parametrize(("estimator", "log_strike"), [("auto", -0.55), ("base", -0.5)])
def test_an_error_that_rests_on_a_few_paths_is_not_believed(estimator, log_strike):
    found = smile(log_strike=log_strike, steps=8, paths=1024, estimator=estimator)
    assert found.price > 2 * found.price_stderr > 0
    assert found.status == "unresolved"


def test_the_cells_correction_adds_no_noise_where_nothing_is_left_to_correct():
    """Without its taper the error is 2.5e-4."""
    found = smile(rb.RoughBergomi(0.4995, 5, -1, 0.04), 1, 0, paths=2**12, backend="numpy")
    assert found.implied_vol_stderr < 1.9e-4


def steps_for(times, values, tol=3e-4):
    model = replace(MODEL, hurst=0.1, rho=-0.8, xi=rb.ForwardVariance(times, values))
    k = np.array([-1, 0, 0.7]) * np.sqrt(model.curve.variance_swap(1))
    return smile(model, 1, k, tol=tol).steps


def test_cells_shorten_before_a_short_event():
    """With long cells just before it, the grid is refined to 1,024 steps."""
    assert steps_for([0.9, 0.9004, 1], [0.04, 100, 0.04]) <= 256


def test_variance_that_fills_one_cell_of_the_finest_grid_gets_breakpoints():
    assert steps_for([1 / 64, 1], [2, 0.01]) <= 256


def test_variance_that_is_bunched_within_a_cell_gets_breakpoints():
    assert steps_for([0.01, 0.0101, 1], [0.04, 20, 0.04], tol=1e-4) <= 128


def test_a_skew_that_is_all_noise_has_no_stickiness_ratio():
    """An even polynomial has no skew at first order."""
    model = rb.VolterraModel(rb.ExponentialKernel([1], [1]), rb.Polynomial([1, 0, 1]), -0.5, 0.04)
    found = rb.atm_skew(model, 0.01, paths=1024)
    assert abs(found.skew) < SIGMAS * found.skew_stderr
    assert np.isnan(found.ssr)
