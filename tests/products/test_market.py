from dataclasses import replace
from datetime import date

import numpy as np
import pytest

import gpu_rbergomi as rb

CURVES = rb.Market(100, [0.02, 0.04], 0.01, "2027-01-15", maturities=[1, 2])


def test_between_maturities_the_forward_rate_is_flat_and_outside_the_zero_rate_is():
    times, paid = np.array([0, 0.5, 1, 1.5, 2, 3]), np.array([0, 0.01, 0.02, 0.05, 0.08, 0.12])
    np.testing.assert_allclose(CURVES.discount(times), np.exp(-paid))
    np.testing.assert_allclose(CURVES.forward(times), 100 * np.exp(paid - 0.01 * times))
    assert CURVES.date == date(2027, 1, 15)


@pytest.mark.parametrize("market", [CURVES, rb.Market(5000, rate=0.04)])
def test_a_file_gives_the_same_market_back(tmp_path, market):
    market.save(tmp_path / "market.json")
    assert rb.Market.load(tmp_path / "market.json") == market
    with pytest.raises(rb.InputError, match="a model file must hold"):
        rb.RoughBergomi.load(tmp_path / "market.json")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"spot": -1}, "spot is -1"),
        ({"rate": 4}, "If this is a percentage, use 0.04"),
        ({"rate": [0.01, 0.02]}, "one for each of maturities"),
        ({"maturities": [2, 1]}, "years that rise"),
        ({"date": "soon"}, "date is 'soon'"),
    ],
)
def test_bad_terms(terms, message):
    with pytest.raises(rb.InputError, match=message):
        rb.Market(**{"spot": 100} | terms)


def test_quotes_that_lack_forwards_or_discounts():
    quotes = rb.Quotes.from_vols([1, 2], 0, 0.2)
    with pytest.raises(rb.InputError, match="no forwards"):
        rb.Market.from_quotes(quotes)
    with pytest.warns(rb.AssumptionWarning, match="rate is 0"):
        market = rb.Market.from_quotes(replace(quotes, forward=np.array([110.0, 121])))
    assert market.spot == pytest.approx(100)
