"""`hedge_delta`, `ssr`, and the variance that a path still expects."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import fftconvolve
from scipy.special import ndtr

import gpu_rbergomi as rb
from tests.support import SIGMAS, assert_within

MODEL = rb.RoughBergomi(0.1, 1.9, -0.8, 0.04)
CURVE = rb.ForwardVariance([0.1, 0.3, 0.31, 1], [0.02, 0.04, 0.3, 0.06])
MIXED = rb.VolterraModel(
    rb.PowerKernel(0.1, 0.02), rb.MixedLognormal([0.5, 3], [0.6, 0.4]), -0.8, 0.04
)
CUBIC = rb.VolterraModel(
    rb.ExponentialKernel([8, 0.5], [3, 0.8]), rb.Polynomial([1, 0.6, 0.3, 0.02]), -0.7, 0.04
)


def test_they_have_the_values_of_bumps_of_release_0_2s_curve(backend):
    """Those are good to 0.003 and 0.02."""
    how = {"paths": 8192, "backend": backend}
    calls = rb.price(MODEL, [[0.1], [1]], strike=[0.9, 1, 1.1], kind="call", greeks=True, **how)
    wanted = [[0.881, 0.443, 0.003], [0.678, 0.451, 0.178]]
    assert_within(calls.hedge_delta, wanted, SIGMAS * calls.hedge_delta_stderr + 0.003)
    skew = rb.atm_skew(MODEL, [0.1, 1], **how)
    assert_within(skew.ssr, [1.68, 1.70], SIGMAS * skew.ssr_stderr + 0.02)
    assert calls.hedge_delta_stderr.max() < 0.002
    assert skew.ssr_stderr.max() < 0.02


def test_at_a_small_vol_of_vol_the_ratio_is_h_plus_three_halves_and_at_none_it_has_none(native):
    for hurst in 0.05, 0.3, 0.5:
        found = rb.atm_skew(rb.RoughBergomi(hurst, 0.1, -0.7, 0.04), 0.2, paths=2**17)
        assert_within(found.ssr, hurst + 1.5, SIGMAS * found.ssr_stderr + found.ssr_bias + 0.01)
        assert found.ssr_stderr < 0.01
    for model in replace(MODEL, eta=0), replace(MODEL, rho=0):
        assert np.isnan(rb.atm_skew(model, 1).ssr)
        call = rb.price(model, 1, strike=1, greeks=True)
        assert call.hedge_delta == pytest.approx(call.delta, abs=1e-6)


@pytest.mark.slow
def test_their_errors_are_their_spreads(native):
    how = [{"paths": 2048, "seed": seed} for seed in range(60)]
    calls = [rb.price(MODEL, 0.5, strike=1, greeks=True, **each) for each in how]
    for runs, name in (calls, "hedge_delta"), ([rb.atm_skew(MODEL, 0.5, **h) for h in how], "ssr"):
        value, stderr = ([getattr(run, name + end) for run in runs] for end in ("", "_stderr"))
        assert_within(np.mean(stderr) / np.std(value), 1, SIGMAS / np.sqrt(2 * len(runs)))


def along_a_jump(model, maturity, strikes, steps=128, paths=40_000):
    """ρ D price / √ξ for puts, and its error, by a scheme that adds K(u) to X itself."""
    dt = maturity / steps
    ends = dt * np.arange(1, steps + 1)
    weights = np.diff(model.kernel.own_weights(ends)[1] * np.sqrt(ends), prepend=0) / dt
    z = np.random.default_rng(0).normal(0, np.sqrt(dt), (paths, steps))
    x = np.c_[np.zeros(paths), fftconvolve(z, weights[None], axes=1)[:, : steps - 1]]
    variance, rho = np.append(0, np.cumsum(weights**2 * dt))[:-1], model.rho

    def puts(jump):
        squares = model.xi * model.volatility.expected_square(
            x + jump * weights, variance, variance
        )
        total = dt * squares.sum(axis=1, keepdims=True)
        spot = np.exp(rho * (np.sqrt(squares) * z).sum(axis=1, keepdims=True) - rho**2 * total / 2)
        deviation = np.sqrt((1 - rho**2) * total)
        d = np.log(spot / strikes) / deviation + deviation / 2
        return strikes * ndtr(deviation - d) - spot * ndtr(-d)

    slopes = rho * (puts(1e-4) - puts(0)) / 1e-4 / np.sqrt(model.xi)
    return slopes.mean(axis=0), slopes.std(axis=0) / np.sqrt(paths)


@pytest.mark.parametrize("model", [MIXED, CUBIC])
def test_another_map_moves_along_its_shape_too(native, model):
    """The manual allows 0.003 for the map's being moved by one amount at all times."""
    strikes = np.array([0.8, 1, 1.1])
    found = rb.price(model, 0.5, strike=strikes, greeks=True, paths=2**16)
    wanted, error = along_a_jump(model, 0.5, strikes)
    assert_within(found.hedge_delta - found.delta, wanted, SIGMAS * error + 0.003)
    assert error.max() < 0.003


def test_a_vol_of_the_other_sign_with_the_other_rho_is_the_same_model(native):
    negated = rb.Polynomial(np.negative(CUBIC.volatility.coefficients))
    one, other = (
        rb.price(model, 0.5, strike=1, greeks=True, paths=2**14)
        for model in (CUBIC, replace(CUBIC, volatility=negated, rho=0.7))
    )
    assert_within(one.hedge_delta, other.hedge_delta, SIGMAS * 2 * one.hedge_delta_stderr)


