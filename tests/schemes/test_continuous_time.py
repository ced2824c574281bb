"""The smoothed scheme's limit, its order, and the tolerance that rests on them."""

import numpy as np
import pytest

import gpu_rbergomi as rb
from benchmarks import exact
from benchmarks.random_models import Case, random_cases
from benchmarks.tolerance import fine_vols
from gpu_rbergomi.schemes import extrapolation
from gpu_rbergomi.schemes.base import Scenario
from tests.support import MODEL, SIGMAS, assert_within, smile

pytestmark = pytest.mark.usefixtures("native")
SMOOTH = rb.RoughBergomi(0.2, 1.5, -0.7, 0.04)


def on_grid(model, maturity, k, steps, paths=2**18):
    """In continuous time, from a finest grid of `steps`."""
    return fine_vols([Case(model, maturity, [k])], steps, paths, seed=0)


def measured_order(vols):
    coarse, middle, fine = vols
    return np.log((coarse - middle) / (middle - fine)) / np.log(4)


@pytest.mark.parametrize(
    ("model", "maturity", "k"),
    [(MODEL, 0.25, 0.1041), (SMOOTH, 0.5, 0.12), (rb.RoughBergomi(0.03, 3, -0.9, 0.04), 0.1, 0.1)],
)
def test_the_order_of_convergence_is_the_one_assumed(model, maturity, k, monkeypatch):
    monkeypatch.setattr(extrapolation, "blends", lambda *_: np.array([[[1.0, 0, 0], [0, 0, 1]]]))
    vols = [on_grid(model, maturity, k, steps, 2**20).implied_vol for steps in (32, 128, 512)]
    # Noise of 3e-5 in differences of 1e-3 or more is 0.03 in the order.
    assert_within(measured_order(vols), extrapolation.order(Scenario(model, maturity), 128), 0.1)


def test_the_hybrid_scheme_is_of_first_order_when_it_is_smooth():
    vols = [smile(SMOOTH, 0.5, 0.12, steps=n, paths=2**20).implied_vol for n in (16, 64, 256)]
    assert_within(measured_order(vols), 1, 0.1)


def test_extrapolation_removes_most_of_the_bias_and_reports_the_rest():
    coarse, fine = (on_grid(MODEL, 0.25, 0.1041, steps) for steps in (128, 4096))
    noise = np.hypot(coarse.implied_vol_stderr, fine.implied_vol_stderr)
    assert_within(coarse.implied_vol, fine.implied_vol, coarse.implied_vol_bias + 2 * noise)
    assert fine.implied_vol_bias < coarse.implied_vol_bias < 1e-3
    assert smile(log_strike=0.1041, steps=128, paths=2**18).implied_vol - fine.implied_vol > 4e-3


def test_both_schemes_agree_with_an_exact_simulation():
    k = [-0.2, 0, 0.12]
    coarse, fine = exact.exact_prices(SMOOTH, 0.5, k, [16, 64], batches=60).swapaxes(0, 1)
    for prices, steps in (coarse, 16), (fine + (fine - coarse) / 3, None):
        vol, noise = exact.vols_and_errors(prices, 0.5, k)
        found = smile(SMOOTH, 0.5, k, steps=steps, paths=2**18)
        assert_within(found.implied_vol, vol, SIGMAS * np.hypot(noise, found.implied_vol_stderr))


@pytest.mark.parametrize("estimator", ["auto", "mixed", "antithetic"])
def test_the_standard_error_takes_in_the_noise_of_extrapolating(estimator):
    """A deviation from 500 runs is good to about 3.5%."""
    runs = [smile(estimator=estimator, paths=4096, seed=seed) for seed in range(500)]
    claimed = np.sqrt(np.mean([run.implied_vol_stderr**2 for run in runs], axis=0))
    np.testing.assert_allclose(
        claimed, np.std([run.implied_vol for run in runs], axis=0), rtol=0.15
    )


def test_tol_holds_on_random_models():
    cases = list(random_cases(12, seed=3))
    fine = fine_vols(cases, steps=4096, paths=2**16)
    runs = [smile(*case, tol=1e-3, seed=seed) for seed, case in enumerate(cases)]
    assert np.mean(np.abs([run.implied_vol for run in runs] - fine.implied_vol) <= 1e-3) >= 0.93
    assert len({run.steps for run in runs}) > 1
