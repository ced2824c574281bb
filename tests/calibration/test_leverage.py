"""Leverages fitted to made-up quotes and to real ones, and fits that say where they miss."""

import datetime
import json
import os
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import gpu_rbergomi as rb
from benchmarks.exotics import MODEL
from benchmarks.family import CHAINS, MODELS
from benchmarks.leverage import BENT
from gpu_rbergomi.calibration import calibrate
from gpu_rbergomi.calibration.leverage import LeverageFit
from tests.support import ROOT, assert_within, rbergomi

pytestmark = pytest.mark.usefixtures("native")

MATURITY = np.array([[0.05], [0.15], [0.4], [1], [2], [4]])
STRIKES = np.sqrt(MATURITY) * np.linspace(-0.3, 0.13, 21)
FOLDER = os.environ.get("RBERGOMI_MARKET_DATA")
ON_REAL_CHAINS = pytest.mark.skipif(not FOLDER, reason="optional: RBERGOMI_MARKET_DATA is not set")


@cache
def quotes_of(model, half=1e-3):
    vols = rb.price(model, MATURITY, log_strike=STRIKES, paths=2**17, seed=9).implied_vol
    quotes = rb.Quotes.from_vols(MATURITY, STRIKES, vols, 100)
    return replace(
        quotes, bid=quotes.mid - half, ask=quotes.mid + half, discount=0 * quotes.mid + 1
    )


@cache
def fit_of(model, **options):
    return rb.calibrate(quotes_of(model), **options)


def at_the_quotes(fit):
    return fit.columns()["leverage"]


def test_a_models_own_smiles_give_a_leverage_of_1():
    fit = fit_of(MODEL, leverage=True)
    assert_within(at_the_quotes(fit), 1, 0.015)
    assert fit.inside_spread == 1
    assert not [warning for warning in fit.warnings if "leverage" in warning]


@pytest.mark.parametrize("family", ["rough_bergomi", "two_factor"])
def test_it_gives_back_every_expiry_on_fresh_paths(family):
    fit = fit_of(rb.Leveraged(MODELS["shifted"], BENT), leverage=True, family=family)
    assert np.unique(fit.quotes.maturity).tolist() == MATURITY.ravel().tolist()
    fresh = rb.price(
        fit.model, fit.quotes.maturity, log_strike=fit.quotes.log_strike, tol=6e-4, seed=5
    )
    assert np.mean(np.abs(fresh.implied_vol - fit.quotes.mid) < 1e-3) > 0.95
    assert fit.rmse < 5e-4 < fit.rmse_before / 3
    assert fit.inside_spread_before < 0.9


def test_it_is_steady_from_one_seed_to_the_next():
    truth = rb.Leveraged(MODELS["shifted"], BENT)
    one, other = (
        fit_of(truth, leverage=True, family="rough_bergomi"),
        fit_of(truth, leverage=True, seed=1),
    )
    assert_within(at_the_quotes(one), at_the_quotes(other), 0.1 * np.ptp(at_the_quotes(one)))


def test_it_runs_on_every_back_end(backend):
    quotes = quotes_of(MODELS["shifted"])
    quotes = quotes.without(quotes.maturity > 0.2, "long")
    found, expected = (
        rb.calibrate(quotes, leverage=True, paths=1024, backend=on) for on in (backend, "native")
    )
    assert_within(at_the_quotes(found), at_the_quotes(expected), 5e-3)
    assert found.rmse < found.rmse_before


def test_stale_and_crossed_quotes_are_named_and_do_not_bend_it():
    quotes, stale, crossed = quotes_of(MODEL), np.zeros(STRIKES.size), np.zeros(STRIKES.size)
    stale[[48, 70]], crossed[30] = (0.02, -0.015), 3e-3
    sides = {
        "mid": quotes.mid + stale,
        "bid": quotes.bid + stale + crossed,
        "ask": quotes.ask + stale,
    }
    fit = rb.calibrate(replace(quotes, **sides), leverage=True)
    assert "passes over 3 quotes that may be crossed or stale" in " ".join(fit.warnings)
    assert_within(np.delete(fit.errors, np.argsort(-np.abs(fit.errors))[:2]), 0, 1e-3)


def test_it_never_ends_worse_than_it_began(monkeypatch):
    def astray(model, *_):
        return LeverageFit(rb.Leveraged(model, BENT), [])

    monkeypatch.setattr(calibrate, "fit_leverage", astray)
    fit = rb.calibrate(quotes_of(MODEL), leverage=True)
    assert (fit.rmse, at_the_quotes(fit).tolist()) == (fit.rmse_before, [1] * len(fit.quotes))


def test_a_curve_that_is_held_stays_as_it_was():
    fit = rb.calibrate(quotes_of(MODEL), leverage=True, xi=0.05)
    assert (fit.model.xi, fit.rmse < fit.rmse_before / 5) == (0.05, True)


