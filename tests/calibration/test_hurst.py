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
