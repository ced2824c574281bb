"""Fits to real chains, which cannot be shipped. RBERGOMI_MARKET_DATA names their folder."""

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from benchmarks.family import CHAINS
from tests.calibration.test_families import misses_at_the_money
from tests.files.test_market_files import FOLDER, pytestmark  # noqa: F401
from tests.support import assert_within


def test_a_book_is_priced_as_its_own_chain_is(native):
    """The first settles at the open. The second is far beyond the expiries that set H, η and ρ."""
    quotes = rb.read_quotes(FOLDER / "cboe_csv_spx_2022-06-10.csv")
    fit, market = rb.calibrate(quotes), rb.Market.from_quotes(quotes)
    book = pd.DataFrame({"symbol": ["SPX220617P03900000", "SPX261218P03900000"]})
    with pytest.warns(rb.ModelWarning, match=r"ends at 4\.53 years"):  # for its wings
        near, far = rb.price_book(book, fit.model, market=market).price
    assert 55.6 < near < 56.9  # its quotes. At the close it would be above them.
    assert 463.4 < far < 546.4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A deal ends at")  # where the wings are missed
@pytest.mark.parametrize("name", CHAINS)
def test_a_richer_family_fits_no_worse_and_each_matches_the_money(native, name):
    quotes = rb.read_quotes(FOLDER / name, **CHAINS[name][1])
    rough, two, quintic = (
        rb.calibrate(quotes, family=each) for each in ("rough_bergomi", "two_factor", "quintic")
    )
    assert quintic.rmse < 1.1 * two.rmse < 1.1 * rough.rmse
    assert_within(misses_at_the_money(rough.model, quotes), 0, 1e-3)
    vols = rb.price(two.model, np.unique(quotes.maturity), log_strike=0).implied_vol
    misses = misses_at_the_money(two.model, quotes)
    assert_within(misses, 0, 0.035 * (vols - misses) + 1e-3)  # the slack that its family has


@pytest.mark.slow
def test_the_real_day_is_fitted_as_well_as_the_manual_says(native):
    spx = rb.read_quotes(FOLDER / "gatheral_spx_2023-02-15.csv")
    rough = rb.calibrate(spx).rmse
    for family in "shifted", "two_factor":
        assert rb.calibrate(spx, family=family).rmse < 0.8 * rough
    fit = rb.calibrate(spx, family="quintic", vix=FOLDER / "gatheral_vix_2023-02-15.csv")
    assert_within([fit.rmse, fit.vix_rmse, fit.future_rmse], 0, np.array([0.0055, 0.06, 0.004]))
