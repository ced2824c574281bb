"""Several models in one call, and plans that price one model after another."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import gpu_rbergomi as rb
from benchmarks.exotics import MARKET, MODEL, MONTHS, QUARTERS
from benchmarks.notes import MIXED, PHOENIX, THREE
from tests.support import allowed, assert_within

MODELS = [
    MODEL,
    replace(MODEL, xi=0.09),
    replace(MODEL, rho=-0.3),
    *list(MIXED.models.values())[1:],
]
PRODUCTS = rb.Asian(MONTHS, 100), PHOENIX, rb.Asian([-0.5], 90, past=[95], payment_lag=0.7)
EDGES = np.array([1 / 12, 0.25, 0.5, 1, 2, 3])
VOLS = np.array([0.13, 0.16, 0.18, 0.2, 0.21, 0.215])
LONG = rb.Autocallable(np.arange(1, 13) / 4, 1, 0.02, 0.65, coupon_barrier=0.75)


def on_curve(vols):
    return replace(MODEL, xi=rb.ForwardVariance(EDGES, vols**2))


def test_each_of_many_models_gets_what_it_gets_alone(backend):
    options = {"backend": backend, "dtype": "float64"} | (
        {"tol": 1e-3} if backend.name == "native" else {"paths": 1024}
    )
    found = rb.price_exotic(MODELS, PRODUCTS, MARKET, **options)
    assert found.price.shape == (5, 3)
    for row, model in enumerate(MODELS):
        alone = rb.price_exotic(model, PRODUCTS, MARKET, **options)
        np.testing.assert_allclose(found.price[row], alone.price, rtol=1e-10)
        assert found.paths_by_product[row].tolist() == alone.paths_by_product.tolist()


def test_so_do_its_greeks_rules_and_bounds_and_each_of_many_baskets(native):
    models = rb.Models(MODEL, hurst=[0.1, 0.2], xi=[0.04, 0.06])
    options = {"paths": 1024, "greeks": True, "upper_bound": True}
    markets, baskets = dict.fromkeys("ABC", MARKET), [THREE, replace(THREE, correlation=0.2), MIXED]
    for many, product, market in (
        (models, rb.Bermudan([0.5, 1], 100), MARKET),
        (baskets, rb.WorstOf(PHOENIX), markets),
    ):
        found = rb.price_exotic(many, product, market, **options).to_frame()
        alone = rb.price_exotic(many[-1], product, market, **options).to_frame()
        np.testing.assert_equal(found.iloc[-1].to_dict(), alone.iloc[0].to_dict())


def test_models_are_simulated_in_one_run(native, monkeypatch):
    calls, draw = [], type(native).dated_paths
    monkeypatch.setattr(
        type(native), "dated_paths", lambda *given: (calls.append(len(given[1].rows)), draw(*given))
    )
    rb.price_exotic([replace(MODEL, xi=xi) for xi in (0.03, 0.04, 0.05)], PHOENIX, paths=1024)
    assert set(calls) == {3}


@pytest.mark.parametrize("when", [{"maturity": 1}, {"dates": [0.3, 1]}], ids=["steps", "dates"])
def test_each_of_many_models_has_its_own_paths(backend, when):
    keep = "price", "variance", "dw2", "expected_variance"
    options = {"paths": 6, "steps": 8, "backend": backend, "keep": keep, "market": MARKET, **when}
    found = rb.simulate(MODELS, **options).on_host(4)
    for row, model in enumerate(MODELS):
        for name, alone in rb.simulate(model, **options).on_host(4).arrays().items():
            np.testing.assert_allclose(getattr(found, name)[row], alone, 2e-5, 1e-6, err_msg=name)


def test_a_plan_gives_what_price_exotic_does_and_meets_its_tol(backend):
    options = {"backend": backend, "paths": 1024}
    plan = rb.prepare_exotic(MODEL, PRODUCTS, MARKET, **options)
    expected = rb.price_exotic(MODELS[:4], PRODUCTS, MARKET, **options)
    np.testing.assert_equal(plan.price(MODELS[:4]).columns(), expected.columns())


def test_bucket_vegas_from_a_plan_add_up_whichever_way_they_are_bumped(native):
    model = on_curve(VOLS)
    plan = rb.prepare_exotic(model, LONG, MARKET, tol=5e-4)
    bumps = np.vstack([np.eye(6), np.ones(6)]) * 0.01
    up, down = (plan.price([on_curve(VOLS + side * bump) for bump in bumps]) for side in (1, -1))
    today = plan.price(model)
    assert {*up.steps_by_product, *down.steps_by_product, today.steps} == {today.steps}
    assert today.status == "ok"
    vega = rb.price_exotic(model, LONG, MARKET, greeks=True, tol=2e-4).vega / 100
    for gains in up.price - today.price, today.price - down.price:
        assert_within([gains[:-1].sum(), gains[-1]], vega, 4e-4)
    assert vega < -20e-4


def test_a_plan_keeps_its_rule_and_says_when_that_has_gone_stale(native):
    put, market = rb.Bermudan(QUARTERS, 100), rb.Market(100, 0.06)
    plan = rb.prepare_exotic(MODEL, put, market, tol=3e-4)
    near = plan.price([replace(MODEL, xi=vol**2) for vol in (0.199, 0.2, 0.201)])
    assert (near.status == "ok").all()
    vega = rb.price_exotic(MODEL, put, market, tol=2e-4, greeks=True).vega
    np.testing.assert_allclose(np.diff(near.price) / 0.001, vega, rtol=0.03)
    moved = replace(market, rate=0.0)
    stale, fresh = plan.price(MODEL, moved), rb.price_exotic(MODEL, put, moved, tol=1e-4)
    assert (stale.status, stale.price < fresh.price - 0.05) == ("tol_not_met", True)
    assert_within(stale.price, fresh.price, allowed(stale))


def test_a_model_that_is_too_hard_for_the_plan_is_marked(native):
    plan = rb.prepare_exotic(MODEL, rb.Asian(QUARTERS, 100), MARKET, tol=2e-4)
    earnings = rb.ForwardVariance([0.6, 0.6 + 1 / 365, 1], [0.04, 8, 0.04])
    found = plan.price([MODEL, replace(MODEL, xi=0.5), replace(MODEL, xi=earnings)])
    assert found.status.tolist() == ["ok", "tol_not_met", "tol_not_met"]


def test_a_moved_market_leaves_a_note_as_it_was_struck(native):
    markets, note = dict.fromkeys("ABC", MARKET), rb.WorstOf(PHOENIX)
    moved, options = markets | {"B": replace(MARKET, spot=80)}, {"paths": 2048, "dtype": "float64"}
    basket = replace(THREE, correlation=0.3)
    found = rb.prepare_exotic(THREE, note, markets, **options).price(basket, moved)
    struck = replace(note, initial=dict.fromkeys("ABC", 100))
    assert found.price == pytest.approx(rb.price_exotic(basket, struck, moved, **options).price)


def test_a_plan_can_be_pickled_and_shared_by_threads(native):
    plan = rb.prepare_exotic(MODEL, [*PRODUCTS, rb.Bermudan(QUARTERS, 100)], MARKET, paths=2048)
    expected = [plan.price(model).price for model in MODELS]
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(pickle.loads(pickle.dumps(plan)).price, MODELS)
    np.testing.assert_equal([each.price for each in found], expected)


def test_a_plan_refuses_other_assets_and_another_day(native):
    plan = rb.prepare_exotic(MODEL, PHOENIX, replace(MARKET, date="2027-01-04"), paths=1024)
    with pytest.raises(rb.InputError, match="for one asset, but the model is of a basket of A, B"):
        plan.price(THREE)
    with pytest.raises(rb.InputError, match="counted from 2027-01-04"):
        plan.price(MODEL, replace(MARKET, date="2027-01-05"))
