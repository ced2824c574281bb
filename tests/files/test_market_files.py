"""Real chains, which cannot be shipped. RBERGOMI_MARKET_DATA names the folder that has them."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.calibration.swaps import variance_swaps

FOLDER = Path(os.environ.get("RBERGOMI_MARKET_DATA", ""))
pytestmark = [
    pytest.mark.skipif(not FOLDER.name, reason="optional: RBERGOMI_MARKET_DATA is not set"),
    pytest.mark.filterwarnings("ignore:The valuation date is"),  # and no other doubt is raised
]


def test_variance_swaps_match_the_published_ones():
    swaps = variance_swaps(rb.read_quotes(FOLDER / "gatheral_spx_2023-02-15.csv"))
    published = pd.read_csv(FOLDER / "gatheral_spx_2023-02-15_variance_swaps.csv")
    np.testing.assert_allclose(swaps.rate, published.vs_mid, rtol=0.01)


@pytest.mark.parametrize(
    ("file", "days", "forward", "strike", "vol"),
    [
        ("cboe_dat_spx_2020-03-20.dat", 91, 2287.9, 2290, 0.516),
        ("cboe_csv_spx_2022-06-10.csv", 70, 3909.1, 3910, 0.255),
        ("cboe_csv_spx_2022-06-10.csv", 161, 3918.6, 3920, 0.253),
    ],
)
def test_forwards_and_vols_match_a_separate_fit_of_parity(file, days, forward, strike, vol):
    quotes = rb.read_quotes(FOLDER / file)
    expiry = np.isclose(365 * quotes.maturity, days - 6.5 / 24)  # SPX settles at the open
    assert quotes.forward[expiry][0] == pytest.approx(forward, abs=0.2)
    found = np.interp(strike, quotes.strike[expiry], quotes.mid[expiry])
    assert found * np.sqrt(1 - 6.5 / 24 / days) == pytest.approx(vol, abs=1.5e-3)  # by whole days


def test_the_forward_is_near_the_spot_where_strikes_are_in_thousandths():
    quotes = rb.read_quotes(FOLDER / "optionmetrics_spx_2020-12-01.csv")
    np.testing.assert_allclose(quotes.forward, 3662.45, rtol=0.003)


@pytest.mark.parametrize(
    ("file", "flags", "quotes", "rmse"),
    [
        ("gatheral_spx_2023-02-15.csv", {}, 4100, 0.40),
        ("cboe_dat_spx_2020-03-20.dat", {}, 4000, 1.8),
        ("cboe_csv_spx_2022-06-10.csv", {}, 4000, 0.6),
        ("optionmetrics_spx_2020-12-01.csv", {}, 400, 0.4),
        ("yfinance_spx_2026-03-13.csv", {"rate": 0.037, "dividend": 0.012}, 500, 0.6),
    ],
)
@pytest.mark.slow
def test_every_file_calibrates(native, file, flags, quotes, rmse):
    fit = rb.calibrate(FOLDER / file, **flags)
    assert fit.converged
    assert len(fit.quotes) >= quotes
    assert 100 * fit.rmse <= rmse


def test_the_vix_chain_is_recognised():
    with pytest.warns(rb.AssumptionWarning, match="options on the VIX"):
        rb.read_quotes(FOLDER / "gatheral_vix_2023-02-15.csv")


def test_a_market_from_noisy_short_expiries_has_a_spot_near_the_index():
    market = rb.Market.from_quotes(rb.read_quotes(FOLDER / "cboe_csv_spx_2022-06-10.csv"))
    assert market.spot == pytest.approx(3900.86, rel=0.003)
