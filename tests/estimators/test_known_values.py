"""Long runs against values from elsewhere. The contract suite ties the other back ends to this."""

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from benchmarks import coverage, paper
from benchmarks.reproduce import four_ways
from tests.support import PAPERS_FIVE, ROOT, SIGMAS, assert_within

REFERENCES = pd.read_csv(ROOT / "tests/estimators/references.csv", dtype={"steps": str})
CASES = dict(list(REFERENCES.groupby(["hurst", "eta", "rho", "xi", "maturity", "steps"])))


@pytest.mark.parametrize("estimator", ["auto", "mixed"])
@pytest.mark.parametrize("case", [case for case in CASES if case[-1] != "limit"], ids=str)
@pytest.mark.slow
def test_references_on_a_grid(native, case, estimator):
    rows, (*parameters, maturity, steps) = CASES[case], case
    options = {"steps": int(steps), "paths": 2**21, "estimator": estimator, "backend": native}
    found = rb.price(
        rb.RoughBergomi(*parameters), maturity, log_strike=rows.log_strike, kind="call", **options
    )
    name = {"implied_vol": "implied_vol", "call_price": "price"}[rows.quantity.iloc[0]]
    noise = getattr(found, f"{name}_stderr")
    assert_within(getattr(found, name), rows.value, rows.uncertainty + 3 * noise)


@pytest.mark.parametrize("case", [case for case in CASES if case[-1] == "limit"], ids=str)
def test_references_in_continuous_time(native, case):
    rows, (*parameters, maturity, _) = CASES[case], case
    found = rb.price(rb.RoughBergomi(*parameters), maturity, log_strike=rows.log_strike, tol=4e-4)
    assert (found.status == "ok").all()
    assert_within(found.implied_vol, rows.value, rows.uncertainty + 4e-4)


@pytest.mark.parametrize("estimator", PAPERS_FIVE)
@pytest.mark.parametrize("rho", [-0.9, 0.0])
@pytest.mark.slow
def test_table_3_and_the_standard_errors(native, rho, estimator):
    """A deviation from 1,000 runs is good to about 2.5%."""
    vols, errors = coverage.many(rho, 1000, estimator=estimator, paths=1000, backend=native)
    expected = np.array(paper.TABLE_3[rho][estimator][0]) / 100
    if estimator in ("antithetic", "controlled"):
        # The printed rows of these two are not those of pairs: see the next test.
        expected = coverage.baseline_vols(rho, 1000, 600, estimator).std(axis=0)
    np.testing.assert_allclose(vols.std(axis=0), expected, rtol=0.15)
    np.testing.assert_allclose(np.sqrt((errors**2).mean(axis=0)), vols.std(axis=0), rtol=0.1)


@pytest.mark.slow
def test_four_paths_a_draw_give_the_printed_antithetic_and_controlled_rows(native):
    """Ours are good to 3.2% and the printed ones to 2.2%. Pairs are out by up to 26%."""
    for (rho, estimator), vols in four_ways.vols(500, native).items():
        printed = paper.TABLE_3[rho][estimator][0]
        np.testing.assert_allclose(100 * vols.std(axis=0), printed, rtol=SIGMAS * 0.039)


@pytest.mark.parametrize("rho", [-0.9, 0.0])
@pytest.mark.slow
def test_autos_intervals_hold_the_known_value(native, rho):
    """The share of 1,000 is good to 0.7%."""
    vols, errors = coverage.many(rho, 1000, paths=4096, backend=native)
    held = (np.abs(vols - paper.KNOWN_VOLS[rho]) <= 1.96 * errors).mean(axis=0)
    assert_within(held, 0.95, 0.03)
    bias_noise = vols.std(axis=0) / np.sqrt(1000)
    assert_within(
        vols.mean(axis=0), paper.KNOWN_VOLS[rho], paper.UNCERTAINTY[rho] + SIGMAS * bias_noise
    )


@pytest.mark.slow
def test_cross_fitting_adds_no_bias_even_on_very_few_paths(native):
    """Slopes fitted in sample are ten standard errors out here."""
    options = {"steps": 16, "backend": native}
    truth = paper.smile(-0.9, paths=2**22, seed=2**40, **options).price
    prices = np.array([paper.smile(-0.9, paths=256, seed=s, **options).price for s in range(3000)])
    assert_within(prices.mean(axis=0), truth, SIGMAS * prices.std(axis=0) / np.sqrt(3000))


@pytest.mark.parametrize(("rho", "mixed", "gain"), [(-0.9, 0.13, 4), (0.0, 0.055, 80)])
@pytest.mark.slow
def test_auto_has_far_less_error_a_path_than_mixed(native, rho, mixed, gain):
    """Mixed's squared errors are the means of the squares of its rows of Table 3."""
    vols, _ = coverage.many(rho, 60, paths=2**16, backend=native)
    assert coverage.squared_error(vols, rho, 2**16) < mixed / gain
