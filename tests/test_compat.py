"""The stand-in for the authors' class."""

import numpy as np
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.compat import bs, bsinv, rBergomi
from tests.support import MODEL, SIGMAS, STRIKES, assert_within, smile

# ruff: noqa: NPY002


def test_the_attributes_and_shapes_are_the_authors():
    model = rBergomi()
    assert (model.n, model.N, model.T, model.a) == (100, 1000, 1, -0.4)
    assert (model.dt, model.s) == (0.01, 100)
    np.testing.assert_array_equal(model.t, np.linspace(0, 1, 101)[None])
    dW1, dW2 = model.dW1(), model.dW2()
    V, dB = model.V(model.Y(dW1)), model.dB(dW1, dW2)
    assert (dW1.shape, dW2.shape, dB.shape) == ((1000, 100, 2), (1000, 100), (1000, 100))
    assert V.shape == model.S(V, dB).shape == model.S1(V, dW1, -0.5).shape == (1000, 101)


def test_numpys_seed_makes_it_repeat():
    draws = []
    for _ in range(2):
        np.random.seed(3)
        draws.append([rBergomi(4, 3).dW1(), rBergomi(4, 3).dW2()])
    np.testing.assert_equal(*draws)


@pytest.mark.parametrize("a", [-0.43, 0, 0.2])
def test_it_is_the_papers_scheme_on_the_increments_given(a):
    model, dW = rBergomi(n=6, N=2, T=1.5, a=a), np.random.default_rng(0).normal(size=(2, 9, 2))
    expected = np.zeros((2, 10))
    for i in range(1, 10):
        earlier = (
            (k ** (a + 1) - (k - 1) ** (a + 1)) / (a + 1) / 6**a * dW[:, i - k, 0]
            for k in range(2, i + 1)
        )
        expected[:, i] = np.sqrt(2 * a + 1) * (dW[:, i - 1, 1] + sum(earlier))
    np.testing.assert_allclose(Y := model.Y(dW), expected, atol=1e-13)
    V = model.V(Y, xi=0.04 + model.t / 100, eta=0.5)
    np.testing.assert_allclose(
        V, (0.04 + model.t / 100) * np.exp(Y / 2 - model.t ** (2 * a + 1) / 8)
    )
    returns = -0.6 * np.sqrt(V[:, :-1]) * dW[..., 0] - 0.18 * V[:, :-1] / 6
    np.testing.assert_allclose(
        model.S1(V, dW, -0.6, S0=5)[:, 1:], 5 * np.exp(returns.cumsum(axis=1))
    )


def test_the_papers_estimators_give_our_prices(native):
    np.random.seed(0)
    model, K = rBergomi(n=64, N=2**16, T=0.25, a=MODEL.hurst - 0.5), np.exp(STRIKES)
    dW1 = model.dW1()
    V = model.V(model.Y(dW1), MODEL.xi, MODEL.eta)
    S = model.S(V, model.dB(dW1, model.dW2(), -0.9))[:, -1:]
    left = 0.19 * V[:, :-1].sum(axis=1) / 64
    expected = smile(steps=16, paths=2**18, backend=native).price
    for paid in bs(S, K, 0, "otm"), bs(model.S1(V, dW1, -0.9)[:, -1:], K, left[:, None], "otm"):
        assert_within(paid.mean(axis=0), expected, SIGMAS * paid.std(axis=0) / 2**8)


@pytest.mark.parametrize("side", ["call", "put", "otm"])
def test_black_and_its_inverse(side):
    strikes = np.array([80, 100, 125])
    prices = bs(100, strikes, 0.09 * 2, side)
    expected = rb.black_price(0.3, maturity=2, strike=strikes, forward=100, kind=side)
    np.testing.assert_allclose(prices, expected)
    np.testing.assert_allclose(np.vectorize(bsinv)(prices, 100, strikes, 2, side), 0.3)
    assert bsinv(0.0, 1, 1.1, 1, side) == 0


def test_steps_that_fall_short_give_a_warning():
    with pytest.warns(rb.AssumptionWarning, match="end at 0.28, short of T = 0.29"):
        model = rBergomi(n=100, T=0.29)
    assert (model.s, model.t[0, -1]) == (28, 0.28)


def test_bad_arguments_are_named():
    with pytest.raises(rb.InputError, match="hurst less"):
        rBergomi(a=-0.5)
    with pytest.raises(rb.InputError, match=r"dW has the shape \(1000, 100\)"):
        rBergomi().Y(rBergomi().dW2())
