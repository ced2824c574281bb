import mpmath
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import gpu_rbergomi as rb

oracle = pytest.importorskip("py_lets_be_rational")
oracle_deviation = oracle.normalised_implied_volatility_from_a_transformed_rational_guess


@pytest.fixture(scope="module")
def options():
    """One hour to 30 years, and from the money out to prices of 1e-270."""
    rng, count = np.random.default_rng(0), 4000
    maturity = np.exp(rng.uniform(np.log(1 / 8760), np.log(30), count))
    vol = np.exp(rng.uniform(np.log(0.01), np.log(1.2), count))
    reach = rng.choice([0, 1e-8, 1e-3, 1, 5, 35], count) * rng.uniform(-1, 1, count)
    return vol, maturity, np.clip(vol * np.sqrt(maturity) * reach, -45, 45)


def oracle_prices(vol, maturity, k):
    rows = zip(k, vol * np.sqrt(maturity), strict=True)
    return np.array([oracle.normalised_black(-abs(x), s, 1) for x, s in rows]) * np.exp(k / 2)


def test_prices_agree_with_lets_be_rational(options):
    vol, maturity, k = options
    found = rb.black_price(vol, maturity=maturity, log_strike=k)
    np.testing.assert_allclose(found, oracle_prices(*options), rtol=1e-12)


def test_prices_agree_with_sixty_digits(options):
    def exact(vol, maturity, k):
        s, side = mpmath.mpf(vol) * mpmath.sqrt(maturity), 1 if k > 0 else -1
        d = -k / s + s / 2
        return float(side * (mpmath.ncdf(side * d) - mpmath.exp(k) * mpmath.ncdf(side * (d - s))))

    vol, maturity, k = (array[:500] for array in options)
    with mpmath.workdps(60):
        expected = [exact(*row) for row in np.column_stack([vol, maturity, k]).tolist()]
    found = rb.black_price(vol, maturity=maturity, log_strike=k)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_implied_vols_agree_with_lets_be_rational(options):
    _, maturity, k = options
    prices = oracle_prices(*options)
    rows = zip(prices * np.exp(-k / 2), k, strict=True)
    expected = [oracle_deviation(price, -abs(x), 1) for price, x in rows] / np.sqrt(maturity)
    vol, status = rb.implied_vol(prices, maturity=maturity, log_strike=k)
    np.testing.assert_allclose(vol, expected, rtol=1e-12)
    assert (status == "ok").all()


@given(st.floats(1e-300, 1 - 1e-14), st.floats(-5, 5), st.floats(1e-6, 100))
def test_any_price_within_its_bounds_has_a_vol_that_gives_it_back(fraction, k, maturity):
    price = fraction * min(1, np.exp(k))
    vol, status = rb.implied_vol(price, maturity=maturity, log_strike=k)
    assume(1e-90 < vol < 1000)
    assert status == "ok"
    assert rb.black_price(vol, maturity=maturity, log_strike=k) == pytest.approx(price, 1e-10, 0)


@given(st.floats(0.05, 1), st.floats(80, 125), st.sampled_from(["call", "put"]))
def test_in_the_money_prices_invert_too(vol, strike, kind):
    terms = {"maturity": 2, "strike": strike, "kind": kind, "forward": 100, "discount": 0.9}
    assert rb.implied_vol(rb.black_price(vol, **terms), **terms).vol == pytest.approx(vol, 1e-10)


def test_a_price_with_no_vol_says_why():
    prices = [-np.inf, 9.0, 10.0, 10.000000000000002, 100.0, np.inf]
    vol, status = rb.implied_vol(prices, maturity=1, strike=90, forward=100, kind="call")
    assert np.isnan(vol).all()
    reasons = np.repeat(["below_intrinsic", "no_time_value", "above_maximum"], 2)
    np.testing.assert_array_equal(status, reasons)


def test_zero_vol_is_the_intrinsic_value():
    found = rb.black_price(0, maturity=1, strike=[90, 100, 110], forward=100, kind="put")
    assert found.tolist() == [0, 0, 10]


def test_a_nan_price_is_refused():
    with pytest.raises(rb.InputError, match=r"price\[1\] is NaN"):
        rb.implied_vol([0.1, np.nan], maturity=1, log_strike=0)