@pytest.mark.parametrize("option", [{"vix": "vix.csv"}, {"steps": 64}], ids=str)
def test_what_cannot_go_with_it_says_why(option):
    with pytest.raises(rb.InputError, match="cannot be used with leverage: the"):
        rb.calibrate(quotes_of(MODEL), leverage=True, **option)


def test_the_command_its_report_and_its_plot_show_before_and_after(tmp_path):
    files = "-o", "model.json", "--report", "report.json", "--plot", "fit.png"
    done = rbergomi("calibrate", ROOT / "examples/chain.csv", "--leverage", *files, cwd=tmp_path)
    assert (done.returncode, "Before the leverage: RMSE" in done.stdout) == (0, True)
    report, model = (
        json.loads((tmp_path / "report.json").read_text()),
        rb.Leveraged.load(tmp_path / "model.json"),
    )
    assert report["rmse"] <= report["before"]["rmse"]
    by_quote = report["by_quote"]
    np.testing.assert_allclose(
        model.leverage(by_quote["maturity"], by_quote["log_strike"]), by_quote["leverage"]
    )
    figure = rb.plot_calibration(fit_of(MODEL, leverage=True))
    assert "leverage" in [axes.get_ylabel() for axes in figure.axes]
    assert "no leverage" in [line.get_label() for line in figure.axes[0].lines]


def test_a_plain_fit_reports_every_expiry_and_warns_of_a_deal_where_it_misses(tmp_path):
    quotes = quotes_of(MODEL)
    tilt = np.where(quotes.maturity > 3, -0.1 * quotes.log_strike, 0)
    fit = rb.calibrate(
        replace(quotes, **{side: getattr(quotes, side) + tilt for side in ("bid", "mid", "ask")})
    )
    every = fit.by_expiry(every=True)
    assert (every["is_fitted"], every["rmse"][-1] > 0.02) == ([True] * 5 + [False], True)
    assert "far from the quotes at 1 of 6 expiries" in " ".join(fit.warnings)
    fit.model.save(tmp_path / "model.json")
    for model in fit.model, rb.RoughBergomi.load(tmp_path / "model.json"):
        rb.price(model, 2.5, strike=1, paths=1024)
        with pytest.warns(rb.ModelWarning, match="ends at 5 years, where this model's fit missed"):
            rb.price(model, [1, 5], strike=1, paths=1024)
        with pytest.warns(rb.ModelWarning, match=r"ends at 3\.5 years"):
            rb.price_exotic(model, rb.Asian([1, 3.5], 1), paths=1024)


def test_days_may_be_a_list_and_may_have_leverages(tmp_path):
    short = quotes_of(MODELS["shifted"])
    short, options = short.without(short.maturity > 0.5, "long"), {"paths": 2048, "leverage": True}
    days = [replace(short, date=datetime.date(2027, 1, day)) for day in (5, 4)]
    found, again = (rb.calibrate_days(days, checkpoint=tmp_path, **options) for _ in range(2))
    assert [day.day for day in found.fits] == [4, 5]
    for fit, recalled in zip(found.fits.values(), again.fits.values(), strict=True):
        assert (fit.model, fit.rmse_before) == (recalled.model, recalled.rmse_before)
    for number, day in enumerate(days):
        table = day.to_frame()[["maturity", "log_strike", "mid_vol"]].assign(date=str(day.date))
        table.to_csv(tmp_path / f"{number}.csv", index=False)
    assert len(rb.calibrate_days(sorted(tmp_path.glob("*.csv")), paths=2048).fits) == 2
    for given, words in (
        ([days[0]] * 2, "as an earlier one"),
        ([short], r"quotes\[0\] has no date"),
        ([], "empty"),
    ):
        with pytest.raises(rb.InputError, match=words):
            rb.calibrate_days(given)


@cache
def real(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rb.AssumptionWarning)
        return rb.read_quotes(Path(FOLDER) / name, **CHAINS[name][1])


@ON_REAL_CHAINS
@pytest.mark.slow
@pytest.mark.parametrize(("name", "share"), list(zip(CHAINS, [0.9, 0.99, 0.99], strict=False)))
def test_real_quotes_are_given_back(name, share):
    assert rb.calibrate(real(name), leverage=True).inside_spread > share


# For each of CHAINS, in vol points: the better of what releases 0.2 and 0.3 reached.
EARLIER = {
    "rough_bergomi": [0.2743, 1.6369, 0.4778, 0.3390, 0.2163],
    "shifted": [0.1582, 1.2062, 0.3079, 0.2653, 0.1590],
    "two_factor": [0.1527, 1.2065, 0.3042, 0.2570, 0.1175],
    "mixed": [0.1884, 1.3908, 0.3163, 0.2543, 0.1581],
    "quintic": [0.1049, 1.1017, 0.2235, 0.0946, 0.0949],
}


@ON_REAL_CHAINS
@pytest.mark.slow
@pytest.mark.parametrize("family", EARLIER)
def test_plain_fits_are_no_worse_than_those_of_earlier_releases(family):
    found = [100 * rb.calibrate(real(name), family=family).rmse for name in CHAINS]
    assert (np.divide(found, EARLIER[family]) < 1.05).all(), found
