from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.pricing import vix_valuation
from tests.support import MODEL, SIGMAS, assert_within

CURVED = rb.RoughBergomi(0.1, 1.5, -0.7, rb.ForwardVariance([0.53, 1], [0.03, 0.08]))


def test_the_known_future_and_call(backend):
    """The values of a separate Gauss quadrature. A trapezoid grid gives 0.2340228 and 0.008538."""
    model = rb.RoughBergomi(0.1, 0.3, -0.9, 0.235**2)
    found = rb.price_vix(model, 0.5, kind="call", window=1 / 12, paths=2**15, backend=backend)
    assert_within(found.future, 0.2340224, SIGMAS * found.future_stderr + 1e-7)
    assert_within(found.price, 0.008521, SIGMAS * found.price_stderr + 1e-6)
    assert found.price_stderr < 1e-6


def test_vix_agrees_between_back_ends_and_keeps_parity(backend):
    options = {"strike": [0.15, 0.22, 0.35], "kind": [["call"], ["put"]], "paths": 5002}
    found, expected = (rb.price_vix(CURVED, 0.5, backend=b, **options) for b in (backend, "numpy"))
    np.testing.assert_allclose(found.implied_vol, expected.implied_vol, rtol=1e-9)
    np.testing.assert_allclose(found.price[0] - found.price[1], (found.future - found.strike)[0])
    terms = {"maturity": 0.5, "strike": found.strike, "kind": found.kind, "forward": found.future}
    np.testing.assert_allclose(rb.black_price(found.implied_vol, **terms), found.price)


def test_with_no_vol_of_vol_the_vix_is_the_curves_average(backend):
    model = rb.RoughBergomi(0.1, 0, 0, CURVED.xi)
    found = rb.price_vix(model, 0.5, strike=0.2, window=0.1, kind="call", paths=64, backend=backend)
    assert found.future == pytest.approx(np.sqrt(0.3 * 0.03 + 0.7 * 0.08))
    assert found.status == "no_time_value"


@pytest.mark.parametrize("hurst", [0.03, 0.5])
def test_vix_against_a_plain_simulation_of_the_forward_variances(hurst):
    model, maturity, window = rb.RoughBergomi(hurst, 1.5, 0, CURVED.xi), 0.5, 30 / 365
    edges = window * np.linspace(0, 1, 121) ** 2
    lag = (edges[1:] + edges[:-1]) / 2
    past = maturity * np.linspace(0, 1, 201) ** 4  # the time back from the maturity
    kernel = (
        np.diff((lag[:, None] + past) ** (hurst + 0.5)) / (hurst + 0.5) / np.sqrt(np.diff(past))
    )
    kernel *= 1.5 * np.sqrt(2 * hurst)
    moves = kernel @ np.random.default_rng(0).standard_normal((200, 60_000))
    masses = np.diff((maturity + edges) * model.xi.variance_swap(maturity + edges)) / window
    vix = np.sqrt(masses @ np.exp(moves - (kernel**2).sum(axis=1)[:, None] / 2))
    found = rb.price_vix(model, maturity, strike=0.25, kind="call")
    for value, sample in (found.future, vix), (found.price, (vix - 0.25).clip(0)):
        assert_within(value, sample.mean(), SIGMAS * sample.std() / np.sqrt(len(sample)))


def test_the_vix_quadrature_is_finer_than_the_noise(monkeypatch):
    options = {"maturity": [[0.02], [1]], "strike": [0.2, 0.3], "paths": 2**18}
    found = rb.price_vix(MODEL, **options)
    monkeypatch.setattr(vix_valuation, "FEWEST_NODES", 64)
    finer = rb.price_vix(MODEL, **options)
    assert_within(found.price, finer.price, SIGMAS * np.sqrt(2) * found.price_stderr)


def test_the_vix_errors_are_those_over_seeds():
    """A deviation from 300 runs is good to 4%."""
    options = {"strike": [0.15, 0.3], "kind": "call", "paths": 2048}
    runs = [rb.price_vix(CURVED, 0.5, seed=seed, **options) for seed in range(300)]
    for name in "future", "price", "implied_vol":
        claimed = np.sqrt(np.mean([getattr(run, f"{name}_stderr") ** 2 for run in runs], axis=0))
        np.testing.assert_allclose(
            claimed, np.std([getattr(r, name) for r in runs], axis=0), rtol=0.16
        )


def test_a_vix_strike_in_points_is_refused():
    with pytest.raises(rb.InputError, match=r"0\.2 for a VIX of 20"):
        rb.price_vix(MODEL, 0.5, strike=20)


SMILES = {"maturity": [[0.1], [1]], "strike": [0.17, 0.22, 0.3]}


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.to_frame(), other.to_frame(), check_exact=True)


@pytest.mark.slow
def test_tol_chooses_the_paths(backend):
    found = rb.price_vix(MODEL, 0.5, strike=0.25, tol=2e-4, backend=backend)
    assert found.status == "ok"
    assert 1e-4 < 1.96 * found.implied_vol_stderr <= 2e-4
    assert found.paths > 2**14
    assert_same(found, rb.price_vix(MODEL, 0.5, strike=0.25, paths=found.paths, backend=backend))


@pytest.mark.slow
def test_tol_holds_over_seeds():
    """Of 600 errors, at most 30 are expected to miss, with a deviation of at most 10 as the three
    strikes of a smile move together. The truth's own noise is a twentieth of `tol`."""
    truth = rb.price_vix(MODEL, **SMILES, paths=2**22, seed=2**50).implied_vol
    runs = [rb.price_vix(MODEL, **SMILES, tol=8e-4, seed=seed) for seed in range(100)]
    assert all((run.status == "ok").all() for run in runs)
    assert (np.abs([run.implied_vol for run in runs] - truth) > 8e-4).sum() <= 30 + 2 * 10


