"""The Greeks of exotics, against Black and Scholes's by quadrature and against the European's."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.stats import binom, norm

import gpu_rbergomi as rb
from benchmarks.exotics import MARKET, MODEL, MONTHS, error
from tests.support import allowed, assert_within

FLAT = replace(MODEL, eta=0)
QUARTERS, STEP = MONTHS[2::3], 0.002


def by_quadrature(product, spot, vol):
    """Backwards over the dates, on a lattice of ln S whose cells end at each jump."""
    edges = np.unique([*np.arange(-1.6, 1.6, STEP), *np.log([0.7, 1, 1.2])])
    levels, dt = 100 * np.exp((edges[1:] + edges[:-1]) / 2), product.dates[0]

    def back(values, spots):
        centres = np.log(spots / 100)[:, None] + (0.02 - vol * vol / 2) * dt
        return np.exp(-0.03 * dt) * np.diff(norm.cdf(edges, centres, vol * np.sqrt(dt))) @ values

    is_barrier = isinstance(product, rb.Barrier)
    values = (levels - 100).clip(0) if is_barrier else np.where(levels < 70, levels / 100, 1)
    for date in range(len(product.dates), 0, -1):
        ended = (levels >= 120, 0) if is_barrier else (levels >= 100, 1 + 0.02 * date)
        values = back(np.where(*ended, values), levels if date > 1 else np.array(spot))
    return values


@pytest.mark.parametrize(
    "product",
    [rb.Barrier(QUARTERS, 100, 120, "up_out"), rb.Autocallable(QUARTERS, 1, 0.02, 0.7)],
    ids=["barrier", "autocallable"],
)
@pytest.mark.slow
def test_payoffs_that_jump_have_the_right_greeks_and_useful_errors(native, product):
    down, level, up = by_quadrature(product, [99.8, 100, 100.2], 0.2)
    lower, higher = (by_quadrature(product, [100], vol)[0] for vol in (0.199, 0.201))
    expected = {
        "price": level,
        "delta": (up - down) / 0.4,
        "gamma": (up - 2 * level + down) / 0.04,
        "vega": (higher - lower) / 0.002,
    }
    found = rb.price_exotic(FLAT, product, MARKET, paths=2**23, steps=64, greeks=True)
    for name, value in expected.items():
        assert_within(getattr(found, name), value, allowed(found, name))
        assert allowed(found, name) < 0.04 * abs(value), name


@pytest.mark.slow
def test_the_intervals_of_a_barriers_greeks_cover_a_long_run(native):
    """The widest move of the spot leaves this gamma a bias that the next move's noise can hide."""
    price = partial(rb.price_exotic, MODEL, rb.Barrier(QUARTERS, 100, 115, "up_out"), MARKET)
    truth = price(paths=2**22, steps=64, greeks=True, seed=2**40)
    runs = [price(paths=2**14, steps=64, greeks=True, seed=seed) for seed in range(1000, 1400)]
    for name in "delta", "gamma":
        hits = sum(abs(run.greeks[name] - truth.greeks[name]) <= error(run, name) for run in runs)
        assert hits >= binom.ppf(1e-3, len(runs), 0.95), name


def test_a_one_date_asian_has_the_europeans_greeks(native):
    model = replace(MODEL, xi=rb.ForwardVariance([0.2, 1], [0.03, 0.05]))
    found = rb.price_exotic(model, rb.Asian(0.5, 103), MARKET, paths=2**19, greeks=True)
    levels = {"forward": MARKET.forward(0.5), "discount": MARKET.discount(0.5)}
    european = rb.price(model, 0.5, strike=103, kind="call", paths=2**19, greeks=True, **levels)
    for name, power in ("delta", 1), ("gamma", 2), ("vega", 0):
        expected = getattr(european, name) * (levels["forward"] / 100) ** power
        assert_within(
            getattr(found, name), expected, allowed(found, name) + allowed(european, name)
        )


def test_a_forward_start_is_a_share_of_the_spot(backend):
    product = rb.ForwardStart(0.5, 1, 1.05)
    found = rb.price_exotic(MODEL, product, MARKET, paths=1024, greeks=True, backend=backend)
    assert found.delta == pytest.approx(found.price / 100, rel=1e-4)
    assert abs(found.gamma) < 1e-6
