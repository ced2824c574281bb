"""Leveraged models, against exact cases and fresh prices, wherever a model goes."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import gpu_rbergomi as rb
from benchmarks.exotics import MARKET, MODEL, QUARTERS, error
from benchmarks.family import MODELS
from benchmarks.leverage import BENT
from tests.support import SIGMAS, allowed, assert_within

LEVERAGED, MAPPED = rb.Leveraged(MODEL, BENT), rb.Leveraged(MODELS["quintic"], BENT)
SHIFT, NODES, STRIKES = 0.3, np.linspace(-3, 3, 601), np.array([-0.4, -0.2, 0, 0.2, 0.35])
DISPLACED = rb.Leveraged(
    replace(MODEL, eta=0), rb.Leverage([0], NODES, [1 + SHIFT / np.exp(NODES)])
)
BOTH = pytest.mark.parametrize("model", [LEVERAGED, MAPPED], ids=["rough Bergomi", "quintic"])


def displaced(maturity, log_strike, forward=1.0, kind="otm"):
    """With η = 0, S + SHIFT is lognormal."""
    terms = {"strike": np.exp(log_strike) + SHIFT, "forward": forward + SHIFT, "kind": kind}
    return rb.black_price(0.2, maturity=maturity, **terms)


def test_a_displaced_lognormal_is_priced_to_the_tolerance(native):
    maturity = np.array([[0.1], [1]])
    k = STRIKES * maturity**0.5
    found = rb.price(DISPLACED, maturity, log_strike=k, tol=4e-4)
    exact = rb.implied_vol(displaced(maturity, k), maturity=maturity, log_strike=k).vol
    assert (found.status == "ok").all()
    assert_within(found.implied_vol, exact, np.minimum(allowed(found, "implied_vol"), 4e-4))


def test_and_so_it_is_as_an_exotic_in_a_basket_and_as_paths(backend):
    puts, exact = (
        [rb.European(1, np.exp(k), "put") for k in STRIKES],
        displaced(1, STRIKES, kind="put"),
    )
    options = {"paths": 2**12, "backend": backend}
    basket = rb.Basket({"A": MODEL, "B": DISPLACED}, 0.7)
    in_basket = rb.price_exotic(
        basket,
        [rb.Payoff(1, lambda s, p=p: np.maximum(p.strike - s[:, 0, 1], 0)) for p in puts],
        **options,
    )
    for found in rb.price_exotic(DISPLACED, puts, **options), in_basket:
        assert_within(found.price, exact, allowed(found))
        assert (
            allowed(found)[0]
            < abs(exact - rb.black_price(0.26, maturity=1, log_strike=STRIKES, kind="put"))[0]
        )
    paths = rb.simulate(DISPLACED, 1, steps=32, **options).on_host()
    paid = np.maximum(np.exp(STRIKES) - paths.price[:, -1:], 0)
    assert_within(paid.mean(axis=0), exact, SIGMAS * paid.std(axis=0) / 64)
    np.testing.assert_allclose(paths.variance, 0.04 * (1 + SHIFT / paths.price) ** 2, rtol=1e-4)


def test_its_hedge_is_the_displaced_delta(native):
    """The leverage stays where it is as the spot moves, which `delta` alone leaves out."""
    exact = (displaced(1, 0, 1.001, "put") - displaced(1, 0, 0.999, "put")) / 0.002
    european = rb.price(DISPLACED, 1, strike=1, kind="put", greeks=True, paths=2**16)
    exotic = rb.price_exotic(DISPLACED, rb.European(1, 1, "put"), greeks=True, paths=2**16)
    for found in european, exotic:
        assert_within(found.hedge_delta, exact, allowed(found, "hedge_delta") + 3e-4)
        assert abs(found.delta - exact) > 5 * allowed(found, "hedge_delta")
    assert rb.atm_skew(DISPLACED, 0.25, paths=2**16).ssr == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("plain", [MODEL, MODELS["mixed"]], ids=["rough Bergomi", "mixed"])
@pytest.mark.parametrize("factor", [1, 0.7])
def test_a_constant_leverage_scales_the_curve(native, plain, factor):
    model, k = rb.Leveraged(plain, rb.Leverage(0, 0, factor)), STRIKES[:4] * factor / 2
    found = rb.price(model, 0.5, log_strike=k)
    expected = rb.price(
        replace(plain, xi=plain.xi * factor**2), 0.5, log_strike=k, tol=1e-4, seed=1
    )
    assert (found.status == "ok").all()
    assert_within(found.implied_vol, expected.implied_vol, allowed(found, "implied_vol") + 1e-4)
    assert_within(error(found, "implied_vol"), 0, 1e-3)


@BOTH
def test_back_ends_agree(backend, model):
    options, note = (
        {"paths": 1024, "dtype": "float64"},
        rb.Autocallable([0.1, 0.35, 1], 1, 0.02, 0.7),
    )

    def figures(on):
        smile = rb.price(model, [[0.2], [1]], log_strike=STRIKES[1:4], backend=on, **options)
        exotic = rb.price_exotic([model, model.rolled(0.5)], note, MARKET, backend=on, **options)
        paths = rb.simulate(model, dates=[0.3, 1], steps=8, backend=on, **options).on_host(3)
        parts = smile.implied_vol, smile.implied_vol_stderr, exotic.price, *paths[1:]
        return np.concatenate([each.ravel() for each in parts])

    np.testing.assert_allclose(figures(backend), figures("numpy"), 1e-7, 1e-9)


@BOTH
def test_the_grids_agree_with_far_finer_ones(native, model):
    put = rb.European(0.25, 0.95, "put")
    coarse, fine = (rb.price_exotic(model, put, paths=2**19, steps=n, seed=n) for n in (64, 512))
    noise = SIGMAS * np.hypot(coarse.price_stderr, fine.price_stderr)
    assert_within(coarse.price, fine.price, noise + coarse.price_bias)
    european = rb.price(model, 0.25, strike=0.95, kind="put", tol=3e-4)
    assert_within(european.price, fine.price, allowed(fine) + 3e-4 * 0.18)


def test_paths_on_few_cells_have_little_bias(native):
    """They would be out by twice the bound if the leverage were taken with no lean."""
    spots = rb.simulate(LEVERAGED, dates=[0.25], steps=16, paths=2**20, keep="price").price[:, 1:]
    paid = np.maximum([0.9, 1] - spots, 0)
    wanted = rb.price(LEVERAGED, 0.25, strike=[0.9, 1], kind="put", tol=3e-4).price
    assert_within(paid.mean(axis=0), wanted, SIGMAS * paid.std(axis=0) / 2**10)


def test_the_greeks_match_fresh_prices(native):
    def price(model=LEVERAGED, forward=1.0, **options):
        return rb.price(model, 0.5, strike=[0.85, 1.05], kind="put", forward=forward, **options)

    found, fresh = price(greeks=True, paths=2**17), {"paths": 2**17, "seed": 1, "dtype": "float64"}
    down, level, up = (price(forward=each, **fresh).price for each in (0.98, 1, 1.02))
    vols = [rb.Leveraged(replace(MODEL, xi=vol**2), BENT) for vol in (0.198, 0.202)]
    etas = rb.Models(LEVERAGED, eta=[1.88, 1.92])
    expected = {
        "delta": (up - down) / 0.04,
        "gamma": (up + down - 2 * level) / 0.02**2,
        "vega": np.diff(price(vols, **fresh).price, axis=0)[0] / 0.004,
        "d_eta": np.diff(price(etas, **fresh).price, axis=0)[0] / 0.04,
    }
    for name, values in expected.items():
        assert_within(
            getattr(found, name), values, 1.5 * allowed(found, name) + 0.015 * abs(values)
        )
    slopes = rb.jacobian(LEVERAGED, 0.5, strike=[0.85, 1.05], paths=2**15)
    fresh_vols = np.diff(price(etas, **fresh).implied_vol, axis=0)[0] / 0.04
    assert_within(slopes.jacobian[:, 1], fresh_vols, 1.5 * allowed(slopes, "jacobian")[:, 1])


def test_a_books_theta_and_shocks_match_fresh_values(native):
    book = pd.DataFrame(
        {"maturity": [0.2, 0.7], "strike": [97, 90], "kind": "put", "quantity": [1, 2]}
    )

    def value(model=LEVERAGED, spot=100, elapsed=0.0):
        moved = book.assign(maturity=book.maturity - elapsed)
        options = {"market": replace(MARKET, spot=spot), "paths": 2**17, "dtype": "float64"}
        return rb.price_book(moved, model, seed=1, **options).price @ book.quantity

    found = rb.risk(book, LEVERAGED, market=MARKET, paths=2**16, spot_shocks=-0.1, vol_shocks=0.05)
    today, higher = value(), rb.Leveraged(replace(MODEL, xi=0.25**2), BENT)
    expected = {
        "value": today,
        "shocks": value(higher, 90) - today,
        "theta": (value(elapsed=0.002) - today) / 0.002,
        "rolled_theta": (value(LEVERAGED.rolled(0.002), elapsed=0.002) - today) / 0.002,
    }
    for name, each in expected.items():
        assert_within(getattr(found, name), each, 1.5 * allowed(found, name) + 2e-3 * abs(each))
    assert abs(found.rolled_theta - found.theta) > allowed(found, "theta")
    assert abs(today - value(MODEL)) > 10 * allowed(found, "value")


def test_strikes_by_delta_are_on_its_own_smile(native):
    found = rb.price(LEVERAGED, 0.5, delta=0.1, kind="put")
    deviation = found.implied_vol * 0.5**0.5
    assert found.log_strike / deviation - deviation / 2 == pytest.approx(-1.2816, abs=0.01)


def test_a_plan_prices_other_leverages_and_marks_one_that_is_too_far(native):
    terms = {"maturity": [[0.25], [1]], "log_strike": STRIKES[1:4] / 2}
    plan = pickle.loads(pickle.dumps(rb.prepare(LEVERAGED, **terms)))
    others = [LEVERAGED, rb.Leveraged(replace(MODEL, eta=1.5), BENT.rolled(0.3))]
    found, fresh = plan.price(others), rb.price(others, **terms, tol=3e-4, seed=1)
    assert (found.status == "ok").all()
    assert_within(found.implied_vol, fresh.implied_vol, allowed(found, "implied_vol") + 3e-4)
    assert plan.jacobian(LEVERAGED).jacobian.shape == (2, 3, 4)
    wild = rb.Leveraged(MODEL, rb.Leverage(0, NODES, 2 + 1.5 * np.sin(30 * NODES)))
    assert (plan.price(wild).status == "tol_not_met").all()
    with pytest.raises(rb.InputError, match="prepared for rough Bergomi, with a leverage"):
        plan.price(MODEL)
    with pytest.raises(rb.InputError, match="cannot price rough Bergomi, with a leverage"):
        rb.prepare(MODEL, **terms).price(LEVERAGED)


def test_saved_work_and_a_cluster_tell_leverages_and_strikes_apart(native, tmp_path):
    options = {"paths": 2048, "backend": "native", "greeks": True}
    cases = (LEVERAGED, 1), (LEVERAGED, 0.9), (LEVERAGED.rolled(0.2), 1), (MODEL, 1)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for model, strike in cases:
            ways = {}, {"checkpoint": tmp_path}, {"executor": pool}
            found = [rb.price(model, 1, strike=strike, **options, **how).columns() for how in ways]
            np.testing.assert_equal(found[1:], [found[0]] * 2)
            exotics = (
                rb.price_exotic(model, rb.Asian(1, strike), **options, **how) for how in ways
            )
            assert len({float(each.price) for each in exotics}) == 1


def test_a_far_wing_that_few_paths_reach_is_not_ok(native):
    found = rb.price(LEVERAGED, 0.1, log_strike=[0, 0.25], paths=2**12)
    assert (found.status[0], found.status[1] != "ok") == ("ok", True)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: rb.price_vix(LEVERAGED, 0.1), "VIX cannot be priced with a leverage"),
        (
            lambda: rb.price(LEVERAGED, 1, strike=1, steps=64),
            "hybrid scheme, which has no leverage",
        ),
        (lambda: rb.simulate(LEVERAGED, 1, paths=2, keep="dw2"), "dw2 cannot be kept"),
        (lambda: rb.simulate([MODEL, LEVERAGED], 1, paths=2), "must all have a leverage"),
    ],
)
def test_what_cannot_take_one_says_why(call, words):
    with pytest.raises(rb.InputError, match=words):
        call()


@pytest.mark.slow
def test_the_error_bars_cover(native):
    seeds, note = 50, rb.Autocallable(QUARTERS, 1, 0.02, 0.7)
    terms = {"maturity": 0.25, "log_strike": [-0.15, 0, 0.06]}
    vols = rb.price(LEVERAGED, **terms, paths=2**20, seed=10**6).implied_vol
    price = rb.price_exotic(LEVERAGED, note, paths=2**20, steps=512, seed=10**6).price
    hits = []
    for seed in range(seeds):
        smile, exotic = (
            rb.price(LEVERAGED, **terms, seed=seed),
            rb.price_exotic(LEVERAGED, note, seed=seed),
        )
        covered = abs(smile.implied_vol - vols) <= error(smile, "implied_vol")
        hits.append([*covered, abs(exotic.price - price) <= error(exotic)])
    assert np.sum(hits, axis=0).min() >= binom.ppf(1e-4, seeds, 0.95)
