import numpy as np
import pandas as pd
from scipy.stats import binom

import gpu_rbergomi as rb
from tests.support import MODEL, SIGMAS, assert_within


def test_at_a_small_vol_of_vol_the_skew_is_the_first_order_one(backend):
    """ρ η √(2H) T^(H − ½) / ((2H + 1)(H + 3/2)), as in Bayer, Friz and Gatheral (2016)."""
    hurst, eta, rho, maturity = 0.1, 0.2, -0.7, np.array([0.02, 0.5])
    found = rb.atm_skew(
        rb.RoughBergomi(hurst, eta, rho, 0.04), maturity, paths=8192, backend=backend
    )
    expected = rho * eta * np.sqrt(2 * hurst) * maturity ** (hurst - 0.5) / (1.2 * 1.6)
    allowed = SIGMAS * found.skew_stderr + found.skew_bias + 0.01 * np.abs(expected)  # of order η²
    assert_within(found.skew, expected, allowed)
    assert (allowed < 0.2 * np.abs(expected)).all()


def test_its_error_covers_the_slope_of_a_sharp_smile(native):
    h = 0.004
    low, high = rb.price(
        MODEL, 0.25, log_strike=[-h, h], paths=2**20, steps=8, seed=999
    ).implied_vol
    runs = [rb.atm_skew(MODEL, 0.25, paths=4096, steps=8, seed=seed) for seed in range(100)]
    hits = sum(abs(run.skew - (high - low) / (2 * h)) <= 1.96 * run.skew_stderr for run in runs)
    assert hits >= binom.ppf(1e-4, len(runs), 0.95)
    ratio = np.mean([run.skew_stderr for run in runs]) / np.std([run.skew for run in runs])
    assert_within(ratio, 1, SIGMAS / np.sqrt(2 * len(runs)))


def test_results_keep_a_series_index_and_show_as_tables(native):
    maturity = pd.Series([0.5, 1], index=["near", "far"])
    results = [
        rb.atm_skew(MODEL, maturity, paths=1024),
        rb.price_vix(MODEL, maturity, kind="P", paths=1024),
        rb.price(MODEL, maturity, log_strike=0, kind=["C", "Put"], greeks=True, paths=1024),
    ]
    for result in results:
        assert result.to_frame().index.tolist() == ["near", "far"]
    assert results[-1].kind.tolist() == ["call", "put"]
    assert "<th>vega</th>" in results[-1]._repr_html_()
    assert "vega=" in repr(results[-1])
