"""The cases that the Greeks' safeguards are there for. tools/mutants.toml says which is which."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import gpu_rbergomi as rb
from gpu_rbergomi.models import jump
from gpu_rbergomi.pricing import greeks
from gpu_rbergomi.pricing.estimate import Estimate
from tests.support import SIGMAS, assert_within

pytestmark = pytest.mark.usefixtures("native")
MODEL = rb.RoughBergomi(0.1, 1.9, -0.8, 0.04)
BLACK = rb.RoughBergomi(0.1, 0, 0, 0.04)


def in_both_precisions(model, maturity, name, **options):
    runs = (
        rb.price(model, maturity, greeks=True, dtype=d, **options) for d in ("float32", "float64")
    )
    return [float(getattr(run, name)) for run in runs]


def test_a_segment_with_no_variance_does_not_shrink_vegas_step():
    model = replace(MODEL, xi=rb.ForwardVariance([0.01, 1], [1e-10, 0.04]))
    single, double = in_both_precisions(
        model, 1, "vega", log_strike=0, paths=2**12, hedge_horizon=0.1
    )
    assert single == pytest.approx(double, rel=1e-3)


def test_a_coefficient_with_little_effect_gets_a_step_that_float32_can_see():
    volatility = rb.Polynomial([0.02, 1, 0, 0, 0, 0.01])
    model = rb.VolterraModel(rb.ExponentialKernel([1], [0.1]), volatility, -0.7, 0.04)
    single, double = in_both_precisions(model, 0.5, "d_coefficient_5", log_strike=-0.1, paths=4096)
    assert single == pytest.approx(double, rel=5e-3)


def theta(product):
    model = replace(BLACK, xi=rb.ForwardVariance([0.5, 1], [0.04, 0.36]))
    book = pd.DataFrame({"product": [product], "quantity": 1})
    return rb.risk(book, model, market=rb.Market(1), paths=2**15).theta


def test_thetas_step_carries_no_date_across_a_jump_of_the_curve():
    """Black's theta is vega times the variance at the maturity."""
    deviation = np.sqrt(0.5 * 0.04 + 0.001 * 0.36)
    exact = -norm.pdf(deviation / 2) * 0.36 / (2 * deviation)
    assert theta(rb.Asian([0.501], 1)) == pytest.approx(exact, rel=0.15)


def test_a_date_on_a_jump_takes_the_variance_before_it():
    """Rounding has put it just beyond. A step that kept within that would be lost in float32."""
    deviation = np.sqrt(0.5 * 0.04)
    exact = -norm.pdf(deviation / 2) * 0.04 / (2 * deviation)
    assert theta(rb.Asian([0.5 + 1e-9], 1)) == pytest.approx(exact, rel=0.05)


def test_a_barrier_that_is_hours_away_gets_a_narrow_step():
    def value(spot, first=0.0004):
        def alive(z):
            then = spot * np.exp(0.2 * first**0.5 * z - 0.02 * first)
            d = np.log(then / 100) / (0.2 * (1 - first) ** 0.5) + 0.1 * (1 - first) ** 0.5
            return norm.pdf(z) * (then * norm.cdf(d) - 100 * norm.cdf(d - 0.2 * (1 - first) ** 0.5))

        return quad(alive, (np.log(99.5 / spot) + 0.02 * first) / (0.2 * first**0.5), 10)[0]

    barrier = rb.Barrier([0.0004, 1], 100, 99.5, "down_out")
    found = rb.price_exotic(BLACK, barrier, rb.Market(100), greeks=True, paths=2**17)
    exact = (value(100.001) - value(99.999)) / 0.002
    assert_within(found.delta, exact, SIGMAS * found.delta_stderr + found.delta_bias)


def test_the_widest_step_is_not_trusted_just_because_noise_hides_its_bias():
    """Made-up differences of a Greek of 0: the noise halves and the bias grows 16 times with each
    wider step. A share of 4,000 is good to 0.4%."""
    steps = np.array([1, 2, 4, 8])[:, None, None] / 8
    noise = np.random.default_rng(0).normal(0, 0.3 * 32**0.5, (4, 4000, 32))
    scrambles = 12 * steps**4 + noise / steps
    mean = scrambles.mean(axis=-1)
    left_out = (scrambles.sum(axis=-1, keepdims=True) - scrambles) / 31
    best = greeks._best(Estimate.of(mean, 0 * mean, left_out), greeks._MASKED_BIAS).named("delta")
    assert np.mean(abs(best["delta"]) <= 1.96 * best["delta_stderr"] + best["delta_bias"]) > 0.94


def test_a_leverages_gamma_is_not_drowned_by_its_kinks():
    """With a plain model's steps, the errors are 0.25 and 0.7."""
    model = rb.Leveraged(MODEL, rb.Leverage(0, [-0.5, 0.5], [1.4, 0.6]))
    found = rb.price(model, 0.5, log_strike=[-0.1, 0], greeks=True)
    assert (found.gamma_stderr < 0.1).all()


def test_no_jump_moves_the_first_hours_vol_out_of_all_proportion():
    """This kernel dies within days, so its mean over two years is far below its start."""
    kernel = rb.ExponentialKernel([300], [25])
    assert np.abs(jump.response(kernel, rb.Lognormal(1), 2, 2).of_vol).max() < 5.01


def test_a_bucket_is_not_undone_within_a_day():
    """If it were, this error would be 0.004."""
    maturity = np.array([[0.25], [0.253], [0.5]])
    k = np.sqrt(maturity) * np.linspace(-0.3, 0.1, 15)
    fit = rb.calibrate(
        rb.Quotes.from_vols(maturity, k, rb.price(MODEL, maturity, log_strike=k).implied_vol)
    )
    book = pd.DataFrame({"product": [rb.Asian([0.25, 0.5], 1)], "quantity": 1})
    found = rb.risk(book, fit, buckets=[0.251])
    assert (found.market_vega_stderr < 0.003).all()


def test_a_greek_that_a_hedge_cancels_is_held_to_a_share_of_its_parts():
    book = pd.DataFrame(
        {"maturity": [0.5, 0.5001], "strike": 1, "kind": "call", "quantity": [1, -1]}
    )
    assert not rb.risk(
        book, MODEL, market=rb.Market(1), greek_tol=0.05, max_paths=2**17
    ).greeks_missed
