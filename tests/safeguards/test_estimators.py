"""The cases that the estimators' safeguards are there for. tools/mutants.toml says which is which.
Most are made of numbers whose answer is known."""

import numpy as np
import pytest
from scipy import stats

from gpu_rbergomi.backends.sums import SCRAMBLES
from gpu_rbergomi.estimators import moments, scrambles


def test_an_interval_from_normal_scrambles_covers_95_percent():
    """A share of 200,000 is good to 0.05%. With the normal quantile it would be 94.1%."""
    means = np.random.default_rng(0).standard_normal((200_000, SCRAMBLES))
    left_out = (means.sum(axis=1, keepdims=True) - means) / (SCRAMBLES - 1)
    is_covered = np.abs(means.mean(axis=1)) <= stats.norm.ppf(0.975) * scrambles.jackknife_error(
        left_out
    )
    assert is_covered.mean() == pytest.approx(0.95, abs=0.002)


def in_sample(x, control, block_samples=10**9):
    """The paper's estimate and its error."""
    black = np.array([x, control])
    sums = np.array([[len(x)]]), black.sum(axis=1, keepdims=True), black @ black.T
    found = moments.Moments(*(each[None, None] for each in sums), np.zeros(1, int))
    with np.errstate(all="ignore"):
        return [each.item() for each in moments.in_sample(found, block_samples, False)]


def test_the_bias_of_a_budget_from_its_own_paths_does_not_average_away():
    """With a perfect control there is no noise, and the bias is all that is left."""
    control = np.random.default_rng(0).standard_normal(10_000)
    _, error = in_sample(1 + control, control, block_samples=1000)
    assert error == pytest.approx(0.5 / 1000, rel=0.05)


def test_a_control_that_is_all_rounding_is_not_magnified_into_the_price():
    """It follows X to float32's last digit, and its mean is out by a tenth of that digit."""
    noise = np.random.default_rng(0).standard_normal(1000)
    mean, error = in_sample(1 + noise, 1e-7 * (noise + 0.1))
    assert abs(mean - 1) < 4 * error
