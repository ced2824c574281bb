"""Prices along paths, against nested prices, exact cases and their own payoffs."""

import pickle
from functools import cache

import numpy as np
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.pricing.instruments import fit, follower
from tests.support import SIGMAS, allowed, assert_within

pytestmark = pytest.mark.usefixtures("native")

CURVE = rb.ForwardVariance([0.3, 0.6, 2], [0.03, 0.06, 0.045])
ROUGH = rb.RoughBergomi(0.1, 1.9, -0.8, CURVE)
SMOOTH = rb.VolterraModel(rb.ExponentialKernel([20, 1], [3, 0.8]), rb.Lognormal(1), -0.7, 0.04)
BOTH = pytest.mark.parametrize("model", [ROUGH, SMOOTH], ids=["rough", "two factors"])
MARKET, DATES = rb.Market(100, 0.05, 0.01), [0.1, 0.25, 0.5, 0.6]
EVERY = (
    rb.European(0.5, 100),
    rb.European(1, 85, "put"),
    rb.VarianceSwap(DATES[:3], 0.03),
    rb.VixFuture(0.5),
    rb.VixOption(0.5, 0.22),
)
KEEP = "price", "state", "instrument_vols", "instrument_deltas"


def along(model, instruments=EVERY, **options):
    options = {"dates": DATES, "market": MARKET, "keep": KEEP, "paths": 64} | options
    return rb.simulate(model, instruments=instruments, **options)


@cache
def many(model):
    return along(model, paths=2**17, antithetic=True)


def some_paths(paths, column):
    """From the calmest state in 10,000 to the wildest."""
    order = paths.instruments[:, column, 3].argsort()
    return order[(np.array([1e-4, 0.03, 0.3, 0.6, 0.97, 0.999]) * len(order)).astype(int)]


@BOTH
@pytest.mark.parametrize("column", [0, 2])
def test_they_match_nested_prices(model, column):
    paths = many(model)
    now, options = paths.time[column], {"paths": 2**16, "seed": 5}
    assert 0 < paths.instrument_error[column].min() <= paths.instrument_error.max() <= 1e-3
    for path, tol in zip(some_paths(paths, column), [1e-3] * 5 + [3e-3], strict=True):
        then, spot = paths.model_at(path, column), float(paths.price[path, column])
        market, left = rb.Market(spot, 0.05, 0.01), np.array([0.5, 1]) - now
        terms = {"forward": market.forward(left), "discount": market.discount(left)}
        plain = rb.price(then, left, strike=[100, 85], kind=["call", "put"], **terms, **options)
        found = paths.instruments[path, column]
        assert_within(found[:2], plain.price, tol * 0.4 * spot * np.sqrt(left))

        vix = rb.price_vix(then, left[0], strike=0.22, kind="call", discount=terms["discount"][0])
        assert_within(found[3], vix.future, tol)
        assert_within(found[4], vix.price, tol * 0.4 * vix.future * np.sqrt(left[0]))

        dates = np.array(DATES[column:3]) - now
        nested = rb.price_exotic(then, rb.VarianceSwap(dates), market, paths=2**18)
        to_come, noise = nested.price, 2 * left[0] * allowed(nested)
        so_far = np.square(np.diff(np.log(paths.price[path, : column + 1]))).sum()
        swap = 2 * to_come * left[0] + terms["discount"][0] * (2 * so_far - 0.03)
        assert_within(found[2], swap, tol * 4 * np.sqrt(to_come) * left[0] + noise)


def test_a_variance_swap_counts_an_event_between_its_dates():
    model = rb.RoughBergomi(0.3, 1, -0.8, rb.ForwardVariance([0.2, 0.201, 1], [0.04, 30, 0.04]))
    swap = rb.VarianceSwap([0.5])
    found = rb.simulate(model, dates=[0.5], paths=1, instruments=swap).instruments[0, 0, 0]
    wanted = rb.price_exotic(model, swap, paths=2**19, steps=2048)
    assert_within(found, wanted.price, allowed(wanted))


def test_vols_and_deltas_match_nested_ones():
    paths, column = many(ROUGH), 2
    for path in some_paths(paths, column)[1:-1]:
        market = rb.Market(float(paths.price[path, column]), 0.05, 0.01)
        terms = {"forward": market.forward(0.75), "discount": market.discount(0.75)}
        options = {"greeks": True, "hedge_horizon": 0, "paths": 2**16}
        put = rb.price(
            paths.model_at(path, column), 0.75, strike=85, kind="put", **terms, **options
        )
        assert_within(paths.instrument_vols[path, column, 1], put.implied_vol, 3e-3)
        assert_within(paths.instrument_deltas[path, column, 1], put.delta * np.exp(0.03), 5e-3)


