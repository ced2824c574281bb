from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

import gpu_rbergomi as rb
from benchmarks.exotics import MARKET, MODEL, MONTHS, QUARTERS
from benchmarks.notes import PHOENIX, THREE
from tests.support import SIGMAS, allowed, assert_within

MARKETS = dict.fromkeys(THREE.assets, MARKET)
CALLABLE = replace(PHOENIX, trigger=np.inf, issuer_call_dates=QUARTERS[:-1])
CASES = {
    "coupon": (MODEL, PHOENIX, "coupon", 0.98),
    "a far coupon": (MODEL, PHOENIX, "coupon", 1.3),
    "a worst-of's coupon": (THREE, rb.WorstOf(PHOENIX), "coupon", 0.98),
    "a callable's coupon": (MODEL, CALLABLE, "coupon", 0.99),
    "protection": (THREE, rb.WorstOf(PHOENIX), "protection", 0.95),
    "coupon barrier": (MODEL, PHOENIX, "coupon_barrier", 0.995),
    "strike": (MODEL, rb.Asian(MONTHS, 100), "strike", 2),
    "a far strike": (MODEL, rb.European(0.1, 100, "put"), "strike", 60),
    "a Bermudan's strike": (MODEL, rb.Bermudan(QUARTERS, 100), "strike", 3),
    "barrier": (MODEL, rb.Barrier(MONTHS, 100, 80, "down_in", "put"), "barrier", 5.5),
    "a fair variance": (MODEL, rb.VarianceSwap(MONTHS), "strike", 0),
    "cap": (MODEL, rb.BufferedNote(1, 0.1, 0.2), "cap", 0.99),
}


@pytest.mark.parametrize(("model", "product", "term", "price"), CASES.values(), ids=CASES)
def test_a_fresh_price_of_the_solution_is_the_one_asked_for(native, model, product, term, price):
    market = MARKETS if model is THREE else MARKET
    found = rb.solve(model, product, market, term, price, tol=4e-4)
    fresh = rb.price_exotic(model, found.product, market, tol=2e-4, seed=1)
    own = abs(found.slope) * (SIGMAS * found.stderr + found.bias)
    assert_within(fresh.price, price, allowed(fresh) + own + 1e-6 * price)
    inner = getattr(found.product, "product", found.product)
    assert (found.status, getattr(inner, term)) == ("ok", found.value)
    assert abs(found.slope) * (1.96 * found.stderr + found.bias) < 4e-4 * inner.notional(100)


def test_with_no_vol_of_vol_the_strike_is_blacks(backend):
    levels = {"forward": MARKET.forward(1), "discount": MARKET.discount(1)}
    price = rb.black_price(0.2, maturity=1, strike=111, kind="call", **levels)
    flat, call = replace(MODEL, eta=0), rb.European(1, 100)
    found = rb.solve(flat, call, MARKET, "strike", price, paths=2**12, backend=backend)
    assert_within(found.value, 111, min(SIGMAS * found.stderr + found.bias, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["coupon", "strike", "barrier"])
def test_its_error_bars_cover(native, case):
    (model, product, term, price), seeds = CASES[case], 100
    truth = rb.solve(model, product, MARKET, term, price, paths=2**22, steps=768, seed=10**6).value
    runs = [rb.solve(model, product, MARKET, term, price, seed=seed) for seed in range(seeds)]
    gaps, noise, bias = np.transpose(
        [(each.value - truth, each.stderr, each.bias) for each in runs]
    )
    assert (abs(gaps) <= 1.96 * noise + bias).sum() >= binom.ppf(1e-4, seeds, 0.95)
    assert_within((gaps / noise).std(), 1, SIGMAS / np.sqrt(2 * seeds))


@pytest.mark.parametrize(
    ("product", "term", "price", "words"),
    [
        (PHOENIX, "strike", 1, "term is 'strike', but must be"),
        (PHOENIX, "protection", 2, "No protection from .* gives a price of 2"),
        (PHOENIX, "coupon", np.nan, "price is NaN"),
        (replace(PHOENIX, coupon=[0.01, 0.02, 0.03, 0.04]), "coupon", 1, "one finite number"),
        (replace(PHOENIX, coupon_barrier=9), "coupon", 1, "does not pin the coupon down"),
        (rb.Asian(1, 100), "strike", -1, "No strike"),
        ([PHOENIX], "coupon", 1, "one product"),
    ],
)
@pytest.mark.filterwarnings("ignore::gpu_rbergomi.AssumptionWarning")
def test_what_has_no_solution_says_why(native, product, term, price, words):
    with pytest.raises(rb.InputError, match=words):
        rb.solve(MODEL, product, MARKET, term, price)
