from dataclasses import replace

import numpy as np
import pytest

import gpu_rbergomi as rb
from benchmarks.exotics import BERMUDANS, EARLY_MARKET, EARLY_MODEL, MONTHS
from gpu_rbergomi.backends.programs import Evaluation
from gpu_rbergomi.common.arrays import to_host
from gpu_rbergomi.estimators.deals import Deal, Planes
from gpu_rbergomi.estimators.exercise import Stopping
from gpu_rbergomi.pricing.exotic import rules
from tests.support import allowed, assert_within

FLAT = rb.RoughBergomi(0.1, 0, -0.5, 0.04)


def by_tree(product, market, vol=0.2, steps=4000):
    dt, side = product.dates[-1] / steps, 1 if product.kind == "call" else -1
    up, dates = np.exp(vol * np.sqrt(dt)), np.rint(np.array(product.dates) / dt).tolist()
    chance = (np.exp((market.rate - market.dividend) * dt) - 1 / up) / (up - 1 / up)
    values = np.zeros(steps + 1)
    for step in range(steps, 0, -1):
        if step in dates:
            spots = market.spot * up ** np.arange(-step, step + 1, 2)
            values = np.maximum(values, side * (spots - product.strike))
        values = np.exp(-market.rate * dt) * (chance * values[1:] + (1 - chance) * values[:-1])
    return values[0]


@pytest.mark.slow
def test_the_puts_are_no_lower_than_the_references_and_close_under_their_upper_bounds(native):
    puts = [rb.Bermudan(MONTHS, strike) for strike in BERMUDANS]
    found = rb.price_exotic(EARLY_MODEL, puts, EARLY_MARKET, tol=2e-4, upper_bound=True)
    assert (found.status == "ok").all()
    assert (found.price >= list(BERMUDANS.values())).all()
    assert_within(found.upper_bound - found.price, 0.1, 0.1)


@pytest.mark.parametrize(
    ("product", "market"),
    [
        (rb.Bermudan([0.1, 0.15, 0.5, 0.8, 1], 40), rb.Market(36, 0.06)),
        (rb.Bermudan([0.25, 0.5, 0.75, 1], 36, "call"), rb.Market(40, 0.02, 0.09)),
    ],
    ids=["put", "call"],
)
@pytest.mark.slow
def test_with_no_vol_of_vol_the_bounds_hold_the_trees_value(native, product, market):
    found = rb.price_exotic(FLAT, product, market, tol=1e-4, upper_bound=True, greeks=True)
    down, level, up = (
        by_tree(product, replace(market, spot=market.spot + h)) for h in (-0.4, 0, 0.4)
    )
    assert_within(found.price, level, allowed(found) + 0.002)  # for the rule, and for the tree
    assert level - allowed(found, "upper_bound") < found.upper_bound < 1.02 * level
    assert_within(found.delta, (up - down) / 0.8, allowed(found, "delta") + 0.002)


@pytest.mark.parametrize("rate", [0, 0.05])
def test_a_call_with_no_dividend_is_the_european(native, rate):
    products = rb.Bermudan(MONTHS, 90, "call"), rb.Asian(1, 90), rb.Bermudan(1, 90, "call")
    found = rb.price_exotic(EARLY_MODEL, products[:2], rb.Market(100, rate), paths=2**12)
    assert found.price[0] == pytest.approx(found.price[1], rel=1e-6)
    alone = rb.price_exotic(EARLY_MODEL, products[1:], rb.Market(100, rate), paths=2**12)
    assert alone.price[0] == pytest.approx(alone.price[1], rel=1e-6)


def test_a_path_is_hedged_until_it_is_exercised_and_no_longer(backend):
    """The rule exercises wherever the put is in the money, and holds half a share till then."""
    put, market = rb.Bermudan([1, 2, 3], 100), rb.Market(100, 1e-9)
    planes = Planes(np.array(put.dates), np.arange(3), 3, 1, ("near", "far"), "float64")
    fused = Stopping(Deal(put, None, (0,), np.arange(3), 100, 100), planes, [EARLY_MODEL]).fused
    coefficients = np.zeros((2, 19))
    coefficients[:, [0, 5]] = 0.5, -1  # the first term of the hedge and of the basis is 1
    rule = {"coefficients": coefficients, "vols": np.full((2, 3, 1), 0.2)}
    rule["waiting costs"] = np.array([[0, 0], [-1, -1]])
    paths = np.zeros((planes.in_all, 1, 3))
    paths[:3, 0] = np.transpose([[90, 70, 130], [110, 80, 130], [110, 120, 95]])
    numbers = fused.program.numbers(rule | fused.inputs([market]))
    with backend.at_home():
        task = Evaluation(fused.program, backend.xp.asarray(paths), numbers, np.ones(3))
        backend.evaluate(task, found := backend.xp.empty((1, 3)))
        np.testing.assert_allclose(to_host(found)[0], [10, 20 + 0.5 * 30, 5 + 0.5 * 15], rtol=1e-6)


@pytest.mark.parametrize("upper", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_back_ends_agree_on_both_bounds(backend, upper, monkeypatch):
    monkeypatch.setattr(rules, "PILOT_PATHS", 1024)
    products = rb.Bermudan([0.2, 0.5, 1], 110), rb.Asian([0.5, 1], 100)
    options = {"paths": 1024, "dtype": "float64", "upper_bound": upper}
    found, expected = (
        rb.price_exotic(EARLY_MODEL, products, EARLY_MARKET, backend=each, **options)
        for each in (backend, "numpy")
    )
    np.testing.assert_allclose(found.price, expected.price, rtol=1e-7)
    if upper:
        np.testing.assert_allclose(found.upper_bound, [expected.upper_bound[0], np.nan], rtol=1e-7)
