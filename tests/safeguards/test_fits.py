"""The cases that a fit's safeguards are there for. tools/mutants.toml says which is which."""

from dataclasses import replace

import numpy as np
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.calibration.families import FAMILIES, wrong_way
from gpu_rbergomi.calibration.surface import Surface
from gpu_rbergomi.pricing.job import open_job

pytestmark = pytest.mark.usefixtures("native")
MODEL = rb.RoughBergomi(0.1, 1.9, -0.8, 0.04)
MATURITY = np.geomspace(0.05, 1.5, 10)[:, None]
SLOPE = np.linspace(-0.3, 0.1, 15)
LOG_STRIKE = np.sqrt(MATURITY) * SLOPE


@pytest.fixture(scope="module")
def vols(native):
    return rb.price(MODEL, MATURITY, log_strike=LOG_STRIKE, tol=3e-4, backend=native).implied_vol


def test_the_quotes_error_allows_for_whole_expiries_that_are_off(vols):
    """A deviation from 12 fits is good to 21%. Quotes taken one by one would give 0.4 of it."""
    tilts = np.random.default_rng(0).normal(0, 0.02, (12, *MATURITY.shape))
    markets = [rb.Quotes.from_vols(MATURITY, LOG_STRIKE, vols + tilt * SLOPE) for tilt in tilts]
    fits = [rb.calibrate(market, paths=4096) for market in markets]
    scatter = np.std([fit.model.hurst for fit in fits], ddof=1)
    assert np.mean([fit.quote_stderr["hurst"] for fit in fits]) > 0.6 * scatter


def test_a_perfect_fit_is_no_surer_than_the_spreads(vols):
    def error(half):
        exact = rb.Quotes.from_vols(MATURITY, LOG_STRIKE, vols)
        quotes = replace(exact, bid=exact.mid - half, ask=exact.mid + half)
        return rb.calibrate(quotes, paths=4096).quote_stderr["hurst"]

    assert error(0.04) / error(0.02) == pytest.approx(2, rel=0.1)


def test_a_fit_stays_where_the_price_is_nearly_a_martingale():
    kernel, volatility = (
        rb.ExponentialKernel([20, 1], [8, 1]),
        rb.Polynomial([0.6, 1, 0, 0, 0.1, 0.001]),
    )
    model = rb.VolterraModel(kernel, volatility, -0.7, 0.04)
    maturity, k = MATURITY[2::3], LOG_STRIKE[2::3, ::2]
    quotes = rb.Quotes.from_vols(maturity, k, rb.price(model, maturity, log_strike=k).implied_vol)
    fit = rb.calibrate(quotes, family="quintic", initial=model, paths=4096)
    assert wrong_way(fit.model, float(maturity.max())) < 4 < wrong_way(model, 1)


def test_expiries_are_not_read_off_a_few_when_the_cheap_run_is_poor():
    maturity = np.geomspace(0.03, 2, 30)[:, None]
    k = np.sqrt(maturity) * np.linspace(-0.8, 0.3, 9)
    quotes = rb.Quotes.from_vols(maturity, k, np.full(k.shape, 0.5))
    surface = Surface(quotes, quotes, FAMILIES["rough_bergomi"])
    models, job = [rb.RoughBergomi(0.25, 3, -0.92, 0.3)], open_job(paths=2**13)
    found = surface.price(models, job, cheap=open_job(paths=256))
    np.testing.assert_allclose(found.vols, surface.price(models, job).vols, atol=6e-4)