@BOTH
def test_discounted_prices_are_martingales(model):
    """Each gain has a mean of 0 among the calm states too, and among those with a low spot."""
    paths = many(model)
    discounts = MARKET.discount(np.minimum(paths.time[:, None], [0.5, 1, 0.5, 0, 0.5]))
    gains = np.diff(paths.instruments * discounts, axis=1)
    bias = 1e-3 * np.array([28, 40, 0.4, 1, 0.06])  # which `tol` allows
    for known in 0 * paths.price, paths.price, paths.instruments[..., 3]:
        is_low = (known <= np.median(known, axis=0))[:, :-1, None]
        pairs = (gains * is_low).reshape(-1, 2, *gains.shape[1:]).mean(axis=1, dtype=float)
        noise = pairs.std(axis=0) / np.sqrt(len(pairs))
        assert_within(pairs.mean(axis=0), 0, SIGMAS * noise + bias / 2)


def test_an_instrument_keeps_what_it_paid():
    paths = many(ROUGH)
    spots, found = paths.price[:999].astype(float), paths.instruments[:999]
    windows = [paths.model_at(path, 3).curve.variance_swap(30 / 365) for path in range(20)]
    for column in 3, 4:
        assert_within(found[:, column, 0], np.maximum(spots[:, 3] - 100, 0), 1e-4)
        realised = np.square(np.diff(np.log(spots[:, :4]))).sum(axis=1)
        assert_within(found[:, column, 2], realised / 0.5 - 0.03, 1e-5)
        np.testing.assert_allclose(found[:20, column, 3], np.sqrt(windows), 5e-4)
        assert_within(found[:, column, 4], np.maximum(found[:, 3, 3] - 0.22, 0), 1e-6)
    assert np.isnan(paths.instrument_vols[:, 3:, 0]).all()
    assert not paths.instrument_deltas[:, 3:, 0].any()


def test_no_vol_of_vol_gives_blacks_formula(backend):
    model = rb.RoughBergomi(0.1, 0, -0.5, CURVE)
    paths = along(model, EVERY[1], dates=DATES[1:3], backend=backend).on_host()
    left = 1 - paths.time
    vols = np.sqrt([CURVE.rolled(now).variance_swap(1 - now) for now in paths.time])
    terms = {"forward": paths.price * np.exp(0.04 * left), "discount": np.exp(-0.05 * left)}
    wanted = rb.black_price(vols, maturity=left, strike=85, kind="put", **terms)
    assert_within(paths.instruments[..., 0], wanted, 3e-3)


def test_no_vol_of_vol_gives_a_vix_that_is_known():
    paths = along(rb.RoughBergomi(0.1, 0, -0.5, 0.0625), EVERY[3:])
    assert_within(paths.instruments[..., 0], 0.25, 1e-5)
    assert_within(paths.instruments[:, 3, 1], 0.03, 1e-5)
    assert_within(paths.instruments[:, 0, 1], 0.03 * np.exp(-0.025), 1e-5)


@BOTH
def test_the_states_curve_agrees_with_the_expected_variance(model):
    paths = rb.simulate(model, dates=DATES, paths=8, keep=["state", "expected_variance"])
    for column, left in enumerate(DATES[-1] - paths.time[:-1]):
        found = [left * paths.model_at(path, column).curve.variance_swap(left) for path in range(8)]
        np.testing.assert_allclose(found, paths.expected_variance[:, column], 1e-3)


def test_back_ends_agree_and_keep_the_arrays(backend):
    options = {
        "dates": [0.5],
        "instruments": [*EVERY[1::3], rb.VarianceSwap([0.5, 1])],
        "tol": 1e-2,
    }
    found, wanted = (along(ROUGH, backend=on, **options) for on in (backend, "native"))
    assert {type(each) for each in found.arrays().values()} == {type(found.price)}
    for name, array in found.on_host().arrays().items():
        np.testing.assert_allclose(array, getattr(wanted, name), 2e-3, 2e-4, err_msg=name)
    np.testing.assert_allclose(
        found.model_at(3, 1).curve(0.1), wanted.model_at(3, 1).curve(0.1), 1e-4
    )


