"""Greeks, and strikes by delta."""

import tracemalloc
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from scipy.stats import norm

import gpu_rbergomi as rb
from gpu_rbergomi.pricing.european.run_plan import RunPlan
from tests.support import MODEL, SIGMAS, assert_identical, assert_within, hold_the_grid, smile

TERMS = {"maturity": 0.5, "strike": np.array([85, 100, 112]), "forward": 100, "discount": 0.9}


@pytest.mark.parametrize("rho", [0, -0.6, -1])
def test_with_no_vol_of_vol_they_are_blacks(backend, rho):
    options = {"backend": backend, "steps": 2, "paths": 2**14, "kind": [["call"], ["put"]]}
    found = rb.price(rb.RoughBergomi(0.1, 0, rho, 0.04), greeks=True, **TERMS, **options)
    s = 0.2 * np.sqrt(0.5)
    d = np.log(100 / TERMS["strike"]) / s + s / 2
    expected = {
        "delta": 0.9 * (norm.cdf(d) - [[0], [1]]),
        "gamma": 0.9 * norm.pdf(d) / (100 * s),
        "vega": 90 * norm.pdf(d) * np.sqrt(0.5),
    }
    # Gamma magnifies a card's approximate instructions, which here err alike on every path.
    share = 5e-3 if backend.name == "cupy" else 1e-3
    for name, value in expected.items():
        error = getattr(found, f"{name}_stderr")
        assert_within(getattr(found, name), value, SIGMAS * error + share * np.abs(value))
        assert (error < 0.25 * np.abs(value)).all()
    assert_within(found.d_rho, 0, SIGMAS * found.d_rho_stderr + 1e-3)
    assert_within(found.d_hurst, 0, 1e-9)


def test_they_agree_with_wide_bumps_on_another_seed(backend, native):
    model = rb.RoughBergomi(0.2, 1.2, -0.6, rb.ForwardVariance([0.2, 1], [0.04, 0.09]))
    found = rb.price(model, greeks=True, backend=backend, steps=8, paths=2**15, **TERMS)

    def at(forward=100, shift=0, **changes):
        xi = rb.ForwardVariance([0.2, 1], (np.array([0.2, 0.3]) + shift) ** 2)
        options = {"backend": native, "steps": 8, "paths": 2**20, "seed": 9, "kind": found.kind}
        return rb.price(
            replace(model, xi=xi, **changes), **TERMS | {"forward": forward}, **options
        ).price

    expected = {
        "delta": (at(101) - at(99)) / 2,
        "gamma": at(101) - 2 * at() + at(99),
        "vega": (at(shift=0.01) - at(shift=-0.01)) / 0.02,
        "d_eta": (at(eta=1.25) - at(eta=1.15)) / 0.1,
        "d_rho": (at(rho=-0.57) - at(rho=-0.63)) / 0.06,
        "d_hurst": (at(hurst=0.21) - at(hurst=0.19)) / 0.02,
    }
    for name, value in expected.items():
        error = getattr(found, f"{name}_stderr")
        assert_within(getattr(found, name), value, SIGMAS * error + 2e-3 * np.abs(value))
        assert (error < 0.1 * np.abs(value).max()).all(), name


def test_they_leave_the_price_as_it_was(backend):
    options = {"backend": backend, "paths": 640, "estimator": "mixed"}
    plain, with_greeks = smile(**options), smile(greeks=True, **options)
    assert_identical(plain, with_greeks)
    assert with_greeks.to_frame().columns[-10:-8].tolist() == ["d_hurst_stderr", "delta_bias"]
    with pytest.raises(AttributeError, match="greeks=True"):
        _ = plain.delta


@pytest.mark.parametrize(
    ("options", "paths"),
    [({"paths": 3 * 2**13}, 2**13), ({"paths": 1536}, 2**10), ({"tol": 0.01}, 2**12)],
)
def test_a_moved_price_takes_a_third_of_the_paths_but_never_few(native, options, paths):
    with mock.patch.object(
        RunPlan, "price_moved", autospec=True, side_effect=RunPlan.price_moved
    ) as moved:
        smile(greeks=True, **options)
    assert {
        each for call in moved.call_args_list for each in call.args[0].steps_and_paths.paths
    } == {paths}


