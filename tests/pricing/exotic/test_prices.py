"""Exotics against references, exact cases and their own error bars."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pytest
from scipy.stats import binom, norm

import gpu_rbergomi as rb
from benchmarks import exotics
from benchmarks.exotics import DAYS, MARKET, MODEL, MONTHS, notionals
from tests.support import allowed, assert_within

FLAT = replace(MODEL, eta=0)
UNEVEN = [0.003, 0.1, 0.11, 0.7, 1.0]


def last_spot(spots):
    return spots[:, -1]


def test_the_references_are_met(native):
    products = list(exotics.products().values())
    found = [rb.price_exotic(MODEL, each, MARKET, tol=2e-4, backend=native) for each in products]
    tol = 2e-4 * notionals(products)
    assert_within([each.price for each in found], exotics.REFERENCES, tol + exotics.UNCERTAINTIES)
    assert all(each.status == "ok" for each in found)
    assert_within([exotics.error(each) for each in found], 0, tol)


@pytest.mark.parametrize(("dtype", "rounding"), [("float32", 1e-5), ("float64", 1e-10)])
@pytest.mark.parametrize("dates", [UNEVEN, np.arange(1, 38) / 37], ids=["uneven", "many"])
def test_back_ends_agree(backend, dates, dtype, rounding):
    """In float32 a path may fall on the other side of a jump, so those payoffs are left out."""
    named = exotics.products(np.array(dates), np.array(dates))
    jumps = "down-and-in put", "up-and-out call", "autocallable"
    products = [each for name, each in named.items() if dtype == "float64" or name not in jumps]
    products.append(rb.Payoff(dates, lambda spots: spots.max(axis=1)))
    found, expected = (
        rb.price_exotic(MODEL, products, MARKET, paths=1024, dtype=dtype, backend=each)
        for each in (backend, "numpy")
    )
    for name in "price", "price_stderr", "price_bias":
        assert_within(getattr(found, name), getattr(expected, name), rounding * notionals(products))


def test_threads_and_a_cluster_change_no_bit(native):
    products = [
        rb.Payoff(UNEVEN, last_spot),
        rb.Bermudan(UNEVEN, 100),
        rb.Cliquet(UNEVEN, -0.1, 0.1),
    ]
    options, told = {"tol": 5e-4, "backend": "native"}, []
    alone = rb.price_exotic(MODEL, products, MARKET, threads=1, **options)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for how in {"threads": 3, "progress": lambda *work: told.append(work)}, {"executor": pool}:
            found = rb.price_exotic(MODEL, products, MARKET, **how, **options)
            np.testing.assert_equal(found.columns(), alone.columns())
    assert told[-1][0] == told[-1][1] >= alone.paths * alone.steps


def test_blocks_that_are_simulated_together_have_the_same_sums(backend, monkeypatch):
    def price():
        return rb.price_exotic(MODEL, rb.Asian([0.5, 1], 1), paths=2**15, steps=64, backend=backend)

    def smaller(*arguments):
        blocks = 1 if backend.name == "cupy" else 2
        return size(*arguments)._replace(scenario_blocks=blocks, option_blocks=blocks)

    expected, size = price(), type(backend).batch_size
    monkeypatch.setattr(type(backend), "batch_size", smaller)
    np.testing.assert_equal(price().columns(), expected.columns())


@pytest.mark.parametrize(
    "model",
    [
        MODEL,
        rb.RoughBergomi(0.03, 2.4, -1, rb.ForwardVariance([0.05, 0.4, 1], [0.09, 0.02, 0.05])),
        rb.RoughBergomi(0.5, 1.2, -1, 0.06),
    ],
)
def test_a_payoff_of_one_date_is_the_european_whatever_the_other_dates(native, model):
    cases = [(t, k, kind) for t in UNEVEN for k, kind in ((-1, "put"), (0.7, "call"))]
    times, _, kinds = zip(*cases, strict=True)
    strikes = [100 * np.exp(0.2 * k * np.sqrt(t)) for t, k, _ in cases]
    found = rb.price_exotic(model, map(rb.Asian, times, strikes, kinds), MARKET, tol=1e-4)
    levels = {"forward": MARKET.forward(times), "discount": MARKET.discount(times)}
    european = rb.price(model, times, strike=strikes, kind=kinds, tol=1e-4, **levels)
    assert_within(found.price, european.price, allowed(found) + 1e-4 * 40 * np.sqrt(times))


@pytest.mark.parametrize(("way", "barrier", "kind"), [("down", 90, "put"), ("up", 115, "call")])
def test_in_plus_out_is_the_vanilla_on_the_same_paths(backend, way, barrier, kind):
    products = [rb.Barrier(UNEVEN, 100, barrier, f"{way}_{end}", kind) for end in ("in", "out")]
    products.append(rb.Asian(1, 100, kind))
    knocked_in, knocked_out, vanilla = rb.price_exotic(
        MODEL, products, MARKET, paths=1024, backend=backend
    ).price
    assert min(knocked_in, knocked_out) > 0.1
    assert knocked_in + knocked_out == pytest.approx(vanilla, abs=1e-6)


def test_with_no_vol_of_vol_the_prices_are_black_and_scholess(native):
    dates, market = np.array(UNEVEN), rb.Market(100, [0.01, 0.06], 0.02, maturities=[0.2, 1])
    spans, forwards, discount = np.diff(dates, prepend=0), market.forward(dates), market.discount(1)
    drifts = np.diff(np.log(forwards), prepend=np.log(100)) - 0.02 * spans

    def black(variance, forward, strike):
        return rb.black_price(
            np.sqrt(variance), maturity=1, strike=strike, forward=forward, kind="call"
        )

    of_mean = 0.04 * np.minimum.outer(dates, dates).mean()
    geometric = np.exp(np.log(100) + drifts.cumsum().mean() + of_mean / 2)
    growth = np.exp(drifts + 0.02 * spans)
    clipped = -0.02 + black(0.04 * spans, growth, 0.98) - black(0.04 * spans, growth, 1.05)
    above = norm.cdf((drifts.sum() - np.log([1.05, 0.8])) / 0.2)
    below = forwards[-1] / 100 * norm.cdf((np.log(0.8) - drifts.sum()) / 0.2 - 0.2)
    cases = {
        rb.Payoff(dates, lambda s: (np.exp(np.log(s).mean(axis=1)) - 100).clip(0)): black(
            of_mean, geometric, 100
        ),
        rb.ForwardStart(0.11, 1, 1.05): forwards[2]
        * black(0.04 * 0.89, forwards[4] / forwards[2], 1.05),
        rb.ForwardStart(0, 1, 1.05): black(0.04, forwards[4], 105),
        rb.VarianceOption(dates, 0): 0.04 + (drifts**2).sum(),
        rb.Cliquet(dates, -0.02, 0.05, floor=-np.inf): clipped.sum(),
        rb.Autocallable([1], 1.05, 0.1, 0.8): 0.1 * above[0] + above[1] + below,
    }
    found = rb.price_exotic(FLAT, cases, market, tol=1e-4, backend=native)
    assert_within(found.price, discount * np.array(list(cases.values())), allowed(found))
    assert_within(found.price_bias, 0, 1e-6 * notionals(cases))


def test_an_autocallable_is_paid_when_it_is_called():
    still, market = rb.RoughBergomi(0.1, 0, 0, 1e-8), rb.Market(100, rate=0.1)
    found = rb.price_exotic(still, rb.Autocallable([0.5, 1, 2], 1.08, 0.03, 0.7), market)
    assert found.price == pytest.approx(1.06 * np.exp(-0.1))


def test_realised_variance_tends_to_the_curves_swap(native):
    model = rb.RoughBergomi(0.1, 1.5, -0.8, rb.ForwardVariance([0.3, 1], [0.02, 0.06]))
    swaps = [rb.VarianceOption(dates, 0) for dates in (MONTHS[5::6], DAYS)]
    found = rb.price_exotic(model, swaps, tol=3e-4, backend=native)
    gaps = found.price - model.xi.variance_swap(1)
    assert gaps[0] > 0.002  # the skew makes the mean of a squared return larger
    assert abs(gaps[1]) < gaps[0] / 10


@pytest.mark.slow
def test_error_bars_cover(native):
    products, seeds = list(exotics.products(MONTHS[2::3]).values()), 150
    truth = rb.price_exotic(MODEL, products, MARKET, paths=2**22, steps=256, seed=seeds).price
    runs = [
        rb.price_exotic(MODEL, products, MARKET, paths=2**13, steps=256, seed=s)
        for s in range(seeds)
    ]
    hits = np.sum([np.abs(run.price - truth) <= 1.96 * run.price_stderr for run in runs], axis=0)
    assert (hits >= binom.ppf(1e-3, seeds, 0.95)).all(), hits
    assert 0.92 <= hits.mean() / seeds <= 0.98


def test_a_slow_bias_is_seen_and_refined_away(native):
    cliquet = rb.Cliquet(np.arange(1, 41) / 160, -0.01, 0.01)
    fine = rb.price_exotic(MODEL, cliquet, steps=2560, paths=2**18)
    capped = rb.price_exotic(MODEL, cliquet, tol=1e-4, max_steps=160)
    assert (capped.status, capped.steps) == ("tol_not_met", 160)
    assert_within(capped.price, fine.price, allowed(capped) + allowed(fine))
    met = rb.price_exotic(MODEL, cliquet, tol=1e-4)
    assert met.status == "ok"
    assert_within(met.price, fine.price, 1e-4 + allowed(fine))


def test_a_payoff_that_few_paths_reach_says_so_even_where_tol_is_met(native):
    far = rb.Asian(MONTHS[2::3], 250)
    assert rb.price_exotic(MODEL, far, MARKET, paths=2**12).status == "unresolved"
    found = rb.price_exotic(MODEL, far, MARKET, tol=1e-4)
    assert found.status == "unresolved"
    assert found.paths > 3 / 1e-4


def test_a_barrier_in_other_units_than_the_spot_is_unresolved_with_a_warning(backend):
    far = rb.Barrier([0.25, 0.5], 3900, 0.8, "down_in", "put")
    with pytest.warns(rb.AssumptionWarning, match="unit"):
        found = rb.price_exotic(MODEL, far, rb.Market(3900), paths=1024, backend=backend)
    assert (found.price, found.status) == (0, "unresolved")


def test_a_variance_option_on_spots_that_underflow_is_not_ok(backend):
    """It is worth 12,600."""
    huge, product = rb.RoughBergomi(0.1, 0, 0, 100), rb.VarianceOption([5], 0)
    assert rb.price_exotic(huge, product, paths=1024, backend=backend).status == "heavy_tails"


@pytest.mark.parametrize("xi", [25, 100])
@pytest.mark.slow
def test_spots_that_underflow_are_never_ok(backend, xi):
    dates = np.arange(1, 13) * 2.5
    products = rb.VarianceOption(dates, 0), rb.VolatilitySwap(dates), rb.Cliquet(dates, -0.1, 0.1)
    model = rb.RoughBergomi(0.1, 0.5, -0.5, xi)
    assert "ok" not in rb.price_exotic(model, products, paths=1024, backend=backend).status


def test_a_swap_at_its_fair_strike_is_as_well_known_as_its_floating_leg(native):
    swaps = rb.VolatilitySwap(MONTHS), rb.VolatilitySwap(MONTHS, 0.1696)
    found = rb.price_exotic(MODEL, swaps, MARKET, paths=2**14)
    assert found.status.tolist() == ["ok", "ok"]
    assert found.price_stderr[1] == pytest.approx(found.price_stderr[0], rel=0.01)


def test_no_grid_is_finer_than_the_kernels_allow(native):
    assert rb.price_exotic(MODEL, rb.Asian(MONTHS, 1), paths=1024, steps=2**16).steps == 49152


def test_heavy_tails_are_named_where_the_payoff_has_no_bound(native):
    wild, dates = rb.RoughBergomi(0.3, 3, 0.9, 0.2), [1, 2, 3]
    products = rb.Asian(dates, 1), rb.Asian(dates, 1, "put"), rb.VarianceOption(dates, 0)
    with pytest.warns(rb.ModelWarning):
        found = rb.price_exotic(wild, products, paths=2**14)
    assert found.status.tolist()[:2] == ["heavy_tails", "ok"]
    assert np.isfinite(found.price).all()


def test_one_product_has_no_axis_and_none_is_no_error():
    assert rb.price_exotic(MODEL, rb.Asian(1, 1), paths=1024).price.shape == ()
    assert rb.price_exotic(MODEL, [], greeks=True).to_frame().shape == (0, 18)