def test_batches_pickles_and_the_host_keep_it_all():
    whole = along(ROUGH, EVERY[1], keep="state", antithetic=True)
    options = {"dates": DATES, "market": MARKET, "keep": "state", "antithetic": True}
    batches = list(rb.simulate_batches(ROUGH, paths=64, batch=48, instruments=EVERY[1], **options))
    assert_within(np.vstack([each.instruments for each in batches]), whole.instruments, 1e-4)
    again = pickle.loads(pickle.dumps(whole.on_host(5)))
    assert (again.model_at(4, -1), again.price) == (whole.model_at(4, 4), None)
    np.testing.assert_array_equal(again.instrument_error, whole.instrument_error)


def test_a_tight_tolerance_is_met_by_a_longer_series():
    paths = along(ROUGH, EVERY[0], dates=[0.5], tol=2e-4)
    wanted = rb.price(ROUGH, 0.5, strike=100, forward=MARKET.forward(0.5), tol=3e-5)
    assert_within(paths.instrument_vols[0, 0], wanted.implied_vol, 2e-4)


def test_the_middle_states_paths_take_the_fits_common_noise_away(monkeypatch):
    """The fit's own states get so few paths here that they alone would miss by far."""
    wanted = along(ROUGH, EVERY[0], dates=[0.5]).instrument_vols[0, 0]
    monkeypatch.setattr(fit.Resolution, "rough_paths", 64)
    assert_within(along(ROUGH, EVERY[0], dates=[0.5]).instrument_vols[0, 0], wanted, 1e-3)


@pytest.mark.parametrize("antithetic", [False, True])
def test_outlying_states_of_any_batch_and_leg_are_priced_as_themselves(monkeypatch, antithetic):
    options = {"dates": [0.2, 0.4], "market": MARKET, "paths": 12, "antithetic": antithetic}
    wanted = rb.simulate(ROUGH, instruments=EVERY[0], **options).instruments
    monkeypatch.setattr(fit, "_WIDER", 1e-3)
    monkeypatch.setattr(follower, "_OUTLIERS_AT_ONCE", 5)
    batches = rb.simulate_batches(ROUGH, instruments=EVERY[0], batch=6, **options)
    assert_within(np.vstack([each.instruments for each in batches]), wanted, 1e-3 * 40 * 0.3**0.5)


def test_a_tolerance_that_is_missed_is_said_to_be(monkeypatch):
    monkeypatch.setattr(follower, "_MOST_PATHS", 1024)
    with pytest.warns(rb.ModelWarning, match=r"instruments\[0\] misses tol=1e-05"):
        paths = along(ROUGH, EVERY[0], dates=[0.4, 0.5], tol=1e-5)
    assert paths.instrument_error.max() > 1e-5


def with_map(volatility):
    return rb.VolterraModel(rb.PowerKernel(0.1), volatility, -0.8, 0.04)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model": with_map(rb.Polynomial([1, 1]))}, "not a Polynomial"),
        ({"model": with_map(rb.MixedLognormal([1, 2], [0.5, 0.5]))}, "not a MixedLognormal"),
        ({"model": rb.Leveraged(ROUGH, rb.Leverage(0, 0, 2))}, "with a Leveraged"),
        ({"model": [ROUGH]}, "need one model"),
        ({"dates": None, "maturity": 1, "instruments": EVERY[1]}, "needs dates"),
        ({"instruments": ()}, "no instruments were given"),
        ({"instruments": [EVERY[0], rb.Asian(DATES, 1)]}, r"instruments\[1\]: it is Asian"),
        ({"instruments": rb.European(0.3, 1)}, "Add that to the dates"),
        ({"instruments": rb.European(0.5, 1, payment_lag=0.1)}, "has a payment_lag"),
        ({"instruments": rb.VarianceSwap([0.5])}, r"not fixed at 0\.1"),
        ({"tol": 0}, "tol"),
    ],
)
def test_what_cannot_be_priced_says_why(change, words):
    with pytest.raises(rb.InputError, match=words):
        along(**{"model": ROUGH} | change)


def test_model_at_says_what_it_lacks():
    with pytest.raises(rb.InputError, match='"state" in keep'):
        rb.simulate(ROUGH, dates=DATES, paths=2).model_at(0, 0)
    with pytest.raises(rb.InputError, match="column is 5"):
        rb.simulate(ROUGH, dates=DATES, paths=2, keep="state").model_at(0, 5)
