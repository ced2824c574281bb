"""Products on baskets, against references, formulas, each asset alone and their own error bars."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, multivariate_normal

import gpu_rbergomi as rb
from benchmarks import notes
from benchmarks.exotics import MODEL, QUARTERS, error
from benchmarks.notes import MIXED, PHOENIX, PRODUCTS, THREE
from tests.support import SIGMAS, allowed, assert_within

MARKETS = {"A": rb.Market(100, 0.03, 0.01), "B": rb.Market(50, 0.03), "C": rb.Market(7, 0.03, 0.04)}
PUT = rb.WorstOf(rb.European(1, 1, "put"))
QUINTIC = rb.VolterraModel(
    rb.ExponentialKernel([8], [4]), rb.Polynomial([1, 0.3, 0, 0.02]), -0.6, 0.05
)


def stulz(spots=(100, 100), vols=(0.2, 0.3), correlation=0.6, rate=0.03):
    """The put at 100 on the lesser of two, over a year (Stulz, 1982)."""
    (one, other), vols, strike = spots, np.array(vols), 100 * np.exp(-rate)
    apart = np.sqrt(vols @ vols - 2 * correlation * vols.prod())
    d, e = np.log(np.array(spots) / strike) / vols + vols / 2, np.log(one / other) / apart
    leans = (vols - correlation * vols[::-1]) / apart

    def both(x, y, rho):
        return multivariate_normal.cdf([x, y], cov=[[1, rho], [rho, 1]])

    is_less = [-e - apart / 2, e - apart / 2]
    in_shares = sum(s * both(-x, y, r) for s, x, y, r in zip(spots, d, is_less, leans, strict=True))
    return strike * (1 - both(*(d - vols), correlation)) - in_shares


def test_the_references_are_met(native):
    found = rb.price_exotic(THREE, list(PRODUCTS.values())[:3], tol=1e-4)
    assert_within(found.price, notes.REFERENCES, 1e-4 + notes.UNCERTAINTIES)
    assert (found.status == "ok").all()
    assert_within(error(found), 0, 1e-4)


def test_with_no_vol_of_vol_the_price_and_the_greeks_are_stulzs(native):
    assert stulz() == pytest.approx(12.368491, abs=1e-5)
    models = {"A": rb.RoughBergomi(0.1, 0, -0.5, 0.04), "B": rb.RoughBergomi(0.3, 0, -0.9, 0.09)}
    markets = dict.fromkeys("AB", rb.Market(100, 0.03))
    found = rb.price_exotic(rb.Basket(models, 0.6), PUT, markets, tol=2e-5, greeks=True)
    expected = {"price": stulz(), "delta": [], "gamma": [], "vega": []}
    for move in np.eye(2):
        down, up = (stulz(100 + side * move) for side in (-1, 1))
        expected["delta"].append((up - down) / 2)
        expected["gamma"].append(up + down - 2 * stulz())
        down, up = (stulz(vols=[0.2, 0.3] + side * move) for side in (-0.005, 0.005))
        expected["vega"].append((up - down) / 0.01)
    expected["d_correlation"] = (stulz(correlation=0.61) - stulz(correlation=0.59)) / 0.02
    for name, values in expected.items():
        values = np.array(values) / 100
        assert_within(getattr(found, name), values, allowed(found, name) + 1e-3 * abs(values))
        assert_within(allowed(found, name), 0, 0.05 * abs(values))
    assert found.to_frame().delta_B.item() == found.delta[1]


@pytest.mark.parametrize("correlation", [0.8, -0.1])
def test_each_asset_prices_as_it_does_alone(native, correlation):
    models = {**MIXED.models, "D": QUINTIC, "E": replace(MODEL, rho=-1)}
    products = rb.European(1, 0.8, "put"), rb.European(0.25, 1.1), rb.VolatilitySwap(QUARTERS)
    listed = [rb.WorstOf(product, [name]) for name in models for product in products]
    found = rb.price_exotic(rb.Basket(models, correlation), listed, paths=2**17)
    alone = rb.price_exotic(list(models.values()), products, paths=2**18, seed=1)
    noise = SIGMAS * np.hypot(found.price_stderr, alone.price_stderr.ravel())
    assert_within(found.price, alone.price.ravel(), noise + found.price_bias)
    assert noise.max() < 8e-4


def test_one_asset_is_the_simplest_basket_to_the_last_digits(backend):
    options = {"paths": 1024, "backend": backend, "dtype": "float64"}
    alone = rb.price_exotic(MODEL, PHOENIX, MARKETS["A"], **options)
    for basket in rb.Basket({"A": MODEL}), THREE:
        found = rb.price_exotic(basket, rb.WorstOf(PHOENIX, "A"), MARKETS, **options)
        assert found.price == pytest.approx(alone.price, rel=1e-12)


def test_twenty_assets_take_part(native):
    basket = rb.Basket({f"S{n}": [MODEL, QUINTIC][n % 2] for n in range(20)}, 0.5)
    products = PUT, rb.WorstOf(PUT.product, basket.assets[:10]), rb.WorstOf(PUT.product, "S18")
    found = rb.price_exotic(basket, products, paths=2**13)
    assert (np.diff(found.price) < -0.03).all()
    alone = rb.price(MODEL, 1, strike=1, kind="put").price
    assert_within(found.price[2], alone, allowed(found)[2] + 4e-4)


@pytest.mark.parametrize("basket", [THREE, MIXED], ids=["rough Bergomi", "families"])
def test_back_ends_agree(backend, basket):
    products = [*PRODUCTS.values(), rb.Payoff([0.5, 1], lambda s: np.sin(s[:, 1] / s[:, 0])[:, 1])]
    for dtype, rounding, some in ("float64", 1e-9, products), ("float32", 2e-5, products[:2]):
        found, expected = (
            rb.price_exotic(basket, some, MARKETS, paths=1024, dtype=dtype, backend=each)
            for each in (backend, "numpy")
        )
        for name in "price", "price_stderr", "price_bias":
            assert_within(getattr(found, name), getattr(expected, name), rounding)


def test_and_so_do_their_greeks_and_an_issuers_rule(backend, monkeypatch):
    monkeypatch.setattr("gpu_rbergomi.pricing.exotic.rules.PILOT_PATHS", 2048)
    note = rb.WorstOf(replace(PHOENIX, issuer_call_dates=QUARTERS[:-1]), ["A", "C"])
    options = {"paths": 1024, "dtype": "float64", "greeks": True, "steps": 32}
    found, expected = (
        rb.price_exotic(THREE, note, MARKETS, backend=each, **options).columns()
        for each in (backend, "numpy")
    )
    assert found["delta_B"] == 0 != found["delta_C"]
    pd.testing.assert_frame_equal(pd.DataFrame(found), pd.DataFrame(expected), atol=1e-6)


def test_threads_tiles_a_cluster_and_saved_work_change_no_bit(native, tmp_path, monkeypatch):
    def price(**how):
        products = PUT, rb.WorstOf(PHOENIX)
        return rb.price_exotic(
            MIXED, products, MARKETS, greeks=True, backend="native", **how
        ).columns()

    expected = price(threads=1)
    np.testing.assert_equal(price(threads=3, checkpoint=tmp_path), expected)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        np.testing.assert_equal(price(executor=pool), expected)
    monkeypatch.setattr(type(native), "tile_size", native.tile_size // 16)
    np.testing.assert_equal(price(), expected)
    monkeypatch.setattr(type(native), "add_payoffs", None)
    np.testing.assert_equal(price(checkpoint=tmp_path), expected)


def test_saved_work_tells_one_basket_from_another(native, tmp_path):
    others = [
        (THREE, PUT, MARKETS),
        (replace(THREE, correlation=0.5), PUT, MARKETS),
        (replace(THREE, vol_correlation=0.5), PUT, MARKETS),
        (THREE.with_models({"C": MODEL}), PUT, MARKETS),
        (THREE, rb.BestOf(PUT.product), MARKETS),
        (THREE, replace(PUT, initial={"A": 100, "B": 50, "C": 8}), MARKETS),
        (THREE, PUT, MARKETS | {"C": MARKETS["B"]}),
        (THREE, PUT, dict(zip("ABC", [MARKETS["A"], MARKETS["A"], MARKETS["B"]], strict=True))),
        (THREE, PUT, dict(zip("ABC", [MARKETS["A"], MARKETS["B"], MARKETS["A"]], strict=True))),
    ]
    for each in others:
        saved, fresh = (
            rb.price_exotic(*each, paths=1024, checkpoint=at) for at in (tmp_path, None)
        )
        assert saved.price == fresh.price


def test_a_payoff_sees_every_assets_own_spot(backend):
    spots = np.array([market.spot for market in MARKETS.values()])
    own = rb.Payoff([0.5, 1], lambda s: np.maximum(1 - (s[:, -1] / spots).min(axis=1), 0), scale=1)
    found = rb.price_exotic(THREE, [own, PUT], MARKETS, paths=1024, backend=backend)
    assert found.price[0] == pytest.approx(found.price[1], rel=1e-5)


def test_the_worst_and_the_best_of_two_add_up_to_both(native):
    call = rb.European(1, 1.05)
    products = [kind(call, ["A", "C"]) for kind in (rb.WorstOf, rb.BestOf)]
    products += [rb.WorstOf(call, name) for name in "AC"]
    prices = rb.price_exotic(THREE, products, MARKETS, paths=2048).price
    assert prices[0] < prices[2] < prices[3] < prices[1]
    assert prices[:2].sum() == pytest.approx(prices[2:].sum(), rel=1e-5)


def test_each_assets_greeks_match_fresh_prices(native):
    """They start from one live deal, so that a moved spot does not strike it again."""
    note = rb.WorstOf(rb.Asian(QUARTERS, 1, "put"), initial={"A": 105, "B": 48, "C": 7})
    found = rb.price_exotic(THREE, note, MARKETS, paths=2**17, greeks=True)

    def slope(step, moved):
        options = {"paths": 2**18, "seed": 1, "dtype": "float64"}
        down, up = (
            rb.price_exotic(b, note, m, **options).price for b, m in map(moved, (-step, step))
        )
        return (up - down) / (2 * step)

    for place, (name, market) in enumerate(MARKETS.items()):
        model = THREE.models[name]

        def spot(step, name=name, market=market):
            return THREE, MARKETS | {name: replace(market, spot=market.spot + step)}

        def vol(step, name=name, model=model):
            return THREE.with_models(
                {name: replace(model, xi=(model.xi**0.5 + step) ** 2)}
            ), MARKETS

        for greek, fresh in ("delta", slope(market.spot / 200, spot)), ("vega", slope(0.002, vol)):
            assert_within(getattr(found, greek)[place], fresh, 1.3 * allowed(found, greek)[place])
            assert allowed(found, greek)[place] < 0.06 * abs(fresh)
    shift = 1 - np.eye(3)
    fresh = slope(
        0.01, lambda by: (replace(THREE, correlation=THREE.correlation + by * shift), MARKETS)
    )
    assert_within(found.d_correlation, fresh, 1.3 * allowed(found, "d_correlation"))


def test_a_live_deal_takes_each_assets_fixings_from_its_history(native):
    days = pd.bdate_range("2026-06-01", "2027-01-14")
    markets = {
        name: replace(
            market,
            date="2027-01-15",
            history=pd.Series(np.linspace(start, market.spot, len(days)), days),
        )
        for (name, market), start in zip(MARKETS.items(), (90, 60, 7.5), strict=True)
    }
    dates = ["2026-09-15", "2026-12-15", "2027-03-15", "2027-06-15"]
    closes = pd.DataFrame(
        {
            name: dict(zip(days, np.linspace(s, MARKETS[name].spot, len(days)), strict=True))
            for name, s in zip("ABC", (90, 60, 7.5), strict=True)
        }
    )
    initial, past = closes.loc["2026-06-15"], closes.loc[dates[:2]]
    asian = rb.Asian(dates, 1, "put")
    ways = [
        rb.WorstOf(replace(asian, strike_date="2026-06-15")),
        rb.WorstOf(asian, initial=initial, past=past),
        rb.WorstOf(replace(asian, past=(past / initial).min(axis=1)), initial=initial),
        rb.Payoff(
            dates, lambda s: np.maximum(1 - (s / initial.to_numpy()).min(axis=2).mean(axis=1), 0), 1
        ),
    ]
    prices = rb.price_exotic(THREE, ways, markets, paths=2048).price
    np.testing.assert_allclose(prices, prices[0], rtol=1e-5)
    assert 0.1 < prices[0] < 0.25
    with pytest.raises(rb.InputError, match="A: the deal was struck before today"):
        rb.price_exotic(THREE, rb.WorstOf(asian), markets)


def test_a_note_that_was_called_needs_no_paths():
    note = rb.Autocallable([-0.01, 0.5], 1, 0.02, 0.6, past=[1.01], payment_lag=0.02)
    found = rb.price_exotic(
        THREE, rb.WorstOf(note, initial={"A": 90, "B": 45, "C": 6}), MARKETS, greeks=True
    )
    assert (found.price, found.paths) == (pytest.approx(1.02 * np.exp(-0.03 * 0.01)), 0)
    assert not found.delta.any()


@pytest.mark.parametrize(
    ("product", "words"),
    [
        (lambda: PHOENIX, "Put it in a WorstOf"),
        (lambda: rb.WorstOf(PHOENIX, ["A", "SPX"]), "no asset 'SPX', but only A, B and C"),
        (lambda: rb.WorstOf(PHOENIX, ["A", "A"]), "each of some assets once"),
        (lambda: rb.WorstOf(rb.European(1, 100)), "level that starts at 1"),
        (lambda: rb.WorstOf(PUT), "needs a product"),
        (lambda: rb.WorstOf(replace(PHOENIX, initial=100)), "Give each asset's own"),
        (lambda: rb.WorstOf(PHOENIX, initial={"A": 100}), "B: the deal was struck before"),
        (lambda: rb.Weighted(PHOENIX, {"A": 50, "B": 50}), "weights"),
        (lambda: rb.Weighted(PHOENIX, {"A": 0.5, "B": 0.4}), r"sum to 0\.9"),
        (lambda: rb.Payoff(1, lambda spots: spots[:, -1]), r"one real number for each path"),
    ],
)
def test_a_product_that_does_not_fit_the_basket_says_why(product, words):
    with pytest.raises(rb.InputError, match=words):
        rb.price_exotic(THREE, product(), MARKETS, paths=1024)


def test_assets_with_other_rates_are_warned_of(native):
    with pytest.warns(rb.AssumptionWarning, match="A and C have different rates"):
        rb.price_exotic(THREE, PUT, MARKETS | {"C": rb.Market(7, 0.01)}, paths=1024)


@pytest.mark.slow
def test_the_error_bars_cover(native):
    products, seeds = list(PRODUCTS.values()), 60
    truth = rb.price_exotic(MIXED, products, paths=2**20, steps=768, seed=10**6)
    runs = [rb.price_exotic(MIXED, products, paths=2**13, seed=seed) for seed in range(seeds)]
    hits = np.sum([abs(each.price - truth.price) <= error(each) for each in runs], axis=0)
    assert hits.min() >= binom.ppf(1e-4, seeds, 0.95)
    scores = np.array([(each.price - truth.price) / each.price_stderr for each in runs])
    assert_within(scores.std(axis=0), 1, SIGMAS / np.sqrt(2 * seeds))
