"""Books on baskets, rows on the VIX, and Greeks to an accuracy."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from benchmarks import notes
from benchmarks.exotics import MARKET, MODEL, MONTHS, QUARTERS
from tests.support import ROOT, SIGMAS, allowed, assert_within, rbergomi

FILE, BOOK = ROOT / "examples/basket.json", ROOT / "examples/notes.csv"
BASKET, MARKETS = rb.Basket.load(FILE), rb.Basket.load_markets(FILE)
PUT = {"product": "european", "maturity": 1, "strike": 1, "kind": "put"}
ON_PATHS = [
    rb.WorstOf(rb.Autocallable(np.arange(1, 9) / 4, 1, 0.025, 0.65, coupon_barrier=0.75)),
    rb.WorstOf(
        rb.Autocallable(
            QUARTERS, np.inf, 0.025, 0.7, coupon_barrier=0.75, issuer_call_dates=QUARTERS[:3]
        ),
        ["SPX", "RTY"],
    ),
    rb.Weighted(rb.BufferedNote(2, 0.1, 0.25), {"SPX": 0.5, "NDX": 0.5}),
]
QUICK = {"paths": 2048, "market": MARKETS}


def priced(*rows, **options):
    return rb.price_book(pd.DataFrame(rows), BASKET, **QUICK | options)


def test_a_books_rows_are_the_products_that_they_name(native):
    found = rb.price_book(BOOK, BASKET, market=FILE, paths=2**14, greeks=True)
    assert (found.status == "ok").all()
    expected = rb.price_exotic(
        BASKET, ON_PATHS, MARKETS, paths=2**14, greeks=True, seed=1
    ).to_frame()
    for name in "price", "delta_RTY", "vega_NDX", "d_correlation":
        noise = SIGMAS * np.hypot(found[f"{name}_stderr"][:3], expected[f"{name}_stderr"])
        assert_within(found[name][:3], expected[name], noise)
    hedge = pd.read_csv(BOOK).loc[[3], ["maturity", "strike", "kind"]]
    alone = rb.price_book(
        hedge, BASKET.models["RTY"], market=MARKETS["RTY"], paths=2**14, greeks=True
    )
    assert found.loc[3, ["price", "delta_RTY", "delta_SPX"]].tolist() == [
        *alone.loc[3, ["price", "spot_delta"]],
        0,
    ]
    assert found.loc[4, ["price", "delta_SPX", "vega_SPX"]].tolist() == pytest.approx([6000, 1, 0])


@pytest.mark.parametrize(
    ("cells", "product"),
    [
        ({"basket": "Worst-of"}, rb.WorstOf),
        (
            {"basket": "best of", "underlyings": "^spx; RTY Index"},
            lambda p: rb.BestOf(p, ["SPX", "RTY"]),
        ),
        ({"basket": "worst", "ticker": ["NDX", "SPX"]}, lambda p: rb.WorstOf(p, ["SPX", "NDX"])),
        (
            {"basket": "weighted", "underlying": "RTY/SPX", "weights": "70% 30%"},
            lambda p: rb.Weighted(p, {"SPX": 0.3, "RTY": 0.7}),
        ),
        (
            {
                "basket": "worst_of",
                "underlying": "RTY SPX",
                "initial": "2400 5500",
                "strike": "100%",
            },
            lambda p: rb.WorstOf(p, ["SPX", "RTY"], initial={"SPX": 5500, "RTY": 2400}),
        ),
    ],
)
def test_the_ways_to_write_a_level(native, cells, product):
    own = product(rb.European(1, 1, "put"))
    expected = rb.price_exotic(BASKET, own, **QUICK).price
    assert priced(PUT | cells).price.item() == priced({"product": own}).price.item() == expected


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({}, "could be on any of SPX, NDX and RTY"),
        ({"underlying": "SPX NDX"}, "say how they make its level"),
        ({"underlying": "SX5E"}, "no asset 'SX5E'"),
        ({"underlying": "SPX SPX", "basket": "worst_of"}, "an asset twice"),
        ({"basket": "rainbow"}, "basket is 'rainbow'"),
        ({"basket": "worst_of", "strike": 5000}, "level that starts at 1"),
        ({"basket": "worst_of", "weights": "0.5 0.3 0.2"}, "not weighted"),
        ({"basket": "weighted", "weights": "0.5 0.5"}, "one for each of SPX, NDX and RTY"),
        ({"basket": "worst_of", "initial": "6000"}, "one for each of SPX, NDX and RTY"),
        ({"basket": "worst_of", "rate": 0.01}, "markets are its own"),
        ({"basket": "worst_of", "product": "share", "strike": None, "kind": None}, "on one asset"),
        ({"underlying": "SPX", "weights": "1", "strike": 6000}, "weights, but no basket"),
    ],
)
def test_a_row_that_does_not_fit_the_basket_is_at_fault_alone(native, cells, words):
    found = priced(PUT | cells, PUT | {"underlying": "SPX", "strike": 6000})
    assert (found.status[0].startswith("bad_input"), found.status[1]) == (True, "ok")
    assert words in found.status[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"market": None}, "no market for SPX, NDX and RTY"),
        ({"market": {"SPX": MARKET, "NDX": MARKET}}, "no market for RTY"),
        ({"spot": 100}, "spot= is for one asset"),
    ],
)
def test_every_asset_needs_a_market(options, words):
    with pytest.raises(rb.InputError, match=words):
        priced(PUT | {"basket": "worst_of"}, **options)


def test_a_row_on_several_assets_is_never_priced_on_one(native):
    rows = pd.DataFrame([PUT | {"product": "asian", "fixings": 4, "basket": "worst_of"}])
    for book in rows, pd.DataFrame({"product": ON_PATHS[:1]}):
        with pytest.raises(rb.InputError, match="must be a Basket"):
            rb.price_book(book, MODEL, spot=1)


def test_a_live_note_in_a_book_takes_its_fixings_from_the_histories(native):
    days = pd.bdate_range("2026-06-01", "2027-01-14")
    markets = {
        name: replace(
            m, date="2027-01-15", history=pd.Series(np.linspace(1.2, 1, len(days)) * m.spot, days)
        )
        for name, m in MARKETS.items()
    }
    dates, terms = (
        ["2026-12-15", "2027-06-15"],
        {"strike_date": "2026-06-15", "coupon_barrier": 0.7},
    )
    terms |= {"trigger": 1, "coupon": 0.04, "protection": 0.6, "payment_lag": 5 / 365}
    row = {"product": "autocallable", "basket": "worst_of", "dates": " ".join(dates), **terms}
    expected = rb.price_exotic(
        BASKET, rb.WorstOf(rb.Autocallable(dates, **terms)), markets, paths=2048
    )
    assert priced(row, market=markets).price.item() == pytest.approx(expected.price)


def test_the_totals_add_up_the_rows_on_every_back_end(backend):
    book, options = pd.read_csv(BOOK).drop(1), {"backend": backend, "paths": 1024, "market": FILE}
    options |= {"dtype": "float64", "steps": 32}
    shocks = {"spot_shocks": [-0.1], "vol_shocks": [0.02], "buckets": [1]}
    found, on_numpy = (
        rb.risk(book, BASKET, **options | {"backend": each}, **shocks)
        for each in (backend, "numpy")
    )
    pd.testing.assert_frame_equal(found.to_frame(), on_numpy.to_frame(), rtol=1e-5, atol=1e-3)
    rows = rb.price_book(book, BASKET, greeks=True, **options)
    assert found.value == pytest.approx(rows.price @ book.quantity)
    for name in "delta", "vega":
        sums = [rows[f"{name}_{asset}"] @ book.quantity for asset in found.assets]
        np.testing.assert_allclose(getattr(found, f"{name}_by_asset"), sums, 1e-6)
    assert np.isnan(found.delta)
    assert found.vega == pytest.approx(found.vega_by_asset.sum())


def test_shocks_and_theta_match_fresh_values(native):
    book, options = notes.desk_book(6), {"paths": 2**15}
    found = rb.risk(
        book,
        notes.INDICES,
        market=notes.INDEX_MARKETS,
        spot_shocks=[-0.2],
        vol_shocks=[0.05],
        **options,
    )
    models = {n: replace(m, xi=(m.xi**0.5 + 0.05) ** 2) for n, m in notes.INDICES.models.items()}
    markets = {n: replace(m, spot=0.8 * m.spot) for n, m in notes.INDEX_MARKETS.items()}
    shocked = rb.price_exotic(
        notes.INDICES.with_models(models), book["product"], markets, seed=1, **options
    )
    noise = np.hypot(
        found.value_stderr, np.hypot(found.shocks_stderr, 1e6 * shocked.price_stderr.sum())
    )
    assert_within(found.value + found.shocks, shocked.price @ book.quantity, SIGMAS * noise)
    assert SIGMAS * noise < 0.06 * abs(found.shocks)

    def value(elapsed):
        put = rb.WorstOf(rb.European(0.5 - elapsed, 1, "put"))
        return rb.price_exotic(BASKET, put, MARKETS, paths=2**17, dtype="float64").price

    row = pd.DataFrame([PUT | {"basket": "worst_of", "maturity": 0.5, "quantity": 1}])
    found = rb.risk(row, BASKET, market=MARKETS, **options)
    assert_within(found.theta, (value(0.01) - value(-0.01)) / 0.02, 1.2 * allowed(found, "theta"))
    assert allowed(found, "theta") < 0.05 * abs(found.theta)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_paths(native):
    few, many = (notes.peak_memory(10, paths=paths, threads=1) for paths in (2**16, 2**18))
    assert many < 1.2 * few


def test_the_commands_take_a_basket(native, tmp_path):
    flags = BOOK, "--model", FILE, "--paths", 2048
    found = pd.read_csv(io.StringIO(rbergomi("price", *flags, "--greeks").stdout))
    expected = rb.price_book(BOOK, BASKET, greeks=True, **QUICK)
    np.testing.assert_allclose(*(each[["price", "delta_NDX"]] for each in (found, expected)))
    done = rbergomi(
        "risk",
        *flags,
        "-o",
        "risk.csv",
        "--plot",
        "risk.png",
        "--provenance",
        "p.json",
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stderr
    found, expected = pd.read_csv(tmp_path / "risk.csv"), rb.risk(BOOK, BASKET, **QUICK)
    np.testing.assert_allclose(
        found[found.measure == "delta_by_asset"].value, expected.delta_by_asset
    )
    assert "is a basket" in rbergomi("vix", "--model", FILE, "--maturity", 0.1).stderr


ON_THE_VIX = pd.DataFrame(
    {
        "underlying": ["VIX", "VIX", "VIX", "SPX"],
        "product": ["european", "european", "future", "european"],
        "maturity": [0.1, 0.5, 0.25, 0.5],
        "strike": [16, 25, 17, 100],
        "kind": ["put", "call", None, "put"],
        "quantity": [10, -5, 3, 1],
    }
)


def vix_value(model, elapsed=0.0):
    times = ON_THE_VIX.maturity[:3].to_numpy() - elapsed
    terms = {"strike": [0.16, 0.25, 0.17], "kind": ["put", "call", "call"], "seed": 1}
    found = rb.price_vix(model, times, discount=MARKET.discount(times), **terms)
    return 100 * np.append(found.price[:2], found.future[2] - 0.17) @ ON_THE_VIX.quantity[:3]


def test_risk_adds_up_rows_on_the_vix(native):
    found = rb.risk(ON_THE_VIX[:3], MODEL, market=MARKET, paths=2**16)
    up, down, shocked = (vix_value(replace(MODEL, xi=vol**2)) for vol in (0.201, 0.199, 0.25))
    expected = {"value": vix_value(MODEL), "vega": (up - down) / 0.002, "delta": 0}
    expected["theta"] = (vix_value(MODEL, 1e-3) - vix_value(MODEL, -1e-3)) / 2e-3
    for name, value in expected.items():
        assert_within(getattr(found, name), value, 1.5 * allowed(found, name) + 2e-3 * abs(value))
    assert_within(
        found.shocks[:, 2], shocked - expected["value"], 1.5 * allowed(found, "shocks")[:, 2]
    )
    assert found.hedge_delta * found.vega < 0  # as the vol rises when the spot falls
    whole, rest = (
        rb.risk(b, MODEL, market=MARKET, paths=2**16) for b in (ON_THE_VIX, ON_THE_VIX[3:])
    )
    assert whole.vega == pytest.approx(found.vega + rest.vega)


def test_on_a_basket_they_are_on_its_spx(backend):
    options = {"paths": 1024, "backend": backend, "spot_shocks": 0, "vol_shocks": 0}
    alone = rb.risk(ON_THE_VIX[:3], BASKET.models["SPX"], market=MARKETS["SPX"], **options)
    found = rb.risk(ON_THE_VIX[:3], BASKET, market=MARKETS, **options)
    assert [found.value, *found.vega_by_asset] == pytest.approx([alone.value, alone.vega, 0, 0])
    with pytest.raises(rb.InputError, match="needs an asset SPX"):
        rb.risk(ON_THE_VIX[:3], notes.THREE, market=dict.fromkeys("ABC", MARKET))


NOTE = pd.DataFrame({"product": [rb.Autocallable(MONTHS, 1, 0.007, 0.7)], "quantity": 1e4})


def test_greeks_are_brought_to_the_accuracy_that_is_asked_for(native):
    usual, found = (
        rb.risk(NOTE, MODEL, market=MARKET, greek_tol=tol) for tol in (None, {"theta": 60})
    )
    assert 1.96 * found.theta_stderr + found.theta_bias <= 60 < usual.theta_stderr
    assert_within(found.theta, usual.theta, allowed(usual, "theta"))
    assert (found.value, found.delta, found.greeks_missed) == (usual.value, usual.delta, ())
    book = pd.DataFrame([{"product": rb.Asian(QUARTERS, 100), "quantity": 1}])
    found = rb.risk(book, MODEL, market=MARKET, greek_tol=0.01)
    for name in "delta", "gamma", "theta", "vega":
        error = 1.96 * getattr(found, f"{name}_stderr") + getattr(found, f"{name}_bias")
        assert error <= 0.01 * abs(getattr(found, name))


def test_one_that_max_paths_stops_short_is_named(native, tmp_path):
    with pytest.warns(rb.AssumptionWarning, match="greek_tol was met for theta"):
        found = rb.risk(NOTE, MODEL, market=MARKET, greek_tol={"theta": 1}, max_paths=2**16)
    assert found.greeks_missed == ("theta",)
    flags = "--model", FILE, "--greek-tol", 1e-4, "--max-paths", 2**15
    done = rbergomi("risk", BOOK, *flags, cwd=tmp_path)
    assert (done.returncode, "--greek-tol was met for" in done.stderr) == (1, True)
    with pytest.raises(rb.InputError, match="key of greek_tol is 'rho'"):
        rb.risk(NOTE, MODEL, market=MARKET, greek_tol={"rho": 1})
