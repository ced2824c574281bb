"""Every kind of price, under the models that are not rough Bergomi."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from benchmarks.exotics import MARKET
from benchmarks.family import MODELS, by_euler
from gpu_rbergomi.engine.saved_work import SavedWork
from gpu_rbergomi.pricing.selfcheck import AGREEMENT
from tests.support import (
    ESTIMATORS,
    MODEL,
    SIGMAS,
    allowed,
    assert_identical,
    assert_within,
    price_rows,
    smile,
)

# From a separate prototype: the maturity, log-strikes, vols in percent, and their uncertainty.
SMILES = {
    "shifted": (0.5, [-0.17, 0, 0.1], [23.572, 16.983, 13.486], 0.01),
    "two_factor": (0.5, [-0.17, 0, 0.1], [23.568, 17.296, 13.892], 0.01),
    "mixed": (0.5, [-0.17, 0, 0.1], [22.685, 17.885, 15.472], 0.02),
    "quintic": (0.25, [-0.08, 0, 0.05], [15.89, 9.945, 8.113], 0.03),
}
# Likewise at 0.25: the strikes, and the future and the calls.
VIX = {
    "shifted": ([0.17, 0.26], [0.173553, 0.037708, 0.014304]),
    "two_factor": ([0.18, 0.27], [0.179905, 0.032447, 0.010393]),
    "mixed": ([0.19, 0.28], [0.187214, 0.022577, 0.006377]),
    "quintic": ([0.13, 0.2], [0.132967, 0.014209, 0.004551]),
}
CURVE = rb.ForwardVariance([0.07, 0.3, 1], [0.05, 0.02, 0.04])
CHANGES_SIGN = rb.VolterraModel(rb.ExponentialKernel([6], [3]), rb.Polynomial([0, 1]), -1, 0.04)
HARD = {
    "a vol that changes sign": CHANGES_SIGN,
    "a mixture at rho = -1": rb.VolterraModel(
        rb.PowerKernel(0.3), rb.MixedLognormal([3, 1, 0], [0.3, 0.5, 0.2]), -1, 0.04
    ),
    "a rough polynomial": rb.VolterraModel(
        rb.PowerKernel(0.15), rb.Polynomial([1, 1, 0.2, 0.1, 0, 0, 0, 0.002]), -0.9, 0.04
    ),
}
EVERY = pytest.mark.parametrize("model", [*MODELS.values(), CHANGES_SIGN], ids=[*MODELS, "sign"])
FORMS = [replace(MODELS[name], xi=CURVE) for name in ("mixed", "quintic")]


@pytest.mark.parametrize("family", MODELS)
def test_the_references_are_met(native, family):
    maturity, log_strikes, vols, uncertainty = SMILES[family]
    found = smile(MODELS[family], maturity, log_strikes, tol=3e-4, backend=native)
    assert (found.status == "ok").all()
    assert_within(100 * found.implied_vol, vols, 0.03 + uncertainty)
    vix = rb.price_vix(MODELS[family], 0.25, strike=VIX[family][0], kind="call", backend=native)
    assert_within([vix.future[0], *vix.price], VIX[family][1], 2e-5)


@pytest.mark.parametrize("case", HARD)
@pytest.mark.slow
def test_hard_cases_agree_with_eulers_scheme(native, case):
    log_strikes = [-0.15, -0.05, 0.03]
    expected, noise = by_euler(HARD[case], 0.4, log_strikes, steps=512)
    found = smile(HARD[case], 0.4, log_strikes, tol=3e-4, backend=native)
    assert (found.status == "ok").all()
    assert_within(found.implied_vol, expected, 3e-4 + SIGMAS * noise)


def test_controls_stay_bounded_where_a_cell_hides_most_of_the_variance(native):
    model = rb.VolterraModel(
        rb.PowerKernel(0.1), rb.MixedLognormal([8, 0.5], [0.2, 0.8]), -0.9, 0.04
    )
    found, plain = (
        smile(model, 1, [0, 0.1], paths=2**16, estimator=e) for e in ("auto", "conditional")
    )
    assert_within(found.implied_vol, plain.implied_vol, SIGMAS * plain.implied_vol_stderr)
    assert (found.implied_vol_bias < 1e-3).all()


def test_the_general_scheme_gives_rough_bergomis_prices(native):
    own = replace(MODEL, xi=CURVE)
    same = rb.VolterraModel(
        own.kernel, rb.MixedLognormal([own.eta] * 2, [0.4, 0.6]), own.rho, CURVE
    )
    assert_within(*smile([own, same], tol=3e-4).implied_vol, 2 * 3e-4)
    assert_within(*(rb.price_vix(each, 0.28, strike=0.2).price for each in (own, same)), 2e-5)


@pytest.mark.parametrize("steps", [None, 37])
@pytest.mark.parametrize("model", FORMS, ids=["mixed", "quintic"])
def test_every_estimator_finds_the_same_vols(native, model, steps):
    expected = smile(model, paths=2**18, steps=steps, log_strike=[-0.1, 0.03])
    for estimator in ESTIMATORS[1:]:
        found = smile(model, paths=2**17, steps=steps, estimator=estimator, log_strike=[-0.1, 0.03])
        noise = np.hypot(found.implied_vol_stderr, expected.implied_vol_stderr)
        assert_within(found.implied_vol, expected.implied_vol, SIGMAS * noise)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dtype": "float64", "estimator": "controlled", "convolution": "fft"},
        {"estimator": "mixed", "steps": 7},
    ],
    ids=str,
)
def test_back_ends_agree(backend, options):
    models = [*FORMS, replace(FORMS[0], rho=-0.2)]
    found = smile(models, [[0.1], [0.5]], paths=1024, backend=backend, **options)
    expected = smile(
        models, [[0.1], [0.5]], paths=1024, backend="numpy", **options | {"dtype": "float64"}
    )
    gaps = (found.implied_vol - expected.implied_vol)[expected.status == "ok"]
    assert len(gaps) > 10
    assert_within(gaps, 0, AGREEMENT[found.dtype])


def test_every_size_of_volatility_map_agrees_with_numpy(native):
    mixtures = (rb.MixedLognormal(np.linspace(2, 0.5, n), np.full(n, 1 / n)) for n in (1, 3, 5))
    maps = [*mixtures, rb.Polynomial([2]), HARD["a rough polynomial"].volatility]
    models = [replace(MODELS["shifted"], volatility=each) for each in maps]
    found, expected = (smile(models, paths=1024, backend=each) for each in (native, "numpy"))
    assert_within(found.implied_vol, expected.implied_vol, AGREEMENT["float32"])


@pytest.mark.parametrize("model", FORMS, ids=["mixed", "quintic"])
def test_back_ends_agree_on_paths_exotics_and_the_vix(backend, model):
    def numbers(backend):
        options = {"backend": backend, "paths": 1024}
        keep = {
            "keep": ["volterra", "variance", "price", "dw2"],
            "antithetic": True,
            "dtype": "float64",
        }
        grids = {"maturity": 1, "steps": 9}, {"dates": [0.01, 0.4, 1], "steps": 9}
        paths = (rb.simulate(model, **grid, **keep, **options).on_host().arrays() for grid in grids)
        exotic = rb.price_exotic(model, rb.Asian([0.01, 0.4, 1], 1), dtype="float64", **options)
        vix = rb.price_vix(model, 0.25, strike=0.2, **options)
        return [*(array for each in paths for array in each.values()), exotic.price, vix.price]

    for found, expected in zip(numbers(backend), numbers("numpy"), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


def test_a_row_is_the_same_alone_among_other_families_and_on_a_cluster(native):
    models, options = [MODELS["quintic"], MODEL, *FORMS], {"tol": 1e-3, "backend": "native"}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        together = smile(models, executor=pool, **options)
    for place, model in enumerate(models):
        assert_identical(smile(model, **options), together, place)


def test_saved_work_is_used_only_for_its_own_model(native, tmp_path):
    said, model = [], MODELS["quintic"]
    for each, resumes in (model, 0), (model.with_parameter("coefficient_3", 0.3), 0), (model, 1):
        price_rows([each], [0], [0.5], [0.0], saved=SavedWork(tmp_path, said.append), paths=1024)
        assert len(said) == resumes


@EVERY
@pytest.mark.parametrize(
    "grid",
    [{"maturity": 0.5, "steps": 5}, {"dates": [0.02, 0.2, 0.5], "steps": 32}],
    ids=["steps", "dates"],
)
def test_the_variance_has_the_curves_mean_and_the_price_is_a_martingale(native, model, grid):
    count, model = 2**19, replace(model, xi=rb.ForwardVariance([0.299999, 1], [0.02, 0.05]))
    paths = rb.simulate(model, paths=count, **grid)
    for sample, mean in (paths.variance, model.xi(paths.time)), (paths.price, 1):
        error = sample.std(axis=0, dtype=float) / np.sqrt(count)
        assert_within(sample.mean(axis=0, dtype=float), mean, SIGMAS * error + 1e-6)


@EVERY
def test_the_vix_is_the_forward_variance(native, model):
    """Twice the calls and puts over all strikes make E[VIX²]."""
    strikes = np.linspace(0.002, 3, 1500)
    calls = rb.price_vix(replace(model, xi=0.04), 0.2, strike=strikes, kind="call", paths=2**13)
    whole = 2 * np.trapezoid([calls.future[0], *calls.price], [0, *strikes])
    assert whole == pytest.approx(0.04, rel=2e-3)


@EVERY
def test_exotics_agree_with_europeans(native, model):
    products = (
        rb.Asian(0.25, 95, "put"),
        rb.Bermudan([0.05, 0.25], 103, "call"),
        rb.Bermudan([0.05, 0.1, 0.25], 95),
    )
    market = replace(MARKET, dividend=0)
    found = rb.price_exotic(model, products, market, tol=1e-4)
    levels = {"forward": market.forward(0.25), "discount": market.discount(0.25)}
    put, call = rb.price(
        model, 0.25, strike=[95, 103], kind=["put", "call"], tol=1e-4, **levels
    ).price
    assert_within(found.price[:2], [put, call], allowed(found)[:2] + 2e-3)
    assert put - allowed(found)[2] < found.price[2] < 1.1 * put


@pytest.mark.parametrize("family", MODELS)
def test_there_is_a_greek_for_each_parameter(native, family):
    model, options = MODELS[family], {"maturity": 0.25, "log_strike": -0.05, "paths": 2**15}
    found = rb.price(model, greeks=True, **options)
    assert {
        n[2:] for n in found.greeks if n.startswith("d_") and f"{n}_bias" in found.greeks
    } == set(model.parameters())
    for name, value in model.parameters().items():
        step = 0.03 * abs(value) or 0.002
        moved = [model.with_parameter(name, value + way * step) for way in (-1, 1)]
        slope = np.diff(rb.price(moved, **options).price)[0] / (2 * step)
        assert_within(
            found.greeks[f"d_{name}"], slope, 1.5 * allowed(found, f"d_{name}") + 0.005 * abs(slope)
        )


def test_books_and_risk_take_any_model(native):
    model = MODELS["two_factor"]
    rows = [{"rho": None}, {"rho": -0.2, "xi": 0.09}, {"hurst": 0.1}]
    book = pd.DataFrame(rows).assign(maturity=0.5, strike=100, kind="put", quantity=2)
    priced = rb.price_book(book, model, market=MARKET)
    levels = {"forward": MARKET.forward(0.5), "discount": MARKET.discount(0.5)}
    expected = rb.price(
        [model, replace(model, rho=-0.2, xi=0.09)], 0.5, strike=100, kind="put", **levels
    )
    np.testing.assert_allclose(priced.price[:2], expected.price)
    assert "rough Bergomi's, but the model is another" in priced.status[2]
    assert rb.risk(book[:2], model, market=MARKET).value == pytest.approx(2 * expected.price.sum())


def test_the_warning_follows_the_sign_of_the_vol():
    mirrored = replace(CHANGES_SIGN, volatility=rb.Polynomial([0, -1, 0, -0.1]), rho=0.5)
    smile(mirrored, paths=1024)
    with pytest.warns(rb.ModelWarning, match="Below 0"):
        smile(replace(mirrored, rho=-0.5), paths=1024)
