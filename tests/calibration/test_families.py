"""Fits of the other families, and of the VIX beside SPX."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from benchmarks.family import MODELS
from tests.support import ROOT, assert_within, exit_code

pytestmark = pytest.mark.usefixtures("native")
TIMES = np.array([[0.03], [0.1], [0.3], [1.0]])


def spx_of(model):
    log_strikes = np.sqrt(model.xi * TIMES) * np.linspace(-1.6, 0.8, 9)
    return rb.Quotes.from_vols(
        TIMES, log_strikes, rb.price(model, TIMES, log_strike=log_strikes, tol=1e-4).implied_vol
    )


def vix_of(model, times=TIMES[1:3]):
    """As a vendor has them, in points."""
    strikes = rb.price_vix(model, times, paths=2**12).future * np.exp(
        np.sqrt(times) * np.linspace(-0.4, 1.2, 7)
    )
    found = rb.price_vix(model, times, strike=strikes, paths=2**15).to_frame()
    return found.assign(strike=100 * found.strike, future=100 * found.future)[
        ["maturity", "strike", "future", "implied_vol"]
    ]


@pytest.mark.parametrize("family", ["shifted", "two_factor"])
@pytest.mark.slow
def test_known_parameters_are_recovered_from_spx(family):
    model = MODELS[family]
    fit = rb.calibrate(spx_of(model), family=family, min_delta=0.01, paths=2**16)
    assert fit.converged
    assert fit.rmse < 3e-4
    for name, noise in fit.stderr.items():
        error = np.hypot(noise, fit.quote_stderr[name])
        assert_within(fit.model.parameters()[name], model.parameters()[name], 4 * error)
        assert error < 0.25 * max(abs(model.parameters()[name]), 0.1), name
    assert_within(np.sqrt(fit.model.curve.variance_swap(TIMES)), 0.2, 2e-3)


def test_known_parameters_are_recovered_from_spx_and_the_vix_together():
    model = MODELS["mixed"]
    fit = rb.calibrate(spx_of(model), family="mixed", vix=vix_of(model), min_delta=0.01)
    assert_within([fit.rmse, fit.vix_rmse / 10, fit.future_rmse], 0, 6e-4)
    assert fit.model.parameters() == pytest.approx(model.parameters(), rel=0.1)


@pytest.mark.slow
def test_a_known_quintic_is_recovered_to_within_the_errors_of_its_fit():
    """The fit holds the kernel's weight at 8, and the coefficients make up the difference. Its
    second rate is kept from the first, as two equal exponentials could share their weight."""
    model, options = MODELS["quintic"], {"bounds": {"rate_1": (0.5, 2)}, "paths": 2**16}
    fit = rb.calibrate(
        spx_of(model), family="quintic", vix=vix_of(model), min_delta=0.01, **options
    )
    assert_within([fit.rmse, fit.vix_rmse, fit.future_rmse], 0, 6e-4)
    known, found = model.parameters(), fit.model.parameters()
    for power in range(6):
        known[f"coefficient_{power}"] *= (known["weight_0"] / found["weight_0"]) ** (power - 1)
    errors = {name: np.hypot(noise, fit.quote_stderr[name]) for name, noise in fit.stderr.items()}
    # The model has one exponential. So the fit's second has no weight, and any rate.
    assert_within(found["weight_1"], 0, 4 * errors["weight_1"])
    for name in known.keys() - {"weight_0", "coefficient_1"}:
        error = errors[name]
        assert_within(found[name], known[name], 4 * error)
        assert error < 0.2 * max(abs(known[name]), 0.6), name


def test_the_weights_say_which_market_gives_way():
    spx, vix = spx_of(MODELS["quintic"]), vix_of(MODELS["quintic"])
    light, heavy = (rb.calibrate(spx, vix=vix, vix_weight=w, future_weight=w) for w in (0, 1))
    assert isinstance(heavy.model, rb.RoughBergomi)
    assert light.rmse < heavy.rmse
    assert light.vix_rmse > heavy.vix_rmse


def test_parameters_can_be_fixed_bounded_and_started_from():
    model, quotes = MODELS["shifted"], spx_of(MODELS["shifted"])
    options = {
        "family": "shifted",
        "initial": model,
        "xi": 0.04,
        "paths": 2**12,
        "estimator": "mixed",
    }
    fit = rb.calibrate(quotes, hurst=-0.1, bounds={"rho": (-0.6, 0)}, **options)
    assert (fit.model.kernel.hurst, fit.model.xi, set(fit.stderr)) == (
        -0.1,
        0.04,
        {"shift", "eta", "rho"},
    )
    assert 0 < fit.stderr["eta"] < 0.2
    assert "rho rests on a bound" in fit.warnings[0]
    assert np.isnan([fit.vix_rmse, fit.future_rmse]).all()


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"family": "quartic"}, "Did you mean 'quintic'"),
        ({"family": "two_factor", "hurst": 0.1}, "has only rate_0"),
        ({"family": "mixed", "initial": MODELS["shifted"]}, "not of the family mixed"),
        ({"family": "shifted", "bounds": {"shift": (0, 1)}}, "a low and a high above 0"),
        ({"vix": ROOT / "examples/chain.csv"}, "no VIX future|not on the VIX"),
        (
            {"vix": pd.DataFrame({"maturity": [0.1], "strike": [20], "iv": [0.9], "spot": [19]})},
            "no column of the VIX's futures",
        ),
        ({"on_vix": True}, "Give the VIX's options as vix"),
        ({"vix_weight": -1}, "vix_weight is -1"),
    ],
)
def test_bad_requests_are_named(options, complaint):
    with pytest.raises(rb.InputError, match=complaint):
        rb.calibrate(ROOT / "examples/chain.csv", **options)


def test_a_vix_chain_of_prices_gives_its_futures_by_parity():
    terms = pd.MultiIndex.from_product(
        [[14, 17, 20, 24, 30], ["C", "P"]], names=["strike", "type"]
    ).to_frame()
    price = rb.black_price(
        0.9, maturity=(34 - 6.5 / 24) / 365, strike=terms.strike, kind=terms.type, forward=21
    )
    chain = terms.assign(
        underlying="^VIX", spot=15, expiry="2027-02-17", bid=price - 0.01, ask=price + 0.01
    )
    quotes = rb.read_quotes(chain, date="2027-01-14", on_vix=True)
    assert_within([quotes.forward / 21, quotes.mid / 0.9], 1, 1e-6)
    with pytest.raises(rb.InputError, match="on_vix=True"):
        rb.read_quotes(chain, date="2027-01-14")


def test_the_commands_fit_jointly_and_price_with_the_model(tmp_path, capsys):
    model = MODELS["two_factor"]
    files = {n: tmp_path / n for n in ("spx.csv", "vix.csv", "m.json", "r.json", "f.png")}
    spx_of(model).to_frame()[["maturity", "log_strike", "mid_vol"]].to_csv(
        files["spx.csv"], index=False
    )
    vix_of(model).to_csv(files["vix.csv"], index=False)
    model.save(files["m.json"])
    flags = "--family", "two_factor", "--vix", files["vix.csv"], "--initial", files["m.json"]
    outputs = "-o", files["m.json"], "--report", files["r.json"], "--plot", files["f.png"]
    assert exit_code("calibrate", files["spx.csv"], *flags, *outputs) == 0
    assert "VIX futures: RMSE 0.0" in capsys.readouterr().out
    report = json.loads(files["r.json"].read_text())
    assert (report["family"], len(report["vix"]["by_expiry"]["future"])) == ("two_factor", 2)

    book = ROOT / "examples/vix_book.csv"
    assert exit_code("vix", book, "--model", files["m.json"], "-o", tmp_path / "out.csv") == 0
    terms = {
        "strike": [0.16, 0.25, 0.35],
        "kind": ["put", "call", "call"],
        "discount": np.exp(-0.04 / np.array([12, 12, 2])),
    }
    expected = rb.price_vix(rb.VolterraModel.load(files["m.json"]), [1 / 12, 1 / 12, 0.5], **terms)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").price, 100 * expected.price)


def test_a_bad_row_of_a_vix_book_stops_no_other():
    rows = [
        ("VIX", 20, "E"),
        ("SPX", 25, "E"),
        ("VIX", 0.2, "E"),
        ("VIX", 4000, "E"),
        ("VIX", 20, "American"),
    ]
    book = pd.DataFrame(rows, columns=["underlying", "strike", "style"]).assign(
        days=30, kind="call"
    )
    status = rb.price_vix_book(book, MODELS["quintic"], rate=0.04, paths=1024).status
    causes = (
        "ok",
        "on SPX, not on the VIX",
        "is a decimal",
        "as a decimal is 40",
        "style is 'American'",
    )
    assert [cause in each for cause, each in zip(causes, status, strict=True)] == [True] * 5


def misses_at_the_money(model, quotes):
    times, rows = zip(*quotes.expiries(), strict=True)
    quoted = [np.interp(0, quotes.log_strike[each], quotes.mid[each]) for each in rows]
    return rb.price(model, times, log_strike=0, tol=3e-4).implied_vol - quoted


@pytest.mark.parametrize("family", ["rough_bergomi", "shifted"])
def test_the_curve_matches_the_money_outside_the_range_that_is_fitted(family):
    """There the market is of another model, whose swaps lie elsewhere beside its money."""
    times = np.array([[0.005], [0.1], [0.3], [1.0], [5.0]])
    log_strikes = 0.2 * np.sqrt(times) * np.linspace(-1.6, 0.8, 13)
    vols = rb.price(MODELS["shifted"], times, log_strike=log_strikes).implied_vol
    vols[[0, -1]] = [[0.3], [0.25]]
    quotes = rb.Quotes.from_vols(times, log_strikes, vols)
    fit = rb.calibrate(quotes, family=family, paths=2**13)
    with pytest.warns(rb.ModelWarning, match="missed the quotes"):  # in the wings
        assert_within(misses_at_the_money(fit.model, quotes)[[0, -1]], 0, 2e-3)


@pytest.mark.parametrize("family", ["rough_bergomi", "shifted"])
@pytest.mark.slow
def test_wider_spreads_leave_the_parameters_less_sure(family):
    quotes = spx_of(MODELS["shifted"])
    narrow, wide = (
        rb.calibrate(
            replace(quotes, bid=quotes.mid - half, ask=quotes.mid + half),
            family=family,
            paths=2**12,
        ).quote_stderr["rho"]
        for half in (0.001, 0.03)
    )
    assert wide > 2 * narrow
