import numpy as np
import pandas as pd
import pytest
from scipy.linalg import cholesky, toeplitz

import gpu_rbergomi as rb
from tests.support import SIGMAS, assert_within


def exact_variances(hurst, days, count):
    """Their logarithms are fractional Brownian motions, by Cholesky's method."""
    powers = np.abs(np.arange(-1, days + 1)) ** (2 * hurst)
    factor = cholesky(toeplitz(np.diff(powers, 2) / 2))
    steps = np.random.default_rng(0).normal(size=(count, days)) @ factor
    return 0.04 * np.exp(0.3 * steps.cumsum(axis=1))


@pytest.mark.parametrize(
    ("hurst", "days", "missing"), [(0.03, 60, 0), (0.1, 1000, 0), (0.5, 250, 0), (0.1, 500, 0.4)]
)
def test_its_interval_covers_the_truth(hurst, days, missing):
    series = exact_variances(hurst, days, 400)
    series[np.random.default_rng(1).random(series.shape) < missing] = np.nan
    value, stderr = np.transpose([(f.hurst, f.stderr) for f in map(rb.estimate_hurst, series)])
    assert 0.90 <= np.mean(np.abs(value - hurst) <= 1.96 * stderr) <= 0.98
    assert_within(value.mean(), hurst, SIGMAS * value.std() / 20)


def test_a_series_dates_give_its_order_and_its_gaps():
    (values,) = exact_variances(0.1, 400, 1)
    series = pd.Series(values, pd.bdate_range("2020-01-01", periods=400))
    whole = rb.estimate_hurst(values)
    for same in series, series.sample(frac=1, random_state=0), np.sqrt(values), series.to_frame():
        assert rb.estimate_hurst(same).hurst == pytest.approx(whole.hurst)
    values[100:160] = np.nan
    found = rb.estimate_hurst(series.drop(series.index[100:160]))
    assert (found.hurst, found.days) == (pytest.approx(rb.estimate_hurst(values).hurst), 340)
    with pytest.raises(rb.InputError, match="two values for 2020-01-01"):
        rb.estimate_hurst(pd.concat([series, series]))


@pytest.mark.parametrize(
    ("variances", "message"),
    [
        ([0.04, 0.05] * 30 + [0], r"variances\[60\] is 0.*give NaN"),
        ([0.04, -1] * 30, r"variances\[1\] is -1"),
        ([0.04, 0.05, np.nan] * 20, "has 40 values, but must have at least 50"),
        ([0.04] * 100, "do not change"),
        ([0.04, *[np.nan] * 30] * 60, "too many gaps"),
        (np.ones((100, 2)), "one series"),
    ],
)
def test_a_series_that_cannot_serve_is_refused(variances, message):
    with pytest.raises(rb.InputError, match=message):
        rb.estimate_hurst(variances)


def realised_variances(hurst, eta, series, days=500):
    """Of five-minute returns."""
    model = rb.RoughBergomi(hurst, eta, -0.8, 0.04)
    options = {"paths": series, "keep": "price", "dtype": "float64", "backend": "native"}
    prices = rb.simulate(model, days / 252, steps=78 * days, **options).price
    return np.square(np.diff(np.log(prices))).reshape(series, days, 78).sum(axis=2)


@pytest.mark.parametrize(("hurst", "eta"), [(0.05, 2.3), (0.1, 1.9), (0.25, 1.5), (0.4, 1.2)])
@pytest.mark.slow
def test_the_interval_for_realised_variance_covers_the_truth(native, hurst, eta):
    count = 200
    series = realised_variances(hurst, eta, count)
    fits = [rb.estimate_hurst(variances, realised=True) for variances in series]
    found, stderr = np.array([(fit.hurst, fit.stderr) for fit in fits]).T
    assert np.mean(np.abs(found - hurst) < 1.96 * stderr) >= 0.9
    assert abs(found.mean() - hurst) < 4 * found.std() / np.sqrt(count)
    assert np.median(stderr) < 1.25 * found.std()


def test_averaging_biases_the_plain_estimate_and_not_the_one_that_allows_for_it(native):
    series = realised_variances(0.1, 1.9, 20)
    plain, allowing = (
        np.array([rb.estimate_hurst(each, realised=realised).hurst for each in series])
        for realised in (False, True)
    )
    assert abs(allowing.mean() - 0.1) < 4 * allowing.std() / np.sqrt(20) < plain.mean() - 0.1


@pytest.fixture(scope="module")
def a_path(native):
    model = rb.RoughBergomi(0.1, 1.9, -0.8, 0.04)
    paths = rb.simulate(model, maturity=4, steps=1000, paths=1, backend=native)
    days = pd.bdate_range("2019-01-01", periods=1001, name="date")
    return pd.DataFrame({"close": paths.price[0], "variance": paths.variance[0]}, days).astype(
        float
    )


@pytest.mark.parametrize(
    ("series", "said"),
    [
        (lambda path: np.log(path.close).diff().rolling(21).std(), "rolling window of 21 days"),
        (lambda path: np.log(path.close).diff().rolling(5).std(), "rolling window of 5 days"),
        (lambda path: np.log(path.close).diff() ** 2, "single squared returns"),
        (lambda path: path.close, "looks like prices"),
        (lambda path: path.variance.asfreq("D").ffill(), "weekends are filled"),
    ],
)
def test_a_series_that_is_not_each_days_variance_is_named(a_path, series, said):
    with pytest.warns(rb.AssumptionWarning, match=said):
        rb.estimate_hurst(series(a_path))


def test_dates_put_a_table_in_order_in_any_form(a_path, tmp_path):
    expected, shuffled = rb.estimate_hurst(a_path.variance), a_path.sample(frac=1, random_state=0)
    shuffled.variance.to_csv(file := tmp_path / "variances.csv", date_format="%d/%m/%Y")
    as_text = shuffled.variance.set_axis(shuffled.index.astype(str))
    for given in file, as_text, shuffled.variance.reset_index(), shuffled.variance.to_period("D"):
        assert rb.estimate_hurst(given).hurst == pytest.approx(expected.hurst, rel=1e-12)
    assert rb.estimate_hurst(shuffled, column="variance").hurst == expected.hurst
    with pytest.raises(rb.InputError, match="no one column of variances"):
        rb.estimate_hurst(shuffled)


def test_a_stray_date_adds_no_work(a_path, monkeypatch):
    dated = a_path.variance.set_axis(a_path.index.astype(str))
    stray, sizes = pd.concat([dated, pd.Series({"9999-12-31": 0.04})]), []
    transform = np.fft.rfft
    monkeypatch.setattr(np.fft, "rfft", lambda a, n: sizes.append(n) or transform(a, n))
    assert rb.estimate_hurst(stray).hurst == pytest.approx(rb.estimate_hurst(dated).hurst, rel=1e-9)
    assert max(sizes) <= 4096


def test_a_table_of_highs_and_lows_gives_each_days_range(native):
    days, model = 800, rb.RoughBergomi(0.3, 1.5, -0.8, 0.04)
    prices = rb.simulate(model, days / 252, steps=78 * days, paths=1, backend=native).price
    by_day = prices[0, 1:].reshape(days, 78).astype(float)
    bars = {"High": by_day.max(axis=1), "Low": by_day.min(axis=1), "Close": by_day[:, -1]}
    found = rb.estimate_hurst(pd.DataFrame(bars, pd.bdate_range("2020-01-01", periods=days)))
    ranges = np.log(bars["High"] / bars["Low"])
    assert found.hurst == rb.estimate_hurst(ranges**2, realised=True).hurst
    assert abs(found.hurst - 0.3) < 4 * found.stderr