@pytest.mark.slow
def test_tol_covers_the_quadrature_where_the_curve_jumps_in_the_window(monkeypatch):
    terms = {"maturity": 0.5, "strike": 0.22}
    found, coarse = rb.price_vix(CURVED, **terms, tol=4e-5), rb.price_vix(CURVED, **terms)
    monkeypatch.setattr(vix_valuation, "FEWEST_NODES", 384)
    truth = rb.price_vix(CURVED, **terms, seed=1)
    allowed = 4e-5 + 2 * truth.implied_vol_stderr
    assert abs(found.implied_vol - truth.implied_vol) < allowed
    assert abs(coarse.implied_vol - truth.implied_vol) > allowed
    assert found.status == "ok"


def test_a_miss_says_so_and_a_hopeless_strike_does_not_run_to_the_cap():
    capped = rb.price_vix(MODEL, 0.5, strike=0.25, tol=1e-6, max_paths=2**15)
    assert (capped.status, capped.paths) == ("tol_not_met", 2**15)
    far = rb.price_vix(MODEL, 0.1, strike=[0.22, 4], tol=1e-3)
    assert far.status[0] == "ok" != far.status[1]
    assert far.paths <= 2**20


@pytest.mark.parametrize("accuracy", [{"paths": 4096}, {"tol": 1e-4}])
def test_with_no_strike_it_is_the_future_and_progress_never_falls(accuracy):
    reports = []
    found = rb.price_vix(MODEL, [0.1, 1], progress=lambda *r: reports.append(r), **accuracy)
    np.testing.assert_array_equal(found.strike, found.future)
    done, planned = np.transpose(reports)
    assert (np.diff(done) >= 0).all()
    assert done[0] < done[-1] == planned[-1]


@pytest.mark.slow
def test_threads_workers_and_other_rows_change_nothing(backend):
    options = {"paths": 2 * 2**14 + 1002, "backend": backend.name}
    expected = rb.price_vix(CURVED, **SMILES, threads=1, **options)
    assert_same(rb.price_vix(CURVED, **SMILES, threads=3, **options), expected)
    with ThreadPoolExecutor(2) as pool:
        assert_same(rb.price_vix(CURVED, **SMILES, executor=pool, **options), expected)
    assert rb.price_vix(CURVED, 1, strike=0.3, **options).price == expected.price[1, 2]


def test_paths_and_tol_together_are_refused_even_at_the_default_paths():
    with pytest.raises(rb.InputError, match="were both given"):
        rb.price_vix(MODEL, 0.5, paths=2**18, tol=1e-3)


def test_each_of_many_models_gets_what_it_gets_alone(backend):
    models, options = [MODEL, replace(MODEL, eta=1, xi=0.09)], {"paths": 2048, "backend": backend}
    found = rb.price_vix(models, [0.1, 0.5], **options)
    for name in "future", "strike", "implied_vol":
        alone = [getattr(rb.price_vix(model, [0.1, 0.5], **options), name) for model in models]
        np.testing.assert_allclose(getattr(found, name), alone, rtol=1e-12)


def test_the_greeks_match_fresh_prices(native):
    terms = {"strike": [0.17, 0.3], "kind": ["put", "call"]}
    found, vol = rb.price_vix(MODEL, 0.25, greeks=True, **terms), MODEL.xi**0.5
    moves = {
        "vega": lambda by: (replace(MODEL, xi=(vol + by) ** 2), 0.25),
        "theta": lambda by: (MODEL, 0.25 - by),
        "d_eta": lambda by: (replace(MODEL, eta=MODEL.eta + by), 0.25),
        "d_hurst": lambda by: (replace(MODEL, hurst=MODEL.hurst + by), 0.25),
    }
    for name, moved in moves.items():
        down, up = (rb.price_vix(*moved(by), seed=1, **terms) for by in (-1e-3, 1e-3))
        for greek, of in (name, "price"), (f"future_{name}", "future"):
            fresh, noise = (
                (getattr(up, of) - getattr(down, of)) / 2e-3,
                found.greeks[f"{greek}_stderr"],
            )
            assert_within(found.greeks[greek], fresh, SIGMAS * 1.2 * noise + 2e-3 * abs(fresh))
            assert (noise < 0.02 * abs(fresh)).all()
    np.testing.assert_allclose(found.delta * found.future_vega, found.vega)


def test_back_ends_agree_on_the_greeks(backend):
    found, expected = (
        rb.price_vix(MODEL, 0.25, greeks=True, paths=2048, backend=each).to_frame()
        for each in (backend, "numpy")
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("eta", "maturity", "window", "strike", "low", "high"),
    [
        (5**0.5, 0.25, 1 / 12, 13.3473, 7.84856, 7.85733),
        (5**0.5, 0.25, 1 / 12, 29.705, 1.96167, 1.96576),
        (3, 0.5, 30 / 365, 15.5473, 5.39407, 5.40917),
    ],
)
def test_calls_lie_in_their_proved_brackets(backend, eta, maturity, window, strike, low, high):
    """In points. EslamAhmedGaber/RoughCert-SPX proved the brackets by interval arithmetic."""
    terms = {"strike": strike / 100, "window": window, "kind": "call"}
    model = rb.RoughBergomi(0.1, eta, 0, 0.235**2)
    found = rb.price_vix(model, maturity, **terms, paths=2**17, backend=backend)
    noise = 100 * SIGMAS * found.price_stderr
    assert noise < high - low
    assert low - noise < 100 * found.price < high + noise