def test_an_exotic_a_book_and_its_risk_have_the_europeans(backend):
    market, how = rb.Market(100, 0.03), {"paths": 2**14, "backend": backend}
    model = replace(MODEL, xi=rb.ForwardVariance([0.1, 1], [0.03, 0.05]))
    book = pd.DataFrame({"product": ["", "asian"], "dates": ["", "0.5"], "quantity": [3, -1]})
    book = book.assign(maturity=0.5, strike=100, kind="call")
    rows = rb.price_book(book, model, market=market, greeks=True, **how)
    (plain, asian), errors = rows.spot_hedge_delta, rows.spot_hedge_delta_stderr
    assert_within(asian, plain, SIGMAS * np.hypot(*errors))
    assert plain < rows.spot_delta[0] - 0.1
    total = rb.risk(book, model, market=market, spot_shocks=0, vol_shocks=0, buckets=[], **how)
    assert_within(total.hedge_delta, 2 * plain, SIGMAS * (total.hedge_delta_stderr + 2 * errors[0]))
    assert total.hedge_delta_stderr < 0.02


def test_on_simulated_paths_it_is_the_hedge_that_leaves_the_least_variance(native):
    """Over a short step, the slope of a payoff on the price's move is that hedge."""
    model = rb.RoughBergomi(0.3, 1.9, -0.8, 0.04)
    call = rb.price(model, 0.25, strike=1, kind="call", greeks=True)
    price = rb.simulate(model, dates=[0.004, 0.25], steps=64, paths=2**19, keep="price").price
    move, payoff = price[:, 1] - 1.0, np.maximum(price[:, 2] - 1.0, 0)
    gain = payoff - call.price - 0.45 * (price[:, 2] - price[:, 1])  # as hedged from then on
    best, error = gain @ move / (move @ move), (gain * move).std() / move.var() / 2**9.5
    assert_within(call.hedge_delta, best, SIGMAS * error + 0.01)  # the step is not quite 0
    spared = (gain - call.delta * move) ** 2 - (gain - call.hedge_delta * move) ** 2
    assert spared.mean() > SIGMAS * spared.std() / 2**9.5


KEEP = ["variance", "expected_variance"]


@pytest.mark.parametrize("model", [replace(MODEL, eta=1.2, xi=CURVE), MIXED, CUBIC])
@pytest.mark.parametrize("is_hybrid", [True, False])
def test_the_variance_so_far_plus_that_expected_is_a_martingale(native, model, is_hybrid):
    times = np.linspace(0, 0.5, 51)
    grid = {"maturity": 0.5, "steps": 50} if is_hybrid else {"dates": times, "steps": 200}
    paths = rb.simulate(model, paths=40_000, keep=KEEP, dtype="float64", **grid)
    variance, expected = paths.variance, paths.expected_variance
    if not is_hybrid:  # V over a step is ξ times the mean of its factors at the two ends
        factors = variance / model.curve(times)
        variance = (factors[:, :-1] + factors[:, 1:]) / 2 * model.curve.averages(times)
    so_far = np.insert(np.cumsum(variance[:, :50] / 100, axis=1), 0, 0, axis=1)
    whole = so_far + expected
    assert expected[:, 0] == pytest.approx(model.curve.variance_swap(0.5) / 2)
    assert not expected[:, -1].any()
    for date in 1, 10, 29, 40:
        surprise, known = whole[:, -1] - whole[:, date], np.log(expected[:, date])
        for test in surprise, surprise * (known - known.mean()):
            assert_within(test.mean(), 0, SIGMAS * test.std() / 200)


def test_under_one_exponential_the_expected_variance_follows_from_todays_x(backend):
    model = rb.VolterraModel(rb.ExponentialKernel([3], [1]), rb.Lognormal(2), -0.7, CURVE)
    dates, keep = [0.05, 0.3, 0.5, 1], ["volterra", "expected_variance"]
    how = {"paths": 6, "steps": 1000, "antithetic": True, "backend": backend}
    paths = rb.simulate(model, dates=dates, keep=keep, **how).on_host()
    for place, date in enumerate(dates[:-1], start=1):
        edges = np.linspace(date, 1, 4001)
        slopes = 2 * np.exp(-3 * ((edges[1:] + edges[:-1]) / 2 - date))
        logs = slopes * paths.volterra[:, [place]] + slopes**2 * np.expm1(-6 * date) / 12
        wanted = np.exp(logs) @ (CURVE.averages(edges) * np.diff(edges))
        np.testing.assert_allclose(paths.expected_variance[:, place], wanted, rtol=2e-3)


@pytest.mark.parametrize("grid", [{"maturity": 1, "steps": 21}, {"dates": [0.1, 1]}, {"dates": 1}])
@pytest.mark.parametrize("model", [MIXED, CUBIC])
def test_it_is_the_same_on_every_back_end_and_in_any_batches(backend, grid, model):
    how = {"paths": 10, "keep": "expected_variance", **grid}
    whole = rb.simulate(model, backend=backend, **how).on_host().expected_variance
    wanted = rb.simulate(model, backend="numpy", **how).expected_variance
    np.testing.assert_allclose(whole, wanted, rtol=1e-4)
    batches = rb.simulate_batches(model, batch=3, backend=backend, **how)
    np.testing.assert_array_equal(
        np.vstack([b.on_host().expected_variance for b in batches]), whole
    )