def test_their_errors_are_those_over_seeds(native):
    """A deviation from 200 runs is good to 5%."""
    runs = [
        smile(greeks=True, paths=2**13, seed=seed, backend=native).greeks for seed in range(200)
    ]
    for name in "delta", "gamma", "vega", "d_eta", "d_rho", "d_hurst":
        claimed = np.sqrt(np.mean([run[f"{name}_stderr"] ** 2 for run in runs], axis=0))
        np.testing.assert_allclose(claimed, np.std([run[name] for run in runs], axis=0), rtol=0.25)


def test_their_bias_is_of_the_size_of_what_a_finer_grid_removes(native, monkeypatch):
    """Under a model so wild that the bias stands out of the noise."""
    model, options = rb.RoughBergomi(0.05, 3.5, -0.8, 0.04), {"greeks": True, "paths": 2**20}

    def on_grid(steps):
        hold_the_grid(monkeypatch, steps)
        return smile(model, 1, 0.15, **options).greeks

    coarse, fine = on_grid(64), on_grid(256)
    for name in "delta", "gamma", "vega", "d_eta", "d_rho", "d_hurst":
        noise = np.hypot(coarse[f"{name}_stderr"], fine[f"{name}_stderr"])
        gap, bias = abs(coarse[name] - fine[name]), coarse[f"{name}_bias"]
        assert gap < 2 * bias + SIGMAS * noise, name
        assert bias < 3 * gap + SIGMAS * noise, name
    assert abs(coarse["gamma"] - fine["gamma"]) > SIGMAS * coarse["gamma_stderr"]
    assert np.isnan(smile(greeks=True, paths=64, steps=2).delta_bias).all()


def test_a_far_option_has_greeks_from_paths_aimed_at_it(backend):
    """At η = 0 this put is worth 1e-12. A strike bump of 0.04 deviations costs a percent here."""
    found = rb.price(
        rb.RoughBergomi(0.1, 0, -0.9, 0.04), 1, strike=0.28, greeks=True, backend=backend
    )
    d = -np.log(0.28) / 0.2 + 0.1
    for name, value in ("delta", -norm.cdf(-d)), ("vega", norm.pdf(d)):
        error = found.greeks[f"{name}_stderr"]
        assert_within(found.greeks[name], value, SIGMAS * error + 0.03 * abs(value))
        assert error < 0.05 * abs(value)


def test_models_that_share_a_curve_share_its_bumps():
    segments = 200_000
    curve = rb.ForwardVariance(
        np.arange(1, segments + 1) / segments, np.linspace(0.03, 0.05, segments)
    )
    models = [rb.RoughBergomi(0.1, eta, -0.7, curve) for eta in np.linspace(1, 2, 40)]
    tracemalloc.start()
    try:
        rb.price(models, 1, log_strike=0, greeks=True, paths=64, steps=1, threads=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < len(models) * curve.values.nbytes  # a copy for each would be twelve times that


@pytest.mark.parametrize(("convention", "half"), [("d_plus", -0.5), ("d_minus", 0.5)])
def test_a_strike_has_the_delta_asked_for(backend, convention, half):
    delta, options = [0.05, 0.5, 0.95], {"backend": backend, "steps": 8, "paths": 2**13}
    found = rb.price(
        MODEL, [[0.01], [3]], delta=delta, delta_convention=convention, forward=50, **options
    )
    s = found.implied_vol * np.sqrt(found.maturity)
    assert_within(norm.cdf(found.log_strike / s + half * s), delta, 1e-4)
    np.testing.assert_allclose(found.strike, 50 * np.exp(found.log_strike))
    assert (found.status == "ok").all()


def test_the_papers_ten_delta_strikes(native):
    ways = [{"delta": [0.1, 0.9]}, {"delta": 0.1, "kind": ["put", "call"]}, {"delta": [-0.1, -0.9]}]
    for way in ways:
        found = rb.price(MODEL, 0.25, steps=312, tol=5e-4, backend=native, **way)
        assert_within(found.log_strike, [-0.1787, 0.1041], 6e-4)
        assert found.kind.tolist() == ["put", "call"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"delta": 25}, "If this is a percentage, use 0.25"),
        ({"delta": [0.1, 0]}, r"delta\[1\] is 0"),
        ({"delta": 0.1, "strike": 1}, "only one of"),
        ({"delta": 0.1, "delta_convention": "spot"}, "d_plus, d_minus"),
    ],
)
def test_bad_deltas(arguments, message):
    with pytest.raises(rb.InputError, match=message):
        rb.price(MODEL, 1, **arguments)
